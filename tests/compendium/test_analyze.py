"""The notebook behind ``popmodels analyze``, on models of many kinds. test_edition.py looks at its page."""

import json
import warnings

import IPython.display
import matplotlib.pyplot as plt
import numpy as np
import pytest
from sandbox import ROOT, finish, start

import popmodels as pm
from popmodels.analysis.equilibria.find import Equilibria
from popmodels.compendium import figures, findings, report, study, theorems

NOTEBOOK = ROOT / "notebooks/analyze.ipynb"
MODELS = ROOT / "data/models"


@pytest.fixture
def analyze(monkeypatch, tmp_path):
    """Run the notebook's cells in this process, without rendering. Gives its names, and as ``text`` what it said."""
    shown = []
    for module in (IPython.display, report, study):
        monkeypatch.setattr(module, "display", lambda *things, **_: shown.extend(things))
    monkeypatch.setattr(figures, "render", lambda figure: b"")
    plt.switch_backend("agg")

    def run(model, **parameters):
        if isinstance(model, pm.Model):
            model.save(tmp_path / "model.toml")
            model = tmp_path / "model.toml"
        names = {}
        for cell in json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]:
            if cell["cell_type"] == "code":
                exec("".join(cell["source"]), names)
            if "parameters" in cell["metadata"].get("tags", ()):
                names.update(model_file=model, **parameters)
        return names | {"text": "\n".join(map(str, [names["report"].findings(), *shown]))}

    with plt.rc_context():
        yield run
    plt.close("all")


def test_a_cycle_and_its_bifurcations(analyze):
    text = analyze(MODELS / "rosenzweig-macarthur.toml", vary=["K", "1/2", 6])["text"]
    assert "exactly 3 equilibria. None is stable." in text and "All 60 sampled starts lead to a cycle" in text
    assert "period 13.078 is stable: apart from the trivial 1, its largest multiplier has modulus 0.2." in text
    assert "At K = 1, the equilibrium with x meets that with x and y" in text
    assert f"At K = 3, a stable cycle of period {2 * np.pi * 3**0.5:.4g} branches off" in text
    assert "x and y is permanent" in text and "A map of basins needs several fates" in text


def test_the_theory_is_marked_at_the_model_s_values(analyze):
    text = analyze(MODELS / "sir.toml")["text"]
    assert "R0 = 4.545" in text and "the equilibrium with S, I and R is proved to attract every positive start" in text
    assert "At the model's values it exists, and is not stable." in text


def test_a_season_that_is_written_as_an_oscillator(analyze):
    rates = {"x": "x*(1 + 2*u - x)", "u": "-v", "v": "u"}
    text = analyze(pm.Model(rates, signed=["u", "v"], initial={"x": 1, "u": 1, "v": 0}))["text"]
    assert "seasons of length 6.28319" in text and "Nothing drives u and v" in text
    assert "All 60 sampled starts lead to a cycle of x with period 6.283 (1 season)" in text
    assert f"is stable: its largest multiplier has modulus {np.exp(-2 * np.pi):.3g}." in text


def test_time_that_does_not_repeat(analyze):
    text = analyze(pm.Model({"x": "x*(2 + tanh(t - 20) - x)"}, initial={"x": 1}))["text"]
    assert "From x = 1, the run has x = 3 at" in text and "outcomes needs a model that is periodic in time" in text


def marked(model):
    return repr(theorems.Theorems(theorems.theory_around(model), model, pm.equilibria(model)))


def test_marks_are_exact_and_cover_parameters_that_are_not_positive():
    tie = pm.Model({"x": "x*(a + b - c - x)"}, {"a": 0.1, "b": 0.2, "c": 0.3})  # 0.1 + 0.2 > 0.3 in floats
    assert "At the model's values it does not exist" in marked(tie)
    text = marked(tie.with_parameters(b=0, c=-1))
    assert "but c, which may have any sign" in text and "taken as zero throughout: b" in text
    assert "x = a - c" in text and "it exists, and is stable" in text


def test_marks_with_a_parameter_in_an_exponent():
    model = pm.Model({"x": "b*x/(1 + x^n) - g*x"}, {"b": 1.5500312345678, "g": 0.4786991234567, "n": 2.30182123456789})
    assert "At the model's values it exists, and is stable" in marked(model)


