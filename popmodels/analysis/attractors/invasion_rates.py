"""What the residents of each sub-community do in the long run, and how fast the missing species would grow there."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from popmodels.analysis.attractors.endings import Ending, endings
from popmodels.analysis.attractors.limit_cycle import LimitCycle, limit_cycle, refined_cycle
from popmodels.analysis.equilibria.exact_roots import Elimination, OutOfReach
from popmodels.analysis.equilibria.find import Equilibria
from popmodels.analysis.equilibria.search import RootFinder
from popmodels.compile.system import compiled_system
from popmodels.model.errors import ModelError
from popmodels.model.model import Model, parameter_vector
from popmodels.model.system import TINY
from popmodels.solve.trajectory import integrate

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
_LOST = 1e-12  # a species that stays below this size belongs to a smaller face, which is searched by itself
# Results.
_SAME_ROOT = 1e-8  # two exact roots agree far better than this, and distinct ones far worse
_SAME_EXTREMES = 0.01  # runs whose extremes agree so well are on one attractor, which is refined only once
_SAME_MEAN = 1e-4  # and so are refined cycles whose means do, well above the error of the quadrature
_ZERO_RATE = 1e-8  # of its terms: a mean rate below this is within the error of the cycle


def braces(names: Iterable[str]) -> str:
    """Species as a set, such as ``{x, y}``."""
    return "{" + ", ".join(names) + "}"


@dataclass(frozen=True, eq=False)
class Residents:
    """Some species in one regime: an ``equilibrium``, a ``cycle``, or ``irregular`` motion.

    ``state`` is the mean state, and ``rates`` the mean per-capita growth rate of each missing species. ``attracts``
    says whether the residents, left to themselves, settle on it.
    """

    residents: tuple[str, ...]
    kind: str
    state: dict[str, float]
    rates: dict[str, float]
    attracts: bool


class Boundary:
    """The ``regimes`` on the boundary, and ``doubts``: reasons why there may be more, or why orbits may escape.

    A face is a mask of the variables that may be above zero: some of the species, and all that are not species.
    """

    def __init__(self, model: Model, found: Equilibria) -> None:
        self.model, self.system, self.p = model, compiled_system(model), parameter_vector(model)
        self.finder, self.names, self.species = RootFinder(model), np.array(model.variables), self.system.invariant
        self.states = np.array([list(e.state.values()) for e in found]).reshape(-1, len(self.names))
        largest = np.abs(self.states).max(axis=0, initial=0)
        self.scale = np.where(largest > 0, largest, self.finder.typical)
        paces = np.abs([rate.real for e in found for rate in e.eigenvalues])
        self.watch = _WATCH / min(paces[(paces > 0) & (paces < np.inf)], default=1.0)
        self.regimes: list[Residents] = []
        self.doubts: list[str] = []
        self._record_equilibria(found)

        faces = np.tile(~self.species, (2 ** int(self.species.sum()), 1))
        faces[:, self.species] = list(itertools.product([False, True], repeat=int(self.species.sum())))
        faces = faces[faces.any(axis=1)]
        cycles_matter = not self._is_lotka_volterra()
        for face, escape in zip(faces, self._escapes(faces), strict=True):
            if escape:
                self.doubts.append(escape)
            elif cycles_matter and 1 < face.sum() < len(face):
                self._record_motion(face)

    def _record_equilibria(self, found: Equilibria) -> None:
        if not found.complete and not self._boundary_is_known():
            self.doubts.append(f"The equilibria are not known for certain. {found.note}")
        if any(not {*self.names[self.species]} <= {*c.present} for c in found.continua):
            self.doubts.append("A continuum of equilibria lies on the boundary, and the rates may vary along it.")
        for e, x in zip(found, self.states, strict=True):
            if x[self.species].all():
                continue
            if not e.smooth:
                self.doubts.append(f"The field has no derivative at {self.describe(x != 0)}.")
                continue
            rates = self.finder.growth(x)
            invaders = np.count_nonzero(rates[self.species & (x == 0)] > 0)
            self._record("equilibrium", x, rates, bool(np.count_nonzero(e.eigenvalues.real > 0) <= invaders))

    def _is_lotka_volterra(self) -> bool:
        """With rates that are linear in the densities, every time average is an equilibrium: cycles add nothing."""
        x, rates = self.system.symbolic.x, self.system.symbolic.g
        return bool(self.species.all()) and all(
            g.is_polynomial(*x) and g.as_poly(*x).total_degree() <= 1 for g in rates
        )

    def describe(self, face: np.ndarray) -> str:
        return braces(self.names[face & self.species])

    def _boundary_is_known(self) -> bool:
        """A model with a transcendental response may still be rational wherever a species is missing."""
        try:
            parts = [Elimination(self.model) for _ in np.flatnonzero(self.species)]
            roots = np.vstack([part.roots(int(i)) for part, i in zip(parts, np.flatnonzero(self.species), strict=True)])
        except OutOfReach:
            return False
        listed = all(np.isclose(self.states, x, _SAME_ROOT, 0).all(axis=1).any() for x in self.finder.feasible(roots))
        return listed and not any(part.families for part in parts)

    def _record(self, kind: str, x: np.ndarray, rates: np.ndarray, attracts: bool) -> None:
        names, missing = self.names.tolist(), self.species & (x == 0)
        residents = tuple(self.names[self.species & ~missing].tolist())
        invasion = {names[i]: float(rates[i]) for i in np.flatnonzero(missing)}
        self.regimes.append(Residents(residents, kind, dict(zip(names, x.tolist(), strict=True)), invasion, attracts))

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
        here = self.states[((self.states != 0) == face)[:, self.species].all(axis=1)]
        starts = np.vstack([face * self.scale * _OUTSIDE**tilt, here * _BESIDE**tilt, here / _BESIDE**tilt])
        seen: list[np.ndarray] = []
        for ending in self._endings(starts):
            alive = (ending.survives & (ending.high > _LOST * self.scale))[face & self.species].all()
            extremes = np.array([ending.low, ending.high]) / self.scale
            known = any(np.allclose(extremes, other, _SAME_EXTREMES, _SAME_EXTREMES) for other in seen)
            if known or not alive or not ending.turns:
                continue
            seen.append(extremes)
            x = self.system.coordinates.decode(ending.last)
            x = np.where(face & self.species, np.maximum(x, TINY), x)
            try:
                cycle = refined_cycle(self.model, ending) if ending.regime == "cycle" else None
                self._record_cycle(face, cycle or limit_cycle(self.model, x))
            except ModelError:
                self._record_irregular(face, x, ending.t)
                return

    def _record_cycle(self, face: np.ndarray, cycle: LimitCycle) -> None:
        x = _mean(cycle.orbit.t.values, np.transpose([cycle.orbit[name].values for name in self.names]))
        rates = np.array([cycle.invasion.get(name, 0.0) for name in self.names])
        rates[np.abs(rates) <= _ZERO_RATE * self.finder.terms(x)] = 0
        if cycle.neutral:
            self.doubts.append(f"{self.describe(face)} has a family of cycles, and the rates may vary across it.")
        if not any(r.kind == "cycle" and np.allclose(x, list(r.state.values()), _SAME_MEAN, 0) for r in self.regimes):
            self._record("cycle", x, rates, not cycle.neutral)

    def _record_irregular(self, face: np.ndarray, start: np.ndarray, duration: float) -> None:
        """Estimate the means from one more run."""
        run = integrate(self.model, start, duration, rtol=_RTOL, max_steps=_MAX_STEPS)
        growth = self.system.growth(np.where(run.x == 0, TINY, run.x), self.p)
        self._record("irregular", _mean(run.t, run.x), _mean(run.t, growth), True)
        self.doubts.append(f"{self.describe(face)} does not settle, so its rates are only estimates.")


def _mean(t: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.trapezoid(values, t, axis=0) / (t[-1] - t[0]) if len(t) > 1 else values[0]
