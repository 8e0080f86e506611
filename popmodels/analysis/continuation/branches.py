"""All branches of equilibria in one parameter, face by face, and the bifurcations on them.

A face is a set of populations. A transcritical point is an ordinary zero of an absent population's growth rate on one
face, which is the dominant eigenvalue of its block of the Jacobian, and an end of a branch on the next.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from popmodels.analysis.continuation.eigenvalues import eigenvalues
from popmodels.analysis.continuation.sampling import SCATTERED, faces
from popmodels.analysis.continuation.spectrum import Spectrum
from popmodels.analysis.tracing.paths import Path, Problem, Space
from popmodels.analysis.tracing.zeros import Zero, sign_changes

# Lengths are in the tracer's coordinates, where they are relative changes.
SAME_POINT = 1e-8  # the spacing to which a zero is bracketed
SAME_FOLD = 1e-6  # two tests meet each fold, and the parameter, which changes with the square of this, cannot part them
SAME_BRANCH_POINT = 1e-5  # where two branches of one face cross, the equations are singular and the tests blurred
SAME_FREQUENCY = 1e-6  # relative; two Hopf points at one place with frequencies further apart are both kept
ON_PATH = 1e-2  # a point this near a path's chords lies on it: well above their sag in the tracer's longest step
STUB = 1e-6  # a path no longer than this has only stalled at a branch point
WIDE_BRACKET = 1e-4  # a zero that is bracketed no better gets a note, since the digits shown are then in doubt

# Which bifurcation a zero is.
COMPLEX = 10  # times its noise, the least imaginary part; rounding splits a double real eigenvalue by about that noise
LEVEL = 1e-4  # the parameter's slope at a fold at the end of a range, where the path stops a little short

# A bifurcation at the very end of a range.
END_NOISE = 1e3  # times the usual noise is allowed in an eigenvalue, since a path stalls just short of a branch point
INWARD = 0.05  # the eigenvalue is compared with itself this far in, half of the tracer's longest step,
VANISHING = 0.1  # and must be below this share of that: a very slow species' is as small, but stays so

# The step from a bifurcation onto the other branch: far enough to tell the two apart, near enough to be linear.
ONTO_FACE = 1e-4  # in the invaders' densities
ACROSS = 1e-3  # longer within a face, where the crossing is only known to SAME_BRANCH_POINT

NO_FEASIBLE_BRANCH = "What branches off here has negative densities: the absent population grows on both sides."


@dataclass
class TracedPoint:
    """A bifurcation in the tracer's coordinates, from which the `Point` of a result is made."""

    kind: str
    v: np.ndarray
    face: np.ndarray
    block: tuple[int, ...] = ()  # the absent variables to which the critical eigenvalue belongs, if any
    invades: bool = False  # they are a population, and that eigenvalue is its growth rate
    blur: float = SAME_POINT  # how well its place is known
    omega: float | None = None
    note: str = ""
    smooth: bool = True  # false if the eigenvalues are seen to jump, so that there is no normal form

    @property
    def branch_point(self) -> bool:
        """Two branches of one face cross here."""
        return self.kind == "transcritical" and not self.block