def test_a_model_that_is_too_large_for_a_theory_says_so():
    model = pm.Model({"N": "N*(1 - A@N)"}, {"A": np.eye(12)})
    found = theorems.Theorems(theorems.theory_around(model), model, Equilibria([]))
    assert "not listed" in found.said[0] and "not listed" in repr(found)


def test_one_variable_with_underscores_and_no_start(analyze):
    allee = pm.Model({"_n_": "_n_*(1 - _n_)*(_n_/low_n - 1)"}, {"low_n": 0.5})
    names = analyze(allee, changes={"low_n": "1/5"})
    assert "with low_n = 0.2" in names["text"] and "no start, so we chose one" in names["text"]
    assert "**The run from** `_n_` = " in names["text"] and "the extinction of every species" in names["text"]
    basins = names["basins"]
    np.testing.assert_allclose(basins["_n_"], basins["initial__n_"] > 0.2, atol=1e-6)


def test_signed_chaos(analyze):
    equations = {"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"}
    names = analyze(pm.Model(equations, signed=list(equations), initial=[1, 1, 1]))
    assert names["spectrum"][0] == pytest.approx(0.906, abs=0.05) and "the mark of chaos" in names["text"]
    assert "does not apply. An invasion graph needs species" in names["text"]


@pytest.mark.parametrize(
    ("model", "said", "unsaid"),
    [
        (MODELS / "may-leonard.toml", ["loop of saddles", "is not permanent"], "chaos"),
        (pm.Model({"x": "x^2 + 1"}, initial=[0]), ["has no equilibrium", "be computed at t = 1.571"], "stable"),
        (pm.Model({"x": "1"}, domain="x < 2", initial=[3]), ["not valid at the model's own", "the edge"], "depends"),
        (pm.Model({"x": "sqrt(-1 - x)"}), ["no start at which", "may be others"], "sampled"),
        (pm.Model({"x": "x*(1 - x - y)", "y": "y*(1 - x - y)"}), ["a line of equilibria", "undecided"], "is stable"),
    ],
    ids=["heteroclinic", "blow-up", "domain", "undefined", "line"],
)
def test_the_rest_goes_on_and_claims_no_more_than_was_found(analyze, model, said, unsaid):
    text = analyze(model)["text"]
    assert [words for words in said if words not in text] == [] and unsaid not in text


def test_only_a_model_error_means_that_a_part_does_not_apply(analyze, monkeypatch):
    monkeypatch.setattr(pm, "invasion_graph", lambda model: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        analyze(MODELS / "spruce-budworm.toml")


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"model_file": 3}, "model_file must be the path"),
        ({"model_file": "absent.toml"}, "no such file"),
        ({"vary": "K 1 6"}, "vary must be None or a name and two numbers"),
        ({"vary": ["k", 1, 6]}, "Did you mean 'K'"),
        ({"vary": ["K", 6, 1]}, "from low to high"),
        ({"changes": "K=5"}, "changes must map"),
        ({"changes": {"K": float("nan")}}, "Parameter K must be a finite number"),
    ],
)
def test_the_notebook_checks_its_parameters(given, expected):
    with pytest.raises(pm.ModelError, match=expected):
        report.Report({"model_file": None, "vary": None, "changes": {}} | given)


def test_plain_papermill_refuses_a_misspelt_name(tmp_path):
    done = finish(start("papermill", NOTEBOOK, "out.ipynb", "-p", "modelfile", "mine.toml", cwd=tmp_path))
    assert done.returncode != 0 and "Did you mean 'model_file'?" in done.stderr


def test_a_part_keeps_quiet_about_a_stalled_run_but_not_about_the_package_itself(recwarn):
    analysis = report.Report({"__name__": __name__, "model_file": None, "vary": None, "changes": {}})
    with analysis.part("One run"):
        assert pm.simulate(report.EXAMPLE, 1000, max_steps=10).attrs["status"] == "stalled"
        warnings.warn_explicit("slow", RuntimeWarning, "lanes.py", 1, module="popmodels.ensemble.lanes")
    assert [str(warning.message) for warning in recwarn] == ["slow"]


