"""Compiled steps of orthogonal collocation: rates, the equations inside each interval, and their cyclic coupling.

An orbit is an array ``nodes[interval, node, variable]``. Node 0 starts its interval and the others are Gauss points.
Newton's method has as unknowns all nodes, then the logarithm of each interval's width, then the parameter. One step of
it is `stage_sides`, `solve_stages`, `couple`, `solve_cyclic` and `expand`, in that order.
"""

import numpy as np
from numpy.polynomial import legendre, polynomial

from popmodels.analysis.linear import COMPLETE, PARTIAL, eliminate
from popmodels.compile.jit import call, inner, jit
from popmodels.model.system import TINY

# Gauss points in an interval, which is also the degree of its polynomial. More need fewer intervals, but the work in
# each grows with their cube.
STAGES = 6

STIFF = 1e3  # e-foldings of decay in one interval, from which Gauss's method damps an error by less than a tenth

# Densities too small for a float are read at larger values, in the same order and with the same ratios if these matter.
DEEP = -184.0  # the logarithm, of 1e-80, below which that starts: it leaves room for two wide gaps above TINY
WIDE_GAP = 60.0  # e-foldings: beside a density 1e26 times larger, another is lost in rounding, in any usual units
DEEPEST = -700.0  # the exponential of this is still a normal float


def _tableau(points: np.ndarray) -> np.ndarray:
    """The Runge-Kutta matrix of collocation at ``points`` of the unit interval."""
    powers = np.arange(1, len(points) + 1)
    return np.ascontiguousarray(
        (points[:, None] ** powers / powers) @ np.linalg.inv(np.vander(points, increasing=True))
    )


NODES = np.append(0.0, (legendre.leggauss(STAGES)[0] + 1) / 2)
QUADRATURE = legendre.leggauss(STAGES)[1] / 2
GAUSS = _tableau(NODES[1:])
RADAU_NODES = (legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real + 1) / 2
RADAU = _tableau(RADAU_NODES)
TO_POWERS = np.linalg.inv(polynomial.polyvander(2 * NODES - 1, STAGES))  # of a coordinate that runs from -1 to 1
TO_END = TO_POWERS.sum(axis=0)  # from the values at the nodes to that at the interval's end
TO_LEGENDRE: np.ndarray = np.linalg.inv(legendre.legvander(2 * NODES - 1, STAGES))
START_SLOPE, END_SLOPE = polynomial.polyvander([-1, 1], STAGES - 1) @ polynomial.polyder(TO_POWERS, scl=2)


@inner
def _lift(u: np.ndarray, logged: np.ndarray, out: np.ndarray) -> None:
    """Copy ``u`` to ``out``, with each gap between its logarithms below ``DEEP`` narrowed to at most ``WIDE_GAP``."""
    for i in range(len(u)):
        out[i] = u[i]
    above = level = DEEP
    while True:
        below = -np.inf
        for i in range(len(u)):
            if logged[i] and below < u[i] < above:
                below = u[i]
        if below == -np.inf:
            return
        above, level = below, max(level - min(above - below, WIDE_GAP), DEEPEST)
        for i in range(len(u)):
            if logged[i] and u[i] == below:
                out[i] = level


@jit
def lifted(u: np.ndarray, logged: np.ndarray) -> np.ndarray:
    """The rows of ``u`` with their deep logarithms raised to where the rates can be read."""
    out = np.empty(u.shape)
    for k in range(len(u)):
        _lift(u[k], logged, out[k])
    return out


