"""Follow a model through time."""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from popmodels.compile.system import compiled_system
from popmodels.model.display import show
from popmodels.model.errors import ModelError, finite, positive, shorten, unknown
from popmodels.model.model import Model, parameter_vector, require_model, start_vector
from popmodels.model.seasons import clocked, depends_on_time
from popmodels.model.totals import restricted
from popmodels.solve.trajectory import RTOL, Trajectory, integrate, start_rates, step_budget
from popmodels.solve.workspace import CEILING, Array

# Below this range, rounding swamps the error estimate. Above it, steps are too rough to locate edges and extinctions.
_RTOLS = (1e-14, 1e-6)
_SHOWN_START = 200  # characters in a message: about two lines


class StalledWarning(RuntimeWarning):
    """A run ended before its last time because the solver could not go on."""


def simulate(
    model: Model,
    t: Any,
    initial: Any = None,
    parameters: Mapping[str, Any] | None = None,
    *,
    rtol: float = RTOL,
    max_steps: int | None = None,
) -> xr.Dataset:
    """Solve the model's equations from a start.

    Parameters
    ----------
    model
        The model.
    t
        An end time: the run starts at 0, and the result has enough points, unevenly spaced, for a smooth plot. Or an
        increasing array of times: the run starts at the first, and the result has exactly these. They are the
        values that ``t`` takes in the rates.
    initial
        The start, as in ``{"x": 1, "y": 0.5}``. What it leaves out comes from the model's default start.
        Frequencies that add up to 1 there are held to that sum.
    parameters
        Values to use in place of the model's own.
    rtol
        The relative error allowed in one step. The default gives about 1e-8 over a long run.
    max_steps
        The run ends as ``stalled`` after this many steps. The default is about five million for a small model.

    Returns
    -------
    xarray.Dataset
        One variable per species over ``t``, and ``extinction_time`` over ``species``: when the density first reached
        zero, or NaN. ``attrs["status"]`` is ``completed``, ``left-domain``, ``blow-up`` or, with a warning,
        ``stalled``. The last row is the state at ``attrs["t_end"]``, where the run ended.

    Examples
    --------
    >>> harvested = Model({"x": "x*(1 - x) - h"}, {"h": 0.5})
    >>> run = simulate(harvested, 10, {"x": 1})
    >>> run.attrs["status"], round(run.extinction_time.item(), 6)
    ('completed', 3.141593)
    """
    check_roles(model, initial, parameters)
    model = model.with_parameters(**parameters) if parameters else model
    times, start = _read_times(t), start_vector(model, initial)
    rtol = read_rtol(rtol, *_RTOLS)
    if max_steps is None:
        max_steps = step_budget(len(start))
    elif finite(max_steps, "max_steps") < 1 or not (isinstance(max_steps, Integral) or max_steps % 1 == 0):
        raise ModelError(f"max_steps must be a whole number, 1 or more, not {shorten(max_steps)}.")
    n, first = len(start), float(times[0]) if times.ndim else 0.0
    autonomous, start = clocked(model), np.append(start, [first] * depends_on_time(model))
    _check_start(model, autonomous, start)
    if isinstance(t, tuple) and len(t) == 2:
        warnings.warn(_span_advice(*times), UserWarning, stacklevel=2)
    run = integrate(restricted(autonomous, start, conserved=False), start, times, rtol=rtol, max_steps=int(max_steps))
    if run.status == "stalled":
        warnings.warn(
            f"The run stalled at t = {run.t_end:.6g}: {_cause(run, max_steps)}.", StalledWarning, stacklevel=2
        )
    for i in np.flatnonzero(run.held):
        name = model.variables[i]
        warnings.warn(
            f"{name} reached zero at t = {run.extinction_time[i]:.6g} and is held there, although its rate is later "
            f"positive: a density that has died out stays so. If {name} may pass through zero, list it under signed.",
            RuntimeWarning,
            stacklevel=2,
        )
    return as_dataset(model.variables, run.t, run.x[:, :n], run.extinction_time[:n], run.status, run.t_end)


