"""The losses that a model can minimize, each as a deviance of its fitted values f.

Targets y and fitted values have the shape (rows, targets). Classes are ±1 targets: one for two
classes, and otherwise one for each. A Newton step needs only a loss's pulls and curvatures, and is
then a weighted least-squares solve.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, xlogy

MAX_EXPONENT = 200.0  # beyond which nothing is exponentiated, so that no square overflows
RAREST_CLASS = 1e-12  # the share of a class that has no weight


class Loss(ABC):
    """A fit minimizes Σ weight·deviance + α‖f‖²."""

    name: str
    has_log_link = False

    def __reduce__(self) -> tuple[Callable[[str], Loss], tuple[str]]:
        """There is one of each, also on a worker."""
        return loss_named, (self.name,)

    @abstractmethod
    def deviances(self, y: np.ndarray, f: np.ndarray) -> np.ndarray:
        """Of each row, summed over its targets."""

    @abstractmethod
    def pulls(self, y: np.ndarray, f: np.ndarray) -> np.ndarray:
        """−½ of the deviance's gradient by f."""

    @abstractmethod
    def information(self, f: np.ndarray) -> np.ndarray:
        """Each row's expected curvature. Classes share a bound on theirs, and so one factor."""

    @abstractmethod
    def best_constant(self, mean_y: np.ndarray) -> np.ndarray:
        """The f that suits targets with this weighted mean."""

    def usual_information(self, mean_y: np.ndarray) -> float:
        """That of the best constant. It turns the squared error's alpha into this loss's."""
        return float(self.information(self.best_constant(mean_y)[None])[0])

    def curvatures(self, y: np.ndarray, f: np.ndarray) -> np.ndarray:
        """As `information`, where the targets are known."""
        return self.information(f)

    def bent(self, y: np.ndarray, f: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """½ of the deviance's exact Hessian, times a direction of f."""
        return np.asarray(self.curvatures(y, f)[:, None] * direction)


class SquaredError(Loss):
    """(y − f)²."""

    name = "squared_error"

    def deviances(self, y: np.ndarray, f: np.ndarray) -> np.ndarray:
        return np.asarray(((y - f) ** 2).sum(axis=1))

    def pulls(self, y: np.ndarray, f: np.ndarray) -> np.ndarray:
        return np.asarray(y - f)

    def information(self, f: np.ndarray) -> np.ndarray:
        return np.ones(len(f))

    def best_constant(self, mean_y: np.ndarray) -> np.ndarray:
        return mean_y


class LogLoss(Loss):
    """−2 log p(class). For two classes f is the log odds, and for more p is its softmax."""

    name = "log_loss"

    @staticmethod
    def probabilities(f: np.ndarray) -> np.ndarray:
        """Of the classes that f has a column for."""
        if f.shape[1] == 1:
            return np.asarray(expit(f))
        odds = np.exp(f - f.max(axis=1, keepdims=True))
        return np.asarray(odds / odds.sum(axis=1, keepdims=True))

    def deviances(self, y: np.ndarray, f: np.ndarray) -> np.ndarray:
        if f.shape[1] == 1:
            return np.asarray(2 * np.logaddexp(0, -y * f)[:, 0])
        f = f - f.max(axis=1, keepdims=True)
        return np.asarray(2 * (np.log(np.exp(f).sum(axis=1)) - (f * (y > 0)).sum(axis=1)))

    def pulls(self, y: np.ndarray, f: np.ndarray) -> np.ndarray:
        return np.asarray((y > 0) - self.probabilities(f))

    def information(self, f: np.ndarray) -> np.ndarray:
        p = self.probabilities(f)
        return np.asarray(min(f.shape[1], 2) * (p * (1 - p)).max(axis=1))

    def bent(self, y: np.ndarray, f: np.ndarray, direction: np.ndarray) -> np.ndarray:
        p = self.probabilities(f)
        return np.asarray(p * (direction - (p * direction).sum(axis=1, keepdims=True)))

    def best_constant(self, mean_y: np.ndarray) -> np.ndarray:
        shares = ((1 + mean_y) / 2).clip(RAREST_CLASS, 1 - RAREST_CLASS)
        logs = np.log(shares)
        return np.asarray(logs - (np.log1p(-shares) if len(shares) == 1 else logs.mean()))


@dataclass(frozen=True)
class Tweedie(Loss):
    """For one target with the mean exp(f), and a variance that grows as this `power` of that."""

    name: str
    power: float
    has_log_link = True

    @property
    def allows_zeros(self) -> bool:
        return self.power < 2

    def deviances(self, y: np.ndarray, f: np.ndarray) -> np.ndarray:
        p = self.power
        y = y.astype(np.float64)
        if p == 1:
            halves = xlogy(y, y) - y * f - y + _exp(f)
        elif p == 2:
            halves = f - np.log(y.clip(np.finfo(float).tiny)) + y * _exp(-f) - 1
        else:
            at_best = y ** (2 - p) / ((1 - p) * (2 - p))
            halves = at_best + y * _exp((1 - p) * f) / (p - 1) + _exp((2 - p) * f) / (2 - p)
        return np.asarray(2 * halves[:, 0])

    def pulls(self, y: np.ndarray, f: np.ndarray) -> np.ndarray:
        return np.asarray(y * _exp((1 - self.power) * f) - _exp((2 - self.power) * f))

    def information(self, f: np.ndarray) -> np.ndarray:
        return _exp((2 - self.power) * f[:, 0])

    def curvatures(self, y: np.ndarray, f: np.ndarray) -> np.ndarray:
        return np.asarray(self.information(f) + (self.power - 1) * self.pulls(y, f)[:, 0])

    def best_constant(self, mean_y: np.ndarray) -> np.ndarray:
        return np.asarray(np.log(mean_y))


def _exp(exponents: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(exponents.clip(-MAX_EXPONENT, MAX_EXPONENT), dtype=np.float64))


SQUARED_ERROR = SquaredError()
LOG_LOSS = LogLoss()
POISSON = Tweedie("poisson", 1.0)
TWEEDIE = Tweedie("tweedie", 1.5)
GAMMA = Tweedie("gamma", 2.0)
LOSSES = {loss.name: loss for loss in (SQUARED_ERROR, LOG_LOSS, POISSON, TWEEDIE, GAMMA)}


def loss_named(name: str) -> Loss:
    return LOSSES[name]
