"""Durations, the midnight that ends a day, times without separators, and local times."""

import pandas as pd
import pytest
from table_helpers import encode_text, ingest_text, read_like, run_ingest, save

from krr_dask.jobs.job_file import load_job
from krr_dask.tables import open_dataset, open_tables
from krr_dask.tables.keys import read_times, time_columns

WINTER_AND_SUMMER = ["2024-01-05 20:00:00-05:00", "2024-07-05 20:00:00-04:00"]
IN_UTC = pd.DataFrame({"t": pd.to_datetime(WINTER_AND_SUMMER, utc=True), "y": 1})
IN_NEW_YORK = IN_UTC.assign(t=IN_UTC.t.dt.tz_convert("America/New_York"))


def table(values, name="t"):
    return pd.DataFrame({name: values, "y": 1}).to_csv(index=False)


def version(folder):
    return open_dataset(folder / "s").encoding.to_dict()["version"]


def test_durations_are_seconds_as_features_and_as_the_target(tmp_path):
    seconds = list(range(20 * 3600, 60 * 3600, 1800))
    written = [f"{value // 3600}:{value // 60 % 60:02}:00" for value in seconds]
    text = pd.DataFrame({"t": written, "y": written}).to_csv(index=False)
    result, columns = ingest_text(tmp_path, text)
    assert columns == {"t": seconds, "y": seconds} and result["classes"] is None
    assert version(tmp_path) == 5
    typed = pd.DataFrame({"t": pd.to_timedelta(["90s"])}).to_parquet()
    assert read_like(tmp_path, typed) == read_like(tmp_path, "t\n0:01:30\n") == ("", {"t": [90]})
    with pytest.raises(ValueError, match="A bare number has no unit"):
        read_like(tmp_path, "t\n90\n")
    for unclear in ("59:30", "0.5"):
        with pytest.raises(ValueError, match=f"'{unclear}' is not a duration"):
            read_like(tmp_path, f"t\n1:00:00\n{unclear}\n")


@pytest.mark.parametrize(
    "seconds",
    [
        {"100:00:00": 360_000, "123:04:05.5": 443_045.5},
        {"-0:30:00": -1800, "1:00:00": 3600, "2:00:00": 7200},
        {"1:23.5": 83.5, "59:30,25": 3570.25},
        {"0 days 20:00:00": 72_000, "-1 days +23:00:00": -3600, "2 days": 172_800},
        {"1 day, 2:00:00": 93_600, "3:00:00": 10_800, "4:00:00": 14_400},
        {"PT1H30M": 5400, "P1DT0.5S": 86_400.5, "-PT2M": -120},
    ],
    ids=lambda seconds: next(iter(seconds)),
)
def test_forms_of_durations(tmp_path, seconds):
    assert encode_text(tmp_path, table(list(seconds)))[1]["t"] == list(seconds.values())


def test_durations_in_order_may_pass_a_day_late(tmp_path):
    seconds = list(range(0, 90_000, 30))
    written = [f"{value // 3600}:{value // 60 % 60:02}:{value % 60:02}" for value in seconds]
    assert encode_text(tmp_path, table(written))[1]["t"] == seconds


def test_a_target_of_short_durations_is_seconds(tmp_path):
    assert encode_text(tmp_path, "x,y\n1,0:12:30\n2,1:00:00\n")[1]["y"] == [750, 3600]


@pytest.mark.parametrize("last", ["59:30", "1:02:03"])
def test_durations_of_two_parts_are_labels_with_a_warning(tmp_path, last):
    notes, columns = encode_text(tmp_path, table([*(f"{m}:30" for m in range(20, 50)), last] * 2))
    assert "t=20:30" in columns and "Write them as 59:30:00" in notes[0]


@pytest.mark.parametrize("labels", [["30 days", "60 days"], ["P1D", "P2D"], ["P", "PT"]])
def test_what_only_resembles_a_duration_stays_a_category(tmp_path, labels):
    assert f"t={labels[0]}" in encode_text(tmp_path, table(labels))[1]


@pytest.mark.parametrize(
    "pair",
    [
        ("2020-08-31 23:00", "2020-08-31 24:00"),
        ("2020-08-31T23:00:00Z", "2020-08-31T24:00:00.000Z"),
        ("31.08.2020 23:00:00", "31.08.2020 24:00:00"),
        ("20200831:2300", "20200831:2400"),
        ("20200831 2300", "20200901 0000"),
        ("20200831_230000", "20200901_000000"),
        ("20200831T23", "20200831T24"),
        ("2020-08-31 2300", "2020-08-31 2400"),
        (2020083123, 2020083124),
        (202008312300, 202009010000),
        (20200831230000, 20200831240000),
    ],
    ids=lambda pair: str(pair[1]),
)
def test_the_last_hour_of_august_and_the_midnight_after_it(tmp_path, pair):
    frame = pd.DataFrame({"t": pair, "y": 1})
    for content in (frame.to_csv(index=False), frame.to_parquet()):
        columns = encode_text(tmp_path, content)[1]
        assert [columns[f"t.{part}"] for part in ("month", "day", "hour")] == [
            [8, 9],
            [31, 1],
            [23, 0],
        ]


