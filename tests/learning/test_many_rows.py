"""Above 32,768 rows, learning takes other paths and neighbours are found by trees."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from krr_dask import KRR, Kernel
from krr_dask.data.alignment import make_chunks
from krr_dask.data.chunks import Piece
from krr_dask.parts.base import Query
from krr_dask.parts.neighbours.correction import NeighbourCorrection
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


def test_the_neighbours_from_a_tree_give_the_direct_solve_on_the_nearest_rows():
    (X, y), A, kernel = table(34_000), queries[:300], Kernel("matern32", [0.1, 0.1, 10])
    chunks, residuals = make_chunks(X, np.zeros((len(X), 1))), [Piece.holding("r", 0, y[:, None])]
    correction = NeighbourCorrection(kernel, 0.03, chunks, residuals=residuals, n_neighbours=32)
    right = []
    for query, distances in zip(A, cdist(A @ kernel.metric, X @ kernel.metric), strict=True):
        N = distances.argpartition(32)[:32]
        system = sum_matrix(X[N], X[N], kernel) + 0.03 * np.eye(32)
        right.append(sum_matrix(query[None], X[N], kernel)[0] @ np.linalg.solve(system, y[N]))
    np.testing.assert_allclose(correction.at(A, Query("auto"))[:, 0], right, atol=1e-3)


@pytest.mark.soak
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_budgeted_fit_finds_sharp_effects_that_its_kernel_misses():
    rng = np.random.default_rng(0)
    rows = rng.uniform(-1, 1, (21_000, 6))
    effects = np.sin(2 * rows[:, 0]), 0.5 * np.sin(20 * rows[:, 2]) * np.sin(17 * rows[:, 4])
    targets = sum(effects) + rng.normal(0, NOISE, len(rows))
    model = KRR("learned", max_passes=0.03, random_state=0).fit(rows[1000:], targets[1000:])
    assert np.std(model.predict(rows[:1000]) - sum(effects)[:1000]) < 0.5 * effects[1].std()


@pytest.mark.soak
@pytest.mark.newest
def test_learning_on_40_000_rows_reaches_the_noise():
    model = KRR("learned", random_state=0).fit(*table(40_000))
    assert model.converged_
    check_error_and_intervals(model)


@pytest.mark.soak
@pytest.mark.newest
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_learning_on_more_rows_than_its_sample_under_a_budget(client, tmp_path):
    stored = to_zarr(tmp_path, *table(140_000), rows=20_000)
    model = KRR("learned", max_passes=0.05, random_state=0).fit(*stored)
    assert not model.plan_.is_whole and model.n_passes_ <= 0.05
    check_error_and_intervals(model)
