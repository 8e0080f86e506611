"""The space of states and varying parameters in which curves are followed: its coordinates, bounds and faces."""

import functools
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from popmodels.analysis.linear import NONZERO
from popmodels.analysis.tracing.point import Point
from popmodels.analysis.tracing.tracer import STAND_IN
from popmodels.compile.kernels import Kernel
from popmodels.compile.system import CompiledSystem, compiled_system
from popmodels.model.coordinates import ASINH, Coordinates, typical_sizes
from popmodels.model.errors import ModelError, interval
from popmodels.model.model import Model, parameter_index, parameter_vector, require_model
from popmodels.model.system import TINY, derivative
from popmodels.model.totals import total_weights

# Units and bounds, from a sample of equilibria.
SPAN = 1e-15  # a value that is lost in the rounding of its variable's largest stands for zero
UNIT_SHARE = 0.1  # of a variable's smallest value, so that steps are still relative there
OUTLIER = 1e-3  # the smallest value counts as at least this share of the next, since it may be about to vanish
RANGE_SHARE = 0.01  # of its larger end, the unit of a range that holds zero: two decades get relative steps
FAR = 1e6  # a variable this many times the largest that was sampled is taken to be unbounded
LEAST_STEPS = 50  # across a range, so that even a straight branch is tested, and drawn, at that many places
SCATTER = 3  # starts reach this multiple of the largest value, as branches between the samples may be larger

# What counts as equal, in coordinates.
NOISE = 1e-12  # what rounding leaves of a coordinate that is zero, or on a bound
DECIMALS = 9  # the decimals that the tracer's tolerance makes sure of
NEAR_ZERO = 10.0**-DECIMALS
NEAR_END = 3e-10  # a path may stall a few of the tracer's shortest steps from a singular end of a range
ASIDE = 0.02  # near enough to be within a step, and far enough for slopes that vanish at a point to show

# A pole shows when one absent population arrives while the others are first rare, and then far rarer.
ARRIVED, RARE = 1e-3, 1e-75  # in coordinates: enough to count in a rate; and half way, in decades, to TINY
DIVERGES = 1e6  # a rate then grows by more than this, even at a pole of order 0.1; a logarithm only doubles


def checked_range(model: Model, name: str, span: Any) -> tuple[float, float]:
    """The range of a parameter that is to be varied, or an error that says what is wrong with either."""
    index, system = parameter_index(require_model(model), name), compiled_system(model)
    lo, hi = interval(span, f"range of {name}")
    if not any(rate.has(system.symbolic.p[index]) for rate in system.symbolic.g):
        raise ModelError(f"Parameter {name} does not appear in the equations, so varying it changes nothing.")
    return lo, hi


@functools.cache
def _rates(system: CompiledSystem, parameters: tuple[int, ...]) -> Kernel:
    """Each ``g`` and its derivatives by the variables and ``parameters``. This one kernel serves every face."""
    by = [*system.symbolic.x, *(system.symbolic.p[i] for i in parameters)]
    return system.kernel([[g, *(derivative(g, symbol) for symbol in by)] for g in system.symbolic.g])


def _extremes(model: Model, states: np.ndarray) -> np.ndarray:
    """Rows of each variable's smallest and largest size in a sample; its typical size, if it is always zero there."""
    sizes = np.where(np.abs(states) > STAND_IN, np.abs(states), 0.0)
    extremes = []
    usual = typical_sizes(model, sizes.max(initial=0) or 1.0)
    for weights in np.abs(total_weights(model)):  # a part of a total is no larger than that, whatever its unit
        if total := (sizes @ weights).max(initial=0):
            usual[weights > 0] = np.minimum(usual[weights > 0], total / weights[weights > 0])
    for column, typical in zip(sizes.T.tolist(), usual, strict=True):
        least = SPAN * max(column, default=0.0)
        seen = sorted(size for size in column if size > least) or [typical]
        extremes.append((max(seen[0], OUTLIER * seen[:2][-1]), seen[-1]))
    return np.transpose(extremes)


