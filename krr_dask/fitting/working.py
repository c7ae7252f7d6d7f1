"""Rows as one Newton step sees them, which is as a weighted least-squares problem."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from krr_dask.data.sample import Sample
from krr_dask.learning.units import root_mean_square
from krr_dask.losses import Loss

MIN_INFORMATION = 0.02  # of the constant's, or a row that is sure and wrong would swamp the others


@dataclass(frozen=True, eq=False)
class Working:
    """The units that make the working residuals and their weights about 1."""

    loss: Loss
    intercept: np.ndarray
    y_unit: np.ndarray
    weight_unit: float
    min_information: float

    @classmethod
    def of(cls, loss: Loss, rows: Sample, intercept: np.ndarray) -> Working:
        """From a fair sample."""
        constant = np.broadcast_to(intercept, rows.y.shape)
        information = float(loss.information(constant[:1])[0])
        y_unit = root_mean_square(loss.pulls(rows.y, constant) / information, rows.weights)
        if not loss.has_separate_targets:
            y_unit = np.full(len(y_unit), y_unit.max())
        weight_unit = information * float(rows.weights.mean())
        return cls(loss, intercept, y_unit, weight_unit, MIN_INFORMATION * information)

    def rows(self, rows: Sample, fitted: np.ndarray) -> Sample:
        """With their working residuals as y. For the squared error those are y − fitted."""
        information = self.loss.information(fitted).clip(self.min_information)
        residuals = self.loss.pulls(rows.y, fitted) / information[:, None] / self.y_unit
        return replace(rows, y=residuals, weights=rows.weights * information / self.weight_unit)

    def losses(self, rows: Sample, fitted: np.ndarray) -> np.ndarray:
        """The rows' weighted deviance over the constant's, for each target that has its own."""
        constant = np.broadcast_to(self.intercept, fitted.shape)
        found = self._deviances(rows, fitted)
        whole = self._deviances(rows, constant)
        return np.asarray(found / np.where(whole > 0, whole, np.inf))

    def _deviances(self, rows: Sample, fitted: np.ndarray) -> np.ndarray:
        if self.loss.has_separate_targets:
            return np.asarray(rows.weights @ ((rows.y - fitted) / self.y_unit) ** 2)
        return np.array([rows.weights @ self.loss.deviances(rows.y, fitted)])
