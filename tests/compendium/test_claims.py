"""The basis of a verdict, a paper's texts and printed formulas, and the record that a notebook carries."""

import json
import types

import pytest
import sympy as sp
from IPython.core.formatters import DisplayFormatter
from nbformat import v4, writes

import popmodels as pm
from popmodels import papers
from popmodels.compendium.evidence import (
    Evidence,
    basis,
    case,
    certified,
    gather,
    identity,
    lemma,
    proof,
    refutes,
    samples,
)
from popmodels.compendium.printed import Printed
from popmodels.compendium.results import tally
from popmodels.compendium.study import Study
from popmodels.compendium.tables import figure_numbers
from popmodels.plot.style import panels

PAPER = types.ModuleType("toy2000")
PAPER.TITLE = PAPER.CITATION = "A toy"
PAPER.PARAMETERS = {"K": papers.Parameter(10, "capacity")}
TEXTS = r"""
format = 1
summary = { claims = "Much.", found = "Most.", figure = "line" }
claims.bound = { statement = "x² > x.", source = "(1)", fix = "Add 1.", figure = "line" }
claims.again = { statement = "x³ > x.", source = "(2)", counted_with = "bound" }
claims.slip = { statement = "1 > 2.", source = "(3)", kind = "misprint", fix = "Turn it round." }
findings.ours = { statement = "K is {{K}}." }
figures.line = { caption = '$\frac{a}{b}$ is {{share:.0%}} at K = {{K}}.', alt = "A line" }
"""


def evidence(*pairs):
    return [Evidence(holds, "", kind) for holds, kind in pairs]


@pytest.mark.parametrize(
    ("printed", "fixed", "expected"),
    [
        ([(True, "proved"), (True, "proved")], [], "proved"),
        ([(True, "proved"), (True, "sampled"), (True, "certified")], [], "sampled"),
        ([(True, "sampled"), (False, "computed"), (False, "certified")], [], "certified"),
        ([(True, "proved"), (False, "computed")], [], "computed"),
        ([(False, "certified")], [(True, "proved")], "proved"),
        ([(False, "computed")], [(True, "proved")], "computed"),
        ([(False, "certified")], [(True, "proved"), (True, "computed")], "computed"),
        ([(None, "proved")], [], None),
    ],
)
def test_the_basis_is_that_of_the_evidence_that_decides(printed, fixed, expected):
    assert basis(evidence(*printed), evidence(*fixed)) == expected


def test_each_kind_of_evidence_knows_its_basis():
    x = sp.Symbol("x", positive=True)
    expected = [
        (proof("", "x^2 + 1 > x"), True, "proved"),
        (proof("", "2 > 1"), True, "certified"),
        (proof("", "x^2 > x"), False, "certified"),
        (pm.prove("x^2 + 1 > x"), True, "proved"),
        (pm.prove("x^2 + K > x", at={"K": 1}), True, "certified"),
        (certified("", "x^2 + K > x", at={"K": "1/4", "spare": 1}), False, "certified"),
        (certified("", "a + b == 0.3", at={"a": 0.1, "b": 0.2}), True, "certified"),
        (identity("", (x + 1) ** 2, x**2 + 2 * x + 1), True, "proved"),
        (identity("", sp.Abs(sp.Symbol("x", real=True)), x), True, "proved"),
        (identity("", sp.log(x), x), False, "certified"),
        (identity("", sp.Integer(2), 2), True, "certified"),
        (identity("", x * sp.Symbol("a"), at={x: 0}), True, "proved"),
        (identity("", x * sp.Symbol("a"), at={x: 1}), False, "certified"),
        (identity("", x / (x + 1), 1, at={x: sp.oo}), True, "certified"),
        (identity("", sp.Symbol("a") / x, at={x: 0}), None, "proved"),
        (identity("", 0.5 * x, 0.5 * x), True, "computed"),
        (refutes("", proof("", "x + 1 > x")), False, "certified"),
        (refutes("", proof("", "x + 1 > x"), case("", True)), False, "computed"),
        (refutes("", proof("", "x > 1")), None, "certified"),
        (refutes(""), None, "certified"),
        (lemma("", proof("", "x + 1 > x")), True, "proved"),
        (lemma("", proof("", "x + 1 > x"), case("", True)), True, "computed"),
        (lemma("", proof("", "x > 1")), None, "computed"),
        (lemma(""), None, "computed"),
        (samples("", [True], ""), True, "sampled"),
    ]
    assert [(e.holds, e.basis) for e in gather(row[0] for row in expected)] == [row[1:] for row in expected]
    with pytest.raises(pm.ModelError, match="Expected evidence"):
        gather([True])


