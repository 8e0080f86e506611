"""The zip bifurcation: a line of equilibria that loses its stability point by point, from one end to the other.

On a line one of the equilibrium equations follows from the others. Without it the line is a curve like any other, and
with the Hopf condition in its place so is the path of the point at which stability changes.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from popmodels.analysis.continuation.branches import TracedBranch, TracedPoint
from popmodels.analysis.continuation.diagram import branch_of, point_of
from popmodels.analysis.continuation.eigenvalues import critical_pair, within_face
from popmodels.analysis.continuation.sampling import SCATTERED, sample, with_start
from popmodels.analysis.continuation.tables import frame, point_lines, points_table, totals_lines
from popmodels.analysis.tracing import tracer
from popmodels.analysis.tracing.paths import UNFINISHED, Problem, Space, checked_range
from popmodels.analysis.tracing.point import Point
from popmodels.model.display import Result, Table, show
from popmodels.model.errors import ModelError, finite
from popmodels.model.hooks import provider
from popmodels.model.model import Model
from popmodels.model.seasons import require_autonomous
from popmodels.model.totals import describe_totals, restricted

DEPENDENT = 1e-8  # a singular value of the scaled slopes that is zero: half way, in decades, from 1 to rounding
NOT_GROWING = 1e4  # margins of an eigenvalue: three real parts are zero at once here, which magnifies their errors


@dataclass(frozen=True, repr=False, eq=False)
class Line(Result):
    """A line of equilibria at one value of the parameter.

    Attributes
    ----------
    state, stable
        Arrays along it, from end to end. ``stable`` means that no eigenvalue has a positive real part.
    point
        The state at which its stability changes, or None.
    """

    parameters: dict[str, float]
    state: dict[str, np.ndarray]
    stable: np.ndarray
    point: dict[str, float] | None

    def _verdict(self) -> str:
        if self.point:
            return f"stability changes at {show(self.point)}"
        return "stable throughout" if self.stable.all() else "unstable throughout"

    def __repr__(self) -> str:
        return f"<line of equilibria at {show(self.parameters)}: {self._verdict()}>"

    def _tables(self) -> list[Table]:
        rows = [[*(x[i] for x in self.state.values()), "stable" if self.stable[i] else "unstable"] for i in (0, -1)]
        return [Table([*self.state, "end"], rows, f"At {show(self.parameters)}: {self._verdict()}.")]


@dataclass(frozen=True, repr=False, eq=False)
class Zip(Result):
    """How the stability of a line of equilibria changes with a parameter.

    Attributes
    ----------
    values, state
        The path of the point at which stability changes: arrays of the parameter, and of each variable. They are empty
        if there is no such point in the range.
    enters, leaves
        The bifurcations at the ends of the line, where that point comes onto it and goes off it as the parameter
        grows. None if that does not happen within the range.
    totals
        As in a `Diagram`.
    """

    model: Model
    parameter: str
    range: tuple[float, float]
    values: np.ndarray
    state: dict[str, np.ndarray]
    enters: Point | None
    leaves: Point | None
    notes: tuple[str, ...]
    totals: tuple[str, ...] = ()
    _surface: "_Surface" = field(kw_only=True)

    @property
    def points(self) -> tuple[Point, ...]:
        """``enters`` and ``leaves``, as far as they exist."""
        return tuple(point for point in (self.enters, self.leaves) if point)

    def at(self, value: float) -> Line:
        """The line, and the stability along it, at a value of the parameter within the range."""
        value = finite(value, self.parameter)
        if not self.range[0] <= value <= self.range[1]:
            raise ModelError(f"{self.parameter} = {value:g} is outside the range {show(self.range)} of this result.")
        return self._surface.line(value)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the line at several ``values=``, with ``x=`` across and ``y=`` up. Returns the axes."""
        return provider("plot_zip")(self, ax=ax, **options)

    def to_frame(self) -> Any:
        """The path of the point at which stability changes, as a pandas table."""
        return frame([({self.parameter: self.values, **self.state}, {})])

    def _verdict(self) -> str:
        reach = f"from {self.values.min():.6g} to {self.values.max():.6g}" if len(self.values) else ""
        return f"Stability changes along the line for {self.parameter} {reach}." if reach else "No zip in this range."

    def __repr__(self) -> str:
        return "\n".join([self._verdict(), *point_lines(self.points), *totals_lines(self.totals), *self.notes])

    def _tables(self) -> list[Table]:
        return [
            points_table(self.points),
            Table([], [], " ".join([self._verdict(), *totals_lines(self.totals), *self.notes])),
        ]


