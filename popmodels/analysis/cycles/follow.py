"""Following branches of periodic orbits in one parameter, and locating their bifurcations."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from popmodels.analysis.cycles import branch_ends
from popmodels.analysis.cycles.branch_ends import End
from popmodels.analysis.cycles.junctions import SAME_VALUE, Junction, Junctions, outline
from popmodels.analysis.cycles.orbit import MOST_INTERVALS, MOST_VARIABLES, Orbit
from popmodels.analysis.linear import NONZERO
from popmodels.analysis.tracing.point import Point
from popmodels.model.display import Result, Table, show
from popmodels.model.model import Model

# The length of a step, in the norm of `Orbit`: 1 is about an e-folding of a density.
FIRST_STEP = 4e-3  # short enough for the normal form to hold, and long enough to leave the singular orbit
LONGEST_STEP = 0.7  # in any one unknown: a density at most doubles
SHORTEST_STEP = 1e-8  # well below the tolerance of Newton's method, so that a shorter one would fail alike
SHORTEST_FIRST_STEP = 1e-6  # nearer to its birth the orbit's equations are singular to rounding
SHORTEST_SPLIT = FIRST_STEP / 100  # bifurcations closer than this are taken to coincide
STEP_GROWTH = 3  # the most from one step to the next: a refused step wastes a whole solution
AIMED_TURN, MOST_TURN = 0.15, 0.5  # radians in a step: the first draws smoothly, and more may be a jump of branch
AIMED_SPAN, MOST_SPAN = 0.25, 0.5  # of `Chart.span` in a step, likewise
NO_TURN = 1e-9  # radians, added to a turn before dividing by it
STOP_SHORT = 0.7  # of the way to a vanishing amplitude, so as never to step through it
MOST_SHRINKING = 10  # an amplitude that falls more times than this in a step may have gone through zero
OVERSTEP = 1.2  # of a multiplier's way to the unit circle: enough to cross it, too little to come back unseen
LEAST_OVERSTEP = 5 * FIRST_STEP  # so that a multiplier that creeps along the circle does not hold up the branch

# When a branch is given up.
MOST_ORBITS = 1500  # an ordinary branch has tens or a few hundred
MOST_WORK = 500_000_000  # intervals times (variables + OVERHEAD)^3, over all steps tried: bounds the time if large
MOST_WASTED = 10 * MOST_INTERVALS  # intervals in refused steps: ten on the finest mesh, or hundreds on a usual one
MOST_LOST = 200  # orbits without usable multipliers, and so without bifurcations; a loop is usually reached in tens
# A branch that winds towards a loop of saddles stands still in the parameter, while its orbits grow ever costlier.
MOST_STANDING, STANDING = 200, 1e-6  # orbits, and the relative change over them; a canard is passed in under a hundred
MOST_CROSSINGS = 24  # zeros of tests, each the work of tens of orbits; only the endless folds before a loop are more
OVERHEAD = 5  # variables' worth of work in an interval that does not depend on their number
MOST_UNFINISHED = 4  # branches, at which the search for more stops: it would find pieces of them, each as costly
MOSTLY = 0.9  # of its orbits lie on known branches: it is one of those, since a new one leaves them at once
FAMILY_ORBITS = 10  # all neutral from the start; an ordinary branch has left the multiplier 1 by then

# Locating a bifurcation.
KINDS = ("cycle-fold", "period-doubling", "torus")
CROSSING_COUNTS = (1, 1, 2)  # how many multipliers cross the unit circle at each
LARGEST_MULTIPLIER = 1e100  # in a test, so that the product of two is finite
FINER = 1.5  # times as many intervals for the search, which makes the mesh's error about ten times less
SHARE_TOLERANCE = 1e-9  # of a step: about the error of the orbits
SMALL_TEST = 1e-5  # if the search fails, a test this small still gives the digits that are shown
NEAR_CIRCLE = 1e-2  # at a torus point a complex pair is this near modulus 1, even if it is located only roughly
LEAST_DRIFT = 1e-3  # of the parameter, beside its size; in a canard it stands still, and the sign of less is noise
LEAST_SCALE = 1e-3  # of the range, the size that a parameter near zero is given


@dataclass(frozen=True, repr=False, eq=False)
class CycleBranch(Result):
    """A branch of periodic orbits, one row for each orbit.

    Attributes
    ----------
    parameter, period, stable
        Arrays along the branch. A row at a bifurcation has the stability of the stretch that leads to it.
    minimum, maximum
        An array for each variable.
    multipliers
        All Floquet multipliers of each orbit, largest first, with the trivial one and those of absent populations.
        Each total that is held, such as the size of a closed population, makes one fewer.
    start, end
        ``hopf``, ``period-doubling``, ``transcritical``, ``range``, ``infinite-period``, ``left-domain``, ``closed``
        for an isola, or a sentence on why it was not finished.
    finished
        False if either is such a sentence.
    note
        Says so if some orbits' multipliers are in doubt. Unless such an orbit is surely unstable, it is given the
        stability of the one before.
    seasons
        In a model with seasons, how many make up the period. The multipliers then include no trivial one.
    unfinished
        For each end that is not finished, the parameter from which the branch was followed, and the sentence.
    """

    parameter: np.ndarray
    period: np.ndarray
    minimum: dict[str, np.ndarray]
    maximum: dict[str, np.ndarray]
    multipliers: np.ndarray
    stable: np.ndarray
    start: str
    end: str
    finished: bool = True
    note: str = ""
    seasons: int | None = None
    unfinished: tuple[tuple[float, str], ...] = ()

    def __repr__(self) -> str:
        return f"<cycles from {self.start} at {show(self.parameter[0])} to {self.end} at {show(self.parameter[-1])}>"

    def to_frame(self) -> pd.DataFrame:
        """A row for each orbit and variable, with the orbit's number, parameter, period and stability."""
        names, count = list(self.minimum), len(self.parameter)
        shared = {"orbit": np.arange(count), "parameter": self.parameter, "period": self.period, "stable": self.stable}
        frame = pd.DataFrame({key: values.repeat(len(names)) for key, values in shared.items()})
        low, high = (np.transpose(list(each.values())).ravel() for each in (self.minimum, self.maximum))
        return frame.assign(variable=names * count, minimum=low, maximum=high)

    def _tables(self) -> list[Table]:
        rows = [(self.start, self.parameter[0], self.period[0]), (self.end, self.parameter[-1], self.period[-1])]
        return [Table(["end", "parameter", "period"], rows, self.note)]


