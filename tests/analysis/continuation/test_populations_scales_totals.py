"""Diagrams and curves of structured populations, with time scales far apart, and with conserved totals."""

import pickle
from dataclasses import replace

import pytest
from pytest import approx

import popmodels as pm
from popmodels.analysis.continuation import branches
from popmodels.analysis.tracing.zeros import sign_changes

pytestmark = pytest.mark.filterwarnings("error")

SIRS = {"S": "-b*S*I + 0.01*R", "I": "b*S*I - g*I", "R": "g*I - 0.01*R"}
REINFECTION = pm.Model(
    {
        "S": "mu*N - b*S*I/N - mu*S",
        "E": "b*(S + q*R)*I/N - (s + mu)*E",
        "I": "s*E - (g + mu)*I",
        "R": "g*I - q*b*R*I/N - mu*R",
    },
    {"mu": 4e-5, "N": 1e6, "g": 0.2, "s": 0.5, "b": 0.3, "q": 2},
)
THRESHOLD = (0.5 + 4e-5) * (0.2 + 4e-5) / 0.5


def points(model, name, span):
    diagram = pm.bifurcations(model, name, span, cycles=False)
    assert diagram.complete and not diagram.notes
    return [(point.kind, point.parameters[name]) for point in diagram.points]


def at(kind, value, tolerance=1e-9):
    return kind, approx(value, rel=tolerance)


def test_a_backward_bifurcation_of_hosts_and_vectors_is_no_pitchfork():
    rates = {
        "S": "1 - b*S*V/(S + I) - S/25000",
        "I": "b*S*V/(S + I) - (0.01 + 1/25000)*I",
        "U": "5000 - b*U*I/(S + I) - U/10",
        "V": "b*U*I/(S + I) - V/10",
    }
    d = pm.bifurcations(pm.Model(rates, {"b": 1}), "b", (0.001, 0.05), cycles=False)
    fold, threshold = d.points
    assert (fold.kind, threshold.kind) == ("fold", "transcritical") and d.complete
    assert threshold.parameters["b"] == approx((0.01004 * 0.1 / 2) ** 0.5, rel=1e-9)
    assert not threshold.pitchfork and not threshold.note
    assert d.branches[1].state["I"].min() == d.branches[1].state["V"].min() == 0


def test_a_staged_species_invades():
    model = pm.Model({"J": "f*A - 1.1*J", "A": "J - 0.2*A - A^2 - A*P", "P": "P*(A - 0.5)"}, {"f": 2})
    assert points(model, "f", (0.1, 3)) == [at("transcritical", 0.22), at("transcritical", 0.77)]


def test_a_branch_that_ends_at_a_ratio_dependent_origin_passes_its_checks():
    rates = {"J": "f*A*exp(-A) - 7*J", "A": "2.3*J - 5.7*A - 57*A*P/(1.5*P + A)", "P": "P*(1.7*A/(1.5*P + A) - 0.4)"}
    assert [kind for kind, _ in points(pm.Model(rates, {"f": 100}), "f", (40, 240))] == ["hopf"]


def test_two_strains_that_share_their_doubly_infected_hosts():
    rates = {
        "S": "1 - S - a*S*(X + Z) - 2*S*(Y + Z)",
        "X": "a*S*(X + Z) - 2*X*(Y + Z) - X",
        "Y": "2*S*(Y + Z) - a*Y*(X + Z) - Y",
        "Z": "2*X*(Y + Z) + a*Y*(X + Z) - Z",
    }
    assert points(pm.Model(rates, {"a": 1}), "a", (0.3, 3)) == [at("transcritical", 1)] * 2


def test_an_eigenvalue_that_is_not_dominant_is_no_invasion():
    model = pm.Model({"x": "x*(r - x) + y - x", "y": "y*(r - y) + x - y"}, {"r": 1})
    first, second = pm.bifurcations(model, "r", (-1, 3)).points
    assert [first.parameters["r"], second.parameters["r"]] == approx([0, 2], abs=1e-9)
    assert not first.note and "negative densities" in second.note
    coupled = pm.Model({"x": "x*(r - x) + D*(y - x)", "y": "y*(r - y) + D*(x - y)"}, {"r": 1, "D": 1})
    curves = pm.bifurcation_curves(coupled, {"r": (-1, 3), "D": (0.5, 1)}).curves
    assert {c.invaders: bool(c.parameters["r"].max() < 1e-9) for c in curves} == {("x", "y"): True, (): False}


def test_a_strain_that_mutates_into_another():
    model = pm.Model({"S": "1 - S - b*S*I - 2*S*J", "I": "0.8*b*S*I - I", "J": "0.2*b*S*I + 2*S*J - J"}, {"b": 1})
    assert points(model, "b", (0.1, 5)) == [at("transcritical", 1.25), at("transcritical", 2.5)]


