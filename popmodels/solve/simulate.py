"""Follow a model through time."""

import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from popmodels.compile.system import compiled_system
from popmodels.model.display import show
from popmodels.model.errors import ModelError, finite, positive, shorten
from popmodels.model.model import Model, parameter_vector, require_model, start_vector
from popmodels.solve.trajectory import RTOL, integrate, step_budget
from popmodels.solve.workspace import CEILING, Array

# Below this range, rounding swamps the error estimate. Above it, steps are too rough to locate edges and extinctions.
_RTOLS = (1e-14, 1e-6)
_SHOWN_START = 200  # characters in a message: about two lines


def simulate(
    model: Model, t: Any, initial: Any = None, *, rtol: float = RTOL, max_steps: int | None = None
) -> xr.Dataset:
    """Solve the model's equations from a start.

    Parameters
    ----------
    model
        The model.
    t
        An end time: the run starts at 0, and the result has enough points, unevenly spaced, for a smooth plot. Or an
        increasing array of times: the run starts at the first, and the result has exactly these.
    initial
        The start, as in ``{"x": 1, "y": 0.5}``. What it leaves out comes from the model's default start.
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
    times, start = _read_times(t), start_vector(require_model(model), initial)
    rtol = read_rtol(rtol, *_RTOLS)
    if max_steps is None:
        max_steps = step_budget(len(start))
    elif finite(max_steps, "max_steps") < 1 or not (isinstance(max_steps, Integral) or max_steps % 1 == 0):
        raise ModelError(f"max_steps must be a whole number, 1 or more, not {shorten(max_steps)}.")
    _check_start(model, start)
    run = integrate(model, start, times, rtol=rtol, max_steps=int(max_steps))
    if run.status == "stalled":
        reason = (
            f"it used all its {run.steps} steps. Ask for a shorter time or a larger max_steps"
            if run.steps >= max_steps
            else "its steps stopped advancing. They do where the rates jump and point at the jump from both sides "
            "(smooth the switch, for example with tanh), or where the state hugs the edge of the equations' range"
        )
        warnings.warn(f"The run stalled at t = {run.t_end:.6g}: {reason}.", RuntimeWarning, stacklevel=2)
    return as_dataset(model.variables, run.t, run.x, run.extinction_time, run.status, run.t_end)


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


def _check_start(model: Model, start: Array) -> None:
    system, p = compiled_system(model), parameter_vector(model)
    undefined = ~np.isfinite(system.growth(start, p)) & ~(system.invariant & (start == 0))
    if not system.inside(start, p):
        problem = f"is outside the domain. Choose one with {' and '.join(model.domain)}"
    elif undefined.any():
        problem = f"is outside the equations' range: the rate of {model.variables[undefined.argmax()]} is not finite"
    elif abs(start).max() >= CEILING:
        problem = f"is too large. Rescale it to below {CEILING:g}"
    else:
        return
    shown = show(dict(zip(model.variables, start, strict=True)))
    raise ModelError(f"The start {shorten(shown, _SHOWN_START)} {problem}.")
