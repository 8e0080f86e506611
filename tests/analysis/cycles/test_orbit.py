"""The pieces under a branch of cycles: the chart, the domain test and the cyclic solver."""

import numpy as np
import pytest

import popmodels as pm
from popmodels.analysis.cycles.chart import Chart
from popmodels.analysis.cycles.collocation import DEEP, NODES, WIDE_GAP, solve_cyclic
from popmodels.analysis.cycles.orbit import Orbit, pack
from popmodels.compile.system import compiled_system
from popmodels.model.system import TINY

ROTATION = {"x": "-y", "y": "x", "z": "x - z"}


def chart_of(model, present, units, logs):
    return Chart(compiled_system(model), np.empty(0), np.array(present), np.array(units, float), np.array(logs))


def test_a_chart_converts_both_ways_and_keeps_logged_values_finite():
    chart = chart_of(pm.Model({"a": "-a", "b": "1 - b", "c": "-c"}), [1, 0], [7, 5, 1], [True, False, True])
    u = chart.coordinates(np.array([np.e**2, -10, 3]))
    np.testing.assert_allclose(u, [-2, 2])
    np.testing.assert_allclose(chart.states(u), [np.e**2, -10, 0])
    assert chart.readable(np.array([0, -1e4])) == pytest.approx([np.exp(DEEP - WIDE_GAP), 0, TINY], abs=0)
    assert np.isfinite(chart.states(np.array([0, 1e4]))).all()


@pytest.mark.parametrize(("domain", "feasible"), [("z >= 0", True), ("z > 0", False), ("x < 0.9", False)])
def test_an_orbit_on_the_edge_of_the_domain_is_inside_unless_the_edge_is_excluded(domain, feasible):
    chart = chart_of(pm.Model(ROTATION, signed=list(ROTATION), domain=[domain]), [0, 1, 2], [1, 1, 1], [False] * 3)
    angles = 2 * np.pi * (np.arange(8)[:, None] + NODES) / 8
    nodes = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=2)
    assert Orbit(chart, pack(nodes, np.zeros(8), 0.0)).feasible is feasible


def cyclic_rows(step, count):
    """The equations ``v[j + 1] = step @ v[j] + b[j]`` round a circle, and their solution."""
    truth = np.random.default_rng(0).normal(size=(2, count, 2))
    rows = np.zeros((count, 2, 6))
    rows[:, :, :2], rows[:, :, 2:4] = -step, np.eye(2)
    rows[:, :, 4:] = (np.roll(truth, -1, axis=1) - truth @ step.T).transpose(1, 2, 0)
    return rows, truth


@pytest.mark.parametrize("count", [1, 2, 7, 64, 401])
def test_the_cyclic_solver_is_stable_along_a_strongly_repelling_orbit(count):
    """Perturbations grow by up to 1e43 in one lap, though no entry of a step is above 1."""
    h = 0.3
    step = np.exp(-h / 6) * np.array([[np.cosh(h), np.sinh(h)], [np.sinh(h), np.cosh(h)]])
    rows, truth = cyclic_rows(step, count)
    np.testing.assert_allclose(solve_cyclic(rows), truth, atol=1e-12)


def test_singular_cyclic_equations_give_no_number():
    assert np.isnan(solve_cyclic(cyclic_rows(np.eye(2), 5)[0])).all()
