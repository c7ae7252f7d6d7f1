"""Dates, with or without a time of day."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.data.names import ROW_NAME
from krr_dask.features.columns import Column
from krr_dask.features.kinds.base import (
    DATE_NAME,
    SAMPLE_VALUES,
    ColumnKind,
    Context,
    FirstValues,
    Note,
)
from krr_dask.features.kinds.numbers import Number
from krr_dask.features.parse import timestamps, zones
from krr_dask.features.parse.numbers import parse_numbers
from krr_dask.features.parse.values import EITHER_ORDER, Ambiguous, is_time
from krr_dask.features.problems import Remark, Remedy


class Timestamp(ColumnKind):
    """It parses to datetime64[us], in the column's time zone, and gives calendar features."""

    name = "timestamp"
    mismatch = "not a timestamp"
    may_be_target = False
    no_value = timestamps.NOT_A_TIME

    def recognize(self, first: FirstValues) -> Column | None:
        if is_time(stored := first.values.type):
            return Column(first.name, self.name, zoned=getattr(stored, "tz", None) is not None)
        if (column := _as_timestamps(first.name, first.text, first.half)) is not None:
            is_open = timestamps.WrittenTimes(first.text).needs_order()
            return replace(column, day_first=first.day_first()) if is_open else column
        if _are_day_numbers(first):
            return Column(first.name, self.name, zoned=False)
        is_digits = not first.is_target and _are_all_times(first)
        if is_digits and (number := Number().recognize(first)) and number.unit is None:
            return Column(first.name, self.name, zoned=False, all_digits=True)
        return None

    def parse(self, raw: pa.Array, column: Column, context: Context) -> np.ndarray:
        return _to_times(raw, column, context)

    def hint(self, column: Column, text: str) -> Remark | None:
        has_offset = timestamps.WrittenTimes(pa.array([text])).has_offset()[0]
        if column.zoned is not False or column.time_zone or not has_offset:
            return None
        return Remark(
            "The training times had no zone, so a time with an offset from UTC has no place "
            "among them.",
            (Remedy.NAME_TIME_ZONE,),
        )

    def doubt(self, column: Column, first: FirstValues) -> Remark | None:
        if not column.all_digits:
            return None
        return Remark(
            "holds only numbers that are dates or times, such as 2020081324, and is read as "
            "timestamps.",
            (Remedy.READ_AS_LABELS, Remedy.LEAVE_OUT),
        )

    def measure_names(self, column: Column) -> list[str]:
        return [f"{column.name}.{part}" for part in timestamps.CALENDAR_FEATURES]

    def measure(self, values: np.ndarray) -> list[np.ndarray]:
        return timestamps.calendar_features(values)


def _are_day_numbers(first: FirstValues) -> bool:
    """Whether a column that is named as a date holds a spreadsheet's days of 1954 to 2064."""
    if first.is_target or first.words.rpartition(" ")[2] not in ("date", "datum"):
        return False
    numbers = parse_numbers(first.distinct(first.values), ".")
    return bool(len(numbers) and ((numbers >= 20_000) & (numbers < 60_000)).all())


def _are_all_times(first: FirstValues) -> bool:
    """Whether every number is a time such as 2020081324, which few are by chance."""
    if pa.types.is_duration(first.values.type) or ROW_NAME.fullmatch(first.words):
        return False
    # The first few rule out nearly every column, at little cost.
    for part in (first.values[:100], first.values):
        numbers = parse_numbers(first.distinct(part), ".")
        numbers = numbers[np.isfinite(numbers)]
        if np.isnat(timestamps.from_digits(numbers)).any():
            return False
    return len(numbers) > 1 or (len(numbers) == 1 and bool(DATE_NAME.fullmatch(first.words)))


