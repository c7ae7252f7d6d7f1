"""What the encoded features stand for: measures, which are ordered, and categories."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from krr_dask.features.cycles import N_CALENDAR, Circle, circles_of, days
from krr_dask.features.gaps import UNSEEN
from krr_dask.features.middles import Middle, middles_of
from krr_dask.features.places import MAX_DEGREES, Place, named_pairs

if TYPE_CHECKING:
    from krr_dask.features.encoding import Encoding

STRAYS = 0.002  # of the rows, at each end, whose dates may be slips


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
    """The measures are the features `numbers`, the day of each of the `dates`, the coordinates of
    the `circles`, the `middles`, and then the coordinates of the `places`.
    """

    names: list[str]  # of the measures
    numbers: list[int]
    dates: list[int]  # where the calendar features of each begin
    categories: list[Levels]
    circles: list[Circle] = field(default_factory=list)
    places: list[Place] = field(default_factory=list)
    middles: list[Middle] = field(default_factory=list)

    @classmethod
    def of_numbers(cls, count: int, names: Sequence[str] | None) -> Variables:
        return cls(list(names or (f"x{k}" for k in range(count))), list(range(count)), [], [])

    @classmethod
    def of(cls, encoding: Encoding, *, only_coded: bool = False) -> Variables:
        """With `only_coded`, every feature but a code is a measure, and there are no others."""
        numbers: list[int] = []
        dates = {}
        categories = []
        circles = []
        for column, span in zip(encoding.features, encoding.spans, strict=True):
            first = span.start
            if column.kind == "category" and (column.is_coded or not only_coded):
                categories.append(Levels(column.name, first, column.n_levels, column.is_coded))
                continue
            if column.kind == "timestamp" and not only_coded:
                dates[column.name] = first
                first += N_CALENDAR
            elif column.kind == "time" and not only_coded:
                circles.append(Circle.of_hours(column.name, first))
                first += 1
            numbers += range(first, span.stop)
        names = [*(encoding.feature_names[k] for k in numbers), *dates]
        names += [name for circle in circles for name in circle.names]
        return cls(names, numbers, list(dates.values()), categories, circles)

    def suited_to(self, X: np.ndarray, largest: np.ndarray) -> Variables:
        """With the circles, the places and the middles that these rows bear out.

        `largest` is each feature's greatest absolute value in all the rows.
        """
        named = dict(zip([*self.numbers, *self.dates], self.names, strict=False))
        circles = list(self.circles)
        places = []
        for start in self.dates:
            ends = np.quantile(days(X[:, start : start + N_CALENDAR]), [STRAYS, 1 - STRAYS])
            circles += circles_of(named[start], start, float(np.ptp(ends)))
        for pair in named_pairs(self.names[: len(self.numbers)]):
            features = [self.numbers[k] for k in pair]
            columns = [self.names[k] for k in pair]
            if (largest[features] <= MAX_DEGREES).all():
                places.append(Place.around(columns, features, X))
            else:
                warnings.warn(
                    f"Columns {columns[0]!r} and {columns[1]!r} reach {largest[features[0]]:g} and "
                    f"{largest[features[1]]:g}. A latitude lies within ±90° and a longitude within "
                    "±360°, so they are taken as plain numbers, and not as places on a sphere.",
                    stacklevel=2,
                )
        numbers = [k for k in self.numbers if all(k not in place.features for place in places)]
        names = [named[k] for k in (*numbers, *self.dates)]
        names += [name for circle in circles for name in circle.names]
        middles = middles_of(X, {k: named[k] for k in numbers})
        names += [middle.name for middle in middles]
        names += [name for place in places for name in place.names]
        return Variables(names, numbers, self.dates, self.categories, circles, places, middles)

    @property
    def sources(self) -> list[int]:
        """For each measure, an encoded feature of the column that it comes from."""
        circles = [circle.start for circle in self.circles for _ in circle.names]
        middles = [middle.start for middle in self.middles]
        places = [k for place in self.places for k in place.sources]
        return [*self.numbers, *self.dates, *circles, *middles, *places]

    @property
    def trends(self) -> range:
        """The measures that are days."""
        return range(len(self.numbers), len(self.numbers) + len(self.dates))

    @property
    def coordinates(self) -> list[range]:
        """The measures of each place."""
        widths = [len(place.names) for place in self.places]
        ends = np.cumsum([len(self.names) - sum(widths), *widths]).tolist()
        return list(map(range, ends, ends[1:]))

    def measures(self, X: np.ndarray) -> np.ndarray:
        """With shape (measures, rows)."""
        derived = [days(X[:, start : start + N_CALENDAR]) for start in self.dates]
        derived += [values for circle in self.circles for values in circle(X)]
        derived += [middle(X) for middle in self.middles]
        derived += [values for place in self.places for values in place(X)]
        return np.vstack([X.T[self.numbers], *derived], dtype=np.float64)

    def codes(self, X: np.ndarray) -> np.ndarray:
        """With shape (categories, rows)."""
        found = [category.codes(X) for category in self.categories]
        return np.array(found, np.int32).reshape(len(found), len(X))

    def to_plain(self) -> dict[str, Any]:
        records = {name: list(map(list, getattr(self, name))) for name in RECORDS}
        plain = asdict(self) | records
        if not self.middles:
            del plain["middles"]
        return plain

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> Variables:
        stored = {"middles": []} | stored
        records = {name: [kind(*each) for each in stored[name]] for name, kind in RECORDS.items()}
        return cls(stored["names"], stored["numbers"], stored["dates"], **records)


RECORDS: dict[str, Any] = {
    "categories": Levels,
    "circles": Circle,
    "places": Place,
    "middles": Middle,
}
