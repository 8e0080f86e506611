"""The whole bifurcation diagram in one parameter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from popmodels.analysis.continuation.branches import TracedBranch, TracedPoint, distinct, trace_branches
from popmodels.analysis.continuation.checks import (
    lost_equilibria,
    unconfirmed_points,
    unexplained_changes,
    unmet_invasions,
)
from popmodels.analysis.continuation.eigenvalues import within_face
from popmodels.analysis.continuation.normal_forms import DEGENERATE, first_lyapunov
from popmodels.analysis.continuation.sampling import Seeds, followable, sample, unseen_invasions
from popmodels.analysis.continuation.tables import frame, point_lines, points_table, shown_ends, totals_lines
from popmodels.analysis.tracing.paths import UNFINISHED, Space, checked_range, with_points
from popmodels.analysis.tracing.point import Point
from popmodels.model.display import Result, Table, show
from popmodels.model.errors import ModelError
from popmodels.model.hooks import provider
from popmodels.model.model import Model
from popmodels.model.totals import describe_totals

ON_AXIS = 10  # margins of an eigenvalue: a further real part this small is zero within the Hopf point's own error
TURNS_WITHIN = 1e-2  # a branch that turns this near a branch point, in the tracer's coordinates, is a pitchfork's
ORDER_DIGITS = 10  # of the parameter, by which points are sorted, so that rounding error breaks no tie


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
    totals
        The sums that are held at their values in the model's start, as in ``S + I + R = 1``.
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
    totals: tuple[str, ...] = ()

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
        return "\n".join([head, *point_lines(self.points), *totals_lines(self.totals), *self.notes])

    def _tables(self) -> list[Table]:
        rows = [["equilibria", *branch._summary()] for branch in self.branches]
        for c in self.cycles:
            present = ", ".join(name for name, top in c.maximum.items() if np.any(top))
            rows.append(["cycles", present, show(c.parameter[0]), f"{c.parameter[-1]:.6g} ({c.end})"])
        note = " ".join([*totals_lines(self.totals), *self.notes])
        branches = Table(["branch", "present", f"from {self.parameter}", "to"], rows, note)
        return [points_table(self.points), branches]


def branch_of(traced: TracedBranch) -> Branch:
    """A branch with its bifurcations among its rows, and a row between any two, to show the stability there."""
    problem, places = traced.problem, [point.v for point in traced.points]
    v = with_points(traced.path, places)
    special = sorted({0, len(v) - 1, *(int(i) for place in places for i in np.flatnonzero(v[:, -1] == place[-1]))})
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
    if point.omega and point.smooth and not point.block:
        l1, note = _criticality(space, point, point.omega)
    elif pitchfork:
        note = "A pitchfork: both halves of one branch lie on the same side."
    return space.point(point.kind, point.v, omega=point.omega, l1=l1, note=note or point.note, pitchfork=pitchfork)


def _criticality(space: Space, hopf: TracedPoint, omega: float) -> tuple[float | None, str]:
    """The first Lyapunov coefficient, and a note if it is zero or not defined."""
    l1, size = (x.item() for x in first_lyapunov(space, hopf.v[None], hopf.face, np.array([omega])))
    others = hopf.face.sum() > 2 and (within_face(space, hopf.v[None], hopf.face).clearness < ON_AXIS).sum() > 2
    if others or not np.isfinite(size):
        return None, "Further eigenvalues lie on the imaginary axis, so l1 is not defined."
    if abs(l1) <= DEGENERATE * size:
        return 0.0, "Degenerate: l1 is zero, as at a centre, and does not tell whether cycles are born."
    return l1, ""


def _turns_at(branch: TracedBranch, v: np.ndarray) -> bool:
    """Whether the parameter both rises and falls along a branch near ``v``, other than at a fold."""
    if any(point.kind == "fold" and np.abs(point.v - v).max() < TURNS_WITHIN for point in branch.points):
        return False
    slopes = branch.path.t[np.abs(branch.path.v - v).max(axis=1) < TURNS_WITHIN, -1]
    return not branch.spectrum.vertical and bool((slopes > 0).any() and (slopes < 0).any())


def _unfinished(name: str, branch: Branch) -> Iterator[str]:
    for end in (end for end in (0, -1) if branch.ends[end] in UNFINISHED):
        where = f"{name} = {branch.parameter[end]:.5g} ({branch.ends[end]})"
        yield f"The branch with {branch._summary()[0]} present is unfinished at {where}."


def _degeneracy(name: str, traced: TracedBranch, branch: Branch) -> Iterator[str]:
    which = f"The branch with {branch._summary()[0]} present"
    if traced.spectrum.vertical:
        yield f"{which} is a line of equilibria at {name} = {branch.parameter[0]:.6g}."
    elif traced.spectrum.idle[0]:
        yield f"{which} is non-hyperbolic throughout, so that its eigenvalues do not decide its stability."


def _continua_notes(name: str, continua: Sequence[tuple[float, Any]]) -> Iterator[str]:
    for present in dict.fromkeys(line.present for _, line in continua):
        values = ", ".join(dict.fromkeys(show(value, 4) for value, line in continua if line.present == present))
        yield f"Equilibria with {', '.join(present)} present form a continuum, seen at {name} = {values}."


def bifurcations(
    model: Model, parameter: str, span: tuple[float, float], cycles: bool = True, *, samples: int = 3
) -> Diagram:
    """Find every feasible branch of equilibria over a range of one parameter, its bifurcations, and their cycles.

    Parameters
    ----------
    model
        Its own value of ``parameter`` plays no part. A conserved total keeps the value that it has in its start.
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
    with np.errstate(all="ignore"):
        diagram, held, hopf = _equilibria_diagram(model, parameter, span, samples)
        return _with_cycles(diagram, held, hopf) if cycles else diagram


