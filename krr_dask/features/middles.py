"""Columns of three values, such as genotypes or votes, whose order may mean little.

A warp keeps their order. With a mark for the middle value, a metric that mixes the features can
put the three in any order.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

MIN_COLUMNS = 4  # of three values. Fewer have little to be mixed with.
MAX_NUMBERS = 63  # in the table. Then all can be mixed, and it is not a wide one.
LEADING_ROWS = 256  # which rule out most columns


class Middle(NamedTuple):
    """It is 1 where the feature `start` lies between these two, and otherwise 0."""

    name: str
    start: int
    low: float
    high: float

    def __call__(self, X: np.ndarray) -> np.ndarray:
        values = X[:, self.start]
        return np.asarray((self.low < values) & (values < self.high))


def middles_of(X: np.ndarray, names: Mapping[int, str]) -> list[Middle]:
    """Among the features that have these names."""
    if len(names) > MAX_NUMBERS:
        return []
    middles = []
    for start, name in names.items():
        if len(np.unique(X[:LEADING_ROWS, start])) > 3:
            continue
        values = np.unique(X[:, start]).astype(np.float64)
        if len(values) == 3:
            low, high = ((values[:-1] + values[1:]) / 2).tolist()
            middles.append(Middle(f"{name}.middle", start, low, high))
    return middles if len(middles) >= MIN_COLUMNS else []
