"""Arithmetic on a small vector or matrix for each of many runs, which are the first axis of every array.

NumPy pays for each pass along the axis that is innermost in memory, so these arrays are kept in Fortran's order, with
the runs innermost. LAPACK pays for each matrix, so where there may be ``many`` runs, those of two or three rows get
formulas. The caller says so in advance, because no run's result may depend on how many others are with it.
"""

import math
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from popmodels.compile.jit import inner, jit
from popmodels.solve.workspace import Array

_FORMULA_SIZES = (2, 3)  # of the matrices whose eigenvalues and inverses have convenient formulas
REGULAR = 1e-4  # with a larger determinant, no singular value of a matrix with rows of size 1 needs a look
_TERM_ERROR = 4e-16  # the rounding in a sum of a few products, as a share of their sizes
_OF_LARGEST, _OF_ITSELF = 5e-15, 1e-12  # the error allowed in an eigenvalue: below what `rest` takes for noise
_APART = 1e-3  # the first is allowed only this far from the others; LAPACK often keeps several small ones apart


def pick(stack: NDArray[Any], rows: NDArray[np.intp]) -> NDArray[Any]:
    """``stack[rows]`` in Fortran's order."""
    return stack.T.take(rows, -1).T if stack.flags.f_contiguous else np.asfortranarray(stack.take(rows, 0))


def total(stack: Array) -> Array:
    """The sums along the last axis, always in the same order; that of NumPy's own depends on the shape."""
    return reduce(np.add, stack.T).T


def _cofactors(matrices: Array) -> Array:
    a = matrices.T
    if len(a) == 2:
        return np.array([[a[1, 1], -a[1, 0]], [-a[0, 1], a[0, 0]]]).T
    others = (1, 2), (2, 0), (0, 1)
    return np.array([[a[i, k] * a[j, m] - a[i, m] * a[j, k] for k, m in others] for i, j in others]).T


def determinants(matrices: Array, many: bool) -> Array:
    """Those of matrices whose rows have size 1 or less."""
    if many and matrices.shape[1] in _FORMULA_SIZES:
        return total(matrices[:, 0] * _cofactors(matrices)[:, 0])
    return np.linalg.det(matrices)


def solve(matrices: Array, sides: Array, many: bool) -> Array:
    """The solution of each system. For ``many``, whose rows must have size 1 or less, by Cramer's rule if regular."""
    unknowns, rows = np.empty(sides.shape, order="F"), np.arange(len(sides))
    if many and sides.shape[1] in _FORMULA_SIZES:
        cofactors = _cofactors(matrices)
        determinant = total(matrices[:, 0] * cofactors[:, 0])
        unknowns = total(cofactors.mT * sides[:, None]) / determinant[:, None]
        rows = np.flatnonzero(abs(determinant) < REGULAR)
    if len(rows):
        unknowns[rows] = np.linalg.solve(matrices[rows], sides[rows, :, None])[..., 0]
    return unknowns


@inner
def _coefficients(a: Array, m: int, sign: float) -> tuple[float, float, float]:
    """The sums of the principal minors of each order, of matrix ``m``. With ``sign`` 1, not -1, all terms are added."""
    p, q, r, s = a[0, 0, m], a[0, 1, m], a[1, 0, m], a[1, 1, m]
    trace, corner = p + s, p * s + sign * q * r
    if len(a) == 2:
        return trace, corner, 0.0
    u, v, w, x, y = a[0, 2, m], a[1, 2, m], a[2, 2, m], a[2, 0, m], a[2, 1, m]
    determinant = w * corner + x * (q * v + sign * s * u) + y * (r * u + sign * p * v)
    return trace + w, corner + trace * w + sign * (u * x + v * y), determinant


@inner
def _lone_root(trace: float, pairs: float, product: float) -> float:
    """The real root of a cubic that is farthest from the other two: by Cardano or Viète, and one step of Newton's."""
    mean = trace / 3
    q, r = mean * mean - pairs / 3, (mean * mean - pairs / 2) * mean + product / 2
    excess = r * r - q * q * q
    if excess > 0:
        cube = (abs(r) + math.sqrt(excess)) ** (1 / 3)
        x = mean + math.copysign(cube + q / cube, r)
    else:
        x = mean + math.copysign(2 * math.sqrt(q) * math.cos(math.atan2(math.sqrt(-excess), abs(r)) / 3), r)
    return x - (((x - trace) * x + pairs) * x - product) / ((3 * x - 2 * trace) * x + pairs)


@jit(_nrt=False)
def _by_formula(a: Array, sizes: Array, roots: NDArray[np.complex128], sure: NDArray[np.bool_]) -> None:
    """Find the roots of each characteristic polynomial, in order, and whether rounding has left them all right.

    The runs are the last axis here, and ``sizes`` are those of the entries. A root's error is the polynomial's over its
    slope there.
    """
    n = len(a)
    for m in range(len(sure)):
        (trace, pairs, product), terms = _coefficients(a, m, -1.0), _coefficients(sizes, m, 1.0)
        x = _lone_root(trace, pairs, product) if n == 3 else 0.0
        mean = (trace - x) / 2  # of the other two, whose product is `both`
        both = product / x if 3 * abs(x) > abs(trace) else pairs - 2 * mean * x
        spread = math.sqrt(abs(mean * mean - both))
        outer, turning = (mean, spread) if both > mean * mean else (mean + math.copysign(spread, mean), 0.0)
        inner = mean if turning else both / outer
        largest = max(abs(x), math.sqrt(outer * outer + turning * turning))
        in_pairs = abs(both + 2 * mean * x - pairs) + _TERM_ERROR * terms[1]
        in_product = abs(both * x - product) + _TERM_ERROR * terms[2]
        for k in range(n):
            real, imaginary = (outer, turning) if k == 0 else (inner, -turning) if k == 1 else (x, 0.0)
            size = math.sqrt(real * real + imaginary * imaginary)
            error, slope = _TERM_ERROR * terms[0] * size + in_pairs, 2 * spread
            if n == 3:
                error, slope = error * size + in_product, slope * math.sqrt((real - x) * (real - x) + turning * turning)
            if k == 2:
                slope = abs((x - outer) * (x - inner) + turning * turning)
            apart = slope > _APART * (largest * largest if n == 3 else largest)
            sure[m] &= error < slope * (_OF_ITSELF * size + (_OF_LARGEST * largest if apart else 0.0))
            place = k
            while place and roots[place - 1, m].real > real:
                roots[place, m], place = roots[place - 1, m], place - 1
            roots[place, m] = complex(real, imaginary)


def eigenvalues(matrices: Array, many: bool) -> NDArray[np.complex128]:
    """Those of each matrix, in the order of their real parts. The formula is used only where it is accurate."""
    size, n, _ = matrices.shape
    roots, sure = np.empty((n, size), complex), np.full(size, many and n in _FORMULA_SIZES)
    if sure.any():
        entries = np.ascontiguousarray(matrices.T)
        _by_formula(entries, abs(entries), roots, sure)
    if len(rows := np.flatnonzero(~sure)):
        roots[:, rows] = np.sort(np.linalg.eigvals(matrices[rows])).T
    return roots.T
