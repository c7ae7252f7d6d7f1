"""Above 32,768 rows, learning takes other paths and neighbours are found by trees."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning

from krr_dask import KRR, Kernel
from krr_dask.estimators.fitted import model_of
from oracle import sum_matrix, to_zarr

NOISE = 0.1


def truth(X):
    return np.sin(3 * X[:, 0]) + np.sin(40 * X[:, 1]) * np.sin(30 * X[:, 0])


def table(n, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(n, 3))
    return X, truth(X) + rng.normal(0, NOISE, n)


queries, observed = table(1500, seed=1)


def check_error_and_intervals(model):
    assert np.sqrt(np.mean((model.predict(queries) - truth(queries)) ** 2)) < NOISE / 2
    assert model.feature_importances_[2] < 0.02
    lower, upper = model.predict_interval(queries, 0.9).T
    assert 0.87 < np.mean((lower <= observed) & (observed <= upper)) < 0.93


def test_a_correction_from_a_tree_is_the_direct_solve_on_the_nearest_rows():
    X, y = table(34_000)
    kernel = Kernel("matern32", [0.1, 0.1, 10])
    with pytest.warns(ConvergenceWarning, match="a random"):
        model = KRR(kernel, alpha=0.03, max_passes=0.02, random_state=0).fit(X, y)
    solved = np.flatnonzero(model.dual_coef_)
    count = model_of(model).correction.n_neighbours
    assert len(solved) < 1000 and count > 0

    def expansion(rows):
        return sum_matrix(rows, X[solved], kernel) @ model.dual_coef_[solved] + model.intercept_

    A = queries[:300]
    right = expansion(A)
    for i, distances in enumerate(cdist(A @ kernel.metric, X @ kernel.metric)):
        N = distances.argpartition(count)[:count]
        residual = y[N] - expansion(X[N]) - model.alpha_ * model.dual_coef_[N]
        system = sum_matrix(X[N], X[N], kernel) + model.alpha_ * np.eye(count)
        right[i] += sum_matrix(A[i : i + 1], X[N], kernel)[0] @ np.linalg.solve(system, residual)
    np.testing.assert_allclose(model.predict(A), right, atol=1e-3)


@pytest.mark.soak
@pytest.mark.newest
def test_learning_on_40_000_rows_reaches_the_noise():
    model = KRR("learned", random_state=0).fit(*table(40_000))
    assert model.converged_
    check_error_and_intervals(model)


@pytest.mark.soak
@pytest.mark.newest
def test_learning_on_more_rows_than_its_sample_under_a_budget(client, tmp_path):
    stored = to_zarr(tmp_path, *table(140_000), rows=20_000)
    with pytest.warns(ConvergenceWarning, match="a random"):
        model = KRR("learned", max_passes=0.05, random_state=0).fit(*stored)
    assert model.n_passes_ <= 0.05
    check_error_and_intervals(model)
