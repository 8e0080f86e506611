"""`prove` on known theorems, their false variants, and the traps of automatic proof."""

import _thread
import threading

import pytest
import sympy as sp

import popmodels as pm
from popmodels.analysis.proofs.deciding import solver
from popmodels.analysis.proofs.deciding.prove import Budget, condition, follows

H = ["D1/b1 < D2/b2 < K"]
E2_STABLE = "b1*D2/b2 - D1 - alpha21*r/k2*(1 - D2/b2/K) < 0"
SEIR = ["mu == beta*S*I + mu*S", "beta*S*I == (sigma + mu)*E", "sigma*E == (gamma + mu)*I"]

# A theorem, its hypotheses, and a change to its text that makes it false.
THEOREMS = [
    ("b*K > D", ["D/b < L", "L <= K"], ("> D", "> 2*D")),
    (f"{E2_STABLE} iff r*(1 - D2/b2/K) > k2/alpha21*(b1*D2/b2 - D1)", H, ("b2 - D1)", "b2 - D2)")),
    ("r*x*(K - h - 2*x)/(K*(h + x)) < 0 iff K < h + 2*x", [], ("K < h", "K <= h")),
    ("beta*sigma > (sigma + mu)*(gamma + mu)", SEIR, ("(gamma + mu)", "(gamma + 2*mu)")),
    ("sqrt(x*y) <= (x + y)/2", [], ("<=", "<")),
    ("a/(b + c) + b/(a + c) + c/(a + b) >= 3/2", [], ("3/2", "1.5001")),
    ("x^2 + y^2 == 1 implies x + y < 1.4143", [], ("1.4143", "1.4142")),
    ("x^(2/3) <= (2*x + 1)/3", [], ("2*x + 1", "x + 2")),
    ("max(a, b, c) >= (a + b + c)/3", [], ("max", "min")),
    ("where(x < 1, x, 1/x) <= 1", [], ("x < 1", "x < 1.001")),
    ("x - a - a*log(x/a) >= 0", [], (">=", ">")),
    ("1 - exp(-a*x) < a*x", [], ("a*x)", "2*a*x)")),
    ("x^a < y^a", ["x < y"], ("y^a", "y^b")),
    ("0 < tanh(x) < 1", [], ("< 1", "< 0.999")),
    ("3.14159265358979 < pi", [], ("979", "980")),
    ("0.1 + 0.2 == 0.3", [], ("0.3", "0.30000000000000000000001")),
    ("not (x < 1 and x > 2)", [], ("x < 1", "x < 2.000001")),
]


def sympy_truth(text, point):
    return condition(text).xreplace({sp.Symbol(name, positive=True): value for name, value in point.items()})


@pytest.mark.parametrize(("claim", "given", "change"), THEOREMS)
def test_a_theorem_is_proved_and_its_false_variant_refuted(claim, given, change):
    proof = pm.prove(claim, given)
    assert proof and proof.holds is True and proof.counterexample is None
    false = claim.replace(*change)
    refutation = pm.prove(false, given)
    assert not refutation and refutation.holds is False
    point = refutation.counterexample
    assert all(value.is_positive and not value.has(sp.Float) for value in point.values())
    assert sympy_truth(false, point) is sp.false and all(sympy_truth(text, point) is sp.true for text in given)
    assert (follows(claim, given), follows(false, given)) == (True, False)


@pytest.mark.parametrize(
    ("claim", "given", "point"),
    [
        ("x^2 >= x", [], {"x": sp.Rational(1, 2)}),
        ("x^2 != 2", [], {"x": sp.sqrt(2)}),
        ("x <= 7 or x >= 8", [], {"x": sp.Rational(15, 2)}),
        ("x > y", ["x + y == 13", "x*y == 42"], {"x": 6, "y": 7}),
    ],
)
def test_counterexamples_are_exact_and_small(claim, given, point):
    assert pm.prove(claim, given).counterexample == point


