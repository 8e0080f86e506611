"""The periodic orbit that a trajectory settles on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from popmodels.analysis.attractors import clock as clocks
from popmodels.analysis.attractors.endings import Ending, endings_leg_by_leg
from popmodels.analysis.attractors.forced_orbit import ForcedOrbit, forced_orbit, from_solver
from popmodels.analysis.cycles import floquet
from popmodels.analysis.cycles.chart import Chart, kept_positive
from popmodels.analysis.cycles.collocation import NODES
from popmodels.analysis.cycles.orbit import MOST_VARIABLES, Orbit, by_modulus, pack
from popmodels.compile.system import compiled_system
from popmodels.model.display import Result, Table, show
from popmodels.model.errors import ModelError
from popmodels.model.model import Model, parameter_vector, require_model, start_vector
from popmodels.model.seasons import depends_on_time, seasonal
from popmodels.model.system import COSINE, SINE
from popmodels.model.totals import describe_totals, restricted
from popmodels.solve.simulate import as_dataset
from popmodels.solve.trajectory import RTOL, integrate

# The run, in steps for a small model.
_MAX_STEPS = 640_000  # about a second, in which most chaotic transients end
_LONGEST_LEG = 40_000  # holds several of the longest repeats that are sought, in little memory
_PATIENCE = 60_000  # a run that is still undecided is converging slowly, so collocation is tried from where it stands
_SMALL_MODEL = 16  # variables; a larger model gets fewer steps in proportion, since each costs more
_POISED_LEGS = 3  # a run that stays on an unstable equilibrium for so long is on a line that leads straight to it
_DEEPEST = 1e9  # a logarithm beyond this has lost the digits that a repeat would need
_NAMED = 12  # variables in a message, which is about a line
# The guess for collocation.
_FADED = 1e-6  # a variable that stays below this share of its earlier size is on its way to zero
_LEAST_UNIT = 1e-3  # of a variable's size, added to its swing, so that a nearly constant one is not magnified
_INTERVALS = 24  # in the first mesh: enough for a smooth cycle
_MESHINGS = (3, 8)  # the least and most rounds of fitting the mesh and period; fronts take several to be resolved
_FINE = 0.8  # the mesh is fine enough if no interval asks to be more than this, which leaves room for Newton's changes
_REFINEMENT = 1.6  # a new mesh has this many times the intervals asked for, so that it passes that test at once
_LEAST_SWING = 1e-2  # of the largest swing, added to each, so that a nearly constant variable does not set the gap
_MOST_RETIMING = 1e-2  # of the period in one correction, which is only linear
_ON_TIME = 1e-9  # of the period: a hundredth of _CLOSED, so that timing does not decide whether a lap closes
# The result.
_CLOSED = 1e-7  # a lap that misses by less than this share of its swing is closed, to the solver's accuracy
_NEWTON_STEPS = 30  # near a Hopf point the guess may be many times too large, and a step takes off only a third
_POINT = 1e-6  # an orbit with a smaller swing is the equilibrium, on which Newton's method has closed in
_SAME_LAP = 1e-5  # laps that differ by less than this share of the swing are one; the first mesh is no better
_NEUTRAL_ERROR = 1e-6  # a double multiplier of 1 splits by the root of the error, so it may exceed 1 by this
_MULTIPLIER_ERROR = 1e-9  # a simple multiplier must be inside the unit circle by more than its error
_TRIVIAL_ERROR = 1e-4  # a trivial multiplier further from 1 shows in the four digits that are printed
_EVEN_POINTS = (1000, 20_000)  # in the orbit returned: enough to plot smoothly, and not too many to store
_POINTS_PER_INTERVAL = (4, 16)  # in the narrowest interval if times are even, and else in each


@dataclass(frozen=True, repr=False, eq=False)
class LimitCycle(Result):
    """A periodic orbit.

    Attributes
    ----------
    period
        The least period.
    multipliers
        All Floquet multipliers by falling modulus, with the trivial one and those of absent populations. Each of the
        ``totals`` makes one fewer. Where the rates depend on time, none is trivial.
    stable
        Every multiplier but the trivial one is inside the unit circle. A season's oscillator does not count.
    neutral
        The orbit is one of a continuous family, as in Lotka and Volterra's model, and so not a true limit cycle.
    orbit
        One period, laid out like the result of `simulate`. Under seasons it starts at their beginning.
    minimum, maximum
        The extremes of each variable.
    invasion
        The growth rate of each absent population, under the name of each of its members: the logarithm of its dominant
        multiplier, divided by the period.
    totals
        The conserved totals and sums of frequencies, which keep the start's values. Stability is judged among the
        states that share them.
    note
        Why the multipliers are in doubt, if they are.
    seasons
        The number of seasons in the period; None without seasons.
    forcing
        The two variables of an oscillator that makes the seasons. Two of the multipliers are its own.
    """

    period: float
    multipliers: np.ndarray
    stable: bool
    neutral: bool
    orbit: xr.Dataset
    minimum: dict[str, float]
    maximum: dict[str, float]
    invasion: dict[str, float]
    totals: tuple[str, ...] = ()
    note: str = ""
    seasons: int | None = None
    forcing: tuple[str, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """One period: a row for each time, with a column ``t`` and one for each variable."""
        return pd.DataFrame({name: self.orbit[name].values for name in ("t", *self.minimum)})

    def __repr__(self) -> str:
        kind = (
            "neutral cycle, one of a family," if self.neutral else "stable cycle" if self.stable else "unstable cycle"
        )
        where = f" where {' and '.join(self.totals)}" * bool(self.totals)
        multipliers = show(self.multipliers.round(6), 4) + f"; {self.note}" * bool(self.note)
        multipliers += f"; two are those of the season, {' and '.join(self.forcing)}" * bool(self.forcing)
        count = f" ({clocks.in_seasons(self.seasons)})" if self.seasons else ""
        return f"<{kind} of period {show(self.period)}{count}{where}, multipliers {multipliers}>"

    def _tables(self) -> list[Table]:
        rows = [(name, self.minimum[name], self.maximum[name]) for name in self.minimum]
        words = repr(self)[1:-1]
        return [Table(["variable", "minimum", "maximum"], rows, f"{words[0].upper()}{words[1:]}.")]


def limit_cycle(model: Model, initial: Any = None) -> LimitCycle:
    """Run the model until it repeats itself, and refine the cycle by collocation, or under seasons by shooting.

    Parameters
    ----------
    model
        The model.
    initial
        The start. What it leaves out comes from the model's default start. A population that starts at zero stays
        there, and the cycle is unstable if it could invade. Conserved totals keep the values that they have here.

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
    model = clocks.unless_idle(model)
    season = model.period
    if timed := depends_on_time(model):
        model, start = seasonal(model, "limit_cycle"), clocks.with_clock(start)
    model, clock = restricted(model, start), clocks.clock_of(model, start)
    seek_cycles = bool(clock) or len(start) <= MOST_VARIABLES
    cost = max(1, len(start) / _SMALL_MODEL)
    steps, longest, poised = int(_MAX_STEPS / cost), int(_LONGEST_LEG / cost), 0
    # A cycle that is too large to refine is not worth confirming. One with few species present is found by patience.
    for ending in endings_leg_by_leg(model, start, RTOL, steps, longest, seek_cycles):
        poised = poised + 1 if ending.poised else 0
        patient = ending.steps > _PATIENCE / cost
        if ending.regime == "equilibrium" or poised == _POISED_LEGS:
            raise _at_rest(model, ending)
        cycle = None
        if clock and ending.regime == "cycle":
            cycle = forced_cycle(model, ending, start, season, patient)
        elif not clock and (ending.regime == "cycle" or patient):
            cycle = refined_cycle(model, ending, patient)
        if cycle:
            return _without_clock(cycle) if timed else cycle
        if (abs(ending.last[np.isfinite(ending.last) & compiled_system(model).logged]) > _DEEPEST).any():
            break
    raise _no_repeat(model, ending, bool(clock))


