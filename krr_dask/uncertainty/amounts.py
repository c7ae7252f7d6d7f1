"""Intervals for counts and amounts, from the calibration rows that had about the same prediction.

A bound is the prediction, times a quantile of those rows' targets over their left-out predictions.
So it is 0 where many targets are, and it assumes no distribution.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from krr_dask.arrays import AnyArray
from krr_dask.data.alignment import concatenated
from krr_dask.features.link import Link
from krr_dask.model.prediction import Prediction, rowwise
from krr_dask.uncertainty.calibration import max_coverage, n_beyond, normal_quantile

MIN_BAND_ROWS = 150
ROWS_BEYOND = 10  # each bound, in a band
MAX_BLIND = 20.0  # a deviation of the logarithm


class AmountErrors(NamedTuple):
    """Those of a model with a log link, which has one target."""

    link: Link
    fitted: np.ndarray  # of the calibration rows when they are left out, in ascending order
    ratios: np.ndarray  # their targets, over those predictions
    are_counts: bool

    @classmethod
    def of(cls, link: Link, y: np.ndarray, fitted: np.ndarray) -> AmountErrors:
        order = fitted[:, 0].argsort()
        y = y.round(9).clip(0)  # since the intercept was taken off and added again
        are_counts = bool((y == np.rint(y)).all())
        return cls(link, fitted[order, 0], (y / link.mean(fitted))[order, 0], are_counts)

    @property
    def max_coverage(self) -> float:
        return max_coverage(len(self.ratios))

    def quantiles(self, coverage: float) -> np.ndarray:
        """Of all the ratios, with shape (2, 1)."""
        return _conformal(self.ratios, coverage)[:, None]

    def deviation(self, prediction: Prediction) -> AnyArray:
        return rowwise(self._deviation, 1, *prediction.parts().values())

    def bounds(self, prediction: Prediction, coverage: float) -> AnyArray:
        """The lower and then the upper, with shape (rows, 2, 1)."""
        ends = rowwise(partial(self._bounds, coverage), 2, *prediction.parts().values())
        return concatenated([ends[:, None, :1], ends[:, None, 1:]], axis=1)

    def _bands(self, min_rows: float) -> tuple[list[float], list[np.ndarray]]:
        """The middle of each band of fitted values, and its ratios."""
        count = max(1, int(len(self.ratios) / min_rows))
        middles = [float(np.median(band)) for band in np.array_split(self.fitted, count)]
        return middles, np.array_split(self.ratios, count)

    def _deviation(self, fitted: np.ndarray, blind: np.ndarray | float = 0.0) -> np.ndarray:
        middles, bands = self._bands(2 * MIN_BAND_ROWS)
        variances = np.interp(fitted, middles, [np.mean((band - 1) ** 2) for band in bands])
        of_blind = np.expm1(np.minimum(blind, MAX_BLIND) ** 2)
        return np.asarray(self.link.mean(fitted) * np.sqrt(variances + of_blind))

    def _bounds(
        self, coverage: float, fitted: np.ndarray, blind: np.ndarray | float = 0.0
    ) -> np.ndarray:
        middles, bands = self._bands(max(MIN_BAND_ROWS, 2 * ROWS_BEYOND / (1 - coverage)))
        lows, highs = np.transpose([_conformal(band, coverage) for band in bands])
        mean = self.link.mean(fitted)
        widening = np.exp(normal_quantile(coverage) * np.minimum(blind, MAX_BLIND))
        lower = mean * np.interp(fitted, middles, lows) / widening
        upper = mean * np.interp(fitted, middles, highs).clip(1) * widening
        if self.are_counts:
            return np.hstack([np.rint(lower), np.maximum(np.rint(upper), np.ceil(mean))])
        # Between a band whose low end is 0 and one whose is not, zeros may still be common.
        has_zeros = np.interp(fitted, middles, lows == 0) > 0
        return np.hstack([np.where(has_zeros, 0, lower), upper])


def _conformal(ratios: np.ndarray, coverage: float) -> np.ndarray:
    beyond = n_beyond(len(ratios), coverage)
    return np.asarray(np.sort(ratios)[[beyond - 1, len(ratios) - beyond]])
