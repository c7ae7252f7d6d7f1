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
from krr_dask.jobs.arrays import targets
from krr_dask.jobs.model_access import kept_examples
from krr_dask.tables import Dataset

MAX_ROWS, MAX_ENTRIES = 20_000, 2**23


class Examples(NamedTuple):
    """Rows with the model's order of columns, and their targets or labels."""

    X: np.ndarray
    y: np.ndarray


def most_rows(model: KernelModel) -> int:
    fitted = model_of(model)
    widest = max(int(model.n_features_in_), len(fitted.features.names or ()), fitted.n_targets)
    return min(MAX_ROWS, MAX_ENTRIES // widest)


class Reservoir:
    """Keeps up to `size` random rows of a stream, in random order, however it is batched."""

    def __init__(self, size: int) -> None:
        self.arrays: list[np.ndarray] = []
        self._size, self._seen, self._draws = size, 0, np.empty(0)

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
    X, y = compute(dask.delayed(list)([dataset.X[ascending], targets(dataset)[ascending]]))
    if hasattr(model, "feature_names_in_") and dataset.feature_names is not None:
        X = as_query(model, named(X, dataset.feature_names))
    return Examples(X[places], y[places])


def training_examples(model: KernelModel, train: Dataset | None) -> Examples | None:
    """From the training set; without it, any rows that the model has kept with their targets."""
    if train is not None:
        n, rng = len(train.X), np.random.default_rng(0)
        return read_examples(model, train, rng.choice(n, min(n, most_rows(model)), replace=False))
    kept = kept_examples(model, most_rows(model))
    if kept is None:
        return None
    X, y = kept
    return Examples(X, best_class(model.classes_, y) if hasattr(model, "classes_") else y)
