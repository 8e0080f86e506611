"""Gómez-Hernández et al. (2025): a predator and its prey that also compete for a resource left implicit."""

from popmodels.model.model import Model
from popmodels.papers import Parameter

TITLE = "Intraguild predation with an implicit resource"
CITATION = (
    "E. A. Gómez-Hernández et al. (2025). Predation and exploitative competition in a two-dimensional system. "
    "Revista de Modelamiento Matemático de Sistemas Biológicos 5, e25R04. doi:10.58560/rmmsb.v05.e.025.04."
)

# The defaults are those of Figure 2(c).
PARAMETERS = {
    "r1": Parameter(1.2, "growth rate of the prey"),
    "r2": Parameter(0.6, "growth rate of the predator"),
    "k1": Parameter(200, "carrying capacity of the prey alone"),
    "k2": Parameter(100, "carrying capacity of the predator alone"),
    "p": Parameter(0.01, "rate of predation"),
    "epsilon": Parameter(0.1, "predators born for each prey eaten"),
    "eta1": Parameter(1.2, "capacity that the prey loses to each predator"),
    "eta2": Parameter(0.6, "capacity that the predator loses to each prey"),
}

#: Equations (1) on the domain Omega, where both carrying capacities are positive. The start is ours.
MODEL = Model(
    {
        "N1": "r1*N1*(1 - N1/(k1 - eta1*N2)) - p*N1*N2",
        "N2": "r2*N2*(1 - N2/(k2 - eta2*N1)) + epsilon*p*N1*N2",
    },
    {name: parameter.default for name, parameter in PARAMETERS.items()},
    initial={"N1": 20, "N2": 40},
    domain=["N1 < k2/eta2", "N2 < k1/eta1"],
)

NAMES = {"N1": "prey", "N2": "predator"}

_A, _B = "(k1 - eta1*N2)", "(k2 - eta2*N1)"

#: The paper's formulas, to be checked. A and B are the two reduced carrying capacities.
PRINTED = {
    "A": _A,
    "B": _B,
    "prey nullcline": f"(r1 - p*N2)*{_A}/r1",
    "trace": f"-r1*N1/{_A} - r2*N2/{_B}",
    "determinant": (
        f"N1*N2*(r1*r2/({_A}*{_B}) + epsilon*p^2 + epsilon*p*r1*eta1*N1/{_A}^2 - p*r2*eta2*N2/{_B}^2"
        f" - r1*r2*eta1*eta2*N1*N2/({_A}^2*{_B}^2))"
    ),
}

#: The printed coefficients of the quartic in N2, from b4 down to b0.
QUARTIC = [
    "epsilon*p^3*eta1^2*eta2",
    "-(2*epsilon*p^3*eta1*eta2*k1 + 2*epsilon*p^2*eta1^2*eta2*r1)",
    "epsilon*p^3*eta2*k1^2 + 4*epsilon*p^2*eta1*eta2*k1*r1 + epsilon*p*eta1^2*eta2*r1^2 - epsilon*p^2*eta1*k2*r1"
    " + p*eta1*eta2*r1*r2",
    "-2*epsilon*p^2*eta2*k1^2*r1 - 2*epsilon*p*eta1*eta2*k1*r1^2 + epsilon*p^2*k1*k2*r1 + epsilon*p*eta1*k2*r1^2"
    " - p*eta2*k1*r1*r2 - eta1*eta2*r1^2*r2 + r1^2*r2",
    "epsilon*p*eta2*k1^2*r1^2 - epsilon*p*k1*k2*r1^2 + eta2*k1*r1^2*r2 - k2*r1^2*r2",
]

#: The printed Jacobians, row by row: at any point, at each boundary equilibrium, and at an interior one.
JACOBIANS = {
    "E": [
        f"r1*(1 - 2*N1/{_A}) - p*N2",
        f"-r1*eta1*N1^2/{_A}^2 - p*N1",
        f"-r2*eta2*N2^2/{_B}^2 + epsilon*p*N2",
        f"r2*(1 - 2*N2/{_B}) + epsilon*p*N1",
    ],
    "E0": ["r1", "0", "0", "r2"],
    "Ek1": ["-r1", "-p*k1 - eta1*r1", "0", "epsilon*p*k1 + r2"],
    "Ek2": ["r1 - p*k2", "0", "epsilon*p*k2 - eta2*r2", "-r2"],
    "E*": [f"-r1*N1/{_A}", f"N1*(-r1*eta1*N1/{_A}^2 - p)", f"N2*(epsilon*p - r2*eta2*N2/{_B}^2)", f"-r2*N2/{_B}"],
}

#: Abbreviations for `Printed`: the reduced carrying capacities, and the per-capita rates of equations (4) and (5).
WHERE = {
    "A": "k1 - eta1*N2",
    "B": "k2 - eta2*N1",
    "g1": "r1*(1 - N1/A) - p*N2",
    "g2": "r2*(1 - N2/B) + epsilon*p*N1",
}

#: The paper's formulas by their labels, to be shown and checked.
FORMULAS = {
    "The stated bound": "epsilon*N1 + N2 <= max(epsilon*k1, k2)",
    "(6)": "(r1 - p*N2)*A/r1",
    **{f"b{4 - i}": text for i, text in enumerate(QUARTIC)},
    "The trace": "-r1*N1/A - r2*N2/B",
    "(7)": PRINTED["determinant"].replace(_A, "A").replace(_B, "B"),
}
