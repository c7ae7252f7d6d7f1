"""Each row stays with its own target, or the call is refused."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from sklearn.model_selection import train_test_split

from krr_dask import KRR, kernel_product
from krr_dask.data.inputs import in_one_row_order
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
        (KRR("rbf").fit, table[NAMES].values, table["y"].values),
        (KRR("rbf").fit, table[NAMES], table["y"], ROWS),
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
    model = KRR("rbf", alpha=0.1).fit(table[NAMES].values, table["y"].values)
    expected = direct_predict(model, X, y, table[NAMES].compute())
    np.testing.assert_allclose(model.predict(table[NAMES]), expected, atol=1e-7)


@pytest.mark.parametrize("broadcast", [False, pytest.param(True, marks=pytest.mark.soak)])
def test_a_merge_that_dask_plans_anew_for_each_selection_of_columns(tmp_path, broadcast):
    dd.from_pandas(TABLE, 6).to_parquet(tmp_path)
    stored, keys = dd.read_parquet(tmp_path), dd.from_pandas(pd.DataFrame({"key": range(5)}), 2)
    table = stored.merge(keys, on="key", broadcast=broadcast, shuffle_method="tasks")
    model = check_fit(table[NAMES], table["y"])
    with pytest.raises(ValueError, match="different numbers of partitions"):
        KRR("rbf").fit(table[NAMES].values, table["y"].values)
    with pytest.raises(ValueError, match="depends on which columns are selected"):
        model.predict(table[NAMES])


@pytest.mark.soak
def test_a_sort_that_dask_plans_anew_is_refused(tmp_path):
    dd.from_pandas(TABLE, 6).to_parquet(tmp_path)
    table = dd.read_parquet(tmp_path).set_index("id", shuffle_method="tasks")
    with pytest.raises(ValueError, match="different numbers of partitions"):
        KRR("rbf").fit(table[NAMES].values, table["y"].values)
    check_fit(table[NAMES], table["y"])


QUERIES = {
    "value_counts": lambda t: (
        t.select(pl.struct(pl.all()).alias("row").value_counts()).unnest("row").unnest("row")
    ),
    "union": lambda t: pl.union([t.filter(pl.col("key") == k) for k in range(5)]),
    "top_k": lambda t: t.top_k(36, by="key"),
    "group_by": lambda t: t.group_by("id").mean(),
    "unique": lambda t: t.unique(),
    "join": lambda t: t.join(pl.LazyFrame({"key": range(5)}), on="key"),
}


@pytest.mark.parametrize("name", QUERIES)
def test_polars_queries_are_collected_together(name):
    table = QUERIES[name](pl.LazyFrame(TABLE))
    check_fit(table.select(NAMES), table.select("y"))


def test_a_column_that_names_the_groups_stays_with_its_polars_rows():
    table = pl.LazyFrame(TABLE).unique()
    model = KRR(alpha=0.1, bandwidth=1.5).fit(table.select(NAMES), table.select("y"), groups="a")
    np.testing.assert_allclose(model.predict(X).ravel(), direct_predict(model, X, y, X), atol=1e-7)


@pytest.mark.parametrize(
    "mix",
    [
        lambda t: t.select(pl.struct(pl.all()).shuffle().alias("row")).unnest("row"),
        lambda t: t.select(pl.all().shuffle()),
    ],
)
def test_a_polars_query_is_refused_only_if_its_rows_do_not_line_up(mix):
    table = pl.LazyFrame(TABLE)
    model = check_fit(table.sort("id", descending=True).select(NAMES), y[np.argsort(-MIXED)])
    np.testing.assert_allclose(
        model.predict(table.unique(maintain_order=True).select(NAMES)), model.predict(X)
    )
    mixed = mix(table)
    for call, *arguments in [
        (KRR("rbf").fit, mixed.select(NAMES), mixed.select("y")),
        (KRR("rbf").fit, mixed.select(NAMES), y),
        (model.predict, mixed.select(NAMES)),
    ]:
        with pytest.raises(ValueError, match=r"table.collect\(\)"):
            call(*arguments)


def test_a_pandas_index_in_another_order_is_never_passed_over():
    one, other = TABLE.iloc[MIXED], TABLE.iloc[::-1]
    with pytest.raises(ValueError, match=r"different orders.* y.loc\[X.index\]"):
        KRR("rbf").fit(one[NAMES], other["y"])
    with pytest.raises(ValueError, match="different orders"):
        KRR("rbf").fit(X[MIXED], one["y"], other["key"])
    check_fit(one[NAMES], other["y"].loc[one.index])
    check_fit(TABLE[NAMES].set_axis(ROWS + 100), TABLE["y"])


def in_dask(value, count=3):
    return dd.from_pandas(value, count, sort=False)


@pytest.mark.parametrize("theirs", [lambda v: v, in_dask], ids=["pandas", "dask"])
@pytest.mark.parametrize("ours", [lambda v: v, lambda v: in_dask(v, 2)], ids=["pandas", "dask"])
def test_rows_that_were_sorted_apart_are_refused_everywhere(ours, theirs):
    model, by_id = KRR("rbf").fit(X, y), TABLE.sort_values("id")
    features, aligned, unsorted = ours(by_id[NAMES]), theirs(by_id["y"]), theirs(TABLE["key"])
    for call in [
        lambda: KRR("rbf").fit(features, unsorted),
        lambda: KRR("rbf").fit(features, aligned, unsorted),
        lambda: KRR("rbf").fit(features, aligned, groups=unsorted),
        lambda: KRR("rbf").fit(features, aligned, time=unsorted),
        lambda: KRR("rbf").fit(X, y, X_val=features, y_val=unsorted),
        lambda: model.score(features, unsorted),
    ]:
        with pytest.raises(ValueError, match="same index in different orders"):
            call()
    check_fit(features, aligned)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (pd.Index(ROWS, "int32"), pd.Index(ROWS, "float64")),
        (pd.Index(ROWS.astype(str), object), pd.CategoricalIndex(ROWS.astype(str))),
        (pd.Index(ROWS.astype("M8[s]")), pd.Index(ROWS.astype("M8[s]")).as_unit("ns")),
        (pd.Index(ROWS % 12), pd.Index(ROWS % 12)),
        (TABLE.set_index(["id", "key"]).index, TABLE.set_index(["key", "id"]).index),
    ],
)
def test_indexes_are_compared_by_their_values(ours, theirs):
    features, targets = TABLE[NAMES].set_axis(ours), TABLE["y"].set_axis(theirs)
    check_fit(features, targets)
    with pytest.raises(ValueError, match="different orders"):
        KRR("rbf").fit(features.iloc[MIXED], targets)


def test_a_split_table_may_have_lost_its_index():
    train, _ = train_test_split(TABLE, random_state=0)
    features = pd.DataFrame(train[NAMES].to_numpy(), columns=NAMES)
    assert KRR("rbf").fit(features, train["y"]).score(train[NAMES], train["y"]) > 0.9


def test_files_that_each_count_from_0_may_be_cut_at_other_rows():
    def files(value, cut):
        parts = value[:cut].reset_index(drop=True), value[cut:].reset_index(drop=True)
        return dd.from_delayed([dask.delayed(part) for part in parts], value[:0])

    check_fit(files(TABLE[NAMES], 10), files(TABLE["y"], 26))


def test_the_index_of_a_dask_frame_may_be_its_time():
    table = in_dask(TABLE)
    model = KRR("rbf", alpha=0.1).fit(table[NAMES], table["y"], time=table.index)
    np.testing.assert_allclose(model.predict(X), direct_predict(model, X, y, X), atol=1e-7)


@pytest.mark.parametrize("columns", [NAMES, [*NAMES, "label"]])
def test_comparing_indexes_takes_no_further_read(columns):
    table, reads = TABLE.assign(label=np.where(ROWS % 2, "odd", "even")), []

    def read(rows):
        reads.append(rows)
        return table[columns].iloc[rows]

    def count_reads(targets):
        reads.clear()
        features = dd.from_map(read, [ROWS[:20], ROWS[20:]], meta=table[columns][:0])
        with dask.config.set(scheduler="synchronous"):
            KRR("rbf").fit(features, targets).score(features, targets)
        return len(reads)

    assert 0 < count_reads(table["y"]) == count_reads(y)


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
            KRR("rbf").fit(along(X, ours), along(y, theirs))
    check_fit(along(X, MIXED // 2), along(y, MIXED // 2))
    with pytest.warns(UserWarning, match="matched by position"):  # tomorrow's value as the target
        check_fit(along(X, ROWS), along(y, ROWS + 1))


def test_a_data_array_with_its_features_first_gets_a_hint():
    features = along(X).assign_coords(feature=NAMES)
    model = KRR("rbf").fit(features, y)
    for call, *arguments in [
        (KRR("rbf").fit, features.T, y),
        (KRR("rbf").fit, features.T, along(y)),
        (in_one_row_order, [features[:3].T, along(y)[:3]]),
        (model.predict, features.T),
        (model.predict, features[:3].T),
    ]:
        with pytest.raises(ValueError, match=r"pass X.transpose\('trip', ...\)"):
            call(*arguments)
