"""Diagrams in one parameter: published results, closed forms, and the traps of continuation."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from pytest import approx

import popmodels as pm
from popmodels.analysis.tracing import tracer

ROSENZWEIG = pm.Model({"n": "n*(1 - n/k) - p*n/(n + 1)", "p": "p*(2*n/(n + 1) - 1)"}, {"k": 2})
HARVESTED = pm.Model({"u": "3*u*(1 - u) - u*v - q*(1 - exp(-5*u))", "v": "-v + 3*u*v"}, {"q": 0})
LORENZ = pm.Model({"x": "10*(y - x)", "y": "x*(r - z) - y", "z": "x*y - 8/3*z"}, {"r": 1}, signed=["x", "y", "z"])


def diagram(model, name, span, **options):
    return pm.bifurcations(model, name, span, cycles=False, **options)


def found(d):
    return [(point.kind, point.parameters[d.parameter]) for point in d.points]


def at(kind, value, tolerance=1e-9):
    return kind, approx(value, abs=tolerance, rel=0)


def test_rosenzweig_macarthur():  # EcoEvo's documentation
    d = diagram(ROSENZWEIG, "k", (0.2, 6))
    assert found(d) == [at("transcritical", 1), at("hopf", 3)]
    assert d.points[1].state == approx({"n": 1, "p": 4 / 3}, abs=1e-9)
    assert (d.points[1].omega, d.points[1].l1) == approx((3**-0.5, -0.1237179), abs=1e-7)
    assert [(b.present, b.ends[0]) for b in d.branches] == [
        ((), "range"),
        (("n",), "range"),
        (("n", "p"), "left-feasible"),
    ]
    inner = d.branches[2]
    assert inner.state["p"] == approx(2 * (1 - 1 / inner.parameter), abs=1e-12)
    assert np.array_equal(inner.stable, (inner.parameter > 1 + 1e-9) & (inner.parameter < 3 - 1e-9))
    assert not d.notes


def test_harvested_prey_with_its_cycles():  # AUTO-07p, demo pp2
    d = pm.bifurcations(HARVESTED, "q", (0, 1))
    assert found(d) == [
        at("transcritical", 0.6),
        at("hopf", 0.6715938, 1e-7),
        at("infinite-period", 0.7080728, 1e-6),
        at("transcritical", 0.8219043452),
        at("fold", 0.8329293, 1e-7),
    ]
    assert 2 * np.pi / d.points[1].omega == approx(10.38917, abs=1e-5)
    assert len(d.cycles) == 1


def test_mays_harvesting():  # T. Bury's XPPAUT runs
    d = diagram(pm.Model({"x": "x*(1 - x) - h*x^2/(x^2 + 0.01)"}, {"h": 0}), "h", (0, 0.5))
    assert found(d) == [at("fold", 0.178723, 1e-6), at("fold", 0.260437, 1e-6)]


def test_bazykin():  # J. Sieber's AUTO notes
    model = pm.Model({"x": "x - x*y/(1 + a*x) - 0.01*x^2", "y": "-y + x*y/(1 + a*x)"}, {"a": 0})
    expected = [at("hopf", 0.0102062, 1e-7), at("hopf", 0.9797938, 1e-7), at("transcritical", 0.99)]
    assert found(diagram(model, "a", (0, 1.2))) == expected


def test_subcritical_hopf():
    model = pm.Model({"x": "x*(1 - x/K) - y*tanh(x)", "y": "y*(tanh(x) - tanh(0.5))"}, {"K": 1})
    d = diagram(model, "K", (0.1, 6))
    assert found(d) == [at("transcritical", 0.5), at("hopf", 3.853861835)]
    assert d.points[1].l1 == approx(0.0662681, abs=1e-7)


def test_fold_in_a_domain_with_poles_at_its_edges():  # gomez2025
    model = pm.Model(
        {"N1": "1.2*N1*(1 - N1/(200 - a*N2)) - 0.01*N1*N2", "N2": "0.6*N2*(1 - N2/(100 - b*N1)) + 0.001*N1*N2"},
        {"a": 1.2, "b": 0.6},
        domain=["b*N1 < 100", "a*N2 < 200"],
    )
    d = diagram(model, "b", (0, 1.5))
    assert found(d) == [at("fold", 0.728665232)]
    assert d.points[0].state == approx({"N1": 48.610510, "N2": 69.811259}, abs=1e-6)
    cut = [(b.present, b.parameter[-1]) for b in d.branches if b.ends[1] == "left-domain"]
    assert cut == [(("N1",), approx(0.5)), (("N1", "N2"), approx(0.5))]
    assert found(diagram(model, "a", (0, 3))) == [at("fold", 0.726129379)]


def test_hsus_threshold():
    model = pm.Model({"R": "R*(1 - R/10 - N - M)", "N": "N*(R - 2 - a*M)", "M": "M*(R - 3 - N)"}, {"a": 3})
    assert found(diagram(model, "a", (0, 5))) == [at("transcritical", 10 / 7)]


@pytest.mark.parametrize(("name", "window"), [("e1", [0.550392, 1.549402]), ("e2", [0.586008, 1.317963])])
def test_invasion_boundaries(name, window):  # alebraheem2012
    equations = {
        "x": "x*(1 - x) - 1.41*x*y/(1 + 0.00705*x) - 1.5*x*z/(1 + 0.006*x)",
        "y": "y*(e1*1.41*(x - y)/(1 + 0.00705*x) - 0.55 - 0.08*z)",
        "z": "z*(e2*1.5*(x - z)/(1 + 0.006*x) - 0.65 - 0.05*y)",
    }
    d = diagram(pm.Model(equations, {"e1": 0.68, "e2": 0.79}), name, (0.1, 2))
    assert [p.parameters[name] for p in d.points if p.state["y"] + p.state["z"] > 0] == approx(window, abs=1e-6)
    assert d.branches[-1].parameter[[0, -1]] == approx(window, abs=1e-6)


def test_lorenz_has_a_pitchfork_and_two_subcritical_hopf_points():
    d = diagram(LORENZ, "r", (0, 30))
    assert found(d) == [at("transcritical", 1), at("hopf", 470 / 19), at("hopf", 470 / 19)]
    assert "pitchfork" in d.points[0].note
    assert d.points[1].omega == approx(np.sqrt(8 / 3 * (470 / 19 + 10)))
    assert d.points[1].l1 == approx(d.points[2].l1) and d.points[1].l1 > 0


def test_l1_takes_in_the_curvature_of_the_centre_manifold():
    # There z = r^2/3, so r' = (1/3 - 1) r^3. A unit eigenvector has r^2 = 2|w|^2, so l1 = 2 (1/3 - 1)/omega.
    rates = {"x": "m*x - 5*y + x*(z - x^2 - y^2)", "y": "5*x + m*y + y*(z - x^2 - y^2)", "z": "x^2 + y^2 - 3*z"}
    (point,) = diagram(pm.Model(rates, {"m": 0}, signed=["x", "y", "z"]), "m", (-1, 1)).points
    assert (point.parameters["m"], point.omega, point.l1) == approx((0, 5, -4 / 15), abs=1e-10)


@pytest.mark.parametrize("gap", [1e-1, 1e-3, 1e-5])
def test_no_step_skips_two_close_hopf_points(gap):
    model = pm.Model({"x": "((a - 2)^2 - g^2)*x - y - x^3", "y": "x"}, {"a": 0, "g": gap}, signed=["x", "y"])
    d = diagram(model, "a", (1.1, 3.3))
    assert found(d) == [at("hopf", 2 - gap), at("hopf", 2 + gap)]
    assert d.branches[0].stable.any()


def test_two_close_transcritical_points():
    d = diagram(pm.Model({"x": "x*((a - 2)^2 - 1e-8 - x)"}, {"a": 0}), "a", (0.3, 7))
    assert found(d) == [at("transcritical", 2 - 1e-4), at("transcritical", 2 + 1e-4)]
    assert [b.ends for b in d.branches[1:]] == [("range", "left-feasible"), ("left-feasible", "range")]


def test_two_close_folds():
    d = diagram(pm.Model({"x": "a - (x - 2)^3 + 3e-6*(x - 2)"}, {"a": 0}), "a", (-1, 1))
    assert found(d) == [at("fold", -2e-9, 1e-14), at("fold", 2e-9, 1e-14)]


@pytest.mark.parametrize("span", [(1, 3), (1 - 1e-8, 3 + 1e-8), (1e-3, 1e6), (0, 1e5), (0.5, 1e12)])
def test_points_at_the_ends_of_a_range_or_lost_in_a_wide_one(span):
    assert found(diagram(ROSENZWEIG, "k", span)) == [at("transcritical", 1), at("hopf", 3)]


def test_narrow_ranges_and_points_just_outside():
    assert found(diagram(ROSENZWEIG, "k", (3 - 1e-7, 3 + 1e-7))) == [at("hopf", 3, 1e-12)]
    assert found(diagram(ROSENZWEIG, "k", (1 + 1e-8, 3 - 1e-8))) == []
    fold = pm.Model({"x": "a - 1 - (x - 2)^2"}, {"a": 0})
    assert found(diagram(fold, "a", (0.5, 1 + 1e-8))) == [at("fold", 1, 1e-12)]
    assert found(diagram(fold, "a", (1 + 1e-8, 2))) == []
    assert found(diagram(fold, "a", (1, 2))) == [at("fold", 1)]
    assert found(diagram(LORENZ, "r", (1, 5))) == [at("transcritical", 1)]


def test_a_neutral_saddle_is_not_a_hopf_point():
    assert not diagram(
        pm.Model({"x": "a*x + y", "y": "x - x^3/1e9"}, {"a": 0}, signed=["x", "y"], domain="x^2 < 1"), "a", (-1, 1)
    ).points


@pytest.mark.parametrize("radius", [0.1, 1e-4])
def test_an_isola_between_the_samples(radius):
    d = diagram(pm.Model({"x": "x*(r^2 - (x - 2)^2 - (a - 0.2)^2)"}, {"a": 0, "r": radius}), "a", (0, 1))
    assert found(d) == [at("fold", 0.2 - radius), at("fold", 0.2 + radius)]
    assert [b.ends for b in d.branches] == [("range", "range"), ("closed", "closed")]


def test_an_epidemic_threshold_where_no_single_face_is_invariant():
    rates = {"S": "0.02*(1 - S) - b*S*I", "E": "b*S*I - 0.52*E", "I": "0.5*E - 0.22*I"}
    d = diagram(pm.Model(rates, {"b": 1}), "b", (0, 2))
    assert found(d) == [at("transcritical", 0.52 * 0.22 / 0.5)]
    assert [(b.present, b.ends[0]) for b in d.branches] == [(("S",), "range"), (("S", "E", "I"), "left-feasible")]


def test_two_curved_branches_that_cross_inside():
    model = pm.Model({"x": "(a - 1)*(x - exp(a)) - (x - exp(a))^2 + y - x^2", "y": "x^2 - y"}, {"a": 0})
    d = diagram(model, "a", (0, 2))
    assert found(d) == [at("transcritical", 1)] and len(d.branches) == 2 and not d.points[0].note


def test_symmetric_competitors_trade_stability_through_a_line_of_equilibria():
    d = diagram(pm.Model({"x": "x*(1 - x - a*y)", "y": "y*(1 - y - a*x)"}, {"a": 2}), "a", (0, 2))
    assert found(d) == [at("transcritical", 1)] * 3 and not any(point.note for point in d.points)
    assert d.notes == ("The branch with x, y present is a line of equilibria at a = 1.",)


def test_a_little_immigration_removes_the_transcritical_point():
    d = diagram(pm.Model({"x": "x*(r - x) + 1e-7"}, {"r": 0}), "r", (-1, 1))
    (branch,) = d.branches
    assert not d.points and branch.stable.all() and branch.ends == ("range", "range")


def test_a_corner_is_followed_and_called_one():
    d = diagram(pm.Model({"x": "x*(1 - x) - h*min(x, 0.2)"}, {"h": 0}), "h", (0, 2))
    assert found(d) == [at("fold", 0.8, 1e-7), at("transcritical", 1), at("fold", 1.25)]
    assert "not smooth" in d.points[0].note


def test_the_origin_of_a_ratio_dependent_model_has_no_bifurcation():
    model = pm.Model({"x": "x*(1 - x) - a*x*y/(x + y)", "y": "y*(x/(x + y) - 0.5)"}, {"a": 1})
    d = diagram(model, "a", (0.1, 3))
    assert found(d) == [at("hopf", 5 / 3)] and set(d.branches[0].stability) == {"non-hyperbolic"}


def test_degenerate_hopf_points_say_so():
    rates = {"x": "x*(1 - x - 0.8*y - b*z)", "y": "y*(1 - y - 0.8*z - b*x)", "z": "z*(1 - z - 0.8*x - b*y)"}
    d = diagram(pm.Model(rates, {"b": 1}), "b", (1.1, 2))
    assert found(d) == [at("hopf", 1.2)] and d.points[0].l1 == 0 and "Degenerate" in d.points[0].note
    centre = diagram(pm.Model({"x": "x*(a - y)", "y": "y*(x - 1)"}, {"a": 1}), "a", (0.5, 2))
    assert not centre.points and "non-hyperbolic throughout" in centre.notes[0]


def test_a_hopf_point_whose_cycles_are_not_followed_is_noted():  # Roessler's system with a = b has a fold there too
    model = pm.Model({"x": "-y - z", "y": "x + y/5", "z": "1/5 + z*(x - c)"}, {"c": 1}, signed=["x", "y", "z"])
    d = pm.bifurcations(model, "c", (0.3, 1))
    assert d.notes == ("No cycles were followed from the degenerate Hopf point at c = 0.4.",) and not d.complete
    assert [(c.start, c.end) for c in d.cycles] == [("hopf", "range")]  # a run finds them, and they lead back to it


def test_branches_that_run_away_or_cannot_be_finished_are_kept_and_marked(monkeypatch):
    assert diagram(pm.Model({"x": "1 - a*x"}, {"a": 1}), "a", (-1, 2)).branches[0].ends == ("unbounded", "range")
    d = diagram(pm.Model({"x": "1 + sqrt(a) - x"}, {"a": 1}), "a", (-1, 1))
    assert d.branches[0].ends == ("stalled", "range") and "unfinished" in d.notes[0]
    assert d.branches[0].parameter[0] == approx(0, abs=1e-6) and not d.to_frame().isna().any(axis=None)
    monkeypatch.setattr(tracer, "MOST_POINTS", 30)
    assert any("too-long" in note for note in diagram(ROSENZWEIG, "k", (1.4, 6)).notes)


def test_a_double_root_that_persists_is_not_dropped_quietly():
    d = diagram(pm.Model({"x": "x*(x - a)^2"}, {"a": 1}), "a", (1, 2))
    assert len(d.branches) == 2 or "could not be followed" in d.notes[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((ROSENZWEIG, "K", (1, 2)), "Did you mean 'k'"),
        ((ROSENZWEIG, "k", (2, 2)), "is empty"),
        ((ROSENZWEIG, "k", (3, 1)), "is empty"),
        ((ROSENZWEIG, "k", (1, np.inf)), "finite number"),
        ((ROSENZWEIG, "k", 3), "must be a pair"),
        (("x' = x", "k", (1, 2)), "Expected a popmodels.Model"),
        ((pm.Model({"x": "-x"}, {"a": 1}), "a", (1, 2)), "does not appear"),
        ((pm.Model({"x": "a + x^2"}, {"a": 1}), "a", (1, 2)), "nothing to follow"),
        ((pm.Model({"x": "y - a*x", "y": "a*x - y"}, {"a": 1}), "a", (1, 2)), "not isolated"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(pm.ModelError, match=message):
        pm.bifurcations(*arguments)


def test_a_diagram_shows_itself():
    d = pickle.loads(pickle.dumps(pm.bifurcations(ROSENZWEIG, "k", (0.2, 6))))
    assert repr(d).splitlines()[1:] == ["  transcritical at k = 1", "  hopf at k = 3: omega = 0.57735, l1 = -0.12372"]
    assert "left-feasible" in d._repr_html_()
    table = d.to_frame()
    assert set(table.solution) == {"equilibrium", "cycle minimum", "cycle maximum"} and not table.isna().any(axis=None)
    ax = d.plot(variable="p")
    solid = {line.get_label(): line.get_linestyle() == "-" for line in ax.lines}
    assert solid["stable equilibrium"] and solid["stable cycle"] and not solid["unstable equilibrium"]
    assert [text.get_text() for text in ax.texts] == ["T", "H"] and ax.get_ylabel() == "$p$"
    plt.close(ax.figure)
    with pytest.raises(pm.ModelError, match="Unknown variable"):
        d.plot(variable="q")


@pytest.mark.parametrize("pace", [1e-8, 1e-10])
def test_a_very_slow_predator_keeps_its_hopf_point(pace):
    model = pm.Model({"n": "n*(1 - n/k) - p*n/(n + 1)", "p": "e*p*(2*n/(n + 1) - 1)"}, {"k": 2, "e": pace / 10})
    (point,) = pm.bifurcations(model, "k", (1.4, 6), cycles=False).points
    assert (point.kind, point.parameters["k"]) == ("hopf", pytest.approx(3, abs=1e-8))
    assert point.omega == pytest.approx((pace / 30) ** 0.5, rel=1e-5)
