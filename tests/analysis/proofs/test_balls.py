"""Ball arithmetic agrees with SymPy, and refuses what is undefined or not smooth."""

from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from flint import arb, arb_poly, fmpq

from popmodels.analysis.equilibria.exact_roots import precision
from popmodels.analysis.proofs.certificates.balls import BALL_FUNCTIONS, Balls, NoBall, ends
from popmodels.analysis.proofs.certificates.enclosing import roots_to_the_right
from popmodels.model.functions import FUNCTIONS
from popmodels.model.parse import parse_expression

x = sp.Symbol("x", real=True)


def formula(text):
    return parse_expression(text, {"x": x}, "a test")


@pytest.mark.parametrize("name", sorted(FUNCTIONS))
def test_each_function_has_sympys_value_or_none(name):
    counts, function = FUNCTIONS[name]
    others = [2, 3][: counts[0] - 1]
    for top in (-3, -1, 1, 3):
        true = sp.sympify(function(sp.Rational(top, 2), *map(sp.Integer, others))).evalf(60)
        with precision(100):
            ball = BALL_FUNCTIONS[name](arb(top) / 2, *map(arb, others))
            assert ball.is_finite() == bool(true.is_real)
            if true.is_real:
                whole = Balls({x: fmpq(top, 2)})(function(x, *map(sp.Integer, others)))
                for low, high in (ends(ball), ends(whole)):
                    assert low <= Fraction(str(true)) <= high < low + Fraction(1, 10**25)


def test_rational_arithmetic_is_exact():
    assert ends(Balls({x: fmpq(1, 10)})(formula("where(3*x >= 0.3, x^2, log(-x))"))) == (Fraction(1, 100),) * 2


def test_a_ball_across_a_switch_holds_both_sides():
    ball = Balls({x: arb(0, 0.1)})(formula("where(x > 0, 5, x^2)"))
    assert ball.contains(5) and ball.contains(0)


@pytest.mark.parametrize("text", ["1/x", "sin(log(x))", "sqrt(x - 1)", "x^-2", "atan(1/x)", "cot(x)", "x*log(x)"])
@pytest.mark.parametrize("value", [fmpq(0), arb(0, 1e-9)])
def test_what_may_be_undefined_is_refused(text, value):
    with pytest.raises(NoBall):
        Balls({x: value})(formula(text))


@pytest.mark.parametrize(
    "text", ["abs(x)", "min(x, 0)", "heav(x)", "sqrt(x)", "x^1.5", "asec(1 + x)", "atan2(x, -1)", "sqrt(x^2)"]
)
def test_a_kink_has_a_value_but_is_not_smooth(text):
    assert arb(Balls({x: fmpq(0)})(formula(text))).is_finite()
    with pytest.raises(NoBall, match="no derivative"):
        Balls({x: fmpq(0)}, smooth_in=[x])(formula(text))


def test_roots_are_counted_whether_repeated_mirrored_or_on_the_axis():
    random = np.random.default_rng(0)
    for _ in range(300):
        polynomial, parts = arb_poly([1]), []
        with precision(2048):
            for real, imaginary in random.integers((-2, 0), 3, (random.integers(1, 5), 2)).tolist():
                polynomial *= arb_poly([real**2 + imaginary**2, -2 * real, 1] if imaginary else [-real, 1])
                parts += [real] * (2 if imaginary else 1)
            count, sure = roots_to_the_right(polynomial * (arb(1) / 3 * 3))
        assert (count, sure) == (sum(part > 0 for part in parts), 0 not in parts)
