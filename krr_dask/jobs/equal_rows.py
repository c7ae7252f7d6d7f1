"""Which rows of a dataset are copies of each other, and so must not test each other."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import dask.array as da
import numpy as np
import xxhash

from krr_dask.data.hashing import row_uniforms, weighted_row_hashes
from krr_dask.jobs.arrays import in_batches
from krr_dask.tables import Dataset

SAMPLE_ROWS = 200_000
MAX_OUTCOMES = 20  # distinct targets, up to which they are taken for classes
MANY_COPIES = 10  # of a row. Files that overlap give fewer.
MAX_TARGETS_PER_ROW = 1.5  # on average, up to which the features alone identify a row


def _hashes(X: np.ndarray, names: list[str]) -> np.ndarray:
    """Columns count by name, and zeros not at all, so a new level's column changes no hash."""
    keys = np.array([xxhash.xxh64_intdigest(name.encode()) for name in names], np.uint64)
    return weighted_row_hashes(X + 0.0, keys)  # adding 0 drops the sign of a zero


def _target_hashes(y: np.ndarray) -> np.ndarray:
    columns = y.reshape(len(y), -1)
    return _hashes(columns, [f"target {k}" for k in range(columns.shape[1])])


def _feature_names(dataset: Dataset) -> list[str]:
    return dataset.feature_names or [f"x{k}" for k in range(dataset.X.shape[1])]


def _sample(dataset: Dataset, y: da.Array) -> tuple[np.ndarray, np.ndarray]:
    """The hashes of some rows' features, and those of their targets."""
    names, share = _feature_names(dataset), SAMPLE_ROWS / len(y)
    features, targets, start = [], [], 0
    for X, values in in_batches(dataset.X, y):
        is_drawn = row_uniforms(start + np.arange(len(X)), 2) < share
        features.append(_hashes(X, names)[is_drawn])
        targets.append(_target_hashes(values)[is_drawn])
        start += len(X)
    return np.concatenate(features), np.concatenate(targets)


@dataclass(frozen=True, eq=False)
class EqualRows:
    """Gives the rows of a dataset hashes, which copies share."""

    dataset: Dataset
    y: da.Array
    uses_targets: bool
    sample: np.ndarray  # of the hashes
    recur: bool  # a typical row has so many copies that new rows will be copies too
    is_tally: bool  # they recur, and count how often each outcome follows the same features

    @classmethod
    def of(cls, dataset: Dataset, y: da.Array) -> EqualRows:
        features, targets = _sample(dataset, y)
        has_classes = dataset.classes is not None or len(np.unique(targets)) <= MAX_OUTCOMES
        rows, counts = np.unique(features + targets, return_counts=True)
        has_many_targets = len(rows) > MAX_TARGETS_PER_ROW * len(np.unique(features))
        sampled_share = len(features) / len(y)
        recur = bool((np.median(counts.repeat(counts)) - 1) / sampled_share >= MANY_COPIES)
        is_tally = recur and (has_classes or has_many_targets)
        # Split by its class too, a row would be tested on just the class that training lacks.
        if has_classes or not has_many_targets:
            return cls(dataset, y, False, features, recur, is_tally)
        return cls(dataset, y, True, features + targets, recur, is_tally)

    def hashes(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        hashes = _hashes(X, _feature_names(self.dataset))
        return hashes + _target_hashes(y) if self.uses_targets else hashes

    def with_keys(self, keys: da.Array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of every row's hash and keys."""
        for X, y, values in in_batches(self.dataset.X, self.y, keys):
            yield self.hashes(X, y), values
