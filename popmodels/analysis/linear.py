"""Gaussian elimination for compiled code, on matrices so small that a call of LAPACK would cost more than the work."""

from typing import Any

import numpy as np

from popmodels.compile.jit import lazy

_unsigned: Any = np.uint64  # such indices spare the test for wrap-around, so that the loops vectorise

NONZERO = 1e-300  # added to a size that may be zero before dividing by it; near the least normal float

# Which entry becomes the next pivot.
PARTIAL = 0  # the largest in the next column: the cheapest choice, for rows of like size
SCALED = 1  # the one in the next column that is largest beside the rest of its row, for rows in different units
COMPLETE = 2  # the largest of all that remain: it shows the rank, and keeps the entries from growing


@lazy(fastmath={"contract"}, vectorise=True)
def eliminate(a: np.ndarray, n: int, pivoting: int, negligible: float) -> tuple[int, float]:
    """Solve the equations ``a = [A | B]`` in place, where ``A`` has ``n`` columns and at least as many rows.

    Afterwards ``a[:n, n:]`` is ``X`` with ``A X = B``, and ``a[:, :n]`` is spent. Returns the rank of ``A`` and, if it
    is square, its determinant. Elimination stops at a pivot that is NaN or no larger than ``negligible``. The rank is
    then below ``n``, the determinant is zero, and so are the unknowns that found no pivot. Only ``COMPLETE`` pivoting
    makes that the true rank.

    A regular system, with any number of right sides or none::

        rank, determinant = eliminate(a, n, PARTIAL, 0.0)  # or SCALED; a[:, n:] is the solution if rank == n

    Spare equations, or unknowns that may not move. Multiply column ``j`` by a ``unit[j]`` that makes its largest entry
    1, or by zero to hold its unknown still::

        eliminate(a, n, COMPLETE, 1e-14)  # unknown j is unit[j] * a[j, n]

    To condense ``A x + C y = b``, with more equations than ``x`` has entries, take ``B = [C | b]``::

        eliminate(a, n, COMPLETE, 0.0)  # a[n:, n:] are equations for y alone; x = a[:n, -1] - a[:n, n:-1] @ y
    """
    height, width, sides = _unsigned(a.shape[0]), _unsigned(a.shape[1]), _unsigned(n)
    rank, determinant = 0, 1.0
    while rank < n:
        k, after = _unsigned(rank), _unsigned(rank + 1)
        row, column, best = k, k, 0.0
        for i in range(k, height):
            if pivoting == COMPLETE:
                for j in range(k, sides):
                    if abs(a[i, j]) > best:
                        row, column, best = i, j, abs(a[i, j])
            else:
                merit = abs(a[i, k])
                if pivoting == SCALED and merit > 0:
                    size = 0.0
                    for j in range(k, sides):
                        size += abs(a[i, j])
                    merit /= size
                if merit > best:
                    row, best = i, merit
        pivot = a[row, column]
        if not abs(pivot) > negligible:
            determinant = 0.0
            break
        determinant *= pivot if (row == k) == (column == k) else -pivot
        if row != k:
            for j in range(k, width):
                a[k, j], a[row, j] = a[row, j], a[k, j]
        if column != k:
            for i in range(height):
                a[i, k], a[i, column] = a[i, column], a[i, k]
        for i in range(after, height):
            if a[i, k] != 0:
                factor = a[i, k] / pivot
                for j in range(after, width):
                    a[i, j] -= factor * a[k, j]
        if after < sides:
            a[after, k] = column  # this entry is spent, so it can record the exchange of columns
        rank += 1

    # Back substitution, and then the unknowns return to their own order.
    for i in range(_unsigned(rank), sides):
        for j in range(sides, width):
            a[i, j] = 0.0
    for step in range(rank - 1, -1, -1):
        k = _unsigned(step)
        for j in range(sides, width):
            total = a[k, j]
            for i in range(_unsigned(step + 1), _unsigned(rank)):
                total -= a[k, i] * a[i, j]
            a[k, j] = total / a[k, k]
    if pivoting == COMPLETE:
        for step in range(min(rank, n - 1) - 1, -1, -1):
            k, column = _unsigned(step), _unsigned(a[step + 1, step])
            for j in range(sides, width):
                a[k, j], a[column, j] = a[column, j], a[k, j]
    return rank, determinant
