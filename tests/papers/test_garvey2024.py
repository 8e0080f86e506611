"""Garvey and Fowler's two models, against a separate computation and the paper's formulas."""

import numpy as np
import pytest

import popmodels as pm
from popmodels.compendium.parameters import checked
from popmodels.papers import bundled, garvey2024
from popmodels.papers.classics import MAY_LEONARD
from popmodels.papers.garvey2024 import (
    MODEL,
    community,
    competitors,
    draw,
    foragers,
    rivals,
    sizes,
    spectrum,
    steady_resources,
    with_dials,
)


def interior(model):
    return [e for e in pm.equilibria(model) if e.present == model.variables]


def test_the_default_community():
    (e,) = interior(MODEL)
    np.testing.assert_allclose(
        list(e.state.values()), [0.09444, 7.245125, 1.262554, 0.219462, 0.804122, 0.014577], atol=1e-6
    )
    assert e.eigenvalues[0].real == pytest.approx(-0.300633, abs=1e-6)


def test_one_species_on_one_resource_rests_at_the_golden_ratio():
    (e,) = interior(foragers([1], [1], [[1]], [[1]]))
    np.testing.assert_allclose(list(e.state.values()), (5**0.5 - 1) / 2, rtol=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_only_coexistence_is_stable_and_it_obeys_the_corrected_linearisation(seed):
    p = draw(3, 2, np.random.default_rng(seed), decades=4)
    found = pm.equilibria(foragers(**p))
    *partial, whole = sorted(found, key=lambda e: len(e.present))
    assert found.complete
    assert [e.eigenvalues[0].real > 0 for e in partial] == [True] * 7
    N, R = np.split(np.array(list(whole.state.values())), [3])
    np.testing.assert_allclose([*N, *R], [*p["gamma"] @ R, *p["lam"] / (p["lam"] + p["beta"] @ N)], rtol=1e-10)
    rho = np.diag(p["rho"])
    linear = np.block([[-rho, rho @ p["gamma"]], [-np.diag(R) @ p["beta"], -np.diag(p["lam"] / R)]])
    np.testing.assert_allclose(
        np.sort_complex(whole.eigenvalues), np.sort_complex(np.linalg.eigvals(linear)), rtol=1e-8
    )
    assert -whole.eigenvalues[0].real > (1 / (1 / p["lam"] + 1 / (R * p["rho"].min()))).min()


@pytest.mark.parametrize(("n", "m"), [(4, 2), (30, 1), (20, 30)])
def test_the_worst_ratio_to_coexistence_falls_to_one(n, m):
    rng = np.random.default_rng(n)
    model = community(n, m, rng)
    (e,) = interior(model)
    run = pm.simulate(model, np.append(0, np.geomspace(1e-4, 1e3, 100)), 10 ** rng.uniform(-3, 2, n + m))
    distance = np.max([abs(np.log(run[name].values / value)) for name, value in e.state.items()], axis=0)
    assert np.diff(distance).max() < 1e-8
    assert distance[-1] < 1e-8


@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 2), (2, 3)])
def test_the_stacked_formulas_agree_with_the_equilibria_of_each_community(n, m):
    stack = draw(n, m, np.random.default_rng(n), decades=4, stack=(4,))
    for i, (stock, eigenvalues) in enumerate(zip(steady_resources(stack), spectrum(stack), strict=True)):
        (e,) = interior(foragers(**{name: values[i] for name, values in stack.items()}))
        np.testing.assert_allclose(stock, list(e.state.values())[n:], rtol=1e-9)
        np.testing.assert_allclose(eigenvalues, np.sort_complex(e.eigenvalues), rtol=1e-7)


def test_the_steady_resources_are_found_at_the_most_extreme_rates_allowed():
    rates = draw(6, 5, np.random.default_rng(0), decades=12, stack=(200,))
    stock = steady_resources(rates)
    pressure = (rates["beta"] @ rates["gamma"] @ stock[..., None])[..., 0]
    np.testing.assert_allclose(stock, rates["lam"] / (rates["lam"] + pressure), rtol=1e-10)


