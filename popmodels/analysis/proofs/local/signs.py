"""Conditions on the signs of formulas, written as a textbook would, and cleared of what is already known."""

import contextlib
import functools
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from popmodels.analysis.proofs.deciding.prove import Budget, follows
from popmodels.analysis.proofs.deciding.ratios import TooHard
from popmodels.analysis.proofs.local.factors import (
    Factor,
    coefficients,
    irrational_parts,
    is_square_root,
    product_of,
    root_and_power,
    size,
    tidy,
)
from popmodels.analysis.proofs.local.setting import Setting
from popmodels.model.functions import choose

_SHARE = 0.02  # of a proof's work, for one question: what can be decided at all mostly takes far less
_MOST_UNDECIDED = 3  # questions, after which the rest of a condition is left as it is: they would be as hard
_LARGEST_CLAIM, _LARGEST_QUESTION = 400, 900  # symbols alone and with hypotheses; larger ones are hardly ever decided
_LARGEST_SQUARED = 150  # symbols in A + B*sqrt(D), whose sign is told by squaring; beyond, the root reads better
_LARGEST_EXPANDED = 500  # symbols in a condition, past which it is left in brackets if that is shorter
_LARGEST_CLEARED = 2000  # symbols; over one denominator a longer condition grows several times over
_LARGEST_WHOLE = 8000  # symbols in a condition that nobody will read, but that SymPy still evaluates in a second
_MOST_ROOTS = 2  # that are removed by squaring, each of which makes five conditions of one
_PASSES = 3  # over the parts of a condition: dropping a factor in one may make another needless, seldom a third
_MOST_SPLITS = 2  # into cases by the sign of a factor, one inside the other; more than four cases nobody reads
_SAMPLES = 4000  # of the parameters. A region that they miss only costs a question to the solver.
_SPREAD = 1.5  # of the samples' logarithms, so that ratios of 100 are common

_FUNCTIONS = {sp.exp: np.exp, sp.log: np.log, sp.Pow: np.power, sp.Gt: np.greater, sp.Ge: np.greater_equal}
_FUNCTIONS |= {sp.Lt: np.less, sp.Le: np.less_equal, sp.Eq: np.equal, sp.Ne: np.not_equal, sp.Not: np.logical_not}
_FUNCTIONS |= {sp.Add: np.add, sp.Mul: np.multiply, sp.And: np.logical_and, sp.Or: np.logical_or}


def positive(formula: sp.Expr) -> Boolean:
    """The condition that a formula is above zero and divides by no zero. It has no quotients itself."""
    product = product_of(formula)
    if product.constant == 0:
        return sp.false
    if switches := formula.atoms(choose):
        test = first_test(switches)
        above, below = (positive(switched(formula, {test: side})) for side in (True, False))
        return (positive(test) & above) | (nonnegative(-test) & below)
    if any(_same_sign(factor.base) != factor.base for factor in product.open):
        return positive(sp.Mul(product.constant, *(_same_sign(base) ** power for base, power, _ in product.open)))
    odd = [factor.base for factor in product.open if factor.power % 2]
    even = [nonzero(factor.base) for factor in product.open if not factor.power % 2]
    return sp.And(_above_zero(odd, product.constant), *even)


def nonnegative(formula: sp.Expr) -> Boolean:
    """The condition that a formula is at least zero and divides by no zero."""
    product = product_of(formula)
    if product.constant == 0:
        return sp.true
    strict = positive(formula)
    if isinstance(strict, sp.Gt) and not formula.has(choose) and all(factor.power == 1 for factor in product.open):
        return sp.Ge(*strict.args, evaluate=False)
    defined = (nonzero(factor.base) for factor in product.open if factor.power < 0)
    return sp.Or(strict, sp.And(zero(formula), *defined))


def nonzero(formula: sp.Expr) -> Boolean:
    """The condition that a formula is not zero and divides by no zero."""
    product = product_of(formula)
    if product.constant == 0:
        return sp.false
    return sp.And(
        *(
            sp.Or(positive(base), positive(-base)) if _root_in([base]) else sp.Ne(*_sides(base), evaluate=False)
            for base, _, _ in product.open
        )
    )


