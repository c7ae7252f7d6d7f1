"""A column is read in one way, whatever its batch and whatever type carries it."""

import datetime as dt
import json
import pickle
import warnings
from decimal import Decimal
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from krr_dask import KRR
from krr_dask.cli import main
from krr_dask.data.frames.table import Frame
from krr_dask.features.decoding import Recoder
from krr_dask.features.encoding import Encoding
from krr_dask.features.frames.encoding import encode
from krr_dask.features.frames.fitting import HEAD_ROWS, fit_encoding
from krr_dask.features.level_values import digest
from krr_dask.formats.migrations.encodings import upgrade
from krr_dask.tables import ReadOptions, ingest, open_dataset

ZONES = ["UTC", "Europe/Brussels", "America/New_York", "Asia/Kolkata"]


def fitted(max_uncoded=0, **columns):
    """Its encoding as a saved model would give it back."""
    encoding = fit_encoding(Frame(pd.DataFrame(columns), "X"), max_uncoded)
    return Encoding.from_dict(json.loads(json.dumps(encoding.to_dict())))


def read(encoding, frame=None, **columns):
    frame = pd.DataFrame(columns) if frame is None else frame
    X = np.asarray(encode(Frame(frame, "X"), encoding, tells=True))
    return dict(zip(encoding.feature_names, X.T.tolist(), strict=True))


def ingested(folder, frame, **options):
    frame.assign(y=np.arange(len(frame)) % 7).to_csv(folder / "t.csv", index=False)
    ingest(folder / "t.csv", folder / "t.zarr", target="y", **options)
    return open_dataset(folder / "t.zarr")


def kinds(encoding):
    return {column.name: column.kind for column in encoding.features}


def random_table(rng, n_rows, zone):
    def with_gaps(values):
        return pd.Series(values).mask(rng.random(n_rows) < 0.1)

    seconds = pd.to_timedelta(rng.integers(0, 300 * 86_400, n_rows), "s")
    days = pd.Timestamp("2024-01-01") + seconds.round("D")
    return pd.DataFrame(
        {
            "count": rng.integers(0, 5000, n_rows),
            "size": with_gaps(rng.normal(size=n_rows)),
            "kg": [f"{kg:.3f}".replace(".", ",") for kg in rng.uniform(0, 3, n_rows)],
            "is_new": rng.random(n_rows) < 0.5,
            "colour": with_gaps(rng.choice(["red", "green", "blue"], n_rows)),
            "item_id": with_gaps(4006381333900 + rng.integers(0, 6, n_rows)).astype("Int64"),
            "dose": pd.Categorical(rng.choice([0.1, 0.3, 2.0], n_rows)),
            "batch": pd.Categorical(rng.choice(pd.date_range("2024-01-01", periods=3), n_rows)),
            "at": (pd.Timestamp("2024-01-01", tz="UTC") + seconds).tz_convert(zone),
            "day": days.strftime("%d/%m/%Y"),
            "wait": with_gaps(pd.to_timedelta(rng.integers(0, 200_000, n_rows), "s")),
        }
    )


def plain(table):
    return table.astype({"dose": float, "batch": "datetime64[us]"})


def in_other_types(table):
    return table.assign(
        count=table["count"].map(lambda count: Decimal(f"{count}.00")),
        is_new=table.is_new.astype("int8"),
        item_id=table.item_id.astype(float),
        dose=table.dose.astype("float32").astype(float),
        batch=table.batch.astype("datetime64[s]"),
        at=table["at"].dt.tz_convert("Asia/Tokyo").dt.as_unit("ms"),
        day=pd.to_datetime(table.day, dayfirst=True).dt.date,
        wait=table.wait.dt.as_unit("ns"),
    )


def with_offsets(table):
    times = [dt.datetime.fromisoformat(time.isoformat()) for time in table["at"]]
    return table.assign(at=pd.Series(times, table.index, object))


