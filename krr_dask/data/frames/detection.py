"""Telling which inputs need the encoder. It imports no library that they might come from."""

from krr_dask.arrays import UserArray
from krr_dask.data.containers import is_arrow_table, is_frame, library
from krr_dask.data.frames.as_arrays import holds_only_numbers
from krr_dask.data.inputs import as_array
from krr_dask.features.placeholders import PlaceholderTally, columns_with_candidates


def is_table(X: UserArray) -> bool:
    """Whether it is a frame of pandas, Dask, Polars or Arrow."""
    if library(X) == "polars":
        return hasattr(X, "collect_schema")
    return is_arrow_table(X) or (is_frame(X) and X.ndim == 2)


def holds_plain_numbers(table: UserArray) -> bool:
    """Whether it is an array in all but name, gaps aside. A lazy one is not read."""
    if is_arrow_table(table):
        import pyarrow.types as types

        tests = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean
        return all(any(test(kind) for test in tests) for kind in table.schema.types)
    return holds_only_numbers(table)


def has_structs(table: UserArray) -> bool:
    """Whether it is a Polars frame with struct columns, which unfold into plain numbers."""
    if library(table) != "polars":
        return False
    import polars as pl

    return pl.Struct in table.collect_schema().dtypes()


def needs_encoding(part: UserArray) -> bool:
    """Whether a frame in memory holds gaps or placeholders, or anything but numbers."""
    return not holds_plain_numbers(part) or _has_gaps(part) or _has_placeholders(part)


def _has_placeholders(part: UserArray) -> bool:
    values = as_array(part, "X")
    return len(values) > 0 and any(
        PlaceholderTally.of(values[:, column]).placeholders()
        for column in columns_with_candidates(values.min(axis=0), values.max(axis=0))
    )


def _has_gaps(part: UserArray) -> bool:
    if library(part) == "polars":
        return bool(part.fill_nan(None).null_count().sum_horizontal().item())
    if is_arrow_table(part):
        return any(
            column.is_null(nan_is_null=True).to_numpy(False).any() for column in part.columns
        )
    return bool(part.isna().to_numpy().any())
