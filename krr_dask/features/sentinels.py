"""Noticing numbers such as -999 that stand for no value."""

from __future__ import annotations

import logging
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from krr_dask.features.columns import Column
from krr_dask.features.encoding import EncodedBatch, Encoding
from krr_dask.features.names import listed

logger = logging.getLogger("krr_dask")

_NINES = [*(10.0**digits - 1 for digits in range(2, 10)), 99.9, 99.99, 999.9, 999.99, 9999.9]
SENTINELS = np.array([*_NINES, *(-n for n in _NINES), -200, -999.25, -32_768, 32_767, 65_535])
# A file of float32 holds -999.9 only roughly.
_AS_STORED = {*SENTINELS.tolist(), *SENTINELS[SENTINELS % 1 != 0].astype(np.float32).tolist()}
# Such a number is a measurement, unless it is this many times as far from zero as every other
# value on its side. A top code, such as 99999 above 41310, stays below that.
DISTANCE_RATIO = 3
# Fewer other values say too little of a column's range.
MIN_OTHER_ROWS = 10
# A small one, such as a refund of 200, is too ordinary to count unless it recurs.
SMALL_NUMBER, MIN_SMALL_ROWS = 999, 3


@dataclass
class _Tally:
    """One column's possible sentinels, and the range of its other values."""

    column: Column
    counts: Counter[float] = field(default_factory=Counter)
    other_rows: int = 0
    low: float = np.inf
    high: float = -np.inf

    def add(self, values: np.ndarray) -> None:
        # The mean that fills the gaps is itself drawn towards a sentinel.
        if self.column.fill:
            values = values[values != self.column.fill[0]]
        low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
        if low in _AS_STORED or high in _AS_STORED:
            found = np.isin(values, list(_AS_STORED))
            numbers, counts = np.unique(values[found].round(2), return_counts=True)
            self.counts.update(dict(zip(numbers.tolist(), counts.tolist(), strict=True)))
            self.add(values[~found])
        else:
            self.other_rows += len(values)
            self.low, self.high = min(self.low, low), max(self.high, high)

    def sentinels(self) -> list[float]:
        if self.other_rows < MIN_OTHER_ROWS or self.low == self.high:
            return []
        low, high = DISTANCE_RATIO * min(self.low, 0), DISTANCE_RATIO * max(self.high, 0)
        return [
            number
            for number, rows in self.counts.items()
            if not low <= number <= high and (abs(number) >= SMALL_NUMBER or rows >= MIN_SMALL_ROWS)
        ]


class SentinelWatch:
    """Looks through encoded rows for usual sentinels that lie far from a column's other values."""

    def __init__(self, encoding: Encoding) -> None:
        self._features = {
            span.start: _Tally(column)
            for column, span in zip(encoding.features, encoding.spans, strict=True)
            if column.kind == "number"
        }
        target = encoding.target
        self._target = _Tally(target) if target and target.kind == "number" else None

    def add(self, batch: EncodedBatch) -> None:
        for place, tally in self._features.items():
            tally.add(batch.X[:, place])
        if self._target and batch.y is not None:
            self._target.add(batch.y)

    def warn(self) -> list[str]:
        """Log a warning for each sentinel, and return them."""
        found: dict[float, Counter[str]] = {}
        for tally in filter(None, [self._target, *self._features.values()]):
            for number in tally.sentinels():
                found.setdefault(number, Counter())[tally.column.name] = tally.counts[number]
        warnings = []
        for number, counts in found.items():
            times = "once" if counts.total() == 1 else f"{counts.total():,} times"
            warnings.append(
                f"{number:.10g} occurs {times} in {listed(list(counts))}, far from the other "
                "values, and is read as a number. If it means no value, name it with "
                f"--missing={number:.10g} and add --keep-missing. That holds for every column."
            )
            logger.warning("%s", warnings[-1])
        return warnings
