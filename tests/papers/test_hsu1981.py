"""Hsu's model at our default parameters, against a separate computation in exact arithmetic."""

import numpy as np
import pytest

import popmodels as pm
from popmodels.papers import bundled
from popmodels.papers.hsu1981 import MODEL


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
