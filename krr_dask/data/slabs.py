"""Dividing a random share of the rows among tasks, however the data is chunked."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from krr_dask.data.chunks import Chunk, Piece, runs, to_numpy
from krr_dask.data.hashing import row_uniforms
from krr_dask.data.mapped import Mapped
from krr_dask.data.sample import Sample, read_run

TASK_BYTES = 2**26  # of the rows that one task takes


class Slab(NamedTuple):
    """Of one chunk, the rows of positive weight whose `row_uniforms` lie in (low, high]."""

    chunk: Chunk
    low: float
    high: float

    def read(self) -> Sample:
        source = self.chunk.X.source
        if isinstance(source, Mapped):  # which takes longer than the read, so only for these rows
            rows = self._replace(chunk=replace(self.chunk, X=source.parent)).read()
            return replace(rows, X=source.function(rows.X))
        X, y, weights = read_run([self.chunk])
        start = self.chunk.X.start
        uniforms = row_uniforms(np.arange(start, start + len(X)), seed=0)
        is_taken = (self.low < uniforms) & (uniforms <= self.high) & (weights > 0)
        return Sample.of(start, X, y, weights, np.flatnonzero(is_taken))

    @property
    def nbytes(self) -> int:
        return int(self.chunk.X.nbytes * (self.high - self.low))


def _cut(slab: Slab, count: int) -> list[Slab]:
    chunk, low, high = slab
    if count == 1:
        return [slab]
    if not chunk.X.is_held:  # each part reads the whole chunk
        bounds = np.linspace(low, high, count + 1).tolist()
        return list(map(Slab, [chunk] * count, bounds, bounds[1:]))
    pieces = [piece for piece in (chunk.X, chunk.y, chunk.weight) if piece]
    arrays = [to_numpy(piece.source.load() if piece.is_held else piece.read()) for piece in pieces]
    arrays = [a[:, None] if a.ndim == 1 else a for a in arrays]
    step = math.ceil(len(arrays[0]) / count)
    return [
        Slab(
            Chunk(*(Piece.holding("X", chunk.X.start + i, a[i : i + step]) for a in arrays)),
            low,
            high,
        )
        for i in range(0, len(arrays[0]), step)
    ]


def slabs_of(chunks: Sequence[Chunk], low: float, high: float, least: int) -> list[list[Slab]]:
    """Runs of slabs of about equal size, one for each task. There are about `least` or more."""
    slabs = [Slab(chunk, low, high) for chunk in chunks]
    total = sum(slab.nbytes for slab in slabs)
    limit = max(1, min(TASK_BYTES, math.ceil(total / least)))
    parts = [part for slab in slabs for part in _cut(slab, max(1, math.ceil(slab.nbytes / limit)))]
    return runs(parts, lambda slab: slab.nbytes, limit)
