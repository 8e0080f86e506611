"""Orbit diagrams, beside SciPy's events and closed forms."""

import numpy as np
import pytest
from sandbox import ROOT
from scipy.integrate import solve_ivp

import popmodels as pm

CHAIN = pm.load(ROOT / "data/models/hastings-powell.toml")
SIR = {"s": "0.02*(1 - s) - 500*(1 + a*SEASON)*s*i", "i": "500*(1 + a*SEASON)*s*i - 30*i"}
BUDWORM = pm.Model({"x": "r*x*(1 - x/10) - x^2/(1 + x^2)"}, {"r": 0.5}, initial={"x": 1})


def sir(season="cos(2*pi*t)", clock=None, **start):
    rates = {name: rate.replace("SEASON", season) for name, rate in SIR.items()} | (clock or {})
    return pm.Model(rates, {"a": 0.1}, initial={"s": 0.06, "i": 0.001, **start}, signed=list(start))


def at(diagram, value):
    return [each for each in diagram.attractors if each.value == value]


@pytest.mark.parametrize(("b1", "count"), [(2.2, 1), (2.33, 2)])
def test_the_peaks_of_a_cycle_are_scipys(b1, count):
    def rates(t, u):
        x, y, z = np.exp(u)
        return [
            1 - x - 5 * y / (1 + b1 * x),
            5 * x / (1 + b1 * x) - 0.1 * z / (1 + 2 * y) - 0.4,
            0.1 * y / (1 + 2 * y) - 0.01,
        ]

    (cycle,) = pm.orbit_diagram(CHAIN, "b1", [b1], search=False).attractors
    events = [lambda t, u, i=i: rates(t, u)[i] for i in range(3)]
    for event in events:
        event.direction = -1
    end = 10 * cycle.period
    run = solve_ivp(rates, (0, end), np.log(cycle.state), "DOP853", rtol=1e-11, atol=1e-11, events=events)
    for i, name in enumerate("xyz"):
        peaks = np.exp(run.y_events[i][run.t_events[i] > end - cycle.period, i])
        assert cycle.points[name] == pytest.approx(np.sort(peaks), rel=1e-6)
    assert len(cycle.points["z"]) == count


def test_rest_chaos_and_extinction():
    rest, chaos = pm.orbit_diagram(CHAIN, "b1", [3, 2], search=False).attractors
    assert rest.regime == "equilibrium" and rest.points["y"] == pytest.approx([0.125], rel=1e-6)
    assert chaos.regime == "irregular" and len(set(chaos.points["z"].round(4))) > 50
    (cycle,) = pm.orbit_diagram(CHAIN, "d2", [0.06]).attractors
    assert cycle.regime == "cycle" and cycle.points["z"].tolist() == [0] and len(cycle.points["x"]) == 1


def test_yearly_states_are_scipys_and_cycles_coexist():
    diagram = pm.orbit_diagram(sir(), "a", [0, 0.039, 0.041, 0.08, 0.1, 0.12, 0.3])
    assert [each.regime for each in at(diagram, 0) + at(diagram, 0.3)] == ["equilibrium", "irregular"]
    assert [[each.period for each in at(diagram, a)] for a in (0.039, 0.041, 0.12)] == [[1], [2], [2, 3]]
    for cycle in diagram.attractors[1:-1]:

        def rates(t, u, a=cycle.value):
            s, i, beta = *np.exp(u), 500 * (1 + a * np.cos(2 * np.pi * t))
            return [0.02 * (1 - s) / s - beta * i, beta * s - 30]

        states, years = np.array([cycle.points["s"], cycle.points["i"]]), np.arange(1, cycle.period + 1)
        run = solve_ivp(rates, (0, years[-1]), np.log(states[:, -1]), "DOP853", years, rtol=1e-12, atol=1e-12)
        assert np.exp(run.y) == pytest.approx(states, rel=1e-6)


def test_an_oscillator_is_a_season():
    model = sir("u", {"u": "-2*pi*v", "v": "2*pi*u"}, u=1, v=0)
    ours, theirs = (pm.orbit_diagram(each, "a", [0.06], search=False) for each in (model, sir()))
    assert ours.seasonal and ours.variables == ("s", "i")
    assert np.sort(ours.attractors[0].points["i"]) == pytest.approx(np.sort(theirs.attractors[0].points["i"]), rel=1e-6)
    with pytest.raises(pm.ModelError, match="make the seasons"):
        pm.orbit_diagram(model, "a", [0.06], [{"u": 1}, {"u": 2}])


def test_the_period_may_be_varied():
    model = pm.Model({"x": "2 + sin(2*pi*t/T) - x"}, {"T": 1}, initial={"x": 1})
    for each in pm.orbit_diagram(model, "T", [0.5, 7, 365]).attractors:
        w = 2 * np.pi / each.value
        assert each.period == each.value and each.points["x"] == pytest.approx([2 - w / (1 + w**2)], rel=1e-6)


