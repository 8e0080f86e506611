"""Text written by another habit is read, or refused with its cause."""

import re

import pandas as pd
import pytest

import popmodels as pm

MODEL = pm.Model({"x": "r*x*(1 - x/K)"}, {"r": 1, "K": 4})


def refused(cause):
    return pytest.raises(pm.ModelError, match=re.escape(cause))


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("np.exp(x)", "Write exp in place of np.exp"),
        ("r*(1 - math.log(x))", "Write log in place of math.log"),
        ("numpy.maximum(x, 0)", "max(a, b)"),
        ("math.e**x", "exp(1)"),
        ("pow(x, 2)", "a^b"),
        ("0,5*r", "decimals with a point"),
        ("x*(1 - 0,5*r)", "decimals with a point"),
        ("exp(-0,5*r)", "decimals with a point"),
        ("e^(-x)", "exp(x)"),
        ("x²", "x^2"),
        ("(1 - x)²", "x^2"),
        ("x⁻¹", "x^2"),
        ("rx", "write r*x"),
        ("rx(1 - x)", "write r*x*(...)"),
        ("2x", "product with *"),
        ("r x", "product with *"),
        ("r.*x", "without a dot"),
        ("r*x*[1 - x]", "round brackets"),
        ("r*x(t)", "x in place of x(t)"),
        ("dx/dt = r*x", "right-hand side"),
        ("x' = r*x", "right-hand side"),
        ("|x|", "abs(x)"),
        ("r if x > 1 else 0", "where("),
    ],
)
def test_a_formula_is_refused_with_its_cause(formula, cause):
    with refused(cause):
        pm.Model({"x": formula}, {"r": 1})


def test_declared_names_keep_their_meaning():
    model = pm.Model({"x": "e^x + rx + x² + np"}, {"e": 2, "rx": 3, "x²": 5, "np": 7, "r": 11})
    values = {model.symbols[name]: value for name, value in {**model.parameters, "x": 3}.items()}
    assert float(model.rhs[0].subs(values)) == 8 + 3 + 5 + 7


def test_typeset_operators_are_read():
    assert MODEL.expression("r⋅x ÷ K — x") == MODEL.expression("r*x/K - x")


def test_parameters_may_come_as_a_mapping():
    assert MODEL.with_parameters({"K": 6}) == MODEL.with_parameters(K=6) != MODEL
    assert MODEL.with_parameters(pd.Series({"K": 5, "r": 2}), K=6) == MODEL.with_parameters(K=6, r=2)
    with refused("with_parameters(K=6)"):
        MODEL.with_parameters("K", 6)
    with refused("initial="):
        MODEL.with_parameters(x=1)
    with refused("plain number 0.5, without quotes"):
        MODEL.with_parameters(K="0.5")
    with refused("name, x, in place of dx/dt"):
        pm.Model({"dx/dt": "-x"})


@pytest.mark.parametrize(
    ("number", "line", "cause"),
    [
        (1, "```toml", "backticks"),
        (3, 'dx/dt = "r*x"', "name, x, in place of dx/dt"),
        (3, '"dx/dt" = "r*x"', "name, x, in place of dx/dt"),
        (3, 'x\' = "r*x"', "name, x, in place of x'"),
        (3, "x = “r*x”", "curly quotes"),
        (3, "x = r*x", 'x = "r*x"'),
        (3, "x = 2*x", 'x = "2*x"'),
        (3, 'x = "r*x', "closing quote"),
        (3, 'x = "r*x";', "Remove the ';'"),
        (3, 'x = "0,5*r"', "decimals with a point"),
        (5, "r = −1", "minus sign"),
        (5, "r = [1, −1]", "minus sign"),
        (5, 'r = "0.5"', "0.5, without quotes"),
        (5, "r = 1/3", "cannot be a fraction. Write it as the plain number 0.3333333333333333"),
        (5, "r = 0,5", "decimals with a point"),
        (5, "r = .5", "number 0.5"),
        (5, "r = 2*10^-3", "number 0.002"),
        (5, "r = 2×10⁶", "number 2000000"),
        (5, "r = 0.5 per day", "no formula, unit"),
        (5, "r = 1; K = 4", "line of its own"),
        (5, "r: 1", "equals sign"),
        (5, "α = 1", '"α"'),
        (5, "% rates", "starts with #"),
        (7, "x(0) = 1", "name, x, in place of x(0)"),
        (8, "x = 2", "already has a value"),
    ],
)
@pytest.mark.parametrize("end", ["", "\n"])
def test_a_line_of_a_toml_file_is_refused_with_its_cause(tmp_path, number, line, cause, end):
    lines = ["format = 1", "[equations]", 'x = "r*x"', "[parameters]", "r = 1", "[initial]", "x = 1"]
    lines[number - 1 : number] = [line]
    (tmp_path / "m.toml").write_text("\n".join(lines) + end, encoding="utf-8")
    with refused(cause) as caught:
        pm.load(tmp_path / "m.toml")
    assert f"line {number}:" in str(caught.value)


@pytest.mark.parametrize("line", ["par r=1; k=4", "par r=1, k=4;", "par r = 1 ; k = 4"])
def test_semicolons_separate_the_values_of_an_ode_file(tmp_path, line):
    (tmp_path / "m.ode").write_text(f"{line}\ninit x=2; y=3\nx'=r;\ny'=k\n", encoding="utf-8")
    model = pm.load(tmp_path / "m.ode")
    assert model.parameters == {"r": 1, "k": 4} and model.initial == {"x": 2, "y": 3}


def test_words_after_a_semicolon_are_not_taken_for_parameters(tmp_path):
    (tmp_path / "m.ode").write_text("par r=1; growth rate\nx'=r\n", encoding="utf-8")
    with refused("comment starts with #"):
        pm.load(tmp_path / "m.ode")
