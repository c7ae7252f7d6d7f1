"""The measures by which models are compared, each as a loss of every row.

Targets y and a model's outputs have the same shape. For a regressor, that is (rows, targets). For a
classifier it is (rows, classes): y marks each row's class, and the outputs are probabilities.
"""

from __future__ import annotations

import numpy as np
from sklearn.base import is_classifier

from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of
from krr_dask.jobs.model_access import has_probabilities
from krr_dask.losses import LOSSES, Tweedie

RMSE = "rmse"
ACCURACY = "accuracy"
LOG_LOSS = "log_loss"
DEVIANCES = {f"{name}_deviance": loss for name, loss in LOSSES.items() if isinstance(loss, Tweedie)}
MIN_PROBABILITY = float(np.finfo(np.float64).eps)  # as in scikit-learn


def deviance_of(model: KernelModel) -> str | None:
    """Its name among the scores, if the model has one target and a log link."""
    fitted = model_of(model)
    if fitted.n_targets == 1 and fitted.loss.has_log_link:
        return f"{fitted.loss.name}_deviance"
    return None


def measures_of(model: KernelModel) -> list[str]:
    """The one that suits the model comes first. Every model of its kind has the last."""
    if is_classifier(model):
        return [LOG_LOSS, ACCURACY] if has_probabilities(model) else [ACCURACY]
    deviance = deviance_of(model)
    return [deviance, RMSE] if deviance else [RMSE]


def as_y(model: KernelModel, actual: np.ndarray) -> np.ndarray:
    """From targets or labels. A row whose class the model does not know has no mark."""
    if not is_classifier(model):
        return actual.reshape(len(actual), -1).astype(np.float64)
    classes = model.classes_.tolist()
    columns = {label: column for column, label in enumerate(classes)}
    labels, places = np.unique(actual.ravel(), return_inverse=True)
    codes = np.array([columns.get(label, -1) for label in labels.tolist()], int)
    return np.asarray(codes[places, None] == np.arange(len(classes)))


def row_losses(measure: str, y: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """A deviance is infinite at a row whose target or prediction its loss does not allow."""
    if measure == RMSE:
        return np.asarray(np.mean((y - outputs) ** 2, axis=1))
    if measure == ACCURACY:
        return np.where(y[np.arange(len(y)), outputs.argmax(axis=1)], 0.0, 1.0)
    if measure == LOG_LOSS:
        return np.asarray(-np.log((y * outputs).sum(axis=1).clip(MIN_PROBABILITY)))
    loss = DEVIANCES[measure]
    is_allowed = (y >= 0 if loss.allows_zeros else y > 0).all(axis=1) & (outputs > 0).all(axis=1)
    deviances = np.full(len(y), np.inf)
    deviances[is_allowed] = loss.deviances(y[is_allowed], np.log(outputs[is_allowed]))
    return deviances


def score(measure: str, losses: np.ndarray, weights: np.ndarray) -> float:
    """From the `row_losses`."""
    mean = float(np.average(losses, weights=weights))
    if measure == RMSE:
        return float(np.sqrt(mean))
    if measure == ACCURACY:
        return 1 - mean
    return mean
