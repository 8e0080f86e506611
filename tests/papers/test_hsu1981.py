"""Hsu's model at our default parameters, against a separate computation in exact arithmetic."""

import numpy as np
import pytest
from sympy import Eq

import popmodels as pm
from popmodels.compendium.printed import Printed
from popmodels.papers import bundled
from popmodels.papers.hsu1981 import ABBREVIATIONS, FORMULAS, MODEL


def test_the_saddle_between_two_stable_states():
    found = {e.present: e for e in pm.equilibria(MODEL)}
    saddle = found["R", "N1", "N2"]
    np.testing.assert_allclose(list(saddle.state.values()), np.array([140, 11, 18]) / 43, rtol=1e-12)
    np.testing.assert_allclose(saddle.eigenvalues, [0.612239, -0.46891 + 1.492923j, -0.46891 - 1.492923j], atol=1e-6)
    assert [found["R", name].stability for name in ("N1", "N2")] == ["stable", "stable"]


def test_the_threshold_is_that_of_the_proof():
    (point,) = pm.bifurcations(MODEL, "alpha21", (0, 5)).points
    assert (point.kind, point.parameters["alpha21"]) == ("transcritical", pytest.approx(10 / 7, abs=1e-9))
    assert all(len(e.present) < 3 for e in pm.equilibria(MODEL.with_parameters(alpha21=1)))


def test_the_example_file_is_this_model():
    assert pm.load(bundled("data/models/hsu1981.toml")) == MODEL


def test_every_claim_is_proved_for_all_parameters():
    record = pm.read_results(bundled("data/results/hsu1981/results.json"))
    assert len(record["claims"]) == 11 and {each["basis"] for each in record["claims"] + record["findings"]} == {
        "proved"
    }


def test_the_abbreviated_formulas_give_the_saddle_and_the_threshold():
    printed = Printed(FORMULAS, where=ABBREVIATIONS)
    for claim in (Eq(43 * printed["R_c"], 140), Eq(43 * printed["N_1c"], 11), Eq(43 * printed["N_2c"], 18)):
        assert pm.prove(claim, at=MODEL.parameters).holds
    critical = {**MODEL.parameters, "alpha21": "10/7"}
    assert pm.prove(Eq(printed["xi_low"], printed["xi_high"]), at=critical).holds
