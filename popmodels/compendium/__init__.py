"""Claims, parameter checks, notebook runs and the reading edition."""

# New objects between two runs of Python's collector. SymPy, numba and Matplotlib keep millions alive, which it would
# otherwise scan over and over.
GC_THRESHOLD = 200_000
