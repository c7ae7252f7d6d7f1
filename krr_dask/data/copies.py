"""Keeping equal rows together. If they were copied, so was their noise, and they would hide it.

One row with the weight of them all gives the same solution, and can't predict itself.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import map_tasks
from krr_dask.data.chunks import Chunk, to_numpy
from krr_dask.data.hashing import row_hashes
from krr_dask.data.row_split import RowSplit
from krr_dask.data.sample import Sample, read_run
from krr_dask.data.survey import Survey

MIN_DISTINCT = 20  # rows. Fewer are too few to learn from, so copies mislead nothing.
MIN_SHARE = 0.005  # of the rows
MAX_SHARE = 0.9  # more copies than that are counts
CHANCE_CONFLICTS = 0.1  # of those that unrelated targets would give
MIN_EVIDENCE = 3  # conflicts that unrelated targets would give
MAX_ROWS = 2**25  # whose hashes the driver holds
# A row that occurs more often than this is a common case, which will come again. So it stays as
# several rows, which do predict each other: as many as the root of its count over this.
MAX_COPIES = 8
CROWD_SHARE = 0.2  # of the rows, at one point
KEPT_OF_CROWD = 320  # rows, at least


class Gathered(NamedTuple):
    """The rows that have equal ones, and their new weights. Each group keeps its total."""

    rows: np.ndarray
    weights: np.ndarray


class _Hashes(NamedTuple):
    """Of rows that have weight, in ascending order."""

    rows: np.ndarray
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, sample: Sample) -> _Hashes:
        order = sample.rows.argsort()
        X, y = row_hashes(sample.X), row_hashes(sample.y)
        return cls(sample.rows[order], X[order], y[order], sample.weights[order])

    @property
    def whole_rows(self) -> np.ndarray:
        return np.asarray(self.X + 3 * self.y)

    def have_copies(self, sampled_share: float = 1.0) -> bool:
        """Whether rows with equal features agree in their targets more than chance explains.

        In a sample, a copy shows only if its original is there too.
        """
        n_rows = len(self.rows)
        n_distinct = len(np.unique(self.whole_rows))
        copied_share = 1 - n_distinct / n_rows
        if n_distinct < MIN_DISTINCT or not MIN_SHARE * sampled_share <= copied_share <= MAX_SHARE:
            return False
        n_places = len(np.unique(self.X))
        shares = np.unique(self.y, return_counts=True)[1] / n_rows
        by_chance = (n_rows - n_places) * (1 - shares @ shares)
        conflicts = n_distinct - n_places
        return bool(by_chance >= MIN_EVIDENCE and conflicts < CHANCE_CONFLICTS * by_chance)

    def gathered(self) -> Gathered:
        """Each group's weight goes to its first row, or to its first few."""
        order = self.whole_rows.argsort(kind="stable")
        _, starts, counts = np.unique(self.whole_rows[order], return_index=True, return_counts=True)
        totals = np.add.reduceat(self.weights[order], starts)
        n_carriers = np.ceil(np.sqrt(counts / MAX_COPIES))
        groups = np.repeat(np.arange(len(counts)), counts)
        is_carrier = np.arange(len(order)) - starts[groups] < n_carriers[groups]
        weights = np.where(is_carrier, (totals / n_carriers)[groups], 0)
        has_equal = counts[groups] > 1
        return Gathered(self.rows[order][has_equal], weights[has_equal])


def _chunk_hashes(chunk: Chunk) -> _Hashes:
    X, y, weights = read_run([chunk])
    used = np.flatnonzero(weights > 0)
    X_hashes = row_hashes(to_numpy(X))
    y_hashes = row_hashes(to_numpy(y))
    return _Hashes(used + chunk.X.start, X_hashes[used], y_hashes[used], weights[used])


def shows_copies(data: Survey) -> bool:
    """In the survey's sample."""
    return _Hashes.of(data.drawn).have_copies(len(data.drawn) / data.n_used)


def groups_of_equal_rows(sample: Sample) -> RowSplit:
    hashes = _Hashes.of(sample)
    return RowSplit(hashes.rows, np.unique(hashes.whole_rows, return_inverse=True)[1], None)


def gather_copies(data: Survey) -> Gathered | None:
    """The data is read again only if the survey's sample shows some."""
    if not shows_copies(data):
        return None
    hashes = _Hashes.of(data.drawn)
    if len(data.drawn) < data.n_used <= MAX_ROWS:
        parts = map_tasks(_chunk_hashes, data.chunks, "copies", here=data.chunks[0].X.is_held)
        hashes = _Hashes(*map(np.concatenate, zip(*parts, strict=True)))
        if not hashes.have_copies():
            return None
    return hashes.gathered()


def without_crowds(sample: Sample) -> Sample:
    """With only a few of the rows at any point that has many. Those would hide all the others."""
    hashes = row_hashes(sample.X)
    points, counts = np.unique(hashes, return_counts=True)
    crowded = points[counts > max(CROWD_SHARE * len(sample), KEPT_OF_CROWD)]
    is_kept = ~np.isin(hashes, crowded)
    for point in crowded:
        places = np.flatnonzero(hashes == point)
        is_kept[places[:: len(places) // KEPT_OF_CROWD]] = True
    return sample if is_kept.all() else sample[np.flatnonzero(is_kept)]


def first_at_each_point(sample: Sample) -> Sample:
    return sample[np.sort(np.unique(row_hashes(sample.X), return_index=True)[1])]
