"""Per-capita growth rates, and forms of the equations that stay accurate as a density nears zero.

In floating point ``asec(1 + x)`` and ``1 - exp(-x)`` are exactly zero below ``x = 1e-16``. A predator would stop
eating there, and a prey that should die out would grow back. So such terms are rewritten.
"""

import math
from collections.abc import Collection, Sequence

import sympy as sp
from sympy.codegen.cfunctions import expm1, log1p

from popmodels.model.errors import ModelError
from popmodels.model.functions import asec1p, choose, matmul, maximum
from popmodels.model.parse import construct
from popmodels.model.printing import evaluator

# Terms that come to more than this at x = 0, with values of order 1 for all else, do not vanish there: rounding leaves
# far less. Passing this test decides nothing; it only spares the algebra for those that fail it.
_CLEARLY_NOT_ZERO = 1e-9
# A rate tends to zero if it shrinks between x = probe and x = probe^2. The first probe is deep enough for the leading
# term to rule. The second is for a denominator such as 1 - exp(-x), which rounds to zero at the first.
_PROBES = (1e-20, 1e-6)
_SHRINKAGE = 0.9  # a rate with a limit other than zero stays within rounding of 1; even x^0.01 falls below it

# For each symbol that is not signed, a stand-in that SymPy knows to be positive.
_Positive = dict[sp.Symbol, sp.Dummy]

_NEAR_ONE = {
    sp.log: log1p,
    sp.asec: asec1p,
    sp.acos: lambda z: 2 * sp.asin(sp.sqrt(-z / 2)),
    sp.acosh: lambda z: 2 * sp.asinh(sp.sqrt(z / 2)),
}


def without_cancellation(expression: sp.Expr) -> sp.Expr:
    """Rewrite functions of ``1 + z`` as functions of ``z``, and ``1 - exp(z)`` with ``expm1``."""
    expression = expression.replace(lambda e: e.is_Add and e.has(sp.exp), _with_expm1)
    return expression.replace(
        lambda e: e.func in _NEAR_ONE and e.args[0].is_Add and e.args[0].as_coeff_Add()[0] == 1,
        lambda e: _NEAR_ONE[e.func](e.args[0] - 1),
    )


def _with_expm1(total: sp.Expr) -> sp.Expr:
    """A sum in which each pair ``a*exp(z) - a`` has become ``a*expm1(z)``."""
    terms = list(total.args)
    for term in total.args:
        for factor in sp.Mul.make_args(term):
            if factor.func is sp.exp and term in terms and (partner := -term / factor) in terms:
                terms.remove(partner)
                terms[terms.index(term)] = -partner * expm1(factor.args[0])
    return sp.Add(*terms)


def per_capita_form(rate: sp.Expr, x: sp.Symbol, signed: Collection[sp.Symbol]) -> tuple[sp.Expr, sp.Expr] | None:
    """If ``rate`` vanishes with ``x``, return it and ``rate/x`` in forms that are accurate for small ``x``.

    Which side of a switch holds at ``x = 0``, as in ``max(0, x - refuge)``, is decided for positive parameters.
    """
    positive = {s: sp.Dummy(positive=True) for s in rate.free_symbols if s not in signed}
    try:
        accurate = _vanishing(rate, x, positive)
    except ModelError:
        return None
    if accurate is None or not _shrinks(accurate, x):
        return None
    return accurate, _divide(accurate, x)


def _vanishing(e: sp.Expr, x: sp.Symbol, positive: _Positive) -> sp.Expr | None:
    """``e`` in an accurate form if it is zero at ``x = 0``, or has a factor that is; otherwise None."""
    if e in (x, 0):
        return e
    if not e.has(x):
        return None
    if e.is_Mul:
        factors = [_vanishing(factor, x, positive) for factor in e.args]
        if all(factor is None for factor in factors):
            return None
        return sp.Mul(*(old if new is None else new for old, new in zip(e.args, factors, strict=True)))
    if e.is_Pow and not e.exp.has(x):
        base = None if e.exp.is_negative else _vanishing(e.base, x, positive)
        return None if base is None else base**e.exp
    return _vanishing_sum(e, x, positive)


def _vanishing_sum(e: sp.Expr, x: sp.Symbol, positive: _Positive) -> sp.Expr | None:
    """The terms that do not vanish one by one must cancel at ``x = 0``, as in ``1 - exp(-x)``."""
    forms = {term: _vanishing(term, x, positive) for term in e.args} if e.is_Add else {e: None}
    rest = sp.Add(*(term for term, form in forms.items() if form is None))
    if _magnitude(rest, x, 0.0) > _CLEARLY_NOT_ZERO:
        return None
    try:
        at_zero, change = _increment(rest, x, positive)
    except ModelError:  # infinite at x = 0
        return None
    return sp.Add(change, *(form for form in forms.values() if form is not None)) if at_zero == 0 else None


