"""The least sum of squares from several starts, and how far each unknown can move before the fit is clearly worse."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from popmodels.analysis.fitting.residuals import Residuals

# A descent stops when a step gains less than this share of the sum of squares, or after so many evaluations.
_ROUGH = 1e-3, 20  # enough to tell one valley from another
_FINE = 1e-8, 100  # for a profile, whose ends are wanted to about four digits
_FINAL = 1e-13, 500  # for the estimates: about as far as the solver's error allows
_LEAST_STEP = 1e-10  # in the unknowns' coordinates, and so relative: below the solver's error

# The search. These were found by trial on predator-prey cycles, and balance finding the optimum against time.
_MOST_HALVINGS = 7  # of the span of times; see `search`. That is enough for some 60 periods
_TETHER = 0.1  # of the counts' spread: the residual that holds an unknown near its start while few counts are fitted
_THREAD = 1e-5  # the same with all counts: it moves no estimate, but stops a drift along what they cannot determine
_SCATTER = 0.8  # the standard deviation of the starts' logarithms: a factor of about 2
_SAME = 0.01  # rough sums of squares within this share of each other count as the same minimum
_APART = 0.1  # in the unknowns' coordinates: rough minima closer than this are one, and are refined only once
_CONTENDER = 1.5  # a rough minimum within this factor of the best may yet beat it, or lie within the intervals
_AGREEING = 3  # starts that must reach the best minimum for the search to end early,
_UNEXPLAINED = 0.1  # and the most of the counts' variance that it may leave, since a flat line is also easy to agree on

# Profiles.
_OPEN = math.log(1e6)  # a side is open if the fit is still good at this factor beyond both the guess and the estimate
_LONGEST_STRIDE = 2.0  # a factor of 7; after a longer one the descent may not find the valley again
_MOST_STRIDES = 100  # several times what it takes to cross _OPEN
_AT_END = 1e-4  # of the height at which an interval ends, and so about that share of its width
_JITTER = 0.1  # of that height: the most that the solver's error adds to it when the counts have no noise


class Minimum(NamedTuple):
    """Where a descent ended. ``rss`` is infinite if the model could not be run from its start."""

    point: np.ndarray
    rss: float
    residuals: np.ndarray
    jacobian: np.ndarray
    stopped: bool  # by itself, and not for lack of evaluations


def descend(
    problem: Residuals, start: np.ndarray, effort: tuple[float, int], share: float = 1.0, fixed: int | None = None
) -> Minimum:
    """SciPy's least squares from ``start``, on the first ``share`` of the times, and with one unknown ``fixed``."""
    start = np.clip(start, problem.low, problem.high)
    free = np.arange(len(start)) != fixed
    moves = np.eye(len(start))[:, free]
    tether = (_TETHER if share < 1 else _THREAD) * moves

    @functools.lru_cache(maxsize=2)  # SciPy asks for the residuals and for the Jacobian in turn
    def at(*shift: float) -> tuple[np.ndarray, np.ndarray]:
        return problem(start + moves @ shift, share)

    # SciPy's first trust region has the size of its start. From this one it is a factor of e in the unknowns.
    origin = np.full(free.sum(), max(free.sum(), 1) ** -0.5)
    shift, stopped = origin - origin, True
    if free.any() and np.isfinite(at(*shift)[0]).all():
        with np.errstate(all="ignore"):
            found = least_squares(
                lambda z: np.append(at(*z - origin)[0] / problem.spread, tether @ (z - origin)),
                origin,
                lambda z: np.vstack([at(*z - origin)[1][:, free] / problem.spread, tether]),
                bounds=((problem.low - start)[free] + origin, (problem.high - start)[free] + origin),
                ftol=effort[0],
                xtol=_LEAST_STEP,
                gtol=_LEAST_STEP**1.5,
                max_nfev=effort[1],
            )
        shift, stopped = found.x - origin, found.status > 0
    residuals, jacobian = at(*shift)
    rss = float(residuals @ residuals)
    return Minimum(start + moves @ shift, math.inf if math.isnan(rss) else rss, residuals, jacobian, stopped)


