"""limit_cycle: published cycles, exact normal forms, and every way of not finding one."""

import numpy as np
import pytest

import popmodels as pm

PREDATOR_PREY = pm.Model(
    {"n": "n*(1 - n/k) - p*n/(n + 1)", "p": "p*(2*n/(n + 1) - 1)"}, {"k": 4}, initial={"n": 1, "p": 1}
)
FOOD_CHAIN = pm.Model(
    {
        "x": "x*(1 - x) - 5*x*y/(1 + b*x)",
        "y": "5*x*y/(1 + b*x) - 0.1*y*z/(1 + 2*y) - 0.4*y",
        "z": "0.1*y*z/(1 + 2*y) - 0.01*z",
    },
    {"b": 3},
    initial={"x": 0.8, "y": 0.2, "z": 8},
)
MAY_LEONARD = pm.Model(
    {"x": "x*(1 - x - a*y - b*z)", "y": "y*(1 - y - a*z - b*x)", "z": "z*(1 - z - a*x - b*y)"},
    {"a": 0.8, "b": 1.2},
    initial={"x": 0.6, "y": 0.3, "z": 0.1},
)


def states(run, model):
    return np.array([run[name].values for name in model.variables])


def assert_is_a_solution(model, cycle, rtol=1e-5):
    expected = states(cycle.orbit, model)
    run = pm.simulate(model, cycle.orbit.t.values, expected[:, 0], rtol=1e-13)
    np.testing.assert_allclose(states(run, model), expected, rtol=rtol, atol=1e-9)
    np.testing.assert_allclose(expected[:, -1], expected[:, 0], rtol=1e-9, atol=1e-12)


def test_rosenzweig_macarthur():
    """Source: EcoEvo's documentation."""
    cycle = pm.limit_cycle(PREDATOR_PREY)
    assert cycle.period == pytest.approx(13.078099, abs=1e-6)
    assert cycle.multipliers == pytest.approx([1, 0.199970], abs=1e-6)
    assert cycle.stable is True and cycle.neutral is False
    assert_is_a_solution(PREDATOR_PREY, cycle)
    assert cycle.orbit.t[-1] == cycle.period
    assert 0 <= cycle.maximum["n"] - cycle.orbit.n.max() < 1e-4
    assert repr(cycle) == "<stable cycle of period 13.0781, multipliers (1, 0.2)>"
    assert "<table>" in cycle._repr_html_()


@pytest.mark.parametrize("start", [[1, 1], [3, 0.1]])
def test_the_orbit_begins_where_the_first_variable_rises_through_its_middle(start):
    n = pm.limit_cycle(PREDATOR_PREY, start).orbit.n.values
    assert n[0] < n[1] and n[0] == pytest.approx((n.min() + n.max()) / 2, rel=0.03)


def test_harvested_prey():
    """Source: AUTO-07p, demo pp2. The parameter is rounded, and the period is steep in it."""
    model = pm.Model({"u": "3*u*(1 - u) - u*v - q*(1 - exp(-5*u))", "v": "-v + 3*u*v"}, {"q": 0.692111})
    assert pm.limit_cycle(model, {"u": 0.35, "v": 0.3}).period == pytest.approx(13.99885, abs=5e-5)


@pytest.mark.parametrize("excess", [1e-2, 1e-5])
def test_slow_convergence_near_a_hopf_point(excess):
    cycle = pm.limit_cycle(PREDATOR_PREY.with_parameters(k=3 + excess))
    period = 2 * np.pi * np.sqrt(3)
    assert cycle.period == pytest.approx(period, rel=excess)
    assert np.log(cycle.multipliers[1].real) == pytest.approx(-2 * excess / 12 * period, rel=2 * excess)
    assert cycle.stable


def test_a_trough_below_the_smallest_float():
    model = PREDATOR_PREY.with_parameters(k=1000)
    cycle = pm.limit_cycle(model)
    assert cycle.period == pytest.approx(2881.753336, rel=1e-9)  # between returns of a run at rtol 1e-14
    assert cycle.stable and cycle.minimum["p"] == 0 and not cycle.invasion


