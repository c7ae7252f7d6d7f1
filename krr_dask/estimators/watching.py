"""Watching a fit: the validation score, early stopping and scikit-learn's callbacks."""

import copy
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.callback import CallbackContext

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.estimators.queries import as_query
from krr_dask.fitting.problem import Subset
from krr_dask.fitting.training import OnShards
from krr_dask.rows.alignment import row_pieces
from krr_dask.rows.chunks import BATCH_BYTES, Piece, read_ahead, read_all, runs, to_numpy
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
        self._queries: list[list[Piece]] | None = None  # X_val, in runs that are sent together

    def _unfetched(self, progress: Progress, solved: OnShards) -> dict[str, Any]:
        """The fitted attributes, with a placeholder for the coefficients."""
        shape = solved.problem.system.n_rows, solved.problem.system.n_targets
        return self._attributes(np.broadcast_to(np.nan, shape), progress, None)

    def _predict(self, model: BaseEstimator, solved: OnShards, X: UserArray) -> np.ndarray:
        if self._queries is None:
            pieces = row_pieces(as_query(model, X), "X_val")
            self._queries = runs(pieces, lambda piece: piece.nbytes, BATCH_BYTES)
        batches = read_ahead(read_all, self._queries)
        return np.concatenate([solved.at(to_numpy(rows)) for rows in batches])

    def __call__(
        self, progress: Progress, fetch: Callable[[], np.ndarray], solved: Subset | OnShards
    ) -> bool:
        coefficients, subset = cache(fetch), solved if isinstance(solved, Subset) else None

        def attributes() -> dict[str, Any]:
            return self._attributes(coefficients(), progress, subset)

        is_stale = False
        if self._validation is not None:
            X, y, n_rows = self._validation
            model = copy.copy(self._estimator)
            if isinstance(solved, OnShards):
                vars(model).update(self._unfetched(progress, solved))
                vars(model)["_decision"] = partial(self._predict, copy.copy(model), solved)
            else:
                vars(model).update(attributes())
            score = progress.history[-1]["validation_score"] = model.score(X, y)
            progress.passes += n_rows * model.n_rows_solved_ / len(model.dual_coef_) ** 2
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
