"""Invasion rates and R0, against the formulas of the textbooks and against eigenvalues."""

import re

import numpy as np
import pytest
import sympy as sp
from sympy.parsing.sympy_parser import parse_expr

import popmodels as pm
from popmodels.model.errors import ModelError


def theory_of(given=(), **equations):
    words = {word for rate in equations.values() for word in re.findall(r"[A-Za-z]\w*", rate)}
    return pm.theory(pm.Model(equations, dict.fromkeys(sorted(words - {*equations, "exp", "sqrt"}), 0.5)), given)


def same(found, text, theory):
    return sp.simplify(found - parse_expr(text, dict(theory.setting.symbols))) == 0


BIRTHS = "L - beta*S*I - mu*S"
EPIDEMICS = {
    "SIR": (dict(S=BIRTHS, I="beta*S*I - (gamma + mu)*I", R="gamma*I - mu*R"), "beta*L/mu/(gamma + mu)"),
    "SEIR": (
        dict(S=BIRTHS, E="beta*S*I - (sigma + mu)*E", I="sigma*E - (gamma + mu)*I", R="gamma*I - mu*R"),
        "beta*L*sigma/mu/(sigma + mu)/(gamma + mu)",
    ),
    "SIRS by frequency": (
        dict(S="L - b*S*I/(S + I + R) - mu*S + w*R", I="I*(b*S/(S + I + R) - g - mu)", R="g*I - (mu + w)*R"),
        "b/(g + mu)",
    ),
    "SEIAR": (
        dict(S="mu - S*(b*I + c*A) - mu*S", E="S*(b*I + c*A) - (k + mu)*E", I="p*k*E - g*I", A="(1 - p)*k*E - h*A"),
        "k/(k + mu)*(p*b/g + (1 - p)*c/h)",
    ),
    "fast and slow": (dict(S=BIRTHS, E="(1 - p)*beta*S*I - k*E", I="p*beta*S*I + k*E - g*I"), "beta*L/mu/g"),
    "closed SIR": (dict(S="-beta*S*I", I="beta*S*I - gamma*I", R="gamma*I"), "beta*S/gamma"),
    "closed SI": (dict(S="-beta*S*I", I="beta*S*I - gamma*I"), "beta*S/gamma"),
    "closed SEIR": (dict(S="-b*S*I/N", E="b*S*I/N - k*E", I="k*E - g*I", R="g*I"), "b*S/N/g"),
    "closed by frequency": (dict(S="-b*S*I/(S + I + R)", I="b*S*I/(S + I + R) - g*I", R="g*I"), "b/g"),
    "closed SIRS": (dict(S="w*R - b*S*I", I="b*S*I - g*I", R="g*I - w*R"), "b*S/g"),
    "SIS": (dict(I="beta*I*(N - I) - gamma*I"), "beta*N/gamma"),
    "Ross-Macdonald": (dict(x="m*a*b*y*(1 - x) - r*x", y="a*c*x*(1 - y) - mu*y"), "sqrt(m*a**2*b*c/r/mu)"),
    "host and vector": (
        dict(S="L - b*S*V - mu*S", I="b*S*V - (g + mu)*I", U="M - c*U*I - d*U", V="c*U*I - d*V"),
        "sqrt(b*c*L*M/(mu*d**2*(g + mu)))",
    ),
    "breeding hosts and a vector": (
        dict(
            S="r*(S + I)*(1 - (S + I)/K) - b*S*V/(S + I)",
            I="b*S*V/(S + I) - g*I",
            U="M - c*U*I/(S + I) - d*U",
            V="c*U*I/(S + I) - d*V",
        ),
        "sqrt(b*c*M/(K*g*d**2))",
    ),
    "vaccination": (
        dict(S="mu*(1 - p) - b*S*I - mu*S", W="mu*p - e*b*W*I - mu*W", I="b*I*(S + e*W) - g*I"),
        "b*(1 - p + e*p)/g",
    ),
    "from mother to child": (dict(S="L - q*I - b*S*I - mu*S", I="b*S*I + q*I - g*I"), "(b*L/mu + q)/g"),
    "closed host and vector": (
        dict(S="g*I - b*S*V", I="b*S*V - g*I", U="d*V - c*U*I", V="c*U*I - d*V"),
        "sqrt(b*c*S*U/(g*d))",
    ),
    "closed hosts, bitten by frequency": (
        dict(
            S="mu*(S + I + R) - b*S*V/(S + I + R) - mu*S",
            I="b*S*V/(S + I + R) - (g + mu)*I",
            R="g*I - mu*R",
            U="M - c*U*I/(S + I + R) - d*U",
            V="c*U*I/(S + I + R) - d*V",
        ),
        "sqrt(b*c*M/(S*(g + mu)*d**2))",
    ),
    "closed with births": (
        dict(S="mu*(S + I + R) - b*S*I/(S + I + R) - mu*S", I="b*S*I/(S + I + R) - (g + mu)*I", R="g*I - mu*R"),
        "b/(g + mu)",
    ),
    "virus": (dict(T="s - d*T - k*T*V", I="k*T*V - a*I", V="p*I - c*V"), "k*s*p/(d*a*c)"),
    "absorbed virus": (dict(T="s - d*T - k*T*V", I="k*T*V - a*I", V="p*I - c*V - k*T*V"), "k*s*p/(a*(c*d + k*s))"),
    "immune response": (
        dict(T="s - d*T - k*T*I", I="k*T*I - a*I - p*I*Z", Z="c*I*Z - b*Z"),
        "k*s/(d*a)",
    ),
    "treatment and relapse": (
        dict(S="mu - b*S*(I + e*T) - mu*S", I="b*S*(I + e*T) - (mu + t1)*I + r*T", T="t1*I - (mu + r)*T"),
        "b*(mu + r + e*t1)/(mu*(mu + r + t1))",
    ),
    "logistic host": (dict(S="r*S*(1 - S/K) - b*S*I", I="b*S*I - a*I"), "b*K/a"),
    "escape": (dict(S="L - b*S*(1 - exp(-a*I)) - mu*S", I="b*S*(1 - exp(-a*I)) - g*I"), "a*b*L/mu/g"),
}


