"""Telling a column's kind from its first values, and whether it should be a feature at all."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.tables.columns import Column
from krr_dask.tables.names import name_key
from krr_dask.tables.options import MISSING_WORDS, PLACEHOLDER
from krr_dask.tables.parse import timestamps
from krr_dask.tables.parse.durations import parse_durations
from krr_dask.tables.parse.limits import split_limits
from krr_dask.tables.parse.numbers import look_like_numbers, parse_numbers, split_amounts
from krr_dask.tables.parse.values import is_number, is_text, is_time
from krr_dask.tables.table import Table

SAMPLE_VALUES = 2_000
# From this many rows, a column that never repeats is surely not a measurement or a category.
IDENTIFIER_ROWS = 10
_FEW_NUMBERS = 10
# An id with fewer different values than this share of its rows names groups of rows.
_REPEATING_SHARE = 0.9

_ID_NAME = re.compile(r"(.* )?u?u?id|unnamed: \d+|index|row ?(names?|num|number|no)?")
_CODE_NAME = re.compile(r"(.* )?(zip|zip ?code|post(al)? ?code|plz|fips|zone)")
_DATE_NAME = re.compile(r"(.* )?(date|datum|day|time|datetime|timestamp|at|on)|date .*")


def first_values(
    tables: Sequence[Table], names: Sequence[str]
) -> Iterator[tuple[Table, str, pa.Array]]:
    """Each column's first block that has a value. A column that has none is left out."""
    unknown, has_rows = list(names), False
    for table in tables:
        absent = pa.array(["", *table.options.missing])
        for batch in table.read({}, strict=False, verbatim=unknown) if unknown else ():
            has_rows = True
            for name in list(unknown):
                if _has_value(batch.verbatim[name], absent):
                    unknown.remove(name)
                    yield table, name, batch.verbatim[name]
            if not unknown:
                return
    if unknown and not has_rows:
        raise ValueError(f"{tables[0]} has a header but no rows.")


def _has_value(values: pa.Array, absent: pa.Array) -> bool:
    if values.null_count == len(values) or pa.types.is_nested(values.type):
        return values.null_count < len(values)
    parts = (values[:100], values) if len(values) > 100 else (values,)
    texts = (pc.utf8_trim_whitespace(part.cast(pa.string()).drop_null()) for part in parts)
    return any(pc.is_in(text, absent).false_count for text in texts)


def infer_column(table: Table, name: str, values: pa.Array, *, is_target: bool = False) -> Column:
    if is_time(values.type):
        return Column(name, "timestamp", zoned=getattr(values.type, "tz", None) is not None)
    if is_number(values.type):
        column = Column(name, "number")
    else:
        column = _infer_from_text(table, name, values)
    if column.kind == "time" and is_text(values.type):
        # A time of day can't be a target, and durations in order may pass 24:00:00 only late.
        text = _distinct_texts(table, values, len(values))
        is_duration = np.isfinite(parse_durations(text))
        is_no_clock = np.isnan(timestamps.parse_clock(text))
        if is_duration.mean() >= 0.5 and (is_target or (is_duration & is_no_clock).any()):
            return Column(name, "duration")
    if column == Column(name, "number") and not is_target and _are_times(table, name, values):
        return Column(name, "timestamp", zoned=False, all_digits=True)
    return column


def _distinct_texts(table: Table, values: pa.Array, most: int = SAMPLE_VALUES) -> pa.Array:
    """Distinct, so that a frequent "unknown" does not turn numbers into categories."""
    text = pc.utf8_trim_whitespace(pc.unique(values.cast(pa.string()).drop_null())[:most])
    absent = pa.array(["", *table.options.missing, *MISSING_WORDS])
    return text.filter(
        pc.invert(pc.or_(pc.is_in(text, absent), pc.match_substring_regex(text, PLACEHOLDER)))
    )


def _are_times(table: Table, name: str, values: pa.Array) -> bool:
    """Whether every number is a time such as 2020081324, which few are by chance."""
    if pa.types.is_duration(values.type) or _ID_NAME.fullmatch(_words_of(name)):
        return False
    # The first few rule out nearly every column, at little cost.
    for part in (values[:100], values):
        numbers = parse_numbers(_distinct_texts(table, part, len(part)), ".")
        numbers = numbers[np.isfinite(numbers)]
        if np.isnat(timestamps.from_digits(numbers)).any():
            return False
    return len(numbers) > 1 or (len(numbers) == 1 and bool(_DATE_NAME.fullmatch(_words_of(name))))


