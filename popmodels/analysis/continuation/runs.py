"""Cycles that no Hopf point leads to: short runs give guesses of them, and Newton's method decides."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from popmodels.analysis.continuation.sampling import spaced
from popmodels.analysis.cycles.chart import Chart, kept_positive
from popmodels.analysis.cycles.collocation import NODES
from popmodels.analysis.cycles.follow import FIRST_STEP
from popmodels.analysis.cycles.junctions import Junction, Junctions, outline
from popmodels.analysis.cycles.orbit import FEWEST_INTERVALS, MOST_INTERVALS, Orbit, pack
from popmodels.model.totals import total_weights
from popmodels.solve.trajectory import Trajectory, integrate

# The starts. Each sample value gets the model's own; the scattered ones have a value each, to cover the gaps.
SCATTERED_RUNS = 8  # without seasons: a balance of missed isolas against time
SCATTERED_PLANE = 2  # in a plane where Hopf points have given cycles: others are rare, and the diagram is quick
SCATTERED_SEASONAL = 24  # with seasons, where runs are the only way in and subharmonics have small basins
DECADES = (-2.5, 0.7)  # of a density about its usual size: far into a trough, and beyond most peaks
FAR_OUT = (0.3, 0.7)  # likewise, beyond most peaks in every variable
MOST_FACES = 4  # populations, up to which every face gets runs; the others are reached by invasion

# A run, in legs that double. It has only to come within reach of Newton's method.
ROUGH = 1e-5  # the solver's tolerance
LEGS = 6  # which bounds the work on chaos and on slow spirals
FIRST_STEPS = 100  # in the first leg: a few laps of a smooth cycle
EXPLICIT_STEPS = 400  # legs up to this length, a ninth of a whole run, do without the stiff solver and its compilation,
SPREAD = 100  # unless the rates are this far apart: below that, even the first leg outlasts the slowest decay
FIRST_SEASONS, SEASON_STEPS = 16, 300  # with seasons: twice the longest period, and steps enough for a spiky season
PHASES = 32  # at which a season is looked at: they miss a smooth peak by far less than ROUGH_CYCLE
FOREVER = 1e12  # a leg's time; it is the steps that end it, unless the run is at rest
AT_REST = 1e-3  # a relative swing that is only a hundred times the solver's tolerance
REPEATS = 0.01  # of the swing: the gap of a lap that is taken for a cycle, a third of ROUGH_CYCLE
MOST_LAPS = 8  # or seasons, in a period: longer cycles hold in windows too narrow to see
FADED = 1e-6  # a density that stays below this share of its size earlier in the run is taken to be dying out

# From a guess to an orbit.
ROWS_PER_INTERVAL = 12  # of a lap's 500 or more, which crowd where it turns: enough for Newton's method to start
LEAST_UNIT = 0.1  # of a variable's size, added to its swing, which is nothing in a season without strength
NEWTON_STEPS = 20  # a constant guess may be several e-foldings off, and a step takes off at most one
POINT = 1e-6  # an orbit with a smaller swing is an equilibrium
SAME_LAP = 3e-3  # of the swing: laps that differ by less are one, or else so near a doubling that they are found there


def reached_cycles(junctions: Junctions, samples: int) -> Iterator[Junction]:
    """The cycles that no branch holds when their turn comes."""
    tried = 0
    for value, start in _starts(junctions, samples):
        for guess in _guesses(junctions, value, start):
            yield from _unless_held(junctions, _refined(guess))
        while tried < len(junctions.strays):  # a step aside, since at the bifurcation its tests have no sign
            stray, tried = junctions.strays[tried].orbit, tried + 1
            inward = np.copysign(FIRST_STEP * stray.chart.span, (junctions.lo + junctions.hi) / 2 - stray.value)
            aside = Orbit(
                stray.chart, np.append(stray.z[:-1], np.clip(stray.value + inward, junctions.lo, junctions.hi))
            )
            yield from _unless_held(junctions, _refined(aside))


def _unless_held(junctions: Junctions, orbit: Orbit | None) -> Iterator[Junction]:
    if orbit and not junctions.holds(outline(orbit.value, orbit.period, orbit.extremes)):
        yield Junction("run", orbit, orbit.multipliers)


def _starts(junctions: Junctions, samples: int) -> Iterator[tuple[float, np.ndarray]]:
    """Values of the parameter, each with a start that has the model's totals. With seasons, every face has some."""
    model, sizes, span = junctions.model, junctions.sizes, (junctions.lo, junctions.hi)
    own = np.array([model.initial.get(name, size) for name, size in zip(model.variables, sizes, strict=True)])
    chart, weights = junctions.chart(sizes, sum(span) / 2), total_weights(model)
    totals, n = weights[(weights >= 0).all(axis=1)], len(sizes)
    bases = [*(_on_faces(chart, np.where(own == 0, LEAST_UNIT * sizes, own), totals) if chart.seasonal else ()), own]
    starts = [(value, x.copy()) for x in bases for value in spaced(span, samples)]
    usual = (
        SCATTERED_SEASONAL if chart.seasonal else SCATTERED_PLANE if n == 2 and junctions.outlines else SCATTERED_RUNS
    )
    random, count = np.random.default_rng(0), max(usual, samples - 1)
    for k, value in enumerate(spaced(span, count + 2)[1:-1]):
        # Every second start is far out, from where a run meets the outermost cycle first.
        x = sizes * 10 ** random.uniform(*(FAR_OUT if k % 2 else DECADES), n)
        starts.append((value, np.where(chart.system.density, x, x * random.choice([-1, 1], n))))
    for value, x in starts:
        for row in totals:
            x[row > 0] *= (row @ own) / (row @ x)
        if chart.seasonal:
            x[-2:] = own[-2:]
        if np.isfinite(x).all():
            yield value, x


