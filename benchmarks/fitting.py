"""`fit` beside SciPy's `least_squares` over `solve_ivp`, on Gause's counts and on a predator-prey cycle.

SciPy descends once from the guess, in the logarithms of the parameters and with its default differences. Its solver is
DOP853 at a tolerance of 1e-8, ten times looser than ours. Neither side computes intervals.
"""

import os
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # idle threads would be charged as CPU time
    os.environ.setdefault(variable, "1")

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
from scipy.integrate import solve_ivp  # noqa: E402
from scipy.optimize import least_squares  # noqa: E402

import popmodels as pm  # noqa: E402

REPEATS = 5
Problem = tuple[pm.Model, Callable[..., Any], list[pd.DataFrame]]  # the guess, its rates for SciPy, and the counts


def competition() -> Problem:
    counts = pd.read_csv(Path(__file__).parents[1] / "data" / "gause1934.csv", index_col="day").dropna()
    pairs = [(counts.aurelia_alone, 0), (0, counts.caudatum_alone), (counts.aurelia_mixed, counts.caudatum_mixed)]
    model = pm.Model(
        {"A": "r1*A*(1 - (A + alpha*C)/K1)", "C": "r2*C*(1 - (C + beta*A)/K2)"},
        {"r1": 1, "r2": 1, "K1": 400, "K2": 300, "alpha": 1, "beta": 1},
    )

    def rates(t: float, state: Any, *p: float) -> Any:
        (a, c), (r1, r2, k1, k2, alpha, beta) = state, p
        return r1 * a * (1 - (a + alpha * c) / k1), r2 * c * (1 - (c + beta * a) / k2)

    return model, rates, [pd.DataFrame({"A": a, "C": c}) for a, c in pairs]


def cycle(off: float) -> Problem:
    """Five periods, counted 71 times with errors of 10%. The guesses are ``off`` by a factor, up and down in turn."""
    truth = {"r": 1, "K": 4, "a": 1, "b": 2, "h": 1, "m": 1}
    model = pm.Model({"x": "r*x*(1 - x/K) - a*x*y/(h + x)", "y": "y*(b*x/(h + x) - m)"}, truth, initial=[1, 1])
    counts = pm.to_frame(pm.simulate(model, np.arange(71.0))).set_index("t")
    counts.iloc[1:] *= np.exp(np.random.default_rng(0).normal(0, 0.1, (70, 2)))

    def rates(t: float, state: Any, *p: float) -> Any:
        (x, y), (r, k, a, b, h, m) = state, p
        return r * x * (1 - x / k) - a * x * y / (h + x), y * (b * x / (h + x) - m)

    guess = {name: value * off ** (-1) ** i for i, (name, value) in enumerate(truth.items())}
    return model.with_parameters(guess), rates, [counts]


def with_scipy(model: pm.Model, rates: Callable[..., Any], tables: list[pd.DataFrame]) -> float:
    series = [(table.index.to_numpy(float), table.to_numpy(float)) for table in tables]

    def residuals(logs: np.ndarray) -> np.ndarray:
        parts = []
        for t, counts in series:
            run = solve_ivp(rates, t[[0, -1]], counts[0], "DOP853", t, args=np.exp(logs), rtol=1e-8, atol=1e-12)
            present = counts[0] > 0
            parts.append(np.log(np.maximum(run.y.T[1:, present], 1e-300) / counts[1:, present]).ravel())
        return np.concatenate(parts)

    return 2 * least_squares(residuals, np.log(list(model.parameters.values()))).cost


def with_fit(model: pm.Model, tables: list[pd.DataFrame], **options: Any) -> Any:
    return pm.fit(model, tables, list(model.parameters), scale="log", **options)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def main() -> None:
    warnings.filterwarnings("ignore", "The fit did not converge")  # one descent from a poor guess; the table shows it
    print("| Problem | Method | Sum of squares | ms | SciPy / this |\n|---|---|---:|---:|---:|")
    problems = {"Gause": competition(), "Cycle, 10% off": cycle(1.1), "Cycle, twice off": cycle(2)}
    for name, (model, rates, tables) in problems.items():
        methods = {
            "SciPy": partial(with_scipy, model, rates, tables),
            "`fit`, `starts=1`": partial(with_fit, model, tables, starts=1),
            "`fit`, default": partial(with_fit, model, tables),
        }
        fit, first = timed(methods["`fit`, default"])
        rounds = [[timed(work) for work in methods.values()] for _ in range(REPEATS)]
        seconds = np.min([[taken for _, taken in row] for row in rounds], axis=0)
        for method, (result, _), taken in zip(methods, rounds[0], seconds, strict=True):
            rss = getattr(result, "rss", result)
            print(f"| {name} | {method} | {rss:.6f} | {1000 * taken:.0f} | {seconds[0] / taken:.1f} |")
        print(f"| {name} | The first call, which compiles | | {1000 * first:.0f} | |")
        print(f"| {name} | The intervals | | {1000 * timed(fit.to_frame)[1]:.0f} | |", flush=True)


if __name__ == "__main__":
    main()
