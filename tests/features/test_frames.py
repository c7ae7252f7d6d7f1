"""Frames with text, dates and gaps, through the encoder."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from krr_dask import KRR, KRRCV, KRRClassifier
from krr_dask.data.frames.table import Frame
from krr_dask.features.frames.fitting import fit_encoding
from krr_dask.tables import ingest, open_dataset
from raw_tables import orders, rmse

X, y = orders()
X_new, y_new = orders(200, seed=1)
CONTAINERS = {
    "polars": pl.from_pandas,
    "polars-lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": pa.Table.from_pandas,
    "dask": lambda frame: dd.from_pandas(frame, npartitions=7),
    "categories": lambda frame: frame.astype({"shop": "category", "colour": "category"}),
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow-backed": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object),
    "all-text": lambda frame: frame.astype(str),
}


@pytest.fixture(scope="module")
def model():
    return KRR("rbf", alpha=0.1).fit(X, y)


def features(frame):
    fitted = KRR("rbf").fit(frame, np.arange(len(frame), dtype=float))
    return dict(
        zip(
            fitted.features_.get_feature_names_out(),
            fitted.features_.transform(frame).T,
            strict=True,
        )
    )


def test_a_frame_gives_the_features_that_its_file_gives(model, tmp_path):
    X.assign(cost=y).to_csv(tmp_path / "orders.csv", index=False)
    ingest(tmp_path / "orders.csv", tmp_path / "orders.zarr", target="cost", keep_missing=True)
    dataset = open_dataset(tmp_path / "orders.zarr")
    assert list(model.features_.get_feature_names_out()) == dataset.feature_names
    np.testing.assert_allclose(model.features_.transform(X), dataset.X, atol=1e-6)
    assert list(model.feature_names_in_) == list(X) and model.n_features_in_ == 6
    assert model.feature_importances_.shape == (6,)


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_every_kind_of_frame_gives_the_same_model(model, container):
    other = KRR("rbf", alpha=0.1).fit(container(X), y.to_numpy())
    for fitted in (model, other):
        np.testing.assert_allclose(
            fitted.predict(container(X_new)), model.predict(X_new), atol=1e-6
        )


def test_a_lazy_frame_stays_lazy_and_its_kinds_come_from_more_than_one_partition(model):
    parts = [X[:0], X[:1].assign(weight=np.nan), X[1:]]
    other = KRR("rbf", alpha=0.1).fit(
        dd.from_map(lambda k: parts[k], range(3), meta=X[:0]), y.to_numpy()
    )
    assert list(other.features_.get_feature_names_out()) == list(
        model.features_.get_feature_names_out()
    )
    lazy = dd.from_pandas(X_new, npartitions=3)
    for found in (
        other.predict(lazy),
        other.predict_interval(lazy),
        other.features_.transform(lazy),
    ):
        assert isinstance(found, da.Array) and len(found.compute()) == 200


def test_every_estimator_takes_a_frame_and_a_validation_frame():
    assert KRRCV().fit(X, y).score(X_new, y_new) > 0.6
    labels, new_labels = (np.where(each > 1, "dear", "cheap") for each in (y, y_new))
    classifier = KRRClassifier("rbf", alpha=0.1).fit(X, labels, X_val=X_new, y_val=new_labels)
    assert classifier.history_[-1]["validation_score"] == classifier.score(X_new, new_labels) > 0.7


def test_columns_are_matched_by_name_and_a_plain_array_by_position(model):
    expected = model.predict(X_new)
    np.testing.assert_array_equal(model.predict(X_new[X.columns[::-1]].assign(note="x")), expected)
    np.testing.assert_array_equal(model.predict(X_new.to_numpy()), expected)
    assert model.predict(X_new[:0]).shape == (0,)
    with pytest.raises(ValueError, match="no column 'colour', 'shop'"):
        model.predict(X_new.drop(columns=["shop", "colour"]))


def test_numbers_with_gaps_are_filled_and_marked():
    found = features(pd.DataFrame({"a": [1.0, np.nan, 5.0], "b": ["7.5", "?", "1.5"]}))
    assert {name: values.tolist() for name, values in found.items()} == {
        "a": [1, 3, 5],
        "a.missing": [0, 1, 0],
        "b": [7.5, 4.5, 1.5],
        "b.missing": [0, 1, 0],
    }


def test_text_that_is_not_all_numbers_holds_labels():
    frame = pd.DataFrame(
        {
            "x": [0.5, 1, 2, 3],
            "rooms": ["10", "7", "10", "7"],
            "jobs": ["1", "2", ">4", "never"],
            "band": pd.cut([1, 2, 3, 4], 2),
            "mixed": [1, "a", 2.5, None],
        }
    )
    names = list(features(frame))
    assert {"rooms", "jobs=never", "band=(2.5, 4.0]", "mixed=a", "mixed=<missing>"} <= {*names}


def test_the_hour_is_that_of_the_columns_own_zone():
    times = pd.Series(pd.to_datetime(["2024-03-01 09:00", "2024-07-01 17:30"]))
    found = features(pd.DataFrame({"at": times.dt.tz_localize("America/New_York")}))
    assert found["at.hour"].tolist() == [9, 17.5]


def test_ids_free_text_and_empty_columns_are_left_out_with_warnings(model):
    extra = {
        "order": [f"A-{k}" for k in range(600)],
        "order_id": np.arange(600) * 7,
        "remark": [f"the parcel number {k // 3 * 2 + k % 2} came late and wet" for k in range(600)],
        "nothing": np.nan,
    }
    with pytest.warns(UserWarning, match="left out") as caught:
        other = KRR("rbf", alpha=0.1).fit(X.assign(**extra), y)
    assert [str(each.message).split("'")[1] for each in caught] == list(extra)
    np.testing.assert_array_equal(other.predict(X_new), model.predict(X_new))
    assert not other.feature_importances_[6:].any() and other.n_features_in_ == 10


def test_a_change_of_kind_is_refused_with_every_other_problem(model):
    changed = X_new.assign(size="large", colour=1.5, placed=7.0, weight=X_new.placed)
    with pytest.raises(ValueError, match="There are 4 problems") as refusal:
        model.predict(changed)
    assert all(f"'{name}'" in str(refusal.value) for name in ("size", "colour", "placed", "weight"))
    assert "--" not in str(refusal.value)


def test_a_fit_lists_the_problems_of_all_partitions():
    frame = X.assign(size=X["size"].astype(str))
    frame.loc[500, "size"], frame.loc[300, "weight"] = "12 kg", np.inf
    with pytest.raises(ValueError, match=r"2 problems.*partition 5, row 0, column 'size': '12 kg'"):
        fit_encoding(Frame(dd.from_pandas(frame, npartitions=6), "X"), 0, head_rows=50)


def test_many_levels_cost_a_fixed_number_of_features_with_any_kernel():
    widths = set()
    for n_shops in (150, 250):
        frame, target = orders(700, n_shops=n_shops)
        fitted = KRR("rbf", alpha=0.3).fit(frame[["size", "shop"]], target)
        widths.add(fitted.features_.transform(frame).shape[1])
        assert rmse(fitted.predict(frame), target) < target.std()
    assert widths == {1 + 16 + 1 + 2}