def zero(formula: sp.Expr) -> Boolean:
    """The condition that a formula is zero, given that it is defined."""
    product = product_of(formula)
    return sp.true if product.constant == 0 else sp.Or(*map(equation, product.zeros))


def equation(polynomial: sp.Expr) -> sp.Eq:
    """That a polynomial is zero, with each term on the side where it is positive."""
    return sp.Eq(*_sides(polynomial), evaluate=False)


def rewritten(claim: Boolean, values: dict[sp.Symbol, sp.Expr]) -> Boolean:
    """A condition with formulas put in for some symbols. Where multiplying out is too hard, they stay whole."""
    if isinstance(claim, sp.And | sp.Or):
        return claim.func(*(rewritten(part, values) for part in claim.args))
    if not claim.free_symbols & values.keys():
        return claim
    left, right = (side.xreplace(values) for side in claim.args)
    try:
        result = {sp.Gt: positive, sp.Ge: nonnegative, sp.Ne: nonzero, sp.Eq: zero}[claim.func](left - right)
    except TooHard:
        return kept_whole(claim.func, left - right)
    if size(result) > _LARGEST_EXPANDED:
        with contextlib.suppress(TooHard):
            return min(result, kept_whole(claim.func, left - right), key=size)
    return result


def kept_whole(relation: Any, formula: sp.Expr) -> Boolean:
    """A formula compared with zero without multiplying it out. Its `divisors` are cleared if that keeps it short."""
    if size(formula) > _LARGEST_WHOLE:
        raise TooHard(f"a condition has more than {_LARGEST_WHOLE:,} symbols")
    if divisors(formula) and size(formula) <= _LARGEST_CLEARED:
        top, bottom = formula.as_numer_denom()
        cleared = top * sp.Mul(*(each for each in sp.Mul.make_args(bottom) if not each.is_positive))
        formula = cleared if size(cleared) <= _LARGEST_CLEARED else formula
    return relation(formula, 0, evaluate=False)


def divisors(formula: sp.Basic) -> set[sp.Expr]:
    """What a formula or condition divides by, unless that is plainly positive."""
    return {power.base for power in formula.atoms(sp.Pow) if power.exp.is_negative and not power.base.is_positive}


def first_test(switches: set[sp.Expr]) -> sp.Expr:
    """The test of one of some switches, which holds no switch itself."""
    return min((switch.args[0] for switch in switches), key=lambda test: (test.has(choose), sp.default_sort_key(test)))


def switched(formula: sp.Expr, sides: dict[sp.Expr, bool]) -> sp.Expr:
    """A formula with those of its switches set whose tests are in ``sides``."""
    return formula.replace(
        choose, lambda test, a, b: (a if sides[test] else b) if test in sides else choose(test, a, b)
    )


def _same_sign(base: sp.Expr) -> sp.Expr:
    """``u - 1`` for ``log(u)`` and for ``u^k - 1``, which have its sign."""
    if base.func is sp.log and base.args[0].is_positive:
        return base.args[0] - 1
    power = base + 1
    if power.is_Pow and not power.exp.is_Integer and power.exp.is_positive and power.base.is_positive:
        return power.base - 1
    return base


def _above_zero(bases: list[sp.Expr], constant: sp.Expr) -> Boolean:
    """That the product of some polynomials and a number is positive."""
    if not bases:
        return sp.true if constant > 0 else sp.false
    bases = [bases[0] if constant > 0 else -bases[0], *bases[1:]]
    if root := _root_in(bases):
        terms, square = coefficients(sp.Mul(*bases), root), root.base
        a, b = (sp.Add(*(c * square**k for k, c in enumerate(terms[odd::2]))) for odd in (0, 1))
        norm = a**2 - b**2 * square
        return (positive(a) & (nonnegative(b) | positive(norm))) | (positive(b) & positive(-norm))
    return sp.Gt(*(_sides(bases[0]) if len(bases) == 1 else (sp.Mul(*bases), 0)), evaluate=False)


