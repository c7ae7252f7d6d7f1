"""The ridges of a trend's groups of features, by their marginal likelihood.

A few thousand held-out rows can't tell how much of a weak signal to believe, and the sums over all
the rows can. The update is that of MacKay (1992), Bayesian interpolation: a group's ridge is the
noise, times the number of its slopes that the rows determine, over the sum of their squares.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import local_threads
from krr_dask.engines import dense_engine
from krr_dask.fitting.trend.features import Sums, TrendFeatures
from krr_dask.solver.direct import DirectSolve

# The kinds of groups. Those of a kind lean towards a common ridge, as if by so many more slopes.
LANDMARKS, SLOPE, STEPS, CONSTANT = range(4)
POOLING = 0.5
DOUBT = 1.0  # slopes. A kind that shows little more than chance then fades with each update.
MIN_RIDGE = 1e-7  # for each row, which outweighs the rounding of float32 sums
MAX_RIDGE = 1e4


class Regression(NamedTuple):
    """A ridge regression of the working targets."""

    ridges: np.ndarray  # for each feature
    hessian: DirectSolve
    slopes: np.ndarray  # (features, targets)


@dataclass(frozen=True, eq=False)
class Groups:
    """The features of one group share a ridge."""

    of_features: np.ndarray
    kinds: np.ndarray  # of the groups
    min_landmark_ridge: float

    @classmethod
    def of(cls, features: TrendFeatures) -> Groups:
        groups = [0] * features.n_landmarks
        kinds = [LANDMARKS]
        if (steps := features.steps) is not None:
            kinds += [*np.where(steps.is_step, STEPS, SLOPE), CONSTANT]
            groups += [*(steps.groups + 1), len(kinds) - 1]
        least = 0.0 if features.landmarks is None else features.landmarks.min_ridge
        return cls(np.array(groups), np.array(kinds), least)

    def first_ridges(self, n_columns: int) -> np.ndarray:
        """As if the kernel, and the columns together, each explained as much as the noise."""
        by_kind = np.array([1.0, n_columns, n_columns, 1e-3])
        return np.asarray(by_kind[self.kinds[self.of_features]])

    def fit(self, sums: Sums, slopes: np.ndarray, ridges: np.ndarray, n_updates: int) -> Regression:
        """From the `products` at these slopes, and starting from these ridges."""
        count, n_targets = slopes.shape
        gram = sums.values[:count, :count]
        pulls = sums.values[:count, count:]
        squares = np.trace(sums.values[count:, count:])
        sides = gram @ slopes + pulls
        engine = dense_engine("numba", local_threads())
        is_landmark = self.kinds[self.of_features] == LANDMARKS
        least = np.where(is_landmark, self.min_landmark_ridge, MIN_RIDGE * sums.weight)
        # A row of next to no weight may have a vast residual, and yet it hardly pulls.
        dispersion = sums.squared_pulls / sums.weight / n_targets

        def solved(ridges: np.ndarray) -> Regression:
            ridges = ridges.clip(max=MAX_RIDGE * sums.weight).clip(min=least)
            hessian = DirectSolve.of_matrix(engine, gram.copy, 1 / ridges, 1.0)
            return Regression(ridges, hessian, hessian.coefficients(sides))

        fit = solved(ridges)
        for _ in range(n_updates):
            determined = (1 - fit.ridges * fit.hessian.inverse_diagonal(count)).clip(1e-12)
            move = fit.slopes - slopes
            left = max(1 - np.vdot(move, 2 * pulls - gram @ move) / (squares or 1), 1e-7)
            noise = left * dispersion * sums.n_rows / max(sums.n_rows - determined.sum(), 1)
            variances = self._variances(determined, np.mean(fit.slopes**2, axis=1))
            is_constant = self.kinds[self.of_features] == CONSTANT
            fit = solved(np.where(is_constant, fit.ridges, noise / variances.clip(1e-100)))
        return fit

    def _variances(self, determined: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """Of each feature's slope, before the rows are seen."""
        counts = np.bincount(self.of_features, determined)
        sums = np.bincount(self.of_features, squares)
        of_kind = np.bincount(self.kinds, counts).clip(1e-100)[self.kinds]
        usual = np.bincount(self.kinds, sums)[self.kinds] / of_kind
        variances = (sums + POOLING * usual) / (counts + POOLING) * of_kind / (of_kind + DOUBT)
        return np.asarray(variances[self.of_features])
