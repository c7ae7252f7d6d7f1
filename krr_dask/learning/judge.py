"""Judging candidates on held-out rows, with no fit."""

from collections.abc import Sequence

import numpy as np

from krr_dask.engines import Engine
from krr_dask.engines.base import diagonals
from krr_dask.engines.threads import blas_threads
from krr_dask.learning.candidate import Candidate
from krr_dask.model.local import predict_from
from krr_dask.rows.sample import Sample

EXACT_ROWS = 2_000  # up to here, one factorization costs less than one for each held-out row
NEIGHBOURS = 64
WILD_SHARE = 0.002  # of the rows: their errors are capped, since no kernel explains them
TERM_COST = 0.01  # the share of the loss that another term must save, as it doubles the solve
MANY_ROWS = 2**15
ROWS_FOR_PARAMETER = 20  # with fewer, a candidate must win by a whole standard error


def errors(
    engine: Engine, candidate: Candidate, pool: Sample, held: Sample, stiffening: float = 1
) -> np.ndarray:
    """Each held-out row's weighted squared error, with the noise times `stiffening`."""
    space, noise = candidate.space, stiffening * candidate.noise
    if len(pool) > EXACT_ROWS:
        return losses(held, predict_from(engine, space, noise, pool, held.X, NEIGHBOURS))
    X, y, queries = map(engine.asarray, (pool.X, pool.y, held.X))
    A = engine.matrix(space, X, X, "float64")
    diagonals(A[None])[:] += engine.asarray(np.minimum(noise / space.total / pool.weights, 1e30))
    with blas_threads(1):
        if (lower := engine.cholesky(A, 1e-10)) is None:
            return losses(held, np.full(held.y.shape, 1e6))
        w = engine.cholesky_solve(lower, y)
    return losses(held, engine.to_host(engine.product(space, queries, X, w, "float64")))


def losses(held: Sample, predicted: np.ndarray | float) -> np.ndarray:
    return np.asarray(held.weights * ((held.y - predicted) ** 2).mean(axis=1))


def ranked(candidates: Sequence[Candidate], found: Sequence[np.ndarray], n_rows: int) -> list[int]:
    """From best to worst, after charging each for its cost and for its room to overfit."""
    capped = np.minimum(
        found, np.quantile(np.min(found, axis=0), 1 - WILD_SHARE, method="higher") * 4
    )
    means = capped.mean(axis=1)
    gaps = np.delete(capped - capped[means.argmin()], means.argmin(), axis=0)
    noise = np.median(gaps.std(axis=1)) / capped.shape[1] ** 0.5
    sizes = np.array([candidate.n_parameters for candidate in candidates])
    risks = np.log1p(ROWS_FOR_PARAMETER * sizes / n_rows).clip(max=3)
    costs = np.array([1 + TERM_COST * len(candidate.form.names) for candidate in candidates])
    # With many rows, the objective that is the error itself wins ties. The likelihood gives a
    # heavy tail too little weight, and so do the few rows that judge.
    if n_rows > MANY_ROWS:
        risks += [candidate.form.objective == "likelihood" for candidate in candidates]
    return list((means * costs + noise * risks).argsort(kind="stable"))
