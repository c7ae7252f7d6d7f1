"""What a subset's expansion leaves of the targets, on all the rows."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np

from krr_dask.cluster.client import current_client, map_tasks
from krr_dask.fitting.problem import Problem
from krr_dask.model.kernel_expansion import Expansion
from krr_dask.model.prediction import Query
from krr_dask.rows.chunks import Chunk, Piece, batches, read_ahead, read_all, to_numpy
from krr_dask.rows.survey import Survey

SLAB_ROWS = 2**16  # of rows in the driver's memory, for one task


def _read(batch: Sequence[Chunk]) -> tuple[np.ndarray, np.ndarray]:
    return read_all([c.X for c in batch]), to_numpy(read_all([c.y for c in batch]))


def _subtract(subset: Expansion, query: Query, rows: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    X, y = rows
    return np.asarray(y - to_numpy(subset.at(X, query)))


def _read_and_subtract(subset: Expansion, query: Query, batch: Sequence[Chunk]) -> np.ndarray:
    return _subtract(subset, query, _read(batch))


def _slabs(chunks: Sequence[Chunk]) -> list[list[Chunk]]:
    """Rows in memory come in large chunks, which would leave workers idle."""
    if not chunks[0].X.is_held:
        return batches(chunks)
    return [
        [Chunk(*(Piece.holding("X", 0, values[i : i + SLAB_ROWS]) for values in rows))]
        for rows in map(_read, batches(chunks))
        for i in range(0, len(rows[0]), SLAB_ROWS)
    ]


def residuals_of(problem: Problem, subset: Expansion, query: Query) -> np.ndarray:
    """y − b − K(X, subset)w, with shape (rows, targets), in one read."""
    out, start = np.empty((problem.system.n_rows, subset.n_targets)), 0
    parts: Iterator[np.ndarray]
    if current_client() is None:
        parts = map(partial(_subtract, subset, query), read_ahead(_read, batches(problem.chunks)))
    else:
        job, slabs = partial(_read_and_subtract, subset, query), _slabs(problem.chunks)
        # In rounds, so that the workers never hold more than a part of the result.
        step = max(64, len(slabs) // 8)
        rounds = (slabs[i : i + step] for i in range(0, len(slabs), step))
        parts = chain.from_iterable(map_tasks(job, each, "residual", here=False) for each in rounds)
    for part in parts:
        out[start : start + len(part)] = part - problem.scaling.intercept
        start += len(part)
    return out


def relative_norm(residuals: np.ndarray, problem: Problem, data: Survey) -> float:
    """‖residuals‖/‖y − b‖ of the worst target, with the rows' weights."""
    squares = np.zeros(residuals.shape[1])
    for chunk in problem.chunks:
        part = residuals[chunk.X.start : chunk.X.stop] / problem.scaling.y_unit
        weights = to_numpy(chunk.weight.read()) if chunk.weight else 1.0
        squares += (weights * part**2).sum(axis=0)
    mean_square = data.y.variance + (data.y.mean - problem.scaling.intercept) ** 2
    whole = data.y.weight * mean_square / problem.scaling.y_unit**2
    return float(np.sqrt(squares / np.where(whole > 0, whole, np.inf)).max())
