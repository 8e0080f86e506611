"""Time in the rates. The tools work on autonomous models, so a model with time gets a clock among its variables."""

import functools
import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from popmodels.model.errors import ModelError
from popmodels.model.model import Model, read_start, season_formula, system_of
from popmodels.model.periods import NotPeriodicError, part_periods, value_of
from popmodels.model.printing import formula_text
from popmodels.model.system import CLOCK, COSINE, SINE, TIME, System

# In one season a distance from the unit circle shrinks by exp(-DRAW): enough to undo the solver's drift, too little to
# be stiff, and not round, so that it equals no multiplier of the model's own.
DRAW = 4.7
_HIGHEST_HARMONIC = 6  # written as a polynomial; beyond it atan2 is shorter, and loses fewer digits


def depends_on_time(model: Model) -> bool:
    """Whether ``t`` stands for time in the rates or the domain."""
    return system_of(model).timed


def require_autonomous(model: Model, tool: str) -> Model:
    """``model`` itself, or an error that says why ``tool`` cannot take rates that depend on time, and what can."""
    if depends_on_time(model):
        others = "simulate or sweep" if model.period is None else "outcomes, limit_cycle, bifurcations or simulate"
        raise ModelError(
            f"{tool} needs rates that do not depend on time, and this model has t in its equations. "
            f"Use {others}, or write the model with a constant in place of t."
        )
    return model


def clocked(model: Model, start_time: float = 0.0) -> Model:
    """``model`` with the time as one more variable, the last. A model without time is given back as it is."""
    if not depends_on_time(model):
        return model
    return _rewritten(model, _with_clock(system_of(model)), {CLOCK: start_time})


def seasonal(model: Model, tool: str = "outcomes", varying: Collection[str] = ()) -> Model:
    """``model`` with two more variables, the last: the cosine and sine of the season's phase, which start at (1, 0).

    It holds at other values of the parameters too. Name those that will change as ``varying``: it is an error if they
    would put one wave out of step with another. A model without time is given back as it is.
    """
    if not depends_on_time(model):
        return model
    try:
        period = season_formula(model)
        for part in part_periods(system_of(model)):
            if moved := sorted({s.name for s in sp.cancel(part / period).free_symbols} & {*varying}):
                raise NotPeriodicError(f"its seasons lose their common period as {moved[0]} varies")
    except NotPeriodicError as error:
        raise ModelError(
            f"{tool} needs a model that is periodic in time, but {error}. Use simulate or sweep."
        ) from None
    return _rewritten(model, _with_phase(system_of(model), period), {COSINE: 1.0, SINE: 0.0})


def clock_exponents(period: float) -> tuple[float, float]:
    """The two Floquet or Lyapunov exponents that `seasonal` adds: along its circle, and towards it.

    Nothing drives the clock, so the model's own are those of the Jacobian without its last two rows and columns.
    """
    return 0.0, -DRAW / period


class _Texts(NamedTuple):
    """The equations that are new or differ from the user's, and the whole domain."""

    equations: dict[str, str]
    domain: list[str]


def _rewritten(model: Model, texts: _Texts, clock: dict[str, float]) -> Model:
    if taken := clock.keys() & {*model.equations, *model.parameters}:
        raise ModelError(f"A model with time needs the name {min(taken)} for its clock. Rename yours.")
    equations, initial = {**model.equations, **texts.equations}, {**model.initial, **clock}
    return Model(equations, model.parameters, initial=initial, domain=texts.domain, signed=(*model.signed, *clock))


def _texts(system: System, rewrite: Any, clock: Mapping[str, sp.Expr]) -> _Texts:
    pairs = zip(system.blocks.x, system.blocks.written, strict=True)
    rates = {x.name: new for x, rate in pairs if (new := rewrite(rate)) != rate} | dict(clock)
    edges = zip(system.margins, system.strict, strict=True)
    domain = [f"{formula_text(rewrite(margin))} {'>' if strict else '>='} 0" for margin, strict in edges]
    return _Texts({name: formula_text(rate) for name, rate in rates.items()}, domain)


@functools.lru_cache(maxsize=128)
def _with_clock(system: System) -> _Texts:
    return _texts(system, lambda e: e.xreplace({TIME: sp.Symbol(CLOCK, real=True)}), {CLOCK: sp.S.One})


