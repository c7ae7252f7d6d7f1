"""How well a kernel explains blocks of rows: the gradients of the objectives."""

from typing import NamedTuple

import numpy as np

from krr_dask.engines import Array, Engine
from krr_dask.engines.base import diagonals
from krr_dask.kernels import KERNELS
from krr_dask.rows.sample import Sample

SINGLE_RIDGE = 2e-3  # from here on, float32 gives a good enough gradient
LARGEST_RIDGE = 1e8  # of a row with next to no weight
# For a kernel of u, the kernel and the factor whose product is its slope in u².
SLOPES = {"matern32": ("matern12", -1 / 2), "matern52": ("matern32", -1 / 6)}


class Neighbourhood(NamedTuple):
    """A block to learn from, or a stack of them. The first `n_near` rows are predicted."""

    rows: Sample
    n_near: int


class Gradient(NamedTuple):
    """With respect to each term's metric, the log of its amplitude, and the log of the noise."""

    metrics: list[np.ndarray]
    amplitudes: np.ndarray
    noise: float


def _slope(engine: Engine, name: str, u: Array, K: Array, precision: str) -> tuple[Array, float]:
    if name in SLOPES:
        other, factor = SLOPES[name]
        return engine.term_matrices(KERNELS[other], u, precision), factor
    # −exp(−u)/2u. Rows that all but coincide pull on no metric, so their u need not be exact.
    K, xp = engine.asarray(K, "float32"), engine.xp
    slope = xp.log(K)
    xp.clip(slope, None, -1e-4, out=slope)
    return xp.divide(K, slope, out=slope), 1 / 2


def _likelihood(engine: Engine, lower: Array, y: Array, weights: Array) -> Array:
    """Of yᵀA⁻¹y + log det A, averaged over the targets, with respect to A."""
    inverse = engine.invert_each(lower)
    a = inverse @ y
    inverse -= _outer(engine, a / (2 * a.shape[2]), a)
    return inverse


def _outer(engine: Engine, a: Array, b: Array) -> Array:
    """abᵀ + baᵀ."""
    join = engine.xp.concatenate
    return join([a, b], axis=2) @ join([b, a], axis=2).swapaxes(1, 2)


def _leave_one_out(engine: Engine, lower: Array, y: Array, weights: Array) -> Array:
    """Of the near rows' weighted squared leave-one-out errors, with respect to A."""
    if weights.shape[1] == 1:
        return _leave_first_out(engine, lower, y, weights)
    inverse, near = engine.invert_each(lower), slice(weights.shape[1])
    a, h = inverse @ y, diagonals(inverse)[:, near, None]
    errors = a[:, near] / h
    pulls = weights * errors / h
    scaled = (2 * (pulls * errors).sum(2)[:, :, None]) ** 0.5 * inverse[:, near]
    G = scaled.swapaxes(1, 2) @ scaled
    G -= _outer(engine, a, inverse[:, near].swapaxes(1, 2) @ pulls)
    return G


def _leave_first_out(engine: Engine, lower: Array, y: Array, weights: Array) -> Array:
    """The same for one near row, which needs only one column of the inverse."""
    first = y[:, :, :1] * 0
    first[:, 0] = 1
    sides = engine.xp.concatenate([first, y], axis=2).swapaxes(1, 2)
    solved = engine.solve_each(lower, engine.solve_each(lower, sides), transpose=True)
    a, column = solved[:, 1:].swapaxes(1, 2), solved[:, 0, :, None]
    errors = a[:, :1] / column[:, :1]
    without = (a - column * errors) @ (weights * errors).swapaxes(1, 2)
    return _outer(engine, column / -column[:, :1], without)


OBJECTIVES = {"likelihood": _likelihood, "leave-one-out": _leave_one_out}


def gradient(
    engine: Engine,
    objective: str,
    names: tuple[str, ...],
    metrics: list[np.ndarray],
    amplitudes: np.ndarray,
    noise: float,
    block: Neighbourhood,
) -> Gradient | None:
    """For A = Σ amplitude·K + noise/weights, summed over the blocks. None if an A has no factor."""
    precision = "float32" if noise >= SINGLE_RIDGE * amplitudes.sum() else "float64"
    rows = block.rows if block.rows.X.ndim == 3 else block.rows[None]
    xp, host = engine.xp, engine.to_host
    ridges = np.minimum(noise / rows.weights, LARGEST_RIDGE)
    given = rows.X - rows.X[:, :1], rows.y, rows.weights[:, : block.n_near, None], ridges
    x, y, weights, ridges = (engine.asarray(values, precision) for values in given)
    rates = [KERNELS[name].rate for name in names]
    maps = [engine.asarray(rate * M, precision) for rate, M in zip(rates, metrics, strict=True)]
    us = [x @ M if M.ndim == 2 else x * M for M in maps]
    Ks = [engine.term_matrices(KERNELS[n], u, precision) for n, u in zip(names, us, strict=True)]
    A = float(amplitudes[0]) * Ks[0]
    for amplitude, K in zip(amplitudes[1:].tolist(), Ks[1:], strict=True):
        A += amplitude * K
    diagonals(A)[:] += ridges
    lower, exists = engine.cholesky_each(A)
    if not exists.all():
        return None
    G = OBJECTIVES[objective](engine, lower, y, weights)
    by_amplitude = amplitudes * [float(host(G.reshape(-1) @ K.reshape(-1))) for K in Ks]
    by_noise, by_metric = float(host((diagonals(G) * ridges).sum())), []
    diagonals(G)[:] = 0
    for c, (name, u) in enumerate(zip(names, us, strict=True)):
        slope, factor = _slope(engine, name, u, Ks[c], precision)
        pulled = xp.multiply(G, slope, out=Ks[c]) @ xp.concatenate([u, u[:, :, :1] * 0 + 1], axis=2)
        by_point = pulled[:, :, -1:] * u - pulled[:, :, :-1]
        by_map = x.swapaxes(1, 2) @ by_point if maps[c].ndim == 2 else (x * by_point).sum(1)
        by_metric.append(4 * factor * rates[c] * amplitudes[c] * host(by_map.sum(0)))
    return Gradient(by_metric, by_amplitude, by_noise)
