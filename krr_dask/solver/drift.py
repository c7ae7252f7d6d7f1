"""The carried residual drifts from the true one. Measure the gap, and close it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from krr_dask.data.hashing import row_uniforms
from krr_dask.shards.group import ShardGroup
from krr_dask.shards.shard import Shard
from krr_dask.solver import full_pass
from krr_dask.solver.blocks import Block, fetch, join
from krr_dask.solver.iterate import Iterate, residual_squares, squares
from krr_dask.solver.state import Progress, SweepPlace
from krr_dask.solver.system import System

CHECKED_ROWS = 160


class _Checked(NamedTuple):
    """Rows to check, their chances of being drawn, and the SKSu that r implies there."""

    block: Block
    chances: np.ndarray
    implied: np.ndarray


def _sample(shard: Shard, share: float, seed: int) -> _Checked:
    """Rounding errors grow with the coefficients, so half the draws follow u²."""
    iterate, engine = shard.state[Iterate], shard.engine
    totals = squares(shard, iterate.u)
    emphasis = engine.asarray(len(shard) / len(totals) / np.where(totals > 0, totals, np.inf))
    rows = [np.empty(0, int)]
    chances = [np.empty(0)]
    for span in shard.spans():
        size = engine.to_host(iterate.u[span] ** 2 @ emphasis)
        chance = (share * (1 + size) / 2).clip(0, 1)
        drawn = row_uniforms(np.arange(len(size)) + span.start + shard.start, seed) < chance
        rows.append(np.flatnonzero(drawn) + span.start)
        chances.append(chance[drawn])
    local = np.concatenate(rows)
    at = engine.asarray(local)
    implied = shard.y[at] - iterate.r[at] - iterate.ridge * iterate.u[at]
    return _Checked(fetch(shard, [local])[0], np.concatenate(chances), engine.to_host(implied))


def row_products(shard: Shard, X: np.ndarray) -> np.ndarray:
    """Our part of K(X, all rows) Su, in float64."""
    engine, u = shard.engine, shard.state[Iterate].u
    rows = engine.asarray(X)
    total = engine.zeros((len(X), u.shape[1]))
    for span, slab in shard.scan():
        total += engine.product(shard.kernel, rows, slab, shard.weigh(u[span], span), "float64")
    return engine.to_host(total)


def estimate(
    shards: ShardGroup, system: System, progress: Progress, place: SweepPlace
) -> np.ndarray:
    """‖true r − carried r‖ for each target, from sampled rows in float64."""
    share = CHECKED_ROWS / system.n_rows
    seed = int(np.random.default_rng([progress.seed, *place, 1]).integers(2**63))
    blocks, chances, implied = zip(*shards.everywhere(_sample, share, seed), strict=True)
    block = join(blocks)
    actual = block.weigh(shards.total(row_products, block.X))
    progress.passes += len(block) / system.n_rows
    gaps = actual - np.concatenate(implied)
    return np.asarray(np.sqrt((gaps**2 / np.concatenate(chances)[:, None]).sum(axis=0)))


def _begin_recompute(shard: Shard) -> None:
    full_pass.begin(shard, shard.y, shard.state[Iterate].u)


def _commit(shard: Shard) -> np.ndarray:
    iterate = shard.state[Iterate]
    fresh = shard.state.pop(full_pass.FullPass).total
    if iterate.displacements:  # the correction is no part of this sweep's image
        at_start = iterate.displacements[-1][1]
        at_start += fresh
        at_start -= iterate.r
    iterate.r = fresh
    return residual_squares(shard)


def recompute(shards: ShardGroup, run_pass: Callable[[], bool]) -> np.ndarray | None:
    """Replace r by y − Au. Returns ‖r‖², or None if the pass did not reach its end."""
    shards.everywhere(_begin_recompute)
    if not run_pass():
        return None
    return shards.total(_commit)
