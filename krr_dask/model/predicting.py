"""Bringing rows of any size to a model: here if they are eager, and as a graph if they are lazy."""

import itertools
import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from dask.typing import Key
from scipy.sparse import csr_matrix

from krr_dask import config
from krr_dask.arrays import AnyArray, Eager, Lazy, array_module
from krr_dask.cluster.client import compute, current_client
from krr_dask.cluster.gpu_threads import grant_threads
from krr_dask.data.alignment import row_pieces, with_row_counts
from krr_dask.data.chunks import as_rows, check_finite, read_ahead, read_all, runs, to_numpy
from krr_dask.data.containers import is_dask
from krr_dask.features.feature_map import FeatureMap
from krr_dask.model.prediction import Prediction
from krr_dask.model.submodel import Submodel
from krr_dask.parts.base import Part, Query
from krr_dask.parts.cells import CellPart
from krr_dask.sparse_rows import SparseRows, dense, is_sparse

# Each task reads the training rows once, so small query chunks share a task.
QUERY_BATCH_ROWS = 2**14
WAVE_ENTRIES = 2**25  # of lazy queries, for which each of a large model's cells is read once
GRADIENT_WAVE_ENTRIES = 2**23  # of their gradients, which each share of the cells gives in full
DENSIFIED_BATCHES = 4  # of sparse queries at once, for a model of dense rows
MIN_SHARED_ROWS = 1024  # of eager queries, for one worker
BYTES_AN_ENTRY = 4  # of the setting batch-size, for each number in a batch of queries

# From mapped rows, and the sizes of the nearby residuals there, to the scale of the errors.
Scale = Callable[[np.ndarray, np.ndarray], np.ndarray]


def predict(model: Submodel, A: AnyArray, query: Query, scale: Scale | None = None) -> Prediction:
    """At encoded rows. The result is lazy if they are, and otherwise NumPy."""
    return _answer(_Predictor.of(model, query, scale), model, A)


def kernel_gradient(model: Submodel, A: AnyArray, query: Query) -> AnyArray:
    """Of `predict`'s mean by the kernel's features, with shape (rows, features · targets)."""
    width = model.expansion.chunks[0].X.width * model.n_targets
    predictor = replace(
        _Predictor.of(model, query, None),
        summand=_flat_gradient,
        intercept=0.0,
        n_targets=width,
        wave_entries=GRADIENT_WAVE_ENTRIES * A.shape[1] // width,
    )
    return _answer(predictor, model, A).mean


def _values(part: Part, rows: Eager, query: Query) -> Eager:
    return array_module(rows).asarray(part.at(rows, query))


def _values_with_sizes(part: Part, rows: Eager, query: Query) -> Eager:
    return part.with_sizes_at(rows, query)


def _flat_gradient(part: Part, rows: Eager, query: Query) -> Eager:
    return array_module(rows).asarray(part.gradient(to_numpy(rows), query).reshape(len(rows), -1))


def _answer(predictor: "_Predictor", model: Submodel, A: AnyArray) -> Prediction:
    if not model.expansion.can_travel:
        return _streamed_here(predictor, A)
    if is_dask(A):
        return _lazily(predictor, A)
    # Neighbours and cells are looked up from here, so that they are read once and kept.
    is_plain = predictor.scale is None and not model.looks_up_rows
    is_shareable = is_plain and current_client() is not None
    if is_shareable and len(A) and model.expansion.is_worth_sharing(len(A), predictor.query):
        return _on_workers(predictor, A)
    return _here(predictor, A)


