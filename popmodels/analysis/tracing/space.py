"""The space of states and varying parameters in which curves are followed: its coordinates, bounds and faces."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from popmodels.analysis.tracing.point import Point
from popmodels.compile.kernels import Kernel
from popmodels.compile.system import CompiledSystem, compiled_system
from popmodels.model.coordinates import ASINH, Coordinates, typical_sizes
from popmodels.model.errors import ModelError, interval
from popmodels.model.model import Model, parameter_index, parameter_vector, require_model
from popmodels.model.system import TINY, derivative

# Units and bounds, from a sample of equilibria.
STAND_IN = 1e-95  # a smaller value in the sample is a multiple of TINY, and stands for zero
SPAN = 1e-15  # and so does one that is lost in the rounding of its variable's largest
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

# Invasion by one species at a time.
INVADER = 1e-60  # far too rare to affect a rate, yet far commoner than the other absent species, at TINY
SAME_RATE = 1e-6  # relative; where rates depend on the ratio of rare species, they differ by far more
SAME_ZERO = 1e-20  # rates that vanish with INVADER, even as its square root, differ by less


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
    for column, typical in zip(sizes.T.tolist(), typical_sizes(model, sizes.max(initial=0) or 1.0), strict=True):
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
        z[:, : self.n] = np.maximum(z[:, : self.n], np.where(self.system.density, TINY, -np.inf))
        return z

    def evaluate(self, kernel: Kernel, v: np.ndarray) -> np.ndarray:
        """A kernel at each row of ``v``."""
        z = self.arguments(v)
        return kernel(z[:, : self.n], z[:, self.n :])

    def inside(self, v: np.ndarray) -> np.ndarray:
        """Whether each row of ``v`` lies in the model's domain."""
        z = self.arguments(v)
        return self.system.inside(z[:, : self.n], z[:, self.n :])

    def linearise(self, v: np.ndarray, face: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Jacobian within a face, the absent species' growth rates, and the size of the terms behind each row."""
        rates, scale = self.evaluate(self.kernel, v), self.stretch(v)
        weight = np.where(self.system.invariant & face, scale[:, : self.n] * np.tanh(v[:, : self.n]), 1.0)
        slopes = weight[:, :, None] * rates[:, :, 1:]
        moving = np.append(face, np.ones(len(self.ranges), dtype=bool))
        size = (np.abs(slopes[:, :, moving]) * scale[:, None, moving]).sum(axis=2)
        size /= np.where(face, scale[:, : self.n], 1.0)
        jacobian = slopes[:, face][:, :, np.flatnonzero(face)]
        return np.where(np.isfinite(jacobian), jacobian, 0.0), rates[:, ~face, 0], size

    def face(self, v: np.ndarray) -> np.ndarray:
        """Which variables are free to move: all but the species that are absent and stay so."""
        return ~self.system.invariant | (v[..., : self.n] > NEAR_ZERO)

    def invasion(self, v: np.ndarray, face: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each absent species' growth rate when it invades alone, and whether that has no limit as all become rare.

        It has none where the field has no derivative, as at the origin of a ratio-dependent model.
        """
        absent = np.flatnonzero(~face)
        alone = np.repeat(v[None], len(absent) + 1, axis=0)  # a copy of v for each invader, and one with none
        alone[np.arange(len(absent)), :, absent] = INVADER
        rates = self.evaluate(self.kernel, alone.reshape(-1, v.shape[1]))[:, absent, 0]
        rates = rates.reshape(len(alone), len(v), len(absent))
        differs = np.ptp(rates, axis=0) > SAME_RATE * np.abs(rates).max(axis=0) + SAME_ZERO
        return rates[:-1].diagonal(axis1=0, axis2=2), 2 * differs.sum(axis=0) > len(v)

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
