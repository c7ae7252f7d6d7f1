"""Trying a kernel under a loss and an alpha: some known rows predict some asked ones.

Many rows are cut into leaves, of which a few are solved. So a trial sees the data's own density,
and takes about as long whatever its size.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from krr_dask.data.copies import without_crowds
from krr_dask.data.row_split import Fold
from krr_dask.data.sample import Sample
from krr_dask.data.survey import Survey
from krr_dask.engines import Array, Engine
from krr_dask.engines.threads import blas_threads
from krr_dask.features.feature_map import FeatureMap
from krr_dask.fitting.trend.solving import fit_steps
from krr_dask.fitting.trend.steps import Steps, steps_of
from krr_dask.fitting.working import Working
from krr_dask.kernels import Kernel, PreparedKernel
from krr_dask.kernels.prepared import centre_of
from krr_dask.losses import SQUARED_ERROR, Loss
from krr_dask.parts.base import Query
from krr_dask.parts.cuts import cut_rows, leaf_bounds
from krr_dask.solver.direct import DirectSolve, factor_precision
from krr_dask.solver.newton import FactoredSteps, Newton

MAX_ROWS = 2**16  # whose leaves are nearly as dense as those of more
MAX_ENTRIES = 2**22  # of their features, before the map
ASKED_SHARE = 5  # one row in so many
AMPLE_ASKED = 3_000  # rows
LEAF_ROWS = 1_280
TREND_ROWS = 2**15
TOL = 0.03
MAX_STEPS = 12


class _Leaf(NamedTuple):
    """Places among the trial's rows, and the prepared kernel's entries."""

    known: np.ndarray
    asked: np.ndarray
    among_known: Array
    from_asked: np.ndarray


class Offsets(NamedTuple):
    """What the kernel adds to, at a trial's rows, and the targets that it is fitted to."""

    loss: Loss
    y: np.ndarray
    at_known: np.ndarray
    at_asked: np.ndarray


def fold_of(data: Survey) -> Fold | None:
    """The asked rows begin with the held-out ones, unless `groups` or `time` must decide."""
    count = min(MAX_ROWS, MAX_ENTRIES // data.chunks[0].X.row_width)
    rows = without_crowds(data.drawn[:count])
    if data.row_split is None:
        n_asked = len(rows) // ASKED_SHARE
        return Fold(rows[n_asked:], rows[:n_asked]) if n_asked else None
    return next(iter(data.row_split.folds(rows, ASKED_SHARE, len(rows))), None)


@dataclass(frozen=True, eq=False)
class LossTrial:
    """Its rows are mapped, and keep their own targets."""

    engine: Engine
    kernel: PreparedKernel
    mapping: FeatureMap | None
    known: Sample
    asked: Sample
    leaves: list[_Leaf]

    @classmethod
    def of(
        cls, fold: Fold, kernel: Kernel, mapping: FeatureMap | None, engine: Engine, seed: int
    ) -> LossTrial:
        known, asked = (replace(rows, X=mapping(rows.X)) if mapping else rows for rows in fold)
        X = known.X
        prepared = PreparedKernel.around(kernel, 1, centre_of(X[:1024]), X.min(0), X.max(0))
        prepared = prepared.for_rows_like(X[:1024])
        rng = np.random.default_rng(seed)
        n_leaves = math.ceil(len(known) / LEAF_ROWS)
        cuts, order = cut_rows(prepared, X, n_leaves, rng)
        members = np.split(order, leaf_bounds(len(known), n_leaves)[1:-1])
        visits = list(cuts.groups(asked.X))
        visits = [visits[k] for k in rng.permutation(len(visits))]
        visits = [(leaf, places[:AMPLE_ASKED]) for leaf, places in visits]
        ends = np.cumsum([len(places) for _, places in visits])
        visits = visits[: ends.searchsorted(AMPLE_ASKED) + 1]
        asked = asked[np.concatenate([places for _, places in visits])]

        def leaf_of(number: int) -> _Leaf:
            leaf, places = visits[number]
            at = np.arange(ends[number] - len(places), ends[number])
            rows = engine.asarray(X[members[leaf]])
            among = engine.matrix(prepared, rows, rows, "float64")
            across = engine.matrix(prepared, engine.asarray(asked.X[at]), rows, "float64")
            return _Leaf(members[leaf], at, among, engine.to_host(across))

        with blas_threads(1):
            leaves = engine.map(leaf_of, range(len(visits)))
        return cls(engine, prepared, mapping, known, asked, list(leaves))

    def steps(self) -> Steps | None:
        return steps_of(self.known.X, self.mapping, self.known.y.shape[1])

    def constant(self, loss: Loss, y: np.ndarray, fit_intercept: bool = True) -> Offsets:
        """For these targets of the known rows."""
        level = loss.best_constant(np.average(y, 0, self.known.weights))
        level = level if fit_intercept else np.zeros(len(level))
        return Offsets(loss, y, np.tile(level, (len(y), 1)), np.tile(level, (len(self.asked), 1)))

    def with_trend(self, constant: Offsets, steps: Steps, asked_y: np.ndarray) -> Offsets:
        rows = replace(self.known, y=constant.y)[:TREND_ROWS]
        working = Working.of(constant.loss, rows, constant.at_known[0])
        trend = fit_steps(working, steps, rows, replace(self.asked, y=asked_y))
        at_known = constant.at_known.copy()
        for leaf in self.leaves:
            at_known[leaf.known] += trend.at(self.known.X[leaf.known], Query("numba"))
        at_asked = constant.at_asked + trend.at(self.asked.X, Query("numba"))
        return constant._replace(at_known=at_known, at_asked=at_asked)

    def fitted(self, offsets: Offsets, alpha: float) -> np.ndarray:
        """At the asked rows."""
        total = self.kernel.total

        def values(leaf: _Leaf) -> np.ndarray:
            def factor_for(weights: np.ndarray) -> DirectSolve:
                diagonal = total * float(leaf.among_known.max())
                precision = factor_precision(alpha / weights.max(), diagonal, len(weights), TOL)

                def build() -> Array:
                    return self.engine.asarray(leaf.among_known, precision) + 0

                return DirectSolve.of_matrix(self.engine, build, weights, alpha, total, precision)

            weights = self.known.weights[leaf.known]
            y = offsets.y[leaf.known]
            start = offsets.at_known[leaf.known]
            if offsets.loss is SQUARED_ERROR:
                coefficients = factor_for(weights).coefficients(y - start)
            else:
                newton = Newton(offsets.loss, y, weights, alpha, start)
                coefficients = FactoredSteps(factor_for, max_factors=2).run(newton, TOL, MAX_STEPS)
            return np.asarray(total * leaf.from_asked @ coefficients)

        with blas_threads(1):
            return np.asarray(
                offsets.at_asked + np.concatenate(self.engine.map(values, self.leaves))
            )
