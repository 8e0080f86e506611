"""What the residents of each sub-community do in the long run, and how fast what is missing would grow there."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph

from popmodels.analysis.attractors.endings import Ending, endings
from popmodels.analysis.attractors.limit_cycle import LimitCycle, limit_cycle, refined_cycle
from popmodels.analysis.attractors.rare_growth import MOST_RARE, Members, directions, mean, top_exponent
from popmodels.analysis.equilibria.exact_roots import Elimination, OutOfReach
from popmodels.analysis.equilibria.find import Equilibria
from popmodels.analysis.equilibria.scan import face_is_known
from popmodels.analysis.equilibria.search import LEAST_TERMS, ROUNDING, RootFinder
from popmodels.analysis.equilibria.starts import possible_faces
from popmodels.compile.system import compiled_system
from popmodels.model.errors import ModelError
from popmodels.model.model import Model, parameter_vector
from popmodels.model.system import TINY
from popmodels.model.totals import total_weights
from popmodels.solve.trajectory import integrate

Names = tuple[str, ...]

# Runs. Sizes are shares of each variable's largest value at an equilibrium.
_RTOL, _MAX_STEPS = 1e-8, 20_000  # enough to tell regimes apart, chaos included; cycles are refined afterwards
_WATCH = 100  # times the equilibria's slowest time scale; an orbit that is near after so long counts as bounded
_SHRINKINGS = 0.8 ** np.arange(200)  # of a start outside the domain: in small steps, and down to 1e-19
_ORDINARY = 0.137  # a size at which to try the field, chosen to be no likely pole or threshold
_FAR = 30  # a start this many times larger lies well outside the attractors of ordinary models
_FAR_STARTS, _SKEW = 8, 2  # for the whole community, each variable changed by up to this many doublings; a face has one
_TRIES = 3  # ever farther starts, since a large cycle may reach beyond the first
_COME_BACK = 0.7  # of its start, below which a run must stay; neutral motion returns to its start, and so fails
_ESCAPED = 1e100  # no bounded orbit goes so far, and a farther start might overflow
_OUTSIDE, _BESIDE = 1.5, 1.01  # factors by which starts are tilted off the equilibria: to outer cycles, and to inner
_LOST = 1e-12  # a population that stays below this size belongs to a smaller face, which is searched by itself
# Results.
_SAME_ROOT = 1e-8  # two exact roots agree far better than this, and distinct ones far worse
_SAME_EXTREMES = 0.01  # runs whose extremes agree so well are on one attractor, which is refined only once
_SAME_MEAN = 1e-4  # and so are refined cycles whose means do, well above the error of the quadrature
_ZERO_RATE = 1e-8  # of its terms, or per period: a mean rate below this is within the error of the cycle


def braces(populations: Iterable[Names]) -> str:
    """Populations as a set, such as ``{J+A, P}``."""
    return "{" + ", ".join(map(label_of, populations)) + "}"


def label_of(population: Names) -> str:
    return "+".join(population)


def by_member(values: Mapping[Names, float]) -> dict[str, float]:
    """Each population's value under the name of each member. A member of two gets the lower."""
    return {name: min(v for each, v in values.items() if name in each) for members in values for name in members}


@dataclass(frozen=True, eq=False)
class Residents:
    """Some populations in one regime.

    Attributes
    ----------
    populations
        Those that are present. ``residents`` names their variables.
    kind
        An ``equilibrium``, a ``cycle``, ``irregular`` motion, an ``equilibrium at the floor`` where a density is held
        at zero against a negative rate, or a ``singular point``, round which growth depends on the ratios of what is
        rare. Rates are then those of a collapse to it, or else of each population alone.
    state
        The mean state.
    growth
        The growth rate of each missing population. ``rates`` has it under the name of each member.
    hosts
        The same for every other density that is zero, such as a host that the infected also give birth to.
    attracts
        Whether the residents, left to themselves, settle on it.
    either_way
        The missing populations and hosts whose growth has no one sign round a singular point.
    """

    populations: tuple[Names, ...]
    kind: str
    state: dict[str, float]
    growth: dict[Names, float]
    hosts: dict[Names, float]
    attracts: bool
    either_way: frozenset[Names] = frozenset()

    @property
    def residents(self) -> Names:
        return tuple(name for name in self.state if any(name in members for members in self.populations))

    @property
    def rates(self) -> dict[str, float]:
        return by_member(self.growth)

    @property
    def closed(self) -> bool:
        """Whether all that is missing declines, so that some orbits with every population present end here."""
        declines = all(rate < 0 for rate in (self.growth | self.hosts).values())
        return declines and self.kind != "irregular" and not self.either_way


