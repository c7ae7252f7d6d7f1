"""The figures that put a score in context: simple models' scores, and checks of uncertainty."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning

from krr_dask.data.containers import named
from krr_dask.data.labels import best_class
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import error_model_of, model_of, prediction_at
from krr_dask.jobs.examples import MAX_ENTRIES, Examples

CHECKED_ROWS = 2_000  # each costs a solve on its neighbours, or a second prediction
LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
BINS = 10
LINEAR_LEVELS = 64  # of a coded category, that get a coefficient each


class Baseline(NamedTuple):
    """A simple model's predictions, and the number of training rows that it was fitted on."""

    name: str
    predicted: np.ndarray
    n_fitted: int


class Reliability(NamedTuple):
    """For each bin of probabilities: their mean, the share that came true, and their number."""

    stated: np.ndarray
    observed: np.ndarray
    counts: np.ndarray
    log_loss: float
    n_unknown: int  # rows that are left out, because the model does not know their class


def _constant(model: KernelModel, train: Examples | None, count: int) -> list[Baseline]:
    has_labels = is_classifier(model)
    link = model_of(model).features.link
    is_mean = model.fit_intercept and not (link and link.is_log.any())
    if is_mean and getattr(model, "class_weight", None) is None:
        value, n = np.reshape(model.intercept_, (1, -1)), model_of(model).n_rows
        value = best_class(model.classes_, value) if has_labels else value
    elif train is None:
        return []
    elif has_labels:
        labels, counts = np.unique(train.y, return_counts=True)
        value, n = labels[[counts.argmax()]], len(train.y)
    else:
        value, n = train.y.mean(axis=0, keepdims=True), len(train.y)
    return [
        Baseline("The commonest class" if has_labels else "The mean", value.repeat(count, 0), n)
    ]


def _coded_features(model: KernelModel) -> list[int]:
    if (encoding := model_of(model).features.encoding) is None:
        return []
    pairs = zip(encoding.features, encoding.spans, strict=True)
    return [span.start for column, span in pairs if column.is_coded]


def _linear(model: KernelModel, train: Examples, X: np.ndarray) -> list[Baseline]:
    from sklearn.compose import make_column_transformer
    from sklearn.linear_model import LogisticRegression, RidgeCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import OneHotEncoder, StandardScaler

    if len(np.unique(train.y, axis=0 if train.y.ndim > 1 else None)) < 2:
        return []
    if X.shape[1] * model_of(model).n_targets > MAX_ENTRIES:
        return []
    y, codes = train.y, _coded_features(model)
    room = MAX_ENTRIES // max(len(X), len(y)) // max(len(codes), 1)
    levels = OneHotEncoder(
        handle_unknown="ignore",
        max_categories=max(min(room, LINEAR_LEVELS), 2),
        sparse_output=False,
    )
    numbers = make_column_transformer((levels, codes), remainder=StandardScaler())
    if has_labels := is_classifier(model):
        labels, y = np.unique(y, return_inverse=True)
    last = LogisticRegression(max_iter=200) if has_labels else RidgeCV(np.logspace(-3, 5, 9))
    with warnings.catch_warnings():
        # It would be taken for a warning about the user's model.
        warnings.simplefilter("ignore", ConvergenceWarning)
        linear = make_pipeline(numbers, last).fit(train.X.astype(np.float64), y)
    predicted = linear.predict(X.astype(np.float64))
    if has_labels:
        return [Baseline("A linear model (logistic)", labels[predicted], len(y))]
    return [Baseline("A linear model (ridge)", predicted, len(y))]


def baselines(model: KernelModel, train: Examples | None, X: np.ndarray) -> list[Baseline]:
    """The constant and the linear model at X, where the training rows at hand allow them."""
    return _constant(model, train, len(X)) + (_linear(model, train, X) if train else [])


def score(model: KernelModel, actual: np.ndarray, predicted: np.ndarray) -> float:
    """The accuracy of a classifier, or else the RMSE."""
    if is_classifier(model):
        return float(np.mean(actual.ravel() == predicted))
    errors = actual.ravel().astype(np.float64) - predicted.ravel()
    return float(np.sqrt(np.mean(errors**2)))


def coverage(model: KernelModel, test: Examples) -> dict[float, float]:
    """The share of targets in their intervals, at each level that the model's rows allow."""
    errors, names = error_model_of(model), model_of(model).features.names
    prediction = prediction_at(model, named(test.X[:CHECKED_ROWS], names), with_scale=True)
    actual, shares = test.y[:CHECKED_ROWS].reshape(prediction.mean.shape), {}
    for level in (level for level in LEVELS if level <= errors.most_coverage):
        ends = errors.bounds(prediction, level)
        shares[level] = float(np.mean((ends[:, 0] <= actual) & (actual <= ends[:, 1])))
    return shares


def reliability(model: KernelModel, test: Examples) -> Reliability | None:
    """Of the second class if there are two, and otherwise of each row's predicted class."""
    is_true = test.y[:CHECKED_ROWS].reshape(-1, 1) == model.classes_
    if not (is_known := is_true.any(axis=1)).any():
        return None
    X = named(test.X[:CHECKED_ROWS][is_known], model_of(model).features.names)
    p, is_true = np.asarray(model.predict_proba(X)), is_true[is_known]
    chosen = np.arange(len(p)), 1 if p.shape[1] == 2 else p.argmax(axis=1)
    bins = np.unique((p[chosen] * BINS).astype(int).clip(max=BINS - 1), return_inverse=True)[1]
    counts = np.bincount(bins)
    stated, observed = (np.bincount(bins, values[chosen]) / counts for values in (p, is_true))
    loss = -np.log(p[is_true].clip(np.finfo(float).eps)).mean()
    return Reliability(stated, observed, counts, float(loss), int((~is_known).sum()))
