"""Formulas in ball arithmetic: each result is a range that is sure to hold the true value.

Rational arithmetic stays exact for as long as it can. Call everything here inside `exact_roots.precision`.
"""

import math
from collections.abc import Callable, Collection, Mapping
from fractions import Fraction
from functools import reduce
from typing import Any

import sympy as sp
from flint import arb, fmpq

from popmodels.model.errors import shorten
from popmodels.model.functions import absolute, choose, maximum

MAX_EXACT_BITS = 100_000  # of a fraction; beyond this a ball serves as well, and its cost does not grow
MAX_MAGNITUDE = 100_000  # binary exponent of a ball's ends, which as fractions take that many bits

Number = Any  # an arb, or an exact fmpq


class NoBall(Exception):
    """A formula may be undefined or not smooth on the given balls; the message says which part."""


def _where(test: arb, a: arb, b: arb) -> arb:
    return a if test > 0 else b if test <= 0 else a.union(b)


def _power(base: arb, exponent: arb) -> arb:
    if exponent.is_exact() and exponent.is_integer():
        return base**exponent if not base.contains(0) or exponent < 0 else _power_near_zero(base, exponent)
    if base.is_zero() and exponent > 0:
        return base
    return base**exponent if base > 0 else arb.nan()


def _power_near_zero(base: arb, exponent: arb) -> arb:
    """Arb takes a logarithm for some whole powers, which fails on a ball that holds zero."""
    return arb(1) if exponent.is_zero() else arb(0, (base.abs_upper() ** exponent).abs_upper())


def _total(function: Callable[..., arb]) -> Callable[..., arb]:
    """Arb bounds the sine of anything, even of what is undefined. Here that stays undefined."""
    return lambda *balls: function(*map(arb, balls)) if all(arb(b).is_finite() for b in balls) else arb.nan()


def _of_reciprocal(name: str) -> Callable[[arb], arb]:
    return lambda a: arb.nan() if a.contains(0) else getattr(1 / a, name)()


_DIRECT = ["sin", "cos", "tan", "sec", "csc", "cot", "sinh", "cosh", "tanh", "sech", "csch", "coth"]
_INVERSES: dict[str, Callable[..., arb]] = {
    **{name: getattr(arb, "a" + name) for name in ["sin", "cos", "tan", "sinh", "cosh", "tanh"]},
    **{name: _of_reciprocal("a" + other) for name, other in [("sec", "cos"), ("csc", "sin"), ("cot", "tan")]},
    **{name: _of_reciprocal("a" + other) for name, other in [("sech", "cosh"), ("csch", "sinh"), ("coth", "tanh")]},
}
_FUNCTIONS: dict[str, Callable[..., arb]] = {
    **{name: getattr(arb, name) for name in ["exp", "sqrt", "erf", "log1p", "expm1", *_DIRECT]},
    **{arc + name: function for arc in ("a", "arc") for name, function in _INVERSES.items()},
    "cbrt": lambda a: _power(a, arb(1) / 3),
    "atan2": lambda y, x: arb.nan() if x.contains(0) and y.contains(0) else arb.atan2(y, x),
    "log": lambda a, base=None: a.log() if base is None else a.log() / base.log(),
    "ln": arb.log,
    "log2": lambda a: a.log_base(2),
    "log10": lambda a: a.log_base(10),
    "abs": abs,
    "max": lambda *balls: reduce(arb.max, balls),
    "min": lambda *balls: reduce(arb.min, balls),
    "floor": arb.floor,
    "mod": lambda a, b: a - b * (a / b).floor(),
    "sign": arb.sgn,
    "heav": lambda a: _where(-a, arb(0), arb(1)),
    "where": _where,  # its first argument is a margin, which is positive where the comparison holds
}

#: Each function of the formula language, by name. The result is not finite wherever the function may be undefined.
BALL_FUNCTIONS = {name: _total(function) for name, function in _FUNCTIONS.items()}

# Functions that are defined at the ends of their range, and have no derivative there.
_STEEP_AT_ONE = (sp.asin, sp.acos, sp.asec, sp.acsc, sp.acosh, sp.asech)


