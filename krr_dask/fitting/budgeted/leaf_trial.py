"""Trying a few leaves of the whole kernel, to see what they gain, and whether size matters."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from krr_dask.data.copies import without_crowds
from krr_dask.fitting.budgeted.run import Run
from krr_dask.parts.cuts import cut_rows, leaf_bounds
from krr_dask.parts.leaf_growing import N_TREES, grow_trees
from krr_dask.parts.leaf_solving import LeafSolver

TRIED_LEAVES = 8
TRIED_ROWS = 2048  # in a leaf
TRIAL_SHARE = 0.04  # of the work, at most
ASKED_EVERY = 8  # one row in so many of a leaf is predicted from the others
SMALLER = 4  # the factor between the two sizes
WORTHWHILE_GAIN = 0.03  # of the larger size over the smaller
CLIP = 4.0  # deviations of the residuals, or a few wild rows would decide


class LeafTrial(NamedTuple):
    """What a tree of leaves makes of the trend's residuals."""

    gain: float  # −log of the share of their loss that it leaves
    is_ample: bool  # whether larger leaves would gain little more


def try_leaves(run: Run) -> LeafTrial:
    problem = run.fit.problem
    controls = run.fit.controls
    costs = run.costs
    max_rows = min(TRIED_ROWS, run.leaf_costs.max_factored, costs.n_at_hand // TRIED_LEAVES)
    leaf_costs = run.leaf_costs._replace(max_rows=max_rows)
    size = leaf_costs.largest_leaf(costs.work / costs.n_rows / N_TREES)
    if size < SMALLER * ASKED_EVERY:
        return LeafTrial(0.0, is_ample=False)

    pool = without_crowds(run.order.leading(run.order.n_at_hand))
    rng = np.random.default_rng(controls.seed)
    n_leaves = math.ceil(len(pool) / size)
    _, order = cut_rows(problem.system.kernel, pool.X, n_leaves, rng)
    leaves = np.split(order, leaf_bounds(len(pool), n_leaves)[1:-1])
    leaf_entries = size * (2 * leaf_costs.row_entries(size) + run.n_landmarks)
    count = int(np.clip(TRIAL_SHARE * costs.work / leaf_entries, 1, TRIED_LEAVES))
    chosen = rng.permutation(n_leaves)[:count]
    run.budget.entries_spent += len(chosen) * leaf_entries

    def tried(leaf: int) -> np.ndarray:
        """The asked rows' residuals, and what the two sizes predict: (3, rows, targets)."""
        rows = run.working_rows(pool[np.sort(leaves[leaf])])
        is_asked = np.arange(len(rows)) % ASKED_EVERY == 0
        asked = rows[is_asked]
        known = rows[~is_asked]
        solver = LeafSolver(controls.engine, problem.kernel, run.alpha, known, size, memory=0)
        found = [asked.y]
        for n_parts in (SMALLER, 1):
            forest = grow_trees(solver, n_parts, seeds=[leaf]).final
            found.append(forest.sums(solver.engine, problem.kernel, asked.X, False)[:, :, 0])
        return np.stack(found) * np.sqrt(asked.weights[:, None])

    residuals, of_small, of_large = np.concatenate([tried(leaf) for leaf in chosen], axis=1)
    small = _gain(residuals, of_small)
    large = _gain(residuals, of_large)
    return LeafTrial(max(small, large), is_ample=large - small < WORTHWHILE_GAIN)


def _gain(residuals: np.ndarray, predicted: np.ndarray) -> float:
    """With the best share of the predictions, since the held-out rows will choose one too."""
    most = CLIP * np.sqrt(np.mean(residuals**2))

    def loss(share: float) -> float:
        return float(np.mean((residuals - share * predicted).clip(-most, most) ** 2)) + 1e-30

    return math.log(loss(0) / min(map(loss, np.linspace(0, 1.2, 13))))
