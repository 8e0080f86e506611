"""Periods, clocks, and the tools that refuse time."""

import math
import pickle

import numpy as np
import pytest

import popmodels as pm
from popmodels.formats.ode import read_ode
from popmodels.model.seasons import oscillator, seasonal


def forced(season, **options):
    return pm.Model({"x": f"x*(1 + a*({season}) - x)"}, {"a": 0.3, "w": 2}, initial=[0.5], **options)


PERIODS = {
    "cos(2*pi*t/365)": 365,
    "sin(w*t + a) + cos(3*w*t)": math.pi,
    "sin(t/2) + cos(t/3)": 12 * math.pi,
    "sin(-w*t)": math.pi,
    "cos(pi*t)^2": 1,
    "abs(sin(w*t))": math.pi / 2,
    "heav(sin(2*pi*t/w))": 2,
    "mod(t + 0.2, w)": 2,
    "mod(floor(t), 3)": 3,
    "exp(w*cos(9*t))": 2 * math.pi / 9,
}


@pytest.mark.parametrize("season", PERIODS)
def test_the_period_is_worked_out_and_the_phase_stands_for_time(season):
    model = forced(season)
    assert model.period == model.with_parameters(a=0).period == pytest.approx(PERIODS[season], rel=1e-14)
    ends = [pm.simulate(each.with_parameters(w=1.5), 9.7).x[-1].item() for each in (model, seasonal(model))]
    assert ends[0] == pytest.approx(ends[1], rel=1e-8)


@pytest.mark.parametrize(
    ("season", "why"),
    [("t", "trend"), ("heav(t - 5)*sin(t)", "single event"), ("sin(t) + sin(pi*t)", "no common"), ("sin(x*t)", "pace")],
)
def test_rates_that_do_not_repeat_say_why(season, why):
    assert forced(season).period is None
    with pytest.raises(pm.ModelError, match=f"outcomes needs.*{why}"):
        seasonal(forced(season))
    with pytest.raises(pm.ModelError, match=why):
        forced(season, period=1)


def test_a_given_period_is_checked_and_kept(tmp_path):
    with pytest.raises(pm.ModelError, match="repeat every 3.14159"):
        forced("sin(w*t)", period=3)
    with pytest.raises(pm.ModelError, match="common period as w varies"):
        seasonal(forced("sin(t) + sin(w*t)"), varying=["w"])
    model = forced("sin(w*t)", period="4*pi/w")
    assert model.with_parameters(w=1).period == pytest.approx(4 * math.pi) and model != forced("sin(w*t)")
    model.save(tmp_path / "m.toml")
    assert pm.load(tmp_path / "m.toml") == pickle.loads(pickle.dumps(model)) == model
    assert (tmp_path / "m.toml").read_text(encoding="utf-8").startswith("format = 2")
    assert "period 6.28" in repr(model) and "period" in model._repr_latex_()


def test_a_parameter_called_t_is_not_time(tmp_path):
    model = pm.Model({"x": "sin(t) - x"}, {"t": 1})
    assert model.period is None and pm.equilibria(model)[0].state["x"] == pytest.approx(math.sin(1))
    model.save(tmp_path / "m.toml")
    assert (tmp_path / "m.toml").read_text(encoding="utf-8").startswith("format = 1")


def test_an_ode_file_that_starts_later_says_so():
    with pytest.warns(UserWarning, match="starts at t0 = 5"):
        read_ode("x'=sin(t)\n@ total=3, T0=5")


@pytest.mark.parametrize(
    ("u", "v", "neutral"),
    [("-w*v", "w*u", True), ("v", "-w^2*u", True), ("u*(1/4 - u^2 - v^2) + w*v", "v*(1/4 - u^2 - v^2) - w*u", False)],
)
def test_an_oscillator_is_found_and_written_with_time(u, v, neutral):
    model = pm.Model({"x": "x*(1 + u - v - x)", "u": u, "v": v}, {"w": 2}, initial=[1, 0.3, 0.4], signed=["u", "v"])
    found = oscillator(model)
    assert (found.variables, found.neutral, found.period) == (("u", "v"), neutral, pytest.approx(math.pi))
    np.testing.assert_allclose(pm.simulate(found.forced, [0, 3, 7]).x, pm.simulate(model, [0, 3, 7]).x, rtol=1e-8)


@pytest.mark.parametrize(
    ("tool", "arguments"),
    [
        ("equilibria", ()),
        ("theory", ()),
        ("certify", ([1],)),
        ("stable_manifold", ([1],)),
        ("bifurcation_curves", ({"a": (0, 1), "w": (1, 2)},)),
        ("zip_bifurcation", ("a", (0, 1))),
    ],
)
def test_tools_for_equilibria_refuse_time(tool, arguments):
    with pytest.raises(pm.ModelError, match=f"{tool} needs rates that do not depend on time.*Use outcomes"):
        getattr(pm, tool)(forced("sin(t)"), *arguments)
