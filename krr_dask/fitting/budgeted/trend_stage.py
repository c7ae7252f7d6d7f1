"""The first stage of a fit in parts: the broad shape, and the small effects of many columns."""

from __future__ import annotations

import logging

from krr_dask.fitting.budgeted import schedule
from krr_dask.fitting.budgeted.run import Run
from krr_dask.fitting.trend.features import Landmarks, TrendFeatures
from krr_dask.fitting.trend.solving import Jobs, fit_slopes
from krr_dask.fitting.trend.steps import steps_of

logger = logging.getLogger("krr_dask")

# Of the kernel's variance. With less noise, the leaves find all that steps of the columns would.
NOISY = 0.02


def fit_trend(run: Run) -> None:
    order = run.order
    problem = run.fit.problem
    kernel = problem.system.kernel
    n_affordable = schedule.affordable_steps(run.costs) if run.alpha >= NOISY * kernel.total else 0
    steps = steps_of(run.fit.data.drawn.X, problem.mapping, problem.system.n_targets, n_affordable)
    n_steps = 0 if steps is None else len(steps.groups)
    max_landmarks = int(min(run.thresholds.max_landmarks, run.max_dimensions))
    sizes = schedule.trend_sizes(run.costs, max_landmarks, n_steps)

    def jobs_of_rows(count: int) -> tuple[Jobs, bool]:
        """A task's products are large, so there are few such tasks."""
        if count <= sizes.n_rows:
            return run.jobs_of_rows(count, tasks_a_lane=1)
        return run.jobs_of_rows(count)

    landmarks = Landmarks.at(kernel, order.landmarks(sizes.n_landmarks), run.alpha)
    features = TrendFeatures(run.fit.controls.engine, order.working, landmarks, steps)
    slopes = fit_slopes(features, jobs_of_rows, order.held_out, sizes.n_rows, sizes.n_gradient_rows)

    count = features.n_landmarks
    run.attempt.has_landmarks = True
    run.attempt.coefficients = landmarks.coefficients(slopes[:count] * order.y_unit) / kernel.total
    run.attempt.trend = features.step_part(slopes)
    run.budget.entries_spent += schedule.trend_entries(run.costs, sizes)

    fitted = run.fitted(order.held_out)
    run.attempt.progress.residual = order.residual(fitted)
    run.attempt.progress.steps += 1
    logger.info("%d landmarks leave %.3g of the held-out loss.", count, order.loss(fitted))
