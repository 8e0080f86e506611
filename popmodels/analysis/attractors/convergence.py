"""Newton's method from where runs stand, and whether they have come so close to a stable cycle that they stay.

The cycle must be linearly stable, to invasion as well, and its rates of decay must hardly differ from those where the
run stands. Every quantity is a ratio, so the units of time and density do not matter. All functions work on many
members at once, one row each.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from popmodels.analysis.attractors.members import LOG_RARE, Mask, Members, Rows
from popmodels.analysis.attractors.stacks import pick, solve, total
from popmodels.solve.driver import COMPLETED
from popmodels.solve.workspace import Array

# Newton's method. Lengths are relative changes in the state.
_ITERATIONS = 4  # it converges quadratically from within its reach, so a member that needs more is not yet close
_CONVERGED = 1e-4  # a step of this share of the reach is the last, since it leaves an error of about its square
_FADING_STEPS = (-1.2, -0.8)  # the step of a species bound for zero is -1, give or take the others' movement
_FADING_WHEN_RARE = -0.01  # the shift shortens the step of one that goes very slowly; below LOG_RARE this will do
_DROP = 70  # a fading species' logarithm is lowered by this, a factor of 4e-31, which puts its effects below rounding
_EMPTY_ROW = 1e-300  # keeps a row of zeros from being divided by zero
_ALIKE = 0.1  # rates of decay that agree to this share at both ends leave the motion between nearly linear

# Cycles. Lengths are shares of the amplitude.
_CYCLE_REACH = (
    1e-2  # by trial; longer than an equilibrium's, since cycles attract slowly, and each lap costs many steps
)
_SHOOTING_RTOL = 1e-12  # near the best that the solvers can do, since results are differenced
_NUDGE = 2e-7  # of the differences: about the root of the error of a shot, which balances noise and curvature
_MULTIPLIER_ERROR = 1e-4  # what those differences leave in a multiplier
_SHEARED = 20  # forward differences are off by the nudge times a derivative's square, which reaches that error here
_MOST_SHIFT = 1e-4  # a nudge of central differences moves a shot's end no further; by trial on Lotka-Volterra cycles
_MULTIPLIER_SLACK = 1e-3  # ten times that, for comparing two multipliers and for an orbit that is likely to be neutral
_CLOSED_AT_ONCE = 1e-6  # an orbit that is this near to closed when first tried is likely to be neutral
_LEAST_INFLUENCE = 1e-4  # below _MULTIPLIER_ERROR, a species' effect on the others is noise
_MOST_RETIMING = 0.1  # of the period in one correction, which is only linear
_MOST_GAIN = 10  # in a logarithm over one lap; more is far out of reach, and might overflow
_DEEPEST_FALL = -1e12  # stands for the -inf of a density that reaches zero, so that differences stay finite
_ALWAYS_TRIED = 3  # parts of a period, whatever the count of laps, which misses a crossing that falls between steps
_CLOSES = 1e-4  # a part of the period that returns this near is a period itself: far above a shot's error


class Settings(NamedTuple):
    """What differs between Newton's method for a vector field and for a map."""

    shift: float  # added to the diagonal, so that steps along a continuum stay short; about the matrix's error
    noise: float  # the residual, over the reach, that counts as zero
    rescale: bool  # rates have units and may differ widely, so each row is divided by its norm
    slowest_fall: float  # a density whose step is no lower is not tried as one that fades


_MAP = Settings(shift=_MULTIPLIER_ERROR, noise=1e-6, rescale=False, slowest_fall=_FADING_STEPS[1])


class Limit(NamedTuple):
    """The members that have settled, where (-inf for species that die out), and whether it is one of a continuum."""

    rows: Rows
    v: Array
    neutral: Mask


class Zeros(NamedTuple):
    """The members for which Newton's method succeeded, in no particular order, and what it found for each."""

    rows: Rows
    v: Array
    fading: Mask  # the species that are zero there
    distance: Array  # the length of the first step
    slow: Mask  # whether some species fades more slowly than it would in a linear equation
    residual: Array  # at the zero
    matrices: tuple[Array, Array]  # the derivative at the start, and at the zero

    def limit(self, good: Mask, neutral: Mask) -> Limit:
        return Limit(self.rows[good], pick(np.where(self.fading, -np.inf, self.v), np.flatnonzero(good)), neutral[good])


def _newton_step(residual: Array, matrix: Array, there: Mask, settings: Settings, many: bool) -> tuple[Array, Array]:
    """Solve ``(shift - matrix) step = residual`` with scaled rows; return the step and the scaled residual.

    Both inputs are mended in place. A member with undefined entries gets a step that is not finite, and a species that
    is not ``there`` gets a negative eigenvalue, since it cannot invade.
    """
    norm = total(abs(matrix))
    undefined = np.flatnonzero(~np.isfinite(total(norm + residual)))
    residual[undefined], matrix[undefined], norm[undefined] = np.inf, 0, 0
    if settings.rescale:
        fastest = norm.max(1, keepdims=True) + ~there.any(1, keepdims=True)
        norm = norm + (settings.shift + ~there) * fastest + _EMPTY_ROW
    else:
        fastest, norm = np.ones((len(norm), 1)), np.ones_like(norm)
    np.einsum("mii->mi", matrix)[:] -= ~there * fastest
    scaled, shifted = residual / norm, matrix / -norm[..., None]
    np.einsum("mii->mi", shifted)[:] += settings.shift
    return solve(shifted, scaled, many and settings.rescale), scaled


