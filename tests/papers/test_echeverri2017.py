"""The numbers of Echeverri, Giraldo and Zarrazola (2017), from the general tools and from the paper's formulas."""

import numpy as np
import pytest
from pytest import approx

import popmodels as pm
from popmodels.compendium.parameters import checked
from popmodels.compendium.printed import Printed
from popmodels.papers import bundled, published
from popmodels.papers import echeverri2017 as paper
from popmodels.papers.echeverri2017 import MODEL, formula, slope, value

K1, K2 = 2.325054, 2.383186
CYCLE_ENDS = {"x1": 2.440469, "x2": 2.398337}
CAPTION = published("echeverri2017")["figure-3"]
S, g = formula("S"), formula(paper.GROWTH.format(S="S"))
p = formula(paper.RESPONSE.format(S="S", alpha="alpha"))


@pytest.fixture(scope="module")
def diagram():
    return pm.bifurcations(MODEL, "K", (2.2, 2.5))


def test_the_model_file_is_the_model():
    loaded = pm.load(bundled("data/models/echeverri2017.toml"))
    assert (loaded.equations, loaded.parameters, loaded.initial) == (MODEL.equations, MODEL.parameters, MODEL.initial)


def test_the_death_rates():
    assert [value("p1"), value("p2")] == [approx(0.895665, abs=1e-6), approx(1, abs=1e-11)]
    assert value("threshold", alpha=0.872916, d=1) == approx(0.6, abs=1e-6)
    assert all(MODEL.parameters[name] == CAPTION[name] for name in ("A", "B", "C", "gamma", "lam", "alpha1"))


def test_the_rounded_values_have_no_line_of_equilibria():
    typed = {name: value for name, value in CAPTION.items() if name not in ("K1", "K2")}
    found = pm.equilibria(pm.Model(paper.equations(paper.GROWTH, paper.RESPONSE, ("d1", "d2")), {**typed, "K": 2}))
    assert not found.continua and [e.present for e in found if e.stability == "stable"] == [("S", "x2")]
    assert len(pm.equilibria(MODEL.with_parameters(K=2)).continua) == 1


def test_the_mixed_derivative_changes_sign_at_the_golden_section():
    mixed, densities = g.diff(S).diff(formula("K")), (5**0.5 - 1) * np.array([0.999, 1.001])
    assert np.sign(value(mixed, S=densities, K=2)).tolist() == [1, -1]
    assert value(mixed, S=densities, K=2) == approx(value("d2g/dSdK", S=densities, K=2))


def test_the_zip_follows_the_printed_formula_but_not_the_printed_interval():
    zip_ = pm.zip_bifurcation(MODEL, "K", (2.2, 2.5))
    assert [point.parameters["K"] for point in zip_.points] == approx([K1, K2], abs=1e-6)
    assert zip_.at(2.35).point == approx({"S": 0.6, "x1": 1.110907, "x2": 1.285761}, abs=1e-6)
    for name in ("x1", "x2"):
        assert zip_.state[name] == approx(value(f"{name}(K)", K=zip_.values), abs=1e-8)
    assert zip_.leaves.parameters["K"] == approx(CAPTION["K1"], abs=1e-4) and not zip_.at(CAPTION["K2"]).stable.any()


def test_both_hopf_points_are_supercritical(diagram):
    hopf = [point for point in diagram.points if point.kind == "hopf"]
    expected = [(K1, 1.099038, -0.156344), (K2, 1.073337, -0.113088)]
    for i, point, numbers in zip((2, 1), hopf, expected, strict=True):
        K = point.parameters["K"]
        assert (K, point.omega, point.l1) == approx(numbers, abs=1e-6)
        assert (point.state[f"x{i}"], point.omega) == approx((value(f"P{i}", K=K), value(f"frequency {i}", K=K)))


@pytest.mark.parametrize("seed", range(6))
def test_the_printed_formulas_hold_at_other_parameters(seed):
    rng = np.random.default_rng(seed)
    given = {name: 10 ** rng.uniform(-1, 1) for name in MODEL.parameters} | ({"B": 0} if seed == 0 else {})
    model, lam = MODEL.with_parameters(**given), given["lam"]
    points = pm.bifurcations(model, "K", (2.6 * lam, 5.6 * lam), cycles=False).points
    assert [point.kind for point in points] == ["hopf", "hopf"]
    for point in points:
        i, at = 1 if point.state["x1"] else 2, model.with_parameters(**point.parameters)
        assert value(f"real part {i}", at) == approx(0, abs=1e-8) and point.omega == approx(value(f"frequency {i}", at))
        G = value(paper.floquet_quantity(S * g, p), at, S=lam, alpha=given[f"alpha{i}"])
        assert (point.l1 > 0) == (G > 0) == (given[f"alpha{i}"] > 2.912585 * lam)


