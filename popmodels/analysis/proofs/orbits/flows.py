"""What the arguments about all orbits share: the flow on its closed region, its terms, and sampled parameters.

Samples only choose what to try. Nothing is claimed on their word.
"""

import functools
import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from popmodels.analysis.proofs.deciding.prove import Budget, follows
from popmodels.analysis.proofs.deciding.ratios import TooHard
from popmodels.analysis.proofs.local.setting import Setting
from popmodels.model.model import system_of

_MOST_TERMS = 200  # of one rate multiplied out; a textbook's have under 20
_MOST_REDUCTIONS = 6  # ways to eliminate variables by the totals: all of them, for one total in six variables
_SPREAD = 1.2  # of the logarithm of a sampled value: wide enough to meet every case of a four-level food chain
ROUNDING = 1e-9  # share of its terms below which a sampled sum counts as zero

Values = Mapping[sp.Symbol, np.ndarray]


@dataclass(frozen=True)
class Flow:
    """Rates on the region where no density and no margin is negative, after some variables may have been left out."""

    setting: Setting
    rates: dict[sp.Symbol, sp.Expr]
    margins: tuple[sp.Expr, ...]
    budget: Budget
    given: tuple[Boolean, ...]
    steps: tuple[str, ...] = ()  # why it is enough to study these rates
    eliminated: dict[sp.Symbol, sp.Expr] = field(default_factory=dict)  # by the totals

    @classmethod
    def of(cls, setting: Setting, share: float) -> "Flow":
        margins = tuple(margin for margin, _ in setting.margins)
        return cls(setting, dict(zip(setting.x, setting.rates, strict=True)), margins, Budget(share), setting.given)

    @property
    def x(self) -> tuple[sp.Symbol, ...]:
        return tuple(self.rates)

    def assuming(self, *conditions: Boolean) -> "Flow":
        return replace(self, given=(*self.given, *conditions))

    def fresh(self, name: str, positive: bool | None = True) -> sp.Symbol:
        """A symbol whose name the model does not use."""
        while name in self.setting.symbols:
            name += "_"
        return sp.Symbol(name, positive=True) if positive else sp.Symbol(name, real=True)

    def shows(self, claim: Any, *given: Boolean) -> bool:
        """Whether the claim is proved. Its symbols have the signs that SymPy knows them to have."""
        if claim == sp.true:
            return True
        hypotheses = [each for each in (*self.given, *given) if each != sp.true]
        symbols = set().union(*(each.free_symbols for each in (claim, *hypotheses)))
        signed = sorted(symbol.name for symbol in symbols if not symbol.is_positive)
        return follows(claim, hypotheses, signed, self.budget) is True

    def closure(self, positive: Collection[sp.Symbol] = ()) -> tuple[dict[sp.Symbol, sp.Symbol], list[Boolean]]:
        """Symbols that may be zero for the densities not in ``positive``, and the region as conditions on them."""
        closed = {x: sp.Symbol(x.name, real=True) for x in self.x if x.is_positive and x not in positive}
        return closed, [margin.xreplace(closed) >= 0 for margin in (*closed, *self.margins)]

    def smooth(self, expressions: Iterable[sp.Expr], positive: Collection[sp.Symbol] = ()) -> bool:
        """Whether the expressions are analytic all over the region, with its edges except those of ``positive``."""
        closed, region = self.closure(positive)
        claims = []
        for part in sp.preorder_traversal(sp.Tuple(*expressions)):
            if isinstance(part, sp.Tuple) or not part.args or not part.has(*self.x):
                continue
            if isinstance(part, sp.log) or (part.is_Pow and not part.exp.is_Integer):
                claims.append(part.args[0].xreplace(closed) > 0)
            elif part.is_Pow and part.exp < 0:
                claims.append(sp.Ne(part.base.xreplace(closed), 0))
            elif not isinstance(part, sp.Add | sp.Mul | sp.Pow | sp.exp | sp.tanh | sp.sin | sp.cos | sp.atan):
                return False
        return all(self.shows(claim, *region) for claim in dict.fromkeys(claims))

    def along(self, function: sp.Expr) -> sp.Expr:
        """The derivative along orbits."""
        return sp.Add(*(function.diff(x) * rate for x, rate in self.rates.items()))

    def flat(self, margin: sp.Expr) -> bool:
        return not any(margin.diff(x).has(*self.x) for x in self.x)

    def inside(self, margins: Iterable[sp.Expr]) -> list[Boolean]:
        """Margins as conditions on a start: strict where the domain's are."""
        strict = {margin for margin, is_strict in self.setting.margins if is_strict}
        return [margin > 0 if margin in strict else margin >= 0 for margin in margins]

    def leak(self) -> sp.Symbol | None:
        """A density whose rate is not shown to be at least zero where it is zero."""
        vanishing = dict(zip(self.setting.x, system_of(self.setting.model).invariant, strict=True))
        for x, rate in self.rates.items():
            if not x.is_positive:
                continue
            zero = {x: sp.S.Zero}
            edge, *margins = (each.xreplace(zero) for each in (rate, *self.margins))
            if self.setting.may_have_pole(rate, zero) or not (vanishing[x] or finite(edge, *margins)):
                return x
            # x/(h + x) vanishes with x only if h does not.
            below = (p.base.xreplace(zero) for p in rate.atoms(sp.Pow) if p.exp.is_negative and p.base.has(x))
            claims = [sp.Ne(base, 0) for base in below if base != 0 and finite(base)]
            region = [margin >= 0 for margin in margins if finite(margin)]
            if not self.shows(sp.And(*claims, sp.true if vanishing[x] else edge >= 0), *region):
                return x
        return None

    def keeps_domain(self) -> bool:
        """Whether the domain has flat edges, and the flow points out through none (Nagumo's theorem)."""
        closed, region = self.closure()
        return all(
            self.flat(margin)
            and self.shows(self.along(margin).xreplace(closed) >= 0, sp.Eq(margin.xreplace(closed), 0), *region)
            for margin in self.margins
        )

    def reductions(self) -> Iterator["Flow"]:
        """The flow with one variable eliminated for each conserved total, in several ways."""
        totals = self.setting.totals
        if not totals:
            yield self
            return
        if len(totals) == len(self.x):
            raise TooHard("no variable ever changes")
        equations = sp.Matrix([total - level for level, total in totals.items()])
        choices = itertools.combinations(self.x[::-1], len(totals))
        solvable = (gone for gone in choices if self.shows(sp.Ne(equations.jacobian(gone).det(), 0)))
        for gone in itertools.islice(solvable, _MOST_REDUCTIONS):
            matrix, rest = equations.jacobian(gone), equations.xreplace(dict.fromkeys(gone, sp.S.Zero))
            values = dict(zip(gone, -matrix.adjugate() * rest / matrix.det(), strict=True))
            margins = [each.xreplace(values) for each in (*self.margins, *(x for x in gone if x.is_positive))]
            rates = {x: rate.xreplace(values) for x, rate in self.rates.items() if x not in values}
            steps = tuple(f"By a conserved total, {x} = {value}." for x, value in values.items())
            yield replace(self, rates=rates, margins=tuple(margins), steps=steps, eliminated=values)