def test_the_dials_multiply_consumption_and_renewal():
    (dialled,) = interior(with_dials(MODEL).with_parameters(s=3, renewal=5))
    (scaled,) = interior(MODEL.with_parameters(beta=3 * MODEL.parameters["beta"], lam=5 * MODEL.parameters["lam"]))
    assert dict(dialled.state) == pytest.approx(dict(scaled.state))


@pytest.mark.parametrize(("alpha", "stable"), [(0.5, True), (3, False)])
def test_two_equal_rivals_have_a_state_that_is_stable_only_if_they_are_weak(alpha, stable):
    exists, eigenvalues = rivals(2, 20, alpha, alpha, np.random.default_rng(0))
    assert exists.all()
    assert ((eigenvalues[:, -1].real < 0) == stable).all()


def test_weak_classical_competitors_coexist_and_strong_ones_do_not():
    kinds = [interior(competitors(np.where(np.eye(3), 1, alpha)))[0].stability for alpha in (0.1, 10)]
    assert kinds == ["stable", "saddle"]


def test_strong_competitors_may_have_no_coexistence_state():
    alpha = [[1, 10, 10], [100, 1, 100], [100, 100, 1]]
    assert np.linalg.solve(alpha, np.ones(3))[0] == pytest.approx(-0.042654, abs=1e-6)
    assert pm.equilibria(competitors(alpha)).complete
    assert not interior(competitors(alpha))


def test_the_pairwise_sum_of_eigenvalues():
    alpha, rho = np.array([[1, 2, 3], [3, 1, 2], [2.5, 2, 1]]), np.array([1, 0.5, 0.2])
    (e,) = interior(competitors(alpha, rho))
    weights = rho * list(e.state.values())
    assert np.poly(e.eigenvalues)[2] == pytest.approx(
        np.triu(np.outer(weights, weights) * (1 - alpha * alpha.T), 1).sum()
    )
    assert e.eigenvalues[0].real > 0


def test_may_and_leonard_have_a_family_of_cycles_and_beyond_it_deep_troughs():
    ring = MAY_LEONARD.with_parameters(beta=1.2)
    inner, outer = (pm.limit_cycle(ring, start) for start in ([0.45, 0.33, 0.22], [0.6, 0.3, 0.1]))
    assert (inner.neutral, outer.neutral) == (True, True)
    assert inner.period < outer.period - 1
    run = pm.simulate(MAY_LEONARD, [0, 1000])
    late = [np.log10(run[name][-1].item()) for name in MAY_LEONARD.variables]
    np.testing.assert_allclose(late, [-21.37518, 0, -17.55336], atol=1e-5)


@pytest.mark.parametrize(
    ("given", "expected"),
    [({}, (4, 2)), ({"rho": [1]}, (1, 2)), ({"n": 200, "lam": "[1, 2, 3]"}, (200, 3)), ({"beta": [[1, 0, 2]]}, (3, 1))],
)
def test_arrays_set_the_sizes(given, expected):
    assert sizes(checked(garvey2024, given)) == expected


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"rho": [1, 2], "beta": [[1, 2, 3]]}, "beta is for 3 species, but rho is for 2"),
        ({"beta": [[1, 2]], "gamma": [[1, 2]]}, "gamma is for 1 species, but beta is for 2"),
        ({"lam": [1], "gamma": [[1, 2]]}, "gamma is for 2 resources, but lam is for 1"),
        ({"gamma": [[1, 0], [0, 0]]}, "gamma gives species 2 no resource"),
        ({"rho": [1] * 301}, "rho is for 301 species, but at most 300"),
        ({"beta": [[-1]]}, "Parameter beta"),
        ({"n": 0}, "Parameter n"),
    ],
)
def test_an_impossible_community_is_refused(given, message):
    with pytest.raises(pm.ModelError, match=message):
        checked(garvey2024, given)


def test_the_example_file_is_this_model():
    assert pm.load(bundled("data/models/garvey2024.toml")) == MODEL
