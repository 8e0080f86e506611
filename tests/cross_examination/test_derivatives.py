"""Our derivatives are SymPy's, term for term, so that the compiled Jacobians round as theirs would."""

import pytest
from plausible import FAMILIES, draw

from popmodels.model.system import _slope
from popmodels.papers import echeverri2017

MODELS = [echeverri2017.MODEL, *(draw(5, number).model for number in range(2 * len(FAMILIES)))]


@pytest.mark.parametrize("model", MODELS)
def test_first_and_second_derivatives_are_those_of_sympy(model):
    variables = model._system.x[:3]
    for rate in model.rhs:
        for x in variables:
            assert (first := _slope(rate, x)) == rate.diff(x)
            assert _slope(first, variables[0]) == first.diff(variables[0])
