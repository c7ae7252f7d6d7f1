"""Kernel rows kept in spare memory. With many features, reading an entry beats computing it."""

import numpy as np

from krr_dask.engines.threads import for_each
from krr_dask.shards.shard import Shard
from krr_dask.solver.blocks import Block

# Copied out of the cache at once, and small enough to stay near the core:
TILE_ROWS = 128
TILE_COLUMNS = 2048
FILLED_ENTRIES = 2**24


class KernelCache:
    """K(row, the shard's rows) in float32, for the first `n_rows` rows of the problem."""

    def __init__(self, shard: Shard, n_rows: int) -> None:
        self._entries = np.empty((n_rows, len(shard)), np.float32)
        self._is_filled = np.zeros(n_rows, bool)

    def product(
        self, shard: Shard, span: slice, slab: np.ndarray, block: Block, V: np.ndarray
    ) -> np.ndarray:
        """K(slab, block) @ V. Call it for the slabs of a scan, in order."""
        engine = shard.engine
        count = int(block.rows.searchsorted(len(self._entries)))
        rows = block.rows[:count]
        entries = self._entries[:, span]
        new = np.flatnonzero(~self._is_filled[rows])
        step = max(64, FILLED_ENTRIES // len(slab))
        for part in (new[i : i + step] for i in range(0, len(new), step)):
            entries[rows[part]] = engine.matrix(shard.kernel, block.X[part], slab, "float32")
        if span.stop == len(shard):
            self._is_filled[rows] = True
        image = engine.product(shard.kernel, slab, block.X[count:], V[count:], "float32")
        weights = V[:count].T.astype(np.float32, order="C")

        def add_columns(first: int) -> None:
            columns = slice(first, first + TILE_COLUMNS)
            total = np.zeros(image[columns].T.shape)
            for i in range(0, count, TILE_ROWS):
                total += weights[:, i : i + TILE_ROWS] @ entries[rows[i : i + TILE_ROWS], columns]
            image[columns] += total.T

        for_each(add_columns, range(0, len(slab), TILE_COLUMNS), engine.threads)
        return np.asarray(image)


def install(shard: Shard, n_rows: int) -> None:
    shard.state.put(KernelCache(shard, n_rows))
