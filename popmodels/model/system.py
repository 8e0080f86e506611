"""A model's equations without its numbers: all that is derived from the text, once for every set of parameters."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from popmodels.model.errors import ModelError
from popmodels.model.functions import matmul
from popmodels.compile.kernels import Kernel
from popmodels.model.parse import parse_expression, parse_inequality
from popmodels.model.percapita import split, steady

TINY = 1e-150  # stands for a density of zero, where a per-capita rate may be 0/0

Expressions = tuple[sp.Expr, ...]
Equations = tuple[tuple[str, str], ...]
Shapes = tuple[tuple[str, tuple[int, ...]], ...]


class System:
    """Symbols, expressions and compiled kernels.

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
    written, f, g
        The rates as written; the same in forms accurate near zero; and ``f/x`` where ``invariant``, else ``f``.
    margins, strict
        Expressions that are positive inside the domain, and whether zero is outside.
    large
        The system is in matrix form and too big to write out, so that it has kernels but no expressions.
    """

    large = False

    def __init__(self, equations: Equations, shapes: Shapes, domain: tuple[str, ...], signed: tuple[str, ...]) -> None:
        self.variables = tuple(name for name, _ in equations)
        self.n = len(self.variables)
        self.offsets = {name: i for i, (name, _) in enumerate(shapes)}
        self.symbols = {name: sp.Symbol(name, real=True) for name in (*self.variables, *self.offsets)}
        self._x = tuple(self.symbols[name] for name in self.variables)
        self._p = tuple(self.symbols[name] for name in self.offsets)
        self._written = tuple(parse_expression(text, self.symbols, f"the equation of {v}") for v, text in equations)
        edges = [edge for text in domain for edge in parse_inequality(text, self.symbols, "the domain")]
        self.margins: Expressions = tuple(margin for margin, _ in edges)
        self.strict = np.array([strict for _, strict in edges], dtype=bool)
        self.density = np.array([name not in signed for name in self.variables])

        rates = [steady(rate) for rate in self._written]
        free = [self.symbols[name] for name in signed]
        splits = [None if x in free else split(rate, x, free) for x, rate in zip(self._x, rates, strict=True)]
        self.invariant = np.array([found is not None for found in splits])
        self._f, self._g = zip(*(found or (rate, rate) for found, rate in zip(splits, rates, strict=True)), strict=True)
        self._check_products()

    def _check_products(self) -> None:
        if any(e.has(matmul) for e in (*self._written, *self.margins)):
            raise ModelError("The model uses @, but none of its parameters is an array. Left of @ stands a matrix.")

    def _scalars(self, expressions: Expressions) -> Expressions:
        """One expression per variable."""
        return expressions

    x = cached_property(lambda self: self._scalars(self._x))
    p = cached_property(lambda self: self._p)
    written = cached_property(lambda self: self._scalars(self._written))
    f = cached_property(lambda self: self._scalars(self._f))
    g = cached_property(lambda self: self._scalars(self._g))

    def pack(self, values: Iterable[Any]) -> np.ndarray:
        """The parameter vector for values in the order of ``offsets``."""
        return np.array(list(values), dtype=np.float64)

    def encode(self, x: np.ndarray) -> np.ndarray:
        """States in the solvers' coordinates: logarithms where ``invariant``, and the values elsewhere."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(x, out=np.array(x), where=self.invariant)

    def decode(self, u: np.ndarray) -> np.ndarray:
        """The inverse of `encode`."""
        with np.errstate(over="ignore", under="ignore"):
            return np.exp(u, out=np.array(u), where=self.invariant)

    def inside(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Whether each state lies in the declared domain."""
        if not len(self.strict):
            return np.ones(x.shape[:-1], bool)
        margins = self.margin(x, p)
        return np.asarray(np.where(self.strict, margins > 0, margins >= 0).all(axis=-1))

    def kernel(self, expressions: Any) -> Kernel:
        """Compile a nested list of expressions in ``x`` and ``p``."""
        return Kernel.from_expressions(expressions, self.x, self.p)

    @cached_property
    def field(self) -> Kernel:
        """The rates ``f``."""
        return self.kernel(self.f)

    @cached_property
    def growth(self) -> Kernel:
        """The rates ``g``."""
        return self.kernel(self.g)

    @cached_property
    def jacobian(self) -> Kernel:
        """The matrix of ``df[i]/dx[j]``."""
        return self.kernel([[derivative(f, x) for x in self.x] for f in self.f])

    @cached_property
    def margin(self) -> Kernel:
        """The ``margins``."""
        return self.kernel(self.margins) if self.margins else Kernel.from_expressions([], (), ())


def derivative(expression: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """Differentiate, writing ``k*x^(k-1)`` where SymPy has ``k*x^k/x``, which is 0/0 at ``x = 0``."""
    result = expression.diff(x)
    if all(power.exp.is_Number for power in result.atoms(sp.Pow)):
        return result
    return sp.powsimp(result, combine="exp", deep=True)
