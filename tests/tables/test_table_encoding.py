"""A stored encoding, applied to new tables."""

import json

import numpy as np
import pandas as pd
import pytest
from table_helpers import contents, ingest_text, run_ingest, save

from krr_dask.features.encoding import Encoding
from krr_dask.features.parse.timestamps import calendar_features
from krr_dask.tables import open_dataset, open_tables


@pytest.fixture
def encoding(tmp_path):
    ingest_text(tmp_path, "x,c,y\n1,b,cat\n2,a,dog\n", "--no-keep-missing", "--no-keep-unseen")
    return Encoding.from_dict(
        json.loads(json.dumps(open_dataset(tmp_path / "s").encoding.to_dict()))
    )


@pytest.mark.parametrize(
    ("values", "flags", "classes", "y"),
    [
        (("dog", "cat"), [], ["cat", "dog"], [1, 0]),
        (("TRUE", "False"), [], [False, True], [1, 0]),
        (("07", "3"), ["--categorical", "y"], ["07", "3"], [0, 1]),
        (("07", "3"), [], None, [7, 3]),
    ],
)
def test_target_is_numbers_or_labels(tmp_path, values, flags, classes, y):
    result, columns = ingest_text(tmp_path, "x,y\n1,{}\n2,{}\n".format(*values), *flags)
    assert (json.loads(json.dumps(result))["classes"], columns["y"]) == (classes, y)


def test_a_test_set_takes_the_training_encoding(tmp_path, encoding):
    test = save(tmp_path / "test.csv", "Y,C,X\ndog,b,5\ndog,new,6\nbird,b,7\n")
    command = (test, tmp_path / "test", "--like", tmp_path / "s")
    with pytest.raises(ValueError, match="row 3, column 'c': 'new' is an unseen category"):
        run_ingest(*command)
    dropped = run_ingest(*command, "--max-dropped", "0.7")["dropped"]
    assert dropped == {"c: an unseen category": 1, "y: an unseen category": 1}
    assert contents(tmp_path / "test") == {"x": [5], "c=a": [0], "c=b": [1], "y": [1]}


def test_no_row_vanishes_and_ids_stay_as_written(tmp_path, encoding):
    save(tmp_path / "new/1.csv", "id,c,x\n007,a,1\n1e3,new,2\n009,a\nNA,b,\n1.50,b,5\n")
    pd.DataFrame({"x": [6], "c": ["a"], "id": [12]}).to_parquet(tmp_path / "new/2.parquet")
    tables = open_tables(tmp_path / "new", expected=encoding.column_names)
    batches = list(encoding.encode(tables, ids=["id"], strict=False, batch_cells=6))
    ids = [value for batch in batches for value in batch.ids["id"].to_pylist()]
    assert ids == ["007", "1e3", None, "NA", "1.50", "12"]
    assert np.concatenate([batch.valid for batch in batches]).tolist() == [1, 0, 0, 0, 1, 1]
    assert np.vstack([batch.X for batch in batches]).tolist() == [[1, 1, 0], [5, 0, 1], [6, 1, 0]]
    assert sum(batch.invalid.total() for batch in batches) == 3


def test_a_missing_value_in_a_table_of_one_column_is_a_row(tmp_path):
    tables = open_tables(save(tmp_path / "t.csv", 'x\n1\n""\n3\n'))
    (batch,) = Encoding.of_numbers(["x"]).encode(tables, strict=False)
    assert batch.valid.tolist() == [True, False, True]


def test_one_column_does_not_stand_in_for_two(tmp_path):
    with pytest.raises(ValueError, match="only one column for both 'x' and 'X'"):
        Encoding.of_numbers("xX").encode(open_tables(save(tmp_path / "t.csv", "x\n1\n")))


def test_a_newer_encoding_is_refused(encoding):
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        Encoding.from_dict(encoding.to_dict() | {"version": 99})


@pytest.mark.parametrize("days", [400, 40_000])
def test_calendar_features_agree_with_pandas(days):
    microseconds = np.random.default_rng(0).integers(-days, days, 2000) * 86_399_123_457
    times = pd.DatetimeIndex(microseconds.astype("datetime64[us]"))
    hours = (times - times.normalize()) / pd.Timedelta(hours=1)
    expected = [times.year, times.month, times.day, times.day_of_week, hours]
    np.testing.assert_allclose(calendar_features(times.to_numpy()), expected, rtol=1e-14)
