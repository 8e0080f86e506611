"""Reading model text, and what is derived from it."""

import math
import pickle

import numpy as np
import pytest
import sympy as sp

import popmodels as pm
from popmodels.compile.system import compiled_system
from popmodels.model.latex import name_to_latex, to_latex
from popmodels.model.model import parameter_vector, start_vector
from popmodels.model.syntax import read, write

RESOURCES = {"N": "rho*N*(1 - N/(gamma@R))", "R": "lam*(1 - R) - R*(beta@(N/(h + N)))"}


def rate(text, x, **parameters):
    model = pm.Model({"x": text}, parameters)
    return compiled_system(model).field([x], parameter_vector(model))[0]


def community(n, m):
    rng = np.random.default_rng(n)
    shapes = {"rho": n, "h": n, "lam": m, "beta": (m, n), "gamma": (n, m)}
    return pm.Model(RESOURCES, {name: rng.uniform(0.5, 2, shape) for name, shape in shapes.items()})


def test_names_that_sympy_owns_are_the_users():
    names = ["S", "N", "E", "I", "gamma", "beta", "lambda", "α", "pi", "exp", "t", "self"]
    model = pm.Model({"x": " + ".join(names)}, {name: 2.0**i for i, name in enumerate(names)})
    assert compiled_system(model).field([1], parameter_vector(model))[0] == 2 ** len(names) - 1
    assert model.with_parameters(self=0).parameters["self"] == 0


@pytest.mark.parametrize(
    ("text", "expected"),
    [("-x^2", -9), ("2^x^2", 512), ("x**-1*6", 2), ("12/x/2", 2), ("1 - x - 1", -3), ("2*-x", -6), ("1e-1*x", 0.3)],
)
def test_precedence(text, expected):
    assert rate(text, 3) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    ["-a*b + (c - d)/(e*f)", "(a^b)^(-c)", "(A@x)^2 - A@x^2*A@(x + 1)", "where(0 < x <= a + 1, max(x, 1e-3), 0)"],
)
def test_a_tree_is_written_as_it_was_read(text):
    assert write(read(text)) == text


def test_every_function_and_its_derivative():
    x = sp.Symbol("x")
    plain = "sin cos tan sec csc cot sinh cosh tanh sech csch coth".split()  # noqa: SIM905
    outside_one = {"asec", "acsc", "acosh", "acoth"}
    names = [*plain, *(f"a{name}" for name in plain), "exp", "log", "sqrt", "cbrt", "erf"]
    model = pm.Model({f"x{i}": f"{name}(x{i})" for i, name in enumerate(names)})
    state = [1.7 if name in outside_one else 0.4 for name in names]
    exact = [getattr(sp, name)(x) for name in names]
    values = [float(e.subs(x, v)) for e, v in zip(exact, state, strict=True)]
    slopes = [float(e.diff(x).subs(x, v)) for e, v in zip(exact, state, strict=True)]
    np.testing.assert_allclose(compiled_system(model).field(state, parameter_vector(model)), values, rtol=1e-13)
    np.testing.assert_allclose(
        np.diag(compiled_system(model).jacobian(state, parameter_vector(model))), slopes, rtol=1e-13
    )


def test_switches():
    texts = ["min(x, 2, 3*x)", "max(x, 2)", "abs(1 - 2*x)", "heav(x - 1)", "sign(x - 1)", "where(0 < x <= 1, x^2, 5)"]
    model = pm.Model({"x": "0", **{f"y{i}": text for i, text in enumerate(texts)}})
    states = np.array([[1.0] * 7, [3.0] * 7])
    assert compiled_system(model).field(states, parameter_vector(model))[:, 1:].tolist() == [
        [1, 2, 1, 1, 0, 1],
        [2, 3, 5, 1, 1, 5],
    ]
    assert compiled_system(model).jacobian(states, parameter_vector(model))[:, 1:, 0].tolist() == [
        [1, 0, 2, 0, 0, 2],
        [0, 1, 2, 0, 0, 0],
    ]


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("x*(1 - x) - a*x/(1 + x)", -1),
        ("a - a*exp(-5*x)", 10),
        ("tanh(a*x)", 2),
        ("log(1 + a*x)", 2),
        ("1 - (1 + x/a)^(-a)", 1),
        ("1 - a/(a + x)", 0.5),
        ("1/(1 + exp(-x)) - 1/2", 0.25),
        ("x - max(0, x - a)", 1),
        ("min(x, a)", 1),
        ("a*(x + x^2)", 2),
        ("asec(1 + x/a)", 1e50),
        ("x^(1/a)", 1e50),
        ("x*log(a/x)", math.log(2e100)),
    ],
)
def test_per_capita_rates_are_accurate_at_tiny_densities(text, limit):
    model = pm.Model({"x": text}, {"a": 2})
    assert compiled_system(model).invariant[0]
    assert compiled_system(model).growth([1e-100], parameter_vector(model))[0] == pytest.approx(limit, rel=1e-12)
    at = {model.symbols["x"]: 0.7, model.symbols["a"]: 2}
    assert 0.7 * compiled_system(model).growth([0.7], parameter_vector(model))[0] == pytest.approx(
        float(model.rhs[0].subs(at)), rel=1e-12
    )


