"""A fitted estimator's `features_`."""

import copy

import numpy as np
from sklearn.base import BaseEstimator

from krr_dask.arrays import UserArray
from krr_dask.estimators.fitted import model_of
from krr_dask.estimators.queries import as_query, for_user
from krr_dask.model.prediction import rowwise
from krr_dask.model.submodel import Submodel
from krr_dask.sparse_rows import is_sparse


class FittedFeatures:
    """The way from rows as `predict` takes them to the numbers that `kernel_` applies to."""

    def __init__(self, estimator: BaseEstimator, submodel: Submodel) -> None:
        self._estimator = copy.copy(estimator)
        self._mapping = submodel.mapping
        self._names = model_of(estimator).kernel_names(submodel)

    def transform(self, X: UserArray) -> UserArray:
        """An array of shape (n_samples, n_features_out), in float64. Lazy if X is lazy."""
        mapping = self._mapping
        count = len(self.get_feature_names_out())
        rows = as_query(self._estimator, X)
        if is_sparse(rows) and mapping is None:
            return X
        return for_user(rowwise(mapping or np.asarray, count, rows))

    def get_feature_names_out(self) -> np.ndarray:
        """Each begins with the name of the column that it comes from."""
        names = self._names or [f"x{k}" for k in range(self._estimator.n_features_in_)]
        return np.array(names, object)

    def __repr__(self) -> str:
        count = len(self.get_feature_names_out())
        return f"<{count:,} features of {self._estimator.n_features_in_:,} columns>"
