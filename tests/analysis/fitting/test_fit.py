"""Fits against closed forms, SciPy's reference values and seeded synthetic counts."""

import math
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sandbox import ROOT
from scipy import stats

import popmodels as pm
from popmodels.analysis.fitting.experiments import read_experiment
from popmodels.analysis.fitting.residuals import Residuals

LOGISTIC = pm.Model({"N": "r*N*(1 - N/K)"}, {"r": 0.8, "K": 100}, initial=[2])
CYCLE = pm.Model({"x": "x*(a - b*y)", "y": "y*(c*x - d)"}, {"a": 1, "b": 0.1, "c": 0.075, "d": 1.5}, initial=[10, 5])
SEIR = pm.Model(
    {"S": "(1 - S)/50 - b*(1 + a*cos(2*pi*t))*S*I", "E": "b*(1 + a*cos(2*pi*t))*S*I - 36*E", "I": "36*E - g*I"},
    {"b": 1200, "a": 0.1, "g": 73},
    initial=[0.05, 1e-4, 1e-4],
)
DAYS = np.arange(15.0)


def counts(model, times=DAYS, noise=0.0, seed=0, exact_start=True):
    table = pm.to_frame(pm.simulate(model, times)).set_index("t")
    errors = np.random.default_rng(seed).normal(0, noise, table.shape)
    errors[0] *= not exact_start
    return table * np.exp(errors)


def test_gauses_counts_give_scipys_optimum():
    d = pd.read_csv(ROOT / "data" / "gause1934.csv", index_col="day")
    pairs = [(d.aurelia_alone, 0), (0, d.caudatum_alone), (d.aurelia_mixed, d.caudatum_mixed)]
    expected = {"r1": 0.844826, "r2": 0.668397, "K1": 512.446, "K2": 203.676, "alpha": 2.66410, "beta": 0.493056}
    guess = dict.fromkeys(expected, 1) | {"K1": 300, "K2": 300}
    model = pm.Model({"A": "r1*A*(1 - (A + alpha*C)/K1)", "C": "r2*C*(1 - (C + beta*A)/K2)"}, guess)
    fit = pm.fit(model, [pd.DataFrame({"A": a, "C": c}) for a, c in pairs], list(expected), scale="log")
    assert fit.parameters == pytest.approx(expected, rel=2e-6) and fit.rss == pytest.approx(4.437564, abs=1e-6)
    assert len(fit.residuals) == 96 and fit.converged and fit.notes == []
    assert fit.intervals["alpha"][0] < 2.516 < fit.intervals["alpha"][1]
    assert fit.model.initial == {"A": 2, "C": 0} and len(pm.equilibria(fit.model)) == 4
    assert [len(ax.lines) for ax in fit.plot()] == [2, 2, 4]
    assert pm.to_frame(fit).determined.all() and "alpha" in fit._repr_html_() and "alpha = 2.664" in repr(fit)
    plt.close("all")


def test_intervals_are_those_of_regression_where_the_model_is_linear():
    model = pm.Model({"N": "r*N"}, {"r": 0})
    data = counts(pm.Model({"N": "-0.3*N"}, initial=[1e-200]), 1990 + DAYS**1.5, 0.2, exact_start=False)
    fit = pm.fit(model, data, ["r", "N"], scale="log")
    line, reach = stats.linregress(data.index - 1990, np.log(data.N)), np.array([-1, 1]) * stats.t.ppf(0.975, 13)
    assert fit.intervals["r"] == pytest.approx(line.slope + reach * line.stderr, rel=1e-5)
    assert np.log(fit.intervals["N"]) == pytest.approx(line.intercept + reach * line.intercept_stderr, abs=1e-4)


def test_intervals_cover_the_truth():
    truth, covered = {"r": 0.8, "K": 100, "N": 2}, []
    for seed in range(60):
        data = counts(LOGISTIC, DAYS[::2], 0.2, seed, exact_start=False)
        intervals = pm.fit(LOGISTIC, data, list(truth), scale="log", starts=1).intervals
        covered.append([low < truth[name] < high for name, (low, high) in intervals.items()])
    assert 0.91 <= np.mean(covered) <= 0.99  # 2.5 standard errors for 180 intervals


@pytest.mark.parametrize(("seed", "columns", "scale"), [(0, "xy", "linear"), (1, "xy", "log"), (2, "x", "log")])
def test_a_cycle_is_found_from_poor_guesses(seed, columns, scale):
    data = counts(CYCLE, np.linspace(0, 40, 61), 0.1, seed)[list(columns)]
    factors = np.random.default_rng(seed).choice([1 / 3, 1 / 2, 2, 3], 4)
    guess = CYCLE.with_parameters({n: v * f for (n, v), f in zip(CYCLE.parameters.items(), factors, strict=True)})
    best = pm.fit(CYCLE, data, list("abcd"), scale=scale, starts=1)
    assert pm.fit(guess, data, list("abcd"), scale=scale).parameters == pytest.approx(best.parameters, rel=1e-4)


