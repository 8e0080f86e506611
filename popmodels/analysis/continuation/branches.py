"""All branches of equilibria in one parameter, face by face, and the bifurcations on them.

Within a face the equations are the per-capita rates of the species present. A transcritical point is then an ordinary
zero of an absent species' growth rate on one face, and an ordinary end of a branch on the next.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from popmodels.analysis.continuation.sampling import SCATTERED, faces
from popmodels.analysis.continuation.spectrum import NEUTRAL, Spectrum
from popmodels.analysis.tracing.paths import Path, Problem, Space, Zero

# Lengths are in the tracer's coordinates, where they are relative changes.
SAME_POINT = 1e-8  # the spacing to which a zero is bracketed
SAME_BRANCH_POINT = 1e-5  # where two branches of one face cross, the equations are singular and the tests blurred
SAME_FREQUENCY = 1e-6  # relative; two Hopf points at one place with frequencies further apart are both kept
ON_PATH = 1e-2  # a point this near a path's chords lies on it: well above their sag in the tracer's longest step
STUB = 1e-6  # a path no longer than this has only stalled at a branch point
WIDE_BRACKET = 1e-4  # a zero that is bracketed no better gets a note, since the digits shown are then in doubt

# Which bifurcation a zero is.
COMPLEX = 1e-7  # beside the Jacobian's terms; rounding splits a double real eigenvalue by its square root, 1e-8
LEVEL = 1e-4  # the parameter's slope at a fold at the end of a range, where the path stops a little short

# A bifurcation at the very end of a range.
END_NOISE = 1e3  # times the usual noise is allowed in an eigenvalue, since a path stalls just short of a branch point
INWARD = 0.05  # the eigenvalue is compared with itself this far in, half of the tracer's longest step,
VANISHING = 0.1  # and must be below this share of that: a very slow species' is as small, but stays so

# The step from a bifurcation onto the other branch: far enough to tell the two apart, near enough to be linear.
ONTO_FACE = 1e-4  # in the invader's density
ACROSS = 1e-3  # longer within a face, where the crossing is only known to SAME_BRANCH_POINT


@dataclass
class TracedPoint:
    """A bifurcation in the tracer's coordinates, from which the `Point` of a result is made."""

    kind: str
    v: np.ndarray
    face: np.ndarray
    invader: int = -1  # at a transcritical point on a face, the species whose growth rate is zero
    omega: float | None = None
    note: str = ""
    smooth: bool = True  # false if the eigenvalues are seen to jump, so that there is no normal form

    @property
    def branch_point(self) -> bool:
        """Two branches of one face cross here."""
        return self.kind == "transcritical" and self.invader < 0


