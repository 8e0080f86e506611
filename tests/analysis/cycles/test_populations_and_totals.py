"""Cycles of models with stages, infections, conserved totals and frequencies."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import popmodels as pm
from popmodels.analysis.cycles.follow import follow_cycles
from popmodels.analysis.tracing.point import Point
from popmodels.model.totals import restricted

PREY, PREDATOR = "n*(1 - n/4) - p*n/(n + 1)", "p*(2*n/(n + 1) - 1)"


def with_stages(b, unit=1.0, pace=1.0):
    """A second predator with juveniles j and adults a, counted in ``unit``, whose waste w plays no part."""
    rates = {"n": f"{PREY} - n*a/u", "p": PREDATOR, "j": "b*n*a/u - 2*j", "a": "u*j - a - a^2/u", "w": "a - 0.1*w"}
    start = {"n": 1, "p": 1, "j": 0, "a": 0, "w": 0}
    return pm.Model({name: f"{pace}*({rate})" for name, rate in rates.items()}, {"b": b, "u": unit}, initial=start)


def rare_growth(cycle, rates, start, laps=1):
    """By SciPy: where ``start`` is carried in the last of some laps of the cycle of n and p, and where that began."""

    def field(t, z):
        n, p = z[:2]
        return [n * (1 - n / 4) - p * n / (n + 1), p * (2 * n / (n + 1) - 1), *rates(n, z[2:])]

    z = [cycle.orbit["n"].values[0], cycle.orbit["p"].values[0], *start]
    times = cycle.period * np.array([laps - 1, laps])
    return solve_ivp(field, (0, times[1]), z, "DOP853", times, rtol=1e-11, atol=1e-30).y[2:].T


@pytest.mark.parametrize(("b", "unit", "pace"), [(1, 1, 1), (2.5, 1, 1), (2.5, 1e12, 1e-7)])
def test_an_absent_population_has_the_multipliers_of_its_block(b, unit, pace):
    cycle, plain = pm.limit_cycle(with_stages(b, unit, pace)), pm.limit_cycle(with_stages(b))
    columns = [rare_growth(plain, lambda n, z: [b * n * z[1] - 2 * z[0], z[0] - z[1]], e)[1] for e in np.eye(2)]
    dominant = abs(np.linalg.eigvals(columns)).max()
    rate = pace * np.log(dominant) / plain.period
    assert cycle.invasion == pytest.approx({"j": rate, "a": rate}, rel=1e-6)
    assert len(cycle.multipliers) == 5 and cycle.stable == (dominant < 1) and not cycle.note
    assert abs(cycle.multipliers).min() == pytest.approx(np.exp(-3 * plain.period) / dominant, rel=1e-4, abs=0)


def test_two_sexes_invade_in_the_proportions_that_they_settle_to():
    births = "n*f*m/(f + m)"
    model = pm.Model({"n": PREY, "p": PREDATOR, "f": f"{births} - 0.2*f", "m": f"{births} - 1.5*m"}, {})
    cycle = pm.limit_cycle(model, {"n": 1, "p": 1, "f": 0, "m": 0})
    before, after = rare_growth(cycle, lambda n, z: n * z.prod() / z.sum() - [0.2, 1.5] * z, [1, 1], laps=8)
    assert cycle.invasion["f"] == pytest.approx(np.log(after[0] / before[0]) / cycle.period, rel=1e-5)


@pytest.mark.parametrize("unit", [1, 1e9])
def test_the_branch_born_where_a_population_invades_a_cycle_is_followed(unit):
    rates = dict(with_stages(1).equations) | {"n": "n*(1 - n/k) - p*n/(n + 1) - n*a/u"}
    model = pm.Model(rates, {"b": 1.7, "u": unit, "k": 3})
    hopf = Point("hopf", {"k": 3.0}, {"n": 1.0, "p": 4 / 3, "j": 0.0, "a": 0.0, "w": 0.0}, omega=3**-0.5)
    (residents, invaded), (point,) = follow_cycles(model, "k", (2, 5), [hopf])
    assert (point.kind, point.note, invaded.start, invaded.end) == ("transcritical", "", "transcritical", "range")
    assert residents.stable[1] and not residents.stable[-1]
    there = pm.limit_cycle(model.with_parameters(**point.parameters), {"n": 1, "p": 1, "j": 0, "a": 0, "w": 0})
    assert there.invasion["j"] == pytest.approx(0, abs=1e-7)
    end = pm.limit_cycle(model.with_parameters(k=5), {"n": 1, "p": 1, "j": 0.1, "a": 0.1 * unit, "w": 0})
    assert {name: top[-1] for name, top in invaded.maximum.items()} == pytest.approx(end.maximum, rel=1e-5)


CLOSED = {
    "N": "-N*P/(1 + N) + 0.1*P + 0.2*Z + 0.5*P*Z/(1 + P)",
    "P": "N*P/(1 + N) - 0.1*P - P*Z/(1 + P)",
    "Z": "0.5*P*Z/(1 + P) - 0.2*Z",
}


def test_the_cycle_of_a_closed_model_is_that_of_the_model_with_a_variable_eliminated():
    cycle = pm.limit_cycle(pm.Model(CLOSED, {}), {"N": 3, "P": 1, "Z": 1})
    reduced = pm.Model({name: CLOSED[name].replace("N", "(5 - P - Z)") for name in "PZ"}, {})
    expected = pm.limit_cycle(reduced, {"P": 1, "Z": 1})
    assert cycle.stable and not cycle.neutral and cycle.totals == ("N + P + Z = 5",) and "N + P + Z = 5" in repr(cycle)
    assert cycle.period == pytest.approx(expected.period)
    assert cycle.multipliers == pytest.approx(expected.multipliers, rel=1e-5)


def game(payoffs, mutation=0.0):
    names = "abcd"[: len(payoffs)]
    fitness = ["(" + " + ".join(f"({a})*{x}" for a, x in zip(row, names, strict=True)) + ")" for row in payoffs]
    mean = " + ".join(f"{x}*{f}" for x, f in zip(names, fitness, strict=True))
    rates = {x: f"{x}*({f} - ({mean}))" for x, f in zip(names, fitness, strict=True)}
    if mutation:
        rates = {x: f"{rate} + mu*({' + '.join(names)} - {len(names)}*{x})" for x, rate in rates.items()}
    return pm.Model(rates, {"mu": mutation} if mutation else {})


def test_a_game_with_mutation_has_a_stable_cycle_although_its_simplex_repels():
    model, start = game([[0, -2, 1], [1, 0, -2], [-2, 1, 0]], 0.02), {"a": 0.5, "b": 0.3, "c": 0.2}
    cycle = pm.limit_cycle(model, start)
    assert cycle.stable and len(cycle.multipliers) == 2
    assert cycle.to_frame()[["a", "b", "c"]].sum(axis=1).values == pytest.approx(1)

    hopf = Point("hopf", {"mu": 1 / 18}, dict.fromkeys("abc", 1 / 3), omega=3**0.5 / 2)
    (branch,), points = follow_cycles(restricted(model, [*start.values()], varying=["mu"]), "mu", (0.02, 0.1), [hopf])
    assert branch.end == "range" and branch.stable.all() and not points
    assert branch.multipliers[-1] == pytest.approx(cycle.multipliers, abs=1e-6)
    last = branch.to_frame().query("orbit == orbit.max()").set_index("variable")
    assert last["maximum"].to_dict() == pytest.approx(cycle.maximum) and (last["parameter"] == 0.02).all()


def test_rock_paper_scissors_keeps_its_neutral_cycles():
    cycle = pm.limit_cycle(game([[0, -1, 1], [1, 0, -1], [-1, 1, 0]]), {"a": 0.5, "b": 0.3, "c": 0.2})
    assert cycle.neutral and not cycle.stable and cycle.multipliers == pytest.approx([1, 1], abs=1e-4)


def test_a_cycle_keeps_a_trough_of_two_stages_below_the_smallest_float():
    rates = {"j": "2*a - j - 40*p*j/(1 + j + a)", "a": "j - a*(j + a)/500 - 40*p*a/(1 + j + a)"}
    model = pm.Model(rates | {"p": "p*(2*(j + a)/(1 + j + a) - 1)"}, {})
    cycle = pm.limit_cycle(model, {"j": 1, "a": 1, "p": 0.1})
    assert cycle.stable and not cycle.note and cycle.minimum["a"] == 0 < cycle.maximum["a"]
    states = cycle.to_frame()[["j", "a", "p"]]
    start = states.loc[states.min(axis=1).idxmax()].to_dict()
    lap = pm.simulate(model, cycle.period, start, rtol=1e-12)
    assert {name: lap[name].values[-1] for name in start} == pytest.approx(start, rel=1e-3)


def test_a_ratio_dependent_collapse_has_no_cycle():
    model = pm.Model({"x": "x*(1 - x) - 1.9*x*y/(x + y)", "y": "y*(0.8*x/(x + y) - 0.4)"}, {})
    with pytest.raises(pm.ModelError, match="settles to an equilibrium, x = 0, y = 0"):
        pm.limit_cycle(model, {"x": 0.5, "y": 0.3})
