"""Stable manifolds against ones that are known exactly, and against the fates of starts on either side."""

import numpy as np
import pytest

import popmodels as pm
from popmodels.papers.classics import LOTKA_VOLTERRA
from popmodels.papers.hsu1981 import MODEL as HSU

RIVALS = LOTKA_VOLTERRA.with_parameters(alpha=2, beta=2)


def point(model, *present):
    (found,) = (e for e in pm.equilibria(model) if e.present == present)
    return found


def test_equal_rivals_are_parted_by_the_diagonal():
    manifold = pm.stable_manifold(RIVALS, point(RIVALS, "N1", "N2"), limits={"N1": (0, 2), "N2": (0, 3)})
    assert manifold.dimension == 1 and len(manifold.orbits) == 2
    for value in (0.05, 0.3, 1.9):
        np.testing.assert_allclose(manifold.crossings("N1", value), [[value, value]], rtol=1e-6)


def test_a_spiral_lies_on_its_paraboloid():
    # w = z - x^2 - y^2 has w' = w, so the manifold is w = 0.
    model = pm.Model({"x": "-x/4 - y", "y": "x - y/4", "z": "z - 1.5*(x^2 + y^2)"}, {})
    (origin,) = pm.equilibria(model)
    manifold = pm.stable_manifold(model, origin, limits=dict.fromkeys("xyz", (-1, 1)))
    assert manifold.dimension == 2
    for orbit in manifold.orbits:
        assert orbit.z.max() > 0.9
        np.testing.assert_allclose(orbit.z, orbit.x**2 + orbit.y**2, atol=1e-5)


def test_the_surface_parts_hsus_winners():
    saddle = point(HSU, "R", "N1", "N2")
    border = pm.stable_manifold(HSU, saddle).crossings("R", saddle.state["R"])
    assert len(border) > 24 and border.N1.max() > 1.5 * saddle.state["N1"]
    for factor, winner, loser in ((1.002, "N1", "N2"), (0.998, "N2", "N1")):
        for start in border[::10].to_dict("records"):
            run = pm.simulate(HSU, 100, start | {"N1": factor * start["N1"]})
            assert run[winner][-1] > 0.5 > 1e-6 > run[loser][-1]


def test_a_manifold_within_a_face_stays_there():
    gentle = HSU.with_parameters(alpha21=1)
    manifold = pm.stable_manifold(gentle, point(gentle, "R", "N2"))
    assert len(manifold.orbits) == 24 and all((orbit.N1 == 0).all() for orbit in manifold.orbits)


def test_what_cannot_be_traced_is_refused():
    saddle, critical = point(HSU, "R", "N1", "N2"), HSU.with_parameters(K=2)
    for model, equilibrium, limits, message in [
        (HSU, saddle.state, None, "one of pm.equilibria"),
        (RIVALS, saddle, None, "one of pm.equilibria"),
        (HSU.with_parameters(K=11), saddle, None, "not an equilibrium"),
        (HSU, point(HSU, "R", "N1"), None, "dimension 3"),
        (RIVALS, point(RIVALS), None, "dimension 0"),
        (critical, point(critical, "R"), None, "non-hyperbolic"),
        (HSU, saddle, {"R": (0, 1)}, "must hold the equilibrium"),
        (HSU, saddle, {"S": (0, 1)}, "Unknown variable"),
        (HSU, saddle, [(0, 1)], "must map names"),
    ]:
        with pytest.raises(pm.ModelError, match=message):
            pm.stable_manifold(model, equilibrium, limits=limits)
    with pytest.raises(pm.ModelError, match="Unknown variable"):
        pm.stable_manifold(HSU, saddle).crossings("S", 1)
