"""Runs of one model that are followed together, one row each, in coordinates that have no units."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from popmodels.compile.jit import call, inner, jit
from popmodels.compile.system import CompiledSystem, compiled_system
from popmodels.ensemble.lanes import Leg, advance
from popmodels.model.coordinates import LOGARITHM, PLAIN, Coordinates
from popmodels.model.model import Model
from popmodels.model.totals import total_weights
from popmodels.solve.driver import STALLED, STATUSES
from popmodels.solve.trajectory import integrate, step_budget
from popmodels.solve.workspace import Array

Rows = NDArray[np.intp]
Mask = NDArray[np.bool_]

# Rates are read with deeper logarithms lifted to this, about 1e-100: it affects no other species.
LOG_RARE = -230.0
_WIDEST_GAP = 25.0  # the lifted ones keep their ratios up to this, 1e-11, beyond which a ratio is as good as zero,
_LOG_RAREST = -325.0  # and as far down as this, which leaves room for four such gaps
# The same for a species that is not there, about 1e-150: far below any that is, while its square is still a float.
LOG_MISSING = -345.0
NO_RATE = 1e-35  # a smaller rate is the effect of what is that rare, even through a power as low as 0.35
_PULL = 3.0  # onto the set of the totals, over one leg: it undoes the solver's drift, and makes no leg stiff
_STOPPED = 1e-9  # of its size: a clock this near its centre has run down, and keeps no seasons
STUCK = -1  # the status of a leg outside the lanes whose steps stopped advancing, as they do on a switch


@inner
def read_state(v: Array, density: Mask, size: Array, x: Array) -> None:
    """Fill ``x`` with the state at which to read rates. No density in it is zero, and rare ones keep their ratios."""
    above, deep = math.inf, False
    for i in range(len(v)):
        if not density[i]:
            x[i] = v[i] * size[i]
        elif v[i] < LOG_RARE:
            x[i], deep = math.exp(_LOG_RAREST if v[i] > -math.inf else LOG_MISSING), deep or v[i] > -math.inf
        else:
            x[i], above = math.exp(v[i]), min(above, v[i])
    lifted = above
    while deep and lifted > _LOG_RAREST:  # from the highest down
        highest = -math.inf
        for i in range(len(v)):
            if density[i] and highest < v[i] < above:
                highest = v[i]
        if highest == -math.inf:
            return
        lifted, above = max(min(lifted - min(above - highest, _WIDEST_GAP), LOG_RARE), _LOG_RAREST), highest
        for i in range(len(v)):
            if density[i] and v[i] == highest:
                x[i] = math.exp(lifted)


@jit(_nrt=False)
def _read(
    growth: int, jacobian: int, kinds: Mask, v: Array, size: Array, p: Array, x: Array, work: Array, out: Array
) -> None:
    """Fill ``x``, and as much of ``out`` as there is, which has the runs last: the rates of ``v``, then the slopes."""
    n, density, invariant = v.shape[1], kinds[0], kinds[1]
    unit, rates = work[0], work[1]
    for m in range(len(v)):
        read_state(v[m], density, size[m], x[m])
        if len(out):
            call(growth, x[m], p[m], rates)
            for i in range(n):
                unit[i] = x[m, i] if density[i] else size[m, i]
                out[0, i, m] = (rates[i] if invariant[i] else rates[i] / unit[i]) if v[m, i] > -math.inf else 0.0
        if len(out) > 1:
            call(jacobian, x[m], p[m], rates)
            for i in range(n):
                for j in range(n):
                    out[1 + j, i, m] = rates[i * n + j] * (unit[j] / unit[i])


@dataclass(frozen=True)
class Members:
    """The parameters ``p`` of some runs, and how to convert and continue their states.

    ``x`` is a state, and ``u`` the same in the solvers' coordinates. ``v`` is the logarithm of a density, and a signed
    variable over its ``size``. Without ``lanes`` only the scalar solver is used, which saves compiling the vector step.
    ``clock`` has the positions of the two variables that keep the seasons, if there are any.
    """

    model: Model
    p: Array
    size: Array
    extinct: Mask  # as in a `Leg`
    stop: NDArray[np.int64]
    lanes: bool
    clock: list[int]

    def __getitem__(self, rows: Rows) -> "Members":
        p, size, extinct = self.p.take(rows, 0), self.size.take(rows, 0), self.extinct.take(rows, 0)
        return Members(self.model, p, size, extinct, self.stop, self.lanes, self.clock)

    @cached_property
    def system(self) -> CompiledSystem:
        return compiled_system(self.model)

    @property
    def driven(self) -> Mask:
        """The variables that are not the clock's."""
        return ~np.isin(np.arange(self.system.n), self.clock)

    def in_season(self, v: Array) -> Mask:
        """The runs that have a clock, and whose clock is going."""
        return np.asarray((abs(v[:, self.clock]) > _STOPPED).any(1))

    def _with_logarithms(self, logged: Mask) -> Coordinates:
        return Coordinates(np.where(logged, LOGARITHM, PLAIN), self.size)

    def from_solver(self, u: Array) -> Array:
        """``v`` from ``u``, in which some densities are logarithms already."""
        return self._with_logarithms(self.system.density & ~self.system.logged).encode(u)

    def to_solver(self, v: Array) -> Array:
        """``u`` from ``v``."""
        return self._with_logarithms(self.system.density & ~self.system.logged).decode(v)

    def _read(self, v: Array, layers: int) -> tuple[Array, Array]:
        system, (size, n) = self.system, v.shape
        kernels = system.growth.address, system.jacobian.address if layers > 1 else 0
        given = map(np.ascontiguousarray, ([system.density, system.invariant], v, self.size, self.p))
        x, out = np.empty((size, n)), np.empty((layers, n, size))
        _read(*kernels, *given, x, np.empty((2, n * n)), out)
        return x, out

    def state(self, v: Array) -> Array:
        """The state at which to read rates, as in `read_state`."""
        return self._read(v, 0)[0]

    def motion(self, v: Array) -> tuple[Array, Array]:
        """The rate of ``v``, and the `state`."""
        x, out = self._read(v, 1)
        return out[0].T, x

    def linearise(self, v: Array) -> tuple[Array, Array]:
        """The rate of ``v``, and the slopes of the rates by relative changes in the state; ordered as in `stacks`."""
        out = self._read(v, 1 + v.shape[1])[1]
        return out[0].T, out[1:].T

    def with_gentle_pull(self, v: Array, age: Array) -> "Members":
        """The same, drawn to the set of their totals about as fast as those turn over at ``v``, and within ``age``.

        A faster pull would swamp the slow rates in the equations that it is added to.
        """
        if not self.system.symbolic.totals:
            return self
        p, x, weights = self.p.copy(), self.state(v), abs(total_weights(self.model))
        p[:, -1] = 0
        flows = np.einsum("mij,mj->mi", abs(self.system.jacobian(x, p)), abs(x))
        turnover = np.einsum("mi,ki->mk", flows, weights) / np.einsum("mi,ki->mk", abs(x), weights)
        p[:, -1] = np.fmax(turnover.min(1), _PULL / age)
        return replace(self, p=p)

    def leg(
        self,
        u: Array,
        duration: Array,
        rtol: float,
        steps: int | None,
        alone: int | None = None,
        record: int = 0,
        to_rest: int = 0,
    ) -> Leg:
        """Continue each run from ``u``. The arguments are those of `advance`."""
        p = np.column_stack([self.p[:, :-1], _PULL / duration]) if self.system.symbolic.totals else self.p
        if self.lanes:
            return advance(
                self.model,
                u,
                p,
                duration,
                rtol,
                self.stop,
                steps=steps,
                alone=alone,
                record=record,
                to_rest=to_rest,
                extinct=self.extinct,
            )
        steps = steps or step_budget(self.system.n)
        runs = [
            integrate(
                self.model,
                start,
                end if record else [0, end],
                p=own,
                rtol=rtol,
                max_steps=steps,
                internal=True,
                extinct=dead,
            )
            for start, end, own, dead in zip(u, duration, p, self.extinct, strict=True)
        ]
        points = np.array([len(run.t) for run in runs], np.int64)
        path = np.empty((len(u), points.max(initial=0), 1 + self.system.n))
        status = np.array([STATUSES.index(run.status) for run in runs], np.int64)
        for m, run in enumerate(runs):
            path[m, : points[m], 0], path[m, : points[m], 1:] = run.t, run.x
            if status[m] == STALLED and run.steps < steps:
                status[m] = STUCK
        last, died, extinct, held = (
            np.reshape([getattr(run, name) for run in runs], u.shape)
            for name in ("u", "extinction_time", "extinct", "held")
        )
        t = np.array([run.t_end for run in runs])
        on_switch, too_deep = np.array([(run.on_switch, run.too_deep) for run in runs], bool).reshape(-1, 2).T
        return Leg(last, t, status, died, path, points, extinct, held, on_switch, too_deep)
