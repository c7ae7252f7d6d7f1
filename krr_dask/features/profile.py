"""What a model remembers of its training columns, and how far later rows have moved from that."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from krr_dask.features.columns import Column
from krr_dask.features.decoding import readings
from krr_dask.features.encoding import Encoding
from krr_dask.features.gaps import UNSEEN
from krr_dask.features.sharing import MIN_SHARING_ROWS

MAX_FEATURES = 4_096  # of plain numbers. More have no profile, which would not be small.
SAMPLE_ROWS = 20_000
LEVELS = np.array([0.02, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.98])
END_STEP = 1 / 64  # of an end's distance from the median: about how far it is moved outwards
LARGE_SHARE = 0.05  # of the rows, that lie outside, or have new levels or new gaps
LARGE_SHIFT = 0.1
SLACK = 1e-7  # of a value: a table's digits may differ from those of the float32 that was fitted
CHANCE = 2.0  # over the root of the rows: a shift that hardly any fair sample reaches


def _blurred_high(values: np.ndarray, high: float) -> float:
    """A round number just above the greatest value, unless many of the sample's rows have that."""
    if np.sum(values >= high) >= MIN_SHARING_ROWS:
        return high
    step = 2.0 ** math.ceil(math.log2(END_STEP * (high - np.median(values))))
    return (math.floor(high / step) + 1) * step


