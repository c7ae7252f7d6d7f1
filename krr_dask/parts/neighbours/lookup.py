"""Finding queries' neighbours among all the rows of chunks, in memory or out of it."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from krr_dask import config
from krr_dask.cluster.client import current_client, local_threads, map_tasks, task_worker
from krr_dask.data.chunks import Piece, overlapping, read_range, to_numpy
from krr_dask.data.sample import Sample
from krr_dask.engines.threads import blas_threads, for_each, map_each
from krr_dask.kernels import Kernel, PreparedKernel, Term
from krr_dask.parts.neighbours.index import (
    NONE,
    TREE_ROWS,
    AnyIndex,
    Nearest,
    Neighbours,
    index_of,
    interleave,
    search_depth,
)
from krr_dask.shards.capacity import free_host_memory

NEIGHBOURS = 256  # behind a variance, and the most behind a correction
SEGMENT_ENTRIES = 2**25  # that share an index
KEPT_SHARE = 0.25  # of the free memory, for rows and indexes that are kept between calls
KEPT_MODELS = 2  # on a worker: times the setting model-size


class IndexSizes(NamedTuple):
    """How rows are indexed. None of these changes which neighbours are found."""

    segment_rows: int = 2**21  # that share an index
    tree_rows: int = TREE_ROWS
    room: float | None = None  # bytes for rows and indexes that stay in memory; None is a share

    def bytes_to_keep(self) -> float:
        if self.room is not None:
            return self.room
        if task_worker() is None:
            return KEPT_SHARE * free_host_memory()
        return KEPT_MODELS * config.n_bytes("model-size")


class _Segment(NamedTuple):
    """A run of rows that one index covers."""

    start: int
    stop: int
    X: list[Piece]
    weights: list[Piece]
    tree_rows: int

    def indexer(self, n_queries: float) -> Callable[[Term], AnyIndex] | None:
        """Reads the rows. None if they all have weight 0."""
        X = to_numpy(read_range(self.X, *self[:2]))
        rows = np.arange(self.start, self.stop)
        if self.weights:
            is_used = to_numpy(read_range(self.weights, *self[:2]))[:, 0] > 0
            X = X[is_used]
            rows = rows[is_used]
        if not len(X):
            return None
        return partial(index_of, X=X, rows=rows, n_queries=n_queries, tree_rows=self.tree_rows)


def _improved(best: Nearest, index: AnyIndex, A: np.ndarray, count: int) -> Nearest:
    return best.merge(index.search(A, count, best.distances[:, -1]), count)


def _nothing(kernel: PreparedKernel, A: np.ndarray, count: int) -> list[Nearest]:
    shape = len(A), count
    return [Nearest(np.full(shape, NONE), np.full(shape, np.inf))] * len(kernel.terms)


def _search(
    kernel: PreparedKernel, A: np.ndarray, count: int, segments: Sequence[_Segment]
) -> list[Nearest]:
    best = _nothing(kernel, A, count)

    def improve(index: Callable[[Term], AnyIndex], c: int) -> None:
        best[c] = _improved(best[c], index(kernel.terms[c]), A, count)

    for index in filter(None, (segment.indexer(len(A)) for segment in segments)):
        for_each(partial(improve, index), range(len(best)), local_threads())
    return best


def _pick(task: tuple[Piece, np.ndarray]) -> np.ndarray:
    return to_numpy(task[0].read()[task[1]])


def take(pieces: Sequence[Piece], rows: np.ndarray) -> np.ndarray:
    """These ascending rows, reading only the pieces that have any."""
    parts = np.split(rows, rows.searchsorted([piece.start for piece in pieces[1:]]))
    tasks = [(p, inside - p.start) for p, inside in zip(pieces, parts, strict=True) if len(inside)]
    here = pieces[0].is_held or task_worker() is not None
    return np.concatenate(map_tasks(_pick, tasks, "neighbours", here=here))


class Lookup:
    """Rows with their values and weights. If they fit in memory, they and their index stay there.

    Otherwise each call reads them, on the workers if there are any.
    """

    def __init__(
        self,
        kernel: Kernel,
        X: Sequence[Piece],
        values: Sequence[Sequence[Piece]],
        weights: Sequence[Piece],
        is_shallow: bool,
        sizes: IndexSizes,
    ) -> None:
        """If it `is_shallow`, the terms' neighbours are taken to differ, so fewer are sought."""
        self._X = X
        self._values = values
        self._weights = weights
        n = X[-1].stop
        d = max(piece.row_width for piece in X)
        sample = to_numpy(X[0].read()[:1024])
        self.kernel = PreparedKernel.near(kernel, sample).for_rows_like(sample)
        self._depth = search_depth(NEIGHBOURS, len(self.kernel.terms)) if is_shallow else X[-1].stop
        self.heaviest = max((float(piece.read().max()) for piece in weights), default=1.0)
        n_coordinates = sum(min(term.n_dimensions, d) + 5 for term in self.kernel.terms)
        row_bytes = 8 * (d + sum(pieces[0].width for pieces in values) + n_coordinates)
        self._table: Sample | None = None
        if n * row_bytes <= sizes.bytes_to_keep():
            self._table = self.take(np.arange(n))
            self._X = [Piece.holding("X", 0, self._table.X)]  # for the index, with no other read
        self._segments = self._cut_into_segments(d, sizes)
        if self._table is not None:
            self._indexes = self._index_every_segment()

    def _cut_into_segments(self, row_width: int, sizes: IndexSizes) -> list[_Segment]:
        n = self._X[-1].stop
        n_segments = math.ceil(n / min(sizes.segment_rows, SEGMENT_ENTRIES // row_width))
        step = math.ceil(n / n_segments)
        spans = [(start, min(start + step, n)) for start in range(0, n, step)]
        return [
            _Segment(
                *span,
                overlapping(self._X, *span),
                overlapping(self._weights, *span),
                sizes.tree_rows,
            )
            for span in spans
        ]

    def _index_every_segment(self) -> list[list[AnyIndex]]:
        """For each term."""
        with blas_threads(1):
            makers = filter(None, (segment.indexer(math.inf) for segment in self._segments))
            return [map_each(make, self.kernel.terms, local_threads()) for make in makers]

    def take(self, rows: np.ndarray) -> Sample:
        """These ascending rows, with all their values side by side as y."""
        if self._table is not None:
            return self._table[rows]
        values = np.hstack([take(pieces, rows) for pieces in self._values])
        weights = take(self._weights, rows)[:, 0] if self._weights else np.ones(len(rows))
        return Sample(rows, take(self._X, rows), values, weights.astype(np.float64).clip(1e-300))

    def _stream(self, A: np.ndarray, count: int) -> list[Nearest]:
        client = current_client()
        search = partial(_search, self.kernel, A, count)
        if client is None or self._X[0].is_held or task_worker() is not None:
            return search(self._segments)
        n_tasks = min(len(self._segments), max(1, len(client.nthreads())))
        groups = [self._segments[k::n_tasks] for k in range(n_tasks)]
        best, *others = map_tasks(search, groups, "neighbours", here=False)
        for other in others:
            best = [ours.merge(theirs, count) for ours, theirs in zip(best, other, strict=True)]
        return best

    def find(self, A: np.ndarray, count: int, but: np.ndarray | None = None) -> Neighbours:
        """Each query's `count` nearest rows. `but` names one for each query that is left out."""
        count = min(count, self._X[-1].stop)
        depth = min(count, self._depth) + 1
        with blas_threads(1):
            if self._table is None:
                lists = self._stream(A, depth)
            else:
                lists = _nothing(self.kernel, A, depth)
                for indexes in self._indexes:
                    lists = [
                        _improved(*pair, A, depth) for pair in zip(lists, indexes, strict=True)
                    ]
        neighbours = interleave(lists, count, but)
        if self._table is not None:
            return Neighbours(neighbours, self._table)
        rows = np.unique(neighbours.clip(0))
        places = np.where(neighbours == NONE, NONE, rows.searchsorted(neighbours))
        return Neighbours(places, self.take(rows))
