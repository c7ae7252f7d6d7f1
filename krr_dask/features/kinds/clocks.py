"""Times of day and durations, which are often written alike."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.features.columns import Column
from krr_dask.features.kinds.base import ColumnKind, Context, FirstValues
from krr_dask.features.kinds.numbers import plain_numbers
from krr_dask.features.parse import timestamps
from krr_dask.features.parse.durations import parse_durations
from krr_dask.features.parse.numbers import parse_numbers
from krr_dask.features.parse.values import is_text
from krr_dask.features.problems import Remark


class TimeOfDay(ColumnKind):
    """In hours."""

    name = "time"
    mismatch = "not a time of day"
    may_be_target = False

    def recognize(self, first: FirstValues) -> Column | None:
        return Column(first.name, self.name) if _are_clock_times(first) else None

    def parse(self, raw: pa.Array, column: Column, context: Context) -> np.ndarray:
        text = raw.cast(pa.string())
        # Only among times with a colon is 9.30 one too. By itself it may be a number of hours.
        if pc.match_substring(text, ":").true_count > len(text.drop_null()) / 4:
            text = pc.replace_substring_regex(text, r"^ *(0?[1-9]|[12]\d)[.h](\d\d) *$", r"\1:\2")
        return timestamps.parse_clock(text)

    def measure_names(self, column: Column) -> list[str]:
        return [f"{column.name}.hour"]


class Duration(ColumnKind):
    """In seconds."""

    name = "duration"
    mismatch = "not a duration"

    def recognize(self, first: FirstValues) -> Column | None:
        if not is_text(first.values.type):
            is_duration = pa.types.is_duration(first.values.type)
        elif _are_clock_times(first):
            is_duration = _outgrow_a_clock(first)
        else:
            is_duration = _are_durations(first.text, first.half)
        return Column(first.name, self.name) if is_duration else None

    def parse(self, raw: pa.Array, column: Column, context: Context) -> np.ndarray:
        if pa.types.is_duration(raw.type):
            return plain_numbers(raw, lambda: ".")
        text = raw.cast(pa.string())
        seconds = parse_durations(text)
        if np.isnan(seconds).all() and not context.is_pinned:
            seconds = parse_numbers(text, ".")
            if np.isfinite(seconds).any():
                told = "it held durations such as 59:30:00 in training."
                context.note(Remark(f"{told} Its numbers are read as seconds."))
        return seconds

    def hint(self, column: Column, text: str) -> Remark:
        return Remark("A bare number has no unit: give a duration, such as 26:11:22 or PT90S.")


def _are_clock_times(first: FirstValues) -> bool:
    # 59:30 shows that 17:30 is not a time of day either.
    clocked = first.text.filter(pc.match_substring_regex(first.text, r"^\d+:\d\d"))
    return len(clocked) >= first.half and bool(np.isfinite(timestamps.parse_clock(clocked)).all())


def _outgrow_a_clock(first: FirstValues) -> bool:
    """A time of day can't be a target, and durations in order may pass 24:00:00 only late."""
    text = first.all_text
    is_duration = np.isfinite(parse_durations(text))
    if is_duration.mean() < 0.5:
        return False
    is_no_clock = np.isnan(timestamps.parse_clock(text))
    return first.is_target or bool((is_duration & is_no_clock).any())


def _are_durations(text: pa.Array, half: float) -> bool:
    durations = text.filter(np.isfinite(parse_durations(text)))
    if pc.match_substring_regex(text, r"^\d+:\d\d$").true_count:
        # Among 1:02:03, 59:30 is a duration too, and must not be lost as an invalid row.
        return False
    # By themselves, "30 days" and "P1D" are more often labels.
    return len(durations) >= half and pc.match_substring_regex(durations, "[:T]").true_count > 0
