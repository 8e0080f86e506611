"""A theory's equilibria, their stability, and what can invade them."""
