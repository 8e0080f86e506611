"""The theorems about a model, and which of them apply at its own values."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from popmodels.analysis.attractors.outcomes import in_words
from popmodels.analysis.equilibria.find import Equilibria, Equilibrium
from popmodels.analysis.proofs.deciding.evaluation import Undefined, Unsure, holds_at
from popmodels.analysis.proofs.deciding.functions import reduced
from popmodels.analysis.proofs.deciding.ratios import TooHard
from popmodels.analysis.proofs.deciding.statements import statement
from popmodels.analysis.proofs.local.reproduction import NextGeneration
from popmodels.analysis.proofs.local.steady import SteadyState
from popmodels.analysis.proofs.theory import Theory, theory
from popmodels.analysis.proofs.writing.document import Document
from popmodels.analysis.proofs.writing.writeup import is_searched, write_theory
from popmodels.compendium import findings
from popmodels.model.errors import ModelError
from popmodels.model.model import Model

_SAME = 1e-6  # the relative gap within which a formula gives a numerical equilibrium, which has about 12 digits
_DIGITS = 50  # in which formulas are evaluated: long sums may lose many by cancellation

Values = Mapping[sp.Symbol, sp.Expr]


class Standing(NamedTuple):
    """Which conditions of an equilibrium hold at some values. None is for one that is not known or cannot be told.

    ``stable`` has an entry for each place where it lies. If it is given by equations, those are the numerical
    equilibria ``places``.
    """

    exists: bool | None
    stable: list[bool | None]
    attracts: bool | None
    places: list[Equilibrium]


def truth(condition: Any, values: Values) -> bool | None:
    """Whether a condition holds at exact values."""
    if condition is None or not condition.free_symbols <= set(values):
        return None
    try:
        return holds_at(reduced(statement(condition)), {symbol.name: value for symbol, value in values.items()})
    except (Undefined, Unsure, TooHard, ModelError):
        return None


def standing(state: SteadyState, values: Values, found: Equilibria, search: bool) -> Standing:
    """The conditions of ``state`` at ``values``, where ``found`` are the numerical equilibria.

    Without ``search``, the slow question of attraction is left open.
    """
    exists, attracts = truth(state.exists, values), truth(state.attracts, values) if search else None
    places = [each for each in found if _gives(state, values, each)]
    if not state.unknowns:
        return Standing(exists, [truth(state.stable, values)] * bool(exists), attracts, places)
    if exists is None and state.isolated and (places or (found.complete and not found.continua)):
        exists = bool(places)
    return Standing(exists, [truth(state.stable, _with(state, values, each)) for each in places], attracts, places)


def _with(state: SteadyState, values: Values, place: Equilibrium) -> Values:
    return {**values, **{x: sp.Rational(place.state[x.name]) for x in state.unknowns}}


def _gives(state: SteadyState, values: Values, place: Equilibrium) -> bool:
    """Whether a numerical equilibrium is this one."""
    if (set(place.present) ^ set(state.present)) - set(state.setting.model.signed):
        return False
    point = _with(state, values, place)
    pairs = [(formula, place.state[name]) for name, formula in state.state.items()]
    for equation in state.equations:  # its terms of either sign, so that the gap has a scale
        terms = [_number(term, point) for term in (*sp.Add.make_args(equation.lhs), *sp.Add.make_args(-equation.rhs))]
        if len(terms) > 2 and not abs(sum(terms)) <= _SAME * sum(map(abs, terms)):
            return False
    close = all(np.isclose(_number(formula, point), value, _SAME, atol=0) for formula, value in pairs)
    return close and truth(state.constraints, point) is not False


def _number(formula: sp.Expr, values: Values) -> float:
    try:  # in floats, as SymPy would factor a fraction to raise it to another
        return float(formula.xreplace({symbol: sp.Float(value, _DIGITS) for symbol, value in values.items()}))
    except (TypeError, ZeroDivisionError):  # it is complex or undefined there, or a total has no value
        return np.nan


def theory_around(model: Model) -> Theory:
    """The theory that covers a model's own values: a parameter of zero is left out, and a negative one is signed."""
    zero = [name for name, value in model.parameters.items() if not np.ndim(value) and value == 0]
    if zero:
        pattern = re.compile(rf"(?<![\w.])(?:{'|'.join(map(re.escape, zero))})(?![\w(])")
        model = Model(
            {name: pattern.sub("0", rate) for name, rate in model.equations.items()},
            {name: value for name, value in model.parameters.items() if name not in zero},
            initial=model.initial or None,
            domain=[pattern.sub("0", text) for text in model.domain],
            signed=model.signed,
        )
    return theory(model, signed=[name for name, value in model.parameters.items() if np.min(value) <= 0])


