"""The map from encoded features to the numbers that a kernel applies to."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from krr_dask.features.level_points import LevelPoints
from krr_dask.features.variables import Variables

SLAB_ENTRIES = 2**20


class Warp(NamedTuple):
    """A rising function of one measure: straight between the knots, and level beyond them."""

    name: str
    measure: int
    knots: np.ndarray
    heights: np.ndarray

    def slope(self, values: np.ndarray) -> np.ndarray:
        """At a knot, that of the bin above it."""
        slopes = np.r_[0, np.diff(self.heights) / np.diff(self.knots), 0]
        return np.asarray(slopes[self.knots.searchsorted(values, "right")])


@dataclass(frozen=True, eq=False)
class FeatureMap:
    """Gives a feature for each warp, and then the points of each category's levels.

    Without warps, the measures pass as they are.
    """

    variables: Variables
    warps: list[Warp] | None = None

    @property
    def names(self) -> list[str]:
        names = self.variables.names if self.warps is None else [w.name for w in self.warps]
        categories = self.variables.categories
        return names + [name for c in categories for name in LevelPoints(c.n_levels).names(c.name)]

    @property
    def dtype(self) -> type:
        return np.float64 if self.warps is None else np.float32

    @property
    def category_spans(self) -> list[slice]:
        """Where each category's features are among all."""
        first = len(self.variables.names if self.warps is None else self.warps)
        widths = [LevelPoints(category.n_levels).width for category in self.variables.categories]
        ends = np.cumsum([first, *widths]).tolist()
        return list(map(slice, ends, ends[1:]))

    @property
    def sources(self) -> np.ndarray:
        """For each feature, an encoded feature of the column that it comes from."""
        numeric = np.array(self.variables.sources, int)[self.feature_measures]
        levels = ([c.start] * LevelPoints(c.n_levels).width for c in self.variables.categories)
        return np.concatenate([numeric, *levels])

    @property
    def feature_measures(self) -> np.ndarray:
        """The measure behind each feature that comes before the categories'."""
        if self.warps is None:
            return np.arange(len(self.variables.names))
        return np.array([warp.measure for warp in self.warps], int)

    def measures_of(self, features: np.ndarray) -> np.ndarray:
        """Back from mapped rows, with shape (rows, measures). One that has no feature is 0."""
        if self.warps is None:
            return features[:, : len(self.variables.names)].astype(np.float64)
        measures = np.zeros((len(features), len(self.variables.names)))
        for k, warp in enumerate(self.warps):
            measures[:, warp.measure] = np.interp(features[:, k], warp.heights, warp.knots)
        return measures

    def with_measure(self, features: np.ndarray, measure: int, value: float) -> np.ndarray:
        """A copy of mapped rows, as they would be if this measure had this value."""
        changed = features.copy()
        for k in np.flatnonzero(self.feature_measures == measure):
            if self.warps is None:
                changed[:, k] = value
            else:
                changed[:, k] = np.interp(value, self.warps[k].knots, self.warps[k].heights)
        return changed

    def __call__(self, X: np.ndarray) -> np.ndarray:
        features: np.ndarray = np.empty((len(X), len(self.sources)), self.dtype)
        step = max(256, SLAB_ENTRIES // features.shape[1])
        for first in range(0, len(X), step):
            features[first : first + step] = self._by_feature(X[first : first + step]).T
        return features

    def _by_feature(self, X: np.ndarray) -> np.ndarray:
        measures: Any = self.variables.measures(X)
        if self.warps is not None:
            measures = [np.interp(measures[w.measure], w.knots, w.heights) for w in self.warps]
        points = (LevelPoints(c.n_levels)(c.codes(X)) for c in self.variables.categories)
        return np.vstack([*measures, *points], dtype=self.dtype, casting="same_kind")

    def pull_back(self, X: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """From a gradient by its features to that by X's numbers, as (rows, features, targets)."""
        variables = self.variables
        by_measure = gradient[:, : len(variables.names)]
        if self.warps is not None:
            measures = variables.measures(X)
            by_measure = np.zeros((len(X), len(measures), gradient.shape[2]))
            for k, warp in enumerate(self.warps):
                slopes = warp.slope(measures[warp.measure])
                by_measure[:, warp.measure] += slopes[:, None] * gradient[:, k]
        by_X = np.full((*X.shape, gradient.shape[2]), np.nan)
        by_X[:, variables.numbers] = by_measure[:, : len(variables.numbers)]
        for place, coordinates in zip(variables.places, variables.coordinates, strict=True):
            by_coordinates = by_measure[:, coordinates]
            by_X[:, place.features] = np.einsum("fcn,nct->nft", place.slopes(X), by_coordinates)
        return by_X

    def to_plain(self) -> dict[str, Any]:
        warps = [[*w[:2], w.knots.tolist(), w.heights.tolist()] for w in self.warps or ()]
        plain = None if self.warps is None else warps
        return {"variables": self.variables.to_plain(), "warps": plain}

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> FeatureMap:
        warps = stored["warps"] and [
            Warp(name, measure, np.array(knots), np.array(heights))
            for name, measure, knots, heights in stored["warps"]
        ]
        return cls(Variables.from_plain(stored["variables"]), warps)
