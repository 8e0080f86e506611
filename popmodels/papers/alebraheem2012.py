"""Alebraheem and Abu-Hasan (2012): two predators that share a prey and limit their own numbers."""

import math
from itertools import pairwise

from popmodels.analysis.equilibria.find import equilibria
from popmodels.model.model import Model
from popmodels.papers import Parameter

TITLE = "Two self-limiting predators on one prey"
CITATION = (
    "J. Alebraheem and Y. Abu-Hasan (2012). Persistence of predators in a two predators-one prey model with "
    "non-periodic solution. Applied Mathematical Sciences 6(19), 943-956."
)

# The defaults are those of Figure 1. The paper takes every parameter to be positive; we let h and c be zero too.
PARAMETERS = {
    "alpha": Parameter(1.41, "attack rate of predator 1"),
    "beta": Parameter(1.5, "attack rate of predator 2"),
    "u": Parameter(0.55, "death rate of predator 1"),
    "w": Parameter(0.65, "death rate of predator 2"),
    "h1": Parameter(0.005, "handling time of predator 1", inclusive=True),
    "h2": Parameter(0.004, "handling time of predator 2", inclusive=True),
    "c1": Parameter(0.08, "harm that predator 2 does to predator 1", inclusive=True),
    "c2": Parameter(0.05, "harm that predator 1 does to predator 2", inclusive=True),
    "e1": Parameter(0.8, "conversion efficiency of predator 1"),
    "e2": Parameter(0.79, "conversion efficiency of predator 2"),
    "x0": Parameter(0.5, "initial density of the prey"),
    "y0": Parameter(0.2, "initial density of predator 1"),
    "z0": Parameter(0.2, "initial density of predator 2"),
}

NAMES = {"x": "prey", "y": "predator 1", "z": "predator 2"}

#: The growth rates per head in equations (2), which the paper calls L, M1 and M2.
RATES = {
    "x": "1 - x - alpha*y/(1 + h1*alpha*x) - beta*z/(1 + h2*beta*x)",
    "y": "-u + e1*alpha*(x - y)/(1 + h1*alpha*x) - c1*z",
    "z": "-w + e2*beta*(x - z)/(1 + h2*beta*x) - c2*y",
}

MODEL = Model(
    {name: f"{name}*({rate})" for name, rate in RATES.items()},
    {name: parameter.default for name, parameter in PARAMETERS.items() if not name.endswith("0")},
    initial={name: PARAMETERS[f"{name}0"].default for name in NAMES},
)

#: Equations (1), with R1, R2, ky and kz written out.
DIMENSIONAL = {
    "x": "r*x*(1 - x/k) - alpha*x*y/(1 + h1*alpha*x) - beta*x*z/(1 + h2*beta*x)",
    "y": "-u*y + alpha*x*e1/(1 + h1*alpha*x)*y*(1 - y/(a1*x)) - c1*y*z",
    "z": "-w*z + beta*x*e2/(1 + h2*beta*x)*z*(1 - z/(a2*x)) - c2*y*z",
}
#: What each symbol of (2) stands for in (1). Time is multiplied by r.
SCALING = {
    **{"x": "x/k", "y": "y/(a1*k)", "z": "z/(a2*k)", "alpha": "k*a1*alpha/r", "beta": "k*a2*beta/r"},
    **{"e1": "e1/a1", "e2": "e2/a2", "u": "u/r", "w": "w/r", "h1": "r*h1/a1", "h2": "r*h2/a2"},
    **{"c1": "a2*k*c1/r", "c2": "a1*k*c2/r"},
}

#: Equations (2) and the numbered formulas, term for term. x, y and z stand for the equilibrium in question.
FORMULAS = {
    "L": "1 - x - alpha*y/D1 - beta*z/D2",
    "M1": "-u + e1*alpha*(x - y)/D1 - c1*z",
    "M2": "-w + e2*beta*(x - z)/D2 - c2*y",
    "(5)": "0 < lambda1 and lambda1 < 1",
    "(6)": "u > e1*alpha/(1 + h1*alpha)",
    "(7)": "x^2 + (1/h1 - u/e1 - 1 + 1/(h1*alpha))*x - (1/(h1*alpha) + u/(e1*h1*alpha)) == 0",
    "(8)": "y == (1 - x)*D1/alpha",
    "(9)": "x + e1*alpha*y/D1 > h1*alpha^2*y*x/D1^2",
    "(11)": "0 < lambda2 and lambda2 < 1",
    "(12)": "w > e2*beta/(1 + h2*beta)",
    "(13)": "x^2 + (1/h2 - w/e2 - 1 + 1/(h2*beta))*x - (1/(h2*beta) + w/(e2*h2*beta)) == 0",
    "(14)": "z == (1 - x)*D2/beta",
    "(15)": "x + e2*beta*z/D2 > h2*beta^2*z*x/D2^2",
    "(18)": "w + c2*y > e2*beta*x/D2",
    "(19)": "u + c1*z > e1*alpha*x/D1",
    "(25)": "e1 > (u + c1*z)*D1/(alpha*x)",
    "(26)": "e2 > (w + c2*y)*D2/(beta*x)",
}
#: Our abbreviations in them.
ABBREVIATIONS = {
    "D1": "1 + h1*alpha*x",
    "D2": "1 + h2*beta*x",
    "lambda1": "u/(e1*alpha - u*h1*alpha)",
    "lambda2": "w/(e2*beta - w*h2*beta)",
}
#: The symbols that change places when the two predators do.
TWINS = {"y": "z", "alpha": "beta", "u": "w", "h1": "h2", "c1": "c2", "e1": "e2"}

