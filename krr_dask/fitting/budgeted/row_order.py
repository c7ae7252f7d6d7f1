"""The rows of a budgeted fit in their random order: the held-out ones, the landmarks, the rest."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from krr_dask.data.copies import first_at_each_point
from krr_dask.data.hashing import row_uniforms
from krr_dask.data.sample import Sample, draw
from krr_dask.features.standardizer import Standardizer
from krr_dask.fitting.budgeted.leaf_features import leaf_units
from krr_dask.fitting.prepared import PreparedFit
from krr_dask.fitting.working import Working
from krr_dask.parts.base import Query
from krr_dask.solver.residual import first_precision


@dataclass
class RowOrder:
    """The `held_out` rows judge all the parts. Only after that do the leaves take them in."""

    fit: PreparedFit

    def __post_init__(self) -> None:
        data = self.fit.data
        self.n_held_out = data.n_held_out
        self.held_out = data.drawn[: self.n_held_out]
        self.n_free = data.n_used - self.n_held_out
        self.working = Working.of(
            self.fit.problem.loss, data.drawn, self.fit.problem.scaling.intercept
        )
        self.y_unit = self.working.y_unit
        self.weight_unit = self.working.weight_unit
        self._drawn = data.drawn

    @cached_property
    def term_features(self) -> Standardizer:
        return leaf_units(self.fit.chosen).features

    @property
    def query(self) -> Query:
        controls = self.fit.controls
        return Query(controls.engine, first_precision(controls.precision, self.fit.problem.system))

    @property
    def first_uniform(self) -> float:
        """The held-out rows are those whose `row_uniforms` are at most this."""
        return float(row_uniforms(self.held_out.rows, seed=0).max())

    @property
    def n_at_hand(self) -> int:
        """The rows that `leading` can give without a read."""
        return len(self._drawn) - self.n_held_out

    def leading(self, count: int) -> Sample:
        """The first rows after the held-out ones."""
        data = self.fit.data
        stop = min(self.n_held_out + count, data.n_used)
        if len(self._drawn) < stop:
            self._drawn = draw(data.chunks, stop, data.n_used)
        return self._drawn[self.n_held_out : stop]

    def landmarks(self, count: int) -> Sample:
        """The first rows that differ, or as many of those as are at hand."""
        found = first_at_each_point(self.leading(count))
        if len(found) < count:
            found = first_at_each_point(self.leading(self.n_at_hand))
        return found[:count]

    def loss(self, fitted: np.ndarray) -> float:
        """Of the held-out rows, as a share of a constant's."""
        return self.working.left_share(self.held_out, fitted)

    def residual(self, fitted: np.ndarray) -> float:
        """The root of that share, for the worst target."""
        return math.sqrt(self.working.worst_share(self.held_out, fitted))
