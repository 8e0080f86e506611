"""Models in matrix form: each variable is a vector, arithmetic is element by element, and ``A@v`` couples them.

The kernels are loops that read their lengths from the head of the parameter vector, so that one compilation serves a
community of any size.
"""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from popmodels.model.errors import ModelError
from popmodels.model.functions import matmul
from popmodels.compile.kernels import Kernel, statements
from popmodels.model.system import Equations, Expressions, Shapes, System, derivative

MAX_WRITTEN_OUT = 16  # variables


class MatrixSystem(System):
    """A system whose vector ``N`` of length 3 gives the variables ``N1``, ``N2`` and ``N3``."""

    def __init__(self, equations: Equations, shapes: Shapes, domain: tuple[str, ...], signed: tuple[str, ...]) -> None:
        if domain:
            raise ModelError("A model with array parameters cannot have a domain. Write its equations one by one.")
        super().__init__(equations, shapes, domain, signed)
        self._shapes = {self.symbols[name]: shape for name, shape in shapes}
        self.lengths = self._infer_lengths()
        self.groups = {v.name: tuple(f"{v}{i + 1}" for i in range(length)) for v, length in self.lengths.items()}
        self.variables = tuple(name for group in self.groups.values() for name in group)
        self.n = len(self.variables)
        if len({*self.variables, *self.offsets}) < self.n + len(self.offsets):
            raise ModelError(f"The elements of {', '.join(self.groups)} share a name with something else. Rename one.")
        self.large = self.n > MAX_WRITTEN_OUT
        counts = list(self.lengths.values())
        self.density, self.invariant = np.repeat(self.density, counts), np.repeat(self.invariant, counts)
        sizes = [math.prod(shape) for shape in self._shapes.values()]
        self.offsets = {name: len(counts) + sum(sizes[:i]) for i, name in enumerate(self.offsets)}

    def _check_products(self) -> None:
        for product in set().union(*(rate.atoms(matmul) for rate in self._written)):
            if product.args[1].has(matmul):
                raise ModelError("One @ stands inside another, which matrix form does not support.")

    def _infer_lengths(self) -> dict[sp.Symbol, int]:
        """Each vector's length, from the arrays that meet it in the equations."""
        meetings = []  # lists of (what, length or None) that must agree
        for v, rate in zip(self._x, self._written, strict=True):
            products = sorted(rate.atoms(matmul), key=str)
            for matrix, _ in (product.args for product in products):
                if len(self._shapes.get(matrix, ())) != 2:
                    raise ModelError(f"In the equation of {v}, {matrix} stands left of @ and so must be a matrix.")
            outside = rate.xreplace({product: sp.Dummy() for product in products})
            rows = [(f"the rows of {a.args[0]}", self._shapes[a.args[0]][0]) for a in products]
            meetings.append([(v, None), *rows, *self._vectors(outside)])
            for matrix, operand in (product.args for product in products):
                meetings.append([(f"the columns of {matrix}", self._shapes[matrix][1]), *self._vectors(operand)])
        found: dict[Any, int] = {}
        for meeting in meetings * len(self._x):
            known = {what: length or found[what] for what, length in meeting if length or what in found}
            if len(set(known.values())) > 1:
                raise ModelError(f"These lengths must agree: {', '.join(f'{w} ({k})' for w, k in known.items())}.")
            found.update({what: length for what, _ in meeting for length in known.values()})
        if missing := [v.name for v in self._x if v not in found]:
            raise ModelError(f"Cannot tell the length of {missing[0]}: its equation has no array parameter.")
        return {v: found[v] for v in self._x}

    def _vectors(self, expression: sp.Expr) -> list[tuple[Any, int | None]]:
        used = sorted(expression.free_symbols, key=str)
        if matrices := [s for s in used if len(self._shapes.get(s, ())) == 2]:
            raise ModelError(f"The matrix {matrices[0]} can only stand left of @, as in {matrices[0]}@{self._x[0]}.")
        return [(s, self._shapes.get(s, (None,))[0]) for s in used if s in self._x or self._shapes.get(s)]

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
            columns = range(self._shapes[matrix][1])
            return sp.Add(*(self._element(matrix, *index, j) * self._element(operand, j) for j in columns))
        if expression in self._x:
            return sp.Symbol(self.groups[expression.name][index[0]], real=True)
        if self._shapes.get(expression):
            return sp.Symbol(f"{expression}_{','.join(str(i + 1) for i in index)}", real=True)
        return expression.func(*(self._element(a, *index) for a in expression.args)) if expression.args else expression

    def _scalars(self, expressions: Expressions) -> Expressions:
        pairs = zip(expressions, self.lengths.values(), strict=True)
        return tuple(self._element(expression, i) for expression, length in pairs for i in range(length))

    @cached_property
    def p(self) -> Expressions:  # type: ignore[override]
        elements = [self._element(s, *index) for s, shape in self._shapes.items() for index in np.ndindex(shape)]
        return (*(sp.Dummy("length") for _ in self._x), *elements)

    @cached_property
    def field(self) -> Kernel:
        return self._loops(self._f, differentiate=False)

    @cached_property
    def growth(self) -> Kernel:
        return self._loops(self._g, differentiate=False)

    @cached_property
    def jacobian(self) -> Kernel:
        return self._loops(self._f, differentiate=True)

    def _loops(self, rates: Expressions, differentiate: bool) -> Kernel:
        """Compile ``rates``, or their Jacobian, with a loop over rows ``i`` and one over columns ``j`` for each @."""
        counts = list(self.lengths.values())
        lines = ["n = 0", f"at = {len(counts)}"]
        for k in range(len(counts)):
            lines += [f"n{k} = int(p[{k}])", f"x{k} = n", f"n += n{k}"]
        length: dict[Any, str] = {}  # code for the length of each vector, and for the rows and columns of each matrix
        for k, rate in enumerate(self._written):
            products = rate.atoms(matmul)
            length |= dict.fromkeys(rate.xreplace(dict.fromkeys(products, sp.Dummy())).free_symbols, f"n{k}")
            for matrix, operand in (product.args for product in products):
                widths = [f"n{m}" for m, v in enumerate(self._x) if operand.has(v)] or [str(self._shapes[matrix][1])]
                length |= {
                    **dict.fromkeys(operand.free_symbols, widths[0]),
                    (matrix, 0): f"n{k}",
                    (matrix, 1): widths[0],
                }
        for k, (s, shape) in enumerate(self._shapes.items()):
            sizes = [length.get(s if len(shape) == 1 else (s, axis), str(size)) for axis, size in enumerate(shape)]
            lines += [f"p{k} = at", f"at += {' * '.join(sizes) or 1}"]
        lines += ["for i in range(n * n):", "    out[i] = 0.0"] if differentiate else []

        def emit(targets: list[str], expressions: list[sp.Expr], index: str, extra: dict[sp.Expr, str]) -> list[str]:
            names = {v: f"x[x{k} + {index}]" for k, v in enumerate(self._x)}
            names |= {s: f"p[p{k}{f' + {index}' if self._shapes[s] else ''}]" for k, s in enumerate(self._p)}
            first, results = statements(expressions, names | extra, prefix=index)
            return [f"    {line}" for line in [*first, *(t + r for t, r in zip(targets, results, strict=True))]]

        def columns(product: sp.Expr, targets: list[str], expressions: list[sp.Expr]) -> list[str]:
            width, k = length[product.args[0], 1], self._p.index(product.args[0])
            weighted = [f"{target} += p[p{k} + i * {width} + j] * " for target in targets]
            return [f"    {line}" for line in [f"for j in range({width}):", *emit(weighted, expressions, "j", {})]]

        for k, rate in enumerate(rates):
            sums = {a: sp.Symbol(f"@{m}", real=True) for m, a in enumerate(sorted(rate.atoms(matmul), key=str))}
            names, rate = {s: f"s{m}" for m, s in enumerate(sums.values())}, rate.xreplace(sums)
            lines.append(f"for i in range(n{k}):")
            for product, s in sums.items():
                lines += [f"    {names[s]} = 0.0", *columns(product, [names[s]], [product.args[1]])]
            if not differentiate:
                lines += emit([f"out[x{k} + i] = "], [rate], "i", names)
                continue
            cell = f"out[(x{k} + i) * n + x{{}} + {{}}]"
            direct = {cell.format(m, "i") + " += ": derivative(rate, v) for m, v in enumerate(self._x) if rate.has(v)}
            lines += emit(["w = ", *direct], [sp.S.Zero, *direct.values()], "i", names)
            for product, s in sums.items():
                inner = {m: derivative(product.args[1], v) for m, v in enumerate(self._x) if product.args[1].has(v)}
                if inner:
                    lines += emit(["w = "], [derivative(rate, s)], "i", names)
                    lines += columns(product, [cell.format(m, "j") for m in inner], list(inner.values()))
                    lines[-len(inner) :] = [f"{line} * w" for line in lines[-len(inner) :]]
        # Reassociation lets the sums over j run in vector registers.
        return Kernel.from_lines(lines, (self.n,) * (1 + differentiate), fastmath={"reassoc"})
