"""The style and the general plots, checked by reading back what they drew."""

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest

import popmodels as pm
from popmodels.plot.style import axes, label, panels

mpl.use("Agg")

RIVALS = pm.Model({"u": "u*(1 - u - a*v)", "v": "v*(1 - v - a*u)"}, {"a": 2})
PREY = pm.Model({"x": "x*(1 - x/K) - x*y/(1 + x)", "y": "y*(2*x/(1 + x) - 1)"}, {"K": 4}, initial={"x": 1, "y": 1})
THREE = pm.Model({"N": "N*(1 - A@N)"}, {"A": np.eye(3) * 0.5 + 0.5}, initial={"N": [0.1, 0.2, 0.3]})
POLES = {"u": "1.2*u*(1 - u/(200 - 1.2*v)) - u*v/100", "v": "0.6*v*(1 - v/(100 - 0.6*u)) + u*v/1000"}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(ax, name):
    """The points of the lines with this label, as one array per axis."""
    lines = [getattr(line, "get_data_3d", line.get_data)() for line in ax.lines if line.get_label() == name]
    points = np.hstack(lines).astype(float)
    return points[:, np.isfinite(points).all(axis=0)]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_names_become_mathematics():
    assert list(map(label, ["N1", "alpha21", "prey_density"])) == ["$N_{1}$", r"$\alpha_{21}$", "prey_density"]


@pytest.mark.filterwarnings("ignore:Glyph")
def test_any_name_renders_and_reaches_the_legend():
    names = ["_x", "__", "α", "Ω2", "兎", "N_兎", "é1", "x_1_2", "x_", "lambda", "omicron", "Alpha", "K_max", "x_alpha"]
    ax = axes()
    for name in names:
        ax.plot([0, 1], label=label(name))
    ax.legend()
    ax.figure.canvas.draw()
    assert len(legend(ax)) == len(names)


def test_panels_are_lettered_and_the_users_settings_stay():
    with mpl.rc_context({"font.size": 23}):
        before = dict(mpl.rcParams)
        _, (left, right) = panels(1, 2, titles=["Flow"], three_d=[1])
        assert pm.plot_phase_plane(PREY, left) is left
        with pytest.raises(pm.ModelError):
            pm.plot_time_series(None)
        assert dict(mpl.rcParams) == before
    assert (left.get_title("left"), right.get_title("left"), right.name) == ("(a) Flow", "(b)", "3d")


@pytest.mark.parametrize("log", [False, True])
def test_time_series_mark_extinctions_and_an_early_end(log):
    model = pm.Model({"x": "-1", "y": "1", "z": "z"}, domain=["y < 4"], initial={"x": 2, "y": 1, "z": 0})
    run = pm.simulate(model, 10)
    ax = pm.plot_time_series(run, log=log)
    ax.figure.canvas.draw()
    assert np.array_equal(drawn(ax, "$y$"), [run.t, run.y])
    assert drawn(ax, "extinction")[0] == pytest.approx([2])  # z was never there
    assert drawn(ax, "leaves the domain")[0] == pytest.approx([3, 3]) and ax.get_xlim()[1] > 3.1


def test_many_species_share_one_legend_entry():
    model = pm.Model(THREE.equations, {"A": np.eye(400)}, initial={"N": 0.1})
    ax = pm.plot_time_series(pm.simulate(model, [0, 1, 2]))
    assert [line.get_gid() for line in ax.lines] == list(model.variables)
    assert legend(ax) == ["$N_{1}$ to $N_{400}$"]


