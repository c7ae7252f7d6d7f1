"""The forms in which the targets can be learned: as they are, or as their logarithms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from krr_dask.data.hashing import row_hashes
from krr_dask.data.sample import Sample
from krr_dask.data.survey import Moments
from krr_dask.features.link import Link
from krr_dask.learning.mapped.losses import LeftOutLoss, LogLoss, SquaredError
from krr_dask.uncertainty.probabilities import by_class

MIN_SKEW = 1.0  # from which a logarithm is tried
SHIFT_QUANTILE, SHIFT_SHARE = 0.1, 0.25  # of the positive values, so that none near 0 stands out
# A logarithm tames noise, which more rows do too, and its mean stays approximate with any number.
# So its loss counts for more: by these factors at these powers of ten of the rows.
LOG_HANDICAP = (4.5, 6.0), (1.03, 1.3)
ROWS_FOR_RARE = 4  # that one row outside the commonest class is worth


class Goal(NamedTuple):
    """What the features are learned for."""

    has_classes: bool
    fit_intercept: bool
    n_rows: int
    subset_size: int | None  # if only a subset will be solved with the kernel
    needs_fast_products: bool = False  # for all the rows to be solved in time


def evened(pool: Sample) -> tuple[Sample, float]:
    """With the same mean weight in every class, and the factor on alpha that makes up for that.

    A class's weight moves the odds. It does not make its few rows any more to learn from.
    """
    classes = by_class(pool.y).argmax(axis=1)
    means = (np.bincount(classes, pool.weights) / np.bincount(classes).clip(1))[classes]
    return replace(pool, weights=pool.weights / means), float(
        np.mean(means**2) ** 0.5 / means.mean()
    )


@dataclass(frozen=True, eq=False)
class Target:
    """The pool's targets through a link. Classes have none."""

    pool: Sample
    link: Link | None
    goal: Goal

    @cached_property
    def _fitted(self) -> np.ndarray:
        y = self.pool.y.astype(np.float64)
        return y if self.link is None else self.link.fitted(y)

    @cached_property
    def _centred(self) -> np.ndarray:
        mean = np.average(self._fitted, 0, self.pool.weights)
        return np.asarray(self._fitted - mean * self.goal.fit_intercept)

    @cached_property
    def _unit(self) -> np.ndarray:
        """Classes share one, so that their scores can be compared."""
        largest = np.abs(self._centred).max(axis=0).clip(np.finfo(float).tiny)
        squares = np.average((self._centred / largest) ** 2, 0, self.pool.weights)
        units = np.where(squares > 0, largest * np.sqrt(squares), 1)
        return np.full(len(units), np.sqrt(np.mean(units**2))) if self.goal.has_classes else units

    @property
    def y(self) -> np.ndarray:
        return np.asarray(self._centred / self._unit)

    @property
    def evidence(self) -> float:
        """The rows that the pool is worth."""
        n = len(self.pool)
        if not self.goal.has_classes:
            return n
        return min(n, ROWS_FOR_RARE * float(n - (by_class(self.pool.y) > 0).sum(axis=0).max()))

    @property
    def tie_chance(self) -> float:
        counts, n = np.unique(row_hashes(self.pool.y), return_counts=True)[1], len(self.pool)
        return float(counts @ (counts - 1) / n**2)

    def new_loss(self) -> LeftOutLoss:
        if not self.goal.has_classes:
            return SquaredError()
        return LogLoss(by_class(self.pool.y) > 0, self.pool.weights)

    def unbiased_link(self, rows: np.ndarray, errors: np.ndarray) -> Link:
        """With which the left-out predictions at these rows have the targets' mean."""
        assert self.link is not None
        fitted = self._fitted[rows]
        return self.link.unbiased(fitted, fitted - errors * self._unit, self.pool.weights[rows])

    def loss(self, rows: np.ndarray, errors: np.ndarray) -> float:
        """The left-out squared error in the targets' own units, as a share of their variance."""
        y, predicted = self.pool.y, self._fitted[rows] - errors * self._unit
        if self.link is not None:
            predicted = self.unbiased_link(rows, errors).mean(predicted)
        spread = np.abs(y - y.mean(axis=0)).mean(axis=0).clip(np.finfo(float).tiny)
        is_log = self.link is not None and self.link.is_log.any()
        factor = float(np.interp(np.log10(self.goal.n_rows), *LOG_HANDICAP)) if is_log else 1
        return factor * float(
            self.pool.weights[rows] @ (((y[rows] - predicted) / spread) ** 2).sum(axis=1)
        )


def targets_to_try(pool: Sample, whole: Moments, goal: Goal) -> list[Target]:
    """`whole` describes the targets of all the rows."""
    if goal.has_classes:
        return [Target(pool, None, goal)]
    plain = Target(pool, Link.plain(whole.low >= 0), goal)
    is_log = (whole.low >= 0) & (np.average(plain.y**3, 0, pool.weights) > MIN_SKEW)
    if not (goal.fit_intercept and is_log.any()):
        return [plain]
    shifts = np.zeros(len(is_log))
    for k in np.flatnonzero(is_log):
        shifts[k] = SHIFT_SHARE * np.quantile(pool.y[pool.y[:, k] > 0, k], SHIFT_QUANTILE)
    link = Link(is_log, shifts, np.ones(len(is_log)), whole.low >= 0)
    return [plain, Target(pool, link, goal)]
