"""Tables of Polars and of Arrow, through narwhals.

pandas does not go this way. narwhals knows none of its periods, intervals, sparse columns or
foreign byte orders, and refuses a name that occurs twice.
"""

from __future__ import annotations

from collections.abc import Hashable

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa

from krr_dask.arrays import UserArray
from krr_dask.data.containers import is_arrow_table
from krr_dask.data.frames.as_arrays import from_frame, not_numbers

WIDE_INTEGERS = (nw.Int128, nw.UInt128)  # which neither NumPy nor Arrow has


def _for_narwhals(column: UserArray) -> UserArray:
    """It knows only Arrow's decimals of 128 bits. Through text, they are rounded correctly."""
    if pa.types.is_decimal(column.type) and not pa.types.is_decimal128(column.type):
        return column.cast(pa.string()).cast(pa.float64())
    return column


def _wrapped(table: UserArray) -> UserArray:
    """Arrow's columns get numbers for names, since theirs may repeat."""
    if is_arrow_table(table):
        table = pa.table({str(k): _for_narwhals(column) for k, column in enumerate(table.columns)})
    return nw.from_native(table, allow_series=True)


def _is_number(dtype: UserArray) -> bool:
    return bool(dtype.is_numeric() or dtype == nw.Boolean)


def holds_numbers(table: UserArray) -> bool:
    return all(map(_is_number, _wrapped(table).collect_schema().dtypes()))


def has_structs(table: UserArray) -> bool:
    return any(dtype == nw.Struct for dtype in _wrapped(table).collect_schema().dtypes())


def _narrowed(column: UserArray) -> UserArray:
    if not isinstance(column.dtype, WIDE_INTEGERS):
        return column
    low, high = column.min() or 0, column.max() or 0
    return column.cast(nw.Int64 if low >= -(2**63) and high < 2**63 else nw.Float64)


def _objects(column: UserArray) -> UserArray:
    """As a pandas series, which can tell what they are."""
    import pandas as pd

    return pd.Series(column.to_list(), dtype=object, name=column.name)


def polars_column(series: UserArray) -> UserArray:
    """As an Arrow array or, if it holds Python objects, as a pandas series."""
    column = _wrapped(series)
    return _objects(column) if column.dtype == nw.Object else _narrowed(column).to_arrow()


def _numpy_type(dtype: UserArray, column: Hashable, name: str) -> UserArray:
    """A type of the same shape that NumPy can hold. Refuses what is not numbers."""
    if isinstance(dtype, nw.Array):
        return nw.Array(_numpy_type(dtype.inner, column, name), dtype.size)
    if isinstance(dtype, nw.Struct):
        return nw.Struct({f.name: _numpy_type(f.dtype, f.name, name) for f in dtype.fields})
    if not _is_number(dtype):
        raise not_numbers(name, column, dtype)
    return nw.Float64() if isinstance(dtype, (nw.Decimal, *WIDE_INTEGERS)) else dtype


def _as_numbers(column: UserArray, name: str) -> UserArray:
    if column.dtype == nw.Object:
        values = from_frame(_objects(column), name, labels=False)
        return nw.new_series(column.name, values, backend=column.implementation)
    if column.dtype == nw.Unknown:
        raise not_numbers(name, column.name, column.to_native().dtype)
    dtype = _numpy_type(column.dtype, column.name, name)
    return column if dtype == column.dtype else column.cast(dtype)


def from_polars(table: UserArray, name: str, labels: bool) -> np.ndarray:
    """A frame, series or LazyFrame as a NumPy array."""

    def for_numpy(column: UserArray) -> UserArray:
        return _narrowed(column) if labels else _as_numbers(column, name)

    wrapped = _wrapped(table)
    if isinstance(wrapped, nw.Series):
        return np.asarray(for_numpy(wrapped).to_numpy())
    frame = wrapped.collect() if isinstance(wrapped, nw.LazyFrame) else wrapped
    columns = [for_numpy(column) for column in frame.iter_columns()]
    if any(column.dtype == nw.Object for column in columns):
        return np.column_stack([column.to_numpy().astype(object) for column in columns])
    by_name = {column.name: column.to_native() for column in columns}
    return np.asarray(nw.from_dict(by_name, backend=frame.implementation).to_numpy())


def from_arrow(table: UserArray, name: str, labels: bool) -> np.ndarray:
    """A table or record batch as a NumPy array, with the values that pandas would give."""
    if labels or not (table.num_columns and holds_numbers(table)):
        return np.asarray(from_frame(table.to_pandas(ignore_metadata=True), name, labels))
    frame = _wrapped(table)
    is_single = all(dtype == nw.Float32 for dtype in frame.schema.dtypes())
    values = np.empty(frame.shape, np.float32 if is_single else np.float64, order="F")
    for place, column in enumerate(frame.iter_columns()):
        values[:, place] = column.to_numpy()
    return values
