"""The trend's features, and the sums of them that workers add up.

With L the landmarks' Cholesky factor, K(rows, landmarks)·L⁻ᵀ are the Nyström features. After them
come the steps and then 1, if there are steps. Slopes are in the units of the working residuals.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from krr_dask.cluster.client import end_if_cancelled, local_threads
from krr_dask.data.sample import Sample
from krr_dask.data.slabs import Slab
from krr_dask.engines import Array, Engine, dense_engine, make_engine
from krr_dask.engines.threads import blas_threads
from krr_dask.fitting.trend.steps import Steps
from krr_dask.fitting.working import Working
from krr_dask.kernels import PreparedKernel
from krr_dask.parts.trend import Trend
from krr_dask.solver.direct import DirectSolve
from krr_dask.sparse_rows import Rows

PRODUCT_ROWS = 4096  # at once
GRADIENT_ROWS = 2**14
JITTER = 1e-5  # on the landmarks' diagonal, so that float32 can whiten the features


class Sums(NamedTuple):
    """Over some rows, each with its working weight."""

    values: np.ndarray
    weight: float
    n_rows: int
    squared_pulls: float = 0.0

    @classmethod
    def total(cls, parts: Sequence[Sums]) -> Sums:
        values, weights, counts, squares = zip(*parts, strict=True)
        return cls(np.asarray(sum(values)), sum(weights), sum(counts), sum(squares))


class Landmarks(NamedTuple):
    """The rows at which the kernel gives features."""

    kernel: PreparedKernel
    rows: Sample
    lower: np.ndarray
    alpha: float  # for a row of the mean working weight

    @classmethod
    def at(cls, kernel: PreparedKernel, rows: Sample, alpha: float) -> Landmarks:
        X = rows.X
        diagonal = float(kernel.diagonal_at(X).mean()) or 1.0
        engine = dense_engine("numba", local_threads())
        jitter = JITTER * diagonal * kernel.total
        factored = DirectSolve.of_rows(engine, kernel, X, np.ones(len(X)), jitter)
        return cls(kernel, rows, np.tril(factored.lower), alpha)

    @property
    def min_ridge(self) -> float:
        """The kernel gets no more say in a trend than in an exact solution."""
        return max(self.alpha / self.kernel.total, JITTER)

    def coefficients(self, slopes: np.ndarray) -> np.ndarray:
        """Of the prepared kernel at them."""
        return np.ascontiguousarray(solve_triangular(self.lower, slopes, "T", lower=True))


def _runs(slabs: Sequence[Slab | Sample], n_rows: int) -> Iterator[Sample]:
    for slab in slabs:
        rows = slab.read() if isinstance(slab, Slab) else slab
        for first in range(0, len(rows), n_rows):
            end_if_cancelled()
            yield rows[first : first + n_rows]


@dataclass(frozen=True)
class TrendFeatures:
    """It has landmarks, steps or both."""

    engine_name: str
    working: Working
    landmarks: Landmarks | None
    steps: Steps | None

    @property
    def n_landmarks(self) -> int:
        return 0 if self.landmarks is None else len(self.landmarks.rows)

    @property
    def count(self) -> int:
        return self.n_landmarks + (0 if self.steps is None else len(self.steps.groups) + 1)

    def products(self, slopes: np.ndarray, slabs: Sequence[Slab | Sample]) -> Sums:
        """ZᵀZ, where a row of Z has the features and the working residuals of these slopes."""
        engine = dense_engine(self.engine_name, local_threads())
        total = engine.zeros((self.count + slopes.shape[1],) * 2)
        weight = 0.0
        n_rows = 0
        squared_pulls = 0.0
        with blas_threads(1), engine.in_use():
            on_device = engine.asarray(slopes, "float32")
            for rows in _runs(slabs, PRODUCT_ROWS):
                features = self._features(engine, rows.X)
                values = engine.to_host(features @ on_device)
                working = self.working.rows(rows, self.fitted(values))
                Z = engine.xp.concatenate([features, engine.asarray(working.y, "float32")], axis=1)
                Z *= engine.asarray(np.sqrt(working.weights)[:, None], "float32")
                total += Z.T @ Z
                weight += working.weights.sum()
                n_rows += len(rows)
                squared_pulls += np.sum((working.weights[:, None] * working.y) ** 2)
        return Sums(engine.to_host(total), weight, n_rows, squared_pulls)

    def gradient(self, slopes: np.ndarray, slabs: Sequence[Slab | Sample]) -> Sums:
        """Of features times working residuals. It takes two kernel products, and no matrix."""
        assert self.landmarks is not None
        kernel = self.landmarks.kernel
        term = kernel.costliest
        engine = make_engine(self.engine_name, term.shape, term.n_dimensions, local_threads())
        count = self.n_landmarks
        landmarks = engine.asarray(self.landmarks.rows.X)
        coefficients = engine.asarray(self.landmarks.coefficients(slopes[:count]))
        pulls = np.zeros(slopes.shape)
        weight = 0.0
        n_rows = 0

        def product(A: Array, X: Array, V: Array) -> np.ndarray:
            return engine.to_host(engine.product(kernel, A, X, V, "float32"))

        with blas_threads(1):
            for rows in _runs(slabs, GRADIENT_ROWS):
                X = engine.asarray(rows.X)
                steps = self._steps_at(rows.X)
                values = product(X, landmarks, coefficients) + steps @ slopes[count:].astype("f4")
                working = self.working.rows(rows, self.fitted(values))
                residuals = working.weights[:, None] * working.y
                pulls[:count] += product(landmarks, X, engine.asarray(residuals))
                pulls[count:] += steps.T @ residuals.astype(np.float32)
                weight += working.weights.sum()
                n_rows += len(rows)
        pulls[:count] = solve_triangular(self.landmarks.lower, pulls[:count], lower=True)
        return Sums(pulls, weight, n_rows)

    def at(self, X: Rows) -> np.ndarray:
        """Of a few rows, with shape (rows, features)."""
        engine = dense_engine(self.engine_name, local_threads())
        with engine.in_use():
            return engine.to_host(self._features(engine, X))

    def fitted(self, values: np.ndarray) -> np.ndarray:
        """From the features times the slopes."""
        return np.asarray(self.working.intercept + self.working.y_unit * values)

    def step_part(self, slopes: np.ndarray) -> Trend | None:
        if self.steps is None:
            return None
        of_steps = slopes[self.n_landmarks :] * self.working.y_unit
        return replace(self.steps.level, slopes=of_steps[:-1], offset=of_steps[-1])

    def _features(self, engine: Engine, X: Rows) -> Array:
        steps = engine.asarray(self._steps_at(X))
        if self.landmarks is None:
            return steps
        kernel, landmarks, lower, _ = self.landmarks
        K = engine.matrix(kernel, engine.asarray(X), engine.asarray(landmarks.X), "float32")
        whitened = engine.solve_triangular(engine.asarray(lower, "float32"), K.T)
        return engine.xp.concatenate([whitened.T, steps], axis=1)

    def _steps_at(self, X: Rows) -> np.ndarray:
        found = np.ones((len(X), self.count - self.n_landmarks), np.float32)
        if self.steps is not None:
            found[:, :-1] = self.steps.level.columns_of(X)
        return found
