"""One equilibrium for all values of the parameters: when it exists, and when it is stable."""

import contextlib
import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import sympy as sp
from sympy.logic.boolalg import Boolean

from popmodels.analysis.proofs.deciding.ratios import TooHard
from popmodels.analysis.proofs.local.faces import Face, Solution, on_face, sign_change, with_switches
from popmodels.analysis.proofs.local.factors import coefficients, irrational_parts, product_of, size, tidy, undefined
from popmodels.analysis.proofs.local.hurwitz import blocks_of, hurwitz, hurwitz_in_entries, positive_chart, solved_for
from popmodels.analysis.proofs.local.signs import (
    Judge,
    divisors,
    equation,
    kept_whole,
    nonnegative,
    nonzero,
    positive,
    rewritten,
    switched,
    zero,
)
from popmodels.analysis.proofs.orbits.lyapunov import Attraction, attraction
from popmodels.analysis.proofs.writing.writeup import write_equilibrium
from popmodels.model.functions import choose
from popmodels.model.system import derivative

if TYPE_CHECKING:
    from popmodels.analysis.proofs.local.census import OnFace

_LONGEST_PLAIN = 2000  # symbols, up to which a condition without a radical is preferred to a shorter one with it


class SteadyState:
    """An equilibrium as formulas in the parameters. A part that is too hard is None, and ``notes`` says why.

    Attributes
    ----------
    present
        The densities that are above zero, and the signed variables whose formula is not zero.
    state
        A formula for each variable, in the parameters and the ``unknowns``.
    unknowns, equations, constraints
        Where a closed form would not help: the variables that are left, and the equations that they meet. Each
        solution, positive unless signed, that also meets the condition ``constraints`` is an equilibrium.
    isolated
        False if there are fewer equations than unknowns, so that the equilibria form a continuum.
    exists
        The exact condition for the formulas to give an equilibrium. If it mentions the unknowns, it holds the
        equations too, and there is such an equilibrium exactly if some values of the unknowns meet it.
        Where the two roots of a quadratic coincide, only the first exists.
    stable
        Given that it exists, the exact condition for all eigenvalues to have negative real parts. It may mention the
        unknowns. Conserved totals are held fixed.
    """

    def __init__(self, home: "OnFace", face: Face, solution: Solution) -> None:
        self.setting, self._home, self._face, self._solution = face.setting, home, face, solution
        self._values, self._root = solution.values, solution.root
        self.unknowns = tuple(x for x in face.free if x not in self._values and x not in self._root)
        self.present = tuple(x.name for x in face.free if self._values.get(x) != 0)
        self.equations = () if self._root else tuple(map(equation, solution.equations))
        self.isolated = len(self.equations) >= len(self.unknowns)
        judge = Judge(self.setting)
        self._limits = judge.simplified(self._requirements())  # these still mention a root's variable
        self.constraints = self._limits
        for x, value in self._root.items():
            claims = rewritten(self._limits, self._root), _admissible(x, value), solution.guards[-1]
            self.constraints = judge.simplified(sp.And(*claims))
        self.exists: Boolean = self._existence(judge)

    def _requirements(self) -> Boolean:
        solution, values = self._solution, self._values
        sides = [positive(test) if side else nonnegative(-test) for test, side in solution.sides.items()]
        claims = [rewritten(claim, values) for claim in (*self._face.limits(), *sides, *solution.guards)]
        claims += [_admissible(x, value) for x, value in values.items()]
        if self.unknowns:
            claims += [nonzero(pivot) for pivot in solution.pivots]
        return sp.And(*claims)

    def _existence(self, judge: Judge) -> Boolean:
        known = [self.constraints, *self.equations]
        if judge.shows(sp.false, known):
            return sp.false
        if len(self.equations) == len(self.unknowns) == 1:
            enough = sign_change(self._solution.equations[0], self.unknowns[0], self.constraints)
            if enough != sp.false and judge.shows(enough, known):
                return judge.simplified(enough)
        return sp.And(*known)

    @cached_property
    def state(self) -> dict[str, sp.Expr]:
        judge = Judge(self.setting)
        root = {x: judge.oriented(value, [self.constraints]) for x, value in self._root.items()}
        values = {x: judge.oriented(value, [self._limits]).xreplace(root) for x, value in self._values.items()}
        for x, value in values.items() if root else ():
            with contextlib.suppress(TooHard):
                shorter = judge.oriented(value, [self.constraints])
                if size(shorter) < size(value) and judge.shows(_admissible(sp.Dummy(), shorter), [self.constraints]):
                    values[x] = shorter
        return {x.name: (values | root | self._face.zeros).get(x, x) for x in self.setting.x}

    def _inward(self, rate: sp.Expr) -> sp.Expr:
        """A rate with those switches set that turn at the face itself, as ``max(y, 0)`` does where ``y`` is absent."""
        rate, zeros = with_switches(rate), self._face.zeros
        while turning := {each for each in rate.atoms(choose) if on_face(each.args[0], zeros) == 0}:
            test, a, b = min(turning, key=sp.default_sort_key).args
            if on_face(a - b, zeros) != 0 or positive(test) not in (sp.true, sp.false):
                raise TooHard("it lies on a switch, where the rates have no Jacobian")
            rate = rate.xreplace({choose(test, a, b): a if positive(test) == sp.true else b})
        return rate

    @cached_property
    def _on_switch(self) -> Boolean:
        """The condition that it lies where a switch turns."""
        rates = sp.Tuple(*(on_face(self._inward(rate), self._face.zeros) for rate in self.setting.rates))
        tests = {switch.args[0] for switch in rates.atoms(choose)}
        if not tests:
            return sp.false
        edges = (rewritten(zero(switched(test, self._solution.sides)), self._values) for test in tests)
        return Judge(self.setting).simplified(self._in_parameters(sp.Or(*edges)), [self.constraints])

    @cached_property
    def _linearised(self) -> tuple[sp.Matrix, bool]:
        """The Jacobian in the free variables, shortened by the equilibrium equations; and whether it is continuous."""
        setting, face, sides = self.setting, self._face, self._solution.sides
        if face.singular:
            raise TooHard("the rates are not defined there as written, and so have no Jacobian")
        if self._on_switch == sp.true:
            raise TooHard("it lies on a switch, where the rates have no Jacobian")
        rates, smooth, matrix = [self._inward(rate) for rate in setting.rates], True, sp.zeros(len(setting.x))
        for (i, rate), (j, x) in itertools.product(enumerate(rates), enumerate(setting.x)):
            entry = on_face(derivative(rate, x), face.zeros)
            if undefined(entry):
                along = on_face(rate, {other: value for other, value in face.zeros.items() if other != x})
                smooth, entry = False, on_face(along / x if x in face.zeros else derivative(along, x), face.zeros)
            if undefined(entry):
                raise TooHard("the rates have no derivative there")
            forms = [tidy(switched(entry, sides))]
            if i == j and x.is_positive and x in face.free:
                forms.insert(0, tidy(forms[0] - switched(face.rates[i], sides) / x))
            matrix[i, j] = min(forms, key=lambda form: (bool(product_of(form).zeros), size(form)))
        return matrix.xreplace({x: value for x, value in self._values.items() if value == 0}), smooth

    @cached_property
    def jacobian(self) -> sp.Matrix | None:
        """The Jacobian at the equilibrium, in the parameters and the unknowns."""
        try:
            matrix = self._at_state(self._linearised[0])
        except TooHard:
            return None
        return None if undefined(matrix) else matrix

    def _at_state(self, matrix: sp.Matrix) -> sp.Matrix:
        matrix = matrix.xreplace(self._values)
        with contextlib.suppress(TooHard):
            matrix = matrix.applyfunc(tidy)
        return matrix.xreplace(self._root)

    def _within_totals(self, matrix: sp.Matrix) -> sp.Matrix:
        """The Jacobian less one variable for each total: a present one if possible, which keeps its blocks."""
        x, totals = self.setting.x, list(self.setting.fixed_sums)
        if not totals:
            return matrix
        weights, rows = sp.Matrix(totals).jacobian(x), list(range(len(totals)))
        order = sorted(range(len(x)), key=lambda i: x[i] in self._face.zeros)
        for gone in map(list, itertools.combinations(order, len(totals))):
            if nonzero(weights.extract(rows, gone).det()) == sp.true:
                kept = [i for i in range(len(x)) if i not in gone]
                slopes = weights.extract(rows, gone).LUsolve(weights.extract(rows, kept))
                return (matrix.extract(kept, kept) - matrix.extract(kept, gone) * slopes).applyfunc(tidy)
        raise TooHard("the conserved totals are not independent for all parameters")

    def _stable(self) -> Boolean:
        if not self.isolated:
            return sp.false
        matrix, smooth = self._linearised
        if undefined(matrix.xreplace(self._values)):
            raise TooHard("the rates have no derivative there")
        judge, face = Judge(self.setting), self._face
        rates = [switched(rate, self._solution.sides) for rate in face.equations or ()]
        chart = positive_chart(rates, self.setting.x)
        known = [self.constraints, *self.equations]
        implicit = [*face.limits(), *(map(zero, rates) if self.unknowns else ())]
        parts, failure = [self._in_parameters(positive(self._solution.slope))], None  # a double root is not stable
        for block in blocks_of(self._within_totals(matrix)):
            done = len(parts)
            try:
                for claim in hurwitz(block, chart):
                    claim = judge.simplified(claim, implicit) if implicit else claim
                    claim = self._shortened(rewritten(claim, self._values))
                    parts.append(judge.simplified(self._in_parameters(claim), [*known, parts[0]]))
                    if parts[-1] == sp.false:
                        return sp.false
            except TooHard:
                try:
                    parts[done:] = hurwitz_in_entries(self._at_state(block))
                except TooHard as error:
                    failure = error
        stable = Judge(self.setting).simplified(sp.And(*parts), known)
        if stable != sp.false and (failure or not smooth):
            raise failure or TooHard("the rates are not smooth there, so that eigenvalues do not decide")
        if irrational_parts(stable):  # so that it is false, and no error, where its roots and logarithms are not real
            guards = (self._in_parameters(rewritten(guard, self._values)) for guard in self._solution.guards)
            stable &= Judge(self.setting).simplified(sp.And(*guards))
        stable = sp.And(stable, *(sp.Ne(divisor, 0, evaluate=False) for divisor in divisors(stable)))
        if self.unknowns == self.setting.x and len(self.unknowns) == 2 and not self.setting.fixed_sums:
            return min(stable, judge.simplified(positive(-matrix.trace()), known) & self._no_saddle(), key=size)
        return stable

    def _no_saddle(self) -> Boolean:
        """In the plane, that the determinant is positive: by the slopes of the rates per head, as they are written."""
        x, rates = self.setting.x, [switched(rate, self._solution.sides) for rate in self._face.rates]
        heads = (each if each.is_positive else 1 for each in x)
        growth = [sp.Add(*(term / n for term in sp.Add.make_args(rate))) for rate, n in zip(rates, heads, strict=True)]
        a, b, c, d = (derivative(each, y) for each in growth for y in x)
        return sp.Gt(a * d, b * c, evaluate=False)

    def _in_parameters(self, claim: Boolean) -> Boolean:
        """A condition with the root put in. If squaring does not remove its radical, it is not multiplied out."""
        if isinstance(claim, sp.And | sp.Or):
            return claim.func(*map(self._in_parameters, claim.args))
        if not claim.free_symbols & self._root.keys():
            return claim
        (x,), forms = self._root, []
        with contextlib.suppress(TooHard):
            forms.append(rewritten(claim, self._root))
            if irrational_parts(forms[0]) <= irrational_parts(claim) and size(forms[0]) <= _LONGEST_PLAIN:
                return forms[0]
        with contextlib.suppress(TooHard):
            by_power = sp.Add(*(tidy(c) * x**k for k, c in enumerate(coefficients(claim.lhs - claim.rhs, x))))
            forms.append(kept_whole(claim.func, by_power.xreplace(self._root)))
        if not forms:
            raise TooHard("its condition is too long with the root put in")
        return min(forms, key=size)

    def _shortened(self, claim: Boolean) -> Boolean:
        """The shortest form of a condition that comes of solving the one equation for a parameter.

        The equation's slope is a factor of the Jacobian's determinant, but shows as one only in such a form.
        """
        if len(self._solution.equations) != 1 or claim in (sp.true, sp.false):
            return claim
        judge, forms = Judge(self.setting), [claim]
        for p, value in sorted(
            solved_for(self._solution.equations[0], self.setting.parameters), key=lambda s: size(s[1])
        ):
            try:
                known = [rewritten(each, {p: value}) for each in (self._limits, positive(self._solution.slope))]
                known.append(_admissible(p, value))
                forms.append(judge.simplified(rewritten(claim, {p: value}), known, splits=0))
            except TooHard:
                continue
            if forms[-1] in (sp.true, sp.false):
                return forms[-1]
        return min(forms, key=size)

    @cached_property
    def _stability(self) -> tuple[Boolean | None, list[str]]:
        try:
            return self._stable(), []
        except TooHard as error:
            return None, [f"Its stability is not worked out: {error}."]

    @property
    def stable(self) -> Boolean | None:
        return self._stability[0]

    @cached_property
    def attraction(self) -> Attraction:
        """The argument that it attracts every positive start, or why none was found."""
        return attraction(self._home.theory, self)

    @property
    def attracts(self) -> Boolean:
        """A proved sufficient condition for it to exist and attract every positive start; false if none was found."""
        return self.attraction.condition

    @property
    def lyapunov(self) -> sp.Expr | None:
        """The Lyapunov function that proves `attracts`, if the argument uses one."""
        return self.attraction.function

    @property
    def notes(self) -> list[str]:
        """What the formulas and conditions do not say by themselves."""
        notes, unknowns = [], ", ".join(x.name for x in self.unknowns)
        if not self.isolated:
            notes.append(
                f"This is a continuum of equilibria, over {unknowns}. A zero eigenvalue makes each neutral at best."
            )
        elif self.unknowns:
            notes.append(f"It is given by equations in {unknowns}, which may have several solutions.")
        if self.unknowns and self.exists.has(*self.unknowns):
            notes.append(f"It exists exactly if some values of {unknowns} meet the condition.")
        if self.stable is not None and self.isolated and self._on_switch != sp.false:
            where = in_words(self._on_switch)
            notes.append(f"Where {where}, it lies on a switch, and the Jacobian and stability are those of one side.")
        return notes + self._stability[1] + self._home.notes

    def holds_at(self) -> Boolean:
        """For an equilibrium with these variables present, the condition on them that it is this one."""
        if not (self.unknowns or self._solution.guards or self._solution.sides):  # then the rest follows
            return sp.And(*(_admissible(sp.Dummy(), value) & zero(x - value) for x, value in self._values.items()))
        own = [*map(zero, self._solution.equations), nonnegative(self._solution.slope)]
        return sp.And(self.constraints, *self.equations, *own, *(zero(x - value) for x, value in self._values.items()))

    def latex(self) -> str:
        """Its formulas and conditions as LaTeX for the body of a paper. It needs amsmath."""
        return write_equilibrium(self).latex()

    def _repr_markdown_(self) -> str:
        return write_equilibrium(self).markdown()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self) if len(printer.stack) == 1 else repr(self))  # in full, unless it is in a list

    def __str__(self) -> str:
        return write_equilibrium(self).text()

    def __repr__(self) -> str:
        return f"<equilibrium with {listing(self.present)} present>"


def _admissible(symbol: sp.Symbol, value: sp.Expr) -> Boolean:
    """That a formula divides by no zero, and is positive if the symbol that it stands for must be."""
    if symbol.is_positive:
        return positive(value)
    return sp.And(*(nonzero(factor.base) for factor in product_of(value).open if factor.power < 0))


def listing(names: Sequence[str]) -> str:
    """Some variables in a sentence."""
    return ", ".join(names) or "nothing"


def in_words(claim: Boolean) -> str:
    """A condition as text that `prove` reads."""
    if isinstance(claim, sp.And | sp.Or):
        parts = [in_words(part) if part.is_Relational else f"({in_words(part)})" for part in claim.args]
        return (" and " if isinstance(claim, sp.And) else " or ").join(parts)
    return f"{claim.lhs} {claim.rel_op} {claim.rhs}" if claim.is_Relational else str(claim)
