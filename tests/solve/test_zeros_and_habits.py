"""Densities that reach zero, frequencies, and calls that are spelt as in other packages."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import popmodels as pm
from popmodels.ensemble.lanes import advance
from popmodels.solve.simulate import StalledWarning
from popmodels.solve.trajectory import integrate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

LOGISTIC = pm.Model({"x": "r*x*(1 - x/K)"}, {"r": 1, "K": 1}, initial={"x": 0.1})
PUSHED = pm.Model({"x": "y - 1 - x", "y": "0.1*(3 - y)"}, initial={"x": 0.1, "y": 0})
STOP = np.zeros(1, np.int64)


def test_a_sweep_does_not_step_over_a_zero():
    model = pm.Model({"x": "1", "y": "3*x^2 + 12*x - 4"}, signed="x")
    starts = np.linspace(30, 48.6, 25)
    result = pm.sweep(model, 8, {"x": -4, "y": starts})
    first_zeros = [sorted(np.roots([1, -6, -4, y]).real)[1] for y in starts]
    assert_allclose(result.extinction_time.sel(species="y"), first_zeros, rtol=1e-8)
    assert pm.sweep(model, 8, {"x": -4, "y": 48.6}).extinction_time[1] == pytest.approx(4.23939, abs=1e-5)


def test_a_sweep_does_not_let_a_density_that_starts_at_zero_dip():
    assert pm.sweep(pm.Model({"s": "1", "x": "s - 1"}), 3, [0, 0]).x == pytest.approx(2, rel=1e-8)


def test_zero_times_infinity_at_an_extinct_species_does_not_end_the_run():
    model = pm.Model({"S": "-0.001*S^a*I^c*S*I", "I": "0.001*S^a*I^c*S*I - 0.001*I"}, {"a": -0.1, "c": -0.3})
    for result in (pm.simulate(model, 1000, [99, 1]).isel(t=-1), pm.sweep(model, 1000, [99, 1])):
        assert result.extinction_time[0] == pytest.approx(946.108, abs=1e-3)
        assert pytest.approx(43.05837, abs=1e-5) == result.I
    assert pm.simulate(model, 1000, [0, 1]).I[-1] == pytest.approx(np.exp(-1))


def test_a_ratio_of_two_zeros_is_still_undefined():
    with pytest.raises(pm.ModelError, match="rate of z is not finite"):
        pm.simulate(pm.Model({"x": "-x", "y": "-y", "z": "x/(x + y)"}), 1, [0, 0, 1])


def test_a_density_held_against_a_positive_rate_is_named():
    with pytest.warns(RuntimeWarning, match="x reached zero .* signed"):
        assert pm.simulate(PUSHED, 100).x[-1] == 0


def test_extinction_lasts_from_leg_to_leg():
    first = integrate(PUSHED, [0.1, 0], [0, 1])
    second = integrate(PUSHED, first.u, [1, 100], internal=True, extinct=first.extinct)
    assert (first.held.tolist(), second.held.tolist(), second.x[-1, 0]) == ([False, False], [True, False], 0)
    p = np.empty((1, 0))
    leg = advance(PUSHED, np.array([[0.1, 0]]), p, 10, 1e-9, STOP)
    leg = advance(PUSHED, leg.u, p, 90, 1e-9, STOP, extinct=leg.extinct)
    assert leg.extinct.tolist() == leg.held.tolist() == [[True, False]]
    assert_allclose(leg.u[0], second.u, rtol=1e-8)


def test_a_stall_on_a_switch_has_a_flag_and_its_own_warning():
    model = pm.Model({"x": "x*(1 - x) - heav(x - 0.5)*x"})
    assert integrate(model, [0.1], 100).on_switch
    assert not integrate(model, [0.1], 100, max_steps=3).on_switch
    assert advance(model, np.log([[0.1]]), np.empty((1, 0)), 100, 1e-9, STOP).on_switch.all()
    with pytest.warns(StalledWarning, match="switch"):
        pm.simulate(model, 100, [0.1])


def test_frequencies_stay_on_a_simplex_that_repels():
    hawk, dove = "((2 - C)/2*h + 2*d - 5)", "(d - 5)"
    mean = f"(h*{hawk} + d*{dove})"
    model = pm.Model({"h": f"h*({hawk} - {mean})", "d": f"d*({dove} - {mean})"}, {"C": 4}, initial={"h": 0.1, "d": 0.9})
    run = pm.simulate(model, 300)
    assert_allclose(run.h + run.d, 1, rtol=1e-9)
    assert run.h[-1] == pytest.approx(0.5)
    grid = {"parameters": {"C": np.linspace(3, 9, 7)}, "initial": {"h": [0.05, 0.1]}}
    result = pm.sweep(model, 300, **grid)
    assert_allclose(result.h.sel(initial_h=0.1), 2 / result.C, rtol=1e-7)
    assert (result.h.sel(initial_h=0.05) < 1e-100).all()
    xr.testing.assert_identical(result, pm.sweep(model, 300, **grid, chunk=3, threads=2))


def test_a_span_gives_two_rows_and_advice():
    with pytest.warns(UserWarning, match=r"simulate\(model, 100\).*np.linspace\(0, 100"):
        assert pm.simulate(LOGISTIC, (0, 100)).t.values.tolist() == [0, 100]


def test_simulate_takes_parameters():
    xr.testing.assert_identical(
        pm.simulate(LOGISTIC, 5, parameters={"K": 3}), pm.simulate(LOGISTIC.with_parameters(K=3), 5)
    )


@pytest.mark.parametrize(
    "tool",
    [
        lambda **k: pm.simulate(LOGISTIC, 1, **k),
        lambda **k: pm.sweep(LOGISTIC, 1, **k),
        lambda **k: pm.outcomes(LOGISTIC, **k),
    ],
)
def test_a_name_in_the_wrong_role_gets_the_right_spelling(tool):
    with pytest.raises(pm.ModelError, match=r"parameters=\{'K'"):
        tool(initial={"K": [1, 2]})
    with pytest.raises(pm.ModelError, match=r"initial=\{'x'"):
        tool(parameters={"x": [1, 2]})
