import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from popmodels.analysis.attractors.stacks import determinants, eigenvalues, solve


def matrices(n, decades, count=2000):
    rng = np.random.default_rng(n)
    shape = count, n, n
    return np.asfortranarray(
        rng.normal(size=shape) * 10 ** (decades * rng.normal(size=shape)) * (rng.random(shape) > 0.2)
    )


@pytest.mark.parametrize("n", [1, 2, 3, 4])
@pytest.mark.parametrize("decades", [0, 1, 6])
def test_eigenvalues_are_those_of_lapack_in_the_order_of_their_real_parts(n, decades):
    stack = matrices(n, decades)
    found, exact = eigenvalues(stack, many=True), np.linalg.eigvals(stack)
    allowed = 2e-14 * abs(exact).max(1, keepdims=True) + 2e-12 * abs(exact)
    assert (abs(found[:, None] - exact[..., None]).min(2) <= allowed).all()
    assert (abs(np.sort(exact.real) - found.real) <= allowed.max(1, keepdims=True)).all()


@pytest.mark.parametrize(
    "diagonal", [[-1, -1, -1], [-1, -1 - 1e-9, -3], [0, 0, 0], [-1e-30, -1, -1e30], [-1e-120, -2e-120, 0]]
)
def test_repeated_and_extreme_eigenvalues_keep_their_digits(diagonal):
    triangular = np.diag(diagonal) + np.triu(np.ones((3, 3)), 1)
    assert_allclose(eigenvalues(triangular[None], many=True)[0], np.sort(diagonal), rtol=1e-12)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_solutions_and_determinants_are_right_even_where_nearly_singular(n):
    stack = np.random.default_rng(0).normal(size=(2000, n, n))
    stack[::2, 0] = stack[::2, 1] + 1e-9 * stack[::2, 0]
    stack /= abs(stack).sum(2, keepdims=True)
    sides = stack.sum(2)
    assert_allclose(np.einsum("mij,mj->mi", stack, solve(stack, sides, many=True)), sides, rtol=0, atol=1e-11)
    assert_allclose(determinants(stack, many=True), np.linalg.det(stack), rtol=0, atol=1e-15)


def test_a_result_does_not_depend_on_the_other_matrices():
    stack = matrices(3, 1, 50)
    assert_array_equal(eigenvalues(stack, True), [eigenvalues(one[None], True)[0] for one in stack])
