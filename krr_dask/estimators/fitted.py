"""The model inside a fitted estimator. Jobs and commands reach it through these functions alone."""

from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from krr_dask.arrays import AnyArray, UserArray
from krr_dask.estimators.queries import as_query
from krr_dask.features.schema import Features
from krr_dask.fitting.choosing.choice import Choice
from krr_dask.fitting.spec import Spec
from krr_dask.kernels.kernel import Kernel
from krr_dask.model.gradients import gradient
from krr_dask.model.model import Model
from krr_dask.model.predicting import predict
from krr_dask.model.prediction import Prediction, side_by_side
from krr_dask.parts.base import Query
from krr_dask.uncertainty.amounts import AmountErrors
from krr_dask.uncertainty.calibrating import blind_deviations, error_scale, target_errors
from krr_dask.uncertainty.calibration import TargetErrors


def is_fitted(estimator: BaseEstimator) -> bool:
    return hasattr(estimator, "_model")


def model_of(estimator: BaseEstimator) -> Model:
    check_is_fitted(estimator)
    model: Model = estimator._model
    # As elsewhere in scikit-learn, a user may assign to `intercept_`.
    return model.with_intercept(estimator.intercept_)


def kernel_of(estimator: BaseEstimator) -> str | Kernel:
    """The kernel that its parameters ask for, fitted or not: "auto" with a bandwidth is "rbf"."""
    spec: Spec = estimator._spec()
    return spec.kernel


def choice_of(estimator: BaseEstimator) -> Choice | None:
    """What learning or a search chose."""
    return Choice(**estimator._choice) if estimator._choice else None


def start_from(estimator: BaseEstimator, earlier: BaseEstimator) -> None:
    """Give it what a warm start needs of another's fit."""
    estimator._model = earlier._model
    estimator._choice = earlier._choice
    estimator.intercept_ = earlier.intercept_


def set_features(estimator: BaseEstimator, features: Features) -> None:
    estimator._model = replace(estimator._model, features=features)


def error_model_of(estimator: BaseEstimator) -> TargetErrors | AmountErrors:
    return target_errors(model_of(estimator), estimator.engine)


def prediction_at(
    estimator: BaseEstimator, X: UserArray, *, with_scale: bool = False, with_gaps: bool = False
) -> Prediction:
    """For X in any container, with its columns matched to the fitted ones.

    A regressor's scale comes with all its blind spots. A classifier asks for those of new gaps
    alone, so that the probabilities of complete rows keep the order of their scores.
    """
    model = model_of(estimator)
    engine = estimator.engine
    rows = as_query(estimator, X)
    query = Query(engine, estimator.precision, keeps=True, columns=model.features.names)
    needs_scale = with_scale and not model.loss.has_log_link  # whose errors follow from the mean
    found = [
        predict(submodel, rows, query, error_scale(submodel, engine) if needs_scale else None)
        for submodel in model.submodels
    ]
    mean = side_by_side([prediction.mean for prediction in found])
    if not (with_scale or with_gaps):
        return Prediction(mean)
    scale = side_by_side([prediction.scale for prediction in found]) if needs_scale else None
    return Prediction(mean, scale, blind_deviations(model, rows, engine, with_ranges=with_scale))


def gradient_at(estimator: BaseEstimator, X: UserArray) -> AnyArray:
    """With shape (rows, columns, targets), and NaN for a column that is not a number."""
    model = model_of(estimator)
    rows = as_query(estimator, X)
    query = Query(estimator.engine, keeps=True, columns=model.features.names)
    by_feature = side_by_side([gradient(submodel, rows, query) for submodel in model.submodels])
    encoding = model.features.encoding
    if not (model.features.is_by_column and encoding):
        return by_feature
    pairs = zip(encoding.features, encoding.spans, strict=True)
    numbers = {column.name: span.start for column, span in pairs if column.kind == "number"}
    headers = estimator.feature_headers_
    factors = np.array([[1.0 if name in numbers else np.nan] for name in headers])
    return by_feature[:, [numbers.get(name, 0) for name in headers]] * factors