def _on_faces(chart: Chart, x: np.ndarray, totals: np.ndarray) -> Iterator[np.ndarray]:
    """``x`` without each set of populations, and without what only they feed. Among many, only without all."""
    system, populations = chart.system, chart.system.populations
    fed = [i for i in np.flatnonzero(system.density) if not any(i in members for members in populations)]
    for count in range(len(populations), 0, -1) if len(populations) <= MOST_FACES else [len(populations)]:
        for absent in itertools.combinations(populations, count):
            state = np.where(np.isin(np.arange(system.n), sum(absent, ())), 0.0, x)
            for i in fed * len(fed):
                without = np.where(np.arange(system.n) == i, 0.0, state)
                state = without if system.field(without, chart.p)[i] == 0 and (totals @ without).all() else state
            yield state


def _guesses(junctions: Junctions, value: float, start: np.ndarray) -> Iterator[Orbit]:
    """The lap that a run comes to repeat, unless a branch holds it.

    With seasons, first the start and the run's mean as constant states. They lead to cycles of one season that need
    not be stable, such as the one inside a torus.
    """
    chart = junctions.chart(junctions.sizes, value)
    system, p, peak = chart.system, chart.p, abs(start)
    season = 2 * np.pi / system.field(start, p)[-1] if chart.seasonal else 0.0
    if not (system.inside(start, p) and np.isfinite(season)):
        return
    run_from = partial(integrate, junctions.model, p=p, rtol=ROUGH, internal=True)
    u, period, explicit = system.coordinates.encode(start), None, True
    for leg in (2**k for k in range(LEGS)):
        if season:
            times = season * np.arange(leg * FIRST_SEASONS * PHASES + 1) / PHASES
            run = run_from(u, times, max_steps=leg * FIRST_SEASONS * SEASON_STEPS)
        else:
            steps = leg * FIRST_STEPS
            explicit = explicit and steps <= EXPLICIT_STEPS
            run = run_from(u, FOREVER, max_steps=steps, explicit=explicit)
            if explicit and not _is_mild(chart, run):
                run, explicit = run_from(u, FOREVER, max_steps=steps), False
        x, u = system.coordinates.decode(np.asfortranarray(run.x)), run.u  # NumPy scans long columns faster so
        late, peak = x[len(x) // 2 :], np.maximum(peak, abs(x).max(axis=0))
        low, high = late.min(axis=0), late.max(axis=0)
        faded = system.density & (high <= FADED * np.minimum(peak, junctions.sizes))
        least_swing = AT_REST * np.where(system.density, high, peak)
        moving = ~faded & (high - low > least_swing)
        if (run.status != "completed" and (season or run.status != "stalled")) or run.on_switch or not moving.any():
            break
        offsets = (x - x[-1])[:, moving] / (high - low)[moving]
        if period := (season * _seasons(offsets) if season else _return_time(run.t, offsets)):
            break
    for state in (start, np.where(faded, 0.0, late.mean(axis=0))) if season else ():
        edges = np.linspace(0, season, 2 * FEWEST_INTERVALS + 1)
        phases = 2 * np.pi * _node_times(edges) / season
        still = np.column_stack([np.tile(state[:-2], (len(phases), 1)), np.cos(phases), np.sin(phases)])
        yield _through(junctions, chart, edges, still, state == 0)
    if period:
        lap = x[run.t >= run.t[-1] - period] * ~faded
        extremes = np.array([lap.min(axis=0), lap.max(axis=0)])
        swings = season or (extremes[1] - extremes[0] > least_swing).any()  # or it is the last turn of a spiral
        if swings and not junctions.holds(outline(value, period, extremes)):
            t = run_from(u, period).t
            edges = np.append(t[:-ROWS_PER_INTERVAL:ROWS_PER_INTERVAL], period)
            x = system.coordinates.decode(run_from(u, _node_times(edges)).x)
            if len(x) == len(_node_times(edges)):
                yield _through(junctions, chart, edges, x, faded)


def _is_mild(chart: Chart, run: Trajectory) -> bool:
    """Whether a run has ended where no time scale is far from the others."""
    jacobian = chart.system.jacobian(chart.system.coordinates.decode(run.u), chart.p)
    rates = abs(np.linalg.eigvals(jacobian)) if np.isfinite(jacobian).all() else np.zeros(1)
    return bool(rates.max() < SPREAD * rates.min())


def _seasons(offsets: np.ndarray) -> int:
    """After how many seasons a run has come to repeat itself, or 0. ``offsets`` are from its last state, in swings."""
    gaps = (abs(offsets[-PHASES:] - offsets[-(k + 1) * PHASES : -k * PHASES]).max() for k in range(1, MOST_LAPS + 1))
    return next((k for k, gap in enumerate(gaps, 1) if gap < REPEATS), 0)


def _return_time(t: np.ndarray, offsets: np.ndarray) -> float:
    """As `_seasons`, but a time, from the returns to the plane that lies across the path at its last state."""
    ahead = offsets @ -offsets[-2]
    k = np.flatnonzero((ahead[:-2] < 0) & (ahead[1:-1] >= 0))[::-1][:MOST_LAPS]
    share = ahead[k] / (ahead[k] - ahead[k + 1])
    gaps = abs(offsets[k] + share[:, None] * (offsets[k + 1] - offsets[k])).max(axis=1)
    chords = abs(offsets[k + 1] - offsets[k]).max(axis=1)  # each cuts a corner by about its square
    extents = np.maximum.accumulate(abs(offsets[::-1]).max(axis=1))[::-1][k]  # a spiral's last laps are small
    repeats = gaps < REPEATS * extents + chords**2 / (4 * extents)
    repeats &= extents > AT_REST  # a smaller lap may be noise at rest; if not, the next leg shows it on its own scale
    return next(iter((t[-1] - t[k] - share * (t[k + 1] - t[k]))[repeats].tolist()), 0.0)


def _node_times(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1, None] + np.diff(edges)[:, None] * NODES).ravel()


