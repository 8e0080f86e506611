"""From a statement to a proof or a counterexample."""