def test_a_stiff_relaxation_oscillation():
    """Dorodnitsyn's series for van der Pol's period, whose first omitted term is below 1e-4."""
    mu = 300
    model = pm.Model({"x": "mu*(y - x^3/3 + x)", "y": "-x/mu"}, {"mu": mu}, signed=["x", "y"])
    series = (3 - 2 * np.log(2)) * mu + 3 * 2.338107 * mu ** (-1 / 3) - 2 / 3 * np.log(mu) / mu - 1.3233 / mu
    assert pm.limit_cycle(model, [1, 1]).period == pytest.approx(series, abs=1e-3)


@pytest.mark.parametrize(("b", "peaks"), [(2.2, 1), (2.29, 1), (2.292, 2), (2.385, 4), (2.392, 8)])
def test_the_period_is_the_least_along_a_cascade(b, peaks):
    """Hastings and Powell's food chain; the first doubling is at b = 2.29088."""
    model = FOOD_CHAIN.with_parameters(b=b)
    cycle = pm.limit_cycle(model)
    z = cycle.orbit.z.values[:-1]
    heights = z[(z > np.roll(z, 1)) & (z > np.roll(z, -1))]
    assert len(heights) == peaks and (np.diff(np.sort(heights)) > 1e-5).all()
    assert cycle.stable and cycle.multipliers[0] == pytest.approx(1, abs=1e-5)
    assert_is_a_solution(model, cycle)


def test_multipliers_over_a_hundred_orders_of_magnitude():
    """A circle whose perturbations decay at known rates, seen in coordinates that mix them all."""
    u, v = "(c - x)", "(d - c - y)"
    dx, dy = "(x*(1 - x^2 - y^2) - y)", "(y*(1 - x^2 - y^2) + x)"
    dc = f"({dx} - 0.1*{u})"
    model = pm.Model({"x": dx, "y": dy, "c": dc, "d": f"{dc} + {dy} - 40*{v}"}, {}, signed=["x", "y", "c", "d"])
    multipliers = pm.limit_cycle(model, [1, 1, 0, 1]).multipliers
    np.testing.assert_allclose(multipliers, np.exp(2 * np.pi * np.array([0, -0.1, -2, -40])), rtol=1e-5)


def test_the_multipliers_of_lorenz_obey_liouville():
    model = pm.Model({"x": "10*(y - x)", "y": "x*(160 - z) - y", "z": "x*y - 8/3*z"}, {}, signed=["x", "y", "z"])
    cycle = pm.limit_cycle(model, [1, 1, 1])
    assert cycle.multipliers.prod() == pytest.approx(np.exp(-41 / 3 * cycle.period), rel=1e-6)


@pytest.mark.parametrize(("death", "start"), [(2, 1), (1.6, 1e-30), (1, 0)])
def test_an_absent_species_gives_its_invasion_multiplier(death, start):
    equations = {**PREDATOR_PREY.equations, "q": "q*(n - d)"}
    equations["n"] += " - q*n"
    cycle = pm.limit_cycle(pm.Model(equations, {"k": 4, "d": death}), [1, 1, start])
    rate = float(cycle.orbit.n.integrate("t")) / cycle.period - death
    assert cycle.period == pytest.approx(13.078099, abs=1e-6)
    assert (cycle.orbit.q == 0).all()
    assert cycle.invasion == pytest.approx({"q": rate}, abs=1e-6)
    assert sorted(abs(cycle.multipliers)) == pytest.approx(sorted([1, 0.19997, np.exp(rate * cycle.period)]), rel=1e-5)
    assert cycle.stable == (rate < 0)


