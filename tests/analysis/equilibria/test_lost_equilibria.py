"""Roots that are easily lost: exact ones that look singular, those of steep rates, and those at far-apart scales."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import popmodels as pm


def states(found):
    return np.array([list(e.state.values()) for e in found])


@pytest.mark.parametrize("forcing", ["0.2*u", "1e12*u", "1e-12*u", "0.2*sin(u)"])
def test_a_signed_variable_at_zero_hides_no_root(forcing):
    rates = {"S": f"1 + {forcing} - S - 3*S*I", "I": "3*S*I - 2*I", "R": "I + S - R", "u": "-u"}
    found = pm.equilibria(pm.Model(rates, signed="u"))
    np.testing.assert_allclose(states(found), [[1, 0, 1, 0], [2 / 3, 1 / 6, 5 / 6, 0]])
    assert [e.stability for e in found] == ["saddle", "stable"] and not found.continua


@pytest.mark.parametrize(
    "rates, root",
    [
        ({"x": "x*(1 - x - y)*(x - 0.5)", "y": "y*(1 - x - y)*(y - 0.5001)"}, [0.5, 0.5001]),  # close beside a line
        ({"x": "x*(1 - x - y)*(x - 2)^3", "y": "y*(1 - x - y)*(y - 3)^3"}, [2, 3]),
        ({"x": "x*(1 - x/1e40)"}, [1e40]),
        ({"x": "1e-70 - x"}, [1e-70]),
        ({"x": "1e-60*x*(1 - x)"}, [1]),
    ],
)
def test_an_exact_root_is_never_dropped(rates, root):
    assert root in states(pm.equilibria(pm.Model(rates))).tolist()


def test_the_tanh_pair_has_its_focus():
    found = pm.equilibria(pm.Model({"x": "-x + (1 + tanh(12*x - 12*y - 1))/2", "y": "-y + (1 + tanh(45*x - 8))/2"}))
    np.testing.assert_allclose(states(found), [[0.158008, 0.144388]], atol=1e-6)


@pytest.mark.parametrize("units", [(1, 1), (1e4, 1e-3)])
@pytest.mark.parametrize("values", [(39, 43, 52, 1, 23), (47, -75, 51, 39, 20), (59, 50, 59, 7.5, 24)])
def test_steep_wilson_cowan_switches(values, units):
    a, b, c, p, q = values
    rates = {"x": "U/(1 + exp(p - a*x/U + b*y/V)) - x", "y": "V/(1 + exp(q - c*x/U)) - y"}
    model = pm.Model(rates, dict(zip("abcpqUV", (*values, *units), strict=True)))

    def excess(z):  # of the input to x, which is z at an equilibrium
        return a * expit(z) - b * expit(c * expit(z) - q) - p - z

    grid = np.linspace(-200, 200, 40_000)
    inputs = [brentq(excess, *grid[k : k + 2]) for k in np.flatnonzero(np.diff(np.sign(excess(grid))))]
    np.testing.assert_allclose(states(pm.equilibria(model))[:, 0] / units[0], expit(inputs), rtol=1e-9)


def test_a_toggle_switch_that_is_all_but_off():
    found = pm.equilibria(pm.Model({"x": "22/(1 + y^27.5) - x", "y": "19/(1 + x^10.5) - y"}))
    assert [e.stability for e in found] == ["stable", "saddle", "stable"]
    assert found[0].state["x"] == pytest.approx(22 / 19**27.5, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "rate, ends",
    [
        ("y - 0.2 - 5*abs(x - 1)", [[0, 5.2]]),
        ("max(x, y) - 1", [[1, 0], [0, 1]]),
        ("abs(x - 2) + abs(y - 2) - 1", []),
        ("y - 2 - sin(x)", [[0, 2]]),
    ],
)
def test_a_line_with_corners_or_endless_waves_is_one(rate, ends):
    found = pm.equilibria(pm.Model({"x": f"x*({rate})", "y": f"2*y*({rate})"}))
    (line,) = found.continua
    np.testing.assert_allclose([list(end.values()) for end in line.ends], ends, atol=1e-8)
    assert all(len(e.present) < 2 for e in found)


@pytest.mark.parametrize("mixing", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("crowding, level", [("{}", 1), ("log(1 + {})", np.e - 1)])
def test_fast_exchange_hides_no_slow_growth(mixing, crowding, level):
    rates = {x: f"{x}*(1 - {crowding.format(x)}) + D*({y} - {x})" for x, y in ("xy", "yx")}
    found = pm.equilibria(pm.Model(rates, {"D": mixing}))
    assert [e.stability for e in found] == ["saddle", "stable"] and not found.continua
    np.testing.assert_allclose(states(found), [[0, 0], [level, level]], rtol=1e-6)
    assert found[0].eigenvalues[0] == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("stages", [7, 14])
def test_a_long_chain_of_infected_classes_is_one_population(stages):
    infection = f"3*S*(1 - exp(-I{stages}))"
    rates = {"S": f"1 - S - {infection}", "I1": f"{infection} - I1", "R": f"I{stages} - R"}
    found = pm.equilibria(pm.Model(rates | {f"I{k + 1}": f"I{k} - I{k + 1}" for k in range(1, stages)}))
    assert [(len(e.present), e.stability) for e in found] == [(1, "saddle"), (stages + 2, "stable")]


def test_tidy_tables():
    found = pm.equilibria(pm.Model({"x": "x*(1 - x - y)", "y": "y*(1 - x - y)"}))
    frame = found.to_frame()
    assert list(frame) == ["x", "y", "stability", "eigenvalue 1", "eigenvalue 2"] and frame.x.tolist() == [0, 1, 0]
    assert found[0].to_frame().equals(frame[:1])
    np.testing.assert_allclose(found.continua[0].to_frame().eval("x + y"), np.ones(101))
    assert list(pm.equilibria(pm.Model({"x": "1"})).to_frame()) == ["x", "stability"]
