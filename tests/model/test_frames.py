"""Every result as a tidy table."""

import numpy as np
import pytest

import popmodels as pm

MODEL = pm.Model({"x": "x*(1 - x/K)", "y": "-m"}, {"K": 2, "m": 1}, initial={"x": 1, "y": 1})


def test_a_run_has_each_time_once():
    run = pm.simulate(MODEL, [0, 0.5, 2])
    frame = pm.to_frame(run)
    assert list(frame) == ["t", "x", "y"] and frame["t"].tolist() == [0, 0.5, 2]
    assert frame["y"].tolist() == pytest.approx([1, 0.5, 0])
    assert frame.attrs["status"] == "completed" and frame.attrs["extinction_time"]["y"] == pytest.approx(1)
    assert list(pm.to_frame(run["x"])) == ["t", "x"]


def test_a_sweep_has_each_member_once():
    frame = pm.to_frame(pm.sweep(MODEL, 50, parameters={"K": [2, 3, 4], "m": [1, 2]}, progress=False))
    assert len(frame) == 6 and "species" not in frame
    assert frame["x"].tolist() == pytest.approx(frame["K"].tolist(), rel=1e-4)
    assert frame["extinction_time_y"].tolist() == pytest.approx((1 / frame["m"]).tolist())


@pytest.mark.parametrize("grid", [{}, {"K": [2, 3]}])
def test_outcomes_have_a_column_for_each_survivor(grid):
    model = pm.Model({"x": "x*(1 - x/K)", "survives_x": "-survives_x"}, {"K": 2}, initial=[1, 1])
    frame = pm.to_frame(pm.outcomes(model, parameters=grid, progress=False))
    assert len(frame) == len(grid.get("K", [2]))
    assert frame["survives_x_"].all() and not frame["survives_survives_x"].any()


def test_other_results_and_other_things():
    diagram = pm.bifurcations(pm.Model({"x": "x*(r - x)"}, {"r": 1}), "r", (-1, 1))
    assert pm.to_frame(diagram).equals(diagram.to_frame())
    assert pm.to_frame(np.array([0.0, -1.0]))["exponent"].tolist() == [0, -1]
    with pytest.raises(pm.ModelError, match="Expected a result"):
        pm.to_frame(MODEL)


def test_each_start_carries_the_words_for_its_attractor():
    fates = pm.outcomes(pm.Model({"x": "x*(x - 1)*(3 - x)"}), {"x": [0.5, 2, 4]}, progress=False)
    frame = pm.to_frame(fates)
    assert frame["x"].tolist() == pytest.approx([0, 3, 3])
    assert frame["description"].tolist() == fates["description"].values[fates["attractor"].values].tolist()