@pytest.mark.parametrize(
    "given",
    [["x < 1", "x > 2"], ["x < 0"], ["exp(x) < 1"], ["sqrt(x - 2) >= 0", "x < 1"], ["1/(x - x) > 0"], [sp.false]],
)
def test_contradictory_hypotheses_prove_nothing(given):
    proof = pm.prove("x > 1", given)
    assert proof.holds is None and "contradict" in proof.reason


def test_a_contradiction_that_the_inequalities_miss_proves_nothing():
    proof = pm.prove("x > 0", "exp(x) < x^2")
    assert proof.holds is None and "contradict" in proof.reason


@pytest.mark.parametrize(
    "claim",
    [
        "(a - b)/(a - b) == 1",
        "1/(x - 1)^2 > 0",
        "0*log(x - 1) == 0",
        "sqrt(x - 1)^2 == x - 1",
        "1/(1/(x - 1)) == x - 1",
        "not 1/(x - 1) == 0",
        "(x - 1)^-2 > 0",
        "asin(x) > 0",
        "tan(x)^2 >= 0",
        "(x - 1)^y == (x - 1)^y",
        "1/(x - 1) > 0 or x <= 1",
        "x/0 == x/0",
    ],
)
def test_a_claim_that_is_undefined_somewhere_is_not_proved(claim):
    proof = pm.prove(claim)
    assert proof.holds is None and "undefined" in proof.reason


@pytest.mark.parametrize(
    "claim", ["a != b implies (a - b)/(a - b) == 1", "x <= 1 or log(x - 1) < x", "where(x > 1, sqrt(x - 1), 0) >= 0"]
)
def test_the_left_side_guards_the_right(claim):
    assert pm.prove(claim).holds is True


def test_the_sign_of_a_denominator_counts():
    assert pm.prove("1/(x - 2) < 0 iff x < 2", "x != 2").holds is True
    assert pm.prove("1/(x - 2) < 1", "x != 2").holds is False


def test_signed_names():
    assert pm.prove("x + 1 > 0").holds is True
    assert pm.prove("x + 1 > 0", signed="x").counterexample == {"x": -1}
    assert pm.prove("x^2 > 0", signed=["x"]).counterexample == {"x": 0}
    assert pm.prove("sqrt(x^2) == abs(x)", signed=["x"]).holds is True
    assert pm.prove("x > 0", ["x^n == 4", "n == 2"], signed=["x"]).holds is not True


def test_bounds_on_a_function_never_refute():
    assert pm.prove("exp(x) > x^3/100").holds is None
    assert pm.prove("exp(x + y) == exp(x)*exp(y)").holds is not False
    assert pm.prove("sqrt(x + 1e-200) > sqrt(x)").holds is True


def test_a_function_in_a_hypothesis_alone_makes_a_solution_doubtful():
    assert follows("x < 2", "exp(x) < 7") is None and follows("x < 1", "exp(x) < 7") is False


def test_sympy_symbols_are_matched_by_name():
    x, y = sp.symbols("x y", real=True)
    assert pm.prove(x > 1, [sp.Symbol("x", positive=True) > y, "y > 1"]).holds is True
    assert pm.prove(sp.Equivalent(x > 1, x**2 > 1, 1 / x < 1)).holds is True
    assert pm.prove(sp.Eq(0.1 * x, x / 10)).holds is True
    assert pm.prove(sp.Max(x, y) - sp.Min(x, y) >= sp.Abs(x - y)).holds is True
    assert pm.prove(sp.Piecewise((x, x < 1), (1, x < 2)) > 0).holds is None
    assert pm.prove(sp.Eq(sp.Dummy("x"), sp.Dummy("x"))).holds is False
    assert pm.prove(sp.Symbol("pi") > 3).holds is False


def test_a_symbol_keeps_the_sign_that_it_declares():
    x = sp.Symbol("x", nonnegative=True)
    assert pm.prove(x > 0).counterexample == {"x": 0}
    assert pm.prove(sp.Symbol("y", negative=True) > -1).holds is False


