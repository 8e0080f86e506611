"""Parameter checks, evidence, verdicts and the files that a notebook writes."""

import csv
import json
import types

import pytest
import sympy as sp

import popmodels as pm
from popmodels.compendium import figures
from popmodels.compendium.evidence import Evidence, agreement, case, identity, samples, verdict
from popmodels.compendium.parameters import checked
from popmodels.compendium.study import Study
from popmodels.compendium.tables import rounded
from popmodels.papers import Parameter
from popmodels.plot.style import panels

PAPER = types.ModuleType("toy2000")
PAPER.TITLE = PAPER.CITATION = "A toy"
PAPER.PARAMETERS = {
    "K": Parameter(10, "capacity"),
    "a": Parameter(1, "interference", inclusive=True),
    "n": Parameter(3, "species", high=9, integer=True),
    "A": Parameter(None, "matrix", ndim=2),
}


def test_numbers_may_come_as_text():
    values = checked(PAPER, {"K": "1/4", "a": "0", "n": "4.0", "A": "[[1e-3, 1/2], [1, 2]]"})
    assert values == {"K": 0.25, "a": 0, "n": 4, "A": [[0.001, 0.5], [1, 2]]}
    assert type(values["n"]) is int


@pytest.mark.parametrize(
    ("name", "value"),
    [("K", v) for v in ("ten", "nan", float("inf"), "1/0", "1/inf", True, "false", None, [1], 0, -1, "")]
    + [("n", 2.5), ("n", 10), ("A", [1, 2]), ("A", [[1], [1, 2]]), ("A", "[[1,"), ("A", [[-1]]), ("k", 1)],
)
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises(pm.ModelError, match=rf"arameter '?{name}\b"):
        checked(PAPER, {name: value})


def test_a_name_that_papermill_injected_must_be_a_parameter():
    with pytest.raises(pm.ModelError, match="Unknown parameter 'KK'"):
        Study(PAPER, {"K": 10, "KK": 3, "_ih": ["K = 10", "# Parameters\nKK = 3"]})


@pytest.mark.parametrize(
    ("printed", "fixed", "expected"),
    [
        ([True, True], [], "confirmed"),
        ([True, None], [], "undecided"),
        ([], [], "undecided"),
        ([True, False, None], [], "refuted"),
        ([False], [True], "corrected"),
        ([False], [True, False], "refuted"),
        ([False], [None], "undecided"),
    ],
)
def test_verdicts(printed, fixed, expected):
    assert verdict([Evidence(h, "") for h in printed], [Evidence(h, "") for h in fixed]) == expected


def test_kinds_of_evidence():
    x = sp.Symbol("x", positive=True)
    assert identity("", (x**2 - 1) / (x + 1), x - 1).holds is True
    assert identity("", [x, sp.sin(x) ** 2], [x, 1 - sp.cos(x) ** 2]).holds is True
    assert identity("", x * (1 + sp.Rational(1, 10**12)), x).holds is False
    assert [samples("", r, "").holds for r in ([1, 1], [1, None], [0, None], [])] == [True, None, False, None]
    assert [agreement("", v, 1, 0.01).holds for v in (1.005, 1.02, None, [1, 1])] == [True, False, None, False]
    assert case("x = 3", False).text == "Counterexample: x = 3."
    assert rounded([-1e-17, 2.3250541, 1 - 2j]) == "(0, 2.325054, 1-2i)"


def test_a_study_writes_its_results(tmp_path, monkeypatch):
    monkeypatch.setenv("POPMODELS_OUTPUT", str(tmp_path))
    namespace = {"K": "1/2"}
    study = Study(PAPER, namespace)
    figure, (ax,) = panels()
    ax.plot([0, 1], [2, 3], label="=prey")
    ax.set(xlabel="time $t$", ylabel="$x$")
    study.figure("fig1", figure, "A line.", alt="A rising line", numbers={"end": 3})
    study.claim("one", "It holds.", lambda: 1 / 0, needs={"K > 1": namespace["K"] > 1})
    study.claim("two", "It holds.", case("here", False), fix=("Say there.", case("there", True)), figure="fig1")
    study.values(root=None)
    study.finish()
    results = json.loads((tmp_path / "results.json").read_text(encoding="utf-8"))
    assert (results["format"], results["parameters"]["K"], results["values"]) == (1, 0.5, {"root": None})
    assert [claim["verdict"] for claim in results["claims"]] == ["not-applicable", "corrected"]
    assert sorted(path.name for path in (tmp_path / "figures").iterdir()) == ["fig1.csv", "fig1.pdf", "fig1.png"]
    rows = list(csv.DictReader((tmp_path / "figures/fig1.csv").read_text(encoding="utf-8").splitlines()))
    assert [(row["series"], row["x"], row["y"]) for row in rows] == [("'=prey", "0", "2"), ("'=prey", "1", "3")]
    assert {(row["x_name"], row["y_name"], row["z_name"]) for row in rows} == {("time t", "x", "")}


def test_a_map_of_outcomes_is_written_in_words(tmp_path):
    fates = pm.outcomes(pm.Model({"x": "x*(r - x)"}, {"r": 1}), {"x": [1, 2]}, {"r": [-1, 1]})
    figure = pm.plot_outcomes(fates, names={"x": "prey"}).figure
    figures.write(figure, b"", tmp_path / "map")
    rows = csv.DictReader((tmp_path / "map.csv").read_text(encoding="utf-8").splitlines())
    assert {(row["y"], "prey" in row["series"]) for row in rows} == {("-1", False), ("1", True)}


def test_bars_are_written_too(tmp_path):
    figure, (ax,) = panels()
    ax.bar([1, 2], [5, -3], label="gain")
    ax.barh([7], [4])
    figures.write(figure, b"", tmp_path / "bars")
    rows = csv.DictReader((tmp_path / "bars.csv").read_text(encoding="utf-8").splitlines())
    expected = [("gain", "1", "5"), ("gain", "2", "-3"), ("", "4", "7")]
    assert [(row["series"], row["x"], row["y"]) for row in rows] == expected