@dataclass
class _Surface:
    """What the line sweeps out as the parameter varies. It holds no compiled code, so that it can be pickled."""

    model: Model
    ranges: dict[str, tuple[float, float]]
    known: np.ndarray  # rows of a state on it and the parameter's value

    def problem(self, value: float | None = None) -> tuple[Problem, np.ndarray]:
        """The equations of the line at ``value``, or else of the zip point; and starts for them."""
        space = Space(restricted(self.model, varying=self.ranges), self.ranges, self.known[:, :-1])
        starts = space.encode(self.known)
        face = space.face(starts.max(axis=0))
        slopes = space.relative_rates(starts[[1]], np.flatnonzero(np.append(face, True)))[1][0, face]
        left, weights, _ = np.linalg.svd(slopes)
        if weights[-1] > DEPENDENT:
            name, where = *self.ranges, self.known[1, -1]
            raise ModelError(
                f"The line of equilibria exists at {name} = {where:g} only. Vary a parameter that keeps it, "
                "such as the carrying capacity."
            )
        redundant = np.flatnonzero(face)[np.abs(left[:, -1]).argmax()]
        if value is None:
            problem = Problem(space, face, [0], space.lower, tracer.HOPF, [np.flatnonzero(face).tolist()], redundant)
        else:
            problem = Problem(space, face, [], space.encode(np.full(space.n + 1, value)), redundant=redundant)
        return problem, np.vstack([starts, space.scatter(SCATTERED)])

    @np.errstate(all="ignore")
    def line(self, value: float) -> Line:
        problem, starts = self.problem(value)
        parameters, path = dict.fromkeys(self.ranges, value), next(problem.follow(starts), None)
        if path is None:
            raise ModelError(f"There is no feasible line of equilibria at {show(parameters)}.")
        traced = TracedBranch(problem, path)
        traced.points = [point for point in traced.points if point.kind != "fold"]
        branch = branch_of(traced)
        stable = branch.unstable == 0
        changes = [i + (not stable[i]) for i in np.flatnonzero(np.diff(stable))]
        point = {name: float(x[changes[0]]) for name, x in branch.state.items()} if changes else None
        return Line(parameters, branch.state, stable, point)


@np.errstate(all="ignore")
def zip_bifurcation(model: Model, parameter: str, span: tuple[float, float], *, samples: int = 7) -> Zip:
    """Follow the point that divides a line of equilibria into a stable and an unstable part.

    Such a line exists in models of Farkas's form: two predators that break even at the same density of one prey.

    Parameters
    ----------
    model
        Its thresholds must be equal to rounding, so compute the death rates from them rather than typing digits.
    parameter, span
        A parameter that keeps the line, such as the carrying capacity, and its range ``(lo, hi)``.
    samples
        At how many values `equilibria` is asked for the line.
    """
    require_autonomous(model, "zip_bifurcation")
    span = checked_range(model, parameter, span)
    found = sample(model, {parameter: span}, samples).continua
    lines = [(at[parameter], line) for at, line in found if line.dimension == max(c.dimension for _, c in found)]
    if not lines or lines[0][1].dimension > 1:
        what = f"equilibria fill {lines[0][1].dimension} dimensions" if lines else "there is no line of equilibria"
        raise ModelError(
            f"For {parameter} in {show(span)} {what}. A zip needs two species, and no more, that break even at exactly "
            "the same density of their resource."
        )
    notes = ["Only one of the model's lines of equilibria is followed."] * (len({c.present for _, c in lines}) > 1)
    lines = [(value, line) for value, line in lines if line.present == lines[-1][1].present]
    known = [[*x, value] for value, line in lines[::-1] for x in line.points[[0, len(line.points) // 2, -1]]]
    surface = _Surface(with_start(model, [parameter])[0], {parameter: span}, np.array(known))
    problem, starts = surface.problem()
    space, face = problem.space, problem.face

    paths = sorted(problem.follow(starts), key=lambda path: path.v[0, -1])
    paths = [path for path in paths if _divides(problem, path.v)]
    notes += ["Stability changes at further points, which are left out."] * (len(paths) > 1)
    v, ends = (paths[0].v, paths[0].ends) if paths else (np.empty((0, space.n + 1)), ("range", "range"))
    notes += [f"The path of the point is unfinished ({end})." for end in ends if end in UNFINISHED]
    points: list[Point | None] = [None, None]
    for end in (end for end in (0, -1) if ends[end] == "left-feasible"):
        square, noise = critical_pair(space, v[[end]], face)
        omega = float(np.sqrt(square[0])) if square[0] > noise[0] else None
        traced = TracedPoint("hopf" if omega else "fold", v[end], space.face(v[end]), omega=omega)
        points[end] = point_of(space, traced, [])
    *columns, values = space.decode(v).T.copy()
    state = dict(zip(model.variables, columns, strict=True))
    totals = describe_totals(space.model)
    return Zip(model, parameter, span, values, state, points[0], points[1], tuple(notes), totals, _surface=surface)


def _divides(problem: Problem, v: np.ndarray) -> bool:
    """Whether somewhere on a path no eigenvalue is positive. The Hopf condition holds at neutral saddles too."""
    found = within_face(problem.space, v, problem.face)
    return bool((found.values.real <= NOT_GROWING * found.margin).all(axis=1).any())
