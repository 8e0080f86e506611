"""All branches of equilibria in one parameter, face by face, and the bifurcations on them.

Within a face the equations are the per-capita rates of the species present. A transcritical point is then an ordinary
zero of an absent species' growth rate on one face, and an ordinary end of a branch on the next.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from popmodels.analysis.equilibria.find import equilibria
from popmodels.analysis.tracing.paths import Path, Problem, Space, Zero
from popmodels.model.errors import ModelError
from popmodels.model.model import Model

ROUNDING = 1e-13  # of a test, relative to the terms that it is the sum of
NEUTRAL = 1e-10  # a real part this small, in the same measure, is zero
STARTS = 32  # scattered over each face, for branches that lie between the samples


def spaced(span: tuple[float, float], count: int) -> list[float]:
    """Both ends of a range and values between, which avoid the round numbers at which models tend to degenerate."""
    if not isinstance(count, int | np.integer) or not 2 <= count <= 10_000:
        raise ModelError(f"samples must be a whole number from 2 to 10000, not {count!r}.")
    (lo, hi), shares = span, (np.arange(1, count - 1) - 0.0618034) / (count - 1)
    return [lo, *(lo * (hi / lo) ** shares if lo * hi > 0 else lo + (hi - lo) * shares).tolist(), hi]


def sample(
    model: Model, ranges: Mapping[str, tuple[float, float]], count: int
) -> tuple[Space, np.ndarray, int, list[tuple[dict[str, float], Any]]]:
    """Solve on a grid over the ranges.

    Returns a space in fitting units; equilibria in it; how many of the first of those are isolated; and the continua.
    """
    rows, along, continua, errors = [], [], [], []
    for values in itertools.product(*(spaced(span, count) for span in ranges.values())):
        parameters = dict(zip(ranges, values, strict=True))
        try:
            found = equilibria(model.with_parameters(**parameters))
        except ModelError as error:  # such as a division by zero at one end of a range
            errors.append(error)
            continue
        rows += [[*each.state.values(), *values] for each in found]
        along += [[*x, *values] for line in found.continua for x in line.points[[0, len(line.points) // 2, -1]]]
        continua += [(parameters, line) for line in found.continua]
    if len(errors) == count ** len(ranges):
        raise errors[0]
    u = np.array(rows + along).reshape(-1, len(model.variables) + len(ranges))
    space = Space(model, ranges, u[: len(rows) or None, : len(model.variables)])
    return space, space.encode(u), len(rows), continua


def faces(space: Space, seeds: np.ndarray) -> list[tuple[bool, ...]]:
    """The faces to search: every one, or among many species those that the seeds lie on."""
    invariant = space.system.invariant
    if invariant.sum() > 8:
        return sorted({tuple(face) for face in space.face(seeds).tolist()})
    return list(itertools.product(*([False, True] if each else [True] for each in invariant)))


class Spectrum:
    """The real parts of the eigenvalues along a path, in order of size, as tests for bifurcations.

    Unlike determinants these see eigenvalues that cross together, and never take a neutral saddle for a Hopf point.
    Those that are zero all along the path, as beside a line of equilibria, are set aside.
    """

    def __init__(self, problem: Problem, path: Path) -> None:
        self.problem, self.axis, inside = problem, problem.free[-1], int(problem.face.sum())
        self.path, self.on_path = path, self._solve(path.v)
        zero = np.abs(self.on_path[0].real) <= NEUTRAL * self.on_path[1]
        self.idle = int(zero[:, :inside].sum(axis=1).min())
        self.within = inside - self.idle
        self.rough = problem.space.invasion(path.v[len(path.v) // 2, None], problem.face)[1]
        self.neutral = np.append(np.zeros(self.within, dtype=bool), zero[:, inside:].all(axis=0) | self.rough)
        self.vertical = bool(np.median(np.abs(path.t[:, self.axis])) < 1e-11 and np.ptp(path.v[:, self.axis]) < 1e-8)

    def _solve(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        face = self.problem.face
        jacobian, growth, size = self.problem.space.linearise(v, face)
        values = np.concatenate([np.sort(np.linalg.eigvals(jacobian)), growth], axis=1)
        size[:, face] = size[:, face].max(axis=1, initial=0, keepdims=True)
        return values, size[:, np.argsort(~face, kind="stable")]

    def eigenvalues(self, v: np.ndarray, idle: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Those within the face by real part, less ``idle``, then absent species' growth rates; and their scales."""
        values, size = self.on_path if v is self.path.v else self._solve(v)
        if idle:
            moving = np.sort(np.abs(values[:, : self.within + idle].real).argsort(axis=1)[:, idle:])
            values = np.hstack([np.take_along_axis(values, moving, axis=1), values[:, self.within + idle :]])
        return values, size[:, idle:]

    def __call__(self, v: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The real parts that move, and last the parameter's rate of change, which is zero at a fold."""
        values, size = self.eigenvalues(v, self.idle)
        noise = np.where(self.neutral, np.inf, ROUNDING * size)
        turn_noise = np.full((len(v), 1), np.inf if self.vertical else 1e-11)
        return np.hstack([values.real, t[:, [self.axis]]]), np.hstack([noise, turn_noise])

    def stability(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each point of a path, the class of the equilibrium and its number of unstable directions."""
        real, size = (each.real.copy() for each in self.eigenvalues(v))
        if self.rough.any():
            real[:, -len(self.rough) :] = self.problem.space.invasion(v, self.problem.face)[0]
            size[:, -len(self.rough) :] = 0.0
        size = np.fmax(size, 1e-3 * np.fmax(np.vstack([size[:1], size[:-1]]), np.vstack([size[1:], size[-1:]])))
        up, down = (real > NEUTRAL * size).sum(axis=1), (real < -NEUTRAL * size).sum(axis=1)
        cases = [(up + down < real.shape[1]) | self.rough.any(), up == 0, down == 0]
        return np.select(cases, ["non-hyperbolic", "stable", "unstable"], "saddle"), up


@dataclass
class Event:
    """A bifurcation on a branch."""

    kind: str
    v: np.ndarray
    face: np.ndarray
    invader: int = -1  # at a transcritical point on a face, the species whose growth rate is zero
    omega: float | None = None
    note: str = ""


@dataclass(eq=False)
class Track:
    """A branch as it was followed."""

    problem: Problem
    path: Path
    spectrum: Spectrum = field(init=False)
    events: list[Event] = field(init=False)

    def __post_init__(self) -> None:
        self.spectrum = Spectrum(self.problem, self.path)
        zeros = [*self.problem.zeros(self.path, self.spectrum), *self._zeros_at_ends()]
        zeros = [zero for zero in zeros if not self.problem.space.on_zero_edge(zero.v[None])]
        self.events = distinct([event for zero in zeros for event in self._classify(zero)])

    def _zeros_at_ends(self) -> Iterator[Zero]:
        """Bifurcations at the very ends of the range, where no change of sign shows them."""
        path = self.path
        values, noise = self.spectrum(path.v, path.t)
        noise[:, : self.spectrum.within] *= 1e3  # a path stalls just short of a branch point there
        zero = np.abs(values) <= noise
        for end in (0, -1):
            if path.ends[end] == "range":
                # The eigenvalue of a very slow species is as small as that, but stays so further in.
                inward = np.abs(np.abs(path.v - path.v[end]).max(axis=1) - 0.05).argmin()
                vanishes = np.abs(values[end]) <= 0.1 * np.abs(values[inward])
                for test in np.flatnonzero(zero[end] & vanishes & ~zero[len(zero) // 2]):
                    yield Zero(int(test), path.v[end], path.t[end], Path(path.v[[end]], path.t[[end]], path.ends))

    def _classify(self, zero: Zero) -> Iterator[Event]:
        spectrum, face = self.spectrum, self.problem.face
        values, size = spectrum.eigenvalues(np.vstack([zero.v, zero.beside.v]), spectrum.idle)
        note = "The eigenvalues jump here: the equations are not smooth, or too fine to resolve." if zero.jump else ""
        if zero.width > 1e-4:
            note = f"Located only to about {zero.width:.0e} of its size: the eigenvalues are zero to rounding nearby."
        rising = (values[1:, : spectrum.within].real > NEUTRAL * size[0, 0]).sum(axis=1)
        crossed, turned = rising[-1] - rising[0], np.prod(zero.beside.t[[0, -1], spectrum.axis]) < 0
        # A Hopf pair is complex beside the zero too, unless the time scales are far apart. It still crosses together.
        complex_at = np.abs(values[: 1 if abs(crossed) == 2 else 2].imag) > 1e-7 * size[0, 0]
        if spectrum.within <= zero.test < values.shape[1]:
            if not zero.jump:
                yield Event(
                    "transcritical", zero.v, face, int(np.flatnonzero(~face)[zero.test - spectrum.within]), note=note
                )
        elif zero.test < spectrum.within and complex_at[:, zero.test].all():
            yield Event("hopf", zero.v, face, omega=float(abs(values[0, zero.test].imag)), note=note)
        elif turned and not spectrum.vertical and crossed % 2:
            yield Event("fold", zero.v, face, note=note)
        elif len(rising) == 1:  # at an end of the range
            yield Event("transcritical" if abs(zero.t[spectrum.axis]) > 1e-4 else "fold", zero.v, face)
        elif crossed and not zero.jump:
            yield Event("transcritical", zero.v, face, note=note)

    def neighbours(self) -> Iterator[np.ndarray]:
        """Points on the branches that meet this one."""
        space, problem = self.problem.space, self.problem
        for event in self.events:
            if event.invader >= 0:
                wider, normal = event.face.copy(), np.eye(len(event.v))[[event.invader]]
                wider[event.invader] = True
                beside = Problem(space, wider, [self.spectrum.axis - space.n], event.v)
                yield beside.correct(event.v + 1e-4 * normal, normal)[0][0]
            elif event.kind == "transcritical":
                # The two branches span the null space. Step out across this one.
                slopes = space.evaluate(space.kernel, event.v[None])[0, event.face, 1:] * space.unit * np.cosh(event.v)
                null = np.linalg.svd(slopes[:, problem.free])[2][-2:]
                along, normal = null @ self.path.nearest(event.v[None])[1][0, problem.free], np.zeros((2, len(event.v)))
                normal[:, problem.free] = np.outer([1, -1], along[0] * null[1] - along[1] * null[0]) / np.hypot(*along)
                yield from problem.correct(event.v + 1e-3 * normal, normal)[0]
        yield from (self.path.v[end] for end in (0, -1) if self.path.ends[end] == "left-feasible")


def distinct(events: Sequence[Event]) -> list[Event]:
    """Each bifurcation once, though several tests or branches may have met it."""
    kept: list[Event] = []
    places = np.empty((len(events), len(events[0].v) if events else 0))
    for event in sorted(events, key=lambda event: event.invader < 0):
        # Where two branches of one face cross, the equations are singular and the tests are blurred.
        blur = 1e-5 if event.kind == "transcritical" and event.invader < 0 else 1e-8
        near = np.flatnonzero(np.abs(places[: len(kept)] - event.v).max(axis=1) < blur)
        twins = [kept[i] for i in near if kept[i].kind == event.kind]
        if not any(np.isclose(e.omega or 0, event.omega or 0, rtol=1e-6, atol=0) for e in twins):
            places[len(kept)] = event.v
            kept.append(event)
    return kept


def explore(space: Space, parameter: int, fixed: np.ndarray, seeds: np.ndarray) -> list[Track]:
    """Follow every branch through the seeds, through scattered starts, and through the branches' own bifurcations."""
    problems: dict[tuple[bool, ...], Problem] = {}
    waiting: dict[tuple[bool, ...], list[np.ndarray]] = {face: [] for face in faces(space, seeds)}
    tracks: list[Track] = []
    scattered = space.scatter(STARTS)

    def enqueue(points: Any) -> None:
        for v in points:
            waiting.setdefault(tuple(space.face(v).tolist()), []).append(v)

    enqueue(seeds)
    while waiting:
        face = min(waiting, key=lambda face: (sum(face), face[::-1]))
        starts = waiting.pop(face)
        if face not in problems:
            problems[face] = Problem(space, np.array(face), [parameter], fixed)
            starts += list(scattered)
        for path in problems[face].follow(np.array(starts)):
            tracks.append(Track(problems[face], path))
            enqueue(tracks[-1].neighbours())
    for stub in [track for track in tracks if np.ptp(track.path.v, axis=0).max() < 1e-6]:  # left where branches cross
        if any(np.abs(t.path.v - stub.path.v[0]).max(axis=1).min() < 1e-5 for t in tracks if t is not stub):
            tracks.remove(stub)
    tracks.sort(key=lambda track: space.order(track.path.v[0]))
    return sorted(tracks, key=lambda track: (track.problem.face.sum(), track.problem.face[::-1].tolist()))