@pytest.mark.parametrize("clock", ["24:01", "24:00:01", "24:00:00.5", "25:00", "24:00 pm"])
def test_no_time_comes_after_24(tmp_path, clock):
    with pytest.raises(ValueError, match="is not a timestamp"):
        encode_text(tmp_path, table(["2020-08-13 23:00", f"2020-08-13 {clock}"]))


def test_numbers_that_are_all_dates_are_timestamps_with_a_warning(tmp_path):
    result, columns = ingest_text(tmp_path, table([20240229, 20241231]))
    assert columns["t.day"] == [29, 31] and "read as timestamps" in result["notes"][0]
    assert version(tmp_path) == 5
    assert read_like(tmp_path, "t\n2024-03-15\n")[1]["t.day"] == [15]


@pytest.mark.parametrize(
    ("name", "values", "advice"),
    [
        ("epoch", [1601011200, 1601011201], ""),
        ("phone", [2025550143, 2020081324], ""),
        ("order_id", [2020081301, 2020081302], ""),
        ("t", [2020081301, 2020081302, 0], "--missing"),
    ],
)
def test_other_long_numbers_stay_numbers(tmp_path, name, values, advice):
    notes, columns = encode_text(tmp_path, table(values, name))
    assert columns[name] == values and (advice in notes[0] if advice else not notes)


@pytest.mark.parametrize(
    ("content", "zone"),
    [
        (table(WINTER_AND_SUMMER), "local"),
        (table(["5 Jan 2024 8:00 pm +0530", "2024-07-05 20:00"]), "local"),
        (IN_NEW_YORK.to_parquet(), "local"),
        (IN_UTC.to_parquet(), "America/New_York"),
        (table(["2024-01-06T02:00+01:00", "2024-07-05 20:00"]), "America/New_York"),
    ],
    ids=["offsets", "mixed", "named zone", "UTC", "another offset"],
)
def test_the_local_weekday_and_hour(tmp_path, content, zone):
    result, columns = ingest_text(tmp_path, content, "--time-zone", zone)
    assert (columns["t.weekday"], columns["t.hour"], result["notes"]) == ([4, 4], [20, 20], [])
    assert version(tmp_path) == 5
    for later in (table(WINTER_AND_SUMMER), IN_NEW_YORK.to_parquet()):
        assert read_like(tmp_path, later)[1]["t.hour"] == [20, 20]


def test_times_keep_their_own_clock_unless_they_are_from_several_zones(tmp_path):
    columns = ingest_text(tmp_path, table(WINTER_AND_SUMMER))[1]
    assert (columns["t.weekday"], columns["t.hour"]) == ([4, 4], [20, 20])
    columns = ingest_text(tmp_path, table(WINTER_AND_SUMMER), "--time-zone", "UTC")[1]
    assert (columns["t.weekday"], columns["t.hour"]) == ([5, 5], [1, 0])
    two_places = table(["2024-01-05 20:00-05:00", "2024-01-05 20:00+09:00"])
    assert ingest_text(tmp_path, two_places)[1]["t.hour"] == [1, 11]


@pytest.mark.parametrize("later", [IN_UTC.to_parquet(), IN_UTC.to_csv()], ids=["parquet", "csv"])
def test_later_times_in_utc_go_to_the_training_zone_or_draw_a_warning(tmp_path, later):
    ingest_text(tmp_path, IN_NEW_YORK.to_parquet(), "--time-zone", "local")
    notes, columns = read_like(tmp_path, later)
    assert columns["t.hour"] == [20, 20] and not notes
    ingest_text(tmp_path, table(WINTER_AND_SUMMER), "--time-zone", "local")
    assert "its times are in UTC" in read_like(tmp_path, later)[0]


def test_a_split_orders_local_times_as_they_happened(tmp_path):
    text = table(["2024-11-03 01:45-04:00", "2024-11-03 01:15-05:00"])
    ingest_text(tmp_path, text, "--time-zone", "local")
    tables, encoding = open_tables(tmp_path / "t.csv"), open_dataset(tmp_path / "s").encoding
    (keys,) = read_times(tables, encoding, time_columns(tables, encoding, ["t"]), True)
    assert keys[1, 0] - keys[0, 0] == 1800e6


def test_the_time_zone_is_checked(tmp_path):
    job = '[publish]\nmodel = "m"\n[ingest]\nsources = "t.csv"\ntarget = "y"\ntime_zone = "{}"\n'
    path = save(tmp_path / "job.toml", job.format("Asia/Tokyo"))
    assert load_job(path).ingest.time_zone == "Asia/Tokyo"
    with pytest.raises(ValueError, match="such as America/New_York, not 'Tokyo'"):
        load_job(save(path, job.format("Tokyo")))
    with pytest.raises(ValueError, match="such as America/New_York, not 'America'"):
        ingest_text(tmp_path, table(WINTER_AND_SUMMER), "--time-zone", "America")
    ingest_text(tmp_path, table(WINTER_AND_SUMMER))
    with pytest.raises(ValueError, match=r"cannot go with .*--time-zone"):
        run_ingest(
            tmp_path / "t.csv", tmp_path / "t", "--like", tmp_path / "s", "--time-zone=local"
        )
