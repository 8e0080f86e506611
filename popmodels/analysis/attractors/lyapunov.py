"""Lyapunov exponents: the mean rates at which perturbations of a trajectory grow."""

from typing import Any

import numpy as np

from popmodels.analysis.cycles import floquet
from popmodels.analysis.cycles.collocation import RADAU_NODES
from popmodels.compile.system import compiled_system
from popmodels.model.errors import ModelError, positive
from popmodels.model.model import Model, parameter_vector, require_model, start_vector
from popmodels.model.system import TINY
from popmodels.solve.trajectory import RTOL, Trajectory, integrate

PIECES, TRANSIENT = 20, 2  # of the run; the first are not measured
WORK = 400_000_000  # steps times (n^3 + 25): about a minute


def lyapunov_exponents(model: Model, t: float, initial: Any = None) -> np.ndarray:
    """The Lyapunov spectrum of one trajectory, largest first.

    Parameters
    ----------
    model
        The model.
    t
        The length of the run. Its first tenth is a transient and is not measured. The error falls like ``1/t`` on a
        cycle, and about like ``1/sqrt(t)`` in chaos.
    initial
        The start. What it leaves out comes from the model's default start.

    Returns
    -------
    numpy.ndarray
        One exponent for each variable. A species that is absent or fading contributes its mean growth rate, and one
        that reaches zero in finite time contributes ``-inf``.

    Raises
    ------
    ModelError
        If the run leaves the domain or blows up, crosses a jump in the rates, or would take too many steps.
    """
    start, system = start_vector(require_model(model), initial), compiled_system(model)
    t = positive(t, "The end time t")
    u, now, spent, budget = system.coordinates.encode(start), 0.0, 0.0, WORK / (system.n**3 + 25)
    alive, frame = np.ones(system.n, bool), floquet.general_frame(system.n).copy()
    total, measured = np.zeros(system.n), 0.0
    for piece in range(PIECES):
        while (left := t * (piece + 1) / PIECES - now) > 1e-12 * t:
            run = advance(model, u, now, left, 1 + 200_000 // (10 + system.n**2), rtol=1e-9)
            u, now, x = run.u, now + run.t_end, _states(model, run.x)
            jacobians = system.jacobian(x, parameter_vector(model))
            # A density that runs into zero forgets where it came from.
            stuck = (x[-1] <= TINY) & np.where(system.invariant, jacobians[-1].diagonal() < -1e20, system.density)
            dead = alive & (
                (run.extinction_time > 0) | stuck & (system.growth(x[-1], parameter_vector(model)) < -1e-100)
            )
            if dead.any():
                alive &= ~dead
                frame, total, measured = floquet.general_frame(alive.sum()).copy(), np.zeros(alive.sum()), 0.0
                continue
            if floquet.jumps(system, parameter_vector(model), x):
                raise ModelError(f"Before t = {now:.6g} {floquet.JUMP}. Smooth the switch, for example with tanh.")
            fastest = floquet.fastest_rates(np.ascontiguousarray(jacobians[:, None, alive][..., alive]))
            demand = np.maximum(np.diff(run.t) * np.maximum(fastest[1:], fastest[:-1]) / (1.5 * floquet.REACH), 0.06)
            spent += demand.sum() + run.steps / 2
            if spent > budget * min(1, 0.005 + 2 * now / t):
                raise ModelError(
                    f"A run to t = {t:g} would take about {spent * t / now:.0e} steps, as the fastest rate is about "
                    f"{fastest.max():.2g}. Choose t below {budget * now / spent / 2:.2g}."
                )
            growth = _growth(model, run, np.append(0, demand.cumsum()), alive, frame)
            if not np.isfinite(growth).all():
                raise ModelError(f"The rates have no derivative at a state reached before t = {now:.6g}.")
            if piece >= TRANSIENT:
                total, measured = total + growth, measured + run.t_end
    if not measured:
        raise ModelError(f"A species died out just before t = {t:g}, which left nothing to measure. Run for longer.")
    return np.append(np.sort(total / measured)[::-1], np.full((~alive).sum(), -np.inf))


def advance(model: Model, u: np.ndarray, now: float, span: float, steps: int, rtol: float = RTOL) -> Trajectory:
    """Continue a run for the time ``span`` or for so many ``steps``; it is an error if the run cannot go on."""
    run = integrate(model, u, span, rtol=rtol, max_steps=steps, internal=True)
    if run.status == "completed" or (run.status == "stalled" and run.steps >= steps and run.t_end > 0):
        return run
    if run.status == "left-domain" and now + run.t_end == 0:
        raise ModelError("The start is outside the domain, or the rates are not finite there. Choose another.")
    ending = {"left-domain": "leaves the domain", "blow-up": "blows up", "stalled": "stalls"}[run.status]
    raise ModelError(f"The orbit {ending} at t = {now + run.t_end:.6g}, so it has no long-term behaviour to measure.")


def _states(model: Model, u: np.ndarray) -> np.ndarray:
    return np.where(compiled_system(model).invariant, np.maximum(np.exp(np.minimum(u, 700)), TINY), u)


def _growth(model: Model, run: Trajectory, demand: np.ndarray, alive: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Carry ``frame`` along a run, in a step for each unit of the cumulative ``demand``; return each vector's gain."""
    system, count = compiled_system(model), int(demand[-1]) + 1
    u, gaps = np.maximum(run.x, -1e300), np.diff(run.t)
    slopes = np.where(alive, system.growth(_states(model, run.x), parameter_vector(model)), 0.0)
    total, batch = np.zeros(len(frame)), 1 + 50_000 // system.n**2
    for first in range(0, count if len(frame) else 0, batch):
        edges = np.interp(np.arange(first, min(first + batch, count) + 1) * (demand[-1] / count), demand, run.t)
        times = edges[:-1, None] + np.diff(edges)[:, None] * RADAU_NODES
        j = np.clip(np.searchsorted(run.t, times) - 1, 0, len(gaps) - 1)
        h, rise = gaps[j][..., None], u[j + 1] - u[j]
        s = (times - run.t[j])[..., None] / h
        between = u[j] + s * (rise + (1 - s) * ((1 - s) * (h * slopes[j] - rise) - s * (h * slopes[j + 1] - rise)))
        jacobians = system.jacobian(_states(model, between), parameter_vector(model))
        if not alive.all():
            jacobians = np.ascontiguousarray(jacobians[:, :, alive][..., alive])
        factors = floquet.carry(floquet.propagators(np.diff(edges), jacobians), frame, np.empty((0, len(frame))))
        total += np.log(factors.diagonal(axis1=1, axis2=2)).sum(axis=0)
    return total