@jit
def rates(
    growth: int,
    jacobian: int,
    p: np.ndarray,
    index: int,
    dp: float,
    present: np.ndarray,
    logged: np.ndarray,
    unit: np.ndarray,
    invariant: np.ndarray,
    u: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rate of each row of ``u``, and its derivatives in ``u`` and in ``p[index]`` (zero if ``dp`` is zero).

    The variables ``present`` are ``exp(u)`` where ``logged`` and ``unit*u`` elsewhere.
    """
    (count, n), size = u.shape, len(invariant)
    f, f_u, f_p = np.empty((count, n)), np.empty((count, n, n)), np.empty((count, n))
    x, g, moved, matrix = np.empty(size), np.empty(size), np.empty(size), np.empty(size * size)
    stretch, nudged = np.empty(n), np.empty(len(p))
    for i in range(len(p)):
        nudged[i] = p[i] + (dp if i == index else 0.0)
    for i in range(size):
        x[i], moved[i] = TINY, 0.0
    for k in range(count):
        _lift(u[k], logged, stretch)
        for i in range(n):
            floor = TINY if invariant[present[i]] else 0.0
            stretch[i] = max(np.exp(stretch[i]), floor) if logged[i] else unit[i]
            x[present[i]] = stretch[i] if logged[i] else unit[i] * u[k, i]
        call(growth, x, p, g)
        call(jacobian, x, p, matrix)
        if dp != 0:
            call(growth, x, nudged, moved)
        for i in range(n):
            row, shrink = present[i], 1 / stretch[i]
            factor = 1.0 if invariant[row] else shrink
            f[k, i] = g[row] * factor
            f_p[k, i] = (moved[row] - g[row]) * factor / dp if dp != 0 else 0.0
            for j in range(n):
                f_u[k, i, j] = matrix[row * size + present[j]] * shrink * stretch[j]
            if logged[i]:
                f_u[k, i, i] -= f[k, i]
    return f, f_u, f_p


@jit(fastmath={"contract"})
def solve_stages(tableau: np.ndarray, widths: np.ndarray, matrices: np.ndarray, sides: np.ndarray) -> None:
    """Overwrite each ``sides[j]`` with the solution of the linearised stage equations ``(1 - h A x J) v = sides[j]``.

    The last ``STAGES`` entries of ``matrices[j]`` are the Jacobians at the stages of interval ``j``.
    """
    n, skip = matrices.shape[2], matrices.shape[1] - STAGES
    size, extra = STAGES * n, sides.shape[2]
    a = np.empty((size, size + extra))
    for j in range(len(widths)):
        for row in range(size):
            stage, i = divmod(row, n)
            for other in range(STAGES):
                for k in range(n):
                    a[row, other * n + k] = -widths[j] * tableau[stage, other] * matrices[j, skip + other, i, k]
            a[row, row] += 1
            for k in range(extra):
                a[row, size + k] = sides[j, row, k]
        regular = eliminate(a, size, PARTIAL, 0.0)[0] == size
        for row in range(size):
            for k in range(extra):
                sides[j, row, k] = a[row, size + k] if regular else np.nan


@jit
def stage_sides(nodes: np.ndarray, widths: np.ndarray, f: np.ndarray, f_p: np.ndarray) -> np.ndarray:
    """What moves the stages of each interval: its start, its log-width, the parameter, and the residual."""
    count, _, n = nodes.shape
    sides = np.empty((count, STAGES * n, n + 3))
    for j in range(count):
        for stage in range(STAGES):
            for i in range(n):
                row, advance, response = stage * n + i, 0.0, 0.0
                for other in range(STAGES):
                    advance += widths[j] * GAUSS[stage, other] * f[j, other + 1, i]
                    response += widths[j] * GAUSS[stage, other] * f_p[j, other + 1, i]
                for k in range(n):
                    sides[j, row, k] = k == i
                sides[j, row, n], sides[j, row, n + 1] = advance, response
                sides[j, row, n + 2] = nodes[j, 0, i] + advance - nodes[j, stage + 1, i]
    return sides


@inner
def _place(j: int, k: int, count: int, n: int) -> int:
    """Where unknown ``k`` of interval ``j`` (see `couple`) lies among all of Newton's unknowns."""
    if k < n:
        return j * (STAGES + 1) * n + k
    return count * (STAGES + 1) * n + (j if k == n else count)


@jit
def stiffness(widths: np.ndarray, f_u: np.ndarray) -> np.ndarray:
    """For each interval, a weight that rises from 0 to 1 as the decay of volumes in it passes ``STIFF``."""
    out = np.empty(len(widths))
    for j in range(len(widths)):
        decay = 0.0
        for i in range(f_u.shape[2]):
            decay -= widths[j] * f_u[j, STAGES // 2, i, i]
        out[j] = 1 - 1 / (1 + (max(decay, 0.0) / STIFF) ** 4)
    return out


@inner
def _last_coefficients(nodes: np.ndarray, stages: np.ndarray, out: np.ndarray) -> None:
    """How one interval's last Legendre coefficients answer to each column of its ``stages``; the last, their values."""
    n = nodes.shape[1]
    for i in range(n):
        for k in range(n + 3):
            out[i, k] = TO_LEGENDRE[STAGES, 0] * (k == i)
            for stage in range(STAGES):
                out[i, k] += TO_LEGENDRE[STAGES, stage + 1] * stages[stage * n + i, k]
        for node in range(STAGES + 1):
            out[i, n + 2] += TO_LEGENDRE[STAGES, node] * (nodes[node, i] - nodes[0, i])


@jit
def couple(
    nodes: np.ndarray,
    widths: np.ndarray,
    f: np.ndarray,
    stiff: np.ndarray,
    stages: np.ndarray,
    weights: np.ndarray,
    border: np.ndarray,
) -> np.ndarray:
    """The equations that tie each interval to the next, as rows ``[this interval | the next | two right sides]``.

    An interval's unknowns are the changes in its start, its log-width and the parameter, each times its weight, and a
    running sum of their products with ``border``. The total is 0 for Newton's update and 1 for the tangent.
    """
    count, _, n = nodes.shape
    width, parameter, running, d = n, n + 1, n + 2, n + 3  # a block's rows and columns after the first n
    residual, update, tangent = n + 2, 2 * d, 2 * d + 1  # a column of ``stages``, and the two right sides
    rows, last, flow = np.zeros((count, d, 2 * d + 2)), np.empty((n, n + 3)), np.empty(n)
    for j in range(count):
        after = (j + 1) % count
        next_start = _place(after, 0, count, n)

        # Continuity: this interval's polynomial ends where the next starts.
        for i in range(n):
            weight = weights[next_start + i]
            for k in range(running):
                response = TO_END[0] * (k == i)
                for stage in range(STAGES):
                    response += TO_END[stage + 1] * stages[j, stage * n + i, k]
                rows[j, i, k] = -weight * response / weights[_place(j, k, count, n)]
            gap = 0.0
            for stage in range(STAGES):
                gap += TO_END[stage + 1] * stages[j, stage * n + i, residual]
            for node in range(STAGES + 1):
                gap += TO_END[node] * (nodes[j, node, i] - nodes[after, 0, i])
            rows[j, i, d + i], rows[j, i, update] = 1.0, weight * gap

        # In a stiff direction an error of the start would be handed on undamped, as the last Legendre coefficient. That
        # coefficient's own response to the start is 1 in such directions and nearly 0 in others, so it takes this out.
        if stiff[j] > 0:
            _last_coefficients(nodes[j], stages[j], last)
            for i in range(n):
                for other in range(n):
                    share = stiff[j] * weights[next_start + i] * last[i, other]
                    for k in range(running):
                        rows[j, i, k] += share * last[other, k] / weights[_place(j, k, count, n)]
                    rows[j, i, update] -= share * last[other, residual]

        # Phase: sliding the next mesh point along the orbit by dt changes it by f dt, widens this interval by dt and
        # narrows the next. That is the same orbit, so the change is held orthogonal to it.
        norm = 1 / widths[j] + 1 / widths[after]
        for i in range(n):
            slope = 0.0  # stands in for f where a fast rate magnifies the error in that
            for node in range(STAGES + 1):
                slope += START_SLOPE[node] * (nodes[after, node, i] - nodes[after, 0, i]) / widths[after]
            flow[i] = weights[next_start + i] * ((1 - stiff[after]) * f[after, 0, i] + stiff[after] * slope)
            norm += abs(flow[i])
        for i in range(n):
            rows[j, width, d + i] = flow[i] / norm
        rows[j, width, width] = weights[_place(j, width, count, n)] / widths[j] / norm
        rows[j, width, d + width] = -weights[_place(after, width, count, n)] / widths[after] / norm

        # The border: each interval adds its own terms to the running sum, and its share of the parameter's.
        for k in range(running):
            place = _place(j, k, count, n)
            rows[j, running, k] = border[place] / weights[place] / (count if k == parameter else 1)
        rows[j, running, running] = 1.0
        if after:  # the sum and the parameter are handed on
            rows[j, running, d + running] = -1.0
            rows[j, parameter, parameter], rows[j, parameter, d + parameter] = 1.0, -1.0
        else:  # the sum has reached its total, and starts from zero in interval 0
            rows[j, running, tangent] = 1.0
            rows[j, parameter, d + running] = 1.0
    return rows


@jit(fastmath={"contract"})
def solve_cyclic(rows: np.ndarray) -> np.ndarray:
    """Solve the rows of `couple`, which are overwritten, for ``v[side, interval]``; NaN if they are singular.

    This is cyclic reduction with complete pivoting: every second interval is condensed out, again and again, until
    interval 0 is tied to itself. Taking them in order instead is unstable along a repelling orbit, since the pivots
    then see one interval's growth and never their product.
    """
    count, d, width = rows.shape
    v = np.zeros((2, count, d))
    a = np.empty((2 * d, d + width))  # columns: the middle interval, its left and right neighbours, the sides
    stride, regular = 1, True
    while stride < count:
        for middle in range(stride, count, 2 * stride):
            left = middle - stride
            for i in range(d):
                for k in range(d):
                    a[i, k], a[i, d + k], a[i, 2 * d + k] = rows[left, i, d + k], rows[left, i, k], 0.0
                    a[d + i, k], a[d + i, d + k], a[d + i, 2 * d + k] = rows[middle, i, k], 0.0, rows[middle, i, d + k]
                for k in range(2 * d, width):
                    a[i, d + k], a[d + i, d + k] = rows[left, i, k], rows[middle, i, k]
            regular &= eliminate(a, d, COMPLETE, 0.0)[0] == d
            for i in range(d):  # the middle in terms of its neighbours, and the equations that tie those two
                for k in range(width):
                    rows[middle, i, k], rows[left, i, k] = a[i, d + k], a[d + i, d + k]
        stride *= 2

    closed = np.empty((d, d + 2))
    for i in range(d):
        for k in range(d):
            closed[i, k] = rows[0, i, k] + rows[0, i, d + k]
        closed[i, d], closed[i, d + 1] = rows[0, i, 2 * d], rows[0, i, 2 * d + 1]
    regular &= eliminate(closed, d, COMPLETE, 0.0)[0] == d
    for side in range(2):
        for i in range(d):
            v[side, 0, i] = closed[i, d + side] if regular else np.nan

    while stride > 1:
        stride //= 2
        for middle in range(stride, count, 2 * stride):
            left, right = middle - stride, middle + stride if middle + stride < count else 0
            for side in range(2):
                for i in range(d):
                    total = rows[middle, i, 2 * d + side]
                    for k in range(d):
                        total -= rows[middle, i, k] * v[side, left, k] + rows[middle, i, d + k] * v[side, right, k]
                    v[side, middle, i] = total
    return v


@jit
def expand(v: np.ndarray, stages: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Newton's update and the tangent at every node, then the log-widths and the parameter, from `solve_cyclic`."""
    count, n = v.shape[1], v.shape[2] - 3
    out = np.empty((2, len(weights)))
    change = np.empty(n + 3)
    for side in range(2):
        for j in range(count):
            here = j * (STAGES + 1) * n
            for k in range(n + 2):
                place = _place(j, k, count, n)
                change[k] = out[side, place] = v[side, j, k] / weights[place]
            change[n + 2] = 1 - side  # the residual moves the update only
            for row in range(STAGES * n):
                total = 0.0
                for k in range(n + 3):
                    total += stages[j, row, k] * change[k]
                out[side, here + n + row] = total
    return out
