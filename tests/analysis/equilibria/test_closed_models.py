"""Equilibria of models with conserved totals or frequencies, on the set where the start lies."""

import pickle

import numpy as np
import pytest

import popmodels as pm
from popmodels.model.totals import restricted

SIRS = pm.Model(
    {"S": "-0.3*S*I + 0.01*R", "I": "0.3*S*I - g*I", "R": "g*I - 0.01*R"},
    {"g": 0.1},
    initial={"S": 0.99, "I": 0.01, "R": 0},
)
HAWK, DOVE = "(-h + 2*d)", "d"
GAME = {"h": f"h*({HAWK} - h*{HAWK} - d*{DOVE})", "d": f"d*({DOVE} - h*{HAWK} - d*{DOVE})"}


def states(found):
    return np.array([list(e.state.values()) for e in found])


@pytest.mark.parametrize("model", [SIRS, restricted(SIRS), restricted(SIRS, varying=["g"])])
def test_closed_sirs_has_two_equilibria(model):
    found = pm.equilibria(model)
    assert found.complete and not found.continua and found.totals == ("S + I + R = 1",)
    np.testing.assert_allclose(states(found), [[1, 0, 0], [1 / 3, 2 / 33, 20 / 33]], rtol=1e-15)
    assert [e.stability for e in found] == ["saddle", "stable"]
    np.testing.assert_allclose(found[0].eigenvalues, [0.2, -0.01])
    assert "S + I + R = 1" in repr(pickle.loads(pickle.dumps(found))) and "S + I + R = 1" in found._repr_html_()


def test_closed_sir_has_a_line_within_its_total():
    model = pm.Model({"S": "-S*I/300", "I": "S*I/300 - I", "R": "I"}, initial={"S": 999, "I": 1, "R": 0})
    found = pm.equilibria(model)
    (line,) = found.continua
    assert found.complete and (line.dimension, line.present) == (1, ("S", "R"))
    np.testing.assert_allclose([list(end.values()) for end in line.ends], [[1000, 0, 0], [0, 0, 1000]])


@pytest.mark.parametrize("hawks", [0.2, np.pi / 10])
def test_a_game_has_only_the_equilibria_on_its_simplex(hawks):
    found = pm.equilibria(pm.Model(GAME, initial={"h": hawks, "d": 1 - hawks + 2e-16}))
    assert found.complete and not found.continua and states(found).tolist() == [[1, 0], [0, 1], [0.5, 0.5]]
    np.testing.assert_allclose([e.eigenvalues for e in found], [[1], [1], [-0.5]])


def test_the_search_keeps_to_the_total():
    rates = {"S": "I - 2*S*(1 - exp(-I))", "I": "2*S*(1 - exp(-I)) - I"}
    found = pm.equilibria(pm.Model(rates, initial={"S": 2, "I": 1}))
    assert [e.stability for e in found] == ["unstable", "stable"] and not found.continua
    np.testing.assert_allclose(states(found).sum(axis=1), 3)
