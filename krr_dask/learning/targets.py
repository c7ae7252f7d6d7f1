"""The forms in which the targets can be learned: as they are, or as their logarithms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from krr_dask.data.hashing import row_hashes
from krr_dask.data.sample import Sample
from krr_dask.data.survey import Survey
from krr_dask.features.link import Link
from krr_dask.learning.losses import Deviance, LeftOutLoss, LogLoss, SquaredError
from krr_dask.learning.request import Request
from krr_dask.uncertainty.probabilities import by_class

MIN_SKEW = 1.0  # from which a logarithm is tried
# Before it, a share of a low quantile of the positive values is added, so none near 0 stands out.
SHIFT_QUANTILE = 0.1
SHIFT_SHARE = 0.25
# A logarithm tames noise, which more rows do too, and its mean stays approximate with any number.
# So its loss counts for more: by these factors at these powers of ten of the rows.
LOG_HANDICAP = (4.5, 6.0), (1.03, 1.3)
LEAST_PREDICTION = 1e-3  # of the mean, for a deviance
ROWS_FOR_RARE = 4  # that one row outside the commonest class is worth


def evened(pool: Sample) -> tuple[Sample, float]:
    """With the same mean weight in every class, and the factor on alpha that makes up for that.

    A class's weight moves the odds. It does not make its few rows any more to learn from.
    """
    classes = by_class(pool.y).argmax(axis=1)
    means = (np.bincount(classes, pool.weights) / np.bincount(classes).clip(1))[classes]
    alpha_factor = float(np.mean(means**2) ** 0.5 / means.mean())
    return replace(pool, weights=pool.weights / means), alpha_factor


@dataclass(frozen=True, eq=False)
class Target:
    """The pool's targets through a link, if there is one."""

    pool: Sample
    request: Request
    link: Link | None = None
    handicap: float = 1.0  # a factor on its loss

    @cached_property
    def _fitted(self) -> np.ndarray:
        y = self.pool.y.astype(np.float64)
        return y if self.link is None else self.link.fitted(y)

    @cached_property
    def _centred(self) -> np.ndarray:
        if not self.request.fit_intercept:
            return self._fitted
        return np.asarray(self._fitted - np.average(self._fitted, 0, self.pool.weights))

    @cached_property
    def _unit(self) -> np.ndarray:
        """Classes share one, so that their scores can be compared."""
        largest = np.abs(self._centred).max(axis=0).clip(np.finfo(float).tiny)
        squares = np.average((self._centred / largest) ** 2, 0, self.pool.weights)
        units = np.where(squares > 0, largest * np.sqrt(squares), 1)
        if self.request.has_classes:
            return np.full(len(units), np.sqrt(np.mean(units**2)))
        return units

    @property
    def y(self) -> np.ndarray:
        return np.asarray(self._centred / self._unit)

    @property
    def evidence(self) -> float:
        """The rows that the pool is worth."""
        n = len(self.pool)
        if not self.request.has_classes:
            return n
        n_commonest = (by_class(self.pool.y) > 0).sum(axis=0).max()
        return min(n, ROWS_FOR_RARE * float(n - n_commonest))

    @property
    def tie_chance(self) -> float:
        _, counts = np.unique(row_hashes(self.pool.y), return_counts=True)
        return float(counts @ (counts - 1) / len(self.pool) ** 2)

    def new_loss(self) -> LeftOutLoss:
        if self.request.loss.has_log_link:
            return Deviance(self.request.loss, self._given_targets, self.pool.y, self.pool.weights)
        if not self.request.has_classes:
            return SquaredError()
        return LogLoss(by_class(self.pool.y) > 0, self.pool.weights)

    def _given_targets(self, y: np.ndarray) -> np.ndarray:
        """Back from `y`."""
        fitted = y * self._unit + (self._fitted[0] - self._centred[0])
        return np.asarray((fitted if self.link is None else self.link.quantile(fitted)).clip(0))

    def unbiased_link(self, rows: np.ndarray, errors: np.ndarray) -> Link:
        """With which the left-out predictions at these rows have the targets' mean."""
        assert self.link is not None
        y = self.pool.y[rows]
        weights = self.pool.weights[rows]
        predicted = self._fitted[rows] - errors * self._unit
        return self.link.adding_up(np.average(y, 0, weights), y, predicted, weights)

    def losses(self, rows: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Each row's left-out loss: a log link's deviance, or a squared error over the spread."""
        y = self.pool.y
        predicted = self._fitted[rows] - errors * self._unit
        if self.link is not None:
            predicted = self.unbiased_link(rows, errors).mean(predicted)
        if self.request.loss.has_log_link:
            least = LEAST_PREDICTION * np.average(y, 0, self.pool.weights)
            deviances = self.request.loss.deviances(y[rows], np.log(predicted.clip(least)))
            return np.asarray(self.pool.weights[rows] * deviances)
        spread = np.abs(y - y.mean(axis=0)).mean(axis=0).clip(np.finfo(float).tiny)
        squares = (((y[rows] - predicted) / spread) ** 2).sum(axis=1)
        return np.asarray(self.handicap * self.pool.weights[rows] * squares)


def targets_to_try(pool: Sample, data: Survey, request: Request, has_link: bool) -> list[Target]:
    """The targets as they are, and then, if some are skewed, with the logarithms of those."""
    if request.has_classes or not has_link:
        return [Target(pool, request)]
    is_floored = data.y.low >= 0
    plain = Target(pool, request, Link.plain(is_floored))
    is_log = is_floored & (np.average(plain.y**3, 0, pool.weights) > MIN_SKEW)
    if not (request.fit_intercept and is_log.any()):
        return [plain]
    shifts = np.zeros(len(is_log))
    for k in np.flatnonzero(is_log):
        shifts[k] = SHIFT_SHARE * np.quantile(pool.y[pool.y[:, k] > 0, k], SHIFT_QUANTILE)
    link = Link(is_log, shifts, np.ones(len(is_log)), is_floored)
    handicap = float(np.interp(np.log10(data.n_used), *LOG_HANDICAP))
    return [plain, Target(pool, request, link, handicap)]
