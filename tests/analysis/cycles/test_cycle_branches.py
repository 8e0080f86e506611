"""Branches of cycles, as pm.bifurcations gives them with its default settings."""

import re

import numpy as np
import pytest

import popmodels as pm
from popmodels.analysis.cycles import follow as cycle_branches
from popmodels.analysis.tracing.point import Point

PREDATOR_PREY = {"n": "n*(1 - n/k) - p*n/(n + 1)", "p": "p*(2*n/(n + 1) - 1)"}
HARVESTED = {"u": "3*u*(1 - u) - u*v - k*(1 - exp(-5*u))", "v": "-v + 3*u*v"}
TANH = {"x": "x*(1 - x/k) - y*tanh(x)", "y": "y*(tanh(x) - tanh(0.5))"}
FOOD_CHAIN = {
    "x": "x*(1 - x) - 5*x*y/(1 + k*x)",
    "y": "5*x*y/(1 + k*x) - 0.1*y*z/(1 + 2*y) - 0.4*y",
    "z": "0.1*y*z/(1 + 2*y) - 0.01*z",
}
TWO_PREDATORS = {
    "n": "n*(1 - n) - p*n/(n + 0.1) - q*n/(n + 0.5)",
    "p": "p*(n/(n + 0.1) - 0.5)",
    "q": "q*(n/(n + 0.5) - k)",
}


def checked(branches, points):
    for branch in branches:
        columns = [branch.parameter, branch.period, branch.multipliers, *branch.minimum.values(), branch.stable]
        assert all(np.isfinite(column).all() and len(column) == len(branch.period) for column in columns)
        assert all((branch.minimum[name] <= branch.maximum[name]).all() for name in branch.minimum)
    return list(branches), [point for point in points if point.period is not None]


def follow(equations, bounds, **options):
    diagram = pm.bifurcations(pm.Model(equations, {"k": bounds[0]}, **options), "k", bounds)
    return checked(diagram.cycles, diagram.points)


def normal_form(growth, bounds, turning="1", **more):
    """A circle of squared radius R about the origin, which has a Hopf point at k = 0."""
    equations = {"x": f"x*({growth}) - y*({turning})", "y": f"y*({growth}) + x*({turning})", **more}
    equations = {name: rate.replace("R", "(x^2 + y^2)") for name, rate in equations.items()}
    hopf = Point("hopf", {"k": 0.0}, dict.fromkeys(equations, 0.0), omega=1.0)
    model = pm.Model(equations, {"k": 0}, signed=list(equations))
    return checked(*cycle_branches.follow_cycles(model, "k", bounds, [hopf]))


def places(points):
    return [(point.kind, point.parameters["k"]) for point in points]


def near(value, tolerance=1e-8):
    return pytest.approx(value, abs=tolerance)


def test_rosenzweig_macarthur():
    """Source: EcoEvo's documentation."""
    (branch,), points = follow(PREDATOR_PREY, (1.4, 4))
    assert (branch.start, branch.end, branch.parameter[-1], points) == ("hopf", "range", 4, [])
    assert branch.period[[0, -1]] == near([2 * np.pi * np.sqrt(3), 13.078099], 1e-6)
    assert branch.multipliers[-1] == near([1, 0.199970], 1e-6)
    assert branch.stable.all()
    assert repr(branch) == "<cycles from hopf at 3 to range at 4>" and "<table>" in branch._repr_html_()


@pytest.mark.parametrize(("bounds", "period"), [((0.5, 1000), 2881.753336), ((2.999999, 3.000001), 10.8827983)])
def test_very_wide_and_very_narrow_ranges(bounds, period):
    (branch,), points = follow(PREDATOR_PREY, bounds)
    assert (branch.end, points) == ("range", []) and branch.stable.all()
    assert branch.period[-1] == pytest.approx(period, rel=2e-7)


def test_a_saddle_loop_is_not_a_fold():
    """Source: AUTO-07p, demo pp2."""
    (branch,), points = follow(HARVESTED, (0, 1))
    assert branch.end == "infinite-period" and branch.stable.all()
    assert branch.period[0] == near(10.38917, 1e-5)
    assert places(points) == [("infinite-period", near(0.7080728, 5e-8))]
    assert follow(HARVESTED, (0, 0.692111))[0][0].period[-1] == near(13.99885, 5e-5)


