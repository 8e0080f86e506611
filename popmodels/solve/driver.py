"""The compiled loop that follows one trajectory: it chooses steps and methods, and decides how the run ends."""

import math

import numpy as np

from popmodels.compile.jit import call, inner, jit, lazy
from popmodels.model.pace import GRAIN, SHORT
from popmodels.solve.events import JUMP, POLE, Edges, first_edge, is_outside, singularity
from popmodels.solve.explicit import explicit_growth, explicit_step
from popmodels.solve.extinction import find_extinctions
from popmodels.solve.implicit import STALE, StepMatrices, implicit_growth, implicit_step
from popmodels.solve.troughs import LET_GO, any_low, change_scales, first_to_seed, floor_matters, seed, surface_swamped
from popmodels.solve.workspace import (
    ABSENT,
    HELD,
    LINEAR,
    LOG,
    NOTHING,
    RUN,
    SIGNED,
    Array,
    Field,
    Run,
    Work,
    fastest_rate,
    inlined,
    interpolate,
    is_logarithm,
    rates,
    speed,
)

STATUSES = ("completed", "left-domain", "blow-up", "stalled")
COMPLETED, LEFT_DOMAIN, BLOW_UP, STALLED, RUNNING = range(5)

# Why a run stalled: its steps ran out; it chatters on a switch; its steps stopped advancing for another reason; a
# density is too small to be followed, and that matters.
OUT_OF_STEPS, ON_SWITCH, STUCK, TOO_DEEP = range(4)

# Rows of ``history``: the largest value so far; the same when steps were last long; the extinction times; and 1 where
# an extinct density has been held at zero against a positive rate.
PEAK, CALM, DIED, PUSHED = range(4)

# The size of a variable, against which its error is measured.
_LONG_LOGARITHM = 100.0  # beyond this a logarithm's own rounding nears the least rtol, so its accuracy turns relative
_OF_PEAK = 1e-4  # a signed variable passes through zero, where this share of its peak sets the scale
_SIZE_AT_ZERO = 1e10 * NOTHING  # for a variable at zero: the error allowed is then about NOTHING
_UNDERFLOWING = 1e3  # a density that fell to zero from within this factor of the least has only underflowed

# Steps and the clock.
_FIRST_STEP = 0.02  # of the shortest time scale at the start: short enough to pass as a rule
_LEAST_FIRST_STEP = 1e-290  # leaves room for a few rejections above _NO_STEP
_NO_STEP = 1e-300  # a step this short is about to underflow
_MOST_SHRINKING = 0.25  # of the step at one time, since a large error says little about the right step
BRIEF = 1e-9  # a step of this share of the time so far is negligible: about the error of a long run
_CALM = 1e-5  # one of this share is long, and so not yet closing in on a singularity
_AT_END = 1e-15  # a step that misses the end by this share has reached it but for rounding

# The choice of method. Stiffness is the step times the fastest rate. Costs were found by trial.
_CHECK = 16  # steps between two estimates of it, each of which costs about half a step
_LONGEST_WAIT = 4096  # the wait doubles whenever implicit steps have not paid, up to where a try costs nothing much
_HAMPERING = 0.1  # from this stiffness on, a fast mode can limit the accuracy at tight tolerances,
_SEPARATION = 10.0  # if it is this much faster than the motion itself
_SWITCH_COST = 4  # in explicit steps, plus one for each variable; a run with fewer steps left does not switch
_IMPLICIT_COST = 3.0  # of one implicit step in explicit ones,
_VARIABLES_PER_COST = 20.0  # and one more for this many variables