def test_both_branches_of_a_bistable_model_are_whole():
    diagram = pm.orbit_diagram(BUDWORM, "r", np.linspace(0.2, 0.7, 300))
    for r in diagram.values:
        roots = np.roots([-r / 10, r, -r / 10 - 1, r])
        stable = np.sort(roots.real[roots.imag == 0])[::2]
        assert sorted(each.points["x"].item() for each in at(diagram, r)) == pytest.approx(stable, rel=1e-6)
    for starts in ([{"x": 0.1}, {"x": 9}], {"x": [0.1, 9]}, np.array([[0.1], [9]])):
        assert len(pm.orbit_diagram(BUDWORM, "r", [0.5], starts, search=False).attractors) == 2


def test_every_start_keeps_the_total():
    rates = {"S": "R - b*S*I", "I": "b*S*I - I", "R": "I - R"}
    model = pm.Model(rates, {"b": 1}, initial={"S": 99, "I": 1, "R": 0})
    found = pm.orbit_diagram(model, "b", [0.005, 0.02, 0.1]).attractors
    assert [each.points["I"].item() for each in found] == pytest.approx([0, 25, 45], rel=1e-6)


def test_a_continuum_shows_only_the_starts_given():
    model = pm.Model({"x": "x*(a - y)", "y": "y*(x - 1)"}, {"a": 1}, initial=[2, 1])
    (cycle,) = pm.orbit_diagram(model, "a", [1]).attractors
    assert cycle.neutral and cycle.points["x"] == pytest.approx([2], rel=1e-5)


def test_a_torus_is_drawn_and_a_slow_spiral_is_not():
    rates = {"x": "x*(1 - x) - 2*x*y/(0.3 + x)", "y": "y*(x/(0.3*(1 + e*sin(t)) + x) - 0.5)"}
    forced = pm.orbit_diagram(pm.Model(rates, {"e": 0}, initial=[0.5, 0.2]), "e", [0.061, 0.107, 0.122], search=False)
    assert [each.regime for each in forced.attractors] == ["irregular"] * 3
    hopf = pm.Model({"x": "x*(1 - x/K) - x*y/(1 + x)", "y": "y*(2*x/(1 + x) - 1)"}, {"K": 3}, initial=[1, 1])
    assert not pm.orbit_diagram(hopf, "K", [3], search=False).attractors


def test_matrix_form():
    parameters = {"r": [1, 1], "A": [[1, 2], [2, 1]], "m": 0.1}
    model = pm.Model({"x": "x*(r - m - A @ x)"}, parameters, initial={"x": [0.5, 0.4]})
    states = [each.state.tolist() for each in pm.orbit_diagram(model, "m", [0.2]).attractors]
    assert np.array(sorted(states)) == pytest.approx(0.8 * np.eye(2)[::-1])


def test_runs_that_reach_no_attractor_are_not_drawn():
    model = pm.Model({"x": "x*(a*x - 1) + 1"}, {"a": 1}, initial={"x": 1})
    diagram = pm.orbit_diagram(model, "a", [0.1, 1])
    assert [(each.value, each.regime) for each in diagram.unsettled] == [(1, "blow-up")] and "a = 1:" in diagram.note
    frame = pm.to_frame(diagram)
    assert frame.attractor.tolist() == [0, -1] and frame.value.isna().tolist() == [False, True]
    assert [text.get_text() for text in diagram.plot().get_legend().texts] == ["blow-up"]
    fenced = pm.Model({"x": "a - x"}, {"a": 1}, initial={"x": 1}, domain=["x < 2"])
    assert pm.orbit_diagram(fenced, "a", [3]).unsettled[0].regime == "left-domain"
    hurried = pm.orbit_diagram(CHAIN, "b1", [3], max_steps=500)
    assert not hurried.attractors and "max_steps" in hurried._repr_html_()


def test_dots_go_behind_a_diagram_of_the_same_variable():
    model = pm.Model({"x": "x*(1 - x/K) - x*y/(1 + x)", "y": "y*(2*x/(1 + x) - 1)"}, {"K": 4}, initial=[1, 1])
    ax = pm.bifurcations(model, "K", (2, 5)).plot(variable="y")
    before, diagram = list(ax.lines), pm.orbit_diagram(model, "K", [2, 4])
    dots = diagram.plot(ax).lines[len(before)]
    assert dots.get_ydata() == pytest.approx([1, pm.limit_cycle(model).maximum["y"]], rel=1e-5)
    assert dots.zorder < min(line.zorder for line in before)
    with pytest.raises(pm.ModelError, match="variable"):
        diagram.plot(variable="z")


@pytest.mark.parametrize("values", [3, (2, 6), [], [1, np.nan], ["a"], [[1, 2]], [[1], [1, 2]], None])
def test_bad_values(values):
    with pytest.raises(pm.ModelError, match="values of b1"):
        pm.orbit_diagram(CHAIN, "b1", values)


def test_other_bad_input():
    trend = pm.Model({"x": "a*t - x"}, {"a": 1}, initial={"x": 1})
    for words, *arguments in (
        ("b7", CHAIN, "b7", [1]),
        ("negative", CHAIN, "b1", [1], {"x": [-1, 1]}),
        ("no start", pm.Model({"x": "-a*x"}, {"a": 1}), "a", [1]),
        ("periodic", trend, "a", [1]),
    ):
        with pytest.raises(pm.ModelError, match=words):
            pm.orbit_diagram(*arguments)
