"""Following a line of equilibria from a point on it to its ends.

On a line one equation follows from the others. Without it the line is a curve for the tracer, which knows nothing of
the rate that was left out. So each traced point is checked against all the rates, and the line stops where that fails.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from popmodels.analysis.equilibria.search import HUGE, ROUNDING, TRACE, RootFinder
from popmodels.analysis.tracing import tracer
from popmodels.analysis.tracing.paths import Problem, Space, nearest_on_chords
from popmodels.model.coordinates import Coordinates
from popmodels.model.system import TINY

# Lengths are relative to each variable's size.
FLAT = 1e-6  # a slope below this may be zero: a double root is found to 1e-7, and its slope is then of that order
NUDGE = 1e-3  # a move whose square and cube still stand clear of rounding, which tells a line from a multiple root
STEEPER = 10  # over a NUDGE a slope changes by about that share of itself, unless it was zero; then it grows this much
FELT = 1e-5  # the least effect of a variable's unit on the rates, so that their rounding stays within the tracer's aim
LINE_STEP = 0.25  # a step, for each variable; no tests are sampled along a line, so it is longer than a branch's
# Guesses straight on from a stall either bracket the line's end or carry it past a singular stretch. They begin well
# beyond a NUDGE, and go far enough to take a density from its size down to zero.
OVERSHOOTS = np.cumsum(np.minimum(10 * NUDGE * 2.0 ** np.arange(20), LINE_STEP))
STRAY = 0.05  # a root this far from its guess is on another line; a chord of LINE_STEP strays by a third of that
DEEP = 1e-6  # a density that has fallen by this factor has reached zero, or needs a smaller unit
ENDLESS = HUGE / 100  # a line that gets this far has no end; the root finder still works a step beyond
MOST_LEGS = 200  # a line needs one each way, and one more for each kink and each fall by DEEP
SHARP = 1e-10  # how closely an end is located; rounding blurs a kink by less
FADE_LENGTH = 1e-4  # this far beyond a kink the rates are about that large, far above rounding,
FADE_MISFIT = 100 * ROUNDING  # so rates that are still below this are only creeping away from zero
SAG = 0.03  # of its length, how far a chord may be from the line; the tracer's largest turn gives 0.018
SAME = 1e-6  # and beside the shortest chords, the error of a double root with some room


class Stop(IntEnum):
    """How a line stops.

    It has ``FADED`` if its misfit creeps past the tolerance. It was then never a line, only a stretch over which the
    field is too small to tell from zero, as round a multiple root.
    """

    END, OPEN, CLOSED, FADED = range(4)


@dataclass
class TracedLine:
    """Roots in order, how the line stops at the first and at the last, and the coordinates in which it was traced."""

    path: np.ndarray
    stops: tuple[Stop, Stop]
    coordinates: Coordinates

    def holds(self, states: np.ndarray) -> np.ndarray:
        """Whether each state lies on the line, as closely as its chords can tell, or beyond where it was left open."""
        v = self.coordinates.encode(states)
        places, chords = nearest_on_chords(self.coordinates.encode(self.path), v)
        near = ((v - places) ** 2).sum(axis=1) <= SAG**2 * (chords**2).sum(axis=1) + SAME**2
        open_tips = self.path[[k for k in (0, -1) if self.stops[k] is Stop.OPEN]]
        reach = np.abs(self.coordinates.encode(open_tips)).max(axis=1).min(initial=np.inf)
        return near | (np.abs(v).max(axis=1) > reach) | ((np.abs(states).max(axis=1) > ENDLESS) & (reach < np.inf))

    def reversed(self) -> "TracedLine":
        return TracedLine(self.path[::-1], self.stops[::-1], self.coordinates)

    def joined(self, other: "TracedLine") -> "TracedLine | None":
        """The two as one line, if they meet at a corner inside their face, which tracing does not get round."""
        for first, second in itertools.product((self, self.reversed()), (other, other.reversed())):
            corner = first.path[-1]
            inside = (corner != 0) == first.path.any(axis=0)
            meet = first.stops[1] is second.stops[0] is Stop.END and inside.all() and same_state(corner, second.path[0])
            if meet and not first.holds(second.path).all() and not second.holds(first.path).all():
                path = np.vstack([first.path, second.path[1:]])
                return TracedLine(path, (first.stops[0], second.stops[1]), self.coordinates)
        return None


def same_state(x: np.ndarray, y: np.ndarray) -> bool:
    return np.allclose(x, y, rtol=SAME, atol=0)


def _independent(rows: np.ndarray, count: int) -> tuple[list[int], float]:
    """The ``count`` most independent rows, by pivoted Gram-Schmidt, and the length of what the last of them adds."""
    chosen: list[int] = []
    length = np.inf
    for _ in range(count):
        lengths = np.sqrt((rows**2).sum(axis=1))
        lengths[chosen] = -1
        best = int(lengths.argmax())
        chosen.append(best)
        length = lengths[best]
        rows = rows - np.outer(rows @ rows[best], rows[best] / (length**2 + TINY))
    return chosen, length


class _LinePiece:
    """The tracer's problem for the line through ``x``, with equations and units that suit it there."""

    def __init__(self, finder: RootFinder, x: np.ndarray, direction: np.ndarray, held: Sequence[int]) -> None:
        face = (x != 0) | (direction != 0)
        unknown = face.copy()
        unknown[list(held)] = False
        self.x, self.present = x, finder.density & (x != 0)

        # Keep one rate fewer than there are unknowns.
        start, slopes = x, finder.slopes(x[None])[0, : finder.n][:, unknown]
        rows, weakest = _independent(slopes, unknown.sum() - 1)
        levels = dict.fromkeys(rows, 0.0)
        if weakest < FLAT:
            # On a line of multiple roots the equations are singular all along. Close beside it they are regular, so
            # trace a curve on which the rates are constant there, and let the root finder bring each point back.
            _, singular, directions = np.linalg.svd(slopes, full_matrices=False)
            flat, aside = directions[singular < FLAT], x.copy()
            aside[unknown] += NUDGE * finder.units(x)[unknown] * (np.sin(1.0 + np.arange(len(flat))) @ flat)
            slopes_aside = finder.slopes(aside[None])[0, : finder.n][:, unknown]
            rows_aside, weakest_aside = _independent(slopes_aside, len(rows))
            if weakest_aside > STEEPER * weakest + ROUNDING:
                start, slopes, rows = aside, slopes_aside, rows_aside
                levels = dict(zip(rows, finder.growth(aside)[rows].tolist(), strict=True))

        sizes, effect = finder.sizes(x), np.abs(slopes[rows]).max(axis=0, initial=0)
        if start is x:  # a very rare species needs a larger unit for the rates to feel it
            sizes[unknown] *= np.where(effect > ROUNDING, np.maximum(FELT / effect, 1), 1)
        self.space = Space(finder.model, {}, sizes[None], far=HUGE)
        self.start = self.space.encode(start)
        self.problem = Problem(self.space, face, [], self.start, held=held, levels=levels)

    def guesses(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray, Stop | None]:
        """States along the line from ``x`` on, its direction at each, and how it stops if they are all roots."""
        problem, heading = self.problem, np.zeros_like(direction)
        heading[problem.free] = (direction / self.space.stretch(self.start))[problem.free]
        heading /= np.linalg.norm(heading)
        v, t, (orientation,) = problem.correct(self.start[None], heading[None])
        if orientation:
            v, t, stop = problem.onward(v[0], t[0], orientation, LINE_STEP * len(problem.free) ** 0.5)
        else:
            v, t, stop = self.start[None], heading[None], tracer.STALLED
        if stop == tracer.STALLED:
            v, t = np.vstack([v, v[-1] + np.outer(OVERSHOOTS, t[-1])]), np.vstack([t, [t[-1]] * len(OVERSHOOTS)])
        xs, directions = self.space.decode(v), t * self.space.stretch(v)
        xs[0] = self.x

        far = np.abs(xs).max(axis=1) > ENDLESS
        if (out := (far | self.vanishing(xs).any(axis=1))[1:]).any():
            last = 1 + out.argmax()
            # A trace of a species keeps its rate among the equations: at a true end it has stopped growing too.
            xs[last] = np.where(self.present & (xs[last] == 0), TRACE * xs[last - 1], xs[last])
            return xs[: last + 1], directions, Stop.OPEN if far[last] else None
        return xs, directions, {tracer.CLOSED: Stop.CLOSED, tracer.TOO_LONG: Stop.OPEN}.get(stop)

    def vanishing(self, xs: np.ndarray) -> np.ndarray:
        """Which densities have all but reached zero since the start of the leg."""
        return self.present & (xs < DEEP * self.x)