def test_a_certificate_decides_statements_about_its_point():
    model = pm.Model({"x": "x*(1 - x/K) - x*y/(1 + x)", "y": "y*(2*x/(1 + x) - 1)"}, {"K": 3})
    hopf = pm.certify(model, {"x": 1, "y": 1.33}, hopf="K")
    answers = [certified("", hopf, text).holds for text in ("l1 < 0 and 2.99 < K < 3.01", "l1 > 0", "3*y == 4")]
    assert answers[:2] == [True, False] and answers[2] is not False
    assert certified("", hopf, stable=False).holds is False
    assert certified("", pm.certify(model, {"x": 2, "y": 9}), "x > 0").holds is None


@pytest.fixture
def study(tmp_path, monkeypatch):
    (tmp_path / "data/texts").mkdir(parents=True)
    (tmp_path / "data/texts/toy2000.toml").write_text(TEXTS, encoding="utf-8")
    monkeypatch.setattr(papers, "bundled", lambda path: tmp_path / path)
    monkeypatch.setenv("POPMODELS_OUTPUT", str(tmp_path))
    return Study(PAPER, {"K": 4})


def finished(study):
    study.figure("line", panels()[0], numbers={}, fill={"share": 0.25})
    study.claim("bound", pm.prove("x^2 > x"), fix=pm.prove("x^2 + 1 > x"), check=case("at 2", True))
    study.claim("again", pm.prove("x^3 > x"))
    study.claim("slip", proof("", "1 > 2"), fix=proof("", "2 > 1"))
    study.finding("ours", case("here", True))
    return study.finish()


def test_the_words_come_from_the_texts_and_one_fault_counts_once(study, tmp_path):
    finished(study)
    record = pm.read_results(tmp_path)
    assert [(c["source"], c["kind"], c["verdict"], c["basis"]) for c in record["claims"]] == [
        ("(1)", "result", "corrected", "proved"),
        ("(2)", "result", "refuted", "certified"),
        ("(3)", "misprint", "corrected", "certified"),
    ]
    assert record["figures"][0]["caption"] == r"$\frac{a}{b}$ is 25% at K = 4."
    assert [finding["statement"] for finding in record["findings"]] == ["K is 4."]
    assert tally(record) == {"verdicts": {"corrected": 1}, "bases": {"proved": 1}, "misprints": 1}


def test_a_cross_check_that_fails_withholds_the_verdict(study):
    assert repr(study.claim("bound", pm.prove("x + 1 > x"), check=case("at 2", False))).startswith("bound: undecided")


def test_missing_words_are_named(study):
    with pytest.raises(pm.ModelError, match=r"under \[claims\]"):
        study.claim("other", case("", True))
    with pytest.raises(pm.ModelError, match="share"):
        study.figure("line", panels()[0], numbers={})
    with pytest.raises(pm.ModelError, match="sorce"):
        study.claim("other", "It holds.", case("", True), sorce="(1)")


def test_an_executed_notebook_carries_its_record(study, tmp_path):
    data, metadata = DisplayFormatter().format(finished(study))
    last = v4.new_output("execute_result", data, metadata=metadata, execution_count=2)
    cells = [v4.new_code_cell("K = 4", execution_count=1), v4.new_code_cell("end", execution_count=2, outputs=[last])]
    path = tmp_path / "run.ipynb"
    path.write_text(writes(v4.new_notebook(cells=cells)), encoding="utf-8")
    assert pm.read_results(path) == json.loads((tmp_path / "results.json").read_text(encoding="utf-8"))
    for count in (None, 3):  # the parameters were set, but the rest is of an earlier run
        cells[0].execution_count = count
        path.write_text(writes(v4.new_notebook(cells=cells)), encoding="utf-8")
        with pytest.raises(pm.ModelError, match="no results of a finished run"):
            pm.read_results(path)


def test_a_printed_formula_is_shown_as_written_and_checked_written_out():
    printed = Printed({"(H)": "lam < K", "N1*": "r*(1 - lam/K)", "(2)": "lam == 1 or not K > pi"}, where={"lam": "D/b"})
    D, K, b, r = sp.symbols("D K b r", positive=True)
    assert dict(printed).items() >= {("(H)", D / b < K), ("N1*", r * (1 - D / b / K))}
    shown = printed.show().markdown
    assert r"$$\lambda < K \qquad \text{(H)}$$" in shown
    assert r"N_{1}^* = r\, \left(1 - \frac{\lambda}{K}\right)" in shown
    assert r"\lambda = 1 \quad\text{or}\quad \left(\text{not } K > \pi\right)" in shown


def test_the_numbers_under_a_figure_are_a_labelled_table():
    html = figure_numbers({"E1": {"R": 2.0, "N": 1 / 3}, "E2": {"R": 3}, "share": 0.5}).html
    assert html.count("<table>") == 2 and ">0.333333<" in html and ">N</th>" in html and "(" not in html
