"""Cutting each numeric feature into bins, whose widths a warp learns, or leaving it straight.

`values` has the shape (numeric features, rows) throughout.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from krr_dask.features.sharing import MIN_SHARING_ROWS
from krr_dask.features.standardizer import Standardizer

TAIL = 0.01  # of the rows at each end get a bin, so that no outlier squeezes the rest
TREND_OVERHANG = 0.05  # of the span of days, over which a last day's own effects can fade
STRAIGHT_OVERHANG = 1.5  # of a coordinate's range, over which all but the broadest terms vanish


def take_rows(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Indices of shape (blocks, rows) give (blocks, features, rows)."""
    return np.ascontiguousarray(np.moveaxis(values.take(rows, axis=1), 0, -2))


class BinnedValues(NamedTuple):
    """Where rows lie in their bins. Both have the shape (features, rows), or a stack of that."""

    bins: np.ndarray  # as indices into the flattened widths
    fractions: np.ndarray  # of the way through the bin

    def take(self, rows: np.ndarray) -> BinnedValues:
        return BinnedValues(take_rows(self.bins, rows), take_rows(self.fractions, rows))

    def warped(self, widths: np.ndarray) -> np.ndarray:
        starts = widths.cumsum(axis=1) - widths
        return np.asarray(starts.take(self.bins) + widths.take(self.bins) * self.fractions)

    def by_widths(self, by_warped: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The chain rule through `warped`: a bin's width moves every row beyond its start."""

        def summed_by_bin(values: np.ndarray) -> np.ndarray:
            return np.bincount(self.bins.ravel(), values.ravel(), np.prod(shape)).reshape(shape)

        in_bin = summed_by_bin(by_warped)
        beyond_bin = in_bin.sum(axis=1, keepdims=True) - in_bin.cumsum(axis=1)
        return np.asarray(beyond_bin + summed_by_bin(by_warped * self.fractions))


class StraightValues(NamedTuple):
    """The same for features with straight warps, which have no widths."""

    X: np.ndarray  # (rows, features), or a stack of that

    def take(self, rows: np.ndarray) -> StraightValues:
        return StraightValues(self.X.take(rows, axis=0))

    def warped(self, widths: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self.X.swapaxes(-1, -2))

    def by_widths(self, by_warped: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return np.zeros(shape)


ROW_BINS = 12  # with equally many rows
VALUE_BINS = 16  # with equally many different values, if values repeat
REPEATS = 10  # rows for each value, from which single values may matter
ROUNDING = 2**-46  # of a value. Values that lie closer differ by rounding alone.


def _knots(ordered: np.ndarray) -> np.ndarray:
    shares = np.r_[TAIL, 1 - TAIL, np.linspace(0, 1, ROW_BINS + 1)]
    knots = ordered[np.rint(shares * (len(ordered) - 1)).astype(int)]
    distinct = np.unique(ordered)
    if REPEATS * len(distinct) <= len(ordered):
        places = np.linspace(0, len(distinct) - 1, VALUE_BINS + 1)
        knots = np.r_[knots, distinct[np.rint(places).astype(int)]]
    knots = np.unique(knots)
    return np.asarray(knots[np.r_[True, np.diff(knots) > ROUNDING * np.abs(knots[1:])]])


BLUR = 1 / 128  # of the narrower bin beside a knot: the most by which it moves


def _blurred(knots: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """A saved model lists its knots, so those at a value that few rows share move a little."""
    widths = np.diff(knots)
    narrower = np.minimum(np.r_[widths, np.inf], np.r_[np.inf, widths])
    steps = 2.0 ** np.floor(np.log2(BLUR * narrower))
    moved = (np.floor(knots / steps) + 1) * steps
    moved[0] = (np.ceil(knots[0] / steps[0]) - 1) * steps[0]
    n_sharing = ordered.searchsorted(knots, "right") - ordered.searchsorted(knots, "left")
    return np.where(n_sharing >= MIN_SHARING_ROWS, knots, moved).astype(knots.dtype)


def _bins_of(values: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's bin, and its fraction of the way through. The first and last bins go on."""
    bins = (knots.searchsorted(values, "right") - 1).clip(0, len(knots) - 2)
    return bins, (values - knots[bins]) / np.diff(knots)[bins]


MARK_GAP = 1.5  # between the two values of a feature that has no others


def _first_widths(ordered: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Halfway between the value and its rank, and scaled to a deviation of 1."""
    if len(knots) == 2:
        return np.array([MARK_GAP])
    ranks = ordered.searchsorted(knots, "left") + ordered.searchsorted(knots, "right")
    widths = np.sqrt(np.diff(knots) / np.ptp(knots) * np.diff(ranks))
    deviation = np.interp(ordered, knots, np.r_[0, widths.cumsum()]).std()
    # Scaled up to that deviation, a few unusual rows would lie far from everything.
    return np.asarray(widths / max(deviation, widths.sum() / 8))


def _overhanging(points: np.ndarray, share: float) -> np.ndarray:
    overhang = share * (points[-1] - points[0])
    return np.asarray(np.r_[points[0] - overhang, points, points[-1] + overhang])


class Bins(NamedTuple):
    """Those of the numeric features that vary."""

    features: list[int]
    knots: list[np.ndarray]
    blurred_knots: list[np.ndarray]  # for the model. Learning uses the true ones.
    widths: np.ndarray  # (features, most bins): the first ones, padded with zeros
    straight: tuple[int, ...] = ()  # those of them that have no warp

    @classmethod
    def of(cls, values: np.ndarray) -> Bins:
        ordered = np.sort(values, axis=1)
        all_knots = [_knots(row) for row in ordered]
        features = [k for k, knots in enumerate(all_knots) if len(knots) > 1]
        knots = [all_knots[k] for k in features]
        widths = np.zeros((len(features), max(map(len, knots), default=2) - 1))
        for row, k in enumerate(features):
            widths[row, : len(all_knots[k]) - 1] = _first_widths(ordered[k], all_knots[k])
        blurred = [_blurred(all_knots[k], ordered[k]) for k in features]
        return cls(features, knots, blurred, widths)

    @classmethod
    def constant(cls) -> Bins:
        """A kernel needs a feature, even where none varies."""
        knots = [np.array([0.0, 1.0])]
        return cls([0], knots, knots, np.zeros((1, 1)))

    @property
    def are_straight(self) -> bool:
        return 0 < len(self.straight) == len(self.features)

    def straightened(self, values: np.ndarray, groups: Sequence[Sequence[int]]) -> Bins:
        """With one bin for each of the groups' features. A group's keep their common unit."""
        knots = list(self.knots)
        blurred = list(self.blurred_knots)
        widths = self.widths.copy()
        straight = []
        for group in groups:
            ends = np.quantile(values[group], [TAIL, 1 - TAIL], axis=1)[:, :, None]
            deviation = np.sqrt(values[group].clip(*ends).var(axis=1).mean())
            unit = deviation or np.ptp(values[group])
            for k in among_varying(self, group):
                knots[k] = knots[k][[0, -1]]
                blurred[k] = blurred[k][[0, -1]]
                widths[k] = 0
                widths[k, 0] = np.ptp(knots[k]) / unit
                straight.append(k)
        return Bins(self.features, knots, blurred, widths, tuple(straight))

    def warp(self, k: int, heights: np.ndarray, is_trend: bool) -> tuple[np.ndarray, np.ndarray]:
        """The knots and heights of its kth feature, going on at their mean slope if they should."""
        knots = self.blurred_knots[k]
        bins, fractions = _bins_of(knots, self.knots[k])
        heights = heights[bins] + fractions * np.diff(heights)[bins]
        if k not in self.straight and not is_trend:
            return knots, heights
        share = STRAIGHT_OVERHANG if k in self.straight else TREND_OVERHANG
        return _overhanging(knots, share), _overhanging(heights, share)

    def even_warps(self) -> list[np.ndarray]:
        """For each feature, heights that follow its value, except in the bins of its tails."""
        heights = []
        for knots in self.knots:
            if len(knots) > 4:
                widths = np.diff(knots) / np.ptp(knots[1:-1])
                widths[[0, -1]] = widths[[0, -1]].clip(max=1)
            else:
                widths = np.diff(knots) / np.ptp(knots)
            heights.append(np.r_[0, widths.cumsum()])
        return heights

    def locate(self, values: np.ndarray) -> BinnedValues:
        shape = len(self.features), values.shape[1]
        located = BinnedValues(np.empty(shape, np.int32), np.empty(shape, np.float32))
        for row, (k, knots) in enumerate(zip(self.features, self.knots, strict=True)):
            bins, fractions = _bins_of(values[k], knots)
            located.bins[row] = bins + row * self.widths.shape[1]
            located.fractions[row] = fractions.clip(0, 1)
        return located


class NoBins(NamedTuple):
    """In their place, where every warp is straight and has no ends, so that a metric holds it."""

    standardizer: Standardizer

    @property
    def features(self) -> list[int]:
        return list(self.standardizer.columns.tolist())

    @property
    def widths(self) -> np.ndarray:
        return np.zeros((len(self.features), 0))

    @property
    def are_straight(self) -> bool:
        return True

    def straightened(self, values: np.ndarray, groups: Sequence[Sequence[int]]) -> NoBins:
        return self

    def locate(self, values: np.ndarray) -> StraightValues:
        return StraightValues(self.standardizer(values.T))


def among_varying(bins: Bins | NoBins, features: Sequence[int]) -> tuple[int, ...]:
    """The places of these numeric features among those that vary."""
    return tuple(bins.features.index(k) for k in features if k in bins.features)
