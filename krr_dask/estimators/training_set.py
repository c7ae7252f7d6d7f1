"""The arguments of `fit`, checked as far as they can be without reading them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.fitting.spec import Spec
from krr_dask.kernels.kernel import Kernel, in_order
from krr_dask.rows import inputs
from krr_dask.rows.alignment import make_chunks
from krr_dask.rows.chunks import Chunk
from krr_dask.rows.headers import Headers, column_headers, in_feature_order


class Targets(NamedTuple):
    """The numbers that an estimator makes of y."""

    y: AnyArray
    weights: AnyArray | None
    classes: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Arrays of numbers in one row order, and the names that they came with."""

    X: AnyArray
    y: AnyArray
    weights: AnyArray | None
    classes: np.ndarray | None
    feature_names: list[str] | None  # only if all are text, as in scikit-learn
    feature_headers: Headers  # by these, later columns are matched, whatever their names' type
    target_headers: Headers
    spec: Spec  # with its bandwidths and metrics in the order of these columns

    @classmethod
    def of(
        cls, estimator: BaseEstimator, spec: Spec, X: UserArray, y: UserArray, weights: UserArray
    ) -> TrainingSet:
        names = inputs.column_names(X)
        X, y, weights = inputs.in_one_row_order([X, y, weights])
        feature_headers, target_headers = column_headers(X), column_headers(y)
        spec = replace(spec, bandwidth=in_feature_order(spec.bandwidth, feature_headers))
        if isinstance(spec.kernel, Kernel):
            spec = replace(spec, kernel=in_order(spec.kernel, names))
        X = inputs.as_features(X)
        spec.check(X.shape[1])
        y, weights, classes = estimator._encode(y, inputs.as_weights(weights, len(X)), len(X))
        return cls(X, y, weights, classes, names, feature_headers, target_headers, spec)

    @property
    def n_targets(self) -> int:
        return math.prod(self.y.shape[1:])

    def chunks(self) -> list[Chunk]:
        return make_chunks(self.X, self.y, self.weights, self.feature_names)


class ValidationSet(NamedTuple):
    """X_val as it was given, with its targets or labels."""

    X: UserArray
    y: AnyArray
    n_rows: int

    @classmethod
    def of(
        cls, estimator: BaseEstimator, training: TrainingSet, X: UserArray, y: UserArray
    ) -> ValidationSet | None:
        if (X is None) != (y is None) or (estimator.early_stopping and X is None):
            raise ValueError("Pass both X_val and y_val to fit; early_stopping needs them.")
        if X is None:
            return None
        X, y = inputs.in_one_row_order([X, y])
        n_rows, n_features = inputs.as_features(X, "X_val").shape
        if n_features != training.X.shape[1]:
            raise ValueError(f"X_val has {n_features} features, but X has {training.X.shape[1]}.")
        y = inputs.as_targets(y, n_rows, "y_val", labels=True, headers=training.target_headers)
        return cls(X, y, n_rows)
