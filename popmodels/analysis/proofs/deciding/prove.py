"""Deciding a statement about real numbers: proved, false with a counterexample, or unknown with the reason."""

import functools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from html import escape
from typing import Any

import sympy as sp

from popmodels.analysis.proofs.deciding.evaluation import Undefined, Unsure, holds_at
from popmodels.analysis.proofs.deciding.functions import reduced
from popmodels.analysis.proofs.deciding.ratios import TooHard
from popmodels.analysis.proofs.deciding.solver import Budget, satisfy
from popmodels.analysis.proofs.deciding.statements import (
    condition,
    exact,
    filled,
    name_of,
    names_in,
    parts_of,
    statement,
)
from popmodels.analysis.proofs.deciding.translation import FALSE, TRUE, Translation
from popmodels.analysis.proofs.deciding.witnesses import Point, guesses, tidied
from popmodels.model.errors import ModelError, shorten, unknown
from popmodels.model.syntax import Node

__all__ = ["Budget", "Proof", "condition", "follows", "prove"]

# Guessing finds most counterexamples, and the plainest. It may visit so many nodes, about a second's worth, ...
_GUESSED_NODES = 600_000
_MOST_GUESSES = 1000  # ... at no more points than this
_QUICK_GUESSES = 40  # in `follows`, where a guess only stands in for the solver's longer rounds

# What a SymPy symbol may declare other than that it is positive, and the hypothesis that this amounts to.
_DECLARED_SIGNS = {"zero": "==", "negative": "<", "nonnegative": ">=", "nonpositive": "<=", "nonzero": "!="}


@dataclass(frozen=True)
class Proof:
    """The answer to a statement. It counts as true in an ``if`` only when the statement is proved.

    Attributes
    ----------
    holds
        True for all values that meet the hypotheses, False, or None if that could not be told.
    counterexample
        If it is False: an exact number for each name.
    reason
        How it was decided, or why it was not.
    basis
        ``certified`` if the statement is about given numbers, and otherwise ``proved``.
    """

    holds: bool | None
    counterexample: dict[str, sp.Expr] | None = field(default=None, hash=False)
    reason: str = ""
    basis: str = field(default="proved", kw_only=True)

    def __bool__(self) -> bool:
        return self.holds is True

    def _heading(self) -> str:
        return _HEADINGS[self.holds]

    def __repr__(self) -> str:
        return f"{self._heading()}. {self.reason}"

    def _repr_html_(self) -> str:
        return f"<p><b>{escape(self._heading())}.</b> {escape(self.reason)}</p>"


_HEADINGS = {True: "Proved", False: "False", None: "Unknown"}


def prove(
    claim: Any, given: Any = (), signed: Iterable[Any] | str = (), *, at: Mapping[str, Any] | None = None
) -> Proof:
    """Decide whether ``claim`` holds for all values of its names that meet the hypotheses.

    Parameters
    ----------
    claim
        A SymPy condition, or text in the formula language with ``<``, ``<=``, ``>``, ``>=``, ``==``, ``!=``, ``and``,
        ``or``, ``not``, ``implies`` and ``iff``. Symbols are matched by name, and 0.1 is exactly a tenth.
    given
        One hypothesis or several, in the same forms.
    signed
        Names that may be zero or negative. All others are positive.
    at
        Numbers for some names, such as a model's parameters. A float is the decimal that it prints as.

    Examples
    --------
    >>> prove("b*K > D", given=["D/b < L", "L <= K"]).holds
    True
    >>> prove("x^2 >= x").counterexample
    {'x': 1/2}
    """
    try:
        problem = _Question(claim, given, signed, Budget(), at)
        # A spare name is harmless, unless it is a slip for one that would then quietly count as positive.
        positive = [name for name in problem.names if name not in problem.signed]
        for name in sorted(problem.signed - {*problem.names}):
            if isinstance(claim, str) and positive:
                raise unknown("signed name", name, positive)
        return problem.decide()
    except TooHard as error:
        return Proof(None, None, f"It was not decided, since {error}.")
    except RecursionError:
        return Proof(None, None, "It was not decided, since it is nested too deeply.")


def follows(claim: Any, given: Any = (), signed: Iterable[Any] = (), budget: Budget | None = None) -> bool | None:
    """`prove` without the explanations. Anything follows from hypotheses that contradict each other."""
    try:
        return _Question(claim, given, signed, budget or Budget()).follows()
    except (TooHard, RecursionError):
        return None


def _several(items: Any, what: str) -> list[Any]:
    if items is None or isinstance(items, str | bool | sp.Basic) and not isinstance(items, sp.Tuple):
        return [] if items is None else [items]
    if not isinstance(items, Iterable) or isinstance(items, dict):
        raise ModelError(f"{what} must be a list, not {shorten(items)}.")
    return sorted(items, key=str) if isinstance(items, set | frozenset) else list(items)


def _declared_signs(symbols: Collection[sp.Symbol], signed: set[str]) -> Iterable[tuple[str, Node]]:
    """The names whose symbols allow values that are not positive, each with what the symbol does declare."""
    for symbol in symbols:
        name = name_of(symbol)
        if symbol.is_rational or symbol.is_irrational or symbol.is_real is False:
            raise ModelError(f"Proofs are about all real numbers, and SymPy's symbol {name} is declared otherwise.")
        if symbol.is_positive and name in signed:
            raise ModelError(f"{name} is listed as signed, but SymPy has already used that its symbol is positive.")
        if sign := not symbol.is_positive and next((s for s in _DECLARED_SIGNS if getattr(symbol, f"is_{s}")), None):
            yield name, Node("comparison", "", (Node("name", name), Node("number", "0")), ("", _DECLARED_SIGNS[sign]))