def finite(*expressions: sp.Expr) -> bool:
    return not any(each.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I) for each in expressions)


def listed(items: Iterable[Any]) -> str:
    return ", ".join(map(str, items))


@functools.lru_cache(maxsize=1024)
def terms(expression: sp.Expr, x: tuple[sp.Symbol, ...]) -> dict[sp.Expr, sp.Expr]:
    """The coefficient of each product of functions of ``x``, with denominators left as they are written."""
    if not expression.has(*x):
        return {sp.S.One: expression}
    if expression.is_Add:
        return gathered(pair for part in expression.args for pair in terms(part, x).items())
    if expression.is_Pow and expression.base.is_Add and expression.exp.is_Integer and expression.exp > 0:
        factors = [expression.base] * int(expression.exp)
    elif expression.is_Mul:
        factors = list(expression.args)
    else:
        return {expression: sp.S.One}
    product = {sp.S.One: sp.S.One}
    for factor in factors:
        product = gathered((s * t, a * b) for s, a in product.items() for t, b in terms(factor, x).items())
    return product


def gathered(pairs: Iterable[tuple[sp.Expr, sp.Expr]]) -> dict[sp.Expr, sp.Expr]:
    """The sum of the values under each key."""
    sums: dict[sp.Expr, sp.Expr] = {}
    for key, value in pairs:
        sums[key] = sums.get(key, 0) + value
        if len(sums) > _MOST_TERMS:
            raise TooHard(f"multiplied out, a rate has more than {_MOST_TERMS} terms")
    return sums