# Obstacles. These were found by trial: they balance ending a hopeless run soon against ending one that is only hard.
_WINDOW = 256  # steps between two checks on progress, so that one hard spot is no verdict
_CRAWL = 1e7  # a run crawls if it moves less than this many rtol in a window,
_WINDOWS_LEFT = 1e3  # and would need more than this many windows to finish
_MANY_REJECTED = _WINDOW // 4  # a smooth run rejects far fewer steps
_MANY_UNDEFINED = _WINDOW // 10  # and meets undefined rates only by a rare overshoot
_STANDSTILL = 1e3  # a window of fewer brief steps than this has in effect not moved the clock
_RUSH = 1e4  # a run rushes if a window took this many of its present steps, so that they are shrinking fast,
_UNSEEN = 1e-14  # and yet only this share of the time so far, which the clock can hardly show
_NOISY = 1e-3  # rates that rounding changes by this share are beside a singularity
_BOUNDLESS = math.log(1e30)  # growth in a rush that no spike of a bounded solution is likely to match
_TENFOLD = math.log(10.0)  # growth at a pole that makes it a blow-up, and not just the end of the equations' range
_HUGE = math.log(1e150)  # beyond this a product of two variables may overflow before any growth is seen,
_HUGE_SURGE = 10.0  # so it counts as a surge between _TENFOLD and _BOUNDLESS

# Output at times of our choice.
POINTS = 500  # at least this many rows, for a smooth plot at the width of a page
_ROWS_PER_STEP = 3  # since a step of order 8 spans a visible bend,
_MANY_ROWS = 500_000  # until there are so many that memory matters more
_DISTINCT = 1e-10  # times closer than this share would be one in a plot or a printed table


def new_run(n: int, span: float, rtol: float, choose_times: bool) -> Run:
    """The scalars of a run with ``n`` variables, whose first row of output is already written."""
    run = np.zeros(1, RUN)[0]
    run["end"], run["rtol"], run["rows"] = span, rtol, 1
    run["check"] = run["patience"] = _CHECK + n
    run["spacing"] = span / POINTS if choose_times else 0.0
    return run


@inner
def _take_stock(field: Field, work: Work, history: Array, stale: bool) -> bool:
    """Bring kinds, sizes and (if ``stale``) rates up to date with a new state. Return whether the rates are finite."""
    u, kind = work.u, field.kind
    for i in range(len(u)):
        if field.each[i].fed and u[i] == -math.inf:
            u[i], kind[i] = 0.0, HELD
        if is_logarithm(kind[i]):
            kind[i] = LOG if u[i] > -math.inf else ABSENT
            history[PEAK, i] = max(history[PEAK, i], NOTHING if field.each[i].fed else u[i])
            work.size[i] = max(1.0, abs(u[i]) / _LONG_LOGARITHM) if kind[i] == LOG else 1.0
        elif kind[i] == SIGNED:
            history[PEAK, i] = max(history[PEAK, i], abs(u[i]))
            work.size[i] = max(abs(u[i]), _OF_PEAK * history[PEAK, i], _SIZE_AT_ZERO)
        else:
            stale |= u[i] < 0.0 or (kind[i] == HELD and u[i] >= NOTHING)
            u[i], kind[i] = (u[i], LINEAR) if u[i] >= NOTHING else (0.0, HELD)
            history[PEAK, i] = max(history[PEAK, i], u[i])
            work.size[i] = u[i] if kind[i] == LINEAR else _SIZE_AT_ZERO
    return not stale or rates(field, u, work.f)


@inner
def _surge(field: Field, work: Work, history: Array) -> float:
    """The logarithm of the largest factor by which a variable has outgrown its past since the steps became short."""
    largest = 0.0
    for i in range(len(work.u)):
        now, then = work.u[i], history[CALM, i]
        if not is_logarithm(field.kind[i]):
            now, then = math.log(abs(now)), math.log(then) if then > 0.0 else math.inf
        if field.kind[i] != ABSENT and not (field.each[i].fed and field.kind[i] == LOG):
            largest = max(largest, now - then, _HUGE_SURGE if now > _HUGE else 0.0)
    return largest


@inlined
def _symptoms(run: Run) -> tuple[bool, bool, bool, bool]:
    """Whether the run is crawling; crawling with many steps rejected; crawling among undefined rates; and rushing.

    A step that has vanished shows the first three at once. Otherwise they are judged at the end of each window.
    """
    vanished = run.h < _NO_STEP
    if run.steps % _WINDOW:
        return vanished, vanished, vanished, False
    elapsed = run.t - run.since
    crawling = vanished or (run.travel < _CRAWL * run.rtol and _WINDOWS_LEFT * elapsed < run.end - run.t)
    failing = vanished or (crawling and run.rejected > _MANY_REJECTED)
    undefined = vanished or (crawling and run.undefined > _MANY_UNDEFINED and elapsed < _STANDSTILL * run.brief)
    rushing = _RUSH * run.h < elapsed < _UNSEEN * run.t
    run.since, run.travel, run.rejected, run.undefined = run.t, 0.0, 0, 0
    return crawling, failing, undefined, rushing


