"""Tables of pandas, Dask, Arrow and Polars as arrays, with each column's type checked."""

from collections.abc import Hashable
from decimal import Decimal
from functools import partial
from numbers import Real

import numpy as np
from numpy.typing import DTypeLike

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.data.containers import is_dask, is_polars_query, library, on_host
from krr_dask.data.headers import Headers, column_headers, column_order
from krr_dask.data.partitions import partition_lengths, partitions

WIDE_INTEGERS = ("Int128", "UInt128")  # Polars' types, by name, since older releases lack them


def _not_numbers(name: str, column: Hashable, dtype: object) -> ValueError:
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
            raise _not_numbers(name, column, dtype)
    return np.float32 if all(dtype == np.float32 for _, dtype in columns) else np.float64


def holds_only_numbers(frame: UserArray) -> bool:
    """Of a pandas, Dask or Polars frame."""
    if library(frame) == "polars":
        import polars as pl

        return all(k.is_numeric() or k == pl.Boolean for k in frame.collect_schema().dtypes())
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
    part: UserArray, dtype: DTypeLike | None, headers: Headers, name: str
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
    import dask
    from dask.array.core import concatenate, from_delayed

    meta = _values(typed, dtype)
    shapes = [(length, *meta.shape[1:]) for length in partition_lengths(frame)]
    read = partial(_partition_values, dtype=dtype, headers=column_headers(frame), name=name)
    parts = map(dask.delayed(read), partitions(frame))
    return concatenate(
        [from_delayed(part, shape, meta=meta) for part, shape in zip(parts, shapes, strict=True)]
    )


def without_wide_integers(column: UserArray) -> UserArray:
    """A Polars series. Neither NumPy nor Arrow has integers of 128 bits."""
    import polars as pl

    if str(column.dtype) not in WIDE_INTEGERS:
        return column
    narrow = column.cast(pl.Int64, strict=False)
    return narrow if narrow.null_count() == column.null_count() else column.cast(pl.Float64)


def from_polars(frame: UserArray, name: str, labels: bool) -> np.ndarray:
    """A Polars frame, series or LazyFrame as a NumPy array."""
    import polars as pl

    def in_floats(column: str, dtype: UserArray) -> UserArray:
        """A type of the same shape that NumPy can hold. Refuses what is not numbers."""
        if isinstance(dtype, pl.Array):
            return pl.Array(in_floats(column, dtype.inner), dtype.size)
        if isinstance(dtype, pl.Struct):
            return pl.Struct({own.name: in_floats(own.name, own.dtype) for own in dtype.fields})
        if not (dtype.is_numeric() or dtype == pl.Boolean):
            raise _not_numbers(name, column, dtype)
        return pl.Float64 if dtype.is_decimal() or str(dtype) in WIDE_INTEGERS else dtype

    def for_numpy(column: UserArray) -> UserArray:
        if labels:
            return without_wide_integers(column)
        if column.dtype == pl.Object:
            return pl.Series(column.name, from_frame(objects_in_pandas(column), name, labels))
        return column.cast(in_floats(column.name, column.dtype))

    if isinstance(frame, pl.Series):
        return np.asarray(for_numpy(frame))
    frame = frame.collect() if is_polars_query(frame) else frame
    columns = list(map(for_numpy, frame.get_columns()))
    if any(column.dtype == pl.Object for column in columns):
        return np.column_stack([np.asarray(column).astype(object) for column in columns])
    return np.asarray(pl.DataFrame(columns))


def objects_in_pandas(column: UserArray) -> UserArray:
    """A Polars series of Python objects as a pandas series of them."""
    import pandas as pd

    return pd.Series(column.to_list(), dtype=object, name=column.name)
