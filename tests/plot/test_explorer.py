"""The explorer, driven from Python."""

import subprocess
import sys

import ipywidgets as widgets
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import papermill
import pytest

import popmodels as pm

PREY = pm.Model(
    {"x": "x*(1 - x/K) - x*y/(1 + x)", "y": "y*(2*x/(1 + x) - m)"}, {"K": 2.5, "m": 1}, initial={"x": 1, "y": 1}
)
COMMUNITY = pm.Model({"N": "r*N*(1 - A@N)"}, {"r": 1, "A": np.eye(3) + 0.25}, initial={"N": [0.1, 0.2, 0.3]})


def parts(widget, kind):
    inner = [part for child in getattr(widget, "children", ()) for part in parts(child, kind)]
    return [widget] * isinstance(widget, kind) + inner


def control(explorer, description):
    (found,) = (w for w in parts(explorer, widgets.Widget) if getattr(w, "description", "") == description)
    return found


def text(explorer):
    return "".join(part.value for part in parts(explorer, widgets.HTML))


def pictures(explorer):
    return [bytes(part.value) for part in parts(explorer, widgets.Image)]


def test_a_slider_changes_the_numbers_and_pictures_and_leaves_nothing_behind():
    figures, explorer = plt.get_fignums(), pm.explore(PREY)
    first = pictures(explorer)
    assert ">1.2<" in text(explorer)  # y = 2 (1 - 1/K)
    control(explorer, "K").value = 4
    assert ">1.5<" in text(explorer) and explorer.model.parameters["K"] == 4
    assert all(new != old for new, old in zip(pictures(explorer), first, strict=True))
    for name, value in [("K", 0.5), ("log scale", True), ("log scale", False), ("K", 2.51), ("K", 2.5)]:
        control(explorer, name).value = value
    assert pictures(explorer) == first
    assert plt.get_fignums() == figures


def test_the_start_and_end_time_can_be_chosen():
    explorer = pm.explore(PREY, t=10, initial={"y": 2})
    control(explorer, "x(0)").value = 0.25
    control(explorer, "end time").value = 7
    assert explorer.run.equals(pm.simulate(PREY, 7, {"x": 0.25, "y": 2}))


def test_an_impossible_setting_shows_a_message_and_the_next_recovers():
    explorer = pm.explore(PREY)
    first = pictures(explorer)
    for name, bad, message in [("K", 0, "not finite"), ("x(0)", -1, "negative"), ("end time", 0, "above 0")]:
        slider = control(explorer, name)
        good, slider.box.value = slider.value, bad
        assert message in text(explorer)
        with pytest.raises(pm.ModelError, match=message):
            explorer.snapshot()
        slider.value = good
        assert "alert" not in text(explorer) and pictures(explorer) == first


@pytest.mark.parametrize(("rate", "ending"), [("-1", "x = 0"), ("x^2", "(blow-up)")])
def test_a_run_that_dies_out_or_blows_up_is_shown_on_either_scale(rate, ending):
    explorer = pm.explore(pm.Model({"x": rate}, initial={"x": 1}), t=2)
    assert explorer.snapshot().axes[0].get_ylim()[1] <= 40
    control(explorer, "log scale").value = True
    assert ending in text(explorer) and "alert" not in text(explorer)


def test_presets_are_exact_and_independent():
    presets = {"Odd": {"K": 31.4159265, "initial": {"x": 0.123456}, "t": 77}, "Hard": {"m": 1.5}}
    explorer = pm.explore(PREY, presets=presets, ranges={"K": (1, 8)}, t=20)
    menu, slider = control(explorer, "preset"), control(explorer, "K")
    menu.label = "Odd"
    slider.set_state({"value": 31.42})  # the browser's answer
    assert (explorer.model.parameters["K"], explorer.run.x[0], explorer.run.t[-1]) == (31.4159265, 0.123456, 77)
    menu.label = "Hard"
    slider.set_state({"value": 31.42})  # the same, late
    assert (dict(explorer.model.parameters), explorer.run.x[0], explorer.run.t[-1]) == ({"K": 2.5, "m": 1.5}, 1, 20)
    slider.set_state({"value": 2.9999999999999996})  # a real move
    assert explorer.model.parameters["K"] == 3 and menu.value is None


def test_presets_carry_arrays_and_the_axes_can_be_chosen():
    explorer = pm.explore(COMMUNITY, presets={"Alone": {"A": 2 * np.eye(3)}}, t=100)
    control(explorer, "preset").label = "Alone"
    assert explorer.run.N3[-1] == pytest.approx(0.5)
    control(explorer, "up").value = "N3"
    series, phase = explorer.snapshot().axes
    assert phase.get_ylabel() == "$N_{3}$"
    assert np.array_equal(series.lines[2].get_ydata(), explorer.run.N3)


def test_a_large_community_gets_a_few_controls():
    explorer = pm.explore(COMMUNITY.with_parameters(r=2), names=["N2"])
    assert [s.description for s in parts(explorer, widgets.FloatSlider)] == ["r", "N2(0)", "end time"]
    explorer = pm.explore(pm.Model(COMMUNITY.equations, {"r": 1, "A": np.eye(40) + 0.01}))
    assert len(parts(explorer, widgets.FloatSlider)) == 10 and "up to 6 variables" in text(explorer)


@pytest.mark.parametrize("value", [0, -3, 1e-9, 4e7])
def test_every_value_has_room_on_its_slider(value):
    slider = control(pm.explore(pm.Model({"x": "a - x"}, {"a": value}, signed=["x"])), "a")
    assert slider.min <= min(0, 2 * value) and slider.value == value and slider.max >= 2 * value
    assert 100 <= (slider.max - slider.min) / slider.step <= 1000


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"presets": {"A": {"k": 1}}}, "Preset 'A': Unknown parameter 'k'"),
        ({"presets": {"A": 4}}, "mapping"),
        ({"presets": {"A": {"K": [1, 2]}}}, "Preset 'A'"),
        ({"ranges": {"K": (2, 1)}}, "low < high"),
        ({"ranges": {"Q": (1, 2)}}, "Unknown"),
        ({"names": ["z"]}, "Unknown"),
        ({"t": -1}, "above 0"),
    ],
)
def test_an_error_while_building_is_raised(keywords, message):
    with pytest.raises(pm.ModelError, match=message):
        pm.explore(PREY, **keywords)


def test_names_stay_text():
    explorer = pm.explore(pm.Model({"x": "1 - x"}, domain=["x<2"], initial={"x": 1}), presets={"<b>A</b>": {}})
    control(explorer, "x(0)").hold(3)
    assert "x&lt;2" in text(explorer) and "<b>A" not in text(explorer)


def test_papermill_and_nbval_are_not_disturbed(tmp_path):
    cells = [
        "import popmodels as pm\nmodel = pm.Model({'x': 'K - x'}, {'K': 2})\nexplorer = pm.explore(model)\nexplorer",
        "explorer.snapshot()",
        "ax = pm.plot_phase_plane(model)",
    ]
    nbformat.write(nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells))), tmp_path / "in.ipynb")
    done = papermill.execute_notebook(
        tmp_path / "in.ipynb", tmp_path / "out.ipynb", kernel_name="python3", language="python", progress_bar=False
    )
    assert [["image/png" in out.data for out in cell.outputs] for cell in done.cells] == [[False], [True], [True]]
    command = [sys.executable, "-m", "pytest", "--nbval", "--nbval-current-env", "out.ipynb"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8", timeout=300)
    assert "3 passed" in result.stdout, result.stdout
