"""Scores that stream: each block is reduced to a few numbers where it is computed."""

from collections.abc import Callable
from functools import partial, reduce
from operator import add

import numpy as np

from krr_dask.arrays import AnyArray, Eager
from krr_dask.data.alignment import map_aligned
from krr_dask.data.chunks import as_rows, check_finite, to_numpy
from krr_dask.data.survey import Moments, check_weights
from krr_dask.features.placeholders import Bounds, PlaceholderTally, columns_with_candidates

Columns = Callable[[Eager, Eager, int], np.ndarray]


def _block_moments(
    columns: Columns, start: int, predicted: AnyArray, y: AnyArray, weights: AnyArray
) -> Moments | None:
    weights = np.ones(len(y)) if weights is None else check_weights(weights, start)
    values = columns(y, predicted, start)
    used = weights > 0
    return Moments.of(values[used], weights[used]) if used.any() else None


def _moments(
    of_block: Callable[..., Moments | None], y: AnyArray, predicted: AnyArray, weights: AnyArray
) -> Moments:
    parts = map_aligned(of_block, [predicted, y, weights], "score")
    if not any(parts):
        raise ValueError("A score needs at least one row whose weight is not zero.")
    return reduce(add, filter(None, parts))


def targets_and_errors(y: AnyArray, predicted: AnyArray, start: int) -> np.ndarray:
    y = to_numpy(as_rows(y, "y"))
    check_finite(y, "y", start)
    return np.hstack([y, y - to_numpy(predicted)])


def _tallies(targets: np.ndarray, start: int, y: AnyArray) -> list[PlaceholderTally]:
    values = to_numpy(as_rows(y, "y"))
    return [PlaceholderTally.of(values[:, target]) for target in targets]


def _placeholder_bounds(y: AnyArray, moments: Moments) -> dict[int, Bounds]:
    """Of the targets that hold placeholders. y is read again only if its ends allow some."""
    count = len(moments.mean) // 2
    suspects = columns_with_candidates(moments.low[:count], moments.high[:count])
    if not len(suspects):
        return {}
    totals = PlaceholderTally.totals(map_aligned(partial(_tallies, suspects), [y], "placeholders"))
    pairs = zip(suspects.tolist(), totals, strict=True)
    return {target: total.bounds() for target, total in pairs if total.placeholders()}


def _real_rows_moments(
    bounds: dict[int, Bounds], start: int, predicted: AnyArray, y: AnyArray, weights: AnyArray
) -> Moments | None:
    values = to_numpy(as_rows(y, "y")).astype(np.float64)
    is_gap = np.any([ends.placeholders_in(values[:, k]) for k, ends in bounds.items()], axis=0)
    weights = np.where(is_gap, 0.0, 1.0 if weights is None else to_numpy(weights))
    return _block_moments(targets_and_errors, start, predicted, y, weights)


def r_squared(y: AnyArray, predicted: AnyArray, weights: AnyArray) -> float:
    """R² averaged over the targets, as in `sklearn.metrics.r2_score`. `predicted` is 2-D.

    A row whose target is a placeholder is left out, as it is in a fit.
    """
    if (given := int(np.prod(y.shape[1:]))) != predicted.shape[1]:
        raise ValueError(f"y has {given} targets, but the model predicts {predicted.shape[1]}.")
    moments = _moments(partial(_block_moments, targets_and_errors), y, predicted, weights)
    if bounds := _placeholder_bounds(y, moments):
        moments = _moments(partial(_real_rows_moments, bounds), y, predicted, weights)
    return explained(moments)[0]


def explained(moments: Moments) -> tuple[float, float]:
    """R² and the mean squared error, from the moments of `targets_and_errors`."""
    count = len(moments.mean) // 2
    variance = moments.variance[:count]
    errors = (moments.variance + moments.mean**2)[count:]
    unexplained = np.divide(errors, variance, out=(errors > 0) * 1.0, where=variance > 0)
    return float(np.mean(1 - unexplained)), float(errors.mean())


def matches(y: AnyArray, predicted: AnyArray, start: int) -> np.ndarray:
    y = to_numpy(y).ravel()
    predicted = to_numpy(predicted)
    if len(y) and isinstance(y[0], str) != isinstance(predicted[0], str):
        raise ValueError(
            f"y holds labels such as {y[0]!r}, but the classes are like {predicted[0]!r}."
        )
    return np.asarray(y == predicted)[:, None]


def accuracy(y: AnyArray, predicted: AnyArray, weights: AnyArray) -> float:
    return float(_moments(partial(_block_moments, matches), y, predicted, weights).mean[0])
