"""One trajectory as plain arrays, for use inside the package."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from popmodels.compile.system import CompiledSystem, compiled_system
from popmodels.model.model import Model, parameter_vector
from popmodels.solve.driver import (
    BRIEF,
    COMPLETED,
    DIED,
    LEFT_DOMAIN,
    ON_SWITCH,
    PEAK,
    POINTS,
    PUSHED,
    RUNNING,
    STALLED,
    STATUSES,
    TOO_DEEP,
    drive,
    new_run,
    publish,
)
from popmodels.solve.events import SAMPLES, Edges
from popmodels.solve.implicit import StepMatrices
from popmodels.solve.troughs import TROUGH
from popmodels.solve.workspace import (
    ABSENT,
    FLOORS,
    HELD,
    LINEAR,
    LOG,
    NOTHING,
    ROOM,
    SIGNED,
    UNBUILT,
    VARIABLE,
    Array,
    Field,
    Run,
    Work,
    evaluate,
)

RTOL = 1e-11  # in one step, which gives about 1e-8 over a long run

# Work is counted in steps and not in seconds, so that every machine gives the same answer.
_BUDGET = 50_000_000  # steps times their cost: some seconds of explicit steps
_STEP_COST = 8  # what a step costs apart from its variables, which cost one each
_STINT = 1_000_000  # steps times their cost between returns to Python, which must get to see Ctrl-C
_IMPLICIT_STEP_COST = 10  # there a step may be implicit, and costs this and a quarter for each entry of the Jacobian
_FIRST_ROWS = 4 * POINTS  # of output: enough for most runs, and doubled when it runs short
_LOST_SAMPLES = 8  # rows at which to ask if densities that were let go could grow; each costs an eigenvalue problem

_gone_deep: set[CompiledSystem] = set()  # those whose rates in extended range have been needed, and so are built


@dataclass(frozen=True)
class Trajectory:
    """States ``x`` (time by species) at times ``t``, and how and when the run ended.

    Attributes
    ----------
    u
        The last state in internal coordinates: logarithms where ``system.logged``, the values elsewhere.
    extinct
        The densities that reached zero in finite time, in this run or before it. That is for good, so give this to
        the run that continues from ``u``. A density that is only absent, or has underflowed, is not extinct.
    held
        The extinct densities that were kept at zero against a positive rate at some time in this run.
    on_switch, too_deep
        The run stalled because it chatters on a jump in the rates; or because a density became too small to follow,
        and the result depends on it.
    """

    t: Array
    x: Array
    status: str
    t_end: float
    extinction_time: Array
    u: Array
    steps: int
    extinct: NDArray[np.bool_]
    held: NDArray[np.bool_]
    on_switch: bool
    too_deep: bool


def step_budget(n: int) -> int:
    """How many steps a run with ``n`` variables may try unless it is told otherwise."""
    return _BUDGET // (_STEP_COST + n)


def integrate(
    model: Model,
    x0: ArrayLike,
    times: ArrayLike,
    *,
    p: ArrayLike | None = None,
    rtol: float = RTOL,
    max_steps: int | None = None,
    internal: bool = False,
    extinct: ArrayLike = False,
    explicit: bool = False,
) -> Trajectory:
    """``simulate`` without xarray, checks of the input or warnings. The GIL is released while it steps.

    ``p`` replaces the model's parameter vector. With ``internal``, both ``x0`` and the result's ``x`` are in internal
    coordinates, so a run can be continued from ``u`` without losing a density below 1e-308. A start outside the domain
    ends at once as ``left-domain``. ``extinct`` is that of the `Trajectory` which this run continues.
    An ``explicit`` run never turns to the stiff method.
    """
    system = compiled_system(model)
    x0, times = np.asarray(x0, dtype=float), np.asarray(times, dtype=float)
    p = np.array(parameter_vector(model) if p is None else p, dtype=float)
    extinct = np.asarray(extinct, dtype=bool)
    n, choose_times = system.n, times.ndim == 0
    start, end = (0.0, float(times)) if choose_times else (float(times[0]), float(times[-1]))

    values, u0 = (system.coordinates.decode(x0), x0) if internal else (x0, system.coordinates.encode(x0))
    field, work, matrices = _field(system, values, u0, p), Work.allocate(n), StepMatrices.allocate(n)
    edges = Edges(system.margin.address, system.strict.copy(), np.empty((SAMPLES + 1, len(system.strict) + n)))
    if system.pace:
        edges = edges._replace(pace=system.pace, clock=system.clock[0], after_clock=system.clock[-1] + 1)
    run = new_run(n, end - start, rtol, choose_times)
    if explicit:
        run["check"] = np.iinfo(np.int64).max
    work.u[:] = np.where(field.kind == LOG, u0, values)
    history = np.full((4, n), -np.inf)
    history[DIED], history[PEAK] = np.nan, np.where(field.kind == LOG, work.u, abs(work.u))
    if extinct.any():
        history[DIED, extinct], field.each["trickle"][extinct] = 0.0, np.inf
    t = np.zeros(_FIRST_ROWS) if choose_times else times - start
    x = np.empty((len(t), n))
    x[0] = u0

    budget = step_budget(n) if max_steps is None else max_steps
    stint = 1 + _STINT // (_IMPLICIT_STEP_COST + n * n // 4)
    status = RUNNING if internal or system.inside(x0, p) else LEFT_DOMAIN
    while status == RUNNING and run["steps"] < budget and not field.each["missed"][0]:
        if choose_times and run["rows"] + 2 * POINTS > len(t):
            t, x = np.concatenate([t, t]), np.concatenate([x, x])
        status = drive(field, work, matrices, edges, run, history, t, x, min(budget, int(run["steps"]) + stint))
    if field.each["missed"][0]:
        _gone_deep.add(system)
        return integrate(
            model, x0, times, p=p, rtol=rtol, max_steps=max_steps, internal=internal, extinct=extinct, explicit=explicit
        )
    if field.each["fed"].any():
        publish(field, work.u)

    # The last row is the state at t_end, whether or not that time was asked for.
    t_end = end if run["t"] == run["end"] else start + float(run["t"])
    t = (t if choose_times else times)[: run["rows"]]
    t = np.append(t[t < t_end], t_end)
    x = np.concatenate([x[: len(t) - 1], work.u[None]])
    if status == COMPLETED and _could_have_returned(system, field, x):
        status, run["cause"] = STALLED, TOO_DEEP
    if not internal:
        x = system.coordinates.decode(x)
        if len(t) > 1:
            x[0] = x0  # not exp(log(x0))
    died = np.minimum(start + _lifetimes(system, run, history), t_end)
    ending = STATUSES[STALLED if status == RUNNING else status]
    gone, held = ~np.isnan(history[DIED]), history[PUSHED] > 0
    causes = bool(run["cause"] == ON_SWITCH), bool(run["cause"] == TOO_DEEP)
    return Trajectory(t, x, ending, t_end, died, work.u.copy(), int(run["steps"]), gone, held, *causes)


def start_rates(system: CompiledSystem, x: Array, p: Array) -> Array:
    """The rates ``g`` at a start: 0 for an absent species, and by their limits where floats leave them undefined."""
    g = np.where(system.invariant & (x == 0), 0.0, system.growth(x, p))
    if not (np.isfinite(g).all() or system.large) and (x[system.density] < TROUGH).any():
        _gone_deep.add(system)
        u = system.coordinates.encode(x)
        field = _field(system, x, u, p)
        u = np.where(field.kind == LOG, u, x)
        field.kind[u == -np.inf] = ABSENT
        evaluate(field, u, g)
    return g


def _field(system: CompiledSystem, x: Array, u: Array, p: Array) -> Field:
    """The equations as the solver sees them from the start ``x``, which is ``u`` in internal coordinates."""
    n, fed, floor = system.n, system.density & ~system.invariant, FLOORS[0]
    kind = np.where(system.invariant, LOG, np.where(system.density, LINEAR, SIGNED)).astype(np.int64)
    if system.large:
        # Powers of the lowest floor underflow, which may leave 0/0. Take the lowest at which the most rates are finite.
        floor = FLOORS[np.isfinite(system.growth(np.where(system.density, FLOORS[:, None], x), p)).sum(axis=1).argmax()]
    else:
        kind[fed & system.logged & (x < TROUGH) & (u > -np.inf)] = LOG
    each, delicate = np.zeros(n, VARIABLE), system.delicate_at(p)
    each["fed"], each["delicate"], each["logged"], each["trickle"] = fed, delicate, system.logged, NOTHING
    extended, floored = not system.large and bool((fed | delicate).any()), bool(system.large and delicate.any())
    deep = system.deep.address if system in _gone_deep else UNBUILT
    return Field(system.growth.address, deep, extended, floored, p, float(floor), kind, each, np.empty(ROOM * n))


def _could_have_returned(system: CompiledSystem, field: Field, u: Array) -> bool:
    """Whether the densities that were let go, as too small to follow, would grow at one of the later states ``u``."""
    lost = (field.kind == HELD) & (field.each["trickle"] > NOTHING) & (field.each["trickle"] < np.inf)
    if not lost.any():
        return False
    x = system.coordinates.decode(u[1:])
    x = x[(x[:, lost] == 0).all(axis=1)]
    blocks = (system.jacobian(state, field.p)[np.ix_(lost, lost)] for state in x[:: -1 - len(x) // _LOST_SAMPLES])
    return any(np.isfinite(b).all() and np.linalg.eigvals(b).real.max() > BRIEF * abs(b).max() for b in blocks)


def _lifetimes(system: CompiledSystem, run: Run, history: Array) -> Array:
    """How long after the start each density reached zero: 0 if it was absent throughout, and NaN if it never did."""
    # An extinction is foreseen, and so may lie beyond the end.
    lifetimes = np.where(history[DIED] <= run["end"] * (1 + BRIEF), history[DIED], np.nan)
    lifetimes[system.density & (history[PEAK] == np.where(system.invariant, -np.inf, 0.0))] = 0.0
    return lifetimes