def ends(value: Number) -> tuple[Fraction, Fraction]:
    """The least and the greatest number in a finite ball, exactly."""
    if isinstance(value, fmpq):
        return (Fraction(int(value.p), int(value.q)),) * 2
    parts = [part.man_exp() for part in (value.mid(), value.rad())]
    if any(abs(exponent) > MAX_MAGNITUDE for _, exponent in parts):
        raise NoBall("a number is too large or too small to write out")
    middle, radius = (int(mantissa) * Fraction(2) ** int(exponent) for mantissa, exponent in parts)
    return middle - radius, middle + radius


class Balls:
    """The values of formulas where each symbol lies in a ball. Calling it gives one, or raises `NoBall`.

    A formula is refused unless it is analytic in the symbols ``smooth_in``, on and around the balls.
    """

    def __init__(self, values: Mapping[Any, Number], smooth_in: Collection[sp.Symbol] = ()) -> None:
        self._known, self._smooth_in = dict(values), frozenset(smooth_in)

    def __call__(self, e: Any) -> Number:
        if e not in self._known:
            value = self._value(e)
            if isinstance(value, fmpq) and value.height_bits() > MAX_EXACT_BITS:
                value = arb(value)
            if isinstance(value, arb) and not value.is_finite():
                raise NoBall(f"{shorten(str(e))} may be undefined")
            self._known[e] = value
        return self._known[e]

    def _value(self, e: Any) -> Number:
        if e.is_Rational:
            return fmpq(e.p, e.q)
        if e in (sp.pi, sp.E):
            return arb.pi() if e == sp.pi else arb.const_e()
        if e.func is choose:  # the branch that is not taken need not be defined
            test = self(e.args[0])
            self._require_smooth(e, test > 0 or test < 0, e.args[0])
            if test > 0 or test <= 0:
                return self(e.args[1 if test > 0 else 2])
            return arb(self(e.args[1])).union(arb(self(e.args[2])))
        parts = [self(part) for part in e.args]
        if e.is_Add or e.is_Mul:
            return sum(parts) if e.is_Add else fmpq(0) if any(part == 0 for part in parts) else math.prod(parts)
        if e.is_Pow:
            return self._power(e, *parts)
        return self._function(e, parts)

    def _power(self, e: Any, base: Number, exponent: Number) -> Number:
        whole = isinstance(exponent, fmpq) and exponent.q == 1
        self._require_smooth(e, base > 0 or whole, e.base)
        self._require_smooth(e, base > 0 or (base == 0 and exponent > 0), e.exp)
        if whole and isinstance(base, fmpq) and base != 0 and base.height_bits() * abs(exponent) <= MAX_EXACT_BITS:
            return base ** int(exponent.p)
        return _power(arb(base), arb(exponent))

    def _function(self, e: Any, parts: list[Number]) -> Number:
        name = {absolute: "abs", sp.Abs: "abs", maximum: "max"}.get(e.func, e.func.__name__)
        if name not in BALL_FUNCTIONS:
            raise NoBall(f"{shorten(str(e))} has no value in ball arithmetic")
        if name in ("abs", "sign"):
            self._require_smooth(e, parts[0] > 0 or parts[0] < 0, e)
        elif name == "floor":
            self._require_smooth(e, not arb(parts[0]).contains_integer(), e)
        elif name == "max":
            self._require_smooth(e, any(sum(a > b for b in parts) == len(parts) - 1 for a in parts), e)
        elif name == "atan2":
            self._require_smooth(e, parts[0] > 0 or parts[0] < 0 or parts[1] > 0, e)
        elif e.func in _STEEP_AT_ONE:
            self._require_smooth(e, abs(parts[0]) < 1 or abs(parts[0]) > 1, e)
        return BALL_FUNCTIONS[name](*parts)

    def _require_smooth(self, e: Any, smooth: bool, argument: Any) -> None:
        if not smooth and argument.free_symbols & self._smooth_in:
            raise NoBall(f"{shorten(str(e))} may switch or have no derivative")
