"""Keeping each row of X with its own target and weight."""

import warnings
from collections.abc import Sequence

import numpy as np

from krr_dask.arrays import UserArray
from krr_dask.rows.containers import features_first_error, is_data_array, library, samples_first
from krr_dask.rows.shuffles import computed_together

BY_POSITION = "To match rows by position, pass plain arrays, such as y.values."


def _index(value: UserArray) -> UserArray:
    """The pandas Index that names the rows, or None."""
    if is_data_array(value):
        dim = samples_first(value).dims[0]
        return value[dim].to_index() if dim in value.coords else None
    return value.index if hasattr(value, "iloc") and library(value) != "dask" else None


def _indexes(X: UserArray, y: UserArray) -> tuple[UserArray, UserArray] | None:
    """What names the rows of each, if they have as many rows and name them differently."""
    ours, theirs = _index(X), _index(y)
    if ours is None or theirs is None:
        return None
    import pandas as pd

    if not (isinstance(ours, pd.Index) and isinstance(theirs, pd.Index)):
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


def _check_index(X: UserArray, y: UserArray) -> None:
    """A pandas index is often left over from earlier work, so it never reorders rows."""
    if (indexes := _indexes(X, y)) is None or not _are_the_same_rows(*indexes):
        return
    message = (
        "X and its targets or weights have the same index in different orders, and rows are "
        f"matched by position. To match them by index, pass y.loc[X.index]. {BY_POSITION}"
    )
    # An index of 0, 1, 2… may only mean that the values passed through an array.
    if not any(np.array_equal(index, np.arange(len(index))) for index in indexes):
        raise ValueError(message)
    warnings.warn(message, stacklevel=2)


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


def in_one_row_order(values: Sequence[UserArray]) -> list[UserArray]:
    """X, then its targets and weights, such that row i of each is the same sample."""
    given = {i: value for i, value in enumerate(values) if _has_rows(value)}
    if 0 not in given or len(given) < 2:
        return list(values)
    X = given[0]
    for i in list(given)[1:]:
        _refuse_features_first(X, given[i])
        # X may have no index while the targets and the weights do.
        first = next((v for k, v in given.items() if k < i and _index(v) is not None), X)
        if is_data_array(first) and is_data_array(given[i]):
            given[i] = _by_coordinates(first, given[i])
        else:
            _check_index(first, given[i])
    given = computed_together(given)
    return [given.get(i, value) for i, value in enumerate(values)]
