"""One raw column, of any type, as numbers, timestamps, booleans or labels."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.tables.columns import Column
from krr_dask.tables.names import tidy
from krr_dask.tables.parse import timestamps, zones
from krr_dask.tables.parse.durations import parse_durations
from krr_dask.tables.parse.numbers import as_floats, marks_in, parse_numbers, split_amounts

BOOLEANS = {"false": 0.0, "true": 1.0, "0": 0.0, "1": 1.0}
EITHER_MARK = "either decimal mark"
EITHER_ORDER = "either order of day and month"
_READ_AS = {True: "12% is read as 0.12.", False: "The sign is ignored."}

Note = Callable[[str], None]


class Ambiguous(Exception):
    """The values at the indices `found` have two readings."""

    def __init__(self, reason: str, found: np.ndarray) -> None:
        self.reason, self.found = reason, found


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.null())


def is_time(kind: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))


def is_number(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_duration)
    return any(test(kind) for test in tests)


def to_numbers(
    column: pa.Array, decimal: Callable[[], str | None], unit: str | None, note: Note
) -> np.ndarray:
    """float64, with NaN for what is not a number in `unit`. 12% is 0.12, and (3) is -3."""
    signs = None
    if is_text(column.type):
        column, signs = split_amounts(column.cast(pa.string()))
    numbers = _plain_numbers(column, decimal)
    if signs is None and unit != "%":
        return numbers
    units = np.full(len(numbers), "") if signs is None else np.asarray(signs)
    is_bare = (units == "") & np.isfinite(numbers) & (numbers != 0)
    found = set(units[np.isfinite(numbers)].tolist()) - {""}
    if unit is None and len(found) == 1 and not (found == {"%"} and is_bare.any()):
        unit = min(found)
        note(f"{unit} is not in the training values. " + _READ_AS[unit == "%"])
    is_good = (units == "") | (units == unit)
    if unit == "%" and is_bare.any():
        # A spreadsheet saves 12% as 0.12 once the format is lost. A bare 12 could be either.
        if found or np.median(np.abs(numbers[is_bare])) > 1:
            is_good &= ~is_bare
        else:
            note("it held percentages in training, so 0.12 is read as 12%.")
    return np.where(is_good, np.where(units == "%", numbers / 100, numbers), np.nan)


def _plain_numbers(column: pa.Array, decimal: Callable[[], str | None]) -> np.ndarray:
    """A duration is in seconds."""
    if pa.types.is_duration(column.type):
        return column.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s")
    if pa.types.is_decimal(column.type):
        # Arrow's direct cast is not correctly rounded.
        return as_floats(column.cast(pa.string()))
    if is_number(column.type) or pa.types.is_boolean(column.type):
        return as_floats(column)
    text = column.cast(pa.string())
    mark = decimal() if is_text(column.type) and marks_in(text) else "."
    if mark is not None:
        return parse_numbers(text, mark)
    point, comma = parse_numbers(text, "."), parse_numbers(text, ",")
    ambiguous = ~np.isnan(point) & ~np.isnan(comma) & (point != comma)
    if ambiguous.any():
        raise Ambiguous(EITHER_MARK, np.flatnonzero(ambiguous))
    return np.where(np.isnan(point), comma, point)


def to_seconds(column: pa.Array, note: Note) -> np.ndarray:
    """Durations in seconds, with NaN for anything else."""
    if pa.types.is_duration(column.type):
        return _plain_numbers(column, lambda: ".")
    text = column.cast(pa.string())
    seconds = parse_durations(text)
    # A workbook gives its durations as numbers. Among written ones, a number has no clear unit.
    if np.isnan(seconds).all():
        seconds = parse_numbers(text, ".")
        if np.isfinite(seconds).any():
            note("it held durations such as 59:30:00 in training. Its numbers are read as seconds.")
    return seconds


def to_times(
    raw: pa.Array, column: Column, day_first: Callable[[], bool | None], note: Note
) -> np.ndarray:
    """datetime64[us] in the column's time zone, with NaT for what is not a timestamp."""
    typed = raw if is_time(raw.type) else timestamps.parse_iso(raw.cast(pa.string()))
    if typed is not None:
        times = timestamps.as_times(typed)
        is_zoned = np.full(len(times), getattr(typed.type, "tz", None) is not None)
    else:
        text = raw.cast(pa.string())
        written = timestamps.WrittenTimes(text)
        times, is_zoned = _written_times(written, day_first), written.has_offset()
        if len(rest := np.flatnonzero(np.isnat(times))):
            times[rest] = _numbered_times(text.take(rest), column, note)
    is_known = ~np.isnat(times)
    if column.time_zone == zones.LOCAL:
        return _local_times(raw, times, is_zoned & is_known, column.home_zone, note)
    if column.time_zone is not None:
        return np.where(is_zoned, zones.in_zone(times, column.time_zone), times)
    if (zoned := column.zoned) is not None and ((is_zoned != zoned) & is_known).any():
        note(
            f"the first training times have {'an' if zoned else 'no'} offset from UTC, and some "
            f"here have {'none' if zoned else 'one'}. A time with an offset is moved to UTC and "
            "one without is not, so they may be hours apart. Write them all one way."
        )
    return times


