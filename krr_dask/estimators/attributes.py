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
from krr_dask.fitting.plan import Plan
from krr_dask.fitting.prepared import PreparedFit
from krr_dask.model.model import Model
from krr_dask.model.submodel import Submodel
from krr_dask.parts.trend import Trend
from krr_dask.solver.state import Progress

MAX_BOUNDED_FEATURES = 4096  # wider rows are images or embeddings, and not tables with gaps


def _profile(training: TrainingSet, data: Survey) -> dict[str, Any] | None:
    """Only of named columns, which is how tables bring theirs."""
    from krr_dask.features.encoding import Encoding
    from krr_dask.features.profile import MAX_FEATURES, profile_of

    names = training.columns.feature_names
    encoding = training.columns.encoding
    if encoding is None and not 0 < len(names or ()) <= MAX_FEATURES:
        return None
    return profile_of(
        encoding or Encoding.of_numbers(names or ()), data.drawn.X, data.X.low, data.X.high
    )


def _bounds(data: Survey) -> list[Any] | None:
    if data.chunks[0].X.is_sparse or len(data.X.mean) > MAX_BOUNDED_FEATURES:
        return None
    return bounds_of_columns(data.X, data.sample).to_plain()


def _features(training: TrainingSet, fit: PreparedFit) -> Features:
    names = training.columns.feature_names
    encoding = training.columns.encoding
    return Features(
        None if names is None else tuple(names),
        stored_encoding=encoding.to_dict() if encoding else None,
        is_by_column=encoding is not None,
        means=fit.given.X.mean.tolist() if fit.problem.mapping else None,
        profile=_profile(training, fit.given) if names else None,
        stored_bounds=None if encoding else _bounds(fit.given),
    )


class FittedAttributes:
    """Those of one call of `fit`, for its final model or for any on the way."""

    def __init__(
        self, training: TrainingSet, shared: PreparedFit, fits: Sequence[PreparedFit]
    ) -> None:
        """`fits` are those that are solved: the `shared` one, or one for each target."""
        self._training = training
        self._shared = shared
        self._fits = fits
        self.n_rows = shared.data.n_rows
        self._features = _features(training, shared)
        self._columns = training.columns.owners, training.columns.n_columns
        # These stand for the models on the way, until the last one is measured.
        shares = [findings.kernel_shares(fit, *self._columns) for fit in fits]
        self._importances = np.mean(shares, axis=0)
        if len(fits) == 1 and training.classes is None:
            findings.warn_of_unlike_targets(shared)

    def measure_importances(self, submodels: Sequence[Submodel]) -> None:
        pairs = zip(self._fits, submodels, strict=True)
        shares = [findings.importances(fit, submodel, *self._columns) for fit, submodel in pairs]
        self._importances = np.mean(shares, axis=0)

    def _choice(self) -> Choice | None:
        """The shared one, whose notes hold those of separate targets, for a warm start."""
        choice = self._shared.chosen.choice
        if choice is None or len(self._fits) == 1:
            return choice
        targets = [fit.chosen.choice._asdict() for fit in self._fits if fit.chosen.choice]
        return choice._replace(notes=choice.notes | {"targets": targets})

    def _plan(self, model: Model) -> Plan:
        """With the sizes that the fit has come to."""
        plan = replace(self._shared.plan, is_whole=not model.is_subset, n_kernels=len(self._fits))
        plan = replace(plan, loss=model.loss.name)
        if model.is_subset:
            plan = replace(plan, parts=list(map(str, model.submodels[0].parts)))
        else:
            plan = replace(plan, has_trend=any(each.part(Trend) for each in model.submodels))
        if self._shared.plan.is_whole and model.is_subset:
            return replace(plan, reason="an unfinished solve of all the rows is still the worse")
        return plan

    def assign(
        self, estimator: BaseEstimator, submodels: Sequence[Submodel], progress: Progress
    ) -> None:
        training = self._training
        chosen = self._shared.chosen
        choice = self._choice()
        model = Model(submodels, self._features)
        names = training.columns.names
        alphas = [fit.problem.alpha for fit in self._fits]

        # The choice and the plan are plain values, so that a pickle names none of our classes.
        estimator._model = model
        estimator._choice = None if choice is None else choice._asdict()
        estimator._plan = self._plan(model).to_plain()
        intercept = model.intercept
        estimator.intercept_ = float(intercept[0]) if training.y.ndim == 1 else intercept
        estimator.alpha_ = alphas[0] if len(alphas) == 1 else np.array(alphas)
        estimator.bandwidth_ = chosen.problem.bandwidth
        estimator.feature_importances_ = self._importances
        if chosen.trials is not None:
            estimator.cv_results_ = {name: np.array(each) for name, each in chosen.trials.items()}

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
        estimator.converged_ = not model.is_subset and bool(progress.residual <= estimator.tol)
        estimator.n_iter_ = progress.steps
        estimator.n_passes_ = progress.passes
        estimator.history_ = [dict(entry) for entry in progress.history]
