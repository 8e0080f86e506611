"""Curves of folds, Hopf points and transcritical points in two parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from popmodels.analysis.continuation.branches import SAME_POINT, TracedPoint, distinct, passes_through
from popmodels.analysis.continuation.checks import unconfirmed_points
from popmodels.analysis.continuation.eigenvalues import TEST_NOISE, critical_pair, eigenvalues
from popmodels.analysis.continuation.families import Family, find_starts, trace_family
from popmodels.analysis.continuation.normal_forms import DEGENERATE, first_lyapunov
from popmodels.analysis.continuation.sampling import followable
from popmodels.analysis.continuation.spectrum import STANDSTILL
from popmodels.analysis.continuation.tables import frame, point_lines, points_table, shown_ends, totals_lines
from popmodels.analysis.tracing.paths import UNFINISHED, Path, Problem, Space, checked_range, with_points
from popmodels.analysis.tracing.point import Point
from popmodels.analysis.tracing.zeros import Zero, sign_changes
from popmodels.model.display import Result, Table, show
from popmodels.model.errors import ModelError, shorten
from popmodels.model.hooks import provider
from popmodels.model.model import Model
from popmodels.model.seasons import require_autonomous
from popmodels.model.totals import describe_totals

FOLD_TANGENT_NOISE = 1e-9  # in a fold curve's unit tangent, which comes from differences of a determinant
CUSP = 1e-6  # where one parameter's slope is zero the other's must be below this: a wide margin over that noise
TURN_REACH = np.geomspace(1e-4, 1e-1, 7)  # a cusp is looked at from this far, up to the tracer's longest step
CLEAR_FREQUENCY = 1e3  # times its rounding error, the least omega^2 at which l1, which divides by it, has three digits


@dataclass(frozen=True, repr=False, eq=False)
class Curve:
    """A curve of bifurcations, as arrays in order along it.

    Attributes
    ----------
    kind
        ``fold``, ``hopf`` or ``transcritical``.
    parameters, state
        The values of both parameters, and of each variable.
    ends
        Why it stops at its first and last row: as for a `Branch`, or ``bogdanov-takens``.
    invaders
        On a transcritical curve, the variables of the absent population that can invade on one side of it.
    omega, subcritical
        On a Hopf curve, the frequency, and whether ``l1`` is positive.
    """

    kind: str
    parameters: dict[str, np.ndarray]
    state: dict[str, np.ndarray]
    ends: tuple[str, str]
    invaders: tuple[str, ...] = ()
    omega: np.ndarray | None = None
    subcritical: np.ndarray | None = None

    @property
    def present(self) -> tuple[str, ...]:
        """The variables that are not zero all along."""
        return tuple(name for name, values in self.state.items() if values.any())

    def _summary(self) -> list[str]:
        kind = self.kind + (f" ({', '.join(self.invaders)} invading)" if self.invaders else "")
        places = np.array([shown_ends(values, self.ends) for values in self.parameters.values()]).T
        ends = (f"{show(place, 4)} ({end})" for place, end in zip(places, self.ends, strict=True))
        return [kind, ", ".join(self.present) or "none", *ends]

    def __repr__(self) -> str:
        return "<{} with {} present, from {} to {}>".format(*self._summary())


@dataclass(frozen=True, repr=False, eq=False)
class Curves(Result):
    """The bifurcation ``curves`` of equilibria, their special ``points``, and ``notes`` on what was left open.

    ``complete`` and ``totals`` are as in a `Diagram`.
    """

    model: Model
    ranges: dict[str, tuple[float, float]]
    curves: tuple[Curve, ...]
    points: tuple[Point, ...]
    notes: tuple[str, ...]
    complete: bool = True
    totals: tuple[str, ...] = ()

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the curves and their points in the plane of the parameters. Returns the axes."""
        return provider("plot_curves")(self, ax=ax, **options)

    def to_frame(self) -> Any:
        """The numbers as a pandas table."""
        return frame((c.parameters | c.state, {"kind": c.kind, "curve": i}) for i, c in enumerate(self.curves))

    def __repr__(self) -> str:
        curves = [f"  {curve!r}" for curve in self.curves] or ["  none"]
        notes = [*totals_lines(self.totals), *self.notes]
        return "\n".join([f"Curves for {show(self.ranges)}:", *curves, *point_lines(self.points), *notes])

    def _tables(self) -> list[Table]:
        header, rows = (
            ["curve", "present", f"from {show(list(self.ranges))}", "to"],
            [c._summary() for c in self.curves],
        )
        note = " ".join([*["No bifurcation curves were found."] * (not rows), *totals_lines(self.totals), *self.notes])
        return [Table(header, rows, note), *([points_table(self.points)] if self.points else [])]


