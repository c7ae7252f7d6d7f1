"""Predicting each calibration row as if the model had been fitted without it, with no second fit.

A model in parts was judged on those rows before it took them in. In an exact solution, a row's
coefficient times its variance given the others is what it adds to its own fitted value. Under a
loss other than the squared error, that is Laplace's approximation.
"""

from dataclasses import dataclass

import numpy as np

from krr_dask.data.chunks import read_all
from krr_dask.data.sample import Sample
from krr_dask.model.predicting import predict
from krr_dask.model.submodel import CalibrationRows, Submodel
from krr_dask.parts.base import Query
from krr_dask.parts.trend import Trend
from krr_dask.shards.capacity import free_host_memory
from krr_dask.solver.direct import MIN_RIDGE, DirectSolve
from krr_dask.uncertainty.calibration import LeftOut, NewRows
from krr_dask.uncertainty.variances import LocalFit, NeighbourVariances, Variances

EXACT_ROWS = 12_000  # up to here, one factor gives the exact variances
MEMORY_SHARE = 0.25  # of what is free, for that factor
# Neighbours and rows, to see by how much more neighbours lower the variances.
WIDER = ((1024, 16), (3072, 12))
SETTLED = 0.97  # a smaller change ends that


@dataclass(frozen=True)
class LeavingOut:
    """Finds a model's errors at its calibration rows."""

    model: Submodel
    calibration: CalibrationRows
    variances: Variances
    engine: str
    exact_rows: int = EXACT_ROWS

    def rows(self, *, with_sizes: bool = True) -> LeftOut:
        """Classes need no sizes of the nearby errors, which take a solve for each row."""
        numbers, targets = self.calibration.read()
        if self.calibration.new_rows:
            return self._of_new_rows(numbers, with_sizes)
        X = self.variances.rows_at(numbers)
        expansion = Submodel([self.model.expansion])
        errors = targets - predict(expansion, X, Query(self.engine, keeps=True)).mean
        if trend := self.model.part(Trend):
            errors -= trend.at(X, Query(self.engine))
        if not self.model.is_subset:
            return self._of_whole_solution(numbers, targets, errors, with_sizes)
        weights, local, noise = self.variances.left_out(numbers, self.engine)
        return LeftOut(targets, errors - local.correction, local, weights, noise)

    def _of_new_rows(self, numbers: np.ndarray, with_sizes: bool) -> LeftOut:
        new = NewRows.from_array(read_all(self.calibration.new_rows))
        _, in_new, in_held_out = np.intersect1d(new.numbers, numbers, return_indices=True)
        are_all_of_use = self.calibration.has_landmarks and not with_sizes
        if are_all_of_use or not (self.model.is_subset and len(in_new)):
            return new.left_out
        # The scales of a subset's queries come from its own parts, so these rows' must too.
        seen = self.variances.left_out(numbers, self.engine).local
        rows = new.left_out.of_rows(in_new)
        variances = np.maximum(rows.local.local_variance, seen.local_variance[in_held_out])
        local = LocalFit(rows.local.correction, variances, seen.error_sizes[in_held_out])
        return rows._replace(local=local)

    def _of_whole_solution(
        self, numbers: np.ndarray, targets: np.ndarray, residuals: np.ndarray, with_sizes: bool
    ) -> LeftOut:
        near = self.variances
        assert isinstance(near, NeighbourVariances)
        lookup = near.neighbours.lookup
        n_rows = self.model.n_rows
        rows = lookup.take(numbers)
        noise = near.noise(rows.weights)
        if n_rows > self.exact_rows or 8 * n_rows**2 > MEMORY_SHARE * free_host_memory():
            local = near.local_fit(rows.X, self.engine, numbers)
            variances = self._narrowed_variances(near, rows, local.local_variance, noise)
        else:
            variances = self._exact_variances(numbers)
            local = LocalFit(np.zeros(targets.shape), variances, np.zeros((*targets.shape, 2)))
            if with_sizes:
                local = near.local_fit(rows.X, self.engine, numbers)
        errors = residuals + lookup.kernel.total * rows.y * variances[:, None]
        return LeftOut(targets, errors, local, rows.weights, noise)

    def _exact_variances(self, numbers: np.ndarray) -> np.ndarray:
        """Of each of these rows, given all the others."""
        neighbours = self.variances.neighbours
        solver = neighbours.solver(self.engine)
        table = neighbours.lookup.take(np.arange(self.model.n_rows))
        table = table[np.r_[np.delete(table.rows, numbers), numbers]]
        solve = DirectSolve.of_rows(
            solver.engine, solver.kernel, table.X, table.weights, solver.alpha, solver.precision
        )
        return solve.left_out_variances(len(numbers))

    def _narrowed_variances(
        self, near: NeighbourVariances, rows: Sample, local: np.ndarray, noise: float
    ) -> np.ndarray:
        """The `local` variances, lowered as far as more neighbours lower those of a few rows."""
        best = local
        for n_neighbours, n_rows in WIDER:
            few = slice(None, None, -(-len(rows) // n_rows))
            wider = near.local_fit(rows.X[few], self.engine, rows.rows[few], n_neighbours)
            ratios = (wider.local_variance + MIN_RIDGE) / (local[few] + MIN_RIDGE)
            before = best
            best = min(np.exp(np.log(ratios).mean()), 1) * local
            if np.median((best + noise) / (before + noise)) > SETTLED:
                break
        return best
