"""Bringing rows of any size to a model: here if they are eager, and as a graph if they are lazy."""

import itertools
import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from dask.typing import Key
from scipy.sparse import csr_matrix

from krr_dask import config
from krr_dask.arrays import AnyArray, Eager, Lazy, array_module
from krr_dask.cluster.client import compute, current_client
from krr_dask.cluster.gpu_threads import grant_threads
from krr_dask.data.alignment import row_pieces, with_row_counts
from krr_dask.data.chunks import (
    as_rows,
    check_finite,
    read_ahead,
    read_all,
    runs,
    to_numpy,
)
from krr_dask.data.inputs import is_dask
from krr_dask.model.fitted import FittedModel
from krr_dask.model.prediction import Prediction, Query
from krr_dask.parts.base import Share
from krr_dask.sparse_rows import SparseRows, dense, is_sparse
from krr_dask.uncertainty.calibration import ScaleRule

# Each task reads the training rows once, so small query chunks share a task.
QUERY_BATCH_ROWS = 2**14
QUERY_BATCH_ENTRIES = 2**22
WAVE_ENTRIES = 2**25  # of lazy queries, for which each of a large model's cells is read once
DENSIFIED_BATCHES = 4  # of sparse queries at once, for a model of dense rows
MIN_SHARED_ROWS = 1024  # of eager queries, for one worker


@dataclass(frozen=True)
class _BatchPredictor:
    """Checks adjacent blocks of rows, and predicts them as one batch."""

    query: Query
    rule: ScaleRule | None

    def __call__(
        self,
        model: FittedModel,
        start: int,
        blocks: Sequence[Eager],
        sums: Sequence[np.ndarray] = (),
        wave_start: int = 0,
    ) -> Prediction:
        """`sums` are what the correction's shares gave for a wave of rows, which includes these."""
        rows = self._rows(model, start, blocks)
        if sums and model.correction:
            own = slice(start - wave_start, start - wave_start + len(rows))
            known = np.sum([each[own] for each in sums], axis=0)
            model = replace(model, correction=model.correction.given(known))
        return model.predict(rows, self.query, self.rule)

    def sum_share(
        self, share: Share, model: FittedModel, start: int, blocks: Sequence[Eager]
    ) -> np.ndarray:
        return share(to_numpy(self._rows(model, start, blocks)), self.rule is not None)

    def _rows(self, model: FittedModel, start: int, blocks: Sequence[Eager]) -> Eager:
        """Sparse if the model's own rows are."""
        parts = [as_rows(block, self.query.name) for block in blocks]
        if model.expansion.is_sparse:
            parts = [SparseRows.of(to_numpy(part)) for part in parts]
        else:
            parts = list(map(dense, parts))
        rows = parts[0] if len(parts) == 1 else array_module(parts[0]).concatenate(parts)
        check_finite(rows, self.query.name, start, model.features.names)
        return model.mapped(rows)


def _sum_of_means(predictions: Sequence[Prediction], start: int, stop: int) -> Eager:
    return sum(prediction.mean[start:stop] for prediction in predictions)


def _scale_of(predictions: Sequence[Prediction], start: int, stop: int) -> Eager:
    (prediction,) = predictions
    assert prediction.scale is not None
    return prediction.scale[start:stop]


def _n_workers() -> int:
    client = current_client()
    return 1 if client is None else max(1, len(client.nthreads()))


def _ready_workers() -> int:
    """Their number. They may have run no fit, which would have granted them their threads."""
    if (client := current_client()) is not None:
        grant_threads(client, client.nthreads())
    return _n_workers()


