"""Generated statements against Python's own fractions, and the facts about functions against mpmath."""

import itertools
import random
from fractions import Fraction

import mpmath
import pytest
import sympy as sp

import popmodels as pm
from popmodels.analysis.proofs.deciding import functions
from popmodels.analysis.proofs.deciding.evaluation import Undefined, Unsure, enclosure, holds_at
from popmodels.model.functions import FUNCTIONS
from popmodels.model.syntax import Node

POSITIVE = [Fraction(text) for text in ("1/7", "1/2", "1", "3/2", "2", "3", "11")]
SIGNED = [Fraction(0), *POSITIVE[1:5], *(-value for value in POSITIVE[1:5])]


def formula(rng, depth):
    """Text that both the formula language and Python read, once Python's numbers are fractions."""
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(["x", "x", "y", "y", "s", "(1)", "(2)"])
    a, b = formula(rng, depth - 1), formula(rng, depth - 1)
    forms = [
        "({} + {})",
        "({} - {})",
        "({} - {})",
        "({}*{})",
        "({}/{})",
        "({}**2)",
        "({}**-1)",
        "abs({})",
        "max({}, {})",
    ]
    return rng.choice(forms).format(a, b)


def statement(rng, depth):
    """A statement in our language, and in Python."""
    if depth == 0 or rng.random() < 0.4:
        text = f"{formula(rng, 2)} {rng.choice(['<', '<=', '>', '>=', '>=', '!=', '!=', '=='])} {formula(rng, 2)}"
        return text, text.replace("(1)", "F(1)").replace("(2)", "F(2)").replace("absF(", "abs(").replace(
            "abs(", "abs(F(0) + "
        )
    (a, in_a), (b, in_b) = statement(rng, depth - 1), statement(rng, depth - 1)
    ours, pythons = rng.choice(
        [
            ("({}) and ({})", "({}) and ({})"),
            ("({}) or ({})", "({}) or ({})"),
            ("({}) or ({})", "({}) or ({})"),
            ("not ({})", "not ({})"),
            ("({}) implies ({})", "not ({}) or ({})"),
            ("({}) iff ({})", "({}) == ({})"),
        ]
    )
    return ours.format(a, b), pythons.format(in_a, in_b)


def truth(code, point):
    try:
        return eval(code, {"F": Fraction}, point)
    except ZeroDivisionError:
        return None


def examine(seed):
    """Check one generated statement, and give its answer."""
    rng = random.Random(seed)
    (claim, claim_code), (given, given_code) = statement(rng, 2), statement(rng, 0)
    proof = pm.prove(claim, [given, "s == s"], signed=["s"])
    codes = [compile(text, "statement", "eval") for text in (given_code, claim_code)]
    points = [dict(zip("xys", values, strict=True)) for values in itertools.product(POSITIVE, POSITIVE, SIGNED)]
    seen = {truth(codes[1], point) for point in points if truth(codes[0], point)}
    if proof.holds is False:
        assert all(value > 0 for name, value in proof.counterexample.items() if name != "s")
        if all(value.is_Rational for value in proof.counterexample.values()):
            point = {name: Fraction(value.p, value.q) for name, value in proof.counterexample.items()}
            assert [truth(code, point) for code in codes] == [True, False], (claim, given)
    elif proof.holds:
        assert seen <= {True}, (claim, given)
    else:
        assert False not in seen and ("undefined" in proof.reason or not seen), (claim, given, proof)
    return proof.holds


@pytest.mark.parametrize("guessing", [True, False])
def test_generated_statements_agree_with_exact_evaluation(guessing, monkeypatch):
    if not guessing:  # so that the solver alone has to find each counterexample
        monkeypatch.setattr("popmodels.analysis.proofs.deciding.prove.guesses", lambda *_: ())
    answers = [examine(seed + 1000 * guessing) for seed in range(100)]
    assert min(answers.count(answer) for answer in (True, False, None)) >= 5


VALUES = [sp.Rational(text) for text in ("0", "1/1000", "1/3", "9/10", "1", "11/10", "2", "3", "22/7", "8", "40")]
VALUES += [-value for value in VALUES[1:]]


def call(name, *arguments):
    return functions.reduced(Node("call", name, tuple(Node("number", str(value)) for value in arguments)))


def outcome(text, **parts):
    try:
        return holds_at(functions.spelt(text, **parts), {}, ties=True)
    except (Undefined, Unsure):
        return None


def within(name):
    domain = functions.DOMAINS.get(name, "u == u")
    values = [value for value in VALUES if name != "erf" or abs(value) < 10]  # beyond, erf ties with 1
    return [value for value in values if outcome(domain, u=Node("number", str(value)))]


@pytest.mark.parametrize("name", functions.FACTS)
def test_each_fact_is_true(name):
    assert all(outcome(functions.FACTS[name], u=Node("number", str(u)), y=call(name, u)) for u in within(name))


@pytest.mark.parametrize(("f", "g"), functions.JOINT_FACTS)
def test_each_joint_fact_is_true(f, g):
    for u, v in itertools.product(within(f), within(g)):
        numbers = {"u": Node("number", str(u)), "v": Node("number", str(v))}
        assert outcome(functions.JOINT_FACTS[f, g], y=call(f, u), z=call(g, v), **numbers), (u, v)


@pytest.mark.parametrize("name", functions.DEFINITIONS)
def test_each_definition_has_the_domain_and_the_values_of_the_models_function(name):
    counts, function = FUNCTIONS[name]
    for arguments in itertools.product(VALUES, repeat=counts[0]):
        expected = sp.N(function(*arguments), 30)
        if expected.is_real:
            assert mpmath.almosteq(float(enclosure(call(name, *arguments))), float(expected), 1e-14), arguments
        else:
            with pytest.raises(Undefined):
                enclosure(call(name, *arguments))
