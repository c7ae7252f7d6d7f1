"""Approximate ridge leverage scores by BLESS (Rudi, Calandriello, Carratino and Rosasco, 2018).

The ridge falls by a fixed factor from n towards λ. At each stage, a dictionary of rows kept
at the stage before scores a uniform set of candidates, which gives the next dictionary.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from krr_dask.data.hashing import row_uniforms
from krr_dask.engines import Array
from krr_dask.shards.group import ShardGroup
from krr_dask.shards.shard import Shard
from krr_dask.solver.blocks import Block, fetch, join
from krr_dask.solver.direct import safe_cholesky
from krr_dask.solver.state import Progress
from krr_dask.solver.system import System

OVERSAMPLING = 4.0
RIDGE_FALL = 3.0
SCORED_ENTRIES = 2**21


class Scores(NamedTuple):
    """The leverage score of each of a shard's rows."""

    values: np.ndarray


def _scorer(
    shard: Shard, dictionary: Block, ridge: float
) -> Callable[[Array, Array | None], np.ndarray]:
    """ℓ_i = (k_ii − k_iJ (K_JJ + λ·diag(p))⁻¹ k_Ji) / λ. The weights of J hold the 1/p."""
    engine, kernel = shard.engine, shard.kernel
    if len(dictionary):
        centres, root = engine.asarray(dictionary.X), engine.asarray(dictionary.root_weight)
        lower, _ = safe_cholesky(
            engine, lambda: dictionary.matrix(engine, kernel, "float64"), ridge, ridge
        )

    def score(rows: Array, root_weight: Array | None) -> np.ndarray:
        left = kernel.diagonal_at(engine.to_host(rows))
        if len(dictionary):
            step = max(1, SCORED_ENTRIES // len(dictionary))
            for i in range(0, len(rows), step):
                cross = engine.matrix(kernel, centres, rows[i : i + step], "float64") * root
                explained = (engine.solve_triangular(lower, cross) ** 2).sum(0)
                left[i : i + step] -= engine.to_host(explained)
        if root_weight is not None:
            left *= engine.to_host(engine.asarray(root_weight))[:, 0] ** 2
        return (left / ridge).clip(0, 1)

    return score


def _next_dictionary(shard: Shard, dictionary: Block, ridge: float, seed: int) -> tuple[Block, int]:
    """Our rows of it, and how many candidates were scored."""
    uniforms = row_uniforms(np.arange(shard.start, shard.stop), seed)
    # No score is above 1/λ, so no other row could be kept.
    candidates = fetch(shard, [np.flatnonzero(uniforms < OVERSAMPLING / ridge)])[0]
    score = _scorer(shard, dictionary, ridge)
    scores = score(shard.engine.asarray(candidates.X), candidates.root_weight)
    chance = (OVERSAMPLING * scores).clip(0, 1)
    keep = uniforms[candidates.rows - shard.start] < chance
    kept = candidates.take(keep)
    return Block(kept.rows, kept.X, kept.weigh(chance[keep, None] ** -0.5)), len(candidates)


def _score_all(shard: Shard, dictionary: Block, ridge: float) -> float:
    score = _scorer(shard, dictionary, ridge)
    scores = shard.state.put(Scores(np.empty(len(shard)))).values
    for span, slab in shard.scan():
        scores[span] = score(slab, None if shard.root_weight is None else shard.root_weight[span])
    return float(scores.sum())


def bless(
    shards: ShardGroup, system: System, rng: np.random.Generator, progress: Progress
) -> float:
    """Leave each row's score in its shard's state, and return their sum.

    The descent stops above λ once the dictionary outgrows √n, which keeps the cost under a
    few passes; the scores are then those of the larger ridge.
    """
    n = system.n_rows
    largest = min(max(256, 2 * math.sqrt(n)), 2048)
    # Candidates are held at once, and there are about n·OVERSAMPLING/ridge of them.
    crowded = OVERSAMPLING * n * system.kernel.row_width / (2**24 * len(shards))
    final = max(system.ridge, system.noise("float64") ** 0.5)
    if crowded > OVERSAMPLING:
        final = max(final, crowded)
    dictionary = Block(np.empty(0, int), system.kernel.no_rows, None)
    ridge = max(float(n), final)
    while ridge > final and len(dictionary) < largest:
        ridge = max(ridge / RIDGE_FALL, final)
        replies = shards.everywhere(_next_dictionary, dictionary, ridge, int(rng.integers(2**63)))
        progress.passes += len(dictionary) * sum(count for _, count in replies) / n**2
        dictionary = join([part for part, _ in replies])
    progress.passes += len(dictionary) / n
    return sum(shards.everywhere(_score_all, dictionary, ridge))
