"""A timestamp's calendar features as its place in time, and as places on circles."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

N_CALENDAR = 5  # year, month, day, weekday and hour


def days(calendar: np.ndarray) -> np.ndarray:
    """Since 1970. `calendar` is (rows, 5), and may hold the means that stand for a gap."""
    year, month, day, _, hour = calendar.T
    months = (12 * (np.rint(year) - 1970) + np.rint(month) - 1).clip(-1e6, 1e6).astype(np.int64)
    firsts = months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    return np.asarray(firsts + day - 1 + hour / 24)


class Circle(NamedTuple):
    """Its turn is `phase` plus the features from `start` on, times `rates`."""

    name: str
    start: int
    rates: list[float]
    phase: float = 0.0

    @classmethod
    def of_hours(cls, column: str, start: int) -> Circle:
        return cls(f"{column}.hour", start, [1 / 24], -3 / 24)  # one axis parts night from day

    @property
    def names(self) -> list[str]:
        return [f"{self.name}.cos", f"{self.name}.sin"]

    def __call__(self, X: np.ndarray) -> list[np.ndarray]:
        parts = X[:, self.start : self.start + len(self.rates)].astype(np.float64)
        angles = 2 * np.pi * ((parts * self.rates).sum(axis=1) + self.phase)
        # Mirrored places must be equal, or rounding would give a warp something to stretch.
        return [np.cos(angles).round(12), np.sin(angles).round(12)]


def circles_of(column: str, start: int, span: float) -> list[Circle]:
    """Of the timestamp whose features begin at `start`, and whose rows span so many days.

    A cycle that has not come round again can't be told from the trend, and would mislead later.
    """
    by_min_span = {
        1.0: Circle.of_hours(column, start + 4),
        10.0: Circle(f"{column}.weekday", start + 3, [1 / 7], -5.5 / 7),  # one axis parts weekends
        150.0: Circle(f"{column}.day", start + 2, [1 / 31]),
        500.0: Circle(f"{column}.season", start + 1, [1 / 12, 1 / 366], -1.5 / 12),
    }
    return [circle for min_span, circle in by_min_span.items() if span >= min_span]
