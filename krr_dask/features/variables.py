"""What the encoded features stand for: measures, which are ordered, and categories."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from krr_dask.features.encoding import Encoding

UNSEEN = -1  # the code of a level that the training rows do not have
DAYS = np.array([365.25, 365.25 / 12, 1, 0, 1 / 24])  # in a unit of each calendar feature


class Levels(NamedTuple):
    """A category of `n_levels`, in the feature `start` as a code, or from there on one-hot."""

    name: str
    start: int
    n_levels: int
    is_coded: bool

    def codes(self, X: np.ndarray) -> np.ndarray:
        if self.is_coded:
            codes = X[:, self.start]
            return np.where((codes >= 0) & (codes < self.n_levels), codes, UNSEEN).astype(np.int32)
        marks = X[:, self.start : self.start + self.n_levels]
        return np.where(marks.any(axis=1), marks.argmax(axis=1), UNSEEN).astype(np.int32)


@dataclass(frozen=True, eq=False)
class Variables:
    """The measures are the features `numbers`, and then the day of each of the `dates`."""

    names: list[str]  # of the measures
    numbers: list[int]
    dates: list[int]  # where the calendar features of each begin
    categories: list[Levels]

    @classmethod
    def of_numbers(cls, count: int, names: Sequence[str] | None) -> Variables:
        return cls(list(names or (f"x{k}" for k in range(count))), list(range(count)), [], [])

    @classmethod
    def of(cls, encoding: Encoding, *, only_coded: bool = False) -> Variables:
        """With `only_coded`, every feature but a code is a measure, and there are no others."""
        numbers, dates, categories = list[int](), {}, []
        for column, span in zip(encoding.features, encoding.spans, strict=True):
            if column.kind == "category" and (column.is_coded or not only_coded):
                categories.append(Levels(column.name, span.start, column.n_levels, column.is_coded))
                continue
            numbers += range(span.start, span.stop)
            if column.kind == "timestamp" and not only_coded:
                dates[column.name] = span.start
        names = [encoding.feature_names[k] for k in numbers]
        return cls([*names, *dates], numbers, list(dates.values()), categories)

    def measures(self, X: np.ndarray) -> np.ndarray:
        """With shape (measures, rows)."""
        days = [(X[:, start : start + len(DAYS)] * DAYS).sum(axis=1) for start in self.dates]
        return np.vstack([X.T[self.numbers], *days], dtype=np.float64)

    def codes(self, X: np.ndarray) -> np.ndarray:
        """With shape (categories, rows)."""
        found = [category.codes(X) for category in self.categories]
        return np.array(found, np.int32).reshape(len(found), len(X))

    def to_plain(self) -> dict[str, Any]:
        return asdict(self) | {"categories": [list(each) for each in self.categories]}

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> Variables:
        categories = [Levels(*each) for each in stored["categories"]]
        return cls(stored["names"], stored["numbers"], stored["dates"], categories)
