"""Echeverri, Giraldo and Zarrazola (2017): a line of equilibria that enrichment unzips."""

from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import sympy as sp

from popmodels.model.errors import ModelError
from popmodels.model.model import Model
from popmodels.papers import Parameter

TITLE = "The zip bifurcation"
CITATION = (
    "L. F. Echeverri, Ó. I. Giraldo and E. Zarrazola (2017). A model of competing species that exhibits zip "
    "bifurcation. Revista Integración 35(1), 127-141. doi:10.18273/revint.v35n1-2017008."
)

_Positive = partial(Parameter, low=1e-3, high=1e3, inclusive=True)

# The paper's values, with alpha2 to as many digits as make d2 = 1. K is ours, and lies inside the zip.
PARAMETERS = {
    "A": _Positive(2, "scale of both predators' birth rates"),
    "B": _Positive(1, "how much a larger alpha lowers the greatest birth rate", low=0),
    "C": _Positive(1, "constant in the birth rates' divisor, B alpha + C", low=-1e3),
    "gamma": _Positive(10, "growth rate of the prey"),
    "lam": _Positive(0.6, "prey density at which both predators break even"),
    "alpha1": _Positive(1, "saturation constant of predator 1"),
    "alpha2": _Positive(0.872915846558, "saturation constant of predator 2"),
    "K": _Positive(2.35, "carrying capacity of the prey", high=1e4),
}

#: The prey's growth g(S, K) and a predator's birth rate p(S, alpha), with gaps for their arguments.
GROWTH = "1 - 3/pi*asec(1 + {S}/K)"
RESPONSE = "A/(B*{alpha} + C)*asec(1 + {S}/{alpha})"


def equations(growth: str, response: str, deaths: tuple[str, str] | None = None) -> dict[str, str]:
    """Equations (1). Unless ``deaths`` are given they are p(lam, alpha), so that both thresholds are exactly lam."""
    p1, p2, d1, d2 = (response.format(S=S, alpha=alpha) for S in ("S", "lam") for alpha in ("alpha1", "alpha2"))
    d1, d2 = deaths or (d1, d2)
    return {
        "S": f"gamma*S*({growth.format(S='S')}) - x1*{p1} - x2*{p2}",
        "x1": f"x1*({p1} - {d1})",
        "x2": f"x2*({p2} - {d2})",
    }


#: Equations (6), with (4) built in.
MODEL = Model(
    equations(GROWTH, RESPONSE),
    {name: parameter.default for name, parameter in PARAMETERS.items()},
    initial={"S": 0.7, "x1": 0.3, "x2": 2},
)

NAMES = {"S": "prey", "x1": "predator 1", "x2": "predator 2"}

#: The paper's formulas, to be checked. In the proofs g, p1, p2 and their slopes g_S, ... are taken at S = lam.
PRINTED = {
    "dg/dS": "-3/(pi*K*(S/K + 1)*sqrt((S/K + 1)^2 - 1))",
    "d2g/dSdK": "3*S/pi*(K^2 - K*S - S^2)/((S + K)^2*(S^2 + 2*S*K)^(3/2))",
    "dp/dS": "A/(alpha*(B*alpha + C)*(1 + S/alpha)*sqrt((1 + S/alpha)^2 - 1))",
    "dp/dalpha": "-B*A/(B*alpha + C)^2*asec(1 + S/alpha)",
    "threshold": "alpha*(sec(d*(B*alpha + C)/A) - 1)",
    "D, linear term": "x1*p1_S + x2*p2_S - gamma*g - gamma*lam*g_S",
    "D, constant term": "x1*p1*p1_S + x2*p2*p2_S",
    # Each of these three is its left side minus its right.
    "(7)": "p1*x1 + p2*x2 - gamma*lam*g",
    "(8)": "(p1 - lam*p1_S)*x1 + (p2 - lam*p2_S)*x2 + gamma*lam^2*g_S",
    "(9)": "(lam*p1_S - p1)*x1 + (lam*p2_S - p2)*x2 + gamma*lam^2*g_S",
    "x1(K)": "-gamma*(-lam*g_S*p2 + g*(lam*p2_S - p2))/(p2*p1_S - p2_S*p1)",
    "x2(K)": "gamma*(-lam*g_S*p1 + g*(lam*p1_S - p1))/(p2*p1_S - p2_S*p1)",
    # Theorem 5.1, for predator i.
    "P{i}": "gamma*lam*g/p{i}",
    "real part {i}": "-gamma/(2*p{i})*(-lam*g_S*p{i} + g*(lam*p{i}_S - p{i}))",
    "radicand {i}": "gamma^2*(-lam*g_S*p{i} + g*(lam*p{i}_S - p{i}))^2 - 4*gamma*lam*g*p{i}^2*p{i}_S",
    "frequency {i}": "sqrt(gamma*p{i}*(lam*g_S + g))",
    "crossing speed {i}": "-gamma/2*(-lam*g_SK + g_K*(lam*p{i}_S - p{i}))",
}
PRINTED = {name.format(i=i): text.format(i=i) for name, text in PRINTED.items() for i in (1, 2)}

