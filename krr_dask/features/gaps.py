"""Telling from encoded features alone where a row had a gap."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from krr_dask.features.columns import Column

NUDGE = 2.0**-40  # of a value: far more than a mean's rounding, and too little to move a prediction
MIN_FAMILIAR_GAPS = 30  # training rows, from which calibration shows what a column's gap costs
MAX_FEW_LEVELS = 16
UNSEEN = -1  # the code of a level that the training rows do not have


def nudged(fill: float | np.ndarray) -> float | np.ndarray:
    """What stands for a gap that no feature marks. A real value may well equal the mean itself."""
    return fill + NUDGE * np.maximum(np.abs(fill), NUDGE)


def with_telling_fill(column: Column) -> Column:
    if not column.fill or column.marks_gaps:
        return column
    return replace(column, fill=tuple(map(float, map(nudged, column.fill))))


class NewGaps(NamedTuple):
    """How to see, in each column, a gap that the training rows seldom or never had."""

    starts: np.ndarray  # of each column's features
    fills: np.ndarray  # what each feature holds at such a gap
    is_telling: np.ndarray  # whether a feature must hold that, for its column to have one

    @classmethod
    def of_numbers(cls, means: np.ndarray) -> NewGaps:
        return cls(np.arange(len(means)), np.asarray(nudged(means)), np.ones(len(means), bool))

    @classmethod
    def of(cls, columns: Sequence[tuple[Column, slice]], means: np.ndarray, n_rows: int) -> NewGaps:
        """Each column comes with its features' span. `means` are theirs, in `n_rows` rows."""
        fills = np.zeros(len(means))
        is_telling = np.zeros(len(means), bool)
        for column, span in columns:
            if column.kind == "category":
                # A new level looks the same. Many levels have taught the kernel what one costs.
                fills[span] = UNSEEN if column.is_coded else 0
                is_telling[span] = column.n_levels <= MAX_FEW_LEVELS
                continue
            fill = np.array(column.fill) if column.fill else means[span]
            filled = slice(span.start, span.start + len(fill))
            if column.marks_gaps:
                mark = span.stop - 1
                fills[filled] = fill
                fills[mark] = 1
                is_telling[mark] = means[mark] * n_rows < MIN_FAMILIAR_GAPS
            else:
                fills[filled] = nudged(fill)
                is_telling[span.start] = True
        return cls(np.array([span.start for _, span in columns]), fills, is_telling)

    @property
    def is_watched(self) -> np.ndarray:
        """For each column, whether it can have such a gap."""
        return np.logical_or.reduceat(self.is_telling, self.starts)

    def columns_of(self, features: np.ndarray) -> np.ndarray:
        return self.starts.searchsorted(features, "right") - 1

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """Whether each row has one in each column, with shape (rows, columns)."""
        agrees = (self.fills == X) | ~self.is_telling
        return np.asarray(np.logical_and.reduceat(agrees, self.starts, axis=1) & self.is_watched)