def _fading(members: Members, v: Array, step: Array, settings: Settings) -> Mask:
    """The species that Newton's first step sends to zero; or beyond, if they have an inflow."""
    falls = step < np.where(v < LOG_RARE, _FADING_WHEN_RARE, settings.slowest_fall)
    falls &= (step > _FADING_STEPS[0]) | ~members.system.invariant
    return members.system.density & falls


def newton(
    linearise: Callable[[Rows, Array], tuple[Array, Array]],
    members: Members,
    v: Array,
    reach: Array,
    settings: Settings,
    suspects: Mask | bool = False,
) -> Zeros:
    """Look within ``reach`` for a zero of a residual, given with its derivative by relative changes in the state.

    The first step shows which species fade, beside the ``suspects``. They are made very rare and held there while the
    others converge. Whether they are then still falling is for the caller to check.
    """

    def step_from(rows: Rows, here: Array, held: Mask) -> tuple[Array, Array, Array, Array]:
        residual, matrix = linearise(rows, here)
        if not (there := here > -np.inf).all():
            residual, matrix = np.where(there, residual, 0), np.where(there[:, None] & there[..., None], matrix, 0)
        if held.any():  # their effects on the others are by now only noise, which a step of -1 would pass on
            np.copyto(matrix, 0, where=~held[..., None] & held[:, None])
        return *_newton_step(residual, matrix, there, settings, members.lanes), residual, matrix

    step, _, residual, first = step_from(np.arange(len(v)), v, np.zeros(0, bool))
    fading = _fading(members, v, step, settings) | suspects
    slow = np.asarray((fading & (step > _FADING_STEPS[1]) & (v > LOG_RARE)).any(1))
    length = abs(np.where(fading, 0, step)).max(1) / reach
    distance, rows = length * reach, np.flatnonzero(length < 1)
    v = pick(v + np.where(fading, -_DROP, step), rows)
    found = [(rows[:0], v[:0], residual[:0], first[:0])]

    for _ in range(_ITERATIONS - 1):
        if not len(rows):
            break
        held = pick(fading, rows)
        step, scaled, residual, matrix = step_from(rows, v, held)
        step, scaled = np.where(held, 0, step), np.where(held, 0, scaled)
        length, misfit = abs(step).max(1) / reach[rows], abs(scaled).max(1) / reach[rows]
        done = (length < _CONVERGED) | (misfit < settings.noise)
        v, arrived, going = v + step, np.flatnonzero(done & (length < 1)), np.flatnonzero(~done & (length < 1))
        found.append((rows[arrived], pick(v, arrived), pick(residual, arrived), pick(matrix, arrived)))
        rows, v = rows[going], pick(v, going)
    at, v, residual, last = map(np.concatenate, zip(*found, strict=True))
    return Zeros(at, v, pick(fading, at), distance[at], slow[at], residual, (pick(first, at), last))


def alike(start: Array, end: Array, slack: float | Array) -> Mask:
    """Whether the rates of decay at the start and at the zero agree, so that the motion between is nearly linear.

    Each row must be in order.
    """
    return np.asarray((abs(start - end) <= _ALIKE * abs(end) + slack).all(1))


def _shoot(members: Members, v: Array, duration: Array, steps: int) -> Array:
    """How far ``v`` moves in that time; NaN if it does not get to the end."""
    leg = members.leg(members.to_solver(v), duration, _SHOOTING_RTOL, steps)
    moved = np.where(v > -np.inf, members.from_solver(leg.u) - v, 0)
    return np.where((leg.status == COMPLETED)[:, None], moved.clip(_DEEPEST_FALL), np.nan)