class Boundary:
    """The ``regimes`` on the boundary, and ``doubts``: reasons why there may be more, or why orbits may escape.

    A face is a mask of the variables that may be above zero: all but the members of some populations.
    """

    def __init__(self, model: Model, found: Equilibria) -> None:
        self.model, self.system, self.p = model, compiled_system(model), parameter_vector(model)
        self.finder, self.names, self.populations = RootFinder(model), model.variables, self.system.populations
        self.members = np.array([np.isin(np.arange(self.system.n), members) for members in self.populations])
        self.states = self._states(found)
        largest = np.abs(self.states).max(axis=0, initial=0)
        self.scale = np.where(largest > 0, largest, self.finder.typical)
        paces = np.abs([rate.real for e in found for rate in e.eigenvalues])
        self.watch = _WATCH / min(paces[(paces > 0) & (paces < np.inf)], default=1.0)
        self.regimes: list[Residents] = []
        self.doubts: list[str] = []
        self._record_equilibria(found)
        self._record_floors()

        choices = np.array(list(itertools.product([True, False], repeat=len(self.populations))))
        faces, totals = np.unique(~(choices @ self.members), axis=0), total_weights(model) != 0
        faces = faces[faces.any(axis=1) & (faces @ totals.T).all(axis=1)]
        cycles_matter = not self._is_lotka_volterra()
        for face, escape in zip(faces, self._escapes(faces), strict=True):
            if escape:
                self.doubts.append(escape)
            elif cycles_matter and 1 + len(totals) < face.sum() < len(face):
                self._record_motion(face)

    def _states(self, found: Equilibria) -> np.ndarray:
        return np.array([list(e.state.values()) for e in found]).reshape(-1, len(self.names))

    def _present(self, x: np.ndarray) -> np.ndarray:
        """For a state or a face, or for each of several, which populations are there."""
        return (x != 0) @ self.members.T

    def _named(self, members: Members) -> Names:
        return tuple(self.names[i] for i in members)

    def describe(self, face: np.ndarray) -> str:
        return braces(map(self._named, itertools.compress(self.populations, self._present(face))))

    def _missing(self, x: np.ndarray) -> tuple[list[Members], list[Members]]:
        """The populations that are absent at ``x``, and each other density that is zero there."""
        absent = ~self._present(x)
        others = np.flatnonzero(self.system.density & (x == 0) & ~(absent @ self.members))
        return list(itertools.compress(self.populations, absent)), [(i,) for i in others.tolist()]

    def _record_equilibria(self, found: Equilibria) -> None:
        if not found.complete and not self._boundary_is_known():
            self.doubts.append(f"The equilibria are not known for certain. {found.note}")
        for continuum in found.continua:
            if not self._present(continuum.points).any(axis=0).all():
                self._record_continuum(continuum.points)
        for e, x in zip(found, self.states, strict=True):
            if self._present(x).all():
                continue
            if e.smooth:
                self._record("equilibrium", x, self._growth(np.zeros(1), x[None]), self._holds(x))
            else:
                self._record_singular(x)

    def _record_continuum(self, points: np.ndarray) -> None:
        """A continuum shows no permanence, but one point of it that nothing can invade rules permanence out."""
        self.doubts.append("A continuum of equilibria lies on the boundary, and the rates may vary along it.")
        counts = np.count_nonzero(points, axis=1)
        for x in points[counts == counts.max()]:
            growth = self._growth(np.zeros(1), x[None])
            if all(rate < 0 for rate in growth.values()):
                self._record("equilibrium", x, growth, self._holds(x))
                return

    def _holds(self, x: np.ndarray) -> bool:
        """Whether no change in the variables that are present grows, at an equilibrium."""
        moving = (x != 0) | ~self.system.density
        slopes = np.nan_to_num(self.system.jacobian(np.where(moving, x, TINY), self.p)[np.ix_(moving, moving)])
        values = np.linalg.eigvals(slopes)
        return bool((values.real <= ROUNDING * np.abs(values).max(initial=0)).all())

    def _record_singular(self, x: np.ndarray) -> None:
        rare = [*itertools.chain(*self._missing(x))]
        if len(rare) > MOST_RARE or len({i for members in rare for i in members}) < sum(map(len, rare)):
            self.doubts.append(f"The field has no derivative at {self.describe(x)}.")
            return
        alone, possible, collapse = directions(self.finder, x, rare, self.scale)
        varies = (np.sign(possible) != np.sign(alone)).any(axis=0) & (collapse is None)
        rates = dict(zip(rare, (alone if collapse is None else collapse).tolist(), strict=True))
        self._record("singular point", x, rates, self._holds(x), itertools.compress(rare, varies))

    def _record_floors(self) -> None:
        """A density whose rate is negative at zero, as under a constant harvest, is held there. All may stop then."""
        for x in np.vstack([np.zeros(self.system.n), self.states[~self._present(self.states).all(axis=1)]]):
            for j in np.flatnonzero(self.system.density & ~self.members.any(axis=0)).tolist():
                floor = np.where(np.arange(len(x)) == j, 0.0, x)
                if not (rates := self.finder.growth(floor))[j] < 0 or not self.finder.inside(floor):
                    continue
                if np.count_nonzero(rates[~self.finder.invariant | (floor != 0)]) > 1:
                    self.doubts.append(f"{self.names[j]} can be driven to zero, where its rate is still negative.")
                elif not any([*r.state.values()] == floor.tolist() for r in self.regimes):
                    growth = self._growth(np.zeros(1), floor[None]) | {(j,): -np.inf}
                    self._record("equilibrium at the floor", floor, growth, True)

    def _is_lotka_volterra(self) -> bool:
        """With rates that are linear in the densities, every time average is an equilibrium: cycles add nothing."""
        x, rates = self.system.symbolic.x, self.system.symbolic.g
        return bool(self.system.invariant.all()) and all(
            g.is_polynomial(*x) and g.as_poly(*x).total_degree() <= 1 for g in rates
        )

    def _boundary_is_known(self) -> bool:
        """Wherever a population is missing, the model may still be rational, or come down to one variable."""
        unsure = []
        for members in self.populations:
            try:
                algebra = Elimination(self.model)
                roots = self.finder.feasible(algebra.roots(members))
            except OutOfReach:
                unsure.append(list(members))
                continue
            if algebra.families or not all(np.isclose(self.states, x, _SAME_ROOT, 0).all(axis=1).any() for x in roots):
                return False
        faces = (face for face in possible_faces(self.finder) if not all(face[members].any() for members in unsure))
        return not unsure or all(face_is_known(self.finder, face, self.states) for face in faces)

    def _growth(self, t: np.ndarray, states: np.ndarray, known: Mapping[Members, float] = {}) -> dict[Members, float]:
        """The growth rate along an orbit of all that is zero on it, except what is ``known``."""
        x = np.abs(states).max(axis=0)
        absent, others = self._missing(x)
        rates = {each: known[each] if each in known else top_exponent(self.finder, t, states, each) for each in absent}
        # The other densities that feed one another grow together.
        rest = np.array(others, dtype=int).reshape(-1)
        slopes = self.system.jacobian(np.where(x == 0, TINY, states[-1]), self.p)[np.ix_(rest, rest)]
        count, groups = csgraph.connected_components(np.abs(slopes) > LEAST_TERMS, connection="strong")
        for group in (rest[groups == k].tolist() for k in range(count)):
            rates |= dict.fromkeys(zip(group), top_exponent(self.finder, t, states, tuple(group)))
        return rates

    def _record(
        self, kind: str, x: np.ndarray, rates: dict[Members, float], attracts: bool, either_way: Iterable[Members] = ()
    ) -> None:
        if np.isnan([*rates.values()]).any():
            self.doubts.append(f"The growth rates are not defined at the {kind} of {self.describe(x)}.")
            return
        growth, hosts = ({self._named(each): rates[each] for each in missing} for missing in self._missing(x))
        present = tuple(map(self._named, itertools.compress(self.populations, self._present(x))))
        state, varying = dict(zip(self.names, x.tolist(), strict=True)), frozenset(map(self._named, either_way))
        attracts = attracts and not any(rate > 0 for rate in hosts.values())
        self.regimes.append(Residents(present, kind, state, growth, hosts, attracts, varying))

    def _endings(self, starts: np.ndarray, horizon: float = np.inf) -> list[Ending]:
        """Where the starts lead, each shrunk into the domain if need be."""
        starts = starts.copy()
        for k in np.flatnonzero(~self.system.inside(starts, self.p)):
            shrunk = starts[k] * _SHRINKINGS[:, None]
            starts[k] = shrunk[np.argmax(self.finder.inside(shrunk))]
        return endings(self.model, starts, _RTOL, _MAX_STEPS, horizon)

    def _escapes(self, faces: np.ndarray) -> list[str]:
        """For each face, why its orbits may not stay in the domain and come back from far away; empty if they do."""
        defined = (np.isfinite(self.system.growth(faces * self.scale * _ORDINARY, self.p)) | ~faces).all(axis=1)
        reasons = [""] * len(faces)
        for k in np.flatnonzero(~defined).tolist():
            reasons[k] = f"The field is not defined for {self.describe(faces[k])} alone."
        skews = 2 ** np.random.default_rng(0).uniform(-_SKEW, _SKEW, (_FAR_STARTS, len(self.names)))
        far = _FAR * self.scale * skews

        # One start on every face; then the others for the whole community, which is last, until one is lost.
        tried = np.flatnonzero(defined)
        lost = dict(zip(tried.tolist(), self._lost(faces[tried] * far[0]), strict=True))
        if (whole := len(faces) - 1) in lost and not lost[whole]:
            lost[whole] = next(filter(None, self._lost(far[1:])), None)
        for k, ending in lost.items():
            if ending:
                left = ending.regime == "left-domain"
                how = "leaves the domain" if left else "does not come back from high densities"
                reasons[k] = f"An orbit of {self.describe(faces[k])} {how}; the theorem needs all to stay bounded."
        return reasons

    def _lost(self, starts: np.ndarray) -> list[Ending | None]:
        """None for each start from which a run comes back, if need be from farther out; else how the last one ended."""
        lost: list[Ending | None] = [None] * len(starts)
        pending = dict(enumerate(starts))
        for _ in range(_TRIES):
            if not pending:
                break
            tried, pending = pending, {}
            found = self._endings(np.array([*tried.values()]), self.watch)
            for (k, start), ending in zip(tried.items(), found, strict=True):
                reach = np.maximum(abs(ending.low), abs(ending.high))
                escaped = ending.cut_short or not (reach < _ESCAPED).all()
                lost[k] = ending if escaped or not (reach <= _COME_BACK * start).all() else None
                if lost[k] and not escaped:
                    pending[k] = np.maximum(start, _FAR * reach)
        return lost

    def _record_motion(self, face: np.ndarray) -> None:
        """Record the attractors other than equilibria that are reached from outside, or from beside an equilibrium."""
        tilt = np.cos(np.arange(len(face)))
        here = self.states[(self._present(self.states) == self._present(face)).all(axis=1)]
        starts = np.vstack([face * self.scale * _OUTSIDE**tilt, here * _BESIDE**tilt, here / _BESIDE**tilt])
        seen: list[np.ndarray] = []
        for ending in self._endings(starts):
            alive = (self._present(ending.survives & (ending.high > _LOST * self.scale)) == self._present(face)).all()
            extremes = np.array([ending.low, ending.high]) / self.scale
            known = any(np.allclose(extremes, other, _SAME_EXTREMES, _SAME_EXTREMES) for other in seen)
            if known or not alive or not ending.turns:
                continue
            seen.append(extremes)
            x = self.system.coordinates.decode(ending.last)
            x = np.where(face & self.members.any(axis=0), np.maximum(x, TINY), x)
            try:
                cycle = refined_cycle(self.model, ending) if ending.regime == "cycle" else None
                self._record_cycle(face, cycle or limit_cycle(self.model, x))
            except ModelError:
                self._record_irregular(face, x, ending.t)
                return

    def _record_cycle(self, face: np.ndarray, cycle: LimitCycle, kind: str = "cycle", repels: bool = False) -> None:
        t, states = cycle.orbit.t.values, np.transpose([cycle.orbit[name].values for name in self.names])
        x, shared, known = mean(t, states), self.members.sum(axis=0) > 1, {}
        errors = _ZERO_RATE * np.where(self.system.invariant, self.finder.terms(x), 1 / cycle.period)
        for members in self._missing(x)[0]:
            for i in members:
                if not shared[i] and (rate := cycle.invasion.get(self.names[i])) is not None:
                    known[members] = 0.0 if abs(rate) <= errors[i] else rate
        if cycle.neutral:
            family = "cycles" if kind == "cycle" else "equilibria"
            self.doubts.append(f"{self.describe(face)} has a family of {family}, and the rates may vary across it.")
        if not self._seen(x):
            self._record(kind, x, self._growth(t, states, known), not (cycle.neutral or repels))

    def _seen(self, x: np.ndarray) -> bool:
        """Whether a cycle with this mean has been recorded."""
        return any(r.kind == "cycle" and np.allclose(x, [*r.state.values()], _SAME_MEAN, 0) for r in self.regimes)

    def _record_irregular(self, face: np.ndarray, start: np.ndarray, duration: float) -> None:
        """Estimate the means from one more run."""
        run = integrate(self.model, start, duration, rtol=_RTOL, max_steps=_MAX_STEPS)
        self._record("irregular", mean(run.t, run.x), self._growth(run.t, run.x), True)
        self.doubts.append(f"{self.describe(face)} does not settle, so its rates are only estimates.")