#: The same formulas and a few more, under labels fit to be shown and with both sides of each equation.
FORMULAS = {
    "g": GROWTH.format(S="S"),
    "p": RESPONSE.format(S="S", alpha="alpha"),
    "g in (6)": GROWTH.format(S="S").replace("asec", "acsc"),
    "g_S": PRINTED["dg/dS"],
    "g_SK": PRINTED["d2g/dSdK"],
    "p_S": PRINTED["dp/dS"],
    "p_alpha": PRINTED["dp/dalpha"],
    "The threshold": PRINTED["threshold"],
    "b": PRINTED["D, linear term"],
    "c": PRINTED["D, constant term"],
    "(7)": "p1*x1 + p2*x2 == gamma*lam*g",
    "(8)": "(p1 - lam*p1_S)*x1 + (p2 - lam*p2_S)*x2 < -gamma*lam^2*g_S",
    "(9)": "(lam*p1_S - p1)*x1 + (lam*p2_S - p2)*x2 == -gamma*lam^2*g_S",
    "(10), x₁(K)": PRINTED["x1(K)"],
    "(10), x₂(K)": PRINTED["x2(K)"],
    "α(K)": PRINTED["real part 1"],
    "±iβ(K)": f"sqrt({PRINTED['radicand 1']})/(2*p1)",
    "β at the Hopf point": PRINTED["frequency 1"],
    "α′(K)": PRINTED["crossing speed 1"],
    "G": "u_S*p^2*p_S^2 + v_S*p_SS^2",
    "u": "f_SS/(p*p_S)",
    "v": "f*p_S/p_SS",
    "The step to β": "gamma*lam*g*p1_S == p1*(lam*g_S + g)",
}

_SHORTHAND = ["alpha", "d", "d1", "d2", "g", "g_S", "g_K", "g_SK", "p1", "p2", "p1_S", "p2_S", "s", "rho", "kappa"]
_READER = Model(dict.fromkeys(MODEL.variables, "0"), dict.fromkeys([*PARAMETERS, *_SHORTHAND], 1))


def formula(text: str) -> sp.Expr:
    """A formula in the paper's names, or the one that ``text`` names in PRINTED. Its symbols are positive."""
    expression = _READER.expression(PRINTED.get(text, text))
    return expression.xreplace({s: sp.Symbol(s.name, positive=True) for s in expression.free_symbols})


def slope(expression: sp.Expr, *by: str) -> sp.Expr:
    """The derivative by each of these names in turn, factored under its square roots so that they can cancel."""
    for name in by:
        expression = expression.diff(formula(name)).replace(
            lambda e: e.is_Pow and not e.exp.is_Integer, lambda e: sp.factor(e.base) ** e.exp
        )
    return expression


def floquet_quantity(f: sp.Expr, p: sp.Expr) -> sp.Expr:
    """The G(S) whose sign at S = lam decides Theorem 5.1."""
    S = formula("S")
    slope, bend = p.diff(S), p.diff(S, 2)
    return (f.diff(S, 2) / (p * slope)).diff(S) * p**2 * slope**2 + (f * slope / bend).diff(S) * bend**2


def _written_out() -> dict[sp.Expr, sp.Expr]:
    S, K, g = formula("S"), formula("K"), formula(GROWTH.format(S="S"))
    terms = {"g": g, "g_S": g.diff(S), "g_K": g.diff(K), "g_SK": g.diff(S).diff(K)}
    for i in (1, 2):
        p = formula(RESPONSE.format(S="S", alpha=f"alpha{i}"))
        terms |= {f"p{i}": p, f"p{i}_S": p.diff(S)}
    return {formula(name): term.xreplace({S: formula("lam")}) for name, term in terms.items()}


_TERMS = _written_out()


@cache
def _function(expression: sp.Expr | str) -> tuple[list[str], Any]:
    expression = (formula(expression) if isinstance(expression, str) else expression).xreplace(_TERMS)
    symbols = sorted(expression.free_symbols, key=str)
    return [s.name for s in symbols], sp.lambdify(symbols, expression, "numpy", cse=True, docstring_limit=0)


def value(expression: sp.Expr | str, model: Model = MODEL, **given: Any) -> Any:
    """A formula's value at a model's parameters, which numbers or arrays ``given`` by name add to or replace."""
    names, function = _function(expression)
    return function(*({**model.parameters, **given}[name] for name in names))


def check(values: Mapping[str, Any]) -> None:
    """Refuse a C that would make a birth rate negative or infinite."""
    if (least := values["B"] * min(values["alpha1"], values["alpha2"]) + values["C"]) < 1e-6:
        raise ModelError(f"Parameter C must make B*alpha + C at least 1e-6 for both predators, not {least:g}.")
