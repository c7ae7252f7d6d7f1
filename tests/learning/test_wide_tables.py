"""Hundreds of columns of one kind, where one scale for all may beat a scale for each."""

import numpy as np
import pytest

from krr_dask import KRR, load
from oracle import kernel_matrix, sum_matrix
from raw_tables import rmse

rng = np.random.default_rng(0)
X = rng.normal(size=(900, 80)) * np.geomspace(30, 0.3, 80)
WIDTH = 4 * np.abs(X - X[::-1]).sum(axis=1).mean()
K = kernel_matrix(X, X, "laplacian", WIDTH)
y = np.linalg.cholesky(K + 1e-10 * np.eye(900)) @ rng.normal(size=900)


@pytest.mark.parametrize("kernel", ["auto", pytest.param("learned", marks=pytest.mark.soak)])
def test_columns_in_their_own_units_under_the_l1_distance(kernel, tmp_path):
    KRR(kernel, random_state=0).fit(X[:400], y[:400]).save(tmp_path)
    model, centred = load(tmp_path), y[:400] - y[:400].mean()
    best = K[400:, :400] @ np.linalg.solve(K[:400, :400], centred) + y[:400].mean()
    assert rmse(model.predict(X[400:]), y[400:]) < 1.05 * rmse(best, y[400:])
    own = sum_matrix(X, X[:400], model.kernel_)
    direct = own[400:] @ np.linalg.solve(own[:400] + model.alpha_ * np.eye(400), centred)
    np.testing.assert_allclose(model.predict(X[400:]), direct + model.intercept_, atol=1e-3)
    assert 0.8 < np.mean(np.diff(model.predict_interval(X[400:]) > y[400:, None])) < 0.97


def test_a_few_telling_columns_among_many_keep_their_learned_scales():
    targets = np.sin(X[:, -1] / 0.3) + X[:, -2] / 0.3
    model = KRR("auto", random_state=0).fit(X[:400], targets[:400])
    assert model.score(X[400:], targets[400:]) > 0.95
