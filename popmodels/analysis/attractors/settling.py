"""Whether trajectories have come so close to a stable equilibrium or cycle that they cannot get away.

Both cases take one test. Newton's method must find the equilibrium or cycle nearby; it must be linearly stable, to
invasion as well; and its rates of decay must hardly differ from those where the trajectory stands. Every quantity is a
ratio, so the units of time and density do not matter. All functions work on many members at once, one row each.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from popmodels.compile.system import compiled_system
from popmodels.ensemble.lanes import advance
from popmodels.model.model import Model
from popmodels.solve.driver import COMPLETED
from popmodels.solve.workspace import Array

Rows = NDArray[np.intp]
Mask = NDArray[np.bool_]
RARE, ABSENT = -230.0, -345.0  # logarithms at which rates are read for species that are rarer still, or not there


@dataclass(frozen=True)
class Chart:
    """Coordinates ``v`` without units: the logarithm of a density, and a signed variable over its ``size``."""

    model: Model
    p: Array
    size: Array
    stop: NDArray[np.int64]

    def __getitem__(self, rows: Rows | Mask) -> "Chart":
        return Chart(self.model, self.p[rows], self.size[rows], self.stop)

    def read(self, u: Array) -> Array:
        """From the solvers' coordinates."""
        system = compiled_system(self.model)
        return np.log(u, out=u / self.size, where=system.density & ~system.invariant)

    def write(self, v: Array) -> Array:
        """To the solvers' coordinates."""
        system = compiled_system(self.model)
        return np.exp(v, out=v * self.size, where=system.density & ~system.invariant)

    def state(self, v: Array) -> Array:
        """The state at which to read rates."""
        return np.where(
            compiled_system(self.model).density, np.exp(np.where(v > -np.inf, v.clip(RARE), ABSENT)), v * self.size
        )

    def velocity(self, v: Array) -> tuple[Array, Array]:
        """The rate of ``v``, and the change in each variable that one unit of ``v`` stands for."""
        system, x = compiled_system(self.model), self.state(v)
        unit = np.where(system.density, x, self.size)
        return np.where(v > -np.inf, system.growth(x, self.p) / np.where(system.invariant, 1, unit), 0), unit


class Limit(NamedTuple):
    """The members that have settled, where (-inf for species that die out), and whether it is one of a continuum."""

    rows: Rows
    v: Array
    neutral: Mask


def _newton(
    linearise: Callable[[Rows, Array], tuple[Array, Array]],
    chart: Chart,
    v: Array,
    reach: Array,
    shift: float,
    noise: float,
) -> tuple[Rows, Array, Mask, Array, NDArray[Any]]:
    """Look within ``reach`` for a zero of a residual, given with its derivative by relative changes in the state.

    A species on its way out shows itself by a relative step of -1, or a shorter one if it goes very slowly. ``shift``
    keeps steps short along a continuum, and ``noise`` is the residual that counts as zero. Returns the rows that
    succeed, the zeros, the species that fade, the first step's length, and the eigenvalues at the start and the zero.
    """
    system, (size, n) = compiled_system(chart.model), v.shape
    v, rows, found, identity = v.copy(), np.arange(size), np.zeros(size, bool), np.eye(n)
    matrices, fading = np.empty((2, size, n, n)), np.zeros((size, n), bool)
    for iteration in range(4):
        residual, matrix = linearise(rows, v[rows])
        there = v[rows] > -np.inf
        residual, matrix = np.where(there, residual, 0), np.where(there[:, None] & there[..., None], matrix, 0)
        matrix[~fading[rows, :, None] & fading[rows, None]] = 0  # by now only noise, which a step of -1 would pass on
        norm = np.einsum("mij->mi", abs(matrix))
        finite = np.isfinite(np.einsum("mi->m", norm + residual))
        residual[~finite], matrix[~finite], norm[~finite] = np.inf, 0, 0
        fastest = norm.max(1, keepdims=True) + ~there.any(1, keepdims=True) if shift < 1e-6 else np.ones((len(rows), 1))
        matrix[:, range(n), range(n)] -= ~there * fastest  # an absent species cannot invade
        norm = norm + (shift + ~there) * fastest + 1e-300 if shift < 1e-6 else np.ones_like(norm)
        step = np.linalg.solve(shift * identity - matrix / norm[..., None], (residual / norm)[..., None])[..., 0]
        if iteration == 0:
            fading = system.density & (step < np.where(v < RARE, -0.01, -0.8)) & ((step > -1.2) | ~system.invariant)
        moves = np.where(fading[rows], 0, step)
        length = abs(moves).max(1) / reach[rows]
        if iteration == 0:
            distance, done, first = length * reach, np.zeros(size, bool), abs(residual)
        else:
            misfit = np.where(fading[rows], 0, abs(residual / norm)).max(1) / reach[rows]
            done = (length < 1e-4) | (misfit < noise)
            # One with an inflow fades only if that does too: else, exp(70) times rarer, it grows that much faster.
            recovers = np.where(system.invariant, residual >= 0, residual > 1e24 * first[rows])
            found[rows] = done & (length < 1) & ~(fading[rows] & recovers).any(1)
        matrices[min(iteration, 1), rows] = matrix
        v[rows] += np.where(fading[rows], -70 * (iteration == 0), moves)
        rows = rows[(length < 1) & ~done]
        if not len(rows):
            break
    return np.flatnonzero(found), v[found], fading[found], distance[found], np.linalg.eigvals(matrices[:, found])