def _without_clock(cycle: LimitCycle) -> LimitCycle:
    orbit = cycle.orbit.drop_vars(cycle.forcing).drop_sel(species=list(cycle.forcing))
    minimum, maximum = (
        {name: each[name] for name in orbit["species"].values.tolist()} for each in (cycle.minimum, cycle.maximum)
    )
    return replace(cycle, orbit=orbit, minimum=minimum, maximum=maximum, forcing=())


def _at_rest(model: Model, ending: Ending) -> ModelError:
    x = np.where(_faded(model, ending), 0, ending.mean)
    names = [name for name in model.variables if name not in (COSINE, SINE)]
    state = show(dict(zip(names[:_NAMED], x, strict=False)), 5)
    return ModelError(f"The orbit settles to an equilibrium, {state}. Try other parameters or another start.")


def _no_repeat(model: Model, ending: Ending, forced: bool) -> ModelError:
    if (_faded(model, ending) | (ending.low == ending.high)).all():  # too slow an approach for the classifier to judge
        return _at_rest(model, ending)
    underflows = (compiled_system(model).logged & ~_faded(model, ending) & (ending.low == 0)).any()
    if ending.laps == 1 and not underflows:  # near a loop of saddles the rates repeat too, but troughs do not
        where = "in, probably to an equilibrium" if ending.narrows else "out or drifting"
        where = "or drifting from season to season" if forced else where
        return ModelError(f"No cycle was found: at t = {ending.t:.3g} the orbit is still slowly spiralling {where}.")
    return ModelError(
        f"The orbit has not repeated by t = {ending.t:.3g}. It may be chaotic or quasi-periodic (lyapunov_exponents "
        f"tells which), {'keep a period that is not that of the seasons, ' * forced}approach a loop of saddles, or "
        "grow without bound."
    )


