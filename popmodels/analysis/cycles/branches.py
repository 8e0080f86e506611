"""Branches of periodic orbits in one parameter, and their bifurcations."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from popmodels.analysis.cycles import floquet
from popmodels.analysis.cycles.orbit import MOST_VARIABLES, Orbit
from popmodels.analysis.cycles.starts import Start, Survey
from popmodels.analysis.tracing.point import Point
from popmodels.model.display import Result, Table, show
from popmodels.model.model import Model

FIRST_STEP, LONGEST_STEP, SHORTEST_STEP = 4e-3, 0.7, 1e-8
TURN = 0.15  # radians in one step
MOST_STEPS = 1500  # on one branch
MOST_WORK = 500_000_000  # intervals times (variables + 5)^3, summed over the steps tried on one branch
KINDS = ("cycle-fold", "period-doubling", "torus")
ENDS = ("hopf", "period-doubling", "transcritical", "range", "infinite-period", "left-domain")
FAMILY = "degenerate: a second multiplier stays at 1, so the cycles form a neutral family"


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
        All Floquet multipliers of each orbit, largest first, with the trivial one and those of absent species.
    start
        ``hopf``, ``period-doubling`` or ``transcritical``.
    end
        One of those, ``range``, ``infinite-period``, ``left-domain``, or a sentence on why it was not finished.
    """

    parameter: np.ndarray
    period: np.ndarray
    minimum: dict[str, np.ndarray]
    maximum: dict[str, np.ndarray]
    multipliers: np.ndarray
    stable: np.ndarray
    start: str
    end: str

    def __repr__(self) -> str:
        return f"<cycles from {self.start} at {show(self.parameter[0])} to {self.end} at {show(self.parameter[-1])}>"

    def _tables(self) -> list[Table]:
        rows = [(self.start, self.parameter[0], self.period[0]), (self.end, self.parameter[-1], self.period[-1])]
        return [Table(["end", "parameter", "period"], rows)]


def follow_cycles(
    model: Model, name: str, bounds: tuple[float, float], hopf_points: Iterable[Point]
) -> tuple[list[CycleBranch], list[Point]]:
    """Follow the cycles born at ``hopf_points`` while the parameter ``name`` stays within ``bounds``.

    Branches that split off by period doubling, or by the invasion of an absent species, are followed too.
    Returns the branches and the bifurcations found on them.
    """
    survey = Survey(model, name, *map(float, bounds))
    with np.errstate(all="ignore"):  # a trial step may overflow; it is then refused
        for point in hopf_points:
            survey.add_hopf(point)
        branches = [_Branch(survey, start).follow() for start in survey.pending()]
    return branches, survey.points


def _tests(orbit: Orbit) -> np.ndarray:
    """Functions that change sign at each of ``KINDS``, and then where each absent species starts to invade."""
    inner = [m if abs(m) < 1e100 else m / abs(m) * 1e100 for m in orbit.internal[1:].tolist()]
    pairs = [a * b - 1 for i, a in enumerate(inner) for b in inner[:i]]
    # A product's sign with its smallest factor's size neither overflows nor drowns.
    tests = [
        (-1) ** sum(f.real < 0 for f in factors) * math.asinh(min(map(abs, factors), default=1.0))
        for factors in ([m - 1 for m in inner], [m + 1 for m in inner], pairs)
    ]
    return np.array([*tests, *orbit.invasion])


