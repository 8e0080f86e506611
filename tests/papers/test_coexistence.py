"""The closing notebook's altered models, and the cases that limit its rules."""

import numpy as np
import pytest

import popmodels as pm
from popmodels.papers import coexistence


@pytest.mark.parametrize(("c", "alpha21", "permanent"), [(2.7, 3, True), (2.5, 3, False), (2, 1, False)])
def test_self_limitation_is_not_simply_weighed_against_interference(c, alpha21, permanent):
    model = coexistence.SELF_LIMITED.with_parameters(c=c, alpha21=alpha21)
    assert pm.invasion_graph(model).permanent is permanent


def test_a_stable_cycle_surrounds_a_stable_equilibrium_outside_the_hopf_curve():
    model = coexistence.SATURATING.with_parameters(h=2.2, r2=0.0265)
    assert [e.stability for e in pm.equilibria(model) if len(e.present) == 2] == ["stable"]
    assert pm.limit_cycle(model).stable


def test_the_cycling_predator_stays_above_its_capacity_without_prey():
    model = coexistence.SATURATING.with_parameters(h=2, r2=0.02)
    assert pm.limit_cycle(model).minimum["N2"] > model.parameters["k2"]


def test_densities_fall_as_the_root_of_consumption():
    model = coexistence.mortal_community(4, 3, np.random.default_rng(1))
    runs = [pm.simulate(model.with_parameters(s=s), [0, 300]) for s in (1e4, 1e6)]
    before, after = (run[list(model.variables[:4])].to_array().values[:, -1] for run in runs)
    assert after == pytest.approx(before / 10, rel=0.05)
