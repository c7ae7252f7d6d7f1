"""For a kernel that is nearly of low rank: steps on all rows at once, through SKS ≈ FᵀF.

F comes from randomly pivoted Cholesky. Each CPU shard keeps its own columns of it.
"""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy.linalg

from krr_dask.data.hashing import row_uniforms
from krr_dask.engines.threads import for_each, map_each
from krr_dask.shards.dealing import Assignment, Needs
from krr_dask.shards.group import ShardGroup
from krr_dask.shards.shard import Shard
from krr_dask.solver import full_pass
from krr_dask.solver.blocks import Block, fetch_rows, join, locate
from krr_dask.solver.iterate import Iterate
from krr_dask.solver.state import SweepPlace
from krr_dask.solver.steps import SolveContext, Stepped, Stepper, Steps, spare_vectors
from krr_dask.solver.system import System

logger = logging.getLogger("krr_dask")

T = TypeVar("T")
ROUND = 96  # landmarks proposed at once
TRACE = 100  # F is complete once what it leaves of the trace is within this many λ
TILE = 1024  # rows that a thread takes at once


@dataclass(frozen=True)
class LandmarkSteps(Steps):
    """Steps through up to `max_landmarks` landmarks or, if those prove too few, `otherwise`.

    Nothing tells which before the search, so the plan is made for the other steps. Landmarks take
    only memory that those leave to spare, and they use the same products.
    """

    max_landmarks: int
    otherwise: Steps

    def __str__(self) -> str:
        return str(self.otherwise)

    @property
    def has_fast_products(self) -> bool:
        return self.otherwise.has_fast_products

    def needs(self, system: System, n_workers: int) -> Needs:
        return self.otherwise.needs(system, n_workers)

    def precision(self, requested: str, system: System, so_far: str) -> str:
        return self.otherwise.precision(requested, system, so_far)

    def cached_rows(self, system: System, part: Assignment) -> int:
        return self.otherwise.cached_rows(system, part)

    def within(self, parts: Sequence[Assignment]) -> Steps:
        room = min(spare_vectors(part, entry_bytes=8) for part in parts)
        return LandmarkSteps(min(self.max_landmarks, room), self.otherwise.within(parts))

    def start(self, context: SolveContext, place: SweepPlace) -> Stepper:
        return _LandmarkStepper(context, self.max_landmarks, self.otherwise.start(context, place))


class _LandmarkStepper(Stepper):
    """Adds (FᵀF + λI)⁻¹r to u, or leaves the steps to `otherwise` if there is no such F."""

    def __init__(self, context: SolveContext, max_landmarks: int, otherwise: Stepper) -> None:
        super().__init__(context)
        self._max_landmarks = max_landmarks
        self._otherwise = otherwise

    @cached_property
    def _core(self) -> np.ndarray | None:
        return find(self.context, self._max_landmarks)

    def step(self, place: SweepPlace) -> Stepped:
        if self._core is None:
            return self._otherwise.step(place)
        shards = self.context.shards
        z = scipy.linalg.cho_solve((self._core, True), shards.total(_coordinates))
        shards.everywhere(_begin_step, z)
        self.run_pass()
        return Stepped(full_pass.end_step(shards), SweepPlace(place.sweep + 1))

    @property
    def next_cost(self) -> float:
        return self._otherwise.next_cost if self._core is None else 1.0

    def run_pass(self) -> bool:
        return self._otherwise.run_pass()

    def forget_residual(self) -> None:
        self._otherwise.forget_residual()

    def finish(self) -> None:
        self._otherwise.finish()


class _Factor:
    """A shard's columns of F."""

    def __init__(self, shard: Shard, max_rank: int) -> None:
        self.room = np.empty((max_rank, len(shard)))
        self.rank = 0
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
    return fetch_rows(shard, rows), shard.state[_Factor].F[:, locate(shard, rows).local]


def _kernel(shard: Shard, block: Block) -> np.ndarray:
    return np.asarray(block.matrix(shard.engine, shard.kernel, "float64"))


def _extend(shard: Shard, block: Block, F_B: np.ndarray, inverse: np.ndarray) -> float:
    """Add the block's landmarks to F. Returns our part of the trace that is left."""
    factor = shard.state[_Factor]
    F = factor.F
    new = factor.room[factor.rank : factor.rank + len(block)]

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
    F = shard.state[_Factor].F
    iterate = shard.state[Iterate]
    explained = np.concatenate(_in_parts(shard, lambda part: F[:, part].T @ z))
    full_pass.begin(shard, iterate.r, (iterate.r - explained) / iterate.ridge)


def _add_round(shards: ShardGroup, seed: int, min_pivot: float) -> tuple[int, float]:
    """How many landmarks were added, and the trace that is left."""
    rows, times = map(np.concatenate, zip(*shards.everywhere(_propose, seed), strict=True))
    rows = np.sort(rows[times.argsort()[:ROUND]])
    blocks, columns = zip(*shards.everywhere(_fetch, rows), strict=True)
    block = join(blocks)
    F_B = np.hstack(columns)
    # Pivoting drops the proposals that the others make redundant.
    left = shards.on(0, _kernel, block) - F_B.T @ F_B
    lower, order, count, _ = scipy.linalg.lapack.dpstrf(left, tol=min_pivot, lower=True)
    kept = order[:count] - 1
    inverse = scipy.linalg.solve_triangular(lower[:count, :count], np.eye(count), lower=True)
    return count, sum(shards.everywhere(_extend, block.take(kept), F_B[:, kept], inverse))


def find(context: SolveContext, max_rank: int) -> np.ndarray | None:
    """Leave F on the shards, and return the lower factor of FFᵀ + λI.

    None, as soon as the trace is seen to fall too slowly for `max_rank` landmarks to do.
    """
    shards, system, progress = context.shards, context.system, context.progress
    if max_rank < ROUND or system.ridge < system.noise(progress.precision):
        return None
    seeds = np.random.default_rng([progress.seed, 0, 2])
    goal = TRACE * system.ridge
    rank = 0
    trace = sum(shards.everywhere(_open, max_rank))
    while not rank or trace > goal:
        seed = int(seeds.integers(2**63))
        before = trace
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
    return np.linalg.cholesky(gram)
