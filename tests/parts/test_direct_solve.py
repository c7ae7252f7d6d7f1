"""The small direct solve against float64, and its answer to a factor that fails."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from krr_dask import Kernel
from krr_dask.engines import dense_engine
from krr_dask.kernels import PreparedKernel
from krr_dask.solver.direct import DirectSolve, safe_cholesky, safe_cholesky_each

ENGINE = dense_engine("numba", 1)


@pytest.mark.parametrize("seed", range(4))
def test_coefficients_errors_and_variances_are_those_of_leaving_rows_out(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(40, 3)), rng.normal(size=(40, 2))
    weights, alpha, scale = rng.uniform(0.2, 5, 40), 10 ** rng.uniform(-4, 0), rng.uniform(0.1, 9)
    kernel = PreparedKernel.near(scale * Kernel("rbf", 1.0 * np.ones(3)), X)
    solve = DirectSolve.of_rows(ENGINE, kernel, X, weights, alpha)

    K = scale * np.exp(-cdist(X, X, "sqeuclidean") / 2)
    A = K + np.diag(alpha / weights)
    np.testing.assert_allclose(solve.coefficients(y), np.linalg.solve(A, y), rtol=1e-7)
    errors, variances = solve.left_out_errors(y), solve.left_out_variances(5)
    for row in range(35, 40):
        rest = np.delete(np.arange(40), row)
        links = np.linalg.solve(A[np.ix_(rest, rest)], K[rest, row])
        np.testing.assert_allclose(errors[row], y[row] - links @ y[rest], rtol=1e-7)
        assert scale * variances[row - 35] == pytest.approx(scale - links @ K[rest, row], rel=1e-6)


SPOILED = np.ones((3, 3)) - 1e-7 * np.eye(3)


def test_a_spoiled_matrix_gets_the_least_tenfold_shift_that_factors():
    lower, shift = safe_cholesky(ENGINE, SPOILED.copy, min_retry=2e-12)
    assert shift == pytest.approx(2e-7)
    np.testing.assert_allclose(np.tril(lower) @ np.tril(lower).T, SPOILED + shift * np.eye(3))


def test_in_a_stack_only_the_spoiled_matrix_is_shifted():
    stack = np.stack([np.eye(3), SPOILED - 1e-7 * np.eye(3)])
    lower = safe_cholesky_each(ENGINE, lambda at: stack[at].copy(), np.zeros((2, 3)), "float64")
    shifts = np.tril(lower) @ np.tril(lower).transpose(0, 2, 1) - stack
    np.testing.assert_allclose(shifts, [0 * np.eye(3), 1e-6 * np.eye(3)], atol=1e-14)


def test_a_matrix_that_no_shift_mends_is_named():
    with pytest.raises(np.linalg.LinAlgError, match="no Cholesky factor"):
        safe_cholesky(ENGINE, lambda: -1e9 * np.eye(3))
