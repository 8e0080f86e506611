"""Equilibria as formulas, and their conditions, against what textbooks and the papers have."""

import numpy as np
import pytest
import sympy as sp
import textbook

import popmodels as pm
from popmodels.analysis.proofs.deciding.statements import condition
from popmodels.papers import gomez2025, hsu1981

H = ["D1/b1 < D2/b2", "D2/b2 < K"]


def theory_of(name, *given):
    return pm.theory(textbook.model(name), given)


def same(found, claim, *given):
    return pm.prove(sp.Equivalent(found, condition(claim)), given).holds


def present(theory):
    return [E.present for E in theory.equilibria]


@pytest.mark.parametrize("given", [[], H])
def test_hsu_has_five_equilibria_and_the_threshold_with_d1(given):
    theory = pm.theory(hsu1981.MODEL, given)
    assert present(theory) == [(), ("R",), ("R", "N1"), ("R", "N2"), ("R", "N1", "N2")]
    E = theory.equilibrium("R", "N2")
    assert same(E.stable, hsu1981.PRINTED["condition in the proof"] + " > 0", *H)
    assert same(E.stable, hsu1981.PRINTED["condition in the statement"] + " > 0", *H) is False
    assert theory.equilibrium("R", "N1", "N2").stable == sp.false
    assert (theory.equilibrium("R", "N1").stable == sp.true) == bool(given)


def test_rosenzweig_macarthur_has_its_invasion_and_hopf_thresholds():
    E = pm.theory(pm.load("data/models/rosenzweig-macarthur.toml")).equilibrium("y", "x")
    assert str(E.exists) == "K*b > m*(K + h)"
    assert str(E.state["x"]) == "h*m/(b - m)"
    assert same(E.stable, "K < h + 2*h*m/(b - m)", E.exists)
    assert E.jacobian[1, 1] == 0


def test_the_domain_decides_whether_an_equilibrium_exists():
    theory = pm.theory(gomez2025.MODEL)
    assert str(theory.equilibrium("N2").exists) == "k1 > eta1*k2"
    assert str(theory.equilibrium("N2").stable) == "k2*p > r1"
    assert theory.equilibrium("N1").stable == sp.false


@pytest.mark.parametrize("name", ["seir", "seirs", "standard", "vector", "virus"])
def test_an_endemic_state_is_stable_whenever_it_exists(name):
    free, endemic = theory_of(name).equilibria
    assert endemic.stable == sp.true
    assert pm.prove(~(free.stable & endemic.exists)).holds


def test_two_roots_of_a_quadratic_are_told_apart():
    theory = theory_of("harvest")
    upper, lower = (theory.equilibrium("x", which=k) for k in (0, 1))
    assert list(map(str, (upper.exists, upper.stable))) == ["K*r >= 4*H", "K*r > 4*H"]
    assert list(map(str, (lower.exists, lower.stable))) == ["K*r > 4*H", "False"]
    with pytest.raises(pm.ModelError, match="There are 2 equilibria with x present. Choose which=0"):
        theory.equilibrium("x")
    with pytest.raises(pm.ModelError, match="2 numbers no equilibrium"):
        theory.equilibrium("x", which=2)


def test_a_cubic_stays_an_equation_and_exists_holds_it_unless_a_root_is_proved():
    E = theory_of("tumour").equilibrium("E", "T")
    assert len(E.unknowns) == len(E.equations) == 1
    assert E.exists == E.constraints & E.equations[0]
    assert str(theory_of("bazykin").equilibrium("x", "y").exists) == "K > m*(K*a + 1)"


def test_a_continuum_at_special_parameters_is_named_and_can_be_asked_for():
    theory = theory_of("strains")
    assert ("S", "I1", "I2") not in present(theory)
    assert same(theory.left_out["S", "I1", "I2"], "b1/g1 == b2/g2")
    with pytest.raises(pm.ModelError, match=r"Only where b1\*g2 == b2\*g1"):
        theory.equilibrium("S", "I1", "I2")
    line = theory_of("strains", "b1/g1 == b2/g2").equilibrium("S", "I1", "I2")
    assert not line.isolated
    assert line.stable == sp.false


