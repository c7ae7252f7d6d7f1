"""Several blocks in one step, for workers so fast that a block's product is shorter than a message.

The owner solves the blocks in turn, and corrects the residual of the later ones as it goes. That
gives the iterate of as many single steps, for one exchange and one product with all the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from krr_dask.engines import Array, Engine
from krr_dask.shards.shard import Shard
from krr_dask.solver.blocks import Block, join
from krr_dask.solver.nystrom import Operator
from krr_dask.solver.sampling import Draw
from krr_dask.solver.system import System

MAX_BLOCKS = 32  # each has a bit in `Drawn.members`
Bundle = Sequence[Draw]


class Drawn(NamedTuple):
    """The rows of a bundle's blocks, each once. Bit k of `members` marks those of block k."""

    block: Block
    members: np.ndarray | None  # None for a single block


def bundled(draws: Iterator[Draw], count: int) -> Iterator[Bundle]:
    """Runs of `count` draws, cut short where a sweep ends."""
    bundle: list[Draw] = []
    for draw in draws:
        bundle.append(draw)
        if len(bundle) == count or draw.following.step == 0:
            yield bundle
            bundle = []


def select(shard: Shard, bundle: Bundle) -> tuple[np.ndarray, np.ndarray | None]:
    """The shard's ascending local rows of the bundle, and their `members`."""
    selections = [draw.select(shard) for draw in bundle]
    if len(selections) == 1:
        return selections[0], None
    rows, places = np.unique(np.concatenate(selections), return_inverse=True)
    bits = np.repeat(2.0 ** np.arange(len(bundle)), [len(each) for each in selections])
    return rows, np.bincount(places, bits).astype(np.uint32)


def join_drawn(parts: Sequence[Drawn]) -> Drawn:
    members = [part.members for part in parts if part.members is not None]
    return Drawn(join([part.block for part in parts]), np.concatenate(members) if members else None)


def in_turn(
    engine: Engine,
    system: System,
    drawn: Drawn,
    precision: str,
    project: Callable[[Block], Operator],
) -> Operator:
    """r_B → d, by one projection on each of the blocks in order."""
    block, members = drawn
    if members is None or not len(block):
        return project(block)
    X, turns = engine.asarray(block.X), []
    root = engine.asarray(block.weigh(np.ones((len(block), 1))))
    repeats = system.n_targets // len(system.ridges)
    ridge = engine.asarray(np.repeat(system.ridges, repeats), "float64")
    for k in range(int(members.max()).bit_length()):
        own, later = np.flatnonzero(members >> k & 1), np.flatnonzero(members >> k > 1)
        if len(own):
            turns.append((engine.asarray(own), engine.asarray(later), project(block.take(own))))

    def solve(residual: Array) -> Array:
        residual, d = residual + 0, engine.zeros(tuple(residual.shape))
        for own, later, projection in turns:
            step = engine.asarray(projection(residual[own]), "float64")
            d[own] += step
            if len(later):
                image = engine.product(system.kernel, X[later], X[own], root[own] * step, precision)
                residual[later] -= root[later] * image
                residual[own] -= ridge * step
        return d

    return solve
