"""Bounds, Dulac functions and attraction: the textbook's conditions, their agreement with runs, and traps."""

import functools
import re

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import popmodels as pm
from popmodels.analysis.proofs.deciding.prove import condition, follows
from popmodels.analysis.proofs.theory import theory
from popmodels.model.errors import ModelError
from popmodels.papers import gomez2025, hsu1981

MODELS = {
    "logistic": "x: r*x*(1 - x/K)",
    "gompertz": "x: r*x*log(K/x)",
    "allee": "x: r*x*(x/A - 1)*(1 - x/K)",
    "competitors": "x: r*x*(1 - (x + a*y)/K); y: s*y*(1 - (y + b*x)/L)",
    "centre": "x: x*(a - b*y); y: y*(c*x - d)",
    "prey": "x: r*x*(1 - x/K) - a*x*y; y: y*(b*x - d)",
    "chain": "x: x*(r - s*x - a*y); y: y*(b*x - d - c*z); z: z*(e*y - m)",
    "holling": "x: r*x*(1 - x/K) - a*x*y/(h + x); y: y*(m*x/(h + x) - d)",
    "leslie": "x: r*x*(1 - x/K) - a*x*y; y: s*y*(1 - h*y/x)",
    "monod": "S: D*(C - S) - m*S*x/(a + S)/Y; x: x*(m*S/(a + S) - D)",
    "seir": "S: L - b*S*I - m*S; E: b*S*I - (s + m)*E; I: s*E - (g + m)*I; R: g*I - m*R",
    "sirs": "S: L - b*S*I - m*S + w*R; I: b*S*I - (g + m)*I; R: g*I - (m + w)*R",
    "mixing": "S: L - b*S*I/(S + E + I + R) - m*S; E: b*S*I/(S + E + I + R) - (s + m)*E;"
    "I: s*E - (g + m)*I; R: g*I - m*R",
    "sis": "S: g*I - b*S*I; I: b*S*I - g*I",
    "virus": "T: L - d*T - k*T*V; I: k*T*V - e*I; V: p*I - c*V",
    "ross": "x: a*y*(1 - x) - r*x; y: b*x*(1 - y) - m*y",
    "mutualists": "x: x*(r - a*x + b*y); y: y*(s - c*y + d*x)",
    "may": "x: x*(1 - x - a*y - b*z); y: y*(1 - y - a*z - b*x); z: z*(1 - z - a*x - b*y)",
}


@functools.cache
def theory_of(text, **options):
    rates = dict(part.strip().split(": ") for part in MODELS.get(text, text).split(";"))
    names = set(re.findall(r"[A-Za-z]\w*", " ".join(rates.values()))) - {*rates, "log"}
    return theory(pm.Model(rates, dict.fromkeys(sorted(names), 1.0), **options))


def same(found, text):
    return follows(found, [condition(text)]) and follows(condition(text), [found])


TEXTBOOK = [
    ("logistic", "x", "r > 0"),
    ("gompertz", "x", "r > 0"),
    ("competitors", "x", "K*b >= L and K > a*L"),
    ("competitors", "x y", "K > a*L and L > b*K"),
    ("chain", "x", "b*r/s <= d"),
    ("chain", "x y", "b*r/s > d and e*(r - s*d/b)/a <= m"),
    ("chain", "x y z", "e*(r - s*d/b)/a > m"),
    ("holling", "x y", "m > d and h*d/(m - d) < K and K < h + 2*h*d/(m - d)"),
    ("leslie", "x y", "r > 0"),
    ("monod", "S", "m*C/(a + C) <= D"),
    ("monod", "S x", "m*C/(a + C) > D"),
    ("seir", "S", "b*s*L <= m*(s + m)*(g + m)"),
    ("seir", "S E I R", "b*s*L > m*(s + m)*(g + m)"),
    ("mixing", "S", "b*s <= (s + m)*(g + m)"),
    ("mixing", "S E I R", "b*s > (s + m)*(g + m)"),
    ("sirs", "S I R", "b*L > m*(g + m)"),
    ("virus", "T I V", "k*p*L > c*d*e"),
    ("ross", "x y", "a*b > r*m"),
    ("mutualists", "x y", "a*c > b*d"),
    ("may", "x y z", "a + b < 2"),
]


@pytest.mark.parametrize(("name", "present", "expected"), TEXTBOOK)
def test_attraction_has_the_textbook_condition_and_runs_agree(name, present, expected):
    found = theory_of(name)
    state, setting = found.equilibrium(*present.split()), found.setting
    assert same(state.attracts, expected)
    rates = sp.lambdify([setting.x, setting.parameters], setting.rates)
    random, runs = np.random.default_rng(0), 0
    for p in random.lognormal(0, 0.7, (400, len(setting.parameters))):
        values = dict(zip(setting.parameters, p, strict=True))
        if runs < 2 and state.attracts.xreplace(values):
            start, runs = random.lognormal(0, 1, len(setting.x)), runs + 1
            run = solve_ivp(lambda _, x, p=p: rates(x, p), (0, 3000), start, "LSODA", rtol=1e-6, atol=1e-20)
            place = [float(value.xreplace(values)) for value in state.state.values()]
            assert run.y[:, -1] == pytest.approx(place, rel=0.03, abs=0.02)
    assert runs == 2


@pytest.mark.parametrize(
    ("name", "present"), [("chain", "x y"), ("monod", "S x"), ("sirs", "S I R"), ("leslie", "x y")]
)
def test_the_derivative_shown_is_that_of_the_function_shown(name, present):
    found = theory_of(name)
    proof = found.equilibrium(*present.split()).attraction
    values = {symbol: sp.Rational(k + 2, 3) for k, symbol in enumerate(found.setting.symbols.values())}
    assert found.derivative(proof.function).xreplace(values) == proof.derivative.xreplace(values)