@inner
def _obstacle(field: Field, work: Work, run: Run, history: Array) -> int:
    """The status of a run that cannot go on, or RUNNING. Steps too short for the clock are no reason to stop."""
    symptoms = _symptoms(run)
    return _diagnose(field, work, run, history, symptoms) if symptoms[0] or run.h < run.brief else RUNNING


@lazy
def _diagnose(field: Field, work: Work, run: Run, history: Array, symptoms: tuple[bool, bool, bool, bool]) -> int:
    """`_obstacle`, for a run that crawls or whose steps are brief."""
    crawling, failing, undefined, rushing = symptoms
    surge = _surge(field, work, history)
    if rushing and surge > _BOUNDLESS:
        return BLOW_UP
    if not (crawling or speed(work, work.noise) > _NOISY * speed(work, work.f)):
        return RUNNING  # a fast stretch of a smooth solution
    found = singularity(field, work, run.rtol)
    if undefined or found == POLE:
        return BLOW_UP if surge > _TENFOLD else LEFT_DOMAIN
    if failing or (crawling and found == JUMP):
        run.cause = ON_SWITCH if found == JUMP else STUCK
        return STALLED
    return RUNNING


@inner
def _choose_method(field: Field, work: Work, run: Run) -> None:
    """Go implicit when fast modes hold the steps back, and explicit again when they do not."""
    n, stiffness = len(work.u), run.h * fastest_rate(field, work)
    run.check = run.steps + _CHECK
    if not run.stiff:
        # At tight tolerances a fast mode spoils the explicit method's accuracy well before its stability.
        hampered = run.steps > _WINDOW and stiffness > max(_HAMPERING, _SEPARATION * run.h * speed(work, work.f))
        if (stiffness > 1.0 or hampered) and run.end - run.t > (_SWITCH_COST + n) * run.h:
            run.stiff, run.age = 1, STALE
            run.worth = min(stiffness, 1.0) * (_IMPLICIT_COST + n / _VARIABLES_PER_COST)
    elif stiffness > run.worth:
        run.patience = _CHECK + n
    else:
        run.stiff, run.check = 0, run.steps + run.patience
        run.patience = min(2 * run.patience, _LONGEST_WAIT)


@inner
def _publish(field: Field, state: Array) -> None:
    """Turn a state of the solver's into the coordinates of `CompiledSystem.logged`."""
    for i in range(len(state)):
        if field.each[i].fed and field.kind[i] == LOG:
            state[i] = state[i] if field.each[i].logged else math.exp(state[i])
        elif field.each[i].fed:
            state[i] = state[i] if state[i] >= NOTHING else 0.0
            state[i] = math.log(state[i]) if field.each[i].logged else state[i]


@jit(_nrt=False)
def publish(field: Field, state: Array) -> None:
    """`_publish`, for Python."""
    _publish(field, state)


@inner
def _record(field: Field, work: Work, run: Run, h: float, until: float, times: Array, states: Array) -> None:
    """Write the states up to ``until``: at the given times, or if there is a ``spacing`` at times of our choice."""
    count = run.rows
    if run.spacing > 0.0:
        parts = max(_ROWS_PER_STEP if count < _MANY_ROWS else 1, math.ceil((until - run.t) / run.spacing))
        for part in range(1, parts + 1):
            times[count] = until - (until - run.t) * (parts - part) / parts
            count += times[count] > times[count - 1] * (1.0 + _DISTINCT)
    else:
        while count < len(times) and times[count] <= until:
            count += 1
    for row in range(run.rows, count):
        interpolate(work.polynomial, work.u, min((times[row] - run.t) / h, 1.0), states[row])
        _publish(field, states[row])
    run.rows = count