def test_a_false_minimum_is_suspected():
    fit = pm.fit(CYCLE.with_parameters(a=3), counts(CYCLE, np.linspace(0, 40, 61)), "a", starts=1)
    assert fit.rss > 1 and any("false minimum" in note for note in fit.notes)


@pytest.mark.parametrize("log", [False, True])
def test_sensitivities_agree_with_differences(log):
    model = SEIR.with_parameters(g=200)  # I falls below 1e-30
    data = counts(model, np.linspace(0.3, 4.5, 12), 0.1)
    problem = Residuals(model, [read_experiment(model, data, ["S", "I"], log)], ["b", "a", "g"], log, {})
    exact = problem(np.zeros(5))[1]
    problem.series[0].exact = False  # differences of more accurate runs
    assert data.I.min() < 1e-30 and exact == pytest.approx(problem(np.zeros(5))[1], rel=1e-4, abs=1e-7)


def test_sensitivities_of_a_fed_density_keep_their_accuracy_as_it_vanishes():
    model = pm.Model({"x": "-r*x", "y": "x - 3*y"}, {"r": 1}, initial=[1, 0])  # y = (exp(-r*t) - exp(-3*t))/(3 - r)
    data = counts(model, 20 * DAYS)[["y"]]
    problem = Residuals(model, [read_experiment(model, data, [], True)], ["r"], True, {})
    assert problem(np.zeros(1))[1].ravel() == pytest.approx(0.5 - data.index[1:], rel=1e-6)


RECOVERED = {
    "seasons, from a time that is not 0": (SEIR, np.linspace(0.3, 4, 40), ["I"], {"b": 1000, "a": 0.2}),
    "a jump at an unknown time": (
        pm.Model({"N": "where(t < T, r, -r)*N"}, {"r": 0.5, "T": 6.3}, initial=[1]),
        DAYS,
        ["N"],
        {"r": 0.3, "T": 4},
    ),
    "extinction": (pm.Model({"N": "-h", "M": "N"}, {"h": 1.1}, initial=[8, 0]), DAYS, ["N", "M"], {"h": 2}),
    "an exponent of a density at zero": (
        pm.Model({"x": "1 - x", "y": "x^n/(0.5 + x^n) - y"}, {"n": 2}, initial=[0, 0]),
        DAYS / 3,
        ["y"],
        {"n": 3},
    ),
    "a signed variable": (
        pm.Model({"u": "v", "v": "k*u + c*v"}, {"k": -2, "c": -0.2}, initial=[-1, 0], signed=["u", "v"]),
        DAYS,
        ["u"],
        {"k": -1, "c": 0},
    ),
    "matrix form": (
        pm.Model({"N": "r*N*(1 - A@N)"}, {"r": 0.7, "A": [[1, 0.5], [0.3, 1]]}, initial=[0.1, 0.2]),
        DAYS,
        ["N2"],
        {"r": 2},
    ),
    "frequencies": (
        pm.Model({"p": "p*(w - w*p - 3*q)", "q": "q*(3 - w*p - 3*q)"}, {"w": 3.2}, initial=[0.25, 0.75]),
        DAYS,
        ["p", "q"],
        {"w": 2},
    ),
    "a guess that blows up": (pm.Model({"N": "r*N^2"}, {"r": 0.05}, initial=[1]), DAYS, ["N"], {"r": 0.5}),
}


@pytest.mark.parametrize("case", RECOVERED)
def test_exact_counts_give_back_the_parameters(case):
    model, times, columns, guess = RECOVERED[case]
    fit = pm.fit(model.with_parameters(guess), counts(model, times)[columns], list(guess))
    assert fit.converged and fit.parameters == pytest.approx({n: model.parameters[n] for n in guess}, rel=1e-5)
    assert fit.undetermined == () and all(low < model.parameters[n] < high for n, (low, high) in fit.intervals.items())


def test_each_experiment_has_its_own_start():
    tables = [pm.to_frame(pm.simulate(CYCLE, DAYS / 2, start)) for start in ([10, 5], [20, 3], [1, 0])]
    fit = pm.fit(CYCLE, [tables[0][["t", "x"]], tables[1][["t", "x"]], tables[2]], ["a", "y"], scale="log")
    assert fit.parameters == pytest.approx({"a": 1, "y[0]": 5, "y[1]": 3}, rel=1e-6)
    assert fit.models[1].initial == pytest.approx({"x": 20, "y": 3}) and fit.models[2].initial["y"] == 0