CARRIERS = {
    "numpy": plain,
    "other types": in_other_types,
    "nullable": lambda table: plain(table).convert_dtypes(),
    "arrow-backed": lambda table: plain(table).convert_dtypes(dtype_backend="pyarrow"),
    "category": lambda table: table.astype("category"),
    "object": lambda table: with_offsets(table.astype(object)),
    "text": lambda table: table.astype(str),
    "polars": lambda table: pl.from_pandas(plain(table)),
    "arrow": pa.Table.from_pandas,
    "dask": lambda table: dd.from_pandas(table, npartitions=3, sort=False),
}


@pytest.mark.parametrize("seed", range(3))
def test_a_prediction_depends_on_neither_the_batch_nor_the_type(seed, tmp_path):
    rng = np.random.default_rng(seed)
    table, new = (random_table(rng, n_rows, ZONES[seed]) for n_rows in (150, 12))
    model = KRR("rbf", alpha=0.1).fit(table, rng.normal(size=len(table)))
    expected = model.predict(new)
    assert len(np.unique(expected.round(8))) == len(new)
    for name, carry in CARRIERS.items():
        for size in (1, 3, len(new)):
            rows = rng.permutation(len(new))[:size]
            found = model.predict(carry(new.iloc[rows]))
            np.testing.assert_allclose(found, expected[rows], atol=1e-9, err_msg=name)
    model.save(tmp_path / "model.zarr")
    for rows in (np.arange(len(new)), np.array([seed])):
        in_other_types(new).assign(day=new.day).iloc[rows].to_csv(tmp_path / "new.csv", index=False)
        paths = [str(tmp_path / name) for name in ("model.zarr", "new.csv", "out.csv")]
        assert main(["predict", *paths, "--quiet"]) == 0
        np.testing.assert_allclose(pd.read_csv(paths[-1]).prediction, expected[rows], atol=1e-9)


@pytest.mark.parametrize("max_uncoded", [0, 64])
@pytest.mark.parametrize(
    ("levels", "later"),
    [
        ([4006381333900, 4006381333901], [4006381333900.0, 4006381333901.0]),
        ([4006381333900.0, 4006381333901.0], ["4006381333900", "4006381333901"]),
        ([1, 2], [Decimal("1.00"), Decimal("2.00")]),
        ([2**60, 2**60 + 1], [Decimal(2**60), Decimal(2**60 + 1)]),
        ([0.1, 0.3], np.array([0.1, 0.3], "f4").astype("f8")),
        (np.array([0.1, 0.3], "f4"), ["0.10", "0.30"]),
        ([False, True], [0, 1]),
        (np.array([0, 1], "M8[D]").astype("M8[ns]"), np.array([0, 86_400], "M8[s]")),
        (np.array([0, 1], "M8[D]").astype("M8[s]"), ["1970-01-01", "1970-01-02"]),
        (np.array([1, 2], "m8[s]"), np.array([1000, 2000], "m8[ms]")),
        (np.array([1, 2], "m8[s]"), ["0 days 00:00:01", "0 days 00:00:02"]),
    ],
)
def test_a_level_is_its_value(levels, later, max_uncoded):
    encoding = fitted(max_uncoded, c=pd.Categorical(levels))
    expected = read(encoding, c=levels)
    assert read(encoding, c=later) == expected and [0, 1] in expected.values()


def test_texts_that_differ_stay_apart_though_their_numbers_are_equal():
    encoding = fitted(c=pd.Categorical(["1.1", "1.10"]))
    assert read(encoding, c=["1.10", "1.1"]) == {"c.code": [1, 0]}


@pytest.mark.parametrize(("first", "dtype"), [(2**60, "f8"), (2**25, "f4")])
def test_codes_that_a_float_has_rounded_are_refused(first, dtype):
    codes = first + np.arange(4)
    with pytest.raises(ValueError, match=r"column 'c'.*lost its last digits"):
        read(fitted(c=pd.Categorical(codes)), c=codes.astype(dtype))


def test_a_duration_needs_its_unit(tmp_path):
    waits = pd.to_timedelta([60, 90_000], "s")
    encoding = fitted(wait=waits)
    assert read(encoding, wait=["26:11:22", "PT90S"]) == {"wait": [94_282, 90]}
    for numbers in ([60 * 10**9], ["60"]):
        with pytest.raises(ValueError, match="A bare number has no unit"):
            read(encoding, wait=numbers)
    with pytest.raises(ValueError, match="not a number"):
        read(fitted(wait=[1.0, 1500.0]), wait=waits)


