"""How one raw column is read, and which features it gives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from krr_dask.tables.parse.timestamps import CALENDAR_FEATURES, calendar_features

KINDS = ("number", "boolean", "timestamp", "time", "duration", "category")


@dataclass(frozen=True)
class Column:
    """A raw column in use. Its kind is one of `KINDS`, or "text" while its categories are open."""

    name: str
    kind: str
    categories: tuple[str, ...] = ()
    # What a gap gets in each of `measures`. With None, a gap makes its row invalid.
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

    @property
    def version(self) -> int:
        """The oldest version of the encoding that can hold it.

        A reader skips the fields that it does not know, so it must refuse what it would need.
        """
        if self.kind == "duration" or self.all_digits or self.time_zone or self.limits:
            return 3
        allows_more = self.fill is not None or self.pools or self.keeps_unseen
        return 2 if allows_more or self.kind == "time" or self.unit == "%" else 1

    @property
    def measures(self) -> list[str]:
        """The features that are neither categories nor marks."""
        if self.kind == "timestamp":
            return [f"{self.name}.{part}" for part in CALENDAR_FEATURES]
        if self.kind == "time":
            return [f"{self.name}.hour"]
        return [] if self.kind in ("category", "text") else [self.name]

    @property
    def feature_names(self) -> list[str]:
        if self.kind != "category":
            marks = [*self.limits, *["missing"] * self.marks_gaps]
            return self.measures + [f"{self.name}.{mark}" for mark in marks]
        labels = [*self.categories, *["<other>"] * self.pools, *["<missing>"] * self.marks_gaps]
        return [f"{self.name}={label}" for label in labels]

    def measure(self, values: np.ndarray) -> list[np.ndarray]:
        """The values of `measures`."""
        return calendar_features(values) if self.kind == "timestamp" else [values]

    def write(
        self,
        values: np.ndarray,
        gaps: np.ndarray | None,
        limits: Mapping[str, np.ndarray],
        features: np.ndarray,
    ) -> None:
        """Set this column's `features`, which are zeros of shape (features, rows)."""
        if self.kind == "category":
            rows = np.arange(len(values)) if values.min(initial=0) >= 0 else (values >= 0).nonzero()
            features[values[rows], rows] = 1
        elif gaps is None:
            for feature, measured in zip(features, self.measure(values), strict=False):
                feature[:] = measured
        else:
            parts = zip(features, self.measure(values[~gaps]), self.fill or (), strict=False)
            for feature, measured, fill in parts:
                feature[~gaps], feature[gaps] = measured, fill
        for place, side in enumerate(self.limits, len(self.measures)):
            features[place] = limits.get(side, False)
        if gaps is not None and self.marks_gaps:
            features[-1] = gaps

    def to_dict(self) -> dict[str, Any]:
        """Without what is at its default, so that a plain column is stored as it always was."""
        content: dict[str, Any] = {"name": self.name, "kind": self.kind}
        if self.kind == "category":
            content["categories"] = list(self.categories)
        for field in fields(self)[3:]:
            if (value := getattr(self, field.name)) != field.default:
                content[field.name] = list(value) if isinstance(value, tuple) else value
        return content

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> Column:
        if content["kind"] not in KINDS:
            raise ValueError(f"The stored encoding has an unknown kind, {content['kind']!r}.")
        known: dict[str, Any] = {
            field.name: content[field.name] for field in fields(cls) if field.name in content
        }
        known.update(
            (key, tuple(known[key])) for key in {"categories", "fill", "limits"} & {*known}
        )
        return cls(**known)
