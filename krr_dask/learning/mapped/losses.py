"""The losses of left-out predictions. Each keeps what it has seen of earlier blocks."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import log_softmax

from krr_dask.uncertainty.probabilities import by_class

MEMORY = 0.9
HUBER = 3.0  # usual errors, beyond which a row pulls no harder
FIRST_SLOPE, LINK_RIDGE = 1.0, 20.0


class LeftOutLoss(ABC):
    """In the units of −2 log likelihood, so that it can be mixed with that."""

    has_observed = False

    @abstractmethod
    def __call__(self, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Its slopes by the predictions."""

    @abstractmethod
    def observe(self, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> None: ...


class SquaredError(LeftOutLoss):
    """For each target, as a multiple of its usual size."""

    _usual: np.ndarray

    def __call__(self, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> np.ndarray:
        most = HUBER * np.sqrt(self._usual / weights[:, None])
        errors = (predicted - y).clip(-most, most)
        return np.asarray(2 * weights[:, None] * errors / self._usual / y.shape[1])

    def observe(self, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> None:
        now = weights @ (predicted - y) ** 2 / len(y) + 1e-30
        self._usual = MEMORY * self._usual + (1 - MEMORY) * now if self.has_observed else now
        self.has_observed = True


class LogLoss(LeftOutLoss):
    """Of the softmax of slope·scores + offsets, which Newton steps keep fitted."""

    def __init__(self, classes: np.ndarray, weights: np.ndarray) -> None:
        """`classes` marks each row's."""
        shares = np.average(classes, 0, weights)
        self._offsets, self._slope = np.log(shares.clip(1e-9)), FIRST_SLOPE
        self._curvatures = np.full(len(shares) + 1, LINK_RIDGE)

    def _misses(self, y: np.ndarray, predicted: np.ndarray) -> tuple[np.ndarray, ...]:
        """The scores, the probabilities, and those less the truth."""
        y, predicted = by_class(y), by_class(predicted)
        p = np.exp(log_softmax(self._slope * predicted + self._offsets, axis=1))
        return predicted, p, p - (y > 0)

    def __call__(self, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> np.ndarray:
        slopes = 2 * self._slope * weights[:, None] * self._misses(y, predicted)[2]
        return slopes[:, 1:] - slopes[:, :1] if y.shape[1] == 1 else slopes

    def observe(self, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> None:
        scores, p, misses = self._misses(y, predicted)
        spread = (p * scores**2).sum(axis=1) - (p * scores).sum(axis=1) ** 2
        now = np.r_[weights @ spread, 2 * weights @ (p * (1 - p))]
        self._curvatures = MEMORY * self._curvatures + now + (1 - MEMORY)
        steps = np.r_[weights @ (misses * scores).sum(axis=1), weights @ misses] / self._curvatures
        self._slope = float(np.clip(self._slope - steps[0], self._slope / 2, 2 * self._slope))
        self._offsets -= steps[1:].clip(-1, 1)
        self.has_observed = True
