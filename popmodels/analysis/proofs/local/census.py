"""The equilibria on one face, and what a list of them leaves out."""

from functools import cached_property
from typing import TYPE_CHECKING

import sympy as sp
from sympy.logic.boolalg import Boolean

from popmodels.analysis.proofs.deciding.ratios import TooHard
from popmodels.analysis.proofs.local.faces import Face, FaceSolver
from popmodels.analysis.proofs.local.factors import irrational_parts, size
from popmodels.analysis.proofs.local.hurwitz import determinant
from popmodels.analysis.proofs.local.signs import Judge, zero
from popmodels.analysis.proofs.local.steady import SteadyState, in_words, listing

if TYPE_CHECKING:
    from popmodels.analysis.proofs.theory import Theory

_LONGEST_QUOTED = 80  # symbols of a condition in a note: about three lines
_MOST_GROWTH = 2  # of the equations by elimination; the condition for stability grows by about the square of it
_MOST_LINEAR = 6  # equations, whose determinant may have 720 terms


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
            elimination = FaceSolver(self._face)
            states = [SteadyState(self, self._face, each) for each in elimination.solutions]
            if not self._no_gain(states):
                return states, elimination.special
        except TooHard:
            pass
        try:
            return [SteadyState(self, self._face, self._face.unsolved())], []
        except TooHard as error:
            self._failure = error
            return [], []

    def _no_gain(self, states: list[SteadyState]) -> bool:
        """Whether elimination has only left a much longer equation, and does not tell when that has a solution."""
        if len(states) != 1 or not states[0].isolated or not states[0].exists.has(*states[0].unknowns):
            return False
        before = sp.Tuple(*self._face.unsolved().equations)
        if irrational_parts(before) or len(before) != len(self._face.free):
            return False
        return size(sp.Tuple(*states[0].equations)) > _MOST_GROWTH * size(before)

    @property
    def equilibria(self) -> list[SteadyState]:
        return sorted((each for each in self._solved[0] if each.exists != sp.false), key=lambda each: len(each.present))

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
        if len(special) > 1 and (singular := self._singular()) != sp.true:
            return singular
        return sp.Or(*(claim for claim in special if not any({other} < {*claim.args} for other in special)))

    def _singular(self) -> Boolean:
        """If the equations are linear, the condition that they do not have just one solution; else true."""
        try:
            equations, free = self._face.unsolved().equations, self._face.free
            if len(equations) != len(free) or len(free) > _MOST_LINEAR or irrational_parts(sp.Tuple(*equations)):
                return sp.true
            matrix = sp.Matrix(equations).jacobian(free)
            return sp.true if matrix.has(*free) else zero(determinant(matrix))
        except TooHard:
            return sp.true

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
