"""Seeded checks that a diagram depends neither on order nor on units, and agrees with `equilibria`."""

import re
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from pytest import approx

import popmodels as pm

FAMILIES = {
    "intraguild": (
        {
            "R": "R*(1 - R/a) - 2*R*N/(1 + b*R) - R*P",
            "N": "N*(1.4*R/(1 + b*R) - c - P)",
            "P": "P*(0.3*R + 0.5*N - d)",
        },
        {"a": 3, "b": 0.7, "c": 0.2, "d": 0.3},
    ),
    "bazykin with immigration": (
        {"R": "R - R*N/(1 + a*R) - b*R^2 + c", "N": "N*(R/(1 + a*R) - 1 - d*N)"},
        {"a": 0.5, "b": 0.02, "c": 0.01, "d": 0.1},
    ),
    "treated epidemic": (
        {"R": "1 - a*R*P - 0.1*R + b*P/(1 + c*P)", "N": "a*R*P - 1.1*N", "P": "N - d*P - b*P/(1 + c*P)"},
        {"a": 0.3, "b": 2, "c": 5, "d": 0.4},
    ),
}
CASES = [(name, seed) for name in FAMILIES for seed in range(5)]


def draw(name, seed):
    equations, typical = FAMILIES[name]
    rng = np.random.default_rng(seed)
    parameters = {key: float(f"{value * rng.lognormal(0, 0.4):.3g}") for key, value in typical.items()}
    return equations, parameters, (typical["a"] / 50, typical["a"] * 3)


@pytest.mark.parametrize(("name", "seed"), CASES)
def test_points_do_not_move_when_variables_are_reordered_and_rescaled(name, seed):
    equations, parameters, span = draw(name, seed)
    factors = {"R": 1e4, "N": 1e-4, "P": 1}
    scaled = {
        variable: f"{factors[variable]}*(" + re.sub("[RNP]", lambda m: f"({m[0]}/{factors[m[0]]})", rate) + ")"
        for variable, rate in reversed(equations.items())
    }
    plain, other = (pm.bifurcations(pm.Model(e, parameters), "a", span, cycles=False) for e in (equations, scaled))
    assert plain.points and len(plain.branches) == len(other.branches) and not plain.notes + other.notes
    for first, second in zip(plain.points, other.points, strict=True):
        assert (second.kind, second.parameters) == (first.kind, approx(first.parameters, abs=1e-9))
        assert {key: value / factors[key] for key, value in second.state.items()} == approx(first.state, abs=1e-7)
        if first.omega:
            assert second.omega == approx(first.omega) and np.sign(second.l1) == np.sign(first.l1)


@pytest.mark.parametrize(("name", "seed"), CASES)
def test_number_and_stability_between_points_agree_with_equilibria(name, seed):
    equations, parameters, span = draw(name, seed)
    model = pm.Model(equations, parameters)
    diagram = pm.bifurcations(model, "a", span, cycles=False)
    for left, right in pairwise(sorted({*span, *(point.parameters["a"] for point in diagram.points)})):
        for value in np.random.default_rng(seed).uniform(left, right, 2):
            crossings = Counter(
                (branch.present, *set(branch.stability[i : i + 2]) - {"non-hyperbolic"})
                for branch in diagram.branches
                for i in np.flatnonzero(np.diff(branch.parameter > value))
            )
            assert crossings == Counter((e.present, e.stability) for e in pm.equilibria(model.with_parameters(a=value)))