class Space:
    """A model's variables, then the parameters that vary, in the tracer's coordinates ``v = asinh(u / unit)``.

    The variables take their units from ``states``, a sample of equilibria. They are bounded at the size ``far``, by
    default FAR times their largest in the sample.
    """

    def __init__(
        self, model: Model, ranges: Mapping[str, tuple[float, float]], states: np.ndarray, far: float | None = None
    ) -> None:
        self.model, self.ranges = model, dict(ranges)
        self.system, self.p = compiled_system(model), parameter_vector(model)
        self.n = n = self.system.n
        self.least = np.where(self.system.density, TINY, -np.inf)  # the values that the rates are given
        self.populations, self.totals = self.system.populations, total_weights(model) != 0
        self._members = np.zeros((len(self.populations), n), dtype=bool)
        for row, members in zip(self._members, self.populations, strict=True):
            row[list(members)] = True
        self._varied = tuple(parameter_index(model, name) for name in ranges)
        self.positions = np.array([*range(n), *(n + i for i in self._varied)])
        self.lo, self.hi = np.reshape(list(ranges.values()), (-1, 2)).T

        smallest, self.largest = _extremes(model, states)
        ends = np.sort(np.abs([self.lo, self.hi]), axis=0)
        self.unit = np.append(UNIT_SHARE * smallest, np.where(self.lo * self.hi > 0, ends[0], RANGE_SHARE * ends[1]))
        self.coordinates = Coordinates(np.full(len(self.unit), ASINH), self.unit)
        bound = FAR * self.largest if far is None else np.full(n, far)
        self.lower = self.encode(np.append(np.where(self.system.density, TINY, -bound), self.lo))
        self.upper = self.encode(np.append(bound, self.hi))
        self.stride = np.append(np.full(n, np.inf), (self.hi - self.lo) / LEAST_STEPS)

    @functools.cached_property
    def kernel(self) -> Kernel:
        """A row for each variable: its rate ``g``, and the derivatives of that by each of the space's values."""
        return _rates(self.system, self._varied)

    def encode(self, u: np.ndarray) -> np.ndarray:
        """Coordinates from values."""
        return self.coordinates.encode(np.where(u == 0, TINY, u))

    def decode(self, v: np.ndarray) -> np.ndarray:
        """Values from coordinates, with zeros and the ends of the ranges exact."""
        u = self.coordinates.decode(np.where(np.abs(v) < NOISE, 0, np.clip(v, self.lower, self.upper)))
        near = NEAR_END * np.minimum(1.0, self.upper - self.lower)
        for ends, bound in ((self.lo, self.lower), (self.hi, self.upper)):
            u[..., self.n :] = np.where((np.abs(v - bound) < near)[..., self.n :], ends, u[..., self.n :])
        return u

    def stretch(self, v: np.ndarray) -> np.ndarray:
        """The change in each value that one unit of its coordinate stands for."""
        return self.coordinates.stretch(v)

    def arguments(self, v: np.ndarray) -> np.ndarray:
        """For each row of ``v``, the state followed by all of the model's parameters."""
        z = np.empty((len(v), self.n + len(self.p)))
        z[:, self.n :] = self.p
        z[:, self.positions] = self.coordinates.decode(v)
        z[:, : self.n] = np.maximum(z[:, : self.n], self.least)
        return z

    def evaluate(self, kernel: Kernel, v: np.ndarray) -> np.ndarray:
        """A kernel at each row of ``v``."""
        z = self.arguments(v)
        return kernel(z[:, : self.n], z[:, self.n :])

    def inside(self, v: np.ndarray) -> np.ndarray:
        """Whether each row of ``v`` lies in the model's domain."""
        z = self.arguments(v)
        return self.system.inside(np.where(np.abs(z) < STAND_IN, 0.0, z)[:, : self.n], z[:, self.n :])

    def jacobian(self, z: np.ndarray, face: np.ndarray) -> np.ndarray:
        """The Jacobian at each row of `arguments`, which are equilibria on a face. An undefined slope is zero."""
        n, invariant = self.n, self.system.invariant
        rates = self.kernel(z[:, :n], z[:, n:])
        slopes = np.where(invariant, z[:, :n], 1.0)[:, :, None] * rates[:, :, 1 : n + 1]
        slopes[~np.isfinite(slopes)] = 0.0
        absent = np.flatnonzero(invariant & ~face)
        slopes[:, absent, absent] = rates[:, absent, 0]
        return slopes

    def linearise(self, v: np.ndarray, face: np.ndarray) -> np.ndarray:
        """The Jacobian within a face, at each row of ``v``."""
        return self.jacobian(self.arguments(v), face)[:, face][:, :, face]

    def relative_rates(self, v: np.ndarray, moving: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each ``g`` and its slopes by the coordinates ``moving``, as shares of the slopes' sum in size.

        That sum is also taken close by, since a whole row may vanish where branches cross.
        """
        aside = v.copy()
        aside[:, moving] += ASIDE * np.sin(moving + 1)
        rates = self.evaluate(self.kernel, np.vstack([v, aside])).reshape(2, len(v), self.n, -1)
        slopes = rates[..., moving + 1] * self.stretch(v)[:, None, moving]
        slopes[~np.isfinite(slopes)] = 0.0
        size = np.abs(slopes).sum(axis=3).max(axis=0) + NONZERO
        return rates[0, :, :, 0] / size, slopes[0] / size[:, :, None]

    def face(self, v: np.ndarray) -> np.ndarray:
        """Which variables are free to move: all but the members of populations that are absent, and so stay."""
        return ~(~((v[..., : self.n] > NEAR_ZERO) @ self._members.T) @ self._members)

    def face_without(self, absent: Iterable[tuple[int, ...]]) -> np.ndarray:
        """The face on which these populations are absent."""
        face = np.ones(self.n, dtype=bool)
        face[[i for members in absent for i in members]] = False
        return face

    def absent(self, face: np.ndarray) -> list[tuple[int, ...]]:
        """The populations that are absent on a face."""
        return list(itertools.compress(self.populations, ~(self._members @ face)))

    def has_rates(self, v: np.ndarray, face: np.ndarray) -> bool:
        """Whether a point of a face can be an equilibrium: something makes up each total, and it is not a pole."""
        if not (self.totals @ face).all():
            return False
        arrivals = self._members[~(self._members @ face)]
        if len(arrivals) < 2:
            return True
        trials = np.tile(v, (2, len(arrivals), 1))
        trials[0, :, : self.n][:, ~face] = RARE
        trials[:, :, : self.n][:, arrivals] = ARRIVED
        rare, rarer = np.abs(self.evaluate(self.kernel, trials.reshape(-1, len(v)))[:, :, 0]).reshape(2, -1, self.n)
        return not (rarer > DIVERGES * rare)[arrivals].any()

    def on_zero_edge(self, v: np.ndarray) -> bool:
        """Whether all of ``v`` lies where a range ends at zero. Terms drop out there, and models degenerate."""
        return bool(((self.lo * self.hi == 0) & (np.abs(v[:, self.n :]) < NEAR_ZERO).all(axis=0)).any())

    def scatter(self, count: int) -> np.ndarray:
        """Starts spread over the ranges and over several decades of each variable, the same at every call."""
        high = self.encode(np.append(SCATTER * self.largest, self.hi))
        low = np.append(np.where(self.system.density, 0.0, -high[: self.n]), self.lower[self.n :])
        return low + (high - low) * np.random.default_rng(0).random((count, len(low)))

    def order(self, v: np.ndarray) -> list[float]:
        """A key that sorts by the parameters and then by the state, in which rounding error breaks no tie."""
        return [round(each, DECIMALS) for each in (*v[self.n :].tolist(), *v[: self.n].tolist())]

    def point(self, kind: str, v: np.ndarray, **fields: Any) -> Point:
        """A bifurcation at ``v``."""
        u = self.decode(v).tolist()
        parameters = dict(zip(self.ranges, u[self.n :], strict=True))
        return Point(kind, parameters, dict(zip(self.model.variables, u[: self.n], strict=True)), **fields)
