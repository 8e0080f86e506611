"""sweep: accuracy, the guarantees of simulate, the grid, and bad input."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import popmodels as pm
from popmodels.compile.system import compiled_system
from popmodels.ensemble import lanes
from popmodels.ensemble.lane_step import stepper
from popmodels.papers.classics import MAY_LEONARD
from popmodels.papers.hsu1981 import MODEL as HSU

LOGISTIC = pm.Model({"x": "r*x*(1 - x/K)"}, {"r": 1, "K": 2}, initial={"x": 0.1})
ZIP = pm.Model(
    {
        "S": "10*S*(1 - 3/pi*asec(1 + S/K)) - x1*asec(1 + S) - x2*2/(a + 1)*asec(1 + S/a)",
        "x1": "x1*(asec(1 + S) - asec(1.6))",
        "x2": "x2*2/(a + 1)*(asec(1 + S/a) - asec(1 + 0.6/a))",
    },
    {"a": 0.872915846558, "K": 2.2},
    initial={"S": 0.7, "x1": 1, "x2": 1},
)


@pytest.fixture
def lanes_only(monkeypatch):
    """Fail if any member is handed to the scalar solver."""
    monkeypatch.setattr(lanes, "integrate", lambda *_, **__: pytest.fail("A member left the lanes."))


def test_logistic_grid_matches_the_closed_form(lanes_only):
    result = pm.sweep(LOGISTIC, 3, {"x": np.geomspace(1e-70, 50, 23)}, {"K": [1, 2, 7], "r": np.linspace(0, 60, 5)})
    x0, k, r = result.initial_x, result.K, result.r
    assert result.x.dims == ("initial_x", "K", "r")
    exact = k * x0 / (x0 + (k - x0) * np.exp(-3 * r))
    xr.testing.assert_allclose(result.x, exact.transpose(*result.x.dims), rtol=3e-8, atol=0)


def test_hsu_matches_scipy(lanes_only):
    result = pm.sweep(HSU, 60, {"N2": [0.05, 1.5], "N1": [0.1, 0.7, 2]})
    assert result.R.dims == ("initial_N2", "initial_N1") and (result.status == "completed").all()

    def rates(_, u):
        r, a, b = np.exp(u)
        return [1 - r / 10 - a - b, r - 2 - 3 * b, r - 3 - a]

    for i, j in np.ndindex(2, 3):
        member = result.isel(initial_N2=i, initial_N1=j)
        start = np.log([5, member.initial_N1, member.initial_N2])
        exact = np.exp(solve_ivp(rates, (0, 60), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1])
        np.testing.assert_allclose([member[name] for name in HSU.variables], exact, rtol=2e-8)


ZOO = {
    "transcendental": ({"x": "x*(1 - x/k) - y*tanh(x)", "y": "y*(1 - exp(-x) - 0.4*y^0.3)"}, {}),
    "powers": ({"x": "x*(1 - x^k) - y*x^2.5/(1 + x^2.5)", "y": "y*(sqrt(x) + log(1 + x) - 2^y)"}, {}),
    "chemostat": ({"x": "k - x - 2*x*y/(1 + x)", "y": "y*(3*x/(1 + x) - 1)"}, {}),
    "kinks": ({"x": "x*(1 - x/k) - y*min(x, 1)", "y": "y*(max(0, x - 0.2) - abs(y - 1) - 0.3)"}, {}),
    "jump": ({"x": "x*where(y < 1, 1, -0.5)", "y": "y*(k*x/(1 + x) - 0.3)"}, {}),
    "signed": ({"x": "y", "y": "k*(1 - x^2)*y - x"}, {"signed": ["x", "y"]}),
    "stiff": ({"x": "1e5*(k/(1 + y) - x)", "y": "y*(x - 1)"}, {}),
    "harvest": ({"x": "x*(1 - x) - k/10", "y": "y*(x - 0.3 - y)"}, {}),
    "square root": ({"x": "x*(1 - x/k) - y*sqrt(x)", "y": "y*(sqrt(x) - 0.6)"}, {}),
    "ratio": ({"x": "x*(1 - x) - 40*k*x*y/(x + y)", "y": "y*(30*x/(x + y) - 25)"}, {}),
    "mutualists": ({"x": "x*(1 - x + k*y/2)", "y": "y*(1 - y + k*x/2)"}, {}),
    "fenced": ({"x": "x*(1 - y)", "y": "y*(x - k)"}, {"domain": ["x + y < 5"]}),
    "rare function": ({"x": "x*(k*erf(y) - x)", "y": "y*(1 - atan2(x, 1) - y)"}, {}),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ZOO)
def test_every_member_agrees_with_simulate(name):
    equations, options = ZOO[name]
    model = pm.Model(equations, {"k": 1}, **options)
    result = pm.sweep(model, 20, {"x": [0, 0.2, 1.7], "y": [0, 0.4, 2.1]}, {"k": [0.7, 1.9, 3.3]})
    for index in np.ndindex(3, 3, 3):
        member = result.isel(dict(zip(result.x.dims, index, strict=True)))
        start = {"x": float(member.initial_x), "y": float(member.initial_y)}
        alone = pm.simulate(model.with_parameters(k=float(member.k)), [0, 20], start)
        assert member.status == alone.attrs["status"]
        assert member.t_end == pytest.approx(alone.attrs["t_end"], rel=1e-7)
        np.testing.assert_allclose(member.extinction_time, alone.extinction_time, rtol=1e-7)
        if member.status != "blow-up":
            found, expected = ([float(run[v].values.flat[-1]) for v in "xy"] for run in (member, alone))
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8 * bool(model.signed))


def test_troughs_far_below_the_smallest_float_recover(lanes_only):
    model = pm.Model({"x": "-a*x*tanh(y)", "y": "-1"}, {"a": 1}, initial={"x": 0.5, "y": 100}, signed=["y"])
    result = pm.sweep(model, 200, parameters={"a": [1, 10, 120]})  # down to exp(-100 a) and back
    np.testing.assert_allclose(result.x, 0.5, rtol=1e-5)
    assert result.extinction_time.isnull().all()


def test_a_long_run_is_not_held_up_by_a_species_that_fades_fast():
    model = pm.Model({"x": "x*(1 - x)", "y": "-1000*y"})
    assert pm.sweep(model, 1e9, {"x": 0.1, "y": 1}).status == "completed"


def test_may_leonard_keeps_relative_accuracy(lanes_only):
    result = pm.sweep(MAY_LEONARD, 1000)
    np.testing.assert_allclose(np.log10([result.u1, result.u2, result.u3]), [-21.37518, 0, -17.55336], atol=1e-5)


def test_an_absent_species_stays_absent_and_seeds_no_other(lanes_only):
    model = pm.Model({"x": "x*(1 - x)", "y": "x + y*(1 - y)"})
    result = pm.sweep(model, 1000, {"x": 0, "y": 0})
    assert result.x == 0 and result.y == 0 and (result.extinction_time == 0).all()


def test_extinction_in_finite_time_is_recorded_and_spoils_no_neighbour():
    result = pm.sweep(ZIP, 10, parameters={"K": [2.2, 2.6]})
    assert result.extinction_time.sel(K=2.6, species="S") == pytest.approx(4.962091, abs=1e-6)
    assert result.S.sel(K=2.6) == 0 and result.extinction_time.count() == 1
    assert result.S.sel(K=2.2) == pm.sweep(ZIP, 10).S


def test_blow_up_and_leaving_the_domain_have_their_times():
    result = pm.sweep(pm.Model({"x": "x^2"}), 1, {"x": [0.5, 4]})
    assert result.status.values.tolist() == ["completed", "blow-up"]
    np.testing.assert_allclose(result.t_end, [1, 0.25], rtol=1e-8)
    result = pm.sweep(pm.Model({"x": "x"}, domain=["x < 10"]), 1, {"x": [1, 5, 11]})
    assert result.status.values.tolist() == ["completed", "left-domain", "left-domain"]
    np.testing.assert_allclose([result.t_end, result.x], [[1, np.log(2), 0], [np.e, 10, 11]], rtol=1e-8)


def test_a_start_on_the_edge_is_outside_only_if_the_inequality_is_strict():
    for domain, status in (("x < 10", "left-domain"), ("x <= 10", "completed")):
        model = pm.Model({"x": "-x"}, domain=[domain], initial={"x": 10})
        assert pm.sweep(model, 1).status == status
        assert (pm.outcomes(model).regime == "left-domain") == (status == "left-domain")


def test_grazing_the_edge_of_the_domain_is_noticed():
    model = pm.Model({"x": "y", "y": "-x"}, signed=["x", "y"], domain=["x < 1"])
    result = pm.sweep(model, 3, {"x": 0, "y": [1 - 1e-6, 1 + 1e-6]})
    assert result.status.values.tolist() == ["completed", "left-domain"]


def test_results_do_not_depend_on_threads_chunks_or_neighbours():
    values = np.linspace(1, 2.7, 41)  # some go extinct, and so to the scalar solver
    whole = pm.sweep(ZIP, 30, parameters={"K": values}, threads=1)
    for options in ({"threads": 3, "chunk": 7}, {"chunk": 1}):
        xr.testing.assert_identical(whole, pm.sweep(ZIP, 30, parameters={"K": values}, **options))
    xr.testing.assert_identical(whole, pm.sweep(ZIP, 30, parameters={"K": values[::-1]}).sortby("K"))


def test_a_large_community_stays_in_matrix_form():
    model = pm.Model({"N": "r*N*(1 - A@N)"}, {"r": 1, "A": np.eye(20) + 0.01}, initial={"N": 0.1})
    result = pm.sweep(model, 60, {"N3": [0, 0.5]}, {"r": [1, 2]})
    assert stepper(compiled_system(model)) is None
    np.testing.assert_allclose(result.N1, [[1 / 1.19] * 2, [1 / 1.2] * 2], rtol=1e-8)


def test_samples_that_share_a_dimension_vary_together():
    x0, k = (xr.DataArray(v, dims="sample") for v in np.random.default_rng(1).uniform(0.5, 2, (2, 50)))
    result = pm.sweep(LOGISTIC, 1, {"x": x0}, {"K": k, "r": [1, 2]})
    assert result.x.dims == ("sample", "r") and (result.initial_x == x0).all()
    np.testing.assert_allclose(result.x, k * x0 / (x0 + (k - x0) * np.exp(-result.r)), rtol=1e-8)


def test_single_numbers_add_no_dimension():
    result = pm.sweep(LOGISTIC, 50, {"x": np.float64(1)}, {"K": 5})
    assert result.x.dims == () and result.x == pytest.approx(5)


def test_netcdf_round_trip(tmp_path):
    result = pm.sweep(pm.Model({"α": "α^2"}), 1, {"α": [0, 0.5, 4]})
    result.to_netcdf(tmp_path / "sweep.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "sweep.nc"), result)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t": -1}, "above 0"),
        ({"t": [1, 2]}, "finite number"),
        ({"t": math.inf}, "finite number"),
        ({"initial": {"y": [1, 2]}}, "Unknown variable 'y'"),
        ({"initial": {"x": [1, -2]}}, "cannot be negative"),
        ({"initial": {"x": []}}, "one or more finite"),
        ({"initial": {"x": [1, math.nan]}}, "one or more finite"),
        ({"initial": {"x": ["1"]}}, "one or more finite"),
        ({"initial": {"x": np.ones((2, 2))}}, "flat array"),
        ({"initial": 3}, "maps names"),
        ({"parameters": {"k": [1, 2]}}, "Did you mean 'K'"),
        ({"parameters": {"K": "big"}}, "finite number"),
        ({"parameters": {"K": xr.DataArray([1, 2], dims="s"), "r": xr.DataArray([1], dims="s")}}, "along s"),
        ({"parameters": {"K": xr.DataArray([1, 2], dims="x")}}, "two things"),
        ({"rtol": 0}, "between"),
        ({"threads": 0}, "threads"),
        ({"chunk": 1.5}, "chunk"),
        ({"client": "scheduler"}, "Client"),
        ({"store": 3}, "folder"),
        ({"model": "x"}, "Model"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(pm.ModelError, match=message):
        pm.sweep(**{"model": LOGISTIC, "t": 1, **arguments})


@pytest.mark.parametrize("run", [lambda *grid: pm.sweep(HSU, 1, *grid), lambda *grid: pm.outcomes(HSU, *grid)])
def test_a_grid_too_large_for_memory_is_refused(run):
    side = np.linspace(1, 2, 100_000)
    with pytest.raises(pm.ModelError, match=r"100,000,000,000,000,000,000 trajectories need .* GB.* split the grid"):
        run({"N1": side, "N2": side}, {"K": side, "r": side})
