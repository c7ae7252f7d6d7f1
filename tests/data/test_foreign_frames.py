"""Columns that only Polars has, and frames of dask-cudf: fitted as their pandas twins are."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dask.dataframe import get_collection_type

from krr_dask import KRR, KRRClassifier
from krr_dask.tables import open_dataset
from oracle import make_data

X, y = make_data(60)
SHOPS = ["north", "south", None] * 20
COUNTS = [k % 7 for k in range(60)]
HUGE = [count * 2**70 for count in COUNTS]
NUMBERS = dict(zip("abc", X.T, strict=True))
# For each, a Polars column, and what pandas would hold.
COLUMNS = {
    "categorical": (pl.Series(SHOPS, dtype=pl.Categorical), pd.Categorical(SHOPS)),
    "enum": (pl.Series(SHOPS, dtype=pl.Enum(["north", "south"])), pd.Categorical(SHOPS)),
    "int128": (pl.Series(COUNTS, dtype=pl.Int128), COUNTS),
    "int128 with a gap": (pl.Series([*COUNTS[1:], None], dtype=pl.Int128), [*COUNTS[1:], None]),
    "huge int128": (pl.Series(HUGE, dtype=pl.Int128), np.array(HUGE, float)),
    "objects of text": (pl.Series(SHOPS, dtype=pl.Object), SHOPS),
    "objects of numbers": (pl.Series(COUNTS, dtype=pl.Object), COUNTS),
}


def polars_and_pandas(kind):
    return [
        make(NUMBERS | {"d": column})
        for make, column in zip((pl.DataFrame, pd.DataFrame), COLUMNS[kind], strict=True)
    ]


def assert_fitted_alike(table, twin, targets=y, **columns):
    model = KRR("rbf", alpha=0.1).fit(table, targets, **columns)
    right = KRR("rbf", alpha=0.1).fit(twin, y, **columns).predict(twin)
    np.testing.assert_allclose(model.predict(table), right, atol=1e-7)
    np.testing.assert_allclose(model.predict(twin), right, atol=1e-7)


@pytest.mark.parametrize("wrap", [pl.DataFrame.clone, pl.DataFrame.lazy])
@pytest.mark.parametrize("kind", COLUMNS)
def test_a_polars_column_is_a_feature_and_names_groups(kind, wrap):
    table, twin = polars_and_pandas(kind)
    assert_fitted_alike(wrap(table), twin, groups="d")


@pytest.mark.parametrize("kind", ["categorical", "enum"])
def test_an_arrow_table_made_of_polars_categories(kind):
    table, twin = polars_and_pandas(kind)
    assert_fitted_alike(pa.table(table), twin, groups="d")


def test_a_feather_file_of_polars_categories_is_ingested(krr):
    table, twin = polars_and_pandas("categorical")
    table.with_columns(text=pl.Series(SHOPS)).write_ipc("polars.feather")
    twin.assign(text=SHOPS).to_feather("pandas.feather")
    for name in ("polars", "pandas"):
        krr(f"ingest {name}.feather {name}.zarr --target a --keep-missing")
    np.testing.assert_array_equal(open_dataset("polars.zarr").X, open_dataset("pandas.zarr").X)


def test_polars_columns_that_the_model_does_not_use_are_not_read():
    table, twin = polars_and_pandas("categorical")
    model = KRR("rbf", alpha=0.1).fit(twin, y)
    unused = {kind: column for kind, (column, _) in COLUMNS.items()}
    unused["lists"] = pl.Series([[1, 2]] * 60, dtype=pl.List(pl.Int128))
    np.testing.assert_allclose(model.predict(table.with_columns(**unused)), model.predict(twin))


@pytest.mark.parametrize("dtype", [pl.Int128, pl.Object])
def test_a_polars_series_as_targets_and_weights(dtype):
    column = pl.Series(COUNTS, dtype=dtype)
    right = KRR("rbf", alpha=0.1).fit(X, COUNTS, COUNTS).predict(X)
    np.testing.assert_allclose(KRR("rbf", alpha=0.1).fit(X, column, column).predict(X), right)


@pytest.mark.parametrize(
    ("classes", "dtype"), [("ab", pl.Categorical), ("ab", pl.Object), ((3, 5), pl.Int128)]
)
def test_a_polars_series_as_labels(classes, dtype):
    labels = np.where(y > 0, *classes).tolist()
    model = KRRClassifier(bandwidth=0.1).fit(X, pl.Series(labels, dtype=dtype))
    assert model.predict(X).tolist() == labels


class OnDevice:
    """As in cuDF, the values reach the host only by `to_pandas`."""

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a host NumPy array is not allowed.")

    to_numpy = __array__


class DeviceSeries(OnDevice, pd.Series):
    _constructor = property(lambda self: DeviceSeries)
    _constructor_expanddim = property(lambda self: DeviceFrame)
    __iter__ = OnDevice.__array__

    def to_pandas(self):
        return pd.Series(self)


class DeviceFrame(OnDevice, pd.DataFrame):
    _constructor = property(lambda self: DeviceFrame)
    _constructor_sliced = property(lambda self: DeviceSeries)
    dtypes = property(lambda self: self.to_pandas().dtypes)

    def to_pandas(self):
        return pd.DataFrame(self)


for eager, lazy in ((DeviceFrame, dd.DataFrame), (DeviceSeries, dd.Series)):
    subclass = type(lazy.__name__, (lazy,), {"__module__": "dask_cudf"})
    get_collection_type.register(eager, lambda _, subclass=subclass: subclass)


def as_dask_cudf(table):
    parts = [dask.delayed(DeviceFrame)(table[first : first + 20]) for first in (0, 20, 40)]
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(parts, DeviceFrame(table[:0]))


@pytest.mark.parametrize("wrap", [as_dask_cudf, DeviceFrame])
@pytest.mark.parametrize("kind", ["int128", "int128 with a gap", "categorical", "objects of text"])
def test_frames_of_dask_cudf_and_cudf(kind, wrap):
    twin = polars_and_pandas(kind)[1]
    table = wrap(twin.assign(y=y))
    assert_fitted_alike(table[list(twin)], twin, table["y"], groups="d")


def test_a_frame_of_dask_cudf_is_predicted_lazily():
    table = as_dask_cudf(pd.DataFrame(NUMBERS))
    assert type(table).__module__ == "dask_cudf"
    assert KRR("rbf").fit(table, y).predict(table).chunks == ((20, 20, 20),)
