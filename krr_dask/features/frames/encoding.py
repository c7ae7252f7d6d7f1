"""A frame's rows as encoded features."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Sequence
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
from krr_dask.features.problems import DataProblem
from krr_dask.features.profile import LARGE_SHARE

ADVICE = "Each column must hold the kind of values that it held in fit."


def _changed_kind(column: Column, values: pa.Array) -> str | None:
    """What a typed column now holds, where reading it as before would hide that."""
    kind = values.type
    if values.null_count == len(values):
        return None
    if pa.types.is_nested(kind):
        return None if column.kind == "array" and is_array(kind) else "several values in a row"
    if is_time(kind):
        takes_dates = column.kind == "timestamp" or DATE in column.level_types
        return None if takes_dates else "dates"
    if pa.types.is_boolean(kind):
        return None if _takes_numbers(column) and column.kind != "timestamp" else "booleans"
    if pa.types.is_duration(kind) and column.kind == "category":
        return None
    return "numbers" if is_number(kind) and not _takes_numbers(column) else None


def _takes_numbers(column: Column) -> bool:
    if column.kind == "category":
        return NUMBER in column.level_types
    return column.kind != "timestamp" or column.all_digits


def _refuse_changed_kinds(encoding: Encoding, source: FrameSource) -> None:
    """With the problems of the other columns too."""
    changed = {}
    for column in encoding.features:
        if found := _changed_kind(column, source.columns[column.name]):
            cause = f"it holds {found}, and was a {column.kind}."
            changed[column.name] = DataProblem(cause, str(source), column=column.name)
    if changed:
        others = tuple(column for column in encoding.features if column.name not in changed)
        list(source.convert(replace(encoding, features=others).request()))
        refuse([*changed.values(), *source.problems.values()], ADVICE)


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


def _encoded(
    encoding: Encoding,
    name: str,
    tells: bool,
    numbered: Sequence[str] | None,
    part: UserArray,
    start: int,
) -> np.ndarray:
    columns = arrow_columns(part, name, set(encoding.column_names), numbered)
    level = logging.WARNING if tells else logging.DEBUG
    source = FrameSource(columns, name, start, level, encoding.reading)
    _refuse_changed_kinds(encoding, source)
    X = np.empty((source.n_rows, len(encoding.feature_names)))
    n_filled = 0
    for batch in encoding.encode([source]):
        X[n_filled : n_filled + len(batch.X)] = batch.X
        n_filled += len(batch.X)
    refuse(source.problems.values(), ADVICE)
    if tells:
        _warn_of_new_levels(encoding, X)
    return X


def encode(
    frame: Frame, encoding: Encoding, *, tells: bool, numbered: Sequence[str] | None = None
) -> AnyArray:
    """Lazy if the frame is. If it `tells`, gaps and levels that are new draw warnings.

    `numbered` are the headers that columns stand for which have only numbers, or no headers.
    """
    headers = set(numbered or frame.headers)
    if absent := [name for name in encoding.column_names if name not in headers]:
        raise ValueError(
            "The feature names should match those that were passed during fit. "
            f"{frame.name} has no column {listed(absent)}."
        )
    job = partial(_encoded, encoding, frame.name, tells, numbered)
    return frame.rows(job, (len(encoding.feature_names),))
