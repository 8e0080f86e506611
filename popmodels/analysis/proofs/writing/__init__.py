"""A theory in words and typeset formulas."""
