"""Lyapunov exponents: the mean rates at which perturbations of a trajectory grow."""

from typing import Any

import numpy as np

from popmodels.analysis.attractors.clock import clock_of, with_clock
from popmodels.analysis.attractors.endings import no_long_term
from popmodels.analysis.cycles import floquet
from popmodels.analysis.cycles.collocation import RADAU_NODES, lifted
from popmodels.compile.system import compiled_system
from popmodels.model.errors import ModelError, positive
from popmodels.model.model import Model, parameter_vector, require_model, start_vector
from popmodels.model.seasons import depends_on_time, seasonal
from popmodels.model.system import TINY
from popmodels.model.totals import restricted, total_weights
from popmodels.solve.trajectory import Trajectory, integrate

_PIECES, _TRANSIENT = 20, 2  # of the run; the first tenth lets the orbit and the frame settle, and is not measured
_RTOL = 1e-9  # far below the error of a finite average
_TIME_ROUNDING = 1e-12  # of the run: less than this left of a piece is rounding in the sum of the times
# The steps of the frame.
_STEP_REACH = 1.5  # times the reach of a step for multipliers, since an average needs fewer digits
_LEAST_DEMAND = 0.06  # steps for each point of the run, so that they follow the orbit even where rates are slow
_FORCED_DEMAND = 1.0  # the same under seasons, which may be brief, or jump, however slow the rates
# Work and memory. A step costs n^3 and an overhead, and a point holds n^2 numbers and an overhead.
_WORK, _STEP_OVERHEAD = 400_000_000, 25  # about a minute
_HEAD_START = 0.005  # of the work may be spent at once, so that a fast transient is not taken for the whole run's pace
_LEG_NUMBERS, _POINT_OVERHEAD = 200_000, 10  # in the Jacobians of one leg's steps: a few megabytes
_BATCH_NUMBERS = 50_000  # the same for the frame's steps, each of which has several stages
# Densities.
_INFINITE_DECAY = -1e20  # a slope this steep at the floor is a power below 1, which reaches zero in finite time
_REAL_LOSS = -1e-100  # a rate below this at the floor does not vanish with the density
_LARGEST_LOG = 700  # its exponential is still a float
_RECOVERY = 28  # e-foldings out of a trough, twelve decades: a perturbation so deep is lost in the rounding of others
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
        that reaches zero in finite time contributes ``-inf``. A conserved total contributes 0. Frequencies are kept on
        their simplex, and the direction off it contributes its own exponent if that is negative, and else 0.

        Under seasons no exponent need be zero: all are negative on a stable cycle, and the largest is zero on a torus.
        An oscillator that makes the seasons has two of its own: exactly 0, and the rate at which its amplitude returns.

    Raises
    ------
    ModelError
        If the run leaves the domain or blows up, crosses a jump in the rates, or would take too many steps.
    """
    start, t = start_vector(require_model(model), initial), positive(t, "The end time t")
    if timed := depends_on_time(model):
        model, start = seasonal(model, "lyapunov_exponents"), with_clock(start)
    held, clock = restricted(model, start, conserved=False), clock_of(model, start)
    frame = _measure(model, held, start, t, np.zeros(len(start)), clock)
    if frame.recovered.any():
        frame = _measure(model, held, start, t, frame.recovered, clock)
    if not frame.time:
        raise ModelError(f"A species died out just before t = {t:g}, which left nothing to measure. Run for longer.")
    spectrum = frame.growth / frame.time
    for rate in frame.off_simplex / frame.time:  # a simplex that repels would pass for chaos
        spectrum[abs(spectrum - rate).argmin()] *= rate <= 0
    if clock and not timed:
        spectrum = np.append(spectrum, [0.0, frame.towards_circle / frame.time])
    return np.append(np.sort(spectrum + 0.0)[::-1], np.full((~frame.alive).sum() - len(clock), -np.inf))


def _measure(
    written: Model, model: Model, start: np.ndarray, t: float, relative_until: np.ndarray, clock: list[int]
) -> "_Frame":
    """Carry perturbations by the equations as ``written`` along the run of ``model``, which is held on its simplex.

    Until the time given for each variable, its perturbations are relative to its value. That keeps them through deep
    troughs, but would hide the rate at which it fades in the end. The ``clock`` is not perturbed.
    """
    system, p, sums = compiled_system(model), parameter_vector(model), total_weights(model)
    u, now, spent = system.coordinates.encode(start), 0.0, 0.0
    frame = _Frame(~np.isin(np.arange(system.n), clock), relative_until > 0, sums)
    for piece in range(_PIECES):
        while (left := t * (piece + 1) / _PIECES - now) > _TIME_ROUNDING * t:
            run = _next_leg(model, u, now, left)
            u, now, x = run.u, now + run.t_end, _states(model, run.x)
            jacobians = _jacobians(written, x)
            if (frame.alive & (dead := _died(model, run, x[-1], jacobians[-1]))).any():
                frame = _Frame(frame.alive & ~dead, frame.relative, sums)  # measure afresh among the others
                continue
            if floquet.jumps(system, p, x, clock):
                raise ModelError(
                    f"Before t = {now:.6g} {floquet.RATES_JUMP}. Smooth the switch, for example with tanh."
                )

            # The steps that the frame needs between each two points of the run, to resolve the fastest rate.
            fastest = floquet.fastest_rates(np.ascontiguousarray(jacobians[:, None, frame.alive][..., frame.alive]))
            demand = np.diff(run.t) * np.maximum(fastest[1:], fastest[:-1]) / (_STEP_REACH * floquet.REACH)
            demand = np.maximum(demand, _FORCED_DEMAND if clock else _LEAST_DEMAND)
            spent += demand.sum() + run.steps / 2
            _check_work(system.n, spent, now, t, fastest.max())

            began = now - run.t_end
            growth = _growth(written, model, run, np.append(0, demand.cumsum()), frame, relative_until - began)
            if not np.isfinite(growth).all():
                raise ModelError(f"The rates have no derivative at a state reached before t = {now:.6g}.")
            if piece >= _TRANSIENT:
                frame.record(growth, run, jacobians)
                frame.towards_circle += np.trapezoid(jacobians[:, clock, clock].sum(1), run.t)
            frame.watch_troughs(np.where(system.logged, run.x, 0.0), run.t + began)
    return frame


class _Frame:
    """Orthonormal perturbations of the variables that are ``alive``, and the logarithms of their growth so far.

    Those of the variables ``relative`` are divided by their values. ``off_simplex`` is the growth of each of the
    ``sums`` of frequencies, and ``towards_circle`` that of a clock's amplitude. ``recovered`` is the last time
    at which each variable was far above its lowest value so far, or 0.
    """

    def __init__(self, alive: np.ndarray, relative: np.ndarray, sums: np.ndarray) -> None:
        self.alive, self.relative, self.sums = alive, relative, sums
        self.vectors = floquet.general_frame(alive.sum()).copy()
        self.growth, self.off_simplex, self.time = np.zeros(alive.sum()), np.zeros(len(sums)), 0.0
        self.towards_circle = 0.0
        self.recovered, self._lowest = np.zeros(len(alive)), np.full(len(alive), np.inf)

    def record(self, growth: np.ndarray, run: Trajectory, jacobians: np.ndarray) -> None:
        """Count a leg, over which the vectors gained ``growth``."""
        self.growth += growth
        self.time += run.t_end
        for k, c in enumerate(self.sums):
            self.off_simplex[k] += np.trapezoid(jacobians @ c @ c, run.t) / (c @ c)

    def watch_troughs(self, logs: np.ndarray, times: np.ndarray) -> None:
        """Bring ``recovered`` up to date with a leg's logarithms."""
        lowest = np.minimum(self._lowest, np.minimum.accumulate(np.where(logs > -np.inf, logs, np.inf)))
        self.recovered = np.maximum(self.recovered, (times[:, None] * (logs > lowest + _RECOVERY)).max(axis=0))
        self._lowest = lowest[-1]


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
    u = np.where(system.logged, np.clip(u, _LOWEST_LOG, _LARGEST_LOG), u)
    x = system.coordinates.decode(lifted(u.reshape(-1, system.n), system.logged).reshape(u.shape))
    return np.where(system.invariant | (u == _LOWEST_LOG), np.maximum(x, TINY), x)


