"""The bifurcations of cycles in one diagram: each is recorded once, and branches start and end at them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from popmodels.analysis.cycles.births import at_doubling, at_hopf, at_invasion
from popmodels.analysis.cycles.chart import Chart
from popmodels.analysis.cycles.floquet import LARGEST_EXPONENT
from popmodels.analysis.cycles.orbit import Orbit, by_modulus
from popmodels.analysis.linear import NONZERO
from popmodels.analysis.tracing.point import Point
from popmodels.compile.system import compiled_system
from popmodels.model.coordinates import typical_sizes
from popmodels.model.model import Model, parameter_index, parameter_vector

# The change in the parameter that counts as much as an e-folding of a density (`Chart.span`).
SPANS = 8  # in the range, which gives a drawn branch enough orbits
LEAST_SPAN = 1e-5  # of the parameter's value, so that in a narrow range its rounding does not count as a step

# Which branches are followed. A cascade has no end, and each level costs twice the one before.
DOUBLINGS = 1  # levels of a cascade
MOST_BRANCHES = 20  # that start on other branches of cycles; this bounds the work near chaos
BESIDE_FOLD = 1e-3  # of the range: a doubled branch this near a fold could not be seen in a figure

# When two bifurcations are the same.
SAME_VALUE = 1e-7  # relative, in the parameter: somewhat more than the error with which one is located
EXTRAPOLATED = 1e-3  # of the span: well above the error of a bifurcation that was only seen ahead of a branch
ZERO_VALUE = 1e-2  # of the span, the size that a parameter near zero is given in that comparison
ALIKE = 0.05  # relative, in period and extremes: loose, since one of the orbits may be a step short of the point
SAME_SADDLE = 1e-2  # of an orbit's extent: its slowest node is only near the saddle

# When a cycle lies on a branch: by its distance from a step's chord, in parameter, period and relative extremes.
SAG = 0.2  # of the chord: about three times what the sharpest turn that is allowed gives
ROUGH_CYCLE = 0.03  # more for any chord, since the cycle may be only a lap of a run
LEAST_SIGNED = 1e-4  # of its usual size, added to that of a signed variable, so that noise about zero does not count

LARGEST_SQUARED = 1e150  # a multiplier is capped here before it is squared, so that it stays finite


@dataclass
class Junction:
    """A bifurcation of cycles. A branch is followed from it while it is ``open``: until one starts or ends there.

    The kind ``run`` is no bifurcation, but an ordinary orbit from which a branch is followed.
    """

    kind: str
    orbit: Orbit
    multipliers: np.ndarray  # of all ``laps``
    open: bool = True
    laps: int = 1  # of ``orbit``, in one period of the branch born here
    doublings: int = 0  # between a Hopf point and that branch
    population: tuple[int, ...] = ()  # that invades
    point: int = -1  # its place among the reported points

    def seed(self) -> Orbit:
        """An orbit whose tangent points along the new branch. It is degenerate unless a run has led to it."""
        if self.kind in ("hopf", "run"):
            return self.orbit
        return at_doubling(self.orbit) if self.laps == 2 else at_invasion(self.orbit, self.population)


def outline(value: float, period: float, extremes: np.ndarray) -> np.ndarray:
    """What tells cycles apart whatever their charts, meshes and phases."""
    return np.concatenate([[value, period], extremes.ravel()])


class Junctions:
    """What the branches of one diagram share: the junctions that are ``known``, and the ``points`` to report."""

    def __init__(self, model: Model, name: str, lo: float, hi: float, sizes: np.ndarray | None = None) -> None:
        self.model, self.name, self.lo, self.hi, self.index = model, name, lo, hi, parameter_index(model, name)
        self.sizes = typical_sizes(model) if sizes is None else sizes
        self.known: list[Junction] = []
        self.points: list[Point] = []
        self.strays: list[Junction] = []  # where a branch has ended on a simpler cycle that was not known
        self.outlines: list[np.ndarray] = []  # for each branch, the `outline` of each of its orbits
        self.spare, self.seen = MOST_BRANCHES, 0  # branches still allowed, and junctions that have had their turn

    def chart(self, x: np.ndarray, value: float) -> Chart:
        """A chart with every variable present, in the units ``x``."""
        span = max((self.hi - self.lo) / SPANS, LEAST_SPAN * abs(value))
        p = np.array(parameter_vector(self.model))
        p[self.index] = value
        return Chart(compiled_system(self.model), p, np.arange(len(x)), x, x > 0, self.index, span, self.model)

    def holds(self, cycle: np.ndarray) -> bool:
        """Whether a branch that has been followed passes through the ``cycle`` with this `outline`."""
        density, n = compiled_system(self.model).density, len(self.sizes)
        least = np.where(density, NONZERO, LEAST_SIGNED * self.sizes)
        for rows in self.outlines:
            a, b = rows[:-1], rows[1:]
            sizes = np.maximum(np.maximum(abs(a), abs(b)), abs(cycle))
            tops = np.maximum(sizes[:, 2:-n], sizes[:, -n:])
            same_face = ~((tops > 0) & (cycle[-n:] == 0) & density).any(axis=1)
            sizes[:, 2:] = np.tile(tops + least, 2)
            sizes[:, 0] = (self.hi - self.lo) / SPANS
            chord, offset = (b - a) / sizes, (cycle - a) / sizes
            length = np.linalg.norm(chord, axis=1)
            share = ((chord * offset).sum(axis=1) / (length**2 + NONZERO)).clip(0, 1)
            if (np.linalg.norm(offset - share[:, None] * chord, axis=1) < SAG * length + ROUGH_CYCLE)[same_face].any():
                return True
        return False

    def add_hopf(self, point: Point) -> None:
        """Record a Hopf point, which the diagram of equilibria has reported already."""
        value, x = point.parameters[self.name], np.array([point.state[v] for v in self.model.variables], dtype=float)
        orbit, eigenvalues = at_hopf(self.chart(x, value), x, value, point.omega or np.nan)
        exponents = eigenvalues * orbit.period
        multipliers = np.exp(np.minimum(exponents.real, LARGEST_EXPONENT) + 1j * exponents.imag)
        critical = np.argsort(abs(abs(exponents.imag) - 2 * np.pi) + abs(exponents.real))[:2]
        multipliers[critical] = 1
        self.known.append(Junction("hopf", orbit, by_modulus(multipliers)))

    def add(
        self,
        kind: str,
        orbit: Orbit,
        *,
        follow: bool,
        doublings: int = 0,
        population: tuple[int, ...] = (),
        note: str = "",
    ) -> Junction:
        """Record a bifurcation of ``orbit`` unless it is known, and whether to ``follow`` a branch born there."""
        slack = SAME_VALUE * max(abs(orbit.value), ZERO_VALUE * orbit.chart.span)
        if known := self.find(kind, orbit, orbit.value, slack):
            return known
        known = self.find(kind, orbit, orbit.value, EXTRAPOLATED * orbit.chart.span)
        if known and any(known is stray for stray in self.strays):  # which is now located properly
            self.report(kind, orbit, orbit.value, note)
            self.points[known.point] = self.points.pop()
            return known
        laps = 2 if kind == "period-doubling" else 1
        self.report(kind, orbit, orbit.value, note)
        multipliers = (orbit.multipliers / np.maximum(1, abs(orbit.multipliers) / LARGEST_SQUARED)) ** laps
        follow = follow and (laps == 2 or bool(population))
        point = len(self.points) - 1
        junction = Junction(kind, orbit, multipliers, follow, laps, doublings + laps - 1, population, point)
        self.known.append(junction)
        return junction

    def pending(self) -> Iterator[Junction]:
        """The new junctions to follow from, with those that turn up on the way."""
        while self.seen < len(self.known):
            junction, self.seen = self.known[self.seen], self.seen + 1
            if junction.open and junction.kind == "hopf":
                yield junction
            elif junction.open and self.spare and junction.doublings <= DOUBLINGS and not self._hidden(junction):
                self.spare -= 1
                yield junction

    def noted_points(self) -> list[Point]:
        """The points, with a note on each at which a branch is missing."""
        notes = {each.point: "the branch born here is not followed" for each in self.known if each.open}
        for stray in self.strays:
            if not self.holds(outline(stray.orbit.value, stray.orbit.period, stray.orbit.extremes)):
                notes[stray.point] = "the simpler cycle that meets this branch is not followed"
        return [replace(point, note=notes.get(k, point.note)) for k, point in enumerate(self.points)]

    def _hidden(self, junction: Junction) -> bool:
        """On the way to a saddle-focus loop come endless folds, each with a doubling too close to it to be seen."""
        return junction.laps == 2 and any(
            abs(fold.value - junction.orbit.value) < BESIDE_FOLD * (self.hi - self.lo)
            and abs(fold.period / junction.orbit.period - 1) < ALIKE
            for fold in (other.orbit for other in self.known if other.kind == "cycle-fold")
        )

    def find(self, kind: str, near: Orbit, value: float, slack: float) -> Junction | None:
        """The known junction within ``slack`` of ``value`` whose orbit is most like ``near``, if it is alike."""
        size = abs(near.extremes).max(axis=0) + np.where(near.chart.logs, 0, near.chart.units) + NONZERO

        def distance(junction: Junction) -> float:
            orbit = junction.orbit
            return float(abs((orbit.extremes - near.extremes) / size).max() + abs(orbit.period / near.period - 1))

        candidates = [each for each in self.known if each.kind == kind and abs(each.orbit.value - value) <= slack]
        best = min(candidates, key=distance, default=None)
        return best if best and distance(best) < ALIKE else None

    def report(self, kind: str, orbit: Orbit, value: float, note: str) -> None:
        """Add a point, whose state is where the orbit is slowest, or else at the start of a season."""
        states = orbit.chart.states(orbit.nodes.reshape(-1, orbit.nodes.shape[2]))
        speeds = abs(orbit.chart.system.field(states, orbit.chart.parameters(orbit.value)))
        slowest = states[np.argmin((speeds / (speeds.max(axis=0) + NONZERO)).sum(axis=1))]
        if orbit.chart.seasonal:
            slowest = orbit.chart.states(orbit.at(-orbit.phases[:1] * orbit.period / orbit.seasons))[0]
        if kind == "infinite-period":  # several loops may close at one saddle
            for other in (other for other in self.points if other.kind == kind):
                apart = abs(slowest - list(other.state.values())) > SAME_SADDLE * np.ptp(states, axis=0)
                if math.isclose(other.parameters[self.name], value, rel_tol=SAME_VALUE) and not apart.any():
                    return
        state = dict(zip(self.model.variables, slowest.tolist(), strict=True))
        self.points.append(Point(kind, {self.name: float(value)}, state, period=orbit.period, note=note))
