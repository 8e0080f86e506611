"""One equilibrium for all values of the parameters: when it exists, and when it is stable."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import sympy as sp
from sympy.logic.boolalg import Boolean

from popmodels.analysis.proofs.faces import Elimination, Face, Solution, on_face, switched, with_switches
from popmodels.analysis.proofs.factors import coefficients, product_of, size, tidy, undefined
from popmodels.analysis.proofs.hurwitz import blocks_of, hurwitz, positive_chart
from popmodels.analysis.proofs.lyapunov import Attraction, attraction
from popmodels.analysis.proofs.ratios import TooHard
from popmodels.analysis.proofs.signs import Judge, equation, nonnegative, nonzero, positive, rewritten, zero
from popmodels.analysis.proofs.writeup import write_equilibrium
from popmodels.model.functions import choose
from popmodels.model.system import derivative

if TYPE_CHECKING:
    from popmodels.analysis.proofs.theory import Theory

_LONGEST_QUOTED = 80  # symbols of a condition in a note: about three lines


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
    stable
        Given that it exists, the exact condition for all eigenvalues to have negative real parts. It may mention the
        unknowns. Conserved totals are held fixed.
    """

    def __init__(self, home: "OnFace", face: Face, solution: Solution) -> None:
        self.setting, self._home, self._face, self._solution = face.setting, home, face, solution
        self._values = solution.values
        self.unknowns = tuple(x for x in face.free if x not in solution.values)
        self.present = tuple(x.name for x in face.free if solution.values.get(x) != 0)
        self.equations = tuple(map(equation, solution.equations))
        self.isolated = len(self.equations) >= len(self.unknowns)
        self._judge = Judge(self.setting)
        self.constraints = self._judge.simplified(self._requirements())
        self.exists: Boolean | None = self._existence()

    def _requirements(self) -> Boolean:
        solution, values = self._solution, self._values
        sides = [positive(test) if side else nonnegative(-test) for test, side in solution.sides.items()]
        claims = [rewritten(claim, values) for claim in (*self._face.limits(), *sides, *solution.guards)]
        for x, value in values.items():
            divisors = [nonzero(factor.base) for factor in product_of(value).open if factor.power < 0]
            claims += [positive(value)] if x.is_positive else divisors
        if self.unknowns:
            claims += [nonzero(pivot) for pivot in solution.pivots]
        return sp.And(*claims)

    def _existence(self) -> Boolean:
        if not self.equations:
            return self.constraints
        if self._judge.shows(sp.false, [self.constraints, *self.equations]):
            return sp.false
        if len(self.equations) == len(self.unknowns) == 1 and not self.constraints.has(*self.unknowns):
            (x,) = self.unknowns
            terms = coefficients(self._solution.equations[0], x)
            if not any(term.has(x) for term in terms):  # then a polynomial that changes sign has a root
                changes = (
                    positive(-terms[0] * terms[-1]) if x.is_positive else nonzero(terms[-1] * (len(terms) + 1 & 1))
                )
                if self._judge.shows(changes, [self.constraints]):
                    return self.constraints
                if self._judge.shows(changes, [self.constraints, *self.equations]):
                    return self._judge.simplified(self.constraints & changes)
        return sp.And(self.constraints, *self.equations)

    @cached_property
    def state(self) -> dict[str, sp.Expr]:
        judge = Judge(self.setting)
        values = {x: judge.oriented(value, [self.constraints]) for x, value in self._values.items()} | self._face.zeros
        return {x.name: values.get(x, x) for x in self.setting.x}

    @cached_property
    def _linearised(self) -> tuple[sp.Matrix, bool]:
        """The Jacobian in the free variables, shortened by the equilibrium equations; and whether it is continuous."""
        setting, face, sides = self.setting, self._face, self._solution.sides
        if face.singular:
            raise TooHard("the rates are not defined there as written, and so have no Jacobian")
        smooth, matrix = True, sp.zeros(len(setting.x))
        for (i, rate), (j, x) in itertools.product(enumerate(map(with_switches, setting.rates)), enumerate(setting.x)):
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
            matrix = self._linearised[0].xreplace(self._values)
        except TooHard:
            return None
        try:
            return None if undefined(matrix) else matrix.applyfunc(tidy)
        except TooHard:
            return matrix

    def _within_totals(self, matrix: sp.Matrix) -> sp.Matrix:
        """The Jacobian with one variable eliminated for each total; present ones if possible, which keeps its blocks."""
        x, totals = self.setting.x, list(self.setting.totals.values())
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
        parts, failure = [], None
        for block in blocks_of(self._within_totals(matrix)):
            try:
                for claim in hurwitz(block, chart):
                    claim = judge.simplified(claim, implicit) if implicit else claim
                    parts.append(judge.simplified(rewritten(claim, self._values), known))
                    if parts[-1] == sp.false:
                        return sp.false
            except TooHard as error:
                failure = error
        stable = judge.simplified(sp.And(*parts), known)
        if stable != sp.false and (failure or not smooth):
            raise failure or TooHard("the rates are not smooth there, so that eigenvalues do not decide")
        return stable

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
                f"This is a continuum of equilibria, over {unknowns}. An eigenvalue is zero, so none is stable."
            )
        elif self.unknowns:
            notes.append(f"It is given by equations in {unknowns}, which may have several solutions.")
        if self.unknowns and self.exists is not None and self.exists.has(*self.unknowns):
            notes.append(f"It exists exactly if some values of {unknowns} meet the condition.")
        switches = sp.Tuple(*(on_face(with_switches(rate), self._face.zeros) for rate in self.setting.rates))
        edges = sp.Or(*(rewritten(zero(switch.args[0]), self._values) for switch in switches.atoms(choose)))
        if (edges := Judge(self.setting).simplified(edges, [self.constraints])) != sp.false:
            where = "It" if edges == sp.true else f"Where {in_words(edges)}, it"
            notes.append(f"{where} lies on a switch, and the Jacobian and stability are those of one side only.")
        return notes + self._stability[1] + self._home.notes

    def holds_at(self) -> Boolean:
        """The condition on all the variables present that they are this equilibrium."""
        return sp.And(self.constraints, *self.equations, *(zero(x - value) for x, value in self._values.items()))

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


