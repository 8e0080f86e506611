"""Claims, parameter checks, notebook runs and the reading edition."""

# New objects between two runs of Python's collector, and its runs between two of the wider kind. SymPy, numba and
# Matplotlib keep millions of objects alive, which it would otherwise scan over and over.
GC_THRESHOLDS = (600_000, 100)