@pytest.mark.parametrize("name", EPIDEMICS)
def test_r0_is_the_textbook_s(name):
    equations, expected = EPIDEMICS[name]
    theory = theory_of(**equations)
    assert theory.R0 is not None, theory.R0_reason
    assert same(theory.R0, expected, theory), theory.R0


def test_a_share_above_one_is_ruled_out_aloud():
    theory = theory_of(**EPIDEMICS["SEIAR"][0])
    assert theory.next_generation.provided == (theory.setting.symbols["p"] <= 1)
    assert "provided that p <= 1" in theory.R0_reason and theory.R0_reason in theory.notes
    assert theory_of(["p < 1"], **EPIDEMICS["SEIAR"][0]).next_generation.provided == sp.true


def test_r0_needs_only_the_disease_free_equilibria():
    stages = {f"I{k}": f"g*I{k - 1} - (g + mu)*I{k}" for k in range(2, 12)}
    theory = theory_of(S="mu - b*S*I11 - mu*S", I1="b*S*I11 - (g + mu)*I1", **stages)
    assert theory.equilibria is None and same(theory.R0, "b*g**10/(g + mu)**11", theory)


def test_the_square_root_is_explained():
    assert "R0^2" in theory_of(**EPIDEMICS["Ross-Macdonald"][0]).R0_reason


@pytest.mark.parametrize(
    ("equations", "reason"),
    [
        (dict(N="r*N*(1 - N/K)"), "death or recovery"),
        (dict(N="b*N - d*N - c*N^2"), "form of new infections"),
        (dict(x="r*x*(1 - x/K) - a*x*y", y="e*a*x*y - m*y"), "none of the populations"),
        (dict(x="r*x*(1 - x/K) - a*x*y", y="a*x*y - m*y"), "none of the populations"),
        (dict(x="x*(1 - x - a*y)", y="y*(1 - y - b*x)"), "none of the populations"),
        (dict(S="mu - S*(a*I + b*J + mu)", I="I*(a*S - g)", J="J*(b*S - h)"), "several populations can invade (I, J)"),
        (dict(x="a - x"), "no set of variables"),
        (dict(S="L - S*sqrt(I) - S", I="S*sqrt(I) - g*I"), "no derivative"),
    ],
)
def test_without_one_infection_there_is_a_reason(equations, reason):
    theory = theory_of(**equations)
    assert theory.R0 is None and reason in theory.R0_reason and theory.R0_reason in theory.notes


GROUPS = dict(
    x="(1 - x)*(a*x + b*y) - g*x", y="(1 - y)*(c*x + d*z) - h*y", z="(1 - z)*(e*y + f*z) - k*z"
)  # fmt: skip
TWO_ROUTES = dict(x="(1 - x)*(a*x + b*y) - g*x", y="c*x*(1 - y) - h*y")


@pytest.mark.parametrize("equations", [TWO_ROUTES, GROUPS, EPIDEMICS["SEIAR"][0], EPIDEMICS["absorbed virus"][0]])
def test_r0_and_the_invasion_rate_are_eigenvalues_with_one_threshold(equations):
    theory = theory_of(**equations)
    found, setting, rng = theory.next_generation, theory.setting, np.random.default_rng(0)
    rate = theory.invasion(found.infected[0], found.disease_free)
    rows = [setting.names.index(name) for name in found.infected]
    jacobian = setting.jacobian.extract(rows, rows).xreplace({x: found.disease_free.state[x.name] for x in setting.x})
    for _ in range(12):
        values = {p: sp.Rational(int(rng.integers(1, 100)), 100) for p in setting.parameters}
        J, F, V = (np.array(matrix.xreplace(values), dtype=float) for matrix in (jacobian, found.F, found.V))
        growth, R0 = float(rate.xreplace(values)), float(found.R0.xreplace(values))
        assert growth == pytest.approx(np.linalg.eigvals(J).real.max())
        assert pytest.approx(abs(np.linalg.eigvals(F @ np.linalg.inv(V))).max()) == R0
        assert (R0 > 1) == (growth > 0)


def test_an_invasion_rate_and_its_errors():
    theory = theory_of(x="r*x*(1 - x/K) - a*x*y/(h + x)", y="y*(b*x/(h + x) - m)")
    prey = theory.equilibrium("x")
    assert same(theory.invasion("y", prey), "b*K/(h + K) - m", theory)
    epidemic = theory_of(**EPIDEMICS["SIR"][0])
    for call, message in [
        (lambda: theory.invasion("x", prey), "resident"),
        (lambda: theory.invasion("Y", prey), "Did you mean 'y'"),
        (lambda: theory.invasion("y", "x"), "Expected an equilibrium"),
        (lambda: theory.invasion("y", epidemic.equilibrium("S")), "another model"),
        (lambda: epidemic.invasion("R", epidemic.equilibrium("S")), "can invade here: I"),
    ]:
        with pytest.raises(ModelError, match=message):
            call()


def test_a_rate_without_a_slope_has_no_invasion_rate():
    theory = theory_of(x="a*sqrt(x) - x")
    assert theory.invasion("x", theory.equilibrium()) is None and "no derivative" in theory.notes[-1]
