"""Three generated models of each family. ``make cross-examine`` runs a thousand."""

import pytest
from examination import examine
from plausible import FAMILIES

import popmodels as pm

SEED = 0


@pytest.mark.parametrize("number", range(3 * len(FAMILIES)))
def test_no_tool_is_wrong_or_crashes(number):
    verdicts = examine(SEED, number)
    assert {tool: found for tool, found in verdicts.items() if found[0] in ("wrong", "crash")} == {}
    assert verdicts["simulate"][0] == verdicts["equilibria"][0] == "right"


@pytest.mark.parametrize("tool", ["simulate", "equilibria", "outcomes"])
def test_a_tool_that_solves_a_slightly_different_model_is_caught(tool, monkeypatch):
    honest = getattr(pm, tool)

    def misread(model, *arguments, **options):
        return honest(model.with_parameters(H=1.01 * model.parameters["H"]), *arguments, **options)

    monkeypatch.setattr(pm, tool, misread)
    host_and_vector = [family.__name__ for family in FAMILIES].index("vector_borne")
    assert examine(SEED, host_and_vector, [tool])[tool][0] == "wrong"
