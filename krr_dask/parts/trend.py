"""The linear part of a trend."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from krr_dask.arrays import Eager
from krr_dask.data.chunks import to_numpy
from krr_dask.features.standardizer import Standardizer
from krr_dask.parts.base import Part, Query
from krr_dask.sparse_rows import Rows, dense


@dataclass(frozen=True, eq=False)
class Trend(Part):
    """z·slopes + offset, for standardized rows z. Beyond the training rows, it stays level."""

    standardizer: Standardizer
    slopes: np.ndarray  # (features, targets)
    offset: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def columns_of(self, X: np.ndarray) -> np.ndarray:
        return np.asarray(self.standardizer(X).clip(self.low, self.high))

    def __str__(self) -> str:
        return "a linear effect of each column"

    def at(self, A: Eager, query: Query) -> np.ndarray:
        return np.asarray(self.columns_of(to_numpy(A)) @ self.slopes + self.offset)

    def gradient(self, A: Rows, query: Query) -> np.ndarray:
        rows = dense(A)
        z = self.standardizer(rows)
        is_inside = (self.low <= z) & (z <= self.high)
        return self.standardizer.pull_back(rows, np.where(is_inside[:, :, None], self.slopes, 0))

    def to_plain(self) -> list[Any]:
        return [
            [part.tolist() for part in self.standardizer],
            *(part.tolist() for part in (self.slopes, self.offset, self.low, self.high)),
        ]

    @classmethod
    def from_plain(cls, stored: list[Any]) -> Trend:
        return cls(Standardizer(*map(np.array, stored[0])), *map(np.array, stored[1:]))
