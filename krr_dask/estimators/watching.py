"""Watching a fit: the validation score, early stopping and scikit-learn's callbacks."""

import copy
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.callback import CallbackContext

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.fitting.problem import Subset
from krr_dask.solver.state import Progress

PATIENCE = 3
Validation = tuple[UserArray, AnyArray, int]  # X, y and their number of rows


class Watch:
    """Called after each sweep or subset. `attributes` makes the fitted ones of coefficients."""

    def __init__(
        self,
        estimator: BaseEstimator,
        context: CallbackContext,
        attributes: Callable[[np.ndarray, Progress, Subset | None], dict[str, Any]],
        training: dict[str, Any],
        validation: Validation | None,
    ) -> None:
        self._estimator, self._context, self._attributes = estimator, context, attributes
        self._training, self._validation = training, validation
        early = estimator.early_stopping
        self._patience = PATIENCE if early is True else int(early)
        self._best_score, self._since_best = -math.inf, 0
        self.best: tuple[np.ndarray, float] | None = None  # coefficients and their residual

    def __call__(
        self, progress: Progress, fetch: Callable[[], np.ndarray], subset: Subset | None
    ) -> bool:
        coefficients = cache(fetch)

        def attributes() -> dict[str, Any]:
            return self._attributes(coefficients(), progress, subset)

        is_stale = False
        if self._validation is not None:
            X, y, n_rows = self._validation
            model = copy.copy(self._estimator)
            vars(model).update(attributes())
            score = progress.history[-1]["validation_score"] = model.score(X, y)
            progress.passes += n_rows * model.n_rows_solved_ / len(coefficients()) ** 2
            self._since_best += 1
            if self._patience and score > self._best_score:
                self._best_score, self._since_best = score, 0
                self.best = coefficients(), progress.residual
            is_stale = 0 < self._patience <= self._since_best
        sweep = self._context.subcontext(task_name="sweep")
        sweep.call_on_fit_task_begin(estimator=self._estimator, **self._training)
        is_stopped = sweep.call_on_fit_task_end(
            estimator=self._estimator, reconstruction_attributes=attributes, **self._training
        )
        return bool(is_stopped) or is_stale