#: The paper's formulas by their numbers, as expressions without abbreviations.
PRINTED = {
    5: "u/(e1*alpha - u*h1*alpha)",  # between 0 and 1
    11: "w/(e2*beta - w*h2*beta)",
    7: "x^2 + (1/h1 - u/e1 - 1 + 1/(h1*alpha))*x - (1/(h1*alpha) + u/(e1*h1*alpha))",  # zero
    13: "x^2 + (1/h2 - w/e2 - 1 + 1/(h2*beta))*x - (1/(h2*beta) + w/(e2*h2*beta))",
    8: "(1 - x)*(1 + h1*alpha*x)/alpha",  # y
    14: "(1 - x)*(1 + h2*beta*x)/beta",  # z
    25: "(u + c1*z)*(1 + h1*alpha*x)/(alpha*x)",  # below e1
    26: "(w + c2*y)*(1 + h2*beta*x)/(beta*x)",  # below e2
    # Conditions for stability, each as its larger side less its smaller.
    6: "u - e1*alpha/(1 + h1*alpha)",
    12: "w - e2*beta/(1 + h2*beta)",
    9: "x + e1*alpha*y/(1 + h1*alpha*x) - h1*alpha^2*y*x/(1 + h1*alpha*x)^2",
    15: "x + e2*beta*z/(1 + h2*beta*x) - h2*beta^2*z*x/(1 + h2*beta*x)^2",
    18: "w + c2*y - e2*beta*x/(1 + h2*beta*x)",
    19: "u + c1*z - e1*alpha*x/(1 + h1*alpha*x)",
}
#: The variational matrix at an interior equilibrium, and the coefficients of its characteristic polynomial.
MATRIX = [
    [
        "x*(-1 + h1*alpha^2*y/(1 + h1*alpha*x)^2 + h2*beta^2*z/(1 + h2*beta*x)^2)",
        "-x*alpha/(1 + h1*alpha*x)",
        "-x*beta/(1 + h2*beta*x)",
    ],
    ["y*(e1*alpha + h1*e1*alpha^2*y)/(1 + h1*alpha*x)^2", "-y*e1*alpha/(1 + h1*alpha*x)", "-c1*y"],
    ["z*(e2*beta + e2*h2*beta^2*z)/(1 + h2*beta*x)^2", "-c2*z", "-z*e2*beta/(1 + h2*beta*x)"],
]
COEFFICIENTS = [
    "-(h11 + h22 + h33)",
    "h11*h22 + h11*h33 + h22*h33 - h12*h21 - h13*h31 - h23*h32",
    "h13*h31*h22 + h12*h21*h33 + h11*h23*h32 - h12*h23*h31 - h13*h21*h32 - h11*h22*h33",
]


def windows(model: Model, efficiency: str = "e1") -> list[tuple[float, float]]:
    """Every interval of ``e1`` or ``e2`` in which each predator can invade the other's equilibrium with the prey.

    An interval may end at infinity. At a finite end one predator is absent and all three rates per head are zero, so
    with the efficiency as a fourth unknown `equilibria` finds every end, and needs no range to search.
    """
    others = {name: value for name, value in model.parameters.items() if name != efficiency}
    ends = sorted({e.state[efficiency] for e in equilibria(Model({**RATES, efficiency: "y*z"}, others))})

    def both_invade(value: float) -> bool:
        trial = model.with_parameters(**{efficiency: value})
        states = {e.present: e.state for e in equilibria(trial)}
        return all(
            residents in states
            and trial.expression(RATES[invader]).subs(
                {trial.symbols[name]: v for name, v in {**trial.parameters, **states[residents]}.items()}
            )
            > 0
            for invader, residents in [("y", ("x", "z")), ("z", ("x", "y"))]
        )

    return [(lo, hi) for lo, hi in pairwise([*ends, math.inf]) if both_invade(min((lo + hi) / 2, 2 * lo))]
