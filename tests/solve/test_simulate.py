"""What simulate returns, what it refuses, and how accurate it is."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.special import gammainc

import popmodels as pm
from popmodels.compile.system import compiled_system
from popmodels.model.model import parameter_vector
from popmodels.solve.trajectory import integrate

LOGISTIC = pm.Model({"x": "r*x*(1 - x/K)"}, {"r": 1, "K": 1}, initial={"x": 0.1})
PREDATION = pm.Model({"n": "r*n*(1 - n/(k*u)) - r*p*n/(n + u)", "p": "r*p*(2*n/(n + u) - 1)"}, {"k": 4, "r": 1, "u": 1})
MAY_LEONARD = pm.Model(
    {"a": "a*(1 - a - 0.8*b - 1.3*c)", "b": "b*(1 - b - 0.8*c - 1.3*a)", "c": "c*(1 - c - 0.8*a - 1.3*b)"},
    initial={"a": 0.6, "b": 0.3, "c": 0.1},
)
SPRING = pm.Model({"x": "y", "y": "-x - c*y"}, {"c": 0}, initial={"x": 1, "y": 0}, signed=["x", "y"])
VAN_DER_POL = pm.Model({"x": "y", "y": "mu*(1 - x^2)*y - x"}, {"mu": 1000}, signed=["x", "y"])
COMMUNITY = {"N": "rho*N*(1 - N/(gamma@R))", "R": "lam*(1 - R) - R*(beta@N)"}


def states(run):
    return np.column_stack([run[name] for name in run.species.values])


def reference(model, start, times, method="DOP853", rtol=1e-13):
    def field(t, x):
        return compiled_system(model).field(x, parameter_vector(model))

    return solve_ivp(field, times[[0, -1]], start, method, times, rtol=rtol, atol=1e-30).y.T


def test_an_end_time_gives_a_dataset_from_zero_to_it():
    run = pm.simulate(LOGISTIC, 10)
    assert run.attrs == {"status": "completed", "t_end": 10}
    assert (run.t[0], run.t[-1], run.x[0]) == (0, 10, 0.1)
    assert (np.diff(run.t) > 0).all()
    assert_allclose(run.x, 1 / (1 + 9 * np.exp(-run.t)), rtol=1e-9)
    assert np.isnan(run.extinction_time.sel(species="x"))


@pytest.mark.parametrize("times", [[0, 1, 5], [-3.5, 0.1, 0.7], np.linspace(1e6, 1e6 + 9, 1001), range(2, 9)])
def test_an_array_gives_exactly_those_times_and_starts_at_the_first(times):
    run = pm.simulate(LOGISTIC, times)
    assert_array_equal(run.t, times)
    assert_allclose(run.x, 1 / (1 + 9 * np.exp(times[0] - run.t)), rtol=1e-9)


def test_many_oscillations_are_accurate_and_plot_smoothly():
    run = pm.simulate(SPRING, 3000)
    assert_allclose(run.x, np.cos(run.t), atol=1e-8)
    fine = np.linspace(0, 3000, 200_001)
    assert_allclose(np.interp(fine, run.t, run.x), np.cos(fine), atol=2e-3)


def test_a_result_survives_netcdf(tmp_path):
    run = pm.simulate(MAY_LEONARD, 5)
    run.to_netcdf(tmp_path / "run.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "run.nc"), run)


@pytest.mark.parametrize(
    "t",
    [0, -1, np.nan, np.inf, "10", None, True, 1j, [], [1], [0, 0], [0, 2, 1], [0, np.nan], [[0, 1]], [0, [1]], "ab"],
)
def test_bad_times_are_refused(t):
    with pytest.raises(pm.ModelError, match="time"):
        pm.simulate(LOGISTIC, t)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial": {"x": -1}}, "negative"),
        ({"initial": {"y": 1}}, "Unknown variable"),
        ({"rtol": 0}, "rtol"),
        ({"rtol": "tight"}, "rtol"),
        ({"max_steps": 0}, "max_steps"),
        ({"max_steps": 2.5}, "max_steps"),
        ({"model": "x*(1 - x)"}, "Model"),
    ],
)
def test_other_bad_input_is_refused(options, message):
    with pytest.raises(pm.ModelError, match=message):
        pm.simulate(**{"model": LOGISTIC, "t": 1, **options})


@pytest.mark.parametrize(("unit", "rate"), [(1, 1), (1e-12, 1e9), (1e15, 1e-9)])
def test_a_long_cycle_is_accurate_in_any_units(unit, rate):
    times = np.linspace(0, 500, 101)
    run = pm.simulate(PREDATION.with_parameters(u=unit, r=rate), times / rate, [unit, unit])
    assert_allclose(states(run) / unit, reference(PREDATION, [1, 1], times), rtol=1e-8)


def test_may_leonard_troughs():
    last = states(pm.simulate(MAY_LEONARD, 1000))[-1]
    assert_allclose(np.log10(last), [-21.37518, 0, -17.55336], atol=1e-5)


def test_a_trough_below_the_smallest_float_recovers():
    run = pm.simulate(pm.Model({"s": "1", "x": "x*(s - 100)"}), [0, 100, 200], [0, 0.5])
    assert_allclose(run.x, [0.5, 0, 0.5], rtol=1e-8)
    assert np.isnan(run.extinction_time).all()


def test_a_run_resumes_from_internal_coordinates():
    whole = integrate(MAY_LEONARD, [0.6, 0.3, 0.1], 1e5)
    first = integrate(MAY_LEONARD, [0.6, 0.3, 0.1], 6e4)
    assert first.u.min() < -800
    assert_allclose(integrate(MAY_LEONARD, first.u, [6e4, 1e5], internal=True).u, whole.u, rtol=1e-8, atol=1e-8)


def test_threads_do_not_disturb_each_other():
    def last(mu):
        return integrate(VAN_DER_POL, [2, 0], 3 * mu, p=[mu]).x[-1]

    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(last, range(100, 900, 100))), list(map(last, range(100, 900, 100))))


def test_a_density_with_inflow_keeps_its_relative_accuracy_at_1e_minus_70():
    run = pm.simulate(pm.Model({"x": "-x", "y": "x - 2*y"}), 162, [1, 0])
    assert_allclose(run.y, -np.exp(-run.t) * np.expm1(-run.t), rtol=1e-8)
    assert 0 < run.y[-1] < 1e-70


def test_a_chain_fills_from_exactly_zero():
    chain = pm.Model({f"x{i}": f"x{i - 1} - x{i}" if i else "1 - x0" for i in range(12)})
    times = np.array([0, 0.01, 1, 30])
    run = pm.simulate(chain, times, [0] * 12)
    assert_allclose(states(run), gammainc(np.arange(1, 13), times[:, None]), rtol=1e-8)
    assert np.isnan(run.extinction_time).all()


def test_robertson():
    """The value at 1e11 is that of the Test Set for IVP Solvers (Mazzia and Magherini)."""
    model = pm.Model({"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"})
    run = pm.simulate(model, 1e11, [1, 0, 0], max_steps=2000)
    assert_allclose(states(run)[-1], [2.083340149701255e-8, 8.333360770334713e-14, 0.999999979166505], rtol=2e-8)


def test_stiff_van_der_pol():
    """The same test set's value, in its other scaling of time."""
    run = pm.simulate(VAN_DER_POL, 2000, [2, 0], max_steps=2000)
    assert_allclose(states(run)[-1], [1.706167732170483, -0.8928097010247975e-3], rtol=1e-8)


