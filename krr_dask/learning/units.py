"""The units in which a kernel is learned, whatever those of the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from krr_dask.kernels.kernel import Kernel, Part, of_parts
from krr_dask.rows.sample import Sample
from krr_dask.rows.survey import Survey

QUANTILE_ROWS = 4096
TAIL = 0.05  # of a column's values at each end, which don't count towards its spread
FARTHEST = 1e4  # spreads from the centre; a row beyond is as far from the rest as any


def _spreads(X: np.ndarray, data: Survey) -> np.ndarray:
    """A deviation that no outlier inflates. A column of two values keeps them 1 apart."""
    low, high = data.X.low, data.X.high
    trimmed = X.clip(*np.quantile(X, [TAIL, 1 - TAIL], axis=0))
    spread = np.where(np.ptp(trimmed, axis=0) > 0, trimmed.std(axis=0), 0)
    # Scaled to variance 1, a rare category or a rarely lit pixel would lie far from everything.
    is_mostly_one_value = (np.median(X, axis=0) == X).mean(axis=0) > 0.5
    unusual = np.nanmedian(np.abs(_differences(X)), axis=0)
    spread = np.where(is_mostly_one_value, np.maximum(spread, unusual), spread)
    return np.asarray(np.where(spread > 0, spread, high - low))


def _differences(X: np.ndarray) -> np.ndarray:
    """From each column's median, with NaN for none; or 0 throughout, if there is no other."""
    gaps = X - np.quantile(X, 0.5, axis=0, method="lower")
    return np.where((gaps == 0) & gaps.any(axis=0), np.nan, gaps)


@dataclass(frozen=True, eq=False)
class Units:
    """Maps the varying columns, the targets and the weights to numbers near 1."""

    n_features: int
    columns: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    intercept: np.ndarray
    y_unit: np.ndarray
    weight_unit: float

    @classmethod
    def of(cls, data: Survey, fit_intercept: bool) -> Units:
        X = data.drawn.X[:QUANTILE_ROWS].astype(np.float64)
        centre, spread = np.median(X, axis=0), _spreads(X, data)
        columns = np.flatnonzero(spread > 16 * np.finfo(float).eps * np.abs(centre))
        intercept = data.y.mean * fit_intercept
        largest = np.maximum(data.y.high - intercept, intercept - data.y.low)
        largest = np.where(largest > 0, largest, 1)
        weights = data.drawn.weights
        squares = np.average(((data.drawn.y - intercept) / largest) ** 2, 0, weights)
        y_unit = largest * np.where(squares > 0, np.sqrt(squares), 1)
        place = centre[columns], spread[columns]
        return cls(len(centre), columns, *place, intercept, y_unit, float(weights.mean()))

    def features(self, X: np.ndarray) -> np.ndarray:
        scaled = (X.take(self.columns, 1) - self.centre) / self.spread
        return np.asarray(scaled.clip(-FARTHEST, FARTHEST), np.float32)

    def apply(self, sample: Sample) -> Sample:
        y = (sample.y - self.intercept) / self.y_unit
        return Sample(sample.rows, self.features(sample.X), y, sample.weights / self.weight_unit)

    def kernel(self, parts: Sequence[Part]) -> Kernel:
        """The kernel of raw rows that has these terms in our units."""

        def raw(metric: np.ndarray) -> np.ndarray:
            whole = np.zeros((self.n_features, *metric.shape[1:]))
            whole[self.columns] = (metric.T / self.spread).T
            return whole

        return of_parts(part._replace(scale=raw(part.scale)) for part in parts)
