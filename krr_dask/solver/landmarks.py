"""For a kernel that is nearly of low rank: steps on all rows at once, through SKS ≈ FᵀF.

F comes from randomly pivoted Cholesky. Each CPU shard keeps its own columns of it.
"""

import itertools
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import scipy.linalg

from krr_dask.data.hashing import row_uniforms
from krr_dask.engines.threads import for_each, map_each
from krr_dask.shards.group import ShardGroup
from krr_dask.shards.shard import Shard
from krr_dask.solver import full_pass
from krr_dask.solver.blocks import Block, fetch_rows, join, own
from krr_dask.solver.iterate import Iterate
from krr_dask.solver.state import Progress
from krr_dask.solver.system import System

logger = logging.getLogger("krr_dask")

T = TypeVar("T")
ROUND = 96  # landmarks proposed at once
TRACE = 100  # F is complete once what it leaves of the trace is within this many λ
TILE = 1024  # rows that a thread takes at once


class _Factor:
    """A shard's columns of F."""

    def __init__(self, shard: Shard, max_rank: int) -> None:
        self.room, self.rank = np.empty((max_rank, len(shard))), 0
        self.left = np.empty(len(shard))  # the diagonal of SKS − FᵀF
        for span, slab in shard.scan():
            self.left[span] = shard.kernel.diagonal_at(slab)
        if shard.root_weight is not None:
            self.left *= shard.root_weight[:, 0] ** 2

    @property
    def F(self) -> np.ndarray:
        return self.room[: self.rank]


def _in_parts(shard: Shard, job: Callable[[slice], T]) -> list[T]:
    """`job` of a run of the shard's rows on each thread, in order."""
    count = shard.engine.threads
    bounds = np.linspace(0, len(shard), count + 1).astype(int)
    return map_each(job, [slice(*pair) for pair in itertools.pairwise(bounds)], count)


def _open(shard: Shard, max_rank: int) -> float:
    return float(shard.state.put(_Factor(shard, max_rank)).left.sum())


def _close(shard: Shard) -> None:
    shard.state.pop(_Factor)


def _propose(shard: Shard, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Our first rows to finish a race, in which each runs as fast as its diagonal is large."""
    left = shard.state[_Factor].left
    rows = np.flatnonzero(left > 0)
    times = -np.log1p(-row_uniforms(rows + shard.start, seed)) / left[rows]
    first = times.argsort()[:ROUND]
    return rows[first] + shard.start, times[first]


def _fetch(shard: Shard, rows: np.ndarray) -> tuple[Block, np.ndarray]:
    return fetch_rows(shard, rows), shard.state[_Factor].F[:, own(shard, rows)[1]]


def _kernel(shard: Shard, block: Block) -> np.ndarray:
    return np.asarray(block.matrix(shard.engine, shard.kernel, "float64"))


def _extend(shard: Shard, block: Block, F_B: np.ndarray, inverse: np.ndarray) -> float:
    """Add the block's landmarks to F. Returns our part of the trace that is left."""
    factor = shard.state[_Factor]
    F, new = factor.F, factor.room[factor.rank : factor.rank + len(block)]

    def fill(tile: tuple[int, np.ndarray]) -> None:
        first, X = tile
        span = slice(first, first + len(X))
        K = shard.weigh(shard.engine.matrix(shard.kernel, X, block.X, "float64"), span)
        new[:, span] = rows = inverse @ (block.weigh(K.T) - F_B.T @ F[:, span])
        factor.left[span] -= np.einsum("ij,ij->j", rows, rows)

    for span, slab in shard.scan():
        tiles = [(span.start + i, slab[i : i + TILE]) for i in range(0, len(slab), TILE)]
        for_each(fill, tiles, shard.engine.threads)
    factor.rank += len(block)
    return float(factor.left.clip(0).sum())


def _gram(shard: Shard) -> np.ndarray:
    F = shard.state[_Factor].F
    return np.asarray(sum(_in_parts(shard, lambda part: F[:, part] @ F[:, part].T)))


def _coordinates(shard: Shard) -> np.ndarray:
    F, r = shard.state[_Factor].F, shard.state[Iterate].r
    return np.asarray(sum(_in_parts(shard, lambda part: F[:, part] @ r[part])))


def _begin_step(shard: Shard, z: np.ndarray) -> None:
    F, iterate = shard.state[_Factor].F, shard.state[Iterate]
    explained = np.concatenate(_in_parts(shard, lambda part: F[:, part].T @ z))
    full_pass.begin(shard, iterate.r, (iterate.r - explained) / iterate.ridge)


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Steps that are preconditioned by the finished F."""

    shards: ShardGroup
    core: np.ndarray  # the lower factor of FFᵀ + λI

    def begin_step(self) -> None:
        """Set out to add (FᵀF + λI)⁻¹r to u."""
        coordinates = self.shards.total(_coordinates)
        self.shards.everywhere(_begin_step, scipy.linalg.cho_solve((self.core, True), coordinates))


def _add_round(shards: ShardGroup, seed: int, least_pivot: float) -> tuple[int, float]:
    """How many landmarks were added, and the trace that is left."""
    rows, times = map(np.concatenate, zip(*shards.everywhere(_propose, seed), strict=True))
    rows = np.sort(rows[times.argsort()[:ROUND]])
    blocks, columns = zip(*shards.everywhere(_fetch, rows), strict=True)
    block, F_B = join(blocks), np.hstack(columns)
    # Pivoting drops the proposals that the others make redundant.
    left = shards.on(0, _kernel, block) - F_B.T @ F_B
    lower, order, count, _ = scipy.linalg.lapack.dpstrf(left, tol=least_pivot, lower=True)
    kept = order[:count] - 1
    inverse = scipy.linalg.solve_triangular(lower[:count, :count], np.eye(count), lower=True)
    return count, sum(shards.everywhere(_extend, block.take(kept), F_B[:, kept], inverse))


def find(shards: ShardGroup, system: System, max_rank: int, progress: Progress) -> Landmarks | None:
    """None, as soon as the trace is seen to fall too slowly for `max_rank` landmarks to do."""
    seeds, goal = np.random.default_rng([progress.seed, 0, 2]), TRACE * system.ridge
    if max_rank < ROUND or system.ridge < system.noise(progress.precision):
        return None
    rank, trace = 0, sum(shards.everywhere(_open, max_rank))
    while not rank or trace > goal:
        seed, before = int(seeds.integers(2**63)), trace
        count, trace = _add_round(shards, seed, min(goal, trace) / system.n_rows / 100)
        rank += count
        progress.passes += count / system.n_rows
        # Later rounds gain less than this one did, so the forecast is hopeful.
        rounds = (max_rank - rank) // ROUND
        if trace > goal and math.log(trace / goal) > rounds * math.log(before / trace):
            shards.everywhere(_close)
            return None
    gram = shards.total(_gram) + system.ridge * np.eye(rank)
    logger.info("With %d landmarks, each step takes all rows.", rank)
    return Landmarks(shards, np.linalg.cholesky(gram))