@inlined
def _remove_extinct(field: Field, work: Work, history: Array, before: Array, t: float) -> bool:
    """Put the densities that are about to reach zero there for good, and return whether there were any."""
    left = work.slope  # free until the next step
    if not find_extinctions(field, work, before, t, left):
        return False
    for i in range(len(left)):
        if left[i] < math.inf:
            work.u[i], work.f[i] = -math.inf if field.kind[i] == LOG else 0.0, 0.0
            history[DIED, i], field.each[i].trickle = t + left[i], math.inf
    return True


@inlined
def _hold_underflows(field: Field, work: Work, history: Array, before: Array) -> bool:
    """Hold at zero the LINEAR densities that have underflowed, and return whether there were any.

    An inflow that could not prevent an underflow would only lead to the next one. It must double to lift the density.
    """
    inflow, found = work.slope, False
    low = _UNDERFLOWING * field.floor + _UNDERFLOWING * NOTHING
    for i in range(len(before)):
        if field.kind[i] == LINEAR and work.u[i] < NOTHING and before[i] < low:
            work.u[i], found = 0.0, True
            rates(field, work.u, inflow)
            field.each[i].trickle = max(2.0 * inflow[i], LET_GO if math.isnan(history[DIED, i]) else math.inf)
    return found


@inner
def _accept(field: Field, work: Work, edges: Edges, run: Run, history: Array, theta: float, edge: int) -> int:
    """Move to the end of the step, or to the ``edge`` that it met at ``theta``, and remove what has died out."""
    before, margins, cut_short = work.scratch[3], len(edges.strict), edge >= 0
    run.offset, run.age = 1.0, run.age + 1
    if cut_short:
        interpolate(work.polynomial, work.u, theta, work.new)
    for i in range(len(before)):
        before[i], work.u[i], work.f[i] = work.u[i], work.new[i], work.slope[i]
    if cut_short:
        if edge < margins:
            return LEFT_DOMAIN
        work.u[edge - margins] = 0.0  # the other guards are the densities themselves
        rates(field, work.u, work.f)

    for i in range(len(before)):
        if field.kind[i] == HELD and field.each[i].trickle == math.inf and field.each[i].push > 0.0:
            history[PUSHED, i] = 1.0
    died = _remove_extinct(field, work, history, before, run.t)
    held = _hold_underflows(field, work, history, before)
    jumped = cut_short or died or held
    if jumped:  # the last step is then no guide to the next
        run.h, run.covered, run.age = max(run.h, run.brief), math.inf, STALE
    if not _take_stock(field, work, history, jumped) or (died and is_outside(field, edges, work.u)):
        return LEFT_DOMAIN
    if field.extended and any_low(field, work.u):
        if change_scales(field, work, run) | seed(field, work, run):
            return _resume(field, work, run, history)
    elif field.floored and floor_matters(field, work):
        run.cause = TOO_DEEP
        return STALLED
    return RUNNING


@inner
def _resume(field: Field, work: Work, run: Run, history: Array) -> int:
    """Go on after a density has changed between itself and its logarithm."""
    run.covered, run.age = math.inf, STALE
    return RUNNING if _take_stock(field, work, history, True) else LEFT_DOMAIN


@inner
def _choose_first_step(field: Field, work: Work, run: Run) -> None:
    """Set the step, and what counts as brief, from the fastest relative rate of a variable that has a size."""
    pace = 1.0 / run.end
    for i in range(len(work.u)):
        if work.u[i] != 0.0 or field.kind[i] == LOG:
            pace = max(pace, abs(work.f[i]) / work.size[i])
    run.h, run.brief = max(_FIRST_STEP / pace, _LEAST_FIRST_STEP), BRIEF / pace


