"""Finding rows that were copied. Their noise is copied too, so they would pass for noiseless."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import map_tasks
from krr_dask.rows.chunks import Chunk, to_numpy
from krr_dask.rows.hashing import row_hashes
from krr_dask.rows.sample import read_run
from krr_dask.rows.survey import Survey

LEAST_DISTINCT = 20  # rows. Fewer are too few to learn from, so copies mislead nothing.
LEAST_SHARE, MOST_SHARE = 0.005, 0.9  # of the rows. More copies than that are counts.
CHANCE_CONFLICTS = 0.1  # of those that unrelated targets would give
LEAST_EVIDENCE = 3  # conflicts that unrelated targets would give
MOST_ROWS = 2**25  # whose hashes the driver holds


class _Hashes(NamedTuple):
    """Of rows that have weight."""

    rows: np.ndarray
    X: np.ndarray
    y: np.ndarray

    def copies(self, sampled_share: float = 1.0) -> np.ndarray:
        """The rows that repeat an earlier one, unless chance may have made the targets agree.

        In a sample, a copy shows only if its original is there too.
        """
        n, firsts = len(self.rows), np.unique(self.X + 3 * self.y, return_index=True)[1]
        if (
            len(firsts) < LEAST_DISTINCT
            or not LEAST_SHARE * sampled_share <= 1 - len(firsts) / n <= MOST_SHARE
        ):
            return self.rows[:0]
        n_places, shares = len(np.unique(self.X)), np.unique(self.y, return_counts=True)[1] / n
        by_chance = (n - n_places) * (1 - shares @ shares)
        is_copied = (
            by_chance >= LEAST_EVIDENCE and len(firsts) - n_places < CHANCE_CONFLICTS * by_chance
        )
        return np.delete(self.rows, firsts) if is_copied else self.rows[:0]


def _hashes(chunk: Chunk) -> _Hashes:
    X, y, weights = read_run([chunk])
    used = np.flatnonzero(weights > 0)
    return _Hashes(used + chunk.X.start, *(row_hashes(to_numpy(part))[used] for part in (X, y)))


def copied_rows(data: Survey) -> np.ndarray:
    """Their numbers. The data is read again only if the survey's sample shows some."""
    order = data.drawn.rows.argsort()
    sample = _Hashes(
        data.drawn.rows[order], *(row_hashes(v)[order] for v in (data.drawn.X, data.drawn.y))
    )
    found = sample.copies(len(order) / data.n_used)
    if not len(found) or len(order) == data.n_used or data.n_used > MOST_ROWS:
        return found
    parts = map_tasks(_hashes, data.chunks, "copies", here=data.chunks[0].X.is_held)
    return _Hashes(*map(np.concatenate, zip(*parts, strict=True))).copies()
