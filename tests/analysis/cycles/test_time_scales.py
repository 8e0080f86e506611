"""Cycles of models whose time scales lie far apart."""

import pytest

import popmodels as pm
from popmodels.analysis.cycles.follow import follow_cycles
from popmodels.analysis.tracing.point import Point

PLAIN = pm.Model({"n": "n*(1 - n/k) - p*n/(n + 1)", "p": "p*(2*n/(n + 1) - 1)"}, {"k": 4})


@pytest.mark.parametrize("speed", [1e7, 1e9])
def test_a_fast_variable_changes_neither_a_cycle_nor_its_branch(speed):
    """The share z of predators that are handling prey settles at once to Holling's n/(n + 1)."""
    model = pm.Model({"n": "n*(1 - n/k) - p*z", "p": "p*(2*z - 1)", "z": "e*(n*(1 - z) - z)"}, {"k": 4, "e": speed})
    expected, cycle = pm.limit_cycle(PLAIN, [1, 1]), pm.limit_cycle(model, [1, 1, 0.5])
    assert cycle.stable and not cycle.note
    assert cycle.multipliers == pytest.approx([*expected.multipliers, 0], abs=1e-5)

    hopf = Point("hopf", {"k": 3.0}, {"n": 1.0, "p": 4 / 3, "z": 0.5}, omega=3**-0.5)
    (branch,), points = follow_cycles(model, "k", (2, 4), [hopf])
    assert branch.end == "range" and branch.stable.all() and not points and not branch.note
    assert branch.period[-1] == pytest.approx(expected.period, rel=1e-5)


@pytest.mark.filterwarnings("error")
def test_a_hopeless_branch_is_given_up_with_a_note():
    """These cycles start with a period of 11,000 years, and explode within 1e-9 of their Hopf point."""
    rates = {
        "S": "mu*N - b*S*I/N - mu*S",
        "E": "b*S*I/N - (s + mu)*E",
        "I": "s*E - (g + mu)*I - r*I/(1 + a*I)",
    }
    values = {"mu": 4e-5, "N": 1e6, "b": 0.5, "g": 0.1, "s": 0.2, "r": 0.1, "a": 0.01}
    diagram = pm.bifurcations(pm.Model(rates, values, initial=[9e5, 1, 1]), "b", (0.05, 1))
    assert {"transcritical", "hopf"} <= {point.kind for point in diagram.points}
    (branch,) = diagram.cycles
    assert not branch.finished and not diagram.complete and any("unfinished" in note for note in diagram.notes)
    assert len(branch.period) < 200
