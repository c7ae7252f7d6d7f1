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
from krr_dask.solver.blocks import Block, Operator, join
from krr_dask.solver.sampling import Draw
from krr_dask.solver.system import System

MAX_BLOCKS = 32  # each has a bit in `Drawn.members`
Bundle = Sequence[Draw]


class Drawn(NamedTuple):
    """The rows of a bundle's blocks, each once. Bit k of `members` marks those of block k."""

    block: Block
    members: np.ndarray | None  # None for a single block


class Selection(NamedTuple):
    """A shard's ascending local rows of a bundle, and their `members` as in `Drawn`."""

    rows: np.ndarray
    members: np.ndarray | None


class _Turn(NamedTuple):
    """One block of a bundle: where its rows and those of the later blocks stand in the bundle."""

    rows: Array
    later: Array
    projection: Operator


def bundled(draws: Iterator[Draw], count: int) -> Iterator[Bundle]:
    """Runs of `count` draws, cut short where a sweep ends."""
    bundle: list[Draw] = []
    for draw in draws:
        bundle.append(draw)
        if len(bundle) == count or draw.following.step == 0:
            yield bundle
            bundle = []


def select(shard: Shard, bundle: Bundle) -> Selection:
    selections = [draw.select(shard) for draw in bundle]
    if len(selections) == 1:
        return Selection(selections[0], None)
    rows, places = np.unique(np.concatenate(selections), return_inverse=True)
    bits = np.repeat(2.0 ** np.arange(len(bundle)), [len(each) for each in selections])
    return Selection(rows, np.bincount(places, bits).astype(np.uint32))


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
    X = engine.asarray(block.X)
    root = engine.asarray(block.weigh(np.ones((len(block), 1))))
    ridge = engine.asarray(system.target_ridges, "float64")
    turns = []
    for k in range(int(members.max()).bit_length()):
        rows = np.flatnonzero(members >> k & 1)
        later = np.flatnonzero(members >> k > 1)
        if len(rows):
            projection = project(block.take(rows))
            turns.append(_Turn(engine.asarray(rows), engine.asarray(later), projection))

    def solve(residual: Array) -> Array:
        left = residual + 0
        d = engine.zeros(tuple(residual.shape))
        for rows, later, projection in turns:
            step = engine.asarray(projection(left[rows]), "float64")
            d[rows] += step
            if len(later):
                weighted = root[rows] * step
                image = engine.product(system.kernel, X[later], X[rows], weighted, precision)
                left[later] -= root[later] * image
                left[rows] -= ridge * step
        return d

    return solve
