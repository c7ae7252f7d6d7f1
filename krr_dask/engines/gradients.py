"""The gradient of K(A, X) @ V by the rows of A."""

from dataclasses import replace

import numpy as np

from krr_dask.engines import kink_loops
from krr_dask.engines.base import FARTHEST, Engine
from krr_dask.engines.threads import blas_threads, for_each
from krr_dask.engines.way import slices
from krr_dask.kernels import LINEAR, SHAPES, PreparedKernel, Term
from krr_dask.sparse_rows import dense

HELD_ENTRIES = 2**22  # of X's points times V, at once
QUERIES_A_JOB = 64
INNER_ROWS = 2048  # of X, in one tile of products


def _of_smooth(
    engine: Engine, term: Term, A: np.ndarray, X: np.ndarray, V: np.ndarray
) -> np.ndarray:
    """2 Σⱼ vⱼ·∂k/∂D·(p − pⱼ), from one product with the shape of the slope."""
    name, factor = term.shape.slope_shape or ("", 0.0)
    weights = np.c_[np.ones(len(X)), term.points(X)][:, :, None] * V[:, None]
    a, x, v = map(engine.asarray, (A, X, weights.reshape(len(X), -1)))
    sums = engine.term_product(replace(term, shape=SHAPES[name]), a, x, v, "float64")
    sums = engine.to_host(sums).reshape(len(A), -1, V.shape[1])
    points = term.points(A).clip(-FARTHEST, FARTHEST)
    return np.asarray(2 * factor * (points[:, :, None] * sums[:, :1] - sums[:, 1:]))


def _in_tiles(rows: np.ndarray) -> np.ndarray:
    padded = np.pad(rows, [(0, -len(rows) % kink_loops.TILE), (0, 0)])
    return np.ascontiguousarray(padded.reshape(-1, kink_loops.TILE, rows.shape[1]).swapaxes(1, 2))


def _of_kinked(
    engine: Engine, term: Term, A: np.ndarray, X: np.ndarray, V: np.ndarray
) -> np.ndarray:
    """On the CPU, with any engine. It takes the shape to be exp(−u)."""
    if any(term.shape.polynomial):
        raise NotImplementedError(f"For gradients, {term.shape.name} needs a slope_shape.")
    queries = np.ascontiguousarray(term.points(A).clip(-FARTHEST, FARTHEST))
    sources = _in_tiles(term.points(X)), _in_tiles(term.weight * V)
    is_l1 = term.shape.norm == 1
    out = np.zeros((*queries.shape, V.shape[1]))

    def job(first: int) -> None:
        run = slice(first, first + QUERIES_A_JOB)
        scratch = np.empty((2, kink_loops.TILE))
        kink_loops.add_gradients(queries[run], *sources, is_l1, scratch, out[run])

    for_each(job, range(0, len(A), QUERIES_A_JOB), engine.threads)
    return out


def _of_inner(
    engine: Engine, term: Term, A: np.ndarray, X: np.ndarray, V: np.ndarray
) -> np.ndarray:
    """On the CPU. Tanimoto's ∂k/∂p is (q·pⱼ − 2s·p)/(q − s)², and 0 between rows of zeros."""
    a, x = term.points(A).clip(-FARTHEST, FARTHEST), term.points(X)
    weights = term.weight * V
    if term.shape is LINEAR:
        return np.repeat((x.T @ weights)[None], len(a), axis=0)
    out = np.empty((*a.shape, V.shape[1]))
    norms = (x * x).sum(1)
    weighted = (x[:, :, None] * weights[:, None]).reshape(len(x), -1)

    def job(first: int) -> None:
        p = a[first : first + 4 * QUERIES_A_JOB]
        s = p @ x.T
        q = (p * p).sum(1)[:, None] + norms
        gap = np.where(q > 0, q - s, 1)
        towards = ((q / gap / gap) @ weighted).reshape(len(p), *out.shape[1:])
        away = (s / gap / gap) @ weights
        out[first : first + len(p)] = towards - 2 * p[:, :, None] * away[:, None]

    with blas_threads(1):
        for_each(job, range(0, len(A), 4 * QUERIES_A_JOB), engine.threads)
    return out


def gradient(
    engine: Engine,
    kernel: PreparedKernel,
    A: np.ndarray,
    X: np.ndarray,
    V: np.ndarray,
    held_entries: int = HELD_ENTRIES,
) -> np.ndarray:
    """In float64, with shape (rows of A, features, columns of V)."""
    total = np.zeros((*A.shape, V.shape[1]))
    for term in kernel.terms:
        step = max(kink_loops.TILE, held_entries // (term.n_dimensions * V.shape[1]))
        if not term.shape.is_stationary:
            of_part = _of_inner
            step = min(step, INNER_ROWS)
        elif term.shape.slope_shape:
            of_part = _of_smooth
        else:
            of_part = _of_kinked
        parts = (of_part(engine, term, A, dense(X[run]), V[run]) for run in slices(len(X), step))
        by_point = np.asarray(sum(parts))
        scale = term.scale
        columns = slice(None) if term.columns is None else term.columns
        if scale.ndim == 2:
            total[:, columns] += np.tensordot(by_point, scale, (1, 1)).swapaxes(1, 2)
        else:
            total[:, columns] += scale[:, None] * by_point
    return total