def test_a_branch_between_two_hopf_points_appears_once():
    """Source: J. Sieber's AUTO notes on Bazykin's model."""
    (branch,), points = follow({"x": "x - x*y/(1 + k*x) - 0.01*x^2", "y": "-y + x*y/(1 + k*x)"}, (0, 1))
    assert (branch.end, points) == ("hopf", []) and branch.stable.all()
    assert sorted(branch.parameter[[0, -1]]) == near([0.0102062, 0.9797938], 1e-7)


def test_a_subcritical_branch_turns_stable_at_a_fold():
    (branch,), (fold,) = follow(TANH, (1, 8))
    turn = branch.parameter.argmin()
    assert fold.kind == "cycle-fold" and fold.parameters["k"] == branch.parameter[turn] < 3.85
    assert not branch.stable[:turn].any() and branch.stable[turn + 1 :].all()
    model = pm.Model(TANH, {"k": 1}, initial=[3, 1])
    assert pm.limit_cycle(model.with_parameters(k=fold.parameters["k"] + 1e-3)).stable
    with pytest.raises(pm.ModelError, match="equilibrium"):
        pm.limit_cycle(model.with_parameters(k=fold.parameters["k"] - 1e-3))


def test_the_zip_models_cycles_stay_in_their_faces():
    """The rates have a square-root singularity at S = 0, and each Hopf point ends a line of equilibria."""
    one, two = "asec(1 + {}/1)", "2/1.872915846558*asec(1 + {}/0.872915846558)"
    equations = {
        "S": f"10*S*(1 - 3/pi*asec(S/k + 1)) - x1*{one.format('S')} - x2*{two.format('S')}",
        "x1": f"x1*({one.format('S')} - {one.format(0.6)})",
        "x2": f"x2*({two.format('S')} - {two.format(0.6)})",
    }
    (second, first), points = follow(equations, (2, 3))
    assert places(points) == [("infinite-period", near(2.398337, 1e-6)), ("infinite-period", near(2.440469, 1e-6))]
    assert not first.maximum["x2"].any() and not second.maximum["x1"].any()
    assert first.stable.all() and not second.stable.any()  # predator 1 invades predator 2's cycles


@pytest.mark.parametrize("bend", [1, 0.002])
def test_fold_of_cycles(bend):
    (branch,), points = normal_form(f"k + {bend}*R - R^2", (-1, 1))
    assert places(points) == [("cycle-fold", near(-(bend**2) / 4, 1e-10))]
    square = branch.maximum["x"] ** 2
    assert branch.parameter == near(square**2 - bend * square, 1e-6)


def test_period_doubling():
    """Perturbations grow at the rate sqrt(R) - 1/2 along a Moebius band."""
    band = {"u": "(x - 0.5)*u + (y - 0.5)*v - u*(u^2 + v^2)", "v": "(y + 0.5)*u - (x + 0.5)*v - v*(u^2 + v^2)"}
    (simple, doubled), points = normal_form("k - R", (-1, 1), **band)
    assert places(points) == [("period-doubling", near(0.25))]
    assert doubled.start == "period-doubling" and doubled.stable.all() and not simple.stable[-1]
    assert doubled.period == near(4 * np.pi) and doubled.maximum["u"][-1] == near(0.5**0.5, 1e-6)


def test_torus():
    _, points = normal_form("k - R", (-1, 2), u="(R - 0.5)*u - 0.3*v", v="(R - 0.5)*v + 0.3*u")
    assert places(points) == [("torus", near(0.5))]


def test_a_neutral_saddle_cycle_is_no_torus():
    (branch,), points = normal_form("k - R", (-1, 2), u="u")
    products = branch.multipliers.prod(axis=1).real
    assert points == [] and products[0] > 1 > products[-1]


def test_a_pitchfork_of_cycles_is_no_fold():
    _, (point,) = normal_form("k - R", (-1, 2), u="(R - 0.5)*u - u^3")
    assert places([point]) == [("transcritical", near(0.5))] and "pitchfork" in point.note


def test_a_short_loss_of_stability_is_not_stepped_over():
    rate = "(1e-4 - (R - 0.5)^2)"
    _, points = normal_form("k - R", (-1, 3), u=f"{rate}*u - 0.3*v", v=f"{rate}*v + 0.3*u")
    assert places(points) == [("torus", near(0.49, 1e-7)), ("torus", near(0.51, 1e-7))]


