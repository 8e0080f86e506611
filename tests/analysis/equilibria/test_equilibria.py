"""Equilibria: published values, near-degenerate roots, continua, and agreement between the two methods."""

import itertools
import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import flint
import numpy as np
import pytest

import popmodels as pm
from popmodels.analysis.equilibria import exact_roots
from popmodels.compile.system import compiled_system
from popmodels.model.model import parameter_vector

GOMEZ = pm.Model(
    {"N1": "r1*N1*(1 - N1/(k1 - eta1*N2)) - p*N1*N2", "N2": "r2*N2*(1 - N2/(k2 - eta2*N1)) + epsilon*p*N1*N2"},
    {"r1": 1.2, "r2": 0.6, "k1": 200, "k2": 100, "p": 0.01, "epsilon": 0.1, "eta1": 1.2, "eta2": 0.6},
    domain=["eta2*N1 < k2", "eta1*N2 < k1"],
)
GARVEY = {"N": "rho*N*(1 - N/(gamma@R))", "R": "lam*(1 - R) - R*(beta@N)"}
LAM = 2**0.5
HOLLING_ZIP = pm.Model(
    {"S": "S*(1 - S/5) - x*S/(1 + S) - y*S/(2 + S)", "x": "x*(S/(1 + S) - d1)", "y": "y*(S/(2 + S) - d2)"},
    {"d1": LAM / (1 + LAM), "d2": LAM / (2 + LAM)},
)


def states(found):
    return np.array([list(e.state.values()) for e in found])


def kinds(found):
    return [e.stability for e in found]


def competition(matrix):
    return pm.Model({"x": "x*(1 - A@x)"}, {"A": np.array(matrix, dtype=float)})


def test_hsu_has_a_saddle_between_two_stable_states():
    model = pm.Model({"R": "R*(1 - R/10 - N1 - N2)", "N1": "N1*(R - 2 - 3*N2)", "N2": "N2*(R - 3 - N1)"})
    found = pm.equilibria(model)
    assert found.complete and not found.note and not found.continua
    expected = [[0, 0, 0], [10, 0, 0], [2, 0.8, 0], [3, 0, 0.7], [140 / 43, 11 / 43, 18 / 43]]
    np.testing.assert_allclose(states(found), expected, rtol=1e-15)
    assert kinds(found) == ["saddle", "saddle", "stable", "stable", "saddle"]
    assert found[3].present == ("R", "N2")
    np.testing.assert_allclose(
        found[4].eigenvalues, [0.612239, -0.468910 + 1.492923j, -0.468910 - 1.492923j], atol=1e-6
    )


def test_gomez_keeps_to_its_domain():
    found = pm.equilibria(GOMEZ)  # (200, 0) is a root, but outside
    expected = [[0, 0], [0, 100], [24.106104, 88.972918], [129.291007, 27.257732]]
    np.testing.assert_allclose(states(found), expected, atol=1e-6)
    assert found.complete and kinds(found)[2:] == ["stable", "saddle"]


@pytest.mark.parametrize("eta2, count", [(0.728665231, 2), (0.728665233, 0)])
def test_either_side_of_the_gomez_fold(eta2, count):
    assert sum(len(e.present) == 2 for e in pm.equilibria(GOMEZ.with_parameters(eta2=eta2))) == count


@pytest.mark.parametrize("k2", [120, *np.random.default_rng(0).uniform(60, 160, 12)])
def test_rounding_invents_no_root_at_a_threshold(k2):
    model = GOMEZ.with_parameters(k2=k2, r1=1.2 if k2 == 120 else 0.01 * k2, eta2=0.1)
    near = [e for e in pm.equilibria(model) if e.state["N1"] < 1e-3 and e.state["N2"] > 0]
    assert [(e.present, e.stability) for e in near] == [(("N2",), "non-hyperbolic")]


