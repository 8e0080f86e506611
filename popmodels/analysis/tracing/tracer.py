"""Pseudo-arclength continuation of m equations in m + 1 unknowns, compiled once for all models.

An unknown ``u``, variable or parameter, is handled as ``v = asinh(u / unit)``. Steps are then relative where ``u`` is
large and absolute near zero, so neither units nor ranges that span decades matter.
"""

import math
from typing import NamedTuple

import numpy as np

from popmodels.compile.jit import call, inner, jit

# The equation that is added to those of an equilibrium, to follow a bifurcation.
INVASION, SINGULAR, HOPF = range(3)
# Why a path stopped.
BOUND, CLOSED, STALLED, TOO_LONG = range(4)

TOLERANCE = 1e-9  # of Newton's last step; convergence is quadratic, so what remains is rounding error
LONGEST, SHORTEST, MOST_POINTS = 0.1, 1e-10, 20_000
ALIGNED = 0.99  # the cosine of the largest turn in one step


class Equations(NamedTuple):
    """A curve's equations. ``z`` stands for the state followed by all the parameters."""

    rates: int  # address of a kernel with one row per variable: its rate, then that rate's derivatives
    n: int
    width: int  # of a row of that kernel
    margin: int  # address of the kernel of the domain's margins
    margins: int
    base: np.ndarray  # z, for the entries that stay fixed
    free: np.ndarray  # the unknowns' positions in z
    columns: np.ndarray  # the unknowns' columns in the kernel
    rows: np.ndarray  # the rates that must vanish
    per_capita: np.ndarray
    unit: np.ndarray
    lower: np.ndarray  # bounds on v
    upper: np.ndarray
    stride: np.ndarray  # the most that each u may change in a step
    condition: int
    block: np.ndarray  # the variables that the condition is about
    minors: np.ndarray  # for each added equation, the columns of the Jacobian that go with those rows


@inner
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inner
def _eliminate(a: np.ndarray) -> float:
    """Solve in place for the columns to the right of the square part of ``a``, and return that part's determinant."""
    m, width = a.shape
    determinant = 1.0
    for k in range(m):
        pivot, best = k, 0.0
        for i in range(k, m):
            size = 0.0
            for j in range(k, m):
                size += abs(a[i, j])
            if abs(a[i, k]) > best * size:  # rows have different units, so each is measured by its own size
                pivot, best = i, abs(a[i, k]) / size
        value = a[pivot, k]
        if value == 0:
            return 0.0
        determinant *= value if pivot == k else -value
        for j in range(k, width):
            a[pivot, j], a[k, j] = a[k, j], a[pivot, j] / value
        for i in range(m):
            factor = a[i, k]
            if i != k and factor != 0:
                for j in range(k, width):
                    a[i, j] -= factor * a[k, j]
    return determinant


