"""The gradient of an objective on one block of rows. It depends on nothing else."""

from functools import partial
from typing import NamedTuple

import numpy as np

from krr_dask.data.sample import Sample
from krr_dask.engines import Array, Engine
from krr_dask.engines.base import diagonals
from krr_dask.kernels import SHAPES, Shape
from krr_dask.learning.objectives import OBJECTIVES, leave_folds_out
from krr_dask.learning.parameters import KernelSlopes, Parameters, Slopes

SINGLE_RIDGE = 2e-3  # from here on, float32 gives a good enough gradient
LARGEST_RIDGE = 1e8  # of a row with next to no weight


class Block(NamedTuple):
    """Rows to learn from, or a stack of such blocks. The first `n_predicted` are predicted."""

    rows: Sample
    n_predicted: int
    folds: np.ndarray | None = None  # of rows that are left out together


class _Term(NamedTuple):
    """One term at a stack of blocks."""

    shape: Shape
    is_diagonal: bool  # its metric
    points: Array  # (blocks, rows, directions): the rows times rate·metric
    K: Array  # (blocks, rows, rows), without the amplitude


def gradient(engine: Engine, parameters: Parameters, block: Block) -> Slopes | None:
    """Of the form's objective of A = Σ amplitude·K + noise/weights, summed over the stack.

    None if some A has no Cholesky factor.
    """
    amplitudes, noise = parameters.amplitudes, parameters.noise
    precision = "float32" if noise >= SINGLE_RIDGE * amplitudes.sum() else "float64"
    rows = block.rows if block.rows.X.ndim == 3 else block.rows[None]
    x = engine.asarray(rows.X - rows.X[:, :1], precision)  # close rows then lose no digits
    y = engine.asarray(rows.y, precision)
    weights = engine.asarray(rows.weights[:, : block.n_predicted, None], precision)
    ridges = engine.asarray(np.minimum(noise / rows.weights, LARGEST_RIDGE), precision)

    shapes = zip(parameters.form.shapes, parameters.metrics, strict=True)
    terms = [_term(engine, SHAPES[name], metric, x, precision) for name, metric in shapes]
    A = float(amplitudes[0]) * terms[0].K
    for amplitude, term in zip(amplitudes[1:].tolist(), terms[1:], strict=True):
        A += amplitude * term.K
    diagonals(A)[:] += ridges
    lower, exists = engine.cholesky_each(A)
    if not exists.all():
        return None

    objective, host = OBJECTIVES[parameters.form.objective], engine.to_host
    if block.folds is not None and parameters.form.objective != "likelihood":
        objective = partial(leave_folds_out, folds=engine.asarray(block.folds))
    if (by_A := objective(engine, lower, y, weights)) is None:
        return None
    by_amplitude = [float(host(by_A.reshape(-1) @ term.K.reshape(-1))) for term in terms]
    by_log_noise = float(host((diagonals(by_A) * ridges).sum()))
    diagonals(by_A)[:] = 0  # no metric changes a diagonal, and its rounding would swamp the rest
    by_metric = [
        _by_metric(engine, term, amplitude, by_A, x, precision)
        for term, amplitude in zip(terms, amplitudes, strict=True)
    ]
    return parameters.chain(KernelSlopes(by_metric, amplitudes * by_amplitude, by_log_noise))


def _term(engine: Engine, shape: Shape, metric: np.ndarray, x: Array, precision: str) -> _Term:
    to_points = engine.asarray(shape.rate * metric, precision)
    points = x * to_points if metric.ndim == 1 else x @ to_points
    return _Term(shape, metric.ndim == 1, points, engine.term_matrices(shape, points, precision))


def _by_metric(
    engine: Engine, term: _Term, amplitude: float, by_A: Array, x: Array, precision: str
) -> np.ndarray:
    """The chain rule from A, through D = Σₖ|pᵢₖ − pⱼₖ|^norm and the points p, to a metric.

    It overwrites the term's K.
    """
    shape, points, xp = term.shape, term.points, engine.xp
    slope, factor = shape.slope(
        term.K, lambda name: engine.term_matrices(SHAPES[name], points, precision), xp
    )
    by_D = xp.multiply(by_A, slope, out=term.K)
    if shape.norm == 2:  # Σⱼ by_Dᵢⱼ(pᵢ − pⱼ), from one product
        sums = by_D @ xp.concatenate([points, points[:, :, :1] * 0 + 1], axis=2)
        by_point = sums[:, :, -1:] * points - sums[:, :, :-1]
    else:  # Σⱼ by_Dᵢⱼ·sign(pᵢ − pⱼ), a direction at a time
        by_point = points * 0
        for k in range(points.shape[2]):
            signs = xp.sign(points[:, :, k, None] - points[:, None, :, k])
            by_point[:, :, k] = (by_D * signs).sum(2)
    by_map = (x * by_point).sum(1) if term.is_diagonal else x.swapaxes(1, 2) @ by_point
    # Each pair counts twice, as (i, j) and as (j, i).
    return np.asarray(
        2 * shape.norm * factor * shape.rate * amplitude * engine.to_host(by_map.sum(0))
    )
