"""Arrow, Polars, torch, decimals and masks: read as pandas frames are, or refused as they are."""

from datetime import date, datetime, timedelta
from decimal import Decimal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from krr_dask import KRR, KRRClassifier
from krr_dask.data.inputs import as_features
from oracle import direct_predict, make_data

X, y = make_data(40)
X = X.round(3)
COLUMNS = dict(zip("abc", X.T, strict=True))
DECIMALS = COLUMNS | {"b": [Decimal(f"{value:.3f}") for value in X[:, 1]]}


def lazy_objects(columns):
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(pd.DataFrame(columns), 2)


TABLES = {
    "pandas": pd.DataFrame,
    "pandas on arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "dask": lazy_objects,
    "arrow": pa.table,
    "arrow batch": pa.record_batch,
    "polars": pl.DataFrame,
    "lazy polars": pl.LazyFrame,
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", TABLES)
def test_a_table_with_decimals_is_fitted_and_matched_by_name(kind):
    table = TABLES[kind]
    model = KRR("rbf", alpha=0.1).fit(table(DECIMALS), table({"y": y}))
    assert model.feature_names_in_.tolist() == ["a", "b", "c"]
    predicted = np.asarray(model.predict(table({name: DECIMALS[name] for name in "cab"})))
    np.testing.assert_allclose(predicted[:, 0], direct_predict(model, X, y, X), atol=1e-7)
    with pytest.raises(ValueError, match=r"Missing: \['c'\]. Unseen at fit time: \['d'\]"):
        model.predict(table(dict(zip("abd", X.T, strict=True))))


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("value", ["7", date(2024, 3, 1), datetime(2024, 3, 1), timedelta(1)])
def test_a_column_that_is_not_numbers_is_encoded_in_X_and_named_in_y(kind, value):
    table = TABLES[kind](COLUMNS | {"d": [value] * 40})
    model = KRR("rbf", alpha=0.1).fit(table, y)
    assert model.features_.get_feature_names_out()[3].startswith("d")
    np.testing.assert_allclose(
        model.predict(table), KRR("rbf", alpha=0.1).fit(X, y).predict(X), atol=1e-7
    )
    with pytest.raises(ValueError, match=r"Column 'd' of y holds .* not numbers"):
        KRR("rbf").fit(X, table)


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("value", [Decimal(1), True, 1])
def test_a_gap_is_filled_and_marked_unless_the_model_knows_none(kind, value):
    table = TABLES[kind](COLUMNS | {"d": [value] * 39 + [None]})
    features = np.asarray(KRR("rbf").fit(table, y).features_.transform(table))
    np.testing.assert_array_equal(features[:, 3:], np.c_[np.ones(40), np.arange(40) == 39])
    with pytest.raises(ValueError, match=r"NaN at row 39, column 3 \('d'\)"):
        np.asarray(KRR("rbf").fit(TABLES[kind](COLUMNS | {"d": [value] * 40}), y).predict(table))


def test_polars_series_as_targets_labels_and_rows():
    with pytest.raises(ValueError, match="Column 'day' of y holds Date"):
        KRR("rbf").fit(X, pl.Series("day", [date(2024, 3, 1)] * 40))
    model = KRR("rbf", alpha=0.1).fit(pl.Series(X), pl.Series(DECIMALS["b"]))
    np.testing.assert_allclose(model.predict(X), direct_predict(model, X, X[:, 1], X), atol=1e-7)
    words = np.where(y > 0, "up", "down")
    assert KRRClassifier(bandwidth=0.1).fit(X, pl.Series(words)).score(X, words) == 1


def test_a_partition_with_its_columns_in_another_order_is_matched_by_name():
    def lazy(second):
        parts = [table[:25], second]
        return dd.from_delayed(list(map(dask.delayed, parts)), table[:0], verify_meta=False)

    table = pd.DataFrame(COLUMNS)
    np.testing.assert_array_equal(as_features(lazy(table[25:][["c", "a", "b"]])), X)
    with pytest.raises(ValueError, match=r"a partition of X .* Missing: \['c'\]"):
        KRR("rbf").fit(lazy(table[25:].rename(columns={"c": "d"})), y)


@pytest.mark.parametrize("wrap", [np.ma.array, lambda a: da.from_array(a, 15)], ids=["", "lazy"])
@pytest.mark.parametrize("classes", [(0, 1), (0.0, 1.0), ("a", "b")])
def test_a_masked_label_is_refused_with_its_row(wrap, classes):
    labels = np.where(y > 0, *classes)
    model = KRRClassifier(bandwidth=0.1).fit(X, wrap(np.ma.array(labels, mask=False)))
    assert model.classes_.tolist() == list(classes) and model.score(X, labels) == 1
    for call in (model.score, model.fit):
        with pytest.raises(ValueError, match="missing label at row 33"):
            call(X, wrap(np.ma.array(labels, mask=np.arange(40) == 33)))


def test_torch_tensors():
    torch = pytest.importorskip("torch")
    np.testing.assert_array_equal(as_features(torch.tensor(X).requires_grad_()), X)
    halves = torch.tensor([[0.5, -3.0]], dtype=torch.bfloat16)
    assert as_features(halves).tolist() == [[0.5, -3.0]]
