"""The times or groups of a dataset's rows, read again from its tables for a split."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import xxhash

from krr_dask.data.names import label_key
from krr_dask.features.columns import Column
from krr_dask.features.encoding import Encoding
from krr_dask.features.inference import first_values, infer_column
from krr_dask.features.kinds import kind_of
from krr_dask.features.parse.values import to_levels
from krr_dask.tables.table import Table

# A dataset holds no NaN, and this comes before every time.
NO_TIME = float(np.finfo(np.float64).min)


def time_columns(tables: Sequence[Table], encoding: Encoding, names: Sequence[str]) -> list[Column]:
    used = {tables[0].find(c.name): c for c in encoding.request(with_target=True).columns}
    found = {first.name: infer_column(first) for _, first in first_values(tables, names)}
    columns = []
    for name in names:
        column = used.get(tables[0].find(name))
        if column is None or not kind_of(column).measure_names(column):
            column = found.get(name)
        if column is None or not kind_of(column).is_ordered:
            raise ValueError(f"split.time: {name!r} holds neither dates nor numbers.")
        # Local clocks go back in autumn, and differ between places.
        columns.append(replace(column, fill=(), time_zone=None, zoned=None))
    return columns


def read_times(
    tables: Sequence[Table], encoding: Encoding, columns: Sequence[Column], strict: bool
) -> Iterator[np.ndarray]:
    """For the valid rows, a number for each column. A timestamp is in microseconds."""
    request = encoding.request(with_target=True, strict=strict)
    for table in tables:
        for batch in table.convert(replace(request, extras=columns)):
            keys = np.full((len(batch.valid), len(columns)), NO_TIME)
            for key, values in zip(keys.T, batch.extras, strict=True):
                known = np.isfinite(values)
                key[known] = (values.view(np.int64) if values.dtype.kind == "M" else values)[known]
            yield keys[batch.valid]


def read_groups(
    tables: Sequence[Table], encoding: Encoding, names: Sequence[str], strict: bool
) -> Iterator[np.ndarray]:
    """For the valid rows, a number for each column that is equal where the labels are."""
    request = replace(encoding.request(with_target=True, strict=strict), verbatim=names)
    for table in tables:
        for batch in table.convert(request):
            codes = [_codes(batch.verbatim[name], table.options.missing) for name in names]
            yield np.column_stack(codes)[batch.valid]


def _codes(values: pa.Array, missing: Sequence[str]) -> np.ndarray:
    indices, labels = to_levels(values, missing)
    # 53 bits, which a float64 holds exactly.
    codes = [xxhash.xxh3_64_intdigest(label_key(label or "").encode()) >> 11 for label in labels]
    return np.array(codes, np.float64)[indices]
