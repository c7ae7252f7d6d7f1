"""Numbers such as −9999 that stand for no value.

One counts as such only if it is a usual placeholder and lies outside its column's `Bounds`. Size
alone would not do: the largest value of a heavy tail lies as far out as any of them.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

_NINES = [10**digits - gap for digits in range(2, 16) for gap in (1, 0.1, 0.01, 0.001)]
_REPEATS = [int(digit * count) for digit in "78" for count in range(3, 8)]
_INTEGER_ENDS = [2**bits - 1 for bits in (15, 16, 31, 32)]
_FILL_VALUES = [2.0**63, 1e20, 1e30, 1e35, 1e36, 9.969209968386869e36, 9.96921e36, 3.4028235e38]
_EITHER_SIGN = [*_NINES, *_REPEATS, *_INTEGER_ENDS, *_FILL_VALUES, 999.25]
_ONLY_NEGATIVE = [0.99, 9, 9.9, 9.99, 9.999, 200, 2**15, 2**31]
_WRITTEN = np.array([*_EITHER_SIGN, *(-np.array([*_EITHER_SIGN, *_ONLY_NEGATIVE]))])
# float32 holds −999.9 only roughly. It makes a round number of 99,999,999, and that is no sign.
_IN_FLOAT32 = _WRITTEN.astype(np.float32).astype(float)
PLACEHOLDERS = np.union1d(_WRITTEN, _IN_FLOAT32[np.log10(np.abs(_IN_FLOAT32)) % 1 != 0])
_AS_SET = frozenset(PLACEHOLDERS.tolist())

MIN_OTHER_ROWS = 10  # fewer say too little of a column's range
# Ranges of the other values that lie between them and a placeholder. A few values, such as a list
# of prices, leave wider gaps of their own.
FAR = 3
FAR_AMONG_FEW = 20
MANY_VALUES = 20
BELOW_RATIO = 3  # a negative one need only be this many times as far below zero as the others
# A small one, such as a refund of 200, is too ordinary to count unless it recurs.
SMALL = 998
MIN_RECURRENCES = 3


class Bounds(NamedTuple):
    """Beyond these, a usual placeholder is a gap. They are numbers, or one for each column."""

    lower: np.ndarray
    upper: np.ndarray

    def placeholders_in(self, values: np.ndarray) -> np.ndarray:
        """A mask of the same shape."""
        found = np.asarray((values < self.lower) | (values > self.upper))
        found[found] = np.isin(values[found], PLACEHOLDERS)
        return found

    def to_plain(self) -> list[Any]:
        """JSON has no infinity."""
        return [np.clip(end, -1e300, 1e300).tolist() for end in self]

    @classmethod
    def from_plain(cls, stored: Sequence[Any]) -> Bounds:
        return cls(*map(np.asarray, stored))


def columns_with_candidates(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The only ones that can have placeholders: those whose least or greatest value is one."""
    return np.flatnonzero(np.isin(low, PLACEHOLDERS) | np.isin(high, PLACEHOLDERS))


def _rounded_up(sizes: np.ndarray) -> np.ndarray:
    """To the next eighth of a power of two, so that the bounds give away no row's value."""
    fractions, exponents = np.frexp(sizes)
    return np.asarray(np.ldexp(np.ceil(16 * fractions) / 16, exponents))


def bounds_of(
    low: np.ndarray,
    high: np.ndarray,
    n_rows: int,
    n_nonzero: np.ndarray,
    n_distinct: np.ndarray,
    *,
    has_recurring_negative: bool = False,
) -> Bounds:
    """From what is known of each column's other values."""
    is_spread = (high > low) & (n_nonzero >= MIN_OTHER_ROWS)
    with np.errstate(over="ignore", invalid="ignore"):
        reach = np.where(n_distinct >= MANY_VALUES, FAR, FAR_AMONG_FEW) * (high - low)
        lower = np.where(is_spread, -_rounded_up(reach - low), -np.inf)
        upper = np.where(is_spread, _rounded_up(high + reach), np.inf)
        if n_rows >= MIN_OTHER_ROWS:
            depth = _rounded_up(-BELOW_RATIO * low)
            lower = np.maximum(lower, -np.maximum(depth, 0 if has_recurring_negative else SMALL))
    return Bounds(lower, upper)


