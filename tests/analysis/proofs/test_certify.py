"""Certificates hold for true cases, agree with the floating-point tools, and never hold for false ones."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from sandbox import ROOT

import popmodels as pm
from popmodels.analysis.proofs.certificates import enclosing
from popmodels.analysis.tracing.point import Point
from popmodels.papers import echeverri2017

PREY = pm.Model({"x": "x*(1 - x/K) - x*y/(1 + x)", "y": "y*(2*x/(1 + x) - 1)"}, {"K": 3})
SIRS = {"S": "w*R - b*S*I", "I": "b*S*I - g*I", "R": "g*I - w*R"}


def example(name):
    return pm.load(ROOT / "data" / "models" / f"{name}.toml")


def rotation(growth, others=None, **parameters):
    """The origin has the eigenvalues ``growth`` +- i, and those of the ``others``."""
    equations = {"x": f"({growth})*x - y", "y": f"x + ({growth})*y", **(others or {})}
    model = pm.Model(equations, {"m": 0, **parameters}, signed=list(equations))
    return pm.certify(model, [0] * len(equations), hopf="m")


@pytest.mark.parametrize(
    "name", ["hsu1981", "alebraheem2012", "gomez2025", "hastings-powell", "four-competitors", "sir"]
)
def test_every_equilibrium_of_an_example(name):
    model = example(name)
    for found in pm.equilibria(model):
        certificate = pm.certify(model, found)
        assert certificate.holds is True
        assert certificate.stable == (found.stability == "stable")
        assert certificate.unstable == (found.eigenvalues.real > 0).sum()
        for variable, value in found.state.items():
            assert float(certificate.state[variable]) == pytest.approx(value, rel=1e-12)
            assert (certificate.state[variable] == 0) == (value == 0)


@pytest.mark.parametrize(
    ("state", "guess", "absent", "K", "l1"),
    [([0.6, 2.57, 0], 2.38, "x2", 2.383186, -0.113088), ([0.6, 0, 2.26], 2.33, "x1", 2.325054, -0.156344)],
)
def test_the_zips_hopf_points_hold_on_their_faces_only(state, guess, absent, K, l1):
    model = echeverri2017.MODEL.with_parameters(K=guess)
    certificate = pm.certify(model, state, hopf="K", face=True)
    assert certificate.holds and certificate.criticality == "supercritical" and certificate.face == (absent,)
    assert K - 5e-7 < certificate.parameters["K"] < K + 5e-7 and l1 - 5e-7 < certificate.l1 < l1 + 5e-7
    assert f"where {absent} = 0" in repr(certificate) and 0 in certificate.enclose("S - lam")
    whole = pm.certify(model, state, hopf="K")
    assert whole.holds is whole.stable is whole.criticality is None and "face=True" in whole.reason


def test_rosenzweig_and_macarthurs_hopf_point_is_enclosed_and_shown():
    certificate = pm.certify(PREY, Point("hopf", {"K": 3.001}, {"x": 1, "y": 1.33}))
    assert 3 in certificate.parameters["K"] and Fraction(4, 3) in certificate.state["y"]
    assert certificate.omega.low**2 < Fraction(1, 3) < certificate.omega.high**2
    assert Fraction(1, 12) in certificate.speed and certificate.l1.high - certificate.l1.low < 1e-60
    assert repr(pickle.loads(pickle.dumps(certificate))).split("\n  ") == [
        "Certified: a supercritical Hopf point. Stable cycles exist for K just above it.",
        *["K = 3", "x = 1", "y = 1.333333333", "frequency = 0.5773502692", "crossing speed = 0.08333333333"],
        "l1 = -0.1237179148",
    ]
    assert "-0.1237179148" in certificate._repr_html_() and f"{certificate.l1:.3f}" == "-0.124"


def test_a_subcritical_point():
    model = pm.Model({"x": "x*(1 - x/K) - y*tanh(x)", "y": "y*(tanh(x) - tanh(0.5))"}, {"K": 3.85})
    certificate = pm.certify(model, [0.5, 0.94], hopf="K")
    assert (certificate.criticality, certificate.stable, certificate.unstable) == ("subcritical", False, 0)
    assert 0.06626805 < certificate.l1 < 0.06626815 and "Unstable cycles exist for K just below" in repr(certificate)


@pytest.mark.parametrize(
    ("model", "name", "span"),
    [
        (example("hastings-powell"), "b1", (1, 3)),
        (
            pm.Model(
                {"N": "m*P + d*Z - N*P", "P": "N*P - m*P - P*Z/(h + P)", "Z": "P*Z/(h + P) - d*Z"},
                {"m": 0.1, "d": 0.5, "h": 1},
                initial={"N": 3, "P": 1, "Z": 1},
            ),
            "d",
            (0.1, 0.7),
        ),
    ],
)
def test_l1_is_that_of_a_diagram(model, name, span):
    points = [point for point in pm.bifurcations(model, name, span, cycles=False).points if point.kind == "hopf"]
    assert points
    for point in points:
        certificate = pm.certify(model, point)
        assert certificate.holds
        assert [float(certificate.l1), float(certificate.omega)] == pytest.approx([point.l1, point.omega], rel=1e-6)


def test_a_hopf_point_among_signed_variables_counts_the_other_directions():
    certificate = rotation("m - x^2 - y^2", {"u": "u", "v": "v", "w": "-w"})
    assert certificate.holds and -2 in certificate.l1 and (certificate.stable, certificate.unstable) == (False, 2)


@pytest.mark.parametrize(
    ("growth", "others", "reason"),
    [
        ("m", None, "l1 cannot"),
        ("m - (x^2 + y^2)^2", None, "l1 cannot"),
        ("m + (3*a - 0.3)*(x^2 + y^2)", None, "l1 cannot"),
        ("m^2 - x^2", None, "No regular"),
        ("m^3 - x^2", None, "No regular"),
        ("m - x^2", {"u": "-u^3"}, "No regular"),
        ("m - x^2", {"u": "-u/10^30 - 2*v", "v": "2*u + v/10^30"}, "further eigenvalue"),
        ("m - abs(x)^3", None, "no derivative"),
        ("m - 1 - x^2", None, "more than 1%"),
    ],
)
def test_degenerate_hopf_points_do_not_hold(growth, others, reason):
    certificate = rotation(growth, others, a=0.1)
    assert certificate.holds is certificate.criticality is certificate.stable is None
    assert reason in certificate.reason and not certificate


def test_a_neutral_saddle_and_the_empty_state_are_no_hopf_points():
    saddle = pm.Model({"x": "m*x + y", "y": "x - y^3"}, {"m": 0}, signed=["x", "y"])
    assert "no pair" in pm.certify(saddle, [0, 0], hopf="m").reason
    assert "no pair" in pm.certify(PREY, [0, 0], hopf="K").reason


@pytest.mark.parametrize(
    ("rate", "guess", "options", "reason"),
    [
        ("1 + x^2", 1, {}, "No regular"),
        ("x*(1 - x) - 0.25", 0.501, {}, "No regular"),
        ("x*(1 - x) - 0.25 - 1e-40", 0.5, {}, "No regular"),
        ("x*(1 - x)", 0.9, {}, "leads, x = 1"),
        ("x*(1 - x)", 1e-17, {}, "give it as 0"),
        ("-1e-30 - x", 1e-30, {}, "positive"),
        ("1e-300 - x", 0, {}, "rate of x"),
        ("x*(1 - x)", 1, {"domain": "x < 1"}, "domain"),
        ("where(x < 1, 1 - x, 2 - 2*x)", 1, {}, "switch"),
        ("min(1 - x, 2 - 2*x)", 1, {}, "switch"),
        ("-x*log(x)", 0, {}, "undefined"),
        ("sqrt(x) - x", 0, {}, "no derivative"),
    ],
)
def test_false_equilibria_do_not_hold(rate, guess, options, reason):
    certificate = pm.certify(pm.Model({"x": rate}, **options), [guess])
    assert certificate.holds is certificate.stable is None and not certificate.state
    assert reason in certificate.reason and repr(certificate).startswith("Not certified")


def test_a_centre_is_enclosed_but_not_classified():
    certificate = pm.certify(pm.Model({"x": "x*(0.3 - y)", "y": "y*(x - 0.7)"}), [0.7, 0.3])
    assert certificate.holds is certificate.stable is certificate.unstable is None and 0.7 in certificate.state["x"]


def test_a_fold_of_a_diagram_is_not_taken_for_an_equilibrium():
    assert "only Hopf" in pm.certify(PREY, Point("fold", {"K": 2}, {"x": 1, "y": 1})).reason


def test_the_numbers_are_the_decimals_or_fractions_given():
    model = pm.Model({"x": "x*(3*a - 1 - x)"}, {"a": 1 / 3})
    assert pm.certify(model, [0]).stable and "a = 0.3333333333333333." in repr(pm.certify(model, [0]))
    for third in ("1/3", Fraction(1, 3), sp.Rational(1, 3)):
        certificate = pm.certify(model, [0], parameters={"a": third})
        assert certificate.stable is None and "a = 1/3." in repr(certificate)


def test_long_exponents_are_not_rounded():
    certificate = pm.certify(pm.Model({"x": "2^0.123 - x^0.123"}, domain="x^0.321 < 9"), [2])
    assert certificate.holds and 2 in certificate.state["x"] and not certificate.parameters
    assert 0 in certificate.enclose("x^0.123 - exp(0.123*log(2))")


@pytest.mark.parametrize(
    ("rate", "guess"),
    [
        ("(x/K)^n/(1 + (x/K)^n) - x", 0),
        ("x*(1 - exp(-x) - 1) + sqrt(c) + abs(c)", 0),
        ("log(K + x) - log(K) - x", 0),
        ("min(1, x, 1 + c) - 2*x + 0.5", 0.5),
        ("where(K >= 2.1, 1, log(-x)) - x", 1),
        ("1 - sqrt(x^2)", 1),
        ("x*log(1e-200/x)", 1e-200),
        ("x*(1 - x/1e200)", 1e200),
    ],
)
def test_awkward_but_smooth_points_hold(rate, guess):
    certificate = pm.certify(pm.Model({"x": rate}, {"K": 2.1, "n": 2, "c": 0}), [guess])
    assert certificate.holds and certificate.stable and guess in certificate.state["x"]


def test_a_matrix_model_with_a_repeated_eigenvalue():
    model = pm.Model({"N": "N*(1 - A@N)"}, {"A": 0.1 + 0.9 * np.eye(6)})
    certificate = pm.certify(model, {"N": 0.667})
    assert certificate.stable and Fraction(2, 3) in certificate.state["N6"]
    assert "up to 16" in pm.certify(model.with_parameters(A=np.eye(17)), {"N": 1}).reason


def test_a_total_is_held_as_in_the_start():
    values, endemic = {"b": 2, "g": 1, "w": 1}, [0.5, 0.25, 0.25]
    model = pm.Model(SIRS, values, initial=[0.7, 0.1, 0.2])
    certificate = pm.certify(model, endemic)
    assert certificate.stable and 0.25 in certificate.state["R"] and "where S + I + R = 1:" in repr(certificate)
    assert pm.certify(model, [1, 0, 0]).unstable == 1
    assert "more than 1%" in pm.certify(model, [0.5, 1, 1]).reason
    assert "totals" in pm.certify(model, [0, 0, 0]).reason
    assert "no start" in pm.certify(pm.Model(SIRS, values), endemic).reason


def test_frequencies_stay_on_their_simplex():
    model = pm.Model({"x": "x*(y - 2*x*y)", "y": "y*(x - 2*x*y)"}, initial=[0.3, 0.7])
    assert pm.certify(model, [0.5, 0.5]).stable and pm.certify(model, [1, 0]).unstable == 1


def test_enclosures_compare_only_where_it_is_proved():
    certificate = pm.certify(pm.Model({"x": "a - x^2"}, {"a": 0.2}), [0.447])
    square = certificate.enclose("x^2")
    assert not (square < 0.2 or square >= 0.2 or square == 0.2) and 0.1999 < square < "1/4"
    assert certificate.enclose("3*a") == 0.6 and certificate.enclose(sp.Symbol("x", positive=True) / 2) < 0.224
    for formula in ("1/(x^2 - a)", "b", sp.Symbol("b"), None):
        with pytest.raises(pm.ModelError):
            certificate.enclose(formula)


def test_work_is_limited(monkeypatch):
    monkeypatch.setattr(enclosing, "MAX_PARTS", 10)
    assert "too large" in pm.certify(PREY, [3, 0]).reason


@pytest.mark.parametrize(
    ("point", "options"),
    [
        ({"x": 1}, {}),
        (None, {}),
        ([1, -1], {}),
        ([1, 1], {"hopf": "k"}),
        ([1, 1], {"hopf": True}),
        ([1, 1], {"face": "y"}),
        ([1, 1], {"parameters": {"K": "1/0"}}),
        ([1, 1], {"parameters": {"K": "nan"}}),
        ([1, 1], {"parameters": [3]}),
    ],
)
def test_bad_input_is_refused(point, options):
    with pytest.raises(pm.ModelError):
        pm.certify(PREY, point, **options)
