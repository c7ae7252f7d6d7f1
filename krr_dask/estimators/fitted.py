"""The model inside a fitted estimator. Jobs and commands reach it through these functions alone."""

from dataclasses import replace

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from krr_dask.arrays import UserArray
from krr_dask.estimators.queries import as_query
from krr_dask.features.schema import Features
from krr_dask.fitting.choosing.choice import Choice
from krr_dask.model import predicting, uncertainty
from krr_dask.model.calibration import ErrorModel
from krr_dask.model.prediction import Prediction, Query
from krr_dask.model.separate import Model, SeparateErrors, parts_of, side_by_side


def is_fitted(estimator: BaseEstimator) -> bool:
    return hasattr(estimator, "_model")


def model_of(estimator: BaseEstimator) -> Model:
    check_is_fitted(estimator)
    # As elsewhere in scikit-learn, a user may assign to `intercept_`.
    return replace(estimator._model, intercept=estimator.intercept_)


def choice_of(estimator: BaseEstimator) -> Choice | None:
    """What learning or a search chose."""
    stored = getattr(estimator, "_choice", None)
    return Choice(**stored) if stored else None


def set_features(estimator: BaseEstimator, features: Features) -> None:
    estimator._model = replace(estimator._model, features=features)


def error_model_of(estimator: BaseEstimator) -> ErrorModel | SeparateErrors:
    parts = parts_of(model_of(estimator))
    models = [uncertainty.error_model(part, estimator.engine) for part in parts]
    return models[0] if len(models) == 1 else SeparateErrors(models)


def prediction_at(
    estimator: BaseEstimator, X: UserArray, *, with_scale: bool = False
) -> Prediction:
    """For X in any container, with its columns matched to the fitted ones."""
    parts, engine = parts_of(model_of(estimator)), estimator.engine
    rules = [uncertainty.error_model(part, engine).rule if with_scale else None for part in parts]
    rows, query, found = as_query(estimator, X), Query(engine, estimator.precision, keeps=True), []
    for part, rule in zip(parts, rules, strict=True):
        found.append(predicting.predict(part, rows, query, rule))
    means, scales = zip(*found, strict=True)
    return Prediction(side_by_side(means), side_by_side(scales) if with_scale else None)
