"""Setting an estimator's fitted attributes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from krr_dask.data.survey import Survey
from krr_dask.estimators.training_set import TrainingSet
from krr_dask.features.schema import Features
from krr_dask.fitting import findings
from krr_dask.fitting.choosing.choice import Choice
from krr_dask.fitting.placeholders import bounds_of_columns
from krr_dask.fitting.task import Task
from krr_dask.model.separate import Model, SeparateModels, parts_of
from krr_dask.solver.state import Progress

MAX_BOUNDED_FEATURES = 4096  # wider rows are images or embeddings, and not tables with gaps


def _profile(training: TrainingSet, data: Survey) -> dict[str, Any] | None:
    """Only of named columns, which is how tables bring theirs."""
    from krr_dask.features.encoding import Encoding
    from krr_dask.features.profile import MAX_FEATURES, profile_of

    names, encoding = training.columns.feature_names, training.columns.encoding
    if encoding is None and not 0 < len(names or ()) <= MAX_FEATURES:
        return None
    return profile_of(
        encoding or Encoding.of_numbers(names or ()), data.drawn.X, data.X.low, data.X.high
    )


def _bounds(data: Survey) -> list[Any] | None:
    if data.chunks[0].X.is_sparse or len(data.X.mean) > MAX_BOUNDED_FEATURES:
        return None
    return bounds_of_columns(data.X, data.sample).to_plain()


def _features(training: TrainingSet, task: Task) -> Features:
    names, encoding, mapping = (
        training.columns.feature_names,
        training.columns.encoding,
        task.chosen.mapping,
    )
    return Features(
        None if names is None else tuple(names),
        stored_encoding=encoding.to_dict() if encoding else None,
        is_by_column=encoding is not None,
        mapping=mapping,
        means=task.given.X.mean.tolist() if mapping else None,
        profile=_profile(training, task.given) if names else None,
        stored_bounds=None if encoding else _bounds(task.given),
    )


class FittedAttributes:
    """Those of one fit, for its final model or for any on the way."""

    def __init__(self, training: TrainingSet, task: Task, separate: Sequence[Task]) -> None:
        """`separate` has a task for each target, if those are solved in place of the shared one."""
        self._training, self._chosen = training, task.chosen
        self._separate = [own.chosen for own in separate]
        self.n_rows = task.data.n_rows
        self._features = _features(training, task)
        self._tasks = separate or [task]
        self._columns = training.columns.owners, training.columns.n_columns
        # These stand for the models on the way, until the last one is measured.
        shares = [findings.kernel_shares(own, *self._columns) for own in self._tasks]
        self._importances = np.mean(shares, axis=0)
        shares_a_kernel = not separate and training.classes is None and training.n_targets > 1
        if shares_a_kernel and (small := findings.small_model(task)):
            findings.warn_of_unlike_targets(small)

    def measure_importances(self, model: Model) -> None:
        pairs = zip(self._tasks, parts_of(self._with_features(model)), strict=True)
        shares = [findings.importances(task, part, *self._columns) for task, part in pairs]
        self._importances = np.mean(shares, axis=0)

    def _with_features(self, model: Model) -> Model:
        features = self._features
        if not isinstance(model, SeparateModels):
            return replace(
                model, features=replace(features, link=model.features.link or self._chosen.link)
            )
        parts = [
            replace(part, features=Features(features.names, mapping=own.mapping, link=own.link))
            for part, own in zip(parts_of(model), self._separate, strict=True)
        ]
        return SeparateModels.of(parts, features)

    def _choice(self) -> Choice | None:
        """The shared one, whose notes hold those of separate targets, for a warm start."""
        choice = self._chosen.choice
        if choice is None or not self._separate:
            return choice
        targets = [own.choice._asdict() for own in self._separate if own.choice]
        return choice._replace(notes=choice.notes | {"targets": targets})

    def assign(self, estimator: BaseEstimator, model: Model, progress: Progress) -> None:
        training, chosen = self._training, self._chosen
        problem, choice, trials = chosen.problem, self._choice(), chosen.trials
        names, solved = training.columns.names, [own.problem for own in self._separate or [chosen]]
        intercept = np.concatenate([own.scaling.intercept for own in solved])

        estimator._model = self._with_features(model)
        estimator._choice = None if choice is None else choice._asdict()
        estimator.intercept_ = float(intercept[0]) if training.y.ndim == 1 else intercept
        estimator.alpha_ = (
            np.array([own.alpha for own in solved]) if self._separate else problem.alpha
        )
        estimator.bandwidth_ = problem.bandwidth
        estimator.feature_importances_ = self._importances
        if trials is not None:
            estimator.cv_results_ = {name: np.array(column) for name, column in trials.items()}

        estimator.n_features_in_ = training.columns.n_columns
        estimator.feature_headers_ = training.columns.headers
        estimator.target_headers_ = training.target_headers
        if names is not None:
            estimator.feature_names_in_ = np.array(names, dtype=object)
        elif hasattr(estimator, "feature_names_in_"):
            del estimator.feature_names_in_
        if training.classes is not None:
            estimator.classes_ = training.classes

        estimator.residual_ = progress.residual
        estimator.converged_ = bool(progress.residual <= estimator.tol)
        estimator.n_iter_ = progress.steps
        estimator.n_passes_ = progress.passes
        estimator.history_ = [dict(entry) for entry in progress.history]
