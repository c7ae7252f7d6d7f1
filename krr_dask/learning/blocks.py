"""Drawing blocks of rows that say much about each other: neighbours, or whole levels.

A random block would be much sparser than the data, and would teach a kernel that is too smooth.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krr_dask.data.hashing import row_uniforms
from krr_dask.data.row_split import RowSplit
from krr_dask.learning.bins import StraightValues
from krr_dask.learning.parameters import Parameters
from krr_dask.learning.pool import Pool
from krr_dask.learning.presets import Preset

THINNING = 4  # from one level of density to the next
DENSE_SHARE = 1 / 3  # of a field's blocks, which are not thinned
THINNED_WEIGHT = 0.25  # of the thinned levels together, when candidates are judged
MIN_WHOLE_LEVELS = 60  # of a category. With fewer, neighbours hold enough of each.
SPANNED_GROUPS = 12
PERIODS = 8  # of equally many rows, which a block spans
LATER_SHARES = 0.1, 0.5  # of the rows: the least and the most that lie after a block's present


class Stack(NamedTuple):
    """Blocks of one size. The first `n_predicted` rows of each are predicted."""

    rows: np.ndarray  # (blocks, rows): places in the pool
    n_predicted: int
    level: int = 0  # of thinning
    folds: np.ndarray | None = None  # (blocks, rows), if rows are left out together
    y_unit: np.ndarray | float = 1.0  # (blocks, 1, 1), if some were drawn more often than others

    @property
    def predicted_rows(self) -> np.ndarray:
        return self.rows[:, : self.n_predicted].ravel()


def loss_at_all_levels(losses: Mapping[int, float]) -> float:
    """A geometric mean of the losses at these levels. Most new rows will lie among the others."""
    thinned_losses = [loss for level, loss in losses.items() if level]
    if thinned_losses:
        thinned = math.prod(thinned_losses) ** (1 / len(thinned_losses))
    else:
        thinned = losses[0]
    dense = losses.get(0, thinned)
    return float(dense ** (1 - THINNED_WEIGHT) * thinned**THINNED_WEIGHT)


def _distances_in_term(pool: Pool, parameters: Parameters, c: int) -> Callable[[int], np.ndarray]:
    """From one row of the pool to the D between it and every row, in term c."""
    if isinstance(pool.numbers, StraightValues):
        return _straight_distances(pool.numbers.X, parameters, c)
    widths = parameters.widths[parameters.terms[c].warp]
    _, points, gaps = parameters.points(c, pool.numbers.warped(widths))

    def distances(anchor: int) -> np.ndarray:
        differences = points - points[:, anchor, None]
        np.abs(differences, out=differences)
        differences **= parameters.shape(c).norm
        bits = np.bitwise_count(pool.corners ^ pool.corners[:, anchor, None])
        return np.asarray(differences.sum(axis=0) + gaps @ bits)

    return distances


def _straight_distances(
    X: np.ndarray, parameters: Parameters, c: int
) -> Callable[[int], np.ndarray]:
    """Squared Euclidean ones, whatever the shape. They take one product, even for images."""
    scales, _ = parameters.scales(c)
    points = X * scales.astype(X.dtype)
    mixing = parameters.mixing(c)
    if mixing is not None:
        points += points @ mixing.astype(X.dtype)
    norms = np.einsum("ij,ij->i", points, points)
    return lambda anchor: norms - points @ (2 * points[anchor]) + norms[anchor]


def _levelled(distances: np.ndarray, parts: np.ndarray, count: int) -> np.ndarray:
    """As if the nearest `count` of the parts were equally near."""
    nearest = np.full(parts.max() + 1, np.inf)
    np.minimum.at(nearest, parts, distances)
    last = np.sort(nearest[np.isfinite(nearest)])[:count][-1]
    return np.asarray(distances - np.minimum(nearest, last)[parts])


@dataclass(frozen=True, eq=False)
class BlockSampler:
    """Draws stacks of one block each. With a `row_split`, a block spans groups or periods."""

    pool: Pool
    preset: Preset
    row_split: RowSplit | None
    rng: np.random.Generator

    def draw(self, parameters: Parameters, count: int) -> list[Stack]:
        """By turns in the metrics of the first two terms, and by the levels of a category."""
        pool = self.pool
        if pool.n_rows <= self.preset.block_size and self.row_split is None:
            return [Stack(np.arange(pool.n_rows)[None], pool.n_rows)] * count

        n_terms = min(len(parameters.terms), 2)
        distances_from = [_distances_in_term(pool, parameters, c) for c in range(n_terms)]
        groupings = [codes for codes in pool.codes if codes.max() >= MIN_WHOLE_LEVELS]
        n_turns = n_terms + 1 if groupings else n_terms
        periods = self._periods()
        first = self.rng.integers(6)
        stacks = []
        for number in range(first, first + count):
            turn = number % n_turns
            if turn < n_terms:
                distances = distances_from[turn](int(self.rng.integers(pool.n_rows)))
            else:
                distances = self._levels_in_random_order(groupings)
            stacks.append(self._block(distances, periods))
        return stacks

    def _levels_in_random_order(self, groupings: list[np.ndarray]) -> np.ndarray:
        codes = groupings[self.rng.integers(len(groupings))]
        return row_uniforms(codes + 1, int(self.rng.integers(2**31)))

    def _periods(self) -> np.ndarray | None:
        """Each row's, if the rows have times."""
        if self.row_split is None or self.row_split.times is None:
            return None
        ends = np.unique([self.row_split.time_at(k / PERIODS) for k in range(1, PERIODS)])
        return ends.searchsorted(self.row_split.times, "right")

    @property
    def _n_near(self) -> int:
        return int(self.preset.near_share * self.preset.block_size)

    def _block(self, distances: np.ndarray, periods: np.ndarray | None) -> Stack:
        if self.row_split is None:
            level = self._random_level() if self.preset.is_field else 0
            return Stack(self._nearest(distances, level)[None], self._n_near, level)
        # A row's nearest are mostly of its own group and time, which says nothing of new ones.
        groups = self.row_split.groups
        if groups is not None and (periods is None or self.rng.random() < 0.5):
            stack = self._spanning(distances, groups, SPANNED_GROUPS)
            return stack._replace(folds=groups[stack.rows])
        assert periods is not None
        return self._later_from_earlier(self._spanning(distances, periods, PERIODS).rows[0])

    def _random_level(self) -> int:
        """From the data's own density to that of a block which covers nearly all of it."""
        max_level = int(math.log(self.pool.n_rows / self._n_near, THINNING))
        if not max_level or self.rng.random() < DENSE_SHARE:
            return 0
        return int(self.rng.integers(1, max_level + 1))

    def _nearest(self, distances: np.ndarray, level: int) -> np.ndarray:
        """The nearest rows, or a random part of more of them, and then uniform ones."""
        n_near = self._n_near
        reach = min(n_near * THINNING**level, len(distances) - 1)
        order = distances.argpartition(reach)
        if level:
            self.rng.shuffle(order[:reach])
        others = self.rng.choice(order[n_near:], self.preset.block_size - n_near, replace=False)
        return np.concatenate([order[:n_near], others])

    def _spanning(self, distances: np.ndarray, parts: np.ndarray, count: int) -> Stack:
        """With the nearest rows from each of `count` or more of the parts."""
        if len(parts) <= self.preset.block_size:
            return Stack(np.arange(len(parts))[None], len(parts))
        rows = self._nearest(_levelled(distances, parts, count), level=0)
        return Stack(rows[None], self._n_near)

    def _later_from_earlier(self, rows: np.ndarray) -> Stack:
        assert self.row_split is not None and self.row_split.times is not None
        times = self.row_split.times
        present = self.row_split[rows].time_at(self.rng.uniform(*LATER_SHARES))
        rows = rows[np.argsort(times[rows] < present, kind="stable")]
        is_later = times[rows] >= present
        return Stack(rows[None], max(1, int(is_later.sum())), folds=is_later[None])