class _Branch:
    """Pseudo-arclength continuation of one branch."""

    def __init__(self, survey: Survey, start: Start) -> None:
        self.survey, self.start = survey, start
        self.path: list[Orbit] = []  # the orbit after each step
        self.rows: list[tuple[float, float, np.ndarray, np.ndarray]] = []
        self.stable: list[bool | None] = []
        self.forecasts: list[float] = []  # at each step, of the parameter at which the period is infinite
        self.peak = np.array(-np.inf)  # of each coordinate, along the branch
        self.signs = np.empty(0)  # of the tests, when they were last clear of zero
        self.scale = max(abs(start.orbit.value), 1e-3 * (survey.hi - survey.lo))

    def follow(self) -> CycleBranch:
        self.start.open = False
        self._add_row(self.start.orbit, self.start.laps, self.start.multipliers)
        end = self._run()
        if end not in ENDS and self.path:
            end = FAMILY if all(o.neutral for o in self.path) else "left-domain" if self.path[-1].grazes else end
        values, periods, extremes, multipliers = map(np.array, zip(*self.rows, strict=True))
        low, high = (dict(zip(self.survey.model.variables, extremes[:, k].T, strict=True)) for k in (0, 1))
        verdicts = [next((verdict for verdict in self.stable if verdict is not None), False)]
        for verdict in self.stable:
            verdicts.append(verdicts[-1] if verdict is None else verdict)
        stable = np.array(verdicts[1:]) & (end != FAMILY)
        return CycleBranch(values, periods, low, high, multipliers, stable, self.start.kind, end)

    def _add_row(self, orbit: Orbit, laps: int = 1, multipliers: np.ndarray | None = None) -> None:
        """Add an ordinary orbit or, if its ``multipliers`` are given, one at a bifurcation."""
        self.stable.append(orbit.stable if multipliers is None else None)
        multipliers = orbit.multipliers if multipliers is None else multipliers
        self.rows.append((orbit.value, laps * orbit.period, orbit.extremes, multipliers))

    def _run(self) -> str:
        orbit, step, bend, work = self.start.seed(), FIRST_STEP, None, 0
        if orbit.nodes.shape[2] > MOST_VARIABLES:
            return f"unfinished: cycles of more than {MOST_VARIABLES} variables are not computed"
        while len(self.path) < MOST_STEPS and work < MOST_WORK:
            work += len(orbit.widths) * (orbit.nodes.shape[2] + 5) ** 3
            try:
                raw, new = self._advance(orbit, step, bend)
            except _Refused as refusal:
                step /= 2
                if step < SHORTEST_STEP * (1 if self.path else 100):
                    return self._diverged(1e-5) or str(refusal)
                continue
            self._locate(orbit, raw, new)
            self.path.append(new)
            self.scale, self.peak = max(self.scale, abs(new.value)), np.maximum(self.peak, new.top)
            self._add_row(new)
            if end := self._ending(orbit, new):
                return end
            bend = (raw.tangent - orbit.tangent) / step if new is raw and len(self.path) > 1 else None
            orbit, step = new, self._next_step(orbit, raw, new, step)
        return self._diverged(1e-5) or f"unfinished after {len(self.path)} steps"

    def _advance(self, orbit: Orbit, step: float, bend: np.ndarray | None) -> tuple[Orbit, Orbit]:
        """The next orbit on the same mesh, and on a mesh that suits it."""
        lo, hi = self.survey.lo, self.survey.hi
        guess = orbit.z + step * (orbit.tangent if bend is None else orbit.tangent + step / 2 * bend)
        raw = orbit.solve(guess) if lo <= guess[-1] <= hi else Orbit(orbit.chart, guess)
        if beyond := raw is not None and not lo <= raw.value <= hi:
            if not self.path or raw is None:
                raise _Refused("range")
            edge = min(max(raw.value, lo), hi)
            guess = orbit.z + (raw.z - orbit.z) * (edge - orbit.value) / (raw.value - orbit.value)
            guess[-1] = edge
            raw = orbit.solve(guess, fixed=True)
        if raw is None:
            raise _Refused("unfinished: Newton's method failed" if self.path else "no cycle was found near the start")
        if abs(raw.value - orbit.value) > orbit.chart.span / 2 or (
            self.path
            and (_turn(orbit, raw) > 0.5 or ((raw.asymmetry - orbit.asymmetry / 10) * orbit.asymmetry).sum() < 0)
        ):
            raise _Refused("unfinished: the branch has a corner")
        new = raw.resolved(beyond)
        if new is None or not np.isfinite(new.internal).all() or np.isnan(new.invasion).any():
            raise _Refused("unfinished: the orbit could not be resolved")
        if new.jumps:
            raise _Refused(f"unfinished: {floquet.JUMP}")
        if not new.feasible:
            raise _Refused("left-domain")
        if self.path and step > FIRST_STEP / 100 and _unexplained(orbit, new):
            raise _Refused("two bifurcations in one step")
        return raw, new

    def _next_step(self, old: Orbit, raw: Orbit, new: Orbit, step: float) -> float:
        limits = [3 * step, LONGEST_STEP / abs(new.tangent * new.weights).max()]
        limits.append(new.chart.span / 4 / (abs(new.tangent[-1]) + 1e-300))
        if len(self.path) > 1:
            limits.append(step * TURN / (_turn(old, raw) + 1e-9))
            if raw.amplitude < old.amplitude:  # stop short of where it would vanish
                limits.append(0.7 * step * raw.amplitude / (old.amplitude - raw.amplitude))
            # Barely overstep the unit circle, lest a multiplier cross it and come back unseen.
            for before, now in zip(*(sorted(map(abs, orbit.others)) for orbit in (old, new)), strict=True):
                if (1 - now) * (now - before) > 0:
                    limits.append(max(1.2 * step * (1 - now) / (now - before), step / 2, 5 * FIRST_STEP))
        return float(min(limits))

    def _locate(self, old: Orbit, raw: Orbit, new: Orbit) -> None:
        """Report the bifurcations between two orbits, and add their rows."""
        tests = _tests(new)
        before = self.signs if self.path else np.zeros(len(tests))
        self.signs = np.where(abs(tests) > new.noise, np.sign(tests), before)
        crossed = np.flatnonzero(self.signs * before < 0).tolist()
        for _, k, orbit, note in sorted(self._root(old, raw, new, k) for k in crossed):
            kind, species = (KINDS[k], -1) if k < len(KINDS) else ("transcritical", orbit.chart.absent[k - len(KINDS)])
            if kind == "torus" and not any(m.imag and abs(abs(m) - 1) < 1e-2 for m in orbit.internal):
                continue  # two real multipliers whose product is 1
            # In a canard the parameter stands still, and the sign of its slope is noise.
            slope = min(old.tangent[-1] * np.sign(new.tangent[-1]), abs(new.tangent[-1]))
            if kind == "cycle-fold" and slope > 1e-3 * min(self.scale, new.chart.span):
                kind, note = "transcritical", "the cycles that branch off here, maybe in a pitchfork, are not followed"
            self.survey.add(kind, orbit, self.start.doublings, species, note)
            self._add_row(orbit, 1, orbit.multipliers)

    def _root(self, old: Orbit, raw: Orbit, new: Orbit, k: int) -> tuple[float, int, Orbit, str]:
        """How far along a step test ``k`` vanishes, and the orbit there."""
        demand = 1.5 * np.maximum(old.demand, raw.demand)  # one mesh for the whole search, and a finer one
        a, b = old.remeshed(demand), raw.remeshed(demand)
        seen, chord, length = {0.0: old, 1.0: new}, b.z - a.z, old.norm(raw.z - old.z)

        def test(s: float) -> float:
            if s not in seen:
                bow = (1 - s) * (length * a.tangent - chord) - s * (length * b.tangent - chord)
                if (orbit := a.solve(a.z + s * chord + s * (1 - s) * bow)) is None:
                    raise _Refused
                seen[s] = orbit
            return float(_tests(seen[s])[k])

        try:
            share, note = brentq(test, 0.0, 1.0, xtol=1e-9, disp=False), ""
        except (_Refused, ValueError):  # as where branches cross, and the equations are singular
            share = min(seen, key=lambda s: abs(test(s)))
            note = "" if abs(test(share)) < 1e-5 else "located only roughly"
        return share, k, seen[share], note

    def _ending(self, old: Orbit, new: Orbit) -> str:
        """Why the branch ends at ``new``, if it does."""
        self.forecasts.append(_forecast(old, new))
        if end := self._diverged(4e-9):
            return end
        if not self.survey.lo < new.value < self.survey.hi:
            return "range"
        if len(self.path) == 10 and all(orbit.neutral for orbit in self.path):
            return FAMILY
        if new.amplitude < min(FIRST_STEP, old.amplitude) and new.amplitude < max(o.amplitude for o in self.path) / 10:
            value = new.value + (new.value - old.value) / ((old.amplitude / new.amplitude) ** 2 - 1)
            if np.ptp(new.nodes, axis=(0, 1)).max() < 20 * new.amplitude:
                return self._join("hopf", new, value)
            return self._join("period-doubling", new.part(2), value)
        if (new.top - self.path[0].top > np.where(new.chart.logged, 30, 1e12)).any():
            return "unfinished: the cycles grow without bound"
        for i in np.flatnonzero(new.chart.logged & (new.top < old.top) & (new.top < self.peak - 7)):
            # The effect of a fading species is proportional to its density.
            left = 1 / np.expm1(old.top[i] - new.top[i])
            if abs(left) * max(abs(new.value - old.value) / self.scale, abs(new.period / old.period - 1) / 10) < 1e-5:
                alone = new.chart.system.invariant[new.chart.present[i]]  # or else one stage of a species
                return self._join(
                    "transcritical", new.without(int(i)) if alone else new, new.value + left * (new.value - old.value)
                )
        return ""

    def _join(self, kind: str, near: Orbit, value: float) -> str:
        """End at the bifurcation of a simpler orbit, of which ``near`` is a guess, at about ``value``."""
        start = self.survey.find(kind, near, value, abs(value - near.value) / 2 + 1e-7 * self.scale)
        if start is None and kind != "hopf":
            orbit = near.solve(z := np.append(near.z[:-1], value), fixed=True) or Orbit(near.chart, z)
            start = self.survey.add(kind, orbit, note="the simpler cycle that meets this branch is not followed")
        if start:
            start.open = False
            self._add_row(start.orbit, start.laps, start.multipliers)
        return kind

    def _diverged(self, tolerance: float) -> str:
        """End the branch if the period has lately grown while the limit and the orbit's extent have stood still."""
        if not self.path:
            return ""
        last, limit = self.path[-1], self.forecasts[-1]
        if not abs(limit - last.value) < max(1e-5, 100 * tolerance) * self.scale:
            return ""
        for orbit, forecast in zip(self.path[::-1], self.forecasts[::-1], strict=True):
            if not abs(forecast - limit) < tolerance * self.scale:
                break
            if orbit.period < last.period / 1.2:
                # In a canard the parameter stands still too, but the orbit swells.
                if (abs(orbit.extremes - last.extremes) > 2e-3 * np.ptp(last.extremes, axis=0) + 1e-300).any():
                    break
                note = f"located only to about {tolerance * self.scale:.0e}" if tolerance > 1e-8 else ""
                self.survey.report("infinite-period", last, min(max(limit, self.survey.lo), self.survey.hi), note)
                return "infinite-period"
        return ""


class _Refused(Exception):
    """A step was too long. The message is how the branch ends if no step is short enough."""


def _forecast(old: Orbit, new: Orbit) -> float:
    """The parameter at an infinite period, if its distance from there falls like a power of the period."""
    slopes = [o.tangent[-1] * o.period / (o.widths @ o.unpack(o.tangent)[1]) for o in (old, new)]
    power = np.log(slopes[0] / slopes[1]) / np.log(new.period / old.period)
    return new.value + slopes[1] / (power if power > 0.2 else np.inf)


def _turn(old: Orbit, new: Orbit) -> float:
    """About the angle by which the branch turns in a step, or twice that by which the step strays."""
    chord = new.z - old.z
    return max(old.norm(new.tangent - old.tangent), 2 * old.norm(chord / old.norm(chord) - old.tangent))


def _unexplained(old: Orbit, new: Orbit) -> bool:
    """More multipliers have crossed the unit circle than the tests show."""
    before, now = (sum(abs(m) > 1 + orbit.noise for m in orbit.internal.tolist()[1:]) for orbit in (old, new))
    return bool(abs(now - before) > 1 and abs(now - before) > (_tests(old) * _tests(new) < 0)[:3] @ [1, 1, 2])