class Theorems:
    """A theory with marks at the values of ``model``. ``said`` sums that up, and a notebook shows the whole."""

    def __init__(self, general: Theory, model: Model, found: Equilibria) -> None:
        states = general.equilibria or ()
        self._values = general.setting.values if states or general.next_generation else {}
        self._standings = {state: standing(state, self._values, found, is_searched(general, state)) for state in states}
        self._page: Document = write_theory(general, self._remark)
        if zero := [name for name in model.parameters if name not in general.setting.model.parameters]:
            self._page.say(f"Zero in the model, and so taken as zero throughout: {in_words(zero)}.")
        self.said = self._summary(general)

    def _summary(self, general: Theory) -> list[str]:
        if general.equilibria is None:
            return general.notes[:1] + [sentence for sentence in self._proved(general) if sentence]
        count = len(general.equilibria)
        known = sum(state.stable is not None for state in general.equilibria)
        said = [f"For general parameters we derived {count or 'no'} kind{'s' * (count != 1)} of equilibrium."]
        if count:
            which = "each" if known == count else f"{known} of them"
            said[0] = f"{said[0][:-1]}, and exact conditions for {which} to exist and to be stable."
        if any(condition == sp.true for condition in (general.left_out or {}).values()):
            said.append("Others were too hard.")
        same = " with the same totals" * bool(general.setting.totals)
        for state, marks in self._standings.items():
            if marks.attracts:
                where = f"the equilibrium with {in_words(state.present)}" if state.present else "the origin"
                said.append(f"At the model's values, {where} is proved to attract every positive start{same}.")
        return said + [sentence for sentence in self._proved(general) if sentence]

    def _proved(self, general: Theory) -> list[str]:
        bounded = general.bounded.holds or truth(general.bounded.condition, self._values)
        return [
            self._remark(general.next_generation) if general.next_generation else "",
            "Orbits from positive starts are proved to be bounded." * bool(bounded),
            "No cycle has all densities positive." * bool(general.no_cycles.holds),
        ]

    def _remark(self, subject: SteadyState | NextGeneration) -> str:
        if isinstance(subject, NextGeneration):
            value = _number(subject.R0, {**self._values, **self._start(subject)})
            valid = truth(sp.And(subject.provided, subject.disease_free.exists), self._values)
            return f"At the model's values, R0 = {value:.4g}." if valid and np.isfinite(value) else ""
        marks = self._standings[subject]
        if marks.exists is None and not subject.isolated:
            return ""
        if not marks.exists:
            return f"At the model's values {'it does not exist' if marks.exists is False else 'we leave it open'}."
        words = {True: "stable", False: "not stable", None: "of a stability that the theory leaves open"}
        attracts = " It attracts every positive start." * bool(marks.attracts)
        if not subject.unknowns:
            return f"At the model's values it exists, and is {words[marks.stable[0]]}.{attracts}"
        places = [
            f"{words[stable]} at {findings.state({x.name: place.state[x.name] for x in subject.unknowns})}"
            for place, stable in zip(marks.places, marks.stable, strict=True)
        ]
        return f"At the model's values it exists{', and is ' * bool(places)}{'; '.join(places)}.{attracts}"

    def _start(self, found: NextGeneration) -> Values:
        """The disease-free state, for an R0 that is written in terms of it."""
        at = found.disease_free
        return {x: sp.Float(_number(at.state[x.name], self._values)) for x in at.setting.x}

    def __repr__(self) -> str:
        return self._page.text()

    def _repr_markdown_(self) -> str:
        return self._page.markdown()
