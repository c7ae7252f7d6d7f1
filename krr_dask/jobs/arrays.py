"""A dataset's arrays as the estimators take them, and as batches in row order."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import dask
import dask.array as da
import numpy as np

from krr_dask.cluster.client import compute
from krr_dask.data.alignment import map_rows
from krr_dask.data.chunks import runs
from krr_dask.features.encoding import Encoding
from krr_dask.tables import Dataset

BATCH_ENTRIES = 2**23


def check_same_codes(trained: Encoding | None, dataset: Dataset) -> None:
    """Features of one name may hold codes that stand for different levels."""
    given = {c.name: c for c in dataset.encoding.features} if dataset.encoding else {}
    for column in (c for c in (trained.features if trained else ()) if c.is_coded):
        other = given.get(column.name)
        if other is None or (other.digests, other.n_levels) != (column.digests, column.n_levels):
            raise ValueError(
                f"The dataset numbers the levels of {column.name!r} in another way than the "
                "training rows. Ingest the tables with --like the training dataset."
            )


def targets(dataset: Dataset) -> da.Array:
    """y, as labels if it has classes."""
    if dataset.y is None:
        raise ValueError("The dataset has no array y.")
    if dataset.classes is None:
        return dataset.y
    classes = np.array(dataset.classes)
    return map_rows(partial(np.take, classes), dataset.y, classes[:0])


def in_batches(*arrays: da.Array) -> Iterator[list[np.ndarray]]:
    """Compute lazy arrays with the same rows together, a bounded run of chunks at a time."""
    width = sum(int(np.prod(array.shape[1:])) for array in arrays)
    start = 0
    for counts in runs(arrays[0].chunks[0], int, BATCH_ENTRIES // width):
        stop = start + sum(counts)
        yield compute(dask.delayed(list)([array[start:stop] for array in arrays]))
        start = stop
