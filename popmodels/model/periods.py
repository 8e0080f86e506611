"""The period of rates that depend on time, from their form: no sampling could rule out a trend or a single pulse."""

import functools
import math
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from popmodels.model.errors import ModelError
from popmodels.model.functions import absolute, floor
from popmodels.model.system import TIME, System

_SAME = 1e-9  # relative difference of equal periods: a season then slips by 1e-5 of its length in 10,000
_MOST_REPEATS = 1000  # of the longest part in a common period: enough for days and years, too few to match by chance
_TURNS = {
    **dict.fromkeys([sp.sin, sp.cos, sp.sec, sp.csc], 2 * sp.pi),
    **dict.fromkeys([sp.tan, sp.cot], sp.pi),
    floor: sp.S.One,
}


class NotPeriodicError(ModelError):
    """Says why rates that depend on time have no period."""


def _slope(e: sp.Expr, periods: set[sp.Expr]) -> sp.Expr:
    """The ``k`` with which ``e - k*t`` repeats. The periods of its parts are added to ``periods``."""
    if e == TIME or not e.has(TIME):
        return sp.Integer(e == TIME)
    slopes = [_slope(part, periods) for part in e.args]
    if e.is_Add:
        return sp.expand(sp.Add(*slopes))
    if not any(slope != 0 for slope in slopes):
        return sp.S.Zero
    if e.is_Mul and sum(part.has(TIME) for part in e.args) == 1:
        return e.as_independent(TIME)[0] * sp.Add(*slopes)
    if e.func not in _TURNS:
        raise NotPeriodicError("its rates have a trend or a single event in time, and do not repeat")
    periods.add(_TURNS[e.func] / slopes[0])
    return slopes[0] if e.func is floor else sp.S.Zero


@functools.lru_cache(maxsize=512)
def part_periods(system: System) -> tuple[sp.Expr, ...]:
    """The period of each wave and sawtooth in the rates and the domain, up to its sign."""
    periods: set[sp.Expr] = set()
    if any(_slope(e, periods) != 0 for e in (*system.blocks.written, *system.margins)):
        raise NotPeriodicError("its rates have a trend in time, and do not repeat")
    if any(period.has(*system.blocks.x) for period in periods):
        raise NotPeriodicError("the pace of its seasons depends on its variables")
    return tuple(sorted(periods, key=str))


def value_of(e: sp.Expr, parameters: Any) -> Any:
    """A formula in the parameters as a number, or as an array if some of them are; NaN where it has no value."""
    symbols = list(e.free_symbols)

    def at(*values: float) -> float:
        number = e.xreplace({s: sp.Float(value) for s, value in zip(symbols, values, strict=True)})
        return float(number) if number.is_real else math.nan

    return np.vectorize(at)(*(parameters[s.name] for s in symbols)) if symbols else at()


@functools.lru_cache(maxsize=512)
def _halved(system: System, period: sp.Expr) -> sp.Expr:
    """Half of ``period`` if a shift by that leaves the rates as they are, as it does ``cos(t)^2``."""

    def shifted(shift: sp.Expr) -> list[sp.Expr]:
        moved = (e.xreplace({TIME: TIME + shift}) for e in (*system.blocks.written, *system.margins))
        waves = (e.replace(lambda a: a.func in _TURNS, lambda a: a.func(sp.expand(a.args[0]))) for e in moved)
        return [e.replace(absolute, sp.Abs) for e in waves]

    return period / 2 if shifted(period / 2) == shifted(sp.S.Zero) else period


def period_formula(system: System, parameters: Any, given: float | None = None) -> sp.Expr:
    """The period as a formula in the parameters that is positive at their values, where it equals ``given``."""
    parts = part_periods(system)
    values = [np.ravel(value_of(part, parameters)) for part in parts]
    if not parts or not all(np.isfinite(each).all() and each.all() for each in values):
        raise NotPeriodicError("a frequency or a period in its rates is zero")
    single = [(part, float(each[0])) for part, each in zip(parts, values, strict=True) if len(each) == 1]
    lengths = abs(np.concatenate(values))
    base, length = max(single, key=lambda pair: abs(pair[1]), default=(sp.Float(lengths.max()), lengths.max()))
    repeats = math.lcm(*(Fraction(each / abs(length)).limit_denominator(10**6).numerator for each in lengths))
    if given is not None and _whole(given / lengths):
        return base * round(given / length)
    if repeats > _MOST_REPEATS or not _whole(repeats * length / lengths):
        listed = " and ".join(f"{each:.10g}" for each in np.unique(lengths))
        raise NotPeriodicError(f"its rates have the periods {listed}, which have no common multiple")
    period = _halved(system, base * repeats * (1 if length > 0 else -1))
    least = float(value_of(period, parameters))
    if given is not None and not _whole(given / least):
        raise NotPeriodicError(f"its rates repeat every {least:.12g}")
    return period if given is None else period * round(given / least)


def _whole(ratios: Any) -> bool:
    return bool(np.all(abs(ratios - np.round(ratios)) <= _SAME * abs(ratios)))
