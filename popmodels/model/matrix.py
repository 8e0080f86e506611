"""Models in matrix form: each variable is a vector, arithmetic is element by element, and ``A@v`` couples them."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from popmodels.model.errors import ModelError
from popmodels.model.functions import matmul
from popmodels.model.system import Equations, Expressions, Shapes, System

MAX_WRITTEN_OUT = 16  # variables


class MatrixSystem(System):
    """A system whose vector ``N`` of length 3 gives the variables ``N1``, ``N2`` and ``N3``."""

    def __init__(self, equations: Equations, shapes: Shapes, domain: tuple[str, ...], signed: tuple[str, ...]) -> None:
        if domain:
            raise ModelError("A model with array parameters cannot have a domain. Write its equations one by one.")
        super().__init__(equations, shapes, domain, signed)
        self.shapes = {self.symbols[name]: shape for name, shape in shapes}
        self.lengths = self._infer_lengths()
        self.groups = {v.name: tuple(f"{v}{i + 1}" for i in range(length)) for v, length in self.lengths.items()}
        self.variables = tuple(name for group in self.groups.values() for name in group)
        self.n = len(self.variables)
        if len({*self.variables, *self.offsets}) < self.n + len(self.offsets):
            raise ModelError(f"The elements of {', '.join(self.groups)} share a name with something else. Rename one.")
        self.large = self.n > MAX_WRITTEN_OUT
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
        meetings = []  # lists of (what, length or None) that must agree
        for v, rate in zip(self.blocks.x, self.blocks.written, strict=True):
            products = sorted(rate.atoms(matmul), key=str)
            for matrix, _ in (product.args for product in products):
                if len(self.shapes.get(matrix, ())) != 2:
                    raise ModelError(f"In the equation of {v}, {matrix} stands left of @ and so must be a matrix.")
            outside = rate.xreplace({product: sp.Dummy() for product in products})
            rows = [(f"the rows of {a.args[0]}", self.shapes[a.args[0]][0]) for a in products]
            meetings.append([(v, None), *rows, *self._vectors(outside)])
            for matrix, operand in (product.args for product in products):
                meetings.append([(f"the columns of {matrix}", self.shapes[matrix][1]), *self._vectors(operand)])
        found: dict[Any, int] = {}
        for meeting in meetings * len(self.blocks.x):
            known = {what: length or found[what] for what, length in meeting if length or what in found}
            if len(set(known.values())) > 1:
                raise ModelError(f"These lengths must agree: {', '.join(f'{w} ({k})' for w, k in known.items())}.")
            found.update({what: length for what, _ in meeting for length in known.values()})
        if missing := [v.name for v in self.blocks.x if v not in found]:
            raise ModelError(f"Cannot tell the length of {missing[0]}: its equation has no array parameter.")
        return {v: found[v] for v in self.blocks.x}

    def _vectors(self, expression: sp.Expr) -> list[tuple[Any, int | None]]:
        used = sorted(expression.free_symbols, key=str)
        if matrices := [s for s in used if len(self.shapes.get(s, ())) == 2]:
            raise ModelError(
                f"The matrix {matrices[0]} can only stand left of @, as in {matrices[0]}@{self.blocks.x[0]}."
            )
        return [(s, self.shapes.get(s, (None,))[0]) for s in used if s in self.blocks.x or self.shapes.get(s)]

    def pack(self, values: Iterable[Any]) -> np.ndarray:
        return np.concatenate([list(self.lengths.values()), *map(np.ravel, values)], dtype=np.float64)

    def _element(self, expression: sp.Expr, *index: int) -> sp.Expr:
        if self.large:
            raise ModelError(
                f"This needs the equations written out, which is done for up to {MAX_WRITTEN_OUT} variables; "
                f"the model has {self.n}. simulate, sweep and equilibria work at any size."
            )
        if expression.func is matmul:
            matrix, operand = expression.args
            columns = range(self.shapes[matrix][1])
            return sp.Add(*(self._element(matrix, *index, j) * self._element(operand, j) for j in columns))
        if expression in self.blocks.x:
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
