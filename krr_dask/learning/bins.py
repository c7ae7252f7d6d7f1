"""Cutting each measure into bins, whose widths a warp learns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from krr_dask.features.sharing import MIN_SHARING_ROWS
from krr_dask.learning.mapped.plan import MapPlan

TAIL = 0.01  # of the rows at each end get a bin, so that no outlier squeezes the rest
REPEATS = 10  # rows for each value, from which single values may matter
ROUNDING = 2**-46  # of a value. Values that lie closer differ by rounding alone.
TREND_OVERHANG = 0.05  # of the span of days, over which a last day's own effects can fade
STRAIGHT_OVERHANG = 1.5  # of a coordinate's range, over which all but the broadest terms vanish
BLUR = 1 / 128  # of the narrower bin beside a knot: the most by which it moves
MARK_GAP = 1.5  # between the two values of a measure that has no others


def _knots(ordered: np.ndarray, plan: MapPlan) -> np.ndarray:
    shares = np.r_[TAIL, 1 - TAIL, np.linspace(0, 1, plan.row_bins + 1)]
    knots = ordered[np.rint(shares * (len(ordered) - 1)).astype(int)]
    if REPEATS * len(values := np.unique(ordered)) <= len(ordered):
        places = np.linspace(0, len(values) - 1, plan.value_bins + 1)
        knots = np.r_[knots, values[np.rint(places).astype(int)]]
    knots = np.unique(knots)
    return np.asarray(knots[np.r_[True, np.diff(knots) > ROUNDING * np.abs(knots[1:])]])


def _blurred(knots: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """A saved model lists its knots, so those at a value that few rows share move a little."""
    widths = np.diff(knots)
    narrower = np.minimum(np.r_[widths, np.inf], np.r_[np.inf, widths])
    steps = 2.0 ** np.floor(np.log2(BLUR * narrower))
    moved = (np.floor(knots / steps) + 1) * steps
    moved[0] = (np.ceil(knots[0] / steps[0]) - 1) * steps[0]
    n_sharing = ordered.searchsorted(knots, "right") - ordered.searchsorted(knots, "left")
    return np.where(n_sharing >= MIN_SHARING_ROWS, knots, moved).astype(knots.dtype)


def _heights_at(places: np.ndarray, knots: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Of a warp whose first and last bins go on."""
    bins = (knots.searchsorted(places, "right") - 1).clip(0, len(knots) - 2)
    fractions = (places - knots[bins]) / np.diff(knots)[bins]
    return np.asarray(heights[bins] + fractions * np.diff(heights)[bins])