def _as_timestamps(name: str, text: pa.Array, half: float) -> Column | None:
    dated = text.filter(pc.match_substring_regex(text, r"^[^.]*\d[^.]*$|\..*\.|:"))
    dated = dated.filter(pc.invert(pc.match_substring_regex(dated, r"^-?\d+$")))
    if not len(dated):
        return None
    written = timestamps.WrittenTimes(dated)
    is_dated = written.well_formed
    # The season 2012-13 shows that 2011-12 is not a month either.
    if (is_dated & written.is_short & np.isnat(written.read(True))).any():
        is_dated = is_dated & ~written.is_short
    days = timestamps.from_day_numbers(parse_numbers(text, "."))
    if not is_dated.any() or is_dated.sum() + np.isfinite(days).sum() < half:
        return None
    return Column(name, "timestamp", zoned=bool(written.has_offset()[is_dated][0]))


def own_zone(first: FirstValues) -> str | None:
    """The zone whose clock a column's times show. None if that is UTC, or if they have none."""
    if is_time(first.values.type):
        return zones.zone_of(first.values.type)
    text = first.all_text
    text = text.take(np.arange(0, len(text), 1 + len(text) // SAMPLE_VALUES))
    written = timestamps.WrittenTimes(text)
    times = written.read(first.day_first() is not False)
    is_zoned = written.has_offset() & ~np.isnat(times)
    return zones.zone_behind(times[is_zoned], written.offsets()[is_zoned])


def _to_times(raw: pa.Array, column: Column, context: Context) -> np.ndarray:
    """datetime64[us] in the column's time zone, with NaT for what is not a timestamp."""
    note = context.note
    typed = raw if is_time(raw.type) else timestamps.parse_iso(raw.cast(pa.string()))
    if typed is not None:
        times = timestamps.as_times(typed)
        is_zoned = np.full(len(times), getattr(typed.type, "tz", None) is not None)
    else:
        text = raw.cast(pa.string())
        written = timestamps.WrittenTimes(text)
        times = _written_times(written, context.day_first)
        is_zoned = written.has_offset()
        if len(rest := np.flatnonzero(np.isnat(times))):
            times[rest] = _numbered_times(text.take(rest), column, note)
    is_known = ~np.isnat(times)
    if column.time_zone == zones.LOCAL:
        return _local_times(raw, times, is_zoned & is_known, column.home_zone, note)
    if column.time_zone is not None:
        return np.where(is_zoned, zones.in_zone(times, column.time_zone), times)
    if column.zoned is False and context.is_pinned:
        # Many writers mark every time as UTC, so that is taken as written.
        return np.where(_are_away_from_utc(raw, is_zoned), timestamps.NOT_A_TIME, times)
    if (zoned := column.zoned) is not None and ((is_zoned != zoned) & is_known).any():
        told = (
            f"the first training times have {'an' if zoned else 'no'} offset from UTC, and some "
            f"here have {'none' if zoned else 'one'}. A time with an offset is moved to UTC and "
            "one without is not, so they may be hours apart. Write them all one way."
        )
        note(Remark(told))
    return times


def _are_away_from_utc(raw: pa.Array, is_zoned: np.ndarray) -> np.ndarray:
    if is_time(raw.type) or not is_zoned.any():
        return is_zoned & (zones.zone_of(raw.type) is not None)
    offsets = timestamps.WrittenTimes(raw.cast(pa.string())).offsets()
    return np.asarray(offsets.view(np.int64) != 0)


def _numbered_times(text: pa.Array, column: Column, note: Note) -> np.ndarray:
    numbers = parse_numbers(pc.replace_substring(text, ",", "."), ".")
    if column.all_digits:
        return timestamps.from_digits(numbers)
    times = timestamps.from_day_numbers(numbers)
    if (~np.isnat(times) & (numbers < timestamps.EXCEL_DAYS[1])).any():
        note(Remark("numbers such as 45366 are read as Excel's day numbers (15 March 2024)."))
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
        offsets = timestamps.WrittenTimes(raw.cast(pa.string())).offsets()
        times = np.where(is_zoned, times + offsets, times)
        is_utc = is_zoned & (offsets.view(np.int64) == 0)
    if home_zone is not None:
        return np.where(is_utc, zones.in_zone(times, home_zone), times)
    if np.array_equal(is_utc, is_zoned):
        told = (
            "its times are in UTC, and are taken as local. If the clocks showed another time, "
            "write them with their offsets."
        )
        note(Remark(told, (Remedy.NAME_TIME_ZONE,)))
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