def test_the_origin_under_standard_incidence_has_no_bifurcation():
    rates = {"S": "0.3*(S + I)*(1 - (S + I)/1e4) - b*S*I/(S + I) - 0.1*S", "I": "b*S*I/(S + I) - 0.6*I"}
    assert points(pm.Model(rates, {"b": 1}), "b", (0.1, 3)) == [at("transcritical", 0.6)]


def test_a_threshold_that_turns_backward_has_no_cusps():
    result = pm.bifurcation_curves(REINFECTION, {"b": (0.05, 0.4), "q": (0.1, 3)})
    assert [(c.kind, c.invaders) for c in result.curves] == [("fold", ()), ("transcritical", ("E", "I"))]
    assert result.curves[1].parameters["b"] == approx(THRESHOLD, rel=1e-9)
    assert not result.points and result.complete


@pytest.mark.parametrize("ratio", [1e-9, 1e-5, 1e5, 1e9])
def test_time_scales_far_apart(ratio):
    slow = pm.Model({"x": "k*(x*(1 - x) - p)", "y": "x - y"}, {"p": 0.1, "k": ratio})
    assert points(slow, "p", (0.01, 0.5)) == [at("fold", 0.25)]
    fast = pm.Model({"I": "p*V*(1 - I) - I", "V": "k*(I - V)"}, {"p": 1, "k": ratio})
    assert points(fast, "p", (0.5, 3)) == [at("transcritical", 1)]


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_a_species_in_other_units_that_is_present_only_between_the_samples(unit):
    model = pm.Model({"x": "x*(1 - x - y/u)", "y": "y*(x - 0.99 - (a - 2)^2)"}, {"a": 1, "u": unit})
    assert points(model, "a", (0.1, 9)) == [at("transcritical", 1.9), at("transcritical", 2.1)]
    branch = pm.bifurcations(model, "a", (0.1, 9)).branches[-1]
    assert branch.state["y"] / unit == approx(0.01 - (branch.parameter - 2) ** 2, abs=1e-12)


def test_a_slow_hopf_point_beside_a_fast_variable():
    rates = {"n": "1e-9*(n*(1 - n/k) - p*n/(n + 1))", "p": "1e-9*p*(2*w/(w + 1) - 1)", "w": "n - w"}
    d = pm.bifurcations(pm.Model(rates, {"k": 2}), "k", (0.5, 6), cycles=False)
    assert [(p.kind, p.parameters["k"]) for p in d.points] == [at("transcritical", 1), at("hopf", 3, 1e-7)]
    assert d.points[1].omega == approx(1e-9 / 3**0.5, rel=1e-6) and d.points[1].l1 < 0 and d.complete


@pytest.mark.parametrize("mixing", ["D*({1} - {0})", "D*{1} - D*{0}"])
def test_patches_that_mix_a_billion_times_faster_than_they_grow(mixing):
    rates = {
        name: f"{name}*(r - {name}) - p*{name}/({name} + 1) + {mixing.format(name, other)}"
        for name, other in ("xy", "yx")
    }
    model = pm.Model({**rates, "p": "p*(x/(x + 1) + y/(y + 1) - 1)"}, {"r": 1, "D": 1e9})
    found = pm.bifurcations(model, "r", (-0.7, 6), cycles=False)
    assert [p.kind for p in found.points] == ["transcritical", "transcritical", "hopf"] and found.complete
    assert [p.parameters["r"] for p in found.points] == approx([0, 1, 3], abs=1e-5)


def test_a_closed_epidemic_is_followed_at_the_total_of_its_start():
    model = pm.Model(SIRS, {"b": 0.3, "g": 0.1}, initial=[0.99, 0.01, 0])
    assert points(model, "g", (0.05, 0.5)) == [at("transcritical", 0.3)]
    d = pickle.loads(pickle.dumps(pm.bifurcations(model, "g", (0.05, 0.5))))
    assert d.totals == ("S + I + R = 1",) and "S + I + R = 1" in repr(d) and "S + I + R = 1" in d._repr_html_()
    assert [b.present for b in d.branches] == [("S",), ("S", "I", "R")]
    assert sum(d.branches[1].state.values()) == approx(1, abs=1e-12)
    curves = pm.bifurcation_curves(model, {"g": (0.05, 0.5), "b": (0.1, 1)})
    (curve,) = curves.curves
    assert curve.parameters["g"] == approx(curve.parameters["b"], rel=1e-9) and curves.totals == d.totals


def test_a_conserved_total_needs_a_start():
    with pytest.raises(pm.ModelError, match="Give it a start"):
        pm.bifurcations(pm.Model(SIRS, {"b": 0.3, "g": 0.1}), "g", (0.05, 0.5))


def test_an_epidemic_without_births_or_waning_has_a_continuum():
    model = pm.Model({"S": "-b*S*I", "I": "b*S*I - 0.1*I", "R": "0.1*I"}, {"b": 0.3}, initial=[0.99, 0.01, 0])
    d = pm.bifurcations(model, "b", (0.05, 0.5))
    assert not d.complete and any("depends on its start" in note for note in d.notes)


