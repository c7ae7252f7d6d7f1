"""The first stage of a budgeted fit: the broad shape, as the kernel at a few landmarks.

With L the landmarks' Cholesky factor, F = K(rows, landmarks)·L⁻ᵀ are the Nyström features. The
trend is their ridge regression, for which workers add up FᵀF and Fᵀy.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from krr_dask.cluster.client import end_if_cancelled, local_threads, map_tasks
from krr_dask.data.sample import Sample
from krr_dask.engines import dense_engine
from krr_dask.engines.threads import blas_threads
from krr_dask.fitting.budgeted import schedule
from krr_dask.fitting.budgeted.run import Run
from krr_dask.fitting.budgeted.slabs import Slab
from krr_dask.kernels import PreparedKernel
from krr_dask.solver.direct import DirectSolve

logger = logging.getLogger("krr_dask")

JITTER = 1e-5  # on the landmarks' diagonal, so that float32 can whiten the features
RUN_ROWS = 4096


@dataclass(frozen=True)
class _Features:
    """Gives ZᵀZ for some rows, where Z is their features, then their targets, then 1.

    Each row of Z is weighted by the root of its weight.
    """

    engine_name: str
    kernel: PreparedKernel
    landmarks: np.ndarray
    lower: np.ndarray
    intercept: np.ndarray
    y_unit: np.ndarray
    weight_unit: float

    def __call__(self, slabs: Sequence[Slab | Sample]) -> np.ndarray:
        engine = dense_engine(self.engine_name, local_threads())
        landmarks = engine.asarray(self.landmarks)
        lower = engine.asarray(self.lower, "float32")

        def products(rows: Sample) -> np.ndarray:
            end_if_cancelled()
            K = engine.matrix(self.kernel, engine.asarray(rows.X), landmarks, "float32")
            others = np.c_[(rows.y - self.intercept) / self.y_unit, np.ones(len(rows))]
            features = engine.solve_triangular(lower, K.T)
            Z = engine.xp.concatenate([features.T, engine.asarray(others, "float32")], axis=1)
            Z *= engine.asarray(np.sqrt(rows.weights / self.weight_unit)[:, None], "float32")
            return engine.to_host(Z.T @ Z).astype(np.float64)

        total = np.zeros((len(self.landmarks) + len(self.y_unit) + 1,) * 2)
        with blas_threads(1), engine.in_use():
            for slab in slabs:
                rows = slab.read() if isinstance(slab, Slab) else slab
                for first in range(0, len(rows), RUN_ROWS):
                    total += products(rows[first : first + RUN_ROWS])
        return total


def fit_trend(run: Run) -> None:
    order = run.order
    problem = run.fit.problem
    kernel = problem.system.kernel
    n_landmarks, n_rows = schedule.trend_sizes(run.costs, run.thresholds.max_landmarks)
    landmarks = order.leading(n_landmarks).X
    engine = dense_engine("numba", local_threads())
    diagonal = float(kernel.diagonal_at(landmarks).mean()) or 1.0
    jitter = JITTER * diagonal * kernel.total
    lower = np.tril(
        DirectSolve.of_rows(engine, kernel, landmarks, np.ones(n_landmarks), jitter).lower
    )
    features = _Features(
        run.fit.controls.engine,
        kernel,
        landmarks,
        lower,
        problem.scaling.intercept,
        order.y_unit,
        order.weight_unit,
    )
    jobs, here = run.jobs_of_rows(n_rows)
    products = np.sum(map_tasks(features, jobs, "trend", here=here), axis=0)

    gram = products[:n_landmarks, :n_landmarks]
    # What the landmarks can't explain of the kernel acts as more noise.
    unexplained = max(diagonal - np.trace(gram) / products[-1, -1], 0)
    ridge = problem.alpha / kernel.total / order.weight_unit + unexplained
    regression = DirectSolve.of_matrix(engine, gram.copy, np.ones(n_landmarks), ridge)
    slopes = regression.coefficients(products[:n_landmarks, n_landmarks:-1])
    coefficients = engine.solve_triangular(lower, slopes, transpose=True)
    run.attempt.has_landmarks = True
    run.attempt.trend = None
    run.attempt.coefficients = coefficients * order.y_unit / kernel.total
    run.budget.entries_spent += schedule.trend_entries(run.costs, n_landmarks, n_rows)

    losses = order.losses(run.residuals(order.held_out))
    run.attempt.progress.residual = math.sqrt(losses.max())
    run.attempt.progress.steps += 1
    logger.info("%d landmarks leave %.3g of the held-out variance.", n_landmarks, losses.mean())