def _through(junctions: Junctions, chart: Chart, edges: np.ndarray, x: np.ndarray, faded: np.ndarray) -> Orbit:
    """The curve with the states ``x`` at its nodes, without those ``faded`` densities that would stay at zero."""
    system, value, size, zero = chart.system, chart.p[chart.index], abs(x).max(axis=0), faded & chart.system.density
    inside = chart.parameters((junctions.lo + junctions.hi) / 2)  # at an end of the range an inflow may vanish
    for _ in range(np.count_nonzero(zero)):
        zero &= (np.nan_to_num(system.field(np.where(zero, 0.0, x), inside)) == 0).all(axis=0)
    logs = kept_positive(system, chart.p, np.where(faded, 0.0, size))
    units = np.ptp(x, axis=0) + LEAST_UNIT * np.where(faded | (size < AT_REST * chart.units), chart.units, size)
    chart = replace(chart, p=inside, units=units, logs=logs).on_face(zero)
    return Orbit(chart, pack(chart.coordinates(np.where(zero, 0.0, x)), np.log(np.diff(edges)), value))


def _refined(guess: Orbit) -> Orbit | None:
    """The isolated cycle near a guess, at its least period; None if there is none."""
    if len(guess.chart.present) < 2 or len(guess.widths) > MOST_INTERVALS:
        return None
    guess = guess.remeshed(np.ones(len(guess.widths))) if guess.chart.timetabled else guess
    orbit = guess.solve(guess.z, fixed=True, tries=NEWTON_STEPS)
    if orbit is None or (swing := np.ptp(orbit.nodes, axis=(0, 1)).max()) < POINT:
        return None
    if (orbit := orbit.resolved(fixed=True)) is None:
        return None
    for parts in range(MOST_LAPS, 1, -1):
        if abs(orbit.at(orbit.mesh[:-1] + orbit.period / parts) - orbit.nodes[:, 0]).max() < SAME_LAP * swing:
            return _refined(orbit.part(parts))
    return orbit if orbit.feasible and orbit.resolves_growth and not orbit.neutral and not orbit.jumps else None
