"""Compiled steps of orthogonal collocation: rates, the equations inside each interval, and their cyclic coupling.

An orbit is an array ``nodes[interval, node, variable]``. Node 0 starts its interval and the others are Gauss points.
"""

import numpy as np
from numpy.polynomial import legendre, polynomial

from popmodels.analysis.linear import COMPLETE, PARTIAL, eliminate
from popmodels.compile.jit import call, jit
from popmodels.model.system import TINY

DEGREE = 6
CORNER = 0.3  # the weight of a jump in slope, in an interval's error


def _tableau(points: np.ndarray) -> np.ndarray:
    """The Runge-Kutta matrix of collocation at ``points`` of the unit interval."""
    powers = np.arange(1, len(points) + 1)
    return np.ascontiguousarray(
        (points[:, None] ** powers / powers) @ np.linalg.inv(np.vander(points, increasing=True))
    )


NODES = np.append(0.0, (legendre.leggauss(DEGREE)[0] + 1) / 2)
QUADRATURE = legendre.leggauss(DEGREE)[1] / 2
GAUSS = _tableau(NODES[1:])
RADAU_NODES = (legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real + 1) / 2
RADAU = _tableau(RADAU_NODES)
TO_LEGENDRE: np.ndarray = np.linalg.inv(legendre.legvander(2 * NODES - 1, DEGREE))
TO_POWERS = np.linalg.inv(polynomial.polyvander(2 * NODES - 1, DEGREE))  # of a coordinate that runs from -1 to 1
TO_END = TO_POWERS.sum(axis=0)
START_SLOPE, END_SLOPE = polynomial.polyvander([-1, 1], DEGREE - 1) @ polynomial.polyder(TO_POWERS, scl=2)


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
        for i in range(n):
            floor = TINY if invariant[present[i]] else 0.0
            stretch[i] = max(np.exp(u[k, i]), floor) if logged[i] else unit[i]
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

    The last ``DEGREE`` entries of ``matrices[j]`` are the Jacobians at the stages of interval ``j``.
    """
    n, skip = matrices.shape[2], matrices.shape[1] - DEGREE
    size, extra = DEGREE * n, sides.shape[2]
    a = np.empty((size, size + extra))
    for j in range(len(widths)):
        for row in range(size):
            stage, i = divmod(row, n)
            for other in range(DEGREE):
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
    sides = np.empty((count, DEGREE * n, n + 3))
    for j in range(count):
        for stage in range(DEGREE):
            for i in range(n):
                row, advance, response = stage * n + i, 0.0, 0.0
                for other in range(DEGREE):
                    advance += widths[j] * GAUSS[stage, other] * f[j, other + 1, i]
                    response += widths[j] * GAUSS[stage, other] * f_p[j, other + 1, i]
                for k in range(n):
                    sides[j, row, k] = k == i
                sides[j, row, n], sides[j, row, n + 1] = advance, response
                sides[j, row, n + 2] = nodes[j, 0, i] + advance - nodes[j, stage + 1, i]
    return sides


@jit
def couple(
    nodes: np.ndarray, widths: np.ndarray, f: np.ndarray, stages: np.ndarray, weights: np.ndarray, border: np.ndarray
) -> np.ndarray:
    """The equations that tie each interval to the next, as rows ``[this interval | the next | 0 | two right sides]``.

    An interval's unknowns are its start, its log-width, the parameter and a running sum, each times its weight.
    The sum carries the product with ``border``, which is 0 for Newton's update and 1 for the tangent.
    """
    count, _, n = nodes.shape
    d, at_widths = n + 3, nodes.size
    rows = np.zeros((count, d, 3 * d + 2))
    for j in range(count):
        after = (j + 1) % count
        here, there = j * (DEGREE + 1) * n, after * (DEGREE + 1) * n
        norm = 1 / widths[j] + 1 / widths[after]
        for i in range(n):
            norm += abs(weights[there + i] * f[after, 0, i])
        for k in range(d):
            place = here + k if k < n else at_widths + (j if k == n else count)
            for i in range(n):
                end = TO_END[0] * (k == i)
                for stage in range(DEGREE):
                    end += TO_END[stage + 1] * stages[j, stage * n + i, k]
                if k < n + 2:
                    rows[j, i, k] = -weights[there + i] * end / weights[place]
                else:
                    for node in range(DEGREE + 1):
                        end += TO_END[node] * (nodes[j, node, i] - nodes[after, 0, i])
                    rows[j, i, d + i], rows[j, i, 3 * d] = 1.0, weights[there + i] * end
            if k < n + 2:
                rows[j, n + 2, k] = border[place] / weights[place] / (count if k > n else 1)
        # Sliding a mesh point along the orbit changes nothing, so the update is held orthogonal to that.
        for i in range(n):
            rows[j, n, d + i] = weights[there + i] * f[after, 0, i] / norm
        rows[j, n, n] = weights[at_widths + j] / widths[j] / norm
        rows[j, n, d + n] = -weights[at_widths + after] / widths[after] / norm
        rows[j, n + 2, n + 2] = 1.0
        if after:
            rows[j, n + 1, n + 1], rows[j, n + 1, d + n + 1], rows[j, n + 2, d + n + 2] = 1.0, -1.0, -1.0
        else:
            rows[j, n + 1, d + n + 2], rows[j, n + 2, 3 * d + 1] = 1.0, 1.0
    return rows


@jit(fastmath={"contract"})
def solve_cyclic(rows: np.ndarray) -> np.ndarray:
    """Solve the rows of `couple`, which are overwritten, for ``v[side, interval]``; NaN if they are singular.

    Intervals 1, 2, ... are condensed out in turn, which leaves equations for interval 0 alone. Pivoting is complete,
    as in AUTO, because partial pivoting is unstable along strongly repelling orbits.
    """
    count, d, width = rows.shape
    v = np.zeros((2, count, d))
    # Columns: interval j, the next, interval 0, the sides. The lower rows are what remains of the intervals before j.
    a = np.zeros((2 * d, width))
    for i in range(d):
        for k in range(d):
            a[d + i, d + k], a[d + i, 2 * d + k] = rows[0, i, d + k], rows[0, i, k]
        for k in range(3 * d, width):
            a[d + i, k] = rows[0, i, k]
    for j in range(1, count + 1):
        for i in range(d):
            for k in range(d):
                a[i, k], a[i, d + k] = a[d + i, d + k], 0.0
            for k in range(2 * d, width):
                a[i, k] = a[d + i, k]
            for k in range(width):
                a[d + i, k] = rows[j, i, k] if j < count else 0.0
            if j == count:  # the circle closes: this is interval 0
                for k in range(d):
                    a[i, k], a[i, 2 * d + k] = a[i, k] + a[i, 2 * d + k], 0.0
        if eliminate(a, d, COMPLETE, 0.0)[0] < d:
            v.fill(np.nan)
            return v
        for i in range(d):
            for k in range(d, width):
                rows[j % count, i, k] = a[i, k]
    for place in range(count, 0, -1):  # interval 0, and then backwards round the circle
        j, after = place % count, (place + 1) % count
        for side in range(2):
            for i in range(d):
                total = rows[j, i, 3 * d + side]
                for k in range(d):
                    total -= rows[j, i, d + k] * v[side, after, k] + rows[j, i, 2 * d + k] * v[side, 0, k]
                v[side, j, i] = total
    return v


@jit
def expand(v: np.ndarray, stages: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Newton's update and the tangent at every node, then the log-widths and the parameter, from `solve_cyclic`."""
    count, n = v.shape[1], v.shape[2] - 3
    out = np.empty((2, len(weights)))
    at_widths, change = len(weights) - count - 1, np.empty(n + 3)
    for side in range(2):
        for j in range(count):
            here = j * (DEGREE + 1) * n
            for k in range(n + 2):
                place = here + k if k < n else at_widths + (j if k == n else count)
                change[k] = out[side, place] = v[side, j, k] / weights[place]
            change[n + 2] = 1 - side
            for row in range(DEGREE * n):
                total = 0.0
                for k in range(n + 3):
                    total += stages[j, row, k] * change[k]
                out[side, here + n + row] = total
    return out


