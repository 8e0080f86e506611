"""Diagrams of models with seasons, and cycles that no Hopf point leads to, against SciPy's shooting."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import popmodels as pm

DOUBLING = 0.03980709


def epidemic(season="cos(2*pi*t)", oscillator=None, **options):
    rates = {"s": f"0.02*(1 - s) - 500*(1 + a*{season})*s*i", "i": f"500*(1 + a*{season})*s*i - 30*i"}
    return pm.Model(rates | (oscillator or {}), {"a": 0.02}, signed=list(oscillator or ()), **options)


def multipliers(growth, point, stops=()):
    """Those of a point's cycle, which must close. ``growth`` is per capita, and is smooth between the ``stops``."""

    def lap(u):
        for a, b in pairwise([0, *stops, point.period]):
            rates = lambda t, u, a=a, b=b: growth(np.clip(t, a + 1e-12, b - 1e-12), *np.exp(u))  # noqa: E731
            u = solve_ivp(rates, (a, b), u, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
        return u

    u = np.log(list(point.state.values()))
    assert lap(u) == pytest.approx(u, abs=1e-5)
    return np.linalg.eigvals([(lap(u + h) - lap(u - h)) / 2e-5 for h in 1e-5 * np.eye(len(u))])


@pytest.mark.parametrize(
    ("model", "span"),
    [
        (epidemic(initial={"s": 0.06, "i": 0.001}), (0, 0.1)),
        (epidemic(), (0.01, 0.06)),
        (epidemic("u", {"u": "-2*pi*v", "v": "2*pi*u"}, initial={"u": 1, "v": 0}), (0, 0.06)),
        (epidemic("u", {"u": "u*(1 - u^2 - v^2) - 2*pi*v", "v": "v*(1 - u^2 - v^2) + 2*pi*u"}), (0, 0.06)),
    ],
)
def test_a_seasonal_epidemic_doubles_its_period(model, span):
    diagram = pm.bifurcations(model, "a", span)
    (point,), (free,), (yearly, biennial) = diagram.points, diagram.branches, diagram.cycles
    assert (point.kind, point.period, point.seasons, list(point.state)) == ("period-doubling", 1, 1, ["s", "i"])
    assert point.parameters["a"] == pytest.approx(DOUBLING, abs=1e-8) and diagram.complete
    assert free.present == ("s",) and set(free.stability) == {"saddle"}
    assert (yearly.stable == (yearly.parameter <= point.parameters["a"])).all() and yearly.multipliers.shape[1] == 2
    assert biennial.seasons == 2 and (biennial.period == 2).all()


def test_a_subharmonic_is_born_in_a_fold_and_the_diagram_is_drawn():
    diagram = pm.bifurcations(epidemic(), "a", (0, 0.3))
    (fold,) = [point for point in diagram.points if point.kind == "cycle-fold" and point.seasons == 3]

    def growth(t, s, i):
        contact = 500 * (1 + fold.parameters["a"] * np.cos(2 * np.pi * t))
        return [0.02 * (1 / s - 1) - contact * i, contact * s - 30]

    assert abs(multipliers(growth, fold) - 1).min() < 1e-4
    assert diagram.points[0].parameters["a"] == pytest.approx(DOUBLING, abs=1e-8)
    assert list(diagram.to_frame())[:4] == ["a", "s", "i", "solution"] and diagram.plot(variable="i").lines


def test_school_terms():
    (point,) = pm.bifurcations(epidemic("where(cos(2*pi*t) < 0.5, 1, -1)"), "a", (0, 0.05)).points

    def growth(t, s, i):
        contact = 500 * (1 + point.parameters["a"] * (1 if 1 / 6 < t < 5 / 6 else -1))
        return [0.02 * (1 / s - 1) - contact * i, contact * s - 30]

    assert abs(multipliers(growth, point, [1 / 6, 5 / 6]) + 1).min() < 1e-5


def test_a_season_with_kinks():
    (point,) = pm.bifurcations(epidemic("max(0, cos(2*pi*t))"), "a", (0, 0.09)).points

    def growth(t, s, i):
        contact = 500 * (1 + point.parameters["a"] * max(0, np.cos(2 * np.pi * t)))
        return [0.02 * (1 / s - 1) - contact * i, contact * s - 30]

    assert abs(multipliers(growth, point, [0.25, 0.75]) + 1).min() < 1e-5


def test_a_constant_state_is_invaded_and_the_forced_cycle_gives_way_to_a_torus():
    rates = {"n": "(1 + 0.3*sin(2*pi*t/T))*n*(1 - n/k) - p*n/(n + 1)", "p": "p*(2*n/(n + 1) - 1)"}
    model = pm.Model(rates, {"k": 2, "T": 5})
    diagram = pm.bifurcations(model, "k", (0.5, 3.5))
    invasion, torus = diagram.points
    assert (invasion.kind, invasion.period, torus.kind, torus.period) == ("transcritical", None, "torus", 5)
    assert invasion.parameters["k"] == pytest.approx(1, abs=1e-8)
    assert [branch.present for branch in diagram.branches] == [(), ("n",)]

    def growth(t, n, p):
        r = 1 + 0.3 * np.sin(2 * np.pi * t / 5)
        return [r * (1 - n / torus.parameters["k"]) - p / (n + 1), 2 * n / (n + 1) - 1]

    assert abs(multipliers(growth, torus)) == pytest.approx(1, abs=1e-6)
    (cycles,) = pm.bifurcations(model, "T", (2, 4)).cycles
    assert (cycles.period == cycles.parameter).all()


def test_washout_of_a_forced_chemostat():
    rates = {"S": "D*(1 + 0.5*cos(t) - S) - 2*S*x/(0.3 + S)", "x": "x*(2*S/(0.3 + S) - D)"}
    (point,) = pm.bifurcations(pm.Model(rates, {"D": 1}), "D", (0.1, 2)).points
    dilution = point.parameters["D"]
    swing = 0.5 * dilution / np.hypot(1, dilution)
    assert point.kind == "transcritical" and dilution == pytest.approx(2 - 0.6 / np.sqrt(1.3**2 - swing**2), abs=1e-8)


def test_an_isola_is_closed():
    growth = "(1 - m^2 - (x^2 + y^2 - 2)^2)"
    model = pm.Model({"x": f"x*{growth} - y", "y": f"y*{growth} + x"}, {"m": 0}, signed=["x", "y"])
    diagram = pm.bifurcations(model, "m", (-2, 2))
    (isola,) = diagram.cycles
    assert (isola.start, isola.end, diagram.complete) == ("closed", "closed", True)
    assert [(p.kind, round(p.parameters["m"], 7)) for p in diagram.points] == [("cycle-fold", -1), ("cycle-fold", 1)]
    assert (isola.maximum["x"] ** 2 - 2) ** 2 + isola.parameter**2 == pytest.approx(1, abs=1e-5)


def test_cycles_whose_hopf_point_is_outside_the_range():
    model = pm.Model({"n": "n*(1 - n/k) - p*n/(n + 1)", "p": "p*(2*n/(n + 1) - 1)"}, {"k": 1})
    (cycles,) = pm.bifurcations(model, "k", (4, 6)).cycles
    assert cycles.parameter[[0, -1]].tolist() == [4, 6] and cycles.period[0] == pytest.approx(13.0781, abs=1e-4)


def test_what_cannot_be_followed_is_said():
    with pytest.raises(pm.ModelError, match="periodic in time"):
        pm.bifurcations(pm.Model({"x": "x*(a - t - x)"}, {"a": 1}), "a", (0, 1))
    unstarted = pm.bifurcations(epidemic("u", {"u": "-2*pi*v", "v": "2*pi*u"}), "a", (0, 0.1))
    assert not unstarted.complete and "Give them a start" in unstarted.notes[-1]
    moving = pm.bifurcations(epidemic("where(cos(2*pi*t) < 20*a, 1, -1)"), "a", (0.01, 0.04))
    assert not moving.complete and "rates jump" in moving.notes[0]
