"""Which variables may turn negative, for a file that does not say: interval arithmetic on each rate at zero."""

import contextlib
import functools
import math
from collections.abc import Iterable, Mapping

import numpy as np
import sympy as sp

from popmodels.model.functions import absolute, choose, maximum
from popmodels.model.percapita import per_capita_form, without_cancellation
from popmodels.model.system import TIME

# Operations in a sum that is put over one denominator. Each fraction in it can double the expanded numerator, and this
# leaves room for a few saturating terms.
_MAX_COMBINED = 20

Enclosure = tuple[float, float]  # the least and the greatest value that something can have
_ANY = (-math.inf, math.inf)
_INCREASING = {
    **{getattr(sp, name): getattr(np, name) for name in ("exp", "sinh", "tanh")},
    sp.atan: math.atan,
    sp.erf: math.erf,
    sp.log: lambda a: np.log(max(a, 0.0)),
    maximum: max,
}
_RANGES = {sp.sin: (-1.0, 1.0), sp.cos: (-1.0, 1.0), sp.cosh: (1.0, math.inf), absolute: (0.0, math.inf)}


def signed_variables(rates: Mapping[sp.Symbol, sp.Expr], values: Mapping[sp.Symbol, float]) -> list[str]:
    """The names of the variables that may turn negative. ``values`` holds the parameters and the start.

    The others start non-negative, and none of them has a negative rate at zero while they all are non-negative.
    """
    known = {s: (0.0, math.inf) if s in rates else (value, value) for s, value in values.items()}
    known[TIME] = 0.0, math.inf
    uses = {x: rate.free_symbols for x, rate in rates.items()}
    signed = {x for x in rates if values[x] < 0}
    doubtful = set(rates) - signed
    while doubtful:
        known |= dict.fromkeys(signed, _ANY)
        found = {x for x in doubtful if not _AtZero(x, known).is_non_negative(rates[x])}
        signed |= found
        doubtful = {x for x in rates if x not in signed and uses[x] & found}
    return [x.name for x in rates if x in signed]


class _AtZero:
    """Interval arithmetic at ``x = 0``. What is infinite there raises ArithmeticError."""

    def __init__(self, x: sp.Symbol, known: Mapping[sp.Symbol, Enclosure]) -> None:
        self.x, self.known = x, known
        self.bounds = functools.cache(self._bounds)

    def is_non_negative(self, rate: sp.Expr) -> bool:
        with contextlib.suppress(ArithmeticError), np.errstate(all="ignore"):
            return self.bounds(rate)[0] >= 0
        return False

    def _bounds(self, e: sp.Expr) -> Enclosure:
        try:
            low, high = self._evaluate(e)
            if not (low < math.inf and high > -math.inf):
                raise ArithmeticError
        except ArithmeticError:
            signed = [s for s in e.free_symbols if self.known[s][0] < 0]
            if not e.is_Mul or per_capita_form(without_cancellation(e), self.x, signed) is None:
                raise
            return 0.0, 0.0  # a limit, as of x*log(K/x)
        if e.is_Add and low < 0 and sp.count_ops(e) <= _MAX_COMBINED:
            # 1 - y/(1 + y) shows its sign only as one fraction.
            above, below = e.as_numer_denom()
            if below.has(sp.Add) and not (above := sp.expand_mul(above)).as_numer_denom()[1].has(sp.Add):
                low = max(low, _product([self.bounds(above), _power(self.bounds(below), (-1.0, -1.0))])[0])
        return low, high

    def _evaluate(self, e: sp.Expr) -> Enclosure:
        if e == self.x:
            return 0.0, 0.0
        if not e.args:
            return self.known[e] if e.is_Symbol else (float(e), float(e))
        if e.func is choose:
            test, if_positive, otherwise = e.args
            low, high = self.bounds(test)
            possible = ([if_positive] if high > 0 else []) + ([otherwise] if low <= 0 else [])
            sides = [self.bounds(side) for side in possible]
            return min(low for low, _ in sides), max(high for _, high in sides)
        parts = [self.bounds(argument) for argument in e.args]
        if e.is_Add:
            return self._sum(e)
        if e.is_Mul:
            return _product(parts)
        if e.is_Pow:
            return _power(*parts)
        if e.func in _INCREASING:
            low, high = (float(_INCREASING[e.func](*ends)) for ends in zip(*parts, strict=True))
            return low, high
        if all(low == high for low, high in parts) and (value := e.func(*(low for low, _ in parts))).is_real:
            return float(value), float(value)
        return _RANGES.get(e.func, _ANY)

    def _sum(self, e: sp.Expr) -> Enclosure:
        """Add like terms first: ``a*y - b*y`` has the sign of ``a - b``."""
        like: dict[sp.Expr, float] = {}
        for term in e.args:
            numbers = [f for f in sp.Mul.make_args(term) if not f.has(self.x) and len(set(self.bounds(f))) == 1]
            rest = sp.Mul(*(f for f in sp.Mul.make_args(term) if f not in numbers))
            like[rest] = like.get(rest, 0.0) + math.prod(self.bounds(f)[0] for f in numbers)
        terms = [_product([(number, number), self.bounds(rest)]) for rest, number in like.items()]
        return sum(low for low, _ in terms), sum(high for _, high in terms)


def _product(factors: Iterable[Enclosure]) -> Enclosure:
    result = (1.0, 1.0)
    for factor in factors:
        corners = [a * b if a and b else 0.0 for a in result for b in factor]  # an infinite end is never reached
        result = min(corners), max(corners)
    return result


def _power(base: Enclosure, exponent: Enclosure) -> Enclosure:
    (low, high), k = base, exponent[0]
    if k != exponent[1] or k % 1:  # defined only where the base is not negative
        low, high = max(low, 0.0), max(high, 0.0)
    elif k < 0 and low < 0 <= high:
        return _ANY if k % 2 else (0.0, math.inf)
    bases = [low + 0.0, high + 0.0, *([0.0] if low < 0 < high else [])]  # adding zero turns -0 into 0
    corners = [float(np.power(a, b)) for a in bases for b in exponent]
    return min(corners), max(corners)
