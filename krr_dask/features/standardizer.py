"""From features in their own units to float32 numbers near 1."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

FARTHEST = 1e4  # widths from the centre; a row beyond is as far from the rest as any


class Standardizer(NamedTuple):
    """It keeps the `columns`, which may repeat, and has a centre and a width for each."""

    columns: np.ndarray
    centre: np.ndarray
    widths: np.ndarray

    def __call__(self, X: np.ndarray) -> np.ndarray:
        scaled = X.take(self.columns, 1) - self.centre
        scaled /= self.widths
        return np.asarray(scaled.clip(-FARTHEST, FARTHEST, out=scaled), np.float32)

    def pull_back(self, X: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """From slopes by its numbers to those by X's features, as (rows, features, targets)."""
        is_inside = np.abs(self(X)) < FARTHEST
        factors = np.where(is_inside, 1 / self.widths, 0)
        found = np.zeros((*X.shape, slopes.shape[2]))
        np.add.at(found.swapaxes(0, 1), self.columns, (factors[:, :, None] * slopes).swapaxes(0, 1))
        return found

    def narrowed(self, places: np.ndarray) -> Standardizer:
        """For these of its columns."""
        return Standardizer(*(values[places] for values in self))
