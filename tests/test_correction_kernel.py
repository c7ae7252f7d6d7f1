"""The kernel that a budgeted, learned fit gives its correction, and format 3, which stores it."""

import json
import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning

from krr_dask import KRR, KRRClassifier, load
from krr_dask.estimators.fitted import model_of
from krr_dask.fitting.budgeted import correcting, schedule, solving
from krr_dask.learning import correction_kernel
from oracle import kernel_matrix, to_zarr

FIXTURE = Path(__file__).parent / "formats/model-v3"
rng = np.random.default_rng(0)
X, queries = rng.uniform(size=(900, 5)), rng.uniform(size=(200, 5))


def truth(X):
    """An effect of each feature, which is more than two terms can follow."""
    return np.sin(25 * X).sum(axis=1)


y = truth(X) + rng.normal(0, 0.05, len(X))


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(solving, "LEAST_ROWS", 100)
    monkeypatch.setattr(schedule, "ONE_BLOCK", 40)
    monkeypatch.setattr(correction_kernel, "BLOCK", 48)
    monkeypatch.setattr("krr_dask.solver.settings._exact_block_size", lambda *_: 200)


def budgeted(kind, *data):
    with pytest.warns(ConvergenceWarning, match="a random .* of the 900 rows"):
        return kind("learned", max_passes=0.5, random_state=0).fit(*data)


def stamp_of(folder):
    return json.loads((folder / "zarr.json").read_text())["attributes"]["krr_dask_model"]


def as_the_format_page_says(folder, A):
    """The predictions of a stored model, without its intercept."""
    model, arrays = stamp_of(folder)["model"], xr.open_zarr(folder)
    origin, rows = model["origin"], arrays["X"].values
    weights = arrays["sample_weight"].values[:, 0]

    def mapped(term, *sets):
        metric = np.array(term["metric"])
        return [each @ (metric if metric.ndim == 2 else np.diag(metric)) for each in sets]

    def K(terms, *sets):
        return sum(t["weight"] * kernel_matrix(*mapped(t, *sets), t["name"]) for t in terms)

    values, terms = K(model["terms"], A, rows) @ arrays["dual_coef"].values, origin["step_terms"]
    used, depth = np.flatnonzero(weights), min(origin["n_neighbours"], 384 // len(terms)) + 1
    lists = [cdist(*mapped(t, A, rows[used])).argsort(axis=1)[:, :depth] for t in terms]
    residuals = arrays["residual"].values
    for i, by_turns in enumerate(np.stack(lists, axis=2).reshape(len(A), -1)):
        N = used[pd.unique(by_turns)[: origin["n_neighbours"]]]
        system = K(terms, rows[N], rows[N]) + np.diag(origin["alpha"] / weights[N])
        values[i] += K(terms, A[i : i + 1], rows[N])[0] @ np.linalg.solve(system, residuals[N])
    return values


def error(model):
    return np.sqrt(np.mean((model.predict(queries) - truth(queries)) ** 2))


def test_with_weights_and_targets_it_is_the_direct_solve_wherever_it_is_asked(client, tmp_path):
    data = to_zarr(tmp_path, X, np.c_[y, 100 - 30 * y], 300)
    model = budgeted(KRR, *data, np.arange(len(X)) % 8)
    model.save(folder := tmp_path / "model")
    assert stamp_of(folder)["format_version"] == 3
    A = queries[:30]
    right = model.intercept_ + as_the_format_page_says(folder, A)
    for copy in (model, load(folder), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(copy.predict(A) / [1, 30], right / [1, 30], atol=1e-3)
    lazy = load(folder).predict(da.from_array(A, 16)).compute()
    np.testing.assert_allclose(lazy / [1, 30], right / [1, 30], atol=1e-3)


def test_it_finds_effects_that_the_subsets_kernel_misses(monkeypatch):
    model = budgeted(KRR, X, y)
    monkeypatch.setattr(correcting, "_fitter_with_own_kernel", lambda *_: None)
    assert error(model) < 0.7 * error(budgeted(KRR, X, y))
    lower, upper = model.predict_interval(queries, 0.8).T
    assert 0.7 < np.mean((lower <= truth(queries)) & (truth(queries) <= upper)) < 0.92


def test_the_classifier_has_one_too():
    model = budgeted(KRRClassifier, X, y > 0)
    assert model_of(model).correction.correction_kernel is not None
    likeliest = model.predict_proba(queries).argmax(axis=1)
    assert np.mean(likeliest == (truth(queries) > 0)) > 0.7


def test_a_stored_model_of_format_3_opens():
    model, A = load(FIXTURE), queries[:30]
    assert stamp_of(FIXTURE)["format_version"] == 3
    right = model.intercept_ + as_the_format_page_says(FIXTURE, A)[:, 0]
    np.testing.assert_allclose(model.predict(A), right, atol=1e-3)
    assert error(model) < 0.7 * y.std()
