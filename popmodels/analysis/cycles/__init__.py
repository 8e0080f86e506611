"""Periodic orbits: collocation, Floquet multipliers, and branches in a parameter."""
