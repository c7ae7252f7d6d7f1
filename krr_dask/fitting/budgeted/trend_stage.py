"""The first stage of a fit in parts: the broad shape, as the kernel at a few landmarks.

The trend is a ridge regression on the Nyström features and on the columns themselves, since a few
landmarks can't find the small effects of many columns. It is solved on a sample, and one Newton
step then brings in the other rows, at a far lower cost for each.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import local_threads, map_tasks
from krr_dask.engines import dense_engine
from krr_dask.fitting.budgeted import schedule
from krr_dask.fitting.budgeted.run import Run
from krr_dask.fitting.budgeted.trend_tasks import TrendFeatures
from krr_dask.learning.units import Units
from krr_dask.parts.trend import Trend
from krr_dask.solver.direct import DirectSolve

logger = logging.getLogger("krr_dask")

JITTER = 1e-5  # on the landmarks' diagonal, so that float32 can whiten the features
MAX_LINEAR = 2048  # columns
MAX_WARPED = 512  # features. Of more, a number counts with only one of its warps.
LINEAR_RIDGES = 1, 0.03, 1e-3, 3e-5  # for each row
LINEAR_GAIN = 0.005  # of the held-out loss, that the columns must save
STEP_LOSS = 1.01  # times the held-out loss. A step that ends above that has overshot.


class _Regression(NamedTuple):
    """A ridge regression on the leading features."""

    ridges: np.ndarray
    hessian: DirectSolve
    slopes: np.ndarray  # (features, targets)

    @classmethod
    def of(cls, products: np.ndarray, ridges: np.ndarray, n_targets: int) -> _Regression:
        count = len(ridges)
        engine = dense_engine("numba", local_threads())
        hessian = DirectSolve.of_matrix(engine, products[:count, :count].copy, 1 / ridges, 1.0)
        return cls(ridges, hessian, hessian.coefficients(products[:count, -n_targets:]))


def _level_trend(run: Run) -> Trend | None:
    """A linear one with no slopes, if the rows can have one."""
    data = run.fit.data
    if data.chunks[0].X.is_sparse:
        return None
    if len(data.X.mean) <= MAX_WARPED:
        standardizer = Units.of(data, fit_intercept=True).features
    else:
        standardizer = run.order.term_features
    if len(standardizer.columns) > MAX_LINEAR:
        return None
    low, high = standardizer(np.stack([data.drawn.X.min(axis=0), data.drawn.X.max(axis=0)]))
    zeros = np.zeros((len(low) + 1, len(run.order.y_unit)))
    return Trend(standardizer, zeros[:-1], zeros[-1], low, high)


def _loss(products: np.ndarray, slopes: np.ndarray) -> float:
    count, n_targets = slopes.shape
    gaps = np.zeros((len(products), n_targets))
    gaps[:count] = slopes
    gaps[-n_targets:] = -np.eye(n_targets)
    return float(np.sum(gaps * (products @ gaps)))


def _fitted_slopes(
    run: Run, features: TrendFeatures, sizes: schedule.TrendSizes, diagonal: float
) -> np.ndarray:
    """Of the Nyström features and, if the held-out rows gain from them, of the columns and 1."""
    n_landmarks = len(features.landmarks)
    n_targets = len(features.y_unit)
    jobs, here = run.jobs_of_rows(sizes.n_rows, tasks_a_lane=1)
    products = np.sum(map_tasks(features.products, jobs, "trend", here=here), axis=0)
    held_out_loss = partial(_loss, features.products([run.order.held_out]))

    # What the landmarks can't explain of the kernel acts as more noise.
    weight = products[-n_targets - 1, -n_targets - 1]
    unexplained = max(diagonal - np.trace(products[:n_landmarks, :n_landmarks]) / weight, 0)
    noise = run.fit.problem.alpha / features.kernel.total / features.weight_unit
    ridges = np.full(n_landmarks, max(noise + unexplained, JITTER * diagonal))
    fit = _Regression.of(products, ridges, n_targets)

    if features.linear is not None:
        of_columns = np.full(len(products) - n_landmarks - n_targets, weight)
        choices = (np.r_[ridges, each * of_columns] for each in LINEAR_RIDGES)
        fits = (_Regression.of(products, each, n_targets) for each in choices)
        best = min(fits, key=lambda each: held_out_loss(each.slopes))
        if held_out_loss(best.slopes) < (1 - LINEAR_GAIN) * held_out_loss(fit.slopes):
            fit = best

    if not sizes.n_gradient_rows:
        return fit.slopes
    stepped = _stepped(run, features, fit, weight, sizes.n_gradient_rows)
    is_sound = held_out_loss(stepped) <= STEP_LOSS * held_out_loss(fit.slopes)
    return stepped if is_sound else fit.slopes


def _stepped(
    run: Run, features: TrendFeatures, fit: _Regression, sample_weight: float, n_rows: int
) -> np.ndarray:
    """The slopes for so many rows. The sample's Hessian, scaled up, stands for theirs."""
    jobs, here = run.jobs_of_rows(n_rows)
    gradients = map_tasks(partial(features.gradient, fit.slopes), jobs, "trend", here=here)
    pulls = np.sum([each.pulls for each in gradients], axis=0) - fit.ridges[:, None] * fit.slopes
    sample_share = sample_weight / sum(each.weight for each in gradients)
    return np.asarray(fit.slopes + sample_share * fit.hessian.coefficients(pulls))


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
    features = TrendFeatures(
        engine_name=run.fit.controls.engine,
        kernel=kernel,
        landmarks=landmarks,
        lower=np.tril(factored.lower),
        linear=linear,
        intercept=problem.scaling.intercept,
        y_unit=order.y_unit,
        weight_unit=order.weight_unit,
    )
    slopes = _fitted_slopes(run, features, sizes, diagonal) * order.y_unit

    run.attempt.has_landmarks = True
    run.attempt.coefficients = features.coefficients(slopes) / kernel.total
    run.attempt.trend = None
    if linear is not None and len(slopes) > n_landmarks:
        run.attempt.trend = replace(linear, slopes=slopes[n_landmarks:-1], offset=slopes[-1])
    run.budget.entries_spent += schedule.trend_entries(run.costs, sizes)

    losses = order.losses(run.residuals(order.held_out))
    run.attempt.progress.residual = math.sqrt(losses.max())
    run.attempt.progress.steps += 1
    logger.info("%d landmarks leave %.3g of the held-out variance.", n_landmarks, losses.mean())
