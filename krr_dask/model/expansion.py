"""A kernel expansion Σⱼ k(·, xⱼ) vⱼ over row chunks: what a fitted model is."""

from __future__ import annotations

import itertools
import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.typing import Key

from krr_dask.arrays import AnyArray, Eager
from krr_dask.cluster.client import compute, current_client, local_threads
from krr_dask.engines import make_engine
from krr_dask.kernels import Kernel, Space
from krr_dask.rows.alignment import with_row_counts
from krr_dask.rows.chunks import (
    Chunk,
    Piece,
    as_rows,
    batches,
    check_finite,
    read_ahead,
    read_all,
    runs,
    to_numpy,
)
from krr_dask.rows.hashing import array_module
from krr_dask.rows.inputs import is_dask

# Each task reads the training rows once, so small query chunks share a task.
QUERY_BATCH_ROWS = 2**14
QUERY_BATCH_ENTRIES = 2**22
LOCAL_ENTRIES = 10**9  # an eager product smaller than this is not worth a cluster's round trip
FLOAT32_EXTENT = 100.0  # bandwidths from the centre, beyond which float32 costs accuracy


@dataclass(frozen=True, eq=False)
class Expansion:
    """A kernel, with the rows and coefficients that it is summed over."""

    kernel: Kernel  # with a row of each metric for every feature
    chunks: Sequence[Chunk]  # the rows xⱼ, with the coefficients vⱼ as their y

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "widths" in state:  # as release 0.1.0 pickled it
            state["kernel"] = Kernel(state["kernel"], state.pop("widths"))
        vars(self).update(state)

    @property
    def n_rows(self) -> int:
        return self.chunks[-1].X.stop - self.chunks[0].X.start

    @property
    def n_targets(self) -> int:
        return self.chunks[0].y.width

    @property
    def nbytes(self) -> int:
        return sum(chunk.X.nbytes + chunk.y.nbytes for chunk in self.chunks)

    def coefficients(self) -> np.ndarray:
        return to_numpy(read_all([chunk.y for chunk in self.chunks]))

    def with_own_rows(self) -> Expansion:
        """A copy that holds its values, and so needs no store, cluster or credentials."""

        def own(piece: Piece) -> Piece:
            if piece.is_held and piece.checksum is None:
                return piece
            return Piece.holding(
                piece.name, piece.start, np.array(to_numpy(piece.read()), order="C")
            )

        return replace(self, chunks=[Chunk(own(chunk.X), own(chunk.y)) for chunk in self.chunks])

    def at(self, A: AnyArray, engine_name: str, precision: str) -> AnyArray:
        """The expansion at the rows A, here. Streams the chunks; CuPy gives CuPy."""
        xp = array_module(A)
        if not len(A):
            return xp.zeros((0, self.n_targets))
        low, high = to_numpy(A.min(axis=0)), to_numpy(A.max(axis=0))
        term = Space.around(self.kernel, 1.0, low, low, high).costliest
        engine = make_engine(engine_name, term.formula, term.n_dimensions, local_threads())
        queries, total = engine.asarray(A), engine.zeros((len(A), self.n_targets))

        def read(batch: list[Chunk]) -> tuple[Eager, Eager]:
            return read_all([c.X for c in batch]), read_all([c.y for c in batch])

        for X, V in read_ahead(read, batches(self.chunks)):
            # A median, because one far outlier would drag a mean away from every other row.
            centre = np.median(to_numpy(X[:: len(X) // 64 + 1]).astype(np.float64), axis=0)
            space = Space.around(self.kernel, 1.0, centre, low, high)
            enough = precision if space.extent <= FLOAT32_EXTENT else "float64"
            total += space.total * engine.product(
                space, queries, engine.asarray(X), engine.asarray(V), enough
            )
        return engine.to_host(total) if xp is np else xp.asarray(engine.export(total))

    def split(self, count: int) -> list[Expansion]:
        bounds = np.linspace(0, len(self.chunks), min(count, len(self.chunks)) + 1).astype(int)
        return [replace(self, chunks=self.chunks[a:b]) for a, b in itertools.pairwise(bounds)]


@dataclass(frozen=True)
class Query:
    """How to compute an expansion, and what to call its input in errors."""

    engine: str
    precision: str
    name: str = "X"
    columns: Sequence[str] | None = None

    def __call__(self, expansion: Expansion, start: int, blocks: Sequence[Eager]) -> AnyArray:
        rows = [as_rows(block, self.name) for block in blocks]
        A = rows[0] if len(rows) == 1 else array_module(rows[0]).concatenate(rows)
        check_finite(A, self.name, start, self.columns)
        return expansion.at(A, self.engine, self.precision)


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
    parts = expansion.split(math.ceil(workers / len(groups)))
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
    return da.Array(graph, name, (counts, (expansion.n_targets,)), meta=meta)


def expand(expansion: Expansion, A: AnyArray, query: Query, offset: AnyArray = 0.0) -> AnyArray:
    """`offset` plus the expansion at A, shape (rows, targets): lazy if A is, else NumPy."""
    if is_dask(A):
        return _lazy(expansion, A, query, offset)
    is_small = expansion.chunks[0].X.is_held and len(A) * expansion.n_rows <= LOCAL_ENTRIES
    if is_small or not len(A) or current_client() is None:
        return to_numpy(query(expansion, 0, [A])) + offset
    import dask.array as da

    rows = max(1, min(QUERY_BATCH_ENTRIES // A.shape[1], math.ceil(len(A) / _n_workers())))
    chunked = da.from_array(A, chunks=(max(rows, min(len(A), 1024)), -1), name=False)
    return to_numpy(compute(_lazy(expansion, chunked, query, offset)))