@pytest.mark.parametrize("start", [{"initial": [0.3, 0.7]}, {}])
def test_hawks_and_doves_stay_on_their_simplex(start):
    hawk = "((2 - C)/2*h + 2*d)"
    model = pm.Model({"h": f"h*({hawk} - h*{hawk} - d*d)", "d": f"d*(d - h*{hawk} - d*d)"}, {"C": 3}, **start)
    assert points(model, "C", (1, 10)) == [at("transcritical", 2)]
    d = pm.bifurcations(model, "C", (1, 10))
    assert [b.present for b in d.branches] == [("h",), ("d",), ("h", "d")] and d.model is model
    assert set(d.branches[1].stability) == {"unstable"}


def test_a_zip_in_a_closed_ecosystem():
    eaten = {x: f"2*S/({a} + S)*{x}" for x, a in (("x", 3), ("y", 1))}
    rates = {
        "N": "-S*N/K + 0.5*x + y",
        "S": f"S*N/K - {eaten['x']} - {eaten['y']}",
        "x": f"{eaten['x']} - 0.5*x",
        "y": f"{eaten['y']} - y",
    }
    zip_ = pm.zip_bifurcation(pm.Model(rates, {"K": 1}, initial=[7, 1, 1, 1]), "K", (1, 100))
    assert zip_.totals == ("N + S + x + y = 10",) and sum(zip_.at(20).state.values()) == approx(10)
    ends = pm.bifurcations(zip_.model, "K", (1, 100), cycles=False).points
    expected = [p.parameters["K"] for p in ends if p.kind == "hopf"]
    assert expected and [p.parameters["K"] for p in zip_.points] == approx(expected)


def test_there_is_no_branch_at_a_pole():
    model = pm.Model({"H": "H*(r - 0.1*P - 0.001*H)", "P": "P*(0.5 - 2.5*P/H)"}, {"r": 1})
    assert [b.present for b in pm.bifurcations(model, "r", (0.1, 3)).branches] == [("H",), ("H", "P")]


def test_a_branch_on_which_a_rate_divides_by_zero_is_whole():
    model = pm.Model({"R": "R*(1 - R/K) - R/(1 + 0.1*R/C)", "C": "0.1*R/(1 + 0.1*R/C) - 0.1*C"}, {"K": 1})
    d = pm.bifurcations(model, "K", (0.5, 25))
    (alone,) = [b for b in d.branches if b.present == ("R",)]
    assert alone.ends == ("range", "range") and alone.state["R"] == approx(alone.parameter) and d.complete


@pytest.mark.parametrize(("domain", "count"), [("x > 0", 1), ("x >= 0", 2)])
def test_a_strict_domain_excludes_its_face(domain, count):
    d = pm.bifurcations(pm.Model({"x": "x*(r - x)"}, {"r": 1}, domain=domain), "r", (-1, 1))
    assert (len(d.branches), len(d.points)) == (count, count - 1) and d.complete


def test_an_epidemic_with_limited_treatment():
    rates = {"S": "mu*N - b*S*I/N - mu*S", "E": "b*S*I/N - (s + mu)*E", "I": "s*E - (g + mu)*I - r*I/(1 + a*I)"}
    values = {"mu": 4e-5, "N": 1e6, "b": 0.5, "g": 0.1, "s": 0.2, "r": 0.1, "a": 0.01}
    d = pm.bifurcations(pm.Model(rates, values, initial=[9e5, 1, 1]), "b", (0.05, 1))
    assert at("transcritical", 0.20004**2 / 0.2) in [(p.kind, p.parameters["b"]) for p in d.points]
    assert d.complete != bool(d.notes) and d.cycles


def test_a_bifurcation_that_is_missed_is_noticed(monkeypatch):
    monkeypatch.setattr(branches, "sign_changes", lambda *_: [])
    model = pm.Model({"x": "x*(1 - x) - p*q"}, {"p": 0.1, "q": 1})
    for result in (pm.bifurcations(model, "p", (0.1, 0.5)), pm.bifurcation_curves(model, {"p": (0.1, 1), "q": (1, 2)})):
        assert not result.complete and "no bifurcation was identified" in result.notes[0]


def test_a_point_that_is_not_there_is_noticed(monkeypatch):
    def misplaced(problem, path, tests):
        return [replace(zero, v=path.v[0]) for zero in sign_changes(problem, path, tests)]

    monkeypatch.setattr(branches, "sign_changes", misplaced)
    d = pm.bifurcations(pm.Model({"x": "x*(1 - x) - p"}, {"p": 0.1}), "p", (0.1, 0.5))
    assert not d.complete and any("no eigenvalue is critical" in note for note in d.notes)
