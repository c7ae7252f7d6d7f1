"""Intervals for counts and amounts, from the calibration rows that had about the same prediction.

A bound is a quantile of those rows' left-out errors, each in units of the deviation that the loss
expects at its prediction. The lower one is 0 where many targets are. No distribution is assumed.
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
ROUNDING = 1e-13
MAX_BLIND = 20.0  # a deviation of the logarithm


class AmountErrors(NamedTuple):
    """Those of a model with a log link, which has one target."""

    link: Link
    power: float  # of the mean, with which the variance grows
    fitted: np.ndarray  # of the calibration rows when they are left out, in ascending order
    y: np.ndarray
    scores: np.ndarray  # their Pearson residuals

    @classmethod
    def of(cls, link: Link, power: float, y: np.ndarray, fitted: np.ndarray) -> AmountErrors:
        order = fitted[:, 0].argsort()
        # The intercept was taken off and added again.
        y = np.where(y > ROUNDING * np.abs(fitted).max(), y, 0)
        means = link.mean(fitted)
        scores = (y - means) / means ** (power / 2)
        return cls(link, power, fitted[order, 0], y[order, 0], scores[order, 0])

    @property
    def max_coverage(self) -> float:
        return max_coverage(len(self.scores))

    def quantiles(self, coverage: float) -> np.ndarray:
        """Of all the scores, with shape (2, 1)."""
        return _conformal(self.scores, coverage)[:, None]

    def deviation(self, prediction: Prediction) -> AnyArray:
        return rowwise(self._deviation, 1, *prediction.parts().values())

    def bounds(self, prediction: Prediction, coverage: float) -> AnyArray:
        """The lower and then the upper, with shape (rows, 2, 1)."""
        ends = rowwise(partial(self._bounds, coverage), 2, *prediction.parts().values())
        return concatenated([ends[:, None, :1], ends[:, None, 1:]], axis=1)

    def _bands(self, min_rows: float) -> tuple[list[float], list[np.ndarray]]:
        """The middle of each band of fitted values, and the places of its rows."""
        n_rows = len(self.scores)
        bands = np.array_split(np.arange(n_rows), max(1, int(n_rows / min_rows)))
        return [float(np.median(self.fitted[band])) for band in bands], bands

    def _deviation(self, fitted: np.ndarray, blind: np.ndarray | float = 0.0) -> np.ndarray:
        middles, bands = self._bands(2 * MIN_BAND_ROWS)
        squares = np.interp(fitted, middles, [np.mean(self.scores[band] ** 2) for band in bands])
        mean = self.link.mean(fitted)
        of_blind = mean * np.sqrt(np.expm1(np.minimum(blind, MAX_BLIND) ** 2))
        return np.asarray(np.hypot(mean ** (self.power / 2) * np.sqrt(squares), of_blind))

    def _bounds(
        self, coverage: float, fitted: np.ndarray, blind: np.ndarray | float = 0.0
    ) -> np.ndarray:
        middles, bands = self._bands(max(MIN_BAND_ROWS, 2 * ROWS_BEYOND / (1 - coverage)))
        lows, highs = np.transpose([_conformal(self.scores[band], coverage) for band in bands])
        mean = self.link.mean(fitted)
        widening = np.exp(normal_quantile(coverage) * np.minimum(blind, MAX_BLIND))
        unit = mean ** (self.power / 2)
        lower = (mean + unit * np.interp(fitted, middles, lows)).clip(0) / widening
        upper = (mean + unit * np.interp(fitted, middles, highs).clip(0)) * widening
        if np.allclose(self.y, np.rint(self.y), rtol=1e-9, atol=0):
            return np.hstack([np.rint(lower), np.maximum(np.rint(upper), np.ceil(mean))])
        # Between a band whose low end is 0 and one whose is not, zeros may still be common.
        are_zero = [_conformal(self.y[band], coverage)[0] == 0 for band in bands]
        has_zeros = np.interp(fitted, middles, are_zero) > 0
        return np.hstack([np.where(has_zeros, 0, lower), upper])


def _conformal(values: np.ndarray, coverage: float) -> np.ndarray:
    beyond = n_beyond(len(values), coverage)
    return np.asarray(np.sort(values)[[beyond - 1, len(values) - beyond]])
