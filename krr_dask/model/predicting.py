"""Predictions of an expansion: here for eager rows, and as a graph for lazy ones."""

import itertools
import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dask.typing import Key

from krr_dask.arrays import AnyArray, Eager
from krr_dask.cluster.client import compute, current_client
from krr_dask.model.expansion import KEPT_BYTES, Expansion
from krr_dask.model.spread import ScaleRule, last_step, surroundings
from krr_dask.rows.alignment import with_row_counts
from krr_dask.rows.chunks import as_rows, check_finite, runs, to_numpy
from krr_dask.rows.hashing import array_module
from krr_dask.rows.inputs import is_dask

# Each task reads the training rows once, so small query chunks share a task.
QUERY_BATCH_ROWS = 2**14
QUERY_BATCH_ENTRIES = 2**22
LOCAL_ENTRIES = 10**9  # an eager product smaller than this is not worth a cluster's round trip


@dataclass(frozen=True)
class Query:
    """How to compute an expansion, and what to call its input in errors."""

    engine: str
    precision: str
    name: str = "X"
    columns: Sequence[str] | None = None
    keeps: bool = False  # whether the expansion is a model, which will be asked again
    rule: ScaleRule | None = None  # if given, each target's scale of errors follows the targets

    def is_plain(self, expansion: Expansion) -> bool:
        """Whether it is a sum over the rows, which can be split between them."""
        return self.rule is None and not expansion.is_sparse

    def __call__(self, expansion: Expansion, start: int, blocks: Sequence[Eager]) -> Eager:
        rows = [as_rows(block, self.name) for block in blocks]
        xp = array_module(rows[0])
        A = rows[0] if len(rows) == 1 else xp.concatenate(rows)
        check_finite(A, self.name, start, self.columns)
        values = expansion.at(A, self.engine, self.precision, keeps=self.keeps)
        if self.rule is not None and not len(A):
            return xp.hstack([values, values])
        if self.rule is not None:
            around = surroundings(expansion, self.engine, to_numpy(A))
            return xp.hstack([values + xp.asarray(around.steps), xp.asarray(self.rule(around))])
        if len(A) and expansion.origin and expansion.origin.n_neighbours:
            values += xp.asarray(last_step(expansion, self.engine, to_numpy(A)))
        return values


def _add_up(partial_sums: Sequence[Eager], start: int, stop: int, offset: AnyArray) -> AnyArray:
    total = sum(part[start:stop] for part in partial_sums)
    return total + array_module(total).asarray(offset)


def _n_workers() -> int:
    client = current_client()
    return 1 if client is None else max(1, len(client.nthreads()))


def _lazy(expansion: Expansion, A: AnyArray, query: Query, offset: AnyArray) -> AnyArray:
    """The training chunks are one node of the graph, so it grows as a sum and not a product."""
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph

    A = with_row_counts(A, A.chunks[0])
    counts, workers = A.chunks[0], _n_workers()
    starts = list(itertools.accumulate(counts, initial=0))
    limit = min(QUERY_BATCH_ROWS, QUERY_BATCH_ENTRIES // A.shape[1], math.ceil(len(A) / workers))
    groups = runs(range(len(counts)), counts.__getitem__, limit)
    # With fewer query batches than workers, the training rows are split instead.
    count = math.ceil(workers / len(groups))
    parts = expansion.split(count) if query.is_plain(expansion) else [expansion]
    token = uuid.uuid4().hex
    model, product, name = (f"krr-{stage}-{token}" for stage in ("model", "product", "predict"))
    layer: dict[Key, object] = {(model, p): part for p, part in enumerate(parts)}
    for g, group in enumerate(groups):
        first, blocks = starts[group[0]], [(A.name, i, 0) for i in group]
        sums = [(product, g, p) for p in range(len(parts))]
        for p, key in enumerate(sums):
            layer[key] = (query, (model, p), first, blocks)
        for i in group:
            layer[name, i, 0] = (_add_up, sums, starts[i] - first, starts[i + 1] - first, offset)
    graph = HighLevelGraph.from_collections(name, layer, dependencies=[A])
    meta = array_module(A._meta).empty((0, 0), np.float64)
    return da.Array(
        graph, name, (counts, (expansion.n_targets * (2 if query.rule else 1),)), meta=meta
    )


def expand(expansion: Expansion, A: AnyArray, query: Query, offset: AnyArray = 0.0) -> AnyArray:
    """`offset` plus the expansion at A, shape (rows, targets): lazy if A is, else NumPy."""
    if is_dask(A):
        return _lazy(expansion, A, query, offset)
    is_near = expansion.chunks[0].X.is_held or (query.keeps and expansion.nbytes <= KEPT_BYTES)
    is_small = is_near and len(A) * expansion.n_rows <= LOCAL_ENTRIES
    # Neighbours are looked up from here, so that their index is built once and kept.
    if is_small or not query.is_plain(expansion) or not len(A) or current_client() is None:
        return to_numpy(query(expansion, 0, [A])) + offset
    import dask.array as da

    rows = max(1, min(QUERY_BATCH_ENTRIES // A.shape[1], math.ceil(len(A) / _n_workers())))
    chunked = da.from_array(A, chunks=(max(rows, min(len(A), 1024)), -1), name=False)
    return to_numpy(compute(_lazy(expansion, chunked, query, offset)))