@pytest.mark.parametrize("noise", [0, 0.1])
def test_only_a_product_counts(noise):
    model = pm.Model({"N": "a*b*N*(1 - N/K)"}, {"a": 1, "b": 2, "K": 50, "idle": 1})
    fit = pm.fit(model, counts(LOGISTIC, noise=noise), ["a", "b", "K", "idle"], scale="log")
    plain = pm.fit(LOGISTIC, counts(LOGISTIC, noise=noise), ["r", "K"], scale="log")
    assert fit.converged and fit.undetermined == ("a", "b", "idle") and "a combination" in fit.notes[0]
    assert 0.1 < fit.parameters["a"] < 10  # it has not drifted off along the valley
    assert fit.intervals["a"] == (0, math.inf) and fit.intervals["K"] == pytest.approx(plain.intervals["K"], rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_early_growth_sets_no_upper_limit_to_the_capacity(seed):
    fit = pm.fit(LOGISTIC, counts(LOGISTIC.with_parameters(K=1e5), DAYS / 4, 0.1, seed), ["r", "K"], scale="log")
    low, high = fit.intervals["K"]
    assert fit.converged and fit.undetermined == ("K",) and 20 < low < high == math.inf and "no upper" in fit.notes[0]


def test_bounds_and_signs():
    model, data = pm.Model({"N": "r*N"}, {"r": 1}), pd.DataFrame({"t": DAYS, "N": np.exp(-0.1 * DAYS)})
    with pytest.warns(RuntimeWarning, match="If it may be negative"):
        kept = pm.fit(model, data, "r", starts=3)
    assert kept.intervals["r"][0] == 0 and "no lower limit short of 0" in kept.notes[-1]
    assert pm.fit(model, data, "r", bounds={"r": (None, None)}).parameters["r"] == pytest.approx(-0.1)
    held = pm.fit(model, data, "r", bounds={"r": (-1, -0.2)})
    assert held.converged and held.parameters["r"] == pytest.approx(-0.2) and held.intervals["r"][1] == -0.2


def test_a_search_that_ends_at_an_edge_warns():
    model = pm.Model({"N": "r*N"}, {"r": 0.01}, domain="N < 2")
    with pytest.warns(RuntimeWarning, match="did not converge"):
        fit = pm.fit(model, pd.DataFrame({"t": DAYS, "N": np.exp(0.2 * DAYS)}), "r", starts=2)
    assert not fit.converged and "did not converge" in repr(fit)


TABLE = pd.DataFrame({"t": [0, 1, 2, 3, 5, 8], "N": [2, 5, 14, 27, 76, 97]})


@pytest.mark.parametrize(
    "data",
    [
        TABLE[::-1],
        TABLE.set_index("t").rename_axis("day"),
        TABLE.astype(str),
        TABLE.assign(t=TABLE.t + 1934),
        pd.concat([TABLE, TABLE]),
        pd.concat([TABLE, pd.DataFrame({"t": [4], "N": [np.nan]})]).convert_dtypes(),
    ],
)
def test_other_forms_of_a_table_give_the_same_fit(data):
    before, expected = data.copy(), pm.fit(LOGISTIC, TABLE, ["r", "K"]).parameters
    fit = pickle.loads(pickle.dumps(pm.fit(LOGISTIC, data, ["r", "K"]).model))
    assert fit.parameters == pytest.approx(expected, rel=1e-6)
    pd.testing.assert_frame_equal(data, before)


def test_a_missing_first_count_is_estimated():
    data = counts(LOGISTIC)
    data.iloc[0] = np.nan
    fit = pm.fit(LOGISTIC, data, "r")
    assert fit.parameters == pytest.approx({"r": 0.8, "N": 2}) and "first count of N is missing" in fit.notes[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": TABLE.assign(N=[2, 5, "n.d.", 27, 76, 97])}, "Column N holds 'n.d.'"),
        ({"data": TABLE.rename(columns={"N": "n"})}, "Did you mean 'N'"),
        ({"data": [TABLE, TABLE.assign(site="a")]}, "Experiment 1: Unknown column 'site'"),
        ({"data": TABLE.rename(columns={"t": "day"})}, "no times"),
        ({"data": TABLE[["N"]].set_index(pd.date_range("2020", periods=6))}, "dates"),
        ({"data": TABLE[["N"]].set_index(pd.period_range("2020", periods=6, freq="Y"))}, "dates"),
        ({"data": TABLE.assign(t=[0, 1, np.nan, 3, 4, 5])}, "A time is missing"),
        ({"data": TABLE[:3]}, "Too few data"),
        ({"data": TABLE[:0]}, "two different times"),
        ({"data": TABLE.assign(N=[2, 5, 0, 27, 76, 97]), "scale": "log"}, "N is 0 at t = 2"),
        ({"data": TABLE.assign(N=[0, 5, 14, 27, 76, 97])}, "N starts at 0"),
        ({"data": "counts.csv"}, "pd.read_csv"),
        ({"names": ["r", "k"]}, "Did you mean 'K'"),
        ({"names": ["r", "r"]}, "each name once"),
        ({"scale": "ln"}, "Unknown scale"),
        ({"bounds": {"r": (2, 1)}}, "are empty"),
        ({"bounds": {"N": (1, 2)}}, "name in bounds"),
        ({"starts": 0}, "starts must be"),
        ({"model": pm.Model({"N": "r*N", "P": "-K*P"}, {"r": 1, "K": 1})}, "P has no counts, and no start"),
        ({"model": pm.Model({"N": "r*N/K"}, {"r": 1, "K": 1}, domain="N < 1")}, "From no guess"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(pm.ModelError, match=message):
        pm.fit(**{"model": LOGISTIC, "data": TABLE, "names": ["r", "K"]} | change)
