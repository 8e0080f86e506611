"""Lyapunov exponents: the mean rates at which perturbations of a trajectory grow."""

from typing import Any

import numpy as np

from popmodels.analysis.attractors.endings import no_long_term
from popmodels.analysis.cycles import floquet
from popmodels.analysis.cycles.collocation import RADAU_NODES
from popmodels.compile.system import compiled_system
from popmodels.model.errors import ModelError, positive
from popmodels.model.model import Model, parameter_vector, require_model, start_vector
from popmodels.model.system import TINY
from popmodels.solve.trajectory import Trajectory, integrate

_PIECES, _TRANSIENT = 20, 2  # of the run; the first tenth lets the orbit and the frame settle, and is not measured
_RTOL = 1e-9  # far below the error of a finite average
_TIME_ROUNDING = 1e-12  # of the run: less than this left of a piece is rounding in the sum of the times
# The steps of the frame.
_STEP_REACH = 1.5  # times the reach of a step for multipliers, since an average needs fewer digits
_LEAST_DEMAND = 0.06  # steps for each point of the run, so that they follow the orbit even where rates are slow
# Work and memory. A step costs n^3 and an overhead, and a point holds n^2 numbers and an overhead.
_WORK, _STEP_OVERHEAD = 400_000_000, 25  # about a minute
_HEAD_START = 0.005  # of the work may be spent at once, so that a fast transient is not taken for the whole run's pace
_LEG_NUMBERS, _POINT_OVERHEAD = 200_000, 10  # in the Jacobians of one leg's steps: a few megabytes
_BATCH_NUMBERS = 50_000  # the same for the frame's steps, each of which has several stages
# Densities.
_INFINITE_DECAY = -1e20  # a slope this steep at the floor is a power below 1, which reaches zero in finite time
_REAL_LOSS = -1e-100  # a rate below this at the floor does not vanish with the density
_LARGEST_LOG = 700  # its exponential is still a float
_LOWEST_LOG = -1e300  # stands for -inf, so that differences are not NaN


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
    t, p = positive(t, "The end time t"), parameter_vector(model)
    u, now, spent = system.coordinates.encode(start), 0.0, 0.0
    frame = _Frame(np.ones(system.n, bool))
    for piece in range(_PIECES):
        while (left := t * (piece + 1) / _PIECES - now) > _TIME_ROUNDING * t:
            run = _next_leg(model, u, now, left)
            u, now, x = run.u, now + run.t_end, _states(model, run.x)
            jacobians = system.jacobian(x, p)
            if (frame.alive & (dead := _died(model, run, x[-1], jacobians[-1]))).any():
                frame = _Frame(frame.alive & ~dead)  # measure afresh among the others
                continue
            if floquet.jumps(system, p, x):
                raise ModelError(
                    f"Before t = {now:.6g} {floquet.RATES_JUMP}. Smooth the switch, for example with tanh."
                )

            # The steps that the frame needs between each two points of the run, to resolve the fastest rate.
            fastest = floquet.fastest_rates(np.ascontiguousarray(jacobians[:, None, frame.alive][..., frame.alive]))
            demand = np.diff(run.t) * np.maximum(fastest[1:], fastest[:-1]) / (_STEP_REACH * floquet.REACH)
            demand = np.maximum(demand, _LEAST_DEMAND)
            spent += demand.sum() + run.steps / 2
            _check_work(system.n, spent, now, t, fastest.max())

            growth = _growth(model, run, np.append(0, demand.cumsum()), frame.alive, frame.vectors)
            if not np.isfinite(growth).all():
                raise ModelError(f"The rates have no derivative at a state reached before t = {now:.6g}.")
            if piece >= _TRANSIENT:
                frame.growth += growth
                frame.time += run.t_end
    if not frame.time:
        raise ModelError(f"A species died out just before t = {t:g}, which left nothing to measure. Run for longer.")
    return np.append(np.sort(frame.growth / frame.time)[::-1], np.full((~frame.alive).sum(), -np.inf))


class _Frame:
    """Orthonormal perturbations of the variables that are ``alive``, and the logarithms of their growth so far."""

    def __init__(self, alive: np.ndarray) -> None:
        self.alive, self.vectors = alive, floquet.general_frame(alive.sum()).copy()
        self.growth, self.time = np.zeros(alive.sum()), 0.0


def _next_leg(model: Model, u: np.ndarray, now: float, span: float) -> Trajectory:
    """Continue a run for the time ``span``, or as far as memory allows; it is an error if the run cannot go on."""
    steps = 1 + _LEG_NUMBERS // (_POINT_OVERHEAD + len(u) ** 2)
    run = integrate(model, u, span, rtol=_RTOL, max_steps=steps, internal=True)
    if run.status == "completed" or (run.status == "stalled" and run.steps >= steps and run.t_end > 0):
        return run
    raise no_long_term(run.status, now + run.t_end)


def _died(model: Model, run: Trajectory, x: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """The densities that have run into zero by the leg's last state ``x``, and so forgotten where they came from."""
    system = compiled_system(model)
    floored = (x <= TINY) & np.where(system.invariant, jacobian.diagonal() < _INFINITE_DECAY, system.density)
    return (run.extinction_time > 0) | floored & (system.growth(x, parameter_vector(model)) < _REAL_LOSS)


def _check_work(n: int, spent: float, now: float, t: float, fastest: float) -> None:
    """Refuse a run as soon as the steps ``spent`` by ``now`` are twice its share of the budget, or all of it."""
    budget = _WORK / (n**3 + _STEP_OVERHEAD)
    if spent > budget * min(1, _HEAD_START + 2 * now / t):
        raise ModelError(
            f"A run to t = {t:g} would take about {spent * t / now:.0e} steps, as the fastest rate is about "
            f"{fastest:.2g}. Choose t below {budget * now / spent / 2:.2g}."
        )


def _states(model: Model, u: np.ndarray) -> np.ndarray:
    """The states at which to read slopes: no species in them is zero or infinite."""
    system = compiled_system(model)
    x = system.coordinates.decode(np.minimum(u, np.where(system.logged, _LARGEST_LOG, np.inf)))
    return np.maximum(x, np.where(system.logged, TINY, -np.inf))


def _growth(model: Model, run: Trajectory, demand: np.ndarray, alive: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Carry ``frame`` along a run, in a step for each unit of the cumulative ``demand``; return each vector's gain."""
    system, count = compiled_system(model), int(demand[-1]) + 1
    u, gaps = np.maximum(run.x, _LOWEST_LOG), np.diff(run.t)
    x = _states(model, run.x)
    slopes = system.growth(x, parameter_vector(model)) / np.where(system.logged & ~system.invariant, x, 1.0)
    slopes = np.where(alive, slopes, 0.0)
    total, batch = np.zeros(len(frame)), 1 + _BATCH_NUMBERS // system.n**2
    for first in range(0, count if len(frame) else 0, batch):
        edges = np.interp(np.arange(first, min(first + batch, count) + 1) * (demand[-1] / count), demand, run.t)
        times = edges[:-1, None] + np.diff(edges)[:, None] * RADAU_NODES
        # The orbit at the stages, by cubic Hermite interpolation between the points of the run.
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
