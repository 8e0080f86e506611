"""Generated models on which a tool was once wrong, or could not tell."""

import pytest
from examination import examine
from plausible import draw

import popmodels as pm


@pytest.mark.parametrize(
    ("seed", "number", "tool"),
    [
        pytest.param(101, 46, "outcomes", id="a stiff cycle has its least period"),
        pytest.param(102, 404, "outcomes", id="so has one whose laps were miscounted"),
        pytest.param(103, 226, "outcomes", id="or counted with the crossings of noise"),
        pytest.param(103, 200, "bifurcations", id="fast exchange does not hide a ratio-dependent origin"),
        pytest.param(103, 580, "outcomes", id="deep troughs of one depth are no loop of saddles"),
        pytest.param(104, 206, "equilibria", id="a faded species makes no line of equilibria"),
        pytest.param(104, 542, "equilibria", id="nor does one with an Allee effect"),
        pytest.param(106, 149, "bifurcations", id="an empty class takes its unit from its total"),
        pytest.param(101, 17, "invasion", id="a closed epidemic is not permanent"),
        pytest.param(102, 89, "bifurcations", id="a fold is listed once"),
        pytest.param(102, 1, "bifurcations", id="a slow invader's cycles are no neutral family"),
        pytest.param(1, 388, "outcomes", id="an epidemic fades beside a class that is empty already"),
    ],
)
def test_it_is_right(seed, number, tool):
    assert examine(seed, number, [tool]) == {tool: ("right", "")}


def test_a_hopf_point_on_a_line_of_equilibria_is_no_transcritical_point():
    case = draw(103, 25)
    diagram = pm.bifurcations(case.model, case.parameter, case.span)
    on_a_cycle, *on_the_line = diagram.points
    assert [point.kind for point in on_the_line] == ["transcritical", "hopf", "transcritical"]
    # The second predator invades the first one's cycle. SciPy gives it a mean growth rate of -5e-8 at this value.
    assert on_a_cycle.kind == "transcritical" and round(on_a_cycle.parameters["mP"], 7) == 0.0481147
