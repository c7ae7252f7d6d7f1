"""The units in which a kernel is learned, whatever those of the data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from krr_dask.data.survey import Survey
from krr_dask.features.standardizer import Standardizer

QUANTILE_ROWS = 4096
TAIL = 0.05  # of a column's values at each end, which don't count towards its width


def _widths(X: np.ndarray, data: Survey) -> np.ndarray:
    """A deviation that no outlier inflates. A column of two values keeps them 1 apart."""
    trimmed = X.clip(*np.quantile(X, [TAIL, 1 - TAIL], axis=0))
    widths = np.where(np.ptp(trimmed, axis=0) > 0, trimmed.std(axis=0), 0)
    # Scaled to variance 1, a rare category or a rarely lit pixel would lie far from everything.
    is_mostly_one_value = (np.median(X, axis=0) == X).mean(axis=0) > 0.5
    unusual = np.nanmedian(np.abs(_differences(X)), axis=0)
    widths = np.where(is_mostly_one_value, np.maximum(widths, unusual), widths)
    return np.asarray(np.where(widths > 0, widths, data.X.high - data.X.low))


def _differences(X: np.ndarray) -> np.ndarray:
    """From each column's median, with NaN for none; or 0 throughout, if there is no other."""
    gaps = X - np.quantile(X, 0.5, axis=0, method="lower")
    return np.where((gaps == 0) & gaps.any(axis=0), np.nan, gaps)


def root_mean_square(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of each column, or 1 for one of zeros. It can't overflow."""
    largest = np.abs(values).max(axis=0)
    largest = np.where(largest > 0, largest, 1)
    squares = np.average((values / largest) ** 2, 0, weights)
    return np.asarray(largest * np.where(squares > 0, np.sqrt(squares), 1))


@dataclass(frozen=True, eq=False)
class Units:
    """Maps the varying columns, the targets and the weights to numbers near 1."""

    columns: np.ndarray
    centre: np.ndarray
    widths: np.ndarray
    intercept: np.ndarray
    y_unit: np.ndarray
    weight_unit: float

    @classmethod
    def of(cls, data: Survey, fit_intercept: bool) -> Units:
        X = data.drawn.X[:QUANTILE_ROWS].astype(np.float64)
        centre = np.median(X, axis=0)
        widths = _widths(X, data)
        columns = np.flatnonzero(widths > 16 * np.finfo(float).eps * np.abs(centre))
        intercept = data.y.mean if fit_intercept else np.zeros_like(data.y.mean)
        y_unit = root_mean_square(data.drawn.y - intercept, data.drawn.weights)
        weight_unit = float(data.drawn.weights.mean())
        return cls(columns, centre[columns], widths[columns], intercept, y_unit, weight_unit)

    def narrowed(self, columns: np.ndarray) -> Units:
        """To those of its columns that are among these."""
        kept = np.isin(self.columns, columns)
        return replace(
            self, columns=self.columns[kept], centre=self.centre[kept], widths=self.widths[kept]
        )

    @property
    def features(self) -> Standardizer:
        return Standardizer(self.columns, self.centre, self.widths)
