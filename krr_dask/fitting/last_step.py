"""Preparing a budgeted model's last step: the residual on all rows, and how many neighbours."""

import time
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np

from krr_dask.cluster.client import current_client, map_tasks
from krr_dask.engines import Engine
from krr_dask.fitting.problem import Problem
from krr_dask.kernels import Kernel
from krr_dask.model.expansion import Expansion
from krr_dask.model.local import Factors, solve_near
from krr_dask.model.lookup import Lookup
from krr_dask.rows.chunks import Chunk, Piece, batches, read_ahead, read_all, to_numpy
from krr_dask.rows.sample import Sample

COUNTS = (16, 32, 64, 128, 256)
SAVING = 0.002  # of the loss, that twice the neighbours must save, since they slow predictions
SLAB_ROWS = 2**16  # of rows in the driver's memory, for one task


class Rehearsal:
    """The last step at held-out rows, as linear maps of the residual for each count."""

    def __init__(
        self, engine: Engine, problem: Problem, held: Sample, own: Kernel | None = None
    ) -> None:
        """With the problem's kernel, unless the step has its `own`."""
        began, chunks = time.monotonic(), problem.chunks
        X, y, weights = [c.X for c in chunks], [c.y for c in chunks], [c.weight for c in chunks]
        lookup = Lookup(own or problem.kernel, X, [y], list(filter(None, weights)), bool(own))
        near, table = lookup.find(held.X, COUNTS[-1], held.rows)
        # A last entry of 0 leaves the query's own row of L out.
        masks = np.arange(near.shape[1] + 1) < np.minimum(COUNTS, near.shape[1])[:, None]

        def maps(factors: Factors) -> np.ndarray:
            links = engine.asarray(np.pad(factors.links, [(0, 0), (0, 1)])[:, None] * masks)
            solved = engine.solve_each(factors.lower, links, transpose=True)
            return engine.to_host(solved)[:, :, :-1]

        plain = Sample(table.rows, table.X, table.y[:, :0], table.weights)
        found = solve_near(
            engine, lookup.space, problem.alpha, held.X, near, plain, maps, 0, lookup.heaviest
        )
        self._maps, self._rows = np.concatenate(found), table.rows[near]
        self.alone = self._apply(table.y[near] - problem.scaling.intercept)[-1]  # with no subset
        self.seconds = time.monotonic() - began

    def _apply(self, values: np.ndarray) -> np.ndarray:
        return np.asarray((self._maps @ values).transpose(1, 0, 2))

    def steps(self, residuals: np.ndarray) -> dict[int, np.ndarray]:
        """The step at each held-out row, by the number of neighbours."""
        return dict(zip(COUNTS, self._apply(residuals[self._rows]), strict=True))


def fewest_neighbours(losses: dict[int, float]) -> int:
    """The best count, after charging each for its time."""
    order = sorted(losses)
    return min(order, key=lambda count: losses[count] * (1 + SAVING * order.index(count)))


def _read(batch: Sequence[Chunk]) -> tuple[np.ndarray, np.ndarray]:
    return read_all([c.X for c in batch]), to_numpy(read_all([c.y for c in batch]))


def _misses(
    subset: Expansion, engine: str, precision: str, rows: tuple[np.ndarray, ...]
) -> np.ndarray:
    return np.asarray(rows[1] - to_numpy(subset.at(rows[0], engine, precision)))


def _read_misses(
    subset: Expansion, engine: str, precision: str, batch: Sequence[Chunk]
) -> np.ndarray:
    return _misses(subset, engine, precision, _read(batch))


def _slabs(chunks: Sequence[Chunk]) -> list[list[Chunk]]:
    """Rows in memory come in large chunks, which would leave workers idle."""
    if not chunks[0].X.is_held:
        return batches(chunks)
    return [
        [Chunk(*(Piece.holding("X", 0, values[i : i + SLAB_ROWS]) for values in rows))]
        for rows in map(_read, batches(chunks))
        for i in range(0, len(rows[0]), SLAB_ROWS)
    ]


def misses(problem: Problem, subset: Expansion, engine: str, precision: str) -> np.ndarray:
    """y − b − K(X, subset)w on all the rows, in one read."""
    out, start = np.empty((problem.system.n_rows, subset.n_targets)), 0
    parts: Iterator[np.ndarray]
    if current_client() is None:
        rows = read_ahead(_read, batches(problem.chunks))
        parts = map(partial(_misses, subset, engine, precision), rows)
    else:
        job, slabs = partial(_read_misses, subset, engine, precision), _slabs(problem.chunks)
        # In rounds, so that the workers never hold more than a part of the result.
        step = max(64, len(slabs) // 8)
        rounds = (slabs[i : i + step] for i in range(0, len(slabs), step))
        parts = chain.from_iterable(map_tasks(job, each, "residual", here=False) for each in rounds)
    for part in parts:
        out[start : start + len(part)] = part - problem.scaling.intercept
        start += len(part)
    return out
