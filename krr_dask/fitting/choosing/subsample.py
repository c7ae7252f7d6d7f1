"""A search's subsets. Unlike a `Sample`, they stay where their chunks are, and follow the seed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from krr_dask.arrays import Eager
from krr_dask.data.chunks import Chunk, Held, Piece, Source
from krr_dask.data.hashing import row_uniforms

EXACT_ROWS = 2**17  # below this, a subset has exactly the size that was asked for


@dataclass(frozen=True, eq=False)
class _Subset(Source):
    """Some rows of another piece."""

    parent: Piece
    rows: np.ndarray

    def load(self) -> Eager:
        return self.parent.read()[self.rows]


def subsample(chunks: Sequence[Chunk], first: int, last: int, seed: int) -> list[Chunk]:
    """The rows from about the `first` to the `last` of a random order, numbered afresh.

    Calls with the same seed share the order, so disjoint ranges give disjoint rows.
    """
    n = chunks[-1].X.stop
    low = first / n
    high = last / n
    if n <= EXACT_ROWS:
        low, high = np.append(np.sort(row_uniforms(np.arange(n), seed)), 1)[[first, last]]
    subset: list[Chunk] = []
    for chunk in chunks:
        places = row_uniforms(np.arange(chunk.X.start, chunk.X.stop), seed)
        rows = np.flatnonzero((low <= places) & (places < high))
        if len(rows):
            start = subset[-1].X.stop if subset else 0
            pieces = filter(None, (chunk.X, chunk.y, chunk.weight))
            subset.append(Chunk(*(_take(piece, rows, start) for piece in pieces)))
    return subset


def _take(piece: Piece, rows: np.ndarray, start: int) -> Piece:
    source = Held(piece.source.load()[rows]) if piece.is_held else _Subset(piece, rows)
    return replace(piece, start=start, stop=start + len(rows), source=source, checksum=None)
