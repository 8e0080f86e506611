"""Where tests change sign along a path. Lengths are in the tracer's coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from popmodels.analysis.tracing import tracer
from popmodels.analysis.tracing.paths import Path, Problem
from popmodels.model.system import TINY

FINEST = 1e-8  # the spacing to which a path is refined round a zero; interpolation squares it, to rounding error
PARTS = 16  # of a doubtful interval, in one round; a round costs nearly the same for one new point as for this many
# More points close in on the likely place of a zero from both sides, which halves the number of rounds. As shares of
# the interval; each is over a third of the last, so that the gaps between them are not doubtful in their turn.
LADDER = np.outer([-1, 1], 0.4 ** np.arange(1, 16) / PARTS).ravel()
REFINEMENTS = 8  # six take the tracer's longest step down to FINEST, and two are spare for zeros that show late
STEEPER = 2  # a test may change this many times as fast within an interval as it does across it, or next door
MOST_SAMPLES = 5 * tracer.MOST_POINTS  # bounds the memory where a test is doubtful all along the path
ON_COURSE = 0.9  # the least cosine between a chord and a tangent within it: lax, as the tracer turns by far less
JUMP_REACH = 100  # brackets; that far off, a test that passes through zero is about that many times larger,
JUMP_GROWTH = 3  # so one that has not even grown by this factor has jumped
BESIDE = 1e-5  # where to look at the two sides of a zero: clear of rounding, and nearer than the next zero
SINGULAR_END = 1e-6  # a path that ends at a singular place has lost its accuracy this close to it

# Points and tangents to the values of some tests, one in each column, and the rounding error of those values.
Tests = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass
class Zero:
    """Where a test changes sign, with the points of the path a little before and after."""

    test: int
    v: np.ndarray
    t: np.ndarray
    beside: Path
    jump: bool = False  # it changes sign without passing through zero
    width: float = 0.0  # of the bracket


class _Samples(NamedTuple):
    """A row for each point of a path: the point, its tangent, the tests' values and their rounding errors."""

    v: np.ndarray
    t: np.ndarray
    values: np.ndarray
    noise: np.ndarray


def _doubtful(samples: _Samples, lengths: np.ndarray) -> np.ndarray:
    """The intervals in which some test could go from its value at one end to zero, and on to its value at the other."""
    size = np.where(np.abs(samples.values) > samples.noise, np.abs(samples.values), 0.0)
    journey = size[1:] + size[:-1]
    slope = np.zeros((len(lengths) + 2, size.shape[1]))  # with a flat interval beyond each end
    slope[1:-1] = np.abs(samples.values[1:] - samples.values[:-1]) / (lengths[:, None] + TINY)
    steepest = np.fmax(slope[1:-1], np.fmax(slope[:-2], slope[2:]))
    possible = (journey > 0) & (journey < STEEPER * lengths[:, None] * steepest)
    return np.flatnonzero(possible.any(axis=1) & (lengths > FINEST))


def _new_places(samples: _Samples, lengths: np.ndarray, doubtful: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where to add points to the ``doubtful`` intervals: each one's interval, and its share of the way along that."""
    values = np.where(np.abs(samples.values) > samples.noise, samples.values, 0.0)
    before, after = values[doubtful], values[doubtful + 1]
    likely = np.fmin.reduce(
        np.where(np.sign(before) != np.sign(after), before / (before - after + TINY), np.nan), axis=1
    )
    rungs = np.where(np.abs(LADDER) * lengths[doubtful, None] > FINEST / PARTS, likely[:, None] + LADDER, np.nan)
    shares = np.hstack([np.broadcast_to(np.arange(1, PARTS) / PARTS, (len(doubtful), PARTS - 1)), rungs])
    inside = (shares > 0) & (shares < 1)
    return doubtful[inside.nonzero()[0]], shares[inside]


def _refined(problem: Problem, path: Path, tests: Tests) -> _Samples:
    """The tests along a path, with points of the curve added in each doubtful interval until none is left."""
    samples = _Samples(path.v, path.t, *tests(path.v, path.t))
    for _ in range(REFINEMENTS):
        chords = samples.v[1:] - samples.v[:-1]
        lengths = np.sqrt((chords**2).sum(axis=1))
        doubtful = _doubtful(samples, lengths)
        if not len(doubtful) or len(samples.v) + (PARTS - 1) * len(doubtful) > MOST_SAMPLES:
            break
        at, share = _new_places(samples, lengths, doubtful)
        guess = samples.v[at] + share[:, None] * chords[at]
        v, t, orientation = problem.correct(guess, chords[at])
        good = (orientation != 0) & (np.abs(v - guess).max(axis=1) < tracer.DRIFT * lengths[at])
        good &= (t * chords[at]).sum(axis=1) > ON_COURSE * lengths[at]
        if not good.any():
            break
        added = _Samples(v[good], t[good], *tests(v[good], t[good]))
        order = np.argsort(np.append(np.arange(len(samples.v)), (at + share)[good]))
        samples = _Samples(*(np.concatenate(pair)[order] for pair in zip(samples, added, strict=True)))
    return samples


def sign_changes(problem: Problem, path: Path, tests: Tests) -> list[Zero]:
    """Where the tests change sign, in order along the path.

    Refinement closes in on each change of sign, and also on a pair of them within one step. A zero is then interpolated
    between two successive values that exceed their rounding errors and have opposite signs.
    """
    v, t, values, noise = _refined(problem, path, tests)
    arc = np.append(0.0, np.cumsum(np.linalg.norm(v[1:] - v[:-1], axis=1)))
    singular_ends = [arc[end] for end in (0, -1) if path.ends[end] not in ("range", "closed")]
    found = []
    for test, column in enumerate(values.T):
        sure = np.flatnonzero(np.abs(column) > noise[:, test])
        for k in np.flatnonzero(np.diff(column[sure] > 0)):
            i, j = sure[k], sure[k + 1]
            share, width = column[i] / (column[i] - column[j]), arc[j] - arc[i]
            place = arc[i] + share * width
            applies = not np.isnan(column[i:j]).any()
            if not applies or any(abs(place - end) <= SINGULAR_END for end in singular_ends):
                continue
            further = np.interp([place - JUMP_REACH * width, place + JUMP_REACH * width], arc[sure], column[sure])
            jump = not np.abs(further).max() > JUMP_GROWTH * max(abs(column[i]), abs(column[j]))
            before, after = arc.searchsorted([place - BESIDE, place + BESIDE])
            sides = [min(max(before - 1, 0), i), max(min(after, len(arc) - 1), j)]
            beside = Path(v[sides], t[sides], path.ends)
            zero = Zero(test, v[i] + share * (v[j] - v[i]), t[i] + share * (t[j] - t[i]), beside, jump, width)
            found.append((place, zero))
    return [zero for _, zero in sorted(found, key=lambda pair: pair[0])]
