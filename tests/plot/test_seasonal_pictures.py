"""Pictures of models with time."""

import pytest

import popmodels as pm


@pytest.mark.parametrize("others", [{}, {"y": "x - y"}])
def test_the_explorer_shows_orbits_and_says_why_there_are_no_equilibria(others):
    explorer = pm.explore(pm.Model({"x": "x*(1 + cos(2*pi*t/T) - x)", **others}, {"T": 2}, period=2))
    explorer.sliders["T"].value = 3
    assert explorer.model.period == 3 and explorer.run.attrs["t_end"] == 40
    assert "depend on time" in explorer.snapshot().axes[1].texts[-1].get_text()
    assert all("depend on time" in frame["note"] for frame in explorer.frames()["frames"])
