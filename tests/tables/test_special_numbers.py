"""Numbers that are not plain quantities: limits, placeholders and the numbers of places."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from table_helpers import encode_text, ingest_in_blocks, ingest_text, read_like, save

from krr_dask.features.encoding import Encoding
from krr_dask.formats.migrations.encodings import upgrade
from krr_dask.jobs.intake import Intake, encoded_rows
from krr_dask.tables import ingest, open_dataset, open_tables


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
    assert open_dataset(tmp_path / "s").encoding.to_dict()["version"] == 5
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
def test_a_limit_may_first_appear_late(tmp_path, flags):
    columns = ingest_in_blocks(tmp_path, table(["1.5"] * 39 + ["<0.5"]), *flags.split())[1]
    assert columns == {"x": [1.5] * 39 + [0.5], "x.below": [0] * 39 + [1], "y": [1] * 40}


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
    ("placeholder", "low", "high"),
    [
        (-200, 2, 1500),
        (-200, -30, 45),
        (-999, -150, 150),
        (-9999, 0, 1e6),
        (9999, 0, 2000),
        (-999.9, 0, 1),
    ],
)
def test_a_placeholder_is_read_as_a_gap(tmp_path, placeholder, low, high):
    values = np.random.default_rng(0).uniform(low, high, (60, 3))
    values[::30, 2] = values[1::4, 0] = values[7, 2] = placeholder
    values[2, 0] = np.nan
    frame = pd.DataFrame(values, columns=["x", "clean", "y"])
    real = frame.mask(frame == placeholder).dropna(subset="y")
    for content in (frame.to_csv(index=False), frame.astype("float32").to_parquet()):
        result, columns = ingest_text(tmp_path, content)
        assert result["dropped"] == {"y: missing": 3}
        assert columns["x.missing"] == real.x.isna().tolist()
        assert columns["x"] == pytest.approx(real.x.fillna(real.x.mean()).tolist(), rel=1e-5)
        assert sum(f"'{placeholder}' lies far" in note for note in result["notes"]) == 2


def test_a_placeholder_long_after_the_first_rows_is_a_gap_too(tmp_path):
    values = np.random.default_rng(0).uniform(1, 2, (150_000, 2))
    values[-1, 0] = -9999
    frame = pd.DataFrame(values, columns=["x", "y"])
    _, columns = ingest_text(tmp_path, frame.to_parquet(row_group_size=1000))
    assert columns["x"][-1] == pytest.approx(1.5, abs=0.01) and sum(columns["x.missing"]) == 1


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
def test_ordinary_numbers_are_no_placeholders(tmp_path, values):
    assert ingest_text(tmp_path, table(values))[1]["x"] == list(values)


def test_a_placeholder_in_later_rows_is_a_gap_even_alone(tmp_path):
    ingest(save(tmp_path / "old.csv", table(np.arange(20) / 2)), tmp_path / "d.zarr", target="y")
    encoding = open_dataset(tmp_path / "d.zarr").encoding
    (batch,) = encoded_rows(encoding, [str(save(tmp_path / "new.csv", table([-999])))], Intake())
    assert batch.X.tolist() == [[pytest.approx(4.75)]]


@pytest.mark.parametrize("name", ["PULocationID", "store_id", "pickup_zone"])
def test_zone_numbers_are_labels(tmp_path, name):
    zones = np.random.default_rng(0).integers(1, 266, 300)
    notes, columns = encode_text(tmp_path, table(zones, name))
    assert not notes and columns[f"{name}={zones[0]}"] == (zones == zones[0]).tolist()


def test_an_encoding_of_version_3_opens(tmp_path):
    stored = json.loads((Path(__file__).parents[1] / "fixtures/encoding-v3.json").read_text())
    encoding = Encoding.from_dict(upgrade(stored))
    text = "lead,wait,at,hour,y\n<0.5,59:30:00,2024-01-06T01:00Z,2020081324,1:00:00\n"
    (batch,) = encoding.encode(open_tables(save(tmp_path / "t.csv", text)), with_target=True)
    assert batch.X.tolist() == [[0.5, 1, 214_200, 2024, 1, 5, 4, 20, 2020, 8, 14, 4, 0]]
    assert batch.y.tolist() == [3600]
    assert encoding.to_dict() == stored | {"version": 5, "is_pinned": False}