def test_conditions_can_be_evaluated_where_a_determinant_vanishes():
    theory = pm.theory(pm.load("data/models/lotka-volterra-competition.toml"))
    E, ones = theory.equilibrium("N1", "N2"), dict.fromkeys(theory.setting.parameters, sp.S.One)
    assert E.exists.xreplace(ones) == E.stable.xreplace(ones) == sp.false
    assert theory.left_out["N1", "N2"].xreplace(ones) == sp.true


def test_a_conserved_total_is_a_parameter():
    free, endemic = theory_of("closed-sirs").equilibria
    assert (str(free.stable), str(endemic.exists), endemic.stable) == ("gamma > beta*total", "beta*total > gamma", True)
    assert not theory_of("closed-sir").equilibrium("S", "R").isolated


def test_frequencies_are_held_at_one():
    model = textbook.model("replicator")
    theory = pm.theory(pm.Model(model.equations, model.parameters, initial=[0.25, 0.75]))
    assert [(E.isolated, E.stable) for E in theory.equilibria] == [(True, False), (True, False), (True, True)]


def test_signed_variables_and_parameters():
    assert str(theory_of("lorenz").equilibrium().stable) == "1 > rho"
    model = pm.Model({"x": "x*(r - x)"}, {"r": -1})
    assert pm.theory(model).equilibrium().stable == sp.false
    assert any("own r is zero or negative" in note for note in pm.theory(model).notes)
    theory = pm.theory(model, signed="r")
    assert (str(theory.equilibrium().stable), str(theory.equilibrium("x").exists)) == ("0 > r", "r > 0")


@pytest.mark.parametrize(("name", "exists"), [("theta", "K*b > m"), ("blowflies", "p > d"), ("hill", "b > g")])
def test_functions_that_can_be_undone_give_formulas(name, exists):
    E = theory_of(name).equilibria[-1]
    assert (str(E.exists), E.stable, E.unknowns) == (exists, True, ())


@pytest.mark.parametrize(
    ("rate", "signed"), [("a*abs(x) - x", "x"), ("x*log(a/x)", None), ("where(x > 0, a, 0) - x", None)]
)
def test_no_stability_is_claimed_where_there_is_no_jacobian(rate, signed):
    E = pm.theory(pm.Model({"x": rate}, {"a": 2}, signed=signed)).equilibrium()
    assert E.stable is None
    assert "Jacobian" in E.notes[0]


def test_a_switch_at_a_face_is_taken_from_inside():
    model = pm.Model({"x": "a*max(x, 0) - x - x^2"}, {"a": 2})
    assert str(pm.theory(model).equilibrium().stable) == "1 > a"


@pytest.mark.parametrize("n", [10, 30])
def test_a_large_model_says_so(n):
    theory = pm.theory(pm.Model({"N": "N*(1 - A@N)"}, {"A": np.eye(n) + 0.1}))
    assert theory.equilibria is None
    assert "too many" in theory.notes[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"given": ["k > 1"]}, "Did you mean 'K'"),
        ({"given": "x > 1"}, "x is a variable"),
        ({"given": ["K > 1", "K < 1/2"]}, "No positive parameters meet"),
        ({"given": 3}, "must be a list"),
        ({"signed": "x"}, "for the model to say"),
    ],
)
def test_bad_hypotheses_are_refused(arguments, message):
    with pytest.raises(pm.ModelError, match=message):
        pm.theory(textbook.model("harvest"), **arguments)


def test_asking_for_an_equilibrium_that_is_not_there():
    theory = theory_of("volterra")
    with pytest.raises(pm.ModelError, match="Unknown variable 'z'"):
        theory.equilibrium("z")
    with pytest.raises(
        pm.ModelError, match="no equilibrium with x present. The listed ones have present: nothing; x, y"
    ):
        theory.equilibrium("x")


