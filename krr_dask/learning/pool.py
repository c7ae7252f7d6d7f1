"""Rows in the form that training takes them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from krr_dask.features.level_points import LevelPoints
from krr_dask.features.variables import Variables
from krr_dask.learning.bins import BinnedValues, Bins, NoBins, StraightValues, take_rows


class Pool(NamedTuple):
    """Their targets and weights are near 1. In a stack, each array has a first axis of blocks."""

    numbers: BinnedValues | StraightValues  # the numeric features
    codes: np.ndarray  # (categories, rows)
    corners: np.ndarray  # the same
    y: np.ndarray  # (rows, targets)
    weights: np.ndarray  # (rows,)

    @classmethod
    def of(
        cls,
        variables: Variables,
        bins: Bins | NoBins,
        X: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray,
    ) -> Pool:
        codes = variables.codes(X)
        corners = np.empty_like(codes)
        for k, category in enumerate(variables.categories):
            corners[k] = LevelPoints(category.n_levels).corners(codes[k])
        return cls(bins.locate(variables.measures(X)), codes, corners, y, weights)

    @classmethod
    def of_numbers(cls, X: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Pool:
        """For features that are near 1 already."""
        no_levels = np.empty((0, len(X)), np.int32)
        return cls(StraightValues(X), no_levels, no_levels, y, weights)

    @property
    def n_rows(self) -> int:
        return len(self.y)

    def take(self, rows: np.ndarray) -> Pool:
        """Indices of shape (blocks, rows) give a stack."""
        return Pool(
            self.numbers.take(rows),
            take_rows(self.codes, rows),
            take_rows(self.corners, rows),
            self.y[rows],
            self.weights[rows],
        )
