"""A frame's rows as encoded features."""

from __future__ import annotations

import logging
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.data.frames.arrow import arrow_columns
from krr_dask.data.frames.table import Frame
from krr_dask.data.names import listed
from krr_dask.features.columns import Column
from krr_dask.features.decoding import readings
from krr_dask.features.encoding import Encoding
from krr_dask.features.frames.source import FrameSource, refuse
from krr_dask.features.gaps import UNSEEN
from krr_dask.features.level_values import DATE, NUMBER
from krr_dask.features.parse.values import is_array, is_number, is_time
from krr_dask.features.profile import LARGE_SHARE

ADVICE = "Each column must hold the kind of values that it held in fit."


def _changed_kind(column: Column, values: pa.Array) -> str | None:
    """What a typed column now holds, where reading it as before would hide that."""
    kind = values.type
    if values.null_count == len(values):
        return None
    if pa.types.is_nested(kind):
        return None if column.kind == "array" and is_array(kind) else "several values in a row"
    is_flag = pa.types.is_boolean(kind)
    found = "numbers" if is_number(kind) else "dates" if is_time(kind) else "booleans" * is_flag
    if not found:
        return None
    if column.kind == "timestamp":
        return None if is_time(kind) or (column.all_digits and not is_flag) else found
    if column.kind != "category":
        return found if is_time(kind) else None
    if pa.types.is_duration(kind):
        return None
    return None if (DATE if is_time(kind) else NUMBER) in column.level_types else found


def _warn_of_new_levels(encoding: Encoding, X: np.ndarray) -> None:
    for column, span in zip(encoding.features, encoding.spans, strict=True):
        if column.kind != "category" or not len(X):
            continue
        share = np.mean(readings(column, X[:, span]).values == UNSEEN)
        if share > LARGE_SHARE:
            warnings.warn(
                f"Column {column.name!r} has drifted: {share:.0%} of the rows have a level that "
                "is new, or a gap where training had none.",
                stacklevel=2,
            )


def _encoded(encoding: Encoding, name: str, tells: bool, part: UserArray, start: int) -> np.ndarray:
    columns = arrow_columns(part, name, set(encoding.column_names))
    level = logging.WARNING if tells else logging.DEBUG
    source = FrameSource(columns, name, start, level, encoding.reading)
    changed = {
        column.name: f"{name}, column {column.name!r}: it holds {found}, and was a {column.kind}."
        for column in encoding.features
        if (found := _changed_kind(column, source.columns[column.name]))
    }
    if changed:
        others = [column for column in encoding.features if column.name not in changed]
        list(source.convert(replace(encoding, features=tuple(others)).request()))
        refuse(changed | source.problems, ADVICE)
    X, stop = np.empty((source.n_rows, len(encoding.feature_names))), 0
    for batch in encoding.encode([source]):
        X[stop : (stop := stop + len(batch.X))] = batch.X
    refuse(source.problems, ADVICE)
    if tells:
        _warn_of_new_levels(encoding, X)
    return X


def encode(frame: Frame, encoding: Encoding, *, tells: bool) -> AnyArray:
    """Lazy if the frame is. If it `tells`, gaps and levels that are new draw warnings."""
    headers = set(frame.headers)
    if absent := [name for name in encoding.column_names if name not in headers]:
        raise ValueError(
            "The feature names should match those that were passed during fit. "
            f"{frame.name} has no column {listed(absent)}."
        )
    return frame.rows(partial(_encoded, encoding, frame.name, tells), len(encoding.feature_names))