def follow_cycles(
    model: Model,
    name: str,
    bounds: tuple[float, float],
    hopf_points: Iterable[Point],
    sizes: np.ndarray | None = None,
    search: Callable[[Junctions], Iterable[Junction]] = lambda _: (),
) -> tuple[list[CycleBranch], list[Point]]:
    """Follow the cycles born at ``hopf_points`` while the parameter ``name`` stays within ``bounds``.

    If those are finished, follow both ways each that ``search`` finds. Branches that split off by period doubling, or
    by the invasion of an absent population, are followed too. ``sizes`` are the usual ones of the variables. Returns
    the branches and the bifurcations found on them.
    """
    junctions = Junctions(model, name, float(bounds[0]), float(bounds[1]), sizes)
    with np.errstate(all="ignore"):  # a trial step may overflow; it is then refused
        for point in hopf_points:
            junctions.add_hopf(point)
        branches = [_CycleFollower(junctions, birth).follow() for birth in junctions.pending()]
        for found in search(junctions) if all(branch.finished for branch in branches) else ():
            branches += _CycleFollower(junctions, found).follow_both_ways()
            branches += [_CycleFollower(junctions, birth).follow() for birth in junctions.pending()]
            if sum(not branch.finished for branch in branches) >= MOST_UNFINISHED:
                break
    return branches, junctions.noted_points()


