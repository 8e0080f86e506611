"""Conserved totals and frequencies are found, and the restricted model agrees with the original on the start's set."""

import numpy as np
import pytest

import popmodels as pm
from popmodels.compile.system import compiled_system
from popmodels.model.model import parameter_vector
from popmodels.model.totals import Totals, describe_totals, own_exponents, restricted

SIRS = {"S": "mu*(1 - S) - b*S*I + v*R", "I": "b*S*I - (g + mu)*I", "R": "g*I - (v + mu)*R"}
CLOSED = pm.Model(SIRS, {"mu": 0, "b": 0.3, "g": 0.1, "v": 0.01}, initial=[0.99, 0.01, 0])
GAME = pm.Model({"h": "h*(2*d - C*h - (h*(2*d - C*h) + d*d))", "d": "d*(d - (h*(2*d - C*h) + d*d))"}, {"C": 1})
BATCH = pm.Model({"S": "-S*X/(k + S)/Y", "X": "S*X/(k + S)"}, {"k": 1, "Y": 0.25}, initial=[2, 1])
ENZYME = pm.Model({"S": "C - S*E", "E": "2*C - S*E", "C": "S*E - 2*C", "P": "C - 0*P"}, initial=[5, 1, 0, 0])


@pytest.mark.parametrize(
    ("model", "options", "expected"),
    [
        (CLOSED, {}, ("S + I + R = 1",)),
        (CLOSED, {"start": [90, 5, 5]}, ("S + I + R = 100",)),
        (CLOSED, {"varying": ["mu"]}, ()),
        (CLOSED, {"conserved": False}, ()),
        (CLOSED.with_parameters(mu=1e-12), {}, ()),
        (GAME, {"start": [0.3, 0.7]}, ("h + d = 1",)),
        (GAME, {"start": [0.3, 0.6]}, ()),
        (GAME, {}, ()),
        (BATCH, {"varying": ["Y"]}, ("S + 4*X = 6",)),
        (pm.Model({"x": "-x*y", "y": "-x*y"}, initial=[2, 1]), {}, ("x - y = 1",)),
        (pm.Model({"x": "x*(1 - x - y)", "y": "2*y*(1 - x - y)"}, initial=[0.5, 0.5]), {}, ()),
    ],
)
def test_which_sums_are_held(model, options, expected):
    assert describe_totals(restricted(model, **options)) == expected


@pytest.mark.parametrize(("model", "x"), [(CLOSED, [0.5, 0.2, 0.3]), (GAME, [0.3, 0.7]), (ENZYME, [3, 0.5, 0.5, 1.5])])
def test_nothing_changes_on_the_set(model, x):
    held = restricted(model, x)
    systems = [(compiled_system(each), parameter_vector(each)) for each in (model, held)]
    np.testing.assert_allclose(*(system.field(x, p) for system, p in systems), atol=1e-15)
    if model is not GAME:  # whose Jacobian keeps the simplex's directions only at an equilibrium
        before, after = (np.sort_complex(np.linalg.eigvals(system.jacobian(x, p))) for system, p in systems)
        moving = before[np.sort(np.argsort(abs(before))[len(describe_totals(held)) :])]
        np.testing.assert_allclose(own_exponents(held, after), moving, atol=1e-12)


def test_each_start_of_a_grid_keeps_its_own_set():
    starts = np.array([[0.3, 0.7], [0.3, 0.3], [0.5, 0.5]])
    batches = list(Totals(GAME, starts[1]).batches(starts, np.ones((3, 1))))
    assert [(rows.tolist(), describe_totals(held)) for rows, held, _ in batches] == [
        ([1], ()),
        ([0, 2], ("h + d = 1",)),
    ]


def test_a_closed_host_and_vector_model_has_one_population_the_infection():
    model = pm.Model({"S": "I - 3*S*V", "I": "3*S*V - I", "U": "V - 3*U*I", "V": "3*U*I - V"}, initial=[0.9, 0.1, 1, 0])
    graph = pm.invasion_graph(model)
    assert graph.permanent and graph.populations == (("I", "V"),)
    assert graph.community().rates["I"] == pytest.approx(2)
