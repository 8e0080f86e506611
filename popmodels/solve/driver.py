"""The compiled loop that follows one trajectory: it chooses steps and methods, and decides how the run ends."""

import math

from popmodels.compile.jit import jit
from popmodels.solve.events import JUMP, POLE, Edges, find_extinctions, first_edge, is_outside, singularity
from popmodels.solve.explicit import explicit_step
from popmodels.solve.implicit import STALE, Newton, implicit_growth, implicit_step
from popmodels.solve.workspace import (
    ABSENT,
    HELD,
    LINEAR,
    LOG,
    NOTHING,
    SIGNED,
    Array,
    Field,
    Run,
    Work,
    compiled,
    fastest_rate,
    interpolate,
    rates,
    speed,
)

STATUSES = ("completed", "left-domain", "blow-up", "stalled")
COMPLETED, LEFT_DOMAIN, BLOW_UP, STALLED, RUNNING = range(5)

POINTS = 500  # a run that chooses its own times returns at least this many
# Rows of ``history``: the largest value so far; the same when steps were last long; the extinction times.
PEAK, CALM, DIED = range(3)
_WINDOW = 256  # steps between two checks on progress


@compiled
def _take_stock(field: Field, work: Work, history: Array, stale: bool) -> bool:
    """Bring kinds, sizes and (if ``stale``) rates up to date with a new state. Return whether the rates are finite."""
    u, kind = work.u, field.kind
    for i in range(len(u)):
        if kind[i] <= ABSENT:
            kind[i] = LOG if u[i] > -math.inf else ABSENT
            history[PEAK, i] = max(history[PEAK, i], u[i])
            work.size[i] = max(1.0, abs(u[i]) / 100.0) if kind[i] == LOG else 1.0
            continue
        if kind[i] != SIGNED:
            stale |= u[i] < 0.0 or (kind[i] == HELD and u[i] >= NOTHING)
            u[i], kind[i] = (u[i], LINEAR) if u[i] >= NOTHING else (0.0, HELD)
        history[PEAK, i] = max(history[PEAK, i], abs(u[i]))
        # A signed variable passes through zero, so its own past sets the scale there.
        least = 0.0 if kind[i] == LINEAR else 1e10 * NOTHING
        work.size[i] = max(abs(u[i]), 1e-4 * history[PEAK, i] if kind[i] == SIGNED else 0.0, least)
    return not stale or rates(field, u, work.f)


@compiled
def _surge(field: Field, work: Work, history: Array) -> float:
    """The logarithm of the largest factor by which a variable has outgrown its past since the steps became short."""
    largest = 0.0
    for i in range(len(work.u)):
        now, then = work.u[i], history[CALM, i]
        if field.kind[i] > ABSENT:
            now, then = math.log(abs(now)), math.log(then) if then > 0.0 else math.inf
        if field.kind[i] != ABSENT:
            largest = max(largest, now - then, 10.0 if now > math.log(1e150) else 0.0)  # products may overflow
    return largest


@compiled
def _obstacle(field: Field, work: Work, run: Run, history: Array) -> int:
    """The status of a run that cannot go on, or RUNNING. Steps too short for the clock are no reason to stop."""
    failing = undefined = crawling = run.h < 1e-300
    rushing = False
    if run.steps % _WINDOW == 0:
        elapsed = run.t - run.since
        crawling |= run.travel < 1e7 * run.rtol and 1e3 * elapsed < run.end - run.t
        failing |= crawling and run.rejected > _WINDOW // 4
        undefined |= crawling and run.undefined > _WINDOW // 10 and elapsed < 1e3 * run.brief
        rushing = 1e4 * run.h < elapsed < 1e-14 * run.t
        run.since, run.travel, run.rejected, run.undefined = run.t, 0.0, 0, 0
    if not (crawling or run.h < run.brief):
        return RUNNING
    surge = _surge(field, work, history)
    if rushing and surge > math.log(1e30):
        return BLOW_UP
    if not (crawling or speed(work, work.noise) > 1e-3 * speed(work, work.f)):
        return RUNNING
    found = singularity(field, work, max(1e-8, 100.0 * run.rtol))
    if undefined or found == POLE:
        return BLOW_UP if surge > math.log(10.0) else LEFT_DOMAIN
    return STALLED if failing or (crawling and found == JUMP) else RUNNING


@compiled
def _choose_method(field: Field, work: Work, run: Run) -> None:
    """Go implicit when fast modes hold the steps back, and explicit again when they do not."""
    n, stiffness = len(work.u), run.h * fastest_rate(field, work)
    run.check = run.steps + 16
    if not run.stiff:
        # At tight tolerances a fast mode spoils the explicit method's accuracy well before its stability.
        hampered = run.steps > _WINDOW and stiffness > max(0.1, 10.0 * run.h * speed(work, work.f))
        if (stiffness > 1.0 or hampered) and run.end - run.t > (4 + n) * run.h:
            run.stiff, run.age, run.worth = 1, STALE, min(stiffness, 1.0) * (3.0 + n / 20.0)
    elif stiffness > run.worth:
        run.patience = 16 + n
    else:
        run.stiff, run.check = 0, run.steps + run.patience
        run.patience = min(2 * run.patience, 4096)


