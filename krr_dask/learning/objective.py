"""How well a kernel explains one block of rows: the gradients of the two objectives."""

from typing import NamedTuple

import numpy as np

from krr_dask.engines import lapack
from krr_dask.engines.numba_engine import NumbaEngine
from krr_dask.kernels import KERNELS, Formula, Term
from krr_dask.rows.sample import Sample

SINGLE_RIDGE = 2e-3  # from here on, float32 gives a good enough gradient
LARGEST_RIDGE = 1e8  # of a row with next to no weight
# For a kernel of u, the kernel and the factor whose product is its slope in u².
SLOPES = {"matern32": ("matern12", -1 / 2), "matern52": ("matern32", -1 / 6)}


class Neighbourhood(NamedTuple):
    """A block to learn from: first the rows nearest to one row, and then uniform ones."""

    rows: Sample
    n_near: int


class Gradient(NamedTuple):
    """With respect to each term's metric, the log of its amplitude, and the log of the noise."""

    metrics: list[np.ndarray]
    amplitudes: np.ndarray
    noise: float


def _matrix(engine: NumbaEngine, formula: Formula, u: np.ndarray, precision: str) -> np.ndarray:
    return engine.term_matrix(Term.identity(formula, u.shape[1]), u, u, precision)


def _slope(
    engine: NumbaEngine, name: str, u: np.ndarray, K: np.ndarray
) -> tuple[np.ndarray, float]:
    if name in SLOPES:
        other, factor = SLOPES[name]
        return _matrix(engine, KERNELS[other], u, K.dtype.name), factor
    # −exp(−u)/2u. Rows that all but coincide pull on no metric, so their u need not be exact.
    K = K.astype(np.float32, copy=False)
    slope = np.log(K)
    np.minimum(slope, -1e-4, out=slope)
    np.divide(K, slope, out=slope)
    return slope, 1 / 2


def _likelihood(inverse: np.ndarray, a: np.ndarray, block: Neighbourhood) -> np.ndarray:
    """Of yᵀA⁻¹y + log det A, averaged over the targets, with respect to A."""
    inverse -= np.dot(a / a.shape[1], a.T)
    return inverse


def _leave_one_out(inverse: np.ndarray, a: np.ndarray, block: Neighbourhood) -> np.ndarray:
    """Of the near rows' squared leave-one-out errors, with respect to A."""
    near = slice(block.n_near)
    h, weights = inverse.diagonal()[near, None], block.rows.weights[near, None].astype(a.dtype)
    errors = a[near] / h
    pulls = weights * errors / h
    scaled = np.sqrt(2 * (pulls * errors).sum(axis=1, keepdims=True)) * inverse[near]
    b = inverse[near].T @ pulls
    G = scaled.T @ scaled
    G -= np.hstack([a, b]) @ np.hstack([b, a]).T
    return np.asarray(G)


OBJECTIVES = {"likelihood": _likelihood, "leave-one-out": _leave_one_out}


def gradient(
    objective: str,
    names: tuple[str, ...],
    metrics: list[np.ndarray],
    amplitudes: np.ndarray,
    noise: float,
    block: Neighbourhood,
) -> Gradient | None:
    """For A = Σ amplitude·K + noise/weights on the block. None if A has no factor."""
    precision = "float32" if noise >= SINGLE_RIDGE * amplitudes.sum() else "float64"
    engine, x = NumbaEngine(1), (block.rows.X - block.rows.X[0]).astype(precision)
    rates = [KERNELS[name].rate for name in names]
    maps = [(rate * M).astype(precision) for rate, M in zip(rates, metrics, strict=True)]
    us = [x @ M if M.ndim == 2 else x * M for M in maps]
    Ks = [_matrix(engine, KERNELS[name], u, precision) for name, u in zip(names, us, strict=True)]
    A = float(amplitudes[0]) * Ks[0]
    for amplitude, K in zip(amplitudes[1:].tolist(), Ks[1:], strict=True):
        A += amplitude * K
    ridges = np.minimum(noise / block.rows.weights, LARGEST_RIDGE)
    np.einsum("ii->i", A)[:] += ridges
    if not lapack.cholesky(A.T):
        return None
    inverse = lapack.invert(A.T)
    G = OBJECTIVES[objective](inverse, inverse @ block.rows.y.astype(precision), block)
    by_amplitude = amplitudes * [np.vdot(G, K) for K in Ks]
    by_noise, by_metric = float(G.diagonal() @ ridges), []
    for c, (name, u) in enumerate(zip(names, us, strict=True)):
        slope, factor = _slope(engine, name, u, Ks[c])
        W = np.multiply(G, slope, out=Ks[c])
        np.einsum("ii->i", W)[:] = 0
        pulled = W @ np.c_[u, np.ones(len(u), precision)]
        by_point = pulled[:, -1:] * u - pulled[:, :-1]
        by_map = x.T @ by_point if maps[c].ndim == 2 else np.einsum("ij,ij->j", x, by_point)
        by_metric.append(4 * factor * rates[c] * amplitudes[c] * by_map)
    return Gradient(by_metric, by_amplitude, by_noise)
