"""The variance at a query, and the size of the errors near it, from its nearest rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krr_dask.data.chunks import Piece, read_all, to_numpy
from krr_dask.model.submodel import CalibrationRows, Submodel
from krr_dask.parts.neighbours.correction import NeighbourCorrection
from krr_dask.parts.neighbours.index import NONE
from krr_dask.parts.neighbours.local_solve import Factors
from krr_dask.parts.neighbours.lookup import NEIGHBOURS
from krr_dask.solver.direct import MIN_RIDGE

ERROR_NEIGHBOURS = 48  # the nearest so many rows tell how large errors are at the query
# How much each of them counts, among the nearest few and among all. When each counts for less than
# the one before, none comes or goes with a jump.
TAPERED_SAYS = (np.array([[16], [ERROR_NEIGHBOURS]]) - np.arange(ERROR_NEIGHBOURS)).clip(0)
EVEN_SAYS = np.arange(ERROR_NEIGHBOURS) < np.array([[12], [ERROR_NEIGHBOURS]])
PLANE_NEIGHBOURS = 112  # in two dimensions so many surround a query, and screen it from the rest
SUBSET_NEIGHBOURS = 48


class LocalFit(NamedTuple):
    """What the rows near each query say. Variances are shares of the kernel's diagonal."""

    correction: np.ndarray  # (queries, targets): what the model's parts add to its expansion
    local_variance: np.ndarray  # (queries,): of the function's value, without noise
    error_sizes: np.ndarray  # (queries, targets, 2): of the nearest few rows, and of some more

    @classmethod
    def join(cls, fits: Sequence[LocalFit]) -> LocalFit:
        return cls(*map(np.concatenate, zip(*fits, strict=True)))


class LeftOutFit(NamedTuple):
    """The calibration rows, each treated as if no part but the expansion had seen it."""

    weights: np.ndarray
    local: LocalFit
    noise: float  # of a new observation of average weight, as a share of the kernel's diagonal


@dataclass(frozen=True, eq=False)
class NeighbourVariances:
    """Of a model that keeps all its rows."""

    neighbours: NeighbourCorrection
    tapers: bool = True

    def at(self, A: np.ndarray, residual_sizes: np.ndarray, engine: str) -> LocalFit:
        return self.local_fit(A, engine)

    def rows_at(self, numbers: np.ndarray) -> np.ndarray:
        """The features of the calibration rows, which have these numbers."""
        return self.neighbours.lookup.take(numbers).X

    def left_out(self, numbers: np.ndarray, engine: str) -> LeftOutFit:
        rows = self.neighbours.lookup.take(numbers)
        local = self.local_fit(rows.X, engine, numbers)
        return LeftOutFit(rows.weights, local, self.noise(rows.weights))

    def noise(self, weights: np.ndarray) -> float:
        neighbours = self.neighbours
        ridge = neighbours.alpha / neighbours.lookup.kernel.total / weights.mean()
        return max(float(ridge), MIN_RIDGE)

    def local_fit(
        self, A: np.ndarray, engine: str, rows: np.ndarray | None = None, count: int | None = None
    ) -> LocalFit:
        """If the queries are the training `rows`, each is treated as if it had been left out."""
        count = count or self._usual_count
        fits = []
        for run in self.neighbours.runs(A, count):
            fits += self._local_fits(A[run], engine, None if rows is None else rows[run], count)
        return LocalFit.join(fits)

    @property
    def _usual_count(self) -> int:
        is_plane = len(self.neighbours.lookup.kernel.columns) <= 2
        if is_plane and self.tapers and self.neighbours.is_zero:
            return PLANE_NEIGHBOURS
        return NEIGHBOURS

    def _local_fits(
        self, A: np.ndarray, engine: str, rows: np.ndarray | None, count: int
    ) -> list[LocalFit]:
        neighbours = self.neighbours
        lookup = self.neighbours.lookup
        t = neighbours.n_targets
        diagonal = lookup.kernel.total
        near = lookup.find(A, count, rows)
        n_probes = min(ERROR_NEIGHBOURS, near.places.shape[1])
        left_out = np.zeros((len(A), t))  # the coefficients of the queries themselves
        if rows is not None:
            left_out = diagonal * lookup.take(rows).y[:, :t]
        residuals = np.broadcast_to(0.0, (len(near.table), t))
        if neighbours.residuals:
            residuals = near.table.y[:, t:]

        def summarize(factors: Factors) -> LocalFit:
            solved = factors.values[:, :t]
            probes = factors.values[:, t:]
            solved = solved + left_out[factors.queries, :, None] * factors.links[:, None]
            nearest = factors.neighbours[:, :n_probes]
            # A row's coefficient, over the root of its entry of A⁻¹, is its standardized error
            # when it is left out.
            coefficients = diagonal * near.table.y[nearest, :t]
            coefficients = coefficients + probes @ solved.transpose(0, 2, 1)
            sizes = np.abs(coefficients) / np.linalg.norm(probes, axis=2)[:, :, None]
            correction = factors.predictions(neighbours.n_neighbours)[:, :t]
            return LocalFit(correction, factors.variances, self._mean_sizes(sizes, nearest != NONE))

        return neighbours.solver(engine).solve(A, near.with_values(residuals), summarize, n_probes)

    def _mean_sizes(self, sizes: np.ndarray, is_row: np.ndarray) -> np.ndarray:
        """From (queries, neighbours, targets) to (queries, targets, 2)."""
        means = []
        for say in TAPERED_SAYS if self.tapers else EVEN_SAYS:
            says = np.where(is_row, say[: is_row.shape[1]], 0)
            means.append((says[:, None] @ sizes)[:, 0] / says.sum(axis=1, keepdims=True).clip(1))
        return np.stack(means, axis=2)