def _faded(model: Model, ending: Ending) -> np.ndarray:
    """The variables that are zero on the attractor, signed ones included."""
    small = np.maximum(abs(ending.low), abs(ending.high)) <= _FADED * ending.peak
    if ending.regime == "unresolved":
        return ~ending.survives | small & (ending.falling | (ending.mean == 0) | ~compiled_system(model).density)
    return ~ending.survives | small & ~compiled_system(model).density


@np.errstate(all="ignore")
def refined_cycle(model: Model, ending: Ending, patient: bool = False) -> LimitCycle | None:
    """The cycle at which a run ends, by collocation; None if the run must go further first.

    With ``patient``, a near repeat that the classifier could not confirm is tried too: as it is, and then without the
    species that are slowly falling.
    """
    if np.isnan(ending.period):
        return None
    faded = _faded(model, ending)
    fading = faded | compiled_system(model).logged & ending.falling
    found = _attracting_orbit(model, ending, faded, patient)
    if found is None and patient and (fading != faded).any():
        found = _attracting_orbit(model, ending, fading, patient)
    return None if found is None else cycle_of(model, *found)


@np.errstate(all="ignore")
def forced_cycle(
    model: Model, ending: Ending, start: np.ndarray, season: float | None = None, patient: bool = True
) -> LimitCycle | None:
    """The cycle that the classifier has found under seasons, from the phase of ``start``; None if it repels.

    Collocation would not do, since seasons may jump. With ``patient`` the run is taken to be held where it is.
    """
    system, clock = compiled_system(model), clocks.clock_of(model, start)
    last, faded = system.coordinates.decode(ending.last), ~ending.survives
    gone = np.where(system.logged, ending.last == -np.inf, last == 0) & faded
    turning = clocks.rotation(model, clock, parameter_vector(model))
    period, seasons = map(float, clocks.whole_seasons(np.array(ending.period), turning, season))
    wait = clocks.time_to_phase(turning, ending.point[clock], start[clock])
    orbit = forced_orbit(model, _chart(model, ending, faded, gone, last), clock, ending.point, wait, period)
    if not seasons > 0 or (orbit.repels and not patient):
        return None
    cycle = cycle_of(model, orbit, orbit.neutral)
    forcing = tuple(model.variables[i] for i in clock)
    multipliers = by_modulus([*orbit.others, *(() if SINE in forcing else orbit.of_clock)])
    return replace(cycle, multipliers=multipliers, seasons=int(seasons), forcing=forcing)


