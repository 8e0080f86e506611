"""Curves of folds, Hopf points and transcritical points in two parameters."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from popmodels.analysis.continuation.branches import ROUNDING, STARTS, Event, distinct, explore, faces, sample, spaced
from popmodels.analysis.continuation.diagram import frame, point_lines, points_table, shown_ends
from popmodels.analysis.continuation.normal_forms import DEGENERATE, first_lyapunov
from popmodels.analysis.tracing import tracer
from popmodels.analysis.tracing.paths import UNFINISHED, Path, Problem, Space, checked_range, with_points
from popmodels.analysis.tracing.point import Point
from popmodels.model.display import Result, Table, show
from popmodels.model.errors import ModelError, shorten
from popmodels.model.hooks import provider
from popmodels.model.model import Model

# A kind of curve, the variables that move along it, and those that its defining condition is about.
Family = tuple[str, tuple[bool, ...], tuple[int, ...]]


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
        On a transcritical curve, the absent species that can invade on one side of it.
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
    """The bifurcation ``curves`` of equilibria, their special ``points``, and ``notes`` on what was left open."""

    model: Model
    ranges: dict[str, tuple[float, float]]
    curves: tuple[Curve, ...]
    points: tuple[Point, ...]
    notes: tuple[str, ...]

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the curves and their points in the plane of the parameters. Returns the axes."""
        return provider("plot_curves")(self, ax=ax, **options)

    def to_frame(self) -> Any:
        """The numbers as a pandas table."""
        return frame((c.parameters | c.state, {"kind": c.kind, "curve": i}) for i, c in enumerate(self.curves))

    def __repr__(self) -> str:
        curves = [f"  {curve!r}" for curve in self.curves] or ["  none"]
        return "\n".join([f"Curves for {show(self.ranges)}:", *curves, *point_lines(self.points), *self.notes])

    def _tables(self) -> list[Table]:
        header, rows = (
            ["curve", "present", f"from {show(list(self.ranges))}", "to"],
            [c._summary() for c in self.curves],
        )
        note = " ".join(self.notes) or ("" if rows else "No bifurcation curves were found.")
        return [Table(header, rows, note), *([points_table(self.points)] if self.points else [])]


