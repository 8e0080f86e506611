"""How fast rare populations grow along an orbit, and beside an equilibrium at which the field has no derivative."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from popmodels.analysis.equilibria.search import LEAST_TERMS, RootFinder
from popmodels.model.system import TINY

Members = tuple[int, ...]

MOST_RARE = 5  # populations beside a singular point; each of their orders is tried, and their products must be floats
_GAP = 14.0  # decades between one rare population and the next, so that it does not show in the rates of the commoner
_WIDER = 1.3  # the gaps are tried again, each this much wider than the last, in case rates depend on ratios of ratios
_MIXTURES = 400  # directions between those orders, over ratios of several decades
_RATIOS = np.linspace(-_GAP, _GAP, 2801)  # in decades, of two populations: steps of 2%
_SAME_RATE = 1e-6  # relative; a rate that depends on the direction changes by a good part of itself


def mean(t: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.trapezoid(values, t, axis=0) / (t[-1] - t[0]) if len(t) > 1 else values[0]


def top_exponent(finder: RootFinder, t: np.ndarray, states: np.ndarray, members: Members) -> float:
    """The mean growth rate along an orbit of variables that are zero on it: the top exponent of their block."""
    if len(t) == 1:
        return finder.block_growth(states[0], members)
    rows = list(members)
    blocks = finder.system.jacobian(np.where(finder.density & (states == 0), TINY, states), finder.p)[:, rows][
        ..., rows
    ]
    if len(rows) == 1 or not np.isfinite(blocks).all():
        return float(mean(t, blocks).max())
    steps = (blocks[1:] + blocks[:-1]) / 2 * np.diff(t)[:, None, None]
    shifts = np.linalg.eigvals(steps).real.max(axis=1)  # taken out of each step, so that none overflows
    structure, gain = np.full(len(rows), 1 / len(rows)), shifts.sum()
    for step in expm(steps - shifts[:, None, None] * np.eye(len(rows))):
        size = np.abs(structure := step @ structure).sum()
        structure, gain = structure / size, gain + np.log(size)
    return float(gain / (t[-1] - t[0]))


class Directions(NamedTuple):
    """Growth rates beside a singular point, with a column for each rare population.

    ``alone`` has the rate of each while it is by far the commonest. ``possible`` has a row for each direction in which
    orbits may linger. ``collapse`` has the rates in a direction along which all fall to zero, if one is known.
    """

    alone: np.ndarray
    possible: np.ndarray
    collapse: np.ndarray | None


def directions(finder: RootFinder, x: np.ndarray, rare: Sequence[Members], scale: np.ndarray) -> Directions:
    """The rates round ``x``, where they depend on the ratios of the ``rare`` populations, as with ratio dependence."""

    def rates(depths: np.ndarray) -> np.ndarray:
        """For each row of depths, in decades below ``scale``."""
        states = np.tile(x, (len(depths), 1))
        for members, depth in zip(map(list, rare), depths.T, strict=True):
            states[:, members] = scale[members] * 10 ** -depth[:, None]
        per_capita = finder.system.growth(states, finder.p) / np.where(finder.invariant, 1, states)
        slopes = np.nan_to_num(finder.system.jacobian(states, finder.p))
        columns = [
            np.linalg.eigvals(slopes[:, m][..., m]).real.max(axis=1) if len(m) > 1 else per_capita[:, m[0]]
            for m in map(list, rare)
        ]
        return np.transpose(columns)

    ranks = np.array(list(itertools.permutations(range(len(rare)))))
    ordered, wider = rates(_GAP * (1 + ranks)), rates(_GAP * np.cumsum(_WIDER ** np.arange(1, len(rare) + 1))[ranks])
    # A rate that shrinks with the densities is zero.
    ordered[np.abs(wider) < np.abs(ordered) / 100 + LEAST_TERMS] = 0
    alone = np.array([ordered[ranks[:, k] == 0, k].min() for k in range(len(rare))])

    # If all decline, and the rarer the faster, they keep their order and so their rates.
    by_rank = np.take_along_axis(np.array([ordered, wider]), np.argsort(ranks)[None], axis=2)
    falls = ((by_rank < 0).all(axis=2) & (np.diff(by_rank) <= 0).all(axis=2)).all(axis=0)
    if falls.any():
        return Directions(alone, ordered, ordered[falls.argmax()])

    pair = np.flatnonzero(~np.isclose(ordered, ordered[0], _SAME_RATE, 0).all(axis=0))
    if len(pair) == 2 and all(len(rare[k]) == 1 for k in pair.tolist()):
        depths = np.full((len(_RATIOS), len(rare)), 4 * _GAP)
        depths[:, pair] = 2 * _GAP + np.outer(_RATIOS, [0, 1])
        along = rates(depths)
        first_commoner = ranks[:, pair[0]] < ranks[:, pair[1]]
        ends = np.where(first_commoner[:, None], along[-1], along[0])
        if np.isclose(ordered, ends, _SAME_RATE, 0)[:, finder.invariant[[m[0] for m in rare]]].all():
            return _in_a_plane(alone, along, pair)
    mixtures = 2 * _GAP + np.random.default_rng(0).normal(0, 2, (_MIXTURES, len(rare)))
    return Directions(alone, np.vstack([ordered, rates(mixtures)]), None)


def _in_a_plane(alone: np.ndarray, along: np.ndarray, pair: np.ndarray) -> Directions:
    """Where only the ratio of a ``pair`` matters, it goes to a value at which both grow alike, or to either extreme."""
    gains = along[:, pair[0]] > along[:, pair[1]]  # the first, which gets commoner from row to row
    rests = np.flatnonzero(gains[1:] != gains[:-1])
    lingers = along[[*rests, *(rests + 1), *[0] * int(not gains[0]), *[-1] * int(gains[-1])]]
    collapses = (along[rests] < 0).all(axis=1) & (along[rests + 1] < 0).all(axis=1)
    return Directions(alone, np.vstack([alone, lingers]), along[rests[collapses][0]] if collapses.any() else None)
