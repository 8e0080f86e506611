"""The first Lyapunov coefficient, after Kuznetsov, Elements of Applied Bifurcation Theory, chapter 5."""

import functools
from itertools import combinations_with_replacement, permutations
from typing import Any

import numpy as np

from popmodels.analysis.tracing.paths import Space
from popmodels.compile.kernels import Kernel
from popmodels.compile.system import CompiledSystem
from popmodels.model.system import derivative

DEGENERATE = 1e-9  # l1 counts as zero when it is this small beside the terms that it is the sum of


@functools.cache
def _higher_derivatives(system: CompiledSystem) -> tuple[Kernel, list[np.ndarray]]:
    """A kernel of the distinct non-zero second and third derivatives, and for each order a table of their entries.

    A row ``(place, i, j, k, ...)`` says that the kernel's value at ``place`` is that of ``f[i]`` by ``j, k, ...``.
    """
    known: dict[tuple[int, ...], Any] = {(i,): f for i, f in enumerate(system.symbolic.f)}
    expressions, tables = list[Any](), []
    for order in (1, 2, 3):
        table = []
        for i in range(system.n):
            for by in combinations_with_replacement(range(system.n), order):
                lower = known.get((i, *by[:-1]))
                if lower is not None and lower.has(system.symbolic.x[by[-1]]):
                    known[i, *by] = derivative(lower, system.symbolic.x[by[-1]])
                    if order > 1:
                        table += [(len(expressions), i, *each) for each in sorted(set(permutations(by)))]
                        expressions.append(known[i, *by])
        tables.append(np.array(table, dtype=np.int64).reshape(-1, order + 2))
    return system.kernel([*expressions, 0]), tables[1:]


def first_lyapunov(space: Space, v: np.ndarray, face: np.ndarray, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``l1`` at Hopf points of frequency ``omega``, and the size of the terms that cancel in it.

    The normalisation is ``<q, q> = <p, q> = 1`` and ``l1 = Re(c1) / omega``. A face is invariant, so that it holds the
    centre manifold, and the absent species play no part.
    """
    kernel, tables = _higher_derivatives(space.system)
    values, jacobian = space.evaluate(kernel, v), space.linearise(v, face)
    size, each, place = face.sum(), np.arange(len(v)), np.cumsum(face) - 1
    tables, identity = [table[face[table[:, 1:]].all(axis=1)] for table in tables], np.eye(size)

    def form(values: np.ndarray, *vectors: np.ndarray) -> np.ndarray:
        table = tables[len(vectors) - 2]
        terms = values[:, table[:, 0]]
        for k, vector in enumerate(vectors):
            terms = terms * vector[:, place[table[:, 2 + k]]]
        return terms @ identity[place[table[:, 1]]]

    def solve(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        singular = np.linalg.slogdet(matrices)[0] == 0
        return np.linalg.solve(np.where(singular[:, None, None], np.nan, matrices), vectors[:, :, None])[:, :, 0]

    def eigenvector(matrices: np.ndarray) -> np.ndarray:
        eigenvalues, vectors = np.linalg.eig(matrices)
        return vectors[each, :, np.abs(eigenvalues - 1j * omega[:, None]).argmin(axis=1)]

    q, p = eigenvector(jacobian), eigenvector(jacobian.swapaxes(1, 2))  # this p is the conjugate of Kuznetsov's
    p = p / (p * q).sum(axis=1)[:, None]
    h11 = -solve(jacobian, form(values, q, q.conj()))
    h20 = solve(2j * omega[:, None, None] * identity - jacobian, form(values, q, q))
    terms = [(q, q, q.conj()), (q, 2 * h11), (q.conj(), h20)]
    total = sum(p * form(values, *vectors) for vectors in terms)
    bound = sum(np.abs(p) * form(np.abs(values), *map(np.abs, vectors)) for vectors in terms)
    return np.sum(total, axis=1).real / (2 * omega), np.sum(bound, axis=1) / (2 * omega)
