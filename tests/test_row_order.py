"""Each row stays with its own target, or the call is refused."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

from krr_dask import KRR, kernel_product
from krr_dask.rows.inputs import in_one_row_order
from oracle import direct_predict, kernel_matrix, make_data

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:X (does not have valid|has) feature names"
)
X, y = make_data(36)
NAMES, ROWS = ["a", "b", "c"], np.arange(36)
MIXED = np.random.default_rng(0).permutation(36)
TABLE = pd.DataFrame(X, columns=NAMES).assign(y=y, key=ROWS % 5, id=MIXED)


def check_fit(*arguments, weights=None):
    model = KRR(alpha=0.1, bandwidth=1.5).fit(*arguments)
    expected = direct_predict(model, X, y, X, weights)
    np.testing.assert_allclose(model.predict(X).ravel(), expected, atol=1e-7)
    assert model.score(*arguments) == pytest.approx(model.score(X, y, weights))
    return model


def shuffled(**options):
    return dd.from_pandas(TABLE, 2).shuffle("key", **options)


def merged():
    keys = dd.from_pandas(pd.DataFrame({"key": range(5)}), 2)
    return dd.from_pandas(TABLE, 2).merge(keys, on="key", broadcast=False)


@pytest.mark.parametrize("make", [shuffled, pytest.param(merged, marks=pytest.mark.soak)])
def test_parts_of_a_shuffle_are_computed_together_or_refused(make):
    table = make()
    model = check_fit(table[NAMES], table["y"])
    for call, *arguments in [
        (KRR().fit, table[NAMES].values, table["y"].values),
        (KRR().fit, table[NAMES], table["y"], ROWS),
        (model.score, X, table["y"]),
        (model.predict, table[NAMES]),
    ]:
        with pytest.raises(ValueError, match=r"would not line up. Call table = table.persist\(\)"):
            call(*arguments)
    table = table.persist()
    check_fit(table[NAMES].values, table["y"].values)


def test_slices_of_one_shuffled_array_are_computed_together():
    array = shuffled().to_dask_array(lengths=True)
    check_fit(array[:, :3], array[:, 3])


@pytest.mark.parametrize("method", ["tasks", "disk", pytest.param("p2p", marks=pytest.mark.soak)])
def test_a_repeatable_shuffle_may_be_taken_apart(method, request):
    if method == "p2p":
        request.getfixturevalue("client")
    table = shuffled(shuffle_method=method)
    table = table.map_partitions(pd.DataFrame.sort_values, "id") if method == "disk" else table
    model = KRR(alpha=0.1).fit(table[NAMES].values, table["y"].values)
    expected = direct_predict(model, X, y, table[NAMES].compute())
    np.testing.assert_allclose(model.predict(table[NAMES]), expected, atol=1e-7)


@pytest.mark.parametrize("broadcast", [False, pytest.param(True, marks=pytest.mark.soak)])
def test_a_merge_that_dask_plans_anew_for_each_selection_of_columns(tmp_path, broadcast):
    dd.from_pandas(TABLE, 6).to_parquet(tmp_path)
    stored, keys = dd.read_parquet(tmp_path), dd.from_pandas(pd.DataFrame({"key": range(5)}), 2)
    table = stored.merge(keys, on="key", broadcast=broadcast, shuffle_method="tasks")
    model = check_fit(table[NAMES], table["y"])
    with pytest.raises(ValueError, match="different numbers of partitions"):
        KRR().fit(table[NAMES].values, table["y"].values)
    with pytest.warns(UserWarning, match="depends on which columns are selected"):
        model.predict(table[NAMES])


@pytest.mark.soak
def test_a_sort_that_dask_plans_anew_is_warned_of(tmp_path):
    dd.from_pandas(TABLE, 6).to_parquet(tmp_path)
    table = dd.read_parquet(tmp_path).set_index("id", shuffle_method="tasks")
    with pytest.warns(UserWarning, match="rows with equal keys may not line up"):
        check_fit(table[NAMES].values, table["y"].values)


def test_a_polars_query_that_may_reorder_its_rows_is_refused():
    table = pl.LazyFrame(TABLE).rename({"id": "JOIN"})
    kept = table.filter(pl.col("JOIN") >= 0)
    model = check_fit(kept.select(NAMES), kept.select("y"))
    for query in (
        table.join(pl.LazyFrame({"key": range(5)}), on="key"),
        table.group_by("JOIN").mean(),
        table.unique(),
        table.sort("key"),
    ):
        with pytest.raises(ValueError, match=r"table.collect\(\)"):
            KRR().fit(query.select(NAMES), query.select("y"))
        with pytest.raises(ValueError, match=r"table.collect\(\)"):
            model.predict(query.select(NAMES))


def test_a_pandas_index_in_another_order_is_never_passed_over():
    one, other = TABLE.iloc[MIXED], TABLE.iloc[::-1]
    with pytest.raises(ValueError, match=r"different orders.* y.loc\[X.index\]"):
        KRR().fit(one[NAMES], other["y"])
    with pytest.raises(ValueError, match="different orders"):
        KRR().fit(X[MIXED], one["y"], other["key"])
    check_fit(one[NAMES], other["y"].loc[one.index])
    check_fit(TABLE[NAMES].set_axis(ROWS + 100), TABLE["y"])
    with pytest.warns(UserWarning, match="different orders"):
        check_fit(one[NAMES], pd.Series(y[MIXED]))


def along(values, trips=ROWS * 10):
    return xr.DataArray(values, {"trip": trips}, ("trip", "feature")[: values.ndim])


@pytest.mark.parametrize("chunk", [lambda a: a, lambda a: a.chunk(trip=20)], ids=["", "lazy"])
def test_data_arrays_are_aligned_by_their_coordinates(chunk):
    weights = 1.0 + ROWS
    check_fit(along(X), chunk(along(y))[MIXED], chunk(along(weights))[::-1], weights=weights)
    product = kernel_product(X, along(X), chunk(along(X))[MIXED].T)
    np.testing.assert_allclose(product, kernel_matrix(X, X) @ X, atol=1e-10)


def test_samples_stacked_in_another_order_are_aligned():
    grid = {"lat": range(6), "lon": range(6)}
    features = xr.DataArray(X.reshape(6, 6, 3), grid, ("lat", "lon", "feature"))
    targets = xr.DataArray(y.reshape(6, 6), grid)
    check_fit(features.stack(sample=("lat", "lon")), targets.stack(sample=("lon", "lat")))


def test_coordinates_that_do_not_pair_up():
    for ours, theirs in [(ROWS, MIXED + 1), (ROWS // 2, MIXED // 2)]:
        with pytest.raises(ValueError, match="along 'trip', which can't be matched"):
            KRR().fit(along(X, ours), along(y, theirs))
    check_fit(along(X, MIXED // 2), along(y, MIXED // 2))
    with pytest.warns(UserWarning, match="matched by position"):  # tomorrow's value as the target
        check_fit(along(X, ROWS), along(y, ROWS + 1))


def test_a_data_array_with_its_features_first_gets_a_hint():
    features = along(X).assign_coords(feature=NAMES)
    model = KRR().fit(features, y)
    for call, *arguments in [
        (KRR().fit, features.T, y),
        (KRR().fit, features.T, along(y)),
        (in_one_row_order, [features[:3].T, along(y)[:3]]),
        (model.predict, features.T),
        (model.predict, features[:3].T),
    ]:
        with pytest.raises(ValueError, match=r"pass X.transpose\('trip', ...\)"):
            call(*arguments)
