"""The tutorial as a reader would copy it, and its numbers beside SciPy's."""

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from sandbox import ROOT
from scipy import stats
from scipy.integrate import odeint
from scipy.optimize import least_squares


@pytest.fixture(scope="module")
def copied():
    """Its names after a run without the lines that it says can be left out."""
    cells = nbformat.read(ROOT / "notebooks/tutorial.ipynb", as_version=4).cells
    kept = [c.source for c in cells if c.cell_type == "code" and not c.source.startswith("# For this page only")]
    code = "\n".join(line for line in "\n".join(kept).splitlines() if not line.startswith("study.figure"))
    assert "study" not in code and "compendium" not in code
    exec(code, names := {})
    plt.close("all")
    return names


def test_at_each_end_of_the_threshold_s_interval_scipy_s_best_fit_is_just_significantly_worse(copied):
    counts, best = copied["counts"].dropna(), copied["best"]

    def residuals(x, p):
        r1, r2, K1, K2, q = x

        def rates(logs, t):
            a, c, A, C = np.exp(logs) / [K1, K2, K1, K2]
            return [r1 * (1 - a), r2 * (1 - c), r1 * (1 - A - p * C), r2 * (1 - C - q * A)]

        return (odeint(rates, np.log([2] * 4), counts.index, rtol=1e-10) - np.log(counts.to_numpy())).ravel()

    low, high = best.intervals["p"]
    assert low < 1 < high and best.rss == pytest.approx(4.437564) == copied["fit"].rss
    for p in (low, high):
        rss = 2 * least_squares(residuals, [0.8, 0.7, 500, 200, 1.2], x_scale="jac", args=(p,)).cost
        assert 90 * (rss / best.rss - 1) == pytest.approx(stats.f.ppf(0.95, 1, 90), rel=0.01)


def test_caudatum_invades_at_the_rate_that_scipy_gives(copied):
    r1, r2, q, a, T, m = (copied["seasonal"].parameters[name] for name in ("r1", "r2", "q", "a", "T", "m"))

    def rates(logs, t):
        swing, share = a * np.cos(2 * np.pi * t / T), np.exp(logs[0])
        return [r1 * (1 + swing) * (1 - share) - m, r2 * (1 - swing) * (1 - q * share) - m]

    _, before, after = odeint(rates, [0, 0], [0, 2 * T, 3 * T], rtol=1e-10, mxstep=10**5)[:, 1]
    _, _, caudatum, permanent = zip(*copied["rows"], strict=True)
    assert caudatum[1] == pytest.approx((after - before) / T, abs=1e-4) and all(permanent)


def test_both_persist_only_with_a_season_and_removal(copied):
    together = copied["together"]
    assert together.any() and not together.sel(a=0).any() and not together.sel(m=0).any()