@dataclass(frozen=True, eq=False)
class _Predictor:
    """All that a task needs to check adjacent blocks of rows, and to predict them as one batch."""

    parts: Sequence[Part]
    intercept: float | np.ndarray
    mapping: FeatureMap | None
    n_targets: int
    takes_sparse: bool
    batch_rows: int
    query: Query
    scale: Scale | None
    summand: Callable[[Part, Eager, Query], Eager]  # what each part gives for some rows
    token: str
    wave_entries: int = WAVE_ENTRIES

    @classmethod
    def of(cls, model: Submodel, query: Query, scale: Scale | None) -> "_Predictor":
        rows = model.expansion.chunks[0].X
        return cls(
            parts=model.parts,
            intercept=model.intercept,
            mapping=model.mapping,
            n_targets=model.n_targets,
            takes_sparse=rows.is_sparse,
            batch_rows=max(1, config.n_bytes("batch-size") // (BYTES_AN_ENTRY * rows.row_width)),
            query=query,
            scale=scale,
            summand=_values if scale is None else _values_with_sizes,
            token=uuid.uuid4().hex,
        )

    def predict(
        self,
        start: int,
        blocks: Sequence[Eager],
        shared_sums: Sequence[Eager] = (),
        wave_start: int = 0,
    ) -> Prediction:
        """`shared_sums` are what other tasks have summed for a wave of rows that includes these."""
        rows = self._mapped_rows(start, blocks)
        xp = array_module(rows)
        if not len(rows):
            nothing = xp.zeros((0, self.n_targets))
            return Prediction(nothing, None if self.scale is None else nothing)
        in_wave = slice(start - wave_start, start - wave_start + len(rows))
        sums = [self.summand(part, rows, self.query) for part in self.parts]
        total = reduce(add, [*sums, *(shared[in_wave] for shared in shared_sums)])
        if self.scale is None:
            return Prediction(total + xp.asarray(self.intercept))
        scale = self.scale(to_numpy(rows), total[:, :, 1:])
        return Prediction(xp.asarray(total[:, :, 0] + self.intercept), xp.asarray(scale))

    def sum_only_part(self, start: int, blocks: Sequence[Eager]) -> Eager | None:
        rows = self._mapped_rows(start, blocks)
        return self.summand(self.parts[0], rows, self.query) if len(rows) else None

    def _mapped_rows(self, start: int, blocks: Sequence[Eager]) -> Eager:
        """Sparse if the model's own rows are."""
        arrays = [as_rows(block, self.query.name) for block in blocks]
        if self.takes_sparse:
            arrays = [SparseRows.of(to_numpy(array)) for array in arrays]
        else:
            arrays = [dense(array) for array in arrays]
        rows = arrays[0] if len(arrays) == 1 else array_module(arrays[0]).concatenate(arrays)
        check_finite(rows, self.query.name, start, self.query.columns)
        if self.mapping is None:
            return rows
        return array_module(rows).asarray(self.mapping(to_numpy(rows)))

    def max_rows_at_once(self, A: AnyArray) -> int:
        """Sparse rows that must be made dense go a few at a time."""
        if is_sparse(A) and not self.takes_sparse:
            return DENSIFIED_BATCHES * self.batch_rows
        return max(len(A), 1)

    def __dask_tokenize__(self) -> str:
        """Dask frames hash the graphs that they take in, and would hash every row here."""
        return self.token


def _here(predictor: _Predictor, A: Eager) -> Prediction:
    step = predictor.max_rows_at_once(A)
    starts = range(0, max(len(A), 1), step)
    batches = [predictor.predict(start, [A[start : start + step]]) for start in starts]
    mean = np.concatenate([to_numpy(batch.mean) for batch in batches])
    if predictor.scale is None:
        return Prediction(mean)
    return Prediction(mean, np.concatenate([to_numpy(batch.scale) for batch in batches]))


def _streamed_here(predictor: _Predictor, A: AnyArray) -> Prediction:
    pieces = row_pieces(A, predictor.query.name)
    batches = runs(pieces, lambda piece: piece.nbytes, config.n_bytes("batch-size"))
    means = [_here(predictor, to_numpy(rows)).mean for rows in read_ahead(read_all, batches)]
    return Prediction(np.concatenate(means))


def _on_workers(predictor: _Predictor, A: Eager) -> Prediction:
    from dask.array.core import from_array

    rows = min(predictor.batch_rows, math.ceil(len(A) / _n_workers()))
    chunks = max(rows, min(len(A), MIN_SHARED_ROWS)), -1
    values = csr_matrix(A.csr) if isinstance(A, SparseRows) else A
    chunked = from_array(values, chunks, name=False, asarray=False if is_sparse(A) else None)
    return Prediction(to_numpy(compute(_lazily(predictor, chunked).mean)))


def _n_workers() -> int:
    client = current_client()
    return 1 if client is None else max(1, len(client.nthreads()))


class _Sharing(NamedTuple):
    """Parts that stay with each batch, and shares of a part that tasks of their own sum."""

    kept: Sequence[Part]
    shares: Sequence[Part] = ()
    wave_entries: int = 0  # of the queries that such a task takes at once, and at least a batch


def _sharing(predictor: _Predictor, n_workers: int, n_batches: int) -> _Sharing:
    parts = predictor.parts
    large = [part for part in parts if isinstance(part, CellPart) and part.is_large]
    if large:  # so that no two workers read one cell
        shares = [share for part in large for share in part.shares(n_workers)]
        kept = [part for part in parts if part not in large]
        return _Sharing(kept, shares, predictor.wave_entries)
    if len(parts) == 1 and predictor.scale is None and n_batches < n_workers:
        return _Sharing([], parts[0].shares(math.ceil(n_workers / n_batches)))
    return _Sharing(parts)


def _lazily(predictor: _Predictor, A: Lazy) -> Prediction:
    """The model is one node of the graph, which so grows as a sum and not as a product."""
    if (client := current_client()) is not None:  # its workers may have run no fit
        grant_threads(client, client.nthreads())
    n_workers = _n_workers()
    step = predictor.max_rows_at_once(A)
    counts = [min(step, n - first) for n in A.chunks[0] for first in range(0, max(n, 1), step)]
    limit = min(QUERY_BATCH_ROWS, predictor.batch_rows, math.ceil(len(A) / n_workers))
    batches = runs(range(len(counts)), counts.__getitem__, limit)
    graph = _Graph(predictor, with_row_counts(A, tuple(counts)), batches)
    tasks = graph.tasks(_sharing(predictor, n_workers, len(batches)))
    mean = graph.array_of("mean", tasks)
    return Prediction(mean, None if predictor.scale is None else graph.array_of("scale", tasks))


class _Graph:
    """Makes the tasks that predict the chunks of A, in `batches` of adjacent ones."""

    def __init__(self, predictor: _Predictor, A: Lazy, batches: Sequence[Sequence[int]]) -> None:
        self._predictor = predictor
        self._A = A
        self._batches = batches
        self._starts = list(itertools.accumulate(A.chunks[0], initial=0))

    def _name(self, role: str) -> str:
        return f"krr-{role}-{self._predictor.token}"

    def _rows(self, chunks: Sequence[int]) -> tuple[int, list[Key]]:
        """The number of these chunks' first row, and their keys."""
        return self._starts[chunks[0]], [(self._A.name, chunk, 0) for chunk in chunks]

    def _entries(self, batch: int) -> int:
        counts = self._A.chunks[0]
        return int(self._A.shape[1] * sum(counts[chunk] for chunk in self._batches[batch]))

    def tasks(self, sharing: _Sharing) -> dict[Key, object]:
        model = self._name("model"), 0
        tasks: dict[Key, object] = {model: replace(self._predictor, parts=sharing.kept)}
        shares = [(self._name("share"), number) for number in range(len(sharing.shares))]
        for key, share in zip(shares, sharing.shares, strict=True):
            tasks[key] = replace(self._predictor, parts=[share], scale=None)
        waves = runs(range(len(self._batches)), self._entries, sharing.wave_entries)
        for number, wave in enumerate(waves):
            start, blocks = self._rows([chunk for batch in wave for chunk in self._batches[batch]])
            sums = [(self._name("sums"), number, k) for k in range(len(shares))]
            for sum_key, share_key in zip(sums, shares, strict=True):
                tasks[sum_key] = (_Predictor.sum_only_part, share_key, start, blocks)
            for batch in wave:
                task = (_Predictor.predict, model, *self._rows(self._batches[batch]), sums, start)
                tasks[self._name("product"), batch] = task
        return tasks

    def array_of(self, field: str, tasks: dict[Key, object]) -> Lazy:
        """A field of the batches' predictions, in the chunks of A."""
        from dask.array.core import Array
        from dask.highlevelgraph import HighLevelGraph

        name = self._name(field)
        product = self._name("product")
        layer: dict[Key, object] = {}
        for batch, chunks in enumerate(self._batches):
            first = self._starts[chunks[0]]
            for chunk in chunks:
                rows = slice(self._starts[chunk] - first, self._starts[chunk + 1] - first)
                layer[name, chunk, 0] = (_rows_of_field, (product, batch), field, rows)
        below = HighLevelGraph.from_collections(product, tasks, dependencies=[self._A])
        layers = {**below.layers, name: layer}
        graph = HighLevelGraph(layers, {**below.dependencies, name: {product}})
        meta = array_module(self._A._meta).empty((0, 0), np.float64)
        return Array(graph, name, (self._A.chunks[0], (self._predictor.n_targets,)), meta=meta)


def _rows_of_field(prediction: Prediction, field: str, rows: slice) -> Eager:
    return getattr(prediction, field)[rows]
