"""The way from targets to the numbers that are fitted, and back."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np


class Link(NamedTuple):
    """Each has an entry for every target."""

    is_log: np.ndarray  # whether log(y + shift) is fitted
    shifts: np.ndarray
    factors: np.ndarray  # from exp(fitted), which is a median, to the mean
    is_floored: np.ndarray  # whether the target is never negative

    @classmethod
    def plain(cls, is_floored: np.ndarray) -> Link:
        count = len(is_floored)
        return cls(np.zeros(count, bool), np.zeros(count), np.ones(count), is_floored)

    def fitted(self, y: np.ndarray) -> np.ndarray:
        # A row of no weight may lie anywhere.
        positive = np.maximum(y + self.shifts, self.shifts / 2)
        return np.log(positive, out=y.astype(np.float64), where=self.is_log)

    def quantile(self, fitted: np.ndarray, factors: np.ndarray | float = 1.0) -> np.ndarray:
        """The targets that have these fitted values."""
        y = np.where(self.is_log, factors * self._exp(fitted) - self.shifts, fitted)
        return np.where(self.is_floored, y.clip(0), y)

    def mean(self, fitted: np.ndarray) -> np.ndarray:
        return self.quantile(fitted, self.factors)

    def slope(self, fitted: np.ndarray) -> np.ndarray:
        """Of `mean`."""
        is_level = self.is_floored & (self.mean(fitted) <= 0)
        slopes = np.where(self.is_log, self.factors * self._exp(fitted), 1.0)
        return np.where(is_level, 0.0, slopes)

    def deviation(self, fitted: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """Of the targets, if the errors of the logarithms are normal."""
        spread = np.sqrt(np.expm1(np.where(self.is_log, deviations, 0).clip(max=20) ** 2))
        return np.where(self.is_log, self.factors * self._exp(fitted) * spread, deviations)

    def unbiased(self, actual: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> Link:
        """With which these predictions of fitted values have the targets' mean."""
        return self._replace(factors=weights @ self._exp(actual) / (weights @ self._exp(predicted)))

    def _exp(self, fitted: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(np.where(self.is_log, fitted, 0).clip(max=600)))

    def to_plain(self) -> list[Any]:
        return [values.tolist() for values in self]

    @classmethod
    def from_plain(cls, stored: list[Any]) -> Link:
        return cls(*map(np.array, stored))
