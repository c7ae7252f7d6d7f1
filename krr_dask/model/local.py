"""Solving the small problem on a query's nearest rows N, with A = K_NN + λ/weights."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from krr_dask.engines import Array, Engine
from krr_dask.engines.base import diagonals
from krr_dask.engines.threads import blas_threads
from krr_dask.kernels import Space
from krr_dask.model.neighbours import NONE, Index, interleave
from krr_dask.rows.sample import Sample

T = TypeVar("T")
LEAST_RIDGE = 1e-12  # below it, rounding decides a factor
SINGLE_RIDGE = 4e-3  # from here on, float32 factors are good to about four digits
ABSENT = 1e16  # the ridge of a place that no row fills


class Factors(NamedTuple):
    """For a few queries, with A = LLᵀ and K scaled to 1 on the diagonal."""

    queries: slice
    neighbours: np.ndarray  # (queries, k), from near to far
    lower: Array  # L on the device, extended by a last row for the query
    links: np.ndarray  # (queries, k): L⁻¹K_Nx
    variances: np.ndarray  # k(x, x) − K_xN A⁻¹ K_Nx, at least the variance given all the rows
    values: np.ndarray  # (queries, targets, k): L⁻¹ times the neighbours' values

    def steps(self, count: int | None = None) -> np.ndarray:
        """K_xN A⁻¹ values_N, with shape (queries, targets), for the nearest `count` as N."""
        return np.asarray(np.einsum("qk,qtk->qt", self.links[:, :count], self.values[:, :, :count]))


def _factor(
    engine: Engine, space: Space, rows: np.ndarray, ridges: np.ndarray, precision: str
) -> Array:
    """Each group's Cholesky factor. One that rounding spoils is tried with a larger diagonal."""

    def attempt(groups: slice | np.ndarray, shift: float) -> tuple[Array, np.ndarray]:
        matrices = engine.matrices(space, engine.asarray(rows[groups]), precision)
        diagonals(matrices)[:] += engine.asarray(ridges[groups] + shift, precision)
        return engine.cholesky_each(matrices)

    (lower, exists), shift = attempt(slice(None), 0.0), LEAST_RIDGE
    while len(failed := np.flatnonzero(~exists)):
        if (shift := 10 * shift) > 1:
            raise np.linalg.LinAlgError("A query's neighbours have no Cholesky factor.")
        lower[engine.asarray(failed)], exists[failed] = attempt(failed, shift)
    return lower


def solve_near(
    engine: Engine,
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
    size, width = neighbours.shape[1] + 1, table.y.shape[1]
    # Powers of two round nothing, and keep float32 in range.
    units = np.ldexp(1.0, np.frexp(np.abs(table.y[:4096]).max(axis=0))[1])
    precision = "float32" if alpha / space.total / heaviest >= SINGLE_RIDGE else "float64"

    def job(part: slice) -> T:
        near, count = neighbours[part], len(A[part])
        rows = np.concatenate([table.X[near], A[part, None]], axis=1, dtype=np.float64)
        ridges = (alpha / space.total / table.weights[near]).clip(LEAST_RIDGE, ABSENT)
        ridges = np.c_[np.where(near == NONE, ABSENT, ridges), np.ones(count)]
        lower = _factor(engine, space, rows, ridges, precision)
        values = np.zeros((count, width + n_probes, size), precision)
        values[:, :width, :-1] = (table.y[near] / units).transpose(0, 2, 1)
        values[:, width:] = np.eye(n_probes, size)
        solved = engine.to_host(engine.solve_each(lower, engine.asarray(values)))[:, :, :-1]
        solved = solved * np.r_[units, np.ones(n_probes)][:, None]
        last = engine.to_host(lower[:, -1])
        variances = (last[:, -1].astype(np.float64) ** 2 - 1).clip(0)
        return use(Factors(part, near, lower, last[:, :-1], variances, solved))

    step = max(1, engine.stack_entries // (size * max(size, A.shape[1], width)))
    with blas_threads(1):
        return engine.map(job, [slice(i, i + step) for i in range(0, len(A), step)])


def predict_from(
    engine: Engine, space: Space, alpha: float, table: Sample, A: np.ndarray, count: int
) -> np.ndarray:
    """Predict each query from its `count` nearest rows of the table alone."""
    places = np.arange(len(table))
    with blas_threads(1):
        lists = [Index(term, table.X, places, len(A)).search(A, count) for term in space.terms]
    problem = space, alpha, A, interleave(lists, count), table
    return np.concatenate(solve_near(engine, *problem, Factors.steps, 0, table.weights.max()))
