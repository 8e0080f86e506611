"""Equations to machine code. All use of numba's and LLVM's internals is here."""