def test_bistable_competition_has_its_textbook_portrait():
    ax = pm.plot_phase_plane(RIVALS)
    u, v = drawn(ax, "$u$ nullcline")
    assert u + 2 * v == pytest.approx(1, abs=1e-5) and u.min() < 0.01 and u.max() > 0.99
    u, v = drawn(ax, "stable manifold")
    assert u == pytest.approx(v, abs=1e-5) and u.min() < 0.01 and u.max() > 1.1
    assert drawn(ax, "unstable manifold").max(axis=1) == pytest.approx([1, 1], abs=0.01)
    assert drawn(ax, "saddle").ravel() == pytest.approx([1 / 3, 1 / 3])
    assert sorted(drawn(ax, "stable").T.tolist()) == [[0, 1], [1, 0]]
    assert pm.plot_phase_plane(RIVALS, legend=False).get_legend() is None


def test_separatrices_keep_a_conserved_quantity():
    ax = pm.plot_phase_plane(pm.Model({"x": "v", "v": "x - x^3"}, signed=["x", "v"]))
    x, v = drawn(ax, "unstable manifold")
    assert v**2 - x**2 + x**4 / 2 == pytest.approx(0, abs=1e-4)
    assert [x.min(), x.max()] == pytest.approx([-(2**0.5), 2**0.5], abs=1e-3)


def test_arrows_point_along_the_flow():
    heads = np.array([path.vertices[:3] for path in pm.plot_phase_plane(PREY).collections[0].get_paths()])
    base = heads[:, 1:].mean(axis=1)
    arrow, (x, y) = (heads[:, 0] - base) @ [1, 1j], ((heads[:, 0] + base) / 2).T
    flow = x * (1 - x / 4) - x * y / (1 + x) + 1j * y * (2 * x / (1 + x) - 1)
    assert len(heads) > 15 and abs(np.angle(arrow / flow)).max() < 0.3


@pytest.mark.parametrize("top", [250, 2 * 200 / 1.2])  # the second puts the pole on a line of the grid
def test_a_pole_is_not_a_nullcline(top):
    u, v = drawn(pm.plot_phase_plane(pm.Model(POLES), limits=[(0, 300), (0, top)]), "$u$ nullcline")
    assert len(u) > 100 and u == pytest.approx((1 - v / 120) * (200 - 1.2 * v), abs=1e-2)


def test_only_shading_lies_outside_the_domain():
    model = pm.Model(POLES, domain=["0.6*u < 100", "1.2*v < 200"], initial={"u": 500, "v": 1})
    ax = pm.plot_phase_plane(model, limits={"u": (0, 300), "v": (0, 250)})
    assert max(np.nanmax(line.get_xydata()) for line in ax.lines) <= 500 / 3
    (shade,) = next(c for c in ax.collections if c.get_gid() == "outside").get_paths()
    assert shade.contains_points([(170, 9), (9, 170), (163, 9), (9, 163)]).tolist() == [True, True, False, False]
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 300), (0, 250))


@pytest.mark.parametrize(("relation", "included"), [("<=", True), ("<", False)])
def test_the_edge_of_the_domain_is_drawn_only_if_it_belongs_to_it(relation, included):
    domain = f"x {relation} 2"
    line = pm.plot_phase_plane(pm.Model({"x": "x*(1 - x)"}, domain=domain), limits=(0, 2))
    assert (drawn(line, "_rate")[0].max() == 2) == included
    plane = pm.plot_phase_plane(pm.Model({"x": "-x", "y": "-y"}, domain=domain, initial={"x": 2, "y": 1}))
    assert any(line.get_label() == "orbit" for line in plane.lines) == included


def test_a_face_that_the_domain_leaves_out_is_shaded():
    ax = pm.plot_phase_plane(pm.Model({"x": "-x", "y": "-y", "z": "-z"}, domain="z > 0"))
    (shade,) = next(c for c in ax.collections if c.get_gid() == "outside").get_paths()
    assert shade.contains_point((0.5, 0.5)) and legend(ax) == ["outside the domain"]


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_limits_fit_the_orbit_at_any_scale(scale):
    model = pm.Model({"x": "x*(1 - y/s)", "y": "y*(x - 1)"}, {"s": scale}, initial={"x": 4, "y": scale})
    ax = pm.plot_phase_plane(model)
    assert drawn(ax, "orbit")[1].max() == pytest.approx(4 * scale, rel=1e-2)
    assert 4 * scale < ax.get_ylim()[1] < 6 * scale


