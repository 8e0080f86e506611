"""Points at which a statement holds, in numbers small enough to check by hand."""

import random
from collections.abc import Callable, Collection, Iterator
from fractions import Fraction

import sympy as sp

from popmodels.analysis.proofs.deciding.ratios import TooHard
from popmodels.analysis.proofs.deciding.solver import Budget, satisfy
from popmodels.analysis.proofs.deciding.translation import numeral

Point = dict[str, sp.Expr]
Test = Callable[..., bool]  # of a point, and with solved=True of one that the solver found

# Sizes to guess, the plainest first. The last few reach the scales at which exp and log show their nature.
_SIZES = [sp.Rational(t) for t in "1 2 1/2 3 1/3 4 1/4 3/2 2/3 5 1/5 10 1/10 30 1/30 100 1/100 1000 1/1000".split()]  # noqa: SIM905
_PLAINEST = 4  # of those sizes are tried in place of each of the solver's numbers
_MOST_DIGITS = 30  # to which one of the solver's numbers is rounded, before it is left as it is
_PLAIN_ENOUGH = 20  # a numerator plus a denominator: once none is above this, no more of the solver's work is spent
_IRRATIONAL = 10_000  # what a root counts as on that scale
_TIDYING = 0.15  # of a proof's budget, for making its numbers small
_ORDERS = 3  # in which names are given plain values; an equation decides the last, perhaps as a root


def guesses(names: list[str], signed: Collection[str], count: int) -> Iterator[Point]:
    """The same points on every machine, drawn from more and more of the sizes."""
    generator = random.Random(0)
    for i in range(count if names else 1):
        sizes = _SIZES[: 1 + i * 2 * len(_SIZES) // count + (i > 0)]
        choices = {False: sizes, True: [sp.S.Zero, *sizes, *(-size for size in sizes)]}
        pools = (choices[name in signed] for name in names)
        yield {name: pool[int(generator.random() * len(pool))] for name, pool in zip(names, pools, strict=True)}


def _height(value: sp.Expr) -> int:
    return abs(value.p) + value.q if value.is_Rational else _IRRATIONAL


def _total_height(point: Point) -> int:
    return sum(map(_height, point.values()))


def _plainer(value: sp.Expr, signed: bool) -> list[sp.Expr]:
    """Numbers to try in place of one: the plainest of all, and its own roundings."""
    near = Fraction(str(value if value.is_Rational else value.evalf(_MOST_DIGITS)))
    options = {*_SIZES[:_PLAINEST], *([sp.S.Zero, sp.S.NegativeOne] if signed else [])}
    if near:
        magnitude = Fraction(10) ** (len(str(abs(near.numerator))) - len(str(near.denominator)))
        units = [magnitude / 10**digits for digits in range(_MOST_DIGITS)]
        options |= {sp.Rational((near // unit + up) * unit) for unit in units for up in (0, 1)}
        options |= {sp.Rational(near.limit_denominator(2**bits)) for bits in range(_MOST_DIGITS)}
    fit = (option for option in options if (signed or option > 0) and _height(option) < _height(value))
    return sorted(fit, key=lambda option: (_height(option), -option))


def _rounded(point: Point, signed: Collection[str], test: Test) -> Point:
    """Make each number plainer while the others stay, until none can be."""
    before = None
    while point != before:
        before = point
        for name in point:
            trials = (point | {name: option} for option in _plainer(point[name], name in signed))
            point = next(filter(test, trials), point)
    return point


def _pinned(point: Point, order: list[str], signed: Collection[str], script: str, budget: Budget) -> Point:
    """Fix one name after another at a plain value, and let the solver move the rest."""
    names = list(point)
    for name in order:
        pin = f"\n(assert (= v{names.index(name)} {{}}))"
        for option in _plainer(point[name], name in signed)[: 2 * _PLAINEST]:
            answer = satisfy(script + pin.format(numeral(option)), len(names), budget, rounds=1)
            if answer.possible:
                point = dict(zip(names, answer.point, strict=True))
                break
        script += pin.format(numeral(point[name])) if point[name].is_Rational else ""
    return point


def tidied(point: Point, signed: Collection[str], test: Test, script: str) -> Point:
    """A point that passes ``test`` like the given one, in numbers as small as can cheaply be found."""
    best, budget, names = _rounded(point, signed, test), Budget(_TIDYING), list(point)
    for order in (names, names[::-1], names[1:] + names[:1])[:_ORDERS]:
        if all(_height(value) <= _PLAIN_ENOUGH for value in best.values()):
            break
        try:
            other = _pinned(best, order, signed, script, budget)
        except TooHard:
            continue
        if test(other, solved=True):
            best = min(best, _rounded(other, signed, test), key=_total_height)
    return best
