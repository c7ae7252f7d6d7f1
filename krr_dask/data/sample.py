"""Rows in one fixed random order, so that any leading part of it is a fair sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from krr_dask.arrays import Eager
from krr_dask.cluster.client import map_tasks
from krr_dask.data.chunks import Chunk, Piece, read_all, to_numpy
from krr_dask.data.hashing import row_uniforms

MIN_HELD_OUT = 2_000
MAX_HELD_OUT = 4_000
# Of a sample to learn from, or to solve.
POOL_ROWS = 2**17
POOL_ENTRIES = 2**24


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows of positive weight, with their numbers in the whole data."""

    rows: np.ndarray
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: slice | np.ndarray | None) -> Sample:
        return Sample(self.rows[part], self.X[part], self.y[part], self.weights[part])

    @classmethod
    def of(cls, start: int, X: Eager, y: Eager, weights: np.ndarray, rows: np.ndarray) -> Sample:
        """The given rows of a chunk that begins at row `start`."""
        return cls(rows + start, to_numpy(X[rows]), to_numpy(y[rows]), weights[rows])

    @classmethod
    def join(cls, parts: Sequence[Sample]) -> Sample:
        fields = zip(*((part.rows, part.X, part.y, part.weights) for part in parts), strict=True)
        return cls(*map(np.concatenate, fields))

    def as_chunk(self, is_weighted: bool) -> Chunk:
        weight = Piece.holding("sample_weight", 0, self.weights[:, None]) if is_weighted else None
        return Chunk(Piece.holding("X", 0, self.X), Piece.holding("y", 0, self.y), weight)


def offer(start: int, weights: np.ndarray, share: float) -> np.ndarray:
    """A chunk's rows that may be among the first `share` of all: well over its likely part."""
    used = np.flatnonzero(weights > 0)
    likely = share * len(weights)
    count = int(32 + (2 * likely if len(used) < len(weights) else likely + 8 * likely**0.5))
    if count >= len(used):
        return used
    return used[row_uniforms(used + start, seed=0).argpartition(count - 1)[:count]]


def first_of(offers: Sequence[Sample], size: int) -> Sample:
    offered = Sample.join(offers)
    return offered[row_uniforms(offered.rows, seed=0).argsort()[:size]]


def held_out_count(n_rows: int) -> int:
    """How many leading rows of the order are kept from learning, to judge and to calibrate."""
    return min(n_rows // 5, max(MIN_HELD_OUT, min(n_rows // 25, MAX_HELD_OUT)))


def sample_size(chunk: Chunk, *, is_large: bool) -> int:
    """The rows for a survey to draw: enough to calibrate on, or a pool."""
    n_fitting = POOL_ENTRIES // max(chunk.X.row_width, chunk.y.width)
    return min(POOL_ROWS if is_large else MAX_HELD_OUT, n_fitting)


def read_run(chunks: Sequence[Chunk]) -> tuple[Eager, Eager, np.ndarray]:
    """X, y and the weights of adjacent chunks that have been surveyed."""
    X, y = read_all([chunk.X for chunk in chunks]), read_all([chunk.y for chunk in chunks])
    given = [chunk.weight for chunk in chunks if chunk.weight]
    weights = to_numpy(read_all(given))[:, 0].astype(np.float64) if given else np.ones(len(X))
    return X, y, weights


def _offered(share: float, chunk: Chunk) -> Sample:
    X, y, weights = read_run([chunk])
    return Sample.of(chunk.X.start, X, y, weights, offer(chunk.X.start, weights, share))


def draw(chunks: Sequence[Chunk], size: int, n_used: int) -> Sample:
    """The first rows of the order, in one read. `n_used` rows have a positive weight."""
    here = chunks[0].X.is_held
    return first_of(map_tasks(partial(_offered, size / n_used), chunks, "draw", here=here), size)
