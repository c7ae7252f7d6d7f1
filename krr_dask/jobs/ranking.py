"""How well probabilities tell each class from the rest, in bounded memory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sklearn.metrics import roc_auc_score

MAX_ENTRIES = 2_000_000  # rows times classes, up to which every row is kept
MIN_ROWS = 2_000  # that are kept, however many classes there are
ROWS_TO_A_GROUP = 8  # so that a merge leaves a quarter of the room filled


class RankedRows(NamedTuple):
    """The arguments of scikit-learn's curves. An entry may stand for a group of rows."""

    is_class: np.ndarray
    scores: np.ndarray
    weights: np.ndarray


class Ranking:
    """For each class, the rows' probabilities. When they are too many, neighbours are merged."""

    def __init__(self, n_classes: int, max_entries: int = MAX_ENTRIES) -> None:
        self._max_rows = max(max_entries // n_classes, MIN_ROWS)
        self._batches: list[list[RankedRows]] = [[] for _ in range(n_classes)]
        self._class_weights = np.zeros(n_classes)
        self._other_weights = np.zeros(n_classes)

    def add(self, y: np.ndarray, probabilities: np.ndarray, weights: np.ndarray) -> None:
        self._class_weights += weights @ y
        self._other_weights += weights @ ~y
        for column, batches in enumerate(self._batches):
            batches.append(RankedRows(y[:, column], probabilities[:, column], weights))
            if sum(len(batch.scores) for batch in batches) > self._max_rows:
                batches[:] = [_merged(_joined(batches), self._max_rows // ROWS_TO_A_GROUP)]

    def classes(self) -> list[int]:
        """The columns of the classes that some rows have and some don't, the commonest first."""
        order = np.argsort(-self._class_weights, kind="stable").tolist()
        return [k for k in order if self._class_weights[k] and self._other_weights[k]]

    def rows(self, column: int) -> RankedRows:
        return _joined(self._batches[column])

    def auc(self, column: int) -> float:
        is_class, scores, weights = self.rows(column)
        return float(roc_auc_score(is_class, scores, sample_weight=weights))


def _joined(batches: Sequence[RankedRows]) -> RankedRows:
    return RankedRows(*map(np.concatenate, zip(*batches, strict=True)))


def _merged(rows: RankedRows, n_groups: int) -> RankedRows:
    """The class's rows, and likewise the others, as groups of equal weight at their quantiles."""
    middles = (np.arange(n_groups) + 0.5) / n_groups
    sides = []
    for side in np.unique(rows.is_class):
        scores = rows.scores[rows.is_class == side]
        weights = rows.weights[rows.is_class == side]
        # These are scores that occur, so ties stay ties.
        quantiles = np.quantile(scores, middles, weights=weights, method="inverted_cdf")
        shares = np.full(n_groups, weights.sum() / n_groups)
        sides.append(RankedRows(np.full(n_groups, side), quantiles, shares))
    return _joined(sides)
