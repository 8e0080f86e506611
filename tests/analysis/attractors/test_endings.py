"""The classifier on single runs, as limit_cycle, the invasion graph and the report use it."""

import numpy as np
import pytest

import popmodels as pm
from popmodels.analysis.attractors.endings import endings
from popmodels.compendium.report import EXAMPLE
from popmodels.papers.classics import MAY_LEONARD
from popmodels.solve.trajectory import integrate


def ending(model, start, **options):
    return endings(model, np.array([start], float), 1e-8, 50_000, **options)[0]


@pytest.mark.parametrize(
    ("model", "start", "regime"),
    [
        (EXAMPLE, [2, 0.1, 0.5], "equilibrium"),
        (EXAMPLE, [1, 1, 0.1], "cycle"),
        (MAY_LEONARD.with_parameters(alpha=0.8, beta=1.3), [0.6, 0.3, 0.1], "irregular"),
        (pm.Model({"x": "1"}, domain="x < 2"), [1], "left-domain"),
        (pm.Model({"x": "x^2"}), [1], "blow-up"),
    ],
)
def test_a_single_run_ends_as_it_does_in_outcomes(model, start, regime):
    alone, among = ending(model, start), pm.outcomes(model, dict(zip(model.variables, start, strict=True)))
    assert alone.regime == among.regime == regime
    assert alone.survives.tolist() == among.survives.values.tolist()
    assert alone.cut_short == (regime in ("left-domain", "blow-up"))
    if regime in ("equilibrium", "cycle"):
        assert alone.mean == pytest.approx([among[name].item() for name in model.variables], rel=1e-3)


def test_the_point_lies_on_the_cycle():
    found = ending(EXAMPLE, [1, 1, 0.1])
    assert found.period == pytest.approx(13.078099, abs=2e-6) and found.point[2] == -np.inf and found.turns
    assert integrate(EXAMPLE, found.point, found.period, internal=True).u == pytest.approx(found.point, abs=1e-6)
    assert found.high == pytest.approx([*pm.limit_cycle(EXAMPLE).maximum.values()], rel=1e-3)


def test_an_unresolved_run_says_why():
    assert ending(pm.Model({"x": "x*(x - 1)"}), [1]).poised
    assert ending(pm.Model({"x": "1 - 2*heav(x - 1)"}), [0.2]).stuck
    assert ending(pm.Model({"x": "1"}), [1]).note == "x grows without bound"
    creeping = ending(pm.Model({"x": "1"}), [1], horizon=10)
    assert creeping.regime == "unresolved" and not (creeping.poised or creeping.stuck or creeping.turns)


def test_a_horizon_ends_a_run_that_is_too_slow_to_judge():
    at_hopf = EXAMPLE.with_parameters(K=3)
    brief, full = ending(at_hopf, [1, 1, 0], horizon=100), ending(at_hopf, [1, 1, 0])
    assert brief.regime == full.regime == "unresolved" and 100 < brief.t < full.t / 10