def _tests(orbit: Orbit) -> list[float]:
    """Functions that change sign at each of ``KINDS``, and then where each absent population starts to invade."""
    inner = [m if abs(m) < LARGEST_MULTIPLIER else m / abs(m) * LARGEST_MULTIPLIER for m in orbit.internal[1:].tolist()]
    pairs = [a * b - 1 for i, a in enumerate(inner) for b in inner[:i]]
    # A product's sign with its smallest factor's size neither overflows nor drowns.
    tests = [
        (-1) ** sum([f.real < 0 for f in factors]) * math.asinh(min(map(abs, factors), default=1.0))
        for factors in ([m - 1 for m in inner], [m + 1 for m in inner], pairs)
    ]
    return tests + orbit.invasion.tolist()


def _signs(orbit: Orbit, before: list[float]) -> list[float]:
    """The sign of each test or, if it is within the noise, the one it had ``before``: zero if there is none."""
    pairs = itertools.zip_longest(_tests(orbit), before, fillvalue=0.0)
    return [math.copysign(1, test) if abs(test) > orbit.noise else sign for test, sign in pairs]


class _Refused(Exception):
    """A step was too long. ``end`` is how the branch ends if no step is short enough."""

    def __init__(self, end: End) -> None:
        self.end = end


class _CycleFollower:
    """Pseudo-arclength continuation of one branch.

    A step leads from ``old`` to ``raw``, on the same mesh so that the two can be compared, and then to ``new``, which
    is the same orbit on a mesh that suits it.
    """

    def __init__(self, junctions: Junctions, birth: Junction) -> None:
        self.junctions, self.birth, self.lo, self.hi = junctions, birth, junctions.lo, junctions.hi
        self.path: list[Orbit] = []  # the orbit after each step
        self.rows: list[tuple[float, float, np.ndarray, np.ndarray]] = []
        self.stable: list[bool | None] = []
        self.forecasts: list[float] = []  # at each step, of the parameter at which the period is infinite
        self.peak: list[float] = []  # of each coordinate, along the branch
        self.signs: list[float] = []  # of the tests, when they were last clear of zero
        self.lost = 0  # orbits whose multipliers are lost in the noise
        self.depth = 0  # in a cascade, of the doubling at which the branch ends
        self.crossings = 0  # zeros of tests that were located
        self.turn = 0.0  # of the branch in the latest step; not measured in the first, from a degenerate orbit
        self.scale = max(abs(birth.orbit.value), LEAST_SCALE * (self.hi - self.lo))  # of the parameter

    def follow(self) -> CycleBranch:
        """The branch that is born at a bifurcation."""
        self.birth.open = False
        self._add_row(self.birth.orbit, self.birth.laps, self.birth.multipliers)
        return self._branch(End(self.birth.kind), self._to_end(self.birth.seed()))

    def follow_both_ways(self) -> list[CycleBranch]:
        """The branch through an ordinary orbit, unless that proves to be one that is known."""
        orbit, back = self.birth.orbit, _CycleFollower(self.junctions, self.birth)
        self._add_row(orbit)
        earlier = len(self.junctions.known)
        end = self._leave(orbit, 1)
        start = end if end is End.CLOSED else back._leave(orbit, -1)
        self.rows, self.stable = back.rows[::-1] + self.rows, back.stable[::-1] + self.stable
        self.lost += back.lost
        for junction in self.junctions.known[earlier:]:  # only now is it known how deep in a cascade they lie
            junction.doublings += max(self.depth, back.depth)
        known = [self.junctions.holds(outline(*row[:3])) for row in self.rows]
        return [] if np.mean(known) > MOSTLY else [self._branch(start, end)]

    def _leave(self, orbit: Orbit, direction: int) -> End:
        """Go from an ordinary orbit to the end of its branch, with the parameter at first moving in ``direction``."""
        if orbit.value == (self.hi if direction > 0 else self.lo):
            return End.RANGE
        first = Orbit(orbit.chart, orbit.z, orbit.tangent * np.copysign(1, direction * orbit.tangent[-1]))
        self.path, self.forecasts, self.peak = [first], [np.nan], first.top
        self.signs = _signs(orbit, [])
        return self._to_end(first)

    def _to_end(self, first: Orbit) -> End:
        end = self._run(first)
        if not end.finished and self.path:  # two causes of failure that are no fault of the method
            if all(orbit.neutral for orbit in self.path):
                return End.FAMILY
            if self.path[-1].grazes:
                return End.LEFT_DOMAIN
        return end

    def _branch(self, start: End, end: End) -> CycleBranch:
        values, periods, extremes, multipliers = map(np.array, zip(*self.rows, strict=True))
        if len(values) > 1:
            self.junctions.outlines.append(np.column_stack([values, periods, extremes.reshape(len(values), -1)]))
        low, high = (dict(zip(self.junctions.model.variables, extremes[:, k].T, strict=True)) for k in (0, 1))
        verdicts = [next((verdict for verdict in self.stable if verdict is not None), False)]
        for verdict in self.stable:
            verdicts.append(verdicts[-1] if verdict is None else verdict)
        stable = np.array(verdicts[1:]) & (end is not End.FAMILY)
        words = [each.value.format(steps=len(self.path)) for each in (start, end)]
        note = f"the multipliers of {self.lost} orbits are in doubt, as the trivial one is far from 1" * (self.lost > 0)
        stops = tuple(
            (self.birth.orbit.value, why) for each, why in zip((start, end), words, strict=True) if not each.finished
        )
        found = values, periods, low, high, multipliers, stable, words[0], words[1], not stops, note
        return CycleBranch(*found, unfinished=stops)

    def _add_row(self, orbit: Orbit, laps: int = 1, multipliers: np.ndarray | None = None) -> None:
        """Add an ordinary orbit or, if its ``multipliers`` are given, one at a bifurcation."""
        self.stable.append(orbit.stable if multipliers is None else None)
        multipliers = orbit.multipliers if multipliers is None else multipliers
        self.rows.append((orbit.value, laps * orbit.period, orbit.extremes, multipliers))

    def _run(self, old: Orbit) -> End:
        step, bend, work, wasted = FIRST_STEP, None, 0, 0
        if old.nodes.shape[2] > MOST_VARIABLES:
            return End.TOO_LARGE
        while work < MOST_WORK and not self._endless():
            work += len(old.widths) * (old.nodes.shape[2] + OVERHEAD) ** 3
            try:
                raw, new = self._advance(old, step, bend)
            except _Refused as refusal:
                step, wasted = step / 2, wasted + len(old.widths)
                if wasted > MOST_WASTED or step < (SHORTEST_STEP if self.path else SHORTEST_FIRST_STEP):
                    return self._infinite_period(branch_ends.ROUGHLY_SETTLED) or refusal.end
                continue
            if closed := self.birth.kind == "run" and branch_ends.closing(self.path[0], old, raw):
                raw = new = closed
            self._locate(old, raw, new)
            self.path.append(new)
            self.lost += math.isinf(new.noise)
            self.forecasts.append(branch_ends.forecast(old, new))
            self.scale, self.peak = max(self.scale, abs(new.value)), list(map(max, self.peak or new.top, new.top))
            self._add_row(new)
            if end := End.CLOSED if closed else self._ending(old, new):
                return end
            bend = (raw.tangent - old.tangent) / step if new is raw and len(self.path) > 1 else None
            old, step = new, self._next_step(old, raw, new, step)
        return self._infinite_period(branch_ends.ROUGHLY_SETTLED) or End.TOO_LONG

    def _endless(self) -> bool:
        """Whether the branch has gone on for too long, in any of the ways that one can."""
        latest = self.path[-MOST_STANDING:]
        standing = len(latest) == MOST_STANDING and np.ptp([orbit.value for orbit in latest]) < STANDING * self.scale
        return standing or len(self.path) >= MOST_ORBITS or self.lost >= MOST_LOST or self.crossings >= MOST_CROSSINGS

    def _advance(self, old: Orbit, step: float, bend: np.ndarray | None) -> tuple[Orbit, Orbit]:
        """Predict along the tangent and its ``bend``, correct, and check the result. Returns ``raw`` and ``new``."""
        guess = old.z + step * (old.tangent if bend is None else old.tangent + step / 2 * bend)
        raw, on_edge = self._correct(old, guess)
        self.turn = _turn(old, raw) if self.path else 0.0
        leapt = abs(raw.value - old.value) > MOST_SPAN * old.chart.span or self.turn > MOST_TURN
        if leapt or (self.path and _mirrored(old, raw)):
            raise _Refused(End.CORNER)
        new = raw.resolved(fixed=on_edge)
        if new is None or not new.resolves_growth:
            raise _Refused(End.UNRESOLVED)
        if new.jumps:
            raise _Refused(End.RATES_JUMP)
        if not new.feasible:
            raise _Refused(End.LEFT_DOMAIN)
        if self.path and step > SHORTEST_SPLIT and _unexplained(old, new):
            raise _Refused(End.CROWDED)
        return raw, new

    def _correct(self, old: Orbit, guess: np.ndarray) -> tuple[Orbit, bool]:
        """The orbit near ``guess`` or, if that is beyond the range, the one on its edge; and whether it was."""
        raw = old.solve(guess) if self.lo <= guess[-1] <= self.hi else Orbit(old.chart, guess)
        beyond = False
        if raw is not None and (beyond := not self.lo <= raw.value <= self.hi):
            if not self.path:
                raise _Refused(End.RANGE)
            edge = min(max(raw.value, self.lo), self.hi)
            guess = old.z + (raw.z - old.z) * (edge - old.value) / (raw.value - old.value)
            guess[-1] = edge
            raw = old.solve(guess, fixed=True)
        if raw is None:
            raise _Refused(End.NEWTON if self.path else End.NO_CYCLE)
        return raw, beyond

    def _next_step(self, old: Orbit, raw: Orbit, new: Orbit, step: float) -> float:
        """The longest step that keeps within every limit, if things go on changing as in the last one."""
        limits = [
            STEP_GROWTH * step,
            LONGEST_STEP / new.size(new.tangent),
            AIMED_SPAN * new.chart.span / (abs(new.tangent[-1]) + NONZERO),
        ]
        if len(self.path) > 1:  # the first step, from a degenerate orbit, shows no trend
            limits.append(step * AIMED_TURN / (self.turn + NO_TURN))
            if raw.amplitude < old.amplitude:
                limits.append(STOP_SHORT * step * raw.amplitude / (old.amplitude - raw.amplitude))
            for before, now in zip(sorted(map(abs, old.others)), sorted(map(abs, new.others)), strict=True):
                if (1 - now) * (now - before) > 0:  # this multiplier is heading for the unit circle
                    limits.append(max(OVERSTEP * step * (1 - now) / (now - before), step / 2, LEAST_OVERSTEP))
        return float(min(limits))

    def _locate(self, old: Orbit, raw: Orbit, new: Orbit) -> None:
        """Record the bifurcations between two orbits, and add their rows."""
        before, self.signs = self.signs, _signs(new, self.signs)
        crossed = [k for k, sign in enumerate(before) if sign * self.signs[k] < 0]
        self.crossings += len(crossed)
        for _, k, orbit, precise in sorted(_zero_of_test(old, raw, new, k) for k in crossed):
            kind = KINDS[k] if k < len(KINDS) else "transcritical"
            invader = () if k < len(KINDS) else orbit.chart.invaders[k - len(KINDS)]
            if kind == "torus" and not any(m.imag and abs(abs(m) - 1) < NEAR_CIRCLE for m in orbit.internal):
                continue  # two real multipliers whose product is 1
            note = "" if precise else "located only roughly"
            onward = min(old.tangent[-1] * np.sign(new.tangent[-1]), abs(new.tangent[-1]))  # negative if it turns
            if kind == "cycle-fold" and onward > LEAST_DRIFT * min(self.scale, new.chart.span):
                kind, note = "transcritical", "the cycles that branch off here, maybe in a pitchfork, are not followed"
            self.junctions.add(
                kind, orbit, follow=precise, doublings=self.birth.doublings, population=invader, note=note
            )
            self._add_row(orbit, 1, orbit.multipliers)

    def _ending(self, old: Orbit, new: Orbit) -> End | None:
        """Why the branch ends at ``new``, if it does."""
        if end := self._infinite_period(branch_ends.SETTLED):
            return end
        if not self.lo < new.value < self.hi:
            return End.RANGE
        # A branch born on a cycle starts with a second multiplier at 1, and a slow invader keeps it there for long.
        if self.birth.kind == "hopf" and len(self.path) == FAMILY_ORBITS and all(orbit.neutral for orbit in self.path):
            return End.FAMILY
        if ahead := branch_ends.collapse(old, self.path, FIRST_STEP):
            return self._join(*ahead)
        if branch_ends.runs_away(self.path[0], new):
            return End.UNBOUNDED
        if ahead := branch_ends.fade_out(old, new, self.peak, self.scale):
            return self._join(*ahead)
        return None

    def _join(self, end: End, near: Orbit, value: float) -> End:
        """End at the bifurcation of a simpler orbit, of which ``near`` is a guess, at about ``value``."""
        slack = abs(value - near.value) / 2 + SAME_VALUE * self.scale
        junction = self.junctions.find(end.value, near, value, slack)
        if junction is None and end is not End.HOPF:
            z = np.append(near.z[:-1], value)
            orbit = near.solve(z, fixed=True) or Orbit(near.chart, z)
            junction = self.junctions.add(end.value, orbit, follow=False)
            self.junctions.strays.append(junction)
        if junction:
            junction.open, self.depth = False, junction.doublings
            self._add_row(junction.orbit, junction.laps, junction.multipliers)
        return end

    def _infinite_period(self, tolerance: float) -> End | None:
        """End the branch, and report the point, if the period diverges at a parameter known to ``tolerance``."""
        if not self.path or not branch_ends.period_diverges(self.path, self.forecasts, tolerance, self.scale):
            return None
        note = f"located only to about {tolerance * self.scale:.0e}" if tolerance > branch_ends.SETTLED else ""
        self.junctions.report("infinite-period", self.path[-1], min(max(self.forecasts[-1], self.lo), self.hi), note)
        return End.INFINITE_PERIOD