def test_an_encoding_of_an_earlier_version_reads_as_it_did():
    features = [
        {"name": "wait", "kind": "duration"},
        {"name": "at", "kind": "timestamp", "zoned": False},
        {"name": "kg", "kind": "number"},
        {"name": "lap", "kind": "number"},
    ]
    encoding = Encoding.from_dict(upgrade({"version": 3, "features": features, "target": None}))
    found = read(encoding, wait=90, at="2024-03-01 17:00+09:00", kg=["0,5"], lap="PT90.0S")
    assert [found[name][0] for name in ("wait", "at.hour", "kg", "lap")] == [90, 8, 0.5, 90]


@pytest.mark.parametrize("first", [1000, 2**60])
def test_ids_that_repeat_are_labels(tmp_path, first):
    ids = first + np.arange(60) % 5
    assert read(fitted(customerId=ids), customerId=ids[:6]) == {
        "customerId.code": [0, 1, 2, 3, 4, 0]
    }
    dataset = ingested(tmp_path, pd.DataFrame({"customer_id": ids}))
    assert dataset.feature_names == [f"customer_id={first + k}" for k in range(5)]


IDS = pd.DataFrame(
    {
        "x": np.arange(40) % 9 / 2,
        "row_id": np.arange(5000, 5040),
        "Unnamed: 0": np.arange(40),
        "order": [f"A-{k}" for k in range(40)],
    }
)


def test_ids_that_never_repeat_are_left_out_unless_they_are_named(tmp_path):
    assert ingested(tmp_path, IDS).feature_names == ["x"]
    named = ingested(tmp_path, IDS, features=list(IDS)).encoding
    assert list(kinds(named).values()) == ["number", "number", "number", "category"]


def test_a_frame_of_plain_numbers_loses_its_row_id_under_a_fixed_kernel():
    with pytest.warns(UserWarning, match="'row_id'.*like an id"):
        model = KRR("rbf").fit(IDS[["x", "row_id"]], IDS.x)
    np.testing.assert_array_equal(model.predict(IDS.assign(row_id=7)), model.predict(IDS))


def test_digits_are_a_quantity_unless_they_are_codes(tmp_path):
    rng = np.random.default_rng(0)
    columns = {
        "area": rng.integers(500, 4000, 400).astype(str),
        "rooms": rng.integers(1, 6, 400).astype(str),
        "district": rng.choice(["01234", "56789"], 400),
        "month_id": rng.integers(1, 30, 400),
        "zip": rng.choice([10115, 80331], 400),
        "diagnosis": rng.choice([*(f"{k}.01" for k in range(250)), "V57", "V58", "E909"] * 2, 400),
    }
    columns["diagnosis"][:3] = "V57", "V58", "E909"
    expected = dict.fromkeys(columns, "category")
    expected |= dict.fromkeys(["area", "rooms", "month_id"], "number")
    assert kinds(fitted(**columns)) == expected
    assert kinds(ingested(tmp_path, pd.DataFrame(columns)).encoding) == expected


@pytest.mark.parametrize("max_uncoded", [0, 64])
def test_many_new_levels_draw_a_warning(max_uncoded):
    encoding = fitted(max_uncoded, state=["NY", "CA"] * 5)
    with pytest.warns(UserWarning, match="'state' has drifted: 50% of the rows have a level"):
        read(encoding, state=["New York", "CA"])
    with warnings.catch_warnings(action="error"):
        read(encoding, state=["New York", *["CA"] * 30])


SPRING = pd.date_range("2024-03-01 17:00", periods=60, freq="D", tz="UTC")


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("form", ["typed", "text", "objects"])
def test_every_time_is_read_on_the_clock_of_training(tmp_path, zone, form):
    local = pd.DataFrame({"at": SPRING.tz_convert(zone)})
    forms = {"typed": local, "text": local.astype(str), "objects": with_offsets(local)}
    hours = (local["at"].dt.hour + local["at"].dt.minute / 60).tolist()
    for encoding in (fitted(**forms[form]), ingested(tmp_path, local).encoding):
        for later in (*forms.values(), pd.DataFrame({"at": SPRING.tz_convert("Asia/Tokyo")})):
            assert read(encoding, later)["at.hour"] == hours


