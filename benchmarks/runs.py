"""One method on one problem, traced as points of seconds, passes, residual and test error."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any

import numpy as np

from benchmarks.problems import Problem
from benchmarks.rivals import Kernel, Model
from krr_dask.fitting.thresholds import Thresholds

GOAL = 1e-6
SPACING = 2.0  # between the times at which a model is scored
Point = dict[str, float | None]


def score(problem: Problem, model: Model, *, with_residual: bool) -> Point:
    """The test error and, at the cost of a pass, the true residual of (K + λI)w = y."""
    K, mean = Kernel(problem.kernel, problem.bandwidth), problem.y.mean(axis=0)
    w = model.coefficients.reshape(-1, *problem.y.shape[1:])
    if not np.isfinite(w).all() or np.abs(w).max() > 1e100:
        return {"error": np.inf, "residual": None}
    residual = None
    if with_residual:
        y = problem.y - mean
        r = K.product(problem.X, problem.X, w) + problem.alpha * w - y
        residual = float(np.max(np.linalg.norm(r, axis=0) / np.linalg.norm(y, axis=0)))
    error = problem.error(K.product(problem.X_test, model.centres, w) + mean)
    return {"error": error, "residual": residual}


def run_rival(
    problem: Problem, method: Callable[..., Iterator[Model]], size: int, mark: float, limit: float
) -> list[Point]:
    """Runs until `limit` seconds or the goal. One of its points is the first after `mark`.

    As with ours, the residuals are the method's own, and the last is recomputed.
    """
    y = (problem.y - problem.y.mean(axis=0)).reshape(len(problem.y), -1)
    K, X = Kernel(problem.kernel, problem.bandwidth), problem.X.astype(float)
    points: list[Point] = []
    seconds, due, model = 0.0, mark / 16, Model(X, np.zeros_like(y))
    with closing(method(K, X, y, problem.alpha, size, np.random.default_rng(0))) as models:
        while True:
            start = time.perf_counter()
            latest = next(models, None)
            seconds += time.perf_counter() - start
            model = latest or model
            is_last = latest is None or seconds >= limit or model.residual <= GOAL
            if is_last or seconds >= due:
                has_residual = bool(np.isfinite(model.residual))
                point = score(problem, model, with_residual=has_residual and is_last)
                if has_residual and not is_last:
                    point["residual"] = model.residual
                points.append({"seconds": seconds, **point})
                due = min(SPACING * seconds, mark) if seconds < mark else SPACING * seconds
                if is_last or point["error"] == np.inf:
                    return points


class _Keeper:
    """A callback that keeps coefficients, to be scored once the clock has stopped."""

    def setup(self, estimator: Any, context: Any) -> None:
        self.kept: dict[int, np.ndarray] = {}

    def teardown(self, estimator: Any, context: Any) -> None: ...
    def on_fit_task_begin(self, estimator: Any, context: Any) -> None: ...

    def on_fit_task_end(
        self, estimator: Any, context: Any, *, fitted_estimator: Any = None
    ) -> None:
        self.kept[fitted_estimator.n_iter_] = fitted_estimator.dual_coef_


def run_ours(problem: Problem, **parameters: Any) -> list[Point]:
    """Every sweep's test error and reported residual; the last residual is recomputed."""
    keeper = _Keeper()
    model = problem.model(**parameters)
    # These runs are about the whole solve, so a time limit must not lead to a model in parts.
    model._thresholds = Thresholds(min_subset_table=len(problem.X))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit stopped")
        model.set_callbacks(keeper).fit(problem.X, problem.y)
    points = []
    for entry in model.history_:
        is_last = entry is model.history_[-1]
        found = score(problem, Model(problem.X, keeper.kept[entry["step"]]), with_residual=is_last)
        point = {key: entry[key] for key in ("seconds", "passes", "residual")}
        points.append(point | {key: value for key, value in found.items() if value is not None})
    return points
