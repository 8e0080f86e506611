"""Extinction, the domain's edge, poles, blow-up and jumps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import popmodels as pm

GOMEZ = {
    "N1": "1.2*N1*(1 - N1/(200 - 1.2*N2)) - 0.01*N1*N2",
    "N2": "0.6*N2*(1 - N2/(100 - eta2*N1)) + 0.001*N1*N2",
}
OMEGA = ["1.2*N2 < 200", "eta2*N1 < 100"]


def check_end(run, status, t_end, rtol=1e-9):
    assert run.attrs["status"] == status
    assert run.attrs["t_end"] == pytest.approx(t_end, rel=rtol)
    assert run.t[-1] == run.attrs["t_end"]
    assert (np.diff(run.t) > 0).all()
    assert all(np.isfinite(run[name]).all() for name in run.species.values)


@pytest.mark.parametrize(
    ("rate", "time"),
    [
        ("x*(1 - x) - 0.5", np.pi),
        ("-1", 1),
        ("-1/x", 0.5),
        ("-sqrt(x)", 2),
        ("-x^0.9", 10),
        ("-x^0.99", 100),
        ("-1e9*sqrt(x)", 2e-9),
        ("x/2 - sqrt(x)", 4 * np.log(2)),
        ("-heav(x)", 1),
    ],
)
def test_extinction_in_finite_time_is_located_and_lasts(rate, time):
    run = pm.simulate(pm.Model({"x": rate, "clock": "1"}), 200, [1, 0])
    check_end(run, "completed", 200)
    assert run.extinction_time.sel(species="x") == pytest.approx(time, rel=1e-9)
    assert (run.x >= 0).all()
    assert (run.x[run.t > time * (1 + 1e-9)] == 0).all()
    assert_allclose(run.clock, run.t, rtol=1e-9)


def test_the_zip_models_prey_dies_and_the_predators_starve():
    model = pm.Model(
        {
            "S": "10*S*(1 - 3/pi*asec(S/2.6 + 1)) - x*asec(1 + S) - y*2/(a + 1)*asec(1 + S/a)",
            "x": "x*(asec(1 + S) - asec(1.6))",
            "y": "y*2/(a + 1)*(asec(1 + S/a) - asec(1 + 0.6/a))",
        },
        {"a": 0.872915846558},
    )
    run = pm.simulate(model, [0, 10, 50], [0.7, 1, 1])
    assert_allclose(run.extinction_time, [4.962091, np.nan, np.nan], atol=1e-6)
    assert_allclose(run.x[2] / run.x[1], np.exp(-40 * np.arccos(1 / 1.6)), rtol=1e-8)


@pytest.mark.parametrize(
    ("equations", "start", "times"),
    [
        ({"x": "-x/sqrt(x^2 + y^2)", "y": "-y/sqrt(x^2 + y^2)"}, [3, 4], [5, 5]),
        ({"x": "-1", "y": "-1"}, [2, 2], [2, 2]),
        ({"x": "-x", "y": "x - sqrt(y)"}, [0, 1], [0, 2]),
        ({"x": "-1", "y": "-x*y"}, [0, 1], [0, np.nan]),
    ],
)
def test_extinction_times_of_two_species(equations, start, times):
    run = pm.simulate(pm.Model(equations), np.array([0, 10]) + 7, start)
    assert_allclose(run.extinction_time - 7, times, rtol=1e-9)


@pytest.mark.parametrize(
    ("equations", "t"),
    [
        ({"x": "-x"}, 1e15),
        ({"x": "x*log(x/2)"}, 100),
        ({"x": "-x/(1e-30 + x)"}, 3),
        ({"x": "-x*y", "y": "y"}, 100),
        ({"x": "-x/y", "y": "-y"}, 1000),
        ({"x": "y - 2*x", "y": "-y"}, 1000),
        ({"x": "y - sqrt(x)", "y": "-y"}, 1000),
    ],
)
def test_underflow_is_not_extinction(equations, t):
    run = pm.simulate(pm.Model(equations), t, [1] * len(equations))
    check_end(run, "completed", t)
    assert run.x[-1] == 0
    assert np.isnan(run.extinction_time).all()


def test_an_absent_species_stays_absent_where_its_rate_is_undefined():
    run = pm.simulate(pm.Model({"x": "-x*log(x)", "y": "y*(1 - y) - x*y"}), 50, [0, 0.5])
    assert (run.x == 0).all()
    assert_allclose(run.y, 1 / (1 + np.exp(-run.t)), rtol=1e-9)


@pytest.mark.parametrize("start", [0.1, 0.4999])
def test_a_density_pushed_to_zero_stays_there_even_if_it_later_has_inflow(start):
    with pytest.warns(RuntimeWarning, match="x reached zero .* signed"):
        run = pm.simulate(pm.Model({"s": "1", "x": "s - 1"}), 3, [0, start])
    assert run.extinction_time[1] == pytest.approx(1 - np.sqrt(1 - 2 * start), rel=1e-9)
    assert_allclose(run.x, np.where(run.t < 1, np.maximum(start - run.t + run.t**2 / 2, 0), 0), atol=1e-10)


def test_a_density_that_starts_at_zero_rises_once_it_has_inflow():
    run = pm.simulate(pm.Model({"s": "1", "x": "s - 1"}), 3, [0, 0])
    assert_allclose(run.x, np.maximum(run.t - 1, 0) ** 2 / 2, atol=1e-9)


@pytest.mark.parametrize("domain", [OMEGA, None])
def test_an_edge_where_the_rates_are_singular(domain):
    run = pm.simulate(pm.Model(GOMEZ, {"eta2": 0.9}, domain=domain), 10, [50, 50])
    check_end(run, "left-domain", 4.59275, rtol=1e-6)
    assert run.N1[-1] == pytest.approx(100 / 0.9)


def test_a_run_that_ends_early_keeps_the_times_before_and_adds_the_last():
    run = pm.simulate(pm.Model({"x": "x"}, domain="x < 100"), np.arange(10), [1])
    check_end(run, "left-domain", np.log(100))
    assert_allclose(run.x, [*np.exp(np.arange(5)), 100], rtol=1e-9)


@pytest.mark.parametrize(
    ("model", "start", "time"),
    [
        (pm.Model({"x": "y", "y": "-x"}, signed=["x", "y"], domain="x < 0.99999"), [0, 1], np.arcsin(0.99999)),
        (pm.Model({"x": "1"}, domain="(x - 5)^2 > 1e-6"), [0], 4.999),
        (pm.Model({"x": "-1"}, domain="x > 0"), [2], 2),
        (pm.Model({"x": "-sqrt(x)"}, domain="x > 0"), [1], 2),
        (pm.Model({"x": "-1", "y": "sqrt(x - 0.5)"}), [1, 0], 0.5),
        (pm.Model({"x": "-1/(x - 1)"}), [2], 0.5),
        (pm.Model({"x": "-1/x"}, signed="x"), [1], 0.5),
        (pm.Model({"s": "1", "z": "1/(1 - s)"}, signed="z"), [0, 0], 1),
        (pm.Model({"x": "-1", "y": "y*(1 - y/x)"}), [1, 0.5], 1),
    ],
)
def test_grazes_undefined_rates_and_poles_end_the_run(model, start, time):
    check_end(pm.simulate(model, 10, start), "left-domain", time)


@pytest.mark.parametrize(
    ("model", "start"),
    [
        (pm.Model({"x": "x*(1 - x)"}, domain="x < 1"), [0.1]),
        (pm.Model({"x": "-x"}, domain="x > 0"), [1]),
        (pm.Model({"x": "-1"}, domain="x >= 0"), [1]),
        (pm.Model({"S": "-3*S*I + I", "I": "3*S*I - I"}, domain="S + I <= 1"), [0.75, 0.25]),
    ],
)
def test_converging_to_the_edge_or_running_along_it_is_not_leaving(model, start):
    check_end(pm.simulate(model, 1e6, start), "completed", 1e6)


def test_a_start_outside_the_domain_or_on_a_pole_is_refused():
    with pytest.raises(pm.ModelError, match="outside the domain"):
        pm.simulate(pm.Model(GOMEZ, {"eta2": 0.4}, domain=OMEGA), 1, [300, 200])
    with pytest.raises(pm.ModelError, match="rate of N2 is not finite"):
        pm.simulate(pm.Model(GOMEZ, {"eta2": 0.5}), 1, [200, 10])


@pytest.mark.parametrize(
    ("rate", "start", "time"),
    [
        ("x^2", 1, 1),
        ("x^2", 1e-20, 1e20),
        ("x^3", 1, 0.5),
        ("x^1.1", 1, 10),
        ("1 + x^2", 0, np.pi / 2),
        ("exp(x)", 0, 1),
        ("-x^2", -1, 1),
        ("x", 1, np.log(1e305)),
    ],
)
def test_blow_up_and_its_time(rate, start, time):
    run = pm.simulate(pm.Model({"x": rate}, signed="x" if start < 0 else None), 3 * time, [start])
    check_end(run, "blow-up", time)


def test_blow_up_at_a_pole():
    check_end(pm.simulate(pm.Model(GOMEZ, {"eta2": 0.4}), 10, [300, 200]), "blow-up", 0.2884, rtol=2e-4)


def test_an_explosion_that_levels_off_is_no_blow_up():
    run = pm.simulate(pm.Model({"x": "x^2 - x^3"}), 2e20, [1e-20])
    check_end(run, "completed", 2e20)
    assert run.x[-1] == pytest.approx(1)


@pytest.mark.parametrize("start", [0, 1e-70, 1])
def test_a_jump_in_the_rates_is_crossed(start):
    run = pm.simulate(pm.Model({"s": "1", "z": "heav(s - 1)"}), 3, [0, start])
    check_end(run, "completed", 3)
    assert_allclose(run.z, start + np.maximum(run.t - 1, 0), atol=1e-8)


@pytest.mark.parametrize(
    ("model", "start", "time"),
    [
        (pm.Model({"x": "-sign(x - 1)"}), 2, 1),
        (pm.Model({"x": "-sign(x)"}, signed="x"), 2, 2),
        (pm.Model({"x": "x*(1 - x) - 0.5*x*heav(x - 0.7)"}), 0.1, np.log(21)),
    ],
)
def test_chattering_on_a_jump_stalls_with_a_warning(model, start, time):
    with pytest.warns(RuntimeWarning, match="jump"):
        check_end(pm.simulate(model, 30, [start]), "stalled", time, rtol=1e-6)


def test_a_push_that_is_only_rounding_error_is_not_extinction():
    run = pm.simulate(pm.Model({"y": "1 - y", "z": "1 - y - z", "w": "z - w"}), 1000, [0, 0, 0])
    assert_allclose(run.z, run.t * np.exp(-run.t), rtol=1e-8, atol=1e-11)
    assert np.isnan(run.extinction_time).all()