def test_a_line_of_equilibria_is_drawn():
    u, v = drawn(pm.plot_phase_plane(RIVALS.with_parameters(a=1)), "line of equilibria")
    assert u + v == pytest.approx(1) and np.ptp(u) == pytest.approx(1)


def test_one_variable_gives_a_phase_line():
    ax = pm.plot_phase_plane(pm.Model({"x": "x*(x - 1)*(3 - x)"}))
    x, rate = drawn(ax, "_rate")
    assert rate == pytest.approx(x * (x - 1) * (3 - x))
    assert drawn(ax, "stable")[0].tolist() == [0, 3]
    (rising,) = (line.get_xdata() for line in ax.lines if line.get_marker() == ">")
    assert 1 < rising.min() < rising.max() < 3


def test_more_variables_give_a_stated_face_or_projection():
    face = pm.plot_phase_plane(THREE, variables=["N3", "N1"])
    assert face.texts[0].get_text().startswith("face $N_{2}$ = 0")
    assert drawn(face, "orbit")[:, -1] == pytest.approx([2 / 3, 2 / 3]) and "stable" not in legend(face)
    projection = pm.plot_phase_plane(THREE, starts=[(0.1, 0.2, 0.3)])
    assert projection.texts[0].get_text() == "projection" and "$N_{1}$ nullcline" not in legend(projection)
    assert drawn(projection, "orbit")[:, -1] == pytest.approx([0.5, 0.5])


def test_orbits_in_three_dimensions():
    runs = [pm.simulate(THREE, 5), pm.simulate(THREE, 5, {"N1": 1})]
    ax = pm.plot_orbits(runs, equilibria=pm.equilibria(THREE), labels=["low", "high"], lw=2)
    ax.figure.canvas.draw()
    assert np.array_equal(drawn(ax, "high"), [runs[1].N1, runs[1].N2, runs[1].N3])
    assert drawn(ax, "_start 2").ravel() == pytest.approx([1, 0.2, 0.3])
    assert drawn(ax, "stable").ravel() == pytest.approx([0.5] * 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pm.plot_time_series(PREY), "Expected a run"),
        (lambda: pm.plot_time_series(pm.simulate(PREY, 1), names=["X"]), "Did you mean 'x'"),
        (lambda: pm.plot_orbits(pm.simulate(PREY, 1), variables="x"), "need 2 or 3"),
        (lambda: pm.plot_orbits([]), "at least one run"),
        (lambda: pm.plot_phase_plane(THREE, variables=THREE.variables), "use plot_orbits"),
        (lambda: pm.plot_phase_plane(PREY, variables=["x", "x"]), "only once"),
        (lambda: pm.plot_phase_plane(PREY, limits=(0, 1)), "for each of x, y"),
        (lambda: pm.plot_phase_plane(PREY, limits=[(0, 1), (1, 1)]), "low < high"),
        (lambda: pm.plot_phase_plane(PREY, limits=[(0, 1), (0, 1, 2)]), "limits"),
        (lambda: pm.plot_phase_plane(PREY, starts=[(1, 2, 3)]), "one number for each"),
        (lambda: pm.plot_phase_plane(pm.Model({"x": "-x", "y": "-y", "z": "1 - z"}), face=True), "leaves the face z"),
    ],
)
def test_bad_input_is_refused_before_a_figure_opens(call, message):
    with pytest.raises(pm.ModelError, match=message):
        call()
    assert not plt.get_fignums()


def test_time_series_take_words_for_their_legend():
    run = pm.simulate(pm.Model({"x": "-x", "y": "-y"}), 1, [1, 2])
    legend = pm.plot_time_series(run, names={"x": "prey", "y": "predator"}).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["prey", "predator"]