@pytest.mark.parametrize("doomed", [{"z": "-0.1"}, {"j": "0.1*n*a - j", "a": "0.5*j - a"}])
def test_species_that_die_in_finite_time_or_stage_by_stage(doomed):
    model = pm.Model({**PREDATOR_PREY.equations, **doomed}, {"k": 4})
    cycle = pm.limit_cycle(model, [1] * len(model.variables))
    assert cycle.period == pytest.approx(13.078099, abs=1e-6)
    assert cycle.stable and len(cycle.multipliers) == len(model.variables)
    assert all(cycle.maximum[name] == 0 for name in doomed)


def test_the_start_chooses_between_nested_cycles():
    growth = "(1 - x^2 - y^2)*(4 - x^2 - y^2)*(9 - x^2 - y^2)/500"
    model = pm.Model({"x": f"x*{growth} - y", "y": f"y*{growth} + x"}, {}, signed=["x", "y"])
    radii = [pm.limit_cycle(model, [start, 0]).maximum["x"] for start in (0.01, 1.999, 2.001, 5)]
    assert radii == pytest.approx([1, 1, 3, 3], rel=1e-7)


def test_a_cycle_that_is_a_millionth_of_its_densities():
    x, y = "(x - 1e6)", "(y - 1e6)"
    model = pm.Model({"x": f"{x}*(1 - {x}^2 - {y}^2) - {y}", "y": f"{y}*(1 - {x}^2 - {y}^2) + {x}"})
    assert pm.limit_cycle(model, [1e6 + 0.5, 1e6]).period == pytest.approx(2 * np.pi, rel=1e-7)


def test_a_neutral_family_is_said_to_be_one():
    cycle = pm.limit_cycle(pm.Model({"x": "x*(1 - y)", "y": "y*(x - 1)"}, {}), [2, 1])
    assert cycle.maximum["x"] == pytest.approx(2, rel=1e-7)  # it is the orbit through the start
    for found in (cycle, pm.limit_cycle(MAY_LEONARD)):
        assert found.neutral and not found.stable and "neutral" in repr(found)
        assert found.multipliers[:2] == pytest.approx([1, 1], abs=1e-7)


def test_a_kink_is_followed_and_a_jump_is_refused():
    eaten = "p*min(n/(n + 1), 0.7)"
    model = pm.Model({"n": f"n*(1 - n/6) - {eaten}", "p": f"2*{eaten} - p"}, {})
    assert_is_a_solution(model, pm.limit_cycle(model, [1, 1]), rtol=1e-4)
    with pytest.raises(pm.ModelError, match="rates jump"):
        pm.limit_cycle(pm.Model({"x": "y", "y": "sign(y) - x - 0.2*y"}, {}, signed=["x", "y"]), [1, 1])


@pytest.mark.parametrize(
    ("model", "initial", "message"),
    [
        (PREDATOR_PREY.with_parameters(k=2), None, "equilibrium, n = 1, p = 1"),
        (PREDATOR_PREY.with_parameters(k=2.999), None, "settles to an equilibrium"),
        (PREDATOR_PREY, {"p": 0}, "equilibrium, n = 4, p = 0"),
        (PREDATOR_PREY, [1, 1.5], "equilibrium"),
        (pm.Model({"x": "1 - 2*heav(x - 1)"}), [0.2], "stalls at t = 0.8"),
        (FOOD_CHAIN, None, "chaotic"),
        (MAY_LEONARD.with_parameters(b=1.3), None, "loop of saddles"),
        (pm.Model({"x": "x^2"}, {}), [1], "blows up at t = 1"),
        (pm.Model(PREDATOR_PREY.equations, {"k": 6}, domain=["n < 4"]), [1, 1], "leaves the domain"),
        (pm.Model(PREDATOR_PREY.equations, {"k": 6}, domain=["n < 4"]), [5, 1], "start is outside"),
        (PREDATOR_PREY, {"m": 1}, "Unknown"),
        ("n*(1 - n)", None, "Expected a popmodels.Model"),
    ],
)
def test_no_cycle(model, initial, message):
    with pytest.raises(pm.ModelError, match=message):
        pm.limit_cycle(model, initial)