def test_a_file_name_stays_text():
    html = findings.paragraph("The model is that of {}.", code="<i>$x$ {}.ode").html
    assert html == "<p>The model is that of <code>&lt;i&gt;$x$ {}.ode</code>.</p>"


def test_starts(tmp_path):
    (tmp_path / "bare.ode").write_text("x'=x*(1-x)*(x-1e-5)\n", encoding="utf-8")
    model = pm.load(tmp_path / "bare.ode")
    found = pm.equilibria(model)
    chosen, why = report.choose_start(model, found)
    assert 0 < chosen["x"] < 1 and "Nothing moves" in why[0]
    # No random start would fall into so small a basin.
    assert 0 < report.scatter_starts(model, found, 60)["x"].min() < 1e-5


@pytest.mark.parametrize("rate", [1e-6, 1, 1e6])
def test_time_spans_follow_the_slowest_motion(rate):
    stiff = pm.Model({"x": "r*x*(1 - x)", "y": "1e4*r*(x - y)"}, {"r": rate})
    assert 7 <= rate * report.time_span(stiff, {"x": 0.1, "y": 1}) <= 15  # within 1% of the end at t = 7
    assert 10 <= rate * report.time_span(pm.Model({"x": "r*x"}, {"r": rate}), {"x": 1}) <= 30  # far from overflow
    circle = pm.Model({"x": "r*y", "y": "-r*x"}, {"r": rate}, signed=["x", "y"])
    assert 9 <= rate * report.time_span(circle, {"x": 1, "y": 0}) / (2 * np.pi) <= 12


def test_starts_and_basins_of_a_game_lie_on_its_simplex(analyze):
    mean = "(a*a + 2*b*b + 3*c*c)"
    rates = {"a": f"a*(a - {mean})", "b": f"b*(2*b - {mean})", "c": f"c*(3*c - {mean})"}
    names = analyze(pm.Model(rates, initial=[0.5, 0.3, 0.2]))
    assert "Every start has a + b + c = 1" in names["text"] and len(names["fates"]) == 3
    np.testing.assert_allclose(sum(names["starts"].values()), 1, rtol=1e-12)
    starts = np.array([(names["grid"] | names["held"])[name] for name in "abc"])
    np.testing.assert_allclose(starts.sum(axis=0), 1, rtol=1e-12)
    # The strategy that is fittest at the start takes over.
    winners = np.array([names["basins"][name] for name in "abc"]).argmax(axis=0)
    assert (winners == (starts.T * [1, 2, 3]).argmax(axis=1)).mean() > 0.99


def test_no_start_lies_across_a_pole_or_has_a_sign_that_the_own_run_lacks():
    rates = {"s": "2 - s - s/(1 + s)", "u": "-u - v/(u + 2)", "v": "3*u - 0.1*v"}
    model = pm.Model(rates, signed=list(rates), initial={"s": 2, "u": 1.9, "v": 0})
    starts = report.scatter_starts(model, pm.equilibria(model), 60)
    assert starts["s"].min() > 0 and -2 < starts["u"].min() < 0 and starts["v"].min() < 0
    assert report.start_limits(model) == ["The model's own run never has negative values of s, so no start has them."]


@pytest.mark.parametrize(("infectious", "notes"), [(1, []), (0, ["lacks E and I"])])
def test_a_class_that_starts_at_zero_is_absent_only_with_its_whole_population(infectious, notes):
    rates = {"S": "1 - S - 3*S*I", "E": "3*S*I - 2*E", "I": "E - I"}
    model = pm.Model(rates, initial={"S": 2, "E": 0, "I": infectious})
    why = report.choose_start(model, pm.equilibria(model))[1]
    assert len(why) == len(notes) and all(words in said for words, said in zip(notes, why, strict=True))


def test_the_cause_of_an_untold_fate_is_named(analyze):
    text = analyze(pm.Model({"x": "x*(1 - x) - heav(x - 0.5)*x"}, initial=[0.1]))["text"]
    assert "sticks to a switch" in text and "stopped at x = 0.5" in text
