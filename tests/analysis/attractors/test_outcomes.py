"""outcomes and its plot."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy.optimize import brentq

import popmodels as pm
from popmodels.papers import echeverri2017
from popmodels.papers.classics import LOTKA_VOLTERRA, MAY_LEONARD
from popmodels.papers.hsu1981 import MODEL as HSU
from popmodels.papers.hsu1981 import NAMES
from popmodels.solve.trajectory import integrate

ROSENZWEIG = {"x": "x*(1 - x/K) - x*y/(1 + x)", "y": "y*(2*x/(1 + x) - 1)"}
PREY = pm.Model(ROSENZWEIG, {"K": 4}, initial={"x": 1, "y": 1})
# Hastings and Powell 1991, Ecology 72, 896-903.
CHAIN = {
    "x": "x*(1 - x - 5*y/(1 + b*x))",
    "y": "y*(5*x/(1 + b*x) - 0.1*z/(1 + 2*y) - 0.4)",
    "z": "z*(0.1*y/(1 + 2*y) - 0.01)",
}
ZIP = pm.Model(
    {
        "S": "10*S*(1 - 3/pi*asec(1 + S/K)) - x1*asec(1 + S) - x2*2/(a + 1)*asec(1 + S/a)",
        "x1": "x1*(asec(1 + S) - asec(1.6))",
        "x2": "x2*2/(a + 1)*(asec(1 + S/a) - asec(1 + 0.6/a))",
    },
    {"a": 0.872915846558, "K": 2.2},
    initial={"S": 0.7, "x1": 1, "x2": 1},
)
BASINS = {"N1": np.linspace(0, 2, 40), "N2": np.linspace(0, 2, 30)}


def words(array):
    return array.values.tolist()


def test_hsu_basins_agree_with_long_runs():
    result, final = pm.outcomes(HSU, BASINS), pm.sweep(HSU, 400, BASINS)
    assert (result.regime == "equilibrium").all()
    assert words(result.description) == [
        "equilibrium with R = 10",
        "equilibrium with R = 2 and N1 = 0.8",
        "equilibrium with R = 3 and N2 = 0.7",
    ]
    assert (result.attractor == 1 * (final.N1 > 0.1) + 2 * (final.N2 > 0.1)).all()
    for name in HSU.variables:
        np.testing.assert_allclose(result[name], final[name], atol=1e-7)
        assert (result.survives.sel(species=name) == (final[name] > 0.1)).all()
    assert result.t_end.median() < 20


def test_results_do_not_depend_on_threads_or_chunks():
    for model, grid in ((HSU, (BASINS,)), (PREY, (None, {"K": np.linspace(0.7, 9, 30)}))):
        xr.testing.assert_identical(
            pm.outcomes(model, *grid, threads=1), pm.outcomes(model, *grid, threads=3, chunk=17)
        )


@pytest.mark.parametrize("copies", [1, 600])  # the larger grid uses traps
@pytest.mark.parametrize("n1", [0.05, 0.5, 2])
def test_starts_either_side_of_the_stable_manifold_part(n1, copies):
    def side(n2):
        return integrate(HSU, [5, n1, n2], np.array([0, 150.0]), rtol=1e-13).x[-1, 1] - 0.2558

    edge = brentq(side, 1e-3, 3, xtol=1e-13)
    result = pm.outcomes(HSU, {"N2": [edge - 1e-9, edge + 1e-9], "N1": [n1] * copies})
    assert (result.survives.transpose("initial_N1", ...) == [[True, True, False], [True, False, True]]).all()


def test_a_saddle_is_no_attractor():
    result = pm.outcomes(
        LOTKA_VOLTERRA, {"N1": [0.1 - 1e-7, 0.4, 0.1 + 1e-7], "N2": [0.1, 0.4]}, {"alpha": 1.5, "beta": 1.5}
    )
    assert words(result.attractor) == [[1, 1], [0, -1], [0, 1]]
    assert result.regime[1, 1] == "unresolved"


def test_a_rare_invader_is_waited_for_but_an_absent_one_is_not():
    result = pm.outcomes(LOTKA_VOLTERRA, {"N1": 1, "N2": [0, 1e-300, 1e-30]})
    np.testing.assert_allclose(result.N2, [0, 2 / 3, 2 / 3])


def test_may_leonard_has_three_regimes():
    result = pm.outcomes(MAY_LEONARD, parameters={"beta": [1.1, 1.2, 1.21, 1.3, 1.9]})
    assert words(result.regime) == ["equilibrium", "cycle", "irregular", "irregular", "irregular"]
    assert result.survives.all() and words(result.neutral) == [False, True, False, False, False]


def test_slow_spirals_and_small_cycles_near_a_hopf_point():
    result = pm.outcomes(PREY, parameters={"K": [0.999, 1, 1.001, 2.999, 3, 3.001, 4]})
    assert words(result.regime) == ["equilibrium"] * 4 + ["unresolved", "cycle", "cycle"]
    assert words(result.survives.sel(species="y")) == [False, False] + [True] * 5
    assert result.period[-1] == pytest.approx(13.078099, abs=2e-6)  # EcoEvo's documentation


def test_a_deep_trough_is_no_extinction():
    result = pm.outcomes(PREY, parameters={"K": [30, 1000]})
    assert (result.regime == "cycle").all() and result.survives.all()


def test_huge_weakly_damped_swings_are_neither_a_cycle_nor_irregular():
    model, small = HSU.with_parameters(K=1000, r=0.01, b2=0.5), np.geomspace(1e-7, 0.1, 4)
    result = pm.outcomes(model, {"R": [10, 500], "N1": small, "N2": small}, max_steps=32_000)
    assert result.regime.isin(["unresolved", "equilibrium"]).all()


def test_a_slow_approach_beside_a_species_that_fades_fast():
    model = pm.Model({"x": "1e-5*x*(1 - x)", "y": "-1000*y"})
    assert pm.outcomes(model, {"x": 0.1, "y": 1}).x == pytest.approx(1)


def test_a_subcritical_hopf_point_has_two_basins():
    rate = "(-1e-3 + (x^2 + y^2) - (x^2 + y^2)^2)"
    model = pm.Model({"x": f"x*{rate} - y", "y": f"y*{rate} + x"}, signed=["x", "y"])
    result = pm.outcomes(model, {"x": [0.01, 0.0316, 0.0317, 2], "y": 0})  # the unstable cycle has radius 0.031639
    assert words(result.attractor) == [0, 0, 1, 1]


def test_period_doubling_and_chaos():
    model = pm.Model(CHAIN, {"b": 3}, initial={"x": 0.8, "y": 0.2, "z": 8})
    result = pm.outcomes(model, parameters={"b": [2, 2.25, 2.3, 3]})
    assert words(result.regime) == ["equilibrium", "cycle", "cycle", "irregular"] and result.survives.all()
    assert result.period[2] / result.period[1] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("b", "regime"), [(2.25, "cycle"), (3, "irregular")])
def test_a_species_is_judged_by_its_average_growth_rate(b, regime):
    # The mean of x is between 0.73 and 0.78, while x itself ranges far beyond both death rates.
    model = pm.Model(CHAIN | {"w": "w*(x - d - w)"}, {"b": b, "d": 1}, initial={"x": 0.8, "y": 0.2, "z": 8, "w": 1e-40})
    result = pm.outcomes(model, parameters={"d": [0.7, 0.8]})
    assert (result.regime == regime).all() and words(result.survives.sel(species="w")) == [True, False]


def test_two_oscillators_make_a_torus_or_a_cycle():
    second = {"u": "w*u*(1 - u/K - v/(1 + u))", "v": "w*v*(2*u/(1 + u) - 1)"}
    model = pm.Model(ROSENZWEIG | second, {"K": 4, "w": 1}, initial={"x": 1, "y": 1, "u": 2, "v": 1})
    result = pm.outcomes(model, parameters={"w": [2**0.5, 1.5]})
    assert words(result.regime) == ["irregular", "cycle"]
    assert result.period[1] == pytest.approx(2 * 13.078099, rel=1e-6)


def test_the_zip():
    result = pm.outcomes(ZIP, {"x1": 0.3, "x2": 2}, {"K": [2.2, 2.4, 2.6]})
    assert words(result.regime) == ["equilibrium", "cycle", "equilibrium"]
    assert words(result.survives) == [[True] * 3, [True, True, False], [False] * 3]
    line = pm.outcomes(ZIP, {"x1": [0.8, 1, 1.3]})
    assert words(line.description) == ["continuum of equilibria with S, x1 and x2"]
    np.testing.assert_allclose(line.x2, pm.sweep(ZIP, 3000, {"x1": [0.8, 1, 1.3]}).x2, rtol=1e-6)


def test_a_slow_drift_along_a_line_is_followed_to_its_end():
    equations = {"R": "R*(1 - R - x - y)", "x": "x*(R - 0.5)", "y": "y*(R - 0.5 - e)"}
    result = pm.outcomes(pm.Model(equations, {"e": 0}), {"R": 1, "x": 0.1, "y": 0.1}, {"e": [-1e-6, 0, 1e-8]})
    assert words(result.survives) == [[True, False, True], [True] * 3, [True, True, False]]


def test_variables_without_an_invariant_zero():
    epidemic = pm.Model({"S": "-2*S*I", "I": "2*S*I - I", "R": "I"}, initial={"S": 1, "I": 0.01, "R": 0})
    result = pm.outcomes(epidemic)
    assert words(result.survives) == [True, False, True]
    assert pytest.approx(brentq(lambda s: np.log(s) + 2 * (1.01 - s), 0.01, 0.5), rel=1e-6) == result.S
    stages = pm.Model({"J": "b*A - J", "A": "J/2 - A*(1 + A)"}, {"b": 1}, initial={"J": 0})
    np.testing.assert_allclose(
        pm.outcomes(stages, {"A": [0, 1e-40, 1]}, {"b": [1.9, 5]}).A, [[0, 0], [0, 1.5], [0, 1.5]]
    )


def test_a_stiff_relaxation_cycle():
    model = pm.Model({"x": "y", "y": "100*(1 - x^2)*y - x"}, signed=["x", "y"])
    result = pm.outcomes(model, {"x": [-3, 0.1, 1], "y": 0})
    assert words(result.description) == ["cycle of x and y with period 162.8"]


def test_a_large_community():
    model = pm.Model({"N": "N*(r - A@N)"}, {"r": [1] * 19 + [0.1], "A": np.eye(20) + 0.01}, initial={"N": 0.1})
    result = pm.outcomes(model, {"N1": [0.1, 2]})
    assert (result.attractor == 0).all() and words(result.survives) == [[True] * 19 + [False]] * 2


def test_a_pole_on_the_edge_of_the_domain_is_reached_within_a_few_steps():
    equations = {"x": "1.2*x*(1 - x/(200 - 1.2*y)) - 0.01*x*y", "y": "0.6*y*(1 - y/(100 - 0.9*x)) + 0.001*x*y"}
    model = pm.Model(equations, domain=["1.2*y < 200", "0.9*x < 100"])
    result = pm.outcomes(model, {"x": [50, 1, 100], "y": [50, 1, 160]}, max_steps=512)
    assert (result.regime == "left-domain").all() and result.t_end[0, 0] == pytest.approx(4.59275, abs=1e-5)


def scattered(names):
    values = np.random.default_rng(0).uniform(0, 2, (len(names), 100))
    return {name: xr.DataArray(row, dims="sample") for name, row in zip(names, values, strict=True)}


def test_neutral_cycles_are_one_continuum():
    result = pm.outcomes(pm.Model({"x": "x*(1 - y)", "y": "y*(x - 1)"}), scattered("xy"))
    assert words(result.description) == ["continuum of cycles with x and y"] and (result.attractor == 0).all()


def test_a_stiff_algebraic_decay_is_no_cycle():
    robertson = pm.Model({"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"})
    assert pm.outcomes(robertson, scattered("abc"), max_steps=20_000).regime.isin(["unresolved", "equilibrium"]).all()


def test_chatter_at_a_switch_is_no_cycle():
    assert pm.outcomes(pm.Model({"x": "x*where(x < 1, 1, -1)"}), {"x": 0.5}).regime == "unresolved"


def test_a_run_may_converge_to_an_edge_that_the_domain_excludes():
    result = pm.outcomes(pm.Model({"x": "x*(1 - x)"}, domain="x < 1"), {"x": [0.1, 0.5, 1]})
    assert words(result.regime) == ["equilibrium", "equilibrium", "left-domain"]


def test_ends_that_are_no_attractor():
    model = pm.Model({"x": "x*(x - 1)", "y": "c"}, {"c": 0}, initial={"y": 0}, domain=["x > 1e-12"])
    assert words(pm.outcomes(model, {"x": [0, 0.5, 2]}).regime) == ["left-domain", "left-domain", "blow-up"]
    assert pm.outcomes(pm.Model({"x": "1"}), {"x": 1}).attractor == -1
    assert pm.outcomes(PREY, max_steps=20).regime == "unresolved"


@pytest.mark.parametrize(("time", "density"), [(1e-9, 1e12), (1e9, 1e-12)])
def test_units_do_not_matter(time, density):
    equations = {"x": "T*x*(1 - x/(K*D) - y/(D + x))", "y": "T*y*(2*x/(D + x) - 1)"}
    model = pm.Model(equations, {"K": 4, "T": time, "D": density}, initial={"x": density, "y": density})
    grid = {"K": [0.5, 1.01, 2.9, 3.1, 20]}
    scaled, plain = pm.outcomes(model, parameters=grid), pm.outcomes(PREY, parameters=grid)
    assert (scaled.regime == plain.regime).all() and (scaled.survives == plain.survives).all()
    np.testing.assert_allclose([scaled.period * time, scaled.y / density], [plain.period, plain.y], rtol=1e-4)


def test_random_communities_agree_with_very_long_runs():
    names = [f"a{i}{j}" for i in range(3) for j in range(3) if i != j]
    equations = {
        f"x{i}": f"x{i}*(1 - x{i}" + "".join(f" - {a}*x{a[2]}" for a in names if a[1] == str(i)) + ")" for i in range(3)
    }
    model, rng = pm.Model(equations, dict.fromkeys(names, 1)), np.random.default_rng(2)
    grid = [{name: xr.DataArray(rng.uniform(0, 2, 300), dims="sample") for name in part} for part in (equations, names)]
    result, final = pm.outcomes(model, *grid), pm.sweep(model, 1e5, *grid)
    still = result.regime == "equilibrium"
    assert still.mean() > 0.95
    for name in equations:
        np.testing.assert_allclose(result[name][still], final[name][still], atol=1e-6)


def test_netcdf_round_trip(tmp_path):
    result = pm.outcomes(HSU, {"N1": [0, 0.1, 1]})
    result.to_netcdf(tmp_path / "outcomes.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "outcomes.nc"), result)


@pytest.fixture
def ax():
    yield plt.figure().add_subplot()
    plt.close("all")


def legend(ax):
    entries = zip(ax.get_legend().get_texts(), ax.get_legend().legend_handles, strict=True)
    return {text.get_text(): handle.get_facecolor() for text, handle in entries}


def test_the_map_shows_each_outcome_where_it_is(ax):
    assert pm.plot_outcomes(pm.outcomes(HSU, {"N1": BASINS["N1"][::-1], "N2": BASINS["N2"]}), names=NAMES, ax=ax) is ax
    colours, (mesh,) = legend(ax), ax.collections
    assert list(colours) == ["prey alone", "prey and predator 1", "prey and predator 2"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("initial predator 1", "initial predator 2") and mesh.get_rasterized()
    assert tuple(mesh.to_rgba(mesh.get_array())[1, -1]) == colours["prey and predator 1"]
    assert tuple(mesh.to_rgba(mesh.get_array())[-1, 1]) == colours["prey and predator 2"]


def test_a_strip_tells_attractors_with_the_same_species_apart(ax):
    model = pm.Model({"x": "x*(1 - x) - 0.22*x^2/(x^2 + 0.01)"}, domain=["x < 1.2"])
    pm.plot_outcomes(pm.outcomes(model, {"x": np.linspace(0, 1.5, 20)}), names={"x": "fish"}, ax=ax)
    assert list(legend(ax)) == ["no species", "fish (0.0566)", "fish (0.686)", "leaves the domain"]


def test_plot_refuses_what_it_cannot_draw(ax):
    cube = pm.outcomes(HSU, {"R": [1, 2], "N1": [1, 2], "N2": [1, 2]})
    for result, names, message in [
        (cube, None, "isel"),
        (pm.sweep(HSU, 1), None, "pm.outcomes"),
        (cube.isel(initial_R=0), {"Q": "q"}, "Unknown"),
    ]:
        with pytest.raises(pm.ModelError, match=message):
            pm.plot_outcomes(result, names=names, ax=ax)


def test_a_state_that_sticks_to_a_switch_is_not_extinct():
    result = pm.outcomes(pm.Model({"x": "1 - 2*heav(x - 1)"}), {"x": [0.2, 3]}, max_steps=1000)
    assert (result.regime == "unresolved").all() and result.survives.all()


def test_a_cycle_is_recognised_while_a_rival_fades_slowly():
    values = np.random.default_rng(0).uniform(2.388, 2.435, 40)
    result = pm.outcomes(echeverri2017.MODEL, {"S": 0.62, "x1": 2.2, "x2": 0.3}, {"K": values})
    assert (result.regime == "cycle").all() and (result.survives == [True, True, False]).all()


def test_a_cycle_with_two_laps_alike_is_found_wherever_the_legs_end():
    """Two of its three laps cross the section within 0.1% of each other, which looks like a shorter period."""
    rates = {"R": "R*(1 - R/K - P/(1 + R) - Q)", "P": "P*(2*R/(1 + R) - 1 - 1.5*Q)", "Q": "Q*(R - 2)"}
    model = pm.Model(rates, {"K": 5}, initial=[1, 1, 0.1])
    fates = pm.outcomes(model, parameters={"K": 5.44816 + np.linspace(0, 1e-6, 40)}, max_steps=2048)
    assert (fates.regime == "cycle").all()
    np.testing.assert_allclose(fates.period, 43.2661, atol=1e-4)