@pytest.mark.parametrize("crowding", ["x", "tanh(x)"])
def test_a_true_rare_species_is_kept(crowding):
    found = pm.equilibria(pm.Model({"x": f"x*(1 - {crowding} - a*y)", "y": "y*(1 - y - x/2)"}, {"a": 1 - 1e-9}))
    rare = [e for e in found if 0 < e.state["x"] < 1e-3]
    assert kinds(rare) == ["stable"] and rare[0].state["x"] == pytest.approx(2e-9, rel=1e-6)


@pytest.mark.parametrize("rate, fold, depth", [("x*(1 - x) - h", 0.25, 2.5e-15), ("x*exp(1 - x) - h", 1, 5e-15)])
def test_close_roots_are_two_and_a_double_root_is_one(rate, fold, depth):
    model = pm.Model({"x": rate}, {"h": fold})
    assert kinds(pm.equilibria(model)) == ["non-hyperbolic"]
    twins = pm.equilibria(model.with_parameters(h=fold - depth))
    assert kinds(twins) == ["unstable", "stable"] and 5e-8 < np.ptp(states(twins)) < 3e-7
    assert len(pm.equilibria(model.with_parameters(h=fold + 1e-12))) == 0


@pytest.mark.parametrize(
    "equations, options, expected",
    [
        ({"x": "1"}, {}, []),
        ({"x": "(1 - x)^9"}, {}, [[1]]),
        ({"x": "x*(1 - x) - x^2/(x + 1)"}, {}, [[0], [(5**0.5 - 1) / 2]]),
        ({"x": "x*(1 - x) - x*y/(x + 1)", "y": "y*(1 - y/x)"}, {}, [[1, 0], [(5**0.5 - 1) / 2] * 2]),  # a pole at 0
        ({"x": "(x - 1)/(y - 2)", "y": "2 - y"}, {}, []),
        ({"x": "2 - x^2", "y": "3 - y^2"}, {"signed": "x"}, [[-(2**0.5), 3**0.5], [2**0.5, 3**0.5]]),
        ({"x": "x^2 + y^2 - 5", "y": "x^2*y^2 - 4"}, {}, [[1, 2], [2, 1]]),
        ({"x": "x*(0.3 - x)"}, {"domain": "x < 0.1*3"}, [[0]]),
        ({"x": "x*(0.3 - x)"}, {"domain": "x <= 0.3"}, [[0], [0.3]]),
        ({"S": "1 - 4*S*I - S", "E": "4*S*I - 2*E", "I": "E - I"}, {}, [[1, 0, 0], [0.5, 0.25, 0.25]]),
        (
            {"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"},
            {"signed": ["x", "y", "z"]},
            [[0, 0, 0], [-(72**0.5), -(72**0.5), 27], [72**0.5, 72**0.5, 27]],
        ),
    ],
)
def test_rational_models_are_solved_completely(equations, options, expected):
    found = pm.equilibria(pm.Model(equations, **options))
    assert found.complete and not found.continua
    np.testing.assert_allclose(states(found), expected, rtol=1e-14)


@pytest.mark.parametrize(
    "equations, options, expected",
    [
        ({"x": "x*log(1e9/x)"}, {}, [[0], [1e9]]),
        ({"x": "x*(1 - tanh(x))"}, {}, [[0]]),  # zero to rounding beyond x = 19, but never zero
        ({"x": "x*exp(-x)"}, {}, [[0]]),
        ({"x": "x*exp(-x - y)", "y": "y*exp(-x - y)"}, {}, [[0, 0]]),
        ({"x": "x*(1 - tanh(x + y))", "y": "y*(1 - tanh(x + 2*y))"}, {}, [[0, 0]]),
        ({"x": "sin(x) - x"}, {"signed": "x"}, [[0]]),
        ({"x": "sin(x)"}, {"signed": "x", "domain": "abs(x) < 4"}, [[0], [-np.pi], [np.pi]]),
        ({"R": "3 - R - N*min(R, 2)", "N": "N*(min(R, 2) - 1)"}, {}, [[3, 0], [1, 2]]),
    ],
)
def test_other_models_are_searched_and_say_so(equations, options, expected):
    found = pm.equilibria(pm.Model(equations, **options))
    assert not found.complete and "not rational" in found.note and not found.continua
    np.testing.assert_allclose(states(found), expected, rtol=1e-13)