def test_where_elimination_only_lengthens_the_equations_they_stay_as_written():
    theory = pm.theory(gomez2025.MODEL)
    inner = theory.equilibrium("N1", "N2")
    assert [x.name for x in inner.unknowns] == ["N1", "N2"] and len(str(inner.stable)) < 160
    determinant = sp.Gt(theory.setting.jacobian.det(method="berkowitz"), 0)
    for point in pm.equilibria(gomez2025.MODEL):
        if min(point.state.values()) > 0:
            at = theory.setting.values | {x: point.state[x.name] for x in inner.unknowns}
            assert inner.stable.subs(at) == determinant.subs(at) == (point.eigenvalues.real.max() < 0)


def test_a_continuum_is_noted_though_the_usual_formula_is_undefined_there():
    rates = {"x": "x*(r - x - y)", "y": "y*((b - m)*exp(x) - (c - d))"}
    theory = pm.theory(pm.Model(rates, dict.fromkeys("rbmcd", 1)))
    assert pm.prove(theory.left_out["x", "y"], given=["b == m", "c == d"])


def test_a_rounded_number_is_never_taken_as_exact():
    theory = pm.theory(pm.Model({"x": "r*x*(1 - (x/2)^0.123) - x*y", "y": "y*(x - 2)"}, {"r": 1}), "r > 1")
    assert theory.equilibria is None and theory.bounded.holds is None and "rounded" in theory.notes[0]
    exact = textbook.model("harvest")
    for use in (lambda text: pm.theory(exact, f"{text} > 1"), pm.theory(exact).derivative):
        with pytest.raises(pm.ModelError, match="rounded"):
            use("(r/2)^0.123")
    with pytest.raises(pm.ModelError, match="rounded"):
        theory.derivative("x")


def test_a_rate_that_vanishes_only_for_some_parameters_is_not_taken_to_vanish():
    model = pm.Model({"x": "x*(1 - x) - a*x^(2 - n)"}, {"a": 1, "n": 1})
    theory = pm.theory(model)
    assert theory.bounded.holds is None and theory.left_out[()] == sp.true
    assert pm.theory(model, "n < 2").equilibrium().exists == sp.true
    pella = pm.theory(pm.Model({"x": "r*x*(1 - (x/K)^(m - 1))"}, {"r": 1, "K": 1, "m": 2}))
    assert pella.equilibrium().exists == sp.true
    saturating = pm.theory(pm.Model({"x": "-x/(h + x)"}, {"h": 1}), "h >= 0", signed="h")
    assert saturating.bounded.holds is None
    assert saturating.equilibrium().exists.subs(saturating.setting.symbols["h"], 0) == sp.false


def test_a_loss_whose_exponent_varies_gives_no_bound():
    assert pm.theory(pm.Model({"x": "2*x - x^(1 + y)", "y": "-y"}, {})).bounded.holds is None


@pytest.mark.parametrize(
    ("predator", "count"), [("y*(1 - y/x)", 2), ("y*(2*x/(x + y) - 1)", 3)], ids=["a pole", "ratio-dependent"]
)
def test_the_origin_is_an_equilibrium_only_if_the_rates_are_bounded_near_it(predator, count):
    model = pm.Model({"x": "x*(1 - x) - x*y/(x + y)", "y": predator})
    found = [each.present for each in pm.theory(model).equilibria]
    assert found == [each.present for each in pm.equilibria(model)] and len(found) == count


def test_a_staircase_in_the_state_gets_no_theory_and_a_certificate_only_between_its_steps():
    model = pm.Model({"x": "x*(K - x - floor(x))"}, {"K": 2.5})
    theory = pm.theory(model)
    assert theory.equilibria is None and "floor" in " ".join(theory.notes) and theory.bounded.holds is None
    assert pm.certify(model, {"x": 1.5}).stable is True
    assert pm.certify(model.with_parameters(K=2), {"x": 1}).holds is None
