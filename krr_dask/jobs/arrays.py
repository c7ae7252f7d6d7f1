"""A dataset's arrays as the estimators take them, and as batches in row order."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from krr_dask.cluster.client import compute
from krr_dask.rows.alignment import map_rows
from krr_dask.rows.chunks import runs
from krr_dask.tables import Dataset

BATCH_ENTRIES = 2**23


def named(X: np.ndarray | da.Array, names: Sequence[str] | None) -> Any:
    """X with feature names, so that a model records or checks them."""
    if names is None:
        return X
    import xarray

    return xarray.DataArray(X, {"feature": list(names)}, ("sample", "feature"))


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