def test_saddle_node_on_a_cycle():
    (branch,), points = normal_form("k - R", (-1, 2), turning="1 - y")
    assert places(points) == [("infinite-period", near(1))]
    assert 1 - (2 * np.pi / branch.period) ** 2 == near(branch.parameter)


def test_two_hopf_points_close_together():
    growth = "(1e-8 - k^2 - x^2 - y^2)"
    model = pm.Model({"x": f"x*{growth} - y", "y": f"y*{growth} + x"}, {"k": 0}, signed=["x", "y"])
    hopf = [Point("hopf", {"k": k}, {"x": 0.0, "y": 0.0}, omega=1.0) for k in (-1e-4, 1e-4)]
    (branch,), _ = cycle_branches.follow_cycles(model, "k", (-1, 2), hopf)
    assert branch.end == "hopf" and branch.parameter[-1] == 1e-4
    assert np.hypot(branch.maximum["x"], branch.parameter) == near(1e-4, 5e-8)


def test_a_canard_is_no_fold():
    (branch,), points = follow({"x": "100*(y - x^3/3 + x)", "y": "k - x"}, (0, 1.5), signed=["x", "y"])
    assert (branch.end, points) == ("range", []) and branch.stable.all()
    explosion = branch.parameter[(branch.minimum["x"] < 0) & (branch.minimum["x"] > -1.8)]
    assert len(explosion) > 5 and np.median(explosion) == near(1 - 1e-2 / 8 - 3e-4 / 32 - 173e-6 / 1024, 3e-7)


def test_a_true_fold_inside_a_canard():
    """FitzHugh and Nagumo's model is symmetric about k = 0.875."""
    equations = {"v": "v - v^3/3 - w + k", "w": "0.08*(v + 0.7 - 0.8*w)"}
    (branch,), points = follow(equations, (0, 2), signed=["v", "w"])
    (first, low), (second, high) = places(points)
    assert first == second == "cycle-fold" and branch.end == "hopf"
    assert low + high == near(1.75) and low == near(branch.parameter.min(), 3e-7)  # rows are coarser than points


def test_lorenz_cycles_end_in_the_homoclinic_explosion():
    equations = {"x": "10*(y - x)", "y": "x*(k - z) - y", "z": "x*y - 8/3*z"}
    branches, points = follow(equations, (2, 30), signed=["x", "y", "z"])
    assert [branch.end for branch in branches] == ["infinite-period"] * 2
    assert not any(branch.stable.any() for branch in branches)
    assert places(points) == [("infinite-period", near(13.9265574, 1e-7))]


def test_hastings_and_powell():
    (simple, doubled, fourfold), points = follow(FOOD_CHAIN, (2, 2.388))  # runs find the last, which attracts there
    (first, once), (second, twice) = places(points)
    assert first == second == fourfold.start == "period-doubling" and fourfold.parameter[0] == twice
    assert fourfold.stable[1:].all() and not any(point.note for point in points)
    for branch, value in ((simple, once), (doubled, twice)):
        row = np.flatnonzero(branch.stable)[-1]
        assert branch.parameter[row] == value and branch.multipliers[row].real.min() == near(-1, 1e-6)
        cycle = pm.limit_cycle(pm.Model(FOOD_CHAIN, {"k": branch.parameter[row - 2]}), [0.8, 0.2, 8])
        assert cycle.period == pytest.approx(branch.period[row - 2], rel=1e-8)
        assert cycle.multipliers == near(branch.multipliers[row - 2], 1e-4)


def test_a_cascade_says_where_it_is_left():
    branches, points = follow(FOOD_CHAIN, (2, 2.4))  # near chaos, rounding decides which unstable cycles a run passes
    doublings = [point for point in points if point.kind == "period-doubling"]
    ends = {branch.parameter[row] for branch in branches for row in (0, -1)}
    left = ["not followed" in point.note for point in doublings]
    assert any(left) and left == [point.parameters["k"] not in ends for point in doublings]


