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
    counts = list(system.lengths.values())
    lines = ["n = 0", f"at = {len(counts)}"]
    for k in range(len(counts)):
        lines += [f"n{k} = int(p[{k}])", f"x{k} = n", f"n += n{k}"]
    length: dict[Any, str] = {}  # code for the length of each vector, and for the rows and columns of each matrix
    for k, rate in enumerate(system.blocks.written):
        products = rate.atoms(matmul)
        length |= dict.fromkeys(rate.xreplace(dict.fromkeys(products, sp.Dummy())).free_symbols, f"n{k}")
        for matrix, operand in (product.args for product in products):
            widths = [f"n{m}" for m, v in enumerate(system.blocks.x) if operand.has(v)] or [
                str(system.shapes[matrix][1])
            ]
            length |= {
                **dict.fromkeys(operand.free_symbols, widths[0]),
                (matrix, 0): f"n{k}",
                (matrix, 1): widths[0],
            }
    for k, (s, shape) in enumerate(system.shapes.items()):
        sizes = [length.get(s if len(shape) == 1 else (s, axis), str(size)) for axis, size in enumerate(shape)]
        lines += [f"p{k} = at", f"at += {' * '.join(sizes) or 1}"]
    lines += ["for i in range(n * n):", "    out[i] = 0.0"] if differentiate else []

    def emit(targets: list[str], expressions: list[sp.Expr], index: str, extra: dict[sp.Expr, str]) -> list[str]:
        names = {v: f"x[x{k} + {index}]" for k, v in enumerate(system.blocks.x)}
        names |= {s: f"p[p{k}{f' + {index}' if system.shapes[s] else ''}]" for k, s in enumerate(system.blocks.p)}
        first, results = statements(expressions, names | extra, prefix=index)
        return [f"    {line}" for line in [*first, *(t + r for t, r in zip(targets, results, strict=True))]]

    def columns(product: sp.Expr, targets: list[str], expressions: list[sp.Expr]) -> list[str]:
        width, k = length[product.args[0], 1], system.blocks.p.index(product.args[0])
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
        direct = {
            cell.format(m, "i") + " += ": derivative(rate, v) for m, v in enumerate(system.blocks.x) if rate.has(v)
        }
        lines += emit(["w = ", *direct], [sp.S.Zero, *direct.values()], "i", names)
        for product, s in sums.items():
            inner = {m: derivative(product.args[1], v) for m, v in enumerate(system.blocks.x) if product.args[1].has(v)}
            if inner:
                lines += emit(["w = "], [derivative(rate, s)], "i", names)
                lines += columns(product, [cell.format(m, "j") for m in inner], list(inner.values()))
                lines[-len(inner) :] = [f"{line} * w" for line in lines[-len(inner) :]]
    # Reassociation lets the sums over j run in vector registers.
    return Kernel.from_lines(lines, (system.n,) * (1 + differentiate), fastmath={"reassoc"})
