"""The best constant of a model's training rows: their mean target, or their classes' shares."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from sklearn.base import is_classifier

from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of
from krr_dask.jobs.arrays import in_batches, row_weights, targets
from krr_dask.jobs.measures import as_y
from krr_dask.jobs.model_access import (
    has_class_weights,
    has_fixed_intercept,
    kept_targets,
    kept_weights,
    mean_probabilities,
)
from krr_dask.losses import LOG_LOSS
from krr_dask.tables import Dataset

MAX_PREDICTED_ROWS = 10_000


class Constant(NamedTuple):
    """One row of outputs, and the number of training rows that it comes from."""

    outputs: np.ndarray
    n_fitted: int


def training_constant(model: KernelModel, train: Dataset | None) -> Constant | None:
    """Without the training set, from what the model knows of its rows, if that is enough."""
    if train is not None:
        return _of_dataset(model, train)
    fitted = model_of(model)
    if fitted.link and fitted.link.is_log.any() and not fitted.loss.has_log_link:
        return None  # it knows only the targets' logarithms
    if model.fit_intercept and not has_class_weights(model):
        if has_fixed_intercept(model):
            return Constant(_of_intercept(model), fitted.n_rows)
        if fitted.loss is LOG_LOSS:
            # Its probabilities add up to the shares, and it may keep the targets of few rows.
            shares, n_rows = mean_probabilities(model, MAX_PREDICTED_ROWS)
            return Constant(_of_mean(model, 2 * shares - 1), n_rows)
    kept = kept_targets(model)
    if kept is None:
        return None
    mean = np.average(kept, axis=0, weights=kept_weights(model))
    return Constant(_of_mean(model, mean), len(kept))


def _of_dataset(model: KernelModel, train: Dataset) -> Constant:
    sums = np.zeros(())
    total = 0.0
    for actual, weights in in_batches(targets(train), row_weights(train)):
        sums = sums + weights @ as_y(model, actual)
        total += weights.sum()
    return Constant(sums / total, len(train.X))


def _of_intercept(model: KernelModel) -> np.ndarray:
    fitted = model_of(model)
    if fitted.loss.has_log_link:
        return np.asarray(np.exp(fitted.intercept))
    if fitted.loss is LOG_LOSS:
        return _of_mean(model, 2 * LOG_LOSS.probabilities(fitted.intercept[None])[0] - 1)
    return _of_mean(model, fitted.intercept)


def _of_mean(model: KernelModel, mean: np.ndarray) -> np.ndarray:
    """A classifier's targets are ±1, and two classes have only the second's."""
    if not is_classifier(model):
        return mean
    shares = (1 + mean.clip(-1, 1)) / 2
    return np.r_[1 - shares, shares] if len(shares) == 1 else shares