def _traced(model: Model, ranges: dict[str, tuple[float, float]], samples: int) -> tuple[Seeds, list[TracedBranch]]:
    """The seeds and the branches. If a population is present only between the samples, it is sampled there too."""
    seeds = followable(model, ranges, samples)
    traced = trace_branches(seeds.space, 0, seeds.space.lower, seeds.v)
    if more := unseen_invasions(seeds, [(p.v, p.block) for branch in traced for p in branch.points if p.invades]):
        seeds = sample(model, ranges, samples, more)
        traced = trace_branches(seeds.space, 0, seeds.space.lower, seeds.v)
    return seeds, traced


def _equilibria_diagram(
    model: Model, parameter: str, span: tuple[float, float], samples: int
) -> tuple[Diagram, Model, list[Point]]:
    """The diagram without cycles, the model held on its start's set, and the Hopf points that may have cycles."""
    seeds, traced = _traced(model, {parameter: span}, samples)
    space, lines, totals = seeds.space, seeds.continua, describe_totals(seeds.space.model)
    if not traced:
        why = "no feasible equilibrium was found. Try another range, or list variables as signed"
        if lines:
            why = "its equilibria are not isolated" + (f", even with {' and '.join(totals)}" if totals else "")
            why += ". Where a run ends then depends on its start, which `outcomes` shows"
        raise ModelError(f"There is nothing to follow for {parameter} in {show(span)}: {why}.")
    branches = tuple(branch_of(each) for each in traced)
    found = sorted(distinct([point for each in traced for point in each.points]), key=lambda p: space.order(p.v))
    points = tuple(point_of(space, point, traced) for point in found)
    continua = tuple((parameters[parameter], line) for parameters, line in lines)

    doubts = [note for branch in branches for note in _unfinished(parameter, branch)]
    doubts += [note for each in traced for note in unexplained_changes(each, found)]
    doubts += [*unconfirmed_points(space, found), *lost_equilibria(space, traced, seeds)]
    doubts += unmet_invasions(space, traced)
    remarks = [note for pair in zip(traced, branches, strict=True) for note in _degeneracy(parameter, *pair)]
    remarks += _continua_notes(parameter, continua)
    lasting = len({value for value, _ in continua if value}) > 1  # a continuum at several values is not followed
    if lasting and totals:
        remarks.append("The total does not fix the place on a continuum: where a run ends depends on its start.")
    complete = not doubts and not lasting
    diagram = Diagram(model, parameter, span, branches, (), points, continua, (*doubts, *remarks), complete, totals)
    hopf = [point for point, each in zip(points, found, strict=True) if each.kind == "hopf" and not each.block]
    return diagram, space.model, hopf


def _with_cycles(diagram: Diagram, held: Model, hopf: Sequence[Point]) -> Diagram:
    """The diagram with the cycles from its ``hopf`` points, and their bifurcations."""
    name, regular = diagram.parameter, [point for point in hopf if point.l1 is not None]
    left_out = [show(point.parameters) for point in hopf if point.l1 is None]
    notes = [f"No cycles were followed from the degenerate Hopf point at {where}." for where in left_out]
    remarks: list[str] = []
    if regular:
        from popmodels.analysis.cycles.follow import follow_cycles  # only now: it is slow to load

        orbits, more = follow_cycles(held, name, diagram.range, regular)
        for orbit in (orbit for orbit in orbits if not orbit.finished):
            notes.append(f"The cycles from {name} = {orbit.parameter[0]:.6g} stop: {orbit.end.rstrip('.')}.")
        for orbit in (orbit for orbit in orbits if orbit.note):
            # The last orbits before an infinite period pass too near the saddle to have multipliers, and need none.
            said = remarks if orbit.end == "infinite-period" else notes
            said.append(f"On the cycles from {name} = {orbit.parameter[0]:.6g}, {orbit.note}.")
        points = sorted([*diagram.points, *more], key=lambda point: float(f"{point.parameters[name]:.{ORDER_DIGITS}g}"))
        diagram = replace(diagram, cycles=tuple(orbits), points=tuple(points))
    return replace(diagram, notes=(*diagram.notes, *notes, *remarks), complete=diagram.complete and not notes)
