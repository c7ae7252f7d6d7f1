"""A small system, factored whole. The first step solves it, and later ones refine that."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from krr_dask.engines.threads import blas_threads
from krr_dask.shards.dealing import Needs
from krr_dask.shards.shard import Shard
from krr_dask.solver import block_work
from krr_dask.solver.block_steps import block_bytes
from krr_dask.solver.block_work import BlockUpdate, Notice
from krr_dask.solver.blocks import Block, Operator, fetch_rows, join
from krr_dask.solver.iterate import Iterate
from krr_dask.solver.projection import Factored
from krr_dask.solver.state import SweepPlace
from krr_dask.solver.steps import SolveContext, Stepped, Stepper, Steps
from krr_dask.solver.system import System


@dataclass(frozen=True)
class DirectSteps(Steps):
    """One block of all the rows, whose factor the first shard keeps."""

    def __str__(self) -> str:
        return "one block of all rows, rank full"

    @property
    def is_direct(self) -> bool:
        return True

    def needs(self, system: System, n_workers: int) -> Needs:
        return Needs(0, block_bytes(system, system.n_rows, Factored(), n_held=1))

    def precision(self, requested: str, system: System, so_far: str) -> str:
        return super().precision(requested, system, so_far or "float64")

    def start(self, context: SolveContext, place: SweepPlace) -> Stepper:
        return _DirectStepper(context, place)


class _Inverse(NamedTuple):
    """r → A⁻¹r."""

    operator: Operator


def _factor(shard: Shard, block: Block, precision: str) -> None:
    system = shard.state[Iterate].system
    with blas_threads(shard.engine.threads):  # nothing runs beside it
        shard.state.put(_Inverse(Factored().build(shard.engine, system, block, precision, seed=0)))


def _solve(shard: Shard, residual: np.ndarray) -> np.ndarray:
    return block_work.apply(shard, shard.state[_Inverse].operator, residual)


class _DirectStepper(Stepper):
    """Takes the same block at every step, so its place does not move on."""

    def __init__(self, context: SolveContext, first: SweepPlace) -> None:
        super().__init__(context)
        self._following = SweepPlace(first.sweep + 1)

    @cached_property
    def _factored_block(self) -> Block:
        shards = self.context.shards
        block = join(shards.everywhere(fetch_rows, np.arange(self.context.system.n_rows)))
        shards.on(0, _factor, block, self.context.progress.precision)
        return block

    def step(self, place: SweepPlace) -> Stepped:
        shards, progress = self.context.shards, self.context.progress
        block = self._factored_block
        r = np.concatenate(shards.everywhere(block_work.block_residual, block.rows))
        d = shards.on(0, _solve, r)
        update = BlockUpdate(d, progress.precision, Notice(block, next_rows=block.rows[:0]))
        replies = shards.everywhere(block_work.take_step, update)
        progress.passes += 1
        return Stepped(np.sum([reply.squares for reply in replies], axis=0), self._following)
