"""A model as the subject of theorems: its variables and parameters as positive symbols, and the user's hypotheses."""

import itertools
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from popmodels.analysis.proofs.deciding.prove import follows
from popmodels.analysis.proofs.deciding.ratios import TooHard, factored
from popmodels.analysis.proofs.deciding.statements import ROUNDED, condition
from popmodels.analysis.proofs.local.factors import undefined
from popmodels.model.errors import ModelError, shorten, unknown
from popmodels.model.functions import floor
from popmodels.model.model import Model, parameter_vector, system_of
from popmodels.model.system import derivative
from popmodels.model.totals import conserved_weights, restricted, total_weights


class Setting:
    """What every part of a theory starts from. Its expressions raise `TooHard` if they cannot be written exactly.

    Attributes
    ----------
    names, x, parameters, symbols
        The variables' names and symbols, the parameters' symbols, and all symbols by name: positive unless signed.
    signed
        The names of those that may have any sign, as `prove` takes them.
    rates, jacobian
        The rates as written, and their derivatives.
    given
        The user's hypotheses on the parameters.
    domain, margins
        The model's domain as conditions on positive variables; and as pairs of an expression that is positive inside
        and whether zero is outside, which still mean something where a variable is zero.
    populations
        The smallest sets of variables that stay zero together, as positions.
    totals
        Each sum that is conserved for all parameters, under a new symbol for its level, as ``{total: S + I + R}``.
    fixed_sums
        The sums that equilibria are held to, with their levels: the totals, or frequencies that start and stay at 1.
    values
        The model's own value of each parameter, and of each total if the model has a start, as exact numbers.
    """

    def __init__(self, model: Model, given: Any = (), signed: Any = ()) -> None:
        self.model, self._system = model, system_of(model)
        self.names = self._system.variables
        self.populations = self._system.populations
        self._signed_parameters = _listed(signed, "signed")
        for name in self._signed_parameters:
            if not isinstance(name, str) or name not in model.parameters:
                advice = "A variable's sign is for the model to say, in its own signed=." * (name in self.names)
                raise unknown("parameter", name, model.parameters, advice)
        self.given = self._hypotheses(_listed(given, "given"))

    def _hypotheses(self, claims: tuple[Any, ...]) -> tuple[Boolean, ...]:
        if not claims or self._refusal:
            return ()
        known = [symbol.name for symbol in (*self.parameters, *self.totals)]
        given = tuple(condition(claim, self.symbols, self.signed) for claim in claims)
        for name in sorted({symbol.name for claim in given for symbol in claim.free_symbols} - set(known)):
            advice = f"The hypotheses are about parameters, and {name} is a variable." * (name in self.names)
            raise unknown("parameter", name, known, advice)
        if follows(sp.false, given, self.signed):
            raise ModelError(f"No positive parameters meet the hypotheses {shorten(list(claims), 200)}.")
        return given

    @cached_property
    def _refusal(self) -> str:
        """Why the model has no exact formulas, if it has none."""
        system = self._system
        if system.large:
            return f"the model has {system.n} variables, which is too many to write out"
        formulas = sp.Tuple(*system.written, *system.margins)
        if formulas.has(floor):
            return "floor and mod have too many jumps to treat one by one"
        return ROUNDED if formulas.has(sp.Float) else ""

    @cached_property
    def _renamed(self) -> dict[sp.Symbol, sp.Symbol]:
        """Our symbol for each of the model's."""
        system = self._system
        if self._refusal:
            raise TooHard(self._refusal)
        free = {name for name, density in zip(self.names, system.density, strict=True) if not density}
        free |= set(self._signed_parameters)
        arrays = {name for name in self._signed_parameters if not isinstance(self.model.parameters[name], float)}
        free |= {p.name for p in system.p if p.name.rpartition("_")[0] in arrays}
        return {old: _symbol(old.name, old.name in free) for old in (*system.x, *system.p) if not old.is_Dummy}

    def own(self, expression: sp.Expr) -> sp.Expr:
        """An expression in the model's symbols, such as ``model.expression(text)``, in the setting's."""
        return expression.xreplace(self._renamed)

    def may_have_pole(self, rate: sp.Expr, zeros: dict[sp.Symbol, sp.Expr]) -> bool:
        """Whether it depends on the parameters if a rate is finite at some zeros, as it does for ``x^(2 - n)``."""

        def doubtful(power: sp.Pow) -> bool:
            if power.exp.is_number or not power.base.has(*zeros):
                return False
            base = power.base.xreplace(zeros)
            return undefined(base) or (base == 0 and not follows(power.exp > 0, self.given, self.signed))

        if not any(map(doubtful, rate.atoms(sp.Pow))):
            return False
        return any(map(doubtful, sp.powsimp(sp.expand_mul(sp.expand_power_base(rate))).atoms(sp.Pow)))

    @cached_property
    def x(self) -> tuple[sp.Symbol, ...]:
        return tuple(self._renamed.values())[: len(self.names)]

    @cached_property
    def parameters(self) -> tuple[sp.Symbol, ...]:
        return tuple(self._renamed.values())[len(self.names) :]

    @cached_property
    def symbols(self) -> dict[str, sp.Symbol]:
        return {symbol.name: symbol for symbol in (*self.x, *self.parameters, *self.totals)}

    @cached_property
    def signed(self) -> tuple[str, ...]:
        return tuple(name for name, symbol in self.symbols.items() if not symbol.is_positive)

    @cached_property
    def rates(self) -> tuple[sp.Expr, ...]:
        renamed = self._renamed
        return tuple(rate.xreplace(renamed) for rate in self._system.written)

    @cached_property
    def jacobian(self) -> sp.Matrix:
        return sp.Matrix([[derivative(rate, x) for x in self.x] for rate in self.rates])

    @cached_property
    def margins(self) -> tuple[tuple[sp.Expr, bool], ...]:
        return tuple(zip(map(self.own, self._system.margins), self._system.strict.tolist(), strict=True))

    @cached_property
    def domain(self) -> tuple[Boolean, ...]:
        return tuple(margin > 0 if strict else margin >= 0 for margin, strict in self.margins)

    @cached_property
    def totals(self) -> dict[sp.Symbol, sp.Expr]:
        x, taken = self.x, {symbol.name for symbol in self._renamed.values()}
        sums = [sp.Matrix(c).xreplace(self._renamed).dot(x) for c in conserved_weights(self._system)]
        for i, j, variable in itertools.product(range(len(sums)), range(len(sums)), x):
            if sums[j].is_positive and sums[j].has(variable) and sums[i].diff(variable).is_negative:
                sums[i] = sp.expand(sums[i] - sums[j] * sums[i].diff(variable) / sums[j].diff(variable))
        totals = {}
        for k, total in enumerate(sums, 1):
            name = "total" if len(sums) == 1 else f"total{k}"
            while name in taken:
                name += "_"
            totals[_symbol(name, not total.is_positive)] = total
        return totals

    @cached_property
    def fixed_sums(self) -> dict[sp.Expr, sp.Expr]:
        fixed = {total: level for level, total in self.totals.items()}
        for c in total_weights(restricted(self.model, conserved=False)) if not fixed else ():
            members = np.flatnonzero(c)
            total, first = sp.Add(*(self.x[i] for i in members)), self.x[members[0]]
            if factored(sp.Add(*(self.rates[i] for i in members)).xreplace({first: 1 + first - total})) == 0:
                fixed[total] = sp.S.One
        return fixed

    @cached_property
    def values(self) -> dict[sp.Symbol, sp.Expr]:
        renamed = self._renamed
        pairs = zip(self._system.p, parameter_vector(self.model).tolist(), strict=True)
        values = {renamed[p]: sp.Rational(repr(value)) for p, value in pairs if p in renamed}
        start = {self.symbols[name]: sp.Rational(repr(value)) for name, value in self.model.initial.items()}
        levels = {level: total.xreplace(values | start) for level, total in self.totals.items()}
        return values | {level: value for level, value in levels.items() if value.is_Rational}

    @cached_property
    def notes(self) -> list[str]:
        """What is assumed that the model does not say."""
        if self._refusal:
            return []
        notes = []
        if outside := [p.name for p in self.parameters if p.is_positive and self.values[p] <= 0]:
            notes.append(
                f"The theory is for positive parameters, but the model's own {', '.join(outside)} "
                f"{'is' if len(outside) == 1 else 'are'} zero or negative. To allow that, list the name under signed."
            )
        for level, total in self.totals.items():
            notes.append(f"{total} is conserved. Its value is the parameter {level}, and stability is with that fixed.")
        for total in (total for total, level in self.fixed_sums.items() if level == 1):
            notes.append(f"{total} starts and stays at 1. Equilibria and their stability are within that set.")
        return notes


def _symbol(name: str, signed: bool) -> sp.Symbol:
    return sp.Symbol(name, real=True) if signed else sp.Symbol(name, positive=True)


def _listed(value: Any, what: str) -> tuple[Any, ...]:
    """Nothing, one item or several, as a tuple."""
    if value is None:
        return ()
    if isinstance(value, str | sp.Basic | bool):
        return (value,)
    if isinstance(value, dict) or not isinstance(value, Iterable):
        raise ModelError(f"{what} must be a list of texts, not {shorten(value)}.")
    return tuple(value)
