"""The gradient of a model's predictions by its encoded features."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from krr_dask.arrays import AnyArray, Eager, array_module
from krr_dask.data.alignment import concatenated, map_rows
from krr_dask.data.chunks import as_rows, to_numpy
from krr_dask.features.schema import Features
from krr_dask.model.fitted import FittedModel
from krr_dask.model.predicting import predict
from krr_dask.model.prediction import Query
from krr_dask.parts.expansion import Expansion
from krr_dask.sparse_rows import dense, is_sparse


@dataclass(frozen=True, eq=False)
class _Gradient(Expansion):
    """An expansion's, as one with a target for each feature and target. So workers can share it."""

    @property
    def n_targets(self) -> int:
        return self.chunks[0].X.width * self.chunks[0].y.width

    def at(self, A: Eager, query: Query) -> Eager:
        found = self._evaluator_for(A, query).gradient(self._stream(), dense(to_numpy(A)))
        return array_module(A).asarray(found.reshape(len(A), -1))

    def split(self, count: int) -> list[Expansion]:
        return [_Gradient(part.kernel, part.chunks) for part in super().split(count)]


def _dense_block(block: Eager) -> Eager:
    return dense(as_rows(block, "X"))


def _chained(features: Features, widths: tuple[int, int], n_targets: int, block: Eager) -> Eager:
    """`block` has the encoded rows, the slopes by the kernel's features, and the fitted values."""
    X, slopes, fitted = np.hsplit(to_numpy(block), np.cumsum(widths))
    slopes = slopes.reshape(len(X), widths[1] // n_targets, n_targets)
    if features.mapping is not None:
        slopes = features.mapping.pull_back(X, slopes)
    if features.link is not None:
        slopes = slopes * features.link.slope(fitted)[:, None]
    return array_module(block).asarray(slopes.reshape(len(X), widths[0] * n_targets))


def gradient(model: FittedModel, A: AnyArray, query: Query) -> AnyArray:
    """With shape (rows, encoded features, targets). It is lazy if the rows are."""
    if model.is_corrected:
        raise ValueError(
            f"This model solved {model.expansion.n_solved:,} of its {model.n_rows:,} rows, and "
            "corrects its predictions piece by piece, so they have no gradient. Solve all the "
            "rows: give no budget, and for 'auto' on many rows a max_time that pays for that."
        )
    features, expansion = model.features, model.expansion
    own = FittedModel(_Gradient(expansion.kernel, expansion.chunks), features=features)
    slopes = predict(own, A, query).mean
    if features.mapping or features.link:
        A = map_rows(_dense_block, A, np.empty((0, A.shape[1]))) if is_sparse(A) else A
        parts = [A, slopes, *([predict(model, A, query).mean] if features.link else [])]
        if isinstance(slopes, np.ndarray):
            parts[0] = to_numpy(A)
        known = replace(features.for_workers(), link=features.link)
        chain = partial(_chained, known, (A.shape[1], slopes.shape[1]), model.n_targets)
        slopes = map_rows(
            chain, concatenated(parts, axis=1), np.empty((0, A.shape[1] * model.n_targets))
        )
    return slopes.reshape(len(A), A.shape[1], model.n_targets)
