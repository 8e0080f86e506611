"""What a stretch of trajectory shows: its means and extremes, its troughs, and when it came back to where it was."""

import math

import numpy as np
from numpy.typing import NDArray

from popmodels.analysis.attractors.settling import ABSENT, RARE, Chart
from popmodels.compile.jit import call, jit
from popmodels.compile.system import compiled_system
from popmodels.ensemble.lanes import Leg
from popmodels.solve.workspace import Array, compiled

# Rows of a survey, each with a column per species. The first three describe one stretch. The others carry over: the
# highest point so far, the lowest since the species was last near that, and the depths of its last three troughs.
MEAN, LOW, HIGH, PEAK, PIT, TROUGHS = range(6)
# Columns of its returns: the crossings of a section; how many of them the best repeat took, and how long (0 if it
# may be chance); and roughly how far the state swings in one loop.
CROSSINGS, LOOPS, PERIOD, SWING = range(4)


def blank(size: int, n: int) -> Array:
    """The surveys of members that have no past."""
    surveys = np.zeros((size, TROUGHS + 3, n))
    surveys[:, PEAK], surveys[:, PIT] = -np.inf, np.inf
    return surveys


@compiled
def _cubic(path: Array, k: int, column: int, t: float) -> float:
    """Interpolate a column between rows ``k`` and ``k + 1``."""
    total = 0.0
    for a in range(k - 1, k + 3):
        term = path[a, column]
        for b in range(k - 1, k + 3):
            if b != a:
                term *= (t - path[b, 0]) / (path[a, 0] - path[b, 0])
        total += term
    return total


@compiled
def _returns(path: Array, points: int, spans: Array, marks: Array, out: Array) -> None:
    """Find the repeat in a path of rates. Rates repeat on a cycle even while some species is dying out on it."""
    n, leader, level = len(spans), 0, 0.0
    for i in range(n):
        low, high = math.inf, -math.inf
        for k in range(points):
            low, high = min(low, path[k, 1 + i]), max(high, path[k, 1 + i])
        spans[i] = high - low
        if spans[i] >= spans[leader]:
            leader, level = i, (low + high) / 2
    count = 0
    for k in range(points - 3, 0, -1):
        if path[k, 1 + leader] < level <= path[k + 1, 1 + leader]:
            t, slope = path[k, 0], (path[k + 1, 1 + leader] - path[k, 1 + leader]) / (path[k + 1, 0] - path[k, 0])
            for _ in range(4):
                t = min(max(t + (level - _cubic(path, k, 1 + leader, t)) / slope, path[k, 0]), path[k + 1, 0])
            marks[count, 0], marks[count, 1] = t, 0.0  # the time, and the distance from the last crossing
            for i in range(n):
                marks[count, 2 + i] = _cubic(path, k, 1 + i, t)
                gap = abs(marks[count, 2 + i] - marks[0, 2 + i]) / (spans[i] + 1e-3 * spans[leader])
                marks[count, 1] = max(marks[count, 1], gap)
            count += 1
    closest = 0.1
    for k in range(1, count):
        closest = min(closest, marks[k, 1])
    if count < 2 or spans[leader] * (marks[0, 0] - marks[count - 1, 0]) < 1e-4 * count:
        return  # swings this small are the solver's noise, as where a state sticks to a switch
    out[CROSSINGS] = count
    for k in range(count - 1, 0, -1):
        if marks[k, 1] < min(3 * closest + 1e-3, 0.1):
            period = marks[0, 0] - marks[k, 0]
            twice = k <= 2 or (
                2 * k < count and marks[2 * k, 1] < 3 * marks[k, 1] + 2e-3
            )  # chaos comes close by chance
            out[LOOPS], out[PERIOD], out[SWING] = k, period * twice, spans[leader] * period / (2 * math.pi * k)


@jit(_nrt=False)
def _survey(
    growth: int,
    kinds: NDArray[np.bool_],
    leg: Leg,
    p: Array,
    size: Array,
    surveys: Array,
    returns: Array,
    marks: Array,
    work: Array,
) -> None:
    invariant, density, (x, rate, last_x, last_f) = kinds[0], kinds[1], (work[0], work[1], work[2], work[3])
    for m in range(len(p)):
        path, out, points = leg.path[m], surveys[m], leg.points[m]
        for i in range(len(x)):
            out[MEAN, i], out[LOW, i], out[HIGH, i] = 0.0, math.inf, -math.inf
        for k in range(points):
            for i in range(len(x)):
                u = path[k, 1 + i]
                v = u if invariant[i] else math.log(u) if density[i] else u / size[m, i]
                x[i] = math.exp(max(v, RARE) if v > -math.inf else ABSENT) if density[i] else u
                out[LOW, i], out[HIGH, i] = min(out[LOW, i], v), max(out[HIGH, i], v)
                out[PEAK, i], out[PIT, i] = max(out[PEAK, i], v), min(out[PIT, i], v)
                if v > out[PEAK, i] - 3:
                    if out[PIT, i] < v - 6:
                        out[TROUGHS, i], out[TROUGHS + 1, i] = out[TROUGHS + 1, i], out[TROUGHS + 2, i]
                        out[TROUGHS + 2, i] = out[PEAK, i] - out[PIT, i]
                    out[PIT, i] = v
            call(growth, x, p[m], rate)
            h = path[k, 0] - path[max(k - 1, 0), 0]
            for i in range(len(x)):
                f = rate[i] * x[i] if invariant[i] else rate[i]
                if k:  # the trapezoidal rule, with a correction from the slopes where they are gentle enough
                    correction, change = h * (last_f[i] - f) / 12, abs(x[i]) + abs(last_x[i])
                    height = (x[i] + last_x[i]) / 2 + (correction if abs(correction) < 0.25 * change else 0.0)
                    out[MEAN, i] += height * h / (path[points - 1, 0] - path[0, 0])
                last_x[i], last_f[i] = x[i], f
                gone = density[i] and path[k, 1 + i] == (-math.inf if invariant[i] else 0.0)
                path[k, 1 + i] = (
                    0.0 if gone else rate[i] / (1.0 if invariant[i] else x[i] if density[i] else size[m, i])
                )
        _returns(path, points, x, marks, returns[m])


def survey(chart: Chart, leg: Leg, past: Array) -> tuple[Array, Array]:
    """The surveys and returns of a recorded leg, whose path is used up."""
    system, (size, points, width) = compiled_system(chart.model), leg.path.shape
    surveys, returns = past.copy(), np.zeros((size, 4))
    kinds, marks, work = (
        np.array([system.invariant, system.density]),
        np.empty((points, width + 1)),
        np.empty((4, system.n)),
    )
    _survey(system.growth.address, kinds, leg, chart.p, chart.size, surveys, returns, marks, work)
    return surveys, returns