def _at(point: Point) -> str:
    return " at " * bool(point) + ", ".join(f"{name} = {value}" for name, value in point.items())


class _Question:
    def __init__(self, claim: Any, given: Any, signed: Any, budget: Budget, at: Any = None) -> None:
        given, signed = _several(given, "given"), _several(signed, "signed")
        if not all(isinstance(name, str | sp.Symbol) for name in signed):
            raise ModelError(f"signed must be a list of names, not {shorten(signed)}.")
        self.signed = {name if isinstance(name, str) else name_of(name) for name in signed}
        symbols = {s for each in (claim, *given) if isinstance(each, sp.Basic) for s in each.atoms(sp.Symbol)}
        declared = list(_declared_signs(sorted(symbols, key=sp.default_sort_key), self.signed))
        self.signed |= {name for name, _ in declared}
        names = self.signed | set(map(name_of, symbols))
        claimed = statement(claim, "the claim", names)
        hypotheses = [statement(each, "a hypothesis", names) for each in given] + [sign for _, sign in declared]
        written = names_in(claimed, *hypotheses)
        if not isinstance(at, Mapping | None):
            raise ModelError(f"at must map names to numbers, not {shorten(at)}.")
        at = {name if isinstance(name, str) else name_of(name): value for name, value in (at or {}).items()}
        numbers = {name: Node("number", str(exact(at[name], f"The value of {name}"))) for name in written if name in at}
        self.signed -= at.keys()
        self.claim, *self.given = (reduced(filled(tree, numbers) if at else tree) for tree in (claimed, *hypotheses))
        self.basis = "certified" if numbers or (not written and claimed.kind != "truth") else "proved"
        self.names, self.budget = names_in(self.claim, *self.given), budget
        self.translation = Translation([self.claim, *self.given], self.signed)

    def follows(self) -> bool | None:
        unmet = self.translation.negate(self.translation.met(self.claim))
        wanted = [] if self.translation.exact else self.names  # an exact solution needs no check
        try:
            point = self._solve(unmet, wanted, rounds=1)
        except TooHard:
            if self._guess(False, _QUICK_GUESSES) is not None:
                return False
            point = self._solve(unmet, wanted)
        if point is None or self.translation.exact:
            return point is None
        return False if self._is(False, point) or self._guess(False, _QUICK_GUESSES) is not None else None

    def decide(self) -> Proof:
        translation = self.translation
        holds, defined = translation.of(self.claim)
        fails = translation.join("and", defined, translation.negate(holds))
        if (
            point := self._find(False, fails, "the inequalities known here for its functions do not settle it")
        ) is not None:
            point = self._tidied(point, False, fails)
            return Proof(False, point, f"It fails{_at(point)}.")
        undefined = translation.negate(defined)
        if (point := self._find(None, undefined, "it may be undefined somewhere under its hypotheses")) is not None:
            point = self._tidied(point, None, undefined)
            return Proof(None, None, f"It is undefined{_at(point)}, though it holds wherever it is defined.")
        if self.given and not self._is_possible():
            return Proof(None, None, "The hypotheses contradict each other, and so would prove anything.")
        method = "exact algebra" if translation.exact else "exact algebra and inequalities for its functions"
        scope = " for all values" + " that meet the hypotheses" * bool(self.given) if self.names else ""
        return Proof(True, None, f"It holds{scope}, by {method}.", basis=self.basis)

    def _is_possible(self) -> bool:
        try:
            return self._find(True, TRUE, "no values were found that meet them") is not None
        except TooHard as error:
            raise TooHard(f"it follows from the hypotheses, which may contradict each other: {error}") from None

    def _find(self, outcome: bool | None, condition: str, doubt: str) -> Point | None:
        """A checked point where the claim has the outcome that ``condition`` describes, or None if there is none."""
        if condition == FALSE:
            return None
        if (point := self._guess(outcome, _QUICK_GUESSES)) is not None:
            return point
        try:
            point = self._solve(condition, self.names)
            if point is not None and not self._is(outcome, point, solved=True):
                raise TooHard(doubt)
        except TooHard:
            if (point := self._guess(outcome, _MOST_GUESSES)) is None:
                raise
        return point

    def _tidied(self, point: Point, outcome: bool | None, condition: str) -> Point:
        return tidied(point, self.signed, functools.partial(self._is, outcome), self._script(condition))

    def _script(self, condition: str) -> str:
        return self.translation.script(*map(self.translation.met, self.given), condition)

    def _solve(self, condition: str, wanted: list[str], **limits: int) -> Point | None:
        """The ``wanted`` values at a solution of the hypotheses and the condition, or None if there is none."""
        if condition == FALSE:
            return None
        answer = satisfy(self._script(condition), len(wanted), self.budget, **limits)
        return dict(zip(wanted, answer.point, strict=True)) if answer.possible else None

    def _guess(self, outcome: bool | None, most: int) -> Point | None:
        count = min(most, 1 + _GUESSED_NODES // sum(1 for _ in parts_of(self.claim, *self.given)))
        return next((point for point in guesses(self.names, self.signed, count) if self._is(outcome, point)), None)

    def _is(self, outcome: bool | None, point: Point, solved: bool = False) -> bool:
        """Whether the hypotheses hold at a point, and the claim has that outcome there. None stands for undefined."""
        ties = solved and self.translation.exact
        try:
            if not all(holds_at(hypothesis, point, ties) for hypothesis in self.given):
                return False
        except (Undefined, Unsure):
            return False
        try:
            return holds_at(self.claim, point, ties) is outcome
        except Undefined:
            return outcome is None
        except Unsure:
            return False