def test_a_huge_factor_makes_no_surface_out_of_rounding():  # AUTO-07p's demo abc: exp(w) hides the other terms
    first, second = "0.4*exp(w)*(1 - u)", "0.016*exp(w)*v"
    rates = {"u": f"{first} - u", "v": f"{first} - {second} - v", "w": f"8*({first} + {second}) - 2.55*w"}
    found = pm.equilibria(pm.Model(rates))
    assert [e.stability for e in found] == ["stable"] and not found.continua


def test_a_whole_exponent_in_a_parameter_is_still_rational():
    hill = pm.Model({"x": "3*x^n/(1 + x^n) - x"}, {"n": 4})
    assert pm.equilibria(hill).complete and not pm.equilibria(hill.with_parameters(n=2.5)).complete


def test_four_species_with_type_three_responses_are_complete():
    xu, xv, yu, yv = "x^2/(0.5 + x^2)", "0.4*x^2/(0.7 + x^2)", "0.5*y^2/(0.6 + y^2)", "y^2/(0.8 + y^2)"
    prey = {"x": f"x*(1 - x - 0.3*y) - u*{xu} - v*{xv}", "y": f"y*(0.9 - y - 0.4*x) - u*{yu} - v*{yv}"}
    model = pm.Model(prey | {"u": f"u*({xu} + {yu} - 0.3 - 0.1*u)", "v": f"v*({xv} + {yv} - 0.25 - 0.12*v)"})
    found = pm.equilibria(model)
    assert found.complete and len(found) == 9
    settled = pm.simulate(model, 2000, [0.5] * 4).isel(t=-1)
    assert found[-1].state == pytest.approx({name: float(settled[name]) for name in "xyuv"}, rel=1e-7)


def test_lotka_volterra_agrees_with_linear_algebra_on_every_face():
    matrix = np.eye(7) + np.random.default_rng(1).uniform(0, 1.2, (7, 7))
    faces = [face for size in range(8) for face in itertools.combinations(range(7), size)]
    feasible = [f for f in faces if (np.linalg.solve(matrix[np.ix_(f, f)], np.ones(len(f))) > 0).all()]
    found = pm.equilibria(competition(matrix))
    assert found.complete and [tuple(np.flatnonzero(x)) for x in states(found)] == feasible


@pytest.mark.parametrize(
    "equations",
    [
        {"x": "x*(X - a/5)*(1 - X) + U*(Y - X)/100", "y": "y*(Y - b/4)*(1 - Y) + V*(X - Y)/100"},
        {"x": "x*(1 - Y/(1 + 0.4*a*X) - X/100)", "y": "y*(X/(1 + 0.4*a*X) - 1 - 0.17*b*Y)"},
        {"x": "U*(3*a/(1 + Y^3) - X)", "y": "V*(3*b/(1 + X^2) - Y)"},
    ],
)
def test_units_change_nothing_and_the_search_agrees_with_the_algebra(equations, monkeypatch):
    scaled = {name: text.replace("X", "(x/U)").replace("Y", "(y/V)") for name, text in equations.items()}
    random = np.random.default_rng(2)
    for _ in range(8):
        model = pm.Model(scaled, {"a": random.uniform(0.7, 1.4), "b": random.uniform(0.7, 1.4), "U": 1, "V": 1})
        units = 10 ** random.uniform(-6, 9, 2)
        plain, rescaled = pm.equilibria(model), model.with_parameters(U=units[0], V=units[1])
        exact = pm.equilibria(rescaled)
        with monkeypatch.context() as patch:
            patch.setattr(exact_roots, "MAX_WORK", 0)
            searched = pm.equilibria(rescaled)
        assert exact.complete and "too large" in searched.note
        for found in (exact, searched):
            np.testing.assert_allclose(states(found) / units, states(plain), rtol=1e-9)
            assert kinds(found) == kinds(plain)


