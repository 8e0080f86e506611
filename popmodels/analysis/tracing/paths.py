"""Curves in the space of states and parameters: finding them from rough starts, and following them to their ends."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from popmodels.analysis.tracing import tracer
from popmodels.analysis.tracing.space import NEAR_ZERO, NOISE, Space, checked_range
from popmodels.model.errors import ModelError
from popmodels.model.system import TINY

__all__ = ["UNFINISHED", "Path", "Problem", "Space", "checked_range", "with_points"]

UNFINISHED = ("stalled", "too-long")

# Lengths are in the tracer's coordinates.
DISTURBANCE = 1e-5  # well above the tracer's tolerance, and below the distance between two curves
RETURNED = tracer.BLURRED  # a tenth of that, and the tolerance at its worst
SAME_CURVE = 1e-6  # a start this close to a path is on it; near a branch point neither is more accurate
MOST_CURVES = 200  # on one face; only a periodic right-hand side has more, and then endlessly many

# To tell why a path ended, look this far beyond its last point.
PAST_BOUND = 1e-6  # clear of rounding, unless the path runs along the bound
PAST_STALL = 1e-4  # further, since a path stalls short of an edge at which the equations are singular
AROUND_STALL = 1e-3  # further still, and in all directions, for a domain's edge, where rates often have a pole
AT_RANGE_END = 1e-8  # a stall this close to an end of a range is at that end, wherever the tangent points

# Where a population of several variables vanishes, two curves cross, and the last stretch is drawn straight.
LANDING = 1e-6  # its length: any nearer, the tangent is in doubt; and its error is the square of this


@dataclass
class Path:
    """Points of a curve in order, their unit tangents, and why it stops at either end."""

    v: np.ndarray
    t: np.ndarray
    ends: tuple[str, str]

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of ``points``, the nearest place on the path's chords, and that chord."""
        return nearest_on_chords(self.v, points)


