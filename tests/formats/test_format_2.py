"""A stored model of format 2: a weighted, budgeted fit with a kernel of two terms."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

from krr_dask import Kernel, load

FIXTURE = Path(__file__).parents[1] / "fixtures/model-v2"
METRICS = np.array([[6.0, 1.0], [-1.0, 5.0]]), np.diag([2.0, 1.0])
QUERIES = pd.DataFrame(np.random.default_rng(1).uniform(size=(40, 2)), columns=["east", "north"])


def truth(X):
    return np.sin(12 * X[:, 0]) * np.sin(9 * X[:, 1])


def distances(A, B):
    return [cdist(A @ metric, B @ metric) for metric in METRICS]


def K(A, B):
    first, second = distances(A, B)
    return 0.8 * (1 + 3**0.5 * first) * np.exp(-(3**0.5) * first) + 0.2 * np.exp(-second)


def test_it_opens_and_predicts_as_the_format_page_says():
    model, arrays = load(FIXTURE), xr.open_zarr(FIXTURE)
    stamp = json.loads((FIXTURE / "zarr.json").read_text())["attributes"]["krr_dask_model"]
    origin, X, A = stamp["model"]["origin"], arrays["X"].values, QUERIES.to_numpy()
    w, r, weights = (arrays[k].values[:, 0] for k in ("dual_coef", "residual", "sample_weight"))
    assert stamp["format_version"] == 2 and origin["n_neighbours"] > 0 and not model.converged_
    assert model.n_rows_solved_ == origin["n_solved"] == np.count_nonzero(w) < len(X)
    terms = Kernel("matern32", metric=METRICS[0]), Kernel("matern12", metric=METRICS[1])
    assert model.kernel_ == model.kernel == 0.8 * terms[0] + 0.2 * terms[1]

    centred, ridges = truth(X) - model.intercept_, origin["alpha"] / weights
    np.testing.assert_allclose(r, centred - K(X, X) @ w - ridges * w, atol=1e-4)
    rows, targets = arrays["held_out"].values.T
    np.testing.assert_allclose(targets, centred[rows.astype(int)], atol=1e-12)

    expected = model.intercept_ + K(A, X) @ w
    by_turns = np.stack([d.argsort(axis=1) for d in distances(A, X)], axis=2).reshape(len(A), -1)
    for i, order in enumerate(by_turns):
        N = pd.unique(order)[: origin["n_neighbours"]]
        step = np.linalg.solve(K(X[N], X[N]) + np.diag(ridges[N]), r[N])
        expected[i] += K(A[i : i + 1], X[N])[0] @ step
    np.testing.assert_allclose(model.predict(QUERIES), expected, atol=1e-4)

    lower, upper = model.predict_interval(QUERIES).T
    assert np.mean((lower <= truth(A)) & (truth(A) <= upper)) > 0.7
