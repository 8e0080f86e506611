"""Models in matrix form: each variable is a vector, arithmetic is element by element, and ``A@v`` couples them."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from popmodels.model.errors import ModelError
from popmodels.model.functions import matmul
from popmodels.model.system import CLOCKS, Expressions, RateTexts, Shapes, System

# Variables. Written out, n of them have n^2 terms, and their symbolic Jacobian up to n^3.
MAX_WRITTEN_OUT = 16

# Things that must be equally long: each is a symbol or words for a message, with its length, or None for a variable.
_EqualLengths = list[tuple[Any, int | None]]


class MatrixSystem(System):
    """A system whose vector ``N`` of length 3 gives the variables ``N1``, ``N2`` and ``N3``."""

    def __init__(self, equations: RateTexts, shapes: Shapes, domain: tuple[str, ...], signed: tuple[str, ...]) -> None:
        if domain:
            raise ModelError("A model with array parameters cannot have a domain. Write its equations one by one.")
        super().__init__(equations, shapes, domain, signed)
        self.shapes = {self.symbols[name]: shape for name, shape in shapes}
        self.scalars = [v for v in self.blocks.x if v.name in CLOCKS]  # one clock serves every element
        self.lengths = self._infer_lengths()
        self.groups = {v.name: tuple(f"{v}{i + 1}" for i in range(length)) for v, length in self.lengths.items()}
        self.groups |= {v.name: (v.name,) for v in self.scalars}
        self.variables = tuple(name for group in self.groups.values() for name in group)
        self.n = len(self.variables)
        if len({*self.variables, *self.offsets}) < self.n + len(self.offsets):
            raise ModelError(f"The elements of {', '.join(self.groups)} share a name with something else. Rename one.")
        self.large = self.n > MAX_WRITTEN_OUT
        # So far these have one entry for each vector. In the parameter vector, the lengths come before all values.
        counts = list(self.lengths.values())
        self.density, self.invariant = np.repeat(self.density, counts), np.repeat(self.invariant, counts)
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        self.offsets = {name: len(counts) + sum(sizes[:i]) for i, name in enumerate(self.offsets)}

    def _check_products(self) -> None:
        for product in set().union(*(rate.atoms(matmul) for rate in self.blocks.written)):
            if product.args[1].has(matmul):
                raise ModelError("One @ stands inside another, which matrix form does not support.")

    def _infer_lengths(self) -> dict[sp.Symbol, int]:
        """Each vector's length, from the arrays that meet it in the equations."""
        rates = zip(self.blocks.x, self.blocks.written, strict=True)
        demands = [demand for v, rate in rates for demand in self._demands(v, rate)]
        found: dict[Any, int] = dict.fromkeys(self.scalars, 1)
        for _ in self.blocks.x:  # each round passes a length on to at least one more vector
            for demand in demands:
                known = {what: length or found[what] for what, length in demand if length or what in found}
                if len(set(known.values())) > 1:
                    raise ModelError(f"These lengths must agree: {', '.join(f'{w} ({k})' for w, k in known.items())}.")
                if known:
                    found |= dict.fromkeys((what for what, _ in demand), max(known.values()))
        if missing := [v.name for v in self.blocks.x if v not in found]:
            raise ModelError(f"Cannot tell the length of {missing[0]}: its equation has no array parameter.")
        return {v: found[v] for v in self.blocks.x}

    def _demands(self, v: sp.Symbol, rate: sp.Expr) -> list[_EqualLengths]:
        """``v`` is as long as the rows and vectors in its rate, and what stands right of ``A@`` as A's columns."""
        products = sorted(rate.atoms(matmul), key=str)
        pairs = [product.args for product in products]
        for matrix, _ in pairs:
            if len(self.shapes.get(matrix, ())) != 2:
                reason = f"In the equation of {v}, {matrix} stands left of @ and so must be a matrix."
                raise ModelError(reason).about("equations", v.name)
        rows = [(f"the rows of {matrix}", self.shapes[matrix][0]) for matrix, _ in pairs]
        outside_products = rate.xreplace({product: sp.Dummy() for product in products})
        demands: list[_EqualLengths] = [[(v, None), *rows, *self._vectors(outside_products)]]
        for matrix, operand in pairs:
            demands.append([(f"the columns of {matrix}", self.shapes[matrix][1]), *self._vectors(operand)])
        return demands

    def _vectors(self, expression: sp.Expr) -> _EqualLengths:
        """The variables and vector parameters in an expression that has no ``@``."""
        vectors: _EqualLengths = []
        for symbol in sorted(expression.free_symbols, key=str):
            shape = self.shapes.get(symbol, ())
            if len(shape) == 2:
                raise ModelError(f"The matrix {symbol} can only stand left of @, as in {symbol}@{self.blocks.x[0]}.")
            if shape or (symbol in self.blocks.x and symbol not in self.scalars):
                vectors.append((symbol, shape[0] if shape else None))
        return vectors

    def pack(self, values: Iterable[Any]) -> np.ndarray:
        return np.concatenate([list(self.lengths.values()), *map(np.ravel, values)], dtype=np.float64)

    def _element(self, expression: sp.Expr, *index: int) -> sp.Expr:
        """One element of a vector or matrix expression, with each ``@`` written out as a sum."""
        if self.large:
            raise ModelError(
                f"This needs the equations written out, which is done for up to {MAX_WRITTEN_OUT} variables; "
                f"the model has {self.n}. simulate, sweep and equilibria work at any size."
            )
        if expression.func is matmul:
            matrix, operand = expression.args
            columns = range(self.shapes[matrix][1])
            return sp.Add(*(self._element(matrix, *index, j) * self._element(operand, j) for j in columns))
        if expression in self.blocks.x and expression not in self.scalars:
            return sp.Symbol(self.groups[expression.name][index[0]], real=True)
        if self.shapes.get(expression):
            return sp.Symbol(f"{expression}_{','.join(str(i + 1) for i in index)}", real=True)
        return expression.func(*(self._element(a, *index) for a in expression.args)) if expression.args else expression

    def _scalars(self, expressions: Expressions) -> Expressions:
        pairs = zip(expressions, self.lengths.values(), strict=True)
        return tuple(self._element(expression, i) for expression, length in pairs for i in range(length))

    @cached_property
    def p(self) -> Expressions:  # type: ignore[override]
        elements = [self._element(s, *index) for s, shape in self.shapes.items() for index in np.ndindex(shape)]
        return (*(sp.Dummy("length") for _ in self.blocks.x), *elements)