@dataclass(eq=False)
class TracedBranch:
    """A path of equilibria with its bifurcations, from which the `Branch` of a result is made."""

    problem: Problem
    path: Path
    spectrum: Spectrum = field(init=False)
    points: list[TracedPoint] = field(init=False)

    def __post_init__(self) -> None:
        self.spectrum = Spectrum(self.problem, self.path)
        zeros = [*self.problem.zeros(self.path, self.spectrum), *self._zeros_at_ends()]
        zeros = [zero for zero in zeros if not self.problem.space.on_zero_edge(zero.v[None])]
        self.points = distinct([point for zero in zeros if (point := self._classify(zero))])

    def _zeros_at_ends(self) -> Iterator[Zero]:
        """Bifurcations at the very ends of the range, where no change of sign shows them."""
        path = self.path
        values, noise = self.spectrum(path.v, path.t)
        noise[:, : self.spectrum.within] *= END_NOISE
        zero = np.abs(values) <= noise
        for end in (0, -1):
            if path.ends[end] == "range":
                inward = np.abs(np.abs(path.v - path.v[end]).max(axis=1) - INWARD).argmin()
                vanishes = np.abs(values[end]) <= VANISHING * np.abs(values[inward])
                for test in np.flatnonzero(zero[end] & vanishes & ~zero[len(zero) // 2]):
                    yield Zero(int(test), path.v[end], path.t[end], Path(path.v[[end]], path.t[[end]], path.ends))

    def _classify(self, zero: Zero) -> TracedPoint | None:
        """The bifurcation at a zero of one of the spectrum's tests, if there is one. The first case that fits holds.

        - An absent species' growth rate passes through zero: transcritical, with the next face.
        - The eigenvalue is complex: Hopf.
        - The parameter turns back, and an odd number of eigenvalues cross: fold.
        - At an end of the range, where only one side is seen: fold if the parameter stands still, else transcritical.
        - Eigenvalues pass through zero while the parameter goes on: transcritical, within the face.
        """
        spectrum, face, within = self.spectrum, self.problem.face, self.spectrum.within
        values, size = spectrum.eigenvalues(np.vstack([zero.v, zero.beside.v]), spectrum.idle)
        at, beside, scale = values[0], values[1:], size[0, 0]
        note, smooth = "", True
        if zero.width > WIDE_BRACKET:
            note = f"Located only to about {zero.width:.0e} of its size: the eigenvalues are zero to rounding nearby."
        elif zero.jump:
            note, smooth = "The eigenvalues jump here: the equations are not smooth, or too fine to resolve.", False

        if within <= zero.test < len(at):
            invader = int(np.flatnonzero(~face)[zero.test - within])
            return None if zero.jump else TracedPoint("transcritical", zero.v, face, invader, note=note)

        unstable = (beside[:, :within].real > NEUTRAL * scale).sum(axis=1)
        crossed = unstable[-1] - unstable[0]
        if zero.test < within:
            # A Hopf pair is complex beside the zero too, unless time scales are far apart. It still crosses together.
            witnesses = values[: 1 if abs(crossed) == 2 else 2, zero.test]
            if (np.abs(witnesses.imag) > COMPLEX * scale).all():
                return TracedPoint("hopf", zero.v, face, omega=float(abs(at[zero.test].imag)), note=note, smooth=smooth)

        turned = np.prod(zero.beside.t[[0, -1], spectrum.axis]) < 0 and not spectrum.vertical
        if turned and crossed % 2:
            return TracedPoint("fold", zero.v, face, note=note, smooth=smooth)
        if len(beside) == 1:
            return TracedPoint("transcritical" if abs(zero.t[spectrum.axis]) > LEVEL else "fold", zero.v, face)
        if crossed and not zero.jump:
            return TracedPoint("transcritical", zero.v, face, note=note)
        return None

    def neighbours(self) -> Iterator[np.ndarray]:
        """Points on the branches that meet this one."""
        for point in self.points:
            if point.invader >= 0:
                yield self._onto_face(point)
            elif point.branch_point:
                yield from self._across(point)
        yield from (self.path.v[end] for end in (0, -1) if self.path.ends[end] == "left-feasible")

    def _onto_face(self, point: TracedPoint) -> np.ndarray:
        """The equilibrium beside ``point`` at which a trace of its invader is present."""
        space, wider, normal = self.problem.space, point.face.copy(), np.eye(len(point.v))[[point.invader]]
        wider[point.invader] = True
        problem = Problem(space, wider, [self.spectrum.axis - space.n], point.v)
        return problem.correct(point.v + ONTO_FACE * normal, normal)[0][0]

    def _across(self, point: TracedPoint) -> np.ndarray:
        """The other branch on both sides of a branch point. The two span the null space; step out across this one."""
        space, free = self.problem.space, self.problem.free
        slopes = space.evaluate(space.kernel, point.v[None])[0, point.face, 1:] * space.stretch(point.v)
        null = np.linalg.svd(slopes[:, free])[2][-2:]
        along = null @ self.path.nearest(point.v[None])[1][0, free]
        normals = np.zeros((2, len(point.v)))
        normals[:, free] = np.outer([1, -1], along[0] * null[1] - along[1] * null[0]) / np.hypot(*along)
        return self.problem.correct(point.v + ACROSS * normals, normals)[0]


def passes_through(path: Path, v: np.ndarray) -> np.ndarray:
    """Whether each row of ``v`` lies on a path."""
    return np.asarray(np.abs(path.nearest(v)[0] - v).max(axis=1) < ON_PATH)


def distinct(points: Sequence[TracedPoint]) -> list[TracedPoint]:
    """Each bifurcation once, though several tests or branches may have met it."""
    kept: list[TracedPoint] = []
    places = np.empty((len(points), len(points[0].v) if points else 0))
    for point in sorted(points, key=lambda point: point.invader < 0):
        blur = SAME_BRANCH_POINT if point.branch_point else SAME_POINT
        near = np.flatnonzero(np.abs(places[: len(kept)] - point.v).max(axis=1) < blur)
        twins = [kept[i] for i in near if kept[i].kind == point.kind]
        if not any(np.isclose(twin.omega or 0, point.omega or 0, rtol=SAME_FREQUENCY, atol=0) for twin in twins):
            places[len(kept)] = point.v
            kept.append(point)
    return kept


def trace_branches(space: Space, parameter: int, fixed: np.ndarray, seeds: np.ndarray) -> list[TracedBranch]:
    """Follow every branch through the seeds, through scattered starts, and through the branches' own bifurcations."""
    problems: dict[tuple[bool, ...], Problem] = {}
    waiting: dict[tuple[bool, ...], list[np.ndarray]] = {face: [] for face in faces(space, seeds)}
    branches: list[TracedBranch] = []
    scattered = space.scatter(SCATTERED)

    def enqueue(starts: Iterable[np.ndarray]) -> None:
        for v in starts:
            waiting.setdefault(tuple(space.face(v).tolist()), []).append(v)

    enqueue(seeds)
    while waiting:
        face = min(waiting, key=lambda face: (sum(face), face[::-1]))
        starts = waiting.pop(face)
        if face not in problems:
            problems[face] = Problem(space, np.array(face), [parameter], fixed)
            starts += list(scattered)
        for path in problems[face].follow(np.array(starts)):
            branches.append(TracedBranch(problems[face], path))
            enqueue(branches[-1].neighbours())
    for stub in [branch for branch in branches if np.ptp(branch.path.v, axis=0).max() < STUB]:
        others = (branch.path.v for branch in branches if branch is not stub)
        if any(np.abs(v - stub.path.v[0]).max(axis=1).min() < SAME_BRANCH_POINT for v in others):
            branches.remove(stub)
    branches.sort(key=lambda branch: space.order(branch.path.v[0]))
    return sorted(branches, key=lambda branch: (branch.problem.face.sum(), branch.problem.face[::-1].tolist()))
