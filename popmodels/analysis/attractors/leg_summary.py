"""What one leg of a run shows: its means and extremes, its troughs, and when it came back to where it was."""

import math

import numpy as np
from numpy.typing import NDArray

from popmodels.analysis.attractors.members import Mask, Members, read_state
from popmodels.compile.jit import call, inner, jit
from popmodels.ensemble.lanes import Leg
from popmodels.solve.workspace import Array

# Rows of a summary, each with a column per species; all but the mean are in the coordinates v of `Members`. The first
# three describe one leg. The others carry over: the highest point so far, the lowest since the species was last near
# that, and the depths of its last three troughs.
MEAN, LOW, HIGH, PEAK, PIT, TROUGHS = range(6)
# Columns of a repeat: the crossings of a section; how many of them the best repeat took, and how long (0 if it may be
# chance); and roughly how far the state swings in one lap.
CROSSINGS, LAPS, PERIOD, SWING = range(4)
# Columns of a crossing: its time, its distance from the leg's last crossing, and from there on the rates at it.
_TIME, _GAP, _RATES = range(3)

_NEAR_PEAK = 3  # a trough is over once the logarithm is back within this of its peak, since peaks vary in height
_TROUGH = 6  # and it counts if it was this far down: twice that, so that the variation of peaks makes none
_BURIED = 20  # this far below its peak a species has too little effect for shooting to see that it will return
_GENTLE = 0.25  # a correction to the trapezoidal rule beyond this share of the values comes from a stiff slope's noise
_NOISY = 0.2  # rates that miss a variable's own travel by this share are a stiff slope's noise, and show no repeat
_CHORD_STEPS = 4  # to place a crossing within one step; each gains a digit or more, and shooting mends the rest
_LEAST_SPAN = 1e-3  # of the widest rate's, so that the noise in a nearly constant rate does not count as a gap
_CHATTER = 10  # a lap whose rates move the state by less than so many times the noise is chatter, as on a switch
_WIDEST_GAP = 0.1  # of the rates' spans: beyond this, shooting has no hope of closing the lap
_NEARLY_BEST = 3  # the shortest repeat within this factor of the closest is taken, as its multiples do about as well
_GAP_ERROR = 1e-3  # what cubic interpolation between the solver's steps leaves in a gap
_CHANCE = 10  # a repeat is chance if it was this much worse one lap before,
_SETTLED = 5  # unless fewer laps than this came before it: by then an approach so quick would be over
_OFF_BEAT = 0.1873  # of its span, the clock's rate at its section: at no round phase, where a season might jump
_TRUSTED_LAPS = 2  # a longer repeat must be seen twice, since chaos comes close by chance


def blank(size: int, n: int) -> Array:
    """The summaries of members that have no past."""
    summaries = np.zeros((size, TROUGHS + 3, n))
    summaries[:, PEAK], summaries[:, PIT] = -np.inf, np.inf
    return summaries


def moves(summaries: Array, alive: Mask, noise: float) -> Mask:
    """Whether the survivors swing by more than the solver's noise."""
    return np.any(alive & (summaries[:, HIGH] - summaries[:, LOW] > noise), axis=1)


