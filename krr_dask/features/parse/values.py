"""What every kind of column needs of Arrow: tests of types, and labels."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.data.names import tidy
from krr_dask.features.level_values import plain_value

EITHER_MARK = "either decimal mark"
EITHER_ORDER = "either order of day and month"


class Ambiguous(Exception):
    """The values at the indices `found` have two readings."""

    def __init__(self, reason: str, found: np.ndarray) -> None:
        self.reason = reason
        self.found = found


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.null())


def is_time(kind: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))


def is_number(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_duration)
    return any(test(kind) for test in tests)


def is_array(kind: pa.DataType) -> bool:
    """Whether each value is an array of numbers."""
    tests = (pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list)
    if not any(test(kind) for test in tests):
        return False
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean)
    return any(test(kind.value_type) for test in tests)


def have_lost_digits(values: pa.Array) -> np.ndarray:
    """Which are floats so large that neighbouring whole numbers become the same one."""
    if not pa.types.is_floating(values.type):
        return np.zeros(len(values), bool)
    numbers = values.to_numpy(zero_copy_only=False)
    return np.asarray(np.isfinite(numbers) & (np.spacing(np.abs(numbers)) > 1))


def to_levels(column: pa.Array, missing: Collection[str]) -> tuple[np.ndarray, list[str | None]]:
    """Like `to_labels`, but a value is written in one way, whatever its type and its unit."""
    if pa.types.is_duration(column.type):
        encoded = pc.dictionary_encode(column.cast(pa.duration("us"), safe=False))
        texts = pa.array(map(str, encoded.dictionary.to_pylist()), pa.string())
        column = pc.replace_substring_regex(texts, r"^(\d+:)", r"0 days \1").take(encoded.indices)
    elif is_text(column.type) or pa.types.is_integer(column.type):
        return to_labels(column, missing)
    indices, labels = to_labels(column, missing)
    return indices, [label and plain_value(label)[1] for label in labels]


def to_labels(column: pa.Array, missing: Collection[str]) -> tuple[np.ndarray, list[str | None]]:
    """Each row's index into a list of tidied labels, in which a missing one is None."""
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column)
    encoded = pc.dictionary_encode(column.cast(pa.string()).fill_null(""))
    labels = encoded.dictionary.to_pylist()
    # Most need no tidying, and a column of ids has as many labels as rows.
    is_plain = pc.match_substring_regex(encoded.dictionary, r"^[\w-]+$")
    is_missing = pc.is_in(encoded.dictionary, pa.array(list(missing), pa.string()))
    for place in np.flatnonzero(pc.invert(pc.and_not(is_plain, is_missing))).tolist():
        labels[place] = _tidy_label(labels[place], missing)
    return encoded.indices.to_numpy(), labels


def _tidy_label(text: str, missing: Collection[str]) -> str | None:
    label = tidy(text)
    if not label or label in missing:
        return None
    # A column of codes turns 7 into 7.0 as soon as pandas sees a gap in it.
    return re.sub(r"^(-?\d+)\.0$", r"\1", label)
