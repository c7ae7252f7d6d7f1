"""Which rows of a dataset are copies of each other, and so must not test each other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xxhash

from krr_dask.data.hashing import row_uniforms, weighted_row_hashes
from krr_dask.jobs.arrays import feature_names, in_numbered_batches, stored_targets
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


def is_sampled(rows: np.ndarray, n_rows: int) -> np.ndarray:
    """Whether the rows with these numbers are in a fixed sample of about `SAMPLE_ROWS`."""
    return np.asarray(row_uniforms(rows, 2) < SAMPLE_ROWS / n_rows)


def _sample(dataset: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The hashes of some rows' features, and those of their targets."""
    names = feature_names(dataset)
    features = []
    targets = []
    for rows, X, y in in_numbered_batches(dataset.X, stored_targets(dataset)):
        is_drawn = is_sampled(rows, len(dataset.X))
        features.append(_hashes(X, names)[is_drawn])
        targets.append(_target_hashes(y)[is_drawn])
    return np.concatenate(features), np.concatenate(targets)


@dataclass(frozen=True, eq=False)
class EqualRows:
    """Gives the rows of a dataset hashes, which copies share."""

    names: list[str]  # of the features
    uses_targets: bool
    sample: np.ndarray  # of the hashes
    recur: bool  # a typical row has so many copies that new rows will be copies too
    is_tally: bool  # they recur, and count how often each outcome follows the same features

    @classmethod
    def of(cls, dataset: Dataset) -> EqualRows:
        features, targets = _sample(dataset)
        has_classes = dataset.classes is not None or len(np.unique(targets)) <= MAX_OUTCOMES
        distinct, counts = np.unique(features + targets, return_counts=True)
        has_many_targets = len(distinct) > MAX_TARGETS_PER_ROW * len(np.unique(features))
        sampled_share = len(features) / len(dataset.X)
        typical_copies = (np.median(counts.repeat(counts)) - 1) / sampled_share
        recur = bool(typical_copies >= MANY_COPIES)
        # Split by its class too, a row would be tested on just the class that training lacks.
        uses_targets = has_many_targets and not has_classes
        return cls(
            names=feature_names(dataset),
            uses_targets=uses_targets,
            sample=features + targets if uses_targets else features,
            recur=recur,
            is_tally=recur and (has_classes or has_many_targets),
        )

    def hashes(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        hashes = _hashes(X, self.names)
        return hashes + _target_hashes(y) if self.uses_targets else hashes
