"""The three signs of irregular motion: a loop of saddles, a torus, and chaos.

``now`` and ``before`` are the summaries of a run's last two legs. The thresholds were set by trial. Each balances the
steps that a verdict takes against the risk of mistaking a long transient for the attractor.
"""

import numpy as np

from popmodels.analysis.attractors.leg_summary import CROSSINGS, HIGH, LOW, MEAN, PEAK, TROUGHS
from popmodels.analysis.attractors.members import LOG_RARE, Mask, Members
from popmodels.ensemble.lanes import Leg
from popmodels.solve.driver import COMPLETED
from popmodels.solve.workspace import Array

_FALLEN = 14  # a species whose logarithm stays this far below its peak, a millionfold, may be dying out
_STILL_FALLING = 3  # if its highest point also fell by this in one leg, which is more than peaks vary in chaos
_DEEP_TROUGH = 700  # a trough this deep is at the end of the floats, where hardly any cycle goes
_DEEPENING = 1.02  # each increase in depth must exceed the last by this factor; on the way to a cycle they shrink
_GEOMETRIC = 0.1  # how well two successive ratios of depths must agree
_MEAN_DRIFT = 0.25  # in the logarithm of a mean from leg to leg: what sampling leaves in a few dozen chaotic laps
_LEAST_CROSSINGS = 8  # fewer laps in a leg say too little about its means
_EXTREMES_SHIFT = 0.01  # of the range; on a torus the extremes move only by how the steps happen to sample them
_LEAST_RANGE = 1e-6  # keeps the noise in a constant variable from counting as a shift
_TORUS_LAPS = 2  # a repeat of so few laps is more likely a cycle, or a doubling, than a near miss on a torus
_TWIN_OFFSET = 1e-8  # the default tolerance: a smaller offset would be lost in the error of a step
_TWIN_GAP = 1e-2  # a millionfold more, which the linear drift in phase on a cycle or torus does not reach


def dying_out(now: Array, before: Array) -> Mask:
    """The variables that have fallen far below their peaks, and are still falling."""
    fallen = now[:, HIGH] < now[:, PEAK] - _FALLEN
    return fallen & (now[:, HIGH] < before[:, HIGH] - _STILL_FALLING) & (now[:, LOW] < before[:, LOW])


def troughs_deepen(now: Array) -> Mask:
    """Whether some species' troughs deepen by a fixed factor, as they do without end near a loop of saddles."""
    first, second, third = now[:, TROUGHS:].transpose(1, 0, 2)
    deepening = (third > _DEEP_TROUGH) & (third - second > _DEEPENING * abs(second - first))
    deepening &= (third > _DEEPENING * second) & (second > _DEEPENING * first)  # more than the steps' sampling of a pit
    return (deepening & (abs(third * first / second**2 - 1) < _GEOMETRIC)).any(1)


def has_recovered(now: Array) -> Mask:
    """The species that have come back from a trough."""
    return now[:, TROUGHS + 2] != 0


def oscillates_steadily(now: Array, before: Array, repeats: Array, density: Mask, gone: Mask) -> Mask:
    """Whether the run goes round and round, while the mean of each species that is not ``gone`` stays put."""
    drift = np.where(density, abs(np.log(now[:, MEAN] / before[:, MEAN])), 0)
    steady = (drift < _MEAN_DRIFT) & (now[:, HIGH] > LOG_RARE)
    return (steady | gone).all(1) & (repeats[:, CROSSINGS] >= _LEAST_CROSSINGS)


def fills_torus(now: Array, before: Array, laps: Array, laps_before: Array, gone: Mask) -> Mask:
    """Whether the extremes stay put, while the closest repeat takes ever more laps."""
    shift = abs(now[:, LOW] - before[:, LOW]) + abs(now[:, HIGH] - before[:, HIGH])
    fixed = shift / (now[:, HIGH] - now[:, LOW] + _LEAST_RANGE) < _EXTREMES_SHIFT
    return (fixed | gone).all(1) & (laps > laps_before) & (laps_before > _TORUS_LAPS)


def twin_start(members: Members, u: Array) -> Array:
    """A start beside ``u``, in a direction that no symmetry of the model is likely to preserve."""
    return members.to_solver(members.from_solver(u) + _TWIN_OFFSET * np.cos(np.arange(u.shape[1])))


def twin_parted(members: Members, twin: Leg, u: Array, now: Array, gone: Mask) -> Mask:
    """Whether the twin has ended its leg far from ``u``, where the run itself did."""
    gap = abs(members.from_solver(twin.u) - members.from_solver(u)) / (now[:, HIGH] - now[:, LOW]).clip(1)
    return (twin.status == COMPLETED) & (np.where(gone, 0, gap).max(1) > _TWIN_GAP)
