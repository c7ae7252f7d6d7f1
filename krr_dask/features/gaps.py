"""Telling from encoded features alone where a row had a gap."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from krr_dask.features.columns import Column

NUDGE = 2.0**-40  # of a value: far more than a mean's rounding, and too little to move a prediction
MIN_FAMILIAR_GAPS = 30  # training rows, from which calibration shows what a column's gap costs


def nudged(fill: float | np.ndarray) -> float | np.ndarray:
    """What stands for a gap that no feature marks. A real value may well equal the mean itself."""
    return fill + NUDGE * np.maximum(np.abs(fill), NUDGE)


class NewGaps(NamedTuple):
    """For each encoded feature, how to see a gap that the training rows seldom or never had."""

    fills: np.ndarray  # what it then holds
    signs: np.ndarray  # the feature that shows it
    values: np.ndarray  # what that one then holds

    @classmethod
    def of(cls, columns: Sequence[tuple[Column, slice]], means: np.ndarray, n_rows: int) -> NewGaps:
        """Each column comes with its features' span. `means` are theirs, in `n_rows` rows."""
        fills = np.array(means, np.float64)
        for column, span in columns:
            if column.fill:
                fills[span.start : span.start + len(column.fill)] = column.fill
        signs = np.arange(len(fills))
        values = np.asarray(nudged(fills))
        for column, span in columns:
            mark = span.stop - 1
            if column.fill and column.marks_gaps and means[mark] * n_rows < MIN_FAMILIAR_GAPS:
                signs[span.start : mark] = mark
                values[span.start : mark] = 1
        return cls(fills, signs, values)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """Whether each entry of X stands for such a gap."""
        return np.asarray(X[:, self.signs] == self.values)
