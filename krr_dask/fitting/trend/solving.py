"""Fitting a trend's slopes, by Newton steps on ever more rows.

The last of them has a whole sample's Hessian. One more brings in the other rows, for which the
workers add up only a gradient.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from krr_dask.cluster.client import map_tasks
from krr_dask.data.sample import Sample
from krr_dask.data.slabs import Slab
from krr_dask.fitting.trend.evidence import Groups
from krr_dask.fitting.trend.features import Sums, TrendFeatures
from krr_dask.fitting.trend.steps import Steps
from krr_dask.fitting.working import Working
from krr_dask.losses import SQUARED_ERROR, Loss
from krr_dask.parts.trend import Trend

Jobs = list[Sequence[Slab | Sample]]
# From a count to the jobs of about so many rows, and whether those rows are at hand.
JobsOfRows = Callable[[int], tuple[Jobs, bool]]

HELD_ROWS = 2**13  # of those at hand, for one thread at a time
EARLY_SHARES = 1 / 16, 1 / 16, 1 / 8, 1 / 4  # of the sample, for the steps before the last
MIN_EARLY_ROWS = 2**13
EARLY_UPDATES = 1  # of the ridges, at each of those steps
LAST_UPDATES = 6, 24  # the fewest and the most
UPDATE_WORK = 1e9  # for the last ones, each of which takes the cube of the features
STEP_LOSS = 1.05  # times the loss before a step. One that ends above that has overshot.
MAX_HALVINGS = 12


def jobs_at_hand(rows: Sample, count: int) -> tuple[Jobs, bool]:
    rows = rows[:count]
    return [[rows[first : first + HELD_ROWS]] for first in range(0, len(rows), HELD_ROWS)], True


def n_reads(loss: Loss) -> float:
    """Of a large sample, that all the steps come to."""
    return 1.0 if loss is SQUARED_ERROR else 1 + sum(EARLY_SHARES)


def sample_sizes(loss: Loss, n_rows: int) -> list[int]:
    """For each step. The squared error needs only one."""
    shares = [1.0] if loss is SQUARED_ERROR else [*EARLY_SHARES, 1.0]
    return [min(max(round(share * n_rows), MIN_EARLY_ROWS), n_rows) for share in shares]


def fit_slopes(
    features: TrendFeatures,
    jobs_of_rows: JobsOfRows,
    held_out: Sample,
    n_rows: int,
    n_gradient_rows: int = 0,
) -> np.ndarray:
    """With shape (features, targets). The held-out rows never find them worse than a constant."""
    working = features.working
    # A step that overshoots for a single row does so most at a landmark.
    watched = held_out
    if features.landmarks is not None:
        watched = Sample.join([held_out, features.landmarks.rows])
    at_watched = features.at(watched.X)

    def loss_at(count: int, slopes: np.ndarray) -> float:
        fitted = features.fitted(at_watched[:count] @ slopes.astype(np.float32))
        return working.left_share(watched[:count], fitted)

    def towards(start: np.ndarray, goal: np.ndarray) -> np.ndarray:
        return _shortened(start, goal, partial(loss_at, len(watched)), STEP_LOSS)

    def summed(job: Callable[..., Sums], slopes: np.ndarray, count: int) -> Sums:
        jobs, here = jobs_of_rows(count)
        return Sums.total(map_tasks(partial(job, slopes), jobs, "trend", here=here))

    groups = Groups.of(features)
    ridges = groups.first_ridges(0 if features.steps is None else len(features.steps.is_step))
    zeros = np.zeros((features.count, len(working.y_unit)))
    slopes = zeros
    sizes = sample_sizes(working.loss, n_rows)
    updates = [EARLY_UPDATES] * (len(sizes) - 1)
    updates.append(int(np.clip(UPDATE_WORK / features.count**3, *LAST_UPDATES)))
    for size, n_updates in zip(sizes, updates, strict=True):
        sums = summed(features.products, slopes, size)
        fit = groups.fit(sums, slopes, ridges, n_updates)
        ridges = fit.ridges
        slopes = towards(slopes, fit.slopes)

    if n_gradient_rows:  # for which the sample's Hessian, scaled up, stands
        gradient = summed(features.gradient, slopes, n_gradient_rows)
        step = fit.hessian.coefficients(gradient.values - ridges[:, None] * slopes)
        slopes = towards(slopes, slopes + sums.weight / gradient.weight * step)
    return _shortened(zeros, slopes, partial(loss_at, len(held_out)), 1.0)


def _shortened(
    start: np.ndarray, goal: np.ndarray, loss_of: Callable[[np.ndarray], float], tolerated: float
) -> np.ndarray:
    """The way to the goal is halved, until the loss is at most so many times the start's."""
    highest = tolerated * loss_of(start)
    for _ in range(MAX_HALVINGS):
        if loss_of(goal) <= highest:
            return goal
        goal = (start + goal) / 2
    return start


def fit_steps(working: Working, steps: Steps, rows: Sample, held_out: Sample) -> Trend:
    """A trend with no landmarks, of rows that are at hand."""
    features = TrendFeatures("numba", working, None, steps)
    trend = features.step_part(
        fit_slopes(features, partial(jobs_at_hand, rows), held_out, len(rows))
    )
    assert trend is not None
    return trend