@dataclass(eq=False)
class TracedBranch:
    """A path of equilibria with its bifurcations, from which the `Branch` of a result is made."""

    problem: Problem
    path: Path
    spectrum: Spectrum = field(init=False)
    points: list[TracedPoint] = field(init=False)

    def __post_init__(self) -> None:
        self.spectrum = Spectrum(self.problem, self.path)
        zeros = [*sign_changes(self.problem, self.path, self.spectrum), *self._zeros_at_ends()]
        zeros = [zero for zero in zeros if not self.problem.space.on_zero_edge(zero.v[None])]
        self.points = distinct([point for zero in zeros if (point := self._classify(zero))])

    @property
    def present(self) -> np.ndarray:
        """Which variables are not densities of zero."""
        return self.problem.face & ~self.spectrum.zero

    def _zeros_at_ends(self) -> Iterator[Zero]:
        """Bifurcations at the very ends of the range, where no change of sign shows them."""
        path = self.path
        values, noise = self.spectrum(path.v, path.t)
        noise[:, np.flatnonzero(self.spectrum.block_of == 0)] *= END_NOISE
        zero = np.abs(values) <= noise
        for end in (0, -1):
            if path.ends[end] == "range" and zero[end].any():
                inward = np.abs(np.abs(path.v - path.v[end]).max(axis=1) - INWARD).argmin()
                vanishes = np.abs(values[end]) <= VANISHING * np.abs(values[inward])
                for test in np.flatnonzero(zero[end] & vanishes & ~zero[len(zero) // 2]):
                    yield Zero(int(test), path.v[end], path.t[end], Path(path.v[[end]], path.t[[end]], path.ends))

    def _classify(self, zero: Zero) -> TracedPoint | None:
        """The bifurcation at a zero of one of the spectrum's tests, if there is one. The first case that fits holds.

        - The eigenvalue is complex: Hopf.
        - It belongs to an absent population: transcritical, with the next face if it is the dominant one.
        - The parameter turns back, and an odd number of eigenvalues cross: fold.
        - At an end of the range, where only one side is seen: fold if the parameter stands still, else transcritical.
        - Eigenvalues pass through zero while the parameter goes on: transcritical, within the face.
        """
        spectrum, of_eigenvalue = self.spectrum, zero.test < len(self.spectrum.block_of)
        values, noise, _ = spectrum.moving(np.vstack([zero.v, zero.beside.v]))
        block = spectrum.block_of[zero.test] if of_eigenvalue else 0
        unstable = (values.real > noise)[1:, spectrum.block_of == block].sum(axis=1)
        crossed = unstable[-1] - unstable[0]
        point = TracedPoint("transcritical", zero.v, self.problem.face, blur=max(SAME_POINT, zero.width))
        if zero.width > WIDE_BRACKET:
            point.note = f"Located only to about {zero.width:.0e} of its size: the eigenvalues nearby are all but zero."
        elif zero.jump:
            point.note = "The eigenvalues jump here: the equations are not smooth, or too fine to resolve."
            point.smooth = False
        if block:
            point.block = spectrum.blocks[block]

        # A Hopf pair is complex beside the zero too, unless time scales are far apart. It still crosses together.
        witnesses = slice(1 if abs(crossed) == 2 else 2)
        if of_eigenvalue and (np.abs(values.imag) > COMPLEX * noise)[witnesses, zero.test].all():
            note = NO_FEASIBLE_BRANCH if block else point.note
            return replace(point, kind="hopf", omega=float(abs(values[0, zero.test].imag)), note=note)
        if block:
            return None if zero.jump else self._invasion(point, np.abs(values[:, zero.test]).max())

        turned = np.prod(zero.beside.t[[0, -1], spectrum.axis]) < 0 and not spectrum.vertical
        if turned and crossed % 2:
            return replace(point, kind="fold")
        if len(zero.beside.v) == 1:
            return point if abs(zero.t[spectrum.axis]) > LEVEL else replace(point, kind="fold")
        if crossed and of_eigenvalue and not zero.jump:
            return point
        return None

    def _invasion(self, point: TracedPoint, small: float) -> TracedPoint:
        """A zero eigenvalue of absent variables, with the population whose growth rate is as ``small`` as it is."""
        if len(point.block) == 1:
            return replace(point, invades=True)
        space = self.problem.space
        candidates = [members for members in space.absent(point.face) if set(members) <= set(point.block)]
        for members, found in zip(candidates, eigenvalues(space, point.v[None], point.face, candidates), strict=True):
            if abs(found.values[0, -1]) <= small + found.margin[0, -1]:
                return replace(point, block=members, invades=True)
        return replace(point, note=NO_FEASIBLE_BRANCH)

    def neighbours(self) -> Iterator[np.ndarray]:
        """Points on the branches that meet this one."""
        for point in self.points:
            if point.invades:
                yield self.onto_face(point)
            elif point.branch_point:
                yield from self._across(point)
        yield from (self.path.v[end] for end in (0, -1) if self.path.ends[end] == "left-feasible")

    def onto_face(self, point: TracedPoint) -> np.ndarray:
        """The equilibrium beside ``point`` at which a trace of its invaders is present, in their stable proportions."""
        space, members = self.problem.space, list(point.block)
        block = space.jacobian(space.arguments(point.v[None]), point.face)[0, members][:, members]
        values, vectors = np.linalg.eig(np.nan_to_num(block))
        normal = np.zeros((1, len(point.v)))
        normal[0, members] = np.abs(vectors[:, values.real.argmax()]) / space.unit[members]
        normal /= np.linalg.norm(normal)
        wider = space.face_without(each for each in space.absent(point.face) if each != point.block)
        problem = Problem(space, wider, [self.spectrum.axis - space.n], point.v)
        return problem.correct(point.v + ONTO_FACE * normal, normal)[0][0]

    def _across(self, point: TracedPoint) -> np.ndarray:
        """The other branch on both sides of a branch point. The two span the null space; step out across this one."""
        space, free = self.problem.space, self.problem.free
        slopes = space.relative_rates(point.v[None], free)[1][0, point.face]
        null = np.linalg.svd(slopes)[2][-2:]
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
    places, blurs = np.empty((len(points), len(points[0].v) if points else 0)), np.empty(len(points))
    for point in sorted(points, key=lambda point: (not point.invades, bool(point.note))):
        blur = max(point.blur, SAME_BRANCH_POINT if point.branch_point else SAME_FOLD if point.kind == "fold" else 0)
        near = np.abs(places[: len(kept)] - point.v).max(axis=1) < np.maximum(blurs[: len(kept)], blur)
        twins = [kept[i] for i in np.flatnonzero(near) if kept[i].kind == point.kind]
        if not any(math.isclose(twin.omega or 0, point.omega or 0, rel_tol=SAME_FREQUENCY) for twin in twins):
            places[len(kept)], blurs[len(kept)] = point.v, point.blur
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
    return sorted(branches, key=lambda branch: (branch.present.sum(), branch.present[::-1].tolist()))
