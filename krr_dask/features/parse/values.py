"""What every kind of column needs of Arrow: tests of types, and labels."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.features.names import tidy

EITHER_MARK = "either decimal mark"
EITHER_ORDER = "either order of day and month"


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
