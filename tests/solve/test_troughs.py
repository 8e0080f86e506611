"""Troughs and ratios at any depth, in `simulate`, in `sweep` and over several legs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import popmodels as pm
from popmodels.compile.system import compiled_system
from popmodels.ensemble.lanes import advance
from popmodels.model.model import parameter_vector
from popmodels.solve.simulate import StalledWarning
from popmodels.solve.trajectory import integrate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SEIR = pm.Model(
    {"S": "mu*N - b*S*I/N - mu*S", "E": "b*S*I/N - (s + mu)*E", "I": "s*E - (g + mu)*I", "R": "g*I - mu*R"},
    {"mu": 1 / 25550, "N": 1e6, "b": 2 / 3, "g": 1 / 3, "s": 0.5},
    initial={"S": 999999, "E": 0, "I": 1, "R": 0},
)
# The total falls to exp(-5000) at t = 100 and is back at t = 200.
PATCHES = pm.Model(
    {"s": "1", "x": "D*(y - x) + x*(s - 100)", "y": "D*(x - y) + y*(s - 100)", "z": "x + y - 1000*z"},
    {"D": 1},
    initial={"s": 0, "x": 1, "y": 0, "z": 0},
)


def simulated(model, t, start=None):
    run = pm.simulate(model, [0, t], start)
    assert run.attrs["status"] == "completed"
    return np.array([run[name][-1] for name in model.variables])


def swept(model, t, start=None):
    result = pm.sweep(model, t, start, progress=False)
    assert result.status == "completed"
    return np.array([result[name] for name in model.variables])


both = pytest.mark.parametrize("last", [simulated, swept])


@both
def test_an_epidemic_returns_from_1e_minus_312(last):
    state = last(SEIR, 73000)
    assert state[0] == pytest.approx(563503.8, abs=0.05)
    assert state.sum() == pytest.approx(1e6, rel=1e-8)


@both
def test_a_population_that_is_wholly_zero_stays_so(last):
    assert last(SEIR, 73000, {"I": 0})[1:].tolist() == [0, 0, 0]
    host = pm.Model({"S": "S + I - 3*S*I/(S + I)", "I": "3*S*I/(S + I) - I"})
    assert last(host, 10, [0, 0]).tolist() == [0, 0]


@both
@pytest.mark.parametrize("mixing", [1, 1e4, 1e9])
@pytest.mark.parametrize("unit", [1, 1e-120])
def test_two_patches_and_their_follower_return_from_exp_minus_5000(last, mixing, unit):
    _, x, y, z = last(PATCHES.with_parameters(D=mixing), 200, {"x": unit}) / unit
    assert_allclose([x, y], 0.5, rtol=1e-6)
    assert z == pytest.approx(1 / 1100, rel=1e-5)


def test_legs_carry_the_depth():
    u, p = compiled_system(PATCHES).coordinates.encode(np.array([[0, 1, 0, 0]])), parameter_vector(PATCHES)[None]
    stop = np.zeros(1, np.int64)
    down = advance(PATCHES, u, p, 100, 1e-9, stop).u
    assert_allclose(down[0, 1:3], np.log(0.5) - 5000, atol=1e-6, rtol=0)
    assert_allclose(advance(PATCHES, down, p, 100, 1e-9, stop).u[0, 1:3], np.log(0.5), atol=1e-6)


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8, 1e-10])
def test_an_inflow_from_a_great_depth_is_no_pole(rtol):
    model = SEIR.with_parameters(b=0.3)
    decay = np.linalg.eigvals([[-0.5, 0.3], [0.5, -1 / 3]]).max() - 1 / 25550
    for depth in (1e9, 1e10, 9e10):
        run = integrate(model, [1e6, -depth, -depth, 0], [0, 1e9], rtol=rtol, internal=True)
        assert run.status == "completed"
        assert_allclose(run.u[1:3], decay * 1e9 - depth, rtol=10 * rtol)


def test_an_empty_patch_is_filled_from_a_deep_one():
    model = pm.Model({"x": "y - x", "y": "x - y"})
    u = integrate(model, [-5000, -np.inf], [0, 1], internal=True).u
    assert_allclose(u + 5000, np.log([1 + np.exp(-2), 1 - np.exp(-2)]) - np.log(2), atol=1e-8)


@both
def test_a_host_whose_classes_crash_together_keeps_its_prevalence(last):
    model = pm.Model({"s": "1", "S": "I - 4*S*I/(S + I) + (s - 100)*S", "I": "4*S*I/(S + I) - I + (s - 100)*I"})
    assert_allclose(last(model, 200, [0, 0.9, 0.1]), [200, 0.25, 0.75], rtol=1e-6)


@both
def test_ratio_dependence_does_not_revive_the_prey(last):
    model = pm.Model({"x": "x*(1 - x) - 1.9*x*y/(x + y)", "y": "y*(0.8*x/(x + y) - 0.4)"})
    for t in (3e3, 2e4, 1e5, 1e12):
        assert last(model, t, [0.5, 0.3]).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("response", "value"),
    [
        ("x^2/(x^2 + y^2)", 1 / 5),
        ("x^n/(x^n + y^n)", 1 / (1 + 2**20)),
        ("x/(h + x + y)", 1 / 3),
        ("sqrt(x/y)", np.sqrt(0.5)),
        ("log(y) - log(x)", np.log(2)),
        ("-expm1(-x)/y", 0.5),
        ("tanh(x)/log1p(y)", 0.5),
        ("min(x, y)/max(x, y)", 0.5),
        ("abs(x - y)/x", 1),
        ("where(y > x, 3, 7)", 3),
        ("atan2(x, y)", np.arctan(0.5)),
        ("exp(-y/x)", np.exp(-2)),
    ],
)
@both
def test_a_ratio_holds_all_the_way_down(last, response, value):
    model = pm.Model({"x": "-x", "y": "-y", "z": f"z*({response})/5000"}, {"n": 20, "h": 0})
    assert np.log(last(model, 5000, [1e-12, 2e-12, 1])[2]) == pytest.approx(value, rel=1e-6, abs=1e-10)


@pytest.mark.parametrize(
    ("equations", "in_logarithms"),
    [
        (
            {"x": "-x", "y": "y*(0.5 - 2.5*y/x)"},  # Leslie and Gower
            lambda a, b: [-1, 0.5 - 2.5 * np.exp(b - a)],
        ),
        (
            {"x": "-x", "y": "y*(3*x/(x + y^0.7) - 2)"},  # Hassell and Varley
            lambda a, b: [-1, 3 / (1 + np.exp(0.7 * b - a)) - 2],
        ),
        (
            {"x": "-x", "y": "-0.01*y*log(y/x)"},  # Gompertz
            lambda a, b: [-1, -0.01 * (b - a)],
        ),
    ],
)
def test_classic_ratios_agree_with_scipy_in_logarithms(equations, in_logarithms):
    exact = solve_ivp(lambda _, u: in_logarithms(*u), (0, 3000), [0, 0], "LSODA", rtol=1e-12, atol=1e-12).y[:, -1]
    run = integrate(pm.Model(equations), [1, 1], [0, 3000])
    assert_allclose(run.u, exact, rtol=1e-9)
    assert not run.extinct.any()


@pytest.mark.parametrize(("inflow", "value"), [("heav(s - 10)", 1e-3), ("max(0, s - 10)", 1e-2 - 1e-6)])
def test_an_inflow_that_sets_in_lifts_a_density_out_of_its_trough(inflow, value):
    assert simulated(pm.Model({"s": "1", "x": f"{inflow} - 1000*x"}), 20, [0, 1])[1] == pytest.approx(value, rel=1e-8)


@both
@pytest.mark.parametrize(("onset", "total"), [("heav(s - 90)", 110), ("max(0, s - 90)", 110**2 / 2)])
def test_an_empty_patch_is_colonised_in_the_depth_of_a_trough(last, onset, total):
    model = pm.Model({"s": "1", "x": "x*(s - 100)", "y": f"{onset}*x + y*(s - 100)"})
    assert last(model, 200, [0, 1, 0])[2] == pytest.approx(total, rel=1e-6)


def test_a_fading_population_costs_few_steps():
    run = integrate(pm.Model({"J": "A - 2*J", "A": "J - A"}), [1, 0], [0, 1e14], max_steps=20_000)
    assert run.status == "completed"
    assert not run.x[-1].any()


def test_a_large_model_says_when_a_ratio_is_lost():
    model = pm.Model({"x": "-r*x", "z": "z*(x/(A@x) - 0.05)"}, {"r": np.linspace(1, 1.001, 10), "A": np.ones((10, 10))})
    with pytest.warns(StalledWarning, match="too small"):
        assert 600 < pm.simulate(model, 2000, {"x": 1, "z": 1}).attrs["t_end"] < 2000


def test_a_large_model_says_when_a_lost_population_could_return():
    rates = {"s": "one", "x": "y - x + x*(s - 50)", "y": "x - y + y*(s - 50)"}
    model = pm.Model({name: f"one*({rate})" for name, rate in rates.items()}, {"one": np.ones(6)})
    assert pm.simulate(model, 45, {"s": 0, "x": 1, "y": 1}).attrs["status"] == "completed"
    with pytest.warns(StalledWarning, match="too small"):
        assert pm.simulate(model, 100, {"s": 0, "x": 1, "y": 1}).attrs["status"] == "stalled"