def test_jumps_too_quick_for_the_clock_keep_the_relaxation_period():
    mu = 1e8
    period = (3 - 2 * np.log(2)) * mu
    run = pm.simulate(VAN_DER_POL.with_parameters(mu=mu), np.array([0, 1 - 1e-7, 1 + 1e-7]) * 3 * period, [2, 0])
    assert_allclose(run.x, [2, -1, 2], atol=2e-3)


def test_a_stiff_variable_is_accurate_between_steps():
    model = pm.Model({"s": "1", "y": "-1e7*(y - 2 - sin(s)) + cos(s)"})
    run = pm.simulate(model, np.linspace(0, 30, 3001), [0, 2], max_steps=2000)
    assert run.attrs["status"] == "completed"
    assert_allclose(run.y, 2 + np.sin(run.t), rtol=1e-8)


@pytest.mark.parametrize(
    ("model", "start", "end"),
    [
        (LOGISTIC, [0.1], [1]),
        (PREDATION.with_parameters(k=2.9), [1, 1], [1, 2 * (1 - 1 / 2.9)]),
        (SPRING.with_parameters(c=0.1), [1, 0], [0, 0]),
        (pm.Model({"x": "-x", "y": "x - 2*y"}), [1, 0], [0, 0]),
        (pm.Model({"y": "1 - y", "z": "1 - y - z", "w": "z - w"}, signed=["z", "w"]), [0, 0, 0], [1, 0, 0]),
        # These have lines of equilibria, along which rounding errors could add up.
        (pm.Model({"S": "R/10 - 3*S*I", "I": "3*S*I - I", "R": "I - R/10"}), [0.9, 0.1, 0], [1 / 3, 2 / 33, 20 / 33]),
        (pm.Model({"x": "x*(1 - x - y)", "y": "2*y*(1 - x - y)"}), [0.1, 0.02], [0.5, 0.5]),
    ],
)
def test_a_system_that_settles_reaches_1e12_in_few_steps(model, start, end):
    run = pm.simulate(model, 1e12, start, max_steps=6000)
    assert run.attrs["status"] == "completed"
    assert_allclose(states(run)[-1], end, rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("nudge", [1e-6, 1e-9, 1e-11])
def test_a_slight_departure_from_an_unstable_focus_grows(nudge):
    run = pm.simulate(PREDATION.with_parameters(k=3.1), 10_000, [1 + nudge, 2 * (1 - 1 / 3.1)])
    assert np.ptp(run.n.sel(t=slice(9900, None)).values) > 0.5


def community(n, seed):
    random = np.random.default_rng(seed)
    rates = {name: 10 ** random.uniform(-2, 2, n) for name in ("rho", "lam")}
    links = {name: random.uniform(0, 1, (n, n)) for name in ("beta", "gamma")}
    return pm.Model(COMMUNITY, rates | links), random.uniform(0.1, 1, 2 * n)


@pytest.mark.parametrize("n", [3, 20])
def test_stiff_communities_agree_with_scipy(n):
    model, start = community(n, seed=n)
    times = np.append(0, np.geomspace(1e-3, 1e3, 40))
    run = pm.simulate(model, times, start)
    assert_allclose(states(run), reference(model, start, times, "LSODA"), rtol=1e-8)


def test_200_species_on_200_resources_settle_in_few_steps():
    model, start = community(200, seed=1)
    run = pm.simulate(model, [0, 1e4], start, max_steps=1500)
    assert run.attrs["status"] == "completed"
    assert_allclose(compiled_system(model).growth(states(run)[-1], parameter_vector(model)), 0, atol=1e-8)


def test_an_exhausted_budget_is_reported_with_the_run_so_far():
    with pytest.warns(RuntimeWarning, match="max_steps"):
        run = pm.simulate(SPRING, 1e9, max_steps=200_000)
    assert run.attrs["status"] == "stalled"
    assert run.t[-1] == run.attrs["t_end"] > 1e4
    assert_allclose(run.x, np.cos(run.t), atol=1e-7)


def test_an_ordinary_run_warns_of_nothing():
    with warnings.catch_warnings(), np.errstate(all="raise"):
        warnings.simplefilter("error")
        assert pm.simulate(MAY_LEONARD, 1e5, {"a": 0}).attrs["status"] == "completed"


def test_a_mildly_stiff_washout_does_not_crawl():
    run = pm.simulate(pm.Model({"x": "-2*x", "y": "33*x - 42*y"}), 300, [1, 0], max_steps=10_000)
    assert run.attrs["status"] == "completed"
    assert_allclose(run.y, -33 / 40 * np.exp(-2 * run.t) * np.expm1(-40 * run.t), rtol=1e-8)


@pytest.mark.parametrize("rtol", [1e-9, 1e-11])
@pytest.mark.parametrize("rate", [1e2, 1e3, 1e5, 1e9])
def test_a_start_within_rounding_of_a_stiff_equilibrium_stays_there(rate, rtol):
    model = pm.Model({"x": "x*(1 - y)", "y": "k*(x - y)"}, {"k": rate})
    for start in 1 + np.random.default_rng(0).integers(-6, 7, (40, 2)) * 2.0**-52:
        run = integrate(model, start, 5, rtol=rtol)
        assert run.status == "completed"
        assert_allclose(run.x, 1, rtol=100 * rtol)