def _cuts(ascending: np.ndarray) -> np.ndarray:
    """Near the quantiles. Each is a value that many rows share, or the mean of as many rows."""
    starts = (LEVELS * (len(ascending) - MIN_SHARING_ROWS)).astype(int)
    runs = ascending[starts[:, None] + np.arange(MIN_SHARING_ROWS)]
    middles = runs[:, MIN_SHARING_ROWS // 2]
    n_sharing = ascending.searchsorted(middles, "right") - ascending.searchsorted(middles)
    return np.unique(np.where(n_sharing >= MIN_SHARING_ROWS, middles, runs.mean(axis=1)))


class ColumnProfile(NamedTuple):
    """One column of the training rows. A category has only its shares of gaps and rare levels."""

    gaps: float
    pooled: float = 0.0
    low: float | None = None
    high: float | None = None
    cuts: Sequence[float] = ()
    below: Sequence[float] = ()  # the share of the values up to each cut

    @classmethod
    def of(cls, column: Column, sample: np.ndarray, ends: np.ndarray) -> ColumnProfile:
        """From the column's features in a sample, and their least and greatest in all the rows."""
        values, gaps = readings(column, sample)
        if column.kind == "category":
            return cls(float(gaps.mean()), float(_is_new_level(column, values).mean()))
        values = np.sort(values[~gaps].astype(np.float64))
        if len(values) < 2 * MIN_SHARING_ROWS:
            return cls(float(gaps.mean()))
        least, greatest = values[[0, -1]] if column.kind == "timestamp" else ends[:, 0]
        low = -_blurred_high(-values, -float(least))
        high = _blurred_high(values, float(greatest))
        if column.kind == "timestamp":  # later rows are always shifted
            return cls(float(gaps.mean()), 0.0, low, high)
        cuts = _cuts(values)
        below = (values.searchsorted(cuts, "right") / len(values)).round(4)
        return cls(float(gaps.mean()), 0.0, low, high, cuts.tolist(), below.tolist())


def _is_new_level(column: Column, codes: np.ndarray) -> np.ndarray:
    return np.asarray((codes == UNSEEN) | ((codes == len(column.categories)) & column.pools))


def profile_of(
    encoding: Encoding, sample: np.ndarray, low: np.ndarray, high: np.ndarray
) -> dict[str, Any]:
    """As JSON values. `sample` holds random rows, and `low` and `high` bound all of them."""
    sample = sample[:SAMPLE_ROWS]
    ends = np.array([low, high], np.float64)
    pairs = zip(encoding.features, encoding.spans, strict=True)
    columns = [list(ColumnProfile.of(c, sample[:, span], ends[:, span])) for c, span in pairs]
    return {"rows": len(sample), "columns": columns}


class ColumnDrift(NamedTuple):
    """Shares of the rows. New levels and gaps count beyond the training rows' own share."""

    column: str
    outside: float
    new_levels: float
    new_gaps: float
    shift: float  # the most by which the share of values below any one has changed


@dataclass
class _Counts:
    """The later rows of one column, against its profile."""

    up_to_cuts: np.ndarray
    too_low: int = 0
    too_high: int = 0
    new_levels: int = 0
    gaps: int = 0

    def add_numbers(self, values: np.ndarray, known: ColumnProfile) -> None:
        if known.low is None or known.high is None:
            return
        self.too_low += int((values < known.low - SLACK * abs(known.low)).sum())
        self.too_high += int((values > known.high + SLACK * abs(known.high)).sum())
        cuts = known.cuts + SLACK * np.abs(known.cuts)
        between_cuts = np.bincount(cuts.searchsorted(values), minlength=len(cuts) + 1)
        self.up_to_cuts += between_cuts.cumsum()[:-1]


class DriftWatch:
    """Compares rows, a batch at a time, with the profile of a model that has this encoding."""

    def __init__(self, encoding: Encoding, profile: Mapping[str, Any]) -> None:
        self._encoding = encoding
        self._n_known = profile["rows"]
        self._n_rows = 0
        self._profiles = [ColumnProfile(*stored) for stored in profile["columns"]]
        self._counts = [_Counts(np.zeros(len(known.cuts))) for known in self._profiles]

    def add(self, X: np.ndarray, gaps: Mapping[str, np.ndarray]) -> None:
        """`gaps` tells, by column, of those that no feature marks."""
        self._n_rows += len(X)
        each = self._encoding.features, self._encoding.spans, self._profiles, self._counts
        for column, span, known, counts in zip(*each, strict=True):
            values, is_gap = readings(column, X[:, span])
            is_gap = gaps.get(column.name, is_gap)
            counts.gaps += int(is_gap.sum())
            if column.kind == "category":
                counts.new_levels += int(_is_new_level(column, values[~is_gap]).sum())
            else:
                counts.add_numbers(values[~is_gap].astype(np.float64), known)

    def _drifts(self) -> Iterator[tuple[Column, ColumnDrift, _Counts]]:
        if not (n_rows := self._n_rows):
            return
        each = self._encoding.features, self._profiles, self._counts
        for column, known, counts in zip(*each, strict=True):
            n_values = max(n_rows - counts.gaps, 1)
            shift = np.abs(counts.up_to_cuts / n_values - known.below).max(initial=0)
            if shift <= CHANCE * math.sqrt(1 / n_values + 1 / self._n_known):
                shift = 0
            outside = (counts.too_low + counts.too_high) / n_rows
            new_levels = counts.new_levels / n_rows - known.pooled
            new_gaps = counts.gaps / n_rows - known.gaps
            figures = np.clip([outside, new_levels, new_gaps, shift], 0, 1).round(4).tolist()
            yield column, ColumnDrift(column.name, *figures), counts

    def summary(self) -> list[dict[str, Any]]:
        """Of the columns that have moved at all."""
        return [drift._asdict() for _, drift, _ in self._drifts() if any(drift[1:])]

    def warnings(self) -> list[str]:
        """A sentence for each column that has moved far."""
        # Even a fair sample has 2/(n + 1) of its rows outside the range of n others.
        large = max(LARGE_SHARE, 8 / self._n_known)
        sentences = []
        for column, drift, counts in self._drifts():
            shares = {
                f"are {_directions(column, counts)} than any training row": drift.outside,
                "have a level that is new": drift.new_levels,
                "have a gap, beyond the training rows' share": drift.new_gaps,
            }
            told = [
                f"{share:.0%} of the rows {text}" for text, share in shares.items() if share > large
            ]
            if drift.shift > LARGE_SHIFT and drift.outside <= large:
                told.append(
                    f"its values have shifted by up to {100 * drift.shift:.0f} percentiles of the "
                    "training rows', as a change of unit would shift them"
                )
            if told:
                sentences.append(f"Column {column.name!r} has drifted: {', and '.join(told)}.")
        return sentences


def _directions(column: Column, counts: _Counts) -> str:
    words = ("earlier", "later") if column.kind == "timestamp" else ("lower", "higher")
    pairs = zip(words, (counts.too_low, counts.too_high), strict=True)
    return " or ".join(word for word, n_rows in pairs if n_rows)
