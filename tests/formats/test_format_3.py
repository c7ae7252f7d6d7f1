"""A stored model of format 3: a budgeted fit whose neighbours have a kernel of their own."""

import pickle
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

from krr_dask import load
from krr_dask.estimators.fitted import model_of
from krr_dask.formats.saved_model import FORMAT_VERSION
from krr_dask.parts.base import Query
from krr_dask.parts.neighbours.correction import NeighbourCorrection
from krr_dask.parts.neighbours.lookup import IndexSizes
from stored_models import mapped, stamp_of, terms_matrix

FIXTURE = Path(__file__).parents[1] / "fixtures/model-v3"
A = np.random.default_rng(0).uniform(size=(1100, 5))[900:]


def as_the_format_page_says(folder, A):
    """The predictions of a stored model, without its intercept."""
    model, arrays = stamp_of(folder)["model"], xr.open_zarr(folder)
    origin, rows = model["origin"], arrays["X"].values
    weights, terms = arrays["sample_weight"].values[:, 0], origin["step_terms"]
    values = terms_matrix(model["terms"], A, rows) @ arrays["dual_coef"].values
    used, depth = np.flatnonzero(weights), min(origin["n_neighbours"], 384 // len(terms)) + 1
    lists = [cdist(*mapped(t, A, rows[used])).argsort(axis=1)[:, :depth] for t in terms]
    residuals = arrays["residual"].values
    for i, by_turns in enumerate(np.stack(lists, axis=2).reshape(len(A), -1)):
        N = used[pd.unique(by_turns)[: origin["n_neighbours"]]]
        system = terms_matrix(terms, rows[N], rows[N]) + np.diag(origin["alpha"] / weights[N])
        step = np.linalg.solve(system, residuals[N])
        values[i] += terms_matrix(terms, A[i : i + 1], rows[N])[0] @ step
    return values


def test_it_is_the_direct_solve_wherever_it_is_asked(client, tmp_path):
    model = load(FIXTURE)
    model.save(tmp_path)
    assert stamp_of(FIXTURE)["format_version"] == 3
    assert stamp_of(tmp_path)["format_version"] == FORMAT_VERSION
    right = model.intercept_ + as_the_format_page_says(FIXTURE, A[:30])[:, 0]
    for copy in (model, load(tmp_path), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(copy.predict(A[:30]), right, atol=1e-3)
    np.testing.assert_allclose(model.predict(da.from_array(A[:30], 16)).compute(), right, atol=1e-3)
    truth = np.sin(25 * A).sum(axis=1)
    assert np.std(model.predict(A) - truth) < 0.7 * truth.std()


@pytest.mark.parametrize("tree_rows", [10**6, 100])
def test_out_of_core_and_by_tree_it_finds_the_same_neighbours(configure, tree_rows):
    def neighbours():
        return model_of(load(FIXTURE)).submodels[0].part(NeighbourCorrection)

    right = neighbours().at(A, Query("auto"))
    configure(model_size=0)
    streamed = replace(neighbours(), index_sizes=IndexSizes(400, tree_rows, room=0))
    np.testing.assert_allclose(streamed.at(A, Query("auto")), right, atol=1e-9)
