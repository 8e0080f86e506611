"""One periodic orbit on a moving mesh: Newton's method, mesh adaptation, extremes and multipliers.

Every interval's width is an unknown, so the mesh travels with the orbit's fronts while the period changes by orders of
magnitude. Densities that cannot cross zero are held as logarithms, which keeps deep troughs accurate.
"""

import cmath
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from popmodels.analysis.cycles import collocation as core
from popmodels.analysis.cycles import floquet, timetable
from popmodels.analysis.cycles.chart import Chart
from popmodels.analysis.cycles.collocation import NODES, STAGES
from popmodels.analysis.cycles.floquet import LARGEST_EXPONENT
from popmodels.analysis.cycles.mesh import interpolate, measure, turning_places
from popmodels.analysis.cycles.rare import RareGrowth
from popmodels.analysis.linear import NONZERO

MOST_VARIABLES = 60  # present on a cycle: the work grows with the cube of their number

# The mesh. An interval's demand is the number of pieces that it should be cut into.
MESH_ERROR = 4e-6  # for an interval's highest Legendre coefficient; the period's error is near its square
KINKED = 100  # times less is allowed where the rates have kinks, since the error is then not squared
FEWEST_INTERVALS = 8  # they resolve the sine wave at a Hopf point to MESH_ERROR
MOST_INTERVALS = 1500  # bounds the work on an orbit that no mesh resolves
LEAST_DEMAND = 0.5  # intervals at most double in one remeshing: a small error says little about a much wider one
MOST_DEMAND = 1.3  # a mesh is kept up to this, so that it lasts for several steps of a branch
SPARE_DEMAND = 1.1  # a new mesh is this much finer than needed, for the same reason
WASTEFUL = 1.6  # times the intervals that are needed; from there a coarser mesh repays its making
MOST_MESHES = 12  # tried for one orbit; enough to double from the fewest intervals to the most
PINNED = 1e12  # the weight of a clock in placing the mesh points, beside which nothing else counts
SLIVER = 1e-4  # of an orbit: a last interval this narrow would be singular, so it joins its neighbour

# Newton's method. The size of an update is its largest weighted entry.
NEWTON_STEPS = 8  # quadratic convergence needs fewer; a shorter step along the branch is cheaper than more
CONVERGED = 1e-6  # the error after such an update is near its square
DIVERGED = 5  # updates above 1 are damped, but from here the guess is too poor to pursue

# Whether an orbit is feasible.
GRAZING = 1e-5  # of its maximum; a density that stays above this is not what stopped a branch
DOMAIN_SAMPLES = 32  # in each interval: a margin is any function of the state, and may dip between the nodes

# The multipliers.
MOST_RADAU_STEPS = 4000  # round an orbit; on a stiffer one they are longer, which Radau's method bears
# A fast rate magnifies the orbit's error in the direction of the flow. Steps damp that part, each by twenty or more.
# On a repelling orbit they magnify another part, so the trivial multiplier decides whether they have helped.
SMOOTHING_STEPS = 3
ROUGH_FLOW = 1e-5  # they are tried from this error in the trivial multiplier, which an ordinary orbit stays below
SHORT_OF_SWITCH = 1e-5  # of an interval: its end is read this much early, beyond the error of the polynomial clock
MOST_CUTS = 1e12  # of one interval, only so that their sum is finite
HOPELESS = -1e20  # a logarithm of a multiplier below this comes from dividing by TINY, and stands for minus infinity
LEAST_NOISE = 1e-8  # in a multiplier: the error of steps of floquet.REACH
NOISE_FACTOR = 10  # the others' error is taken as this many times that of the trivial multiplier, for safety
LOST = 0.1  # with that error in the trivial multiplier, the others near 1 mean nothing
NEUTRAL_NOISE = 1e-3  # with more noise, a multiplier that is 1 within it is no sign of a neutral family
ROUNDING = 1e-14  # of a negative multiplier: the imaginary part that it gets from its logarithm
ON_CIRCLE = 1e-9  # a modulus this near 1 does not decide stability, even on the best resolved orbit


Value = TypeVar("Value")


