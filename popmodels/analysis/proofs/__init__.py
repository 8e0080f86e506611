"""Statements for all values of the parameters, and certificates for one case."""
