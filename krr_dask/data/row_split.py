"""How new rows will differ from the training rows: by their groups, or by being later."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from krr_dask.data.hashing import checksum, row_uniforms
from krr_dask.data.sample import Sample

LATEST_SHARE = 0.25  # of the rows, which stand for the future


class Fold(NamedTuple):
    """The `asked` rows are as new to the `known` ones as later rows will be to all."""

    known: Sample
    asked: Sample


@dataclass(frozen=True, eq=False)
class RowSplit:
    """For the `rows` of a sample, the numbers of their groups and the ranks of their times.

    Either may be None. Both count from 0, and a time that is not known comes first.
    """

    rows: np.ndarray
    groups: np.ndarray | None
    times: np.ndarray | None

    def __getitem__(self, part: np.ndarray) -> RowSplit:
        groups = None if self.groups is None else self.groups[part]
        times = None if self.times is None else self.times[part]
        return RowSplit(self.rows[part], groups, times)

    def of(self, sample: Sample) -> RowSplit:
        """For some of its rows, in their order."""
        return self.of_rows(sample.rows)

    def of_rows(self, numbers: np.ndarray) -> RowSplit:
        return self[self._order[self.rows.searchsorted(numbers, sorter=self._order)]]

    @cached_property
    def _order(self) -> np.ndarray:
        return self.rows.argsort()

    @property
    def tag(self) -> str:
        both = self.groups, self.times
        return "-".join("" if keys is None else f"{checksum(keys[:, None], 0):x}" for keys in both)

    @property
    def n_groups(self) -> float:
        """Infinite, if there are none."""
        return math.inf if self.groups is None else len(np.unique(self.groups))

    def n_independent(self, values: np.ndarray) -> float:
        """How many independent rows these values are worth, one for each of its rows.

        It is Kish's effective size: the groups, if each has a single value, and at most the rows.
        """
        n_rows = len(values)
        if self.groups is None or not np.ptp(values):
            return n_rows
        _, groups, counts = np.unique(self.groups, return_inverse=True, return_counts=True)
        if len(counts) == n_rows:
            return n_rows
        values = values / np.abs(values).max()
        means = np.bincount(groups, values) / counts
        within = np.sum((values - means[groups]) ** 2) / (n_rows - len(counts))
        correlation = max(1 - within / values.var(), 0)
        usual_size = counts @ counts / n_rows
        return float(n_rows / (1 + (usual_size - 1) * correlation))

    def time_at(self, share: float) -> int:
        """The time from which on about this share of the rows lies, but never all or none."""
        assert self.times is not None
        later = np.cumsum(np.bincount(self.times - self.times.min())[::-1])[::-1] / len(self.rows)
        return int(self.times.min() + 1 + np.abs(np.r_[later[1:], np.inf] - share).argmin())

    def folds(
        self, sample: Sample, count: int, max_asked: int, latest: float = LATEST_SHARE
    ) -> list[Fold]:
        """Up to `count` of whole groups, or else one. The sample's leading rows are asked."""
        split = self.of(sample)
        is_later = is_earlier = np.ones(len(sample), bool)
        if split.times is not None:
            is_later = split.times >= split.time_at(latest)
            is_earlier = ~is_later
        sides = [(is_earlier, is_later)]
        if split.groups is not None:
            numbers, places = np.unique(split.groups, return_inverse=True)
            homes = (row_uniforms(numbers, seed=0).argsort() % count)[places]
            sides = [(is_earlier & (homes != k), is_later & (homes == k)) for k in range(count)]
        is_asked = is_later.cumsum() <= max_asked
        folds = (Fold(sample[known], sample[asked & is_asked]) for known, asked in sides)
        return [fold for fold in folds if len(fold.known) and len(fold.asked)]
