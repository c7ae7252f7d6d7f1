"""The model inside a fitted estimator. Jobs and commands reach it through these functions alone."""

from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.estimators.queries import as_query
from krr_dask.features.schema import Features
from krr_dask.fitting.choosing.choice import Choice
from krr_dask.model import gradients, predicting
from krr_dask.model.prediction import Prediction, Query
from krr_dask.model.separate import Model, SeparateErrors, parts_of, side_by_side
from krr_dask.uncertainty import calibrating as uncertainty
from krr_dask.uncertainty.calibration import ErrorModel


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


def start_from(estimator: BaseEstimator, earlier: BaseEstimator) -> None:
    """Give it what a warm start needs of another's fit."""
    estimator._model, estimator._choice = earlier._model, getattr(earlier, "_choice", None)
    estimator.intercept_ = earlier.intercept_


def set_features(estimator: BaseEstimator, features: Features) -> None:
    estimator._model = replace(estimator._model, features=features)


def error_model_of(estimator: BaseEstimator) -> ErrorModel | SeparateErrors:
    parts = parts_of(model_of(estimator))
    models = [uncertainty.error_model(part, estimator.engine) for part in parts]
    return models[0] if len(models) == 1 else SeparateErrors(models)


def prediction_at(
    estimator: BaseEstimator, X: UserArray, *, with_scale: bool = False, with_gaps: bool = False
) -> Prediction:
    """For X in any container, with its columns matched to the fitted ones.

    A regressor's scale comes with all its blind spots. A classifier asks for those of new gaps
    alone, so that the probabilities of complete rows keep the order of their scores.
    """
    model = model_of(estimator)
    parts, engine = parts_of(model), estimator.engine
    rules = [uncertainty.error_model(part, engine).rule if with_scale else None for part in parts]
    rows, query, found = as_query(estimator, X), Query(engine, estimator.precision, keeps=True), []
    for part, rule in zip(parts, rules, strict=True):
        found.append(predicting.predict(part, rows, query, rule))
    mean = side_by_side([own.mean for own in found])
    scale = side_by_side([own.scale for own in found]) if with_scale else None
    if not (with_scale or with_gaps):
        return Prediction(mean)
    blind = uncertainty.blind_deviations(model, rows, engine, with_ranges=with_scale)
    return Prediction(mean, scale, blind)


def gradient_at(estimator: BaseEstimator, X: UserArray) -> AnyArray:
    """With shape (rows, columns, targets), and NaN for a column that is not a number."""
    model, rows = model_of(estimator), as_query(estimator, X)
    query = Query(estimator.engine, keeps=True)
    slopes = side_by_side([gradients.gradient(part, rows, query) for part in parts_of(model)])
    if not (model.features.is_by_column and (encoding := model.features.encoding)):
        return slopes
    pairs = zip(encoding.features, encoding.spans, strict=True)
    numbers = {column.name: span.start for column, span in pairs if column.kind == "number"}
    headers = estimator.feature_headers_
    factors = np.array([[1.0 if name in numbers else np.nan] for name in headers])
    return slopes[:, [numbers.get(name, 0) for name in headers]] * factors
