"""Text to equations: the formula language, the Model, and what follows from its rates."""
