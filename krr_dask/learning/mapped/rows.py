"""Rows in the form that learning takes them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from krr_dask.features.level_points import LevelPoints
from krr_dask.features.variables import Variables
from krr_dask.learning.bins import Bins, Places


class Rows(NamedTuple):
    """Their targets and weights are near 1."""

    places: Places
    codes: np.ndarray  # (categories, rows)
    corners: np.ndarray  # the same
    y: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(
        cls, variables: Variables, bins: Bins, X: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> Rows:
        codes = variables.codes(X)
        corners = np.empty_like(codes)
        for k, category in enumerate(variables.categories):
            corners[k] = LevelPoints(category.n_levels).corners(codes[k])
        return cls(bins.places(variables.measures(X)), codes, corners, y, weights)

    def take(self, rows: np.ndarray) -> Rows:
        levels = self.codes.take(rows, 1), self.corners.take(rows, 1)
        return Rows(self.places.of_rows(rows), *levels, self.y[rows], self.weights[rows])