def test_two_predators_coexist_on_cycles_between_their_invasion_points():
    branches, points = follow(TWO_PREDATORS, (0.05, 0.9))
    (inside,) = [branch for branch in branches if branch.start == "transcritical"]
    assert inside.end == "transcritical" and inside.stable.all()
    assert places(points) == [("transcritical", inside.parameter[0]), ("transcritical", inside.parameter[-1])]
    for point, start, invader in zip(points, ([1, 0, 1], [1, 1, 0]), "pq", strict=True):
        cycle = pm.limit_cycle(pm.Model(TWO_PREDATORS, point.parameters), start)
        assert cycle.invasion == {invader: near(0)} and point.period == pytest.approx(cycle.period)


@pytest.mark.parametrize(
    ("equations", "bounds"),
    [
        ({"x": "x*(1 - k*x - y)", "y": "y*(x - 1)"}, (-0.5, 0.5)),
        ({"x": "x*(1 - x - 0.8*y - k*z)", "y": "y*(1 - y - 0.8*z - k*x)", "z": "z*(1 - z - 0.8*x - k*y)"}, (1.1, 1.5)),
    ],
)
def test_a_degenerate_hopf_point_gives_a_neutral_family(equations, bounds):
    (branch,), points = follow(equations, bounds)
    assert "neutral family" in branch.end and points == [] and not branch.stable.any()
    assert np.ptp(branch.parameter) < 1e-8


def test_a_branch_stops_at_the_edge_of_the_domain():
    (branch,), _ = follow(PREDATOR_PREY, (1.4, 6), domain=["n < 3"])
    assert branch.end == "left-domain" and branch.maximum["n"][-1] == near(3, 1e-6)


def test_a_branch_stops_where_a_density_would_turn_negative():
    growth = "(k - (x - 1)^2 - (y - 2)^2)"
    (branch,), _ = follow({"x": f"(x - 1)*{growth} - (y - 2)", "y": f"(y - 2)*{growth} + (x - 1)"}, (-1, 2))
    assert branch.end == "left-domain" and branch.parameter[-1] == near(1, 1e-6) and branch.minimum["x"].min() >= 0


def test_deep_troughs_of_an_epidemic_are_not_taken_for_the_edge():
    """Neither e = 0 nor i = 0 is invariant, and both fall very low between outbreaks."""
    equations = {"s": "0.35*s*(1 - (s + i)/k) - 48*s*i", "e": "48*s*i - 5*e", "i": "4.6*e - 27*i"}
    (branch,), _ = follow(equations, (0.1, 20))
    cycle = pm.limit_cycle(pm.Model(equations, {"k": 20}), [8, 0.1, 0.1])
    assert branch.end == "range" and branch.period[-1] == pytest.approx(cycle.period, rel=1e-7)
    assert 0 < cycle.minimum["i"] < 1e-12 and branch.minimum["i"][-1] == pytest.approx(
        cycle.minimum["i"], rel=1e-3, abs=0
    )


def test_unfinished_branches_are_kept_with_the_reason(monkeypatch):
    assert "without bound" in normal_form("k - R/(1 + R)", (-1, 2))[0][0].end
    monkeypatch.setattr(cycle_branches, "MOST_ORBITS", 5)
    (branch,), _ = follow(PREDATOR_PREY, (1.4, 6))
    assert branch.end == "unfinished after 5 steps" and len(branch.period) == 6 and not branch.finished


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("equations", "bounds", "signed"),
    [
        (HARVESTED, (0, 1), False),
        (TANH, (1, 8), False),
        (TWO_PREDATORS, (0.05, 0.9), False),
        ({"x": "-y - z", "y": "x + k*y", "z": "2 + z*(x - 4)"}, (0.05, 0.38), True),
    ],
)
def test_points_do_not_depend_on_order_or_units(equations, bounds, signed, seed):
    rng = np.random.default_rng(seed)
    units = {name: rng.choice([1e-4, 1e4]) for name in [*equations, "t"]}

    def converted(rate):
        return re.sub(rf"\b({'|'.join(equations)})\b", lambda match: f"({match[0]}*{units[match[0]]})", rate)

    other = {name: f"({converted(equations[name])})*{units['t'] / units[name]}" for name in reversed(equations)}
    options = {"signed": list(equations) if signed else []}
    expected, found = (places(follow(rates, bounds, **options)[1]) for rates in (equations, other))
    assert expected and found == [(kind, near(value, 2e-8)) for kind, value in expected]
