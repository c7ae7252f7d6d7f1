"""Keeping each row of X with its own target and weight."""

import itertools
import warnings
from collections.abc import Sequence

import numpy as np

from krr_dask.arrays import UserArray
from krr_dask.data.containers import (
    Pinned,
    features_first_error,
    is_data_array,
    is_frame,
    is_polars_query,
    library,
    samples_first,
)
from krr_dask.data.frames.table import Frame, delayed_partitions
from krr_dask.data.indexes import IndexSummary
from krr_dask.data.polars_queries import collect_together
from krr_dask.data.shuffles import computed_together

BY_POSITION = "To match rows by position, pass plain arrays, such as y.values."


def _coordinate(value: UserArray) -> UserArray:
    """The pandas Index that names the rows of a DataArray, or None."""
    dim = samples_first(value).dims[0]
    return value[dim].to_index() if dim in value.coords else None


def _indexes(X: UserArray, y: UserArray) -> tuple[UserArray, UserArray] | None:
    """What names the rows of each DataArray, if they have as many and name them differently."""
    ours, theirs = _coordinate(X), _coordinate(y)
    if ours is None or theirs is None:
        return None
    if ours.nlevels > 1 and len(set(ours.names) & set(theirs.names)) == theirs.nlevels > 1:
        theirs = theirs.reorder_levels([name for name in ours.names if name in theirs.names])
    return None if len(ours) != len(theirs) or ours.equals(theirs) else (ours, theirs)


def _are_the_same_rows(ours: UserArray, theirs: UserArray) -> bool:
    if ours.nlevels != theirs.nlevels:
        return False
    return bool(ours.isin(theirs).all() and theirs.isin(ours).all())


def _by_coordinates(X: UserArray, y: UserArray) -> UserArray:
    """The DataArray y, in the row order of the DataArray X."""
    dim = samples_first(X).dims[0]
    if dim in y.dims and "sample" not in y.dims:
        y = y.transpose(dim, ...)
    if (indexes := _indexes(X, y)) is None:
        return y
    ours, theirs = indexes
    if ours.is_unique and theirs.is_unique and _are_the_same_rows(ours, theirs):
        return y.isel({samples_first(y).dims[0]: theirs.get_indexer(ours)})
    message = f"X and its targets or weights have different coordinates along {dim!r}"
    if not all(index.is_monotonic_increasing for index in indexes):
        raise ValueError(f"{message}, which can't be matched one to one. {BY_POSITION}")
    # Both run forwards, as when y is the next day's value.
    warnings.warn(f"{message}, and are matched by position. {BY_POSITION}", stacklevel=2)
    return y


def _has_index(value: UserArray) -> bool:
    if is_data_array(value):
        return _coordinate(value) is not None
    return is_frame(value)


def _index_summary(value: UserArray) -> IndexSummary:
    if is_data_array(value):
        return IndexSummary.of(_coordinate(value))
    return Frame(value, "X").index_summary()


def require_one_index_order(values: Sequence[UserArray]) -> None:
    """Of values that are `lined_up`. An index is often left over, so it never reorders rows."""
    indexed = [value for value in values if _has_rows(value) and _has_index(value)]
    if len(indexed) < 2:
        return
    pairs = itertools.combinations(map(_index_summary, indexed), 2)
    if any(ours.is_reordering_of(theirs) for ours, theirs in pairs):
        raise ValueError(
            "X and its targets, weights, groups or time have the same index in different orders. "
            "To match rows by index, pass y.loc[X.index], or with Dask take them all from one "
            f"frame. {BY_POSITION}"
        )


def _refuse_features_first(X: UserArray, y: UserArray) -> None:
    if not (is_data_array(X) and X.ndim == 2):
        return
    (rows, n_rows), (columns, n_columns) = samples_first(X).sizes.items()
    if is_data_array(y):
        if columns in y.dims and not {rows, "sample"} & set(y.dims) and y.ndim == 1:
            raise features_first_error(X)
        if rows in y.dims:
            return
        y = samples_first(y)
    length = len(y) if isinstance(y, list | tuple) else getattr(y, "shape", [None])[0]
    if isinstance(length, int) and length == n_columns != n_rows:
        raise features_first_error(X)


def _has_rows(value: UserArray) -> bool:
    return not (value is None or np.isscalar(value) or getattr(value, "ndim", 1) == 0)


def with_queries_collected(values: Sequence[UserArray]) -> list[UserArray]:
    """The values, with the Polars LazyFrames among them collected together."""
    places = [i for i, value in enumerate(values) if is_polars_query(value)]
    if not places:
        return list(values)
    has_others = len(places) < sum(map(_has_rows, values))
    frames = collect_together([values[i] for i in places], needs_fixed_order=has_others)
    collected = dict(zip(places, frames, strict=True))
    return [collected.get(i, value) for i, value in enumerate(values)]


def _pinned(value: UserArray) -> UserArray:
    is_dask_frame = library(value) == "dask" and is_frame(value)
    return Pinned(value, delayed_partitions(value)) if is_dask_frame else value


def lined_up(values: Sequence[UserArray]) -> list[UserArray]:
    """`in_one_row_order`, but for the check of the indexes.

    A caller that is about to read X anyway checks afterwards, which saves a pass.
    """
    values = with_queries_collected(values)
    given = {i: value for i, value in enumerate(values) if _has_rows(value)}
    if 0 not in given or len(given) < 2:
        return values
    X = given[0]
    for i in list(given)[1:]:
        _refuse_features_first(X, given[i])
        # X may have no index while the targets and the weights do.
        first = next((v for k, v in given.items() if k < i and _has_index(v)), X)
        if is_data_array(first) and is_data_array(given[i]):
            given[i] = _by_coordinates(first, given[i])
    given = computed_together(given)
    return [_pinned(given.get(i, value)) for i, value in enumerate(values)]


def in_one_row_order(values: Sequence[UserArray]) -> list[UserArray]:
    """X, then its targets and weights, such that row i of each is the same sample."""
    values = lined_up(values)
    require_one_index_order(values)
    return values