def _attracting_orbit(model: Model, ending: Ending, faded: np.ndarray, patient: bool) -> tuple[Orbit, bool] | None:
    """The orbit on which the ``faded`` variables are zero, if the run is bound for it; and whether it is neutral."""
    if np.count_nonzero(~faded) < 2:
        return None
    last = compiled_system(model).coordinates.decode(ending.last)
    gone = np.where(compiled_system(model).logged, ending.last == -np.inf, last == 0) & faded
    chart = _chart(model, ending, faded, gone, last)
    if len(chart.present) > MOST_VARIABLES:
        raise ModelError(
            f"The orbit seems to repeat every {ending.period:.4g}, but only cycles of up to {MOST_VARIABLES} "
            "variables are refined. Use simulate."
        )
    # In a neutral family, only the run itself can tell on which member it ends.
    u = _start_of_lap(model, ending.last if ending.neutral else ending.point, ending.period, faded)
    guess, gap = _sample(model, chart, u, ending.period)
    if guess.jumps:
        raise ModelError(f"On this cycle {floquet.RATES_JUMP}. Smooth the switch, for example with tanh.")
    neutral = gap < _CLOSED and guess.neutral
    orbit = guess if neutral else _refine(guess, ending.laps)
    if orbit is None or not np.isfinite(orbit.internal).all():
        return None
    if any(gain > 0 and not gone[list(each)].all() for each, gain in zip(chart.invaders, orbit.invasion, strict=True)):
        return None
    attracts = abs(orbit.internal[1:]).max() < (1 + _NEUTRAL_ERROR if neutral else 1 - _MULTIPLIER_ERROR)
    # A run that stays on an unstable cycle for so long is held there, as by a symmetry of its start.
    return (orbit, neutral) if attracts or (patient and gap < _CLOSED) else None


def _chart(model: Model, ending: Ending, faded: np.ndarray, gone: np.ndarray, last: np.ndarray) -> Chart:
    """The variables that collocation solves for, and their units."""
    system, p = compiled_system(model), parameter_vector(model)
    held = gone & system.density & (system.field(last, p) < 0)  # at zero, by the floor
    size = np.maximum(abs(ending.low), abs(ending.high))
    units = np.where(faded, ending.peak + gone, ending.high - ending.low + _LEAST_UNIT * size)
    logs = kept_positive(system, p, np.where(faded, 0.0, size))
    chart = Chart(system, np.array(p), np.flatnonzero(~held), units, logs, model=model)
    return chart.on_face(faded & system.density)


def _start_of_lap(model: Model, u: np.ndarray, period: float, faded: np.ndarray) -> np.ndarray:
    """Go on to where the first variable that moves is about to rise through the middle of its range.

    A cycle is then drawn alike wherever the run happened to stop.
    """
    path = integrate(model, u, period, internal=True).x
    x = compiled_system(model).coordinates.decode(path)
    moving = ~faded & (np.ptp(x, axis=0) > _CLOSED * abs(x).max(axis=0))
    marker = x[:, moving.argmax()]
    above = marker >= (marker.min() + marker.max()) / 2
    rises = np.flatnonzero(~above[:-1] & above[1:])
    return path[rises[-1]] if len(rises) else u