def critical_pair(space: Space, v: np.ndarray, face: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The product of the two eigenvalues whose sum is nearest zero, and its rounding error.

    It is ``omega ** 2`` at a Hopf point, zero at a Bogdanov-Takens point and negative at a neutral saddle.
    """
    jacobian, _, size = space.linearise(v, face)
    eigenvalues = np.linalg.eigvals(jacobian)
    first, second = (eigenvalues[:, each] for each in np.triu_indices(face.sum(), 1))
    product = (first * second)[np.arange(len(v)), np.abs(first + second).argmin(axis=1)]
    return product.real, ROUNDING * size[:, face].max(axis=1) * np.abs(eigenvalues).max(axis=1)


def _curve(space: Space, kind: str, v: np.ndarray, ends: tuple[str, str], **fields: Any) -> Curve:
    columns = list(space.decode(v).T.copy())
    state = dict(zip(space.model.variables, columns, strict=False))
    return Curve(kind, dict(zip(space.ranges, columns[space.n :], strict=True)), state, ends, **fields)


def _folds(problem: Problem, path: Path) -> tuple[list[Curve], list[Event]]:
    """At a cusp the curve stands still in both parameters. At Bogdanov-Takens a second eigenvalue is zero."""
    space, face = problem.space, problem.face

    def tests(v: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        jacobian = space.linearise(v, face)[0]
        minors = np.array([np.linalg.det(np.delete(np.delete(jacobian, i, 1), i, 2)) for i in range(face.sum())])
        noise = np.column_stack([np.full((len(v), 2), 1e-9), ROUNDING * np.abs(minors).sum(axis=0)])
        return np.column_stack([t[:, -2:], minors.sum(axis=0)]), noise

    events = []
    for zero in (zero for zero in problem.zeros(path, tests) if not zero.jump):
        before, after = (zero.beside.v - zero.v)[:, -2:]
        if zero.test == 2:
            events.append(Event("bogdanov-takens", zero.v, face))
        elif np.abs(zero.t[-2:]).max() < 1e-6 and before @ after > 0:  # near a pole, points are surer than tangents
            events.append(Event("cusp", zero.v, face))
    events = distinct(events)
    return [_curve(space, "fold", with_points(path, [event.v for event in events]), path.ends)], events


def _hopfs(problem: Problem, path: Path) -> tuple[list[Curve], list[Event]]:
    """The path runs on through Bogdanov-Takens points as neutral saddles. Cut those parts out."""
    space, face = problem.space, problem.face

    def measure(v: np.ndarray) -> tuple[np.ndarray, ...]:
        square, noise = critical_pair(space, v, face)
        (l1, size), true = np.full((2, len(v)), np.nan), square > 1e3 * noise
        if true.any():
            l1[true], size[true] = first_lyapunov(space, v[true], face, np.sqrt(square[true]))
        return square, noise, l1, size

    sizes = measure(path.v)[3]
    usual = np.median(sizes[sizes > 0]) if (sizes > 0).any() else 1.0

    def tests(v: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Relative to its terms, l1 stays bounded where it has a pole, which then shows as a jump. Their usual size is
        # added so that a zero of all the terms together does not.
        square, noise, l1, size = measure(v)
        scale = size + usual
        return np.column_stack([square, l1 / scale]), np.column_stack([noise, DEGENERATE * size / scale])

    events = []
    for zero in (zero for zero in problem.zeros(path, tests) if not zero.jump):
        omega = float(np.sqrt(abs(critical_pair(space, zero.v[None], face)[0][0])))
        kind = "bautin" if zero.test else "bogdanov-takens"
        events.append(Event(kind, zero.v, face, omega=omega if zero.test else None))
    v = with_points(path, [event.v for event in events])
    square, noise, l1, size = measure(v)
    for event in (event for event in events if event.kind == "bogdanov-takens"):
        square[np.abs(v - event.v).max(axis=1).argmin()] = 0.0
    hopf = square[1:] + square[:-1] > noise[1:] + noise[:-1]
    runs = [list(run) for true, run in groupby(range(len(hopf)), key=lambda i: hopf[i]) if true]
    if path.ends[0] == "closed" and len(runs) > 1 and hopf[0] and hopf[-1]:
        runs = [runs[-1] + runs[0], *runs[1:-1]]
    curves = []
    for rows in ([*run, run[-1] + 1] for run in runs):
        first, last = ("bogdanov-takens" if 0 < rows[i] < len(v) - 1 else path.ends[i] for i in (0, -1))
        known = np.flatnonzero(np.abs(l1[rows]) > DEGENERATE * size[rows])
        subcritical = (
            np.interp(range(len(rows)), known, l1[rows][known]) > 0 if len(known) else np.zeros(len(rows), bool)
        )
        omega = np.sqrt(np.maximum(square[rows], 0))
        curves.append(_curve(space, "hopf", v[rows], (first, last), omega=omega, subcritical=subcritical))
    return curves, events


def _starts(space: Space, seeds: np.ndarray, samples: int) -> tuple[dict[Family, list[np.ndarray]], list[Event]]:
    """Cut the plane with diagrams in one parameter, and start from their bifurcations.

    Their ordinary points and scattered ones serve too: from those, Newton's method reaches curves between the cuts.
    """
    starts: dict[Family, list[np.ndarray]] = {}
    ordinary: dict[tuple[bool, ...], list[np.ndarray]] = {}
    events = []
    for axis, other in enumerate(reversed(space.ranges.values())):
        for value in spaced(other, 2 * samples - 1):
            cut = space.encode(np.full(space.n + 2, value or 1e-4 * sum(other)))  # models tend to degenerate at zero
            for track in explore(space, axis, cut, seeds):
                face, v = track.problem.face, track.path.v
                ordinary.setdefault(tuple(face.tolist()), []).extend(v[np.linspace(0, len(v) - 1, 7, dtype=int)[1:-1]])
                zero = face & (np.abs(v[:, : space.n]) < 1e-12).all(axis=0)
                for event in track.events if not track.spectrum.vertical else ():
                    moving, block = face, face
                    if event.invader >= 0:
                        block = np.arange(space.n) == event.invader
                    elif (
                        event.kind == "transcritical" and zero.any()
                    ):  # several variables leave zero together, as in an epidemic
                        moving, block = face & ~zero, zero
                    family = event.kind, tuple(moving.tolist()), tuple(np.flatnonzero(block).tolist())
                    starts.setdefault(family, []).append(event.v)
                    events.append(event)
    for present in dict.fromkeys([*ordinary, *faces(space, seeds)]):
        points = [*ordinary.get(present, []), *space.scatter(STARTS // 2)]
        inside = tuple(np.flatnonzero(present).tolist())
        families = [(kind, inside) for kind, least in (("fold", 1), ("hopf", 2)) if len(inside) >= least]
        for kind, about in families + [("transcritical", (i,)) for i in range(space.n) if not present[i]]:
            starts.setdefault((kind, present, about), []).extend(points)
    return starts, events


def _paths(space: Space, family: Family, starts: list[np.ndarray]) -> Iterator[tuple[Problem, Path]]:
    kind, face, block = family[0], np.array(family[1]), list(family[2])
    invasion = kind == "transcritical" and space.system.invariant[block[0]] and not face[block[0]]
    condition = tracer.INVASION if invasion else tracer.HOPF if kind == "hopf" else tracer.SINGULAR
    minors, redundant = [block], -1
    if kind == "transcritical" and face[block[0]]:
        # Where two branches of one face cross, the Jacobian stays singular when a parameter's column replaces a
        # variable's. That equation takes the place of one of the rates.
        scale = (space.unit * np.cosh(starts[0]))[block]
        left, _, right = np.linalg.svd(space.linearise(starts[0][None], face)[0][0] * scale / scale[:, None])
        redundant, across = block[np.abs(left[:, -1]).argmax()], space.n + int(np.ptp(starts, axis=0)[-1] < 1e-8)
        minors.append([across if i == np.abs(right[-1]).argmax() else column for i, column in enumerate(block)])
    problem = Problem(space, face, [0, 1], space.lower, condition, minors, redundant)
    for path in problem.follow(np.array(starts)):
        # Where branches cross a whole row of slopes may vanish, so rows are also measured a little way off.
        rates, aside = (
            space.evaluate(space.kernel, path.v + k * np.sin(np.arange(space.n + 2) + 1)) for k in (0, 0.02)
        )
        slopes, beside = (each[:, :, 1:] * (space.unit * np.cosh(path.v))[:, None] for each in (rates, aside))
        size = np.fmax(np.abs(slopes).sum(axis=2), np.abs(beside).sum(axis=2)) + 1e-300
        if np.ptp(path.v[:, -2:], axis=0).max() < 1e-8:
            continue  # a line of equilibria at one point of the plane
        if invasion and space.invasion(path.v, face)[1][(~face[: block[0]]).sum()]:
            continue  # the growth rate depends on which of the absent species is rarer
        if (np.median(np.abs(rates[:, :, 0]) - 1e-9 * size, axis=0) > 0)[face | ~space.system.invariant].any():
            continue  # a rate that was left out of the equations is not zero
        if kind == "fold":
            weakest = np.linalg.svd((slopes / size[:, :, None])[:, face][:, :, problem.free])[1][:, -1]
            if np.median(weakest) < 1e-6:
                continue  # branches cross here rather than turn
        yield problem, path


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
    if not isinstance(ranges, Mapping) or len(ranges) != 2:
        raise ModelError(f"Give ranges for two parameters, as in {{'a': (0, 1), 'b': (2, 5)}}, not {shorten(ranges)}.")
    ranges = {name: checked_range(model, name, span) for name, span in ranges.items()}
    space, seeds, isolated, lines = sample(model, ranges, samples)
    curves, events = list[Curve](), list[Event]()
    with np.errstate(all="ignore"):
        starts, unexplained = _starts(space, seeds, samples)
        while starts:
            family = min(starts, key=lambda f: (f[0], sum(f[1]), f[1][::-1], f[2]))  # folds first: they lead to Hopf
            for problem, path in _paths(space, family, starts.pop(family)):
                if family[0] == "transcritical":
                    invaders = tuple(model.variables[i] for i in family[2] if not family[1][i])
                    curves.append(_curve(space, family[0], path.v, path.ends, invaders=invaders))
                else:
                    pieces, found = (_folds if family[0] == "fold" else _hopfs)(problem, path)
                    curves, events = curves + pieces, events + found
                    for event in found if family[0] == "fold" and sum(family[1]) > 1 else ():
                        starts.setdefault(("hopf", *family[1:]), []).append(event.v)
                missed = [
                    e.kind != family[0] or np.abs(path.nearest(e.v[None])[0] - e.v).max() > 1e-2 for e in unexplained
                ]
                unexplained = [event for event, keep in zip(unexplained, missed, strict=True) if keep]

    if not curves and not isolated:
        raise ModelError(f"There is nothing to follow for {show(ranges)}: no isolated, feasible equilibrium was found.")
    notes = [f"Unfinished: {curve!r}." for curve in curves if set(curve.ends) & set(UNFINISHED)]
    for kind, event in {event.kind: event for event in unexplained}.items():
        where = show(space.point(kind, event.v).parameters, 4)
        notes.append(f"The {kind} point at {where} is degenerate, and no curve could be followed from it.")
    if any(all(at.values()) for at, _ in lines) and len(lines) >= samples:
        notes.append("The model has continua of equilibria. The curves are those of its isolated equilibria.")
    events = sorted(distinct(events), key=lambda event: (event.kind, space.order(event.v)))
    points = [space.point(e.kind, e.v, omega=e.omega, l1=0.0 if e.omega else None) for e in events]
    return Curves(model, ranges, tuple(curves), tuple(points), tuple(notes))
