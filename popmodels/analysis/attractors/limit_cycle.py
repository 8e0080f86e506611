"""The periodic orbit that a trajectory settles on."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from popmodels.analysis.attractors.lyapunov import advance
from popmodels.analysis.cycles import floquet
from popmodels.analysis.cycles.collocation import NODES
from popmodels.analysis.cycles.orbit import MOST_VARIABLES, Chart, Orbit, kept_positive, pack
from popmodels.compile.system import compiled_system
from popmodels.model.display import Result, Table, show
from popmodels.model.errors import ModelError
from popmodels.model.model import Model, parameter_vector, require_model, start_vector
from popmodels.model.system import TINY
from popmodels.solve.simulate import as_dataset
from popmodels.solve.trajectory import Trajectory, integrate

ROUNDS, ROUND_STEPS, PATIENT_ROUNDS = 48, 40_000, 16  # runs, the steps in one, and how many may be that long
MOST_LAPS = 64  # in one period
FADED = 1e-6  # of a variable's peak


@dataclass(frozen=True, repr=False, eq=False)
class LimitCycle(Result):
    """A periodic orbit.

    Attributes
    ----------
    period
        The least period.
    multipliers
        All Floquet multipliers by falling modulus, with the trivial one and those of absent species.
    stable
        Every multiplier but the trivial one is inside the unit circle.
    neutral
        The orbit is one of a continuous family, as in Lotka and Volterra's model, and so not a true limit cycle.
    orbit
        One period, laid out like the result of `simulate`.
    minimum, maximum
        The extremes of each variable.
    invasion
        The mean growth rate of each species that is absent.
    """

    period: float
    multipliers: np.ndarray
    stable: bool
    neutral: bool
    orbit: xr.Dataset
    minimum: dict[str, float]
    maximum: dict[str, float]
    invasion: dict[str, float]

    def __repr__(self) -> str:
        kind = (
            "neutral cycle, one of a family," if self.neutral else "stable cycle" if self.stable else "unstable cycle"
        )
        return f"<{kind} of period {show(self.period)}, multipliers {show(self.multipliers.round(6), 4)}>"

    def _tables(self) -> list[Table]:
        rows = [(name, self.minimum[name], self.maximum[name]) for name in self.minimum]
        return [Table(["variable", "minimum", "maximum"], rows, repr(self)[1:-1].capitalize() + ".")]


def limit_cycle(model: Model, initial: Any = None) -> LimitCycle:
    """Run the model until it repeats itself, and refine the cycle by collocation.

    Parameters
    ----------
    model
        The model.
    initial
        The start. What it leaves out comes from the model's default start. A species that starts at zero stays there,
        and the cycle is unstable if that species could invade it.

    Raises
    ------
    ModelError
        If the orbit settles to an equilibrium, never repeats, leaves the domain or blows up.

    Examples
    --------
    >>> enriched = Model({"n": "n*(1 - n/4) - p*n/(n + 1)", "p": "p*(2*n/(n + 1) - 1)"}, {})
    >>> limit_cycle(enriched, {"n": 1, "p": 1})
    <stable cycle of period 13.0781, multipliers (1, 0.2)>
    """
    start = start_vector(require_model(model), initial)
    rate = floquet.fastest_rates(
        compiled_system(model).jacobian(np.where(start == 0, TINY, start), parameter_vector(model))[None, None]
    )[0]
    u, now, span, long_rounds = (
        compiled_system(model).coordinates.encode(start),
        0.0,
        100 / (rate if 1e-12 < rate < 1e12 else 1),
        0,
    )
    peak = np.zeros(len(start))
    with np.errstate(all="ignore"):
        for _ in range(ROUNDS):
            run = advance(model, u, now, span, ROUND_STEPS * 16 // max(16, len(u)))
            tail = _Tail(model, run, peak)
            u, now, span, peak = run.u, now + run.t_end, run.t_end * 3, tail.peak
            long_rounds += run.status == "stalled"
            if tail.at_rest():
                state = show(dict(zip(model.variables[:12], np.where(tail.faded, 0, tail.x[-1]), strict=False)), 5)
                raise ModelError(
                    f"The orbit settles to an equilibrium, {state}. Try other parameters or another start."
                )
            if cycle := tail.cycle(patient=long_rounds > 1):
                return cycle
            if long_rounds == PATIENT_ROUNDS or (abs(u[np.isfinite(u) & tail.logged]) > 1e9).any():
                break
    if tail.laps[:1] == [1]:
        inward = (tail.swing < tail.earlier_swing)[~tail.faded].all()
        where = "in, probably to an equilibrium" if inward else "out or drifting"
        raise ModelError(f"No cycle was found: at t = {now:.3g} the orbit is still slowly spiralling {where}.")
    raise ModelError(
        f"The orbit has not repeated by t = {now:.3g}. It may be chaotic or quasi-periodic (lyapunov_exponents tells "
        "which), approach a loop of saddles, or grow without bound."
    )


class _Tail:
    """The second half of a run, and what it shows of the run's fate."""

    def __init__(self, model: Model, run: Trajectory, peak: np.ndarray) -> None:
        self.model, self.logged = model, compiled_system(model).invariant
        x = compiled_system(model).coordinates.decode(run.x)
        self.peak = np.maximum(peak, abs(x).max(axis=0))
        half, quarter = np.minimum(np.searchsorted(run.t, run.t_end * np.array([0.5, 0.75])), len(x) - 1)
        self.t, self.u, self.x = run.t[half:], run.x[half:], x[half:]
        early, late = slice(half, quarter + 1), slice(quarter, None)
        self.earlier_swing, self.swing = np.ptp(x[early], axis=0), np.ptp(x[late], axis=0)
        self.size = abs(x[late]).max(axis=0)
        sizes = np.where(self.logged, run.x, np.log(abs(run.x)))
        self.gone = sizes[late].max(axis=0) == -np.inf
        self.trend = np.nan_to_num(sizes[late].max(axis=0) - sizes[early].max(axis=0))
        self.faded = self.gone | (self.size <= FADED * self.peak) & (self.trend < -0.05)
        self.laps: list[int] = []

    def at_rest(self) -> bool:
        """Nothing moves, and that is not because the orbit is passing a saddle."""
        if not (self.faded | (self.swing <= 1e-8 * self.size)).all():
            return False
        x = np.where(self.logged, np.maximum(self.x[-1], TINY), self.x[-1])
        jacobian = np.nan_to_num(
            compiled_system(self.model).jacobian(x, parameter_vector(self.model))[np.ix_(~self.gone, ~self.gone)]
        )
        rates = np.linalg.eigvals(jacobian)
        # A saddle would have been left by now, had the start not been on a line that leads straight to it.
        trapped = (self.faded | (self.swing == 0)).all() and self.t[-1] * rates.real.max(initial=0) > 2000
        rising = (
            self.logged
            & ~self.gone
            & (compiled_system(self.model).growth(x, parameter_vector(self.model)) * self.t[-1] > 1e-3)
        ).any()
        return not rising and bool(trapped or rates.real.max(initial=0) <= 1e-7 * abs(rates).max(initial=0))

    def cycle(self, patient: bool) -> LimitCycle | None:
        """The cycle that the run has come close to or, once we have been ``patient``, is slowly heading for."""
        fading = self.faded | self.logged & (self.trend < -1e-4)
        for faded in [self.faded, fading][: 1 + (patient and (fading != self.faded).any())]:
            chart = self._chart(faded)
            for laps, first, period in self._returns(faded):
                if len(chart.present) > MOST_VARIABLES:
                    raise ModelError(
                        f"The orbit seems to repeat every {period:.4g}, but only cycles of up to {MOST_VARIABLES} "
                        "variables are refined. Use simulate."
                    )
                guess, gap = _sample(self.model, chart, self.u[first], period)
                if guess.jumps:
                    raise ModelError(f"On this cycle {floquet.JUMP}. Smooth the switch, for example with tanh.")
                neutral = gap < 1e-7 and guess.neutral
                orbit = guess if neutral else _refine(guess, laps)
                if orbit is None or (orbit.invasion[~self.gone[chart.absent]] > 0).any():
                    continue
                distance = abs(orbit.extremes - guess.extremes) / (np.ptp(orbit.extremes, axis=0) + 1e-6 * self.size)
                attracts = abs(orbit.internal[1:]).max() < (1 + 1e-6 if neutral else 1 - 1e-9)
                if (attracts and (patient or distance[:, ~faded].max() < 1e-3)) or (patient and gap < 1e-7):
                    return _result(self.model, orbit, neutral)
        return None

    def _chart(self, faded: np.ndarray) -> Chart:
        system = compiled_system(self.model)
        held = (
            self.gone & system.density & (system.field(self.x[-1], parameter_vector(self.model)) < 0)
        )  # at zero, by the floor
        units = np.where(faded, np.where(system.density, 0.0, self.peak + self.gone), self.swing + 1e-3 * self.size)
        logs = kept_positive(system, parameter_vector(self.model), np.where(faded, 0.0, self.size))
        return Chart(
            system, np.array(parameter_vector(self.model)), np.flatnonzero(~(faded & self.logged | held)), units, logs
        )

    def _returns(self, faded: np.ndarray) -> Iterator[tuple[int, int, float]]:
        """Near repeats, each closer than the shorter ones: the laps in one, the row it starts at, and its duration."""
        moving = np.flatnonzero(~faded & (self.swing > 1e-8 * self.size))
        if len(moving) < 2:
            return
        u = self.u[:, moving]
        # Count the laps on the variable that swings most evenly, by its passages through the middle of its range.
        marker = self.x[:, moving[np.argmin(abs(np.log(self.swing / self.earlier_swing))[moving].round(1))]]
        marker = marker - (marker[len(marker) // 2 :].max() + marker[len(marker) // 2 :].min()) / 2
        rows = np.flatnonzero((marker[:-1] < 0) & (marker[1:] >= 0))[-3 * MOST_LAPS :]
        share = marker[rows] / (marker[rows] - marker[rows + 1])
        times = self.t[rows] + share * (self.t[rows + 1] - self.t[rows])
        hits = (u[rows] + share[:, None] * (u[rows + 1] - u[rows])) / np.ptp(u, axis=0)
        best, self.laps = 0.04, []
        for laps in range(1, len(rows) // 3 + 1):
            gap = abs(hits[-2 * laps :] - hits[-3 * laps : -laps]).max()
            if gap < best / 2:
                best = gap
                self.laps.append(laps)
                yield laps, rows[-1], times[-1] - times[-1 - laps]


def _sample(model: Model, chart: Chart, u: np.ndarray, period: float) -> tuple[Orbit, float]:
    """One lap from the integrator's state ``u`` on a mesh that suits it, and the gap by which it fails to close."""
    points = integrate(model, u, period, internal=True).t
    edges = np.interp(np.linspace(0, len(points) - 1, 25), np.arange(len(points)), points)
    for attempt in range(8):
        widths = np.diff(edges)
        x = integrate(model, u, np.append(edges[:-1, None] + widths[:, None] * NODES, edges[-1]), internal=True).x
        x = x[np.minimum(np.arange(len(widths) * len(NODES) + 1), len(x) - 1)][:, chart.present]  # it may end early
        x = np.where(chart.system.invariant[chart.present], x, np.where(chart.logged, np.log(x), x / chart.unit))
        x[:, chart.pinned] = 0
        orbit = Orbit(chart, pack(x[:-1], np.log(widths), 0.0))
        swing = np.ptp(x, axis=0) + 1e-2 * np.ptp(x, axis=0).max()
        miss, speed = (x[-1] - x[0]) / swing, chart.rates(x[:1], 0.0)[0][0] / swing
        late = np.clip(miss @ speed / (speed @ speed), -period / 100, period / 100)
        if attempt > 1 and orbit.demand.max() < 0.8 and abs(late) < 1e-9 * period:
            break
        edges = orbit.remeshed(1.6 * orbit.demand).mesh * (1 - np.nan_to_num(late) / orbit.period)
    return orbit, float(abs(miss).max())


def _refine(guess: Orbit, laps: int) -> Orbit | None:
    """The exact orbit near a guess, reduced to its least period; None if there is none, or only an equilibrium."""
    orbit = guess.solve(guess.z, fixed=True, tries=30)
    if orbit is None or (swing := np.ptp(orbit.nodes, axis=(0, 1)).max()) < 1e-6:
        return None
    for parts in range(laps, 1, -1):
        if abs(orbit.at(orbit.mesh[:-1] + orbit.period / parts) - orbit.nodes[:, 0]).max() < 1e-5 * swing:
            return _refine(orbit.part(parts), 1)
    if (orbit := orbit.resolved(fixed=True)) is None:
        return None
    orbit = orbit.remeshed(2 * orbit.demand)
    return orbit.solve(orbit.z, fixed=True)


def _result(model: Model, orbit: Orbit, neutral: bool) -> LimitCycle:
    names, count = model.variables, max(1000, int(4 * orbit.period / orbit.widths.min()))
    # Even times make a plain mean the time average, but they cannot catch a very brief spike.
    t = (
        np.linspace(0, orbit.period, count + 1)
        if count < 20_000
        else orbit.times(np.arange(16 * len(orbit.widths) + 1) / 16)
    )
    floor = np.where(compiled_system(model).density, 0.0, -np.inf)
    x, (low, high) = np.maximum(orbit.chart.states(orbit.at(t)), floor), np.maximum(orbit.extremes, floor)
    dataset = as_dataset(names, t, x, np.where((high == 0) & (floor == 0), 0.0, np.nan), "completed", orbit.period)
    invasion = {
        names[i]: float(gain / orbit.period) for i, gain in zip(orbit.chart.absent, orbit.invasion, strict=True)
    }
    minimum, maximum = (dict(zip(names, row.tolist(), strict=True)) for row in (low, high))
    stable = bool(orbit.stable) and not neutral
    return LimitCycle(orbit.period, orbit.multipliers, stable, neutral, dataset, minimum, maximum, invasion)
