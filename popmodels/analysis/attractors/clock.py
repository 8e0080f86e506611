"""The two variables that keep the seasons: those that `seasonal` adds, or an oscillator that the user wrote."""

import functools

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from popmodels.compile.system import compiled_system
from popmodels.model.errors import ModelError
from popmodels.model.model import Model, parameter_vector, system_of
from popmodels.model.seasons import depends_on_time, oscillator
from popmodels.model.system import SINE, TIME, TINY, System
from popmodels.solve.workspace import Array

PHASES = (0.1873, 0.6873)  # at which time is stopped for guesses: opposite, and where no season is likely to jump
_WHOLE = 1e-6  # of a season: a period this near a whole number of them is one, to the error of shooting
_ROUNDING = 1e-13  # two lengths of a season that agree so well differ only by how they were computed


def clock_of(model: Model, start: Array) -> list[int]:
    """The positions of the clock in an autonomous model; none if it has no seasons from this start."""
    if model.variables[-1] == SINE:
        return [len(start) - 2, len(start) - 1]
    found = oscillator(model, start) if model.signed else None
    return list(found.positions) if found else []


def with_time(model: Model) -> Model:
    """``model`` with ``t`` in place of an oscillator that makes its seasons, if it has one that is not at rest."""
    found = oscillator(model)
    unstarted = None if found else oscillator(model, np.ones(len(model.variables)))
    if unstarted and not model.initial.keys() & {*unstarted.variables}:
        names = " and ".join(unstarted.variables)
        raise ModelError(f"{names} make seasons whose amplitude comes from their start. Give the model one.")
    return found.forced if found else model


def with_clock(x: Array) -> Array:
    """The states of a model with time as those of its `seasonal` form, at the beginning of a season."""
    return np.concatenate([x, np.broadcast_to([1.0, 0.0], (*x.shape[:-1], 2))], axis=-1)


def parameters_for(running: Model, model: Model, p: Array) -> Array:
    """Parameter vectors of ``model`` as those of its `seasonal` form. In matrix form they begin differently."""
    head, first = (min(system_of(each).offsets.values(), default=0) for each in (running, model))
    return np.column_stack([np.tile(parameter_vector(running)[:head], (len(p), 1)), p[:, first:]])


def rotation(model: Model, clock: list[int], p: Array) -> Array:
    """The matrix by which the clock turns, for each row of ``p``: its slopes at its centre, less any growth."""
    centre = np.full((*p.shape[:-1], len(model.variables)), TINY)
    slopes = compiled_system(model).jacobian(centre, p)[..., clock, :][..., clock]
    return slopes - np.einsum("...ii", slopes)[..., None, None] * np.eye(2) / 2


@np.errstate(all="ignore")
def whole_seasons(period: Array, turning: Array, known: float | None) -> tuple[Array, Array]:
    """Periods made exact, and the seasons in each; NaN for one of the model's own. ``known`` is a season's length."""
    length = 2 * np.pi / np.sqrt(np.linalg.det(turning))
    length = np.where(np.isclose(length, known or np.nan, _ROUNDING, 0), known or np.nan, length)
    seasons = np.rint(period / length)
    whole = (abs(period / length - seasons) < _WHOLE) & (seasons > 0)
    return np.where(whole, seasons * length, period), np.where(whole, seasons, np.nan)


def in_seasons(count: float) -> str:
    return f"{count:.0f} season{'s' * bool(count > 1)}"


def time_to_phase(turning: Array, now: Array, then: Array) -> float:
    """How long a clock takes to turn from one state to the direction of another."""
    pace = np.sqrt(np.linalg.det(turning))
    cosine, sine = np.linalg.solve(np.column_stack([now, turning @ now / pace]), then)
    return float(np.arctan2(sine, cosine) % (2 * np.pi) / pace)


def frozen(model: Model, phase: float = 0.0) -> Model:
    """``model`` with its time as one more parameter, the last, which stands at this share of a season."""
    if not depends_on_time(model):
        return model
    parameters = {**model.parameters, "t": phase * (model.period or 1)}
    return Model(model.equations, parameters, initial=model.initial, domain=model.domain, signed=model.signed)


def unless_idle(model: Model) -> Model:
    """``model`` itself, or its `frozen` form if its seasons do nothing, as when their amplitude is zero."""
    present = np.ones((1, len(model.variables)), bool)
    return (
        frozen(model) if depends_on_time(model) and not felt(model, present, parameter_vector(model)[None]) else model
    )


def felt(model: Model, present: NDArray[np.bool_], p: Array) -> NDArray[np.bool_]:
    """For each row, whether the populations that are ``present`` feel the seasons of a model with time."""
    if (system := system_of(model)).groups:
        return np.ones(len(p), bool)
    absent = np.zeros(present.shape, bool)
    for members in map(list, system.populations):
        absent[:, members] |= ~present[:, members].any(1, keepdims=True)
    patterns, which = np.unique(np.column_stack([absent, p == 0]), axis=0, return_inverse=True)
    return np.array([_has_time(system, tuple(zeros)) for zeros in patterns.tolist()], bool)[which]


@functools.lru_cache(maxsize=512)
def _has_time(system: System, zeros: tuple[bool, ...]) -> bool:
    """Whether time remains when these variables and parameters are zero, or that cannot be told."""
    values = {symbol: sp.S.Zero for symbol, zero in zip((*system.x, *system.p), zeros, strict=True) if zero}
    return any(e.xreplace(values).has(TIME, sp.nan, sp.zoo) for e in (*system.written, *system.margins))
