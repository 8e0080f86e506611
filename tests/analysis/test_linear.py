"""The one Gaussian elimination, in each of the ways that its callers use it."""

import numpy as np
import pytest

from popmodels.analysis.linear import COMPLETE, PARTIAL, SCALED, eliminate
from popmodels.compile.jit import jit

RULES = [PARTIAL, SCALED, COMPLETE]


@jit
def _eliminate(a, n, pivoting, negligible):
    return eliminate(a, n, pivoting, negligible)


def solved(left, right, pivoting, negligible=0.0):
    a, n = np.column_stack([left, right]).astype(float, order="C"), np.shape(left)[1]
    rank, determinant = _eliminate(a, n, pivoting, negligible)
    return a[:, n:], rank, determinant


@pytest.mark.parametrize("pivoting", RULES)
@pytest.mark.parametrize("sides", [0, 1, 5])
def test_solution_and_determinant_agree_with_lapack(pivoting, sides):
    random = np.random.default_rng(0)
    for n in (1, 2, 3, 4, 7, 30):
        left, right = random.normal(size=(n, n)), random.normal(size=(n, sides))
        x, rank, determinant = solved(left, right, pivoting)
        assert rank == n
        assert determinant == pytest.approx(np.linalg.det(left), rel=1e-11)
        np.testing.assert_allclose(left @ x, right, atol=1e-11)


def test_scaled_pivoting_does_not_depend_on_the_units_of_rows():
    left, right = np.array([[1e-20, 1], [1, 1]]), np.array([1, 2])
    units = np.array([1e30, 1])
    x, _, determinant = solved(units[:, None] * left, units * right, SCALED)
    np.testing.assert_allclose(x[:, 0], [1, 1], rtol=1e-15)
    assert determinant == pytest.approx(-1e30)


def test_complete_pivoting_solves_the_matrix_on_which_partial_pivoting_fails():
    n = 70  # Wilkinson's matrix: the last column doubles at each step
    left = np.eye(n) - np.tri(n, k=-1)
    left[:, -1] = 1
    x = np.random.default_rng(0).normal(size=n)
    assert abs(solved(left, left @ x, COMPLETE)[0][:, 0] - x).max() < 1e-12
    assert abs(solved(left, left @ x, PARTIAL)[0][:, 0] - x).max() > 0.1


@pytest.mark.parametrize("true_rank", range(5))
def test_spare_equations_show_in_the_rank_and_still_hold(true_rank):
    random = np.random.default_rng(true_rank)
    left = random.normal(size=(5, true_rank)) @ random.normal(size=(true_rank, 5))
    right = left @ random.normal(size=5)
    x, rank, determinant = solved(left, right, COMPLETE, 1e-13)
    assert (rank, determinant, np.count_nonzero(x)) == (true_rank, 0, true_rank)
    np.testing.assert_allclose(left @ x[:, 0], right, atol=1e-12)


def test_an_unknown_whose_column_is_zero_stays_still():
    x, rank, _ = solved([[0, 1, 2], [0, 3, 9], [0, 0, 0]], [5, 21, 0], COMPLETE)
    assert rank == 2 and x[0, 0] == 0
    np.testing.assert_allclose(x[1:, 0], [1, 2])


@pytest.mark.parametrize("pivoting", RULES)
def test_a_tall_block_is_condensed(pivoting):
    random = np.random.default_rng(1)
    matrix, truth = random.normal(size=(7, 7)), random.normal(size=7)
    out, rank, _ = solved(matrix[:, :4], np.column_stack([matrix[:, 4:], matrix @ truth]), pivoting)
    y = np.linalg.solve(out[4:, :-1], out[4:, -1])
    assert rank == 4
    np.testing.assert_allclose([*out[:4, -1] - out[:4, :-1] @ y, *y], truth, atol=1e-12)


@pytest.mark.parametrize("pivoting", RULES)
@pytest.mark.parametrize("left", [[[1, 2], [2, 4]], [[0, 0], [0, 0]], [[1, np.nan], [2, 1]], [[np.nan, 1], [2, 1]]])
def test_a_singular_or_undefined_matrix_is_reported(pivoting, left):
    _, rank, determinant = solved(left, [1, 1], pivoting)
    assert rank < 2 and determinant == 0
