"""The three steps that make V a proof of attraction: V is proper, V' <= 0, and only the equilibrium stays in V' = 0.

The sign of V' is shown by writing it as a sum of terms of one sign. That gives the conditions on the parameters, and
simple equations for the set where V' = 0.
"""

import contextlib
import itertools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import sympy as sp

from popmodels.analysis.proofs.deciding.ratios import RatioField, TooHard, kernels
from popmodels.analysis.proofs.orbits.flows import Flow, finite, terms

# Terms of a derivative over one denominator. Found by trial: the textbook's proofs fit, and longer ones take
# seconds to fail.
_MOST_TERMS = 150

Point = Mapping[sp.Symbol, sp.Expr]


class Descent(NamedTuple):
    """V' <= 0 if each of ``strict`` is positive and none of ``weak`` negative; V' = 0 only where all ``zeros`` are."""

    strict: tuple[sp.Expr, ...] = ()
    weak: tuple[sp.Expr, ...] = ()
    zeros: tuple[sp.Expr, ...] = ()
    why: str = "each of its terms has that sign"

    def plus(self, other: "Descent") -> "Descent":
        return Descent(self.strict + other.strict, self.weak + other.weak, self.zeros + other.zeros, other.why)


def _short(expression: sp.Expr) -> sp.Expr:
    """An expression factored, unless it is too long to be of use."""
    field = RatioField(kernels(expression))
    ratio = field.of(expression)
    if len(ratio.top) > _MOST_TERMS:
        raise TooHard("the derivative is too long")
    return field.expression(ratio)


def descents(flow: Flow, change: sp.Expr, point: Point, positive: Collection[sp.Symbol]) -> Iterator[Descent]:
    """Ways to show ``change <= 0`` wherever no density is negative, and those in ``positive`` are above zero."""
    absent = [x for x in flow.x if point[x] == 0 and x.is_positive]
    with contextlib.suppress(TooHard):
        found, rest = _peeled(flow, change, point, absent, positive)
        for method in (_means, _squares):
            with contextlib.suppress(TooHard):
                yield found.plus(method(flow, rest, point))
        present = [x for x in flow.x if x not in absent]
        for order in (present, present[::-1])[: max(len(present), 1)]:
            with contextlib.suppress(TooHard):
                others, last = _peeled(flow, rest, point, order, positive)
                if last == 0:
                    yield found.plus(others)
    if absent:
        with contextlib.suppress(TooHard):
            yield _squares(flow, _short(change), point)


def _peeled(
    flow: Flow, change: sp.Expr, point: Point, variables: list[sp.Symbol], positive: Collection[sp.Symbol]
) -> tuple[Descent, sp.Expr]:
    """Put one variable after another at the equilibrium. The sign of each difference, and what is left."""
    found, change = Descent(), _short(change)
    for x in variables:
        if not finite(rest := change.xreplace({x: point[x]})):
            raise TooHard("the derivative is singular")
        rest = _short(rest)
        found, change = found.plus(_termwise(flow, _short(change - rest), positive)), rest
    return found, change


def _termwise(flow: Flow, piece: sp.Expr, positive: Collection[sp.Symbol]) -> Descent:
    """Squares and positive factors, times a polynomial with no positive coefficient."""
    closed, orthant = replace(flow, margins=()).closure(positive)
    side, rest = sp.S.One, sp.S.One
    for factor in sp.Mul.make_args(piece):
        base, power = factor.as_base_exp()
        if not factor.has(*flow.x):
            rest *= factor
        elif not factor.is_rational_function(*flow.x):
            raise TooHard("the derivative is not rational")
        elif power < 0:
            if not flow.shows(base.xreplace(closed) > 0, *orthant):
                raise TooHard("a denominator may change sign")
        elif power.is_even or base.is_nonnegative:
            side *= base
        else:
            rest *= factor
    parts = {shape: _short(a) for shape, a in terms(rest, flow.x).items()}
    if not all(shape.is_nonnegative for shape in parts):
        raise TooHard("a term may have either sign")
    return Descent((), tuple(-a for a in parts.values()), tuple(a * shape * side for shape, a in parts.items()))


