"""Bounded random samples of rows with their targets, for what a report fits and plots."""

from __future__ import annotations

from typing import NamedTuple

import dask
import numpy as np

from krr_dask.cluster.client import compute
from krr_dask.data.containers import named
from krr_dask.data.hashing import row_uniforms
from krr_dask.data.labels import best_class
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of
from krr_dask.estimators.queries import as_query
from krr_dask.jobs.arrays import row_weights, targets
from krr_dask.jobs.model_access import kept_examples
from krr_dask.tables import Dataset

MAX_ROWS = 20_000
MAX_ENTRIES = 2**23


class Examples(NamedTuple):
    """Rows with the model's order of columns, their targets or labels, and their weights."""

    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray

    def take(self, rows: slice | np.ndarray) -> Examples:
        return Examples(self.X[rows], self.y[rows], self.weights[rows])


def sample_size(model: KernelModel, max_rows: int) -> int:
    """A wide model gets fewer."""
    fitted = model_of(model)
    widest = max(int(model.n_features_in_), len(fitted.features.names or ()), fitted.n_targets)
    return min(max_rows, MAX_ENTRIES // widest)


class Reservoir:
    """Keeps up to `size` random rows of a stream, in random order, however it is batched."""

    def __init__(self, size: int) -> None:
        self.arrays: list[np.ndarray] = []
        self._size = size
        self._seen = 0
        self._draws = np.empty(0)  # of the kept rows, ascending

    def add(self, *arrays: np.ndarray) -> None:
        draws = row_uniforms(self._seen + np.arange(len(arrays[0])), seed=1)
        self._seen += len(draws)
        is_in = draws < (self._draws[-1] if len(self._draws) == self._size else np.inf)
        draws = np.r_[self._draws, draws[is_in]]
        order = draws.argsort()[: self._size]
        pairs = zip(self.arrays or [new[:0] for new in arrays], arrays, strict=True)
        self.arrays = [np.concatenate([old, new[is_in]])[order] for old, new in pairs]
        self._draws = draws[order]


def read_examples(model: KernelModel, dataset: Dataset, rows: np.ndarray) -> Examples:
    """These distinct rows of the dataset, in the given order."""
    ascending, places = np.unique(rows, return_inverse=True)
    arrays = dataset.X, targets(dataset), row_weights(dataset)
    X, y, weights = compute(dask.delayed(list)([array[ascending] for array in arrays]))
    if hasattr(model, "feature_names_in_") and dataset.feature_names is not None:
        X = as_query(model, named(X, dataset.feature_names))
    return Examples(X, y, weights).take(places)


def training_examples(model: KernelModel, train: Dataset | None, max_rows: int) -> Examples | None:
    """From the training set; without it, any rows that the model has kept with their targets."""
    size = sample_size(model, max_rows)
    if train is not None:
        n = len(train.X)
        rows = np.random.default_rng(0).choice(n, min(n, size), replace=False)
        found = read_examples(model, train, rows)
        return found.take(found.weights > 0)
    kept = kept_examples(model, size)
    if kept is None:
        return None
    X, y, weights = kept
    return Examples(X, best_class(model.classes_, y) if hasattr(model, "classes_") else y, weights)
