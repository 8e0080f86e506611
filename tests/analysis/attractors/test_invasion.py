"""Invasion graphs: the papers' conditions, residents that cycle, loops, and cases that the theorem leaves open."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import popmodels as pm
from popmodels.papers.classics import LOTKA_VOLTERRA, MAY_LEONARD

HSU = pm.Model({"R": "R*(1 - R/10 - N1 - N2)", "N1": "N1*(R - 2 - a*N2)", "N2": "N2*(R - 3 - N1)"}, {"a": 3})
ALEBRAHEEM = pm.Model(
    {
        "x": "x*(1 - x) - alpha*x*y/(1 + 0.005*alpha*x) - beta*x*z/(1 + 0.004*beta*x)",
        "y": "y*(e1*alpha*(x - y)/(1 + 0.005*alpha*x) - 0.55 - 0.08*z)",
        "z": "z*(0.79*beta*(x - z)/(1 + 0.004*beta*x) - 0.65 - 0.05*y)",
    },
    {"alpha": 1.41, "beta": 1.5, "e1": 0.8},
)
ARMSTRONG_MCGEHEE = pm.Model({"R": "R*(1 - R/6) - x*R/(1 + R) - y*R", "x": "x*(2*R/(1 + R) - 1)", "y": "y*(R - 1.3)"})


def competition(matrix):
    return pm.Model({"x": "x*(1 - A@x)"}, {"A": np.array(matrix, dtype=float)})


def test_hsu_is_bistable():
    graph = pm.invasion_graph(HSU)
    assert graph.permanent is False and "{R, N1}" in graph.reason and "{R, N2}" in graph.reason
    assert graph.edges == (((), ("R",)), (("R",), ("R", "N1")), (("R",), ("R", "N2")))
    assert graph.community("R").rates == pytest.approx({"N1": 8, "N2": 7})
    assert graph.community("N2", "R").rates == pytest.approx({"N1": -1.1})
    assert [c.species for c in graph.minus("N2")] == [("R", "N1")]
    assert (("R", "N2"), ("R", "N1")) in pm.invasion_graph(HSU.with_parameters(a=1)).edges


@pytest.mark.parametrize("e1, permanent", [(0.55039, False), (0.55040, True), (1.54940, True), (1.54941, False)])
def test_alebraheem_is_permanent_exactly_in_its_window(e1, permanent):
    assert pm.invasion_graph(ALEBRAHEEM.with_parameters(e1=e1)).permanent is permanent


def test_rates_are_averaged_over_the_residents_cycle():
    graph = pm.invasion_graph(ARMSTRONG_MCGEHEE)
    residents = graph.community("R", "x")
    rest, cycle = residents.regimes
    assert (rest.kind, rest.attracts, cycle.kind, cycle.attracts) == ("equilibrium", False, "cycle", True)
    assert rest.rates["y"] == pytest.approx(-0.3)

    def field(t, u):
        R, x = np.exp(u[:2])
        return [1 - R / 6 - x / (1 + R), 2 * R / (1 + R) - 1, R - 1.3]

    laps = solve_ivp(field, (0, 200), [0.1, 0, 0], "DOP853", events=lambda t, u: u[0], rtol=1e-11, atol=1e-11)
    times, gains = laps.t_events[0], laps.y_events[0][:, 2]
    assert residents.rates["y"] == pytest.approx((gains[-1] - gains[-3]) / (times[-1] - times[-3]), rel=1e-7)
    # Both predators invade each other's attractor, yet a curve of starts leads to the unstable equilibrium.
    assert residents.rates["y"] > 0 < graph.community("R", "y").rates["x"] and residents.signs == {"y": None}
    assert graph.permanent is False and "exceptional" in graph.reason


def test_a_cycle_can_keep_out_a_species_that_invades_the_equilibrium():
    equations = {"R": "R*(1 - R/6) - x*R/(1 + R)", "x": "x*(2*R/(1 + R) - 1)", "y": "y*(R/(0.1 + R) - d - y)"}
    model = pm.Model(equations, {"d": 0.85})
    graph = pm.invasion_graph(model)
    assert [np.sign(r.rates["y"]) for r in graph.community("R", "x").regimes] == [1, -1]
    assert graph.permanent is False and "cycle of {R, x}" in graph.reason
    assert pm.invasion_graph(model.with_parameters(d=0.1)).permanent is True


@pytest.mark.parametrize("beta, permanent", [(1.1, True), (1.199, True), (1.2, None), (1.201, False), (1.3, False)])
def test_may_leonard_turns_at_alpha_plus_beta_two(beta, permanent):
    graph = pm.invasion_graph(MAY_LEONARD.with_parameters(alpha=0.8, beta=beta))
    assert not graph.acyclic and graph.permanent is permanent


def test_a_repelling_loop_that_a_fourth_species_cannot_invade_is_no_attractor():
    # The fourth species fails on each single resident, but invades the three together.
    model = pm.Model({**MAY_LEONARD.equations, "w": "w*(u1*u2 + u2*u3 + u3*u1 - 0.1 - w)"}, {"alpha": 0.5, "beta": 1.1})
    assert pm.invasion_graph(model).permanent is True


def test_an_attracting_loop_within_a_face_can_keep_a_species_out():
    graph = pm.invasion_graph(
        competition([[1, 0.5, 1.8, 0], [1.8, 1, 0.5, 0], [0.5, 1.8, 1, 0], [1.05, 1.05, 1.05, 1]])
    )
    assert graph.community("x1", "x2", "x3").rates["x4"] > 0
    assert graph.permanent is False and "heteroclinic" in graph.reason


def test_verdicts_agree_with_simulation_in_random_communities():
    random, verdicts = np.random.default_rng(0), []
    for _ in range(25):
        model = competition(np.where(np.eye(4), 1, random.uniform(0, 1.15, (4, 4))))
        graph = pm.invasion_graph(model)
        verdicts.append(graph.permanent)
        closed = [c for c in graph.communities if max(c.rates.values()) < 0 and c.regimes[0].attracts]
        start = np.array(list(closed[0].regimes[0].state.values())) + 1e-9 if closed else random.uniform(0.1, 1, 4)
        lowest = min(float(x[-1]) for name, x in pm.simulate(model, 5000, start).items() if name in model.variables)
        assert lowest > 1e-6 if graph.permanent else lowest < 1e-9 or not closed
    assert verdicts.count(True) > 3 and verdicts.count(False) > 3


def test_a_supplied_resource_is_not_a_species():
    graph = pm.invasion_graph(pm.Model({"R": "3 - R - N*R/(1 + R)", "N": "N*(R/(1 + R) - 0.5)"}))
    assert graph.species == ("N",) and graph.community().rates == {"N": 0.25} and graph.permanent is True


def test_a_transcendental_model_with_a_rational_boundary_is_decided():
    ivlev = pm.Model({"x": "x*(1 - x/4) - y*(1 - exp(-x))", "y": "y*(0.5 - exp(-x))"})
    assert pm.invasion_graph(ivlev).permanent is True


@pytest.mark.parametrize(
    "model, words",
    [
        (LOTKA_VOLTERRA.with_parameters(alpha=1, beta=0.5), "is zero"),
        (pm.Model({"x": "x*(1 - y)", "y": "y*(x - 1)"}), "bounded"),
        (competition([[1, -2], [-2, 1]]), "bounded"),
        (pm.Model({"x": "x*(1 - x/4)"}, domain="x < 2"), "leaves the domain"),
        (pm.Model({"x": "x*(1 - x) - x*y/(x + 1)", "y": "y*(1 - y/x)"}), "not defined"),
        (
            pm.Model(
                {"x": "x*(1 - log(1 + x) - log(1 + y)/2)", "y": "log(1 + x)/4 - log(1 + y) + 1", "z": "z*(x - z)"}
            ),
            "not known",
        ),
        (pm.Model({"x": "x*(1 - x - y - z)", "y": "y*(1 - x - y - z)", "z": "z*(1 + x + y - 3*z)"}), "continuum"),
    ],
)
def test_outside_the_theorem_the_answer_is_none(model, words):
    graph = pm.invasion_graph(model)
    assert graph.permanent is None and words in graph.reason


def test_an_epidemic_without_births_burns_out():
    assert pm.invasion_graph(pm.Model({"S": "-3*S*I", "I": "3*S*I - I"})).permanent is False


def test_bad_input():
    with pytest.raises(pm.ModelError, match="needs species"):
        pm.invasion_graph(pm.Model({"x": "1 - x"}))
    with pytest.raises(pm.ModelError, match="at most 12"):
        pm.invasion_graph(competition(np.eye(30)))
    with pytest.raises(pm.ModelError, match="not a sub-community"):
        pm.invasion_graph(HSU).community("N1")
    with pytest.raises(pm.ModelError, match="Unknown species"):
        pm.invasion_graph(HSU).minus("n1")
    with pytest.raises(pm.ModelError, match="too many"):
        pm.invasion_graph(competition(np.eye(7))).plot()


def test_the_plot_has_a_box_for_each_community_and_an_arrow_for_each_edge():
    graph = pm.invasion_graph(HSU)
    ax = graph.plot(names={"R": "prey"})
    ax.figure.canvas.draw()
    texts = [text.get_text() for text in ax.texts]
    assert texts.count("") == len(graph.edges) and "prey" in texts and len(texts) == len(graph.edges) + 4
    assert "Not permanent" in graph._repr_html_() and "<{R, N1}: invasion rates N2 = -1.8>" in repr(graph)
    plt.close(ax.figure)
