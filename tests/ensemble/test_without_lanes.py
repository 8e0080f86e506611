"""Where the vector step cannot be built, the scalar solver gives the same answers."""

import warnings

import numpy as np
import pytest
import xarray as xr

import popmodels as pm
from popmodels.compile import vectors
from popmodels.compile.system import compiled_system
from popmodels.ensemble import lane_step

LOGISTIC = pm.Model({"x": "r*x*(1 - x)"}, {"r": 1})


@pytest.fixture
def break_lanes(monkeypatch):
    """A function that makes LLVM fail from then on, and forgets the steps that were already built."""

    def apply(error=RuntimeError):
        def fail(*_):
            raise error("no such target")

        monkeypatch.setattr(vectors.Program, "compile", fail)
        monkeypatch.setattr(lane_step, "_steppers", {})

    return apply


@pytest.mark.parametrize("error", [RuntimeError, NotImplementedError, OSError, AttributeError])
def test_a_sweep_is_right_and_warns_once(break_lanes, error):
    break_lanes(error)
    model = LOGISTIC.with_parameters()  # other tests may have pushed its equations out of the cache since the import
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        result = pm.sweep(model, 3, {"x": [0, 1e-30, 0.1, 5]}, {"r": [0.5, 2]}, chunk=2, threads=2)
        pm.sweep(model.with_parameters(r=3), 1, {"x": 0.1})
    (warning,) = (each for each in caught if issubclass(each.category, RuntimeWarning))
    assert warning.category is RuntimeWarning and f"{error.__name__}: no such target" in str(warning.message)
    x0 = result.initial_x
    xr.testing.assert_allclose(result.x, x0 / (x0 + (1 - x0) * np.exp(-3 * result.r)), rtol=1e-8, atol=0)


def test_outcomes_finds_equilibria_and_cycles(break_lanes):
    model = pm.Model({"x": "x*(1 - x/K) - x*y/(1 + x)", "y": "y*(x/(1 + x) - 0.5)"}, {"K": 1}, initial={"x": 1, "y": 1})
    grid = {"K": [0.5, 2, 4]}
    period = pm.outcomes(model, parameters=grid).period
    break_lanes()
    with pytest.warns(RuntimeWarning, match="vector step"):
        result = pm.outcomes(model, parameters=grid)
    assert result.regime.values.tolist() == ["equilibrium", "equilibrium", "cycle"]
    np.testing.assert_allclose([result.x[:2], result.y[:2]], [[0.5, 1], [0, 1]], rtol=1e-8)
    np.testing.assert_allclose(result.period, period, rtol=1e-6)


def test_a_grid_large_enough_for_traps_has_the_right_basins(break_lanes):
    break_lanes()
    rivals = pm.Model({"x": "x*(1 - x - 2*y)", "y": "y*(1 - y - 2*x)"})  # whichever starts ahead wins
    side = np.linspace(0.1, 2, 33)
    with pytest.warns(RuntimeWarning, match="vector step"):
        result = pm.outcomes(rivals, {"x": side, "y": side + 0.02})
    ahead = (result.initial_x > result.initial_y).values
    assert (result.regime == "equilibrium").all() and (result.t_end < 1e6).all()
    np.testing.assert_allclose([result.x, result.y], [ahead, ~ahead], atol=1e-9)


@pytest.mark.filterwarnings("error")
def test_a_model_that_is_not_meant_for_the_lanes_gives_no_warning(break_lanes):
    break_lanes()
    large = pm.Model({"N": "r*N*(1 - A@N)"}, {"r": 1, "A": np.eye(20)})
    for model in (large, pm.Model({"x": "x*(erf(x) - x)"})):
        assert lane_step.stepper(compiled_system(model)) is None
