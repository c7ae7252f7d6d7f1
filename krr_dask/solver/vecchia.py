"""A sparse factor U with UᵀU ≈ A⁻¹, for rows in few dimensions (Vecchia, 1988).

The rows are ordered from a coarse sample to all. U takes a vector to each row's standardized
error, when it is predicted from the earlier rows around its block.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from functools import partial

import numpy as np

from krr_dask.engines import Engine
from krr_dask.engines.multipole.boxes import tree_order
from krr_dask.engines.threads import for_each
from krr_dask.kernels import PreparedKernel
from krr_dask.solver.blocks import Block
from krr_dask.solver.direct import safe_cholesky
from krr_dask.solver.system import System, epsilon

BLOCK = 128  # rows of a block
GROWTH = 4  # of the rows, from one level to the next
# What a block is predicted from, on its own level and then on each coarser one: so many rows, from
# among the nearest to every so many of its own, to this depth. Far ones show it the broad shape.
GIVEN = (80, 1, 6), (112, 2, 24), (32, 8, 48), (20, 32, 40), (12, 32, 32)
WIDTH = BLOCK + sum(count for count, _, _ in GIVEN)
ROW_BYTES = 4 * WIDTH + 4 * WIDTH // BLOCK
RUN = 64  # blocks that a thread takes at once


def _points(kernel: PreparedKernel, X: np.ndarray) -> np.ndarray:
    """In the metric that all the terms together have over short distances."""
    origin = np.zeros((1, X.shape[1]))
    axes = np.eye(X.shape[1])
    maps = [term.weight**0.5 * (term.points(axes) - term.points(origin)) for term in kernel.terms]
    directions, rates, _ = np.linalg.svd(np.hstack(maps), full_matrices=False)
    return np.asarray((X - kernel.centre) @ (directions * rates))


def _blocks(points: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
    """Of neighbours. All but one are full."""
    if len(rows) <= BLOCK:
        yield rows
        return
    widest_axis = max(points.take(rows, 0).T, key=np.ptp)
    middle = (len(rows) // BLOCK + 1) // 2 * BLOCK
    order = widest_axis.argpartition(middle)
    yield from _blocks(points, rows[order[:middle]])
    yield from _blocks(points, rows[order[middle:]])


class _Order:
    """The blocks, level by level. Each level has every fourth row of the next, evenly spread."""

    def __init__(self, points: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> None:
        from scipy.spatial import KDTree

        self._points = points
        self._turns = np.empty(len(points), int)
        self._levels = [rows[tree_order(points[rows])]]
        while len(self._levels[0]) > BLOCK:
            self._levels.insert(0, self._levels[0][::GROWTH])
        self._trees = [KDTree(points[level], 32, balanced_tree=False) for level in self._levels]
        self.blocks = [(0, self._levels[0])]
        for level, members in enumerate(self._levels[1:], 1):
            new = list(_blocks(points, np.delete(members, np.s_[::GROWTH])))
            self.blocks += [(level, new[k]) for k in rng.permutation(len(new))]
        for turn, (_, block) in enumerate(self.blocks):
            self._turns[block] = turn

    def given(self, turn: int) -> np.ndarray:
        """The earlier rows that this block is predicted from: by turns, each row's next nearest."""
        level, block = self.blocks[turn]
        rows = np.empty(0, int)
        size = 0
        for coarser, (count, stride, depth) in zip(range(level, -1, -1), GIVEN, strict=False):
            among = self._levels[coarser]
            size += count
            queries = self._points[block[::stride]]
            _, nearest = self._trees[coarser].query(queries, min(depth, len(among)))
            near = among[nearest.T.ravel()]
            rows = np.r_[rows, near[self._turns[near] < turn]]
            rows = rows[np.sort(np.unique(rows, return_index=True)[1])[:size]]
        return rows


class Factor:
    """The rows of U for some of the blocks."""

    def __init__(
        self,
        engine: Engine,
        system: System,
        rows: Block,
        seed: int,
        share: slice,
        is_cancelled: Callable[[], bool],
    ) -> None:
        """`rows` are all of the system's, and `share` picks the blocks."""
        used = np.flatnonzero(rows.weigh(np.ones((len(rows), 1))))
        order = _Order(_points(system.kernel, rows.X), used, np.random.default_rng(seed))
        turns = range(len(order.blocks))[share]
        self._threads = engine.threads
        self._columns = np.zeros((len(turns), WIDTH), np.int32)
        self._U = np.zeros((len(turns), BLOCK, WIDTH), np.float32)

        def factor(k: int) -> None:
            if is_cancelled():
                raise CancelledError
            given = order.given(turns[k])
            columns = np.r_[given, order.blocks[turns[k]][1]]
            build = partial(rows.take(columns).matrix, engine, system.kernel, "float64", True)
            min_retry = epsilon("float64") * WIDTH
            lower = safe_cholesky(engine, build, system.ridge, min_retry)[0]
            last = np.eye(len(columns) - len(given), len(columns), len(given))
            self._columns[k, : len(columns)] = columns
            (U_rows,) = engine.solve_each(lower[None], last[None], transpose=True)
            self._U[k, : len(U_rows), : len(columns)] = U_rows

        for_each(factor, range(len(turns)), engine.threads)

    def __call__(self, r: np.ndarray) -> np.ndarray:
        """These blocks' part of UᵀUr."""
        single = r.astype(np.float32)
        parts = np.empty((r.shape[1], *self._columns.shape))

        def apply(run: slice) -> None:
            errors = self._U[run] @ single[self._columns[run]]
            parts[:, run] = (errors.swapaxes(1, 2) @ self._U[run]).swapaxes(0, 1)

        for_each(apply, [slice(k, k + RUN) for k in range(0, len(self._U), RUN)], self._threads)
        return np.transpose([np.bincount(self._columns.ravel(), p.ravel(), len(r)) for p in parts])
