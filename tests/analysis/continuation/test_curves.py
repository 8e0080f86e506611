"""Curves in two parameters, and their special points."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from pytest import approx

import popmodels as pm

BAZYKIN = pm.Model({"x": "x - x*y/(1 + a*x) - 0.01*x^2", "y": "-y + x*y/(1 + a*x) - d*y^2"}, {"a": 0, "d": 0})
SQUARE = {"a": (-1, 1), "b": (-1, 1)}


def places(result, kind):
    return np.array([list(point.parameters.values()) for point in result.points if point.kind == kind])


@pytest.fixture(scope="module")
def bazykin():
    return pm.bifurcation_curves(BAZYKIN, {"a": (0, 1), "d": (0, 3)})


def test_bazykin(bazykin):  # J. Sieber's AUTO notes; MatCont; Bifurcations.jl
    takens = np.array([(0.45362433, 0.17512759), (0.860704, 0.00605879)])
    assert places(bazykin, "bogdanov-takens") == approx(takens, rel=1e-6)
    assert places(bazykin, "cusp") == approx(np.array([(0.0887673, 2.80236), (0.901233, 0.00356842)]), rel=1e-6)
    assert [curve.kind for curve in bazykin.curves] == ["fold", "hopf", "hopf", "transcritical"]
    assert not bazykin.notes and not bazykin.to_frame().isna().any(axis=None)


def test_a_hopf_curve_stops_at_bogdanov_takens(bazykin):
    for curve in bazykin.curves[1:3]:
        assert sorted(curve.ends) == ["bogdanov-takens", "range"]
        x, y, a, d = *curve.state.values(), *curve.parameters.values()
        jacobian = np.array([[1 - y / (1 + a * x) ** 2 - 0.02 * x, -x / (1 + a * x)], [y / (1 + a * x) ** 2, -d * y]]).T
        assert np.trace(jacobian, axis1=1, axis2=2) == approx(0, abs=1e-10)
        assert np.linalg.det(jacobian) == approx(curve.omega**2, abs=1e-10)


def test_l1_changes_sign_at_the_bautin_point_and_not_across_the_neutral_saddles(bazykin):
    ((a, d),) = places(bazykin, "bautin")
    sides = [
        pm.bifurcations(BAZYKIN.with_parameters(d=d * k), "a", (a - 0.01, a + 0.01), False) for k in (0.999, 1.001)
    ]
    assert [np.sign(p.l1) for side in sides for p in side.points if p.kind == "hopf"] == [-1, 1]


def test_bautin_point_with_quadratic_terms():
    # By Guckenheimer and Holmes's (3.4.11), l1 is proportional to 16 b + f_xy f_xx = 16 b + 2.
    rates = {"x": "a*x - y + x^2 + x*y + b*x*(x^2 + y^2)", "y": "x + a*y + b*y*(x^2 + y^2)"}
    result = pm.bifurcation_curves(
        pm.Model(rates, {"a": 0, "b": 0}, signed=["x", "y"], domain="x^2 + y^2 < 0.01"), SQUARE
    )
    assert places(result, "bautin") == approx(np.array([(0, -1 / 8)]), abs=1e-9)
    (curve,) = result.curves
    away = np.abs(curve.parameters["b"] + 1 / 8) > 1e-6
    assert np.array_equal(curve.subcritical[away], curve.parameters["b"][away] > -1 / 8)


def test_bautin_point_where_every_term_of_l1_vanishes():  # the normal form
    radial = "(a + b*(x^2 + y^2) - (x^2 + y^2)^2)"
    model = pm.Model({"x": f"x*{radial} - y", "y": f"y*{radial} + x"}, {"a": 0, "b": 0}, signed=["x", "y"])
    assert places(pm.bifurcation_curves(model, SQUARE), "bautin") == approx(np.zeros((1, 2)), abs=1e-9)


def test_a_fold_hopf_point_is_not_a_bautin_point():
    rates = {"x": "(b + z)*x - y", "y": "x + (b + z)*y", "z": "a + z^2 + x^2 + y^2"}
    result = pm.bifurcation_curves(pm.Model(rates, {"a": 0, "b": 0}, signed=["x", "y", "z"]), SQUARE)
    assert [curve.kind for curve in result.curves] == ["fold", "hopf"] and not result.points
    assert result.curves[1].parameters["a"] == approx(-(result.curves[1].parameters["b"] ** 2), abs=1e-10)


def test_the_cusp_of_mays_harvesting():
    model = pm.Model({"x": "x*(1 - x) - h*x^2/(x^2 + a^2)"}, {"h": 0.1, "a": 0.1})
    result = pm.bifurcation_curves(model, {"h": (0, 0.6), "a": (0.01, 0.3)})
    assert places(result, "cusp") == approx(np.array([(8 / 27, 27**-0.5)]), abs=1e-9) and len(result.curves) == 1


def test_rosenzweig_macarthur_in_closed_form():
    model = pm.Model({"n": "n*(1 - n/k) - p*n/(n + 1)", "p": "p*(2*n/(n + 1) - m)"}, {"k": 2, "m": 1})
    hopf, invasion = pm.bifurcation_curves(model, {"k": (0.5, 8), "m": (0.1, 1.9)}).curves
    assert hopf.parameters["k"] == approx((2 + hopf.parameters["m"]) / (2 - hopf.parameters["m"]), abs=1e-10)
    assert invasion.parameters["k"] == approx(invasion.parameters["m"] / (2 - invasion.parameters["m"]), abs=1e-10)
    assert (invasion.kind, invasion.present, invasion.invaders) == ("transcritical", ("n",), ("p",))


def test_fold_curve_in_a_domain_with_poles():  # gomez2025
    model = pm.Model(
        {"N1": "1.2*N1*(1 - N1/(200 - a*N2)) - 0.01*N1*N2", "N2": "0.6*N2*(1 - N2/(100 - b*N1)) + 0.001*N1*N2"},
        {"a": 1.2, "b": 0.6},
        domain=["b*N1 < 100", "a*N2 < 200"],
    )
    (curve,) = pm.bifurcation_curves(model, {"a": (0, 1.2), "b": (0.6, 1.5)}).curves
    assert curve.kind == "fold"
    assert curve.parameters["a"][[0, -1]] == approx([0.726129379, 1.2], abs=1e-9)
    assert curve.parameters["b"][[0, -1]] == approx([0.6, 0.728665232], abs=1e-9)
    whole = pm.bifurcation_curves(model, {"a": (0, 5), "b": (0, 30)})
    assert "left-domain" in whole.curves[0].ends and not whole.points  # at most two equilibria, so no cusp


def test_an_epidemic_threshold_is_transcritical_and_no_fold():
    rates = {"S": "0.02*(1 - S) - b*S*I", "E": "b*S*I - 0.52*E", "I": "0.5*E - g*I"}
    (curve,) = pm.bifurcation_curves(pm.Model(rates, {"b": 1, "g": 1}), {"b": (0, 2), "g": (0.1, 1)}).curves
    assert (curve.kind, curve.invaders) == ("transcritical", ("E", "I"))
    assert curve.parameters["b"] == approx(1.04 * curve.parameters["g"], abs=1e-10)


def test_a_small_closed_curve_between_the_cuts():
    model = pm.Model({"x": "x*(1e-6 - (a - 0.2)^2 - (b - 0.3)^2 - (x - 1)^2)"}, {"a": 0, "b": 0})
    (curve,) = pm.bifurcation_curves(model, SQUARE).curves
    assert (curve.kind, curve.ends) == ("fold", ("closed", "closed"))
    assert np.hypot(curve.parameters["a"] - 0.2, curve.parameters["b"] - 0.3) == approx(1e-3, abs=1e-10)


def test_the_curve_on_which_two_equal_patches_lose_their_symmetry():
    rates = {"x": "x*(x - a)*(1 - x) + d*(y - x)", "y": "y*(y - a)*(1 - y) + d*(x - y)"}
    result = pm.bifurcation_curves(pm.Model(rates, {"a": 0.3, "d": 0}), {"a": (0.1, 0.9), "d": (0.001, 0.2)})
    (curve,) = [curve for curve in result.curves if curve.kind == "transcritical"]
    a = curve.parameters["a"]
    assert curve.parameters["d"] == approx(a * (1 - a) / 2, abs=1e-10) and a[[0, -1]] == approx([0.1, 0.9])
    assert not result.notes


@pytest.mark.parametrize("factor", ["1", "x"])
def test_branches_that_cross_inside_are_not_called_a_fold(factor):
    model = pm.Model({"x": f"{factor}*(x - 3 - a)*(b - 0.3 - (x - 3 - a))"}, {"a": 0, "b": 0})
    (curve,) = pm.bifurcation_curves(model, SQUARE).curves
    assert (curve.kind, curve.ends) == ("transcritical", ("range", "range"))
    assert curve.parameters["b"] == approx(0.3, abs=1e-10)


def test_what_cannot_be_followed_is_noted():
    model = pm.Model({"x": "x*(1 - x) - a*min(x, b)"}, {"a": 0, "b": 0})  # one of its folds is a corner
    result = pm.bifurcation_curves(model, {"a": (0.1, 2), "b": (0.1, 0.4)})
    assert any("no curve could be followed" in note for note in result.notes)


@pytest.mark.parametrize(
    ("ranges", "message"),
    [({"a": (0, 1)}, "two parameters"), ({"a": (0, 1), "D": (0, 1)}, "Unknown"), ({"a": (0, 1), "d": (1, 0)}, "empty")],
)
def test_bad_input(ranges, message):
    with pytest.raises(pm.ModelError, match=message):
        pm.bifurcation_curves(BAZYKIN, ranges)


def test_curves_show_themselves(bazykin):
    assert "cusp at a = 0.901233, d = 0.00356842" in repr(bazykin) and "bautin" in bazykin._repr_html_()
    ax = bazykin.plot()
    assert sorted(text.get_text() for text in ax.texts) == ["BT", "BT", "CP", "CP", "GH"]
    assert {"fold", "subcritical Hopf", "supercritical Hopf"} < {line.get_label() for line in ax.lines}
    plt.close(ax.figure)