def _jacobians(model: Model, x: np.ndarray) -> np.ndarray:
    return compiled_system(model).jacobian(x, parameter_vector(model))


def _growth(
    written: Model, model: Model, run: Trajectory, demand: np.ndarray, frame: _Frame, relative_until: np.ndarray
) -> np.ndarray:
    """Carry ``frame`` along a run, in a step for each unit of the cumulative ``demand``; return each vector's gain."""
    system, p, alive, count = compiled_system(model), parameter_vector(model), frame.alive, int(demand[-1]) + 1
    u, gaps, x = np.maximum(run.x, _LOWEST_LOG), np.diff(run.t), _states(model, run.x)
    slopes = system.growth(x, p) / np.where(system.logged & ~system.invariant, x, 1.0)
    slopes = np.where((alive | ~system.density) & (run.x > -np.inf), slopes, 0.0)
    total, batch = np.zeros(alive.sum()), 1 + _BATCH_NUMBERS // system.n**2
    for first in range(0, count if len(total) else 0, batch):
        edges = np.interp(np.arange(first, min(first + batch, count) + 1) * (demand[-1] / count), demand, run.t)
        times = edges[:-1, None] + np.diff(edges)[:, None] * RADAU_NODES
        # The orbit at the stages, by cubic Hermite interpolation between the points of the run.
        j = np.clip(np.searchsorted(run.t, times) - 1, 0, len(gaps) - 1)
        h, rise = gaps[j][..., None], u[j + 1] - u[j]
        s = (times - run.t[j])[..., None] / h
        between = u[j] + s * (rise + (1 - s) * ((1 - s) * (h * slopes[j] - rise) - s * (h * slopes[j + 1] - rise)))
        jacobians = _jacobians(written, x := _states(model, between))
        if frame.relative.any():
            unit = np.where(frame.relative, x, 1.0)
            jacobians *= unit[..., None, :] / unit[..., None]
            own = np.where(frame.relative & (times[..., None] <= relative_until), system.field(x, p) / unit, 0.0)
            jacobians -= own[..., None] * np.eye(system.n)
        if not alive.all():
            jacobians = np.ascontiguousarray(jacobians[:, :, alive][..., alive])
        steps = floquet.propagators(np.diff(edges), jacobians)
        factors = floquet.carry(steps, frame.vectors, np.empty((0, len(total))))
        total += np.log(factors.diagonal(axis1=1, axis2=2)).sum(axis=0)
    return total
