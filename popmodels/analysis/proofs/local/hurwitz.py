"""The condition that all eigenvalues of a matrix of formulas have negative real parts."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import sympy as sp
from sympy.logic.boolalg import Boolean

from popmodels.analysis.proofs.deciding.ratios import Ratio, TooHard
from popmodels.analysis.proofs.local.factors import (
    Parts,
    coefficients,
    irrational_parts,
    joined,
    product_of,
    size,
    tidy,
)
from popmodels.analysis.proofs.local.signs import kept_whole, positive

_LARGEST_BLOCK = 6  # rows; the last Hurwitz determinant of the next size has too many terms even for sparse models


def blocks_of(matrix: sp.Matrix) -> list[sp.Matrix]:
    """The diagonal blocks of a matrix in block-triangular form, the smallest first. They have all its eigenvalues."""
    return [matrix.extract(rows, rows) for rows in sorted(matrix.strongly_connected_components(), key=len)]


def hurwitz(block: sp.Matrix, chart: dict[sp.Symbol, sp.Expr]) -> Iterator[Boolean]:
    """Conditions that together say that a block is stable. Those are left out that are plain in the ``chart``."""
    entries = [block[i, j] for i in range(block.rows) for j in range(block.rows) if i != j]
    cooperative = all(entry == 0 or positive(entry) == sp.true for entry in entries)
    plain: set[int] = set()
    if chart and block.rows > 1:
        try:
            parts = Parts(block.xreplace(chart))
            for k, test in enumerate(_tests(parts.ratios, block.rows, cooperative)):
                sign = parts.sign(test.top) * parts.sign(test.bottom)
                if sign < 0 or test.top.is_zero():
                    yield sp.false
                    return
                plain |= {k} if sign else set()
        except TooHard:
            pass
    parts = Parts(block)
    for k, test in enumerate(_tests(parts.ratios, block.rows, cooperative, plain)):
        if k not in plain:
            yield positive(joined(parts.product(test)))


def hurwitz_in_entries(block: sp.Matrix) -> list[Boolean]:
    """The same conditions as polynomials in the entries, which are not multiplied out."""
    names = [sp.Symbol(f"entry {k}") if entry != 0 else entry for k, entry in enumerate(block)]
    parts, entries = Parts(names), {name: entry for name, entry in zip(names, block, strict=True) if entry != 0}
    tests = _tests(parts.ratios, block.rows, cooperative=False)
    return [kept_whole(sp.Gt, joined(parts.product(test)).xreplace(entries)) for test in tests]


def determinant(matrix: sp.Matrix) -> sp.Expr:
    """The determinant, factored."""
    parts, rows = Parts(matrix), tuple(range(matrix.rows))
    minor = _minors(lambda i, j: parts.ratios[i * matrix.rows + j], parts.ratios[0] * 0)
    return joined(parts.product(minor(rows, rows)))


def _tests(entries: Sequence[Ratio], n: int, cooperative: bool, skipped: set[int] | None = None) -> Iterator[Ratio]:
    """What must be positive: for a cooperative block the leading minors of its negative, else Liénard and Chipart's."""
    if n > _LARGEST_BLOCK:
        raise TooHard(f"{n} variables are coupled, and the Routh-Hurwitz conditions are too long")
    zero = entries[0] - entries[0]
    minor = _minors(lambda i, j: zero - entries[i * n + j], zero)
    if cooperative:
        yield from (minor(rows, rows) for rows in (tuple(range(k + 1)) for k in range(n)))
        return
    a = {k: sum((minor(s, s) for s in itertools.combinations(range(n), k)), zero) for k in range(1, n + 1)}
    a[0] = Ratio(zero.bottom, zero.bottom)
    chosen = [a[k] for k in sorted({1, *range(n, 0, -2)})]
    yield from chosen
    hurwitz_minor = _minors(lambda i, j: a.get(2 * j - i + 1, zero), zero)
    for position, k in enumerate(reversed(range(n - 1, 1, -2)), len(chosen)):
        yield zero if position in (skipped or ()) else hurwitz_minor(tuple(range(k)), tuple(range(k)))


def _minors(entry: Callable[[int, int], Ratio], zero: Ratio) -> Callable[[tuple[int, ...], tuple[int, ...]], Ratio]:
    """The determinant of some rows and columns of a matrix, by Laplace's expansion."""

    @functools.cache
    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Ratio:
        if len(rows) == 1:
            return entry(rows[0], columns[0])
        total = zero
        for k, column in enumerate(columns):
            if not (first := entry(rows[0], column)).top.is_zero():
                term = first * minor(rows[1:], columns[:k] + columns[k + 1 :])
                total = total - term if k % 2 else total + term
        return total

    return minor


def positive_chart(equations: Sequence[sp.Expr], x: Sequence[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
    """As many equations as can be, each solved for a parameter or variable as a plainly positive formula.

    At the endemic state of an epidemic, the birth rate is the sum of the flows that it feeds. With that put in, a
    Hurwitz determinant often has terms of one sign only, which no formula for the state would show.
    """
    chart: dict[sp.Symbol, sp.Expr] = {}
    for equation in sorted(equations, key=size):
        zeros = product_of(equation.xreplace(chart)).zeros
        if len(zeros) != 1 or irrational_parts(zeros[0]):
            continue
        symbols = sorted(zeros[0].free_symbols, key=lambda symbol: symbol.name)
        options = [(s, value) for s, value in solved_for(zeros[0], symbols) if positive(value) == sp.true]
        if options:
            symbol, value = min(options, key=lambda pair: (sum(each.has(pair[0]) for each in equations), pair[0] in x))
            chart = {old: tidy(each.xreplace({symbol: value})) for old, each in chart.items()} | {symbol: tidy(value)}
    return chart


def solved_for(polynomial: sp.Expr, symbols: Sequence[sp.Symbol]) -> Iterator[tuple[sp.Symbol, sp.Expr]]:
    """Each symbol in which a polynomial is linear, with a slope that cannot vanish, and its value at the root."""
    for symbol in symbols:
        terms = coefficients(polynomial, symbol)
        if len(terms) == 2 and not any(term.has(symbol) for term in terms) and not product_of(terms[1]).zeros:
            yield symbol, -terms[0] / terms[1]