@inner
def _condition(eq: Equations, z: np.ndarray, rates: np.ndarray, which: int) -> float:
    """A quantity that is zero at the bifurcation being followed. ``rates`` is room to work in."""
    call(eq.rates, z[: eq.n], z[eq.n :], rates)
    block, size = eq.block, len(eq.block)
    if eq.condition == INVASION:
        return rates[block[0] * eq.width]
    a = np.zeros((size, size))
    for i in range(size):
        weight = z[block[i]] if eq.condition == HOPF and eq.per_capita[block[i]] else 1.0
        for j in range(size):
            a[i, j] = weight * rates[block[i] * eq.width + 1 + eq.minors[which, j]]
    if eq.condition == SINGULAR:
        return _eliminate(a)
    # The bialternate product, whose eigenvalues are the sums of two of the Jacobian's.
    pairs = np.zeros((size * (size - 1) // 2, size * (size - 1) // 2))
    for i in range(size):
        for j in range(i):
            for k in range(size):
                for kept, entry in ((j, a[i, k]), (i, -a[j, k])):
                    if k != kept:
                        high, low = max(k, kept), min(k, kept)
                        pairs[i * (i - 1) // 2 + j, high * (high - 1) // 2 + low] += entry if k > kept else -entry
    return _eliminate(pairs)


@inner
def _correct(eq: Equations, v: np.ndarray, t: np.ndarray, roam: bool) -> float:
    """Move ``v`` onto the curve within the plane normal to ``t``, and turn ``t`` into the tangent there.

    With ``roam`` the start may be far away, and each step is the shortest that solves the linearised equations.
    Returns the curve's orientation, 1 or -1, which changes at a branch point; or 0 for failure.
    """
    m, strays = len(v) - 1, 0
    z, rates, a = eq.base.copy(), np.zeros(eq.n * eq.width), np.zeros((m + 1, m + 3))
    for _ in range(200 if roam else 7):  # near a curve, only singular equations need more
        for k in range(m + 1):
            z[eq.free[k]] = eq.unit[k] * math.sinh(v[k])
        call(eq.rates, z[: eq.n], z[eq.n :], rates)
        for k in range(m + 1):
            scale = eq.unit[k] * math.cosh(v[k])
            for i in range(len(eq.rows)):
                row = eq.rows[i] * eq.width
                a[i, k], a[i, m + 1], a[i, m + 2] = rates[row + eq.columns[k]] * scale, rates[row], 0.0
            for which in range(len(eq.minors)):  # differences here affect how fast Newton converges, not to what
                shifted, spare, i = z.copy(), rates.copy(), m - 1 - which
                if k == 0:
                    a[i, m + 1], a[i, m + 2] = _condition(eq, z, spare, which), 0.0
                shifted[eq.free[k]] += 1e-6 * scale
                above = _condition(eq, shifted, spare, which)
                shifted[eq.free[k]] -= 2e-6 * scale
                a[i, k] = (above - _condition(eq, shifted, spare, which)) / 2e-6
            a[m, k] = t[k]
        a[m, m + 1], a[m, m + 2] = 0.0, 1.0
        determinant = _eliminate(a)
        step, tangent = a[:, m + 1].copy(), a[:, m + 2].copy()
        length = math.sqrt(_dot(tangent, tangent))
        along = _dot(step, tangent) / length**2 if roam else 0.0
        for k in range(m + 1):
            step[k] -= along * tangent[k]
        size = math.sqrt(_dot(step, step))
        if not (abs(determinant) > 0 and size + length < np.inf) or (size > 1 and not roam) or strays > 25:
            return 0.0
        for k in range(m + 1):
            v[k] -= step[k] / max(1.0, size)
            if roam and size >= TOLERANCE and not eq.lower[k] <= v[k] <= eq.upper[k]:
                v[k], strays = min(max(v[k], eq.lower[k]), eq.upper[k]), strays + 1
            if roam or size < TOLERANCE:
                t[k] = tangent[k] / length
        if size < TOLERANCE:
            margins = np.zeros(eq.margins + 1)
            call(eq.margin, z[: eq.n], z[eq.n :], margins)
            for margin in margins:
                if not margin >= 0:
                    return 0.0
            return 1.0 if determinant > 0 else -1.0
    return 0.0


@jit
def correct(eq: Equations, v: np.ndarray, t: np.ndarray, roam: bool, orientation: np.ndarray) -> None:
    """Correct each row of ``v`` and ``t`` in place, as `_correct` does."""
    for i in range(len(v)):
        orientation[i] = _correct(eq, v[i], t[i], roam)


@jit
def trace(eq: Equations, v: np.ndarray, t: np.ndarray, orientation: float) -> tuple[int, int]:
    """Fill the rows of ``v`` and ``t`` along the curve from their first. Returns their number, and why it stopped."""
    count, h, turned_at = 1, 1e-3, -5
    while count < len(v):
        old, old_t, new, new_t = v[count - 1], t[count - 1], v[count], t[count]
        size, wall, edge, home, far = len(old), -1, 0.0, 0.0, 0.0
        for k in range(size):
            h = min(h, eq.stride[k] / (eq.unit[k] * math.cosh(old[k]) * abs(old_t[k]) + 1e-300))
            home += (v[0, k] - old[k]) * old_t[k]
            far += (v[0, k] - old[k]) ** 2
        if count > 10 and 0 < home <= 1.01 * h and home**2 > ALIGNED * far and _dot(old_t, t[0]) > ALIGNED:
            for k in range(size):
                new[k], new_t[k] = v[0, k], t[0, k]
            return count + 1, CLOSED
        for k in range(size):
            bound = eq.upper[k] if old_t[k] > 0 else eq.lower[k]
            if abs(old_t[k]) > 1e-7 and (bound - old[k]) / old_t[k] <= h:
                h, wall, edge = (bound - old[k]) / old_t[k], k, bound
        if wall >= 0 and h < 1e-13:
            return count, BOUND
        for k in range(size):
            new[k] = edge if k == wall else old[k] + h * old_t[k]
            new_t[k] = old_t[k] if wall < 0 or k == wall else 0.0
        sign = _correct(eq, new, new_t, False)

        # A change of orientation is a jump to a nearby curve, unless it persists down to a very short step.
        good = sign != 0 and (sign == orientation or h < 1e-5) and _dot(old_t, new_t) > ALIGNED
        for k in range(size):
            room = min(new[k] - eq.lower[k], eq.upper[k] - new[k])
            grazes = old_t[k] * new_t[k] < 0 and room < h * abs(old_t[k]) - 1e-12  # it may have gone out and come back
            good = good and room > -TOLERANCE and abs(new[k] - old[k] - h * old_t[k]) < 0.2 * h + 1e-13 and not grazes
        if good:
            count, orientation = count + 1, sign
            if wall >= 0:
                new[wall] = edge
                return count, BOUND
            h = min(LONGEST, h * (2.0 if _dot(old_t, new_t) > 0.998 else 1.0))
        elif h > SHORTEST:
            h /= 2
        else:
            # Perhaps a corner, made by min, max or abs. The curve keeps its orientation round one.
            for k in range(size):
                new[k], new_t[k] = old[k] + 1e-8 * old_t[k], old_t[k]
            sign = _correct(eq, new, new_t, True)
            gap = 0.0
            for k in range(size):
                new_t[k] *= sign * orientation
                gap += abs(new[k] - old[k])
                new[k] += 1e-6 * new_t[k]
            if sign == 0 or gap > 1e-7 or count < turned_at + 5:
                return count, STALLED
            if _correct(eq, new, new_t, False) != orientation or abs(_dot(old_t, new_t)) > 1 - 1e-6:
                return count, STALLED
            count, h, turned_at = count + 1, 1e-6, count
    return count, TOO_LONG
