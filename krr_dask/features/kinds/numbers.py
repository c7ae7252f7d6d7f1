"""Numbers, amounts and percentages."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.features.columns import Column
from krr_dask.features.kinds.base import (
    DATE_NAME,
    FEW_NUMBERS,
    SAMPLE_VALUES,
    ColumnKind,
    Context,
    FirstValues,
    Note,
)
from krr_dask.features.parse import timestamps
from krr_dask.features.parse.limits import split_limits
from krr_dask.features.parse.numbers import (
    as_floats,
    look_like_numbers,
    marks_in,
    parse_numbers,
    split_amounts,
)
from krr_dask.features.parse.values import (
    EITHER_MARK,
    Ambiguous,
    is_number,
    is_text,
)
from krr_dask.features.problems import Remark, Remedy

# From this many rows, a column that never repeats is surely not a measurement or a category.
IDENTIFIER_ROWS = 10


class Number(ColumnKind):
    """One feature. Its limits, such as <0.5, get marks."""

    name = "number"
    mismatch = "not a number"

    def recognize(self, first: FirstValues) -> Column | None:
        if is_number(first.values.type):
            return Column(first.name, self.name)
        values = first.values
        text = first.text
        bare, sides = split_limits(text)
        if sides and _are_measurements(text.filter(look_like_numbers(text))):
            values = split_limits(values.cast(pa.string()))[0]
            text = bare
        is_numeric = look_like_numbers(text)
        if is_numeric.true_count < first.half:
            return None
        # A few numbers in a column that is mostly words are labels too.
        if is_numeric.false_count and is_numeric.true_count <= FEW_NUMBERS:
            rows = pc.utf8_trim_whitespace(values.cast(pa.string()))
            if pc.is_in(rows, text.filter(pc.invert(is_numeric))).true_count > len(rows) / 2:
                return None
        signs = split_amounts(text)[1]
        units = Counter(() if signs is None else filter(None, signs.to_pylist()))
        unit, count = (units.most_common(1) or [(None, 0)])[0]
        if unit == "%" and count < first.half:
            unit = None
        has_mark = pc.match_substring_regex(text, "[.,]").true_count > 0
        return Column(
            first.name, self.name, unit=unit, decimal=first.decimal() if has_mark else None
        )

    def parse(self, raw: pa.Array, column: Column, context: Context) -> np.ndarray:
        if context.is_pinned and pa.types.is_duration(raw.type):
            return np.full(len(raw), np.nan)
        numbers = _to_numbers(raw, context.decimal, column.unit, context.note)
        if not is_text(raw.type):
            return numbers
        text = raw.cast(pa.string())
        if context.is_pinned and _may_be_points(column):
            return np.where(pc.match_substring(text, "%").fill_null(False), np.nan, numbers)
        if not context.is_pinned and np.isnan(numbers).any():
            # A workbook's durations count as numbers of seconds.
            seconds = pc.extract_regex(text, r"^PT(?P<seconds>.*)S$").flatten()[0]
            return np.where(np.isnan(numbers), parse_numbers(seconds, "."), numbers)
        return numbers

    def hint(self, column: Column, text: str) -> Remark | None:
        return Remark(f"The column's numbers are in {column.unit}.") if column.unit else None

    def doubt(self, column: Column, first: FirstValues) -> Remark | None:
        if column.unit or first.is_target:
            return None
        text = first.values[:SAMPLE_VALUES].cast(pa.string())
        numbers = parse_numbers(text, ".")
        numbers = numbers[np.isfinite(numbers)]
        if not len(numbers):
            return None
        words = first.words
        is_whole = bool((numbers == np.floor(numbers)).all())
        # Years also go up by one.
        counts_rows = (
            len(numbers) >= IDENTIFIER_ROWS
            and not 1 < numbers.min() < 2200
            and bool((np.diff(np.sort(numbers)) == 1).all())
        )
        if is_whole and counts_rows:
            return Remark("looks like a row number or an id.", (Remedy.LEAVE_OUT,))
        if DATE_NAME.fullmatch(words) and 20_000 <= numbers.min() <= numbers.max() < 60_000:
            return Remark(
                "looks like Excel's day numbers, and is read as a quantity. For calendar features, "
                "format it as a date.",
                (Remedy.LEAVE_OUT,),
            )
        if 0.5 < np.mean(~np.isnat(timestamps.from_digits(np.unique(numbers)))) < 1:
            return Remark(
                "looks like dates or times such as 2020081324, but is read as a quantity, since "
                "some are none.",
                (Remedy.NAME_GAP_WORDS,),
            )
        return None


def _may_be_points(column: Column) -> bool:
    """Whether its training numbers were too large for shares, so that 12% may stand for 12."""
    return column.unit is None and any(abs(mean) > 1 for mean in column.fill or ())


def _are_measurements(numbers: pa.Array) -> bool:
    """Beside a few whole numbers, such as 1 and 2, >2 may well be a label."""
    return len(numbers) > FEW_NUMBERS or pc.match_substring_regex(numbers, "[.,]").true_count > 0


def _to_numbers(
    column: pa.Array, decimal: Callable[[], str | None], unit: str | None, note: Note
) -> np.ndarray:
    """float64, with NaN for what is not a number in `unit`. 12% is 0.12, and (3) is -3."""
    signs = None
    if is_text(column.type):
        column, signs = split_amounts(column.cast(pa.string()))
    numbers = plain_numbers(column, decimal)
    if signs is None and unit != "%":
        return numbers
    units = np.full(len(numbers), "") if signs is None else np.asarray(signs)
    is_bare = (units == "") & np.isfinite(numbers) & (numbers != 0)
    found = set(units[np.isfinite(numbers)].tolist()) - {""}
    if unit is None and len(found) == 1 and not (found == {"%"} and is_bare.any()):
        unit = min(found)
        reading = "12% is read as 0.12." if unit == "%" else "The sign is ignored."
        note(Remark(f"{unit} is not in the training values. {reading}"))
    is_good = (units == "") | (units == unit)
    if unit == "%" and is_bare.any():
        # A spreadsheet saves 12% as 0.12 once the format is lost. A bare 12 could be either.
        if found or np.median(np.abs(numbers[is_bare])) > 1:
            is_good &= ~is_bare
        else:
            note(Remark("it held percentages in training, so 0.12 is read as 12%."))
    return np.where(is_good, np.where(units == "%", numbers / 100, numbers), np.nan)


def plain_numbers(column: pa.Array, decimal: Callable[[], str | None]) -> np.ndarray:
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
