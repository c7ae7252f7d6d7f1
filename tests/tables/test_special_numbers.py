"""Numbers that are not plain quantities: limits, sentinels and the numbers of places."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from table_helpers import encode_text, ingest_text, read_like, save

from krr_dask.features.encoding import Encoding
from krr_dask.jobs.intake import Intake, encoded_rows
from krr_dask.tables import open_dataset, open_tables
from krr_dask.tables.read import csv_file


def table(values, name="x"):
    return pd.DataFrame({name: values, "y": 1}).to_csv(index=False)


def test_a_censored_number_keeps_its_limit_and_gets_a_mark(tmp_path):
    text = table(["<0.5", "0.7", "", "< 0.2", ">9", "≤1", "2.6"])
    columns = ingest_text(tmp_path, text, "--keep-missing")[1]
    assert columns.pop("x") == pytest.approx([0.5, 0.7, 14 / 6, 0.2, 9, 1, 2.6])
    assert columns == {
        "x.below": [1, 0, 0, 1, 0, 1, 0],
        "x.above": [0, 0, 0, 0, 1, 0, 0],
        "x.missing": [0, 0, 1, 0, 0, 0, 0],
        "y": [1] * 7,
    }
    assert open_dataset(tmp_path / "s").encoding.to_dict()["version"] == 3
    columns = read_like(tmp_path, "x;z\n>=7,5;0\n0,5;0\n")[1]
    assert (columns["x"], columns["x.above"]) == ([7.5, 0.5], [1, 0])
    assert read_like(tmp_path, pd.DataFrame({"x": [0.5]}).to_parquet())[1]["x.below"] == [0]


@pytest.mark.parametrize(
    ("values", "numbers"),
    [
        (["<0.1", "<0.2", "<0.5", "<0.5", "0.7"], [0.1, 0.2, 0.5, 0.5, 0.7]),
        (["<$5", "$7.50", "$8"], [5, 7.5, 8]),
        (["<1%", "50%", "25%"], [0.01, 0.5, 0.25]),
        (["<-20", "3", "4"], [-20, 3, 4]),
    ],
)
def test_forms_of_limits(tmp_path, values, numbers):
    columns = encode_text(tmp_path, table(values))[1]
    assert (columns["x"], columns["x.below"]) == (numbers, [v[0] == "<" for v in values])


@pytest.mark.parametrize("labels", [["<18", "18-64", ">64"], ["<30", ">30"], ["<=50K", ">50K"]])
def test_ranges_stay_categories(tmp_path, labels):
    assert f"x={labels[0]}" in encode_text(tmp_path, table(labels))[1]


@pytest.mark.parametrize("flags", ["", "--drop-invalid", "--keep-missing", "--min-category-rows=2"])
def test_a_limit_may_first_appear_late(tmp_path, monkeypatch, flags):
    monkeypatch.setattr(csv_file, "HEAD_BYTES", 64)
    monkeypatch.setattr(csv_file, "BLOCK_BYTES", 64)
    columns = ingest_text(tmp_path, table(["1.5"] * 99 + ["<0.5"]), *flags.split())[1]
    assert columns == {"x": [1.5] * 99 + [0.5], "x.below": [0] * 99 + [1], "y": [1] * 100}


def test_a_limit_that_has_no_mark_is_not_read_as_a_number(tmp_path):
    ingest_text(tmp_path, table(["<0.5", "0.7"]))
    with pytest.raises(
        ValueError, match="'>9' is a limit, of a kind that the training rows do not"
    ):
        read_like(tmp_path, "x\n>9\n")


def test_a_limit_may_be_named_as_no_value(tmp_path):
    text = table(["<0.5", "1.5", "2.5"])
    columns = ingest_text(tmp_path, text, "--keep-missing", "--missing", "<0.5")[1]
    assert columns == {"x": [2, 1.5, 2.5], "x.missing": [1, 0, 0], "y": [1] * 3}


def test_a_censored_target_keeps_its_limit_with_a_warning(tmp_path):
    result, columns = ingest_text(tmp_path, "x,y\n1,<0.5\n2,0.7\n")
    assert columns["y"] == [0.5, 0.7] and "the target 'y' has limits" in result["notes"][0]


@pytest.mark.parametrize(
    ("sentinel", "low", "high"),
    [
        (-200, 2, 1500),
        (-200, -30, 45),
        (-999, -150, 150),
        (-9999, 0, 1e6),
        (9999, 0, 2000),
        (-999.9, 0, 1),
    ],
)
def test_a_sentinel_draws_a_warning_whose_flags_settle_it(tmp_path, sentinel, low, high):
    values = np.random.default_rng(0).uniform(low, high, (60, 3))
    values[::6, 2] = values[1::4, 0] = sentinel
    values[2, 0] = np.nan
    frame = pd.DataFrame(values, columns=["x", "clean", "y"])
    for content in (frame.to_csv(index=False), frame.astype("float32").to_parquet()):
        (warning,) = ingest_text(tmp_path, content, "--keep-missing")[0]["notes"]
        assert warning.startswith(f"{sentinel} occurs 25 times in 'y', 'x', far")
        result, columns = ingest_text(tmp_path, content, *re.findall(r"--\S+(?<![.])", warning))
        assert result["dropped"] == {"y: missing": 10} and sum(columns["x.missing"]) == 16
        assert not any("--missing" in note for note in result["notes"])


@pytest.mark.parametrize(
    "values",
    [
        range(100),
        range(-200, 200, 5),
        [0, 2000, 41_310, 99_999] * 9,
        [0, 999] * 20,
        [1, 2, 999],
        [*range(50), -200],
    ],
    ids=["ages", "balances", "top code", "two prices", "few rows", "one refund"],
)
def test_ordinary_numbers_draw_no_warning_of_sentinels(tmp_path, values):
    assert not any("--missing" in note for note in ingest_text(tmp_path, table(values))[0]["notes"])


def test_a_sentinel_in_rows_to_predict_draws_a_warning(tmp_path, caplog):
    path = save(tmp_path / "new.csv", table([*range(20), -999]))
    list(encoded_rows(Encoding.of_numbers(["x"]), [str(path)], Intake()))
    assert "-999 occurs once in 'x'" in caplog.text


@pytest.mark.parametrize("name", ["PULocationID", "store_id", "pickup_zone"])
def test_the_advice_on_zone_numbers_starts_with_categorical(tmp_path, name):
    zones = np.random.default_rng(0).integers(1, 266, 300)
    (note,) = encode_text(tmp_path, table(zones, name))[0]
    assert re.findall(r"--\w+", note) == ["--categorical", "--exclude"]


def test_an_encoding_of_version_3_opens(tmp_path):
    stored = json.loads((Path(__file__).parents[1] / "formats/encoding-v3.json").read_text())
    encoding = Encoding.from_dict(stored)
    text = "lead,wait,at,hour,y\n<0.5,59:30:00,2024-01-06T01:00Z,2020081324,1:00:00\n"
    (batch,) = encoding.encode(open_tables(save(tmp_path / "t.csv", text)), with_target=True)
    assert batch.X.tolist() == [[0.5, 1, 214_200, 2024, 1, 5, 4, 20, 2020, 8, 14, 4, 0]]
    assert batch.y.tolist() == [3600] and encoding.to_dict() == stored
