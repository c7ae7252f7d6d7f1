"""Drawing blocks of rows that say much about each other: neighbours, or whole levels."""

from __future__ import annotations

import numpy as np

from krr_dask.data.hashing import row_uniforms
from krr_dask.learning.mapped.parameters import MapParameters
from krr_dask.learning.mapped.plan import MapPlan
from krr_dask.learning.mapped.rows import Rows
from krr_dask.learning.neighbourhoods import Neighbourhood, SplitBlocks, around, random_level

MIN_WHOLE_LEVELS = 60  # with fewer, neighbours hold enough of each


def draw_blocks(
    pool: Rows,
    parameters: MapParameters,
    plan: MapPlan,
    count: int,
    rng: np.random.Generator,
    split_blocks: SplitBlocks | None = None,
) -> list[Neighbourhood]:
    """By turns in the metrics of the first two terms, and by the levels of a category."""
    n = len(pool.y)
    if plan.subset_size is not None and n > plan.subset_size:
        # Neighbours as far apart as the subset's, but among new rows, so that none is overfitted.
        among = rng.choice(n, plan.subset_size, replace=False)
        split_blocks = split_blocks and SplitBlocks(split_blocks.row_split[among])
        blocks = draw_blocks(pool.take(among), parameters, plan, count, rng, split_blocks)
        return [block._replace(rows=among[block.rows]) for block in blocks]
    if n <= plan.block_size and split_blocks is None:
        return [Neighbourhood(np.arange(n), n)] * count
    n_near, widths = int(plan.near_share * plan.block_size), parameters.widths
    warps = enumerate(term.warp for term in parameters.terms[:2])
    metrics = [parameters.points(c, pool.places.warped(widths[warp])) for c, warp in warps]
    grouping = [codes for codes in pool.codes if codes.max() >= MIN_WHOLE_LEVELS]

    def distances(turn: int) -> np.ndarray:
        if turn == len(metrics):
            codes = grouping[rng.integers(len(grouping))]
            return row_uniforms(codes + 1, int(rng.integers(2**31)))
        (_, points, gaps), anchor = metrics[turn], rng.integers(n)
        apart = np.abs(points - points[:, anchor, None]) ** parameters.shape(turn).norm
        bits = np.bitwise_count(pool.corners ^ pool.corners[:, anchor, None])
        return np.asarray(apart.sum(axis=0) + gaps @ bits)

    def block(number: int) -> Neighbourhood:
        apart = distances(number % (len(metrics) + bool(grouping)))
        if split_blocks is not None:
            return split_blocks.around(apart, n_near, plan.block_size, rng)
        level = random_level(n, n_near, rng) if plan.is_field else 0
        return around(apart, n_near, plan.block_size, level, rng)

    first = rng.integers(6)
    return [block(number) for number in range(first, first + count)]
