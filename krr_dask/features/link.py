"""The way from targets to the numbers that are fitted, and back."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np


class Link(NamedTuple):
    """Each has an entry for every target."""

    is_log: np.ndarray  # whether log(y + shift) is fitted
    shifts: np.ndarray
    factors: np.ndarray  # from exp(fitted), which may be a median, to the mean
    is_floored: np.ndarray  # whether the target is never negative

    @classmethod
    def plain(cls, is_floored: np.ndarray) -> Link:
        count = len(is_floored)
        return cls(np.zeros(count, bool), np.zeros(count), np.ones(count), is_floored)

    @classmethod
    def logarithmic(cls) -> Link:
        """Of a loss that takes the targets as they are, so that none goes through `fitted`."""
        return cls(np.ones(1, bool), np.zeros(1), np.ones(1), np.ones(1, bool))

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

    def adding_up(
        self, mean_y: np.ndarray, y: np.ndarray, fitted: np.ndarray, weights: np.ndarray
    ) -> Link:
        """With which the predictions have the mean `mean_y` in the table that these rows are from.

        As far as their targets differ from that mean by chance, so will their predictions.
        """
        shares = weights / weights.sum()
        shifted_mean = np.where(self.is_log, mean_y + self.shifts, 1)
        actual = np.where(self.is_log, y + self.shifts, 1) / shifted_mean
        predicted = self._exp(fitted) / shifted_mean
        centred = actual - shares @ actual
        slopes = shares @ (centred * predicted) / (shares @ centred**2).clip(1e-100)
        following = (slopes / (shares @ predicted)).clip(0, 1)
        return self._replace(
            factors=(shares @ actual).clip(1e-100) ** following / (shares @ predicted)
        )

    def _exp(self, fitted: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(np.where(self.is_log, fitted, 0).clip(max=600)))

    def to_plain(self) -> list[Any]:
        return [values.tolist() for values in self]

    @classmethod
    def from_plain(cls, stored: list[Any]) -> Link:
        return cls(*map(np.array, stored))
