"""Lines and surfaces of equilibria, and telling them from isolated roots."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from popmodels.analysis.equilibria.lines import FLAT, NUDGE, Stop, TracedLine, line_through, same_state
from popmodels.analysis.equilibria.search import HUGE, ROUNDING, TRACE, RootFinder
from popmodels.model.display import Result, Table, show
from popmodels.model.system import TINY

SHOWN = 8  # variables or eigenvalues; more do not fit in a table's row
LINE_POINTS = 101  # on a line: enough to draw it smoothly, and one is in the middle
CUT_OFF = 10  # an open line is cut off at this many times the size of all else, so that a plot of both shows both
STILL = 1e-6  # a variable that changes by a smaller share along a line has no say in the spacing of its points
WEIGHT_DECIMALS = (
    6  # decimals in the weight of a variable in the flat directions; rounding error breaks no tie among them
)
END_DECIMALS = 9  # likewise for the first points of continua, whose ends are located to 1e-10

# Looking for a neighbour. Changes are relative, in variables and in rates.
NOTICED = 1e-11  # a push should change a rate by this much, a thousand times its rounding,
MOST_PUSH = 0.15  # but leave the root
NEIGHBOURLY = 0.2  # within this distance, where it cannot be another isolated one

# Roots that only rounding makes.
FAINT = 10 * ROUNDING  # a species with less effect on every rate may be there by rounding alone,
NO_EFFECT = 1e-60  # unless it has none at all: then what is left is a multiple of TINY, or of its root
PLAIN_EFFECT = 1e-9  # enough of it for this effect shows whether it is,
MOST_RAISE = 1e12  # so long as that keeps it within the sizes that are searched
RAY_POINTS = 4000  # from a root down to 1/HUGE of it, 2% apart: an exponential tail takes 25% to cross TAIL
TAIL = 1e4 * ROUNDING  # rates that spend a stretch between ROUNDING and this are dying away, not switched off
ALIVE = 1e-6  # and further in they must be plainly not zero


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
        if len(self.variables) > SHOWN:
            return f"{kind} of equilibria with {len(self.present)} of {len(self.variables)} present"
        ends = "".join(f" {word} ({show(end)})" for word, end in zip(("from", "to"), self.ends, strict=False))
        return f"{kind} of equilibria with {', '.join(self.present)}{ends}"

    def __repr__(self) -> str:
        return f"<{self}>"

    def to_frame(self) -> pd.DataFrame:
        """A row for each of ``points``, and a column for each variable."""
        return pd.DataFrame(self.points, columns=list(self.variables))

    def _tables(self) -> list[Table]:
        return [Table(self.variables, self.points[:: max(1, len(self.points) // 4)], f"Points of a {self}.")]


class _Piece(NamedTuple):
    """A continuum as it is found, with the root from which it was."""

    seed: np.ndarray
    dimension: int
    points: np.ndarray
    ends: list[np.ndarray]

    def named(self, names: tuple[str, ...]) -> Continuum:
        present = tuple(name for name, column in zip(names, self.points.T, strict=True) if column.any())
        ends = tuple(dict(zip(names, end.tolist(), strict=True)) for end in self.ends)
        return Continuum(names, present, self.dimension, self.points, ends)


class Separation(NamedTuple):
    """For each root, whether it is isolated on its face, or ``absorbed`` by a continuum. Rounding made the others."""

    isolated: np.ndarray
    absorbed: np.ndarray
    continua: list[Continuum]


def neighbours_of(finder: RootFinder, x: np.ndarray) -> dict[int, np.ndarray]:
    """A root close to ``x`` for each independent direction in which there is one, by the variable that was pushed."""
    units, slopes = finder.units(x), finder.slopes(x[None])[0]
    _, singular, directions = np.linalg.svd(slopes, full_matrices=False)
    flat = directions[singular < FLAT]
    weight = (flat**2).sum(axis=0)
    # A very rare species needs a larger push for the rates to feel it.
    effect = np.abs(slopes).max(axis=0)
    push = np.where(effect > ROUNDING, np.clip(NOTICED / effect, NUDGE, MOST_PUSH), NUDGE) * units
    found: dict[int, np.ndarray] = {}
    for j in np.argsort(-weight.round(WEIGHT_DECIMALS), kind="stable")[
        : np.count_nonzero(weight > 10.0**-WEIGHT_DECIMALS)
    ].tolist():
        for sign in (1, -1):
            y, misfit = finder.polish(x + sign * push * (np.arange(len(x)) == j), [*found, j])
            if misfit <= ROUNDING and (np.abs(y - x) <= NEIGHBOURLY * units).all():
                found[j] = y
                break
        if len(found) == len(flat):
            break
    return found


def _blurred(finder: RootFinder, x: np.ndarray) -> bool:
    """Whether some species owe their presence to rounding: they affect no rate, and no root has enough of them to."""
    effect = np.abs(finder.slopes(x[None])[0]).max(axis=0)
    faint = finder.density & (effect > NO_EFFECT) & (effect < FAINT)
    if not faint.any() or finder.misfit(np.where(faint, TRACE * x, x))[0] > ROUNDING:
        return False
    more = np.where(faint, x * np.minimum(PLAIN_EFFECT / effect, MOST_RAISE), x)
    return bool(finder.solve(more, ~faint & (x != 0))[1][0] > ROUNDING)


def _saturated(finder: RootFinder, x: np.ndarray) -> bool:
    """Whether the rates have only died away, as ``1 - tanh(x)`` does: they creep below rounding, and stay there."""
    if finder.misfit(2 * x)[0] > ROUNDING:
        return False
    misfit = finder.misfit(np.geomspace(1, 1 / HUGE, RAY_POINTS)[:, None] * x)
    return bool((misfit > ALIVE).any() and ((misfit > ROUNDING) & (misfit < TAIL)).any())


def _borders(finder: RootFinder, x: np.ndarray, surface: np.ndarray) -> bool:
    """Whether ``x`` is on the rim of a surface (given by a point): its other species neither grow nor decline."""
    extra = finder.density & (surface != 0) & (x == 0)
    within = extra.any() and finder.units(surface)[x != 0].all()
    return bool(within and finder.misfit(np.where(extra, TRACE * surface, x))[0] <= ROUNDING)


def _weakest_line(finder: RootFinder, x: np.ndarray, neighbours: dict[int, np.ndarray]) -> TracedLine:
    """Of the lines to the neighbours, one that fades, or else the last: a surface must be real in every direction."""
    for pushed, neighbour in neighbours.items():
        line = line_through(finder, x, neighbour, [j for j in neighbours if j != pushed])
        if Stop.FADED in line.stops:
            break
    return line


def _evenly(finder: RootFinder, path: np.ndarray) -> np.ndarray:
    """Roots at even distances along a path."""
    scale = np.ptp(path, axis=0) + STILL * np.abs(path).max(axis=0) + TINY
    chords = np.diff(path, axis=0) / scale
    distance = np.concatenate([[0], np.linalg.norm(chords, axis=1).cumsum()])
    targets = np.linspace(0, distance[-1], LINE_POINTS)[1:-1]
    guesses = np.transpose([np.interp(targets, distance, column) for column in path.T])
    lead = np.abs(chords).argmax(axis=1)[np.searchsorted(distance, targets) - 1]
    xs, misfit = finder.solve(guesses, (guesses != 0) & (np.arange(finder.n) != lead[:, None]))
    return np.vstack([path[0], xs[misfit <= ROUNDING], path[-1]])


def _line_piece(finder: RootFinder, seed: np.ndarray, line: TracedLine, isolated: np.ndarray) -> _Piece:
    """The points and ends of a traced line. Where it is open, it is cut off well beyond the ``isolated`` roots."""
    path, stops = line.path, line.stops
    tips = [path[k] for k in (0, -1) if stops[k] is Stop.END]
    if len(tips) == 2 and same_state(*tips) and not same_state(path[0], path[len(path) // 2]):
        tips = []  # it closes at a corner
    reach = CUT_OFF * np.abs([seed, finder.typical, *tips, *isolated]).max()
    within = np.flatnonzero(np.abs(path).max(axis=1) <= reach)
    if stops[1] is Stop.OPEN:
        path = path[: within[-1] + 2]
    if stops[0] is Stop.OPEN:
        path = path[max(within[0] - 1, 0) :]
    # A true end comes first; of two, the one with the earlier species.
    first, last = ((stops[k], (path[k] == 0).tolist(), show(path[k])) for k in (0, -1))
    if first > last:
        path, tips = path[::-1], tips[::-1]
    return _Piece(seed, 1, _evenly(finder, path), tips)


def separate(finder: RootFinder, roots: np.ndarray, names: tuple[str, ...]) -> Separation:
    """Sort roots into those that are isolated on their face, and the continua to which the others belong.

    A root at which the slopes are regular is isolated. Each other root, unless a continuum found before accounts for
    it, is a seed: the number of its independent neighbours is the dimension, and lines through them show whether the
    continuum is real or only a multiple root blurred by rounding.
    """
    nullity = (np.linalg.svd(finder.slopes(roots), compute_uv=False) < FLAT).sum(axis=1)
    faces, isolated = finder.units(roots) > 0, nullity == 0
    settled, absorbed = isolated.copy(), np.zeros_like(isolated)
    pieces: list[_Piece] = []
    lines: dict[int, TracedLine] = {}  # by their seeds
    oddness = np.abs(np.log(np.where(roots == 0, 1, np.abs(roots) / finder.typical))).sum(axis=1)
    for k in np.lexsort([oddness, -faces.sum(axis=1)]):  # large faces first; roots of ordinary size make good seeds
        seed = roots[k]
        if settled[k] or _blurred(finder, seed) or _saturated(finder, seed):
            continue
        neighbours = neighbours_of(finder, seed)
        dimension = len(neighbours)
        if dimension == 0:
            isolated[k] = True
            continue

        same_face = (faces == faces[k]).all(axis=1)
        members = same_face & (nullity >= dimension)
        if any(piece.dimension > dimension and _borders(finder, seed, piece.seed) for piece in pieces):
            settled |= members
            absorbed |= members
            continue
        line = _weakest_line(finder, seed, neighbours)
        if dimension == 1:  # a face may hold several lines
            members = same_face & ~settled
            members[members] = line.holds(roots[members])

        if Stop.FADED in line.stops:  # unless it fades both ways, the blurred root is on the boundary or at infinity
            isolated[k] = line.stops[0] == line.stops[1]
        elif dimension > 1:
            pieces.append(_Piece(seed, dimension, roots[members & ~settled], []))
        else:
            for earlier in [j for j in lines if same_face[j]]:
                # It goes on from a corner of this line, or is this line, found from a root that a chord had cut off.
                if (longer := line.joined(lines[earlier])) or line.holds(roots[[earlier]])[0]:
                    line = longer or line
                    del lines[earlier]
            lines[k] = line
        settled |= members
        absorbed |= members & (Stop.FADED not in line.stops)
    for k, line in lines.items():
        pieces.append(_line_piece(finder, roots[k], line, roots[isolated]))
        rivals = (faces == faces[k]).all(axis=1) & isolated  # an end at a kink looks isolated
        isolated[rivals] = ~replace(line, path=pieces[-1].points, stops=(Stop.END,) * 2).holds(roots[rivals])
    continua = [piece.named(names) for piece in pieces]
    continua.sort(key=lambda c: (len(c.present), c.present, c.points[0].round(END_DECIMALS).tolist()))
    return Separation(isolated, absorbed, continua)
