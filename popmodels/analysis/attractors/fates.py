"""Following trajectories in legs of growing length, and setting each aside once its fate is known."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from popmodels.analysis.attractors import settling
from popmodels.analysis.attractors.settling import RARE, Chart, Mask, Rows
from popmodels.analysis.attractors.surveys import (
    CROSSINGS,
    HIGH,
    LOOPS,
    LOW,
    MEAN,
    PEAK,
    PERIOD,
    SWING,
    TROUGHS,
    blank,
    survey,
)
from popmodels.compile.system import compiled_system
from popmodels.ensemble.lanes import TRAPPED, Leg, advance
from popmodels.ensemble.store import Columns
from popmodels.model.model import Model
from popmodels.solve.driver import BLOW_UP, COMPLETED, LEFT_DOMAIN
from popmodels.solve.workspace import Array

REGIMES = ("equilibrium", "cycle", "irregular", "left-domain", "blow-up", "unresolved")
EQUILIBRIUM, CYCLE, IRREGULAR, OUTSIDE, UNBOUNDED, UNRESOLVED = range(6)
_FIRST, _WATCHED, _LONG = 128, 256, 2048  # steps in the first leg, the first to be surveyed, and a long one
_PATH = 1 << 20  # numbers recorded at a time


def layout(n: int) -> dict[str, tuple[Any, ...]]:
    """The type and further dimensions of each column of the result."""
    single = {"regime": (np.int8,), "period": (float,), "neutral": (bool,), "t_end": (float,)}
    return {"x": (float, n), "survives": (bool, n), **single}


def _alone(steps: int) -> int:
    """The steps of a leg for a member that needs the scalar solver: at least enough to confirm a blow-up."""
    return max(1500, steps // 8)


def _moves(surveys: Array, alive: Mask) -> Mask:
    """Whether the survivors swing by more than the solver's noise."""
    return np.any(alive & (surveys[:, HIGH] - surveys[:, LOW] > 1e-5), axis=1)


def _unresolved(size: int, n: int) -> Columns:
    results = {name: np.zeros((size, *shape), kind) for name, (kind, *shape) in layout(n).items()}
    results["regime"][:], results["period"][:] = UNRESOLVED, np.nan
    return results


