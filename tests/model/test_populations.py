"""The smallest sets of variables that stay zero together."""

import numpy as np
import pytest

import popmodels as pm
from popmodels.compile.system import compiled_system
from popmodels.model.model import parameter_vector, system_of


def populations(model):
    return ["".join(model.variables[i] for i in members) for members in system_of(model).populations]


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ({"S": "1 - S*I - S", "E": "S*I - 2*E", "I": "E - I", "R": "I - R"}, ["EI"]),
        ({"S": "S + E + I - S*I/(S + E + I) - S", "E": "S*I/(S + E + I) - 2*E", "I": "E - I"}, ["EI"]),
        ({"J": "2*A - 1.1*J", "A": "J - A^2 - A*P", "P": "P*(A - 0.5)"}, ["JA", "P"]),
        ({"a": "a*(1 - a) + b - a", "b": "a + c - 2*b", "c": "b - c"}, ["abc"]),
        ({"I": "(1 - I)*V - I", "V": "(1 - V)*I - V"}, ["IV"]),
        ({"J": "A - J", "A": "J - A*P", "L": "P*A - L", "P": "L - P"}, ["JA", "LP"]),
        ({"a": "a + c - a*b", "b": "b + c - a*b", "c": "(a + c)*b + (b + c)*a - c"}, ["ac", "bc"]),  # two strains
        ({"S": "I - S*V", "I": "S*V - I", "U": "V - U*I", "V": "U*I - V"}, ["SI", "IV", "UV"]),
        # Bites per host, per vector, or both: the infection vanishes by itself, but not with the healthy.
        (
            {"S": "S - S*V/(S + I)", "I": "S*V/(S + I) - I", "U": "V - U*I/(S + I)", "V": "U*I/(S + I) - V"},
            ["S", "IV", "UV"],
        ),
        ({"S": "I - S*V/(S + I)", "I": "S*V/(S + I) - I", "U": "V - U*I/(U + V)", "V": "U*I/(U + V) - V"}, ["IV"]),
        (
            {"S": "I - S*V/(U + V)", "I": "S*V/(U + V) - I", "U": "V - U*I/(S + I)", "V": "U*I/(S + I) - V"},
            ["SI", "IV", "UV"],
        ),
        ({"E": "1 - exp(-I) - E", "I": "sqrt(E) - I"}, ["EI"]),
        ({"J": "0.001 + A - J", "A": "J - A"}, []),  # immigration
        ({"J": "A - J + max(0, y - 1e9)", "A": "J - A", "y": "1 - y"}, []),  # an inflow behind a distant switch
        ({"J": "A/(J + A) - J", "A": "J - A"}, []),
    ],
)
def test_populations_follow_from_the_equations(equations, expected):
    assert populations(pm.Model(equations)) == expected


def test_a_signed_variable_belongs_to_none():
    assert populations(pm.Model({"u": "v", "v": "-u"}, signed=["v"])) == []


def test_patches_in_matrix_form():
    assert populations(pm.Model({"N": "N*(1 - N) + D@N"}, {"D": [[-1, 1], [1, -1]]})) == ["N1N2"]


def test_a_long_row_of_patches():
    model = pm.Model({f"x{i}": f"x{i}*(1 - x{i}) + x{(i + 1) % 120} + x{(i - 1) % 120}" for i in range(120)})
    assert system_of(model).populations == (tuple(range(120)),)


def test_rates_stay_accurate_when_a_population_is_rare():
    model = pm.Model({"E": "1 - exp(-3*I) - E", "I": "E - I"})
    np.testing.assert_allclose(compiled_system(model).field([1e-90, 2e-90], parameter_vector(model)), [5e-90, -1e-90])


@pytest.mark.parametrize("intake", ["1 - exp(-x)", "a - a*exp(-x)", "exp(x) - 1"])
def test_so_does_a_rare_species_effect_on_a_third(intake):
    model = pm.Model({"x": "-x", "y": "-y", "z": f"({intake})/y - z"}, {"a": 1})
    assert compiled_system(model).field([1e-90, 2e-90, 0], parameter_vector(model))[2] == pytest.approx(0.5)