def nearest_on_chords(v: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of ``points``, the nearest place on the chords between successive rows of ``v``, and that chord."""
    chords = np.diff(v, axis=0)
    offsets = points[:, None] - v[:-1]
    share = np.clip(np.einsum("pcd,cd->pc", offsets, chords) / ((chords**2).sum(axis=1) + TINY), 0, 1)
    offsets -= share[:, :, None] * chords
    best = np.einsum("pcd,pcd->pc", offsets, offsets).argmin(axis=1)
    return points - offsets[np.arange(len(points)), best], chords[best]


class Problem:
    """The equilibria within a face, perhaps under a further condition, as equations for the tracer.

    The unknowns are the variables in ``face`` and the ``parameters``. Other variables are zero, and other parameters
    keep their coordinates in ``fixed``. The ``condition`` is imposed once for each of ``minors``, a list of columns of
    the Jacobian; the first list also gives the rows. The rate of the variable ``redundant`` is left out.

    For a curve within a larger set of equilibria, the variables in ``held`` keep their coordinates in ``fixed`` too,
    and ``levels`` replaces the face's equations: it maps each variable whose rate is to be constant to that rate.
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
        *,
        held: Sequence[int] = (),
        levels: dict[int, float] | None = None,
    ) -> None:
        self.space, self.face = space, face
        system, n = space.system, space.n
        variables = [i for i in np.flatnonzero(face).tolist() if i not in held]
        self.free = free = np.array([*variables, *(n + k for k in parameters)], dtype=np.int64)
        self.fixed = np.append(TINY / space.unit[:n], fixed[n:])
        self.fixed[list(held)] = fixed[list(held)]
        if levels is None:
            levels = {i: 0.0 for i in variables if i != redundant}
        columns = np.array(minors, dtype=np.int64, ndmin=2)[: len(minors)]
        # Without a parameter to differentiate by, the model's own kernels will do. A large model has no others.
        self.curve = tracer.CurveSystem(
            rates=space.kernel.address if space.ranges else system.growth.address,
            jacobian=0 if space.ranges else system.jacobian.address,
            n=n,
            width=1 + len(space.unit),
            margin=system.margin.address,
            strict=np.array(system.strict, dtype=bool),
            base=space.arguments(self.fixed[None])[0],
            free=space.positions[free],
            columns=free + 1,
            rows=np.array(list(levels), dtype=np.int64),
            levels=np.array(list(levels.values()), dtype=float),
            per_capita=system.invariant,
            unit=space.unit[free],
            lower=space.lower[free],
            upper=space.upper[free],
            stride=space.stride[free],
            condition=condition,
            block=columns[:1].flatten(),
            minors=columns,
        )
        self._memory = tracer.TracerMemory.allocate(self.curve)
        self.paths: list[Path] = []

    def _widen(self, v: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points and tangents in the whole space, from those in the unknowns."""
        points, tangents = np.empty((len(v), len(self.fixed))), np.zeros((len(v), len(self.fixed)))
        points[:] = self.fixed
        points[:, self.free], tangents[:, self.free] = v, t
        return points, tangents

    def correct(self, v: np.ndarray, t: np.ndarray, roam: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points of the curve near ``v`` in the planes normal to ``t``, their tangents, and orientations (0: none)."""
        v, t, orientation = v.take(self.free, axis=1), t.take(self.free, axis=1), np.empty(len(v))
        tracer.correct(self.curve, self._memory, v, t, roam, orientation)
        return *self._widen(v, t), orientation

    def onward(
        self, start: np.ndarray, tangent: np.ndarray, orientation: float, longest: float = tracer.LONGEST
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Points and tangents from a corrected ``start`` on, in one direction, and why the tracer stopped."""
        v, t = np.empty((2, tracer.MOST_POINTS, len(self.free)))
        v[0], t[0] = start[self.free], tangent[self.free]
        count, stop = tracer.trace(self.curve, self._memory, v, t, orientation, longest)
        return *self._widen(v[:count], t[:count]), stop

    def follow(self, starts: np.ndarray) -> Iterator[Path]:
        """Every curve, not followed before, that Newton's method reaches from one of ``starts``."""
        v, t, orientation = self._reached(starts)
        for i in range(MOST_CURVES):
            if not len(v):
                return
            if fresh := i == len(self.paths):
                self.paths.append(self._both_ways(v[0], t[0], orientation[0]))
                rows = self.paths[i].v
                if not self.space.on_zero_edge(rows) and self.space.has_rates(rows[len(rows) // 2], self.face):
                    yield self.paths[i]
            left = ~self._lie_on(self.paths[i], v)
            left[0] &= not fresh
            v, t, orientation = v[left], t[left], orientation[left]
        raise ModelError(
            f"There are over {MOST_CURVES} branches with the same species present. Narrow the range or the domain."
        )

    def _reached(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `correct`, for those of some distant starts that lead to a curve within the face and the bounds."""
        skew = np.tile(np.sin(np.arange(1.0, starts.shape[1] + 1)), (len(starts), 1))  # in no special direction
        v, t, orientation = self.correct(starts, skew, roam=True)
        keep = (orientation != 0) & (self.space.face(v) >= self.face).all(axis=1)
        keep &= ((v > self.space.lower - NOISE) & (v < self.space.upper + NOISE)).all(axis=1)
        v, t, orientation, skew = v[keep], t[keep], orientation[keep], skew[keep]
        if not len(v):
            return v, t, orientation
        # Only where the solutions form a curve, rather than a surface, does a disturbed point come back to its place.
        across = skew - (skew * t).sum(axis=1)[:, None] * t
        again, _, found = self.correct(v + DISTURBANCE * across, t)
        keep = (found != 0) & (np.abs(again - v).max(axis=1) < RETURNED)
        return v[keep], t[keep], orientation[keep]

    def _lie_on(self, path: Path, points: np.ndarray) -> np.ndarray:
        """Whether each point is where the corrector goes from the nearest place on the path's chords."""
        places, chords = path.nearest(points)
        normals = np.where(np.abs(chords).sum(axis=1)[:, None] > 0, chords, path.t[0])
        return np.abs(self.correct(places, normals)[0] - points).max(axis=1) <= SAME_CURVE

    def _both_ways(self, start: np.ndarray, tangent: np.ndarray, orientation: float) -> Path:
        """The whole curve through ``start``, from the end that comes first in the space's order."""
        halves = []
        for way in (1.0, -1.0):
            v, t, stop = self.onward(start, way * tangent, way * orientation)
            if stop == tracer.CLOSED:
                return Path(v, t, ("closed", "closed"))
            reason = self._reason(v[-1], t[-1], stop)
            if reason == "left-feasible" or stop == tracer.BOUND:
                v, t, reason = self._landed(v, t, reason)
            halves.append(Path(v, way * t, (reason, reason)))
        ahead, behind = halves
        skip = int(len(ahead.v) + len(behind.v) > 2)  # the start is in both, and a path needs two points
        v, t = np.vstack([behind.v[::-1], ahead.v[skip:]]), np.vstack([behind.t[::-1], ahead.t[skip:]])
        ends = behind.ends[0], ahead.ends[0]
        first, last = (self.space.order(v[end]) for end in (0, -1))
        return Path(v, t, ends) if first <= last else Path(v[::-1], -t[::-1], ends[::-1])

    def _landed(self, v: np.ndarray, t: np.ndarray, reason: str) -> tuple[np.ndarray, np.ndarray, str]:
        """A path that runs into a face on which a population of several variables is absent, made to end on it."""
        for members in (list(each) for each in self.space.populations if len(each) > 1 and self.face[list(each)].all()):
            size = v[:, members].max(axis=1)
            if not size[-1] < (PAST_STALL if reason == "left-feasible" else NEAR_ZERO) or size[0] <= LANDING:
                continue
            last = min(np.flatnonzero(size > LANDING)[-1] + 1, len(v) - 1)
            largest = members[v[last, members].argmax()]
            if size[last] < -AROUND_STALL * t[last, largest]:
                end = np.maximum(v[last] - size[last] / t[last, largest] * t[last], self.space.lower)
                end[members] = self.fixed[members]
                end[np.abs(end) < NEAR_ZERO * (v[last] > end)] = 0.0  # as do the variables that depend on it
                return np.vstack([v[:last], end]), t[: last + 1], "left-feasible"
        return v, t, reason

    def _reason(self, v: np.ndarray, t: np.ndarray, stop: int) -> str:
        """Why a path ends at ``v``."""
        space, n, stalled = self.space, self.space.n, stop == tracer.STALLED
        if stop == tracer.TOO_LONG:
            return "too-long"
        beyond = v + (PAST_STALL if stalled else PAST_BOUND) * t
        out = (beyond < space.lower - tracer.RESOLUTION) | (beyond > space.upper + tracer.RESOLUTION)
        room = np.minimum(v - space.lower, space.upper - v)[self.free[self.free >= n]]
        if out[n:].any() or (stalled and (room < AT_RANGE_END).any()):
            return "range"
        if stalled and not space.inside(v + AROUND_STALL * np.vstack([np.eye(len(v)), -np.eye(len(v))])).all():
            return "left-domain"
        if out.any():  # a variable's bounds are at zero, or far above its unit
            return "left-feasible" if (np.abs(v[out]) < 1).all() else "unbounded"
        return "stalled"


def with_points(path: Path, points: Sequence[np.ndarray]) -> np.ndarray:
    """The points of a path with further ``points`` of its curve put in their places."""
    v = path.v
    for point in points:
        distance = np.linalg.norm(v - point, axis=1)
        detour = distance[1:] + distance[:-1] - np.linalg.norm(v[1:] - v[:-1], axis=1)
        v = np.insert(v, detour.argmin() + 1, point, axis=0) if distance.min() > NOISE else v
    return v
