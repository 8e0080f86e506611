"""A model's equations without its numbers: all that is derived from the text, once for every set of parameters."""

from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from popmodels.model.errors import ModelError
from popmodels.model.functions import matmul
from popmodels.model.parse import parse_expression, parse_inequality
from popmodels.model.percapita import per_capita_form, without_cancellation
from popmodels.model.populations import find_populations

# Stands for a density of zero, where a per-capita rate may be 0/0. Its square does not yet underflow.
TINY = 1e-150
_SLOPES_KEPT = 4096  # derivatives of parts of rates: enough for the third derivatives of a few models

TIME = sp.Symbol("t", real=True)
CLOCK, COSINE, SINE = CLOCKS = "clock_time", "clock_cos", "clock_sin"  # the variables that stand for it; see `seasons`

Expressions = tuple[sp.Expr, ...]
RateTexts = tuple[tuple[str, str], ...]  # each variable, and the text of its rate
Shapes = tuple[tuple[str, tuple[int, ...]], ...]


class Blocks(NamedTuple):
    """A system's symbols and rates, with one entry for each equation and parameter that the user wrote."""

    x: Expressions
    p: Expressions
    written: Expressions
    f: Expressions
    g: Expressions


class System:
    """Symbols and expressions. `compile.system` turns them into machine code.

    Attributes
    ----------
    variables, n
        The names of the variables, and their number.
    x, p
        Symbols in the order of the state and of the parameter vector.
    offsets
        Where each parameter starts in the parameter vector.
    density, invariant
        For each variable: it may not be negative; it is a density whose rate vanishes when it does.
    populations
        The smallest sets of variables that stay zero together, as positions. An ``invariant`` variable is one by
        itself. Two may share a variable, as two strains share the hosts that carry both.
    totals
        Expressions that are zero on the set to which the system is restricted; see `totals.RestrictedSystem`.
    written, f, g
        The rates as written; the same in forms accurate near zero; and ``f/x`` where ``invariant``, else ``f``.
    margins, strict
        Expressions that are positive inside the domain, and whether zero is outside.
    blocks
        The same symbols and rates with one entry for each equation as written, which in matrix form is a vector.
    groups
        In matrix form, the variables that make up each vector.
    timed
        The rates or the domain depend on time. Where a parameter is called ``t``, that name is not the time.
    large
        The system is in matrix form and too big to write out, so that it has kernels but no expressions.
    """

    large = False
    totals: Expressions = ()

    def __init__(self, equations: RateTexts, shapes: Shapes, domain: tuple[str, ...], signed: tuple[str, ...]) -> None:
        self.variables = tuple(name for name, _ in equations)
        self.n = len(self.variables)
        self.offsets = {name: i for i, (name, _) in enumerate(shapes)}
        self.symbols = {name: sp.Symbol(name, real=True) for name in (*self.variables, *self.offsets)}
        self.symbols.setdefault("t", TIME)
        variables = tuple(self.symbols[name] for name in self.variables)
        parameters = tuple(self.symbols[name] for name in self.offsets)
        written = tuple(self._read_rate(name, text) for name, text in equations)
        edges = [edge for text in domain for edge in parse_inequality(text, self.symbols, "the domain")]
        self.margins: Expressions = tuple(margin for margin, _ in edges)
        self.strict = np.array([strict for _, strict in edges], dtype=bool)
        self.timed = "t" not in self.offsets and any(e.has(TIME) for e in (*written, *self.margins))
        self.density = np.array([name not in signed for name in self.variables])

        rates = [without_cancellation(rate) for rate in written]
        free = [self.symbols[name] for name in signed]
        forms = [None if x in free else per_capita_form(f, x, free) for x, f in zip(variables, rates, strict=True)]
        self.invariant = np.array([form is not None for form in forms])
        f, g = zip(*(form or (rate, rate) for form, rate in zip(forms, rates, strict=True)), strict=True)
        self.blocks = Blocks(variables, parameters, written, f, g)
        self.groups: dict[str, tuple[str, ...]] = {}
        self._check_products()

    def _read_rate(self, name: str, text: str) -> sp.Expr:
        try:
            return parse_expression(text, self.symbols, f"the equation of {name}")
        except ModelError as error:
            raise error.about("equations", name) from None

    def _check_products(self) -> None:
        if any(e.has(matmul) for e in (*self.blocks.written, *self.margins)):
            raise ModelError("The model uses @, but none of its parameters is an array. Left of @ stands a matrix.")

    def _scalars(self, expressions: Expressions) -> Expressions:
        """One expression per variable."""
        return expressions

    x = cached_property(lambda self: self._scalars(self.blocks.x))
    p = cached_property(lambda self: self.blocks.p)
    written = cached_property(lambda self: self._scalars(self.blocks.written))
    f = cached_property(lambda self: self._accurate(self.blocks.f))
    g = cached_property(lambda self: self._accurate(self.blocks.g))

    @cached_property
    def _spread(self) -> dict[tuple[int, ...], list[sp.Expr]]:
        """The populations of several variables, with their rates."""
        candidates = np.flatnonzero(self.density & ~self.invariant).tolist()
        if self.large or len(candidates) < 2:
            return {}
        signed = [x for x, density in zip(self.x, self.density, strict=True) if not density]
        return find_populations(self._scalars(self.blocks.f), self.x, candidates, signed)

    @cached_property
    def populations(self) -> tuple[tuple[int, ...], ...]:
        return tuple(sorted([*((i,) for i in np.flatnonzero(self.invariant).tolist()), *self._spread]))

    def _accurate(self, rates: Expressions) -> Expressions:
        better = {i: rate for members, forms in self._spread.items() for i, rate in zip(members, forms, strict=True)}
        return tuple(better.get(i, rate) for i, rate in enumerate(self._scalars(rates)))

    def pack(self, values: Iterable[Any]) -> np.ndarray:
        """The parameter vector for values in the order of ``offsets``."""
        return np.array(list(values), dtype=np.float64)


def derivative(expression: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """Differentiate, writing ``k*x^(k-1)`` where SymPy has ``k*x^k/x``, which is 0/0 at ``x = 0``."""
    result = _slope(expression, x)
    if all(power.exp.is_Number for power in result.atoms(sp.Pow)):
        return result
    return sp.powsimp(result, combine="exp", deep=True)


@lru_cache(maxsize=_SLOPES_KEPT)
def _slope(expression: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """``expression.diff(x)``, term for term. SymPy takes several times as long, asking of each part if it is zero."""
    parts = expression.args
    if x not in expression.free_symbols:
        return sp.S.Zero
    if expression.is_Add:
        return sp.Add(*(_slope(part, x) for part in parts))
    if expression.is_Mul:
        slopes = {i: slope for i, part in enumerate(parts) if (slope := _slope(part, x)) is not sp.S.Zero}
        return sp.Add(*(sp.Mul(*parts[:i], slope, *parts[i + 1 :]) for i, slope in slopes.items()))
    if expression.is_Pow and expression.exp.is_Number:
        return expression * (_slope(expression.base, x) * expression.exp / expression.base)
    return expression.diff(x)