def _batch_rows(model: FittedModel) -> int:
    return max(1, QUERY_BATCH_ENTRIES // model.expansion.chunks[0].X.row_width)


def _row_counts(model: FittedModel, A: Lazy) -> tuple[int, ...]:
    """Those of A, unless its chunks are sparse, and too large to make dense for the model."""
    if not is_sparse(A) or model.expansion.is_sparse:
        return tuple(A.chunks[0])
    most = DENSIFIED_BATCHES * _batch_rows(model)
    return tuple(min(most, n - first) for n in A.chunks[0] for first in range(0, max(n, 1), most))


def _lazily(model: FittedModel, A: Lazy, predictor: _BatchPredictor) -> Prediction:
    """The training chunks are one node of the graph, so it grows as a sum and not a product."""
    from dask.array.core import Array
    from dask.highlevelgraph import HighLevelGraph

    A = with_row_counts(A, _row_counts(model, A))
    model = replace(model, features=model.features.for_workers())
    counts = A.chunks[0]
    n_workers = _ready_workers()
    starts = list(itertools.accumulate(counts, initial=0))
    limit = min(QUERY_BATCH_ROWS, _batch_rows(model), math.ceil(len(A) / n_workers))
    groups = runs(range(len(counts)), counts.__getitem__, limit)
    shares = model.correction.shares(n_workers) if model.correction else []
    if shares and model.correction:
        model = replace(model, correction=model.correction.given(None))
    # With fewer batches than workers, the training rows are shared out instead.
    parts = [model] if predictor.rule else model.split(math.ceil(n_workers / len(groups)))
    token = uuid.uuid4().hex
    held, cells, summed, product = (
        f"krr-{name}-{token}" for name in ("model", "cells", "sums", "product")
    )
    shared: dict[Key, object] = {(held, p): part for p, part in enumerate(parts)}
    shared |= {(cells, s): share for s, share in enumerate(shares)}
    sizes = [A.shape[1] * sum(counts[i] for i in group) for group in groups]
    for w, wave in enumerate(runs(range(len(groups)), sizes.__getitem__, WAVE_ENTRIES)):
        first, blocks = (
            starts[groups[wave[0]][0]],
            [(A.name, i, 0) for g in wave for i in groups[g]],
        )
        sums = [(summed, w, s) for s in range(len(shares))]
        for s, key in enumerate(sums):
            shared[key] = (predictor.sum_share, (cells, s), (held, 0), first, blocks)
        for g, p in itertools.product(wave, range(len(parts))):
            own = [(A.name, i, 0) for i in groups[g]]
            shared[product, g, p] = (predictor, (held, p), starts[groups[g][0]], own, sums, first)
    products = HighLevelGraph.from_collections(product, shared, dependencies=[A])

    def cut_into_chunks(name: str, take: object) -> Lazy:
        layer: dict[Key, object] = {}
        for g, group in enumerate(groups):
            first, batch = starts[group[0]], [(product, g, p) for p in range(len(parts))]
            for i in group:
                layer[name, i, 0] = (take, batch, starts[i] - first, starts[i + 1] - first)
        layers, needs = {**products.layers, name: layer}, {**products.dependencies, name: {product}}
        meta = array_module(A._meta).empty((0, 0), np.float64)
        return Array(HighLevelGraph(layers, needs), name, (counts, (model.n_targets,)), meta=meta)

    mean = cut_into_chunks(f"krr-predict-{token}", _sum_of_means)
    return Prediction(mean, predictor.rule and cut_into_chunks(f"krr-scale-{token}", _scale_of))


def _on_workers(model: FittedModel, A: Eager, predictor: _BatchPredictor) -> Prediction:
    from dask.array.core import from_array

    rows = max(1, min(_batch_rows(model), math.ceil(len(A) / _n_workers())))
    chunks = max(rows, min(len(A), MIN_SHARED_ROWS)), -1
    values = csr_matrix(A.csr) if isinstance(A, SparseRows) else A
    chunked = from_array(values, chunks, name=False, asarray=False if is_sparse(A) else None)
    return Prediction(to_numpy(compute(_lazily(model, chunked, predictor).mean)))


def _streamed_here(model: FittedModel, A: AnyArray, predictor: _BatchPredictor) -> Prediction:
    pieces = row_pieces(A, predictor.query.name)
    batches = runs(pieces, lambda piece: piece.nbytes, config.n_bytes("batch-size"))
    means = [_here(model, to_numpy(rows), predictor).mean for rows in read_ahead(read_all, batches)]
    return Prediction(np.concatenate(means))


def _here(model: FittedModel, A: Eager, predictor: _BatchPredictor) -> Prediction:
    """Sparse rows that must be made dense go a few at a time."""
    is_densified = is_sparse(A) and not model.expansion.is_sparse
    step = DENSIFIED_BATCHES * _batch_rows(model) if is_densified else max(len(A), 1)
    found = [predictor(model, i, [A[i : i + step]]) for i in range(0, max(len(A), 1), step)]
    mean = np.concatenate([to_numpy(own.mean) for own in found])
    return Prediction(
        mean, predictor.rule and np.concatenate([to_numpy(own.scale) for own in found])
    )


def predict(
    model: FittedModel, A: AnyArray, query: Query, rule: ScaleRule | None = None
) -> Prediction:
    """`FittedModel.predict` at any rows. The result is lazy if they are, and otherwise NumPy."""
    predictor = _BatchPredictor(query, rule)
    if not model.expansion.can_travel:
        return _streamed_here(model, A, predictor)
    if is_dask(A):
        return _lazily(model, A, predictor)
    # Neighbours are looked up from here, so that their index is built once and kept.
    is_sum = rule is None and not model.is_corrected
    if is_sum and len(A) and model.expansion.is_worth_sharing(len(A), query) and current_client():
        return _on_workers(model, A, predictor)
    return _here(model, A, predictor)
