"""How much the terms and the leaves each count, by what they make of the held-out rows."""

from __future__ import annotations

import numpy as np
from scipy.optimize import lsq_linear, minimize

from krr_dask.fitting.budgeted.attempt import OF_LEAVES, OF_TERMS
from krr_dask.fitting.budgeted.run import Run
from krr_dask.losses import SQUARED_ERROR

CLIP = 4.0  # deviations of the errors, beyond which a row counts for less
MAX_SHARE = 1.25
MAX_NEWTON_SHARE = 2.0  # since a Newton step from the trend often falls short
CLEAR_DEVIATIONS = 2.0
PART_COST = 0.002  # of the loss, that a part must save to be worth its room and its time


class Blend:
    """Both were fitted to what the trend leaves. All the targets have the same shares."""

    def __init__(self, run: Run) -> None:
        self._order = run.order
        self.of_trend = run.fitted(run.order.held_out)
        self._rows = run.order.working.rows(run.order.held_out, self.of_trend)
        self._of_terms = run.attempt.sums[:, :, OF_TERMS]
        self._of_leaves = run.attempt.sums[:, :, OF_LEAVES]
        shares = self._all_or_none() if run.attempt.has_old_cells else self._best_shares([0, 1])
        self.term_share, self.leaf_share = shares.tolist()

    def _all_or_none(self) -> np.ndarray:
        loss_without = self._order.loss(self.of_trend)
        loss_with = self._order.loss(self.of_trend + self._of_terms[:, :, 0])
        return np.array([1.0 if loss_with < loss_without else 0.0, 0.0])

    def _best_shares(self, allowed: list[int]) -> np.ndarray:
        """Of the terms (0) and the leaves (1), or of fewer."""
        values = np.stack([self._of_terms[:, :, 0], self._of_leaves[:, :, 0]], axis=2)
        choices = [parts for parts in ([], [0], [1], [0, 1]) if set(parts) <= set(allowed)]
        if self._order.working.loss is SQUARED_ERROR:
            shares = self._by_least_squares(values, choices)
        else:
            shares = self._by_deviance(values, choices)
        loss_with = self._order.loss(self.of_trend + values @ shares)
        return shares if loss_with <= self._order.loss(self.of_trend) else np.zeros(2)

    def _by_deviance(self, values: np.ndarray, choices: list[list[int]]) -> np.ndarray:
        def loss(shares: np.ndarray) -> float:
            return self._order.loss(self.of_trend + values @ shares)

        def best_of(parts: list[int]) -> np.ndarray:
            most = [MAX_NEWTON_SHARE if k in parts and values[:, :, k].any() else 0 for k in (0, 1)]
            if not any(most):
                return np.zeros(2)
            bounds = [(0, each) for each in most]
            return np.asarray(
                minimize(loss, np.divide(most, 4), method="L-BFGS-B", bounds=bounds).x
            )

        def cost(shares: np.ndarray) -> float:
            return loss(shares) * (1 + PART_COST * np.count_nonzero(shares))

        return min(map(best_of, choices), key=cost)

    def _by_least_squares(self, values: np.ndarray, choices: list[list[int]]) -> np.ndarray:
        rows = np.dstack([values / self._order.y_unit[:, None], self._rows.y])
        rows = (rows * np.sqrt(self._rows.weights)[:, None, None]).reshape(-1, 3)
        errors = np.abs(rows[:, 2] - rows[:, :2] @ _shares(rows, [0, 1]))
        most = CLIP * np.sqrt(np.mean(errors**2)) + 1e-300
        rows *= (most / errors.clip(most))[:, None]

        def cost(shares: np.ndarray) -> float:
            loss = np.mean((rows[:, 2] - rows[:, :2] @ shares) ** 2)
            return float(loss * (1 + PART_COST * np.count_nonzero(shares)))

        return min((_shares(rows, parts) for parts in choices), key=cost)

    @property
    def values(self) -> np.ndarray:
        """Of both parts at the held-out rows."""
        of_terms = self.term_share * self._of_terms[:, :, 0]
        return np.asarray(of_terms + self.leaf_share * self._of_leaves[:, :, 0])

    @property
    def leaves_alone(self) -> np.ndarray:
        """Their values, with the share that they would have had without the terms."""
        return np.asarray(self._best_shares([1])[1] * self._of_leaves[:, :, 0])

    @property
    def leaf_factors(self) -> np.ndarray:
        """A leaf's residuals are far smaller than its errors, but they rise and fall with them."""
        sizes = np.abs(self._rows.y * self._order.y_unit - self.values).mean(axis=0)[:, None]
        seen = self._of_leaves[:, :, 1:].mean(axis=0)
        ratios = sizes / np.where(seen > 0, seen, np.inf)
        return np.asarray(self.leaf_share * np.c_[np.ones(len(ratios)), ratios])

    @property
    def sums(self) -> np.ndarray:
        """The values, and two sizes of the residuals near them: (rows, targets, 3)."""
        return np.asarray(self.term_share * self._of_terms + self.leaf_factors * self._of_leaves)

    @property
    def loss(self) -> float:
        return self._order.loss(self.of_trend + self.values)


def _shares(rows: np.ndarray, parts: list[int]) -> np.ndarray:
    """By least squares, of these parts alone. The last column has the targets.

    They add up to less than 1 only if that is clearly better. A shrunken part no longer fits its
    own rows, which costs every query that repeats one of them.
    """
    shares = np.zeros(2)
    parts = [part for part in parts if rows[:, part].any()]
    if not parts:
        return shares
    shares[parts] = lsq_linear(rows[:, parts], rows[:, 2], (0, MAX_SHARE), method="bvls").x
    if not 0 < shares.sum() < 1:
        return shares
    whole = shares / shares.sum()
    savings = (rows[:, 2] - rows[:, :2] @ whole) ** 2 - (rows[:, 2] - rows[:, :2] @ shares) ** 2
    is_clear = savings.sum() > CLEAR_DEVIATIONS * np.linalg.norm(savings)
    return shares if is_clear else whole
