"""What an encoding needs to know of all the rows. Parts of a table can be counted apart."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from krr_dask.features.columns import Column
from krr_dask.features.convert import ParsedBatch
from krr_dask.features.kinds import kind_of
from krr_dask.features.placeholders import PlaceholderTally


class Tally:
    """Of the valid rows. It stops counting a column's texts once it has `max_texts` of them."""

    def __init__(self, columns: Sequence[Column], max_texts: int) -> None:
        self._columns = columns
        self._max_texts = max_texts
        self.texts: dict[str, Counter[str]] = {
            c.name: Counter() for c in columns if c.kind == "text"
        }
        self.sums = {c.name: np.zeros(len(kind_of(c).measure_names(c))) for c in columns}
        self.gaps: Counter[str] = Counter()
        self.limits: dict[str, set[str]] = defaultdict(set)  # the sides on which they occur
        self.numbers = {c.name: PlaceholderTally() for c in columns if c.kind == "number"}
        self.rows = 0

    @property
    def has_placeholders(self) -> bool:
        return any(numbers.placeholders() for numbers in self.numbers.values())

    def emptied(self) -> Tally:
        return Tally(self._columns, self._max_texts)

    def add_texts(self, batch: ParsedBatch, rows: slice | np.ndarray) -> None:
        for name, counts in self.texts.items():
            if name in batch.values and len(counts) <= self._max_texts:
                found = batch.values[name][rows].value_counts()  # type: ignore[union-attr]
                counts.update(found[found > 0].to_dict())

    def add(self, batch: ParsedBatch) -> None:
        self.add_texts(batch, batch.valid)
        self.rows += int(batch.valid.sum())
        for name, sides in batch.limits.items():
            self.limits[name].update(side for side in sides if sides[side][batch.valid].any())
        for name in self.numbers.keys() & batch.values.keys():
            is_number = batch.valid & ~batch.gaps.get(name, np.False_)
            self.numbers[name].add(batch.values[name][is_number])
        for column in (column for column in self._columns if column.fill is not None):
            gaps = batch.gaps.get(column.name, np.False_)
            self.gaps[column.name] += int((gaps & batch.valid).sum())
            if len(self.sums[column.name]):
                measured = kind_of(column).measure(batch.values[column.name][batch.valid & ~gaps])
                self.sums[column.name] += [values.sum() for values in measured]

    def merge(self, other: Tally) -> None:
        for name, counts in self.texts.items():
            if len(counts) <= self._max_texts:
                counts.update(other.texts[name])
        for name, sums in self.sums.items():
            sums += other.sums[name]
            self.limits[name] |= other.limits[name]
        for name, numbers in self.numbers.items():
            numbers.merge(other.numbers[name])
        self.gaps += other.gaps
        self.rows += other.rows
