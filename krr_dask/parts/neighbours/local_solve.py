"""Solving the small problem on a query's nearest rows N, with A = K_NN + λ/weights."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from krr_dask.engines import Array, Engine
from krr_dask.engines.gradients import gradient
from krr_dask.engines.threads import blas_threads
from krr_dask.kernels import PreparedKernel
from krr_dask.parts.neighbours.index import NONE, Neighbours
from krr_dask.solver.direct import MAX_RIDGE, row_ridges, safe_cholesky_each
from krr_dask.sparse_rows import Rows, SparseRows, dense, row_width

T = TypeVar("T")
SINGLE_RIDGE = 4e-3  # from here on, float32 factors are good to about four digits


class Factors(NamedTuple):
    """For a few queries, with A = LLᵀ and K scaled to 1 on the diagonal."""

    queries: slice
    neighbours: np.ndarray  # (queries, k), from near to far
    lower: Array  # L on the device, extended by a last row for the query
    links: np.ndarray  # (queries, k): L⁻¹K_Nx
    variances: np.ndarray  # k(x, x) − K_xN A⁻¹ K_Nx, at least the variance given all the rows
    values: np.ndarray  # (queries, targets, k): L⁻¹ times the neighbours' values

    def predictions(self, count: int | None = None) -> np.ndarray:
        """K_xN A⁻¹ values_N, with shape (queries, targets), for the nearest `count` as N."""
        return np.asarray(np.einsum("qk,qtk->qt", self.links[:, :count], self.values[:, :, :count]))


@dataclass(frozen=True)
class LocalSolver:
    """Solves with one kernel and ridge. `heaviest` is the largest weight in all the data."""

    engine: Engine
    kernel: PreparedKernel
    alpha: float
    heaviest: float = 1.0

    @property
    def precision(self) -> str:
        least_ridge = self.alpha / self.kernel.total / self.heaviest
        return "float32" if least_ridge >= SINGLE_RIDGE else "float64"

    def solve(
        self,
        A: np.ndarray,
        neighbours: Neighbours,
        use: Callable[[Factors], T],
        n_probes: int = 0,
    ) -> list[T]:
        """`use` of the factors of each run of the queries A, which has shape (queries, features).

        The values are the neighbours' y, and then the unit vectors of the nearest `n_probes`.
        """
        engine = self.engine
        (places, table) = neighbours
        size = places.shape[1] + 1
        n_targets = table.y.shape[1]
        # Powers of two round nothing, and keep float32 in range.
        units = np.ldexp(1.0, np.frexp(np.abs(table.y[:4096]).max(axis=0))[1])

        def solve_run(run: slice) -> T:
            near = places[run]
            count = len(A[run])
            ridges = row_ridges(self.alpha / self.kernel.total, table.weights[near])
            ridges[near == NONE] = MAX_RIDGE
            # The query comes last, with a ridge of 1, so the factor's last row holds its links.
            ridges = np.c_[ridges, np.ones(count)]
            build = partial(self._matrices, table.X, near, A[run])
            lower = safe_cholesky_each(engine, build, ridges, self.precision)
            values = np.zeros((count, n_targets + n_probes, size), self.precision)
            values[:, :n_targets, :-1] = (table.y[near] / units).transpose(0, 2, 1)
            values[:, n_targets:] = np.eye(n_probes, size)
            solved = engine.to_host(engine.solve_each(lower, engine.asarray(values)))[:, :, :-1]
            solved = solved * np.r_[units, np.ones(n_probes)][:, None]
            last = engine.to_host(lower[:, -1])
            variances = (last[:, -1].astype(np.float64) ** 2 - 1).clip(0)
            return use(Factors(run, near, lower, last[:, :-1], variances, solved))

        step = max(1, engine.stack_entries // (size * max(size, row_width(A), n_targets)))
        with blas_threads(1):
            return engine.map(solve_run, [slice(i, i + step) for i in range(0, len(A), step)])

    def predict(self, A: np.ndarray, neighbours: Neighbours) -> np.ndarray:
        """K_xN A⁻¹ y_N for each query x, with shape (queries, targets)."""
        return np.concatenate(self.solve(A, neighbours, Factors.predictions))

    def gradient(self, A: Rows, neighbours: Neighbours) -> np.ndarray:
        """Of `predict`, with the neighbours held fixed, and shape (queries, features, targets)."""
        engine = self.engine

        def of_run(factors: Factors) -> np.ndarray:
            queries = dense(A[factors.queries])
            coefficients = self._coefficients(factors)
            found = [
                gradient(engine, self.kernel, x[None], neighbours.table.X[near], w.T)
                for x, near, w in zip(queries, factors.neighbours, coefficients, strict=True)
            ]
            return np.concatenate(found)

        return np.concatenate(self.solve(A, neighbours, of_run))

    def _coefficients(self, factors: Factors) -> np.ndarray:
        """A⁻¹ times the neighbours' values, with shape (queries, targets, k)."""
        engine = self.engine
        units = np.abs(factors.values).max(axis=2, keepdims=True).clip(1e-300)  # for float32
        # With a 0 for the query, the factor's last row has no effect.
        values = np.pad(factors.values / units, [(0, 0), (0, 0), (0, 1)])
        on_device = engine.asarray(values, self.precision)
        solved = engine.to_host(engine.solve_each(factors.lower, on_device, transpose=True))
        return np.asarray(units * solved[:, :, :-1])

    def _matrices(self, X: Rows, near: np.ndarray, A: Rows, groups: slice | np.ndarray) -> Array:
        """For some of the queries A, the kernel among their rows of X and then themselves."""
        engine = self.engine
        near = near[groups]
        A = A[groups]
        if not isinstance(X, SparseRows):
            rows = np.concatenate([X[near], A[:, None]], axis=1, dtype=np.float64)
            return engine.matrices(self.kernel, engine.asarray(rows), self.precision)
        each = (np.concatenate([X[rows], A[k : k + 1]]) for k, rows in enumerate(near))
        return np.stack([engine.matrix(self.kernel, rows, rows, self.precision) for rows in each])
