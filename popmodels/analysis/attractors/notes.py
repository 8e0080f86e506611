"""Why a run has no attractor, or what else a user should know of its result: the causes, their signs and their words.

A note is kept as a small number, which holds its `Cause` and the variable that it is about.
"""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from popmodels.analysis.attractors.members import NO_RATE, Mask, Members, Rows
from popmodels.solve.workspace import Array

_CAUSES = 16  # room for so many in a note's number; stores hold these numbers, so it cannot change

# Growth without bound.
_LEAST_RISES = 3  # legs in a row, each with no less of a gain than the last for each doubling of the time
_NO_LESS = 0.9  # which allows for the error of a gain; on the way to a limit the gains shrink far faster
_AGES = 1e9  # such a rise is followed until the run is this many times as old, unless it affects nothing else
_LADDER = (1, 3, 10, 30, 100)  # it must go on when its logarithm is higher by each of these, up to a factor of 1e43


class Cause(IntEnum):
    """What a note says. Stores hold these numbers, so new ones go at the end."""

    NONE = 0
    OUT_OF_STEPS = 1
    TOO_SLOW = 2
    SADDLE = 3
    SWITCH = 4
    HELD = 5
    GROWS = 6
    STUCK = 7
    TOO_DEEP = 8


_WORDS: dict[int, str] = {
    Cause.OUT_OF_STEPS: "the steps ran out before the run settled; a higher max_steps may tell",
    Cause.TOO_SLOW: "too slow to judge: the run is still creeping or spiralling, as it does near a bifurcation",
    Cause.SADDLE: "the run sits on a saddle or another unstable equilibrium, where rounding would decide its fate",
    Cause.SWITCH: "the run sticks to a switch in the rates, at the state given",
    Cause.HELD: "{0} died out and is held at zero against a positive rate; if it may be negative, list it in signed",
    Cause.GROWS: "{} grows without bound",
    Cause.STUCK: "the solver could not go on from the state given",
    Cause.TOO_DEEP: "a density became too small to follow, and the fate depends on it",
}


def note(cause: Cause, about: Mask | None = None) -> NDArray[np.intp] | int:
    """The number of a note for each row of ``about``, on the first variable that it marks."""
    return int(cause) if about is None else cause + _CAUSES * about.argmax(1)


def words(number: int, variables: Sequence[str]) -> str:
    """The note with this number."""
    return _WORDS.get(number % _CAUSES, "").format(variables[number // _CAUSES])


class Rises:
    """For each run and variable, the latest legs in a row in which its size has grown without slowing down."""

    def __init__(self, size: int, n: int) -> None:
        self.legs, self.since, self.gain = np.zeros((3, size, n))

    def add(self, rows: Rows, before: Array, after: Array, duration: Array, t: Array) -> None:
        """Count a leg of this ``duration`` that led from the states ``before`` to those ``after``, at time ``t``."""
        gain = (abs(after) - abs(before)) / -np.log1p(-duration / t)[:, None]
        legs = self.legs.take(rows, 0)
        goes_on = (gain > 0) & (gain >= _NO_LESS * self.gain.take(rows, 0)) & (legs > 0)
        self.legs[rows], self.gain[rows] = np.where(goes_on, legs + 1, gain > 0), gain
        self.since[rows] = np.where(goes_on, self.since.take(rows, 0), t[:, None])

    def ancient(self, rows: Rows, t: Array) -> Mask:
        """The variables that have been rising for longer, by time ``t``, than any spread of time scales explains."""
        return (self.legs[rows] >= _LEAST_RISES) & (t[:, None] > _AGES * self.since[rows])

    def boundless(self, rows: Rows, members: Members, before: Array, v: Array, t: Array) -> Mask:
        """The variables whose rise nothing would stop. The last leg led from ``before`` to ``v``, at time ``t``."""
        rising, density = self.legs[rows] >= _LEAST_RISES, members.system.density
        ancient = self.ancient(rows, t)
        change = np.nan_to_num(np.where(density, v - before, np.log(abs(v / before))), posinf=0, neginf=0)
        change *= rising | ancient.any(1, keepdims=True)  # what an old rise drags along goes with it
        change /= np.where(rising, change, NO_RATE).max(1, keepdims=True)
        rate, outwards = members.motion(v)[0], np.where(density, 1, np.sign(v))
        goes_on, unfelt = np.ones((2, len(v)), bool)
        for height in _LADDER:
            ahead, x = members.motion(np.where(density, v + height * change, v * np.exp(height * change)))
            overflows = ~np.isfinite(members.system.jacobian(x, members.p)).all(2) & (height > _LADDER[0])
            goes_on &= ((ahead * outwards > 0) | overflows | ~rising).all(1)
            unfelt &= ((ahead == rate) | rising).all(1)
        return goes_on[:, None] & (ancient | rising & unfelt[:, None])
