"""Bifurcations: diagrams in one parameter, curves in two, normal forms, and the zip."""