def draw(symbols: Iterable[sp.Symbol], shape: tuple[int, ...], spread: float = _SPREAD) -> dict[sp.Symbol, np.ndarray]:
    """Seeded values, which depend on each symbol's name alone."""
    values = {}
    for symbol in symbols:
        random = np.random.default_rng(list(symbol.name.encode()))
        values[symbol] = random.lognormal(0, spread, shape) * (
            1 if symbol.is_positive else random.choice([-1, 1], shape)
        )
    return values


_NUMERIC: dict[Any, Any] = {
    sp.Add: np.add, sp.Mul: np.multiply, sp.Pow: np.power, sp.Min: np.minimum, sp.Max: np.maximum,
    sp.And: np.logical_and, sp.Or: np.logical_or, sp.Not: np.logical_not, sp.Eq: np.equal, sp.Ne: np.not_equal,
    sp.Gt: np.greater, sp.Ge: np.greater_equal, sp.Lt: np.less, sp.Le: np.less_equal,
    sp.exp: np.exp, sp.log: np.log, sp.Abs: np.abs, sp.tanh: np.tanh, sp.atan: np.arctan,
    sp.sin: np.sin, sp.cos: np.cos,
}  # fmt: skip


def evaluate(expression: sp.Basic, values: Values) -> Any:
    """An expression or a condition at arrays of values."""
    if expression in values:
        return values[expression]
    if expression in (sp.true, sp.false):
        return np.bool_(bool(expression))
    if isinstance(expression, sp.Expr) and expression.is_number and expression.is_real:
        return np.float64(expression)
    if expression.func not in _NUMERIC:
        raise TooHard(f"the search does not handle {expression.func.__name__}")
    parts, function = [evaluate(part, values) for part in expression.args], _NUMERIC[expression.func]
    with np.errstate(all="ignore"):
        return function(parts[0]) if len(parts) == 1 else functools.reduce(function, parts)


def sample(flow: Flow, count: int, extra: Iterable[sp.Symbol] = ()) -> dict[sp.Symbol, np.ndarray]:
    """Those of ``count`` seeded sets of parameters that meet the flow's hypotheses, as columns.

    Half lie about 1 and half about the model's own values, since numbers in the formulas may set another scale.
    """
    setting = flow.setting
    values = draw((*setting.parameters, *setting.totals, *extra, flow.fresh("spare")), (count, 1))  # never none
    for symbol, value in setting.values.items():
        values[symbol][1::2] *= abs(float(value)) or 1
    for claim in flow.given:
        if isinstance(claim, sp.Eq) and claim.lhs in values:
            values[claim.lhs] = evaluate(claim.rhs, values) * np.ones((count, 1))
    return chosen(values, evaluate(sp.And(*flow.given), values) & np.ones((count, 1), bool))


def chosen(values: Values, mask: np.ndarray, most: int | None = None) -> dict[sp.Symbol, np.ndarray]:
    return {symbol: column[mask.ravel()][:most] for symbol, column in values.items()}
