import csv
import os

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray
from table_helpers import save

from krr_dask.tables.store.predictions import PredictionBatch, write_predictions

FORMATS = ["csv", "parquet", "zarr"]


def batches(values):
    """Five rows, of which the first and the fourth have no prediction."""
    yield PredictionBatch(np.empty(0), np.array([False]), {"id": pa.array(["001"])})
    yield PredictionBatch(values[:2], None, {"id": pa.array(["002", "003"])})
    yield PredictionBatch(values[2:], np.array([False, True]), {"id": pa.array(["004", "005"])})


def read(path):
    if path.suffix == ".zarr":
        frame = xarray.open_zarr(path).load()
        values = zip(frame.prediction.values.tolist(), frame.valid.values, strict=True)
        return frame.id.values.tolist(), [value if valid else None for value, valid in values]
    if path.suffix == ".csv":
        options = pa.csv.ConvertOptions(column_types={"id": pa.string()}, strings_can_be_null=True)
        return tuple(pa.csv.read_csv(path, convert_options=options).to_pydict().values())
    return tuple(pq.read_table(path).to_pydict().values())


@pytest.mark.parametrize("ending", FORMATS)
@pytest.mark.parametrize(
    "values", [[0.1 + 0.2, -1e-300, 3.0], ["cat", "dög", "cat"], [True, False, True], [7, 0, -1]]
)
def test_every_input_row_is_written_in_order(tmp_path, ending, values):
    path = tmp_path / f"out.{ending}"
    assert write_predictions(path, batches(np.array(values)), chunk_rows=2) == 5
    assert read(path) == (["001", "002", "003", "004", "005"], [None, *values[:2], None, values[2]])


def test_several_targets(tmp_path):
    values = np.arange(6.0).reshape(3, 2)
    write_predictions(tmp_path / "out.csv", batches(values))
    write_predictions(tmp_path / "out.zarr", batches(values))
    frame = pd.read_csv(tmp_path / "out.csv").dropna()
    np.testing.assert_array_equal(frame[["prediction_0", "prediction_1"]], values)
    np.testing.assert_array_equal(
        xarray.open_zarr(tmp_path / "out.zarr").prediction[[1, 2, 4]], values
    )


def test_a_row_without_ids_or_prediction_is_no_empty_line(tmp_path):
    write_predictions(tmp_path / "out.csv", [PredictionBatch(np.ones(1), np.array([False, True]))])
    np.testing.assert_array_equal(pd.read_csv(tmp_path / "out.csv").prediction, [np.nan, 1])


@pytest.mark.parametrize("ending", FORMATS)
def test_a_failure_keeps_the_earlier_output_and_a_rerun_replaces_it(tmp_path, ending):
    def failing():
        yield from batches(np.zeros(3))
        raise RuntimeError("the model failed")

    path = tmp_path / f"out.{ending}"
    write_predictions(path, batches(np.ones(3)))
    before = sorted(os.listdir(tmp_path))
    with pytest.raises(RuntimeError, match="the model failed"):
        write_predictions(path, failing())
    assert (read(path)[1][1], sorted(os.listdir(tmp_path))) == (1, before)
    write_predictions(path, batches(np.full(3, 2.0)))
    assert read(path)[1][1] == 2


def test_other_files_are_left_alone(tmp_path):
    for name in ("edited.csv", "derived.parquet"):
        write_predictions(tmp_path / name, batches(np.ones(3)))
    pq.write_table(pq.read_table(tmp_path / "derived.parquet"), tmp_path / "derived.parquet")
    for name in ("edited.csv", "mine.csv", "mine.parquet", "mine.zarr/notes"):
        save(tmp_path / name, "id,prediction\n1,2\n")
    for name in ("edited.csv", "derived.parquet", "mine.csv", "mine.parquet", "mine.zarr"):
        with pytest.raises(FileExistsError, match="left alone"):
            write_predictions(tmp_path / name, batches(np.ones(3)))


def test_no_text_becomes_a_formula(tmp_path):
    ids = {"=name": pa.array(["@SUM(A1)", " =1+1", "-5", 'a",=1'])}
    labels = np.array(["+x", "-2+3", "\t=1", "fine"])
    write_predictions(tmp_path / "out.csv", [PredictionBatch(labels, ids=ids)])
    assert list(csv.reader((tmp_path / "out.csv").read_text().splitlines())) == [
        ["'=name", "prediction"],
        ["'@SUM(A1)", "'+x"],
        ["' =1+1", "'-2+3"],
        ["-5", "'\t=1"],
        ['a",=1', "fine"],
    ]


@pytest.mark.parametrize(
    ("name", "id_name", "message"),
    [("o.xlsx", "id", "must end in"), ("o.csv", "prediction", "named"), ("o.zarr", "../x", "Zarr")],
)
def test_bad_names_are_refused(tmp_path, name, id_name, message):
    with pytest.raises(ValueError, match=message):
        write_predictions(tmp_path / name, [PredictionBatch(np.ones(1), ids={id_name: ["a"]})])
    assert os.listdir(tmp_path) == []
