"""At seeded parameters, a theory's equilibria and their stability are those that `equilibria` finds numerically."""

import numpy as np
import pytest
import sympy as sp
import textbook

import popmodels as pm

CLOSE = 1e-6


def holds(claim, values):
    """A condition at floating-point values, with its equations met to rounding."""
    if isinstance(claim, sp.And | sp.Or):
        parts = sorted(claim.args, key=lambda part: bool(part.atoms(sp.Function) or "sqrt" in str(part)))
        return (all if isinstance(claim, sp.And) else any)(holds(part, values) for part in parts)
    if isinstance(claim, sp.Eq):
        return np.isclose(float(claim.lhs.xreplace(values)), float(claim.rhs.xreplace(values)), rtol=CLOSE)
    return bool(claim.xreplace(values))


def is_at(E, values, point):
    values = values | {x: sp.Float(point[x.name]) for x in E.unknowns}
    if any(x.is_positive and values[x] <= 0 for x in E.unknowns):
        return False
    if not holds(sp.And(E.exists, E.constraints, *E.equations), values):
        return False
    return all(np.isclose(float(E.state[name].xreplace(values)), point[name], rtol=CLOSE, atol=1e-12) for name in point)


def check(model, draws):
    theory, random = pm.theory(model), np.random.default_rng(1)
    for _ in range(draws):
        drawn = {name: round(random.lognormal(0, 0.9), 4) for name in model.parameters}
        case = model.with_parameters(drawn)
        values = pm.theory(case).setting.values
        matched = []
        for found in pm.equilibria(case):
            point = dict(found.state)
            matches = [E for E in theory.equilibria if is_at(E, values, point)]
            assert len(matches) == 1, (drawn, point, matches)
            (E,) = matches
            matched.append(E)
            largest = np.real(found.eigenvalues).max()
            if E.stable is not None and abs(largest) > CLOSE:
                at = values | {x: sp.Float(point[x.name]) for x in E.unknowns}
                assert holds(E.stable, at) == (largest < 0), (drawn, point)
        for E in theory.equilibria:
            if not E.exists.has(*E.unknowns) and E.stable is not None:
                assert bool(E.exists.subs(values)) == (E in matched), (drawn, E)
            if not E.unknowns and E.stable is not None:
                assert E.stable.subs(values) in (sp.true, sp.false)


@pytest.mark.parametrize("name", ["tumour", "haldane", "holling3", "bazykin", "tanner", "lorenz", "ivlev", "liebig"])
def test_the_theory_agrees_with_the_numbers(name):
    check(textbook.model(name), draws=6)


def check_ties(model, draws):
    """Small whole numbers often meet a threshold exactly, or make a pivot vanish."""
    theory, random = pm.theory(model), np.random.default_rng(2)
    setting = theory.setting
    for _ in range(draws):
        values = {p: sp.Integer(random.choice([1, 1, 2, 3, 4])) for p in setting.parameters}
        seen = []
        for E in (E for E in theory.equilibria if not E.unknowns and E.stable is not None):
            stable = bool(E.stable.subs(values))
            point = {x: complex(E.state[x.name].xreplace(values).evalf(40, chop=True)) for x in setting.x}
            inside = all(np.isfinite(v) and not v.imag for v in point.values())
            inside = inside and all(point[x].real > 0 for x in setting.x if x.is_positive and x.name in E.present)
            again = point in seen and "sqrt" in str(E.state)  # a double root counts once
            seen.append(point)
            assert bool(E.exists.subs(values)) == (inside and not again), (values, E)
            if inside and not again:
                at = values | {x: sp.Float(v.real) for x, v in point.items()}
                assert np.allclose([float(rate.xreplace(at)) for rate in setting.rates], 0)
                largest = np.linalg.eigvals(np.array(setting.jacobian.xreplace(at), float)).real.max()
                assert stable == (largest < -1e-10), (values, E)


@pytest.mark.parametrize("name", ["allee", "harvest", "haldane", "strains"])
def test_the_conditions_are_exact_on_their_thresholds(name):
    check_ties(textbook.model(name), draws=25)
