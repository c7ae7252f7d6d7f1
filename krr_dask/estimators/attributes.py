"""Setting an estimator's fitted attributes."""

from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator

from krr_dask.estimators.training_set import TrainingSet
from krr_dask.features.schema import Features
from krr_dask.fitting import findings
from krr_dask.fitting.task import Task
from krr_dask.model.fitted import FittedModel
from krr_dask.solver.state import Progress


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
    )


class FittedAttributes:
    """Those of one fit, for its final model or for any on the way."""

    def __init__(self, training: TrainingSet, task: Task) -> None:
        self._training, self._chosen = training, task.chosen
        self.n_rows = task.data.n_rows
        self._features, small = _features(training, task), findings.small_model(task)
        columns = training.columns
        self._importances = findings.importances(task, small, columns.owners, columns.n_columns)
        if small is not None and training.classes is None:
            findings.warn_of_unlike_targets(small)

    def assign(self, estimator: BaseEstimator, model: FittedModel, progress: Progress) -> None:
        training, chosen = self._training, self._chosen
        problem, choice, trials = chosen.problem, chosen.choice, chosen.trials
        names, intercept = training.columns.names, problem.scaling.intercept

        features = replace(self._features, link=model.features.link or chosen.link)
        estimator._model = replace(model, features=features)
        estimator._choice = None if choice is None else choice._asdict()
        estimator.intercept_ = float(intercept[0]) if training.y.ndim == 1 else intercept
        estimator.alpha_ = problem.alpha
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