def fates(model: Model, rtol: float, max_steps: int, x: Array, p: Array, stop: NDArray[np.int64]) -> Columns:
    """The outcome of each row of ``x`` and ``p``."""
    with np.errstate(all="ignore"):
        members, spent = _Members(model, rtol, x, p, stop), 0
        while spent < max_steps and len(rows := np.flatnonzero(members.open)):
            steps = min(max(_FIRST, spent), max_steps - spent)
            spent += steps
            batch = max(8, _PATH // (steps * (x.shape[1] + 1))) if steps >= _WATCHED else len(rows)
            for first in range(0, len(rows), batch):
                members.follow(rows[first : first + batch], steps)
    return members.results


def trapped_fates(
    traps: Array, centres: Array, model: Model, rtol: float, max_steps: int, x: Array, p: Array, stop: NDArray[np.int64]
) -> Columns:
    """The same, but a member that soon enters one of the ``traps`` ends at its centre without further tests."""
    leg = advance(
        model,
        compiled_system(model).coordinates.encode(x),
        p,
        1e200,
        rtol,
        stop,
        steps=min(512, max_steps),
        traps=traps,
    )
    which, results = (leg.status - TRAPPED).clip(0), _unresolved(*x.shape)
    results["x"], results["survives"] = (
        centres.take(which, 0),
        ((centres > 0) | ~compiled_system(model).density).take(which, 0),
    )
    results["regime"][:], results["t_end"] = EQUILIBRIUM, leg.t
    if len(free := np.flatnonzero(leg.status < TRAPPED)):
        for name, column in fates(model, rtol, max_steps, x[free], p[free], stop).items():
            results[name][free] = column
    return results


class _Members:
    """The members of one chunk: where they stand, what has been seen of them, and their results so far."""

    def __init__(self, model: Model, rtol: float, x: Array, p: Array, stop: NDArray[np.int64]) -> None:
        self.model, self.system, self.rtol, (size, n) = model, compiled_system(model), rtol, x.shape
        self.u, self.open, self.doubted = (
            compiled_system(model).coordinates.encode(x),
            compiled_system(model).inside(x, p),
            np.zeros(size, bool),
        )
        self.chart = Chart(model, p, np.where(self.system.density, 1, abs(x).clip(1e-200)), stop)
        self.origin = self.chart.read(self.u)
        speed = np.where(x == 0, 0, abs(self.chart.velocity(self.origin)[0])).max(1)
        self.duration = 1e3 / np.where((speed > 1e-200) & (speed < 1e200), speed, 1)  # the most that a leg may last
        self.surveys, self.loops, self.strikes = blank(size, n), np.zeros(size), np.zeros(size, int)
        self.results = _unresolved(size, n)
        self.results["regime"][~self.open], self.results["x"][:] = OUTSIDE, x
        self.results["survives"][:] = (x > 0) | ~self.system.density

    def _close(self, rows: Rows, regime: int, x: Array, survives: Mask, neutral: Any = False) -> None:
        self.open[rows], self.results["regime"][rows], self.results["neutral"][rows] = False, regime, neutral
        self.results["survives"][rows] = survives = survives | ~self.system.density
        self.results["x"][rows] = np.where(
            survives & (self.system.density | (abs(x) > 1e-9 * self.chart.size[rows])), x, 0
        )

    def follow(self, rows: Rows, steps: int) -> None:
        """Take one more leg, and close the members whose fate it shows."""
        start, results, record = self.u[rows], self.results, (steps + 1) * (steps >= _WATCHED)
        duration, p, stop = self.duration[rows], self.chart.p[rows], self.chart.stop
        leg = advance(self.model, start, p, duration, self.rtol, stop, steps=steps, alone=_alone(steps), record=record)
        results["t_end"][rows] += leg.t
        self.duration[rows] = 50 * results["t_end"][rows]
        self.u[rows], results["x"][rows] = leg.u, compiled_system(self.model).coordinates.decode(leg.u)
        results["survives"][rows] = leg.u > np.where(self.system.invariant | ~self.system.density, -np.inf, 0)
        self.chart.size[rows] = np.where(
            self.system.density, 1, np.maximum(self.chart.size[rows], abs(leg.u)).clip(1e-200)
        )
        for status, regime in ((LEFT_DOMAIN, OUTSIDE), (BLOW_UP, UNBOUNDED)):
            ended = rows[leg.status == status]
            self.open[ended], results["regime"][ended] = False, regime

        self._try_equilibria(rows[self.open[rows]], start[self.open[rows]])
        if record and (going := self.open[rows]).any():
            leg = leg if going.all() else Leg._make(a[going] for a in leg)
            rows, start = rows[going], start[going]
            before = self.surveys[rows]
            self.surveys[rows], returns = survey(self.chart[rows], leg, before)
            self._try_cycles(rows, returns, steps)
            self._try_irregular(rows, before, returns, start, leg.t, steps)
        self.open[rows[leg.t == 0]] = False

    def _try_equilibria(self, rows: Rows, start: Array) -> None:
        if not len(rows):
            return
        limit, poised = settling.equilibria(self.chart[rows], self.chart[rows].read(self.u[rows]))
        self.open[rows[poised]] = False
        rows, chart, alive = rows[limit.rows], self.chart[rows[limit.rows]], limit.v > -np.inf
        # Exactly at its threshold a species dies out as 1/t, and in the end looks at rest. One more leg tells.
        sinking = (limit.v < self.origin[rows] - 10) & (limit.v < chart.read(start[limit.rows]) - 0.01)
        sinking &= alive & limit.neutral[:, None] & self.system.density
        doubt = sinking.any(1)
        sure, self.doubted[rows] = self.doubted[rows] | ~doubt, doubt
        alive, neutral = alive & ~sinking, limit.neutral & ~doubt
        self._close(rows[sure], EQUILIBRIUM, chart.state(limit.v)[sure], alive[sure], neutral[sure])

    def _try_cycles(self, rows: Rows, returns: Array, steps: int) -> None:
        hopeful = (returns[:, PERIOD] > 0) & (returns[:, LOOPS] <= 64)
        if not hopeful.any():
            return
        rows, loops, period = rows[hopeful], returns[hopeful, LOOPS], returns[hopeful, PERIOD]
        chart, amplitude = self.chart[rows], returns[hopeful, SWING].clip(1e-4, 1)
        limit = settling.cycles(chart, chart.read(self.u[rows]), period, amplitude, 4 * steps)
        if not len(limit.rows):
            return
        rows, chart = rows[limit.rows], chart[limit.rows]
        loops, period, amplitude = loops[limit.rows], period[limit.rows], amplitude[limit.rows]
        whole = period.copy()
        # The orbit may have gone round a shorter cycle several times.
        for parts in range(2, int(loops.max()) + 1):
            if len(k := np.flatnonzero(loops % parts == 0)):
                moved = settling.displacement(chart[k], limit.v[k], whole[k] / parts, 4 * steps)
                closed = k[abs(moved).max(1) < 1e-4 * amplitude[k]]
                period[closed] = whole[closed] / parts
        leg = advance(self.model, chart.write(limit.v), chart.p, period, self.rtol, chart.stop, record=steps + 1)
        seen = survey(chart, leg, self.surveys[rows])[0]
        balanced = ~self.system.density & (abs(seen[:, MEAN]) < 1e-3 * chart.size * (seen[:, HIGH] - seen[:, LOW]))
        alive = limit.v > -np.inf
        real = _moves(seen, alive)
        self._close(rows[real], CYCLE, np.where(balanced, 0, seen[:, MEAN])[real], alive[real], limit.neutral[real])
        self.results["period"][rows[real]] = period[real]

    def _try_irregular(
        self, rows: Rows, before: Array, returns: Array, start: Array, duration: Array, steps: int
    ) -> None:
        now, density = self.surveys[rows], self.system.density
        high, low = now[:, HIGH], now[:, LOW]
        gone = (high < now[:, PEAK] - 14) & (high < before[:, HIGH] - 3) & (low < before[:, LOW])
        gone = density & (gone | ~self.results["survives"][rows])

        # Near a loop of saddles each trough is deeper than the last by a fixed factor, without end.
        first, second, third = now[:, TROUGHS:].transpose(1, 0, 2)
        deepening = (third > 700) & (third - second > 1.02 * abs(second - first))
        found = (deepening & (abs(third * first / second**2 - 1) < 0.1)).any(1)
        gone &= ~found[:, None] | (third == 0) | ~self.results["survives"][rows]

        if steps >= _LONG:
            drift = np.where(density, abs(np.log(now[:, MEAN] / before[:, MEAN])), 0)
            steady = ((drift < 0.25) & (high > RARE) | gone).all(1) & (returns[:, CROSSINGS] >= 8) & self.open[rows]
            # On a torus the extremes stay put, while ever longer stretches bring the orbit ever closer back.
            shift = abs(now[:, LOW : HIGH + 1] - before[:, LOW : HIGH + 1]).sum(1) / (high - low + 1e-6)
            longer = (returns[:, LOOPS] > self.loops[rows]) & (self.loops[rows] > 2)
            found |= steady & ((shift < 0.01) | gone).all(1) & longer & (steps >= 4 * _LONG)
            # Chaos parts a trajectory from its twin, leg after leg.
            k = np.flatnonzero(steady & (returns[:, LOOPS] != 1) & ~found)
            chart = self.chart[rows[k]]
            twin = chart.write(chart.read(start[k]) + 1e-8 * np.cos(np.arange(len(density))))
            leg = advance(
                self.model, twin, chart.p, duration[k], self.rtol, chart.stop, steps=2 * steps, alone=2 * _alone(steps)
            )
            gap = abs(chart.read(leg.u) - chart.read(self.u[rows[k]])) / (high - low)[k].clip(1)
            gap = np.where(gone[k], 0, gap).max(1)
            parted = np.zeros(len(rows), bool)
            parted[k] = (leg.status == COMPLETED) & (gap > 1e-2)
            self.strikes[rows] = (self.strikes[rows] + 1) * parted
            found |= self.strikes[rows] >= 2
        self.loops[rows] = returns[:, LOOPS]
        found &= self.open[rows] & _moves(now, ~gone) & ((~gone).sum(1) > 2)  # nothing in a plane is irregular
        self._close(rows[found], IRREGULAR, now[found, MEAN], ~gone[found])
