"""Any formula as a product of polynomials in its symbols and its other parts, such as ``exp(-c*u)`` or a root."""

import functools
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import sympy as sp

from popmodels.analysis.proofs.deciding.ratios import Ratio, RatioField, TooHard, factors_of

MOST_TERMS = 400  # of a factor: it fills a page, and SymPy needs a tenth of a second to build it
_FORMULAS_KEPT = 4096  # several times what the theory of a model with four species asks for


class Factor(NamedTuple):
    """An irreducible polynomial, multiplied out. ``sign`` is 1 if its terms show that it is positive, else 0."""

    base: sp.Expr
    power: int
    sign: int


class Product(NamedTuple):
    constant: sp.Rational
    factors: tuple[Factor, ...]

    @property
    def open(self) -> list[Factor]:
        """The factors whose sign is not plain."""
        return [factor for factor in self.factors if not factor.sign]

    @property
    def zeros(self) -> list[sp.Expr]:
        """The factors above the line that may vanish."""
        return [factor.base for factor in self.open if factor.power > 0]


class Parts:
    """Formulas as ``ratios`` of polynomials in ``parts``: their symbols, and whatever else in them is not rational."""

    def __init__(self, formulas: Iterable[sp.Expr]) -> None:
        formulas = list(formulas)
        if any(map(undefined, formulas)):
            raise TooHard("a formula is not defined")
        others = {other: root_and_power(other) for formula in formulas for other in irrational_parts(formula)}
        symbols = sorted({symbol for formula in formulas for symbol in formula.free_symbols}, key=lambda s: s.name)
        roots = sorted({root for root, _ in others.values()}, key=sp.default_sort_key)
        names = {root: sp.Symbol(f"part#{k}") for k, root in enumerate(roots)}
        field = RatioField([*symbols, *names.values()])
        hidden = {other: names[root] ** power for other, (root, power) in others.items()}
        self.parts: list[sp.Expr] = [*symbols, *roots] or [sp.S.One]
        try:
            self.ratios = [field.of(formula.xreplace(hidden)) for formula in formulas]
            for i, root in enumerate(self.parts):
                if is_square_root(root) and not irrational_parts(root.base):
                    square, own = field.of(root.base), field.of(names[root])
                    self.ratios = [
                        _unsquared(r.top, i, own, square) / _unsquared(r.bottom, i, own, square) for r in self.ratios
                    ]
        except ZeroDivisionError:
            raise TooHard("a formula divides by zero") from None
        self._positive = [bool(part.is_positive) or part.func is sp.exp for part in self.parts]

    def expanded(self, polynomial: Any) -> sp.Expr:
        if len(polynomial) > MOST_TERMS:
            raise TooHard(f"a formula has more than {MOST_TERMS} terms")
        return sp.Add(
            *(
                sp.Mul(_number(c), *(part ** int(k) for part, k in zip(self.parts, powers, strict=True) if k))
                for powers, c in polynomial.terms()
            )
        )

    def sign(self, polynomial: Any) -> int:
        """1 or -1 if all terms have that sign, and one of them cannot vanish; else 0."""
        signs = {1 if c > 0 else -1 for c in polynomial.coeffs()}
        if len(signs) != 1:
            return 0
        unsure = [i for i, positive in enumerate(self._positive) if not positive]
        terms = polynomial.monoms()
        if any(powers[i] % 2 for powers in terms for i in unsure if not is_square_root(self.parts[i])):
            return 0
        return signs.pop() if any(not any(powers[i] for i in unsure) for powers in terms) else 0

    def product(self, ratio: Ratio) -> Product:
        if ratio.top.is_zero():
            return Product(sp.S.Zero, ())
        constant, factors = sp.S.One, []
        for polynomial, side in (ratio.top, 1), (ratio.bottom, -1):
            content, found = factors_of(polynomial)
            constant *= _number(content) ** side
            for base, power in found:
                sign = self.sign(base)
                constant *= (sign or 1) ** int(power)
                factors.append(Factor(self.expanded(base * (sign or 1)), side * int(power), abs(sign)))
        return Product(constant, tuple(factors))

    def coefficients(self, polynomial: Any, part: sp.Expr) -> list[sp.Expr]:
        """Those of each power of one part, from the constant term up."""
        return [self.expanded(each) for each in _by_power(polynomial, self.parts.index(part))]