def test_a_models_formulas_can_be_used():
    model = pm.Model({"x": "min(x, 1) - abs(x - K) + log1p(x)"}, {"K": 2})
    assert pm.prove(model.rhs[0] < 1 + model.symbols["x"]).holds is True


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("x + 1",), "expected a comparison"),
        (("x = 1",), "=="),
        (("(x > 1) + 2 > 0",), "not a number"),
        (("x > and",), "expected a number"),
        (("f(x) > 0",), "Unknown function"),
        (("__import__('os').system('true')",), "Cannot read"),
        (("x > 1e99999",), "limit"),
        (("not " * 200 + "x > 0",), "too deeply"),
        ((sp.Symbol("x") != sp.Symbol("y"),), "sympy.Eq"),
        ((sp.Symbol("x"),), "Expected the claim"),
        ((sp.Symbol("x") < sp.oo,), "finite"),
        ((sp.Symbol("n", integer=True) > 1,), "real numbers"),
        ((sp.Symbol("x", positive=True) > 1, [], ["x"]), "already used"),
        (("x > 0", {"x": 1}), "must be a list"),
        (("alpha > 0", [], ["alpah"]), "Did you mean 'alpha'"),
    ],
)
def test_bad_input_gets_a_clear_error(arguments, message):
    with pytest.raises(pm.ModelError, match=message):
        pm.prove(*arguments)


@pytest.mark.parametrize(
    ("claim", "reason"),
    [
        ("x^(10^10) > 0", "degree"),
        ("10^10^10 > 1", "bits"),
        ("(a + b + c + d + e + f - g)^40 >= 0", "terms"),
        (sp.LambertW(sp.Symbol("x")) > 0, "LambertW"),
    ],
)
def test_what_is_too_large_or_foreign_is_unknown(claim, reason):
    proof = pm.prove(claim)
    assert proof.holds is None and reason in proof.reason


HARD = "a/(b + c) + b/(c + d) + c/(d + e) + d/(e + f) + e/(f + a) + f/(a + b) >= 3"


def test_work_is_counted_the_same_each_time():
    budgets = [Budget(), Budget()]
    for budget in budgets:
        assert follows("a/(b + c) + b/(a + c) + c/(a + b) >= 3/2", budget=budget) is True
        pm.prove("y^2 + 1 > y")
    assert budgets[0].work == budgets[1].work < Budget().work
    small = Budget(0.01)
    assert follows(HARD, budget=small) is None and small.work <= 0


def test_the_clock_ends_the_solver_and_the_next_proof_works():
    budget = Budget()
    budget.seconds = 0.05
    assert follows(HARD, budget=budget) is None and budget.work > 0
    assert pm.prove("x^2 + 1 > x").holds is True


def test_ctrl_c_ends_the_solver_and_the_next_proof_works(monkeypatch):
    exchange = solver._exchange
    pm.prove("x^2 + 1 > x")
    process = solver._SOLVER.process
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(solver, "_FIRST_TRY", solver._WORK)
        patch.setattr(solver, "_exchange", lambda *given: (_thread.interrupt_main(), exchange(*given)))
        pm.prove(HARD)
    assert process.poll() is not None
    assert pm.prove("x^2 + 1 > x").holds is True


def test_threads_get_their_own_answers():
    answers = {}

    def work(k):
        answers[k] = pm.prove(f"x^2 + 4 >= {k}*x").holds

    threads = [threading.Thread(target=work, args=(k,)) for k in range(1, 9)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert answers == {k: k <= 4 for k in range(1, 9)}


def test_in_sympy_any_side_that_decides_guards_the_others():
    a, b = sp.symbols("a b", positive=True)
    guarded = (a > b) & (sp.log(a - b) > 0)
    assert pm.prove(a > b, given=~guarded).holds is False
    assert pm.prove((a <= b) | (sp.log(a - b) < a)).holds is True
    assert pm.prove((a < b) | (sp.log(a - b) < a)).holds is None