def test_a_warm_start_keeps_the_earlier_clock():
    earlier, later = fitted(at=SPRING), fitted(at=SPRING.tz_convert("Asia/Tokyo"))
    assert read(later.following(earlier), at=SPRING) == read(earlier, at=SPRING)


def test_a_time_with_an_offset_is_refused_where_training_had_no_zone():
    encoding = fitted(at=SPRING.tz_localize(None))
    assert set(read(encoding, at=SPRING)["at.hour"]) == {17}
    for later in (SPRING.tz_convert("Asia/Tokyo"), ["2024-03-01 17:00+09:00"]):
        with pytest.raises(ValueError, match="The training times had no zone"):
            read(encoding, at=later)


def test_a_date_among_times_takes_no_hour_from_them():
    times = [dt.date(2024, 3, 1), dt.datetime(2024, 3, 1, 17)]
    assert read(fitted(at=SPRING.tz_localize(None)), at=times)["at.hour"] == [0, 17]


def test_the_decimal_mark_is_that_of_training(tmp_path):
    encoding = fitted(kg=["0,5", "2,125"])
    assert read(encoding, kg=["1,250"]) == {"kg": [1.25]}
    assert read(encoding, kg=["1.5"]) == {"kg": [1.5]}
    for trained, batch in ((encoding, ["1.250", "0.5"]), (fitted(kg=[0.5, 2]), ["1,250", "0,5"])):
        with pytest.raises(ValueError, match="decimal mark or a thousands separator"):
            read(trained, kg=batch)
    like = ingested(tmp_path, pd.DataFrame({"kg": ["0,5", "2,125"]})).encoding
    (tmp_path / "later.csv").write_text('kg,y\n"1,250",1\n')
    ingest(tmp_path / "later.csv", tmp_path / "later.zarr", encoding=like)
    assert open_dataset(tmp_path / "later.zarr").X.compute().tolist() == [[1.25]]


def test_a_percentage_is_a_share_only_where_training_had_shares():
    assert read(fitted(rate=[0.1, 0.2]), rate=["12%"]) == {"rate": [0.12]}
    with pytest.raises(ValueError, match="'12%' is not a number"):
        read(fitted(rate=[10, 20]), rate=["12%"])


def test_the_order_of_day_and_month_is_that_of_training():
    encoding = fitted(day=["13/02/2024", "01/03/2024"])
    assert read(encoding, day=["01/02/2024"])["day.month"] == [2]
    with pytest.raises(ValueError, match="'01/13/2024' is not a timestamp"):
        read(encoding, day=["01/02/2024", "01/13/2024"])


def test_a_frame_is_read_under_the_flags_of_the_ingest(tmp_path):
    table = pd.DataFrame({"day": ["01/02/2024"] * 3, "x": [1, -7, 3]})
    options = ReadOptions(day_first=True, missing=("-7",))
    found = read(ingested(tmp_path, table, options=options).encoding, table)
    assert (found["day.month"], found["x"]) == ([2, 2, 2], [1, 2, 3])


def test_a_column_of_a_lazy_frame_may_begin_late():
    empty = [np.nan] * HEAD_ROWS
    table = pd.DataFrame({"x": 1.0, "n": [*empty, 2, 4], "word": [*empty, "a", "b"]})
    lazy = fit_encoding(Frame(dd.from_pandas(table, npartitions=4), "X"), 0)
    assert lazy == fit_encoding(Frame(table, "X"), 0) and lazy.column_names == list(table)


ENTRIES = np.random.default_rng(0).normal(size=(30, 3)).round(4)
ARRAYS = pd.DataFrame({"e": list(ENTRIES), "x": np.arange(30.0)})


