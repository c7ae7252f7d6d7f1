"""Choosing a block's rows by their distances from one row: at any density, and across groups."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from krr_dask.data.row_split import RowSplit

THINNING = 4  # from one level of density to the next
DENSE_SHARE = 1 / 3  # of the blocks that are drawn at every density
SPARSE_WEIGHT = 0.25  # of the thinned levels together, when candidates are judged
SPANNED_GROUPS = 12
TELLING_GROUPS = 30, 300
MIN_WARPED_VALUES = 1_000  # independent ones, of a column that follows the groups
MARK_SHARE = 0.01  # of a column's variance, within groups
PERIODS = 8  # of equally many rows, which a block spans
LATER_SHARES = 0.1, 0.5  # of the rows: the least and the most that lie after a block's present


class Neighbourhood(NamedTuple):
    """The first `n_near` of the rows are predicted. The rest lie anywhere."""

    rows: np.ndarray
    n_near: int
    level: int = 0  # of thinning
    folds: np.ndarray | None = None  # if rows are left out together: each one's fold


def random_level(n_rows: int, n_near: int, rng: np.random.Generator) -> int:
    """From the data's own density to that of a block which covers nearly all of it."""
    most = int(math.log(n_rows / n_near, THINNING))
    return 0 if not most or rng.random() < DENSE_SHARE else int(rng.integers(1, most + 1))


def loss_at_all_levels(losses: Mapping[int, float]) -> float:
    """A geometric mean of the losses at these levels. Most new rows will lie among the others."""
    thinned = [loss for level, loss in losses.items() if level]
    sparse = math.prod(thinned) ** (1 / len(thinned)) if thinned else losses[0]
    return float(losses.get(0, sparse) ** (1 - SPARSE_WEIGHT) * sparse**SPARSE_WEIGHT)


def around(
    distances: np.ndarray, n_near: int, size: int, level: int, rng: np.random.Generator
) -> Neighbourhood:
    """The nearest rows, or a random part of more of them, and then uniform ones."""
    reach = min(n_near * THINNING**level, len(distances) - 1)
    order = distances.argpartition(reach)
    if level:
        rng.shuffle(order[:reach])
    others = rng.choice(order[n_near:], size - n_near, replace=False)
    return Neighbourhood(np.r_[order[:n_near], others], n_near, level)


def _levelled(distances: np.ndarray, parts: np.ndarray, count: int) -> np.ndarray:
    """As if the nearest `count` of the parts were equally near."""
    least = np.full(parts.max() + 1, np.inf)
    np.minimum.at(least, parts, distances)
    last = np.sort(least[np.isfinite(least)])[:count][-1]
    return np.asarray(distances - np.minimum(least, last)[parts])


class SplitBlocks:
    """Blocks in which rows are predicted from other groups, or from earlier rows."""

    def __init__(self, row_split: RowSplit) -> None:
        self.row_split, self._periods = row_split, None
        if row_split.times is not None:
            ends = np.unique([row_split.time_at(k / PERIODS) for k in range(1, PERIODS)])
            self._periods = ends.searchsorted(row_split.times, "right")

    @property
    def trust(self) -> float:
        """In the left-out errors, from 0 to 1. Those of a few groups are easily overfitted."""
        return float(np.interp(self.row_split.n_groups, TELLING_GROUPS, (0, 1)))

    def too_coarse_to_warp(self, X: np.ndarray) -> tuple[int, ...]:
        """The columns that follow the groups, if those are few.

        A warp has about a bin for each group. It would push together the groups that happen to have
        like targets, and their left-out errors would then say nothing of a new group's.
        """
        needed = min(MIN_WARPED_VALUES, len(X) / 2)
        return tuple(k for k, x in enumerate(X.T) if self.row_split.n_independent(x) <= needed)

    def group_marks(self, X: np.ndarray) -> tuple[tuple[int, ...], float]:
        """The columns that hardly vary within a group, such as a site's place, and a scale.

        At that scale, in their deviations, a term is a bias of each group's own.
        """
        if (groups := self.row_split.groups) is None or self.row_split.n_groups > len(groups) / 2:
            return (), 1.0
        counts = np.bincount(groups).clip(1)
        within = np.array([np.var(x - (np.bincount(groups, x) / counts)[groups]) for x in X.T])
        shares = within / X.var(axis=0).clip(np.finfo(float).tiny)
        if not len(marks := np.flatnonzero((shares < MARK_SHARE) & (np.ptp(X, axis=0) > 0))):
            return (), 1.0
        spacing = self.row_split.n_groups ** (-1 / len(marks))
        return tuple(marks.tolist()), 1 / max(5 * shares[marks].max() ** 0.5, spacing / 10)

    def around(
        self, distances: np.ndarray, n_near: int, size: int, rng: np.random.Generator
    ) -> Neighbourhood:
        """A row's nearest are mostly of its own group and time, which says nothing of new ones."""
        groups, times = self.row_split.groups, self.row_split.times
        by_group = groups is not None and (times is None or rng.random() < 0.5)
        parts, count = (groups, SPANNED_GROUPS) if by_group else (self._periods, PERIODS)
        assert parts is not None
        block = Neighbourhood(np.arange(len(parts)), len(parts))
        if len(parts) > size:
            block = around(_levelled(distances, parts, count), n_near, size, 0, rng)
        if by_group or times is None:
            return block._replace(folds=parts[block.rows])
        present = self.row_split[block.rows].time_at(rng.uniform(*LATER_SHARES))
        rows = block.rows[np.argsort(times[block.rows] < present, kind="stable")]
        is_later = times[rows] >= present
        return Neighbourhood(rows, max(1, int(is_later.sum())), folds=is_later)