@dataclass(frozen=True, eq=False)
class SubsetVariances:
    """Those of a solved subset, with the sizes of errors that the cells have seen."""

    subset: NeighbourVariances
    # As in `CalibrationRows`:
    held_out_X: Sequence[Piece]
    held_out_fit: Sequence[Piece]
    has_landmarks: bool

    @property
    def neighbours(self) -> NeighbourCorrection:
        return self.subset.neighbours

    def at(self, A: np.ndarray, residual_sizes: np.ndarray, engine: str) -> LocalFit:
        local = self.subset.local_fit(A, engine, count=SUBSET_NEIGHBOURS)
        # The subset's sizes are standardized, and so must the leaves' be, where there are any.
        typical = np.sqrt(local.local_variance + self.subset.noise(np.ones(1)))[:, None, None]
        elsewhere = 0.0 if self.has_landmarks else local.error_sizes
        sizes = np.where(residual_sizes > 0, residual_sizes / typical, elsewhere)
        return local._replace(error_sizes=sizes)

    def rows_at(self, numbers: np.ndarray) -> np.ndarray:
        return to_numpy(read_all(self.held_out_X))

    def left_out(self, numbers: np.ndarray, engine: str) -> LeftOutFit:
        """Its correction is that of the cells alone."""
        X = self.rows_at(numbers)
        weights, sums = np.hsplit(read_all(self.held_out_fit), [1])
        sums = sums.reshape(len(X), -1, 3)
        local = self.at(X, sums[:, :, 1:], engine)._replace(correction=sums[:, :, 0])
        return LeftOutFit(weights[:, 0], local, self.subset.noise(weights))


Variances = NeighbourVariances | SubsetVariances


def variances_of(model: Submodel, calibration: CalibrationRows) -> Variances:
    expansion = model.expansion
    neighbours = model.part(NeighbourCorrection)
    if neighbours is None:
        neighbours = NeighbourCorrection(expansion.kernel, calibration.alpha, expansion.chunks)
    variances = NeighbourVariances(neighbours, calibration.tapers)
    if calibration.held_out_fit:
        held_out = calibration.held_out_X, calibration.held_out_fit
        return SubsetVariances(variances, *held_out, calibration.has_landmarks)
    return variances
