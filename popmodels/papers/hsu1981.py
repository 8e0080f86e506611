"""Hsu (1981): two predators that share a prey and also harm each other."""

from popmodels.model.model import Model
from popmodels.papers import Parameter

TITLE = "Competition with interference"
CITATION = "S.-B. Hsu (1981). On a resource based ecological competition model with interference."

# The paper gives no numbers. These defaults are ours, and put it in its bistable case.
PARAMETERS = {
    "r": Parameter(1, "growth rate of the prey"),
    "K": Parameter(10, "carrying capacity of the prey"),
    "k1": Parameter(1, "feeding rate of predator 1"),
    "k2": Parameter(1, "feeding rate of predator 2"),
    "b1": Parameter(1, "birth rate of predator 1 per unit of prey"),
    "b2": Parameter(1, "birth rate of predator 2 per unit of prey"),
    "D1": Parameter(2, "death rate of predator 1"),
    "D2": Parameter(3, "death rate of predator 2"),
    "alpha12": Parameter(1, "harm that predator 1 does to predator 2", inclusive=True),
    "alpha21": Parameter(3, "harm that predator 2 does to predator 1", inclusive=True),
}

#: Equations (2.1).
MODEL = Model(
    {
        "R": "R*(r*(1 - R/K) - k1*N1 - k2*N2)",
        "N1": "N1*(b1*R - D1 - alpha21*N2)",
        "N2": "N2*(b2*R - D2 - alpha12*N1)",
    },
    {name: parameter.default for name, parameter in PARAMETERS.items()},
    initial={"R": 5, "N1": 0.3, "N2": 0.3},
)

NAMES = {"R": "prey", "N1": "predator 1", "N2": "predator 2"}

#: The paper's formulas, to be checked. Each lambda is written out as D/b, and R, N1, N2 stand for the interior point.
PRINTED = {
    "N1*": "r/k1*(1 - D1/b1/K)",
    "N2*": "r/k2*(1 - D2/b2/K)",
    # Theorem 3.4 has case (ii) where this is positive. Its statement and its proof differ in the last symbol.
    "condition in the statement": "r*(1 - D2/b2/K) - k2/alpha21*(b1*D2/b2 - D2)",
    "condition in the proof": "r*(1 - D2/b2/K) - k2/alpha21*(b1*D2/b2 - D1)",
    "Rc": ("(r*alpha21*alpha12 + k2*alpha12*D1 + k1*alpha21*D2)/(r/K*alpha21*alpha12 + k2*b1*alpha12 + k1*b2*alpha21)"),
    "N2c": "(b1*R - D1)/alpha21",
    "N1c": "(r*(1 - R/K) - k2*N2)/k1",
    "A1": "r/K*R",
    "A2": "k2*b2*N2*R + k1*b1*N1*R - alpha21*alpha12*N1*N2",
    "A3": "-r/K*alpha12*alpha21 - k1*b2*alpha21 - k2*b1*alpha12",
}

#: The paper's abbreviations: the break-even densities of prey, the predators at E1 and E2, and the interior point.
ABBREVIATIONS = {
    "lambda1": "D1/b1",
    "lambda2": "D2/b2",
    "N1_star": "r/k1*(1 - lambda1/K)",
    "N2_star": "r/k2*(1 - lambda2/K)",
    "R_c": PRINTED["Rc"],
    "N_2c": "(b1*R_c - D1)/alpha21",
    "N_1c": "(r*(1 - R_c/K) - k2*N_2c)/k1",
    "eta": "k2/alpha21",
}

#: The paper's conditions and formulas in those abbreviations. In A1 to A3, R, N1 and N2 stand for the interior point.
FORMULAS = {
    "(H)": "lambda1 < lambda2 and lambda2 < K",
    "Above the threshold, in the statement": "r*(1 - lambda2/K) > k2/alpha21*(b1*lambda2 - D2)",
    "Above the threshold, in the proof": "r*(1 - lambda2/K) > k2/alpha21*(b1*lambda2 - D1)",
    "Below the threshold": "r*(1 - lambda2/K) < k2/alpha21*(b1*lambda2 - D1)",
    "(4.1)": "(r - xi*D2 + eta*D1) + R*(-r/K + xi*b2 - eta*b1) + N2*(eta*alpha21 - k2)",
    "xi_low": "(r + k2*D1/alpha21)/D2",
    "xi_high": "(r/K + k2/alpha21*b1)/b2",
    "xi_star": "r - xi*D2 + D1",
    **{name: PRINTED[name] for name in ("A1", "A2", "A3")},
}
