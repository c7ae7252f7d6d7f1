"""How one raw column is read, and which features it gives."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from krr_dask.features.level_values import digest, value_digest, value_type
from krr_dask.features.placeholders import Bounds, PlaceholderTally


@dataclass(frozen=True)
class Column:
    """A raw column in use. Its kind is a name in `kinds.KINDS`."""

    name: str
    kind: str
    # Each as its text, or as its digest.
    categories: tuple[str, ...] = ()
    # What a gap gets in each of its measures. With None, a gap makes its row invalid.
    fill: tuple[float, ...] | None = None
    # Whether a feature marks the gaps, and whether one stands for all other categories.
    marks_gaps: bool = False
    pools: bool = False
    keeps_unseen: bool = False
    # How the training tables wrote it: a currency or "%", with offsets from UTC, day first.
    unit: str | None = None
    zoned: bool | None = None
    day_first: bool | None = None
    # Whether timestamps are numbers such as 2020081324.
    all_digits: bool = False
    # Whose clock the calendar features follow: a zone's, each time's own ("local"), or UTC's.
    time_zone: str | None = None
    # With "local", the zone that the training tables named. It serves for times given in UTC.
    home_zone: str | None = None
    # The sides, "below" and "above", on which a number may be a limit. A feature marks each.
    limits: tuple[str, ...] = ()
    # Whether a category gives one feature, its level's number. An unseen level's is then -1.
    is_coded: bool = False
    # Among many levels new ones are usual, so a coded category takes them unless this is set.
    refuses_unseen: bool = False
    # The decimal mark of the training values, if they were text.
    decimal: str | None = None
    # Of each array, in a column of arrays.
    n_entries: int = 0
    # Of a number: beyond these two, a usual placeholder such as -9999 is a gap.
    bounds: tuple[float, ...] = ()

    @property
    def n_levels(self) -> int:
        return len(self.categories) + self.pools + self.marks_gaps

    @cached_property
    def codes(self) -> dict[str | None, int]:
        return {label: code for code, label in enumerate(self.categories)}

    @cached_property
    def digests(self) -> dict[str, int]:
        """The codes by digest, which is the same whether or not a level's text was kept."""
        return {digest(label): code for code, label in enumerate(self.categories)}

    @cached_property
    def _codes_by_value(self) -> dict[str, int]:
        """Of the levels that their values tell apart."""
        values = [value_digest(known) for known in self.digests]
        counts = Counter(values)
        pairs = zip(values, self.digests.values(), strict=True)
        return {value: code for value, code in pairs if counts[value] == 1}

    @cached_property
    def level_types(self) -> set[str]:
        return set(map(value_type, self.digests))

    def code_of(self, label: str, *, is_exact: bool = False) -> int | None:
        """Of the level with this spelling, or else with this value. The label may be a digest."""
        if label in self.codes:
            return self.codes[label]
        hidden = digest(label)
        if is_exact or hidden in self.digests:
            return self.digests.get(hidden)
        return self._codes_by_value.get(value_digest(hidden))

    def bounded_by(self, numbers: PlaceholderTally | None) -> Column:
        return replace(self, bounds=tuple(numbers.bounds().to_plain())) if numbers else self

    def placeholders_in(self, values: np.ndarray) -> np.ndarray:
        """A mask of its parsed values."""
        if not self.bounds:
            return np.zeros(len(values), bool)
        return Bounds.from_plain(self.bounds).placeholders_in(values)

    def following(self, earlier: Column) -> Column:
        """With the earlier codes, clock and fill, so that its values keep their features."""
        if self.is_coded and earlier.is_coded:
            codes = [self.code_of(label) for label in earlier.categories]
            known = dict.fromkeys(code for code in codes if code is not None)
            if len(known) < len(codes):
                return self
            order = known | dict.fromkeys(range(len(self.categories)))
            return replace(self, categories=tuple(self.categories[code] for code in order))
        column = self
        if self.zoned and earlier.zoned:
            column = replace(column, time_zone=earlier.time_zone, home_zone=earlier.home_zone)
        has_same_width = len(self.fill or ()) == len(earlier.fill or ())
        if self.marks_gaps and earlier.marks_gaps and has_same_width:
            column = replace(column, fill=earlier.fill)
        return column

    def to_dict(self) -> dict[str, Any]:
        """Without the fields that are at their defaults."""
        content: dict[str, Any] = {"name": self.name, "kind": self.kind}
        if self.kind == "category":
            content["categories"] = list(self.categories)
        for field in fields(self)[3:]:
            if (value := getattr(self, field.name)) != field.default:
                content[field.name] = list(value) if isinstance(value, tuple) else value
        return content

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> Column:
        known: dict[str, Any] = {
            field.name: content[field.name] for field in fields(cls) if field.name in content
        }
        known.update(
            (key, tuple(known[key]))
            for key in {"categories", "fill", "limits", "bounds"} & {*known}
        )
        return cls(**known)
