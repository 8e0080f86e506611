"""The tracer on curves with no parameter, whose shapes are known."""

import numpy as np
import pytest

import popmodels as pm
from popmodels.analysis.tracing.paths import Problem, Space
from popmodels.analysis.tracing.zeros import sign_changes


def test_a_circle_is_closed_and_its_zeros_are_found():
    model = pm.Model({"x": "1 - x^2 - y^2", "y": "0"}, signed=["x", "y"])
    space = Space(model, {}, np.ones((1, 2)))
    problem = Problem(space, np.ones(2, bool), [], space.lower, redundant=1)
    (path,) = problem.follow(space.scatter(8))
    assert path.ends == ("closed", "closed")
    np.testing.assert_allclose(np.hypot(*space.decode(path.v).T), 1, rtol=1e-13)
    zeros = sign_changes(problem, path, lambda v, t: (space.decode(v)[:, :1] - 0.6, np.full((len(v), 1), 1e-15)))
    found = sorted(space.decode(zero.v).tolist()[::-1] for zero in zeros)
    np.testing.assert_allclose(found, [[-0.8, 0.6], [0.8, 0.6]], rtol=1e-12)


@pytest.mark.parametrize("domain, inside", [("y <= 0", True), ("y < 0", False)])
def test_the_edge_of_the_domain_is_judged_as_everywhere_else(domain, inside):
    space = Space(pm.Model({"x": "y", "y": "y"}, signed="y", domain=domain), {}, np.ones((1, 2)))
    on_edge = np.array([[1.0, 0.0]])
    problem = Problem(space, np.ones(2, bool), [], on_edge[0], held=[1], levels={})
    assert bool(problem.correct(on_edge, np.array([[1.0, 0.0]]))[2][0]) == space.inside(on_edge)[0] == inside
