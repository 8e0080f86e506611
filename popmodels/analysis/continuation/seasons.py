"""The branches of a `seasonal` model in the user's terms: without the clock, and with periods in whole seasons."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from popmodels.analysis.cycles.follow import CycleBranch
from popmodels.analysis.tracing.point import Point
from popmodels.model.coordinates import typical_sizes
from popmodels.model.model import Model, system_of
from popmodels.model.seasons import clock_exponents

CONSTANT = 1e-8  # of a variable's size: a swing that is only the error of an orbit
ZERO = 1e-12  # two states that differ by less are both zero, but for rounding
SAME_MULTIPLIER = 1e-6  # a modulus this near 1 is on the unit circle, as closely as a bifurcation is located

Season = Callable[[float], float]  # its length at a value of the parameter


def without_clock(cycles: CycleBranch, season: Season) -> CycleBranch:
    """A branch without the clock's two variables and its two multipliers."""
    lengths = np.array([season(value) for value in cycles.parameter.tolist()])
    seasons = round(float(np.median(cycles.period / lengths)))
    multipliers = []
    for row, period, length in zip(cycles.multipliers, cycles.period, lengths, strict=True):
        for exponent in clock_exponents(length):
            row = np.delete(row, np.argmin(abs(row - np.exp(exponent * period))))
        multipliers.append(row)
    low, high = (dict(list(each.items())[:-2]) for each in (cycles.minimum, cycles.maximum))
    periods = np.round(cycles.period / lengths) * lengths
    return replace(
        cycles, period=periods, minimum=low, maximum=high, multipliers=np.array(multipliers), seasons=seasons
    )


def constant_state(cycles: CycleBranch, model: Model) -> dict[str, np.ndarray] | None:
    """The states along a branch if the seasons move nothing, without the noise of a signed variable that is zero."""
    low, high = (np.array(list(each.values())) for each in (cycles.minimum, cycles.maximum))
    noise = CONSTANT * np.where(system_of(model).density, 0.0, typical_sizes(model))[:-2, None]
    if (high - low > noise + CONSTANT * abs(high).max(axis=1, keepdims=True)).any():
        return None
    return dict(zip(cycles.maximum, np.where(abs(high) > noise, high, 0.0), strict=True))


def classes(cycles: CycleBranch) -> tuple[np.ndarray, np.ndarray]:
    """For each row of a constant branch, its class as an equilibrium and its number of unstable directions."""
    excess = abs(cycles.multipliers) - 1
    up, down = (excess > SAME_MULTIPLIER).sum(axis=1), (excess < -SAME_MULTIPLIER).sum(axis=1)
    kinds = np.where(up == 0, "stable", np.where(down == 0, "unstable", "saddle"))
    return np.where(up + down < excess.shape[1], "non-hyperbolic", kinds), up


def point_without_clock(point: Point, season: Season, constant: list[CycleBranch]) -> Point:
    """A bifurcation without the clock. On one of the ``constant`` branches it has no period."""
    (value,), state = point.parameters.values(), dict(list(point.state.items())[:-2])
    for branch in constant:
        rows = [np.isclose(branch.maximum[name], x, rtol=SAME_MULTIPLIER, atol=ZERO) for name, x in state.items()]
        if (np.isclose(branch.parameter, value, rtol=SAME_MULTIPLIER, atol=0) & np.all(rows, axis=0)).any():
            return replace(point, kind=point.kind.removeprefix("cycle-"), state=state, period=None)
    seasons = round((point.period or 0.0) / season(value))
    return replace(point, state=state, period=seasons * season(value), seasons=seasons)
