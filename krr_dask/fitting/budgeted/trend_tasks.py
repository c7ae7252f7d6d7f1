"""The trend's features, and the sums of them that workers add up.

With L the landmarks' Cholesky factor, K(rows, landmarks)·L⁻ᵀ are the Nyström features. After them
come the columns, if there is a linear trend, and then 1.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from krr_dask.cluster.client import end_if_cancelled, local_threads
from krr_dask.data.sample import Sample
from krr_dask.engines import Array, dense_engine, make_engine
from krr_dask.engines.threads import blas_threads
from krr_dask.fitting.budgeted.slabs import Slab
from krr_dask.kernels import PreparedKernel
from krr_dask.parts.trend import Trend
from krr_dask.sparse_rows import Rows

PRODUCT_ROWS = 4096  # at once
GRADIENT_ROWS = 2**16


class Gradient(NamedTuple):
    """Of some rows: Σ weight · features · residual, with shape (features, targets)."""

    pulls: np.ndarray
    weight: float


def _runs(slabs: Sequence[Slab | Sample], n_rows: int) -> Iterator[Sample]:
    for slab in slabs:
        rows = slab.read() if isinstance(slab, Slab) else slab
        for first in range(0, len(rows), n_rows):
            end_if_cancelled()
            yield rows[first : first + n_rows]


@dataclass(frozen=True)
class TrendFeatures:
    """The targets and the weights are taken in their units."""

    engine_name: str
    kernel: PreparedKernel
    landmarks: Rows
    lower: np.ndarray
    linear: Trend | None  # which gives the columns, and has no slopes yet
    intercept: np.ndarray
    y_unit: np.ndarray
    weight_unit: float

    def products(self, slabs: Sequence[Slab | Sample]) -> np.ndarray:
        """ZᵀZ, where a row of Z has the features and the targets, times the root of its weight."""
        engine = dense_engine(self.engine_name, local_threads())
        landmarks = engine.asarray(self.landmarks)
        lower = engine.asarray(self.lower, "float32")

        def of_run(rows: Sample) -> Array:
            K = engine.matrix(self.kernel, engine.asarray(rows.X), landmarks, "float32")
            features = engine.solve_triangular(lower, K.T)
            others = engine.asarray(np.c_[self._linear(rows), self._targets(rows)], "float32")
            Z = engine.xp.concatenate([features.T, others], axis=1)
            Z *= engine.asarray(np.sqrt(rows.weights / self.weight_unit)[:, None], "float32")
            return Z.T @ Z

        n_columns = 0 if self.linear is None else len(self.linear.low)
        total = engine.zeros((len(self.landmarks) + n_columns + 1 + len(self.y_unit),) * 2)
        with blas_threads(1), engine.in_use():
            for rows in _runs(slabs, PRODUCT_ROWS):
                total += of_run(rows)
        return engine.to_host(total)

    def gradient(self, slopes: np.ndarray, slabs: Sequence[Slab | Sample]) -> Gradient:
        """At these slopes of the leading features. It takes two kernel products, and no matrix."""
        term = self.kernel.costliest
        engine = make_engine(self.engine_name, term.shape, term.n_dimensions, local_threads())
        landmarks = engine.asarray(self.landmarks)
        coefficients = engine.asarray(self.coefficients(slopes))
        n_landmarks = len(self.landmarks)
        linear_slopes = slopes[n_landmarks:]
        pulls = np.zeros(slopes.shape)
        weight = 0.0

        def product(A: Array, X: Array, V: Array) -> np.ndarray:
            return engine.to_host(engine.product(self.kernel, A, X, V, "float32"))

        with blas_threads(1):
            for rows in _runs(slabs, GRADIENT_ROWS):
                X = engine.asarray(rows.X)
                linear = self._linear(rows)[:, : len(linear_slopes)]
                fitted = product(X, landmarks, coefficients) + linear @ linear_slopes
                weights = rows.weights / self.weight_unit
                residuals = weights[:, None] * (self._targets(rows) - fitted)
                pulls[:n_landmarks] += product(landmarks, X, engine.asarray(residuals))
                pulls[n_landmarks:] += linear.T @ residuals
                weight += weights.sum()
        pulls[:n_landmarks] = solve_triangular(self.lower, pulls[:n_landmarks], lower=True)
        return Gradient(pulls, weight)

    def coefficients(self, slopes: np.ndarray) -> np.ndarray:
        """Of the kernel at the landmarks."""
        of_landmarks = slopes[: len(self.landmarks)]
        return np.ascontiguousarray(solve_triangular(self.lower, of_landmarks, "T", lower=True))

    def _linear(self, rows: Sample) -> np.ndarray:
        columns = [] if self.linear is None else [self.linear.columns_of(rows.X)]
        return np.column_stack([*columns, np.ones(len(rows))])

    def _targets(self, rows: Sample) -> np.ndarray:
        return np.asarray((rows.y - self.intercept) / self.y_unit)
