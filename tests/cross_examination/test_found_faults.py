"""Generated models on which a tool was once wrong, or could not tell."""

import pytest
from examination import examine


@pytest.mark.parametrize(
    ("seed", "number", "tool"),
    [
        pytest.param(101, 46, "outcomes", id="a stiff cycle has its least period"),
        pytest.param(102, 404, "outcomes", id="so has one whose laps were miscounted"),
        pytest.param(101, 17, "invasion", id="a closed epidemic is not permanent"),
        pytest.param(102, 89, "bifurcations", id="a fold is listed once"),
        pytest.param(102, 1, "bifurcations", id="a slow invader's cycles are no neutral family"),
    ],
)
def test_it_is_right(seed, number, tool):
    assert examine(seed, number, [tool]) == {tool: ("right", "")}
