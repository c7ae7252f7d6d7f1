"""Scores that stream: each block is reduced to a few numbers where it is computed."""

from collections.abc import Callable
from functools import partial, reduce
from operator import add

import numpy as np

from krr_dask.arrays import AnyArray, Eager
from krr_dask.rows.alignment import map_aligned
from krr_dask.rows.chunks import as_rows, check_finite, to_numpy
from krr_dask.rows.survey import Moments, check_weights

Columns = Callable[[Eager, Eager, int], np.ndarray]


def _block_moments(
    columns: Columns, start: int, predicted: AnyArray, y: AnyArray, weights: AnyArray
) -> Moments | None:
    weights = np.ones(len(y)) if weights is None else check_weights(weights, start)
    values, used = columns(y, predicted, start), weights > 0
    return Moments.of(values[used], weights[used]) if used.any() else None


def _moments(columns: Columns, y: AnyArray, predicted: AnyArray, weights: AnyArray) -> Moments:
    """The weighted moments of `columns(y, predicted)`."""
    parts = map_aligned(partial(_block_moments, columns), [predicted, y, weights], "score")
    if not any(parts):
        raise ValueError("A score needs at least one row whose weight is not zero.")
    return reduce(add, filter(None, parts))


def targets_and_errors(y: AnyArray, predicted: AnyArray, start: int) -> np.ndarray:
    y = to_numpy(as_rows(y, "y"))
    check_finite(y, "y", start)
    return np.hstack([y, y - to_numpy(predicted)])


def r_squared(y: AnyArray, predicted: AnyArray, weights: AnyArray) -> float:
    """R² averaged over the targets, as in `sklearn.metrics.r2_score`. `predicted` is 2-D."""
    if (given := int(np.prod(y.shape[1:]))) != predicted.shape[1]:
        raise ValueError(f"y has {given} targets, but the model predicts {predicted.shape[1]}.")
    return explained(_moments(targets_and_errors, y, predicted, weights))[0]


def explained(moments: Moments) -> tuple[float, float]:
    """R² and the mean squared error, from the moments of `targets_and_errors`."""
    count = len(moments.mean) // 2
    variance, errors = moments.variance[:count], (moments.variance + moments.mean**2)[count:]
    unexplained = np.divide(errors, variance, out=(errors > 0) * 1.0, where=variance > 0)
    return float(np.mean(1 - unexplained)), float(errors.mean())


def matches(y: AnyArray, predicted: AnyArray, start: int) -> np.ndarray:
    y, predicted = to_numpy(y).ravel(), to_numpy(predicted)
    if len(y) and isinstance(y[0], str) != isinstance(predicted[0], str):
        raise ValueError(
            f"y holds labels such as {y[0]!r}, but the classes are like {predicted[0]!r}."
        )
    return np.asarray(y == predicted)[:, None]


def accuracy(y: AnyArray, predicted: AnyArray, weights: AnyArray) -> float:
    return float(_moments(matches, y, predicted, weights).mean[0])