def _numbered_times(text: pa.Array, column: Column, note: Note) -> np.ndarray:
    numbers = parse_numbers(pc.replace_substring(text, ",", "."), ".")
    if column.all_digits:
        return timestamps.from_digits(numbers)
    times = timestamps.from_day_numbers(numbers)
    if (~np.isnat(times) & (numbers < timestamps.EXCEL_DAYS[1])).any():
        note("numbers such as 45366 are read as Excel's day numbers (15 March 2024).")
    return times


def _local_times(
    raw: pa.Array, times: np.ndarray, is_zoned: np.ndarray, home_zone: str | None, note: Note
) -> np.ndarray:
    """`times`, of which those that are zoned are in UTC, as the clocks of `raw` showed them."""
    if not is_zoned.any():
        return times
    if zone := zones.zone_of(raw.type):
        return zones.in_zone(times, zone)
    is_utc = is_zoned
    if not is_time(raw.type):
        offsets = zones.written_offsets(raw.cast(pa.string()))
        times = np.where(is_zoned, times + offsets, times)
        is_utc = is_zoned & (offsets.view(np.int64) == 0)
    if home_zone is not None:
        return np.where(is_utc, zones.in_zone(times, home_zone), times)
    if np.array_equal(is_utc, is_zoned):
        note(
            "its times are in UTC, and are taken as local. If the clocks showed another time, "
            "write them with their offsets, or ingest with a zone's name in --time-zone."
        )
    return times


def _written_times(
    written: timestamps.WrittenTimes, day_first: Callable[[], bool | None]
) -> np.ndarray:
    order = day_first() if written.needs_order() else True
    if order is not None:
        return written.read(order)
    times = written.read(True)
    ambiguous = times.view(np.int64) != written.read(False).view(np.int64)
    if ambiguous.any():
        raise Ambiguous(EITHER_ORDER, np.flatnonzero(ambiguous))
    return times


def to_hours(column: pa.Array) -> np.ndarray:
    """Times of day in hours, with NaN for anything else."""
    text = column.cast(pa.string())
    # Only among times with a colon is 9.30 one too. By itself it may be a number of hours.
    if pc.match_substring(text, ":").true_count > len(text.drop_null()) / 4:
        text = pc.replace_substring_regex(text, r"^ *(0?[1-9]|[12]\d)[.h](\d\d) *$", r"\1:\2")
    return timestamps.parse_clock(text)


def to_labels(column: pa.Array, missing: Collection[str]) -> tuple[np.ndarray, list[str | None]]:
    """Each row's index into a list of tidied labels, in which a missing one is None."""
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column)
    encoded = pc.dictionary_encode(column.cast(pa.string()).fill_null(""))
    labels = map(tidy, encoded.dictionary.to_pylist())
    return encoded.indices.to_numpy(), [
        # A column of codes turns 7 into 7.0 as soon as pandas sees a gap in it.
        re.sub(r"^(-?\d+)\.0$", r"\1", label) if label and label not in missing else None
        for label in labels
    ]


def to_booleans(column: pa.Array) -> np.ndarray:
    """0.0 and 1.0, with NaN for anything else."""
    indices, labels = to_labels(column, ())
    return np.array([BOOLEANS.get((label or "").lower(), np.nan) for label in labels])[indices]
