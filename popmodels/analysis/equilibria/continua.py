"""Lines and surfaces of equilibria: telling them from isolated roots, and following a line from end to end."""

from dataclasses import dataclass

import numpy as np

from popmodels.analysis.equilibria.search import HUGE, ROUNDING, RootFinder
from popmodels.model.display import Result, Table, show

NUDGE = 1e-3
SINGULAR = 1e-6  # a root whose relative slopes are all larger is isolated without further test
POINTS = 101


@dataclass(frozen=True, repr=False, eq=False)
class Continuum(Result):
    """A line (``dimension`` 1) or a surface of equilibria, on which the variables in ``present`` are not zero.

    ``points`` has a state in each row and a column for each of ``variables``. On a line they run evenly from end to
    end, and ``ends`` holds the states at which it stops: fewer than two if it is closed or runs to infinity. On a
    surface they are samples, and ``ends`` is empty.
    """

    variables: tuple[str, ...]
    present: tuple[str, ...]
    dimension: int
    points: np.ndarray
    ends: tuple[dict[str, float], ...]

    def __str__(self) -> str:
        kind = "line" if self.dimension == 1 else f"{self.dimension}-dimensional set"
        if len(self.variables) > 8:
            return f"{kind} of equilibria with {len(self.present)} of {len(self.variables)} present"
        ends = "".join(f" {word} ({show(end)})" for word, end in zip(("from", "to"), self.ends, strict=False))
        return f"{kind} of equilibria with {', '.join(self.present)}{ends}"

    def __repr__(self) -> str:
        return f"<{self}>"

    def _tables(self) -> list[Table]:
        return [Table(self.variables, self.points[:: max(1, len(self.points) // 4)], f"Points of a {self}.")]


def _move(finder: RootFinder, guess: np.ndarray, held: list[int]) -> tuple[np.ndarray, float]:
    """The root near ``guess`` that keeps its ``held`` coordinates, and the misfit, infinite outside the domain."""
    free = (guess != 0) | ~finder.density
    free[held] = False
    (x,), (misfit,) = finder.solve(guess, free, 20)
    return x, misfit if finder.inside(x[None])[0] else np.inf


def _freedom(finder: RootFinder, x: np.ndarray) -> list[np.ndarray]:
    """A root close to ``x`` for each independent direction in which there is one."""
    units = finder.units(x)
    slopes = finder.slopes(x[None])[0]
    _, singular, directions = np.linalg.svd(slopes, full_matrices=False)
    # A very rare species needs a larger push for the rates to feel it.
    effect = np.abs(slopes).max(axis=0)
    push = np.where(effect > ROUNDING, np.clip(1e-11 / effect, NUDGE, 0.15), NUDGE) * units
    share = (directions[singular < SINGULAR] ** 2).sum(axis=0)
    held: list[int] = []
    neighbours = []
    for j in np.argsort(-share.round(6), kind="stable")[: np.count_nonzero(share > 1e-6)].tolist():
        for sign in (1, -1):
            y, misfit = _move(finder, x + sign * push * (np.arange(len(x)) == j), [*held, j])
            if misfit <= ROUNDING and (np.abs(y - x) <= 0.2 * units).all():
                held.append(j)
                neighbours.append(y)
                break
        if len(held) == np.count_nonzero(singular < SINGULAR):
            break
    return neighbours


def _blurred(finder: RootFinder, x: np.ndarray) -> bool:
    """Whether some species owe their presence to rounding: they affect no rate, and no root has enough of them to."""
    effect = np.abs(finder.slopes(x[None])[0]).max(axis=0)
    faint = finder.density & (effect > 1e-60) & (effect < 10 * ROUNDING)
    if not faint.any() or finder.misfit(np.where(faint, 1e-20 * x, x))[0] > ROUNDING:
        return False
    more = np.where(faint, x * np.minimum(1e-9 / effect, 1e12), x)
    return bool(finder.solve(more, ~faint & (x != 0))[1][0] > ROUNDING)


def _saturated(finder: RootFinder, x: np.ndarray) -> bool:
    """Whether the rates have only died away, as ``1 - tanh(x)`` does: they creep below rounding, and stay there."""
    if finder.misfit(2 * x)[0] > ROUNDING:
        return False
    misfit = finder.misfit(np.geomspace(1, 1 / HUGE, 4000)[:, None] * x)
    return bool((misfit > 1e-6).any() and ((misfit > ROUNDING) & (misfit < 1e4 * ROUNDING)).any())


def _near(path: np.ndarray, xs: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Whether each state lies on a path, as closely as its steps can tell."""
    scale = np.maximum(np.maximum(np.abs(path[:-1]), np.abs(path[1:])), floor)
    chord, offset = np.diff(path, axis=0) / scale, (xs[:, None] - path[:-1]) / scale
    length = (chord**2).sum(axis=1)
    along = np.clip((chord * offset).sum(axis=2) / (length + 1e-300), 0, 1)
    return (((offset - along[..., None] * chord) ** 2).sum(axis=2) <= 0.03**2 * length + 1e-12).any(axis=1)


def _follow(finder: RootFinder, seed: np.ndarray, direction: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, str]:
    """The line of roots from ``seed`` on, and how it stops: at an end, open, closed, or faded.

    A line fades when its misfit creeps past the tolerance. It was then never a line, only a stretch over which the
    field is too small to tell from zero, as round a multiple root.
    """
    path, step = [seed], NUDGE
    for _ in range(5000):
        x = path[-1]
        scale = np.maximum(np.abs(x), floor)
        lead = int(np.argmax(np.abs(direction) / scale))
        direction = direction * scale[lead] / abs(direction[lead])
        if step < 1e-10:
            return np.array(path), "end"
        falling = finder.density & (direction < 0) & (x > 0)
        room = np.where(falling, x, np.inf) / np.where(falling, -direction, 1)
        step = min(step, room.min())
        gone = room <= step * (1 + 1e-9)
        guess = np.where(gone, 0.0, x + step * direction)
        y, misfit = _move(finder, guess, [] if gone.any() else [lead])
        if gone.any():  # at a true end the species that vanish have stopped growing too
            misfit = max(misfit, finder.misfit(np.where(gone, 1e-20 * x, y))[0])
        if ROUNDING < misfit < 100 * ROUNDING and step * scale[lead] > 1e-4 * abs(x[lead]):
            return np.array(path), "faded"
        scale = np.maximum(scale, np.abs(guess))
        if misfit > ROUNDING or np.abs((y - guess) / scale).max() > 0.05 * np.abs((guess - x) / scale).max():
            step /= 3
            continue
        path.append(y)
        if gone.any():
            return np.array(path), "end"
        if np.abs(y).max() > HUGE / 100:
            break
        if len(path) > 4 and (y - seed) @ (x - seed) < 0 and _near(np.array(path[-2:]), seed[None], floor)[0]:
            return np.array([*path[:-1], seed]), "closed"
        direction, step = y - x, min(4 * step, 0.25 if (np.abs(y) < 30 * floor).all() else 100.0)
    return np.array(path), "open"


def _resample(finder: RootFinder, path: np.ndarray) -> np.ndarray:
    """Roots at even distances along a path."""
    scale = np.ptp(path, axis=0) + 1e-6 * np.abs(path).max(axis=0) + 1e-300
    chords = np.diff(path, axis=0) / scale
    distance = np.concatenate([[0], np.linalg.norm(chords, axis=1).cumsum()])
    targets = np.linspace(0, distance[-1], POINTS)[1:-1]
    guesses = np.transpose([np.interp(targets, distance, column) for column in path.T])
    lead = np.abs(chords).argmax(axis=1)[np.searchsorted(distance, targets) - 1]
    xs, misfit = finder.solve(guesses, (guesses != 0) & (np.arange(finder.n) != lead[:, None]))
    return np.vstack([path[0], xs[misfit <= ROUNDING], path[-1]])


def _borders(finder: RootFinder, x: np.ndarray, surface: np.ndarray) -> bool:
    """Whether ``x`` is on the rim of a surface (given by a point): its other species neither grow nor decline."""
    extra = finder.density & (surface != 0) & (x == 0)
    within = extra.any() and finder.units(surface)[x != 0].all()
    return bool(within and finder.misfit(np.where(extra, 1e-20 * surface, x))[0] <= ROUNDING)


def _line(finder: RootFinder, path: np.ndarray, stops: list[str], reach: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """The points and ends of a traced line, which is cut off at ``reach`` where it is open."""
    within = np.flatnonzero(np.abs(path).max(axis=1) <= reach)
    path = path[max(within[0] - 1, 0) if stops[0] == "open" else 0 : within[-1] + 2 if stops[1] == "open" else None]
    # A true end comes first; of two, the one with the earlier species.
    first, last = ((stops[k], (path[k] == 0).tolist(), show(path[k])) for k in (0, -1))
    if first > last:
        path, stops = path[::-1], stops[::-1]
    return _resample(finder, path), [path[k] for k in (0, -1) if stops[k] == "end"]


def separate(finder: RootFinder, roots: np.ndarray, names: tuple[str, ...]) -> tuple[np.ndarray, list[Continuum]]:
    """Sort roots into those that are isolated on their face, and the continua to which the others belong."""
    nullity = (np.linalg.svd(finder.slopes(roots), compute_uv=False) < SINGULAR).sum(axis=1)
    faces, isolated = finder.units(roots) > 0, nullity == 0
    settled = isolated.copy()
    pieces: list[tuple[np.ndarray, int, np.ndarray, list[np.ndarray]]] = []
    oddness = np.abs(np.log(np.where(roots == 0, 1, np.abs(roots) / finder.typical))).sum(axis=1)
    for k in np.lexsort([oddness, -faces.sum(axis=1)]):  # large faces first; roots of ordinary size make good seeds
        if settled[k] or _blurred(finder, roots[k]) or _saturated(finder, roots[k]):
            continue
        x, beside = roots[k], (faces == faces[k]).all(axis=1)
        if not (neighbours := _freedom(finder, x)):
            isolated[k] = True
            continue
        if any(dimension > len(neighbours) and _borders(finder, x, y) for y, dimension, _, _ in pieces):
            settled |= beside & (nullity >= len(neighbours))
            continue
        floor = np.where(x == 0, finder.typical, np.abs(x))
        for neighbour in neighbours:  # a surface must be real in every direction
            ahead, last = _follow(finder, x, neighbour - x, floor)
            behind, first = (ahead[:1], last) if last == "closed" else _follow(finder, x, x - neighbour, floor)
            if len(ahead) + len(behind) == 2:  # the neighbour was a root only by rounding
                first = "faded"
            if "faded" in (first, last):
                break
        path = np.vstack([behind[::-1], ahead])
        members = beside & (_near(path, roots, floor) if len(neighbours) == 1 else nullity >= len(neighbours))
        if "faded" in (first, last):  # rounding has blurred one root, which may be on the boundary or at infinity
            isolated[k] = first == last
        elif len(neighbours) > 1:
            pieces.append((x, len(neighbours), roots[members & ~settled], []))
        else:
            tips = path[[0, -1]][[first == "end", last == "end"]]
            reach = 10 * np.abs([x, finder.typical, *tips, *roots[isolated]]).max()
            points, ends = _line(finder, np.delete(path, len(behind), axis=0), [first, last], reach)
            pieces.append((x, 1, points, ends))
            isolated &= ~(beside & _near(points, roots, 1e-3 * floor))  # an end at a kink looks isolated
        settled |= members
    continua = [
        Continuum(
            names,
            tuple(name for name, column in zip(names, points.T, strict=True) if column.any()),
            dimension,
            points,
            tuple(dict(zip(names, end.tolist(), strict=True)) for end in ends),
        )
        for _, dimension, points, ends in pieces
    ]
    return roots[isolated], sorted(continua, key=lambda c: (len(c.present), c.present, c.points[0].round(9).tolist()))