class OnFace:
    """The equilibria with just some densities present, and the parameters at which there may be more."""

    def __init__(self, theory: "Theory", present: frozenset[str]) -> None:
        self.theory, setting = theory, theory.setting
        self.setting, self.names = setting, tuple(name for name in setting.names if name in present)
        self._failure: TooHard | None = None
        try:
            self._face = Face(setting, present)
            self.possible = self._face.equations is not None
        except TooHard as error:
            self.possible, self._failure = False, error

    @cached_property
    def _solved(self) -> tuple[list[SteadyState], list[Boolean]]:
        if not self.possible:
            return [], []
        try:
            elimination = Elimination(self._face)
            return [SteadyState(self, self._face, each) for each in elimination.solutions], elimination.special
        except TooHard:
            pass
        try:
            return [SteadyState(self, self._face, self._face.unsolved())], []
        except TooHard as error:
            self._failure = error
            return [], []

    @property
    def equilibria(self) -> list[SteadyState]:
        return [each for each in self._solved[0] if each.exists != sp.false]

    @cached_property
    def left_out(self) -> Boolean:
        """A condition on the parameters, outside which every equilibrium here is listed."""
        special = list(dict.fromkeys(self._solved[1]))
        if self._failure or not special:
            return sp.true if self._failure else sp.false
        judge = Judge(self.setting)
        try:
            known = [*map(zero, self._face.equations or ()), *self._face.limits()]
            known += [~each.holds_at() for each in self.equilibria]
        except TooHard:
            known = []
        special = [claim for claim in special if not judge.shows(~claim) and not judge.shows(~claim, known)]
        return sp.Or(*(claim for claim in special if not any({other} < {*claim.args} for other in special)))

    @property
    def notes(self) -> list[str]:
        subject = f"quilibria with {listing(self.names)} present"
        if self.left_out == sp.false:
            return []
        if self._failure:
            return [f"E{subject} are not worked out: {self._failure}."]
        where = in_words(self.left_out) if size(self.left_out) <= _LONGEST_QUOTED else "the condition in left_out holds"
        advice = "To see them, put such a case among the hypotheses."
        return [f"Only where {where} may there be e{subject} that are not listed, such as a continuum. {advice}"]


def listing(names: Sequence[str]) -> str:
    """Some variables in a sentence."""
    return ", ".join(names) or "nothing"


def in_words(claim: Boolean) -> str:
    """A condition as text that `prove` reads."""
    if isinstance(claim, sp.And | sp.Or):
        parts = [in_words(part) if part.is_Relational else f"({in_words(part)})" for part in claim.args]
        return (" and " if isinstance(claim, sp.And) else " or ").join(parts)
    return f"{claim.lhs} {claim.rel_op} {claim.rhs}" if claim.is_Relational else str(claim)
