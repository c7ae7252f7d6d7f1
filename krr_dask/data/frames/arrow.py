"""A frame or a 2-D array in memory as Arrow columns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import infer_dtype

from krr_dask.arrays import UserArray
from krr_dask.data.chunks import in_native_order
from krr_dask.data.containers import is_arrow_table, is_frame, library
from krr_dask.data.frames.calendars import as_ordinary_dates, is_model_date
from krr_dask.data.headers import column_headers
from krr_dask.data.names import listed


def _mixes_clocks(column: pd.Series) -> bool:
    """Arrow would give all its times the first one's zone, or cut them down to dates."""
    if column.dtype != object or infer_dtype(column) not in ("date", "datetime"):
        return False
    return len({str(getattr(time, "tzinfo", "date")) for time in column.dropna()}) > 1


def _holds_model_dates(column: pd.Series) -> bool:
    return column.dtype == object and is_model_date(next(iter(column.dropna()), None))


def _from_pandas(column: pd.Series) -> pa.Array:
    column = in_native_order(column)
    if _holds_model_dates(column):
        return pa.array(as_ordinary_dates(column.to_numpy()), from_pandas=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.array.codes
        levels = pd.Series(column.dtype.categories, copy=False)
        return pa.DictionaryArray.from_arrays(codes, _from_pandas(levels), mask=codes < 0)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    elif isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if not (isinstance(column.dtype, pd.IntervalDtype) or _mixes_clocks(column)):
        try:
            return _whole(pa.array(column, from_pandas=True))
        except (pa.ArrowException, OverflowError):
            pass  # values of several types, which are read as they would be written
    return pa.array(
        np.array(list(map(str, column)), object), pa.string(), mask=column.isna().values
    )


def _whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        return pa.DictionaryArray.from_arrays(column.indices, _whole(column.dictionary))
    if pa.types.is_float16(column.type):
        return column.cast(pa.float32())
    return column.cast(pa.large_string()) if column.type == pa.string_view() else column


def _from_polars(series: UserArray) -> pa.Array:
    from krr_dask.data.frames.columnar import polars_column

    column = polars_column(series)
    return _from_pandas(column) if isinstance(column, pd.Series) else _whole(column)


def _columns_at(table: UserArray, places: Collection[int]) -> list[pa.Array]:
    """The places ascend."""
    if library(table) == "polars":
        return [_from_polars(table.to_series(k)) for k in places]
    if is_arrow_table(table):
        return [_whole(table.column(k)) for k in places]
    if is_frame(table):
        return [_from_pandas(column) for k, (_, column) in enumerate(table.items()) if k in places]
    return [_from_pandas(pd.Series(table[:, k], copy=False)) for k in places]


def arrow_columns(
    table: UserArray,
    name: str,
    wanted: Collection[str] | None = None,
    numbered: Sequence[str] | None = None,
) -> dict[str, pa.Array]:
    """By header. A column of categories is a dictionary array.

    `numbered` are the headers that columns stand for which have only numbers, or no headers.
    """
    headers = column_headers(table) or []
    if numbered is not None:
        headers = [numbered[int(number)] for number in headers] or list(numbered)
    chosen = {k: header for k, header in enumerate(headers) if wanted is None or header in wanted}
    if twice := [header for header, count in Counter(chosen.values()).items() if count > 1]:
        raise ValueError(f"{name} has several columns named {listed(twice)}. Rename them.")
    return dict(zip(chosen.values(), _columns_at(table, chosen.keys()), strict=True))