def _root_in(bases: list[sp.Expr]) -> sp.Expr | None:
    """A square root that squaring would remove from some polynomials, if they are short and hold no other function."""
    roots = {root_and_power(part)[0] for base in bases for part in irrational_parts(base)}
    if not 0 < len(roots) <= _MOST_ROOTS or not all(
        is_square_root(root) and not irrational_parts(root.base) for root in roots
    ):
        return None
    length = sum(size(base.xreplace({root: sp.Dummy() for root in roots})) for base in bases)
    return max(roots, key=sp.default_sort_key) if max(length, *map(size, roots)) <= _LARGEST_SQUARED else None


def _sides(polynomial: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    terms = sp.Add.make_args(polynomial)
    lost = [-term for term in terms if term.as_coeff_Mul()[0] < 0]
    gained = [term for term in terms if term.as_coeff_Mul()[0] > 0]
    return tidy(sp.Add(*gained)), tidy(sp.Add(*lost))


def _grouped(polynomial: sp.Expr) -> sp.Expr:
    """A polynomial as its gains less its losses, each factored, if that is shorter."""
    gains, losses = _sides(polynomial)
    return min(polynomial, gains - losses, key=size)


class Judge:
    """Answers many small questions under the user's hypotheses, with a bounded amount of work.

    Only the solver ever says yes. Seeded samples in floating point spare it the questions whose answer is plainly no.
    """

    def __init__(self, setting: Setting) -> None:
        self._setting, self._undecided = setting, 0
        self._answers: dict[tuple[Boolean, frozenset[Boolean]], bool] = {}
        self._values: dict[sp.Basic, Any] = {}

    def shows(self, claim: Boolean, known: Iterable[Boolean] = ()) -> bool:
        """Whether a claim is proved from what is known."""
        facts = [part for fact in (*self._setting.given, *known) for part in sp.And.make_args(fact) if part != sp.true]
        if claim == sp.true or claim in facts or sp.false in facts:
            return True
        key = claim, frozenset(facts)
        if key not in self._answers:
            self._answers[key] = not self._witnesses([*facts, ~claim]).any() and self._ask(claim, facts)
        return self._answers[key]

    def _ask(self, claim: Boolean, facts: list[Boolean]) -> bool:
        room = _LARGEST_QUESTION - size(claim)
        if self._undecided >= _MOST_UNDECIDED or size(claim) > _LARGEST_CLAIM:
            return False
        facts = [fact for fact in sorted(facts, key=size) if (room := room - size(fact)) >= 0]
        answer = follows(claim, facts, self._setting.signed, Budget(_SHARE))
        self._undecided += answer is None
        return answer is True

    def simplified(self, claim: Boolean, known: Sequence[Boolean] = (), splits: int = _MOST_SPLITS) -> Boolean:
        """A condition that is the same as ``claim`` wherever all that is known holds."""
        if isinstance(claim, sp.And | sp.Or):
            claim = self._pruned(claim, known)
            return self._split(claim, known, splits) if splits and isinstance(claim, sp.And) else claim
        if claim in (sp.true, sp.false) or size(claim) > _LARGEST_CLAIM:
            return claim
        if self.shows(claim, known):
            return sp.true
        if self.shows(~claim, known):
            return sp.false
        for base in _bases(claim):
            for sign in 1, -1:
                if self.shows(_above_zero([base], sign), known):
                    rest = claim.lhs / base * sign
                    return self.simplified(positive(rest) if isinstance(claim, sp.Gt) else nonnegative(rest), known, 0)
        return claim

    def _pruned(self, claim: Boolean, known: Sequence[Boolean]) -> Boolean:
        """Each part simplified in turn, the longest first, for the case in which the others leave it to decide."""
        kind = claim.func
        for _ in range(_PASSES):
            parts = sorted(claim.args, key=size, reverse=True)
            for i, part in enumerate(parts):
                # A plain condition may be what keeps a logarithm or a root in another one real, and then it must stay.
                others = [
                    each for each in parts[:i] + parts[i + 1 :] if irrational_parts(each) <= irrational_parts(part)
                ]
                context = others if kind is sp.And else [~other for other in others]
                parts[i] = self.simplified(part, [*known, *context], 0)
                if parts[i] == kind.zero:
                    return parts[i]
            claim, before = kind(*parts), claim
            if claim == before or claim.func is not kind:
                break
        return claim

    def _split(self, claim: sp.And, known: Sequence[Boolean], splits: int) -> Boolean:
        """Two cases in place of products that share a factor, as a determinant is shared in Cramer's rule."""
        counts = Counter(base for part in claim.args if isinstance(part, sp.Gt) for base in _bases(part))
        if not counts or max(counts.values()) < 2:
            return claim
        base = counts.most_common(1)[0][0]
        cases = []
        for sign in 1, -1:
            parts = [
                positive(part.lhs / base * sign) if isinstance(part, sp.Gt) and base in _bases(part) else part
                for part in claim.args
            ]
            cases.append(self.simplified(sp.And(positive(sign * base), *parts), known, splits - 1))
        return sp.Or(*cases)

    def oriented(self, formula: sp.Expr, known: Sequence[Boolean]) -> sp.Expr:
        """A formula with its factors turned round so that they are positive in a typical case of what is known."""
        constant, factors = product_of(formula)
        typical = self._witnesses([*self._setting.given, *known])
        turned = []
        for base, power, sign in factors:
            side = -1 if base.is_Add and 2 * np.sum(self._value(base)[typical] < 0) > typical.sum() else 1
            constant *= sp.Integer(side) ** power
            turned.append(Factor(side * base, power, sign))
        odd = [i for i, (base, power, sign) in enumerate(turned) if base.is_Add and power % 2 and not sign]
        if constant < 0 and odd:
            constant, turned[odd[0]] = -constant, turned[odd[0]]._replace(base=-turned[odd[0]].base)
        return sp.Mul(constant, *(_grouped(base) ** power for base, power, _ in turned))

    def _witnesses(self, claims: list[Boolean]) -> np.ndarray:
        return functools.reduce(np.logical_and, (self._value(claim) == 1 for claim in claims), np.ones(_SAMPLES, bool))

    def _value(self, formula: sp.Basic) -> np.ndarray:
        """A formula or condition at each sample; not a number where that cannot be told."""
        if formula.is_Symbol and formula not in self._values:
            random = np.random.default_rng(zlib.crc32(formula.name.encode()))
            signs = 1 if formula.is_positive else random.choice([-1, 1], _SAMPLES)
            self._values[formula] = signs * random.lognormal(0, _SPREAD, _SAMPLES)
        if formula in self._values:
            return self._values[formula]
        if formula.is_Number or formula.is_NumberSymbol or formula in (sp.true, sp.false):
            return np.full(_SAMPLES, float(formula if isinstance(formula, sp.Expr) else bool(formula)))
        if (function := _FUNCTIONS.get(formula.func)) is None:
            return np.full(_SAMPLES, np.nan)
        values = [self._value(argument) for argument in formula.args]
        with np.errstate(all="ignore"):
            result = function(values[0]) if len(values) == 1 else functools.reduce(function, values)
        if formula.is_Relational:
            self._values[formula] = result
        return result


def _bases(claim: Boolean) -> list[sp.Expr]:
    """The factors in a condition such as ``(a - b)*(c - d) > 0``, if it has several."""
    if not isinstance(claim, sp.Gt | sp.Ge) or claim.rhs != 0 or not claim.lhs.is_Mul or size(claim) > _LARGEST_CLAIM:
        return []
    try:
        factors = product_of(claim.lhs).open
    except TooHard:
        return []
    return [factor.base for factor in factors] if len(factors) > 1 and all(f.power == 1 for f in factors) else []
