"""Fates of published models in their own units, and of models that tempt a classifier to name one that is not there."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import brentq

import popmodels as pm
from popmodels.analysis.attractors.endings import endings

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SEIR = "S' = mu*N - b*S*I/N - mu*S; E' = b*S*I/N - (s + mu)*E; I' = s*E - (g + mu)*I; R' = g*I - mu*R"
MU = 1 / 25550
DAYS = {"mu": MU, "N": 1e6, "b": 2 / 3, "g": 1 / 3, "s": 0.5}
THRESHOLD = (0.5 + MU) * (1 / 3 + MU) / 0.5
SIRS = "S' = -0.3*S*I + 0.01*R; I' = 0.3*S*I - 0.1*I; R' = 0.1*I - 0.01*R"
CYCLE = "x' = x*(1 - x/4) - x*y/(1 + x); y' = y*(2*x/(1 + x) - 1)"


def model(text, start, parameters=None, **options):
    equations = dict(part.strip().split("' = ") for part in text.split(";"))
    return pm.Model(equations, parameters or {}, initial=dict(zip(equations, start, strict=True)), **options)


def fate(*arguments, **options):
    return pm.outcomes(model(*arguments, **options), progress=False)


def state(result):
    return [result[name].item() for name in result.species.values]


def test_an_infection_is_judged_as_a_whole_however_deep_its_trough():
    result = pm.outcomes(model(SEIR, [999999, 0, 1, 0], DAYS), parameters={"b": [0.3, THRESHOLD, 0.335, 2 / 3, 3]})
    assert (result.regime == "equilibrium").all() and (result.note == "").all() and not result.neutral.any()
    np.testing.assert_allclose(result.S, 1e6 * np.minimum(1, THRESHOLD / result.b), rtol=1e-8)
    assert result.S[3] == pytest.approx(500097.9, abs=0.05) and not result.R[:2].any()
    assert result.survives.values.tolist() == [[True, False, False, False]] * 2 + [[True] * 4] * 3


def test_every_infection_below_its_threshold_is_seen_to_fade_though_the_recovered_are_gone_already():
    grid = {"b": np.linspace(0.05, 0.39, 12), "s": np.geomspace(0.05, 2, 12), "mu": np.geomspace(1e-5, 1e-2, 8)}
    result = pm.outcomes(model(SEIR, [9900, 0, 100, 0], DAYS | {"N": 1e4, "g": 0.4}), parameters=grid)
    assert (result.regime == "equilibrium").all() and (result.survives == (result.species == "S")).all()


def test_stages_fade_or_persist_by_their_reproduction_number_beside_an_absent_predator():
    text = "N' = N*(1 - N) - N*A; J' = f*N*A - (g + 0.3)*J; A' = g*J - 0.3*A - A*P; P' = P*(A - 0.1)"
    grid = {"f": np.linspace(0.05, 1, 20), "g": np.geomspace(0.05, 5, 15)}
    result = pm.outcomes(model(text, [1, 0.1, 0.1, 0], {"f": 1, "g": 1}), parameters=grid)
    assert (result.regime == "equilibrium").all()
    assert (result.survives.sel(species="A") == (result.f * result.g / (result.g + 0.3) > 0.3)).all()


def test_an_infection_is_absent_only_if_all_its_classes_are():
    result = pm.outcomes(model(SEIR, [9e5, 0, 0, 1e5], DAYS), {"E": [0, 1e-280], "I": [0, 1e-280]})
    np.testing.assert_allclose(result.S, [[1e6, 500097.9], [500097.9, 500097.9]], rtol=1e-7)


def test_stages_invade_a_cycle_by_their_multiplier():
    stages = model(CYCLE + "; J' = f*x*A - J; A' = J - A - A^2; R' = A - R", [1, 1, 0, 1e-250, 0], {"f": 1})
    result = pm.outcomes(stages, parameters={"f": [0.3, 1]})
    assert (result.regime == "cycle").all()
    assert result.survives.values.tolist() == [[True, True, False, False, False], [True] * 5]


FINAL_SIZE = brentq(lambda s: np.log(s / 999999) + 3 * (1 - s / 1e6), 1, 3e5)
SPARED_CELLS = brentq(lambda t: np.log(t / 4e8) + 9e-6 * (0.093 + 3e-3 * (4e8 - t)), 1, 1e7)
RESTS = {
    "Gompertz": ("V' = 0.1*V*log(1e12/V)", [1], [1e12]),
    "von Bertalanffy": ("V' = V^(2/3) - 0.1*V", [1], [1000]),
    "Hahnfeldt, with a drug that decays": (
        "V' = -0.192*V*log(V/K); K' = 5.85*V - 0.00873*K*V^(2/3) - 0.66*g*K; g' = -1.7*g",
        [180, 625, 20],
        [(5.85 / 0.00873) ** 1.5] * 2 + [0],
    ),
    "Nowak and Bangham": (
        "x' = 1e5 - 0.1*x - 2e-7*x*v; y' = 2e-7*x*v - 0.5*y - 1e-3*y*z; v' = 100*y - 5*v; z' = 1e-5*y*z - 0.1*z",
        [1e6, 0, 1, 1],
        [1e6 / 1.4, 1e4, 2e5, 4e3 / 1.4 - 500],
    ),
    "closed SIRS": (SIRS, [0.99, 0.01, 0], [1 / 3, 2 / 33, 20 / 33]),
    "Robertson": ("a' = -0.04*a + 1e4*b*c; b' = 0.04*a - 1e4*b*c - 3e7*b^2; c' = 3e7*b^2", [1, 0, 0], [0, 0, 1]),
    "a collapse by ratios": ("x' = x*(1 - x) - 1.9*x*y/(x + y); y' = y*(0.8*x/(x + y) - 0.4)", [0.5, 0.3], [0, 0]),
    "a harvest that goes on": ("x' = x*(1 - x) - 0.3", [1], [0]),
    "decay as 1/t": ("x' = -x^2", [1], [0]),
    "SIS at its threshold": ("S' = I - S*I; I' = S*I - I", [0.9, 0.1], [1, 0]),
    "a slow leak from a fast exchange": ("a' = b - a + 1e-9*(1 - a); b' = a - b", [3, 1], [1, 1]),
    "a slow saddle": ("x' = 1e-9*x*(x - 1)*(2 - x); y' = x - y", [1.0001, 1], [2, 2]),
    "a long straight rise": ("x' = 1 - 1e-9*x", [1e-3], [1e9]),
}
LINES = {
    "closed SIR": (
        "S' = -3e-7*S*I; I' = 3e-7*S*I - 0.1*I; R' = 0.1*I",
        [999999, 1, 0],
        [FINAL_SIZE, 0, 1e6 - FINAL_SIZE],
    ),
    "influenza": (
        "T' = -2.7e-5*T*V; I' = 2.7e-5*T*V - 4*I; V' = 1.2e-2*I - 3*V",
        [4e8, 0, 0.093],
        [SPARED_CELLS, 0, 0],
    ),
    "a long, weak exposure": ("x' = -x*D; D' = -1e-9*D; z' = 1 - z", [1, 1e-9, 0], [1 / np.e, 0, 1]),
}


@pytest.mark.parametrize("name", RESTS | LINES)
def test_the_equilibrium_is_the_known_one(name):
    text, start, expected = (RESTS | LINES)[name]
    result = fate(text, start)
    assert result.regime == "equilibrium" and result.note == "" and result.neutral == (name in LINES)
    assert state(result) == pytest.approx(expected, rel=1e-5, abs=0)


def test_a_prey_that_falls_only_until_its_predator_has_fallen_further_returns():
    result = fate("x' = x*(1 - x - 1.2*y/(x + y)); y' = y*(0.3*x/(x + y) - 0.4)", [1e-150, 1e-60])
    assert state(result) == pytest.approx([1, 0])


@pytest.mark.parametrize(
    ("text", "start", "name"),
    [
        ("S' = 1 - S*Z; Z' = S*Z", [1, 1], "Z"),
        ("x' = 0.1*x", [1], "x"),
        ("x' = 2", [0], "x"),
        ("V' = 0.27*V/(1 + (V/3)^20)^0.05 - 6e-4*c*V; c' = -c", [0.05, 1000], "V"),
        ("I' = 2*I*(1 - I) - I; C' = I", [0.01, 0], "C"),
        (CYCLE + "; C' = y", [1, 1, 0], "C"),
    ],
)
def test_growth_without_bound_is_no_attractor(text, start, name):
    result = fate(text, start)
    assert result.regime == "blow-up" and result.note == f"{name} grows without bound"


@pytest.mark.parametrize(
    ("text", "start", "words", "x"),
    [
        ("x' = y - 1 - x; y' = 0.1*(3 - y)", [0.1, 0], "x died out and is held at zero.*signed", 0),
        ("x' = x*(1 - x) - heav(x - 0.5)*x", [0.1], "switch", 0.5),
        ("x' = x*(x - 1)", [1], "saddle", 1),
    ],
)
def test_an_unresolved_member_says_why(text, start, words, x):
    result = fate(text, start)
    assert result.regime == "unresolved" and result.note.str.contains(words) and result.x == pytest.approx(x)


def test_too_few_steps_are_told_from_too_slow_an_approach():
    at_hopf = model(CYCLE.replace("x/4", "x/3"), [1, 1])
    assert "too slow" in pm.outcomes(at_hopf).note.item()
    assert "max_steps" in pm.outcomes(at_hopf, max_steps=20).note.item()


def test_the_model_keeps_the_name_note_for_itself():
    assert fate("note' = 2 - note", [1]).note == pytest.approx(2)
    result = pm.outcomes(model("x' = note*x", [1], {"note": 1}), parameters={"note": [-1, 1]})
    assert result.note_.values.tolist() == ["", "x grows without bound"]


def test_each_start_is_judged_on_its_own_total(tmp_path):
    closed, starts = model(SIRS, [0.99, 0.01, 0]), np.linspace(0.1, 3, 200)
    result = pm.outcomes(closed, {"S": starts}, chunk=64, store=tmp_path)
    np.testing.assert_allclose(result.I, np.maximum(starts + 0.01 - 1 / 3, 0) / 11, rtol=1e-7)
    assert not result.neutral.any() and result.description.values.tolist() == [
        "equilibria with S, depending on the start's totals",
        "equilibria with S, I and R, depending on the start's totals",
    ]
    xr.testing.assert_identical(result, pm.outcomes(closed, {"S": starts}))
    assert pm.outcomes(closed, {"S": [1, 2]}).attractor.values.tolist() == [0, 1]
    ends = endings(closed, np.array([[0.99, 0.01, 0], [1.99, 0.01, 0]]), 1e-8, 50_000)
    assert [end.mean.sum() for end in ends] == pytest.approx([1, 2]) and not any(end.neutral for end in ends)


def test_frequencies_stay_on_a_simplex_that_repels():
    hawk, dove = "(2*d - 4*h - 9)", "(d - 9)"
    mean = f"h*{hawk} - d*{dove}"
    result = fate(f"h' = h*({hawk} - {mean}); d' = d*({dove} - {mean})", [0.5, 0.5])
    assert state(result) == pytest.approx([0.2, 0.8]) and not result.neutral


def test_a_counter_that_grows_as_the_logarithm_of_time_is_not_at_rest():
    harvested = pm.Model({"x": "r*x*(1 - x) - h*x", "C": "h*x"}, {"r": 1, "h": 1}, initial={"x": 0.5, "C": 0})
    assert pm.outcomes(harvested).regime.item() == "blow-up"


def test_a_run_stops_soon_after_it_comes_to_rest_and_one_that_creeps_gets_there():
    rivals = pm.Model({"x": "x*(1 - x - a*y)", "y": "y*(1 - y - 0.5*x)"}, {"a": 1}, initial={"x": 0.2, "y": 0.3})
    a = np.array([0.5, 1 - 3e-3, 1 - 1e-6])
    result = pm.outcomes(rivals, parameters={"a": a})
    assert result.x.values == pytest.approx((1 - a) / (1 - a / 2), rel=1e-8)
    assert result.t_end[0] < 100


def test_large_lotka_volterra_cycles_are_neutral():
    centre = pm.Model({"x": "x*(a - y)", "y": "y*(x - 1)"}, {"a": 1})
    result = pm.outcomes(centre, {"x": np.geomspace(5, 100, 40), "y": 1}, {"a": [0.1, 1, 5]})
    assert (result.regime == "cycle").all() and result.neutral.all()


def test_a_cycle_whose_period_depends_sharply_on_its_size():
    spiking = "x' = x*(1 - x/300) - x*y/(1 + x); y' = 100*y*(2*x/(1 + x) - 1)"
    result = fate(spiking, [1, 1])
    assert result.regime == "cycle" and not result.neutral
    assert result.period == pytest.approx(593.5723, rel=1e-6)  # LSODA on the logarithms, at 1e-11
