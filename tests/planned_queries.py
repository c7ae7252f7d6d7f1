"""Lazy calls under Dask's `array.query-planning`, which must be set before Dask's import.

`test_query_planning.py` runs this in a process of its own.
"""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy.sparse import csr_matrix

from krr_dask import KRR, KRRCV, KRRClassifier, kernel_product, load
from krr_dask.tables import open_dataset
from oracle import direct_predict, make_data

X, y = make_data(120)
TABLE = pd.DataFrame(X, columns=list("abc")).assign(shop=["north", "south", "east"] * 40)


def lazy(values):
    return da.from_array(values, (50, *[2] * (values.ndim - 1)))


def assert_same(found, right):
    """It must be of the user's own kind of array, and combine with others."""
    assert isinstance(found, da.Array)
    np.testing.assert_allclose((found - da.from_array(right, found.chunks)).compute(), 0, atol=1e-6)


def test_the_setting_is_on():
    assert da.array_expr_enabled()


@pytest.mark.parametrize("prepare", [lambda a: a, lambda a: (2 * a / 2).persist()])
def test_a_fit_is_the_direct_solution(anywhere, prepare):
    model = KRR("rbf", alpha=0.1).fit(prepare(lazy(X)), prepare(lazy(y)), lazy(np.ones(120)))
    assert_same(model.predict(prepare(lazy(X))), direct_predict(model, X, y, X))
    assert model.score(lazy(X), lazy(y)) == pytest.approx(model.score(X, y))


@pytest.mark.parametrize("kernel", ["rbf", "auto"])
def test_the_other_lazy_calls(kernel):
    targets = np.c_[np.exp(y), X[:, 0]]
    model = KRR(kernel).fit(lazy(X), lazy(targets), groups=lazy(np.arange(120) // 6))
    for call in (model.predict, model.predict_interval, model.predict_gradient):
        assert_same(call(lazy(X)), call(X))
    assert_same(model.predict(lazy(X), return_std=True)[1], model.predict(X, return_std=True)[1])
    np.testing.assert_allclose(model.explain(lazy(X[:5])).compute(), model.explain(X[:5]))


def test_a_search_its_features_and_a_product():
    model = KRRCV(random_state=0).fit(lazy(X), lazy(y))
    assert_same(model.features_.transform(lazy(X)), model.features_.transform(X))
    assert_same(kernel_product(lazy(X), lazy(X), lazy(y)), kernel_product(X, X, y))


def test_a_classifier():
    labels = (y > 0).astype(int)
    model = KRRClassifier("rbf", class_weight="balanced").fit(
        lazy(X), lazy(labels), lazy(np.ones(120))
    )
    for call in (model.predict, model.predict_proba, model.decision_function):
        assert_same(call(lazy(X)), call(X))
    assert model.score(lazy(X), lazy(labels)) == pytest.approx(model.score(X, labels))


@pytest.mark.parametrize("columns", [list("abc"), list(TABLE)])
def test_frames(columns):
    frame = dd.from_pandas(TABLE.assign(y=y), 3)
    model = KRR("rbf", alpha=0.1).fit(frame[columns], frame["y"])
    right = KRR("rbf", alpha=0.1).fit(TABLE[columns], y).predict(TABLE[columns])
    assert_same(model.predict(frame[columns]), right)


def test_an_array_of_raw_rows():
    table = TABLE[list("abc")].mask(X > 2)
    model = KRR("rbf", alpha=0.1).fit(table, y)
    assert_same(model.predict(lazy(table.to_numpy())), model.predict(table))


def test_stores(tmp_path):
    group = zarr.open_group(tmp_path, mode="w")
    stored = group.create_array("X", data=X, chunks=(50, 3))
    model = KRR("rbf", alpha=0.1).fit(stored, group.create_array("y", data=y, chunks=(50,)))
    assert_same(model.predict(stored), direct_predict(model, X, y, X))
    dataset = open_dataset(tmp_path)
    assert_same(model.fit(dataset.X, dataset.y).predict(dataset.X), model.predict(X))


def test_sparse_chunks():
    rows = da.from_array(X, (50, 3)).map_blocks(csr_matrix, meta=csr_matrix((0, 0)))
    model = KRR("linear", alpha=0.1).fit(rows, lazy(y))
    assert_same(model.predict(rows), model.predict(X))


def test_xarray():
    model = KRR("rbf", alpha=0.1).fit(xr.DataArray(lazy(X), dims=("sample", "feature")), y)
    assert_same(model.predict(xr.DataArray(lazy(X))).data, direct_predict(model, X, y, X))
    coordinates = {"north": np.arange(12.0), "east": np.arange(10.0)}
    grid = xr.DataArray(y.reshape(12, 10), coordinates, name="height").to_dataset()
    chunked = grid.copy(data={"height": da.from_array(y.reshape(12, 10), 5)})
    model = KRR("rbf", alpha=0.1).fit(chunked, "height")
    assert_same(
        model.predict(chunked).data, KRR("rbf", alpha=0.1).fit(grid, "height").predict(grid).data
    )


def test_a_job(krr):
    TABLE.assign(y=y).to_csv("sales.csv", index=False)
    krr("ingest sales.csv sales.zarr --target y")
    krr("fit sales.zarr model.zarr --kernel rbf")
    assert krr("evaluate model.zarr sales.zarr")["r2"] == pytest.approx(
        load("model.zarr").score(TABLE, y)
    )
    krr("predict model.zarr sales.zarr predicted.csv")
    predicted = pd.read_csv("predicted.csv")["prediction"]
    np.testing.assert_allclose(predicted, load("model.zarr").predict(TABLE), atol=1e-4)