@jit
def measure(
    nodes: np.ndarray, widths: np.ndarray, logged: np.ndarray, floored: np.ndarray, span: float
) -> tuple[np.ndarray, ...]:
    """Weights that make a change in each unknown relative, those of the inner product, and each interval's error.

    A change is relative to a logarithm's depth below its top, to a ``floored`` density's size, or to a range.
    """
    count, _, n = nodes.shape
    weights, metric, errors = np.empty(nodes.size + count + 1), np.zeros(nodes.size + count + 1), np.zeros(count)
    for i in range(n):
        low, high = np.inf, -np.inf
        for j in range(count):
            for node in range(DEGREE + 1):
                low, high = min(low, nodes[j, node, i]), max(high, nodes[j, node, i])
        for j in range(count):
            here, corner, c6, c5, c4 = j * (DEGREE + 1) * n + i, 0.0, 0.0, 0.0, 0.0
            for node in range(DEGREE + 1):
                u = nodes[j, node, i]
                size = 1 + high - (u if logged[i] else low)
                weights[here + node * n] = 1 / (min(size, 3 * abs(u) + size / 100) if floored[i] else size)
                c6, c5, c4 = c6 + TO_LEGENDRE[6, node] * u, c5 + TO_LEGENDRE[5, node] * u, c4 + TO_LEGENDRE[4, node] * u
                corner += START_SLOPE[node] * u / widths[j] - END_SLOPE[node] * nodes[j - 1, node, i] / widths[j - 1]
            metric[here], middle = weights[here] ** 2 / count, weights[here + DEGREE // 2 * n]
            for k in (j - 1, j):  # a corner shows what has happened between the Gauss points of two intervals
                errors[k] = max(errors[k], CORNER * abs(corner) * widths[k] * weights[here])
            # The last Legendre coefficient may vanish by an accident of symmetry. And where the coefficients hardly
            # fall, as at the foot of a front, the error at the mesh points is no smaller than they are.
            c6, c5, c4 = abs(c6) * middle, abs(c5) * middle, abs(c4) * middle
            errors[j] = max(errors[j], c6 * (1 + 1e3 * (c6 / (c6 + c5 + c4 + 1e-300)) ** 2), 0.1 * c5**1.2)
            weights[nodes.size + j], metric[nodes.size + j] = 1.0, 1 / count
    weights[-1], metric[-1] = 1 / span, 1 / span**2
    return weights, metric, errors


@jit
def interpolate(powers: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The orbit at ``places``, counted in intervals, from its coefficients ``TO_POWERS @ nodes``."""
    out = np.empty((len(places), powers.shape[2]))
    for k in range(len(places)):
        j = min(max(int(places[k]), 0), len(powers) - 1)
        s = 2 * (places[k] - j) - 1
        for i in range(powers.shape[2]):
            total = 0.0
            for power in range(DEGREE, -1, -1):
                total = total * s + powers[j, power, i]
            out[k, i] = total
    return out


@jit
def turning_places(powers: np.ndarray) -> np.ndarray:
    """The places of each variable's minimum, and then of each maximum."""
    count, _, n = powers.shape
    places = np.empty(2 * n)
    for k in range(2 * n):
        best, sign = -np.inf, -1.0 if k < n else 1.0
        for j in range(count):
            for start in (-0.5, 0.5):
                s = start
                for _ in range(5):
                    value, slope, bend = 0.0, 0.0, 0.0
                    for power in range(DEGREE, -1, -1):
                        bend, slope = bend * s + 2 * slope, slope * s + value
                        value = value * s + sign * powers[j, power, k % n]
                    if value > best:
                        best, places[k] = value, j + (s + 1) / 2
                    before, s = s, min(max(s + slope / (abs(bend) + 1e-300), -1.0), 1.0)
                    if s == before:
                        break
    return places