def test_the_hopf_bifurcation_turns_subcritical_for_a_larger_alpha():
    (point,) = pm.bifurcation_curves(MODEL, {"alpha1": (1, 3), "K": (2, 3)}).points
    assert point.kind == "bautin" and point.parameters == approx({"alpha1": 1.747551, "K": 2.623696}, abs=1e-6)


@pytest.mark.parametrize(("predator", "other"), [("x1", "x2"), ("x2", "x1")])
def test_the_cycles_end_where_an_outbreak_first_wipes_out_the_prey(diagram, predator, other):
    (branch,) = (branch for branch in diagram.cycles if branch.maximum[predator].any())
    end = branch.parameter[-1]
    assert branch.end == "infinite-period" and end == approx(CYCLE_ENDS[predator], abs=1e-6)
    assert (branch.stable == (predator == "x1")).all()  # predator 1 invades the other's cycle
    for K in (end - 1e-6, end + 1e-6):
        run = pm.simulate(MODEL.with_parameters(K=K), 90, {"S": K, predator: 1e-9, other: 0})
        assert (run.S[-1] == 0) == (end < K)


def test_enrichment_leaves_predator_1_alone_and_then_nobody():
    cycle = pm.limit_cycle(MODEL.with_parameters(K=2.4), [0.7, 0.3, 2])
    assert cycle.stable and cycle.maximum["x2"] == 0 < cycle.minimum["x1"]
    run = pm.simulate(MODEL.with_parameters(K=2.6), 40, [0.7, 1, 1])
    assert run.extinction_time.sel(species="S") == approx(4.962091, abs=1e-6)
    assert run.S[-1] == 0 and run.x1[-1] + run.x2[-1] < 1e-12


def test_the_formulas_that_are_shown_are_those_that_are_evaluated():
    printed = Printed(paper.FORMULAS)
    assert (printed["g"], printed["p"]) == (g, p)
    for label in ("(7)", "(8)", "(9)"):
        assert (printed[label].lhs - printed[label].rhs - formula(label)).expand() == 0


def test_a_slope_is_the_derivative():
    at = {"S": np.array([0.01, 0.6, 30]), "alpha": 0.7}
    assert value(slope(g, "S", "K"), **at) == approx(value(g.diff(S, formula("K")), **at))
    assert value(slope(p, "alpha"), **at) == approx(value(p.diff(formula("alpha")), **at))


def test_each_end_loses_its_stability_where_the_elasticities_meet():
    for i, K in [(2, K1), (1, K2)]:
        assert value("1 + lam*g_S/g", K=K) == approx(value(f"lam*p{i}_S/p{i}"), abs=1e-6)


@pytest.mark.parametrize("K", [1, 2.35, 10])
def test_the_prey_is_wiped_out_beyond_the_proved_ratio(K):
    kappa = value(p, S=K, alpha=1) / K**0.5
    predators = 1.001 * 0.6**0.5 * (CAPTION["gamma"] + 2 * value("p1")) / kappa
    assert pm.simulate(MODEL.with_parameters(K=K), 10, [0.6, predators, 0]).S[-1] == 0


def test_a_start_that_lasts_at_the_beginning_of_the_window_crashes_later_in_it():
    run = pm.simulate(MODEL.with_parameters(K=2.41), 100, [0.7, 0.3, 2])
    assert run.extinction_time.sel(species="S") == approx(71.25, abs=0.01)


def test_the_stored_verdicts_rest_on_proofs():
    claims = {c["id"]: c for c in pm.read_results(bundled("data/results/echeverri2017/results.json"))["claims"]}
    assert [id for id, c in claims.items() if c["basis"] not in ("proved", "certified")] == ["enrichment"]
    assert (claims["theorem-4.1"]["basis"], claims["hopf-subcritical"]["basis"]) == ("proved", "certified")
    assert claims["floquet-sign"]["counted_with"] == "hopf-subcritical"


def test_birth_rates_must_be_positive():
    assert checked(paper, {"B": 0})["B"] == 0 and checked(paper, {"C": -0.5})["C"] == -0.5
    for given in ({"C": -0.9}, {"B": 0, "C": 0}):
        with pytest.raises(pm.ModelError, match="Parameter C must make"):
            checked(paper, given)
