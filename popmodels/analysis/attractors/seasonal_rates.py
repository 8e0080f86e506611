"""The regimes of each sub-community under seasons, where cycles of one season take the place of equilibria."""

from dataclasses import replace

import numpy as np
from scipy.optimize import root

from popmodels.analysis.attractors.clock import PHASES, frozen, rotation, time_to_phase, with_clock
from popmodels.analysis.attractors.endings import Ending
from popmodels.analysis.attractors.forced_orbit import forced_orbit
from popmodels.analysis.attractors.invasion_rates import Boundary
from popmodels.analysis.attractors.limit_cycle import cycle_of
from popmodels.analysis.cycles.chart import Chart, kept_positive
from popmodels.analysis.equilibria.find import Equilibria, equilibria
from popmodels.model.errors import ModelError
from popmodels.model.model import Model
from popmodels.model.seasons import seasonal
from popmodels.model.system import TINY
from popmodels.model.totals import restricted
from popmodels.solve.trajectory import integrate

_LEAST_WATCH = 30  # seasons for which a run from far away is followed, however fast the rates
_TILT, _INVADER = (
    1.05,
    1e-3,
)  # starts lie off the guesses by up to this factor; an invader begins at this share of its size
_RTOL, _SHOTS, _CLOSED = (
    1e-11,
    20,
    1e-8,
)  # of a shot; their number for each variable; and a miss that is only their error
_SAME_STATE = 1e-5  # of a variable's size: constant states and cycles that differ by less are one, as in the classifier


