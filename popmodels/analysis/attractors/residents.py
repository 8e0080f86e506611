"""What the residents of each sub-community do in the long run, and how fast the missing species would grow there."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from popmodels.analysis.attractors.limit_cycle import limit_cycle
from popmodels.analysis.equilibria.exact_roots import Elimination, OutOfReach
from popmodels.analysis.equilibria.find import Equilibria
from popmodels.analysis.equilibria.search import Newton
from popmodels.compile.system import compiled_system
from popmodels.model.errors import ModelError
from popmodels.model.model import Model, parameter_vector
from popmodels.model.system import TINY
from popmodels.solve.trajectory import Trajectory, integrate


def braces(names: Iterable[str]) -> str:
    """Species as a set, such as ``{x, y}``."""
    return "{" + ", ".join(names) + "}"


@dataclass(frozen=True, eq=False)
class Regime:
    """One long-run behaviour of some residents: an ``equilibrium``, a ``cycle``, or ``irregular`` motion.

    ``state`` is the mean state, and ``rates`` the mean per-capita growth rate of each missing species. ``attracts``
    says whether the residents, left to themselves, settle on it.
    """

    residents: tuple[str, ...]
    kind: str
    state: dict[str, float]
    rates: dict[str, float]
    attracts: bool


class Survey:
    """The ``regimes`` on the boundary, and ``doubts``: reasons why there may be more, or why orbits may escape."""

    def __init__(self, model: Model, found: Equilibria) -> None:
        self.model, self.newton, self.names = model, Newton(model), np.array(model.variables)
        self.species = compiled_system(model).invariant
        self.states = np.array([list(e.state.values()) for e in found]).reshape(-1, len(self.names))
        largest = np.abs(self.states).max(axis=0, initial=0)
        self.scale = np.where(largest > 0, largest, self.newton.typical)
        paces = np.abs([rate.real for e in found for rate in e.eigenvalues])
        self.duration = 200 / min(paces[(paces > 0) & (paces < np.inf)], default=1.0)
        self.regimes: list[Regime] = []
        self.doubts: list[str] = []
        if not found.complete and not self._boundary_is_known():
            self.doubts.append(f"The equilibria are not known for certain. {found.note}")
        if any(not {*self.names[self.species]} <= {*c.present} for c in found.continua):
            self.doubts.append("A continuum of equilibria lies on the boundary, and the rates may vary along it.")
        for e, x in zip(found, self.states, strict=True):
            if x[self.species].all():
                continue
            if e.note:
                self.doubts.append(f"The field has no derivative at {self.describe(x != 0)}.")
            else:
                rates = self.newton.growth(x)
                growing = np.count_nonzero(e.eigenvalues.real > 0) - np.count_nonzero(
                    rates[self.species & (x == 0)] > 0
                )
                self._record("equilibrium", x, rates, bool(growing <= 0))

        # With rates that are linear in the densities, every time average is an equilibrium: cycles add nothing.
        system = compiled_system(model)
        self.linear = self.species.all() and all(
            g.is_polynomial(*system.symbolic.x) and g.as_poly(*system.symbolic.x).total_degree() <= 1
            for g in system.symbolic.g
        )
        for present in itertools.product([False, True], repeat=int(self.species.sum())):
            face = ~self.species
            face[self.species] = present
            if face.any() and self._is_bounded(face) and not (self.linear or face.all()) and face.sum() > 1:
                self._find_cycles(face)

    def describe(self, face: np.ndarray) -> str:
        return braces(self.names[face & self.species])

    def _boundary_is_known(self) -> bool:
        """A model with a transcendental response may still be rational wherever a species is missing."""
        try:
            parts = [Elimination(self.model) for _ in np.flatnonzero(self.species)]
            roots = np.vstack([part.roots(int(i)) for part, i in zip(parts, np.flatnonzero(self.species), strict=True)])
        except OutOfReach:
            return False
        listed = all(np.isclose(self.states, x, 1e-8, 0).all(axis=1).any() for x in self.newton.feasible(roots))
        return listed and not any(part.families for part in parts)

    def _record(self, kind: str, x: np.ndarray, rates: np.ndarray, attracts: bool) -> None:
        names, missing = self.names.tolist(), self.species & (x == 0)
        residents = tuple(self.names[self.species & ~missing].tolist())
        invasion = {names[i]: float(rates[i]) for i in np.flatnonzero(missing)}
        self.regimes.append(Regime(residents, kind, dict(zip(names, x.tolist(), strict=True)), invasion, attracts))

    def _run(self, start: np.ndarray) -> tuple[Trajectory, np.ndarray]:
        """A long run from ``start``, shrunk if need be into the domain, and the states of its second half."""
        shrunk = start * 0.8 ** np.arange(200)[:, None]
        start = shrunk[np.argmax(self.newton.inside(shrunk))]
        run = integrate(self.model, start, self.duration, rtol=1e-8, max_steps=20_000)
        return run, run.x[run.t >= run.t_end / 2]

    def _is_bounded(self, face: np.ndarray) -> bool:
        """Whether orbits stay in the domain and come back from far away, as the theorem assumes."""
        if not np.isfinite(
            compiled_system(self.model).growth(face * self.scale * 0.137, parameter_vector(self.model))[face]
        ).all():
            self.doubts.append(f"The field is not defined for {self.describe(face)} alone.")
            return False
        skews = 2 ** np.random.default_rng(0).uniform(-2, 2, (8 if face.all() else 1, len(face)))
        for start in 30 * face * self.scale * skews:
            for _ in range(3):
                run, late = self._run(start)
                reach = np.abs(late).max(axis=0)
                lost = run.status in ("left-domain", "blow-up") or not (reach < 1e100).all()
                if lost or (reach <= 0.7 * start).all():
                    break
                start = np.maximum(start, 30 * reach)
            else:
                lost = True
            if lost:
                how = "leaves the domain" if run.status == "left-domain" else "does not come back from high densities"
                self.doubts.append(f"An orbit of {self.describe(face)} {how}; the theorem needs all to stay bounded.")
                return False
        return True

    def _find_cycles(self, face: np.ndarray) -> None:
        """Record the attractors other than equilibria that are reached from outside, or from beside an equilibrium."""
        tilt = np.cos(np.arange(len(face)))
        here = self.states[((self.states != 0) == face)[:, self.species].all(axis=1)]
        seen: list[np.ndarray] = []
        for start in [face * self.scale * 1.5**tilt, *(here * 1.01**tilt), *(here / 1.01**tilt)]:
            run, late = self._run(start)
            resting = (np.abs(self.states - late[-1]) <= 1e-5 * self.scale).all(axis=1).any()
            alive = (late.max(axis=0) > 1e-12 * self.scale)[face & self.species].all()
            outline = np.array([late.min(axis=0), late.max(axis=0)]) / self.scale
            creeping = (np.ptp(late, axis=0) <= np.abs(late[-1] - late[0])).all()  # on its way, without turning back
            if not alive or creeping or (resting and np.ptp(outline, axis=0).max() < 1e-3):
                continue
            if any(np.allclose(outline, other, 0.01, 0.01) for other in seen):
                continue
            seen.append(outline)
            try:
                cycle = limit_cycle(self.model, np.where(face & self.species, np.maximum(late[-1], TINY), late[-1]))
            except ModelError:
                t, growth = (
                    run.t[-len(late) :],
                    compiled_system(self.model).growth(np.where(late == 0, TINY, late), parameter_vector(self.model)),
                )
                self._record("irregular", _mean(t, late), _mean(t, growth), True)
                self.doubts.append(f"{self.describe(face)} does not settle, so its rates are only estimates.")
                return
            x = _mean(cycle.orbit.t.values, np.transpose([cycle.orbit[name].values for name in self.names]))
            rates = np.array([cycle.invasion.get(name, 0.0) for name in self.names])
            rates[np.abs(rates) <= 1e-8 * self.newton.terms(x)] = 0
            if cycle.neutral:
                self.doubts.append(f"{self.describe(face)} has a family of cycles, and the rates may vary across it.")
            if not any(r.kind == "cycle" and np.allclose(x, list(r.state.values()), 1e-4, 0) for r in self.regimes):
                self._record("cycle", x, rates, not cycle.neutral)


def _mean(t: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.trapezoid(values, t, axis=0) / (t[-1] - t[0]) if len(t) > 1 else values[0]