class _ReturnMap:
    """The map from a section, on which one variable is constant, back to it. Each use corrects ``period``."""

    def __init__(self, members: Members, period: Array, amplitude: Array, steps: int) -> None:
        self.members, self.period, self.amplitude, self.steps = members, period.copy(), amplitude, steps

    def _flow(self, rows: Rows, v: Array, rough: bool) -> tuple[Array, Array]:
        """The displacement over one period, and its derivative.

        Where a neighbouring orbit has quite another period, it ends far along a bend of the flow. Forward differences
        take that bend for attraction, so such members are measured again, with central ones.
        """
        nudge = _NUDGE * np.sqrt(self.amplitude[rows])
        moved, effect = self._differences(rows, v, nudge)
        shear = abs(effect).max((1, 2))
        if not rough and len(again := np.flatnonzero(shear > _SHEARED)):
            nudge = np.minimum(nudge[again], _MOST_SHIFT / shear[again])
            ahead, behind = (self._differences(rows[again], v[again], side * nudge)[1] for side in (1, -1))
            effect[again] = (ahead + behind) / 2
        return moved, effect

    def _differences(self, rows: Rows, v: Array, nudge: Array) -> tuple[Array, Array]:
        """The displacement over one period, and its derivative from nudges to one side."""
        n = v.shape[1]
        each, nudge = np.repeat(rows, n + 1), nudge[:, None, None]
        starts = (v[:, None] + nudge * np.eye(n + 1, n, -1)).reshape(-1, n)
        moved = _shoot(self.members[each], starts, self.period[each], self.steps).reshape(-1, n + 1, n)
        return moved[:, 0], ((moved[:, 1:] - moved[:, :1]) / nudge).transpose(0, 2, 1)

    def linearise(self, rows: Rows, v: Array, rough: bool = False) -> tuple[Array, Array]:
        """The relative change in the state from one return to the next, and its derivative."""
        density, n = self.members.system.density, v.shape[1]
        moved, effect = self._flow(rows, v, rough)
        velocity, monodromy = self.members[rows].motion(v + moved)[0], effect + np.eye(n)

        # The section is set by a fast variable, but not by a species that is dying out: such a one affects nothing.
        influence = abs(effect).sum(1).clip(_LEAST_INFLUENCE, 1)
        clock = self.members.in_season(v)[:, None] & ~self.members.driven
        influence = np.where(clock.any(1, keepdims=True), clock, influence)  # under seasons, by the clock
        section = np.arange(len(rows)), (abs(velocity) * influence).argmax(1)

        # Slide the end of the shot, and its derivative, along the flow onto the section.
        most = _MOST_RETIMING * self.period[rows]
        late = (moved[section] / velocity[section]).clip(-most, most)
        self.period[rows] -= np.nan_to_num(late)
        moved = moved - velocity * late[:, None]
        monodromy -= velocity[..., None] * (monodromy[section] / velocity[section][:, None])[:, None]
        monodromy[clock] = 0  # that a clock keeps its amplitude makes no cycle neutral

        # From changes in logarithms to relative changes, in which a fading species has a zero to converge to.
        gain = np.where(density, np.exp(moved.clip(None, _MOST_GAIN)), 1)
        monodromy *= gain[..., None]
        monodromy[abs(np.einsum("mii->m", monodromy)) > n + 1] = np.nan  # unstable for certain, so go no further
        return np.where(density, gain - 1, moved), monodromy - np.eye(n)


def bound_for_cycle(members: Members, v: Array, period: Array, amplitude: Array, steps: int) -> tuple[Limit, Array]:
    """The members that are bound for a cycle of about that ``period``, and their corrected periods."""
    returns = _ReturnMap(members, period, amplitude, steps)
    # Only for the period: unless that is right, a neutral cycle does not look neutral.
    returns.linearise(np.arange(len(v)), v, rough=True)
    zeros = newton(returns.linearise, members, v, _CYCLE_REACH * amplitude, _MAP)
    decay = np.sort(1 - abs(1 + np.linalg.eigvals(zeros.matrices)))  # how far multipliers are inside the unit circle
    blur = np.where(zeros.distance < _CLOSED_AT_ONCE, _MULTIPLIER_SLACK, _MULTIPLIER_ERROR)[:, None]
    good = (decay[1] > -blur).all(1) & alike(decay[0], decay[1], _MULTIPLIER_SLACK)
    good &= ~(zeros.fading & members.system.logged & (zeros.residual >= 0)).any(1)
    limit = zeros.limit(good, (decay[1] < blur).any(1))
    return limit, returns.period[limit.rows]


def closes(members: Members, v: Array, end: Array, period: Array, swing: Array) -> Mask:
    """Whether a lap from ``v`` came back: what has faded is still gone, and the rest is off only by its timing."""
    allowed = _CYCLE_REACH * np.where(v > -np.inf, swing, 0).max(1, keepdims=True)
    allowed = allowed + _CLOSES * period[:, None] * abs(members.motion(v)[0])
    return np.asarray(np.where(v > -np.inf, abs(end - v) < allowed, end == v).all(1))


def least_period(members: Members, v: Array, period: Array, laps: Array, amplitude: Array, steps: int) -> Array:
    """The shortest part of ``period`` after which each cycle closes: it may be rounds of a shorter one.

    Every part is tried up to the count of ``laps``, since a stiff variable's noise adds crossings to that count.
    """
    least = period.copy()
    for parts in range(2, int(laps.max(initial=_ALWAYS_TRIED)) + 1):
        if len(rows := np.flatnonzero(parts <= np.maximum(laps, _ALWAYS_TRIED))):
            moved = _shoot(members[rows], v[rows], period[rows] / parts, steps)
            closed = rows[abs(moved).max(1) < _CLOSES * amplitude[rows]]
            least[closed] = period[closed] / parts
    return least