def _infer_from_text(table: Table, name: str, values: pa.Array) -> Column:
    text = _distinct_texts(table, values)
    half = max(1, len(text) / 2)
    if pc.is_in(pc.utf8_lower(text), pa.array(["true", "false"])).true_count > len(text) / 2:
        return Column(name, "boolean")
    if (column := _as_timestamps(name, text, half)) is not None:
        is_open = table.options.day_first is None and timestamps.WrittenTimes(text).needs_order()
        return replace(column, day_first=table.day_first(name)) if is_open else column
    # 59:30 shows that 17:30 is not a time of day either.
    clocked = text.filter(pc.match_substring_regex(text, r"^\d+:\d\d"))
    if len(clocked) >= half and np.isfinite(timestamps.parse_clock(clocked)).all():
        return Column(name, "time")
    if _are_durations(text, half):
        return Column(name, "duration")
    bare, sides = split_limits(text)
    if sides and _are_measurements(text.filter(look_like_numbers(text))):
        values, text = split_limits(values.cast(pa.string()))[0], bare
    is_numeric = look_like_numbers(text)
    if is_numeric.true_count < half:
        return Column(name, "text")
    # A few numbers in a column that is mostly words are labels too.
    if is_numeric.false_count and is_numeric.true_count <= _FEW_NUMBERS:
        rows = pc.utf8_trim_whitespace(values.cast(pa.string()))
        if pc.is_in(rows, text.filter(pc.invert(is_numeric))).true_count > len(rows) / 2:
            return Column(name, "text")
    signs = split_amounts(text)[1]
    units = Counter(() if signs is None else filter(None, signs.to_pylist()))
    unit, count = (units.most_common(1) or [(None, 0)])[0]
    return Column(name, "number", unit=None if unit == "%" and count < half else unit)


def _are_durations(text: pa.Array, half: float) -> bool:
    durations = text.filter(np.isfinite(parse_durations(text)))
    if pc.match_substring_regex(text, r"^\d+:\d\d$").true_count:
        # Among 1:02:03, 59:30 is a duration too, and must not be lost as an invalid row.
        return False
    # By themselves, "30 days" and "P1D" are more often labels.
    return len(durations) >= half and pc.match_substring_regex(durations, "[:T]").true_count > 0


def _are_measurements(numbers: pa.Array) -> bool:
    """Beside a few whole numbers, such as 1 and 2, >2 may well be a label."""
    return len(numbers) > _FEW_NUMBERS or pc.match_substring_regex(numbers, "[.,]").true_count > 0


def _words_of(name: str) -> str:
    return name_key(re.sub("(?<=[a-z])(?=[A-Z])|[.]", " ", name))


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


def doubt_about(column: Column, values: pa.Array) -> str | None:
    """Why a column may not be what it is read as, and the flag for that."""
    if column.all_digits:
        return (
            "holds only numbers that are dates or times, such as 2020081324, and is read as "
            "timestamps. If they are labels, see --categorical and --exclude."
        )
    if column.kind == "text":
        return _doubt_about_labels(values)
    if column.kind != "number" or column.unit:
        return None
    text = values[:SAMPLE_VALUES].cast(pa.string())
    numbers = parse_numbers(text, ".")
    numbers = numbers[np.isfinite(numbers)]
    if not len(numbers):
        return None
    words = _words_of(column.name)
    is_whole = bool((numbers == np.floor(numbers)).all())
    # Years also go up by one.
    counts_rows = (
        len(numbers) >= IDENTIFIER_ROWS
        and not 1 < numbers.min() < 2200
        and bool((np.diff(np.sort(numbers)) == 1).all())
    )
    padded = pc.match_substring_regex(text, r"^0\d{3,}$").true_count
    repeats = len(np.unique(numbers)) < _REPEATING_SHARE * len(numbers)
    if is_whole and repeats and _ID_NAME.fullmatch(words):
        return (
            "looks like the numbers of places or things, but is read as a quantity. "
            "--categorical takes them as labels, and --exclude leaves the column out."
        )
    if is_whole and (counts_rows or _ID_NAME.fullmatch(words)):
        return "looks like a row number or an id. If it is one, leave it out with --exclude."
    if is_whole and (padded or _CODE_NAME.fullmatch(words)):
        return "looks like a code, but is read as a quantity. See --categorical and --exclude."
    if _DATE_NAME.fullmatch(words) and 20_000 <= numbers.min() <= numbers.max() < 60_000:
        return (
            "looks like Excel's day numbers, and is read as a quantity. For calendar features, "
            "format it as a date and save it again; --exclude leaves it out."
        )
    if 0.5 < np.mean(~np.isnat(timestamps.from_digits(np.unique(numbers)))) < 1:
        return (
            "looks like dates or times such as 2020081324, but is read as a quantity, since some "
            "are none. If those mean no value, name them with --missing."
        )
    return None


def _doubt_about_labels(values: pa.Array) -> str | None:
    text = pc.unique(values[:SAMPLE_VALUES].cast(pa.string()))
    timed = pc.match_substring_regex(text, r"^ *\d+:[0-5]\d(:[0-5]\d)? *$").true_count
    if timed > max(_FEW_NUMBERS, len(text) / 2):
        return (
            "looks like durations, but is read as labels, since 59:30 may be hours or minutes. "
            "Write them as 59:30:00 or as 0:59:30."
        )
    return None