class _Kept(Generic[Value]):
    """A ``functools.cached_property`` without the lock of Python 3.11, which a step would take a dozen times."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, orbit: Any, owner: type) -> Value:
        if orbit is None:  # as when the class is inspected
            return self  # type: ignore[return-value]
        value = vars(orbit)[self.compute.__name__] = self.compute(orbit)
        return value


def pack(nodes: np.ndarray, log_widths: np.ndarray, value: float) -> np.ndarray:
    """The unknowns of an orbit, or a change in them, as one vector."""
    return np.concatenate([nodes.ravel(), log_widths, [value]])


def largest(values: np.ndarray) -> float:
    """``values.max()``, which on short arrays takes several times as long. It too is NaN if any value is."""
    return values.item(values.argmax())


class Orbit:
    """A closed curve ``z`` (see `pack`) and the direction ``tangent`` of the branch through it."""

    def __init__(self, chart: Chart, z: np.ndarray, tangent: np.ndarray | None = None) -> None:
        self.chart, self.z, self.value = chart, z, z.item(-1)
        self.tangent = np.append(np.zeros(len(z) - 1), 1.0) if tangent is None else tangent
        n = len(chart.present)
        count = (len(z) - 1) // ((STAGES + 1) * n + 1)
        self._shape, self._cut = (count, STAGES + 1, n), -count - 1
        self.nodes, log_widths = self.unpack(z)
        self.widths, self.mesh = np.exp(log_widths), np.zeros(count + 1)
        np.add.accumulate(self.widths, out=self.mesh[1:])
        self.period, self.powers = self.mesh.item(-1), core.TO_POWERS @ self.nodes
        measured = measure(self.nodes, self.widths, chart.logged, chart.floored, chart.span, not chart.timetabled)
        self.weights, self.metric, self._errors = measured
        self._tolerance = MESH_ERROR / (KINKED if floquet.switches(chart.system) and not chart.timetabled else 1)

    @_Kept
    def demand(self) -> np.ndarray:
        return np.maximum((self._errors / self._tolerance) ** (1 / STAGES), LEAST_DEMAND)

    def unpack(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return z[: self._cut].reshape(self._shape), z[self._cut : -1]

    def times(self, places: np.ndarray) -> np.ndarray:
        return np.interp(places, np.arange(len(self.mesh)), self.mesh)

    def places(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self.mesh, np.arange(len(self.mesh), dtype=float))

    def at(self, times: np.ndarray) -> np.ndarray:
        return interpolate(self.powers, self.places(times % self.period))

    def norm(self, change: np.ndarray) -> float:
        return float(self.metric.dot(change * change)) ** 0.5

    def size(self, change: np.ndarray) -> float:
        """The largest weighted entry."""
        return largest(abs(change * self.weights))

    def newton(self, z: np.ndarray, border: np.ndarray) -> np.ndarray:
        """Newton's update at ``z``, orthogonal to ``border``, and the tangent whose product with it is 1."""
        nodes, log_widths = self.unpack(z)
        widths = np.exp(log_widths)
        f, f_u, f_p = self.chart.rates(nodes, z.item(-1), respond=True)
        stages = core.stage_sides(nodes, widths, f, f_p)
        core.solve_stages(core.GAUSS, widths, f_u, stages)
        if self.chart.timetabled:  # the mesh keeps to the clock, and so to its switches
            f = f * PINNED * self.chart.clock
        v = core.solve_cyclic(core.couple(nodes, widths, f, core.stiffness(widths, f_u), stages, self.weights, border))
        changes = core.expand(v, stages, self.weights)
        if len(self.chart.pinned):
            for change in changes:
                self.unpack(change)[0][..., self.chart.pinned] = 0
        return changes

    def solve(self, guess: np.ndarray, fixed: bool = False, tries: int = NEWTON_STEPS) -> "Orbit | None":
        """The orbit near ``guess``, across this one's tangent or at a ``fixed`` parameter; None if there is none."""
        border = self.metric * self.tangent
        if fixed:
            border = np.append(np.zeros(len(guess) - 1), np.copysign(self.weights[-1], self.tangent[-1]))
        z = guess
        for _ in range(tries):
            update, tangent = self.newton(z, border)
            size = self.size(update)
            if not size < DIVERGED:
                break
            z = z + (update / size if size > 1 else update)
            if size < CONVERGED:
                z[-1] = guess[-1] if fixed else z[-1]
                found = Orbit(self.chart, z, tangent)
                tangent /= found.norm(tangent)
                return found
        return None

    def remeshed(self, demand: np.ndarray) -> "Orbit":
        """The same curve and tangent on a mesh that spreads ``demand`` evenly."""
        total = np.concatenate([[0.0], demand.cumsum()])
        count = min(max(int(total[-1]) + 1, FEWEST_INTERVALS), MOST_INTERVALS)
        edges = self.times(np.interp(np.arange(count + 1) * (total[-1] / count), total, np.arange(len(total))))
        edges = timetable.with_switches(edges, self.switch_times) if self.chart.timetabled else edges
        widths = edges[1:] - edges[:-1]
        places = self.places((edges[:-1, None] + widths[:, None] * NODES).ravel())
        moves, stretches = self.unpack(self.tangent)
        gains = np.diff(np.interp(edges, self.mesh, np.concatenate([[0.0], (self.widths * stretches).cumsum()])))
        z = pack(interpolate(self.powers, places), np.log(widths), self.value)
        tangent = pack(interpolate(core.TO_POWERS @ moves, places), gains / widths, self.tangent[-1])
        return Orbit(self.chart, z, tangent)

    def resolved(self, fixed: bool = False) -> "Orbit | None":
        """This solution, solved again on better meshes until it meets the tolerance."""
        orbit: Orbit | None = self
        for attempt in range(MOST_MESHES):
            if orbit is None or (orbit._fine_enough() and (attempt or not orbit._wasteful())):
                return orbit
            orbit = orbit.remeshed(SPARE_DEMAND * orbit.demand)
            orbit = orbit.solve(orbit.z, fixed)
        return None

    def _fine_enough(self) -> bool:
        return largest(self._errors) < self._tolerance * MOST_DEMAND**STAGES

    def _wasteful(self) -> bool:
        return len(self.widths) > 2 * FEWEST_INTERVALS and len(self.widths) > WASTEFUL * self.demand.sum()

    def part(self, parts: int) -> "Orbit":
        """The first of so many ``parts`` of an orbit that repeats itself."""
        edges = np.append(self.mesh[self.mesh < (1 - SLIVER) * self.period / parts], self.period / parts)
        widths = np.diff(edges)
        nodes = self.at((edges[:-1, None] + widths[:, None] * NODES).ravel())
        return Orbit(self.chart, pack(nodes, np.log(widths), self.value))

    def without(self, fading: np.ndarray) -> "Orbit":
        """This curve in the face where the coordinates ``fading`` are zero."""
        chart = self.chart.on_face(np.isin(np.arange(self.chart.system.n), self.chart.present[fading]))
        nodes = np.where(fading, 0.0, self.nodes)[..., np.isin(self.chart.present, chart.present)]
        return Orbit(chart, pack(nodes, np.log(self.widths), self.value))

    @_Kept
    def phases(self) -> np.ndarray:
        """In a model with seasons, the time at each node, counted in seasons."""
        cosine, sine = (self.nodes * self.chart.unit)[..., self.chart.clock].reshape(-1, 2).T
        return np.unwrap(np.arctan2(sine, cosine)) / (2 * np.pi)

    @property
    def seasons(self) -> int:
        """How many seasons make up the period."""
        return round(self.phases[-1] - self.phases[0])

    @_Kept
    def switch_times(self) -> np.ndarray:
        """When the clock switches the rates, other than at the start."""
        first = (timetable.switch_phases(self.chart.system, self.chart.parameters(self.value)) - self.phases[0]) % 1
        shares = (first + np.arange(self.seasons)[:, None]).ravel() / self.seasons
        return self.period * shares[np.minimum(shares, 1 - shares) > timetable.ON_TIME]

    @_Kept
    def turning_points(self) -> np.ndarray:
        """The coordinates where each variable is least, and then where each is greatest: 2 by n by n."""
        n = self.nodes.shape[2]
        return interpolate(self.powers, turning_places(self.powers)).reshape(2, n, n)

    @_Kept
    def extremes(self) -> np.ndarray:
        """The least and the greatest value of every variable."""
        return self.chart.states(self.turning_points.diagonal(axis1=1, axis2=2))

    @_Kept
    def top(self) -> list[float]:
        """The greatest value of each coordinate."""
        return self.turning_points[1].diagonal().tolist()

    @property
    def feasible(self) -> bool:
        """No density is negative, and the orbit is inside the domain."""
        system = self.chart.system
        if len(system.strict):
            samples = self.at(self.times(np.arange(0, len(self.widths), 1 / DOMAIN_SAMPLES)))
            states = self.chart.readable(np.concatenate([*self.turning_points, samples]))
            if not system.inside(states, self.chart.parameters(self.value)).all():
                return False
        return bool(self.chart.all_logged or (self.extremes[0, system.density] >= 0).all())

    @property
    def grazes(self) -> bool:
        """A density that was thought to stay positive is about to cross zero."""
        system, (low, high), states = self.chart.system, self.extremes, self.chart.states(self.nodes)
        return any(
            (system.field(states * (np.arange(system.n) != i), self.chart.parameters(self.value))[..., i] < 0).any()
            for i in np.flatnonzero(self.chart.logs & ~system.invariant & (low < GRAZING * high))
        )

    @property
    def jumps(self) -> bool:
        """The orbit crosses a discontinuity of the rates."""
        if self.chart.timetabled:  # that does no harm on a mesh point
            misses = abs(self.switch_times[:, None] - self.mesh).min(axis=1)
            return bool((misses > timetable.ON_TIME * self.period).any())
        if not floquet.switches(self.chart.system):
            return False
        u = self.nodes.reshape(-1, self.nodes.shape[2])
        return floquet.jumps(self.chart.system, self.chart.parameters(self.value), self.chart.readable(u))

    @_Kept
    def asymmetry(self) -> np.ndarray:
        """How far each mesh point is from the point half a period on: nothing, at an equilibrium or on a double lap."""
        return self.nodes[:, 0] - self.at(self.mesh[:-1] + self.period / 2)

    @_Kept
    def amplitude(self) -> float:
        """Half the weighted root mean square of `asymmetry`."""
        weighted = self.asymmetry * self.unpack(self.weights)[0][:, 0]
        return (float((weighted * weighted).sum()) / len(self.widths)) ** 0.5 / 2

    @_Kept
    def drift(self) -> np.float64:
        """The slope of the parameter by the logarithm of the period, along the branch."""
        return self.tangent[-1] * self.period / self.widths.dot(self.unpack(self.tangent)[1])

    def growth(self, states: np.ndarray) -> np.ndarray:
        """The integral of each per-capita rate from the start to every mesh point, with ``states`` at the nodes."""
        rates = self.chart.system.growth(states[..., 1:, :], self.chart.parameters(self.value))
        return ((core.QUADRATURE @ rates) * self.widths[:, None]).cumsum(axis=-2)

    def _radau_steps(self, jacobians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The widths of steps that resolve these Jacobians at the nodes, and the orbit at each step's stages."""
        # Each interval is cut into steps of equal length. The last ends exactly on the next mesh point.
        cuts = np.fmin(self.widths * floquet.fastest_rates(jacobians) / floquet.REACH, MOST_CUTS)
        cuts = (cuts * min(1, MOST_RADAU_STEPS / (cuts.sum() + 1))).astype(int) + 1
        shares = (1 / cuts).repeat(cuts)
        places = (shares.cumsum() - shares)[:, None] + shares[:, None] * core.RADAU_NODES
        places[:, -1] -= self.chart.timetabled * SHORT_OF_SWITCH
        u = interpolate(self.powers, places.ravel()).reshape(len(shares), STAGES, -1)
        if not self.chart.timetabled:
            u[cuts.cumsum() - 1, -1] = np.concatenate([self.nodes[1:, 0], self.nodes[:1, 0]])
        return shares * self.widths.repeat(cuts), u

    def rare(self, members: Sequence[int]) -> RareGrowth:
        """How the variables ``members``, which are zero on this orbit, would grow together."""
        system, p, index = self.chart.system, self.chart.parameters(self.value), list(members)
        slopes = system.jacobian(self.chart.readable(self.nodes), p)[..., index, :][..., index]
        widths, u = self._radau_steps(np.ascontiguousarray(slopes))
        return RareGrowth(system, p, members, widths, self.chart.readable(u))

    @_Kept
    def _outside(self) -> tuple[np.ndarray, list[complex]]:
        """`invasion`, and the multipliers of all absent variables."""
        if not self.chart.invaders:
            return np.empty(0), []
        alone = self.growth(self.chart.readable(self.nodes))[-1]
        alone = np.where(self.chart.system.invariant & (alone > HOPELESS), alone, -np.inf)
        gains, multipliers, seen = [], list[complex](), set[int]()
        for members in self.chart.invaders:
            if len(members) == 1:
                gains.append(alone[members[0]])
                multipliers.append(math.exp(min(gains[-1], LARGEST_EXPONENT)))
                continue
            gains.append((block := self.rare(members)).gain)
            if unseen := [i for i in members if i not in seen]:  # nothing else feeds the part that is shared
                multipliers += (block if len(unseen) == len(members) else self.rare(unseen)).multipliers.tolist()
            seen.update(members)
        return np.array(gains), multipliers

    @property
    def invasion(self) -> np.ndarray:
        """The logarithm of the dominant multiplier of each of the chart's ``invaders``."""
        return self._outside[0]

    @_Kept
    def internal(self) -> np.ndarray:
        """The multipliers within the face, the trivial one first: its distance from 1 shows the error of the others."""
        jacobians = self.chart.rates(self.nodes, self.value)[1]
        if self.nodes.shape[2] == 2:  # Liouville's formula
            exponent = self.widths @ (jacobians[:, 1:, 0, 0] + jacobians[:, 1:, 1, 1]) @ core.QUADRATURE
            return np.array([1, np.exp(min(exponent, LARGEST_EXPONENT))], dtype=complex)
        widths, u = self._radau_steps(jacobians)
        f, f_u, _ = self.chart.rates(u, self.value)
        if self.chart.timetabled:  # the flow jumps, so the clock is taken apart from what it drives
            clock = self.chart.clock
            f, f_u = f * clock, f_u * (clock == clock[:, None])
        steps, flow = floquet.propagators(widths, f_u), f[:, -1].copy()
        values = floquet.multipliers(steps, flow)
        if abs(values[0] - 1) > ROUGH_FLOW:
            for _ in range(SMOOTHING_STEPS):
                flow = np.ascontiguousarray(np.einsum("jik,jk->ji", steps, np.roll(flow, 1, axis=0)))
            values = min(values, floquet.multipliers(steps, flow), key=lambda each: abs(each[0] - 1))
        if not self.chart.system.symbolic.totals:
            return values
        exponents = np.log(np.where(values[1:] == 0, NONZERO, values[1:])) / self.period
        own = np.exp(self.chart.own(exponents) * self.period)
        return np.append(values[0], np.where(abs(own.imag) < ROUNDING * abs(own), own.real, own))

    @_Kept
    def others(self) -> list[complex]:
        """All multipliers but the trivial one."""
        return self.internal.tolist()[1:] + self._outside[1]

    @property
    def multipliers(self) -> np.ndarray:
        """All multipliers, largest first."""
        return by_modulus([self.internal.item(0), *self.others])

    @property
    def resolves_growth(self) -> bool:
        """The multipliers within the face are finite, and the growth of every invader is defined."""
        return all(map(cmath.isfinite, self.internal.tolist())) and not any(map(math.isnan, self.invasion.tolist()))

    @_Kept
    def noise(self) -> float:
        """The doubt about a multiplier near 1. It is total on an orbit too near a saddle to tell its direction."""
        error = float(abs(self.internal[0] - 1))
        return LEAST_NOISE + NOISE_FACTOR * error if error < LOST else np.inf

    @property
    def neutral(self) -> bool:
        """A second multiplier is 1, as in a family of cycles round a centre."""
        return bool(abs(self.internal[1:] - 1).min() < self.noise < NEUTRAL_NOISE)

    @property
    def stable(self) -> bool | None:
        """None if the largest multiplier is too near the unit circle to tell, or is lost in the noise."""
        if self.noise == np.inf:  # the product of the multipliers is still right, and so are those of absent variables
            grows = abs(self.internal.prod()) > 1 or (self.invasion > 0).any()
            return False if grows else None
        excess = max(map(abs, self.others)) - 1
        return excess < 0 if abs(excess) > ON_CIRCLE else None


def by_modulus(values: Iterable[complex]) -> np.ndarray:
    return np.array(sorted(values, key=lambda value: (-abs(value), -value.imag)), dtype=complex)