class SeasonalBoundary(Boundary):
    """The boundary of a periodic model. Runs find the attractors, and shooting the unstable cycles of one season."""

    def __init__(self, model: Model) -> None:
        running, n = restricted(seasonal(model, "invasion_graph")), len(model.variables)
        self.season, self.clock = float(model.period or np.nan), [n, n + 1]
        self.known: list[np.ndarray] = []  # the extremes of each cycle so far
        stopped = [e for phase in PHASES for e in equilibria(frozen(model, phase))]
        self.singular = [with_clock(np.array([*e.state.values()])) for e in stopped if not e.smooth]
        super().__init__(running, Equilibria(stopped, (), "", ()))
        self.regimes = [replace(r, state={name: r.state[name] for name in model.variables}) for r in self.regimes]

    def _states(self, found: Equilibria) -> np.ndarray:
        return with_clock(np.reshape([[*e.state.values()] for e in found], (-1, self.clock[0])))

    def _record_equilibria(self, found: Equilibria) -> None:
        """Those of the model with its time stopped are only guesses."""
        self.watch = max(self.watch, _LEAST_WATCH * self.season)

    def _record_floors(self) -> None:
        for j in np.flatnonzero(self.system.density & ~kept_positive(self.system, self.p, self.scale)).tolist():
            self.doubts.append(f"{self.names[j]} can be driven to zero, where its rate is still negative.")

    def _endings(self, starts: np.ndarray, horizon: float = np.inf) -> list[Ending]:
        return super()._endings(with_clock(starts[:, :-2]), horizon)

    def _on(self, face: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Whether each state has just the populations of the face."""
        return np.asarray((self._present(x) == self._present(face)).all(axis=-1))

    def _record_motion(self, face: np.ndarray) -> None:
        if any(self._on(face, x) for x in self.singular):
            self.doubts.append(f"The field has no derivative at {self.describe(face)}.")
            return
        below = np.reshape([[*r.state.values()] for r in self.regimes if r.attracts], (-1, len(face)))
        missing = self._present(face).sum() - self._present(below).sum(axis=1)
        below = below[(missing == 1) & (self._present(below) <= self._present(face)).all(axis=1)]
        guesses = np.vstack([face * self.scale, self.states[self._on(face, self.states)]])
        starts = np.vstack(
            [guesses * _TILT ** np.cos(np.arange(len(face))), np.where(below == 0, _INVADER * self.scale, below) * face]
        )
        found, first = self._endings(starts), len(self.regimes)
        here = [ending for ending in found if self._on(face, ending.survives) and not ending.cut_short]
        unsettled = [ending for ending in here if not self._record_ending(face, ending)]
        if unsettled:
            x = self.system.coordinates.decode(unsettled[0].last)
            self._record_irregular(
                face, np.where(face & self.members.any(axis=0), np.maximum(x, TINY), x), unsettled[0].t
            )

        # An unstable cycle lies between two attractors, or within one that is more than a cycle of one season.
        fates = len(self.regimes) - first + len({e.survives.tobytes() for e in found if not self._on(face, e.survives)})
        if fates > 1 or unsettled or any(ending.period > 1.5 * self.season for ending in here):
            between = [below.mean(axis=0)] if len(below) > 1 else []
            for x in [*guesses, *between, *(ending.mean for ending in here[:1])]:
                self._record_season(face, x)
            if all(r.attracts for r in self.regimes if face[np.array([*r.state.values()]) != 0].all()):
                self.doubts.append(f"{self.describe(face)} may have an unstable cycle that was not found.")

    def _record_ending(self, face: np.ndarray, ending: Ending) -> bool:
        """Record the cycle or constant state to which a run leads, if there is one, however slowly it gets there."""
        if ending.regime not in ("equilibrium", "cycle"):
            return ending.regime == "unresolved" and self._record_season(face, ending.mean)
        period = self.season * (round(ending.period / self.season) if ending.regime == "cycle" else 1)
        wait = time_to_phase(rotation(self.model, self.clock, self.p), ending.point[self.clock], np.array([1.0, 0.0]))
        self._record_orbit(face, ending.point, wait, period)
        return True

    def _record_season(self, face: np.ndarray, guess: np.ndarray) -> bool:
        """Shoot for a cycle of one season near a guess. Return whether there is one, and it attracts."""
        logs, free = face & self.members.any(axis=0), face & (np.arange(len(face)) < self.clock[0])

        def state(z: np.ndarray) -> np.ndarray:
            x = with_clock(np.zeros(self.clock[0]))
            x[free] = np.where(logs[free], np.exp(z), z) * self.scale[free]
            return np.where(self.system.density, np.maximum(x, 0), x)

        def chart(x: np.ndarray) -> np.ndarray:
            return np.where(logs, np.log(x / self.scale), x / self.scale)[free]

        def miss(z: np.ndarray) -> np.ndarray:
            run = integrate(self.model, state(z), [0, self.season], rtol=_RTOL)
            return chart(run.x[-1]) - z if run.status == "completed" else z * np.nan

        found = root(miss, chart(guess), options={"maxfev": _SHOTS * (free.sum() + 1), "eps": _RTOL, "xtol": _RTOL})
        if not abs(found.fun).max() < _CLOSED:
            return False
        x = state(found.x)
        x[~logs & (abs(x) < _CLOSED * self.scale)] = 0
        return self._record_orbit(face, self.system.coordinates.encode(x), 0.0, self.season)

    def _record_orbit(self, face: np.ndarray, u: np.ndarray, wait: float, period: float) -> bool:
        """Record the orbit through the solver's state ``u``, unless it is known. Return whether it attracts."""
        zero = self.system.density & (u == np.where(self.system.logged, -np.inf, 0))
        logs = kept_positive(self.system, self.p, self.scale * ~zero)
        chart = Chart(self.system, np.array(self.p), np.arange(len(u)), self.scale, logs, model=self.model)
        try:
            orbit = forced_orbit(self.model, chart.on_face(zero), self.clock, u, wait, period)
        except ModelError as error:
            self.doubts.append(f"The growth rates in {self.describe(face)} are not known. {error}")
            return True
        extremes = (orbit.extremes / self.scale)[:, :-2]
        if not any(
            np.allclose(extremes, other, _SAME_STATE, _SAME_STATE) and (extremes.any(0) == other.any(0)).all()
            for other in self.known
        ):
            self.known.append(extremes)
            kind = (
                "cycle" if (np.ptp(extremes, axis=0) > _SAME_STATE * abs(extremes).max(axis=0)).any() else "equilibrium"
            )
            self._record_cycle(face, cycle_of(self.model, orbit, orbit.neutral), kind, orbit.repels)
        return not orbit.repels

    def _seen(self, x: np.ndarray) -> bool:
        """Never by its mean, which forced cycles may share."""
        return False
