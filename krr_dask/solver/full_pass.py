"""A product with all of A, as pieces of X are relayed from shard to shards."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from krr_dask.engines import Array
from krr_dask.shards.group import ShardGroup
from krr_dask.shards.shard import Shard
from krr_dask.solver.blocks import fetch
from krr_dask.solver.iterate import Iterate, residual_squares
from krr_dask.solver.state import Progress
from krr_dask.solver.system import System

RELAYED_BYTES = 2**24  # of X at once


class FullPass(NamedTuple):
    """A product under way. At its end, `total` is base − Av."""

    v: Array
    total: Array


def begin(shard: Shard, base: Array, v: Array) -> None:
    """Set out to compute base − Av."""
    total = v * -shard.state[Iterate].ridge
    total += base
    shard.state.put(FullPass(v, total))


def _add_step(shard: Shard) -> np.ndarray:
    iterate = shard.state[Iterate]
    finished = shard.state.pop(FullPass)
    iterate.u += finished.v
    iterate.r = finished.total
    return residual_squares(shard)


def end_step(shards: ShardGroup) -> np.ndarray:
    """After a product whose base was r: add v to u. Returns ‖r‖² after that."""
    return shards.total(_add_step)


def _weighted_rows(shard: Shard, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    v = shard.state[FullPass].v
    span = slice(start - shard.start, stop - shard.start)
    block = fetch(shard, [np.arange(span.start, span.stop)])[0]
    return block.X, shard.engine.to_host(shard.weigh(v[span], span))


def _subtract(shard: Shard, X: np.ndarray, w: np.ndarray, precision: str) -> None:
    engine, total = shard.engine, shard.state[FullPass].total
    rows, weights = engine.asarray(X), engine.asarray(w)
    for span, slab in shard.scan():
        image = engine.product(shard.kernel, slab, rows, weights, precision)
        total[span] -= shard.weigh(image, span)


def run(
    shards: ShardGroup,
    system: System,
    progress: Progress,
    precision: str,
    stop: Callable[[], bool] = lambda: False,
) -> bool:
    """The work after `begin`. Returns False if `stop` cut it short."""
    step = max(1024, min(2**15, RELAYED_BYTES // (8 * system.kernel.row_width)))
    for index, (start, last) in enumerate(shards.spans):
        for first in range(start, last, step):
            if stop():
                return False
            X, w = shards.on(index, _weighted_rows, first, min(first + step, last))
            shards.everywhere(_subtract, X, w, precision)
            progress.passes += len(X) / system.n_rows
    return True
