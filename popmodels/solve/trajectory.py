"""One trajectory as plain arrays, for use inside the package."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from popmodels.compile.system import CompiledSystem, compiled_system
from popmodels.model.model import Model, parameter_vector
from popmodels.solve.driver import BRIEF, DIED, LEFT_DOMAIN, PEAK, POINTS, RUNNING, STALLED, STATUSES, drive, new_run
from popmodels.solve.events import SAMPLES, Edges
from popmodels.solve.implicit import StepMatrices
from popmodels.solve.workspace import FLOORS, LINEAR, LOG, NOTHING, SIGNED, Array, Field, Run, Work

RTOL = 1e-11  # in one step, which gives about 1e-8 over a long run

# Work is counted in steps and not in seconds, so that every machine gives the same answer.
_BUDGET = 50_000_000  # steps times their cost: some seconds of explicit steps
_STEP_COST = 8  # what a step costs apart from its variables, which cost one each
_STINT = 1_000_000  # steps times their cost between returns to Python, which must get to see Ctrl-C
_IMPLICIT_STEP_COST = 10  # there a step may be implicit, and costs this and a quarter for each entry of the Jacobian
_FIRST_ROWS = 4 * POINTS  # of output: enough for most runs, and doubled when it runs short


@dataclass(frozen=True)
class Trajectory:
    """States ``x`` (time by species) at times ``t``, and how and when the run ended.

    ``u`` is the last state in internal coordinates: logarithms where ``system.invariant``, the values elsewhere.
    """

    t: Array
    x: Array
    status: str
    t_end: float
    extinction_time: Array
    u: Array
    steps: int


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
) -> Trajectory:
    """``simulate`` without xarray, checks of the input or warnings. The GIL is released while it steps.

    ``p`` replaces the model's parameter vector. With ``internal``, both ``x0`` and the result's ``x`` are in internal
    coordinates, so a run can be continued from ``u`` without losing a density below 1e-308. A start outside the domain
    ends at once as ``left-domain``.
    """
    system = compiled_system(model)
    x0, times = np.asarray(x0, dtype=float), np.asarray(times, dtype=float)
    p = np.array(parameter_vector(model) if p is None else p, dtype=float)
    n, choose_times = system.n, times.ndim == 0
    start, end = (0.0, float(times)) if choose_times else (float(times[0]), float(times[-1]))

    field, work, matrices = _field(system, x0, p), Work.allocate(n), StepMatrices.allocate(n)
    edges = Edges(system.margin.address, system.strict.copy(), np.empty((SAMPLES + 1, len(system.strict) + n)))
    run = new_run(n, end - start, rtol, choose_times)
    work.u[:] = x0 if internal else system.coordinates.encode(x0)
    history = np.full((3, n), -np.inf)
    history[DIED], history[PEAK] = np.nan, np.where(system.invariant, work.u, abs(work.u))
    t = np.zeros(_FIRST_ROWS) if choose_times else times - start
    x = np.empty((len(t), n))
    x[0] = work.u

    budget = step_budget(n) if max_steps is None else max_steps
    stint = 1 + _STINT // (_IMPLICIT_STEP_COST + n * n // 4)
    status = RUNNING if internal or system.inside(x0, p) else LEFT_DOMAIN
    while status == RUNNING and run["steps"] < budget:
        if choose_times and run["rows"] + 2 * POINTS > len(t):
            t, x = np.concatenate([t, t]), np.concatenate([x, x])
        status = drive(field, work, matrices, edges, run, history, t, x, min(budget, int(run["steps"]) + stint))

    # The last row is the state at t_end, whether or not that time was asked for.
    t_end = end if run["t"] == run["end"] else start + float(run["t"])
    t = (t if choose_times else times)[: run["rows"]]
    t = np.append(t[t < t_end], t_end)
    x = np.concatenate([x[: len(t) - 1], work.u[None]])
    if (linear := system.density & ~system.invariant).any():
        x[linear & (x < NOTHING)] = 0.0
    if not internal:
        x = system.coordinates.decode(x)
        if len(t) > 1:
            x[0] = x0  # not exp(log(x0))
    died = np.minimum(start + _lifetimes(system, run, history), t_end)
    ending = STATUSES[STALLED if status == RUNNING else status]
    return Trajectory(t, x, ending, t_end, died, work.u.copy(), int(run["steps"]))


def _field(system: CompiledSystem, x0: Array, p: Array) -> Field:
    """The equations as the solver sees them, with the kind of each variable and a floor for the densities."""
    kind = np.where(system.invariant, LOG, np.where(system.density, LINEAR, SIGNED)).astype(np.int64)
    # Powers of the lowest floor underflow, which may leave 0/0. Take the lowest at which the most rates are finite.
    defined = np.isfinite(system.growth(np.where(system.density, FLOORS[:, None], x0), p)).sum(axis=1)
    floor = float(FLOORS[defined.argmax()])
    return Field(system.growth.address, p, floor, kind, np.full(system.n, NOTHING), np.empty(system.n))


def _lifetimes(system: CompiledSystem, run: Run, history: Array) -> Array:
    """How long after the start each density reached zero: 0 if it was absent throughout, and NaN if it never did."""
    # An extinction is foreseen, and so may lie beyond the end.
    lifetimes = np.where(history[DIED] <= run["end"] * (1 + BRIEF), history[DIED], np.nan)
    lifetimes[system.density & (history[PEAK] == np.where(system.invariant, -np.inf, 0.0))] = 0.0
    return lifetimes
