"""Curves in the space of states and parameters: finding them without a start, and the zeros of tests along them."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from popmodels.analysis.tracing import tracer
from popmodels.analysis.tracing.point import Point
from popmodels.compile.kernels import Kernel
from popmodels.compile.system import CompiledSystem, compiled_system
from popmodels.model.coordinates import ASINH, Coordinates
from popmodels.model.errors import ModelError, interval
from popmodels.model.model import Model, parameter_index, parameter_vector, require_model
from popmodels.model.system import TINY, derivative

FAR = 1e6  # a variable this many times the largest that was sampled is taken to be unbounded
FINEST = 1e-8  # the spacing to which a path is refined round a zero
UNFINISHED = ("stalled", "too-long")

# Points and tangents to the values of some tests, one in each column, and the rounding error of those values.
Tests = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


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


class Space:
    """A model's variables, then the parameters that vary, in the tracer's coordinates ``v = asinh(u / unit)``.

    The variables take their units from ``states``, a sample of equilibria.
    """

    def __init__(self, model: Model, ranges: Mapping[str, tuple[float, float]], states: np.ndarray) -> None:
        self.model, self.system, self.ranges, self.n = (
            model,
            compiled_system(model),
            dict(ranges),
            compiled_system(model).n,
        )
        indices = tuple(parameter_index(model, name) for name in ranges)
        self.kernel = _rates(self.system, indices)
        self.positions = np.array([*range(self.n), *(self.n + i for i in indices)])
        self.lo, self.hi = np.array(list(ranges.values())).T
        everything = np.abs(states[np.abs(states) > 1e-100])
        small, large = [], []
        for name, column in zip(model.variables, np.abs(states.T), strict=True):
            sizes = column[column > 1e-15 * column.max(initial=1e-80)].tolist()
            sizes = sorted(sizes or [abs(model.initial.get(name, 0)) or everything.max(initial=0) or 1.0])
            small.append(0.1 * max(sizes[0], 1e-3 * sizes[:2][-1]))  # the smallest may be about to vanish
            large.append(sizes[-1])
        ends = np.sort(np.abs([self.lo, self.hi]), axis=0)
        self.unit = np.append(small, np.where(self.lo * self.hi > 0, ends[0], 0.01 * ends[1]))
        self.coordinates = Coordinates(np.full(len(self.unit), ASINH), self.unit)
        self.largest = np.array(large)
        self.lower = self.encode(np.append(np.where(self.system.density, TINY, -FAR * self.largest), self.lo))
        self.upper = self.encode(np.append(FAR * self.largest, self.hi))
        self.stride = np.append(np.full(self.n, np.inf), (self.hi - self.lo) / 50)

    def encode(self, u: np.ndarray) -> np.ndarray:
        """Coordinates from values."""
        return self.coordinates.encode(np.where(u == 0, TINY, u))

    def decode(self, v: np.ndarray) -> np.ndarray:
        """Values from coordinates, with zeros and the ends of the ranges exact."""
        u = self.coordinates.decode(np.where(np.abs(v) < 1e-12, 0, np.clip(v, self.lower, self.upper)))
        near = 3e-10 * np.minimum(1.0, self.upper - self.lower)  # a path may stall that far from a singular end
        for ends, bound in ((self.lo, self.lower), (self.hi, self.upper)):
            u[..., self.n :] = np.where((np.abs(v - bound) < near)[..., self.n :], ends, u[..., self.n :])
        return u

    def stretch(self, v: np.ndarray) -> np.ndarray:
        """The change in each value that one unit of its coordinate stands for."""
        return self.coordinates.stretch(v)

    def arguments(self, v: np.ndarray) -> np.ndarray:
        """For each row of ``v``, the state followed by all of the model's parameters."""
        z = np.empty((len(v), self.n + len(parameter_vector(self.model))))
        z[:, self.n :] = parameter_vector(self.model)
        z[:, self.positions] = self.coordinates.decode(v)
        z[:, : self.n] = np.maximum(z[:, : self.n], np.where(self.system.density, TINY, -np.inf))
        return z

    def evaluate(self, kernel: Kernel, v: np.ndarray) -> np.ndarray:
        """A kernel at each row of ``v``."""
        z = self.arguments(v)
        return kernel(z[:, : self.n], z[:, self.n :])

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
        return ~self.system.invariant | (v[..., : self.n] > 1e-9)

    def invasion(self, v: np.ndarray, face: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each absent species' growth rate when it invades alone, and whether that has no limit as all become rare.

        It has none where the field has no derivative, as at the origin of a ratio-dependent model.
        """
        absent = np.flatnonzero(~face)
        alone = np.repeat(v[None], len(absent) + 1, axis=0)
        alone[np.arange(len(absent)), :, absent] = 1e-60
        rates = self.evaluate(self.kernel, alone.reshape(-1, v.shape[1]))[:, absent, 0].reshape(
            len(alone), len(v), len(absent)
        )
        differs = np.ptp(rates, axis=0) > 1e-6 * np.abs(rates).max(axis=0) + 1e-20
        return rates[:-1].diagonal(axis1=0, axis2=2), 2 * differs.sum(axis=0) > len(v)

    def on_zero_edge(self, v: np.ndarray) -> bool:
        """Whether all of ``v`` lies where a range ends at zero. Terms drop out there, and models degenerate."""
        return bool(((self.lo * self.hi == 0) & (np.abs(v[:, self.n :]) < 1e-9).all(axis=0)).any())

    def scatter(self, count: int) -> np.ndarray:
        """Starts spread over the ranges and over several decades of each variable, the same at every call."""
        high = self.encode(np.append(3 * self.largest, self.hi))
        low = np.append(np.where(self.system.density, 0.0, -high[: self.n]), self.lower[self.n :])
        return low + (high - low) * np.random.default_rng(0).random((count, len(low)))

    def order(self, v: np.ndarray) -> list[float]:
        """A key that sorts by the parameters and then by the state, in which rounding error breaks no tie."""
        return [round(each, 9) for each in (*v[self.n :].tolist(), *v[: self.n].tolist())]

    def point(self, kind: str, v: np.ndarray, **fields: Any) -> Point:
        """A bifurcation at ``v``."""
        u = self.decode(v).tolist()
        parameters = dict(zip(self.ranges, u[self.n :], strict=True))
        return Point(kind, parameters, dict(zip(self.model.variables, u[: self.n], strict=True)), **fields)


@dataclass
class Path:
    """Points of a curve in order, their unit tangents, and why it stops at either end."""

    v: np.ndarray
    t: np.ndarray
    ends: tuple[str, str]

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of ``points``, the nearest place on the path's chords, and that chord."""
        chords = np.diff(self.v, axis=0)
        offsets = points[:, None] - self.v[:-1]
        share = np.clip(np.einsum("pcd,cd->pc", offsets, chords) / ((chords**2).sum(axis=1) + 1e-300), 0, 1)
        offsets -= share[:, :, None] * chords
        best = np.einsum("pcd,pcd->pc", offsets, offsets).argmin(axis=1)
        return points - offsets[np.arange(len(points)), best], chords[best]


@dataclass
class Zero:
    """Where a test changes sign, with the points of the path a little before and after."""

    test: int
    v: np.ndarray
    t: np.ndarray
    beside: Path
    jump: bool = False  # it changes sign without passing through zero
    width: float = 0.0  # of the bracket


class Problem:
    """The equilibria within a face, perhaps under a further condition, as equations for the tracer.

    Coordinates that are neither in ``face`` nor among ``parameters`` keep their values in ``fixed``. The
    ``condition`` is imposed once for each of ``minors``, a list of columns of the Jacobian; the first list also gives
    the rows. The rate of the variable ``redundant`` is left out.
    """

    def __init__(
        self,
        space: Space,
        face: np.ndarray,
        parameters: Sequence[int],
        fixed: np.ndarray,
        condition: int = tracer.SINGULAR,
        minors: Sequence[Sequence[int]] = (),
        redundant: int = -1,
    ) -> None:
        self.space, self.face, system = space, face, space.system
        self.free = free = np.array([*np.flatnonzero(face), *(space.n + k for k in parameters)], dtype=np.int64)
        self.fixed = np.append(TINY / space.unit[: space.n], fixed[space.n :])
        columns = np.array(minors, dtype=np.int64, ndmin=2)[: len(minors)]
        self.equations = tracer.Equations(
            *(
                space.kernel.address,
                space.n,
                space.kernel.shape[1],
                system.margin.address,
                len(system.symbolic.margins),
            ),
            *(space.arguments(self.fixed[None])[0], space.positions[free], free + 1),
            np.array([i for i in np.flatnonzero(face) if i != redundant], dtype=np.int64),
            *(system.invariant, space.unit[free], space.lower[free], space.upper[free], space.stride[free]),
            *(condition, columns[:1].flatten(), columns),
        )
        self.paths: list[Path] = []

    def _widen(self, v: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, tangents = np.tile(self.fixed, (len(v), 1)), np.zeros((len(v), len(self.fixed)))
        points[:, self.free], tangents[:, self.free] = v, t
        return points, tangents

    def correct(self, v: np.ndarray, t: np.ndarray, roam: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points of the curve near ``v`` in the planes normal to ``t``, their tangents, and orientations (0: none)."""
        v, t, orientation = v.take(self.free, axis=1), t.take(self.free, axis=1), np.empty(len(v))
        tracer.correct(self.equations, v, t, roam, orientation)
        return *self._widen(v, t), orientation

    def follow(self, starts: np.ndarray) -> Iterator[Path]:
        """Every curve, not followed before, that Newton's method reaches from one of ``starts``."""
        skew = np.tile(np.sin(np.arange(1.0, starts.shape[1] + 1)), (len(starts), 1))  # in no special direction
        v, t, orientation = self.correct(starts, skew, roam=True)
        # Only where the solutions form a curve, rather than a surface, does a disturbed point come back to its place.
        again, _, found = self.correct(v + 1e-6 * (skew - (skew * t).sum(axis=1)[:, None] * t), t)
        keep = (orientation * found != 0) & (np.abs(again - v).max(axis=1) < 1e-8)
        keep &= (self.space.face(v) >= self.face).all(axis=1)
        keep &= ((v > self.space.lower - 1e-12) & (v < self.space.upper + 1e-12)).all(axis=1)
        v, t, orientation = v[keep], t[keep], orientation[keep]
        for i in range(200):
            if not len(v):
                return
            if fresh := i == len(self.paths):
                self.paths.append(self._trace(v[0], t[0], orientation[0]))
                if not self.space.on_zero_edge(self.paths[i].v):
                    yield self.paths[i]
            on_path = self.correct(*self._through(self.paths[i], v))[0]
            new = np.abs(on_path - v).max(axis=1) > 1e-6
            new[0] &= not fresh
            v, t, orientation = v[new], t[new], orientation[new]
        raise ModelError("There are over 200 branches with the same species present. Narrow the range or the domain.")

    @staticmethod
    def _through(path: Path, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places, chords = path.nearest(points)
        return places, np.where(np.abs(chords).sum(axis=1)[:, None] > 0, chords, path.t[0])

    def _trace(self, start: np.ndarray, tangent: np.ndarray, orientation: float) -> Path:
        halves = []
        for way in (1.0, -1.0):
            v, t = np.empty((2, tracer.MOST_POINTS, len(self.free)))
            v[0], t[0] = start[self.free], way * tangent[self.free]
            count, stop = tracer.trace(self.equations, v, t, way * orientation)
            v, t = self._widen(v[:count], way * t[:count])
            if stop == tracer.CLOSED:
                return Path(v, way * t, ("closed", "closed"))
            halves.append(Path(v, t, (self._reason(v[-1], way * t[-1], stop),) * 2))
        ahead, behind = halves
        skip = int(len(ahead.v) + len(behind.v) > 2)  # the start is in both, and a path needs two points
        v, t = np.vstack([behind.v[::-1], ahead.v[skip:]]), np.vstack([behind.t[::-1], ahead.t[skip:]])
        ends = behind.ends[0], ahead.ends[0]
        first, last = (self.space.order(v[end]) for end in (0, -1))
        return Path(v, t, ends) if first <= last else Path(v[::-1], -t[::-1], ends[::-1])

    def _reason(self, v: np.ndarray, t: np.ndarray, stop: int) -> str:
        """Why a path ends at ``v``. It stalls just short of an edge at which the equations are singular."""
        space, n = self.space, self.space.n
        if stop == tracer.TOO_LONG:
            return "too-long"
        beyond = v + (1e-4 if stop == tracer.STALLED else 1e-6) * t
        out = (beyond < space.lower - 1e-13) | (beyond > space.upper + 1e-13)
        room = np.minimum(v - space.lower, space.upper - v)[self.free[self.free >= n]]
        if out[n:].any() or (stop == tracer.STALLED and (room < 1e-8).any()):
            return "range"
        around = v + 1e-3 * np.vstack([np.eye(len(v)), -np.eye(len(v))])
        if stop == tracer.STALLED and not (space.evaluate(space.system.margin, around) > 0).all():
            return "left-domain"
        if out.any():
            return "left-feasible" if (np.abs(v[out]) < 1).all() else "unbounded"
        return "stalled"

    def zeros(self, path: Path, tests: Tests) -> list[Zero]:
        """Where the tests change sign, in order along the path.

        An interval is subdivided as long as a test, changing twice as fast as it does there or next door, could reach
        zero within it. That closes in on each change of sign, and also on a pair of them within one step.
        """
        v, t = path.v, path.t
        values, noise = tests(v, t)
        for _ in range(8):
            size = np.where(np.abs(values) > noise, np.abs(values), 0.0)
            chords = v[1:] - v[:-1]
            h = np.sqrt((chords**2).sum(axis=1))
            slope = np.zeros((len(h) + 2, values.shape[1]))
            slope[1:-1] = np.abs(values[1:] - values[:-1]) / (h[:, None] + 1e-300)
            reach = 2 * h[:, None] * np.fmax(slope[1:-1], np.fmax(slope[:-2], slope[2:]))
            height = size[1:] + size[:-1]
            doubtful = np.flatnonzero(((height > 0) & (height < reach)).any(axis=1) & (h > FINEST))
            if not len(doubtful) or len(v) + 15 * len(doubtful) > 5 * tracer.MOST_POINTS:
                break
            at, share = np.repeat(doubtful, 15), np.tile(np.arange(1, 16) / 16, len(doubtful))
            guess = v[at] + share[:, None] * chords[at]
            new, new_t, found = self.correct(guess, chords[at])
            good = (found != 0) & (np.abs(new - guess).max(axis=1) < 0.2 * h[at])
            good &= (new_t * chords[at]).sum(axis=1) > 0.9 * h[at]
            if not good.any():
                break
            order = np.argsort(np.append(np.arange(len(v)), (at + share)[good]))
            more = new[good], new_t[good], *tests(new[good], new_t[good])
            v, t, values, noise = (np.vstack(pair)[order] for pair in zip((v, t, values, noise), more, strict=True))

        s = np.append(0.0, np.cumsum(np.linalg.norm(v[1:] - v[:-1], axis=1)))
        zeros = []
        for test, (column, sure) in enumerate(zip(values.T, np.abs(values.T) > noise.T, strict=True)):
            rows, profile = np.flatnonzero(sure), (s[sure], column[sure])
            for k in np.flatnonzero(np.diff(column[rows] > 0)):
                i, j = rows[k], rows[k + 1]
                if np.isnan(column[i:j]).any():  # the test does not apply in between
                    continue
                share, width = column[i] / (column[i] - column[j]), s[j] - s[i]
                place = s[i] + share * width
                around = np.abs(np.interp([place - 100 * width, place + 100 * width], *profile)).max()
                jump = not around > 3 * max(abs(column[i]), abs(column[j]))
                near = [max(s.searchsorted(place - 1e-5) - 1, 0), min(s.searchsorted(place + 1e-5), len(s) - 1)]
                where = v[i] + share * (v[j] - v[i]), t[i] + share * (t[j] - t[i])
                # A path that ends at a singular place loses its accuracy there.
                if all(abs(place - s[end]) > 1e-6 or path.ends[end] in ("range", "closed") for end in (0, -1)):
                    zeros.append((place, Zero(test, *where, Path(v[near], t[near], path.ends), jump, width)))
        return [zero for _, zero in sorted(zeros, key=lambda pair: pair[0])]


def with_points(path: Path, points: Sequence[np.ndarray]) -> np.ndarray:
    """The points of a path with further ``points`` of its curve put in their places."""
    v = path.v
    for point in points:
        distance = np.linalg.norm(v - point, axis=1)
        detour = distance[1:] + distance[:-1] - np.linalg.norm(v[1:] - v[:-1], axis=1)
        v = np.insert(v, detour.argmin() + 1, point, axis=0) if distance.min() > 1e-12 else v
    return v