def _curve(space: Space, kind: str, v: np.ndarray, ends: tuple[str, str], **fields: Any) -> Curve:
    columns = list(space.decode(v).T.copy())
    state = dict(zip(space.model.variables, columns, strict=False))
    return Curve(kind, dict(zip(space.ranges, columns[space.n :], strict=True)), state, ends, **fields)


def _turns_back(problem: Problem, zero: Zero) -> bool:
    """Whether the parameters move the same way on both sides, as soon as they move. Points are surer than tangents."""
    steps = np.outer(np.append(-TURN_REACH, TURN_REACH), zero.t)
    v, _, found = problem.correct(zero.v + steps, np.tile(zero.t, (len(steps), 1)))
    moves = (v - zero.v)[:, -2:].reshape(2, -1, 2)
    moved = ((np.abs(moves).max(axis=2) > STANDSTILL) & (found != 0).reshape(2, -1)).all(axis=0)
    before, after = moves[:, moved.argmax()]
    return bool(moved.any() and before @ after > 0)


def _folds(problem: Problem, path: Path) -> tuple[list[Curve], list[TracedPoint]]:
    """At a cusp the curve stands still in both parameters. At Bogdanov-Takens a second eigenvalue is zero."""
    space, face = problem.space, problem.face

    def tests(v: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Both parameters' slopes, and the sum of the principal minors: the product of the other eigenvalues."""
        jacobian = space.linearise(v, face)
        minors = np.array([np.linalg.det(np.delete(np.delete(jacobian, i, 1), i, 2)) for i in range(face.sum())])
        # Where the curve ends on another branch, the equations lose their rank and the tangent its accuracy.
        blur = FOLD_TANGENT_NOISE / np.linalg.svd(space.relative_rates(v, problem.free)[1][:, face])[1][:, -1]
        noise = np.column_stack([blur, blur, TEST_NOISE * np.abs(minors).sum(axis=0)])
        return np.column_stack([t[:, -2:], minors.sum(axis=0)]), noise

    points = []
    for zero in (zero for zero in sign_changes(problem, path, tests) if not zero.jump):
        if zero.test == 2:
            points.append(TracedPoint("bogdanov-takens", zero.v, face))
        elif np.abs(zero.t[-2:]).max() < max(CUSP, zero.width) and _turns_back(problem, zero):
            points.append(TracedPoint("cusp", zero.v, face, blur=max(SAME_POINT, zero.width)))
    points = distinct(points)
    return [_curve(space, "fold", with_points(path, [point.v for point in points]), path.ends)], points


class _HopfData(NamedTuple):
    """At each point of a path: ``omega ** 2`` and its rounding error; ``l1`` and the size of its terms, or NaN."""

    square: np.ndarray
    noise: np.ndarray
    l1: np.ndarray
    size: np.ndarray


def _hopf_data(problem: Problem, v: np.ndarray) -> _HopfData:
    square, noise = critical_pair(problem.space, v, problem.face)
    l1, size = np.full((2, len(v)), np.nan)
    if (clear := square > CLEAR_FREQUENCY * noise).any():
        l1[clear], size[clear] = first_lyapunov(problem.space, v[clear], problem.face, np.sqrt(square[clear]))
    return _HopfData(square, noise, l1, size)


def _points_on_hopf(problem: Problem, path: Path) -> list[TracedPoint]:
    """Bogdanov-Takens points, where ``omega ** 2`` changes sign, and Bautin points, where ``l1`` does."""
    sizes = _hopf_data(problem, path.v).size
    usual = np.median(sizes[sizes > 0]) if (sizes > 0).any() else 1.0

    def tests(v: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Relative to its terms, l1 stays bounded where it has a pole, which then shows as a jump. Their usual size is
        # added so that a zero of all the terms together does not.
        square, noise, l1, size = _hopf_data(problem, v)
        scale = size + usual
        return np.column_stack([square, l1 / scale]), np.column_stack([noise, DEGENERATE * size / scale])

    points = []
    for zero in (zero for zero in sign_changes(problem, path, tests) if not zero.jump):
        if zero.test == 0:
            points.append(TracedPoint("bogdanov-takens", zero.v, problem.face))
        else:
            square = critical_pair(problem.space, zero.v[None], problem.face)[0][0]
            points.append(TracedPoint("bautin", zero.v, problem.face, omega=float(np.sqrt(abs(square)))))
    return points


def _stretches(chosen: np.ndarray, closed: bool) -> list[list[int]]:
    """The rows of each unbroken run of ``chosen`` chords. On a ``closed`` path one may run on through the start."""
    runs = [list(run) for keep, run in groupby(range(len(chosen)), key=lambda i: chosen[i]) if keep]
    if closed and len(runs) > 1 and chosen[0] and chosen[-1]:
        runs = [runs[-1] + runs[0], *runs[1:-1]]
    return [[*run, run[-1] + 1] for run in runs]


def _subcritical(l1: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Whether ``l1`` is positive. Where it is zero or not defined, the neighbouring rows decide."""
    known = np.flatnonzero(np.abs(l1) > DEGENERATE * size)
    return np.interp(range(len(l1)), known, l1[known]) > 0 if len(known) else np.zeros(len(l1), bool)


def _hopfs(problem: Problem, path: Path) -> tuple[list[Curve], list[TracedPoint]]:
    """The path runs on through Bogdanov-Takens points as neutral saddles. Cut those parts out."""
    points = _points_on_hopf(problem, path)
    v = with_points(path, [point.v for point in points])
    square, noise, l1, size = _hopf_data(problem, v)
    for point in (point for point in points if point.kind == "bogdanov-takens"):
        square[np.abs(v - point.v).max(axis=1).argmin()] = 0.0
    oscillating = square[1:] + square[:-1] > noise[1:] + noise[:-1]  # on each chord
    curves = []
    for rows in _stretches(oscillating, closed=path.ends[0] == "closed"):
        first, last = ("bogdanov-takens" if 0 < rows[i] < len(v) - 1 else path.ends[i] for i in (0, -1))
        omega, subcritical = np.sqrt(np.maximum(square[rows], 0)), _subcritical(l1[rows], size[rows])
        curves.append(_curve(problem.space, "hopf", v[rows], (first, last), omega=omega, subcritical=subcritical))
    return curves, points


def _curves_on(family: Family, problem: Problem, path: Path) -> tuple[list[Curve], list[TracedPoint]]:
    """The curves that a path of a family holds, and their special points."""
    if family.kind == "transcritical":
        (found,) = eigenvalues(problem.space, path.v, problem.face, [family.block])
        dominant = np.median(found.clearness.argmin(axis=1)) == len(family.block) - 1
        invaders = tuple(problem.space.model.variables[i] for i in family.block if dominant and not family.face[i])
        return [_curve(problem.space, family.kind, path.v, path.ends, invaders=invaders)], []
    return _folds(problem, path) if family.kind == "fold" else _hopfs(problem, path)


def bifurcation_curves(model: Model, ranges: Mapping[str, tuple[float, float]], *, samples: int = 3) -> Curves:
    """Find the fold, Hopf and transcritical curves of feasible equilibria in a rectangle of two parameters.

    Parameters
    ----------
    model
        Its own values of the two parameters play no part.
    ranges
        ``{"a": (lo, hi), "b": (lo, hi)}``. The first is drawn across.
    samples
        At how many values of each parameter `equilibria` is asked for starts.

    Returns
    -------
    The ``curves``, and as ``points`` their Bogdanov-Takens, cusp and Bautin points.
    """
    require_autonomous(model, "bifurcation_curves")
    if not isinstance(ranges, Mapping) or len(ranges) != 2:
        raise ModelError(f"Give ranges for two parameters, as in {{'a': (0, 1), 'b': (2, 5)}}, not {shorten(ranges)}.")
    ranges = {name: checked_range(model, name, span) for name, span in ranges.items()}
    space, seeds, isolated, lines, _ = followable(model, ranges, samples)
    curves, special = list[Curve](), list[TracedPoint]()
    with np.errstate(all="ignore"):
        starts, unexplained, doubts = find_starts(space, seeds, samples)
        while starts:
            family = min(starts, key=Family.order)
            for problem, path in trace_family(space, family, starts.pop(family)):
                pieces, found = _curves_on(family, problem, path)
                curves, special = curves + pieces, special + found
                if found and family.kind == "fold" and sum(family.face) > 1:  # Hopf curves start at Bogdanov-Takens
                    starts.setdefault(family._replace(kind="hopf"), []).extend(point.v for point in found)
                unexplained = [
                    p for p in unexplained if p.kind != family.kind or not passes_through(path, p.v[None])[0]
                ]
        special = sorted(distinct(special), key=lambda point: (point.kind, space.order(point.v)))
        doubts += unconfirmed_points(space, special)

    if not curves and not isolated:
        raise ModelError(f"There is nothing to follow for {show(ranges)}: no isolated, feasible equilibrium was found.")
    notes = [f"Unfinished: {curve!r}." for curve in curves if set(curve.ends) & set(UNFINISHED)]
    for kind, point in {point.kind: point for point in unexplained}.items():
        where = show(space.point(kind, point.v).parameters, 4)
        notes.append(f"The {kind} point at {where} is degenerate, and no curve could be followed from it.")
    if any(all(at.values()) for at, _ in lines) and len(lines) >= samples:
        notes.append("The model has continua of equilibria. The curves are those of its isolated equilibria.")
    notes += doubts
    points = [space.point(p.kind, p.v, omega=p.omega, l1=0.0 if p.omega else None) for p in special]
    return Curves(model, ranges, tuple(curves), tuple(points), tuple(notes), not notes, describe_totals(space.model))
