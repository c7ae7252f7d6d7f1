"""Byte orders, calendars, names and labels as other programs write them."""

import datetime
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from krr_dask import KRR, KRRClassifier, load
from krr_dask.data.frames.calendars import as_ordinary_dates
from krr_dask.data.frames.observations import as_table
from krr_dask.data.names import named_pairs
from oracle import make_data

X, y = make_data(60)
STORED = Path(__file__).parents[1] / "fixtures" / "model-v6-interval-labels"


def swapped(values):
    return values.astype(values.dtype.newbyteorder())


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array], ids=["numpy", "dask"])
def test_arrays_of_the_other_byte_order(wrap):
    arrays = X, (y > 0).astype(int), 1.0 + np.arange(60) % 3, np.arange(60) % 12, np.arange(60.0)

    def scores(X, y, weights, groups, time):
        model = KRRClassifier("rbf", random_state=0).fit(X, y, weights, groups=groups, time=time)
        return [model.score(X, y, weights), *np.asarray(model.decision_function(X))]

    np.testing.assert_allclose(scores(*(wrap(swapped(a)) for a in arrays)), scores(*arrays))


def test_frames_of_the_other_byte_order():
    def predictions(convert):
        days = np.arange(60)
        columns = {"a": convert(np.where(days % 9, X[:, 0], np.nan)), "b": convert(days)}
        table = pd.DataFrame(columns, convert(days[::-1]))
        return KRR("rbf").fit(table, pd.Series(convert(y), table.index)).predict(table)

    np.testing.assert_allclose(predictions(swapped), predictions(np.asarray))


@pytest.mark.parametrize("chunks", [None, 4])
def test_grids_of_the_other_byte_order(chunks):
    def filled(convert):
        values = np.where(np.arange(60) == 17, np.nan, y).astype(np.float32).reshape(6, 10)
        coords = {"row": convert(np.arange(6.0)), "column": convert(np.arange(10))}
        image = xr.DataArray(convert(values), coords, name="flux")
        image = image.chunk(chunks) if chunks else image
        return KRR("rbf").fit(image.coords, image).predict(image)

    np.testing.assert_allclose(filled(swapped), filled(np.asarray))


def model_days(calendar, start="2001-01-01 06:00"):
    return xr.date_range(start, periods=120, calendar=calendar, use_cftime=True)


def test_a_day_that_does_not_exist_becomes_the_nearest_that_does():
    days = [*model_days("360_day")[57:61], model_days("360_day", "0004-01-01")[58], None]
    expected = ["2001-02-28T06", "2001-02-28T06", "2001-03-01T06", "2001-03-01T06", "0004-02-29"]
    np.testing.assert_array_equal(
        as_ordinary_dates(np.array(days)), np.array([*expected, "NaT"], "M8[us]")
    )


@pytest.mark.parametrize("calendar", ["360_day", "all_leap"])
@pytest.mark.parametrize("form", ["grid", "lazy grid", "frame"])
def test_a_climate_model_s_calendar(calendar, form):
    series = xr.DataArray(np.arange(120.0), {"time": model_days(calendar)}, name="tas")
    if form == "frame":
        times, target = series.to_dataframe().reset_index()[["time"]], series.values
    else:
        target = series.chunk(time=50) if form == "lazy grid" else series
        times = target.to_dataset()
    model = KRR("linear").fit(times, target)
    assert np.abs(np.asarray(model.predict(times)) - series.values).max() < 3


def test_a_latitude_and_a_longitude_may_end_longer_words():
    names = ["XLAT", "XLONG_U", "XLONG", "XLAT_U", "geolon", "geolat", "lats", "lons", "flat"]
    names += ["salon", "latest", "longest"]
    assert sorted(named_pairs(names)) == [(0, 2), (3, 1), (5, 4), (6, 7)]


def test_a_map_that_is_repeated_for_each_time_stands_only_for_its_places():
    dims, values = ("Time", "south_north", "west_east"), X[:, 0].reshape(3, 4, 5)
    coords = {"XLAT": (dims, values), "XLONG": (dims, values), "south_north": np.arange(4)}
    grid = xr.Dataset({"T2": (dims, values)}, coords | {"Time": pd.date_range("2020", periods=3)})
    assert sorted(as_table(grid, "T2", None)[0]) == ["Time", "XLAT", "XLONG"]


NOON = pd.Timestamp("2020-01-01 12:00", tz="Europe/Paris")
LABELS = {
    "bins": pd.cut([-1.0, 1.0], [-np.inf, 0, 9]),
    "spans": pd.interval_range(NOON, periods=2, closed="left"),
    "quarters": pd.period_range("2020Q1", periods=2, freq="Q-MAR"),
    "instants": pd.date_range(NOON, periods=2),
    "dates": [datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)],
    "times": [datetime.time(6), datetime.time(18, 30)],
    "durations": np.array([datetime.timedelta(-1, 5), datetime.timedelta(2)]),
    "decimals": [Decimal("1.10"), Decimal(2)],
    "uuids": [UUID(int=1), UUID(int=2)],
}


@pytest.mark.parametrize("name", LABELS)
def test_labels_keep_their_type_in_a_saved_model(name, tmp_path):
    pair = np.asarray(LABELS[name], object)
    labels = pair[(y > 0).astype(int)]
    model = KRRClassifier("rbf", class_weight={pair[0]: 2.0}).fit(X, labels)
    model.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert loaded.class_weight == model.class_weight
    assert loaded.predict(X).tolist() == model.predict(X).tolist()
    assert loaded.score(X, labels) == model.score(X, labels) > 0.9


def test_a_stored_model_of_intervals():
    assert load(STORED).predict([[-1.0], [1.0]]).tolist() == list(LABELS["bins"])
