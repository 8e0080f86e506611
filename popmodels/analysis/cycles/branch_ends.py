"""Why a branch of cycles ends, and the signs in its last orbits that it is about to."""

from collections.abc import Sequence
from enum import Enum

import numpy as np

from popmodels.analysis.cycles import floquet
from popmodels.analysis.cycles.orbit import MOST_VARIABLES, Orbit
from popmodels.analysis.linear import NONZERO

# An amplitude that vanishes.
SHRUNK = 10  # times below its largest; a branch that has only just been born is small too
POINTLIKE = (
    20  # amplitudes: an orbit no wider is an equilibrium (a sine wave spans about 3), and a wider one a double lap
)

# Cycles that grow without bound: by about twelve decades since their birth, in a logarithm or in units.
RUNAWAY_LOG, RUNAWAY = 30, 1e12

SAME_ORBIT = 1e-3  # of each variable's swing: a branch is back at its first orbit, whose extremes are far more accurate

# A population that fades out.
BELOW_PEAK = 7  # e-foldings below its peak, about 1000 times: its effect is then proportional to its density
REMAINING = 1e-5  # the relative change in the parameter that is still to come; extrapolation leaves about its square
PERIOD_SLACK = 10  # times more is allowed in the period, which only has to identify the orbit

# A period that grows without bound. The tolerances are for the forecast of the parameter, relative to its size.
SETTLED = 4e-9  # while the branch can go on: a little above the error of the orbits
ROUGHLY_SETTLED = 1e-5  # when it can go no further, and a rough place is better than none
LEAST_REACH, REACH_FACTOR = 1e-5, 100  # a forecast is trusted this far ahead, or so many tolerances if that is more
LONGER = 1.2  # the factor by which the period must have grown meanwhile, which no passing pause gives
SAME_EXTENT = 2e-3  # of its range, the most that an extreme may have moved meanwhile; in a canard it moves far more
LEAST_POWER = 0.2  # the slope of the parameter must fall at least as this power of the period, or the sum is unsafe


class End(Enum):
    """Why a branch ends, with the words for it."""

    HOPF = "hopf"
    DOUBLING = "period-doubling"
    TRANSCRITICAL = "transcritical"
    RANGE = "range"
    INFINITE_PERIOD = "infinite-period"
    LEFT_DOMAIN = "left-domain"
    CLOSED = "closed"

    FAMILY = "degenerate: a second multiplier stays at 1, so the cycles form a neutral family"
    NO_CYCLE = "no cycle was found near the start"
    TOO_LARGE = f"unfinished: cycles of more than {MOST_VARIABLES} variables are not computed"
    TOO_LONG = "unfinished after {steps} steps"
    NEWTON = "unfinished: Newton's method failed"
    CORNER = "unfinished: the branch has a corner"
    UNRESOLVED = "unfinished: the orbit could not be resolved"
    RATES_JUMP = f"unfinished: {floquet.RATES_JUMP}"
    UNBOUNDED = "unfinished: the cycles grow without bound"
    CROWDED = "two bifurcations in one step"

    @property
    def finished(self) -> bool:
        """Whether nothing of the branch is left to follow."""
        meets = self in (End.HOPF, End.DOUBLING, End.TRANSCRITICAL, End.CLOSED)
        return meets or self in (End.RANGE, End.INFINITE_PERIOD, End.LEFT_DOMAIN)


def collapse(old: Orbit, path: Sequence[Orbit], small: float) -> tuple[End, Orbit, float] | None:
    """If the amplitude has fallen below ``small``: the bifurcation ahead, and guesses of its orbit and parameter."""
    new = path[-1]
    if not (new.amplitude < min(small, old.amplitude) and new.amplitude < max(o.amplitude for o in path) / SHRUNK):
        return None
    # The square of the amplitude is linear in the parameter.
    value = new.value + (new.value - old.value) / ((old.amplitude / new.amplitude) ** 2 - 1)
    if np.ptp(new.nodes, axis=(0, 1)).max() < POINTLIKE * new.amplitude:
        return End.HOPF, new, value
    return End.DOUBLING, new.part(2), value


def closing(first: Orbit, old: Orbit, new: Orbit) -> Orbit | None:
    """The ``first`` orbit of a branch, if the step from ``old`` to ``new``, on one mesh, has come round to it again."""
    before, after = (np.sign(first.tangent[-1]) * (orbit.value - first.value) for orbit in (old, new))
    if not before < 0 <= after:
        return None
    guess = old.z + (new.z - old.z) * before / (before - after)
    orbit = old.solve(np.append(guess[:-1], first.value), fixed=True)
    allowed = SAME_ORBIT * (np.ptp(first.extremes, axis=0) + SAME_ORBIT * abs(first.extremes[1])) + NONZERO
    return orbit if orbit and (abs(orbit.extremes - first.extremes) <= allowed).all() else None


def runs_away(first: Orbit, new: Orbit) -> bool:
    """Whether some variable has grown beyond all reason since the ``first`` orbit."""
    tops = zip(first.top, new.top, new.chart.logged.tolist(), strict=True)
    return any(now - then > (RUNAWAY_LOG if logged else RUNAWAY) for then, now, logged in tops)


def fade_out(old: Orbit, new: Orbit, peak: Sequence[float], scale: float) -> tuple[End, Orbit, float] | None:
    """If a population has all but gone from its ``peak``: the bifurcation ahead, with guesses as in `collapse`."""
    for i, top in enumerate(new.top):
        if not (top < peak[i] - BELOW_PEAK and top < old.top[i] and new.chart.logged[i]):
            continue
        falls = np.subtract(old.top, new.top)
        # The parameter and the period are linear in its density, so that so many times the last change is to come.
        to_come = 1 / np.expm1(falls[i])
        change = max(abs(new.value - old.value) / scale, abs(new.period / old.period - 1) / PERIOD_SLACK)
        if abs(to_come) * change < REMAINING:
            fading = new.chart.logged & (falls > falls[i] / 2)  # those that fall with it
            return End.TRANSCRITICAL, new.without(fading), new.value + to_come * (new.value - old.value)
    return None


def forecast(old: Orbit, new: Orbit) -> float:
    """The parameter at an infinite period, if its distance from there falls like a power of the period."""
    power = np.log(old.drift / new.drift) / np.log(new.period / old.period)
    return new.value + new.drift / (power if power > LEAST_POWER else np.inf)


def period_diverges(path: Sequence[Orbit], forecasts: Sequence[float], tolerance: float, scale: float) -> bool:
    """Whether the period has lately grown while its forecast limit and the orbit's extent have stood still."""
    last, limit = path[-1], forecasts[-1]
    if not abs(limit - last.value) < max(LEAST_REACH, REACH_FACTOR * tolerance) * scale:
        return False
    for orbit, earlier in zip(reversed(path), reversed(forecasts), strict=True):
        if not abs(earlier - limit) < tolerance * scale:
            return False
        if orbit.period < last.period / LONGER:
            # In a canard the parameter stands still too, but the orbit swells.
            allowed = SAME_EXTENT * np.ptp(last.extremes, axis=0) + NONZERO
            return not (abs(orbit.extremes - last.extremes) > allowed).any()
    return False
