"""A correction that solves, for each query, a small problem on the query's nearest rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from krr_dask.cluster.client import local_threads
from krr_dask.data.chunks import Chunk, Piece
from krr_dask.engines import Engine, dense_engine, engine_for
from krr_dask.kernels.kernel import Kernel, from_plain, to_plain
from krr_dask.once import Once
from krr_dask.parts.base import Correction, LeftOutFit, LocalFit, SavedCorrection
from krr_dask.parts.neighbours.index import NONE
from krr_dask.parts.neighbours.local_solve import Factors, LocalSolver
from krr_dask.parts.neighbours.lookup import NEIGHBOURS, Lookup, take
from krr_dask.solver.direct import MIN_RIDGE
from krr_dask.sparse_rows import row_width

N_ERROR_NEIGHBOURS = 48  # the nearest so many rows tell how large errors are at the query
# How much each of them counts, among the nearest few and among all. When each counts for less than
# the one before, none comes or goes with a jump.
TAPERED_SAYS = (np.array([[16], [N_ERROR_NEIGHBOURS]]) - np.arange(N_ERROR_NEIGHBOURS)).clip(0)
EVEN_SAYS = np.arange(N_ERROR_NEIGHBOURS) < np.array([[12], [N_ERROR_NEIGHBOURS]])
PLANE_NEIGHBOURS = 112  # in two dimensions so many surround a query, and screen it from the rest
LOOKED_UP_ENTRIES = 2**26  # of neighbours' rows at once


@dataclass(frozen=True, eq=False)
class NeighbourSolve(Correction):
    """c(x) = K_xN (K_NN + alpha/weights)⁻¹ r_N, with N the nearest rows and r their residuals.

    Budgeted models of formats 2 and 3 have one. An exact solution leaves no residuals, so it has
    one with no neighbours, for its variances.
    """

    name = "neighbours"

    kernel: Kernel  # the model's
    alpha: float
    chunks: Sequence[Chunk]  # all the rows, with the model's coefficients
    n_neighbours: int = 0
    residuals: Sequence[Piece] = ()
    correction_kernel: Kernel | None = None  # if it has one of its own, with the same alpha
    tapers: bool = True
    _lookup: Once[Lookup] = field(default_factory=Once, init=False, repr=False)
    _engine: Once[Engine] = field(default_factory=Once, init=False, repr=False)

    @property
    def is_zero(self) -> bool:
        return not self.n_neighbours

    @property
    def lookup(self) -> Lookup:
        """Its values are the coefficients and then, if there are any, the residuals."""

        def make() -> Lookup:
            X, coefficients = [c.X for c in self.chunks], [c.y for c in self.chunks]
            values = [coefficients, self.residuals] if self.residuals else [coefficients]
            weights = [c.weight for c in self.chunks if c.weight]
            kernel, is_own = self.correction_kernel or self.kernel, bool(self.correction_kernel)
            return Lookup(kernel, X, values, weights, is_shallow=is_own)

        return self._lookup.get(make)

    def solver(self, engine_name: str) -> LocalSolver:
        setting = engine_for(engine_name, self.chunks[0].X.is_sparse), local_threads()
        engine = self._engine.get(lambda: dense_engine(*setting), setting)
        return LocalSolver(engine, self.lookup.kernel, self.alpha, self.lookup.heaviest)

    def predict(self, A: np.ndarray, engine: str) -> np.ndarray:
        values = []
        for run in self._runs(A, self.n_neighbours):
            near = self.lookup.find(A[run], self.n_neighbours)
            residuals = near.table.y[:, self._n_targets :]
            values.append(self.solver(engine).predict(A[run], near.with_values(residuals)))
        return np.concatenate(values)

    def local_fit(
        self, A: np.ndarray, engine: str, rows: np.ndarray | None = None, count: int | None = None
    ) -> LocalFit:
        """If the queries are the training `rows`, each is treated as if it had been left out."""
        is_plane = self.tapers and self.is_zero and len(self.lookup.kernel.columns) <= 2
        count, fits = count or (PLANE_NEIGHBOURS if is_plane else NEIGHBOURS), []
        for run in self._runs(A, count):
            fits += self._local_fits(A[run], engine, None if rows is None else rows[run], count)
        return LocalFit(*map(np.concatenate, zip(*fits, strict=True)))

    def noise(self, weights: np.ndarray) -> float:
        return max(float(self.alpha / self.lookup.kernel.total / weights.mean()), MIN_RIDGE)

    def rows_at(self, numbers: np.ndarray) -> np.ndarray:
        return take([chunk.X for chunk in self.chunks], numbers)

    def left_out(self, numbers: np.ndarray, engine: str) -> LeftOutFit:
        rows = self.lookup.take(numbers)
        local = self.local_fit(rows.X, engine, numbers)
        return LeftOutFit(rows.X, rows.weights, local, self.noise(rows.weights))

    def _local_fits(
        self, A: np.ndarray, engine: str, rows: np.ndarray | None, count: int
    ) -> list[LocalFit]:
        near, t, total = self.lookup.find(A, count, rows), self._n_targets, self.lookup.kernel.total
        table, n_probes = near.table, min(N_ERROR_NEIGHBOURS, near.places.shape[1])
        own = np.zeros((len(A), t)) if rows is None else total * self.lookup.take(rows).y[:, :t]
        residuals = table.y[:, t:] if self.residuals else np.broadcast_to(0.0, (len(table), t))
        shares = TAPERED_SAYS if self.tapers else EVEN_SAYS

        def summarize(factors: Factors) -> LocalFit:
            solved, probes = factors.values[:, :t], factors.values[:, t:]
            solved = solved + own[factors.queries, :, None] * factors.links[:, None]
            nearest = factors.neighbours[:, :n_probes]
            # A row's coefficient, over the root of its entry of A⁻¹, is its standardized error
            # when it is left out.
            coefficients = total * table.y[nearest, :t] + probes @ solved.transpose(0, 2, 1)
            sizes = np.abs(coefficients) / np.linalg.norm(probes, axis=2)[:, :, None]
            says = ((nearest != NONE) * share[:n_probes] for share in shares)
            means = [(s[:, None] @ sizes)[:, 0] / s.sum(1, keepdims=True).clip(1) for s in says]
            correction = factors.predictions(self.n_neighbours)[:, :t]
            return LocalFit(correction, factors.variances, np.stack(means, axis=2))

        return self.solver(engine).solve(A, near.with_values(residuals), summarize, n_probes)

    @property
    def _n_targets(self) -> int:
        return self.chunks[0].y.width

    def _runs(self, A: np.ndarray, count: int) -> Iterator[slice]:
        entries_a_neighbour = row_width(A) + 2 * self._n_targets + 2
        step = max(64, LOOKED_UP_ENTRIES // (count * entries_a_neighbour))
        return (slice(i, i + step) for i in range(0, len(A), step))

    def describe(self) -> str:
        if self.is_zero:
            return "Predictions do not use the others."
        return f"Each prediction also draws on its {self.n_neighbours} nearest among all the rows."

    def save(self) -> SavedCorrection:
        description: dict[str, object] = {"alpha": self.alpha, "n_neighbours": self.n_neighbours}
        description |= {"tapers": True} if self.tapers else {}
        version = 1 if self.is_zero else 2
        if self.correction_kernel is not None:
            version, description["step_terms"] = 3, to_plain(self.correction_kernel)
        arrays = {"residual": self.residuals} if self.residuals else {}
        return SavedCorrection(version, description, arrays, {})

    @classmethod
    def load(cls, saved: SavedCorrection, kernel: Kernel, chunks: Sequence[Chunk]) -> Self:
        stored, residuals = saved.description, saved.arrays.get("residual", ())
        own = from_plain(stored["step_terms"]) if "step_terms" in stored else None
        tapers = stored.get("tapers", False)
        return cls(kernel, stored["alpha"], chunks, stored["n_neighbours"], residuals, own, tapers)