class _LineFollower:
    """Follows the line through ``seed``, leg by leg, and makes sure of each point with the root finder."""

    def __init__(self, finder: RootFinder, seed: np.ndarray, held: Sequence[int]) -> None:
        self.finder, self.held, self.floor = finder, held, finder.sizes(seed)

    def _relative(self, change: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.abs(change) / np.maximum(np.abs(x), self.floor)

    def _settle(self, guess: np.ndarray, *pinned: int) -> tuple[np.ndarray, float]:
        """The root beside ``guess`` with the same ``pinned`` values, and its misfit: infinite if there is none near."""
        x, misfit = self.finder.polish(guess, [*self.held, *pinned])
        near = self._relative(x - guess, guess).max() <= STRAY and (guess[self.finder.density] >= 0).all()
        return x, misfit if near else np.inf

    def _lead(self, x: np.ndarray, direction: np.ndarray) -> int:
        """The variable that changes fastest along the line, and so tells its points apart best."""
        return int(self._relative(direction, x).argmax())

    def _roots(self, guesses: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The guesses as roots, up to the first beside which there is none."""
        xs, sure = guesses.copy(), (self.finder.misfit(guesses) <= ROUNDING) & self.finder.inside(guesses)
        for k in 1 + np.flatnonzero(~sure[1:]):
            xs[k], misfit = self._settle(xs[k], self._lead(xs[k], directions[k]))
            if misfit > ROUNDING:
                return xs[:k]
        return xs

    def _edge(self, good: np.ndarray, bad: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, Stop | None]:
        """The last root between two states, by bisection, and how the line stops there; None if it does go on."""
        lead = self._lead(good, direction)
        while self._relative(bad - good, good)[lead] > SHARP:
            middle = (good + bad) / 2
            x, misfit = self._settle(middle, lead)
            if ROUNDING < misfit < FADE_MISFIT and abs(middle - good)[lead] > FADE_LENGTH * abs(good[lead]):
                return good, Stop.FADED
            good, bad = (x, bad) if misfit <= ROUNDING else (good, middle)
        past = max(FADE_LENGTH * abs(good[lead]), 2 * SHARP * self.floor[lead])
        x, misfit = self._settle(good + past * direction / abs(direction[lead]), lead)
        if misfit <= ROUNDING:
            return x, None
        return good, Stop.FADED if misfit < FADE_MISFIT else Stop.END

    def _along(self, leg: _LinePiece, direction: np.ndarray) -> tuple[np.ndarray, Stop | None]:
        """The roots along one leg, and how the line stops after them; None if it needs another leg."""
        guesses, directions, stop = leg.guesses(direction)
        xs = self._roots(guesses, directions)
        if len(xs) < len(guesses):
            last, stop = self._edge(xs[-1], guesses[len(xs)], directions[len(xs) - 1])
            moved = self._relative(last - xs[-1], last).max() > SHARP
            return np.vstack([xs, last]) if moved else xs, stop
        if stop is Stop.CLOSED:
            xs[-1] = xs[0]
        elif (gone := leg.vanishing(xs[-1])).any():
            end, misfit = self._settle(np.where(gone, 0.0, xs[-1]))
            if max(misfit, self.finder.misfit(np.where(gone, TRACE * xs[-2], end))[0]) <= ROUNDING:
                xs[-1], stop = end, Stop.END
        return xs, stop

    def onward(self, leg: _LinePiece, direction: np.ndarray) -> tuple[np.ndarray, Stop]:
        """The roots from the start of ``leg`` on, in one direction, and how the line stops."""
        path = leg.x[None]
        for _ in range(MOST_LEGS):
            xs, stop = self._along(leg, direction)
            if stop is Stop.CLOSED:
                return xs, stop
            if stop is None and self._relative(xs - xs[0], xs).max() <= SHARP:
                return path, Stop.END
            path = np.vstack([path, xs[1:]])
            if stop is not None:
                return path, stop
            direction = path[-1] - path[-2]
            leg = _LinePiece(self.finder, path[-1], direction, self.held)
        return path, Stop.OPEN


def line_through(finder: RootFinder, seed: np.ndarray, neighbour: np.ndarray, held: Sequence[int] = ()) -> TracedLine:
    """The line of roots through two that are close. Within a surface, the ``held`` variables keep the seed's values."""
    follower, direction = _LineFollower(finder, seed, held), neighbour - seed
    leg = _LinePiece(finder, seed, direction, held)
    ahead, last = follower.onward(leg, direction)
    behind, first = (ahead[:1], last) if last is Stop.CLOSED else follower.onward(leg, -direction)
    path = np.vstack([behind[:0:-1], ahead])
    if len(path) == 1:  # the neighbour was a root only by rounding
        path, first = np.vstack([seed, seed]), Stop.FADED
    return TracedLine(path, (first, last), leg.space.coordinates)
