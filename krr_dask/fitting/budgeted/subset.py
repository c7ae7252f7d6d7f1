"""Solving a random subset of the rows, less a linear trend where that helps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import map_tasks
from krr_dask.data.alignment import make_chunks
from krr_dask.data.hashing import row_uniforms
from krr_dask.data.sample import Sample, draw
from krr_dask.engines.threads import blas_threads
from krr_dask.features.standardizer import Standardizer
from krr_dask.fitting.budgeted.budget import Budget
from krr_dask.fitting.budgeted.leaf_features import leaf_units
from krr_dask.fitting.budgeted.slabs import Slab, slabs_of
from krr_dask.fitting.exact.training import train
from krr_dask.fitting.prepared import PreparedFit
from krr_dask.formats.checkpoint import Checkpoint
from krr_dask.learning.units import Units
from krr_dask.model.predicting import predict
from krr_dask.model.submodel import Submodel
from krr_dask.parts.base import Query
from krr_dask.parts.expansion import Expansion
from krr_dask.parts.trend import CrossProducts, Trend
from krr_dask.solver.direct import DirectSolve
from krr_dask.solver.drift import CHECKED_ROWS
from krr_dask.solver.options import ASkotch
from krr_dask.solver.residual import first_precision
from krr_dask.solver.state import Progress

PILOT_ROWS = 1024  # up to here, the driver solves a subset sooner than workers could be set up
LOOSE_TOL, ERROR_SHARE = 1e-2, 0.05  # a subset is solved to this share of its held-out error
MAX_PASSES = 30
SENT_BYTES = 2**23  # of rows in one graph; Dask warns of more
TREND_ROWS = 2_000  # for each feature; more would gain under 0.05% of the loss
ENOUGH_TREND_ROWS = 1_000  # with so many at hand, the data is not read again for more
TREND_SHARE = 0.8  # of the time, at most. It needs far less unless the features are many.
TREND_FEATURES = 4096  # at most
FACTORING_ROWS = 10  # for each feature: summing so many rows takes as long as solving for the trend
TREND_RATE = 3e10  # multiplications a second, on one lane


class Subset(NamedTuple):
    """The leading rows of the random order after the held-out ones, and their coefficients."""

    rows: Sample
    coefficients: np.ndarray
    trend: Trend | None
    progress: Progress


def _moments(
    units: Standardizer, shift: np.ndarray, unit: np.ndarray, slabs: list[Slab]
) -> CrossProducts:
    samples = (slab.read() for slab in slabs)
    return reduce(
        CrossProducts.join,
        (CrossProducts.of(units(s.X), (s.y - shift) / unit, s.weights) for s in samples),
    )


@dataclass
class Subsets:
    """Solves the subsets of one fit, and compares them on rows that none of them holds."""

    fit: PreparedFit
    budget: Budget

    def __post_init__(self) -> None:
        data = self.fit.data
        self.n_held_out = data.n_held_out
        self._drawn = data.drawn
        self.held_out = data.drawn[: self.n_held_out]
        self.n_free = data.n_used - self.n_held_out

    @cached_property
    def units(self) -> Units:
        return leaf_units(self.fit.chosen)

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
        stop = self.n_held_out + count
        data = self.fit.data
        if len(self._drawn) < min(stop, data.n_used):
            self._drawn = draw(data.chunks, min(stop, data.n_used), data.n_used)
        return self._drawn[self.n_held_out : stop]

    def expansion(self, subset: Subset) -> Expansion:
        chunks = make_chunks(subset.rows.X, subset.coefficients)
        return Expansion(self.fit.problem.kernel, chunks)

    def targets(self, rows: Sample, trend: Trend | None) -> np.ndarray:
        centred = rows.y - self.fit.problem.scaling.intercept
        return np.asarray(centred if trend is None else centred - trend(rows.X))

    def residuals(self, subset: Subset, rows: Sample) -> np.ndarray:
        model = Submodel([self.expansion(subset)])
        count = 1 + rows.X.nbytes // SENT_BYTES
        parts = np.array_split(rows.X, count)
        fitted = np.concatenate([predict(model, part, self.query).mean for part in parts])
        return np.asarray(self.targets(rows, subset.trend) - fitted)

    def losses(self, residuals: np.ndarray) -> np.ndarray:
        """For each target, the held-out residuals' weighted squares, as a share of the targets'."""
        weights = self.held_out.weights
        targets = self.targets(self.held_out, None)
        whole = weights @ targets**2
        return np.asarray(weights @ residuals**2 / np.where(whole > 0, whole, np.inf))

    def loss(self, subset: Subset) -> float:
        return float(self.losses(self.residuals(subset, self.held_out)).mean())

    def fit_trend(self) -> Trend | None:
        """On as many rows as help, if there is time for them."""
        data = self.fit.data
        units = self.units
        budget = self.budget
        if not 0 < (d := len(units.columns)) <= TREND_FEATURES:
            return None
        rate = budget.lanes * TREND_RATE / d**2  # rows a second
        if (affordable := TREND_SHARE * budget.seconds * rate - FACTORING_ROWS * d) < d:
            return None
        count = int(min(self.n_free, TREND_ROWS * d, affordable))
        intercept = self.fit.problem.scaling.intercept
        with blas_threads(1):
            if self.n_at_hand >= min(count, ENOUGH_TREND_ROWS * d):
                rows = self.leading(min(count, self.n_at_hand))
                y = (rows.y - intercept) / units.y_unit
                moments = CrossProducts.of(
                    units.features(rows.X), y, rows.weights / units.weight_unit
                )
            else:
                high = self.first_uniform + (1 - self.first_uniform) * count / self.n_free
                jobs = slabs_of(data.chunks, self.first_uniform, high, 2 * budget.lanes)
                job = partial(_moments, units.features, intercept, units.y_unit)
                moments = reduce(CrossProducts.join, map_tasks(job, jobs, "trend", here=False))
        low, high_ends = units.features(np.stack([data.X.low, data.X.high]))
        return Trend.fit(units.features, moments, low, high_ends).times(units.y_unit)

    def solve_here(self, size: int, trend: Trend | None) -> Subset:
        """Directly, in the driver."""
        problem = self.fit.problem
        rows = self.leading(size)
        engine = self.fit.controls.dense_engine()
        solve = DirectSolve.of_rows(
            engine, problem.system.kernel, rows.X, rows.weights, problem.alpha
        )
        coefficients = solve.coefficients(self.targets(rows, trend))
        self.budget.entries_spent += len(rows) ** 2
        return Subset(
            rows, coefficients, trend, Progress(self.fit.controls.seed, steps=1, residual=0.0)
        )

    def solve(
        self,
        size: int,
        trend: Trend | None,
        loss: float,
        share: float,
        checkpoint: Checkpoint | None,
    ) -> Subset:
        """By ASkotch on the workers, with at most this share of the budget.

        `loss` is that of a smaller subset, which says how accurate this one need be.
        """
        if size <= PILOT_ROWS and not (checkpoint and checkpoint.has_begun):
            return self.solve_here(size, trend)
        whole = self.fit.problem
        controls = self.fit.controls
        budget = self.budget
        rows = self.leading(size)
        y = rows.y if trend is None else rows.y - trend(rows.X)
        chunks = make_chunks(rows.X, y, rows.weights if whole.chunks[0].weight else None)
        problem = replace(whole, chunks=chunks, system=replace(whole.system, n_rows=len(rows)))
        passes = share * budget.entries / len(rows) ** 2 - 2 * CHECKED_ROWS / len(rows)
        controls = replace(
            controls,
            solver=ASkotch(rank="full"),
            tol=max(controls.tol, min(LOOSE_TOL, ERROR_SHARE * loss**0.5)),
            max_passes=min(passes, MAX_PASSES),
            max_time=controls.max_time and controls.elapsed + share * budget.seconds,
        )
        solved = train(problem, controls, checkpoint)
        budget.entries_spent += solved.progress.passes * len(rows) ** 2
        return Subset(rows, solved.coefficients, trend, solved.progress)

    def shrunk(self, subset: Subset) -> Subset:
        """After a trend, a subset may find only noise. The held-out rows say how much is not."""
        if subset.trend is None:
            return subset
        targets = self.targets(self.held_out, subset.trend)
        weights = self.held_out.weights
        fitted = targets - self.residuals(subset, self.held_out)
        factors = weights @ (fitted * targets) / (weights @ fitted**2).clip(1e-300)
        return subset._replace(coefficients=subset.coefficients * factors.clip(0, 1))
