"""Attractors under seasons, beside SciPy's stroboscopic maps and variational equations."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import popmodels as pm

WAVES = {
    "cos(2*pi*t)": lambda t: np.cos(2 * np.pi * t),
    "sign(cos(2*pi*t) + 0.5)": lambda t: np.sign(np.cos(2 * np.pi * t) + 0.5),
}
NEUTRAL = {"u": "-2*pi*v", "v": "2*pi*u"}
ATTRACTING = {"u": "u*(1 - u^2 - v^2) - 2*pi*v", "v": "v*(1 - u^2 - v^2) + 2*pi*u"}
PREY = pm.Model(
    {"n": "n*(1 + a*sin(2*pi*t/T) - n/4) - n*p/(1 + n)", "p": "p*(2*n/(1 + n) - 1)"},
    {"a": 0.05, "T": 3},
    initial={"n": 1, "p": 1},
)


def sir(a, wave="cos(2*pi*t)", clock=None):
    infection = f"b*(1 + a*{'u' if clock else wave})*s*i"
    equations = {"s": f"0.02*(1 - s) - {infection}", "i": f"{infection} - 30*i", **(clock or {})}
    start = {"s": 0.06, "i": 0.001} | ({"u": 1, "v": 0} if clock else {})
    return pm.Model(equations, {"a": a, "b": 500}, initial=start, signed=list(clock or ()))


def flow(rates, start, seasons):
    """In thirds of a season, at whose ends the waves may jump."""
    for k in range(3 * seasons):
        start = solve_ivp(rates, (k / 3 + 1e-14, (k + 1) / 3 - 1e-14), start, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    return start


def sir_map(a, wave, s, i, seasons):
    """The state so many seasons on, and the multipliers."""

    def rates(t, y):
        b, s, i = 500 * (1 + a * wave(t)), y[0], np.exp(y[1])
        slopes = np.array([[-0.02 - b * i, -b * s * i], [b, 0]])
        return [0.02 * (1 - s) - b * s * i, b * s - 30, *(slopes @ y[2:].reshape(2, 2)).ravel()]

    end = flow(rates, [s, np.log(i), 1, 0, 0, 1], seasons)
    return [end[0], np.exp(end[1])], np.linalg.eigvals(end[2:].reshape(2, 2))


@pytest.mark.parametrize("wave", WAVES)
@pytest.mark.parametrize(("a", "seasons"), [(0.02, 1), (0.1, 2)])
def test_a_cycle_starts_at_phase_zero_and_has_scipys_multipliers(wave, a, seasons):
    cycle = pm.limit_cycle(sir(a, wave))
    start = [cycle.orbit[name].values[0] for name in "si"]
    end, multipliers = sir_map(a, WAVES[wave], *start, seasons)
    assert (cycle.period, cycle.seasons, cycle.stable, cycle.neutral) == (seasons, seasons, True, False)
    assert end == pytest.approx(start, rel=1e-6)
    assert np.sort_complex(cycle.multipliers) == pytest.approx(np.sort_complex(multipliers), abs=1e-6)
    assert list(cycle.to_frame()) == ["t", "s", "i"]
    assert np.ptp(np.diff(cycle.orbit.t)) < 1e-12


def test_outcomes_through_doublings_chaos_and_extinction():
    found = pm.outcomes(sir(0), parameters={"a": [0, 0.039, 0.041, 0.2, 0.3]}, progress=False)
    assert found.regime.values.tolist() == ["equilibrium", "cycle", "cycle", "cycle", "irregular"]
    np.testing.assert_equal(found.period.values, [np.nan, 1, 2, 4, np.nan])
    free = pm.outcomes(sir(0.2), parameters={"b": 25}, progress=False)
    assert (free.regime.item(), free.s.item(), free.i.item()) == ("equilibrium", pytest.approx(1), 0)
    with pytest.raises(pm.ModelError, match="equilibrium, s = 1, i = 0. "):
        pm.limit_cycle(sir(0.2).with_parameters(b=25))


@pytest.mark.parametrize("clock", [None, NEUTRAL, ATTRACTING])
def test_the_phases_of_a_cycle_are_one_attractor(clock):
    starts = {"s": np.linspace(0.03, 0.09, 8), "i": np.geomspace(1e-6, 1e-2, 8)}
    found = pm.outcomes(sir(0.1, clock=clock), starts, progress=False)
    assert found.description.values.tolist() == [f"cycle of s and i with period {k} ({k} seasons)" for k in (2, 3)]
    assert (found.attractor == found.seasons - 2).all()
    assert not found.neutral.any()


def test_cycles_with_the_same_period_and_means_are_told_apart():
    duffing = pm.Model({"x": "y", "y": "0.3*cos(1.5*t) - 0.1*y - x - 0.5*x^3"}, signed=["x", "y"])
    found = pm.outcomes(duffing, {"x": np.linspace(-2, 2, 5), "y": np.linspace(-3, 3, 5)}, progress=False)
    assert found.sizes["attractor_id"] == 2
    assert (found.seasons == 1).all()


def test_a_torus_is_neither_a_cycle_nor_chaos_and_without_forcing_is_a_cycle():
    found = pm.outcomes(PREY, parameters={"a": [0, 0.05]}, progress=False)
    assert found.regime.values.tolist() == ["cycle", "irregular"]
    assert found.period.values[0] == pytest.approx(13.0781, abs=1e-4)
    assert found.seasons.isnull().all()
    assert pm.limit_cycle(PREY.with_parameters(a=0)).seasons is None
    assert pm.lyapunov_exponents(PREY, 5000) == pytest.approx([0, np.log(0.2) / 13.0781], abs=3e-3)


def test_a_grid_of_periods_with_a_conserved_total():
    infection = "2*(1 + 0.5*cos(2*pi*t/T))*S*I/(S + I)"
    sis = pm.Model({"S": f"I - {infection}", "I": f"{infection} - I"}, {"T": 1}, initial={"S": 90, "I": 10})
    found = pm.outcomes(sis, parameters={"T": [0.1, 7, 365]}, progress=False)
    assert found.period.values == pytest.approx([0.1, 7, 365], rel=1e-13)
    assert (found.seasons == 1).all()
    assert not found.neutral.any()
    assert pm.limit_cycle(sis).multipliers == pytest.approx([np.exp(-1)])  # that of a Bernoulli equation


def test_a_model_in_matrix_form():
    parameters = {"r": [1, 1.1], "A": [[1, 0.5], [0.5, 1]], "T": 1}
    model = pm.Model({"x": "x*(r*(1 + cos(2*pi*t/T)) - A@x)"}, parameters, initial={"x": 0.1})
    found = pm.outcomes(model, parameters={"T": [2, 3]}, progress=False)
    assert found.period.values == pytest.approx([2, 3])
    assert found.x1.values == pytest.approx(0.6, rel=1e-3)  # means solve the averaged equations


def test_exponents_are_the_users_own():
    rate = np.log(abs(pm.limit_cycle(sir(0.1)).multipliers)) / 2
    assert pm.lyapunov_exponents(sir(0.1), 1000) == pytest.approx(rate, abs=3e-3)
    assert pm.lyapunov_exponents(sir(0.1, clock=ATTRACTING), 1000) == pytest.approx([0, *rate, -2], abs=3e-3)
    assert pm.lyapunov_exponents(sir(0.3), 500)[0] > 0.1


def test_a_neutral_oscillator_makes_no_cycle_neutral():
    cycle = pm.limit_cycle(sir(0.1, clock=NEUTRAL))
    assert (cycle.stable, cycle.neutral, cycle.seasons, cycle.forcing) == (True, False, 2, ("u", "v"))
    assert cycle.multipliers == pytest.approx([1, 1, *pm.limit_cycle(sir(0.1)).multipliers], abs=1e-6)
    assert cycle.orbit.u.values[0] == pytest.approx(1)


@pytest.mark.parametrize("wave", WAVES)
def test_the_infected_classes_grow_at_their_floquet_rate(wave):
    infection = f"20*(1 + 0.8*{wave})*S*I"
    rates = {"S": f"R - {infection}", "E": f"{infection} - 8*E", "I": "8*E - 15*I", "R": "15*I - R"}
    graph = pm.invasion_graph(pm.Model(rates, initial={"S": 0.9, "E": 0.1, "I": 0, "R": 0}))

    def rare(t, y):
        return (np.array([[-8, 20 * (1 + 0.8 * WAVES[wave](t))], [8, -15]]) @ y.reshape(2, 2)).ravel()

    expected = np.log(abs(np.linalg.eigvals(flow(rare, [1, 0, 0, 1], 1).reshape(2, 2))).max())
    assert graph.community().rates["I"] == pytest.approx(expected, abs=1e-6)
    assert graph.community().regimes[0].kind == "equilibrium"


@pytest.mark.parametrize("clock", [None, NEUTRAL])
def test_seasons_let_two_competitors_share_one_space(clock):
    wave = "u" if clock else "cos(2*pi*t)"
    rates = {"x": f"x*(40*(1 + 0.8*{wave})*(1 - x - y) - 10)", "y": f"y*(38*(1 - 0.8*{wave})*(1 - x - y) - 10)"}
    graph = pm.invasion_graph(
        pm.Model(rates | (clock or {}), signed=list(clock or ()), initial=clock and {"u": 1, "v": 0})
    )

    def alone(t, z):
        wave, space = 0.8 * np.cos(2 * np.pi * t), 1 - z[0]
        return [z[0] * (40 * (1 + wave) * space - 10), 38 * (1 - wave) * space - 10]

    assert graph.permanent
    assert graph.community("x").rates["y"] == pytest.approx(flow(alone, [flow(alone, [0.5, 0], 3)[0], 0], 1)[1])


def test_an_unstable_seasonal_cycle_is_a_sub_community():
    rates = {"x": "x*(1 + cos(t)/2 - x - 1.5*y)", "y": "y*(1 + sin(t)/2 - y - 1.5*x)", "z": "z*(x + y - 0.9 - z)"}
    (saddle,) = pm.invasion_graph(pm.Model(rates)).community("x", "y").regimes
    assert not saddle.attracts
    assert saddle.rates["z"] == pytest.approx(0.4 + 0.4 - 0.9)  # means solve the averaged equations


def test_what_cannot_be_analysed_is_refused_with_the_reason():
    drifting = pm.Model({"x": "x*(1 + tanh(t) - x)"}, initial={"x": 1})
    for tool in (pm.outcomes, pm.limit_cycle, pm.invasion_graph, lambda model: pm.lyapunov_exponents(model, 10)):
        with pytest.raises(pm.ModelError, match="periodic in time"):
            tool(drifting)
    with pytest.raises(pm.ModelError, match="amplitude comes from their start"):
        pm.invasion_graph(pm.Model({"x": "x*(1 + u - x)", **NEUTRAL}, signed=["u", "v"]))
