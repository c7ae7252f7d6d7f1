"""A column of weights, from a table to a dataset."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from krr_dask.tables import ReadOptions, ingest, open_dataset, write_dataset
from krr_dask.tables.read.files import list_sources
from krr_dask.tables.table import open_like

TESTS = Path(__file__).parents[1]
TABLE = pd.DataFrame(
    {
        "age": [20.5, 31, 42, 53, 64, 75],
        "Years": [1, 0.5, 0.25, 2, 1, 0.75],
        "car": list("ababab"),
        "rate": [0, 2, 0, 0.5, 1, 4],
    }
)


@pytest.fixture
def ingested(tmp_path):
    def run(table=TABLE, header=True, **given):
        table.to_csv(tmp_path / "t.csv", index=False, header=header)
        usual = {} if "encoding" in given else {"target": "rate", "weight": "years"}
        run.summary = ingest(tmp_path / "t.csv", tmp_path / "data", **usual | given)
        return open_dataset(tmp_path / "data")

    return run


def test_the_weights_are_stored_and_are_no_feature(ingested, tmp_path):
    data = ingested()
    assert data.feature_names == ["age", "car=a", "car=b"]
    assert data.weight_name == ingested.summary["weight"] == "Years"
    np.testing.assert_array_equal(data.weights, TABLE["Years"])
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "data")["sample_weight"], TABLE["Years"])
    np.testing.assert_array_equal(
        ingested(TABLE[::-1], encoding=data.encoding).weights, TABLE["Years"][::-1]
    )


def test_the_fingerprint_follows_the_weights(ingested, tmp_path):
    first = ingested().fingerprint
    assert ingested().fingerprint == first
    assert ingested(TABLE.assign(Years=2 * TABLE["Years"])).fingerprint != first
    assert ingested().fingerprint == first
    plain = ingested(weight=None, exclude=["Years"])
    assert plain.weights is None and plain.fingerprint != first
    assert set(xr.open_zarr(tmp_path / "data")) == {"X", "y"}
    assert "weight" not in plain.encoding.to_dict()


def test_rows_of_no_weight_count_for_nothing_whatever_they_hold(ingested):
    expected = ingested().fingerprint
    others = pd.DataFrame({"age": [1e3, None], "Years": 0, "car": "c", "rate": [np.inf, None]})
    assert ingested(pd.concat([others, TABLE])).fingerprint == expected
    assert ingested.summary["dropped"] == {"a weight of 0": 2}
    with pytest.raises(ValueError, match="No row is valid: a weight of 0"):
        ingested(TABLE.assign(Years=0))


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("", "the value is missing"),
        ("-1", "'-1' is not a weight"),
        ("inf", "'inf' is not a weight"),
        ("long", "'long' is not a weight"),
    ],
)
def test_a_bad_weight_makes_its_row_invalid(ingested, value, cause):
    table = TABLE.astype({"Years": object})
    table.loc[2, "Years"] = value
    with pytest.raises(ValueError, match=f"row 4, column 'Years': {cause}") as refusal:
        ingested(table)
    assert str(refusal.value).endswith("add: --max-dropped 0.17")
    np.testing.assert_array_equal(ingested(table, max_dropped=0.17).y, TABLE["rate"].drop(2))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"weight": "RATE"}, "cannot also be the weight"),
        ({"features": ["age", "years"]}, "weight 'Years' cannot also be"),
        ({"weight": "yeras"}, "no column 'yeras'"),
        ({"weight": "car"}, "'a' is not a weight"),
    ],
)
def test_a_column_that_cannot_be_the_weight(ingested, given, message):
    with pytest.raises(ValueError, match=message):
        ingested(**given)


def test_a_file_without_a_header_may_lack_the_target_and_the_weight(ingested, tmp_path):
    options = ReadOptions(no_header=True)
    data = ingested(header=False, target="column_4", weight="column_2", options=options)
    TABLE[["age", "car"]].to_csv(tmp_path / "new.csv", index=False, header=False)
    tables = open_like(data.encoding, list_sources(tmp_path / "new.csv", None), ReadOptions())
    (batch,) = data.encoding.encode(tables)
    np.testing.assert_array_equal(batch.X, data.X)


def test_a_stored_dataset_of_version_2(ingested, tmp_path):
    stored = open_dataset(TESTS / "fixtures/dataset-v2")
    np.testing.assert_array_equal(stored.weights, TABLE["Years"])
    np.testing.assert_array_equal(stored.y, TABLE["rate"])
    assert stored.weight_name == "Years" and stored.fingerprint == ingested().fingerprint
    # An earlier release would ignore the weights, so it must refuse the dataset.
    root = json.loads((tmp_path / "data/zarr.json").read_text())
    assert root["attributes"]["krr_dask"]["version"] == 2


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_version_1_has_no_weights_whatever_was_added_to_it(tmp_path):
    shutil.unpack_archive(TESTS / "released/fixtures/67a805d/prices.zarr.zip", tmp_path / "data")
    before = open_dataset(tmp_path / "data")
    zarr.create_array(tmp_path / "data/sample_weight", data=np.ones(len(before.X)))
    zarr.consolidate_metadata(tmp_path / "data")
    after = open_dataset(tmp_path / "data")
    assert after.weights is None and after.fingerprint == before.fingerprint


def test_batches_with_weights(tmp_path):
    X, y, weights = np.eye(5), np.arange(5), np.arange(5) / 2
    batches = [(X[:3], y[:3], weights[:3]), (X[3:], y[3:], weights[3:])]
    data = write_dataset(tmp_path / "data", batches, chunk_rows=2)
    assert data.weights.chunks == data.y.chunks
    np.testing.assert_array_equal(data.weights, weights)
    for bad, message in [
        ([(X, y, -weights)], "negative at row 1"),
        ([(X, y, weights[:2])], "weights of shape"),
        ([(X, y, weights), (X, y)], "Either all batches"),
    ]:
        with pytest.raises(ValueError, match=message):
            write_dataset(tmp_path / "data", bad)