@compiled
def _record(work: Work, run: Run, h: float, until: float, times: Array, states: Array) -> None:
    """Write the states up to ``until``: at the given times, or if there is a ``spacing`` at times of our choice."""
    count = run.rows
    if run.spacing > 0.0:
        parts = max(3 if count < 500_000 else 1, math.ceil((until - run.t) / run.spacing))
        for part in range(1, parts + 1):
            times[count] = until - (until - run.t) * (parts - part) / parts
            count += times[count] > times[count - 1] * (1.0 + 1e-10)
    else:
        while count < len(times) and times[count] <= until:
            count += 1
    for row in range(run.rows, count):
        interpolate(work.polynomial, work.u, min((times[row] - run.t) / h, 1.0), states[row])
    run.rows = count


@compiled
def _accept(field: Field, work: Work, edges: Edges, run: Run, history: Array, h: float, theta: float, edge: int) -> int:
    """Move to the end of the step, or to the edge that it met, and remove what has died out."""
    n, before, left = len(work.u), work.scratch[3], work.slope
    margins, stale, run.offset, run.age = len(edges.strict), edge >= 0, 1.0, run.age + 1
    if stale:
        interpolate(work.polynomial, work.u, theta, work.new)
    for i in range(n):
        before[i], work.u[i], work.f[i] = work.u[i], work.new[i], work.slope[i]
    if 0 <= edge < margins:
        return LEFT_DOMAIN
    if stale:
        work.u[edge - margins] = 0.0
        rates(field, work.u, work.f)
    died = find_extinctions(field, work, before, run.t, left)
    for i in range(n if died else 0):
        if left[i] < math.inf:
            work.u[i], work.f[i] = -math.inf if field.kind[i] == LOG else 0.0, 0.0
            history[DIED, i], field.trickle[i] = run.t + left[i], math.inf  # extinction is for good
    for i in range(n):
        if field.kind[i] == LINEAR and work.u[i] < NOTHING and before[i] < 1e3 * field.floor + 1e3 * NOTHING:
            # An inflow that could not prevent an underflow would only lead to the next one.
            work.u[i], stale = 0.0, True
            rates(field, work.u, left)
            field.trickle[i] = max(2.0 * left[i], NOTHING if math.isnan(history[DIED, i]) else math.inf)
    if stale or died:
        run.h, run.covered, run.age = max(run.h, run.brief), math.inf, STALE
    if not _take_stock(field, work, history, stale or died) or (died and is_outside(field, edges, work.u)):
        return LEFT_DOMAIN
    for i in range(n if h > 1e-5 * run.t else 0):
        history[CALM, i] = history[PEAK, i]
    return RUNNING


@jit(_nrt=False)
def drive(
    field: Field,
    work: Work,
    newton: Newton,
    edges: Edges,
    run: Run,
    history: Array,
    times: Array,
    states: Array,
    stop: int,
) -> int:
    """Follow the state in ``work.u`` and return its status: RUNNING after step ``stop``, or if ``states`` is full."""
    n, guarded = len(work.u), len(edges.strict) > 0
    for i in range(n):
        guarded |= LINEAR <= field.kind[i] <= HELD
    if run.steps == 0:
        if not _take_stock(field, work, history, True):
            return LEFT_DOMAIN
        pace = 1.0 / run.end
        for i in range(n):
            pace = max(pace, abs(work.f[i]) / work.size[i] if work.u[i] != 0.0 or field.kind[i] == LOG else 0.0)
        run.h, run.brief = max(0.02 / pace, 1e-290), 1e-9 / pace
    retried = False
    while run.t < run.end:
        if run.steps >= stop or (run.spacing > 0.0 and run.rows + POINTS + 3 > len(times)):
            return RUNNING
        h = min(run.h, run.end - run.t)
        if h > run.brief:
            h = (run.t + h) - run.t  # so that the clock gathers no rounding error
        if run.stiff:
            error = implicit_step(field, work, newton, run, h)
            factor = implicit_growth(n, error)
        else:
            error = explicit_step(field, work, run, h)
            factor = min(0.8 * error**-0.125, 6.0)
        run.steps += 1
        run.h = h * (min(factor, 1.0) if retried else factor) if factor > 0.25 else h * 0.25
        retried = not error <= 1.0
        if retried:
            run.rejected += 1
            run.undefined += math.isnan(error)
        else:
            theta, edge = first_edge(field, work, edges, 1e3 * run.rtol) if guarded else (1.0, -1)
            until = run.end if theta * h >= (run.end - run.t) * (1.0 - 1e-15) else run.t + theta * h
            _record(work, run, h, until, times, states)
            run.t, run.brief = until, max(run.brief, 1e-9 * until)
            run.travel += speed(work, work.polynomial[0])
            status = _accept(field, work, edges, run, history, h, theta, edge)
            if status != RUNNING:
                return status
            if run.steps >= run.check:
                _choose_method(field, work, run)
        status = _obstacle(field, work, run, history) if run.t < run.end else RUNNING
        if status != RUNNING:
            return status
    return COMPLETED
