"""The losses of left-out predictions. Each keeps what it has seen of earlier blocks."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.special import log_softmax

from krr_dask.losses import Loss
from krr_dask.uncertainty.probabilities import by_class

MEMORY = 0.9  # the share of what was seen that outlasts one more block
HUBER = 3.0  # usual errors, beyond which a row pulls no harder
FIRST_SLOPE = 1.0  # of the log odds, by the scores
FIRST_LOG_SLOPE = 0.5  # the same for the logarithm of a mean
MAX_LOG = 12.0  # of a prediction, over the targets' mean
FIRST_CURVATURE = 20.0  # which keeps the first Newton steps short


class LeftOutLoss(ABC):
    """In the units of −2 log likelihood, so that it can be mixed with that."""

    has_observed = False

    @abstractmethod
    def gradient(self, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """By the predictions. Those and y have the shape (rows, targets)."""

    @abstractmethod
    def observe(self, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> None:
        """Take in a block's left-out predictions. The gradient needs at least one."""


class UnscaledSquaredError(LeftOutLoss):
    """Σ weight·‖predicted − y‖², for training that never mixes it with the likelihood."""

    has_observed = True

    def gradient(self, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.asarray(2 * weights[:, None] * (predicted - y))

    def observe(self, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> None:
        """It has nothing to keep."""


class SquaredError(LeftOutLoss):
    """Σ weight·(predicted − y)²/usual, averaged over the targets, with Huber's tails."""

    _usual: np.ndarray

    def gradient(self, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> np.ndarray:
        limit = HUBER * np.sqrt(self._usual / weights[:, None])
        errors = (predicted - y).clip(-limit, limit)
        return np.asarray(2 * weights[:, None] * errors / self._usual / y.shape[1])

    def observe(self, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> None:
        now = weights @ (predicted - y) ** 2 / len(y) + 1e-30
        self._usual = MEMORY * self._usual + (1 - MEMORY) * now if self.has_observed else now
        self.has_observed = True


class LogLoss(LeftOutLoss):
    """−2 Σ weight·log p(class), with p = softmax(slope·scores + offsets).

    Newton steps keep the slope and the offsets fitted.
    """

    def __init__(self, classes: np.ndarray, weights: np.ndarray) -> None:
        """`classes` marks each row's."""
        shares = np.average(classes, 0, weights)
        self._offsets = np.log(shares.clip(1e-9))
        self._slope = FIRST_SLOPE
        self._curvatures = np.full(len(shares) + 1, FIRST_CURVATURE)

    def _misses(self, y: np.ndarray, predicted: np.ndarray) -> tuple[np.ndarray, ...]:
        """The scores, the probabilities, and those less the truth."""
        scores = by_class(predicted)
        p = np.exp(log_softmax(self._slope * scores + self._offsets, axis=1))
        return scores, p, np.where(by_class(y) > 0, p - 1, p)

    def gradient(self, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> np.ndarray:
        _, _, misses = self._misses(y, predicted)
        by_scores = 2 * self._slope * weights[:, None] * misses
        if y.shape[1] == 1:  # two classes share one score, with opposite signs
            return by_scores[:, 1:] - by_scores[:, :1]
        return by_scores

    def observe(self, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> None:
        scores, p, misses = self._misses(y, predicted)
        spread = (p * scores**2).sum(axis=1) - (p * scores).sum(axis=1) ** 2
        now = np.r_[weights @ spread, 2 * weights @ (p * (1 - p))]
        self._curvatures = MEMORY * self._curvatures + now + (1 - MEMORY)
        steps = np.r_[weights @ (misses * scores).sum(axis=1), weights @ misses] / self._curvatures
        self._slope = float(np.clip(self._slope - steps[0], self._slope / 2, 2 * self._slope))
        self._offsets -= steps[1:].clip(-1, 1)
        self.has_observed = True


class Deviance(LeftOutLoss):
    """Σ weight·deviance/dispersion, with the mean exp(offset + slope·prediction).

    Newton steps keep the slope and the offset fitted.
    """

    def __init__(
        self,
        loss: Loss,
        given_targets: Callable[[np.ndarray], np.ndarray],
        y: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        """`y` has the pool's targets as they were given, to which `given_targets` leads back."""
        self._loss = loss
        mean = np.average(y, 0, weights)
        self._given_targets = lambda learned: given_targets(learned) / mean
        self._line = np.array([0.0, FIRST_LOG_SLOPE])
        self._curvatures = FIRST_CURVATURE * np.eye(2)
        self._dispersion = 0.0

    def _fitted(self, predicted: np.ndarray) -> np.ndarray:
        return np.asarray((self._line[0] + self._line[1] * predicted).clip(-MAX_LOG, MAX_LOG))

    def gradient(self, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> np.ndarray:
        pulls = self._loss.pulls(self._given_targets(y), self._fitted(predicted))
        return np.asarray(-2 * self._line[1] * weights[:, None] * pulls / self._dispersion)

    def observe(self, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> None:
        y = self._given_targets(y)
        fitted = self._fitted(predicted)
        now = float(np.mean(weights * self._loss.deviances(y, fitted))) + 1e-30
        self._dispersion += (1 - MEMORY if self.has_observed else 1) * (now - self._dispersion)
        Z = np.c_[np.ones(len(y)), predicted]
        bends = weights * self._loss.curvatures(y, fitted)
        self._curvatures = MEMORY * self._curvatures + (Z.T * bends) @ Z + (1 - MEMORY) * np.eye(2)
        step = np.linalg.solve(
            self._curvatures, (Z.T * weights) @ self._loss.pulls(y, fitted)[:, 0]
        )
        self._line[0] += np.clip(step[0], -1, 1)
        self._line[1] += np.clip(step[1], -self._line[1] / 2, self._line[1])
        self.has_observed = True
