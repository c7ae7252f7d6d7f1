"""Rows as one Newton step sees them, which is as a weighted least-squares problem."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from krr_dask.data.sample import Sample
from krr_dask.learning.units import root_mean_square
from krr_dask.losses import SQUARED_ERROR, Loss

MIN_INFORMATION = 0.02  # of the constant's, or a row that is sure and wrong would swamp the others


@dataclass(frozen=True, eq=False)
class Working:
    """The units that make the working residuals and their weights about 1."""

    loss: Loss
    intercept: np.ndarray
    y_unit: np.ndarray
    weight_unit: float
    min_information: float
    has_separate_targets: bool  # each with a unit and a loss of its own, which classes have not

    @classmethod
    def of(cls, loss: Loss, rows: Sample, intercept: np.ndarray) -> Working:
        """From a fair sample."""
        constant = np.broadcast_to(intercept, rows.y.shape)
        information = float(loss.information(constant[:1])[0])
        y_unit = root_mean_square(loss.pulls(rows.y, constant) / information, rows.weights)
        are_classes = (np.abs(rows.y) == 1).all()
        are_separate = loss is SQUARED_ERROR and not are_classes
        if not are_separate:
            y_unit = np.full(len(y_unit), y_unit.max())
        weight_unit = information * float(rows.weights.mean())
        return cls(
            loss, intercept, y_unit, weight_unit, MIN_INFORMATION * information, are_separate
        )

    def rows(self, rows: Sample, fitted: np.ndarray) -> Sample:
        """With their working residuals as y. For the squared error those are y − fitted."""
        information = self.loss.information(fitted).clip(self.min_information)
        residuals = self.loss.pulls(rows.y, fitted) / information[:, None] / self.y_unit
        return replace(rows, y=residuals, weights=rows.weights * information / self.weight_unit)

    def left_share(self, rows: Sample, fitted: np.ndarray) -> float:
        """The rows' weighted deviance over the constant's, of all the targets together."""
        found, whole = self._with_the_constants(rows, fitted).sum(axis=1)
        return float(found / (whole or np.inf))

    def worst_share(self, rows: Sample, fitted: np.ndarray) -> float:
        """The same of the worst target. If these rows hardly vary in one, that says little."""
        found, whole = self._with_the_constants(rows, fitted)
        return float(np.max(found / np.where(whole > 0, whole, np.inf)))

    def _with_the_constants(self, rows: Sample, fitted: np.ndarray) -> np.ndarray:
        constant = np.broadcast_to(self.intercept, fitted.shape)
        return np.array([self._deviances(rows, fitted), self._deviances(rows, constant)])

    def _deviances(self, rows: Sample, fitted: np.ndarray) -> np.ndarray:
        if self.has_separate_targets:
            return np.asarray(rows.weights @ ((rows.y - fitted) / self.y_unit) ** 2)
        return np.array([rows.weights @ self.loss.deviances(rows.y, fitted)])
