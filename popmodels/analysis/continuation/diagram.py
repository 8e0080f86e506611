"""The whole bifurcation diagram in one parameter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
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
from popmodels.analysis.continuation.sampling import Seeds, followable, sample, unseen_invasions, with_start
from popmodels.analysis.continuation.tables import frame, point_lines, points_table, shown_ends, totals_lines
from popmodels.analysis.tracing.paths import UNFINISHED, Space, checked_range, with_points
from popmodels.analysis.tracing.point import Point
from popmodels.model.coordinates import typical_sizes
from popmodels.model.display import Result, Table, show
from popmodels.model.errors import ModelError
from popmodels.model.hooks import provider
from popmodels.model.model import Model, require_model
from popmodels.model.seasons import depends_on_time, oscillator, seasonal
from popmodels.model.system import SINE
from popmodels.model.totals import describe_totals, restricted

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
        The branches of equilibria, and of cycles. With seasons, an equilibrium is a state that they do not move.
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
        Whether to follow cycles: those born at Hopf points, and those that runs reach.
    samples
        At how many values `equilibria` is asked for starts, and the model is run. Scattered starts cover the gaps.

    Examples
    --------
    >>> model = Model({"n": "n*(1 - n/k) - p*n/(n + 1)", "p": "p*(2*n/(n + 1) - 1)"}, {"k": 2})
    >>> bifurcations(model, "k", (0.5, 6), cycles=False).points
    (<transcritical at k = 1>, <hopf at k = 3>)
    """
    with np.errstate(all="ignore"):
        if depends_on_time(require_model(model)):
            return _seasonal_diagram(model, parameter, span, cycles, samples)
        span = checked_range(model, parameter, span)
        found = oscillator(model) if cycles else None
        if found and all(oscillator(model.with_parameters({parameter: end})) for end in span):
            diagram = _seasonal_diagram(found.forced, parameter, span, cycles, samples)
            note = "The oscillator of {} and {} is taken as a season, and is not shown.".format(*found.variables)
            return replace(diagram, notes=(*diagram.notes, note))
        diagram, space, hopf = _equilibria_diagram(model, parameter, span, samples)
        if not cycles:
            return diagram
        diagram = _with_cycles(diagram, space.model, hopf, space.largest, samples)
        unstarted = {name: 1 for name in model.variables if name in model.signed and name not in model.initial}
        if not found and (found := oscillator(model, unstarted)):
            note = "{} and {} make a season whose strength comes from their start. Give them a start to follow it."
            return replace(diagram, notes=(*diagram.notes, note.format(*found.variables)), complete=False)
        return diagram


def _seasonal_diagram(model: Model, name: str, span: tuple[float, float], cycles: bool, samples: int) -> Diagram:
    """With a clock among the variables every solution is a cycle. One in which only that moves is an equilibrium."""
    from popmodels.analysis.continuation import seasons  # only now: it is slow to load

    clock, unheld = with_start(seasonal(model, "bifurcations", [name]), [name])
    span, held = checked_range(clock, name, span), restricted(clock, varying=[name])
    if clock.variables[-1] != SINE:
        raise ModelError("bifurcations takes seasons only in a model with one equation for each variable, not vectors.")
    if unheld:
        raise ModelError("The model conserves a total. Give it a start with a value for every variable, to fix that.")
    season = cache(lambda value: model.with_parameters({name: value}).period or np.nan)
    if not all(np.isfinite(season(value)) for value in (*span, np.clip(0.0, *span))):
        raise ModelError(f"The season has no length somewhere in {show(span)}. Choose another range of {name}.")
    empty = Diagram(model, name, span, (), (), (), (), (), totals=describe_totals(held))
    diagram = _with_cycles(empty, held, (), typical_sizes(held), samples)
    if not diagram.cycles:
        raise ModelError(f"There is nothing to follow for {name} in {show(span)}: no isolated cycle was found.")
    found = [seasons.without_clock(each, season) for each in diagram.cycles]
    constant = {each: state for each in found if (state := seasons.constant_state(each, held))}
    branches = [
        Branch(c.parameter, state, *seasons.classes(c), (_as_end(c.start), _as_end(c.end)))
        for c, state in constant.items()
    ]
    points = [seasons.point_without_clock(point, season, [*constant]) for point in diagram.points]
    moving = tuple(each for each in found if cycles and each not in constant)
    shown = tuple(point for point in points if cycles or point.period is None)
    return replace(diagram, branches=tuple(branches), cycles=moving, points=shown)


def _as_end(end: str) -> str:
    """The end of a branch of cycles, in the words for one of equilibria."""
    return (
        end if end in ("range", "closed", "left-domain") else "left-feasible" if end == "transcritical" else "stalled"
    )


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
) -> tuple[Diagram, Space, list[Point]]:
    """The diagram without cycles, the space of the model held on its set, and the Hopf points that may have cycles."""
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
    return diagram, space, hopf


def _with_cycles(diagram: Diagram, held: Model, hopf: Sequence[Point], sizes: np.ndarray, samples: int) -> Diagram:
    """The diagram with the cycles from its ``hopf`` points and from runs, and their bifurcations."""
    if len(held.variables) == 1:
        return diagram
    from popmodels.analysis.continuation.runs import reached_cycles  # only now: they are slow to load
    from popmodels.analysis.cycles.follow import follow_cycles

    name, regular = diagram.parameter, [point for point in hopf if point.l1 is not None]
    left_out = [show(point.parameters) for point in hopf if point.l1 is None]
    notes = [f"No cycles were followed from the degenerate Hopf point at {where}." for where in left_out]
    remarks: list[str] = []
    orbits, more = follow_cycles(held, name, diagram.range, regular, sizes, partial(reached_cycles, samples=samples))
    for origin, why in (each for orbit in orbits for each in orbit.unfinished):
        notes.append(f"The cycles from {name} = {origin:.6g} stop: {why.rstrip('.')}.")
    for orbit in (orbit for orbit in orbits if orbit.note):
        # The last orbits before an infinite period pass too near the saddle to have multipliers, and need none.
        said = remarks if "infinite-period" in (orbit.start, orbit.end) else notes
        said.append(f"On the cycles from {name} = {orbit.parameter[0]:.6g}, {orbit.note}.")
    if more:
        points = sorted([*diagram.points, *more], key=lambda point: float(f"{point.parameters[name]:.{ORDER_DIGITS}g}"))
        diagram = replace(diagram, points=tuple(points))
    all_notes = (*diagram.notes, *notes, *remarks)
    return replace(diagram, cycles=tuple(orbits), notes=all_notes, complete=diagram.complete and not notes)