@pytest.mark.parametrize("name", ["centre", "allee"])
def test_nothing_attracts_everything(name):
    assert [state.attracts for state in theory_of(name).equilibria] == [sp.false] * len(theory_of(name).equilibria)


def test_a_conserved_total_is_held_fixed():
    assert same(theory_of("sis").equilibrium("S", "I").attracts, "b*total > g")
    assert theory_of("sis").bounded.bound.name == "total"


def test_a_domain_that_orbits_leave_spoils_attraction():
    assert theory_of("logistic", domain=("x < 2*K",)).equilibrium("x").attracts == sp.true
    assert theory_of("x: x*(1 - x) - x*y; y: y*(4*x - 1)", domain=("y < 1",)).equilibrium("x", "y").attracts == sp.false


def test_an_equilibrium_on_the_edge_of_the_domain_is_no_start():
    found = theory_of("x: x*(1 - x)*(a - b*x)", domain=("x < 1",))
    assert same(found.equilibrium("x").attracts, "a < b")


def test_a_model_in_which_nothing_moves():
    assert [state.attracts for state in theory_of("x: 0*x").equilibria] == [sp.false]


def test_a_signed_variable():
    found = theory_of("x: x*(r - x - a*u); u: b*x - c - u", signed=("u",))
    assert found.equilibrium("x").attracts == sp.true
    assert found.bounded.holds is None


def test_the_users_own_function():
    found = theory_of("prey")
    state = found.equilibrium("x", "y")
    proof = found.attraction(state, "x - d/b*log(x) + a/b*(y - r/a*(1 - d/(b*K))*log(y))")
    assert same(proof.condition, "b*K > d")
    assert proof.holds is None
    for wrong in ("1", "x + y", "x - d/b*log(x)", "-x + d/b*log(x) - a/b*(y - r/a*(1 - d/(b*K))*log(y))"):
        assert found.attraction(state, wrong).condition == sp.false
    with pytest.raises(ModelError, match="only the model's names"):
        found.attraction(state, "x - q*log(x)")


def test_a_function_that_falls_but_is_not_proper_proves_nothing():
    # Hahn's example: V' < 0 everywhere but at the origin, and yet some orbits escape.
    rates = "x: -6*x/(1 + x^2)^2 + 2*y; y: -2*(x + y)/(1 + x^2)^2"
    found = theory_of(rates, signed=("x", "y"))
    assert found.attraction(found.equilibria[0], "x^2/(1 + x^2) + y^2").condition == sp.false


def test_derivative_of_text_or_sympy():
    found = theory(hsu1981.MODEL)
    change = found.derivative("R - L*log(R)")
    R, L = found.setting.symbols["R"], sp.Symbol("L", positive=True)
    assert sp.cancel(change - (1 - L / R) * found.setting.rates[0]) == 0
    assert found.derivative(sp.Symbol("R") - L * sp.log(sp.Symbol("R"))) == change
    for bad in ("R +", "__import__('os')", 3.0):
        with pytest.raises(ModelError):
            found.derivative(bad)


@pytest.mark.parametrize("name", ["allee", "chain", "holling", "leslie", "monod", "seir", "virus", "ross", "gompertz"])
def test_runs_end_within_the_bounds(name):
    found = theory_of(name)
    proof, setting = found.bounded, found.setting
    assert proof.holds is True
    rates, random = sp.lambdify([setting.x, setting.parameters], setting.rates), np.random.default_rng(1)
    for p in random.lognormal(0, 0.5, (3, len(setting.parameters))):
        values = dict(zip(setting.parameters, p, strict=True))
        run = solve_ivp(lambda _, x, p=p: rates(x, p), (0, 80), [9.0] * len(setting.x), "LSODA", rtol=1e-7, atol=1e-12)
        late = run.y[:, run.t > 60].max(axis=1)
        assert all(late <= [1.001 * float(bound.xreplace(values)) for bound in proof.bounds.values()])


@pytest.mark.parametrize(
    "name", ["mutualists", "centre", "x: r*x", "x: x*(1 - x) - h", "x: 1 - x; y: (x - 2)*y^2", "x: -x; y: x*y^2"]
)
def test_no_bound_is_claimed_where_orbits_may_escape(name):
    assert theory_of(name).bounded.holds is None


def test_a_bound_that_needs_a_condition_is_not_simply_true():
    proof = theory_of("x: (b - d)*x + s").bounded
    assert proof.holds is None
    assert same(proof.condition, "d > b")


def test_dulac_functions():
    proof = theory(gomez2025.MODEL).no_cycles
    assert proof.holds is True
    assert str(proof.function) == "1/(N1*N2)"
    assert theory_of("competitors").no_cycles.holds is True
    assert "plane" in theory_of("chain").no_cycles.reason


@pytest.mark.parametrize("name", ["centre", "holling", "x: a - (b + 1)*x + x^2*y; y: b*x - x^2*y"])
def test_cycles_are_not_ruled_out_where_there_are_some(name):
    assert theory_of(name).no_cycles.holds is None


def test_a_ring_is_not_simply_connected():
    rates = "x: x*(1 - x^2 - y^2) - y; y: y*(1 - x^2 - y^2) + x"
    assert theory_of(rates, signed=("x", "y"), domain=("x^2 + y^2 > 0.6",)).no_cycles.holds is None