def out_of_trough(members: Members, leg: Leg, past: Array) -> Array:
    """The last ``v`` of each path; or if a species is deep in a trough there, that of its later half with the least."""
    v, returns = members.from_solver(leg.u), past[:, TROUGHS + 2] != 0
    for m in np.flatnonzero((returns & members.system.density & (v < past[:, PEAK] - _BURIED)).any(1)):
        path = members[np.array([m])].from_solver(leg.path[m, leg.points[m] // 2 : leg.points[m], 1:])
        v[m] = path[(path - past[m, PEAK])[:, returns[m]].min(1).argmax()]
    return v


@inner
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


@inner
def _choose_section(path: Array, points: int, spans: Array) -> tuple[int, float]:
    """Fill ``spans`` with the range of each rate; return the rate with the widest, and the middle of that range."""
    widest, level = 0, 0.0
    for i in range(len(spans)):
        low, high = math.inf, -math.inf
        for k in range(points):
            low, high = min(low, path[k, 1 + i]), max(high, path[k, 1 + i])
        spans[i] = high - low
        if spans[i] >= spans[widest]:
            widest, level = i, (low + high) / 2
    return widest, level


@inner
def _gap(crossings: Array, spans: Array, a: int, b: int) -> float:
    """The largest difference between the rates at two crossings, each as a share of its span."""
    gap = widest = 0.0
    for span in spans:
        widest = max(widest, span)
    for i in range(len(spans)):
        gap = max(gap, abs(crossings[b, _RATES + i] - crossings[a, _RATES + i]) / (spans[i] + _LEAST_SPAN * widest))
    return gap


@inner
def _find_crossings(path: Array, points: int, spans: Array, marker: int, level: float, crossings: Array) -> int:
    """Fill ``crossings`` with the places where a rate rises through ``level``, latest first; return their number."""
    count, column = 0, 1 + marker
    for k in range(points - 3, 0, -1):
        if not path[k, column] < level <= path[k + 1, column]:
            continue
        t, slope = path[k, 0], (path[k + 1, column] - path[k, column]) / (path[k + 1, 0] - path[k, 0])
        for _ in range(_CHORD_STEPS):
            t = min(max(t + (level - _cubic(path, k, column, t)) / slope, path[k, 0]), path[k + 1, 0])
        for i in range(len(spans)):
            crossings[count, _RATES + i] = _cubic(path, k, 1 + i, t)
        crossings[count, _TIME], crossings[count, _GAP] = t, _gap(crossings, spans, 0, count)
        count += 1
    return count


@inner
def _find_repeat(
    path: Array, points: int, spans: Array, crossings: Array, noise: float, clock: int, repeat: Array
) -> None:
    """Find the repeat in a path of rates. Rates repeat on a cycle even while some species is dying out on it.

    Unless ``clock`` is -1, that variable sets the section, so that laps are seasons.
    """
    widest, level = _choose_section(path, points, spans)
    marker, level = (widest, level) if clock < 0 else (clock, _OFF_BEAT * spans[clock])
    count = _find_crossings(path, points, spans, marker, level, crossings)
    if count < 2 or spans[widest] * (crossings[0, _TIME] - crossings[count - 1, _TIME]) < _CHATTER * noise * count:
        return
    repeat[CROSSINGS] = count
    closest = _WIDEST_GAP
    for laps in range(1, count):
        closest = min(closest, crossings[laps, _GAP])
    for laps in range(1, count):
        gap = crossings[laps, _GAP]
        if laps + _SETTLED < count and _gap(crossings, spans, 1, 1 + laps) > _CHANCE * (gap + _GAP_ERROR):
            continue  # two laps of a longer cycle that happen to be alike
        if gap < min(_NEARLY_BEST * closest + _GAP_ERROR, _WIDEST_GAP):
            period = crossings[0, _TIME] - crossings[laps, _TIME]
            seen_twice = 2 * laps < count and crossings[2 * laps, _GAP] < _NEARLY_BEST * gap + 2 * _GAP_ERROR
            repeat[LAPS], repeat[PERIOD] = laps, period if laps <= _TRUSTED_LAPS or seen_twice else 0.0
            repeat[SWING] = spans[widest] * period / (2 * math.pi * laps)  # as for a sine wave
            return


@inner
def _note_extremes(summary: Array, i: int, v: float) -> None:
    """Bring the extremes and troughs of variable ``i`` up to date with its next value."""
    summary[LOW, i], summary[HIGH, i] = min(summary[LOW, i], v), max(summary[HIGH, i], v)
    summary[PEAK, i], summary[PIT, i] = max(summary[PEAK, i], v), min(summary[PIT, i], v)
    if v > summary[PEAK, i] - _NEAR_PEAK:
        if summary[PIT, i] < v - _TROUGH:
            summary[TROUGHS, i], summary[TROUGHS + 1, i] = summary[TROUGHS + 1, i], summary[TROUGHS + 2, i]
            summary[TROUGHS + 2, i] = summary[PEAK, i] - summary[PIT, i]
        summary[PIT, i] = v


@inner
def _step_mean(h: float, x0: float, f0: float, x1: float, f1: float) -> float:
    """The mean over a step: the trapezoidal rule, with Hermite's correction from the slopes where they are gentle."""
    correction = h * (f0 - f1) / 12
    return (x1 + x0) / 2 + (correction if abs(correction) < _GENTLE * (abs(x1) + abs(x0)) else 0.0)


@jit(_nrt=False)
def _summarise(
    growth: int,
    kinds: NDArray[np.bool_],
    leg: Leg,
    p: Array,
    size: Array,
    noise: float,
    clocks: NDArray[np.int64],
    summaries: Array,
    repeats: Array,
    crossings: Array,
    work: Array,
) -> None:
    """Walk along each path to fill its summary, and replace its states by the rates of v, to seek a repeat in those."""
    invariant, density, logged = kinds[0], kinds[1], kinds[2]
    v, x, rate, last_x, last_f = work[0], work[1], work[2], work[3], work[4]
    change, travel, missed = work[5], work[6], work[7]
    for m in range(len(p)):
        path, summary, points = leg.path[m], summaries[m], leg.points[m]
        duration = path[points - 1, 0] - path[0, 0]
        for i in range(len(x)):
            summary[MEAN, i], summary[LOW, i], summary[HIGH, i] = 0.0, math.inf, -math.inf
            travel[i] = missed[i] = 0.0
        for k in range(points):
            for i in range(len(x)):  # `Members.from_solver`, for one number
                u = path[k, 1 + i]
                value = u if logged[i] else math.log(u) if density[i] else u / size[m, i]
                v[i], change[i] = value, value - v[i]
                _note_extremes(summary, i, v[i])
            read_state(v, density, size[m], x)
            call(growth, x, p[m], rate)
            for i in range(len(x)):
                f = rate[i] * x[i] if invariant[i] else rate[i]
                if k:
                    h = path[k, 0] - path[k - 1, 0]
                    summary[MEAN, i] += _step_mean(h, last_x[i], last_f[i], x[i], f) * h / duration
                last_x[i], last_f[i] = x[i], f
                unit = 1.0 if invariant[i] else x[i] if density[i] else size[m, i]
                path[k, 1 + i] = 0.0 if v[i] == -math.inf else rate[i] / unit
                if k:
                    travel[i] += abs(change[i])
                    missed[i] += abs(change[i] - h * (path[k, 1 + i] + path[k - 1, 1 + i]) / 2)
        for i in range(len(x)):
            for k in range(points if not invariant[i] and missed[i] > _NOISY * travel[i] else 0):
                path[k, 1 + i] = 0.0
        _find_repeat(path, points, x, crossings, noise, clocks[m], repeats[m])


def summarise(members: Members, leg: Leg, past: Array, noise: float) -> tuple[Array, Array]:
    """The summaries and repeats of a recorded leg, whose path is used up. ``past`` holds the summaries before it."""
    system, (size, points, _) = members.system, leg.path.shape
    summaries, repeats = past.copy(), np.zeros((size, 4))
    kinds = np.array([system.invariant, system.density, system.logged])
    crossings, work = np.empty((points, _RATES + system.n)), np.empty((8, system.n))
    clocks = np.where(members.in_season(leg.u / members.size), max(members.clock, default=-1), -1)
    results = summaries, repeats, crossings, work
    _summarise(system.growth.address, kinds, leg, members.p, members.size, noise, clocks, *results)
    return summaries, repeats