@pytest.mark.parametrize("n, m, complete", [(3, 3, True), (200, 200, False)])
def test_garvey_and_fowler_coexist(n, m, complete):
    random = np.random.default_rng(3)
    shapes = {"rho": n, "lam": m, "gamma": (n, m), "beta": (m, n)}
    values = {name: 10 ** random.uniform(-2, 2, shape) for name, shape in shapes.items()}
    found = pm.equilibria(pm.Model(GARVEY, values))
    N, R = np.split(states(found)[-1], [n])
    np.testing.assert_allclose(N, values["gamma"] @ R, rtol=1e-12)
    np.testing.assert_allclose(R, values["lam"] / (values["lam"] + values["beta"] @ N), rtol=1e-12)
    assert found.complete == complete and found[-1].stability == "stable" and len(repr(found)) < 1000


@pytest.mark.parametrize(
    "equations, signed, expected",
    [
        ({"y": "1e-9*y*(x - 0.5)", "x": "1e9*x*(1 - x - y)"}, [], "stable"),
        ({"x": "x*(1 - x/3) - x*y/(1 + x)", "y": "y*(2*x/(1 + x) - 1)"}, [], "non-hyperbolic"),  # at its Hopf point
        ({"x": "x*(1 - x/3.00000001) - x*y/(1 + x)", "y": "y*(2*x/(1 + x) - 1)"}, [], "unstable"),
        ({"x": "y", "y": "-x - 2*y"}, ["x", "y"], "stable"),  # a defective Jacobian
    ],
)
def test_stability_near_the_limits_of_rounding(equations, signed, expected):
    assert pm.equilibria(pm.Model(equations, signed=signed))[-1].stability == expected


@pytest.mark.parametrize(
    "equations, stability, eigenvalues, smooth",
    [
        ({"x": "x*(1 - x) - sqrt(x)*y", "y": "y*(sqrt(x) - 0.7)"}, "saddle", [1, -0.7], True),
        ({"x": "x*(1 - x) - 1.2*x*y/(x + y)", "y": "y*(x/(x + y) - 0.5)"}, "non-hyperbolic", [1, -0.5], False),
        ({"x": "-x*log(x)"}, "unstable", [np.inf], False),
        ({"x": "x - sqrt(x)"}, "stable", [-np.inf], False),
    ],
)
def test_an_origin_where_the_jacobian_formula_fails(equations, stability, eigenvalues, smooth):
    origin = pm.equilibria(pm.Model(equations))[0]
    assert (origin.present, origin.stability, not origin.note) == ((), stability, smooth)
    assert origin.eigenvalues.tolist() == pytest.approx(eigenvalues)
    assert origin.smooth == (not origin.note)


def test_the_zip_model_has_one_line():
    def p(s, alpha):
        return f"2/({alpha} + 1)*asec(1 + {s}/{alpha})"

    prey = {"S": f"10*S*(1 - 3/pi*asec(1 + S/2.35)) - x1*{p('S', 'a1')} - x2*{p('S', 'a2')}"}
    predators = {f"x{i}": f"x{i}*({p('S', f'a{i}')} - {p('lam', f'a{i}')})" for i in (1, 2)}
    found = pm.equilibria(pm.Model(prey | predators, {"lam": 0.6, "a1": 1, "a2": 0.872915846558}))
    (line,) = found.continua
    assert kinds(found) == ["saddle", "saddle", "non-hyperbolic", "non-hyperbolic"]
    assert (line.dimension, line.present) == (1, ("S", "x1", "x2"))
    assert list(line.ends) == [pytest.approx(e.state) for e in found[2:]]
    S, x1, x2 = line.points.T
    np.testing.assert_allclose(S, 0.6, rtol=1e-13)
    assert np.interp(1.285761, x2, x1) == pytest.approx(1.110907, abs=2e-6)


