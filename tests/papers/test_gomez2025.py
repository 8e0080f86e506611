"""The model of Gómez-Hernández et al. at the paper's values, against a separate computation."""

import numpy as np
import pytest
import sympy as sp

import popmodels as pm
from popmodels.compendium.evidence import identity
from popmodels.compendium.printed import Printed
from popmodels.papers import bundled, published
from popmodels.papers.gomez2025 import FORMULAS, JACOBIANS, MODEL, PRINTED, QUARTIC, WHERE


def interior(**parameters):
    found = pm.equilibria(MODEL.with_parameters(**parameters))
    assert found.complete
    return sorted((e.state["N1"], e.state["N2"], e.stability) for e in found if len(e.present) == 2)


@pytest.mark.parametrize(
    ("eta1", "eta2", "expected"),
    [
        (1.2, 0.4, [(17.146818, 95.803067, "stable")]),
        (1.2, 0.6, [(24.106104, 88.972918, "stable"), (129.291007, 27.257732, "saddle")]),
        (1.2, 0.9, []),
        (0.1, 0.49, [(89.42653, 64.55445, "stable")]),
        (2.2, 0.4, []),
    ],
)
def test_interior_equilibria(eta1, eta2, expected):
    assert interior(eta1=eta1, eta2=eta2) == [pytest.approx(point, abs=5e-6) for point in expected]


def test_a_stable_point_exceeds_the_ultimate_bound():
    ((prey, predator, stability),) = interior(eta1=0.01, eta2=0.01)
    assert (0.1 * prey + predator, stability) == (pytest.approx(106.748, abs=5e-4), "stable")


def test_the_prey_can_lead_below_the_diagonal():
    prey, predator, stability = interior(eta1=0.56, eta2=0.558)[0]
    assert stability == "stable"
    assert prey > predator


def test_rounding_invents_no_interior_point_at_the_invasion_threshold():
    assert interior(k2=120, eta2=0.4) == []


def test_blow_up_outside_the_domain():
    run = pm.simulate(pm.Model(MODEL.equations, {**MODEL.parameters, "eta2": 0.4}), [0, 1], [300, 200])
    assert (run.attrs["status"], run.attrs["t_end"]) == ("blow-up", pytest.approx(0.2884, abs=5e-5))


def test_an_orbit_reaches_the_edge_of_the_domain():
    run = pm.simulate(MODEL.with_parameters(eta2=0.9), [0, 10], [50, 50])
    assert (run.attrs["status"], run.attrs["t_end"]) == ("left-domain", pytest.approx(4.59275, abs=5e-6))


def test_the_fold_in_each_parameter():
    (first,) = pm.bifurcations(MODEL, "eta1", (0.1, 1.9)).points
    (second,) = pm.bifurcations(MODEL, "eta2", (0.1, 1.3)).points
    assert first.kind == second.kind == "fold"
    assert first.parameters["eta1"] == pytest.approx(0.726129379, abs=1e-9)
    assert second.parameters["eta2"] == pytest.approx(0.728665232, abs=1e-9)
    assert second.state == pytest.approx({"N1": 48.610510, "N2": 69.811259}, abs=1e-6)


def test_the_fold_curve_has_zero_determinant_and_a_double_root():
    (curve,) = pm.bifurcation_curves(MODEL, {"eta1": (0.01, 2.5), "eta2": (0.01, 1.3)}).curves
    values = {**MODEL.parameters, **curve.parameters, **curve.state}
    quartic = sp.Poly([MODEL.expression(text) for text in QUARTIC], MODEL.symbols["N2"])
    formulas = [MODEL.expression(PRINTED["determinant"]), quartic.as_expr(), quartic.diff().as_expr()]
    residuals = sp.lambdify([MODEL.symbols[name] for name in values], formulas)(*values.values())
    np.testing.assert_allclose(residuals, 0, atol=1e-8)


@pytest.mark.parametrize(("eta1", "eta2"), [(1, 0.4), (2.2, 0.4), (2.2, 0.9), (1, 0.9)])
def test_the_regions_of_figure_4(eta1, eta2):
    model = MODEL.with_parameters(**published("gomez2025")["figure-4"]["parameters"], eta1=eta1, eta2=eta2)
    expected = {(): "unstable", ("N1",) if eta2 < 130 / 200 else ("N1", "N2"): "saddle"}
    expected |= {("N2",): "stable"} if eta1 < 200 / 130 else {}
    assert {e.present: e.stability for e in pm.equilibria(model)} == expected


def test_the_printed_jacobian():
    assert identity("J", MODEL.jacobian, [MODEL.expression(text) for text in JACOBIANS["E"]]).holds


def test_the_example_file_is_this_model():
    assert pm.load(bundled("data/models/gomez2025.toml")) == MODEL


def test_the_formulas_that_are_shown_are_those_of_the_model():
    shown, rates, full = Printed(FORMULAS, where=WHERE), Printed(MODEL.equations), Printed(PRINTED)
    per_head = [rate / sp.Symbol(name, positive=True) for name, rate in rates.items()]
    assert identity("g", [shown["g1"], shown["g2"]], per_head).holds
    pairs = {"(6)": "prey nullcline", "The trace": "trace", "(7)": "determinant"}
    assert identity("formulas", [shown[k] for k in pairs], [full[k] for k in pairs.values()]).holds


def test_the_prey_dies_out_through_a_corner_in_region_iii_of_figure_4():
    run = pm.simulate(MODEL.with_parameters(k2=130, eta1=2.2, eta2=0.9), [0, 10], [30, 60])
    assert (run.attrs["status"], run.attrs["t_end"]) == ("left-domain", pytest.approx(1.99235, abs=5e-6))
