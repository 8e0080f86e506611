"""Lines of equilibria in models of Farkas's form."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from pytest import approx

import popmodels as pm


def farkas(growth, response, parameters):
    """Two predators that both break even at S = lam."""
    p = [response.format(S=S, a=a) for a in ("a1", "a2") for S in ("S", "lam")]
    rates = {"S": f"S*({growth}) - x1*{p[0]} - x2*{p[2]}", "x1": f"x1*({p[0]} - {p[1]})", "x2": f"x2*({p[2]} - {p[3]})"}
    return pm.Model(rates, parameters)


HOLLING = farkas("1 - S/K", "2*{S}/({a} + {S})", {"K": 4, "a1": 3, "a2": 1, "lam": 1})
PAPER = farkas(
    "10*(1 - 3/pi*asec(1 + S/K))",
    "2/({a} + 1)*asec(1 + {S}/{a})",
    {"K": 2.35, "a1": 1, "a2": 0.872915846558, "lam": 0.6},
)


@pytest.mark.parametrize("span", [(2.2, 2.5), (0.3, 100)])
def test_the_papers_zip(span):  # echeverri2017
    zip_ = pm.zip_bifurcation(PAPER, "K", span)
    numbers = [(p.parameters["K"], p.omega, p.l1) for p in (zip_.enters, zip_.leaves)]
    assert np.array(numbers) == approx(
        np.array([(2.325054, 1.099038, -0.156344), (2.383186, 1.073337, -0.113088)]), abs=1e-6
    )
    assert zip_.enters.state["x1"] == zip_.leaves.state["x2"] == 0
    assert zip_.at(2.35).point == approx({"S": 0.6, "x1": 1.110907, "x2": 1.285761}, abs=1e-6)


def test_holling_in_closed_form():  # each end has its Hopf point at K = a + 2 lam
    zip_ = pm.zip_bifurcation(HOLLING, "K", (0.5, 7))
    assert [point.parameters["K"] for point in zip_.points] == approx([3, 5], abs=1e-9)
    K = zip_.values
    assert zip_.state["x1"] == approx(2 * (K - 3) / K * 2, abs=1e-9)
    assert zip_.state["x2"] == approx((5 - K) / K, abs=1e-9)
    line = zip_.at(4)
    assert line.point == approx({"S": 1, "x1": 1, "x2": 0.25}, abs=1e-9)
    assert np.array_equal(line.stable, line.state["x1"] > 1 - 1e-9)
    assert zip_.at(2).stable.all() and zip_.at(2).point is None and not zip_.at(6).stable.any()


def test_ranges_that_hold_part_of_the_zip_or_none():
    part, none = (pm.zip_bifurcation(HOLLING, "K", span) for span in [(4, 6), (6, 7)])
    assert part.enters is None and part.leaves.parameters == approx({"K": 5})
    assert not none.points and not len(none.values) and repr(none) == "No zip in this range."


def test_with_equal_half_saturations_the_whole_line_changes_at_once():
    zip_ = pm.zip_bifurcation(HOLLING.with_parameters(a1=1), "K", (2, 6))
    assert zip_.values == approx(3, abs=1e-9) and len(zip_.points) == 2


def test_the_diagram_has_the_ends_of_the_line_and_reports_the_line():
    d = pm.bifurcations(PAPER, "K", (0.3, 3), cycles=False)
    expected = [("transcritical", approx(0.6)), ("hopf", approx(2.325054)), ("hopf", approx(2.383186))]
    assert [(p.kind, p.parameters["K"]) for p in d.points] == expected
    assert [p.l1 for p in d.points[1:]] == approx([-0.156344, -0.113088], abs=1e-6)
    assert [b.present for b in d.branches] == [(), ("S",), ("S", "x1"), ("S", "x2")]
    assert {line.present for _, line in d.continua} == {("S", "x1", "x2")} and "continuum" in d.notes[0]


def test_a_parameter_that_breaks_the_line():
    model = pm.Model({**HOLLING.equations, "x1": "x1*(2*S/(a1 + S) - d)"}, {**HOLLING.parameters, "K": 2, "d": 0.5})
    d = pm.bifurcations(model, "d", (0.3, 0.7), cycles=False)
    assert d.branches[-1].parameter == approx(0.5, abs=1e-12) and "line of equilibria at d = 0.5" in d.notes[0]
    assert [p.kind for p in d.points] == ["transcritical"] * 2
    with pytest.raises(pm.ModelError, match="at d = 0.5 only"):
        pm.zip_bifurcation(model, "d", (0.5, 0.7))
    with pytest.raises(pm.ModelError, match="no line of equilibria"):
        pm.zip_bifurcation(model.with_parameters(d=0.501), "K", (2, 6))


def test_a_zip_shows_itself():
    zip_ = pickle.loads(pickle.dumps(pm.zip_bifurcation(HOLLING, "K", (0.5, 7))))
    assert repr(zip_).startswith("Stability changes along the line for K from 3 to 5.") and "hopf" in zip_._repr_html_()
    assert list(zip_.to_frame()) == ["K", "S", "x1", "x2"] and "stability changes" in zip_.at(4)._repr_html_()
    for options, labels in [({}, ("$K$", "$x_{1}$")), ({"x": "x1", "values": [4]}, ("$x_{1}$", "$x_{2}$"))]:
        ax = zip_.plot(**options)
        assert (ax.get_xlabel(), ax.get_ylabel()) == labels
        assert {"stable equilibria", "unstable equilibria", "zip point"} < {line.get_label() for line in ax.lines}
        plt.close(ax.figure)
    for value, message in [(8, "outside the range"), (0.6, "no feasible line")]:
        with pytest.raises(pm.ModelError, match=message):
            zip_.at(value)
