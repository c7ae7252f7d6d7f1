"""The first stage of a fit in parts: the broad shape, as the kernel at a few landmarks.

With L the landmarks' Cholesky factor, F = K(rows, landmarks)·L⁻ᵀ are the Nyström features. The
trend is a ridge regression on those and on the columns themselves, since a few landmarks can't
find the small effects of many columns. Workers add up the features' products.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from krr_dask.cluster.client import end_if_cancelled, local_threads, map_tasks
from krr_dask.data.sample import Sample
from krr_dask.engines import Array, dense_engine
from krr_dask.engines.threads import blas_threads
from krr_dask.fitting.budgeted import schedule
from krr_dask.fitting.budgeted.run import Run
from krr_dask.fitting.budgeted.slabs import Slab
from krr_dask.kernels import PreparedKernel
from krr_dask.learning.units import Units
from krr_dask.parts.trend import Trend
from krr_dask.solver.direct import DirectSolve
from krr_dask.sparse_rows import Rows

logger = logging.getLogger("krr_dask")

JITTER = 1e-5  # on the landmarks' diagonal, so that float32 can whiten the features
RUN_ROWS = 4096
MAX_LINEAR = 2048  # columns
LINEAR_RIDGES = 1, 0.03, 1e-3, 3e-5  # for each row
LINEAR_GAIN = 0.005  # of the held-out loss, that the columns must save


@dataclass(frozen=True)
class _Products:
    """Gives ZᵀZ for some rows, where Z is their Nyström features, their columns, 1 and the targets.

    Each row of Z is weighted by the root of its weight.
    """

    engine_name: str
    kernel: PreparedKernel
    landmarks: Rows
    lower: np.ndarray
    linear: Trend | None  # which gives the columns, and has no slopes yet
    intercept: np.ndarray
    y_unit: np.ndarray
    weight_unit: float

    def __call__(self, slabs: Sequence[Slab | Sample]) -> np.ndarray:
        engine = dense_engine(self.engine_name, local_threads())
        landmarks = engine.asarray(self.landmarks)
        lower = engine.asarray(self.lower, "float32")

        def of_run(rows: Sample) -> Array:
            end_if_cancelled()
            K = engine.matrix(self.kernel, engine.asarray(rows.X), landmarks, "float32")
            columns = [] if self.linear is None else [self.linear.columns_of(rows.X)]
            targets = (rows.y - self.intercept) / self.y_unit
            others = np.column_stack([*columns, np.ones(len(rows)), targets])
            features = engine.solve_triangular(lower, K.T)
            Z = engine.xp.concatenate([features.T, engine.asarray(others, "float32")], axis=1)
            Z *= engine.asarray(np.sqrt(rows.weights / self.weight_unit)[:, None], "float32")
            return Z.T @ Z

        n_columns = 0 if self.linear is None else len(self.linear.low)
        total = engine.zeros((len(self.landmarks) + n_columns + 1 + len(self.y_unit),) * 2)
        with blas_threads(1), engine.in_use():
            for slab in slabs:
                rows = slab.read() if isinstance(slab, Slab) else slab
                for first in range(0, len(rows), RUN_ROWS):
                    total += of_run(rows[first : first + RUN_ROWS])
        return engine.to_host(total)


def _level_trend(run: Run) -> Trend | None:
    """A linear one with no slopes, if the rows can have one."""
    data = run.fit.data
    if data.chunks[0].X.is_sparse or len(data.X.mean) > MAX_LINEAR:
        return None
    standardizer = Units.of(data, fit_intercept=True).features
    low, high = standardizer(np.stack([data.drawn.X.min(axis=0), data.drawn.X.max(axis=0)]))
    zeros = np.zeros((len(low) + 1, len(run.order.y_unit)))
    return Trend(standardizer, zeros[:-1], zeros[-1], low, high)


def _slopes(products: np.ndarray, ridges: np.ndarray, n_targets: int) -> np.ndarray:
    """Of the leading features, which have these ridges."""
    count = len(ridges)
    engine = dense_engine("numba", local_threads())
    regression = DirectSolve.of_matrix(engine, products[:count, :count].copy, 1 / ridges, 1.0)
    return regression.coefficients(products[:count, -n_targets:])


def _loss(products: np.ndarray, slopes: np.ndarray) -> float:
    count, n_targets = slopes.shape
    gaps = np.zeros((len(products), n_targets))
    gaps[:count] = slopes
    gaps[-n_targets:] = -np.eye(n_targets)
    return float(np.sum(gaps * (products @ gaps)))


def _best_slopes(run: Run, products_of: _Products, n_rows: int, diagonal: float) -> np.ndarray:
    """Of the Nyström features and, if the held-out rows gain from them, of the columns and 1."""
    problem = run.fit.problem
    n_landmarks = len(products_of.landmarks)
    n_targets = len(products_of.y_unit)
    jobs, here = run.jobs_of_rows(n_rows, tasks_a_lane=1)
    products = np.sum(map_tasks(products_of, jobs, "trend", here=here), axis=0)

    # What the landmarks can't explain of the kernel acts as more noise.
    weight = products[-n_targets - 1, -n_targets - 1]
    unexplained = max(diagonal - np.trace(products[:n_landmarks, :n_landmarks]) / weight, 0)
    noise = problem.alpha / products_of.kernel.total / products_of.weight_unit
    ridges = np.full(n_landmarks, max(noise + unexplained, JITTER * diagonal))
    plain = _slopes(products, ridges, n_targets)
    if products_of.linear is None:
        return plain

    of_held_out = products_of([run.order.held_out])
    of_columns = np.full(len(products) - n_landmarks - n_targets, weight)
    fits = [
        _slopes(products, np.r_[ridges, each * of_columns], n_targets) for each in LINEAR_RIDGES
    ]
    best = min(fits, key=partial(_loss, of_held_out))
    is_better = _loss(of_held_out, best) < (1 - LINEAR_GAIN) * _loss(of_held_out, plain)
    return best if is_better else plain


def fit_trend(run: Run) -> None:
    order = run.order
    problem = run.fit.problem
    kernel = problem.system.kernel
    linear = _level_trend(run)
    n_columns = 0 if linear is None else len(linear.low)
    sizes = schedule.trend_sizes(run.costs, run.thresholds.max_landmarks, n_columns)

    landmarks = order.landmarks(sizes.n_landmarks).X
    n_landmarks = len(landmarks)
    diagonal = float(kernel.diagonal_at(landmarks).mean()) or 1.0
    engine = dense_engine("numba", local_threads())
    jitter = JITTER * diagonal * kernel.total
    factored = DirectSolve.of_rows(engine, kernel, landmarks, np.ones(n_landmarks), jitter)
    products_of = _Products(
        engine_name=run.fit.controls.engine,
        kernel=kernel,
        landmarks=landmarks,
        lower=np.tril(factored.lower),
        linear=linear if sizes.n_columns else None,
        intercept=problem.scaling.intercept,
        y_unit=order.y_unit,
        weight_unit=order.weight_unit,
    )
    slopes = _best_slopes(run, products_of, sizes.n_rows, diagonal) * order.y_unit

    of_landmarks = engine.solve_triangular(factored.lower, slopes[:n_landmarks], transpose=True)
    run.attempt.has_landmarks = True
    run.attempt.coefficients = of_landmarks / kernel.total
    run.attempt.trend = None
    if linear is not None and len(slopes) > n_landmarks:
        run.attempt.trend = replace(linear, slopes=slopes[n_landmarks:-1], offset=slopes[-1])
    run.budget.entries_spent += schedule.trend_entries(run.costs, sizes)

    losses = order.losses(run.residuals(order.held_out))
    run.attempt.progress.residual = math.sqrt(losses.max())
    run.attempt.progress.steps += 1
    logger.info("%d landmarks leave %.3g of the held-out variance.", n_landmarks, losses.mean())
