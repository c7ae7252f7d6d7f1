"""The scores of a stream of rows. Each batch is reduced to a few numbers as it passes."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from krr_dask.data.survey import Moments
from krr_dask.estimators.base import KernelModel
from krr_dask.jobs.arrays import are_whole
from krr_dask.jobs.measures import (
    ACCURACY,
    LOG_LOSS,
    MIN_PROBABILITY,
    RMSE,
    as_y,
    deviance_of,
    row_losses,
    score,
)
from krr_dask.jobs.model_access import has_probabilities
from krr_dask.jobs.ranking import Ranking
from krr_dask.model import scoring

Confusion = Counter[tuple[Any, Any]]  # by actual and predicted class


class _Deviance:
    """A model's mean deviance, and that of the best constant, which is known only at the end.

    Any constant's exceeds the best one's by its deviance at the mean target. So one that is near
    stands in for it while the rows pass.
    """

    def __init__(self, name: str, stand_in: float) -> None:
        self._name = name
        self._stand_in = np.full((1, 1), stand_in)
        self._total = 0.0
        self._stand_ins_total = 0.0

    def add(self, y: np.ndarray, outputs: np.ndarray, weights: np.ndarray) -> None:
        self._total += float(weights @ row_losses(self._name, y, outputs))
        constant = np.broadcast_to(self._stand_in, y.shape)
        self._stand_ins_total += float(weights @ row_losses(self._name, y, constant))

    def metrics(self, moments: Moments) -> dict[str, float]:
        """`moments` are those of the targets and the errors."""
        if not np.isfinite(self._total):
            return {}
        deviance = self._total / moments.weight
        mean_y, mean_error = moments.mean
        found = {self._name: deviance}
        if moments.variance[0] > 0:
            excess = row_losses(self._name, np.full((1, 1), mean_y), self._stand_in)[0]
            constants = self._stand_ins_total / moments.weight - excess
            found["deviance_explained"] = float(1 - deviance / constants)
        if mean_y > 0:
            found["predicted_over_actual"] = float(1 - mean_error / mean_y)
        return found


class NumberScores:
    """Of a regressor. Every weight is positive."""

    def __init__(self, model: KernelModel) -> None:
        self.n_rows = 0
        self._deviance_name = deviance_of(model)
        self._deviance: _Deviance | None = None
        self._moments: Moments | None = None
        self._absolute_error = 0.0

    def add(self, actual: np.ndarray, outputs: np.ndarray, weights: np.ndarray) -> None:
        columns = scoring.targets_and_errors(actual, outputs, self.n_rows)
        y, errors = np.hsplit(columns.astype(np.float64), 2)
        moments = Moments.of(columns, weights)
        self._moments = self._moments + moments if self._moments else moments
        self._absolute_error += float(weights @ np.abs(errors).mean(axis=1))
        self.n_rows += len(actual)
        if self._deviance_name:
            self._deviance = self._deviance or _Deviance(self._deviance_name, np.median(outputs))
            self._deviance.add(y, outputs, weights)

    def metrics(self) -> dict[str, float]:
        """Without those that these rows leave undefined."""
        assert self._moments is not None
        found = self._deviance.metrics(self._moments) if self._deviance else {}
        r2, squared_error = scoring.explained(self._moments)
        mae = self._absolute_error / self._moments.weight
        return found | {RMSE: squared_error**0.5, "mae": mae, "r2": r2}

    def warning(self) -> str | None:
        if self._deviance_name is None or self._deviance_name in self.metrics():
            return None
        assert self._moments is not None
        name = self._deviance_name.replace("_", " ")
        return f"There is no {name} for targets as low as {self._moments.low[0]:g}."


class ClassScores:
    """Of a classifier. Every weight is positive.

    A row whose class the model does not know is misclassified, and has no part in the log loss.
    """

    def __init__(self, model: KernelModel) -> None:
        self.n_rows = 0
        self.class_rows: Counter[Any] = Counter()  # by actual class, without their weights
        self.ranking = Ranking(len(model.classes_)) if has_probabilities(model) else None
        self._model = model
        self._confusion: Confusion = Counter()  # of the weights
        self._known_weights = np.zeros(len(model.classes_))
        self._weight = 0.0
        self._correct_weight = 0.0
        self._log_loss = 0.0

    def add(self, actual: np.ndarray, outputs: np.ndarray, weights: np.ndarray) -> None:
        actual = _like_classes(actual.ravel(), self._model.classes_)
        predicted = self._model.classes_[outputs.argmax(axis=1)]
        is_correct = scoring.matches(actual, predicted, self.n_rows)[:, 0]
        self._correct_weight += float(weights[is_correct].sum())
        self._weight += float(weights.sum())
        self.n_rows += len(actual)
        self._count(actual, outputs.argmax(axis=1), weights)

        y = as_y(self._model, actual)
        self._known_weights += weights @ y
        if self.ranking:
            self.ranking.add(y, outputs, weights)
            is_known = y.any(axis=1)
            self._log_loss += float(weights[is_known] @ row_losses(LOG_LOSS, y, outputs)[is_known])

    def _count(self, actual: np.ndarray, predicted_codes: np.ndarray, weights: np.ndarray) -> None:
        classes = self._model.classes_.tolist()
        distinct, codes, counts = np.unique(actual, return_inverse=True, return_counts=True)
        labels = distinct.tolist()
        self.class_rows.update(dict(zip(labels, counts.tolist(), strict=True)))
        pairs, places = np.unique(codes * len(classes) + predicted_codes, return_inverse=True)
        for pair, weight in zip(pairs.tolist(), np.bincount(places, weights).tolist(), strict=True):
            code, predicted_code = divmod(pair, len(classes))
            self._confusion[labels[code], classes[predicted_code]] += weight

    def confusion(self) -> Confusion:
        """In rows of the mean weight."""
        scale = self.n_rows / self._weight
        return Counter({pair: scale * weight for pair, weight in self._confusion.items()})

    @property
    def _has_log_loss(self) -> bool:
        return self.ranking is not None and bool(self._known_weights.any())

    def metrics(self) -> dict[str, float]:
        """Without those that the model or these rows leave undefined."""
        found = {}
        if self._has_log_loss:
            found[LOG_LOSS] = self._log_loss / float(self._known_weights.sum())
        if self.ranking and (columns := self.ranking.classes()):
            found["auc"] = float(np.mean([self.ranking.auc(column) for column in columns]))
        return found | {ACCURACY: self._correct_weight / self._weight}

    def baselines(self, shares: np.ndarray) -> dict[str, float]:
        """The scores of giving every row these probabilities."""
        found = {}
        if self._has_log_loss:
            losses = -np.log(shares.clip(MIN_PROBABILITY))  # of a row of each class
            found["baseline_log_loss"] = score(LOG_LOSS, losses, self._known_weights)
        found["baseline_accuracy"] = float(self._known_weights[shares.argmax()] / self._weight)
        return found

    def warning(self) -> str | None:
        n_unknown = self.n_rows - sum(self.class_rows[c] for c in self._model.classes_.tolist())
        if not (n_unknown and self.ranking):
            return None
        return (
            f"The model does not know the class of {n_unknown:,} of the {self.n_rows:,} rows. They "
            "count as misclassified, and are left out of the log loss."
        )


def _like_classes(labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Tables and datasets hold whole numbers as floats."""
    if labels.dtype.kind == "f" and classes.dtype.kind in "iu" and are_whole(labels):
        return labels.astype(np.int64)
    return labels


def new_scores(model: KernelModel) -> NumberScores | ClassScores:
    return ClassScores(model) if is_classifier(model) else NumberScores(model)
