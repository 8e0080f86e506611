"""Invasion graphs of epidemics, stages, patches and games, and of boundaries that algebra alone does not settle."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import popmodels as pm
from popmodels.analysis.attractors.rare_growth import top_exponent
from popmodels.analysis.equilibria.search import RootFinder

SEIR = pm.Model(
    {"S": "mu*N - b*S*I/N - mu*S", "E": "b*S*I/N - (s + mu)*E", "I": "s*E - (g + mu)*I", "R": "g*I - mu*R"},
    {"mu": 1 / 25550, "N": 1e6, "b": 2 / 3, "g": 1 / 3, "s": 0.5},
    initial={"S": 999999, "E": 0, "I": 1, "R": 0},
)
STAGES = pm.Model({"J": "2*A - 1.1*J", "A": "J - A^2 - A*P", "P": "P*(A - 0.5)"})


def test_an_infection_invades_as_one_population():
    graph = pm.invasion_graph(SEIR)
    rate = np.linalg.eigvals([[-0.5, 2 / 3], [0.5, -1 / 3]]).real.max() - 1 / 25550
    assert (graph.populations, graph.species, graph.permanent) == ((("E", "I"),), ("E", "I"), True)
    assert len(graph.communities) == 1 and graph.community().rates == pytest.approx({"E": rate, "I": rate})
    assert graph._repr_html_().count("growth of") == 1
    assert pm.invasion_graph(SEIR.with_parameters(b=0.3)).permanent is False


def test_prey_in_stages():
    graph = pm.invasion_graph(STAGES)
    assert graph.permanent is True and graph.edges == (((), ("J", "A")),)
    assert graph.community().rates["A"] == pytest.approx(0.967, abs=5e-4)
    assert graph.community("J").rates == pytest.approx({"P": 1.318}, abs=5e-4)
    assert graph.minus("P") == (graph.community("A"),) and graph.minus("J") == (graph.community(),)
    rows = graph.to_frame()[["residents", "invader"]].to_numpy().tolist()
    assert rows == [["{}", "J+A"], ["{}", "P"], ["{J+A}", "P"]]
    ax = graph.plot(names={"A": "prey"})
    assert "prey" in [text.get_text() for text in ax.texts] and ax.get_yticks().tolist() == [0, 1]
    plt.close(ax.figure)


@pytest.mark.parametrize("infection, b, permanent", [("S*I", 2, True), ("S*I", 0.2, False), ("S*I/(S + I)", 2, True)])
def test_a_host_that_grows_from_zero_is_no_dead_end(infection, b, permanent):
    rates = {"S": f"(S + I)*(1 - S - I) - b*{infection}", "I": f"b*{infection} - 0.5*I"}
    graph = pm.invasion_graph(pm.Model(rates, {"b": b}))
    assert graph.permanent is permanent and graph.community().rates == pytest.approx({"I": b - 0.5})


def test_an_infection_that_bites_per_host_must_invade_too():
    rates = {
        "S": "(S + I)*(1 - S - I) - b*S*V/(S + I) + I",
        "I": "b*S*V/(S + I) - I",
        "U": "(U + V)*(2 - U - V) - b*U*I/(S + I) + V",
        "V": "b*U*I/(S + I) - V",
    }
    graph = pm.invasion_graph(pm.Model(rates, {"b": 0.5}))  # R0 = b*sqrt(U/S) = 0.71, at S = 1 and U = 2
    assert ("I", "V") in graph.populations and graph.permanent is False
    assert graph.community("U").rates["I"] == pytest.approx(0.5 * 2**0.5 - 1)


def test_closed_models_are_judged_on_their_set():
    rates = {"S": "0.01*R - 0.3*S*I", "I": "0.3*S*I - 0.1*I", "R": "0.1*I - 0.01*R"}
    graph = pm.invasion_graph(pm.Model(rates, initial={"S": 0.99, "I": 0.01, "R": 0}))
    assert graph.permanent is True and "S + I + R = 1" in repr(graph)
    average = "(h*(2*d - h) + d*d)"
    game = pm.Model({"h": f"h*(2*d - h - {average})", "d": f"d*(d - {average})"}, initial={"h": 0.2, "d": 0.8})
    graph = pm.invasion_graph(game)
    assert graph.permanent is True and [c.species for c in graph.communities] == [("h",), ("d",)]


def test_strains_that_share_a_class():
    first, second = "3*(A + C)", "2*(B + C)"
    rates = {"S": f"1 - S*(1 + {first} + {second})", "A": f"S*{first} - A*(1 + {second})"}
    rates |= {"B": f"S*{second} - B*(1 + {first})", "C": f"A*{second} + B*{first} - C"}
    graph = pm.invasion_graph(pm.Model(rates))
    assert graph.populations == (("A", "C"), ("B", "C")) and graph.permanent is True
    assert graph.community("A", "C").growth == pytest.approx({("B", "C"): 1})
    with pytest.raises(pm.ModelError, match="just one"):
        graph.minus("C")


def test_stages_invade_a_cycle_by_their_multiplier():
    rates = {"R": "R*(1 - R/4) - x*R/(1 + R)", "x": "x*(2*R/(1 + R) - 1)", "J": "R*A - J", "A": "J - A - A^2"}
    model = pm.Model(rates)
    cycle = pm.invasion_graph(model).community("R", "x").regimes[-1]
    run = pm.simulate(model, np.linspace(0, 600, 30_001), {"R": 1, "x": 1, "J": 0, "A": 0})
    states = np.transpose([run[name].values for name in rates])
    estimate = top_exponent(RootFinder(model), run.t.values, states, (2, 3))
    assert cycle.kind == "cycle" and cycle.rates["J"] == pytest.approx(estimate, abs=5e-3)


@pytest.mark.parametrize("attack, permanent", [(0.8, True), (1.2, True), (1.6, False)])
def test_ratio_dependence_is_permanent_unless_the_origin_attracts(attack, permanent):
    model = pm.Model({"x": "x*(1 - x) - a*x*y/(x + y)", "y": "y*(x/(x + y) - 0.5)"}, {"a": attack})
    assert pm.invasion_graph(model).permanent is permanent


def test_a_face_that_comes_down_to_one_variable_is_known():
    ricker = pm.Model({"J": "4*A*exp(-A) - J", "A": "J - A - A*P", "P": "P*(A - 0.5)"})
    graph = pm.invasion_graph(ricker)
    assert graph.permanent is True and graph.community("A").rates == pytest.approx({"P": np.log(4) - 0.5})


def test_a_constant_harvest_can_take_the_last_prey():
    graph = pm.invasion_graph(pm.Model({"N": "N*(1 - N) - 0.2 - N*P", "P": "P*(N - 0.1)"}))
    assert graph.permanent is False and "floor" in graph.reason


@pytest.mark.parametrize("first", [1.7, 25.5, 331.1])
def test_the_rounding_of_a_total_gives_no_sign_to_a_zero_rate(first):
    rates = {"S": "-S*I/2e6", "I": "S*I/2e6 - 0.186*I", "R": "0.186*I"}
    graph = pm.invasion_graph(pm.Model(rates, initial={"S": 255000 - first, "I": first, "R": 0}))
    assert graph.permanent is False  # the epidemic burns out, somewhere on the line of equilibria
    assert [r.hosts for r in graph.community("S").regimes if r.hosts] == [{("R",): 0}]
