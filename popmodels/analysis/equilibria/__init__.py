"""Steady states: exact roots, a numerical search, continua, and stability."""
