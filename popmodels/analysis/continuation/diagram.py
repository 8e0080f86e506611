"""The whole bifurcation diagram in one parameter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from popmodels.analysis.continuation.branches import (
    ON_PATH,
    TracedBranch,
    TracedPoint,
    distinct,
    passes_through,
    trace_branches,
)
from popmodels.analysis.continuation.normal_forms import DEGENERATE, first_lyapunov
from popmodels.analysis.continuation.sampling import sample
from popmodels.analysis.continuation.tables import frame, point_lines, points_table, shown_ends
from popmodels.analysis.tracing.paths import UNFINISHED, Space, checked_range, with_points
from popmodels.analysis.tracing.point import Point
from popmodels.model.display import Result, Table, show
from popmodels.model.errors import ModelError
from popmodels.model.hooks import provider
from popmodels.model.model import Model

ON_AXIS = 1e-9  # of a Hopf point's frequency: a further real part this small is zero within the point's own error
TURNS_WITHIN = 1e-2  # a branch that turns this near a branch point, in the tracer's coordinates, is a pitchfork's
ORDER_DIGITS = 10  # of the parameter, by which points are sorted, so that rounding error breaks no tie
MOST_LOST = 3  # equilibria on no branch that are named; more would say nothing new


@dataclass(frozen=True, repr=False, eq=False)
class Branch:
    """A curve of equilibria, as arrays in order along it. Its bifurcation points are among the rows.

    Attributes
    ----------
    parameter, state
        The parameter's values, and each variable's.
    stability, unstable
        The class of each equilibrium, as `equilibria` gives it, and its number of eigenvalues with positive real part.
    ends
        Why it stops at its first and last row: ``range``, ``left-feasible``, ``left-domain``, ``unbounded`` or
        ``closed``; or, if it could not be finished, ``stalled`` or ``too-long``.
    """

    parameter: np.ndarray
    state: dict[str, np.ndarray]
    stability: np.ndarray
    unstable: np.ndarray
    ends: tuple[str, str]

    @property
    def stable(self) -> np.ndarray:
        """Whether each equilibrium is stable."""
        return self.stability == "stable"

    @property
    def present(self) -> tuple[str, ...]:
        """The variables that are not zero all along."""
        return tuple(name for name, values in self.state.items() if values.any())

    def _summary(self) -> list[str]:
        reach = map("{:.6g} ({})".format, shown_ends(self.parameter, self.ends), self.ends)
        return [", ".join(self.present) or "none", *reach]

    def __repr__(self) -> str:
        return "<branch with {} present, from {} to {}>".format(*self._summary())


@dataclass(frozen=True, repr=False, eq=False)
class Diagram(Result):
    """The equilibria and cycles of a model over a range of one parameter.

    Attributes
    ----------
    branches, cycles
        The branches of equilibria, and of the cycles born at their Hopf points.
    points
        The bifurcations, in order of the parameter.
    continua
        Pairs of a parameter value and a line of equilibria there, at the values that were sampled.
    notes
        What could not be finished or decided.
    complete
        False if anything is unfinished or a check of the result failed. The notes say what.
    """

    model: Model
    parameter: str
    range: tuple[float, float]
    branches: tuple[Branch, ...]
    cycles: tuple[Any, ...]
    points: tuple[Point, ...]
    continua: tuple[tuple[float, Any], ...]
    notes: tuple[str, ...]
    complete: bool = True

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw ``variable=`` against the parameter: solid where stable, dashed where not. Returns the axes."""
        return provider("plot_diagram")(self, ax=ax, **options)

    def to_frame(self) -> Any:
        """The numbers as a pandas table. A cycle has two rows, for its minimum and its maximum, and a period."""
        parts = [("equilibrium", i, b, b.state, 0.0) for i, b in enumerate(self.branches)]
        for i, c in enumerate(self.cycles):
            parts += [("cycle minimum", i, c, c.minimum, c.period), ("cycle maximum", i, c, c.maximum, c.period)]
        return frame(
            (
                {self.parameter: b.parameter, **state},
                {"solution": what, "branch": i, "stable": b.stable, "period": period},
            )
            for what, i, b, state, period in parts
        )

    def __repr__(self) -> str:
        counts = f"{len(self.branches)} of equilibria, {len(self.cycles)} of cycles"
        head = f"Branches for {self.parameter} in {show(self.range)}: {counts}"
        return "\n".join([head, *point_lines(self.points), *self.notes])

    def _tables(self) -> list[Table]:
        rows = [["equilibria", *branch._summary()] for branch in self.branches]
        for c in self.cycles:
            present = ", ".join(name for name, top in c.maximum.items() if np.any(top))
            rows.append(["cycles", present, show(c.parameter[0]), f"{c.parameter[-1]:.6g} ({c.end})"])
        branches = Table(["branch", "present", f"from {self.parameter}", "to"], rows, " ".join(self.notes))
        return [points_table(self.points), branches]


