"""The gradient of a model's predictions by its encoded features."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from krr_dask.arrays import AnyArray, Eager, array_module
from krr_dask.data.alignment import concatenated, map_rows
from krr_dask.data.chunks import as_rows, to_numpy
from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.link import Link
from krr_dask.model.predicting import kernel_gradient, predict
from krr_dask.model.submodel import Submodel
from krr_dask.parts.base import Query
from krr_dask.sparse_rows import dense, is_sparse


def _dense_block(block: Eager) -> Eager:
    return dense(as_rows(block, "X"))


@dataclass(frozen=True)
class _ChainRule:
    """From the gradient of the fitted values by the kernel's features, through a map and a link."""

    mapping: FeatureMap | None
    link: Link | None
    n_encoded: int
    n_mapped: int
    n_targets: int

    def __call__(self, block: Eager) -> Eager:
        """`block` has the encoded rows, that gradient and, with a link, the fitted values."""
        ends = [self.n_encoded, self.n_encoded + self.n_mapped * self.n_targets]
        X, gradient, fitted = np.hsplit(to_numpy(block), ends)
        gradient = gradient.reshape(len(X), self.n_mapped, self.n_targets)
        if self.mapping is not None:
            gradient = self.mapping.pull_back(X, gradient)
        if self.link is not None:
            gradient = gradient * self.link.slope(fitted)[:, None]
        flat = gradient.reshape(len(X), self.n_encoded * self.n_targets)
        return array_module(block).asarray(flat)


def gradient(model: Submodel, A: AnyArray, query: Query) -> AnyArray:
    """With shape (rows, encoded features, targets). It is lazy if the rows are."""
    flat = kernel_gradient(model, A, query)
    if model.mapping or model.link:
        flat = _chained(model, A, flat, query)
    return flat.reshape(len(A), A.shape[1], model.n_targets)


def _chained(model: Submodel, A: AnyArray, flat: AnyArray, query: Query) -> AnyArray:
    n_encoded = A.shape[1]
    n_mapped = model.expansion.chunks[0].X.width
    if is_sparse(A):
        A = map_rows(_dense_block, A, np.empty((0, n_encoded)))
    columns = [to_numpy(A) if isinstance(flat, np.ndarray) else A, flat]
    if model.link:
        columns.append(predict(model, A, query).mean)
    rule = _ChainRule(model.mapping, model.link, n_encoded, n_mapped, model.n_targets)
    like = np.empty((0, n_encoded * model.n_targets))
    return map_rows(rule, concatenated(columns, axis=1), like)