@dataclass
class PlaceholderTally:
    """One column's usual placeholders, and what its other values are like. Tallies can merge."""

    counts: Counter[float] = field(default_factory=Counter)
    n_rows: int = 0
    n_nonzero: int = 0
    low: float = np.inf
    high: float = -np.inf
    distinct: set[float] = field(default_factory=set)  # until there are many

    @classmethod
    def of(cls, values: np.ndarray) -> PlaceholderTally:
        tally = cls()
        tally.add(values)
        return tally

    def add(self, values: np.ndarray) -> None:
        """Finite ones. A placeholder with a real value beyond it is a real value too."""
        if not len(values):
            return
        values = np.asarray(values, np.float64)
        if values.min() in _AS_SET or values.max() in _AS_SET:
            is_candidate = np.isin(values, PLACEHOLDERS)
            numbers, counts = np.unique(values[is_candidate], return_counts=True)
            self.counts.update(dict(zip(numbers.tolist(), counts.tolist(), strict=True)))
            values = values[~is_candidate]
        self.n_rows += len(values)
        self.n_nonzero += int(np.count_nonzero(values))
        self.low = min(self.low, float(np.min(values, initial=np.inf)))
        self.high = max(self.high, float(np.max(values, initial=-np.inf)))
        if len(self.distinct) < MANY_VALUES:
            self.distinct.update(np.unique(values)[:MANY_VALUES].tolist())

    @staticmethod
    def totals(by_chunk: Sequence[Sequence[PlaceholderTally]]) -> Sequence[PlaceholderTally]:
        """Each column's, from the chunks' tallies of the same columns. It uses the first's up."""
        totals, *others = by_chunk
        for tallies in others:
            for total, tally in zip(totals, tallies, strict=True):
                total.merge(tally)
        return totals

    def merge(self, other: PlaceholderTally) -> None:
        self.counts.update(other.counts)
        self.n_rows += other.n_rows
        self.n_nonzero += other.n_nonzero
        self.low = min(self.low, other.low)
        self.high = max(self.high, other.high)
        if len(self.distinct) < MANY_VALUES:
            self.distinct |= other.distinct

    def bounds(self) -> Bounds:
        """A candidate within them is a real value, and widens them in its turn."""
        candidates = np.array(list(self.counts))
        recurs = np.array(list(self.counts.values())) >= MIN_RECURRENCES
        is_apart = recurs | (np.abs(candidates) > SMALL)
        while True:
            real = candidates[~is_apart]
            found = bounds_of(
                np.min(real, initial=self.low),
                np.max(real, initial=self.high),
                self.n_rows,
                np.array(self.n_nonzero),
                np.array(len(self.distinct)),
                has_recurring_negative=bool((is_apart & recurs & (candidates < 0)).any()),
            )
            still_apart = is_apart & found.placeholders_in(candidates)
            if (still_apart == is_apart).all():
                return found
            is_apart = still_apart

    def placeholders(self) -> dict[float, int]:
        """Those that stand apart, with their counts."""
        if not self.counts:
            return {}
        candidates = np.array(list(self.counts))
        apart = candidates[self.bounds().placeholders_in(candidates)]
        return {number: self.counts[number] for number in sorted(apart.tolist())}


def has_placeholders(X: np.ndarray) -> bool:
    """Whether any column has some. X has no gaps."""
    if not len(X):
        return False
    candidates = columns_with_candidates(X.min(axis=0), X.max(axis=0))
    return any(PlaceholderTally.of(X[:, column]).placeholders() for column in candidates)
