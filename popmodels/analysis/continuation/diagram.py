"""The whole bifurcation diagram in one parameter."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from popmodels.analysis.continuation.branches import Event, Track, distinct, explore, sample
from popmodels.analysis.continuation.normal_forms import DEGENERATE, first_lyapunov
from popmodels.analysis.tracing.paths import UNFINISHED, Space, checked_range, with_points
from popmodels.analysis.tracing.point import Point
from popmodels.model.display import Result, Table, show
from popmodels.model.errors import ModelError
from popmodels.model.hooks import provider
from popmodels.model.model import Model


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
    """

    model: Model
    parameter: str
    range: tuple[float, float]
    branches: tuple[Branch, ...]
    cycles: tuple[Any, ...]
    points: tuple[Point, ...]
    continua: tuple[tuple[float, Any], ...]
    notes: tuple[str, ...]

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


def shown_ends(values: np.ndarray, ends: tuple[str, str]) -> list[float]:
    """The first and last value, or a loop's extremes, without the noise about zero that differs between machines."""
    pair = (values.min(), values.max()) if ends[0] == "closed" else values[[0, -1]]
    return [x if end == "range" or abs(x) > 1e-7 * np.ptp(values) else 0.0 for x, end in zip(pair, ends, strict=True)]


def frame(parts: Iterable[tuple[Mapping[str, Any], Mapping[str, Any]]]) -> Any:
    """Stack pairs of a model's own columns and ours. One of ours yields its name to the model's."""
    import pandas as pd

    tables = [pd.DataFrame({**own, **{k + "_" * (k in own): v for k, v in ours.items()}}) for own, ours in parts]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()


def _details(point: Point) -> str:
    numbers = {name: value for name in ("omega", "l1", "period") if (value := getattr(point, name)) is not None}
    if point.kind == "infinite-period":
        numbers.clear()  # the period there is only the last one that was reached
    return "; ".join(filter(None, [show(numbers, 5), point.note]))


def point_lines(points: Sequence[Point]) -> list[str]:
    """A line of text for each point."""
    return [f"  {p.kind} at {show(p.parameters)}" + (f": {_details(p)}" if _details(p) else "") for p in points]


def points_table(points: Sequence[Point]) -> Table:
    """The points as a table."""
    rows = [[p.kind, p.parameters, show(p.state, 5), _details(p)] for p in points]
    return Table(["bifurcation", "at", "state", ""], rows, "" if rows else "No bifurcation points were found.")


def branch_of(track: Track) -> Branch:
    """A track with its bifurcations among its rows, and with a row between any two that are close together."""
    space, places = track.problem.space, [event.v for event in track.events]
    v = with_points(track.path, places)
    special = [i for i, row in enumerate(v) if i in (0, len(v) - 1) or any(row[-1] == place[-1] for place in places)]
    for i, j in reversed(list(pairwise(special))):
        middle, _, found = track.problem.correct((v[[i]] + v[[j]]) / 2, v[[j]] - v[[i]]) if j == i + 1 else (v, v, [0])
        v = np.insert(v, j, middle[0], axis=0) if found[0] else v
    u = space.decode(v)
    state = dict(zip(space.model.variables, u.T.copy(), strict=False))
    return Branch(u[:, -1].copy(), state, *track.spectrum.stability(v), track.path.ends)


def point_of(space: Space, event: Event, tracks: Sequence[Track]) -> Point:
    l1, note = None, event.note
    if event.omega and "not smooth" not in note:
        value, size = (x.item() for x in first_lyapunov(space, event.v[None], event.face, np.array([event.omega])))
        eigenvalues = np.linalg.eigvals(space.linearise(event.v[None], event.face)[0][0])
        if not np.isfinite(size) or (np.abs(eigenvalues.real) < 1e-9 * event.omega).sum() > 2:
            note = "Further eigenvalues lie on the imaginary axis, so l1 is not defined."
        elif abs(value) <= DEGENERATE * size:
            l1, note = 0.0, "Degenerate: l1 is zero, as at a centre, and does not tell whether cycles are born."
        else:
            l1 = value
    elif event.kind == "transcritical" and event.invader < 0:
        for track in (track for track in tracks if not track.spectrum.vertical):
            near = np.abs(track.path.v - event.v).max(axis=1) < 1e-2
            if (track.path.t[near, -1] > 0).any() and (track.path.t[near, -1] < 0).any():
                note = "A pitchfork: both halves of one branch lie on the same side."
    return space.point(event.kind, event.v, omega=event.omega, l1=l1, note=note)


def _notes(space: Space, tracks: Sequence[Track], branches: Sequence[Branch], seeds: np.ndarray) -> list[str]:
    """What the diagram leaves open. ``seeds`` are equilibria that ought to lie on its branches."""
    notes, (name,) = [], space.ranges
    seeds = seeds[[not space.on_zero_edge(seed[None]) for seed in seeds]]
    for track, branch in zip(tracks, branches, strict=True):
        which = f"The branch with {branch._summary()[0]} present"
        stops = [end for end in (0, -1) if branch.ends[end] in UNFINISHED]
        notes += [f"{which} is unfinished at {name} = {branch.parameter[i]:.5g} ({branch.ends[i]})." for i in stops]
        if track.spectrum.vertical:
            notes.append(f"{which} is a line of equilibria at {name} = {branch.parameter[0]:.6g}.")
        elif track.spectrum.idle:
            notes.append(f"{which} is non-hyperbolic throughout, so that its eigenvalues do not decide its stability.")
        near = np.flatnonzero((np.abs(seeds[:, :-1][:, ~track.problem.face]) < 1e-2).all(axis=1))
        seeds = np.delete(seeds, near[np.abs(track.path.nearest(seeds[near])[0] - seeds[near]).max(axis=1) < 1e-2], 0)
    for u in space.decode(seeds[:3]).tolist():
        state = show(dict(zip([*space.model.variables, name], u, strict=True)), 4)
        notes.append(f"The equilibrium at {state} is degenerate and could not be followed.")
    return notes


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
        tracks = explore(space, 0, space.lower, seeds)
    if not tracks:
        why = (
            "its equilibria are not isolated. If a total is conserved, use it to eliminate one variable"
            if lines
            else "no feasible equilibrium was found. Try another range, or list variables as signed"
        )
        raise ModelError(f"There is nothing to follow for {parameter} in {show(span)}: {why}.")
    branches = [branch_of(track) for track in tracks]
    events = sorted(distinct([e for track in tracks for e in track.events]), key=lambda e: space.order(e.v))
    points = [point_of(space, event, tracks) for event in events]
    notes = _notes(space, tracks, branches, seeds[:isolated])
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
        points = sorted([*points, *more], key=lambda point: float(f"{point.parameters[parameter]:.10g}"))
    return Diagram(model, parameter, span, tuple(branches), tuple(orbits), tuple(points), continua, tuple(notes))
