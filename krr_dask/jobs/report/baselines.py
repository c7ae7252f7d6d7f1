"""The panel that puts a score in context: those of a constant and of a linear model."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning

from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of
from krr_dask.jobs.constant import Constant
from krr_dask.jobs.evaluation import Evaluation
from krr_dask.jobs.examples import MAX_ENTRIES, Examples
from krr_dask.jobs.measures import DEVIANCES, as_y, deviance_of, measures_of
from krr_dask.jobs.model_access import submodels
from krr_dask.jobs.report.panels import METRICS, NO_TARGETS, Panel, TextTable
from krr_dask.jobs.scores import new_scores

LINEAR_LEVELS = 64  # of a coded category, that get a coefficient each
# Under a log link, in units of the mean target:
MIN_TARGET = 1e-12
MAX_LOG = 30.0  # of a prediction at a row that is far from all others


class _Entry(NamedTuple):
    """A model's outputs, and the number of training rows that it was fitted on."""

    name: str
    outputs: np.ndarray
    n_fitted: int


def baselines_panel(
    model: KernelModel, evaluation: Evaluation, test: Examples, train: Examples | None, is_job: bool
) -> Panel:
    """`train` has the training rows that are at hand. Outside a job, the model supplies them."""
    n_rows = model_of(model).n_rows
    entries = [
        _Entry("This model", evaluation.outputs, n_rows),
        _constant(model, evaluation.constant, len(test.X)),
        _linear(model, train, test.X),
    ]
    shown = [key for key in evaluation.metrics if key in (*measures_of(model), "auc")]
    rows = []
    for name, outputs, n_fitted in filter(None, entries):
        scores = new_scores(model)
        scores.add(test.y, outputs, test.weights)
        found = scores.metrics()
        cells = [f"{found[key]:.4g}" if key in found else "none" for key in shown]
        which = "all" if n_fitted == n_rows else "a random"
        rows.append((name, *cells, f"{which} {n_fitted:,} training rows"))

    which = "the" if len(test.X) == evaluation.rows else "the same random"
    note = f"Each is scored on {which} {len(test.X):,} evaluated rows."
    if train is None and submodels(model)[0].mapping:
        note += " A saved model of this kind keeps no raw rows to fit other models on."
    elif train is None:
        note += " " + NO_TARGETS.format("a linear model")
    elif not is_job and len(train.X) < n_rows:
        note += f" A saved model keeps the targets of only {len(train.X):,} of its rows."
    header = "", *(METRICS[key] for key in shown), "Fitted on"
    return Panel("Against simple models", TextTable(rows, header), note)


def _constant(model: KernelModel, constant: Constant | None, n_test: int) -> _Entry | None:
    if constant is None:
        return None
    name = "The classes' shares" if is_classifier(model) else "The mean"
    return _Entry(name, np.tile(constant.outputs, (n_test, 1)), constant.n_fitted)


def _coded_features(model: KernelModel) -> list[int]:
    encoding = model_of(model).features.encoding
    if encoding is None:
        return []
    pairs = zip(encoding.features, encoding.spans, strict=True)
    return [span.start for column, span in pairs if column.is_coded]


def _linear(model: KernelModel, train: Examples | None, X: np.ndarray) -> _Entry | None:
    from sklearn.compose import make_column_transformer
    from sklearn.linear_model import LogisticRegression, RidgeCV, TweedieRegressor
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

    known = numbers.fit_transform(train.X.astype(np.float64))
    asked = numbers.transform(X.astype(np.float64))
    weights = train.weights / train.weights.mean()
    y = as_y(model, train.y)

    def fitted(estimator: Any, targets: np.ndarray) -> Any:
        with warnings.catch_warnings():
            # It would be taken for a warning about the user's model.
            warnings.simplefilter("ignore", ConvergenceWarning)
            return estimator.fit(known, targets, sample_weight=weights)

    if is_classifier(model):
        linear = fitted(LogisticRegression(max_iter=200), y.argmax(axis=1))
        probabilities = np.zeros((len(X), y.shape[1]))
        probabilities[:, linear.classes_] = linear.predict_proba(asked)
        return _Entry("A linear model (logistic)", probabilities, len(y))
    if deviance := deviance_of(model):
        # In units of the mean, so that one light penalty suits any target.
        unit = np.average(y[:, 0], weights=weights)
        glm = TweedieRegressor(power=DEVIANCES[deviance].power, link="log", alpha=10 / len(y))
        # Kept targets are rounded, which may take a zero just below.
        linear = fitted(glm, (y[:, 0] / unit).clip(MIN_TARGET))
        logs = (asked @ linear.coef_ + linear.intercept_).clip(-MAX_LOG, MAX_LOG)
        return _Entry("A linear model (log link)", unit * np.exp(logs)[:, None], len(y))
    predicted = fitted(RidgeCV(np.logspace(-3, 5, 9)), y).predict(asked)
    return _Entry("A linear model (ridge)", predicted.reshape(len(X), -1), len(y))
