"""Formulas and theories as text, Markdown and LaTeX."""

import re
import shutil
import subprocess

import pytest
import sympy as sp
import textbook

import popmodels as pm
from popmodels.analysis.proofs.deciding import prove
from popmodels.analysis.proofs.writing.typeset import typeset
from popmodels.model.errors import ModelError

a, b, K, S, beta, alpha12 = sp.symbols("a b K S beta alpha12", positive=True)
WIDE = sp.expand((a - b + K + beta) ** 3)
FORMULAS = [
    -(a - b) / K,
    -2 * (a - b) * (K - S) / (a + b) ** 2,
    1 / (a - b),
    K - (a - b) * S,
    WIDE,
    -WIDE / (WIDE + 1) ** 2,
    a - sp.sqrt(WIDE + 99 * b**3) * K,
    1 / WIDE,
]


def test_names_and_order_are_those_of_a_paper():
    assert typeset(S * beta * a > alpha12).latex() == r"\beta a S > \alpha_{12}"
    assert repr(typeset(-(a - b) / K, R0=K * b - a)) == "(b - a)/K, R0 = K*b - a"
    assert repr(typeset(sp.Lt(1, a) & ((b > K) | sp.Eq(a, b)))) == "a > 1 and (a == b or b > K)"


@pytest.mark.parametrize("formula", FORMULAS, ids=range(len(FORMULAS)))
def test_text_and_latex_keep_the_value(formula):
    """The LaTeX is read back, brackets and line breaks included."""
    values = {"a": 2, "b": 0.3, "K": 5, "S": 7, "beta": 1.1}
    tex = re.sub(r"\\quad|\\left|\\right|\\big[lr]|\\Big|\\cdot", " ", " ".join(typeset(formula).lines))
    while (
        simpler := re.sub(r"\\frac\{([^{}]*)\}\{([^{}]*)\}", r"((\1)/(\2))", re.sub(r"\^\{([^{}]*)\}", r"^(\1)", tex))
    ) != tex:
        tex = simpler
    read_back = re.sub(r"(?<=[\w)])\s+(?=[\w(])", "*", tex.replace("\\", ""))
    symbols = {name: sp.Float(value) for name, value in values.items()}
    expected = float(formula.subs({symbol: values[symbol.name] for symbol in formula.free_symbols}))
    for text in (read_back, repr(typeset(formula))):
        assert float(sp.sympify(text, symbols)) == pytest.approx(expected)


def test_a_condition_s_text_is_read_by_prove():
    condition = sp.Implies(~((a > b) & (K > 1)), (a**2 <= b) | sp.Ne(K, 2))
    assert pm.prove(sp.Equivalent(condition, prove.condition(repr(typeset(condition))))).holds


def test_only_sympy_is_typeset():
    with pytest.raises(ModelError, match="Expected a SymPy formula"):
        typeset("a + b")


def test_a_theory_reads_as_a_section():
    theory = pm.theory(textbook.model("virus"))
    assert "R0 = beta*k*lambda/(a*d*u)" in repr(theory)
    assert r"R_{0} = \frac{\beta \lambda k}{a d u}" in theory._repr_markdown_()
    assert "It is stable whenever it exists." in str(theory.equilibrium("T", "I", "V"))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_and_fits_the_page(tmp_path):
    odd = pm.Model({"_n_": "_n_*(K_max - _n_) - min(_n_, lam)"}, {"K_max": 1, "lam": 1})
    body = [pm.theory(model).latex() for model in (textbook.model("ross"), odd)]
    body += [rf"\[{typeset((formula > 1) & (a > b)).latex()}\]" for formula in FORMULAS]
    source = "\n".join([r"\documentclass{article}\usepackage{amsmath}\begin{document}", *body, r"\end{document}"])
    (tmp_path / "paper.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60, check=False)
    assert done.returncode == 0, done.stdout
    assert not re.search(r"Overfull \\hbox .* detected", done.stdout), done.stdout


def test_a_root_that_is_named_keeps_its_condition():
    equations = {"x": "x*(a + b + c - d*x) - e - f - g"}
    text = repr(pm.theory(pm.Model(equations, dict.fromkeys("abcdefg", 1))))
    assert "Let Delta = " in text and "sqrt(Delta)" in text and "always exists" not in text
