"""One case, in ball arithmetic."""
