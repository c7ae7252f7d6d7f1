"""A dataset's arrays as the estimators take them, and as batches in row order."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import dask
import dask.array as da
import numpy as np

from krr_dask import config
from krr_dask.cluster.client import compute
from krr_dask.data.alignment import map_rows
from krr_dask.data.chunks import runs
from krr_dask.features.encoding import Encoding
from krr_dask.tables import Dataset


def check_same_codes(trained: Encoding | None, dataset: Dataset) -> None:
    """Features of one name may hold codes that stand for different levels."""
    if trained is None:
        return
    columns = dataset.encoding.features if dataset.encoding else ()
    given = {column.name: column for column in columns}
    for column in trained.features:
        if not column.is_coded:
            continue
        other = given.get(column.name)
        if other is None or (other.digests, other.n_levels) != (column.digests, column.n_levels):
            raise ValueError(
                f"The dataset numbers the levels of {column.name!r} in another way than the "
                "training rows. Ingest the tables with --like the training dataset."
            )


def stored_targets(dataset: Dataset) -> da.Array:
    """y, with any classes as their codes."""
    if dataset.y is None:
        raise ValueError("The dataset has no array y.")
    return dataset.y


def targets(dataset: Dataset) -> da.Array:
    """y, as labels if it has classes."""
    y = stored_targets(dataset)
    if dataset.classes is None:
        return y
    classes = np.array(dataset.classes)
    return map_rows(partial(np.take, classes), y, classes[:0])


def class_labels(dataset: Dataset) -> da.Array:
    """A classifier's y. An ingest stores numbers as floats, but the labels 0 and 1 are integers."""
    y = targets(dataset)
    if y.dtype.kind == "f" and all(are_whole(values) for (values,) in in_batches(y)):
        return y.astype(np.int64)
    return y


def are_whole(values: np.ndarray) -> bool:
    """Whether these floats stand for integers exactly."""
    return bool(((values == np.rint(values)) & (np.abs(values) <= 2**53)).all())


def _ones(rows: np.ndarray) -> np.ndarray:
    return np.ones(len(rows))


def row_weights(dataset: Dataset) -> da.Array:
    """In float64. They are ones if it has none."""
    if dataset.weights is None:
        return map_rows(_ones, stored_targets(dataset), np.empty(0))
    return dataset.weights.astype(np.float64)


def feature_names(dataset: Dataset) -> list[str]:
    return dataset.feature_names or [f"x{k}" for k in range(dataset.X.shape[1])]


def in_batches(*arrays: da.Array) -> Iterator[list[np.ndarray]]:
    """Compute lazy arrays with the same rows together, a bounded run of chunks at a time."""
    width = sum(int(np.prod(array.shape[1:])) for array in arrays)
    max_rows = config.n_bytes("chunk-size") // (8 * width)
    start = 0
    for counts in runs(arrays[0].chunks[0], int, max_rows):
        stop = start + sum(counts)
        yield compute(dask.delayed(list)([array[start:stop] for array in arrays]))
        start = stop


def in_numbered_batches(*arrays: da.Array) -> Iterator[list[np.ndarray]]:
    """The same, with the rows' numbers first."""
    start = 0
    for batch in in_batches(*arrays):
        stop = start + len(batch[0])
        yield [np.arange(start, stop), *batch]
        start = stop
