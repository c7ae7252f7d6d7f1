"""What a model answers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from krr_dask.arrays import AnyArray, Eager, array_module
from krr_dask.data.alignment import concatenated, map_rows
from krr_dask.data.chunks import as_rows, to_numpy
from krr_dask.sparse_rows import dense


class Prediction(NamedTuple):
    """All have the shape (rows, targets), and are lazy if the rows were.

    They are of the fitted numbers. If the model has a link, that leads back to the targets.
    """

    mean: AnyArray
    scale: AnyArray | None = None  # of the errors, from which an `ErrorModel` makes bounds
    blind: AnyArray | None = None  # the further deviation that `BlindSpots` gives, if there is any

    def parts(self) -> dict[str, AnyArray]:
        """Those that it has, in order."""
        return {name: array for name, array in self._asdict().items() if array is not None}


def side_by_side(arrays: Sequence[AnyArray]) -> AnyArray:
    """Joined along their last axis, that of the targets. Lazy if they are."""
    return arrays[0] if len(arrays) == 1 else concatenated(arrays, axis=-1)


def _on_host(function: Callable[..., np.ndarray], count: int, block: Eager) -> Eager:
    found = function(*np.hsplit(dense(to_numpy(as_rows(block, "X"))), count))
    return array_module(block).asarray(found, np.float64)


def rowwise(function: Callable[..., np.ndarray], width: int, *arrays: AnyArray) -> AnyArray:
    """A NumPy function of arrays of one shape, which gives `width` columns. Lazy if they are."""
    joined = arrays[0] if len(arrays) == 1 else concatenated(arrays, axis=1)
    return map_rows(partial(_on_host, function, len(arrays)), joined, np.empty((0, width)))
