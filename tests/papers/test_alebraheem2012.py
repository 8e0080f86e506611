"""The numbers of Alebraheem and Abu-Hasan (2012) and our counterexamples, against a separate computation."""

import math

import numpy as np
import pytest
from numpy.polynomial import Polynomial

import popmodels as pm
from popmodels.compendium.printed import Printed
from popmodels.papers import bundled, published
from popmodels.papers.alebraheem2012 import ABBREVIATIONS, FORMULAS, MODEL, PRINTED, windows

SOURCE = published("alebraheem2012")
BISTABLE = MODEL.with_parameters(alpha=1.8, beta=15, u=0.069, w=0.056, h1=1.6, h2=0.7, c1=0.94, c2=1.8, e1=1.3, e2=0.69)
TWO_WINDOWS = MODEL.with_parameters(alpha=30, beta=20, u=0.3, w=0.04, h1=0.9, h2=2, c1=0.04, c2=0.6, e2=0.3)


def limit(model):
    fate = pm.outcomes(model, progress=False)
    assert fate.regime == "equilibrium"
    return [float(fate[name]) for name in "xyz"]


def invasion_rates(p):
    """Each predator's growth rate at its rival's equilibrium, from the paper's quadratics. None if there is none."""
    x, rates = Polynomial([0, 1]), []
    predators = [[p[name] for name in names.split()] for names in ("alpha h1 e1 u c1", "beta h2 e2 w c2")]
    for (a, h, e, death, _), (a2, h2, e2, death2, c) in (predators, predators[::-1]):
        resident = (1 - x) * (1 + h * a * x) / a
        prey = (e * a * (x - resident) - death * (1 + h * a * x)).trim().roots().max()
        rates.append(e2 * a2 * prey / (1 + h2 * a2 * prey) - death2 - c * resident(prey) if prey < 1 else None)
    return rates


@pytest.mark.parametrize(
    ("figure", "expected"),
    [
        ("1", (0.648862, 0.152507, 0.091744)),
        ("2", (0.542936, 0.325400, 0)),
        ("3", (0.731029, 0, 0.180100)),
        ("4", (0.700677, 0.116589, 0.090874)),
        ("5", (0.580519, 0, 0.280628)),
        ("6", (0.752875, 0.176196, 0)),
    ],
)
def test_the_six_runs(figure, expected):
    run = SOURCE["figures"][figure]
    model = MODEL.with_parameters(e1=run["e1"], e2=run["e2"])
    found = limit(model)
    assert found == pytest.approx(expected, abs=1e-6)
    assert [name for name, value in zip("xyz", found, strict=True) if value > 0] == run["survivors"]
    assert pm.invasion_graph(model).permanent is (len(run["survivors"]) == 3)


@pytest.mark.parametrize(
    ("name", "fixed", "expected"), [("e1", {}, (0.550392, 1.549402)), ("e2", {"e1": 0.68}, (0.586008, 1.317963))]
)
def test_the_windows_of_persistence(name, fixed, expected):
    model = MODEL.with_parameters(**fixed)
    (window,) = windows(model, name)
    assert window == pytest.approx(expected, abs=1e-6)
    points = pm.bifurcations(model, name, (0.5, 2), cycles=False).points
    assert [point.parameters[name] for point in points] == pytest.approx(window, abs=1e-9)


def test_a_window_may_be_missing_endless_or_one_of_two():
    assert windows(MODEL.with_parameters(e2=0.4)) == windows(BISTABLE) == []
    assert [hi for _, hi in windows(MODEL.with_parameters(e2=2))] == [math.inf]
    np.testing.assert_allclose(windows(TWO_WINDOWS), [(0.303274, 0.369133), (4.593525, math.inf)], atol=1e-6)


@pytest.mark.parametrize("zeros", [(), ("h1", "c2"), ("h1", "h2", "c1", "c2")])
def test_windows_are_where_both_invasion_rates_are_positive(zeros):
    rng, inside = np.random.default_rng(len(zeros)), 0
    for _ in range(12):
        p = {name: value * 10 ** rng.uniform(-1, 1) for name, value in TWO_WINDOWS.parameters.items()}
        p |= dict.fromkeys(zeros, 0)
        found = windows(MODEL.with_parameters(**p))
        near = [end * factor for window in found for end in window if end < math.inf for factor in (0.9999, 1.0001)]
        for e1 in [*np.logspace(-3, 4, 15), *near]:
            both = all(rate is not None and rate > 0 for rate in invasion_rates(p | {"e1": e1}))
            assert both == any(lo < e1 < hi for lo, hi in found), (p, e1)
            inside += both
    assert inside > 10


def test_a_predator_that_cannot_invade_survives():
    graph = pm.invasion_graph(BISTABLE)
    assert graph.community("x", "z").rates["y"] > 0 > graph.community("x", "y").rates["z"]
    assert limit(BISTABLE) == pytest.approx((0.198478, 0.056494, 0.151491), abs=1e-6)
    assert sorted(e.stability for e in pm.equilibria(BISTABLE) if len(e.present) == 3) == ["saddle", "stable"]


def test_the_less_efficient_predator_survives_or_even_wins():
    assert limit(MODEL.with_parameters(e1=0.6)) == pytest.approx((0.709047, 0.040810, 0.156461), abs=1e-6)
    assert limit(MODEL.with_parameters(e1=0.45, e2=0.46)) == pytest.approx((0.925595, 0.053114, 0), abs=1e-6)


def test_a_predator_survives_beside_a_rival_ten_times_as_efficient():
    assert limit(MODEL.with_parameters(e1=1, e2=10)) == pytest.approx((0.421651, 0.008900, 0.378179), abs=1e-6)


@pytest.mark.parametrize("number", [6, 7, 9, 12, 13, 15, 18, 19])
def test_the_two_tables_of_formulas_agree(number):
    condition = Printed(FORMULAS, where=ABBREVIATIONS)[f"({number})"]
    assert (condition.lhs - condition.rhs - Printed({"gap": PRINTED[number]})["gap"]).cancel() == 0


def test_the_invasion_graph_draws_the_deciding_invasions():
    ax = pm.invasion_graph(BISTABLE).plot(whole=True)
    for_y, for_z = invasion_rates(BISTABLE.parameters)[::-1]
    assert for_y > 0 > for_z
    assert {"all species", f"{for_y:+.3g}", f"{for_z:+.3g}"} <= {text.get_text() for text in ax.texts}
    assert {"the last species invades", "the last species declines"} <= set(ax.get_legend_handles_labels()[1])


def test_three_species_cycle_although_each_pair_settles():
    model = MODEL.with_parameters(alpha=11, beta=11, u=0.02, w=0.03, h1=1.5, h2=0.2, c1=0.06, c2=0.09, e1=0.5, e2=0.2)
    assert all(pm.outcomes(model, {absent: 0}, progress=False).regime == "equilibrium" for absent in "yz")
    cycle = pm.limit_cycle(model)
    assert cycle.stable and min(cycle.minimum.values()) > 0 and cycle.period == pytest.approx(19.9659, abs=1e-4)


def test_the_defaults_and_the_example_file_are_figure_1():
    first = SOURCE["figures"]["1"]
    assert dict(MODEL.parameters) == {**SOURCE["parameters"], "e1": first["e1"], "e2": first["e2"]}
    assert dict(MODEL.initial) == SOURCE["initial"]
    assert pm.load(bundled("data/models/alebraheem2012.toml")) == MODEL
