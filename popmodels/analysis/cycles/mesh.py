"""The piecewise polynomial on a mesh: its values, its extremes, the weights of its unknowns, and its error."""

import numpy as np

from popmodels.analysis.cycles.collocation import END_SLOPE, STAGES, START_SLOPE, TO_LEGENDRE
from popmodels.analysis.linear import NONZERO
from popmodels.compile.jit import inner, jit

# A density that may reach zero is measured against this multiple of its size, so that a step does not jump the floor,
OWN_SIZE = 3
FINEST_PART = 100  # but against no less than this part of its range, so that the floor can be reached.

# Three safeguards on an interval's error. Their sizes balance a missed front against needless intervals.
CORNER = 0.3  # the weight of a jump in slope, which shows what has happened between two intervals' Gauss points
SLOW_DECAY = 1e3  # coefficients that hardly fall, as at the foot of a front, count up to this many times their size
LAST_BUT_ONE = 0.1  # the weight of the last coefficient but one, in case the last vanishes by an accident of symmetry

POLISHES = 5  # Newton steps to an extreme; its value converges twice as fast as its place


@inner(_nrt=True)
def _weights(nodes: np.ndarray, logged: np.ndarray, floored: np.ndarray, span: float) -> np.ndarray:
    """A change is relative to a logarithm's depth below its top, to a ``floored`` density's size, or to a range."""
    count, _, n = nodes.shape
    weights = np.empty(nodes.size + count + 1)
    for i in range(n):
        low, high = np.inf, -np.inf
        for j in range(count):
            for node in range(STAGES + 1):
                low, high = min(low, nodes[j, node, i]), max(high, nodes[j, node, i])
        for j in range(count):
            for node in range(STAGES + 1):
                u = nodes[j, node, i]
                size = 1 + high - (u if logged[i] else low)
                if floored[i]:
                    size = min(size, OWN_SIZE * abs(u) + size / FINEST_PART)
                weights[(j * (STAGES + 1) + node) * n + i] = 1 / size
    for j in range(count):
        weights[nodes.size + j] = 1.0
    weights[-1] = 1 / span
    return weights


@inner(_nrt=True)
def _errors(nodes: np.ndarray, widths: np.ndarray, weights: np.ndarray, smooth: bool) -> np.ndarray:
    """The worst variable's weighted last Legendre coefficient in each interval, with the three safeguards."""
    count, _, n = nodes.shape
    errors = np.zeros(count)
    for j in range(count):
        for i in range(n):
            start = j * (STAGES + 1) * n + i
            corner = last = second = third = 0.0  # the jump in slope at the start, and the coefficients from the end
            for node in range(STAGES + 1):
                u = nodes[j, node, i]
                corner += START_SLOPE[node] * u / widths[j] - END_SLOPE[node] * nodes[j - 1, node, i] / widths[j - 1]
                last += TO_LEGENDRE[STAGES, node] * u
                second += TO_LEGENDRE[STAGES - 1, node] * u
                third += TO_LEGENDRE[STAGES - 2, node] * u
            for k in (j - 1, j):
                errors[k] = max(errors[k], smooth * CORNER * abs(corner) * widths[k] * weights[start])
            middle = weights[start + STAGES // 2 * n]
            last, second, third = abs(last) * middle, abs(second) * middle, abs(third) * middle
            share = last / (last + second + third + NONZERO)
            expected = second ** (STAGES / (STAGES - 1))  # of the last, if the coefficients fall geometrically
            errors[j] = max(errors[j], last * (1 + SLOW_DECAY * share**2), LAST_BUT_ONE * expected)
    return errors


@jit
def measure(
    nodes: np.ndarray, widths: np.ndarray, logged: np.ndarray, floored: np.ndarray, span: float, smooth: bool
) -> tuple[np.ndarray, ...]:
    """Weights that make a change in each unknown relative, those of the inner product, and each interval's error.

    The inner product is the mean over the intervals of the weighted start and log-width, plus the weighted parameter.
    A corner at a mesh point is an error only if the orbit should be ``smooth``.
    """
    count, _, n = nodes.shape
    weights = _weights(nodes, logged, floored, span)
    metric = np.zeros(len(weights))
    for j in range(count):
        for i in range(n):
            start = j * (STAGES + 1) * n + i
            metric[start] = weights[start] ** 2 / count
        metric[nodes.size + j] = 1 / count
    metric[-1] = 1 / span**2
    return weights, metric, _errors(nodes, widths, weights, smooth)


@jit
def interpolate(powers: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The orbit at ``places``, counted in intervals, from its coefficients ``TO_POWERS @ nodes``."""
    out = np.empty((len(places), powers.shape[2]))
    for k in range(len(places)):
        j = min(max(int(places[k]), 0), len(powers) - 1)
        s = 2 * (places[k] - j) - 1
        for i in range(powers.shape[2]):
            total = 0.0
            for power in range(STAGES, -1, -1):
                total = total * s + powers[j, power, i]
            out[k, i] = total
    return out


@jit
def turning_places(powers: np.ndarray) -> np.ndarray:
    """The places of each variable's minimum, and then of each maximum, by Newton's method in every half interval."""
    count, _, n = powers.shape
    places = np.empty(2 * n)
    for k in range(2 * n):
        best, sign = -np.inf, -1.0 if k < n else 1.0
        for j in range(count):
            for start in (-0.5, 0.5):
                s = start
                for _ in range(POLISHES):
                    value, slope, bend = 0.0, 0.0, 0.0
                    for power in range(STAGES, -1, -1):  # Horner's rule, with two derivatives
                        bend, slope = bend * s + 2 * slope, slope * s + value
                        value = value * s + sign * powers[j, power, k % n]
                    if value > best:
                        best, places[k] = value, j + (s + 1) / 2
                    before, s = s, min(max(s + slope / (abs(bend) + NONZERO), -1.0), 1.0)
                    if s == before:
                        break
    return places
