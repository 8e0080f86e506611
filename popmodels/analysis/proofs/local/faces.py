"""The solutions of a model's equilibrium equations on one face, where some densities are zero and the rest are not.

Equations are factored, and each factor is a case. A variable is eliminated where an equation is linear in it, or in a
function of it that can be undone; a last quadratic gives two roots; and whatever is left stays an equation. Dividing by
a polynomial in the parameters alone makes no case: it is recorded, since further solutions may exist where it is zero.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import sympy as sp
from sympy.logic.boolalg import Boolean

from popmodels.analysis.proofs.deciding.ratios import TooHard
from popmodels.analysis.proofs.local.factors import coefficients, irrational_parts, product_of, size, tidy, undefined
from popmodels.analysis.proofs.local.setting import Setting
from popmodels.analysis.proofs.local.signs import Judge, first_test, nonnegative, nonzero, positive, switched, zero
from popmodels.model.functions import absolute, choose, maximum

_MOST_STEPS = 200  # on one face; the models tried take up to a few dozen
_LARGEST_NONLINEAR = 400  # symbols in an equation that will stay one; past that, two short equations say more
_LARGEST_DISCRIMINANT = 400  # symbols; a longer root says less than its quadratic
_MOST_COMPARED = 5  # arguments of a minimum, each of which doubles its length when written as choices
_ONE_TO_ONE = (sp.exp, sp.log, sp.tanh, sp.sinh, sp.atan, sp.asec, sp.asin, sp.acos, sp.erf)

Values = dict[sp.Symbol, sp.Expr]


@dataclass(frozen=True)
class Solution:
    """Formulas for some variables in the others, which meet ``equations``."""

    values: Values
    equations: tuple[sp.Expr, ...]
    pivots: tuple[sp.Expr, ...] = ()  # in the variables, and taken not to vanish: another solution has that case
    guards: tuple[Boolean, ...] = ()  # under which the roots and logarithms in the formulas are real
    sides: dict[sp.Expr, bool] = field(default_factory=dict)  # whether the test of each switch is above zero
    root: Values = field(default_factory=dict)  # the formula for one root of the last equation, if that is a quadratic
    slope: sp.Expr = sp.S.One  # positive at that root and negative at the other, unless they are one

    def is_like(self, other: "Solution") -> bool:
        """Whether two cases have led to the same formulas."""
        closed = bool(self.root) or not (self.equations or other.equations)
        return closed and (self.values, self.root, self.sides) == (other.values, other.root, other.sides)


class Face:
    """The equilibrium equations where just the densities ``present`` are positive. Signed variables are free.

    Attributes
    ----------
    zeros, free
        The absent variables with their value, and the others.
    rates
        The rates on the face.
    singular
        Whether a rate is not defined there as written, as ``x*y/(x + y)`` is not at the origin.
    equations
        What must vanish, or None if a rate is not defined or plainly not zero.
    """

    def __init__(self, setting: Setting, present: frozenset[str]) -> None:
        self.setting = setting
        self.zeros: Values = {x: sp.S.Zero for x in setting.x if x.is_positive and x.name not in present}
        self.free = [x for x in setting.x if x not in self.zeros]
        self.rates = [on_face(rate, self.zeros) for rate in map(with_switches, setting.rates)]
        self.singular = any(map(undefined, self.rates))
        for members in setting.populations:
            if all(setting.x[i] in self.zeros for i in members):
                self.rates = [sp.S.Zero if i in members else rate for i, rate in enumerate(self.rates)]
        totals = [total.xreplace(self.zeros) - level for total, level in setting.fixed_sums.items()]
        equations = [each for each in (*self.rates, *totals) if each != 0]
        possible = not any(_never_zero(each) for each in equations if not undefined(each))
        if self.singular and any(rate.xreplace({x: 0}).has(sp.zoo) for rate in setting.rates for x in self.zeros):
            possible = False  # a rate has no bound nearby, as y^2/x has none near the origin
        if possible and any(setting.may_have_pole(rate, self.zeros) for rate in setting.rates):
            raise TooHard("whether the rates are finite there depends on the sign of an exponent")
        self.equations = equations if possible and not any(map(undefined, equations)) else None

    def unsolved(self) -> Solution:
        """All equilibria here, by the equations as they stand."""
        return Solution({}, tuple(sp.Mul(*p.zeros) for p in map(product_of, self.equations or ()) if p.constant != 0))

    def limits(self) -> list[Boolean]:
        """The conditions on the free variables under which they lie in the domain and the rates are defined."""
        limits = [
            sp.false if undefined(margin) else positive(margin) if strict else nonnegative(margin)
            for margin, strict in ((on_face(margin, self.zeros), strict) for margin, strict in self.setting.margins)
        ]
        for rate in (*map(with_switches, self.setting.rates), *self.rates):
            limits += _defined(rate, self.zeros)
        return [limit for limit in dict.fromkeys(limits) if limit != sp.true]


class FaceSolver:
    """The ``solutions`` on a face. There are no others, except perhaps where a condition in ``special`` holds."""

    def __init__(self, face: Face) -> None:
        self._face, self._judge, self._steps = face, Judge(face.setting), 0
        self._exact = any(claim.has(sp.Eq, sp.Ge, sp.Le, sp.Not) for claim in face.setting.given)
        self.special: list[Boolean] = []
        self.solutions: list[Solution] = []
        for sides, equations in self._pieces(face.equations, {}) if face.equations is not None else ():
            for solution in self._solve(Solution({}, tuple(equations), sides=sides)):
                if not any(each.is_like(solution) for each in self.solutions):
                    self.solutions.append(solution)

    def _step(self) -> None:
        self._steps += 1
        if self._steps > _MOST_STEPS:
            raise TooHard("the equations fall into too many cases")

    def _pieces(self, equations: list[sp.Expr], sides: dict[sp.Expr, bool]) -> Iterator[tuple[dict, list[sp.Expr]]]:
        """The equations for each setting of their switches."""
        self._step()
        switches = sp.Tuple(*equations).atoms(choose)
        if not switches:
            yield sides, equations
            return
        test = first_test(switches)
        for side in True, False:
            if (positive(test) if side else nonnegative(-test)) != sp.false:
                yield from self._pieces([switched(each, {test: side}) for each in equations], sides | {test: side})

    def _variables(self, formula: sp.Expr) -> list[sp.Symbol]:
        symbols = formula.free_symbols
        return [x for x in self._face.free if x in symbols]

    def _vanishes(self, formula: sp.Expr) -> bool:
        """Whether the hypotheses make a formula in the parameters zero."""
        return self._exact and not self._variables(formula) and self._judge.shows(zero(formula))

    def _reduced(self, formula: sp.Expr, variables: list[sp.Symbol]) -> sp.Expr:
        """A polynomial without the terms that the hypotheses make zero."""
        if not variables:
            return sp.S.Zero if self._vanishes(formula) else formula
        terms = enumerate(coefficients(formula, variables[0]))
        return sp.Add(*(self._reduced(c, variables[1:]) * variables[0] ** k for k, c in terms))

    def _assume(self, divisor: sp.Expr) -> None:
        """Record where a formula's factors in the parameters alone vanish."""
        self.special += [zero(base) for base in product_of(divisor).zeros if not self._variables(base)]

    def _solve(self, case: Solution) -> Iterator[Solution]:
        self._step()
        if any(product_of(pivot).constant == 0 for pivot in case.pivots):
            return
        if any(x.is_positive and positive(value) == sp.false for x, value in case.values.items()):
            return
        excluded = {base for pivot in case.pivots for base in product_of(pivot).zeros}
        equations = case.equations
        if self._exact:
            tops = [sp.Mul(*product_of(each).zeros) for each in equations if product_of(each).constant != 0]
            equations = tuple(self._reduced(top, self._variables(top)) for top in tops)
        equations = tuple(each for each in equations if product_of(each).constant != 0)
        choices = [[base for base in product_of(each).zeros if base not in excluded] for each in equations]
        if not all(choices):
            return
        if unmet := [sp.Mul(*bases) for bases in choices if not any(map(self._variables, bases))]:
            self.special.append(sp.And(*map(zero, unmet)))
            return
        for each in equations:
            self._assume(each)
        choices = [list(bases) for bases in dict.fromkeys(tuple(filter(self._variables, bases)) for bases in choices)]
        whole = [sp.Mul(*bases) for bases in choices]
        for i, bases in enumerate(choices):
            if len(bases) > 1:
                for k, base in enumerate(bases):
                    rest = (*whole[:i], base, *whole[i + 1 :])
                    yield from self._solve(replace(case, equations=rest, pivots=(*case.pivots, *bases[:k])))
                return
        yield from self._eliminate(replace(case, equations=tuple(whole)))

    def _eliminate(self, case: Solution) -> Iterator[Solution]:
        """Solve one of some irreducible equations for one variable, if that leaves the others short."""
        for equation, x, part in sorted(self._linear(case), key=lambda option: self._cost(case, *option)):
            constant, pivot = coefficients(equation, part)
            others = tuple(each for each in case.equations if each != equation)
            try:
                if (undone := _undone(part, tidy(-constant / pivot), x)) is None:
                    continue
                value, guards = undone
                rest = replace(case, equations=others, pivots=(*case.pivots, pivot), guards=case.guards + guards)
                regular = _with_value(rest, x, value)
                if regular and any(map(self._unwieldy, regular.equations)):
                    continue
            except TooHard:
                continue
            if regular:
                yield from self._solve(regular)
            if product_of(pivot).zeros:
                yield from self._solve(replace(case, equations=(*others, pivot, constant)))
            return
        yield from self._roots(case)

    def _linear(self, case: Solution) -> Iterator[tuple[sp.Expr, sp.Symbol, sp.Expr]]:
        """Each equation with a variable that it holds in just one part, to the first power."""
        for equation in case.equations:
            for x in self._variables(equation):
                for part in [part for part in irrational_parts(equation) if part.has(x)][:1] or [x]:
                    terms = coefficients(equation, part)
                    if len(terms) == 2 and not any(term.has(x) for term in terms):
                        yield equation, x, part

    def _cost(self, case: Solution, equation: sp.Expr, x: sp.Symbol, part: sp.Expr) -> tuple[int, ...]:
        pivot = coefficients(equation, part)[1]
        doubts = len(product_of(pivot).zeros)
        degree = max(len(coefficients(each, x)) for each in case.equations)
        counts = len(self._variables(equation)), len(self._variables(pivot))
        return *counts, doubts, part != x, degree, size(equation), -self._face.free.index(x)

    def _unwieldy(self, equation: sp.Expr) -> bool:
        long = (base for base in product_of(equation).zeros if size(base) > _LARGEST_NONLINEAR)
        return any(len(coefficients(base, x)) > 2 for base in long for x in self._variables(base))

    def _roots(self, case: Solution) -> list[Solution]:
        """The two roots of a last quadratic, or else the equations as they are."""
        if len(case.equations) != 1 or len(variables := self._variables(case.equations[0])) != 1:
            return [case]
        x, terms = variables[0], coefficients(case.equations[0], variables[0])
        if len(terms) != 3 or any(term.has(x) for term in terms):
            return [case]
        c, b, a = terms
        try:
            discriminant = tidy(b) ** 2 - 4 * tidy(a * c)
            constant, factors = product_of(discriminant)
        except TooHard:
            return [case]
        whole, rest = sp.sqrt(abs(constant)).as_coeff_Mul()
        outside = whole * sp.Mul(*(base ** (power // 2) for base, power, _ in factors))
        inside = sp.expand(sp.sign(constant) * rest**2 * sp.Mul(*(base ** (power % 2) for base, power, _ in factors)))
        if size(discriminant) < size(inside) and discriminant.is_Add and outside.is_positive:
            outside, inside = sp.S.One, discriminant
        if size(inside) > _LARGEST_DISCRIMINANT:
            return [case]
        self._assume(a * outside)
        return [
            replace(
                case,
                root={x: (sign * outside * sp.sqrt(inside) - b) / (2 * a)},
                slope=sign * outside * (2 * a * x + b),
                guards=(*case.guards, guard),
            )
            for sign, guard in ((1, nonnegative(inside)), (-1, positive(inside)))  # so that a double root counts once
            if guard != sp.false
        ]


def _with_value(case: Solution, x: sp.Symbol, value: sp.Expr) -> Solution | None:
    """A case with a formula put in for a variable, or None if that divides by zero."""
    formulas = [each.xreplace({x: value}) for each in (*case.values.values(), *case.equations, *case.pivots)]
    if (x.is_positive and positive(value) == sp.false) or any(map(undefined, formulas)):
        return None
    if any(product_of(pivot.xreplace({x: value})).constant == 0 for pivot in case.pivots):
        return None
    tidied = map(tidy, formulas)
    values = dict(zip(case.values, tidied, strict=False)) | {x: value}
    equations = tuple(itertools.islice(tidied, len(case.equations)))
    return replace(case, values=values, equations=equations, pivots=tuple(tidied))


def _undone(part: sp.Expr, value: sp.Expr, x: sp.Symbol) -> tuple[sp.Expr, tuple[Boolean, ...]] | None:
    """The ``x`` at which a function of it has a value, and when there is one; or None if that cannot be told."""
    if part == x:
        return value, ()
    guards: tuple[Boolean, ...] = ()
    if part.func in _ONE_TO_ONE and value.func is part.func:
        inner, value = part.args[0], value.args[0]
    elif part.func in (sp.asec, sp.atan) and value.is_number and part.func(part.inverse()(value)) == value:
        inner, value = part.args[0], part.inverse()(value)
    elif part.func is sp.log:
        inner, value = part.args[0], sp.exp(value)
    elif part.func is sp.exp and positive(value) != sp.false:
        inner, value, guards = part.args[0], sp.log(value), (positive(value),)
    elif part.is_Pow and part.base.is_positive and part.exp.is_positive and not part.exp.has(x):
        inner, value, guards = part.base, value ** (1 / part.exp), (positive(value),)
    else:
        return None
    zeros = product_of(inner - value).zeros
    terms = coefficients(zeros[0], x) if len(zeros) == 1 else ()
    if len(terms) != 2 or any(term.has(x) for term in terms) or product_of(terms[1]).zeros:
        return None
    return tidy(-terms[0] / terms[1]), guards


def sign_change(polynomial: sp.Expr, x: sp.Symbol, constraints: Boolean) -> Boolean:
    """A condition under which a polynomial has a root that meets the constraints, by the intermediate value theorem.

    It is false unless the constraints on ``x`` are one bound from below and one from above, at most.
    """
    terms = coefficients(polynomial, x)
    if any(term.has(x) for term in terms):
        return sp.false
    ends: dict[int, sp.Expr] = {}
    others = []
    for claim in sp.And.make_args(constraints):
        if not claim.has(x):
            others.append(claim)
            continue
        line = coefficients(claim.lhs - claim.rhs, x) if isinstance(claim, sp.Gt) else ()
        if len(line) != 2 or any(term.has(x) for term in line):
            return sp.false
        side = next((side for side in (-1, 1) if positive(-side * line[1]) == sp.true), 0)
        if not side or side in ends:
            return sp.false
        ends[side] = -line[0] / line[1]
    if x.is_positive:
        others.append(nonnegative(ends.setdefault(-1, sp.S.Zero)))
    if len(ends) == 2:
        others.append(positive(ends[1] - ends[-1]))
    low, high = (polynomial.xreplace({x: ends[k]}) if k in ends else terms[-1] * k ** (len(terms) - 1) for k in (-1, 1))
    return sp.And(positive(-low * high), *others)


def _never_zero(formula: sp.Expr) -> bool:
    product = product_of(formula)
    return product.constant != 0 and not product.zeros


def _defined(formula: sp.Expr, zeros: Values) -> Iterator[Boolean]:
    """When a formula is a real number on a face, apart from what is inside a switch or is singular on all the face."""
    if formula.func is choose:
        return
    if formula.func in (sp.log, sp.Pow) and (inner := formula.args[0].xreplace(zeros)) != 0 and not undefined(inner):
        if formula.func is sp.log:
            yield positive(inner)
        elif not formula.exp.is_Integer:
            yield nonnegative(inner) if formula.exp.is_positive else positive(inner)
        elif formula.exp < 0:
            yield nonzero(inner)
    for argument in formula.args:
        yield from _defined(argument, zeros)


def on_face(formula: sp.Expr, zeros: Values) -> sp.Expr:
    """A formula with some variables zero, cancelled first if it would otherwise not be defined."""
    result = formula.xreplace(zeros)
    return tidy(formula).xreplace(zeros) if undefined(result) else result


def with_switches(formula: sp.Expr) -> sp.Expr:
    """A formula with abs, min and max written as choices."""

    def larger(first: sp.Expr, *rest: sp.Expr) -> sp.Expr:
        return choose(first - larger(*rest), first, larger(*rest)) if rest else first

    if any(len(each.args) > _MOST_COMPARED for each in formula.atoms(maximum)):
        raise TooHard("a minimum or maximum has too many arguments")
    return formula.replace(absolute, lambda a: choose(a, a, -a)).replace(maximum, larger)
