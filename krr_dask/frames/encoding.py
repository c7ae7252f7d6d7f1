"""A frame's rows as encoded features."""

from __future__ import annotations

import logging
from functools import partial

import numpy as np
import pyarrow as pa

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.features.columns import Column
from krr_dask.features.encoding import Encoding
from krr_dask.features.names import listed
from krr_dask.features.parse.numbers import look_like_numbers
from krr_dask.features.parse.values import is_number, is_time
from krr_dask.frames.arrow import arrow_columns
from krr_dask.frames.source import FrameSource, refuse
from krr_dask.frames.table import Frame

ADVICE = "Each column must hold the kind of values that it held in fit."
SEEN_LABELS = 1_000


def _changed_kind(column: Column, values: pa.Array) -> str | None:
    """What a typed column now holds, where reading it as before would hide that."""
    kind = values.type
    if values.null_count == len(values):
        return None
    if pa.types.is_nested(kind):
        return "several values in a row"
    is_flag = pa.types.is_boolean(kind)
    found = "numbers" if is_number(kind) else "dates" if is_time(kind) else "booleans" * is_flag
    if not found:
        return None
    if column.kind == "timestamp":
        return None if is_time(kind) or (column.all_digits and not is_flag) else found
    if column.kind != "category":
        return found if is_time(kind) else None
    if values.drop_null()[:1].cast(pa.string())[0].as_py() in column.codes:
        return None
    labels = pa.array(column.categories[:SEEN_LABELS], pa.string())
    was_alike = is_time(kind) or (is_number(kind) and look_like_numbers(labels).true_count > 0)
    had_digits = any(label[:1].isdigit() or label[:1] == "-" for label in labels.to_pylist())
    return None if was_alike and had_digits else found


def _encoded(encoding: Encoding, name: str, level: int, part: UserArray, start: int) -> np.ndarray:
    source = FrameSource(arrow_columns(part, name, set(encoding.column_names)), name, start, level)
    changed = {
        column.name: f"{name}, column {column.name!r}: it holds {found}, and was a {column.kind}."
        for column in encoding.features
        if (found := _changed_kind(column, source.columns[column.name]))
    }
    if changed:
        others = [column for column in encoding.features if column.name not in changed]
        list(source.convert(Encoding(tuple(others)).request()))
        refuse(changed | source.problems, ADVICE)
    X, stop = np.empty((source.n_rows, len(encoding.feature_names))), 0
    for batch in encoding.encode([source]):
        X[stop : (stop := stop + len(batch.X))] = batch.X
    refuse(source.problems, ADVICE)
    return X


def encode(frame: Frame, encoding: Encoding, *, tells: bool) -> AnyArray:
    """Lazy if the frame is. If it `tells`, gaps and levels that are new are logged as warnings."""
    if absent := [name for name in encoding.column_names if name not in frame.headers]:
        raise ValueError(
            "The feature names should match those that were passed during fit. "
            f"{frame.name} has no column {listed(absent)}."
        )
    level = logging.WARNING if tells else logging.DEBUG
    return frame.rows(partial(_encoded, encoding, frame.name, level), len(encoding.feature_names))
