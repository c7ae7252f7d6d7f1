"""Frames of pandas, cuDF and Dask as arrays, with each column's type checked."""

from collections.abc import Hashable
from decimal import Decimal
from functools import partial
from numbers import Real

import numpy as np
from numpy.typing import DTypeLike

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.data.containers import is_dask, on_host
from krr_dask.data.frames.table import Frame
from krr_dask.data.headers import Headers, column_headers, column_order


def not_numbers(name: str, column: Hashable, dtype: object) -> ValueError:
    where = name if column in (None, "") else f"Column {column!r} of {name}"
    return ValueError(f"{where} holds {dtype} values, not numbers. Encode or drop it first.")


def _with_pandas_types(frame: UserArray) -> UserArray:
    """The frame on the host, or if it is lazy, an empty one. Its objects are checked as read."""
    return on_host(frame._meta if is_dask(frame) else frame)


def _holds_numbers(frame: UserArray, k: int, dtype: UserArray) -> bool:
    """Whether column `k` of a pandas frame does."""
    if getattr(dtype, "kind", "O") in "biuf" or getattr(dtype, "type", None) is Decimal:
        return True
    if not (isinstance(dtype, np.dtype) and dtype.kind == "O"):
        return False
    kinds = set(map(type, (frame.iloc[:, k] if frame.ndim == 2 else frame).dropna()))
    return all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds)


def _float_type(frame: UserArray, name: str) -> DTypeLike:
    """The float type that holds every column. Refuses columns that are not numbers."""
    columns = list(frame.dtypes.items()) if frame.ndim == 2 else [(frame.name, frame.dtype)]
    for k, (column, dtype) in enumerate(columns):
        if not _holds_numbers(frame, k, dtype):
            raise not_numbers(name, column, dtype)
    return np.float32 if all(dtype == np.float32 for _, dtype in columns) else np.float64


def holds_only_numbers(frame: UserArray) -> bool:
    """A lazy frame is not read."""
    frame = _with_pandas_types(frame)
    return all(_holds_numbers(frame, k, dtype) for k, dtype in enumerate(frame.dtypes))


def _values(frame: UserArray, dtype: DTypeLike | None) -> np.ndarray:
    if dtype is None:
        return np.asarray(frame)
    if frame.ndim == 2 and any(kind.kind == "O" for kind in frame.dtypes):
        # As a whole, pandas would cast the objects before it replaced their gaps.
        return np.column_stack([_values(column, dtype) for _, column in frame.items()])
    return np.asarray(frame.to_numpy(dtype, na_value=np.nan))


def _partition_values(
    dtype: DTypeLike | None, headers: Headers, name: str, part: UserArray, start: int
) -> np.ndarray:
    """Dask checks neither the order nor the types of a partition's columns."""
    order = column_order(column_headers(part), headers, f"a partition of {name}", name)
    if dtype is not None and len(part):
        _float_type(part, name)
    return _values(part if order is None else part.iloc[:, order], dtype)


def from_frame(frame: UserArray, name: str, labels: bool) -> AnyArray:
    """A pandas or cuDF frame or series as a NumPy array, or a Dask one as a Dask array."""
    typed = _with_pandas_types(frame)
    dtype = None if labels else _float_type(typed, name)
    if not is_dask(frame):
        return _values(typed, dtype)
    no_rows = _values(typed, dtype)
    read = partial(_partition_values, dtype, column_headers(frame), name)
    return Frame(frame, name).rows(read, no_rows.shape[1:], no_rows.dtype)
