"""The curves of one kind on one face, in two parameters: where to start them, their equations, and which are true."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from popmodels.analysis.continuation.branches import TracedBranch, TracedPoint, trace_branches
from popmodels.analysis.continuation.checks import unexplained_changes
from popmodels.analysis.continuation.eigenvalues import depend_on_approach
from popmodels.analysis.continuation.sampling import SCATTERED, faces, spaced
from popmodels.analysis.continuation.spectrum import STANDSTILL
from popmodels.analysis.tracing import tracer
from popmodels.analysis.tracing.paths import Path, Problem, Space

OFF_ZERO = 1e-4  # of a range: a cut at zero is moved in this far, because terms drop out there and models degenerate
ALONG_BRANCH = 5  # ordinary points of each branch that serve as starts; neighbouring ones lead to the same curve
ALWAYS_ZERO = 1e-12  # a coordinate that stays below this is zero but for rounding

# Whether a path is a true curve. Slopes are in the tracer's coordinates, and relative to their row.
LEFT_OVER = 1e-9  # the most that a rate can be, at a point that is right to the tracer's tolerance
RANK_LOST = 1e-6  # a singular value that is zero but for the error of the differences in the fold's condition


class Family(NamedTuple):
    """A kind of curve, the variables that move along it, and those that its defining condition is about."""

    kind: str
    face: tuple[bool, ...]
    block: tuple[int, ...]

    def order(self) -> tuple[object, ...]:
        """A key that puts folds first, since they lead to Hopf curves, and small faces before large."""
        return self.kind, sum(self.face), self.face[::-1], self.block


def find_starts(
    space: Space, seeds: np.ndarray, samples: int
) -> tuple[dict[Family, list[np.ndarray]], list[TracedPoint], list[str]]:
    """Starts for each family; the cuts' bifurcations, which ought to lie on curves; and their first failed check.

    Ordinary points of the cuts and scattered ones serve too: from those, Newton's method reaches curves in between.
    """
    starts: dict[Family, list[np.ndarray]] = {}
    ordinary: dict[tuple[bool, ...], list[np.ndarray]] = {}
    points, branches = [], list(_cuts(space, seeds, samples))
    for branch in branches:
        rows = np.linspace(0, len(branch.path.v) - 1, ALONG_BRANCH + 2, dtype=int)[1:-1]
        ordinary.setdefault(tuple(branch.problem.face.tolist()), []).extend(branch.path.v[rows])
        for point in () if branch.spectrum.vertical else branch.points:
            if point.block and point.kind == "hopf":  # its cycles have negative densities
                continue
            starts.setdefault(_family_through(point, branch), []).append(point.v)
            points.append(point)
    for face in dict.fromkeys([*ordinary, *faces(space, seeds)]):
        rough = [*ordinary.get(face, []), *space.scatter(SCATTERED // 2)]
        for family in _families_on(space, face):
            starts.setdefault(family, []).extend(rough)
    listed = [point for branch in branches for point in branch.points]
    return starts, points, [note for branch in branches for note in unexplained_changes(branch, listed)][:1]


def _cuts(space: Space, seeds: np.ndarray, samples: int) -> Iterator[TracedBranch]:
    """The branches of diagrams in each parameter, at values of the other that are about twice as dense as samples."""
    for axis, other in enumerate(reversed(space.ranges.values())):
        for value in spaced(other, 2 * samples - 1):
            fixed = space.encode(np.full(space.n + 2, value or OFF_ZERO * sum(other)))
            yield from trace_branches(space, axis, fixed, seeds)


def _family_through(point: TracedPoint, branch: TracedBranch) -> Family:
    face = block = branch.problem.face
    if point.block:
        block = np.isin(range(len(face)), point.block)
    elif point.branch_point:
        zero = face & (np.abs(branch.path.v[:, : len(face)]) < ALWAYS_ZERO).all(axis=0)
        if zero.any():  # they leave zero together, though they are not a population of the whole model
            face, block = face & ~zero, zero
    return Family(point.kind, tuple(face.tolist()), tuple(np.flatnonzero(block).tolist()))


def _families_on(space: Space, face: tuple[bool, ...]) -> Iterator[Family]:
    """Those that any face may have: its folds, its Hopf points, and each absent population's invasion."""
    inside = tuple(i for i, present in enumerate(face) if present)
    if inside:
        yield Family("fold", face, inside)
    if len(inside) > 1:
        yield Family("hopf", face, inside)
    yield from (Family("transcritical", face, members) for members in space.absent(np.array(face)))


def trace_family(space: Space, family: Family, starts: list[np.ndarray]) -> Iterator[tuple[Problem, Path]]:
    """The family's curves that can be reached from ``starts``, each with its equations."""
    problem = _equations(space, family, starts)
    for path in problem.follow(np.array(starts)):
        if _is_true(problem, family, path):
            yield problem, path


def _invasion(space: Space, family: Family) -> bool:
    """Whether the family's condition is that one absent species' growth rate is zero."""
    first = family.block[0]
    return family.kind == "transcritical" and bool(space.system.invariant[first]) and not family.face[first]


def _equations(space: Space, family: Family, starts: list[np.ndarray]) -> Problem:
    """Those of an equilibrium, and the family's condition."""
    face, block = np.array(family.face), list(family.block)
    if _invasion(space, family):
        return Problem(space, face, [0, 1], space.lower, tracer.INVASION, [block])
    if family.kind == "hopf":
        return Problem(space, face, [0, 1], space.lower, tracer.HOPF, [block])
    if family.kind == "fold" or not face[block[0]]:
        return Problem(space, face, [0, 1], space.lower, tracer.SINGULAR, [block])
    # Where two branches of one face cross, the Jacobian stays singular when a parameter's column replaces a
    # variable's. That equation takes the place of one of the rates. The null vectors show which column and which rate.
    slopes = space.relative_rates(starts[0][None], np.array([*block, space.n, space.n + 1]))[1]
    left, _, right = np.linalg.svd(slopes[0, block][:, : len(block)])
    redundant, bordered = block[np.abs(left[:, -1]).argmax()], block.copy()
    second_is_constant = np.ptp(starts, axis=0)[-1] < STANDSTILL  # the curve is then crossed by varying that one
    bordered[np.abs(right[-1]).argmax()] = space.n + int(second_is_constant)
    return Problem(space, face, [0, 1], space.lower, tracer.SINGULAR, [block, bordered], redundant)


def _is_true(problem: Problem, family: Family, path: Path) -> bool:
    """Whether a solution of the family's equations is a curve of its bifurcations."""
    space, face = problem.space, problem.face
    if np.ptp(path.v[:, -2:], axis=0).max() < STANDSTILL:
        return False  # a line of equilibria at one point of the plane
    if family.block in (absent := space.absent(face)):
        rough = depend_on_approach(space, path.v[len(path.v) // 2], face, absent)
        if rough[absent.index(family.block)]:
            return False  # the growth rate depends on which of the absent populations is rarer

    rates, slopes = space.relative_rates(path.v, np.arange(space.n + 2))
    if (np.median(np.abs(rates), axis=0) > LEFT_OVER)[face | ~space.system.invariant].any():
        return False  # a rate that was left out of the equations is not zero
    if family.kind == "fold":
        weakest = np.linalg.svd(slopes[:, face][:, :, problem.free])[1][:, -1]
        if np.median(weakest) < RANK_LOST:
            return False  # branches cross here rather than turn
    return True
