"""The container around a prediction: feature names on the way in, coordinates on the way out."""

import warnings
from collections import Counter

import numpy as np
from sklearn.base import BaseEstimator

from krr_dask.arrays import UserArray
from krr_dask.rows.inputs import as_features, column_names, is_data_array, samples_first


def as_query(estimator: BaseEstimator, X: UserArray) -> UserArray:
    """X as an array whose columns are the fitted features, matched by name if both have names."""
    names, kind = column_names(X), type(estimator).__name__
    fitted = getattr(estimator, "feature_names_in_", None)
    order = None
    if names is not None and fitted is not None and names != list(fitted):
        missing, unseen = Counter(fitted) - Counter(names), Counter(names) - Counter(fitted)
        if missing or unseen or len(set(names)) < len(names):
            raise ValueError(
                "The feature names should match those that were passed during fit. "
                f"Missing: {list(missing)}. Unseen at fit time: {list(unseen)}."
            )
        position = {name: k for k, name in enumerate(names)}
        order = np.array([position[name] for name in fitted])
    array = as_features(X, min_rows=0)
    if array.shape[1] != estimator.n_features_in_:
        raise ValueError(
            f"X has {array.shape[1]} features, but {kind} is expecting "
            f"{estimator.n_features_in_} features as input."
        )
    if names is None and fitted is not None:
        message = f"X does not have valid feature names, but {kind} was fitted with feature names"
        warnings.warn(message, stacklevel=4)
    elif names is not None and fitted is None:
        message = f"X has feature names, but {kind} was fitted without feature names"
        warnings.warn(message, stacklevel=4)
    return array if order is None else array[:, order]


def like_input(
    X: UserArray, values: UserArray, name: str, columns: str, labels: UserArray = None
) -> UserArray:
    """`values` as a DataArray with the sample coordinates of X, if X is one."""
    if not is_data_array(X):
        return values
    import xarray

    sample = samples_first(X).dims[0]
    coords = {key: coord for key, coord in X.coords.items() if set(coord.dims) <= {sample}}
    if labels is not None and values.ndim == 2:
        coords[columns] = labels
    return xarray.DataArray(values, coords, (sample, columns)[: values.ndim], name)
