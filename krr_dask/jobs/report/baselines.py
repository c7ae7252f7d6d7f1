"""The panel that puts a score in context: those of a constant and of a linear model."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning

from krr_dask.data.labels import best_class
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of
from krr_dask.jobs.evaluation import Evaluation, score
from krr_dask.jobs.examples import MAX_ENTRIES, Examples
from krr_dask.jobs.model_access import submodels
from krr_dask.jobs.report.errors import NO_TARGETS
from krr_dask.jobs.report.panels import Panel, TextTable

LINEAR_LEVELS = 64  # of a coded category, that get a coefficient each


class _Entry(NamedTuple):
    """A model's predictions, and the number of training rows that it was fitted on."""

    name: str
    predicted: np.ndarray
    n_fitted: int


def baselines_panel(
    model: KernelModel, evaluation: Evaluation, test: Examples, train: Examples | None, is_job: bool
) -> Panel:
    """`train` has the training rows that are at hand. Outside a job, the model supplies them."""
    n_rows = model_of(model).n_rows
    entries = [
        _Entry("This model", evaluation.predicted, n_rows),
        _constant(model, train, len(test.X)),
        _linear(model, train, test.X),
    ]
    rows = []
    for name, predicted, n_fitted in filter(None, entries):
        which = "all" if n_fitted == n_rows else "a random"
        found = score(model, test.y, predicted)
        rows.append((name, f"{found:.4g}", f"{which} {n_fitted:,} training rows"))

    which = "the" if len(test.X) == evaluation.rows else "the same random"
    note = f"Each is scored on {which} {len(test.X):,} evaluated rows."
    if train is None and submodels(model)[0].mapping:
        note += " A saved model of this kind keeps no raw rows to fit other models on."
    elif train is None:
        note += " " + NO_TARGETS.format("a linear model")
    elif not is_job and len(train.X) < n_rows:
        note += f" A saved model keeps the targets of only {len(train.X):,} of its rows."
    header = "", "Accuracy" if is_classifier(model) else "RMSE", "Fitted on"
    return Panel("Against simple models", TextTable(rows, header), note)


def _intercept_is_mean(model: KernelModel) -> bool:
    """Of the targets of all the training rows, as they were given."""
    link = model_of(model).link
    if link and link.is_log.any():
        return False
    return bool(model.fit_intercept) and getattr(model, "class_weight", None) is None


def _constant(model: KernelModel, train: Examples | None, n_test: int) -> _Entry | None:
    if _intercept_is_mean(model):
        n_fitted = model_of(model).n_rows
        value = np.reshape(model.intercept_, (1, -1))
        if is_classifier(model):
            value = best_class(model.classes_, value)
    elif train is None:
        return None
    elif is_classifier(model):
        n_fitted = len(train.y)
        labels, counts = np.unique(train.y, return_counts=True)
        value = labels[[counts.argmax()]]
    else:
        n_fitted = len(train.y)
        value = train.y.mean(axis=0, keepdims=True)
    name = "The commonest class" if is_classifier(model) else "The mean"
    return _Entry(name, value.repeat(n_test, axis=0), n_fitted)


def _coded_features(model: KernelModel) -> list[int]:
    encoding = model_of(model).features.encoding
    if encoding is None:
        return []
    pairs = zip(encoding.features, encoding.spans, strict=True)
    return [span.start for column, span in pairs if column.is_coded]


def _linear(model: KernelModel, train: Examples | None, X: np.ndarray) -> _Entry | None:
    from sklearn.compose import make_column_transformer
    from sklearn.linear_model import LogisticRegression, RidgeCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import OneHotEncoder, StandardScaler

    if train is None:
        return None
    if len(np.unique(train.y, axis=0 if train.y.ndim > 1 else None)) < 2:
        return None
    if X.shape[1] * model_of(model).n_targets > MAX_ENTRIES:
        return None

    codes = _coded_features(model)
    room = MAX_ENTRIES // max(len(X), len(train.y)) // max(len(codes), 1)
    levels = OneHotEncoder(
        handle_unknown="ignore",
        max_categories=max(min(room, LINEAR_LEVELS), 2),
        sparse_output=False,
    )
    numbers = make_column_transformer((levels, codes), remainder=StandardScaler())

    def predictions(estimator: object, y: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings():
            # It would be taken for a warning about the user's model.
            warnings.simplefilter("ignore", ConvergenceWarning)
            linear = make_pipeline(numbers, estimator).fit(train.X.astype(np.float64), y)
        return np.asarray(linear.predict(X.astype(np.float64)))

    if is_classifier(model):
        labels, label_codes = np.unique(train.y, return_inverse=True)
        predicted = labels[predictions(LogisticRegression(max_iter=200), label_codes)]
        return _Entry("A linear model (logistic)", predicted, len(train.y))
    predicted = predictions(RidgeCV(np.logspace(-3, 5, 9)), train.y)
    return _Entry("A linear model (ridge)", predicted, len(train.y))
