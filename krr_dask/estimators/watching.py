"""Watching a fit: the validation score, early stopping and scikit-learn's callbacks."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

from sklearn.base import BaseEstimator

from krr_dask.arrays import UserArray
from krr_dask.estimators.attributes import FittedAttributes
from krr_dask.estimators.training_set import ValidationSet
from krr_dask.fitting.outcome import Interim, Outcome
from krr_dask.internals.sklearn import callback_context
from krr_dask.model.submodel import Submodel
from krr_dask.solver.state import Progress

PATIENCE = 3
HELD = "_model", "_choice", "_plan"  # what a fit sets beside its public attributes


class Callbacks:
    """Tells scikit-learn's callbacks of a fit, which begins now, and of each sweep or stage."""

    def __init__(
        self, estimator: BaseEstimator, X: UserArray, y: UserArray, sample_weight: UserArray
    ) -> None:
        metadata = None if sample_weight is None else {"sample_weight": sample_weight}
        self._given = {"estimator": estimator, "X": X, "y": y, "metadata": metadata}
        self._context = callback_context(estimator)
        self._context.call_on_fit_task_begin(**self._given)

    def sweep(self, attributes: Callable[[], dict[str, Any]]) -> bool:
        """Returns whether one asks to stop."""
        sweep = self._context.subcontext(task_name="sweep")
        sweep.call_on_fit_task_begin(**self._given)
        return bool(sweep.call_on_fit_task_end(reconstruction_attributes=attributes, **self._given))

    def end(self) -> None:
        self._context.call_on_fit_task_end(reconstruction_attributes={}, **self._given)


class Watch:
    """The `Watcher` of an estimator's fit."""

    def __init__(
        self,
        estimator: BaseEstimator,
        attributes: FittedAttributes,
        callbacks: Callbacks,
        validation: ValidationSet | None,
    ) -> None:
        self._estimator = estimator
        self._attributes = attributes
        self._callbacks = callbacks
        self._validation = validation
        early = estimator.early_stopping
        self._patience = PATIENCE if early is True else int(early)
        self._best_score = -math.inf
        self._since_best = 0
        self._best: tuple[Sequence[Submodel], float] | None = None  # and its residual

    def __call__(self, interim: Interim) -> bool:
        def attributes() -> dict[str, Any]:
            fitted = vars(self._fitted_copy(interim.fetch(), interim.progress))
            return {name: fitted[name] for name in fitted if name[-1] == "_" or name in HELD}

        is_stale = self._validation is not None and self._score(interim, self._validation)
        return self._callbacks.sweep(attributes) or is_stale

    def best_of(self, outcome: Outcome) -> Outcome:
        """With early stopping, the model that scored best takes the last one's place."""
        if self._best is None:
            return outcome
        submodels, outcome.progress.residual = self._best
        return outcome._replace(submodels=submodels)

    def _fitted_copy(self, submodels: Sequence[Submodel], progress: Progress) -> BaseEstimator:
        twin = copy.copy(self._estimator)
        self._attributes.assign(twin, submodels, progress)
        return twin

    def _score(self, interim: Interim, validation: ValidationSet) -> bool:
        """Add the score to the history. Returns whether it has stopped improving."""
        progress = interim.progress
        submodels = interim.submodels
        score = self._fitted_copy(submodels, progress).score(validation.X, validation.y)
        progress.history[-1]["validation_score"] = score
        entries = validation.n_rows * sum(submodel.query_entries for submodel in submodels)
        progress.passes += entries / self._attributes.n_rows**2
        self._since_best += 1
        if self._patience and score > self._best_score:
            self._best_score = score
            self._since_best = 0
            self._best = interim.fetch(), progress.residual
        return 0 < self._patience <= self._since_best
