"""The part of a trend that adds up an effect of each column."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from krr_dask.arrays import Eager
from krr_dask.data.chunks import to_numpy
from krr_dask.features.standardizer import Standardizer
from krr_dask.parts.base import Part, Query
from krr_dask.sparse_rows import Rows, dense

SLAB_ENTRIES = 2**17


@dataclass(frozen=True, eq=False)
class Trend(Part):
    """z·slopes + offset, where each z is a standardized column that is level beyond two ends.

    So a column with several z has an effect that is straight between their ends.
    """

    standardizer: Standardizer
    slopes: np.ndarray  # (features, targets)
    offset: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def columns_of(self, X: np.ndarray) -> np.ndarray:
        z = self.standardizer(X)
        return np.asarray(z.clip(self.low.astype(z.dtype), self.high.astype(z.dtype), out=z))

    def __str__(self) -> str:
        return "an effect of each column"

    def at(self, A: Eager, query: Query) -> np.ndarray:
        slabs = self._slabs(to_numpy(A))
        return np.concatenate([self.columns_of(X) @ self.slopes + self.offset for X in slabs])

    def gradient(self, A: Rows, query: Query) -> np.ndarray:
        return np.concatenate([self._gradient(X) for X in self._slabs(dense(A))])

    def _slabs(self, X: np.ndarray) -> list[np.ndarray]:
        step = SLAB_ENTRIES // len(self.low) + 1
        return [X[first : first + step] for first in range(0, max(len(X), 1), step)]

    def _gradient(self, rows: np.ndarray) -> np.ndarray:
        z = self.standardizer(rows)
        is_inside = (self.low.astype(z.dtype) <= z) & (z < self.high.astype(z.dtype))
        return self.standardizer.pull_back(rows, np.where(is_inside[:, :, None], self.slopes, 0))

    def to_plain(self) -> list[Any]:
        return [
            [part.tolist() for part in self.standardizer],
            *(part.tolist() for part in (self.slopes, self.offset, self.low, self.high)),
        ]

    @classmethod
    def from_plain(cls, stored: list[Any]) -> Trend:
        return cls(Standardizer(*map(np.array, stored[0])), *map(np.array, stored[1:]))
