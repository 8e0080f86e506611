"""The numbers behind a page's explorer are the solver's, and say what they leave out."""

import json

import numpy as np
import pytest

import popmodels as pm

CYCLING = pm.Model(
    {"x": "x*(1 - x/K) - x*y/(1 + x)", "y": "y*(x/(1 + x) - d)"}, {"d": 0.5, "K": 2.1}, initial={"x": 1, "y": 0.5}
)


def along(data, preset=0):
    return {data["frames"][place]["value"]: data["frames"][place] for place in data["presets"][preset]["stops"]}


@pytest.mark.parametrize("log", [False, True])
def test_a_frame_stays_within_a_pixel_of_the_run(log):
    frames = along(pm.explore(CYCLING, ranges={"K": (2, 8)}, t=300, log=log).frames())
    assert {2, 2.1, 8} <= frames.keys() and (min(frames), max(frames)) == (2, 8)
    run, frame = pm.simulate(CYCLING.with_parameters(K=8), 300), frames[8]
    assert len(frame["t"]) < run.sizes["t"] / 2 and not frame["caution"]
    for name, row in zip("xy", frame["run"], strict=True):
        for scale in (np.asarray, np.log)[: 1 + log]:
            whole = scale(run[name].values)
            assert abs(np.interp(run["t"], frame["t"], scale(row)) - whole).max() < 0.004 * np.ptp(whole)
    inner = {K: frames[K]["equilibria"][-1] for K in (2, 8)}  # the Hopf point is at K = 3
    assert inner == {2: {"state": [1, 1], "stability": "stable"}, 8: {"state": [1, 1.75], "stability": "unstable"}}


def test_the_key_parameter_and_shared_frames():
    assert pm.explore(CYCLING).frames()["key"] == "d"
    presets = {"Rich": {"K": 4}, "Deadly": {"d": 0.9}}
    data = pm.explore(CYCLING, presets=presets, ranges={"x": (0, 2), "K": (1, 5), "d": (0, 1)}).frames()
    given, rich, deadly = data["presets"]
    assert data["key"] == "K" and data["frames"][rich["stops"][rich["own"]]]["value"] == 4
    assert set(rich["stops"]) < set(given["stops"]) and not set(deadly["stops"]) & set(given["stops"])


def test_runs_that_cannot_start_or_are_cut_say_so():
    model = pm.Model({"x": "w*x*(1 - y)", "y": "(w + 1/w)*y*(x - 1)"}, {"w": 1}, initial={"x": 2, "y": 1})
    data = pm.explore(model, ranges={"w": (0, 200)}, t=100).frames()
    frames = along(data)
    assert "error" in frames[0] and not frames[1]["caution"]
    assert "ended early: it stalled" in frames[200]["caution"] and "drawn only until" in frames[200]["caution"]
    assert json.loads(json.dumps(data, allow_nan=False)) == data


def test_a_large_model_says_what_is_left_out():
    model = pm.Model({f"x{i}": f"-x{i}" for i in range(10)}, {})
    data = pm.explore(model).frames()
    (frame,) = data["frames"]
    assert data["key"] is None and data["others"] == 2 and "up to 3 variables" in frame["note"]
