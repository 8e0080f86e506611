"""Lyapunov spectra: published values, exact ones, and runs that have none."""

import numpy as np
import pytest

import popmodels as pm

PREDATOR_PREY = pm.Model(
    {"n": "n*(1 - n/k) - p*n/(n + 1)", "p": "p*(2*n/(n + 1) - 1)"}, {"k": 4}, initial={"n": 1, "p": 1}
)


def test_four_competitors():
    """Source: Vano et al. 2006, Nonlinearity 19, 2391."""
    matrix = [[1, 1.09, 1.52, 0], [0, 1, 0.44, 1.36], [2.33, 0, 1, 0.47], [1.21, 0.51, 0.35, 1]]
    model = pm.Model({"x": "r*x*(1 - A@x)"}, {"r": [1, 0.72, 1.53, 1.27], "A": matrix})
    exponents = pm.lyapunov_exponents(model, 4e5, [0.3, 0.4, 0.1, 0.3])
    assert exponents[:2] == pytest.approx([0.0203, 0], abs=3e-4)
    # Time averages equal the equilibrium, which fixes the mean divergence.
    assert exponents.sum() == pytest.approx(-np.linalg.solve(matrix, np.ones(4)) @ [1, 0.72, 1.53, 1.27], abs=1e-4)


def test_lorenz():
    model = pm.Model({"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"}, {}, signed=["x", "y", "z"])
    exponents = pm.lyapunov_exponents(model, 2000, [1, 1, 1])
    assert exponents == pytest.approx([0.906, 0, -14.572], abs=0.02)
    assert exponents.sum() == pytest.approx(-41 / 3, abs=1e-5)


def test_hastings_and_powell_is_chaotic():
    eaten, hunted = "5*x*y/(1 + 3*x)", "0.1*y*z/(1 + 2*y)"
    model = pm.Model({"x": f"x*(1 - x) - {eaten}", "y": f"{eaten} - {hunted} - 0.4*y", "z": f"{hunted} - 0.01*z"}, {})
    first, second, third = pm.lyapunov_exponents(model, 5e4, [0.8, 0.2, 8])
    assert first > 4e-3 and abs(second) < 3e-4 and third < -0.1


def test_a_cycle_has_its_floquet_exponents():
    assert pm.lyapunov_exponents(PREDATOR_PREY, 5000) == pytest.approx([0, np.log(0.199970) / 13.078099], abs=5e-4)


@pytest.mark.parametrize(("k", "p", "expected"), [(0.5, 1, [-1 / 3, -1]), (4, 0, [0.6, -1])])
def test_a_fading_or_absent_species_gives_its_growth_rate(k, p, expected):
    """The fading one is below the smallest float for most of the run."""
    assert pm.lyapunov_exponents(PREDATOR_PREY.with_parameters(k=k), 1e4, {"p": p}) == pytest.approx(expected, abs=1e-5)


def test_a_species_with_stages_fades_at_the_rates_of_its_matrix():
    model = pm.Model({"j": "a - 3*j", "a": "j - 3*a"}, {})
    assert pm.lyapunov_exponents(model, 2000, [1, 2]) == pytest.approx([-2, -4], abs=1e-4)


@pytest.mark.parametrize("rate", ["-sqrt(z)", "-0.5"])
def test_extinction_in_finite_time_gives_minus_infinity(rate):
    model = pm.Model({"x": "x*(2 - x - z)", "z": rate}, {})
    assert pm.lyapunov_exponents(model, 200, [1, 1]) == pytest.approx([-2, -np.inf], abs=1e-6)


def test_stiff_rates_are_all_resolved():
    model = pm.Model({"x": "x*(1 - y)", "y": "1000*(x - y)"}, {})
    expected = np.sort(np.roots([1, 1000, 1000]))[::-1]
    assert pm.lyapunov_exponents(model, 100, [2, 1]) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "t", "message"),
    [
        (PREDATOR_PREY, 0, "above 0"),
        (PREDATOR_PREY, np.nan, "finite"),
        (PREDATOR_PREY, 1e12, "Choose t below"),
        (pm.Model({"n": "n^2", "p": "-p"}, {}), 10, "blows up at t = 1"),
        (pm.Model(PREDATOR_PREY.equations, {"k": 6}, domain=["n < 4"]), 100, "leaves the domain"),
        (pm.Model({"n": "p", "p": "sign(p) - n - 0.2*p"}, {}, signed=["n", "p"]), 100, "rates jump"),
        (pm.Model({"n": "-0.1", "p": "-p"}, {}), 10.1, "Run for longer"),
    ],
)
def test_refusals(model, t, message):
    with pytest.raises(pm.ModelError, match=message):
        pm.lyapunov_exponents(model, t, {"n": 1, "p": 1})


def test_an_infection_keeps_its_perturbations_through_a_trough_below_the_smallest_float():
    rates = {
        "S": "mu*N - b*S*I/N - mu*S",
        "E": "b*S*I/N - (s + mu)*E",
        "I": "s*E - (g + mu)*I",
    }
    model = pm.Model(rates, {"mu": 1 / 25550, "N": 1e6, "b": 2 / 3, "g": 1 / 3, "s": 0.5})
    spectrum = pm.lyapunov_exponents(model, 73000, {"S": 999999, "E": 0, "I": 1})
    assert spectrum[:2] == pytest.approx([0, 0], abs=3e-4)
    assert spectrum[2] == pytest.approx(-5 / 6, abs=2 * 750 / 65700)  # E and I each climb from such a depth


def test_a_fading_population_contributes_the_eigenvalues_of_its_block():
    model = pm.Model({"x": "x*(1 - x - a)", "j": "x*a - 2*j", "a": "j - 2*a"}, {})
    assert pm.lyapunov_exponents(model, 2000, {"x": 1, "j": 1, "a": 1}) == pytest.approx([-1, -1, -3], abs=0.01)


def test_a_cycle_with_deep_troughs_has_a_zero_exponent():
    model = pm.Model({"n": "n*(1 - n/200) - p*n/(n + 1)", "p": "p*(2*n/(n + 1) - 1)"}, {})
    cycle = pm.limit_cycle(model, {"n": 1, "p": 1})
    spectrum = pm.lyapunov_exponents(model, 100 * cycle.period, {"n": 1, "p": 1})
    assert cycle.minimum["n"] < 1e-100 and spectrum[0] == pytest.approx(0, abs=1e-3)
    assert spectrum[1] == pytest.approx(np.log(cycle.multipliers[1].real) / cycle.period, rel=0.02)


@pytest.mark.parametrize(("bonus", "expected"), [(2, [-0.5, -2.5]), (-2, [0, -0.5])])
def test_frequencies_stay_on_their_simplex_even_if_it_repels(bonus, expected):
    mean = "(x*(c + y) + y*(c + x))"
    model = pm.Model({"x": f"x*(c + y - {mean})", "y": f"y*(c + x - {mean})"}, {"c": bonus})
    assert pm.lyapunov_exponents(model, 200, {"x": 0.1, "y": 0.9}) == pytest.approx(expected, abs=1e-3)


def test_frequencies_with_an_inflow_from_mutation():
    mean = "(x*(2 + y) + y*(2 + x))"
    model = pm.Model({"x": f"x*(2 + y - {mean}) + 0.1*(1 - 2*x)", "y": f"y*(2 + x - {mean}) + 0.1*(1 - 2*y)"}, {})
    assert pm.lyapunov_exponents(model, 200, {"x": 0.1, "y": 0.9}) == pytest.approx([-0.7, -2.7], abs=1e-3)
