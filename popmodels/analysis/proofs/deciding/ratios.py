"""Quotients of polynomials, exact and of bounded size. SymPy's own algebra has no limit, and can take hours."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import sympy as sp
from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

# FLINT multiplies, cancels and factors polynomials of these sizes within a second, and z3 decides none larger.
_MOST_TERMS = 20_000
_MOST_PRODUCTS = 4_000_000  # of terms, in one multiplication
_HIGHEST_DEGREE = 200
_MOST_BITS = 20_000  # of a coefficient


class TooHard(Exception):
    """A calculation was given up. The message says why, as a clause such as "the formulas grow too long"."""


def _times(a: fmpq_mpoly, b: fmpq_mpoly) -> fmpq_mpoly:
    if a.total_degree() + b.total_degree() > _HIGHEST_DEGREE:
        raise TooHard(f"a polynomial's degree is above {_HIGHEST_DEGREE}")
    if len(a) * len(b) > _MOST_PRODUCTS or len(product := a * b) > _MOST_TERMS:
        raise TooHard(f"a polynomial grows past {_MOST_TERMS:,} terms")
    if product and max(c.height_bits() for c in product.coeffs()) > _MOST_BITS:
        raise TooHard(f"a number grows past {_MOST_BITS:,} bits")
    return product


@dataclass(frozen=True)
class Ratio:
    """``top/bottom``, in lowest terms and with 1 as the leading coefficient of ``bottom``."""

    top: fmpq_mpoly
    bottom: fmpq_mpoly

    def __post_init__(self) -> None:
        if not self.bottom:
            raise ZeroDivisionError("a ratio's bottom is zero")
        if not self.bottom.is_one():
            common = self.top.gcd(self.bottom) * self.bottom.leading_coefficient()
            object.__setattr__(self, "top", self.top / common)
            object.__setattr__(self, "bottom", self.bottom / common)

    def _like(self, other: Any) -> "Ratio":
        """A polynomial or an exact number as a ratio."""
        one = self.top.context().constant(1)
        return other if isinstance(other, Ratio) else Ratio(one * other, one)

    def __add__(self, other: Any) -> "Ratio":
        other = self._like(other)
        common = self.bottom.gcd(other.bottom)
        mine, theirs = self.bottom / common, other.bottom / common
        return Ratio(_times(self.top, theirs) + _times(other.top, mine), _times(self.bottom, theirs))

    def __mul__(self, other: Any) -> "Ratio":
        other = self._like(other)
        return Ratio(_times(self.top, other.top), _times(self.bottom, other.bottom))

    def __pow__(self, exponent: int) -> "Ratio":
        if exponent < 0:
            return Ratio(self.bottom, self.top) ** -exponent
        result = self._like(1)
        for bit in f"{exponent:b}":
            result = result * result * (self if bit == "1" else 1)
        return result

    def __neg__(self) -> "Ratio":
        return Ratio(-self.top, self.bottom)

    def __sub__(self, other: Any) -> "Ratio":
        return self + -other

    def __rsub__(self, other: Any) -> "Ratio":
        return -self + other

    def __truediv__(self, other: Any) -> "Ratio":
        return self * self._like(other) ** -1

    def __rtruediv__(self, other: Any) -> "Ratio":
        return self**-1 * other

    __radd__, __rmul__ = __add__, __mul__

    def __bool__(self) -> bool:
        return bool(self.top)

    def __hash__(self) -> int:
        return hash((str(self.top), str(self.bottom)))

    def number(self) -> fmpq | None:
        """Its value, if it is a constant."""
        if not self.top.is_constant() or not self.bottom.is_one():
            return None
        return self.top.leading_coefficient() if self.top else fmpq(0)


class RatioField:
    """The ratios in some symbols. A symbol may be any expression that is to be left whole, such as ``exp(x)``."""

    def __init__(self, symbols: Iterable[Any]) -> None:
        self.symbols = tuple(symbols)
        self.context = fmpq_mpoly_ctx.get(("v", max(len(self.symbols), 1)), "lex")
        self._known = {symbol: self.ratio(v) for symbol, v in zip(self.symbols, self.context.gens(), strict=False)}

    def ratio(self, value: Any) -> Ratio:
        """A polynomial or an exact number as a ratio."""
        one = self.context.constant(1)
        return Ratio(one * value, one)

    def of(self, expression: Any) -> Ratio:
        """A SymPy expression as a ratio."""
        if expression not in self._known:
            self._known[expression] = self._convert(sp.sympify(expression, strict=True))
        return self._known[expression]

    def _convert(self, expression: sp.Expr) -> Ratio:
        if expression.is_Rational:
            return self.ratio(fmpq(expression.p, expression.q))
        if expression.is_Pow and expression.exp.is_Integer:
            return self.of(expression.base) ** int(expression.exp)
        if not (expression.is_Add or expression.is_Mul):
            raise TooHard(f"{expression} is not a quotient of polynomials")
        result, *others = map(self.of, expression.args)
        for other in others:
            result = result + other if expression.is_Add else result * other
        return result

    def expanded(self, polynomial: fmpq_mpoly) -> sp.Expr:
        """A polynomial as a SymPy sum."""
        terms = (
            sp.Mul(sp.Rational(int(c.p), int(c.q)), *(s**k for s, k in zip(self.symbols, powers, strict=False) if k))
            for powers, c in polynomial.terms()
        )
        return sp.Add(*terms)

    def expression(self, value: Ratio | fmpq_mpoly) -> sp.Expr:
        """A ratio or a polynomial as SymPy, factored."""
        if isinstance(value, Ratio):
            return self.expression(value.top) / self.expression(value.bottom)
        constant, factors = factors_of(value)
        return sp.Mul(sp.Rational(int(constant.p), int(constant.q)), *(self.expanded(f) ** k for f, k in factors))


def factors_of(polynomial: fmpq_mpoly) -> tuple[fmpq, list[tuple[fmpq_mpoly, int]]]:
    """A constant, and the irreducible factors with their powers, in an order that is the same on every machine."""
    constant, factors = polynomial.factor()
    return constant, sorted(((f, int(k)) for f, k in factors), key=lambda pair: str(pair[0]))


def kernels(*expressions: sp.Expr) -> list[sp.Expr]:
    """The symbols, roots and calls in which the expressions are quotients of polynomials, in a fixed order."""
    found, waiting = set(), list(expressions)
    while waiting:
        part = waiting.pop()
        if part.is_Add or part.is_Mul or (part.is_Pow and part.exp.is_Integer):
            waiting += part.args
        elif not part.is_Rational:
            found.add(part)
    return sorted(found, key=sp.default_sort_key)


def factored(expression: sp.Expr) -> sp.Expr:
    """An expression over one denominator and factored, or as it is if that is too hard."""
    field = RatioField(kernels(expression))
    try:
        return field.expression(field.of(expression))
    except TooHard:
        return expression