def _monomials(flow: Flow, change: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    if any(part.has(*flow.x) for part in sp.denom(change).atoms(sp.Add)):
        raise TooHard("the derivative is not a sum of monomials")
    parts = terms(change, flow.x)
    for factor in (factor for shape in parts if shape != 1 for factor in sp.Mul.make_args(shape)):
        base, power = factor.as_base_exp()
        if base not in flow.x or not power.is_Integer:
            raise TooHard("the derivative is not a sum of monomials")
    return parts


def _means(flow: Flow, change: sp.Expr, point: Point) -> Descent:
    """Monomials with negative coefficients are concave in the logarithms, so a stationary point is their maximum."""
    used = [x for x in flow.x if change.has(x)]
    if not all(x.is_positive and point[x] != 0 for x in used):
        raise TooHard("a variable has no logarithm")
    parts = {shape: _short(a) for shape, a in _monomials(flow, change).items() if shape != 1}
    if any(a.is_positive for a in parts.values()):
        raise TooHard("a term is positive")
    slopes = [sp.Add(*(a * shape.diff(x) for shape, a in parts.items())) for x in used]
    if any(_short(each.xreplace(point)) != 0 for each in (change, *slopes)):
        raise TooHard("the equilibrium is not stationary")
    zeros = tuple(a * (shape - shape.xreplace(point)) for shape, a in parts.items())
    why = "an arithmetic mean is at least the geometric mean" if parts else Descent().why
    return Descent((), tuple(-a for a in parts.values()), zeros, why)


def _squares(flow: Flow, change: sp.Expr, point: Point) -> Descent:
    """A quadratic form in the distances from the equilibrium, by completing squares, and terms linear in the absent."""
    for shape in _monomials(flow, change):
        if not shape.is_polynomial(*flow.x) or sp.total_degree(shape, *flow.x) > 2:
            raise TooHard("the derivative is not quadratic")
    slopes = {x: _short(change.diff(x).xreplace(point)) for x in flow.x}
    if _short(change.xreplace(point)) != 0 or any(
        a != 0 and (point[x] != 0 or not x.is_positive) for x, a in slopes.items()
    ):
        raise TooHard("the equilibrium is not stationary")
    form = {(x, y): _short(-change.diff(x).diff(y)) for x, y in itertools.product(flow.x, repeat=2)}
    pivots, zeros, left = [], [a * x for x, a in slopes.items()], list(flow.x)
    while (x := next((x for x in left if form[x, x] != 0), None)) is not None:
        pivots.append(form[x, x])
        zeros.append(sp.Add(*(form[x, y] * (y - point[y]) for y in left)))
        left.remove(x)
        form = {(y, z): _short(form[y, z] - form[y, x] * form[x, z] / form[x, x]) for y in left for z in left}
    if any(a != 0 for a in form.values()):
        raise TooHard("the quadratic form is indefinite")
    return Descent(tuple(pivots), tuple(-a for a in slopes.values()), tuple(zeros), "it is minus a sum of squares")


def settled(flow: Flow, zeros: Collection[sp.Expr], point: Point, positive: Collection[sp.Symbol]) -> list[sp.Symbol]:
    """The variables that are at the equilibrium on every orbit that keeps ``zeros`` at zero, in the order found.

    What is zero along an orbit has a derivative of zero, so each variable found adds its rate to the equations.
    """
    closed, _ = flow.closure(positive)
    equations, found, differentiated = list(zeros), list[sp.Symbol](), False
    while left := [x for x in flow.x if x not in found]:
        at = {x: point[x] for x in found}
        tops = [top for each in equations if (top := sp.numer(_short(each.xreplace(at)))).has(*left)]
        if not finite(*tops):
            break
        given = [sp.Eq(top.xreplace(closed), 0) for top in tops] + [closed[x] >= 0 for x in left if x in closed]
        seen = [x for x in left if any(top.has(x) for top in tops)]
        seen.sort(key=lambda x: min(len(top.free_symbols & {*left}) for top in tops if top.has(x)))
        if (x := next((x for x in seen if flow.shows(sp.Eq(closed.get(x, x), point[x]), *given)), None)) is not None:
            found.append(x)
            equations.append(flow.rates[x])
        elif differentiated or not tops:
            break
        else:
            equations += map(flow.along, tops)
            differentiated = True
    return found


def ends(flow: Flow, slope: sp.Expr, x: sp.Symbol) -> tuple[bool, bool]:
    """Whether a function of ``x`` with this slope is shown to tend to infinity as x goes to zero, and as |x| grows."""
    if slope == 0 or not slope.is_rational_function(x):
        return False, False
    top, bottom = (
        {0 if shape == 1 else shape.as_base_exp()[1]: a for shape, a in terms(part, (x,)).items() if _short(a) != 0}
        for part in sp.fraction(_short(slope))
    )
    if not top:
        return False, False
    (low, first), (high, last) = ((end(top) - end(bottom), top[end(top)] * bottom[end(bottom)]) for end in (min, max))
    grows = high >= -1 and (x.is_positive or high % 2 == 1) and flow.shows(last > 0)
    return bool(x.is_positive and low <= -1 and flow.shows(first < 0)), bool(grows)