def _by_power(polynomial: Any, i: int) -> list[Any]:
    groups: list[dict[tuple[int, ...], Any]] = [{} for _ in range(int(polynomial.degrees()[i]) + 1)]
    for powers, c in polynomial.terms():
        groups[int(powers[i])][(*powers[:i], 0, *powers[i + 1 :])] = c
    return [polynomial.context().from_dict(group) for group in groups]


def _unsquared(polynomial: Any, i: int, root: Ratio, square: Ratio) -> Ratio:
    """A polynomial in which the part ``i``, a square root, stands to the first power at most."""
    terms = (square ** (k // 2) * root ** (k % 2) * c for k, c in enumerate(_by_power(polynomial, i)))
    return sum(terms, root * 0)


@functools.lru_cache(maxsize=_FORMULAS_KEPT)
def product_of(formula: sp.Expr) -> Product:
    """The factors of a formula."""
    if not (formula.is_Mul or formula.is_Pow) or irrational_parts(formula):
        parts = Parts([formula])
        return parts.product(parts.ratios[0])
    constant, powers = sp.S.One, Counter[tuple[sp.Expr, int]]()
    for base, power in (each.as_base_exp() if each.is_Pow else (each, 1) for each in sp.Mul.make_args(formula)):
        product = product_of(base)  # apart, since multiplying out and factoring again is slow
        constant *= product.constant**power
        for factor in product.factors:
            powers[factor.base, factor.sign] += factor.power * int(power)
    if undefined(constant):
        raise TooHard("a formula divides by zero")
    factors = (Factor(base, power, sign) for (base, sign), power in powers.items() if power and constant != 0)
    return Product(constant, tuple(factors))


@functools.lru_cache(maxsize=_FORMULAS_KEPT)
def coefficients(polynomial: sp.Expr, part: sp.Expr) -> Sequence[sp.Expr]:
    """The coefficient of each power of ``part`` in a polynomial, from the constant term up."""
    parts = Parts([polynomial])
    (ratio,) = parts.ratios
    if part not in parts.parts or ratio.top.is_zero():
        return (polynomial,)
    return tuple(c / parts.expanded(ratio.bottom) for c in parts.coefficients(ratio.top, part))


def joined(product: Product) -> sp.Expr:
    """A product as one formula."""
    return sp.Mul(product.constant, *(factor.base**factor.power for factor in product.factors))


def tidy(formula: sp.Expr) -> sp.Expr:
    """A formula cancelled and factored, with ``K - D`` in place of ``-(D - K)``."""
    constant, factors = product_of(formula)
    for i, factor in enumerate(factors):
        if constant < 0 and not factor.sign and factor.power % 2 and factor.base.is_Add:
            constant, factors = -constant, (*factors[:i], factor._replace(base=-factor.base), *factors[i + 1 :])
    return joined(Product(constant, factors))


def irrational_parts(formula: sp.Basic) -> set[sp.Expr]:
    """The outermost parts of a formula or condition that are neither sums, products nor whole powers."""
    if formula.is_Symbol or formula.is_Rational:
        return set()
    if formula.is_Add or formula.is_Mul or (formula.is_Pow and formula.exp.is_Integer):
        return set().union(*map(irrational_parts, formula.args))
    return {formula} if isinstance(formula, sp.Expr) else set().union(*map(irrational_parts, formula.args))


def is_square_root(part: sp.Expr) -> bool:
    return bool(part.is_Pow and part.exp == sp.S.Half)


def undefined(formula: sp.Basic) -> bool:
    """Whether putting in zeros has left something like 0/0, ``log(0)`` or a power of 0 that may be negative."""
    return formula.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I, sp.AccumBounds) or any(
        power.base == 0 for power in formula.atoms(sp.Pow)
    )


@functools.lru_cache(maxsize=_FORMULAS_KEPT)
def size(formula: sp.Basic) -> int:
    """The number of symbols and numbers in a formula or condition."""
    return sum(map(size, formula.args)) or 1


def root_and_power(part: sp.Expr) -> tuple[sp.Expr, int]:
    """A part as a whole power of a simpler one, as ``x^(3/2)`` is of ``sqrt(x)``."""
    if part.is_Pow and part.exp.is_Rational:
        return part.base ** sp.Rational(1, part.exp.q), part.exp.p
    if part.is_Pow and part.exp.could_extract_minus_sign():
        return part.base**-part.exp, -1
    return part, 1


def _number(value: Any) -> sp.Rational:
    return sp.Rational(int(value.p), int(value.q))