def branch_of(traced: TracedBranch) -> Branch:
    """A branch with its bifurcations among its rows, and a row between any two, to show the stability there."""
    problem, places = traced.problem, [point.v for point in traced.points]
    v = with_points(traced.path, places)
    special = [i for i, row in enumerate(v) if i in (0, len(v) - 1) or any(row[-1] == place[-1] for place in places)]
    for i, j in reversed(list(pairwise(special))):
        if j == i + 1:
            middle, _, found = problem.correct((v[[i]] + v[[j]]) / 2, v[[j]] - v[[i]])
            v = np.insert(v, j, middle[0], axis=0) if found[0] else v
    u = problem.space.decode(v)
    state = dict(zip(problem.space.model.variables, u.T.copy(), strict=False))
    return Branch(u[:, -1].copy(), state, *traced.spectrum.stability(v), traced.path.ends)


def point_of(space: Space, point: TracedPoint, branches: Sequence[TracedBranch]) -> Point:
    """A bifurcation as it is reported, with ``l1`` at a Hopf point and a note at a pitchfork of the ``branches``."""
    l1, note = None, ""
    pitchfork = point.branch_point and any(_turns_at(branch, point.v) for branch in branches)
    if point.omega and point.smooth:
        l1, note = _criticality(space, point, point.omega)
    elif pitchfork:
        note = "A pitchfork: both halves of one branch lie on the same side."
    return space.point(point.kind, point.v, omega=point.omega, l1=l1, note=note or point.note, pitchfork=pitchfork)


def _criticality(space: Space, hopf: TracedPoint, omega: float) -> tuple[float | None, str]:
    """The first Lyapunov coefficient, and a note if it is zero or not defined."""
    l1, size = (x.item() for x in first_lyapunov(space, hopf.v[None], hopf.face, np.array([omega])))
    eigenvalues = np.linalg.eigvals(space.linearise(hopf.v[None], hopf.face)[0][0])
    if not np.isfinite(size) or (np.abs(eigenvalues.real) < ON_AXIS * omega).sum() > 2:
        return None, "Further eigenvalues lie on the imaginary axis, so l1 is not defined."
    if abs(l1) <= DEGENERATE * size:
        return 0.0, "Degenerate: l1 is zero, as at a centre, and does not tell whether cycles are born."
    return l1, ""


def _turns_at(branch: TracedBranch, v: np.ndarray) -> bool:
    """Whether the parameter both rises and falls along a branch near ``v``."""
    slopes = branch.path.t[np.abs(branch.path.v - v).max(axis=1) < TURNS_WITHIN, -1]
    return not branch.spectrum.vertical and bool((slopes > 0).any() and (slopes < 0).any())


def _branch_notes(name: str, traced: TracedBranch, branch: Branch) -> Iterator[str]:
    """What one branch leaves open."""
    which = f"The branch with {branch._summary()[0]} present"
    for end in (0, -1):
        if branch.ends[end] in UNFINISHED:
            yield f"{which} is unfinished at {name} = {branch.parameter[end]:.5g} ({branch.ends[end]})."
    if traced.spectrum.vertical:
        yield f"{which} is a line of equilibria at {name} = {branch.parameter[0]:.6g}."
    elif traced.spectrum.idle:
        yield f"{which} is non-hyperbolic throughout, so that its eigenvalues do not decide its stability."