def _first_widths(ordered: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Halfway between the value and its rank, and scaled to a deviation of 1."""
    if len(knots) == 2:
        return np.array([MARK_GAP])
    ranks = ordered.searchsorted(knots, "left") + ordered.searchsorted(knots, "right")
    widths = np.sqrt(np.diff(knots) / np.ptp(knots) * np.diff(ranks))
    deviation = np.interp(ordered, knots, np.r_[0, widths.cumsum()]).std()
    # Scaled up to that deviation, a few unusual rows would lie far from everything.
    return np.asarray(widths / max(deviation, widths.sum() / 8))


class Places(NamedTuple):
    """Where rows lie. Both have the shape (measures, rows)."""

    bins: np.ndarray  # as indices into the flattened widths
    fractions: np.ndarray  # of the way through the bin

    def of_rows(self, rows: np.ndarray) -> Places:
        return Places(self.bins.take(rows, 1), self.fractions.take(rows, 1))

    def warped(self, widths: np.ndarray) -> np.ndarray:
        starts = widths.cumsum(axis=1) - widths
        return np.asarray(starts.take(self.bins) + widths.take(self.bins) * self.fractions)

    def by_widths(self, by_warped: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The chain rule through `warped`: a bin's width moves every row beyond its start."""
        whole, part = (
            np.bincount(self.bins.ravel(), pulls.ravel(), np.prod(shape)).reshape(shape)
            for pulls in (by_warped, by_warped * self.fractions)
        )
        return np.asarray(whole.sum(axis=1, keepdims=True) - whole.cumsum(axis=1) + part)


class Bins(NamedTuple):
    """Those of the measures that vary."""

    measures: list[int]
    knots: list[np.ndarray]
    blurred_knots: list[np.ndarray]  # for the model. Learning uses the true ones.
    widths: np.ndarray  # (measures, most bins): the first ones, padded with zeros
    straight: tuple[int, ...] = ()  # those of them that have no warp

    @classmethod
    def of(cls, measures: np.ndarray, plan: MapPlan) -> Bins:
        ordered = np.sort(measures, axis=1)
        found = {k: _knots(values, plan) for k, values in enumerate(ordered)}
        found = {k: knots for k, knots in found.items() if len(knots) > 1}
        widths = np.zeros((len(found), max(map(len, found.values()), default=2) - 1))
        for own, (k, knots) in zip(widths, found.items(), strict=True):
            own[: len(knots) - 1] = _first_widths(ordered[k], knots)
        blurred = [_blurred(knots, ordered[k]) for k, knots in found.items()]
        return cls(list(found), list(found.values()), blurred, widths)

    @classmethod
    def constant(cls) -> Bins:
        """A kernel needs a feature, even where no measure varies."""
        knots = [np.array([0.0, 1.0])]
        return cls([0], knots, knots, np.zeros((1, 1)))

    @property
    def are_straight(self) -> bool:
        return 0 < len(self.straight) == len(self.measures)

    def numbers_of(self, measures: Sequence[int]) -> list[int]:
        """Among those that vary."""
        return [self.measures.index(own) for own in measures if own in self.measures]

    def straightened(self, measures: np.ndarray, groups: Sequence[Sequence[int]]) -> Bins:
        """With one bin for each of the groups' measures. A group's keep their common unit."""
        knots, widths, straight = list(self.knots), self.widths.copy(), []
        blurred = list(self.blurred_knots)
        for group in groups:
            ends = np.quantile(measures[group], [TAIL, 1 - TAIL], axis=1)[:, :, None]
            unit = np.sqrt(measures[group].clip(*ends).var(axis=1).mean()) or np.ptp(
                measures[group]
            )
            for k in self.numbers_of(group):
                knots[k], widths[k] = knots[k][[0, -1]], 0
                blurred[k] = blurred[k][[0, -1]]
                widths[k, 0] = np.ptp(knots[k]) / unit
                straight.append(k)
        return self._replace(
            knots=knots, blurred_knots=blurred, widths=widths, straight=tuple(straight)
        )

    def warp(self, k: int, heights: np.ndarray, is_trend: bool) -> tuple[np.ndarray, np.ndarray]:
        """The knots and heights of its kth measure, going on at their mean slope if they should."""
        knots = self.blurred_knots[k]
        heights = _heights_at(knots, self.knots[k], heights)
        share = STRAIGHT_OVERHANG if k in self.straight else TREND_OVERHANG * is_trend
        if not share:
            return knots, heights
        ends = ((own, share * (own[-1] - own[0])) for own in (knots, heights))
        knots, heights = (np.r_[own[0] - more, own, own[-1] + more] for own, more in ends)
        return knots, heights

    def even_warps(self) -> list[np.ndarray]:
        """For each measure, heights that follow its value, except in the bins of its tails."""
        heights = []
        for knots in self.knots:
            widths = np.diff(knots) / np.ptp(knots[1:-1] if len(knots) > 4 else knots)
            if len(knots) > 4:
                widths[[0, -1]] = widths[[0, -1]].clip(max=1)
            heights.append(np.r_[0, widths.cumsum()])
        return heights

    def places(self, measures: np.ndarray) -> Places:
        shape = len(self.measures), measures.shape[1]
        places = Places(np.empty(shape, np.int32), np.empty(shape, np.float32))
        for row, (k, knots) in enumerate(zip(self.measures, self.knots, strict=True)):
            bins = (knots.searchsorted(measures[k], "right") - 1).clip(0, len(knots) - 2)
            places.bins[row] = bins + row * self.widths.shape[1]
            places.fractions[row] = ((measures[k] - knots[bins]) / np.diff(knots)[bins]).clip(0, 1)
        return places