def search(problem: Residuals, starts: int, seed: int) -> tuple[list[Minimum], int]:
    """The best minima from up to ``starts`` starts, in order; and how many starts reached the first.

    The first start descends from the guess. If the counts oscillate, the others fit half a period and then double the
    span, so that no cycle can slip by a whole period; the first of these is the guess again.
    """
    random, found = np.random.default_rng(seed), list[Minimum]()
    floor = problem.count * problem.least_variance
    halvings = min(math.ceil(math.log2(problem.crossings)), _MOST_HALVINGS) if problem.crossings > 2 else 0
    for k in range(starts):
        point = problem.guess + (k > bool(halvings)) * _SCATTER * random.standard_normal(len(problem.guess))
        shorter = 2 * (k >= _AGREEING and k % 2)  # a hard problem gains from variety, and from runs too short to fail
        for halving in range(halvings + shorter if k else 0, 0, -1):
            point = descend(problem, point, _ROUGH, 0.5**halving).point
        found.append(descend(problem, point, _ROUGH))
        best = min(each.rss for each in found) + floor
        agreeing = sum(each.rss <= (1 + _SAME) * best for each in found)
        if agreeing >= _AGREEING and best < _UNEXPLAINED * problem.count * problem.spread**2:
            break
    distinct: list[Minimum] = []
    for each in sorted(found, key=lambda each: each.rss):
        if each.rss < _CONTENDER * best and all(abs(each.point - other.point).max() > _APART for other in distinct):
            distinct.append(each)
    return sorted((descend(problem, each.point, _FINAL) for each in distinct), key=lambda each: each.rss), agreeing


def profile_end(
    problem: Residuals, minima: list[Minimum], i: int, side: int, allowed: float
) -> tuple[float | None, Minimum]:
    """Where unknown ``i``, with the others fitted anew, raises the sum of squares by ``allowed``.

    ``side`` is -1 or 1. Returns that coordinate, which is infinite if the side is open and None if the profile was
    lost; and the best fit that was met on the way.
    """
    best = lowest = minima[0]
    here = max((m for m in minima if m.rss < best.rss + allowed), key=lambda m: side * m.point[i])
    bound = side * (problem.high if side > 0 else problem.low)[i]
    limit = min(bound, max(side * here.point[i], side * problem.guess[i]) + _OPEN)
    others, longest = np.arange(len(best.point)) != i, _LONGEST_STRIDE / 4

    def height(fit: Minimum) -> float:  # 1 at the end, and nearly linear in the unknown
        return math.sqrt(max(fit.rss - best.rss, 0) / allowed)

    for _ in range(_MOST_STRIDES):
        if (room := limit - side * here.point[i]) <= _LEAST_STEP:
            return side * math.inf, lowest
        # The valley's direction by the linearised model, damped so that unknowns without effect stay where they are.
        damping = math.sqrt(allowed) * _AT_END * np.eye(len(others))[others]
        matrix, direction = np.vstack([here.jacobian, damping]), np.full(len(others), float(side))
        direction[others] = np.linalg.lstsq(matrix[:, others], -side * matrix[:, i])[0]
        change = here.jacobian @ direction
        slope, left = side * here.residuals @ here.jacobian[:, i], best.rss + allowed - here.rss
        steepness = slope + math.sqrt(slope**2 + change @ change * left)
        stride = min(longest, room, left / steepness if steepness > 0 else math.inf)
        move = np.clip(stride * direction, -_LONGEST_STRIDE, _LONGEST_STRIDE)
        trial = descend(problem, here.point + move, _FINE, fixed=i)
        lowest = min(lowest, trial, key=lambda fit: fit.rss)
        narrow = stride < _AT_END * abs(trial.point[i] - best.point[i])
        if abs(height(trial) - 1) < (_JITTER if narrow else _AT_END) and trial.stopped:
            return trial.point[i], lowest
        if height(trial) < 1:
            here, longest = trial, min(2 * longest, _LONGEST_STRIDE)
        else:
            longest = stride * max((1 - height(here)) / (height(trial) - height(here)), 1 / 8)
    return None, lowest
