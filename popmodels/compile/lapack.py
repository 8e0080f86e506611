"""LAPACK for compiled code. It is linked by name, so that the code holds no address and can be cached."""

from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

# The unblocked complex LU: the blocked one starts threads, which cost many times the work when the cores are busy.
# Its arguments are pointers to m, n, a, lda, ipiv and info.
binding.add_symbol("popmodels_zgetf2", get_cython_function_address("scipy.linalg.cython_lapack", "zgetf2"))
zgetf2 = types.ExternalFunction("popmodels_zgetf2", types.void(*[types.voidptr] * 6))
