"""The container around a prediction: feature names on the way in, coordinates on the way out."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from krr_dask.arrays import AnyArray, Eager, UserArray
from krr_dask.data.chunks import to_numpy
from krr_dask.data.containers import (
    features_first_error,
    is_dask,
    is_data_array,
    is_table,
    library,
    samples_first,
)
from krr_dask.data.frames.grids import Grid
from krr_dask.data.frames.observations import as_table
from krr_dask.data.headers import Headers, column_headers, column_names, column_order, differences
from krr_dask.data.inputs import as_array, as_features, holds_plain_numbers, in_one_row_order
from krr_dask.data.names import listed
from krr_dask.data.shuffles import repeatable
from krr_dask.estimators.columns import Encoded, encoded_like
from krr_dask.features.placeholders import Bounds
from krr_dask.features.schema import Features
from krr_dask.internals.dask import as_users_array
from krr_dask.sparse_rows import is_sparse

if TYPE_CHECKING:
    from krr_dask.features.encoding import Encoding


def as_query(estimator: BaseEstimator, X: UserArray) -> AnyArray:
    """X as an array of the encoded features, with columns matched by name if both have names."""
    features = estimator._model.features
    raw_headers = estimator.feature_headers_ if features.is_by_column else None
    if isinstance(X, Encoded):
        return X.X
    if grid := _grid_of(estimator, X):
        encode_cells = partial(_cells_as_features, features.encoding, grid.names)
        return grid.rows(encode_cells, len(features.names or grid.variables))
    if is_table(X) and _is_raw_table(X, features):
        return encoded_like(X, features.encoding, raw_headers, "X")
    if not is_table(X) and _is_raw_array(X, features, raw_headers):
        return encoded_like(_raw_rows(estimator, X), features.encoding, raw_headers, "X")
    return _without_placeholders(_in_fitted_order(estimator, X), features)


def scored_rows(estimator: BaseEstimator, *given: UserArray) -> list[UserArray]:
    """X, y and the weights in one row order."""
    check_is_fitted(estimator)
    return in_one_row_order(as_table(*given, columns=estimator.feature_headers_))


def as_rows_like(X: UserArray, headers: Headers, name: str, other: str) -> AnyArray:
    """Rows to compute at, with their columns in the order of `other`, which has `headers`."""
    order = column_order(column_headers(X), headers, name, other)
    array = as_features(repeatable(X), name, min_rows=0)
    return array if order is None else array[:, order]


def _grid_of(estimator: BaseEstimator, X: UserArray) -> Grid | None:
    if library(X) != "xarray":
        return None
    features = estimator._model.features
    needed = features.encoding.column_names if features.encoding else features.names
    return Grid.to_predict(X, None if needed is None else list(needed))


def _cells_as_features(encoding: Encoding | None, names: list[str], cells: UserArray) -> AnyArray:
    return as_array(cells, "X") if encoding is None else encoded_like(cells, encoding, names, "X")


def _is_raw_table(table: UserArray, features: Features) -> bool:
    """Whether a frame holds the columns that the encoding reads, and not the encoded features."""
    given = sorted(column_headers(table) or ())
    names = sorted(features.names or ())
    is_encoded = given == names and holds_plain_numbers(table)
    if (is_encoded and not features.is_by_column) or (encoding := features.encoding) is None:
        return False
    if features.is_by_column:
        return not is_encoded or names == sorted(encoding.column_names)
    return set(encoding.column_names) <= set(given)


def _is_raw_array(X: UserArray, features: Features, raw_headers: Headers) -> bool:
    """An array holds raw rows, unless the features are the columns, or it has their names."""
    if not raw_headers:
        return False
    return list(features.names or ()) not in (raw_headers, column_headers(X))


def _raw_rows(estimator: BaseEstimator, X: UserArray) -> AnyArray:
    rows = as_array(X, "X", labels=True)
    headers = estimator.feature_headers_
    if rows.ndim != 2 or rows.shape[1] != len(headers) or column_headers(X) not in (None, headers):
        raise ValueError(
            f"X has shape {rows.shape}, but {type(estimator).__name__} is expecting "
            f"{len(headers)} features as input: a frame with the columns {listed(headers)}."
        )
    return rows


def _in_fitted_order(estimator: BaseEstimator, X: UserArray) -> AnyArray:
    """Rows that need no encoding, checked as scikit-learn checks them."""
    kind = type(estimator).__name__
    features = estimator._model.features
    if features.is_by_column:
        fitted = features.names
        count = len(features.names)
    else:
        fitted = getattr(estimator, "feature_names_in_", None)
        count = estimator.n_features_in_
    wanted = estimator.feature_headers_ if fitted is None else list(fitted)
    _refuse_features_first(X, count, wanted)
    names = column_names(X)
    if names and fitted is not None and (why := differences(names, fitted, "Unseen at fit time")):
        raise ValueError(f"The feature names should match those that were passed during fit. {why}")
    is_related = not set(column_headers(X) or ()).isdisjoint(wanted or ())
    is_lopsided = (names is None) != (fitted is None) and not is_related
    array = as_rows_like(X, None if is_lopsided else wanted, "X", "the fitted X")
    if array.shape[1] != count:
        raise ValueError(
            f"X has {array.shape[1]} features, but {kind} is expecting {count} features as input."
        )
    if is_lopsided and names is None:
        message = f"X does not have valid feature names, but {kind} was fitted with feature names"
        warnings.warn(message, stacklevel=5)
    elif is_lopsided:
        message = f"X has feature names, but {kind} was fitted without feature names"
        warnings.warn(message, stacklevel=5)
    return array


def _refuse_features_first(X: UserArray, n_features: int, headers: Headers) -> None:
    if is_data_array(X) and X.ndim == 2 and "sample" not in X.dims and len(X) == n_features:
        # If it is square, only names can tell, and numbers may as well be those of rows.
        is_named_so = headers is not None and column_names(X.T) == headers != column_names(X)
        if X.shape[1] != n_features or is_named_so:
            raise features_first_error(X)


def _without_placeholders(rows: AnyArray, features: Features) -> AnyArray:
    """Lazy rows are refused when they are computed."""
    if features.bounds is None or is_sparse(rows):
        return rows
    check = partial(_refuse_placeholders, features.bounds, features.names)
    if is_dask(rows):
        return rows.rechunk({1: -1}).map_blocks(check, meta=rows._meta)
    return check(rows)


def _refuse_placeholders(bounds: Bounds, names: Sequence[str] | None, block: Eager) -> Eager:
    values = to_numpy(block)
    if values.dtype.kind in "iuf" and (found := bounds.placeholders_in(values)).any():
        row, column = np.argwhere(found)[0]
        name = repr(names[column]) if names else column
        raise ValueError(
            f"X holds {values[row, column]:.7g} in column {name}, far from the training values. "
            "Such a number stands for a missing value, and this model takes none. Fill it in, or "
            "fit a frame with kernel='auto'."
        )
    return block


def for_user(values: AnyArray) -> UserArray:
    """If they are lazy, as the kind of array that the user's Dask gives."""
    return as_users_array(values) if is_dask(values) else values


def like_input(
    estimator: BaseEstimator,
    X: UserArray,
    values: UserArray,
    name: str,
    columns: str,
    labels: UserArray = None,
) -> UserArray:
    """`values` as a DataArray with the coordinates of X, if X has any."""
    if grid := _grid_of(estimator, X):
        shaped = grid.shaped(values, (columns, "target")[: values.ndim - 1]).rename(name)
        has_labels = labels is not None and values.ndim > 1
        return shaped.assign_coords({columns: labels}) if has_labels else shaped
    values = for_user(values)
    if not is_data_array(X):
        return values
    import xarray

    sample = samples_first(X).dims[0]
    coords = {key: coord for key, coord in X.coords.items() if set(coord.dims) <= {sample}}
    if labels is not None and values.ndim > 1:
        coords[columns] = labels
    return xarray.DataArray(values, coords, (sample, columns, "target")[: values.ndim], name)