def _sample(model: Model, chart: Chart, u: np.ndarray, period: float) -> tuple[Orbit, float]:
    """One lap from the integrator's state ``u`` on a mesh that suits it, and the gap by which it fails to close."""
    points = integrate(model, u, period, internal=True).t
    edges = np.interp(np.linspace(0, len(points) - 1, _INTERVALS + 1), np.arange(len(points)), points)
    least, most = _MESHINGS
    for attempt in range(1, most + 1):
        widths = np.diff(edges)
        x = integrate(model, u, np.append(edges[:-1, None] + widths[:, None] * NODES, edges[-1]), internal=True).x
        x = from_solver(chart, x[np.minimum(np.arange(len(widths) * len(NODES) + 1), len(x) - 1)])  # it may end early
        orbit = Orbit(chart, pack(x[:-1], np.log(widths), 0.0))
        swing = np.ptp(x, axis=0) + _LEAST_SWING * np.ptp(x, axis=0).max()
        miss, speed = (x[-1] - x[0]) / swing, chart.rates(x[:1], 0.0)[0][0] / swing
        late = np.clip(miss @ speed / (speed @ speed), -_MOST_RETIMING * period, _MOST_RETIMING * period)
        if attempt >= least and orbit.demand.max() < _FINE and abs(late) < _ON_TIME * period:
            break
        edges = orbit.remeshed(_REFINEMENT * orbit.demand).mesh * (1 - np.nan_to_num(late) / orbit.period)
    return orbit, float(abs(miss).max())


def _refine(guess: Orbit, laps: int) -> Orbit | None:
    """The exact orbit near a guess, reduced to its least period; None if there is none, or only an equilibrium."""
    orbit = guess.solve(guess.z, fixed=True, tries=_NEWTON_STEPS)
    if orbit is None or (swing := np.ptp(orbit.nodes, axis=(0, 1)).max()) < _POINT:
        return None
    for parts in range(laps, 1, -1):
        if abs(orbit.at(orbit.mesh[:-1] + orbit.period / parts) - orbit.nodes[:, 0]).max() < _SAME_LAP * swing:
            return _refine(orbit.part(parts), 1)
    if (orbit := orbit.resolved(fixed=True)) is None:
        return None
    orbit = _finer(orbit)
    if orbit and orbit.demand.max() > _FINE:  # the finer mesh has shown a front that the first had hidden
        return _finer(orbit) or orbit
    return orbit


def _finer(orbit: Orbit) -> Orbit | None:
    """The orbit on twice as many intervals as a branch would use."""
    orbit = orbit.remeshed(2 * orbit.demand)
    return orbit.solve(orbit.z, fixed=True)


def cycle_of(model: Model, orbit: Orbit, neutral: bool) -> LimitCycle:
    """An orbit as a result."""
    names, (least, most), (in_narrowest, in_each) = model.variables, _EVEN_POINTS, _POINTS_PER_INTERVAL
    count = max(least, int(in_narrowest * orbit.period / orbit.widths.min()))
    if isinstance(orbit, ForcedOrbit):  # its narrowest intervals are where the solver starts, or a season jumps
        count = min(max(least, in_each * len(orbit.widths)), most - 1)
    # Even times make a plain mean the time average, but they cannot catch a very brief spike.
    if count < most:
        t = np.linspace(0, orbit.period, count + 1)
    else:
        t = orbit.times(np.arange(in_each * len(orbit.widths) + 1) / in_each)
    floor = np.where(compiled_system(model).density, 0.0, -np.inf)
    x, (low, high) = np.maximum(orbit.chart.states(orbit.at(t)), floor), np.maximum(orbit.extremes, floor)
    dataset = as_dataset(names, t, x, np.where((high == 0) & (floor == 0), 0.0, np.nan), "completed", orbit.period)
    gains = sorted(zip(orbit.invasion, orbit.chart.invaders, strict=True))  # a shared member gets the larger rate
    rates = {i: float(gain / orbit.period) for gain, members in gains for i in members}
    invasion = {names[i]: rates[i] for i in sorted(rates)}
    minimum, maximum = (dict(zip(names, row.tolist(), strict=True)) for row in (low, high))
    stable = bool(orbit.stable) and not neutral
    found = orbit.period, orbit.multipliers, stable, neutral, dataset, minimum, maximum, invasion
    return LimitCycle(*found, describe_totals(model), _doubt(orbit))


def _doubt(orbit: Orbit) -> str:
    if np.isnan(orbit.invasion).any():
        return "the growth rate of an absent population could not be found"
    if (error := abs(orbit.internal[0] - 1)) > _TRIVIAL_ERROR:
        return f"the trivial multiplier misses 1 by {error:.1g}, and the others may be as far off"
    return ""