def _lost_notes(space: Space, branches: Sequence[TracedBranch], seeds: np.ndarray) -> Iterator[str]:
    """A note on the first few of the isolated equilibria ``seeds`` that lie on none of the branches."""
    seeds = seeds[[not space.on_zero_edge(seed[None]) for seed in seeds]]
    for branch in branches:
        on_face = np.flatnonzero((np.abs(seeds[:, :-1][:, ~branch.problem.face]) < ON_PATH).all(axis=1))
        seeds = np.delete(seeds, on_face[passes_through(branch.path, seeds[on_face])], axis=0)
    for u in space.decode(seeds[:MOST_LOST]).tolist():
        state = show(dict(zip([*space.model.variables, *space.ranges], u, strict=True)), 4)
        yield f"The equilibrium at {state} is degenerate and could not be followed."


def bifurcations(
    model: Model, parameter: str, span: tuple[float, float], cycles: bool = True, *, samples: int = 3
) -> Diagram:
    """Find every feasible branch of equilibria over a range of one parameter, its bifurcations, and their cycles.

    Parameters
    ----------
    model
        Its own value of ``parameter`` plays no part.
    parameter, span
        The name of the parameter, and its range ``(lo, hi)``.
    cycles
        Whether to follow the cycles that are born at Hopf points.
    samples
        At how many values `equilibria` is asked for starts. Scattered starts cover the gaps between them.

    Examples
    --------
    >>> model = Model({"n": "n*(1 - n/k) - p*n/(n + 1)", "p": "p*(2*n/(n + 1) - 1)"}, {"k": 2})
    >>> bifurcations(model, "k", (0.5, 6), cycles=False).points
    (<transcritical at k = 1>, <hopf at k = 3>)
    """
    span = checked_range(model, parameter, span)
    space, seeds, isolated, lines = sample(model, {parameter: span}, samples)
    with np.errstate(all="ignore"):
        traced = trace_branches(space, 0, space.lower, seeds)
    if not traced:
        why = (
            "its equilibria are not isolated. If a total is conserved, use it to eliminate one variable"
            if lines
            else "no feasible equilibrium was found. Try another range, or list variables as signed"
        )
        raise ModelError(f"There is nothing to follow for {parameter} in {show(span)}: {why}.")
    branches = [branch_of(each) for each in traced]
    found = distinct([point for each in traced for point in each.points])
    points = [point_of(space, point, traced) for point in sorted(found, key=lambda point: space.order(point.v))]
    notes = [note for pair in zip(traced, branches, strict=True) for note in _branch_notes(parameter, *pair)]
    notes += (lost := list(_lost_notes(space, traced, seeds[:isolated])))
    complete = not lost and not any(end in UNFINISHED for branch in branches for end in branch.ends)
    continua = tuple((parameters[parameter], line) for parameters, line in lines)
    for present in dict.fromkeys(line.present for _, line in continua):
        values = ", ".join(dict.fromkeys(show(value, 4) for value, line in continua if line.present == present))
        notes.append(f"Equilibria with {', '.join(present)} present form a continuum, seen at {parameter} = {values}.")

    orbits: Sequence[Any] = ()
    for point in (point for point in points if cycles and point.kind == "hopf" and point.l1 is None):
        notes.append(f"No cycles were followed from the degenerate Hopf point at {show(point.parameters)}.")
    if cycles and (hopf := [point for point in points if point.l1 is not None]):
        from popmodels.analysis.cycles.follow import follow_cycles  # only now: it is slow to load

        orbits, more = follow_cycles(model, parameter, span, hopf)
        for orbit in (orbit for orbit in orbits if not orbit.finished):
            notes.append(f"The cycles from {parameter} = {orbit.parameter[0]:.6g} stop: {orbit.end.rstrip('.')}.")
        points = sorted([*points, *more], key=lambda point: float(f"{point.parameters[parameter]:.{ORDER_DIGITS}g}"))
    complete &= all(orbit.finished for orbit in orbits)
    found_all = tuple(branches), tuple(orbits), tuple(points), continua
    return Diagram(model, parameter, span, *found_all, tuple(notes), complete)