@functools.lru_cache(maxsize=128)
def _with_phase(system: System, period: sp.Expr) -> _Texts:
    c, s, angle = sp.Symbol(COSINE, real=True), sp.Symbol(SINE, real=True), sp.Dummy(real=True)
    pace = 2 * sp.pi / period

    def harmonic(wave: sp.Expr) -> sp.Expr:
        """``cos(k*angle + shift)``, or its sine, as a polynomial in ``c`` and ``s``."""
        k, shift = sp.cancel(wave.args[0].diff(angle)), wave.args[0].xreplace({angle: 0})
        if not k.is_Integer or abs(k) > _HIGHEST_HARMONIC or any(a.has(angle) for a in wave.args[0].atoms(sp.Function)):
            return wave
        cosine, sine = sp.expand((c + sp.I * sp.sign(k) * s) ** abs(k)).as_real_imag()
        return cosine * wave.func(shift) + sine * wave.func(shift + sp.pi / 2)

    def rewrite(e: sp.Expr) -> sp.Expr:
        e = e.xreplace({TIME: angle / pace}).replace(lambda a: a.func in (sp.sin, sp.cos) and a.has(angle), harmonic)
        return e.xreplace({angle: sp.atan2(s, c)})

    draw = sp.Rational(repr(DRAW)) / (2 * period) * (1 - c**2 - s**2)
    return _texts(system, rewrite, {COSINE: draw * c - pace * s, SINE: draw * s + pace * c})


class Oscillator(NamedTuple):
    """A season written as two variables, which drive the others and which nothing drives.

    Attributes
    ----------
    variables, positions
        Their names, and their places in the state.
    period
        The length of a season, at the model's values.
    neutral
        Their amplitude comes from the start. Otherwise they are drawn to one circle.
    forced
        The same model with ``t`` and without these two, which are on the cycle that their start leads to. Its period
        follows the parameters, and `seasonal` takes it.
    """

    variables: tuple[str, str]
    positions: tuple[int, int]
    period: float
    neutral: bool
    forced: Model


def oscillator(model: Model, initial: Any = None) -> Oscillator | None:
    """The season that a model has as an oscillator, if it has exactly one, and that does not start at rest.

    The oscillator starts as in ``initial``, or else as in the model. One with a circle needs no start.
    """
    system = system_of(model)
    if len(found := _oscillators(system)) != 1 or "t" in model.parameters:
        return None
    (i, j), turning, radius = found[0]
    names = system.variables[i], system.variables[j]
    given = {**model.initial, **read_start(model, initial)}
    start = sp.Matrix([sp.Rational(repr(float(given.get(name, 0)))) for name in names])
    if radius is not None and not any(name in given for name in names):
        start = sp.Matrix([1, 0])
    pace = sp.sqrt(sp.factor(turning.det())).replace(sp.Abs, lambda a: a)  # its sign cancels below
    speed = abs(value_of(pace, model.parameters))
    if start.is_zero_matrix or not speed > 0 or (radius is not None and not value_of(radius, model.parameters) > 0):
        return None
    if radius is not None:
        u, v = system.x[i], system.x[j]
        if not value_of(system.written[i].diff(u).xreplace({u: radius, v: 0}), model.parameters) < 0:
            return None  # the circle repels
        start = start * radius / start.norm()
    path = start * sp.cos(pace * TIME) + turning * start / pace * sp.sin(pace * TIME)
    texts = _texts(system, lambda e: e.xreplace({system.x[i]: path[0], system.x[j]: path[1]}), {})
    forced = Model(
        {name: rate for name, rate in {**model.equations, **texts.equations}.items() if name not in names},
        model.parameters,
        initial={name: value for name, value in given.items() if name not in names},
        domain=texts.domain,
        signed=[name for name in model.signed if name not in names],
    )
    return Oscillator(names, (i, j), 2 * math.pi / float(speed), radius is None, forced)


@functools.lru_cache(maxsize=512)
def _oscillators(system: System) -> list[tuple[tuple[int, int], sp.Matrix, sp.Expr | None]]:
    """Each oscillator's positions, the matrix of its rotation, and the radius of its circle if it has one."""
    if system.timed or system.groups:
        return []
    found: list[tuple[tuple[int, int], sp.Matrix, sp.Expr | None]] = []
    for i, j in itertools.combinations(np.flatnonzero(~system.density).tolist(), 2):
        u, v, rates = system.x[i], system.x[j], sp.Matrix([system.written[i], system.written[j]])
        others = [k for k in range(system.n) if k not in (i, j)]
        if any(rates.has(system.x[k]) for k in others) or not any(system.written[k].has(u, v) for k in others):
            continue
        linear = rates.jacobian([u, v])
        if not linear.has(u, v) and rates.xreplace({u: 0, v: 0}).is_zero_matrix and sp.expand(linear.trace()) == 0:
            found.append(((i, j), linear, None))
            continue
        pace = sp.cancel((u * rates[1] - v * rates[0]) / (u**2 + v**2))
        growth, r = sp.cancel((u * rates[0] + v * rates[1]) / (u**2 + v**2)), sp.Dummy(positive=True)
        if pace.has(u, v) or sp.cancel(u * growth.diff(v) - v * growth.diff(u)) != 0:
            continue
        along = sp.numer(sp.cancel(growth.xreplace({u: r, v: 0})))
        for power in (1, 2):  # growth falls with the radius, or with its square
            slope = sp.cancel(along.diff(r) / (power * r ** (power - 1)))
            if slope != 0 and not slope.has(r):
                radius = sp.root(sp.cancel(-along.xreplace({r: 0}) / slope), power)
                found.append(((i, j), sp.Matrix([[0, -pace], [pace, 0]]), radius))
    return found
