"""Class labels of any type, found and encoded chunk by chunk."""

import warnings

import numpy as np
from sklearn.exceptions import DataConversionWarning

from krr_dask.arrays import AnyArray, Eager, array_module
from krr_dask.data.alignment import map_aligned
from krr_dask.data.chunks import to_numpy
from krr_dask.data.inputs import MAX_TARGETS, as_targets, is_dask
from krr_dask.data.survey import check_weights


def _without_gaps(labels: Eager, starts: np.ndarray, block_id: tuple[int] = (0,)) -> Eager:
    import pandas as pd

    values = to_numpy(labels)
    missing = ~np.isfinite(values) if values.dtype.kind == "f" else pd.isna(values)
    if np.ma.isMaskedArray(labels):
        missing = missing | np.ma.getmaskarray(labels)
        labels = values
    if missing.any():
        row = starts[block_id[0]] + int(missing.argmax())
        raise ValueError(f"Input y contains NaN, infinity or a missing label at row {row}.")
    return labels


def as_labels(y: AnyArray, n_rows: int) -> AnyArray:
    """One label for each row. A missing or masked one is refused when it is read."""
    y = as_targets(y, n_rows, labels=True)
    if y.ndim == 2:
        if y.shape[1] > 1:
            raise ValueError(f"y must hold one label for each row; got shape {y.shape}.")
        message = "A column-vector y was passed when a 1d array was expected."
        warnings.warn(message, DataConversionWarning, stacklevel=4)
        y = y[:, 0]
    if not is_dask(y):
        return _without_gaps(y, np.zeros(1, int))
    return y.map_blocks(_without_gaps, starts=np.cumsum([0, *y.chunks[0]]), meta=y._meta)


def _unique(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    try:
        classes, codes = np.unique(labels, return_inverse=True)
    except TypeError:
        kinds = sorted({type(label).__name__ for label in labels})
        raise ValueError(f"Unknown label type: y mixes {' and '.join(kinds)} labels.") from None
    if len(classes) > MAX_TARGETS:
        raise ValueError(f"y has more than {MAX_TARGETS:,} classes, which is the limit.")
    return classes, codes


def _count(start: int, labels: AnyArray, weights: AnyArray) -> tuple[np.ndarray, np.ndarray]:
    labels = to_numpy(labels)
    if labels.dtype.kind == "f" and (labels != np.rint(labels)).any():
        raise ValueError("Unknown label type: y is continuous. Use KRR for regression.")
    classes, codes = _unique(labels)
    return classes, np.bincount(codes, None if weights is None else check_weights(weights, start))


def find_classes(y: AnyArray, weights: AnyArray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted classes, and each one's total weight."""
    parts = map_aligned(_count, [y, weights], "classes")
    classes, codes = _unique(np.concatenate([classes for classes, _ in parts]))
    if len(classes) < 2:
        raise ValueError(f"y has only one class, {classes[0]!r}; a classifier needs two or more.")
    return classes, np.bincount(codes, np.concatenate([totals for _, totals in parts]))


def look_up(classes: np.ndarray, table: np.ndarray, labels: AnyArray) -> np.ndarray:
    """The table's row for each label."""
    return np.asarray(table[classes.searchsorted(to_numpy(labels))])


def best_class(classes: np.ndarray, scores: AnyArray) -> AnyArray:
    codes = (scores[:, 0] > 0).astype(int) if scores.shape[1] == 1 else scores.argmax(axis=1)
    if classes.dtype.kind in "biuf":
        return array_module(scores).asarray(classes)[codes]
    return classes[to_numpy(codes)]
