"""The arguments of `fit`, checked as far as they can be without reading them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.data import inputs
from krr_dask.data.alignment import make_chunks
from krr_dask.data.chunks import Chunk
from krr_dask.data.containers import named
from krr_dask.data.frames.detection import is_table
from krr_dask.data.frames.observations import as_table
from krr_dask.data.headers import Headers, column_headers, in_feature_order
from krr_dask.data.row_order import lined_up, require_one_index_order, with_queries_collected
from krr_dask.estimators.columns import Columns, Encoded, encoded_like
from krr_dask.estimators.row_keys import RowKeys, column_or_values
from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.variables import Variables
from krr_dask.fitting.spec import AUTO, Spec
from krr_dask.kernels.kernel import Kernel, in_order

if TYPE_CHECKING:
    from krr_dask.features.encoding import Encoding


class Arguments(NamedTuple):
    """Those of `fit` that have something for each row, as they were given."""

    X: UserArray
    y: UserArray
    weights: UserArray
    groups: UserArray
    time: UserArray


class Targets(NamedTuple):
    """The numbers that an estimator makes of y."""

    y: AnyArray
    weights: AnyArray | None
    classes: np.ndarray | None = None


def _for_columns(spec: Spec, columns: Columns) -> Spec:
    names, headers, encoding = columns.names, columns.headers, columns.encoding
    if encoding is not None and spec.kernel == AUTO:
        return replace(spec, variables=Variables.of(encoding))
    if encoding is not None:
        mapping = (
            FeatureMap(Variables.of(encoding, only_coded=True)) if encoding.has_codes else None
        )
        spec = replace(spec, mapping=mapping)
        names = headers = mapping.names if mapping else encoding.feature_names
    spec = replace(spec, bandwidth=in_feature_order(spec.bandwidth, headers))
    if isinstance(spec.kernel, Kernel):
        spec = replace(spec, kernel=in_order(spec.kernel, names))
    spec.check(len(headers) if headers else columns.X.shape[1])
    return spec


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Arrays of numbers in one row order, and the names that they came with."""

    columns: Columns
    y: AnyArray
    weights: AnyArray | None
    classes: np.ndarray | None
    target_headers: Headers
    spec: Spec  # with its bandwidths and metrics in the order of these columns

    @classmethod
    def of(
        cls, estimator: BaseEstimator, spec: Spec, given: Arguments, earlier: Encoding | None
    ) -> TrainingSet:
        X, *others = as_table(*given)
        X, encoding = X if isinstance(X, Encoded) else (X, None)
        X, y, weights, groups, time = with_queries_collected([X, *others])
        keys = column_or_values(X, groups, "groups"), column_or_values(X, time, "time")
        X, y, weights, groups, time = lined_up([X, y, weights, *keys])
        columns = Columns.of(X, spec.kernel == AUTO, encoding, earlier)
        require_one_index_order([X, y, weights, groups, time])
        n_rows, target_headers = len(columns.X), column_headers(y)
        y, weights, classes = estimator._encode(y, inputs.as_weights(weights, n_rows), n_rows)
        spec = replace(_for_columns(spec, columns), has_classes=classes is not None)
        spec = replace(spec, row_split_of=RowKeys.of(groups, time, n_rows))
        return cls(columns, y, weights, classes, target_headers, spec)

    @property
    def n_targets(self) -> int:
        return math.prod(self.y.shape[1:])

    def chunks(self) -> list[Chunk]:
        return make_chunks(self.columns.X, self.y, self.weights, self.columns.feature_names)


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
        columns = training.columns
        X, y, _ = inputs.in_one_row_order(as_table(X, y, None, columns=columns.headers))
        if columns.encoding is not None and is_table(X):
            X = named(
                encoded_like(X, columns.encoding, columns.headers, "X_val"), columns.feature_names
            )
        n_rows, n_features = inputs.as_features(X, "X_val").shape
        if n_features != columns.X.shape[1]:
            raise ValueError(f"X_val has {n_features} features, but X has {columns.X.shape[1]}.")
        y = inputs.as_targets(y, n_rows, "y_val", labels=True, headers=training.target_headers)
        return cls(X, y, n_rows)