@inlined
def _try_step(field: Field, work: Work, matrices: StepMatrices, run: Run, h: float, retry: bool) -> bool:
    """Try a step with the present method, choose the next one, and return whether this one is good."""
    if run.stiff:
        error = implicit_step(field, work, matrices, run, h)
        factor = implicit_growth(len(work.u), error)
    else:
        error = explicit_step(field, work, run, h)
        factor = explicit_growth(error)
    low = error <= 1.0 and h > run.brief and field.extended and any_low(field, work.u)
    if low and first_to_seed(field, work, run, work.new)[0] >= 0:
        error, factor = math.inf, 0.0  # an inflow has set in that is too small to show as an error; close in on it
    if not factor > _MOST_SHRINKING:  # also if it is NaN
        factor = _MOST_SHRINKING
    run.h = h * (min(factor, 1.0) if retry else factor)  # no growth straight after a rejection
    run.steps += 1
    run.rejected += not error <= 1.0
    run.undefined += math.isnan(error)
    return error <= 1.0


@lazy
def _stride(field: Field, work: Work, edges: Edges, run: Run) -> float:
    """The longest step that the clock allows. At a switch that is 0, and the clock has then hopped across."""
    pace = work.scratch[0]
    call(edges.pace, work.u, field.p, pace)
    grain = GRAIN * max(abs(work.u[edges.clock]), run.t, min(run.end, 1.0))
    if not 2.0 * grain * pace[0] > 1.0:
        return SHORT / pace[0] - grain if pace[0] > 0.0 else math.inf
    hop = (run.t + 3.0 * grain) - run.t
    for i in range(edges.clock, edges.after_clock):
        work.u[i] += hop * work.f[i]
    run.t, run.steps = min(run.t + hop, run.end), run.steps + 1
    return 0.0


@jit(_nrt=False)
def drive(
    field: Field,
    work: Work,
    matrices: StepMatrices,
    edges: Edges,
    run: Run,
    history: Array,
    times: Array,
    states: Array,
    stop: int,
) -> int:
    """Follow the state in ``work.u`` and return its status: RUNNING after step ``stop``, or if ``states`` is full."""
    guarded = len(edges.strict) > 0  # whether there is any edge to meet
    for i in range(len(work.u)):
        guarded |= field.each[i].fed
    if run.steps == 0:
        if not _take_stock(field, work, history, True):
            return LEFT_DOMAIN
        _choose_first_step(field, work, run)
        if field.extended and seed(field, work, run) and _resume(field, work, run, history) != RUNNING:
            return LEFT_DOMAIN

    good = True
    while run.t < run.end:
        if (
            field.each[0].missed
            or run.steps >= stop
            or (run.spacing > 0.0 and run.rows + POINTS + _ROWS_PER_STEP > len(times))
        ):
            return RUNNING
        wanted, stride = run.h, _stride(field, work, edges, run) if edges.pace else math.inf
        if stride == 0.0:
            if _resume(field, work, run, history) != RUNNING or is_outside(field, edges, work.u):
                return LEFT_DOMAIN
            continue
        h = min(wanted, stride, run.end - run.t)
        if h > run.brief:
            h = (run.t + h) - run.t  # so that the clock gathers no rounding error
        good = _try_step(field, work, matrices, run, h, not good)
        if good:
            theta, edge = first_edge(field, work, edges, run.rtol) if guarded else (1.0, -1)
            until = run.end if theta * h >= (run.end - run.t) * (1.0 - _AT_END) else run.t + theta * h
            _record(field, work, run, h, until, times, states)
            run.t, run.brief = until, max(run.brief, BRIEF * until)
            run.travel += speed(work, work.polynomial[0])
            status = _accept(field, work, edges, run, history, theta, edge)
            if status != RUNNING:
                return status
            if stride < wanted and run.h < wanted:  # a step that was cut short is no guide to the next
                run.h, run.covered = wanted, math.inf
            if h > _CALM * run.t:
                for i in range(len(work.u)):
                    history[CALM, i] = history[PEAK, i]
            if run.steps >= run.check:
                _choose_method(field, work, run)
        hard = not good and h < run.brief and field.extended and any_low(field, work.u)
        if hard and surface_swamped(field, work, run) and _resume(field, work, run, history) != RUNNING:
            return LEFT_DOMAIN
        status = _obstacle(field, work, run, history) if run.t < run.end else RUNNING
        if status != RUNNING:
            return status
    return COMPLETED
