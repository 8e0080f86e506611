"""Following a curve of solutions of the equilibrium equations, and finding the zeros of tests along it."""
