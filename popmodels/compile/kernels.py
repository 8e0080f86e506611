"""SymPy expressions to compiled functions of a state and a parameter vector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from popmodels.compile.assembly import assemble
from popmodels.compile.jit import call, compile_source, jit
from popmodels.model.printing import NAMESPACE, statements


@jit
def _apply(address: int, x: NDArray[np.float64], p: NDArray[np.float64], out: NDArray[np.float64]) -> None:
    for row in range(x.shape[0]):
        call(address, x[row], p[row if len(p) > 1 else 0], out[row])


@dataclass(frozen=True)
class Kernel:
    """A compiled ``void(double* x, double* p, double* out)`` that writes an array of ``shape``."""

    address: int
    shape: tuple[int, ...]

    @classmethod
    def from_lines(cls, lines: Sequence[str], shape: tuple[int, ...], **options: Any) -> "Kernel":
        """Compile the body of a function of ``x``, ``p`` and ``out``, which may have loops."""
        source = "def kernel(x, p, out):\n" + "".join(f"    {line}\n" for line in [*lines, "return"])
        return cls(compile_source(source, NAMESPACE, **options), shape)

    @classmethod
    def from_expressions(cls, expressions: Any, x: Sequence[sp.Symbol], p: Sequence[sp.Symbol]) -> "Kernel":
        """Compile a nested list of expressions in the symbols ``x`` and ``p``."""
        table = np.array(expressions.tolist() if hasattr(expressions, "tolist") else expressions, dtype=object)
        # Inputs are read first, so that the compiler need not fear that writing ``out`` changes them.
        names = {s: f"{array}{i}" for array, symbols in (("x", x), ("p", p)) for i, s in enumerate(symbols)}
        lines, results = statements(list(table.flat), names)
        reads = [f"{name} = {name[0]}[{name[1:]}]" for name in names.values()]
        writes = [f"out[{i}] = {result}" for i, result in enumerate(results)]
        return cls(assemble("\n".join([*reads, *lines, *writes])), table.shape)

    def __call__(self, x: ArrayLike, p: ArrayLike) -> NDArray[np.float64]:
        """Evaluate at one state, or at many: the last axis of ``x`` runs over the variables.

        ``p`` is one parameter vector, or has a row for each row of ``x``.
        """
        states = np.array(x, dtype=np.float64, order="C")
        rows = states.reshape(-1, states.shape[-1])
        out = np.empty((len(rows), math.prod(self.shape)))
        _apply(self.address, rows, np.array(p, dtype=np.float64, order="C", ndmin=2), out)
        return out.reshape(states.shape[:-1] + self.shape)