def _alike(decay: Array, slack: float | Array) -> Mask:
    """Whether the rates of decay at the start and at the zero agree, so that the motion between is nearly linear."""
    order = decay[1].argsort(1)
    allowed = np.take_along_axis(0.1 * abs(decay[1]) + slack, order, 1)
    return (abs(np.sort(decay[0]) - np.sort(decay[1])) <= allowed).all(1)


def equilibria(chart: Chart, v: Array) -> tuple[Limit, Rows]:
    """The members that are bound for an equilibrium; and those so near an unstable one that rounding would decide."""
    system = compiled_system(chart.model)

    def linearise(rows: Rows, v: Array) -> tuple[Array, Array]:
        part = chart[rows]
        velocity, unit = part.velocity(v)
        return velocity, system.jacobian(part.state(v), part.p) * (unit[:, None] / unit[..., None])

    rows, v, fading, distance, eigenvalues = _newton(linearise, chart, v, np.full(len(v), 1e-3), 1e-8, 1e-8)
    last = eigenvalues[1]
    fastest = abs(last).max(1, keepdims=True)
    neutral = abs(last) <= 1e-10 * fastest
    # Where the damping is weak, an unstable cycle may lie as close as its square root.
    damped = -last.real > np.maximum(100 * distance[:, None] ** 2 * abs(last), 1e-10 * fastest)
    exact = (distance < 1e-11) & ~(fading & ~system.invariant).any(1)
    unstable = (last.real > 1e-10 * fastest).any(1)
    # The damping of a spiral varies round each turn, in proportion to its size, and that averages out.
    slack = 1e-6 * fastest * neutral.any(1, keepdims=True) + 10 * distance[:, None] * abs(last.imag)
    good = ((neutral | damped).all(1) | exact & ~unstable) & _alike(eigenvalues.real, slack)
    good &= (system.margin(chart[rows].state(v), chart.p[rows]) >= 0).all(1)
    return Limit(rows[good], np.where(fading, -np.inf, v)[good], neutral.any(1)[good]), rows[exact & unstable]


def displacement(chart: Chart, v: Array, duration: Array, steps: int) -> Array:
    """How far ``v`` moves in that time; NaN if it does not get to the end."""
    leg = advance(chart.model, chart.write(v), chart.p, duration, 1e-12, chart.stop, steps=steps)
    moved = np.where(v > -np.inf, chart.read(leg.u) - v, 0)
    return np.where((leg.status == COMPLETED)[:, None], moved.clip(-1e12), np.nan)


def cycles(chart: Chart, v: Array, period: Array, amplitude: Array, steps: int) -> Limit:
    """The members that are bound for a cycle of about that period, which is corrected in place."""
    system, n = compiled_system(chart.model), v.shape[1]

    def linearise(rows: Rows, v: Array) -> tuple[Array, Array]:
        """The return map to a section on which one species is constant, by finite differences."""
        each, nudge = np.repeat(rows, n + 1), 2e-7 * np.sqrt(amplitude[rows, None, None])
        starts = (v[:, None] + nudge * np.eye(n + 1, n, -1)).reshape(-1, n)
        moved = displacement(chart[each], starts, period[each], steps).reshape(-1, n + 1, n)
        effect, moved = ((moved[:, 1:] - moved[:, :1]) / nudge).transpose(0, 2, 1), moved[:, 0]
        velocity = chart[rows].velocity(v + moved)[0]
        # The section must not be set by a species that is dying out, and such a one affects nothing.
        k = (abs(velocity) * abs(effect).sum(1).clip(1e-4, 1)).argmax(1)
        section, monodromy = (np.arange(len(rows)), k), effect + np.eye(n)
        late = (moved[section] / velocity[section]).clip(-0.1 * period[rows], 0.1 * period[rows])
        period[rows] -= np.nan_to_num(late)
        moved = moved - velocity * late[:, None]
        monodromy -= velocity[..., None] * (monodromy[section] / velocity[section][:, None])[:, None]
        growth = np.where(system.density, np.exp(moved.clip(None, 10)), 1)
        monodromy *= growth[..., None]
        monodromy[abs(np.einsum("mii->m", monodromy)) > n + 1] = np.nan  # unstable for certain, so go no further
        return np.where(system.density, growth - 1, moved), monodromy - np.eye(n)

    linearise(np.arange(len(v)), v)  # for its period: with a rough one, a neutral cycle would not look neutral
    rows, v, fading, distance, eigenvalues = _newton(linearise, chart, v, 1e-2 * amplitude, 1e-4, 1e-6)
    decay = 1 - abs(1 + eigenvalues)
    # Differences give a multiplier to about 1e-4. An orbit that was closed from the outset is most likely neutral.
    blur = np.where(distance < 1e-6, 1e-3, 1e-4)[:, None]
    good = (decay[1] > -blur).all(1) & _alike(decay, 1e-3)
    return Limit(rows[good], np.where(fading, -np.inf, v)[good], (decay[1] < blur).any(1)[good])