def check_roles(model: Model, initial: Any, parameters: Any) -> None:
    """Refuse a parameter that is given as a start, or a variable as a parameter, and show the right spelling."""
    require_model(model)
    if parameters is not None and not isinstance(parameters, Mapping):
        raise ModelError(f"parameters maps names to values, as in {{'r': 2}}, not {shorten(parameters)}.")
    for name in initial if isinstance(initial, Mapping) else ():
        if name in model.parameters:
            raise ModelError(f"{name} is a parameter, not a variable. Give it as parameters={{{name!r}: ...}}.")
    for name in parameters or ():
        if name in model.variables or name in model.equations:
            raise ModelError(f"{name} is a variable, not a parameter. Give its start as initial={{{name!r}: ...}}.")
        if name not in model.parameters:
            raise unknown("parameter", name, model.parameters)


def _span_advice(first: float, last: float) -> str:
    whole = f"an end time, as in simulate(model, {last - first:g})" + (", which starts at 0" if first else "")
    return (
        f"The times ({first:g}, {last:g}) give two rows, one for each. For the whole run give {whole}, "
        f"or all the times, as in np.linspace({first:g}, {last:g}, 500)."
    )


def _cause(run: Trajectory, max_steps: int) -> str:
    """Why a run stalled, and what to do about it."""
    if run.on_switch:
        return "the rates jump there, and point at the jump from both sides. Smooth the switch, for example with tanh"
    if run.too_deep:
        return (
            "a density became too small to follow, and the result depends on it. In a large model in matrix form that "
            "happens below 1e-280; with the equations written one by one, below exp(-1e11)"
        )
    if run.steps >= max_steps:
        return f"it used all its {run.steps} steps. Ask for a shorter time or a larger max_steps"
    return "its steps stopped advancing, as they do at a jump in the rates, or at the edge of the equations' range"


def as_dataset(names: Sequence[str], t: Array, x: Array, extinction: Array, status: str, t_end: float) -> xr.Dataset:
    """States ``x`` (time by species) in the layout that `simulate` describes."""
    columns = {name: ("t", column) for name, column in zip(names, x.T.copy(), strict=True)}
    return xr.Dataset(
        {**columns, "extinction_time": ("species", extinction)},
        coords={"t": t, "species": list(names)},
        attrs={"status": status, "t_end": t_end},
    )


def read_rtol(rtol: Any, least: float, most: float) -> float:
    """``rtol`` as a float within these bounds, or an error."""
    if not least <= finite(rtol, "rtol") <= most:
        low, high = (np.format_float_scientific(bound, trim="-", exp_digits=1) for bound in (least, most))
        raise ModelError(f"rtol must lie between {low} and {high}, not {rtol:g}.")
    return float(rtol)


def _read_times(t: Any) -> Array:
    """An end time, with no axes, or an array of times."""
    try:
        times = np.asarray(t)
    except ValueError:  # rows of different lengths
        times = np.array([])
    if times.ndim == 0:
        return np.array(positive(t, "The end time t"))
    if times.dtype.kind not in "iuf" or times.ndim > 1 or len(times) < 2 or not np.isfinite(times).all():
        raise ModelError(f"t must be an end time, or two or more finite times from the start on, not {shorten(t)}.")
    times = times.astype(float)
    if (wrong := np.flatnonzero(times[1:] <= times[:-1])).size:
        i = wrong[0]
        raise ModelError(f"The times t must increase, but t[{i + 1}] = {times[i + 1]:g} follows {times[i]:g}.")
    finite(float(times[-1]) - float(times[0]), "The span of the times t")
    return times


def _check_start(model: Model, autonomous: Model, start: Array) -> None:
    system, p = compiled_system(autonomous), parameter_vector(autonomous)
    undefined = ~np.isfinite(start_rates(system, start, p))
    if not system.inside(start, p):
        problem = f"is outside the domain. Choose one with {' and '.join(model.domain)}"
    elif undefined.any():
        problem = f"is outside the equations' range: the rate of {model.variables[undefined.argmax()]} is not finite"
    elif abs(start).max() >= CEILING:
        problem = f"is too large. Rescale it to below {CEILING:g}"
    else:
        return
    shown = show(dict(zip(model.variables, start, strict=False)))
    raise ModelError(f"The start {shorten(shown, _SHOWN_START)} {problem}.")