def _zero_of_test(old: Orbit, raw: Orbit, new: Orbit, k: int) -> tuple[float, int, Orbit, bool]:
    """How far along a step test ``k`` vanishes, ``k``, the orbit there, and whether that is precise."""
    demand = FINER * np.maximum(old.demand, raw.demand)  # one mesh for the whole search
    a, b = old.remeshed(demand), raw.remeshed(demand)
    seen, chord, length = {0.0: old, 1.0: new}, b.z - a.z, old.norm(raw.z - old.z)

    def test(s: float) -> float:
        if s not in seen:  # the guess is Hermite's cubic
            bow = (1 - s) * (length * a.tangent - chord) - s * (length * b.tangent - chord)
            if (orbit := a.solve(a.z + s * chord + s * (1 - s) * bow)) is None:
                raise _Refused(End.NEWTON)
            seen[s] = orbit
        return _tests(seen[s])[k]

    try:
        share, precise = brentq(test, 0.0, 1.0, xtol=SHARE_TOLERANCE, disp=False), True
    except (_Refused, ValueError):  # as where branches cross, and the equations are singular
        share = min(seen, key=lambda s: abs(test(s)))
        precise = abs(test(share)) < SMALL_TEST
    return share, k, seen[share], precise


def _turn(old: Orbit, new: Orbit) -> float:
    """About the angle by which the branch turns in a step, or twice that by which the step strays."""
    chord = new.z - old.z
    return max(old.norm(new.tangent - old.tangent), 2 * old.norm(chord / old.norm(chord) - old.tangent))


def _mirrored(old: Orbit, raw: Orbit) -> bool:
    """Whether a step may have gone through a vanishing amplitude, to the same cycles half a period on."""
    return bool(np.vdot(raw.asymmetry, old.asymmetry) < np.vdot(old.asymmetry, old.asymmetry) / MOST_SHRINKING)


def _unexplained(old: Orbit, new: Orbit) -> bool:
    """More multipliers have crossed the unit circle than the tests show."""
    if len(new.internal) <= 2:  # a plane has only one that can
        return False
    before, now = (sum([abs(m) > 1 + orbit.noise for m in orbit.internal.tolist()[1:]]) for orbit in (old, new))
    crossed = abs(now - before)
    return bool(crossed > 1 and crossed > (np.multiply(_tests(old), _tests(new)) < 0)[: len(KINDS)] @ CROSSING_COUNTS)
