"""One raw column, of any type, as numbers, timestamps, booleans or labels."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.tables.names import tidy
from krr_dask.tables.parse.numbers import as_floats, marks_in, parse_numbers
from krr_dask.tables.parse.timestamps import WrittenTimes, as_times, parse_iso

BOOLEANS = {"false": 0.0, "true": 1.0, "0": 0.0, "1": 1.0}


class Ambiguous(Exception):
    """The value at `index` has two readings."""

    def __init__(self, index: int, remedy: str) -> None:
        self.index, self.remedy = index, remedy


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.null())


def is_time(kind: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))


def is_number(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_duration)
    return any(test(kind) for test in tests)


def to_numbers(column: pa.Array, decimal: Callable[[], str | None]) -> np.ndarray:
    """float64, with NaN for what is not a number. A duration is in seconds."""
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
        raise Ambiguous(
            int(ambiguous.argmax()),
            "may have a decimal mark or a thousands separator. "
            "Name the decimal mark with --decimal . or --decimal ,",
        )
    return np.where(np.isnan(point), comma, point)


def to_times(column: pa.Array, day_first: Callable[[], bool | None]) -> np.ndarray:
    """datetime64[us], with NaT for what is not a timestamp."""
    if is_time(column.type):
        return as_times(column)
    text = column.cast(pa.string())
    if (times := parse_iso(text)) is not None:
        return times
    written = WrittenTimes(text)
    order = day_first() if written.needs_order() else True
    if order is not None:
        return written.read(order)
    times = written.read(True)
    ambiguous = times.view(np.int64) != written.read(False).view(np.int64)
    if ambiguous.any():
        raise Ambiguous(
            int(ambiguous.argmax()),
            "is in a file whose dates do not settle the order of day and month. "
            "Say which with --day-first or --month-first.",
        )
    return times


def to_labels(column: pa.Array, missing: Collection[str]) -> tuple[np.ndarray, list[str | None]]:
    """Each row's index into a list of tidied labels, in which a missing one is None."""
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
