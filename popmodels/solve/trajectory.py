"""One trajectory as plain arrays, for use inside the package."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from popmodels.compile.system import compiled_system
from popmodels.model.model import Model, parameter_vector
from popmodels.solve.driver import DIED, LEFT_DOMAIN, PEAK, POINTS, RUNNING, STATUSES, drive
from popmodels.solve.events import SAMPLES, Edges
from popmodels.solve.implicit import Newton
from popmodels.solve.workspace import FLOORS, LINEAR, LOG, NOTHING, RUN, SIGNED, Array, Field, Work

RTOL = 1e-11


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
    return 50_000_000 // (8 + n)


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
    system, n = compiled_system(model), compiled_system(model).n
    x0, times = np.asarray(x0, dtype=float), np.asarray(times, dtype=float)
    logs, chosen = system.invariant, times.ndim == 0
    start, end = (0.0, float(times)) if chosen else (float(times[0]), float(times[-1]))
    kind = np.where(logs, LOG, np.where(system.density, LINEAR, SIGNED)).astype(np.int64)
    p = np.array(parameter_vector(model) if p is None else p, dtype=float)
    # Powers of the lowest floor underflow, which may leave 0/0. Take the lowest at which the most rates are finite.
    defined = np.isfinite(system.growth(np.where(system.density, FLOORS[:, None], x0), p)).sum(axis=1)
    field = Field(system.growth.address, p, float(FLOORS[defined.argmax()]), kind, np.full(n, NOTHING), np.empty(n))
    edges = Edges(system.margin.address, system.strict.copy(), np.empty((SAMPLES + 1, len(system.strict) + n)))
    work, newton = Work.allocate(n), Newton.allocate(n)
    work.u[:] = x0 if internal else system.coordinates.encode(x0)
    history = np.full((3, n), -np.inf)
    history[DIED], history[PEAK] = np.nan, np.where(logs, work.u, abs(work.u))
    run = np.zeros(1, RUN)[0]
    run["end"], run["rtol"], run["rows"], run["check"], run["patience"] = end - start, rtol, 1, 16 + n, 16 + n
    run["spacing"] = end / POINTS if chosen else 0.0
    t = np.zeros(4 * POINTS) if chosen else times - start
    x = np.empty((len(t), n))
    x[0] = work.u

    budget = step_budget(n) if max_steps is None else max_steps
    status = RUNNING if internal or system.inside(x0, p) else LEFT_DOMAIN
    while status == RUNNING and run["steps"] < budget:
        if chosen and run["rows"] + 2 * POINTS > len(t):
            t, x = np.concatenate([t, t]), np.concatenate([x, x])
        stop = min(budget, int(run["steps"]) + 1 + 1_000_000 // (10 + n * n // 4))  # Python must get to see Ctrl-C
        status = drive(field, work, newton, edges, run, history, t, x, stop)

    # The last row is the state at t_end, whether or not that time was asked for.
    t_end = end if run["t"] == run["end"] else start + float(run["t"])
    t = (t if chosen else times)[: run["rows"]]
    t = np.append(t[t < t_end], t_end)
    x = np.concatenate([x[: len(t) - 1], work.u[None]])
    linear = system.density & ~logs
    if linear.any():
        x[linear & (x < NOTHING)] = 0.0
    if not internal:
        x = system.coordinates.decode(x)
        if len(t) > 1:
            x[0] = x0  # not exp(log(x0))
    died = np.where(history[DIED] <= run["end"] * (1 + 1e-9), np.minimum(start + history[DIED], t_end), np.nan)
    died[system.density & (history[PEAK] == np.where(logs, -np.inf, 0.0))] = start
    return Trajectory(t, x, STATUSES[min(status, len(STATUSES) - 1)], t_end, died, work.u.copy(), int(run["steps"]))