@pytest.mark.parametrize(
    "frame",
    [
        ARRAYS,
        pa.Table.from_pandas(ARRAYS),
        pl.DataFrame({"e": ENTRIES, "x": ARRAYS.x}),
        pl.from_pandas(ARRAYS),
        dd.from_pandas(ARRAYS, npartitions=3),
    ],
    ids=["pandas", "arrow", "polars array", "polars list", "dask"],
)
def test_an_array_gives_a_feature_for_each_entry(frame):
    numbers, y = np.column_stack([ENTRIES, ARRAYS.x]), ENTRIES[:, 0]
    model = KRR("rbf").fit(frame, y)
    assert list(model.features_.get_feature_names_out()) == ["e.0", "e.1", "e.2", "x"]
    np.testing.assert_allclose(model.predict(ARRAYS), KRR("rbf").fit(numbers, y).predict(numbers))


def test_arrays_in_files(tmp_path):
    ARRAYS.assign(y=1.0).to_parquet(tmp_path / "t.parquet")
    ingest(tmp_path / "t.parquet", tmp_path / "p.zarr", target="y")
    for dataset in (open_dataset(tmp_path / "p.zarr"), ingested(tmp_path, ARRAYS)):
        np.testing.assert_array_equal(dataset.X[:, :3], ENTRIES)


def test_an_array_may_be_missing_but_not_of_another_length():
    encoding = fitted(e=[[1.0, 2.0], None, [3.0, 6.0]])
    found = read(encoding, e=[None, [np.nan, 1.0], [5.0, 7.0]])
    assert found == {"e.0": [2, 2, 5], "e.1": [4, 4, 7], "e.missing": [1, 1, 0]}
    for later in ([[1.0, 2.0, 3.0]], [1.0], ["word"]):
        with pytest.raises(ValueError, match=r"column 'e'.*2 finite numbers"):
            read(encoding, e=later)


@pytest.mark.soak
def test_a_frame_may_be_as_wide_as_an_array():
    values = np.random.default_rng(0).normal(size=(3, 20_001))
    frame = Frame(pd.DataFrame(values).add_prefix("c"), "X")
    np.testing.assert_array_equal(encode(frame, fit_encoding(frame, 0), tells=False), values)


PEOPLE = pd.DataFrame(
    {
        "email": [f"person{k % 70}@example.org" for k in range(210)],
        "team": ["sales"] * 140 + [f"clerk{k}" for k in range(70)],
    }
)


def test_no_store_holds_the_text_of_a_rare_coded_level(tmp_path):
    model = KRR("rbf").fit(PEOPLE, np.arange(210.0) % 70)
    model.save(tmp_path / "model.zarr")
    ingested(tmp_path, PEOPLE, code_categories=True)
    stores = [(tmp_path / name / "zarr.json").read_bytes() for name in ("model.zarr", "t.zarr")]
    for content in (*stores, pickle.dumps(model)):
        assert b"sales" in content and b"clerk" not in content and b"@example" not in content
    shouted = PEOPLE.assign(email=PEOPLE.email.str.upper())
    np.testing.assert_array_equal(model.predict(shouted), model.predict(PEOPLE))


def test_levels_are_matched_whether_they_are_stored_as_text_or_as_digests():
    earlier, later = fitted(c=["b", "c"] * 30), fitted(c=["a", "b", "c"])
    assert (earlier.features[0].categories[0], later.features[0].categories[1]) == (
        "b",
        digest("b"),
    )
    assert read(later.following(earlier), c=["a", "b", "c"]) == {"c.code": [2, 0, 1]}
    assert Recoder(later, earlier)(np.array([[0], [1], [2]])).ravel().tolist() == [-1, 0, 1]


def test_the_stored_encoding_of_version_5():
    stored = json.loads((Path(__file__).parents[1] / "fixtures" / "encoding-v5.json").read_text())
    encoding = Encoding.from_dict(stored)
    assert encoding.to_dict() == stored
    found = read(
        encoding,
        who=["ann@example.org", "7.0", "sales"],
        kg="1,250",
        at=SPRING[0],
        wait="0:01:30",
        e=[[1.0, 2.0]] * 3,
    )
    assert found["who.code"] == [1, 0, 2]
    assert [found[name][0] for name in ("kg", "at.hour", "wait", "e.1")] == [1.25, 18, 90, 2]
