"""Kernels for a model in matrix form.

They are loops that read their lengths from the head of the parameter vector, so that one compilation serves a
community of any size.
"""

from typing import Any

import sympy as sp

from popmodels.compile.kernels import Kernel
from popmodels.model.functions import matmul
from popmodels.model.matrix import MatrixSystem
from popmodels.model.printing import statements
from popmodels.model.system import Expressions, derivative


def loop_kernel(system: MatrixSystem, rates: Expressions, differentiate: bool) -> Kernel:
    """Compile ``rates``, or their Jacobian, with a loop over rows ``i`` and one over columns ``j`` for each @."""
    writer = _Writer(system)
    lines = writer.head()
    if differentiate:
        lines += ["for i in range(n * n):", "    out[i] = 0.0"]
    for k, rate in enumerate(rates):
        lines += [f"for i in range(n{k}):", *_indent(writer.row(k, rate, differentiate))]
    shape = (system.n, system.n) if differentiate else (system.n,)
    return Kernel.from_lines(lines, shape, fastmath={"reassoc"})  # so that the sums over j run in vector registers


def _indent(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def _lengths(system: MatrixSystem) -> dict[Any, str]:
    """Code for the length of each vector, and under ``(matrix, axis)`` for the rows and columns of each matrix."""
    lengths: dict[Any, str] = {}
    for k, rate in enumerate(system.blocks.written):
        products = rate.atoms(matmul)
        outside = rate.xreplace(dict.fromkeys(products, sp.Dummy()))
        lengths |= dict.fromkeys(outside.free_symbols, f"n{k}")
        for matrix, operand in (product.args for product in products):
            widths = (f"n{m}" for m, v in enumerate(system.blocks.x) if operand.has(v) and v not in system.scalars)
            width = next(widths, str(system.shapes[matrix][1]))
            lengths |= dict.fromkeys(operand.free_symbols, width)
            lengths[matrix, 0], lengths[matrix, 1] = f"n{k}", width
    return lengths


class _Writer:
    """Prints a kernel. In it, vector ``k`` has length ``nk`` and starts at ``x[xk]``; parameter ``k`` at ``p[pk]``."""

    def __init__(self, system: MatrixSystem) -> None:
        self.x, self.p, self.shapes, self.lengths = system.blocks.x, system.blocks.p, system.shapes, _lengths(system)
        self.scalars = system.scalars

    def _place(self, k: int, index: str) -> str:
        """Where an element of vector ``k`` stands in the state."""
        return f"x{k}" if self.x[k] in self.scalars else f"x{k} + {index}"

    def head(self) -> list[str]:
        """Work out those lengths and starts, and the number ``n`` of variables."""
        lines = ["n = 0", f"at = {len(self.x)}"]
        for k in range(len(self.x)):
            lines += [f"n{k} = int(p[{k}])", f"x{k} = n", f"n += n{k}"]
        for k, (s, shape) in enumerate(self.shapes.items()):
            keys = [s] if len(shape) == 1 else [(s, axis) for axis in range(len(shape))]
            sizes = [self.lengths.get(key, str(size)) for key, size in zip(keys, shape, strict=True)]
            lines += [f"p{k} = at", f"at += {' * '.join(sizes) or 1}"]
        return lines

    def row(self, k: int, rate: sp.Expr, differentiate: bool) -> list[str]:
        """Element ``i`` of vector ``k``'s rate, or its row of the Jacobian. Each product is summed first, as ``sm``."""
        products = sorted(rate.atoms(matmul), key=str)
        sums = {product: sp.Symbol(f"@{m}", real=True) for m, product in enumerate(products)}
        names, rate = {s: f"s{m}" for m, s in enumerate(sums.values())}, rate.xreplace(sums)
        lines = []
        for product, s in sums.items():
            lines += [f"{names[s]} = 0.0", *self._over_columns(product, {names[s]: product.args[1]})]
        if not differentiate:
            return lines + self._assign({f"out[x{k} + i] = ": rate}, "i", names)

        def cell(m: int, index: str) -> str:
            return f"out[(x{k} + i) * n + {self._place(m, index)}]"

        # The chain rule: first by way of element i of each vector, then by way of each sum, whose own slope is w.
        direct = {f"{cell(m, 'i')} += ": slope for m, slope in self._slopes(rate).items()}
        lines += self._assign({"w = ": sp.S.Zero, **direct}, "i", names)  # w, so that no loop is empty
        for product, s in sums.items():
            if terms := {cell(m, "j"): slope for m, slope in self._slopes(product.args[1]).items()}:
                lines += self._assign({"w = ": derivative(rate, s)}, "i", names)
                lines += self._over_columns(product, terms, " * w")
        return lines

    def _slopes(self, expression: sp.Expr) -> dict[int, sp.Expr]:
        """The derivatives of an element-by-element expression, by the number of each vector in it."""
        return {m: derivative(expression, v) for m, v in enumerate(self.x) if expression.has(v)}

    def _assign(self, values: dict[str, sp.Expr], index: str, known: dict[sp.Expr, str], tail: str = "") -> list[str]:
        """A line for each of ``values``: its key, its element ``index``, and ``tail``. Shared parts come first."""
        names = {v: f"x[{self._place(k, index)}]" for k, v in enumerate(self.x)}
        names |= {s: f"p[p{k} + {index}]" if self.shapes[s] else f"p[p{k}]" for k, s in enumerate(self.p)}
        shared, results = statements(list(values.values()), names | known, prefix=index)
        return [*shared, *(start + result + tail for start, result in zip(values, results, strict=True))]

    def _over_columns(self, product: sp.Expr, terms: dict[str, sp.Expr], tail: str = "") -> list[str]:
        """A loop that adds to each key of ``terms`` its element ``j`` times entry ``i, j`` of the product's matrix."""
        matrix = product.args[0]
        width = self.lengths[matrix, 1]
        entry = f"p[p{self.p.index(matrix)} + i * {width} + j]"
        body = self._assign({f"{target} += {entry} * ": term for target, term in terms.items()}, "j", {}, tail)
        return [f"for j in range({width}):", *_indent(body)]
