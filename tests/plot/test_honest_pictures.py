"""Pictures and sliders that could mislead: sparse runs, the ends of ranges, conserved totals and frequencies."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from test_explorer import PREY, control, parts, text

import popmodels as pm
from popmodels.plot.live import Slider

SIRS = pm.Model(
    {"S": "-b*S*I + w*R", "I": "b*S*I - g*I", "R": "g*I - w*R"},
    {"b": 0.3, "g": 0.1, "w": 0.01},
    initial=[0.99, 0.01, 0],
)
HAWK, MEAN = "((2 - C)/2*h + 2*d)", "(h*((2 - C)/2*h + 2*d) + d*d)"
GAME = pm.Model({"h": f"h*({HAWK} - {MEAN})", "d": f"d*(d - {MEAN})"}, {"C": 4}, initial=[0.1, 0.9])
LESLIE = pm.Model({"H": "H*(1 - H/K - P)", "P": "P*(1 - P/H)"}, {"K": 3}, initial=[1, 1], domain="H < 2*K")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def points(ax, label):
    found = np.concatenate([line.get_xydata() for line in ax.lines if line.get_label() == label])
    return found[np.isfinite(found).all(axis=1)]


@pytest.mark.parametrize("plot", [pm.plot_time_series, pm.plot_orbits])
def test_a_few_times_are_not_joined(plot):
    few, many = (plot(pm.simulate(PREY, np.linspace(0, 100, count))).lines[0] for count in (3, 200))
    assert (few.get_linestyle(), few.get_marker()) == ("None", "o")
    assert (many.get_linestyle(), many.get_marker()) == ("-", "None")


@pytest.mark.parametrize("model", [PREY, LESLIE])
def test_every_slider_is_valid_at_both_ends(model):
    explorer = pm.explore(model)
    assert 0 < explorer.sliders["K"].min < 0.6
    for slider in parts(explorer, Slider):
        for value in (slider.min, slider.max, slider.value):
            slider.value = value
            assert "alert" not in text(explorer), slider


def test_a_range_of_the_users_that_fails_blames_its_parameter():
    explorer = pm.explore(PREY, ranges={"K": (0, 5)})
    assert explorer.sliders["m"].min == 0
    explorer.sliders["m"].value, explorer.sliders["K"].value = 0.5, 0
    assert "fail at K = 0:" in text(explorer) and "start" not in text(explorer).partition("</b>")[0]


def test_the_explorer_lists_the_equilibria_of_the_present_total():
    explorer = pm.explore(SIRS)
    control(explorer, "R(0)").value = 0.5
    assert [sum(e.state.values()) for e in explorer.equilibria] == pytest.approx([1.5, 1.5])


def test_frequencies_keep_adding_up_to_one():
    explorer = pm.explore(GAME)
    for share in (0.3, 1, 0.77):
        control(explorer, "h(0)").value = share
        assert control(explorer, "d(0)").value == pytest.approx(1 - share)
        assert sorted(e.state["h"] for e in explorer.equilibria) == pytest.approx([0, 0.5, 1])


def test_a_closed_epidemic_has_a_whole_phase_plane_on_the_total_of_its_starts():
    ax = pm.plot_phase_plane(SIRS, starts=[[1.9, 0.1, 0]])
    assert points(ax, "stable")[0] == pytest.approx([1 / 3, (2 - 1 / 3) / 11])
    s, i = points(ax, "$S$ nullcline").T
    assert 0.3 * s * i == pytest.approx(0.01 * (2 - s - i), abs=1e-5)
    assert ax.texts[-1].get_text() == "on S + I + R = 2"


def test_starts_with_different_totals_show_the_lines_of_equilibria():
    ax = pm.plot_phase_plane(SIRS, starts=[[1.9, 0.1, 0], [0.9, 0.1, 0]])
    assert ax.texts[-1].get_text() == "projection" and len(points(ax, "line of equilibria"))


def test_two_frequencies_are_drawn_only_where_they_add_up_to_one():
    ax = pm.plot_phase_plane(GAME)
    assert np.concatenate([line.get_xydata() for line in ax.lines]).sum(axis=1) == pytest.approx(1)
    arrows = [(note.xy[0], note.xy[0] - note.xyann[0]) for note in ax.texts[:-1]]
    assert arrows and all(np.sign(step) == np.sign(0.5 - h) for h, step in arrows)
    h, rate = points(pm.plot_phase_plane(GAME, variables=["h"]), "_rate").T
    assert rate == pytest.approx(h * (1 - h) * (1 - 2 * h))


def test_an_orbit_that_stops_between_two_epidemics_says_so():
    rates = {"S": "mu - b*S*I - mu*S", "E": "b*S*I - (s + mu)*E", "I": "s*E - (g + mu)*I"}
    model = pm.Model(rates, {"mu": 1 / 25550, "b": 2 / 3, "g": 1 / 3, "s": 0.5}, initial=[1, 0, 1e-6])
    assert "only until t =" in pm.plot_phase_plane(model).texts[-1].get_text()
    assert not pm.plot_phase_plane(PREY).texts
