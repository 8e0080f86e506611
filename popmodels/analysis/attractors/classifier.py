"""The one routine that decides where runs end.

It follows them in legs that double in length. After each leg it tries for an equilibrium, then for a cycle, then for
irregular motion, and sets aside the runs whose regime it knows. `outcomes` takes its results as columns, and the other
tools as an `Ending` for each run.

Under seasons the laps are seasons, and a cycle on which only the clock moves is an equilibrium.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from popmodels.analysis.attractors import irregular, notes
from popmodels.analysis.attractors.clock import clock_of
from popmodels.analysis.attractors.convergence import bound_for_cycle, closes, least_period
from popmodels.analysis.attractors.leg_summary import (
    CROSSINGS,
    HIGH,
    LAPS,
    LOW,
    MEAN,
    PEAK,
    PERIOD,
    SWING,
    blank,
    moves,
    out_of_trough,
    summarise,
)
from popmodels.analysis.attractors.members import STUCK, Mask, Members, Rows
from popmodels.analysis.attractors.notes import Cause, note
from popmodels.analysis.attractors.rest import bound_for_equilibrium
from popmodels.compile.system import compiled_system
from popmodels.ensemble.lane_step import stepper
from popmodels.ensemble.lanes import Leg
from popmodels.ensemble.store import Columns
from popmodels.model.model import Model
from popmodels.solve.driver import BLOW_UP, LEFT_DOMAIN
from popmodels.solve.workspace import Array

REGIMES = ("equilibrium", "cycle", "irregular", "left-domain", "blow-up", "unresolved")
EQUILIBRIUM, CYCLE, IRREGULAR, OUTSIDE, UNBOUNDED, UNRESOLVED = range(6)

# Legs, in steps.
_FIRST_LEG = 128  # most runs to an equilibrium need no more, and a test costs about as much as this many
_LANE_LEG = 256  # the lanes stop a run that comes to rest, so there the first leg stands for the first two
_CREEPING_LEG = 2048  # and a run that creeps may take this many, at a third of the cost of one by the stiff solver
_RECORDED_LEG = 256  # shorter legs hold too few laps to be worth searching for a repeat
_CHAOS_LEG = 2048  # some dozens of laps, in which chaos can part a twin a millionfold
_TORUS_LEG = 8192  # a torus shows only by not repeating, so long cycles get two more legs to show themselves
_SCALAR_SHARE = 8  # a member that leaves the lanes gets this many times fewer steps, since each costs far more
_LEAST_SCALAR_STEPS = 1500  # but enough to confirm a blow-up
_SHOT_STEPS = 4  # a shot may take this many times a leg's steps, as its tolerance is much tighter
# Legs, in time. At rest steps grow without end, so time is limited too, loosely enough that steps usually end a leg.
_FIRST_DURATION = 1e3  # in units of the fastest relative rate at the start
_DURATION_GROWTH = 50  # times the length of the run so far
_LATE, _LATE_GROWTH = 2048, 1000  # and after so many steps, when few legs are left in which to reach slow time scales
_EXTREME = 1e200  # a rate or size beyond this, or its inverse, sets no scale: products with it would overflow
# Memory.
_PATH_NUMBERS = 1 << 20  # recorded at a time: 8 MB
_LEAST_BATCH = 8  # members recorded at a time, however long the leg, so that the lanes are not mostly idle
# Verdicts.
_MOST_LAPS = 64  # in one period: six doublings, beyond which a cascade's windows are too narrow to matter
_AMPLITUDES = (1e-4, 1)  # shooting scales with the swing: not below its own noise, nor above a relative change of 1
_SUNK = 7  # a fall in a logarithm, a thousandfold, that a species must show before a decay as 1/t is believed
_SINKING = 0.1  # it is still sinking if it fell by this in the last leg, as it does when its time doubles
_ZERO_STATE = 1e-12  # of a signed variable's size: less is the error of Newton's method, and is given as 0
_ZERO_MEAN = 1e-3  # of a signed variable's swing: less is the error of the quadrature, and is given as 0
_ZERO_SHOT = 1e-7  # the same for a constant state under seasons, which comes from shooting
_NARROWING = 0.8  # of a swing from leg to leg shows a spiral: at a Hopf point it is 0.7, and in chaos about 1
_PARTINGS = 2  # successive legs in which a twin must part, since one passage by a saddle can part it too
_PLANE = 2  # no motion of so few variables is irregular, by Poincaré and Bendixson's theorem


class Options(NamedTuple):
    """How a `Classifier` works. The defaults are those of `outcomes`."""

    lanes: bool = True  # as in `Members`
    noise: float = 1e-5  # a smaller relative swing may be the solver's: a thousand times the default tolerance
    seek_cycles: bool = True  # if not, repeats are still noted, but not confirmed by shooting
    seek_irregular: bool = True
    horizon: float = np.inf  # a run is given up as unresolved after a recorded leg that began later than this


def layout(n: int) -> dict[str, tuple[Any, ...]]:
    """The type and further dimensions of each column of the result."""
    single = {"regime": (np.int8,), "period": (float,), "neutral": (bool,), "t_end": (float,)}
    return {"note": (np.int32,), "x": (float, n), "survives": (bool, n), **single}


def unresolved(size: int, n: int) -> Columns:
    """The results of members of which nothing is known."""
    results = {name: np.zeros((size, *shape), kind) for name, (kind, *shape) in layout(n).items()}
    results["regime"][:], results["period"][:] = UNRESOLVED, np.nan
    return results


def classify(model: Model, rtol: float, max_steps: int, x: Array, p: Array, stop: NDArray[np.int64]) -> Columns:
    """The outcome of each row of ``x`` and ``p``."""
    classifier = Classifier(model, rtol, x, p, stop, Options())
    classifier.finish(max_steps)
    return classifier.results | (classifier.marks() if classifier.members.clock else {})


def _scalar_steps(steps: int) -> int:
    return max(_LEAST_SCALAR_STEPS, steps // _SCALAR_SHARE)


class Classifier:
    """Some runs: where they stand, what has been seen of them, and their results so far. Arrays have a row for each.

    Attributes
    ----------
    results
        The columns of `layout`.
    open, spent
        Which runs are still followed, and the steps that each has been allowed so far.
    first_steps, duration
        The steps of the first leg, and the longest time that each run's next may last.
    u, leg_start
        Where each run stands, and where its last leg began.
    limit, lap
        The equilibrium or a point of the cycle, in the coordinates v of `Members`; and the summary of that cycle.
    now, before, repeats
        The summaries of the last two recorded legs, and the repeat in the last.
    held
        The densities that the last leg kept at zero against a positive rate.
    highest, rises
        The highest ``v`` at the end of any leg, and how long each variable has been growing.
    poised, stuck
        The runs that were given up on an unstable equilibrium, and because the solver could not go on.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, model: Model, rtol: float, x: Array, p: Array, stop: NDArray[np.int64], options: Options
    ) -> None:
        system, (size, n) = compiled_system(model), x.shape
        self.system, self.rtol, self.options, self.spent = system, rtol, options, 0
        sizes, self.held = np.where(system.density, 1, abs(x).clip(1 / _EXTREME)), np.zeros((size, n), bool)
        if clock := clock_of(model, abs(x).max(0, initial=0)):
            sizes[:, clock] = sizes[:, clock].max(1, keepdims=True)
        self.members = Members(model, p, sizes, np.zeros((size, n), bool), stop, options.lanes, clock)
        self.u, self.open = system.coordinates.encode(x), system.inside(x, p)
        self.leg_start, self.origin = self.u.copy(), self.members.from_solver(self.u)
        speed = np.where(x == 0, 0, abs(self.members.motion(self.origin)[0])).max(1)
        self.duration = _FIRST_DURATION / np.where((speed > 1 / _EXTREME) & (speed < _EXTREME), speed, 1)
        self.first_steps = _FIRST_LEG
        if options.lanes and stepper(system):
            self.first_steps, self.duration = _LANE_LEG, _DURATION_GROWTH * self.duration
        self.now, self.repeats, self.partings = blank(size, n), np.zeros((size, 4)), np.zeros(size, int)
        self.before, self.lap, self.limit = np.zeros(self.now.shape), np.zeros(self.now.shape), np.zeros((size, n))
        self.highest, self.rises = self.origin.copy(), notes.Rises(size, n)
        self.poised, self.stuck = np.zeros((2, size), bool)
        self.results = unresolved(size, n)
        self.results["regime"][~self.open], self.results["x"][:] = OUTSIDE, x
        self.results["survives"][:] = (x > 0) | ~system.density

    def finish(self, max_steps: int) -> None:
        """Follow every run until its regime is known, or it has had ``max_steps``."""
        while self.spent < max_steps and self.open.any():
            self.next_leg(max_steps - self.spent)
        self._explain()

    @np.errstate(all="ignore")
    def next_leg(self, most_steps: int) -> None:
        """Take the open runs as far again as they have come, and close those whose regime that shows."""
        rows, first_leg = np.flatnonzero(self.open), not self.spent
        steps = min(self.first_steps if first_leg else max(_FIRST_LEG, self.spent), most_steps)
        self.spent += steps
        recorded = steps >= _RECORDED_LEG and not first_leg
        batch = max(_LEAST_BATCH, _PATH_NUMBERS // (steps * (self.system.n + 1))) if recorded else len(rows)
        for first in range(0, len(rows), batch):
            part = rows[first : first + batch]
            leg = self._move(part, steps, steps + 1 if recorded else 0, min(_CREEPING_LEG, most_steps) * first_leg)
            self._try_equilibrium(part[self.open[part]])
            if recorded and (going := self.open[part]).any():
                self._try_motion(part[going], leg if going.all() else _rows_of(leg, going), steps)
            stuck = self.open[part] & ((leg.t == 0) | (leg.status == STUCK) | leg.on_switch | leg.too_deep)
            if stuck.any():
                self.stuck[part[stuck]] = True
                for cause, found in (
                    (Cause.STUCK, True),
                    (Cause.SWITCH, leg.on_switch),
                    (Cause.TOO_DEEP, leg.too_deep),
                ):
                    self._give_up(part[stuck & found], cause)
        if recorded:
            rows = rows[self.open[rows]]
            self._try_growth(rows[self.rises.ancient(rows, self.results["t_end"][rows]).any(1)])

    def reopen(self) -> None:
        """Withdraw every verdict, so that the runs go on from where they stand."""
        self.open[:], self.poised[:] = True, False
        self.results["regime"][:], self.results["period"][:], self.results["neutral"][:] = UNRESOLVED, np.nan, False
        self.results["note"][:] = Cause.NONE

    @np.errstate(all="ignore")
    def marks(self) -> Columns:
        """The ``swing`` of each cycle, and each run's ``last`` state."""
        swing = (self.lap[:, HIGH] - self.lap[:, LOW]) * self.members.size
        return {"swing": np.nan_to_num(swing), "last": self.system.coordinates.decode(self.u)}

    def repeating(self, rows: Rows | slice) -> Mask:
        """Whether the last leg of each of these runs showed a near repeat that is worth trying as a cycle."""
        return (self.repeats[rows, PERIOD] > 0) & (self.repeats[rows, LAPS] <= _MOST_LAPS)

    def _move(self, rows: Rows, steps: int, record: int, to_rest: int) -> Leg:
        """Take one leg, and close the runs that end on it. ``to_rest`` is as in `advance`, and 0 after the first."""
        system, results, members = self.system, self.results, self.members[rows]
        self.leg_start[rows] = start = self.u.take(rows, 0)
        leg = members.leg(start, self.duration[rows], self.rtol, steps, _scalar_steps(steps), record, to_rest)
        results["t_end"][rows] += leg.t
        self.duration[rows] = (_DURATION_GROWTH if self.spent < _LATE else _LATE_GROWTH) * results["t_end"][rows]
        before, x = results["x"].take(rows, 0), system.coordinates.decode(leg.u)
        overflows = (abs(x) > np.maximum(_EXTREME, 2 * abs(before))).any(1)
        if self.spent > _FIRST_LEG:  # gains are by the logarithm of time, so a first leg counts from near its start
            counted = leg.t * (1 - 1 / (_FIRST_DURATION * _DURATION_GROWTH)) if to_rest else leg.t
            self.rises.add(rows, before, x, counted, results["t_end"][rows])
        self.u[rows], results["x"][rows] = leg.u, x
        self.members.extinct[rows], self.held[rows] = leg.extinct, leg.held
        results["survives"][rows] = leg.u > np.where(system.logged | ~system.density, -np.inf, 0)
        self.members.size[rows] = np.where(system.density, 1, np.maximum(members.size, abs(leg.u)))
        outside, blown = rows[leg.status == LEFT_DOMAIN], rows[(leg.status == BLOW_UP) | overflows]
        self.open[outside], results["regime"][outside] = False, OUTSIDE
        largest = abs(results["x"][blown])
        self._give_up(blown, Cause.GROWS, largest == largest.max(1, keepdims=True))
        return leg

    def _give_up(self, rows: Rows, cause: Cause, about: Mask | None = None) -> None:
        """Close runs that reach no attractor. With ``about``, only those in whose row it marks a variable."""
        if not len(rows):
            return
        if about is not None:
            rows, about = rows[about.any(1)], about[about.any(1)]
        self.open[rows], self.results["note"][rows] = False, note(cause, about)
        self.results["regime"][rows] = UNBOUNDED if cause == Cause.GROWS else UNRESOLVED

    @np.errstate(all="ignore")
    def _explain(self) -> None:
        """Give a note to each run that is still without a verdict, or in which a density is being held at zero."""
        results = self.results
        held = self.held.any(1) & np.isin(results["regime"], (CYCLE, IRREGULAR))
        results["note"][held] = note(Cause.HELD, self.held[held])
        if not len(rows := np.flatnonzero((results["regime"] == UNRESOLVED) & (results["note"] == Cause.NONE))):
            return
        creeping = (self.now[rows, PEAK] > -np.inf).any(1) & (self.repeats[rows, CROSSINGS] == 0)
        swing, before = (np.nan_to_num(s[rows, HIGH] - s[rows, LOW]) for s in (self.now, self.before))
        spirals = (self.repeats[rows, LAPS] == 1) | (swing < _NARROWING * before).all(1)
        self._give_up(rows, Cause.OUT_OF_STEPS)  # each cause replaces the vaguer ones before it
        self._give_up(rows[creeping | spirals], Cause.TOO_SLOW)
        slow = rows[creeping]  # the lanes cannot tell a switch from a slow motion, but the scalar solver can
        alone = replace(self.members[slow], lanes=False).leg(
            self.u[slow], self.duration[slow], self.rtol, _LEAST_SCALAR_STEPS
        )
        self._give_up(slow[alone.on_switch], Cause.SWITCH)
        self._give_up(rows, Cause.HELD, self.held[rows])
        self._try_growth(rows)

    def _try_growth(self, rows: Rows) -> None:
        if len(rows):
            members, t = self.members[rows], self.results["t_end"][rows]
            before, v = members.from_solver(self.leg_start[rows]), members.from_solver(self.u[rows])
            self._give_up(rows, Cause.GROWS, self.rises.boundless(rows, members, before, v, t))

    def _close(self, rows: Rows, regime: int, x: Array, survives: Mask, neutral: Mask | bool = False) -> None:
        density, results = self.system.density, self.results
        self.open[rows], results["regime"][rows], results["neutral"][rows] = False, regime, neutral
        results["survives"][rows] = survives | ~density
        results["x"][rows] = np.where(np.where(density, survives, abs(x) > _ZERO_STATE * self.members.size[rows]), x, 0)

    def _try_equilibrium(self, rows: Rows) -> None:
        if not len(rows):
            return
        members = self.members[rows]
        v = members.from_solver(self.u[rows])
        members = members.with_gentle_pull(v, self.results["t_end"][rows])
        sunk = v <= self.highest[rows] - _SUNK
        sinking = self.spent > _LATE and sunk & (v < members.from_solver(self.leg_start[rows]) - _SINKING)
        limit, marginal, poised, held = bound_for_equilibrium(members, v, sinking)
        self.highest[rows], self.poised[rows[poised]] = np.maximum(self.highest[rows], v), True
        self._give_up(rows[poised], Cause.SADDLE)
        self._give_up(rows[held], Cause.HELD, self.held[rows[held]])

        # Exactly at its threshold a species dies out as 1/t, and only its past shows that nothing lies in the way.
        rows, members, alive = rows[limit.rows], members[limit.rows], limit.v > -np.inf
        sure = ~marginal | (alive | sunk[limit.rows]).all(1)
        self.limit[rows] = limit.v
        self._close(rows[sure], EQUILIBRIUM, members.state(limit.v)[sure], alive[sure], limit.neutral[sure])

    def _try_motion(self, rows: Rows, leg: Leg, steps: int) -> None:
        """Summarise a recorded leg, and try for the regimes that do not come to rest."""
        laps_before = self.repeats[rows, LAPS]
        self.before[rows] = before = self.now[rows]
        start = out_of_trough(self.members[rows], leg, before)
        self.now[rows], self.repeats[rows] = summarise(self.members[rows], leg, before, self.options.noise)
        if self.options.seek_cycles:
            self._try_cycle(rows[self.repeating(rows)], start[self.repeating(rows)], steps)
        if self.options.seek_irregular and self.system.n > _PLANE and (going := self.open[rows]).any():
            self._try_irregular(rows[going], laps_before[going], leg.t[going], steps)
        self.open[rows[self.results["t_end"][rows] - leg.t > self.options.horizon]] = False

    def _try_cycle(self, rows: Rows, v: Array, steps: int) -> None:
        if not len(rows):
            return
        members, shot = self.members[rows], _SHOT_STEPS * steps
        amplitude = self.repeats[rows, SWING].clip(*_AMPLITUDES)
        limit, period = bound_for_cycle(members, v, self.repeats[rows, PERIOD], amplitude, shot)
        if not len(limit.rows):
            return
        rows, members, alive = rows[limit.rows], members[limit.rows], limit.v > -np.inf
        period = least_period(members, limit.v, period, self.repeats[rows, LAPS], amplitude[limit.rows], shot)

        # Go round once for the means, and to see that the cycle closes and is not a point.
        leg = members.leg(members.to_solver(limit.v), period, self.rtol, None, record=steps + 1)
        lap = summarise(members, leg, self.now[rows], self.options.noise)[0]
        swing = lap[:, HIGH] - lap[:, LOW]
        balanced = ~self.system.density & (abs(lap[:, MEAN]) < _ZERO_MEAN * members.size * swing)
        closed = closes(members, limit.v, members.from_solver(leg.u), period, swing)
        real = closed & moves(lap, alive & members.driven, self.options.noise)
        self.limit[rows], self.lap[rows], self.results["period"][rows[real]] = limit.v, lap, period[real]
        self._close(rows[real], CYCLE, np.where(balanced, 0, lap[:, MEAN])[real], alive[real], limit.neutral[real])
        if (still := closed & ~real & members.in_season(limit.v)).any():
            x = members.state(limit.v) * (members.driven & (self.system.density | (abs(limit.v) > _ZERO_SHOT)))
            self._close(rows[still], EQUILIBRIUM, x[still], alive[still], limit.neutral[still])

    def _try_irregular(self, rows: Rows, laps_before: Array, duration: Array, steps: int) -> None:
        now, before, repeats, density = self.now[rows], self.before[rows], self.repeats[rows], self.system.density
        found = irregular.troughs_deepen(now)
        # Near a loop of saddles, a species that has come back before is only in its next trough.
        dying = irregular.dying_out(now, before) & ~(found[:, None] & irregular.has_recovered(now))
        gone = density & (dying | ~self.results["survives"][rows])

        if steps >= _CHAOS_LEG:
            steady = irregular.oscillates_steadily(now, before, repeats, density, gone)
            if steps >= _TORUS_LEG:
                found |= steady & irregular.fills_torus(now, before, repeats[:, LAPS], laps_before, gone)
            parted = np.zeros(len(rows), bool)
            suspect = steady & ~found & (repeats[:, LAPS] != 1)  # a repeat after one lap is a slow spiral
            parted[suspect] = self._twin_parts(rows[suspect], duration[suspect], gone[suspect], steps)
            self.partings[rows] = np.where(parted, self.partings[rows] + 1, 0)
            found |= self.partings[rows] >= _PARTINGS

        free = ~gone & self.members.driven  # a clock adds only one dimension to these
        found &= moves(now, free, self.options.noise) & (free.sum(1) + bool(self.members.clock) > _PLANE)
        self._close(rows[found], IRREGULAR, now[found, MEAN], ~gone[found])

    def _twin_parts(self, rows: Rows, duration: Array, gone: Mask, steps: int) -> Mask:
        """Repeat the last leg from just beside its start, with steps to spare, and see whether it ends elsewhere."""
        members = self.members[rows]
        start = irregular.twin_start(members, self.leg_start[rows])
        twin = members.leg(start, duration, self.rtol, 2 * steps, 2 * _scalar_steps(steps))
        return irregular.twin_parted(members, twin, self.u[rows], self.now[rows], gone)


def _rows_of(leg: Leg, rows: Mask) -> Leg:
    return Leg._make(column[rows] for column in leg)