@pytest.mark.parametrize(
    "text", ["1 - x", "x*(1 - x) - a", "x*(a/x - 1)", "exp(-x)", "log(x)", "1/x", "tanh(x)/x", "x/(1 - exp(-x))"]
)
def test_rates_that_do_not_vanish_at_zero(text):
    assert not compiled_system(pm.Model({"x": text}, {"a": 2})).invariant[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "expected a number"),
        ("x.real", "expected an operator"),
        ("r*x*(1 - x/k)", "Did you mean 'K'"),
        ("2x", "write a product with"),
        ("r(1 - x)", "not a function"),
        ("x % 2", "remainder as mod"),
        ("x*(1 - x", "end of the text"),
        ("x/0", "divides by zero"),
        ("sqrt(-1)*x", "not real"),
        ("x > 1", "belongs in the domain"),
        ("max(x)", "takes 2 to"),
        ("9^9^9^9", "exponent"),
        ("((x^900)^900)", "exponent"),
        ("exp(exp(exp(99)))", "range of floating"),
        ("exp(1e300*log(9))", "range of floating"),
        ("1e999", "range of floating"),
        ("(" * 9000 + "x" + ")" * 9000, "nested too deeply"),
        ("x+" * 20000 + "x", "characters"),
        ("sign(" * 30 + "x" + ")" * 30, "parts"),
        ("arccsc(log1p(1e-300))", "cannot be worked out"),
        ("r@x", "none of its parameters is an array"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_text_is_refused_with_its_reason(text, message):
    with pytest.raises(pm.ModelError, match=message):
        pm.Model({"x": text}, {"r": 1, "K": 1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": {"r": math.nan}}, "Parameter r must be a finite number"),
        ({"parameters": {"r": "1"}}, "Parameter r must be a finite number"),
        ({"parameters": {"r": True}}, "Parameter r must be a finite number"),
        ({"parameters": {"r": 1, "x": 1}}, "both a variable and a parameter"),
        ({"parameters": {"r": 1, "a b": 1}}, "cannot be a name"),
        ({"initial": {"x": -1}}, "cannot be negative"),
        ({"initial": {"y": 1}}, "Unknown variable 'y'"),
        ({"initial": [1, 2]}, "one number for each variable"),
        ({"signed": ["y"]}, "Unknown signed variable"),
        ({"domain": ["x"]}, "expected an inequality"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(pm.ModelError, match=message):
        pm.Model({"x": "r*x"}, **{"parameters": {"r": 1}, **arguments})


def test_models_are_immutable():
    model = pm.Model({"x": "r*x"}, {"r": 1}, initial={"x": 1}, domain="0 <= x < 9")
    other = model.with_parameters(r=2)
    assert (model.parameters["r"], other.parameters["r"]) == (1, 2)
    assert pickle.loads(pickle.dumps(other)) == other != model
    assert compiled_system(other).strict.tolist() == [False, True]
    with pytest.raises(TypeError):
        model.parameters["r"] = 3
    with pytest.raises(pm.ModelError, match="Unknown parameter 'R'"):
        model.with_parameters(R=2)


def test_matrix_form_agrees_with_its_written_out_equations():
    model = community(3, 2)
    system, x = compiled_system(model), np.linspace(0.2, 1, 5)
    assert model.variables == ("N1", "N2", "N3", "R1", "R2")
    assert system.invariant.tolist() == [True, True, True, False, False]
    at = dict(zip((*system.symbolic.x, *system.symbolic.p), (*x, *parameter_vector(model)), strict=True))
    np.testing.assert_allclose(
        system.field(x, parameter_vector(model)), np.array(model.rhs.xreplace(at), float)[:, 0], rtol=1e-12
    )
    np.testing.assert_allclose(
        system.jacobian(x, parameter_vector(model)), np.array(model.jacobian.xreplace(at), float), rtol=1e-12
    )


def test_a_large_community_has_rates_but_is_not_written_out():
    large = community(200, 150)
    q, N, R = large.parameters, np.linspace(1, 2, 200), np.linspace(0.1, 1, 150)
    expected = [q["rho"] * N * (1 - N / (q["gamma"] @ R)), q["lam"] * (1 - R) - R * (q["beta"] @ (N / (q["h"] + N)))]
    np.testing.assert_allclose(
        compiled_system(large).field(start_vector(large, {"N": N, "R": R}), parameter_vector(large)),
        np.concatenate(expected),
    )
    with pytest.raises(pm.ModelError, match="written out"):
        _ = large.jacobian
    with pytest.raises(pm.ModelError, match="lengths must agree"):
        large.with_parameters(rho=[1, 2])


def test_a_model_shows_its_values_and_the_shapes_of_its_arrays():
    model = pm.Model({"N": "-r*A@N"}, {"r": 0.5, "A": np.eye(2)})
    assert repr(model) == "dN/dt = -r*A@N\nwith r = 0.5, A = array(2 x 2)"
    assert r"&\quad r = 0.5,\quad A \in \mathbb{R}^{2 \times 2}" in model._repr_latex_()


def test_equations_are_typeset_as_written():
    assert to_latex("r*x*(1 - x/K) - a*x/(h + x)") == r"r\, x\, \left(1 - \frac{x}{K}\right) - \frac{a\, x}{h + x}"
    names = {"alpha21": r"\alpha_{21}", "prey_size": r"\mathrm{prey\_size}", "K_max": r"K_{\mathrm{max}}"}
    assert {name: name_to_latex(name) for name in names} == names


def test_a_name_may_end_in_a_star():
    assert to_latex("N1_star") == "{N_{1}^*}" and "_star" not in to_latex("xi_star^2")
