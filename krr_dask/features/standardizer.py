"""From features in their own units to float32 numbers near 1."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

FARTHEST = 1e4  # widths from the centre; a row beyond is as far from the rest as any


class Standardizer(NamedTuple):
    """It keeps only the `columns`, and has a centre and a width for each of those."""

    columns: np.ndarray
    centre: np.ndarray
    widths: np.ndarray

    def __call__(self, X: np.ndarray) -> np.ndarray:
        scaled = X.take(self.columns, 1) - self.centre
        scaled /= self.widths
        return np.asarray(scaled.clip(-FARTHEST, FARTHEST, out=scaled), np.float32)

    def narrowed(self, places: np.ndarray) -> Standardizer:
        """For these of its columns."""
        return Standardizer(*(values[places] for values in self))