def _increment(e: sp.Expr, x: sp.Symbol, positive: _Positive) -> tuple[sp.Expr, sp.Expr]:
    """``e`` at ``x = 0``, and the difference from that value written without cancellation."""
    if not e.has(x):
        return e, sp.S.Zero
    if e == x:
        return sp.S.Zero, x
    if e.func is matmul:
        raise ModelError("a sum over species does not vanish with one of them")
    starts, changes = zip(*(_increment(argument, x, positive) for argument in e.args), strict=True)
    if e.is_Pow and starts[0] == 0 and not e.exp.is_negative:
        return starts[0], changes[0] ** e.exp
    start = construct(e.func, *starts)
    if (change := _change_by_identity(e, start, starts, changes)) is not None:
        return start, change
    start = _side_of_switch(start, starts, positive)
    return start, e.func(*(s + d for s, d in zip(starts, changes, strict=True))) - start


def _change_by_identity(
    e: sp.Expr, start: sp.Expr, starts: Sequence[sp.Expr], changes: Sequence[sp.Expr]
) -> sp.Expr | None:
    """``e - start`` without a subtraction, from the starts and changes of its arguments; None if no identity is known.

    Below, the first argument is ``u = a + da``.
    """
    a, da = starts[0], changes[0]
    if e.is_Add:
        return sp.Add(*changes)
    if e.is_Mul:  # u*v - a*b = da*v + a*db
        return sp.Add(*(sp.Mul(*starts[:i], d, *e.args[i + 1 :]) for i, d in enumerate(changes)))
    if e.is_Pow and e.exp.is_Integer:  # u^k - a^k = da*(u^(k-1) + ... + a^(k-1)), and 1/U - 1/A = -(U - A)/(A*U)
        k = abs(int(e.exp))
        change = da * sp.Add(*(e.base**i * a ** (k - 1 - i) for i in range(k)))
        return change if e.exp > 0 else -change * start * e
    if e.is_Pow:  # u^v = a^b * exp(v*log(u/a) + db*log(a))
        return start * expm1(e.exp * log1p(da / a) + changes[1] * sp.log(a))
    if e.func in (sp.exp, expm1):
        return sp.exp(a) * expm1(da)
    if e.func in (sp.log, log1p):
        return log1p(da / (a if e.func is sp.log else 1 + a))
    if e.func is sp.tanh:  # tanh(u) - tanh(a) = tanh(da)*(1 - tanh(u)*tanh(a))
        return sp.tanh(da) * (1 - e * start)
    return None


def _side_of_switch(start: sp.Expr, starts: Sequence[sp.Expr], positive: _Positive) -> sp.Expr:
    """The argument that a switch takes at ``x = 0``, if the signs of the symbols decide it; otherwise ``start``."""
    if start.func is maximum:
        largest = (s for s in starts if all((s - other).xreplace(positive).is_nonnegative for other in starts))
        start = next(largest, start)
    if start.func is choose and (holds := starts[0].xreplace(positive).is_positive) is not None:
        start = starts[1] if holds else starts[2]
    return start


def _unremarkable(i: int) -> float:
    """The ``i``-th of a row of numbers of order 1 that differ and are not round, so that none cancel by chance."""
    return 0.4 + 0.5 / (i + 1.3)


def _magnitude(e: sp.Expr, x: sp.Symbol, at: float) -> float:
    """The magnitude of ``e`` at ``x = at``, with unremarkable values for all else; NaN if it has none."""
    others = sorted((e.free_symbols | e.atoms(matmul)) - {x}, key=str)
    return abs(float(evaluator([e], [x, *others])([at, *map(_unremarkable, range(len(others)))])[0]))


def _shrinks(e: sp.Expr, x: sp.Symbol) -> bool:
    """Tell ``x*log(x)`` from ``x*(1/x - 1)``: both have the factor ``x``, but only one tends to zero."""
    for small in _PROBES:
        before, after = _magnitude(e, x, small), _magnitude(e, x, small**2)
        if not math.isnan(before + after):
            return after <= _SHRINKAGE * before
    return True


def _divide(e: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """``e/x``, with ``x`` cancelled wherever it is a factor."""
    if e.is_Add:
        return sp.Add(*(_divide(term, x) for term in e.args))
    factors = sp.Mul.make_args(e)
    for factor in sorted(factors, key=lambda f: f.as_base_exp()[0] != x):  # a power of x itself comes first
        base, exponent = factor.as_base_exp()
        if not exponent.is_negative and _has_factor(base, x):  # base^k/x = (base/x)*base^(k - 1)
            others = [f for f in factors if f is not factor]
            quotient = 1 if base == x else _divide(base, x)
            return sp.Mul(*others, quotient) * base ** (exponent - 1)
    return e / x


def _has_factor(e: sp.Expr, x: sp.Symbol) -> bool:
    if e.is_Add:
        return all(_has_factor(term, x) for term in e.args)
    if e.is_Mul:
        return any(_has_factor(factor, x) for factor in e.args)
    return e == x or (e.is_Pow and not e.exp.is_negative and _has_factor(e.base, x))