@pytest.mark.parametrize("factor, lines", [(1, 1), (1 + 4e-16, 1), (1 + 1e-10, 0), (1.001, 0)])
def test_a_line_needs_thresholds_equal_to_rounding(factor, lines):
    found = pm.equilibria(HOLLING_ZIP.with_parameters(d2=factor * LAM / (2 + LAM)))
    assert (len(found), len(found.continua), found.complete) == (4, lines, True)


@pytest.mark.parametrize(
    "rate, options, ends",
    [
        ("1 - x - y", {}, [[[1, 0], [0, 1]]]),
        ("1 - x/1e9 - 1e6*y", {}, [[[1e9, 0], [0, 1e-6]]]),
        ("1 - x^2 - y^2", {}, [[[1, 0], [0, 1]]]),
        ("2 - exp(x) - y", {}, [[[np.log(2), 0], [0, 1]]]),
        ("(1 - x - y)*(2 - x - y)", {}, [[[1, 0], [0, 1]], [[2, 0], [0, 2]]]),
        ("1 - x - y", {"domain": "x < 0.5"}, [[[0.5, 0.5], [0, 1]]]),
        ("(1 - x - y)^2", {}, [[[1, 0], [0, 1]]]),  # the equations are singular all along
        ("(1 - x^2 - y^2)^2", {}, [[[1, 0], [0, 1]]]),
        ("y - exp(-x)", {}, [[[0, 1]]]),  # y never reaches zero
        ("1 - x*y", {}, [[]]),
        ("1 - x^2 - y^2", {"signed": ["x", "y"]}, [[]]),
    ],
)
def test_lines_are_traced_from_end_to_end(rate, options, ends):
    model = pm.Model({"x": f"x*({rate})", "y": f"2*y*({rate})"}, **options)
    found = pm.equilibria(model)
    assert len(found.continua) == len(ends) and all(len(e.present) < 2 for e in found)
    for line, expected in zip(found.continua, ends, strict=True):
        np.testing.assert_allclose([list(end.values()) for end in line.ends], expected, rtol=1e-8)
        assert len(line.points) == 101
        residual = compiled_system(model).kernel([model.expression(rate)])(line.points, parameter_vector(model))
        np.testing.assert_allclose(residual, 0, atol=1e-12)


@pytest.mark.parametrize("growth", ["1 - S/K", "1 - 3/pi*asec(1 + S/K)"])
def test_a_line_that_has_shrunk_to_a_point_is_no_continuum(growth):
    prey = {"S": f"S*({growth}) - x*S/(1 + S) - y*S/(2 + S)"}
    model = pm.Model({**HOLLING_ZIP.equations, **prey}, {**HOLLING_ZIP.parameters, "K": LAM})
    for K in (LAM, LAM * (1 + 1e-15)):
        found = pm.equilibria(model.with_parameters(K=K))
        assert [e.present for e in found] == [(), ("S",)] and not found.continua
    assert [line.dimension for line in pm.equilibria(model.with_parameters(K=LAM * (1 + 1e-9))).continua] == [1]


@pytest.mark.parametrize("rate, rest", [("(1 - z)^2", 1), ("-z^3", 0)])
def test_a_multiple_root_in_another_variable_leaves_a_line_whole(rate, rest):
    model = pm.Model({"x": "x*(1 - x - y)", "y": "y*(1 - x - y)", "z": rate}, signed="z")
    (line,) = pm.equilibria(model).continua
    np.testing.assert_allclose([list(end.values()) for end in line.ends], [[1, 0, rest], [0, 1, rest]], atol=1e-6)


