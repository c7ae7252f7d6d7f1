"""A linear trend. With many features, it is what a subset is too small to find."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from krr_dask.arrays import Eager
from krr_dask.data.chunks import to_numpy
from krr_dask.features.standardizer import Standardizer
from krr_dask.parts.base import Part, Query

RIDGES = np.logspace(-6, 2, 17)  # for each row, on features whose scale is about 1


class CrossProducts(NamedTuple):
    """Weighted sums over some rows of zzᵀ, where z is the features, 1 and the targets."""

    products: np.ndarray
    n_rows: int

    @classmethod
    def of(cls, X: np.ndarray, y: np.ndarray, weights: np.ndarray) -> CrossProducts:
        rows = np.c_[X, np.ones(len(X), np.float32), y.astype(np.float32)]
        rows *= np.sqrt(weights, dtype=np.float32)[:, None]
        return cls((rows.T @ rows).astype(np.float64), len(X))

    def join(self, other: CrossProducts) -> CrossProducts:
        return CrossProducts(self.products + other.products, self.n_rows + other.n_rows)


@dataclass(frozen=True, eq=False)
class Trend(Part):
    """z·slopes + offset, for standardized rows z. Beyond the training rows, it stays level."""

    standardizer: Standardizer
    slopes: np.ndarray  # (features, targets)
    offset: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return np.asarray(
            self.standardizer(X).clip(self.low, self.high) @ self.slopes + self.offset
        )

    def at(self, A: Eager, query: Query) -> np.ndarray:
        return self(to_numpy(A))

    @classmethod
    def fit(
        cls, standardizer: Standardizer, moments: CrossProducts, low: np.ndarray, high: np.ndarray
    ) -> Trend:
        """Minimizes Σ weight·‖y − trend(x)‖² + λ‖slopes‖², with λ chosen by GCV."""
        d = len(low)
        sums = moments.products
        n = moments.n_rows
        means = sums[d] / sums[d, d]
        covariance = sums / sums[d, d] - np.outer(means, means)
        variances, axes = np.linalg.eigh(covariance[:d, :d])
        variances = variances.clip(0)
        pulls = axes.T @ covariance[:d, d + 1 :]

        def error(ridge: float) -> float:
            explained = (variances + 2 * ridge) / (variances + ridge) ** 2 @ (pulls**2).sum(axis=1)
            freedom = 1 + (variances / (variances + ridge)).sum()
            return (
                float(np.trace(covariance[d + 1 :, d + 1 :]) - explained)
                / max(1 - freedom / n, 1e-3) ** 2
            )

        slopes = axes @ (pulls / (variances + min(RIDGES, key=error))[:, None])
        return cls(standardizer, slopes, means[d + 1 :] - means[:d] @ slopes, low, high)

    def times(self, factors: np.ndarray) -> Trend:
        return replace(self, slopes=self.slopes * factors, offset=self.offset * factors)

    def to_plain(self) -> list[Any]:
        return [
            [part.tolist() for part in self.standardizer],
            *(part.tolist() for part in (self.slopes, self.offset, self.low, self.high)),
        ]

    @classmethod
    def from_plain(cls, stored: list[Any]) -> Trend:
        return cls(Standardizer(*map(np.array, stored[0])), *map(np.array, stored[1:]))
