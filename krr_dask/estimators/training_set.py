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
from krr_dask.data.containers import is_table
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

    def lined_up(self) -> Arguments:
        """With a grid as a table, names as their columns, and the same sample in row i of each."""
        if isinstance(self.X, Encoded):
            lined = self._replace(X=self.X.X).lined_up()
            return lined._replace(X=Encoded(lined.X, self.X.encoding))
        X, y, weights, groups, time = with_queries_collected(as_table(*self))
        groups = column_or_values(X, groups, "groups")
        time = column_or_values(X, time, "time")
        return Arguments(*lined_up([X, y, weights, groups, time]))


class Targets(NamedTuple):
    """The numbers that an estimator makes of y."""

    y: AnyArray
    weights: AnyArray | None
    classes: np.ndarray | None = None


def _for_columns(spec: Spec, columns: Columns) -> Spec:
    names = columns.names
    headers = columns.headers
    if (encoding := columns.encoding) is not None:
        if spec.kernel == AUTO:
            return replace(spec, variables=Variables.of(encoding))
        mapping = None
        if encoding.has_codes:
            mapping = FeatureMap(Variables.of(encoding, only_coded=True))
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
        given = given.lined_up()
        columns = Columns.of(given.X, spec.kernel == AUTO, earlier)
        # Only now, since a pass over a lazy X has then taken note of its index.
        require_one_index_order(given)
        n_rows = len(columns.X)
        weights = inputs.as_weights(given.weights, n_rows)
        y, weights, classes = estimator._encode(given.y, weights, n_rows)
        spec = replace(
            _for_columns(spec, columns),
            has_classes=classes is not None,
            row_split_of=RowKeys.of(given.groups, given.time, n_rows),
        )
        return cls(columns, y, weights, classes, column_headers(given.y), spec)

    @property
    def n_targets(self) -> int:
        return math.prod(self.y.shape[1:])

    def chunks(self) -> list[Chunk]:
        return make_chunks(self.columns.X, self.y, self.weights, self.columns.feature_names)


class ValidationSet(NamedTuple):
    """X_val, encoded once if it is a frame that needs it, with its targets or labels."""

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
            rows = encoded_like(X, columns.encoding, columns.headers, "X_val")
            X = Encoded(rows, columns.encoding)
        else:
            rows = X
        n_rows, n_features = inputs.as_features(rows, "X_val").shape
        if n_features != columns.X.shape[1]:
            raise ValueError(f"X_val has {n_features} features, but X has {columns.X.shape[1]}.")
        y = inputs.as_targets(y, n_rows, "y_val", labels=True, headers=training.target_headers)
        return cls(X, y, n_rows)