def test_a_model_too_large_for_expressions_has_its_line():
    matrix = np.eye(20) + np.random.default_rng(0).uniform(0, 0.025, (20, 20))
    matrix[1] = matrix[0]  # two species feel the same competition
    model = competition(matrix)
    assert compiled_system(model).large
    line = pm.equilibria(model).continua[-1]
    assert (line.dimension, line.points.shape) == (1, (101, 20))
    np.testing.assert_allclose(line.points @ matrix.T, 1, rtol=1e-12)
    assert [list(end.values()) for end in line.ends] == line.points[[0, -1]].tolist()
    assert np.count_nonzero(line.points <= 0, axis=1).tolist() == [1, *[0] * 99, 1] and line.ends[0] != line.ends[1]


def test_an_isolated_root_beside_a_line_is_kept():
    found = pm.equilibria(pm.Model({"x": "x*(1 - x - y)*(x - 2)", "y": "y*(1 - x - y)*(y - 3)"}))
    assert found.complete and len(found.continua) == 1 and found[-1].state == {"x": 2, "y": 3}


@pytest.mark.parametrize(
    "model, isolated, continua",
    [
        (pm.Model({"S": "-3*S*I", "I": "3*S*I - I"}), 1, [(("S",), 1)]),
        (pm.Model({"S": "-3*S*I", "I": "3*S*I - I", "R": "I"}), 1, [(("S", "R"), 2)]),
        (pm.Model({"S": "I - 3*S*I", "I": "3*S*I - I"}), 1, [(("S",), 1), (("S", "I"), 1)]),
        (pm.Model({"x": "y - x - 1", "y": "x + 1 - y"}, signed=["x", "y"]), 0, [(("x", "y"), 1)]),
        (pm.Model({"x": "max(0, 1 - x) - max(0, x - 2)"}), 0, [(("x",), 1)]),
        (
            pm.Model({"A": "C - 2*A*B", "B": "C - 2*A*B", "C": "2*A*B - C"}),
            1,
            [(("A",), 1), (("B",), 1), (("A", "B", "C"), 2)],
        ),
        (competition(np.ones((4, 4))), 5, [(("x1", "x2", "x3", "x4"), 3)]),
    ],
)
def test_each_continuum_is_reported_once(model, isolated, continua):
    found = pm.equilibria(model)
    assert len(found) == isolated and [(c.present, c.dimension) for c in found.continua] == continua


def test_a_true_region_of_rest_is_a_surface():
    found = pm.equilibria(pm.Model({"x": "x*max(0, 1 - x - y)", "y": "y*max(0, 1 - x - y)"}))
    assert [c.present for c in found.continua if c.dimension == 2] == [("x", "y")]


def test_results_show_themselves_and_pickle():
    found = pm.equilibria(competition(np.ones((2, 2))))
    assert repr(found).splitlines() == [
        "3 equilibria",
        "  <unstable at x1 = 0, x2 = 0>",
        "  <non-hyperbolic at x1 = 1, x2 = 0>",
        "  <non-hyperbolic at x1 = 0, x2 = 1>",
        "  <line of equilibria with x1, x2 from (x1 = 1, x2 = 0) to (x1 = 0, x2 = 1)>",
    ]
    assert all("<table>" in shown._repr_html_() for shown in (found, found[0], found.continua[0]))
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


def test_threads_do_not_change_one_anothers_precision(monkeypatch):
    evaluate, seen, before = exact_roots._Link.values, [], flint.ctx.prec
    expected = states(pm.equilibria(GOMEZ))

    def interrupted(f, x):
        time.sleep(0.001)  # lets the other threads run
        seen.append(flint.ctx.prec)
        return evaluate(f, x)

    monkeypatch.setattr(exact_roots._Link, "values", interrupted)
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(pm.equilibria, [GOMEZ] * 8):
            np.testing.assert_array_equal(states(found), expected)
    assert set(seen) == {exact_roots.PRECISIONS[0]} and flint.ctx.prec == before


def test_bad_input():
    with pytest.raises(pm.ModelError, match="Model"):
        pm.equilibria({"x": "x"})
    assert not pm.equilibria(pm.Model({"x": "x*(1 - x/K)"}, {"K": 0})).complete
