"""Rates that depend on time, in single runs and in the lanes."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import popmodels as pm
from popmodels.ensemble import lanes
from popmodels.model.seasons import seasonal


@pytest.fixture
def lanes_only(monkeypatch):
    monkeypatch.setattr(lanes, "_finish_alone", lambda *_: pytest.fail("A member left the lanes."))


PULSES = {
    "where(50 < t < 50.1, 1, 0)": 0.1,
    "heav(t - 70)*heav(70.001 - t)": 0.001,
    "exp(-((t - 50)/0.01)^2)": 0.01 * math.sqrt(math.pi),
    "max(0, 1 - 100*abs(t - 33))": 0.01,
    "1/(1 + exp(-500*(t - 50))) - 1/(1 + exp(-500*(t - 50.1)))": 0.1,
    "where(0.4 < mod(t, 10) < 0.401, 1, 0)": 0.01,
    "heav(sin(2*pi*t/10) - 0.99999)": 100 * math.acos(0.99999) / math.pi,
}


@pytest.mark.parametrize("pulse", PULSES)
def test_no_pulse_is_stepped_over_from_rest(pulse, lanes_only):
    model = pm.Model({"x": f"x*({pulse})"}, initial=[1])
    assert math.log(pm.simulate(model, 100).x[-1]) == pytest.approx(PULSES[pulse], abs=1e-9)
    assert math.log(pm.sweep(model, 100).x) == pytest.approx(PULSES[pulse], abs=1e-7)
    if model.period:  # a threshold near the crest of a wave magnifies the error in the radius of the clock's circle
        assert math.log(pm.simulate(seasonal(model), 100).x[-1]) == pytest.approx(PULSES[pulse], abs=1e-8)
        assert math.log(pm.sweep(seasonal(model), 100).x) == pytest.approx(PULSES[pulse], abs=1e-6)


@pytest.mark.parametrize("signed", [None, "x"])
@pytest.mark.parametrize("decay", [1, 1e6])
def test_a_jump_lifts_a_variable_from_zero(signed, decay):
    model = pm.Model({"x": "k*(heav(t - 5000) - x)"}, {"k": decay}, initial=[0], signed=signed)
    for x in (pm.simulate(model, 5001).x[-1], pm.sweep(model, 5001).x):
        assert float(x) == pytest.approx(-math.expm1(-decay), rel=1e-8)


def test_ten_thousand_seasons_with_jumps_keep_their_accuracy(lanes_only):
    model = pm.Model({"x": "where(mod(t, T) < T/4, 3, 1) - x"}, {"T": 1}, initial=[1])

    def settled(period):
        on, off = math.exp(-period / 4), math.exp(-3 * period / 4)
        return (1 + off * (2 - 3 * on)) / (1 - on * off)

    assert pm.simulate(model, [0, 1e4]).x[-1] == pytest.approx(settled(1), rel=1e-9)
    ends = pm.sweep(model, 1e4, parameters={"T": [0.5, 1, 4]})
    np.testing.assert_allclose(ends.x, [settled(period) for period in (0.5, 1, 4)], rtol=1e-8)
    assert list(ends.species) == ["x"]


def test_times_are_true_times_as_in_scipy():
    def rates(t, x):
        infection = 500 * (1 + 0.06 * math.cos(2 * math.pi * t)) * x[0] * x[1]
        return 0.02 * (1 - x[0]) - infection, infection - 30 * x[1]

    times = np.linspace(-0.3, 9, 20)
    expected = solve_ivp(rates, times[[0, -1]], [0.06, 0.001], "DOP853", times, rtol=1e-12, atol=1e-18).y
    run = pm.simulate(pm.load("data/models/seasonal-sir.toml"), times)
    np.testing.assert_allclose([run.S, run.I], expected, rtol=1e-8)
    assert list(run.data_vars) == ["S", "I", "extinction_time"]


def test_a_domain_may_move():
    model = pm.Model({"x": "0"}, domain="x < 3 - t", initial=[1])
    for end in (pm.simulate(model, 5).attrs, pm.sweep(model, 5)):
        assert end["status"] == "left-domain" and float(end["t_end"]) == pytest.approx(2)


@pytest.mark.parametrize("n", [2, 20])
def test_each_element_in_matrix_form_has_its_own_pulse(n):
    values = {"at": np.linspace(1, 9, n), "A": np.eye(n), "r": 2}
    model = pm.Model({"N": "r*N*(A@(N/N*where(at < mod(t, 10) < at + 0.01, 1, 0)))"}, values, initial={"N": 1})
    for end in (pm.simulate(model, 20).isel(t=-1), pm.sweep(model, 20), pm.simulate(seasonal(model), 20).isel(t=-1)):
        np.testing.assert_allclose([end[name] for name in model.variables], math.exp(0.04), rtol=1e-8)
