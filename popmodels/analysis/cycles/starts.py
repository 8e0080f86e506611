"""Where a branch of cycles starts: at a Hopf point, at a period doubling, or where a species invades a cycle."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from popmodels.analysis.cycles.collocation import NODES
from popmodels.analysis.cycles.orbit import FEWEST, Chart, Orbit, by_modulus, kept_positive, pack
from popmodels.analysis.tracing.point import Point
from popmodels.compile.system import compiled_system
from popmodels.model.model import Model, parameter_index, parameter_vector
from popmodels.model.system import TINY

SIZES = 2.0 ** np.arange(-80, 81)  # tried in turn, so that nothing depends on the units
FAINT = 1e-4  # the effect that a newcomer has on the growth rates over one period, at the start of its branch
SHIFT = 1e-10  # off a singular orbit, relative: well above rounding, and well below the error of the mesh
DOUBLINGS = 1  # levels of a cascade that are followed
MOST_BRANCHES = 20  # that start on other branches of cycles


@dataclass
class Start:
    """A bifurcation from which a branch is followed while it is ``open``: until some branch starts or ends there."""

    kind: str
    orbit: Orbit
    multipliers: np.ndarray  # of all ``laps``
    open: bool = True
    laps: int = 1
    doublings: int = 0
    species: int = -1  # that invades
    point: int = -1  # its place among the reported points

    def seed(self) -> Orbit:
        """A degenerate orbit whose tangent points along the new branch."""
        if self.kind == "hopf":
            return self.orbit
        return at_doubling(self.orbit) if self.laps == 2 else at_invasion(self.orbit, self.species)


class Survey:
    """The starts and the points that the branches of one diagram share."""

    def __init__(self, model: Model, name: str, lo: float, hi: float) -> None:
        self.model, self.name, self.lo, self.hi, self.index = model, name, lo, hi, parameter_index(model, name)
        self.starts: list[Start] = []
        self.points: list[Point] = []

    def add_hopf(self, point: Point) -> None:
        value, x = point.parameters[self.name], np.array([point.state[v] for v in self.model.variables], dtype=float)
        span = max((self.hi - self.lo) / 8, 1e-5 * abs(value))
        chart = Chart(
            compiled_system(self.model),
            np.array(parameter_vector(self.model)),
            np.arange(len(x)),
            x,
            x > 0,
            self.index,
            span,
        )
        chart.p[self.index] = value
        orbit, eigenvalues = at_hopf(chart, x, value, point.omega or np.nan)
        exponents = eigenvalues * orbit.period
        multipliers = np.exp(np.minimum(exponents.real, 700) + 1j * exponents.imag)
        multipliers[np.argsort(abs(abs(exponents.imag) - 2 * np.pi) + abs(exponents.real))[:2]] = 1
        self.starts.append(Start("hopf", orbit, by_modulus(multipliers)))

    def add(self, kind: str, orbit: Orbit, doublings: int = 0, species: int = -1, note: str = "") -> Start:
        """Record a bifurcation of ``orbit`` unless it is known already."""
        if known := self.find(kind, orbit, orbit.value, 1e-7 * max(abs(orbit.value), 1e-2 * orbit.chart.span)):
            return known
        laps = 2 if kind == "period-doubling" else 1
        self.report(kind, orbit, orbit.value, note)
        multipliers = (orbit.multipliers / np.maximum(1, abs(orbit.multipliers) * 1e-150)) ** laps
        follow = not note and (laps == 2 or species >= 0)
        self.starts.append(
            Start(kind, orbit, multipliers, follow, laps, doublings + laps - 1, species, len(self.points) - 1)
        )
        return self.starts[-1]

    def pending(self) -> Iterator[Start]:
        """The starts to follow, with those that turn up on the way. One that is passed over gets a note."""
        spare = MOST_BRANCHES
        for start in (start for start in self.starts if start.open):
            # On the way to a saddle-focus loop come endless folds, each with a doubling too close to it to be seen.
            folds = [other.orbit for other in self.starts if other.kind == "cycle-fold" and start.laps == 2]
            hidden = any(
                abs(fold.value - start.orbit.value) < 1e-3 * (self.hi - self.lo)
                and abs(fold.period / start.orbit.period - 1) < 0.05
                for fold in folds
            )
            if start.kind == "hopf" or (spare and start.doublings <= DOUBLINGS and not hidden):
                spare -= start.kind != "hopf"
                yield start
            else:
                self.points[start.point] = replace(
                    self.points[start.point], note="the branch born here is not followed"
                )

    def find(self, kind: str, near: Orbit, value: float, slack: float) -> Start | None:
        """The known bifurcation within ``slack`` of ``value`` whose orbit is like ``near``."""
        size = abs(near.extremes).max(axis=0) + np.where(near.chart.system.invariant, 0, near.chart.units) + 1e-300
        found = [
            (abs((start.orbit.extremes - near.extremes) / size).max() + abs(start.orbit.period / near.period - 1), i)
            for i, start in enumerate(self.starts)
            if start.kind == kind and abs(start.orbit.value - value) <= slack
        ]
        return self.starts[min(found)[1]] if found and min(found)[0] < 0.05 else None

    def report(self, kind: str, orbit: Orbit, value: float, note: str) -> None:
        states = orbit.chart.states(orbit.nodes.reshape(-1, orbit.nodes.shape[2]))
        speeds = abs(orbit.chart.system.field(states, orbit.chart.parameters(orbit.value)))
        slowest = states[np.argmin((speeds / (speeds.max(axis=0) + 1e-300)).sum(axis=1))]
        state = dict(zip(self.model.variables, slowest.tolist(), strict=True))
        if kind == "infinite-period":  # several loops may close at one saddle
            for other in self.points:
                apart = abs(slowest - list(other.state.values())) > 1e-2 * np.ptp(states, axis=0)
                if (
                    other.kind == kind
                    and math.isclose(other.parameters[self.name], value, rel_tol=1e-7)
                    and not apart.any()
                ):
                    return
        self.points.append(Point(kind, {self.name: float(value)}, state, period=orbit.period, note=note))


def at_hopf(chart: Chart, x: np.ndarray, value: float, omega: float) -> tuple[Orbit, np.ndarray]:
    """The equilibrium ``x`` as an orbit of zero amplitude, and the eigenvalues there."""
    system, p = chart.system, chart.parameters(value)
    present = np.flatnonzero(~system.invariant | (x > 0))
    near = np.where(system.invariant, np.maximum(x, TINY), x)
    jacobian = system.jacobian(near, p)
    values, vectors = np.linalg.eig(jacobian[np.ix_(present, present)])
    critical = np.argmin(abs(values - 1j * omega))
    q, adjoint = np.zeros(system.n, complex), np.zeros(system.n, complex)
    q[present], adjoint[present] = vectors[:, critical], np.linalg.pinv(vectors)[critical]
    phases = np.exp(2j * np.pi * (np.arange(FEWEST)[:, None] + NODES) / FEWEST)
    wave = (phases[..., None] * q).real

    # The unit of a variable is its amplitude when the linearisation starts to fail.
    steps = SIZES[:, None, None] * wave[:, 0]
    rates = system.field(x + steps, p)
    errors = (rates - system.field(x, p) - steps @ jacobian.T)[..., present] @ adjoint[present]
    linear = abs(errors).max(axis=1) < 0.05 * omega * SIZES
    failing = np.flatnonzero(linear[:-2] & linear[1:-1] & ~linear[2:] & (SIZES[2:] > 1e-9 * abs(x) @ abs(adjoint)))
    chosen = failing[0] + 1 if len(failing) else len(SIZES) // 2
    driven = np.nan_to_num(abs(rates[chosen]).max(axis=0)) / (omega + abs(jacobian.diagonal()))
    units = np.maximum(4 * np.maximum(SIZES[chosen] * abs(q), driven), 1e-2 * abs(x))
    units = np.where(units > 1e-12 * units.max(), units, SIZES[chosen])
    still = system.density & (x == 0) & (abs(q) < 1e-12)
    for _ in range(system.n):  # a variable at zero stays there if the others cannot move it
        moved = np.where(still, 0.0, x + 1e-2 * units * np.sqrt(np.arange(2, system.n + 2)))
        still &= system.field(moved, p) == 0
    chart = replace(chart, present=present, units=np.where(still, 0.0, units), logs=kept_positive(system, p, x))

    shape = np.where(still, 0.0, wave)[..., present] / np.where(chart.logged, x[present], chart.unit)
    log_widths = np.full(FEWEST, np.log(2 * np.pi / omega / FEWEST))
    z = pack(np.broadcast_to(chart.coordinates(x), shape.shape), log_widths, value)
    return _directed(chart, z, shape), np.append(values, jacobian.diagonal()[chart.absent])


def at_doubling(orbit: Orbit) -> Orbit:
    """Two laps of an orbit that has the multiplier -1."""
    log_widths = orbit.unpack(orbit.z)[1]
    twice = Orbit(orbit.chart, pack(np.tile(orbit.nodes, (2, 1, 1)), np.tile(log_widths, 2), orbit.value))
    # The equations are singular here, and their null vector is the one solution that changes sign after a lap.
    probe = np.sin(np.arange(orbit.nodes.size) ** 2.0)
    border = twice.metric * pack(np.append(probe, -probe), np.zeros(2 * len(log_widths)), 0.0)
    # As in inverse iteration, a slight shift keeps the last pivot from being exactly zero.
    shifted = twice.z + SHIFT * np.sin(np.arange(len(twice.z)) ** 2.0) / twice.weights
    moves, stretches = twice.unpack(twice.newton(shifted, border)[1])
    half = len(log_widths)
    return _directed(orbit.chart, twice.z, moves - np.roll(moves, half, axis=0), stretches - np.roll(stretches, half))


def at_invasion(orbit: Orbit, species: int) -> Orbit:
    """An orbit on which ``species`` neither grows nor declines, with a trace of that species added."""
    states = orbit.chart.states(orbit.nodes, TINY)
    resident = orbit.growth(states)
    profile = np.interp(np.arange(len(resident))[:, None] + NODES, range(len(resident) + 1), [0, *resident[:, species]])
    units = np.where(orbit.chart.system.invariant | (orbit.chart.units == 0), 1.0, orbit.chart.units)
    profile -= profile.max()
    for size in SIZES[::2]:
        states[..., species] = np.maximum(size * np.exp(profile), TINY)
        if not abs((orbit.growth(states) - resident) / units).max() < FAINT:
            break
    present = np.append(orbit.chart.present, species)
    nodes = np.concatenate([orbit.nodes, (profile + np.log(size))[..., None]], axis=2)
    shape = np.broadcast_to(present == species, nodes.shape).astype(float)
    return _directed(replace(orbit.chart, present=present), pack(nodes, np.log(orbit.widths), orbit.value), shape)


def _directed(chart: Chart, z: np.ndarray, moves: np.ndarray, stretches: np.ndarray | None = None) -> Orbit:
    orbit = Orbit(chart, z, pack(moves, np.zeros(len(moves)) if stretches is None else stretches, 0.0))
    orbit.tangent /= orbit.norm(orbit.tangent)
    return orbit
