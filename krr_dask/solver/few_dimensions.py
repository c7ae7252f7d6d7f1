"""For a kernel of up to three features: steps on all rows at once, with fast products.

So few features take little room, so every shard gets them all. It takes a share of the work.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from krr_dask.engines import multipole
from krr_dask.engines.multipole.boxes import tree_order
from krr_dask.shards.group import ShardGroup
from krr_dask.shards.shard import Shard
from krr_dask.solver import full_pass, transfer, vecchia
from krr_dask.solver.blocks import Block, join
from krr_dask.solver.iterate import Iterate
from krr_dask.solver.state import Progress
from krr_dask.solver.system import System

ERROR_SHARE, MAX_ERROR = 0.1, 1e-7  # of tol, and of the diagonal


def _own_rows(shard: Shard) -> Block:
    columns = shard.kernel.columns
    X = np.concatenate([np.empty((0, len(columns)))] + [X[:, columns] for _, X in shard.scan()])
    return Block(np.arange(shard.start, shard.stop, dtype=np.int32), X, shard.root_weight)


class _Share:
    """All the rows, and the product at this shard's share of them: the `part`th of `n_parts`."""

    def __init__(self, shard: Shard, rows: Block, error: float, part: int, n_parts: int) -> None:
        self.rows, self.blocks = rows, slice(part, None, n_parts)
        self.system = replace(shard.state[Iterate].system, kernel=shard.kernel.narrowed())
        self.at, A = np.arange(len(rows)), rows.X
        if n_parts > 1:  # neighbours, so that they have most of their expansions in common
            self.at = np.array_split(tree_order(rows.X), n_parts)[part]
            A = rows.X[self.at]
        threads = shard.engine.threads
        self.product = multipole.FastProduct(self.system.kernel, A, rows.X, error, threads)


def _open(shard: Shard, rows: Block, error: float, part: int, n_parts: int) -> np.ndarray:
    return shard.state.put(_Share(shard, rows, error, part, n_parts)).at


def _weighted(shard: Shard) -> np.ndarray:
    return np.asarray(shard.weigh(shard.state[full_pass.FullPass].v, slice(None)))


def _product(shard: Shard, w: np.ndarray) -> np.ndarray:
    return shard.state[_Share].product(w)


def _subtract(shard: Shard, image: np.ndarray) -> None:
    shard.state[full_pass.FullPass].total[:] -= shard.weigh(image, slice(None))


class FastPasses:
    """What `full_pass.run` does, to within a small share of `tol`."""

    def __init__(self, shards: ShardGroup, system: System, progress: Progress, tol: float) -> None:
        self._shards, self._progress = shards, progress
        # ‖u‖ is at most ‖y‖/λ, and the entries' errors add up like random ones.
        error = min(ERROR_SHARE * tol * system.ridge / math.sqrt(system.n_rows), MAX_ERROR)
        rows, count = join(shards.everywhere(_own_rows)), len(shards)
        self._at = np.concatenate(
            shards.run({k: (_open, rows, error, k, count) for k in range(count)})
        )

    def __call__(self) -> bool:
        w = np.concatenate(self._shards.everywhere(_weighted))
        w[self._at] = np.concatenate(self._shards.everywhere(_product, w))
        transfer.scatter(self._shards, _subtract, w)
        self._progress.passes += 1
        return True


def _factor(shard: Shard, seed: int) -> None:
    share = shard.state[_Share]
    problem = share.system, share.rows, seed, share.blocks
    shard.state.put(vecchia.Factor(shard.engine, *problem, lambda: shard.cancelled))


def _precondition(shard: Shard, r: np.ndarray) -> np.ndarray:
    return shard.state[vecchia.Factor](r)


def _begin_step(shard: Shard, d: np.ndarray) -> None:
    full_pass.begin(shard, shard.state[Iterate].r, d)


@dataclass(frozen=True, eq=False)
class SparseSteps:
    """Steps that are preconditioned by Vecchia's factor. They need `FastPasses`' rows."""

    shards: ShardGroup
    system: System

    @classmethod
    def prepare(cls, shards: ShardGroup, system: System, seed: int) -> SparseSteps:
        shards.everywhere(_factor, seed)
        return cls(shards, system)

    def begin_step(self) -> None:
        """Set out to add UᵀUr to u."""
        r = transfer.download(self.shards, "r", self.system.n_targets)
        transfer.scatter(self.shards, _begin_step, self.shards.total(_precondition, r))
