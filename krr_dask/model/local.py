"""Solving the small problem on a query's nearest rows N, with A = K_NN + λ/weights."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from krr_dask.cluster.client import local_threads
from krr_dask.engines import lapack
from krr_dask.engines.threads import blas_threads, map_each
from krr_dask.kernels import Space
from krr_dask.model.neighbours import NONE, Index, interleave
from krr_dask.rows.sample import Sample

T = TypeVar("T")
ENTRIES_AT_ONCE = 2**19  # of the small matrices
LEAST_RIDGE = 1e-12  # below it, rounding decides a factor
SINGLE_RIDGE = 4e-3  # from here on, float32 factors are good to about four digits
ABSENT = 1e16  # the ridge of a place that no row fills


class Factors(NamedTuple):
    """For a few queries, with A = LLᵀ and K scaled to 1 on the diagonal."""

    queries: slice
    neighbours: np.ndarray  # (queries, k), from near to far
    lower: np.ndarray  # L, extended by a last row for the query
    values: np.ndarray  # (queries, targets, k): L⁻¹ times the neighbours' values

    @property
    def links(self) -> np.ndarray:
        """L⁻¹K_Nx, with shape (queries, k)."""
        return self.lower[:, -1, :-1]

    @property
    def variances(self) -> np.ndarray:
        """k(x, x) − K_xN A⁻¹ K_Nx, which is at least the variance given all the rows."""
        return np.asarray((self.lower[:, -1, -1].astype(np.float64) ** 2 - 1).clip(0))

    def steps(self, count: int | None = None) -> np.ndarray:
        """K_xN A⁻¹ values_N, with shape (queries, targets), for the nearest `count` as N."""
        return np.asarray(np.einsum("qk,qtk->qt", self.links[:, :count], self.values[:, :, :count]))


def solve_near(
    space: Space,
    alpha: float,
    A: np.ndarray,
    neighbours: np.ndarray,
    table: Sample,
    use: Callable[[Factors], T],
    n_probes: int = 0,
    heaviest: float = 1.0,
) -> list[T]:
    """`use` of the factors of each run of queries. `neighbours` are positions in `table`.

    The values are the table's y, and then the unit vectors of the nearest `n_probes` rows.
    `heaviest` is the largest weight in all the data.
    """
    from krr_dask.engines.numba_engine import NumbaEngine

    engine, size = NumbaEngine(1), neighbours.shape[1] + 1
    # Powers of two round nothing, and keep float32 in range.
    width, units = table.y.shape[1], np.ldexp(1.0, np.frexp(np.abs(table.y[:4096]).max(axis=0))[1])

    precision = "float32" if alpha / space.total / heaviest >= SINGLE_RIDGE else "float64"

    def job(part: slice) -> T:
        near, count = neighbours[part], len(A[part])
        rows = np.concatenate([table.X[near], A[part, None]], axis=1, dtype=np.float64)
        ridges = (alpha / space.total / table.weights[near]).clip(LEAST_RIDGE, ABSENT)
        ridges = np.c_[np.where(near == NONE, ABSENT, ridges), np.ones(count)]
        values = np.zeros((count, width + n_probes, size), precision)
        values[:, :width, :-1] = (table.y[near] / units).transpose(0, 2, 1)
        values[:, width:] = np.eye(n_probes, size)
        matrices = engine.matrices(space, rows, precision)
        np.einsum("qii->qi", matrices)[:] += ridges
        for i, matrix in enumerate(matrices):
            shift = LEAST_RIDGE
            while not lapack.cholesky(matrix.T):
                if (shift := 10 * shift) > 1:
                    raise np.linalg.LinAlgError("A query's neighbours have no Cholesky factor.")
                matrix[:] = engine.matrices(space, rows[i : i + 1], precision)[0]
                matrix += np.diag(ridges[i] + shift)
            lapack.solve_lower(matrix.T, values[i].T)
        solved = values[:, :, :-1] * np.r_[units, np.ones(n_probes)][:, None]
        return use(Factors(part, near, matrices.transpose(0, 2, 1), solved))

    step = max(1, ENTRIES_AT_ONCE // (size * max(size, A.shape[1], table.y.shape[1])))
    with blas_threads(1):
        return map_each(job, [slice(i, i + step) for i in range(0, len(A), step)], local_threads())


def predict_from(
    space: Space, alpha: float, table: Sample, A: np.ndarray, count: int
) -> np.ndarray:
    """Predict each query from its `count` nearest rows of the table alone."""
    places = np.arange(len(table))
    with blas_threads(1):
        lists = [Index(term, table.X, places, len(A)).search(A, count) for term in space.terms]
    neighbours = interleave(lists, count)
    return np.concatenate(
        solve_near(space, alpha, A, neighbours, table, Factors.steps, 0, table.weights.max())
    )
