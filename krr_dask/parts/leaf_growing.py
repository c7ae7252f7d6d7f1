"""Growing one cell's trees of the whole kernel, with leaves as large as can be paid for."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from krr_dask.engines.threads import blas_threads, map_each
from krr_dask.parts.cuts import Cuts, cut_rows, leaf_bounds
from krr_dask.parts.leaf_forest import LeafForest, LeafTree
from krr_dask.parts.leaf_solving import LeafCosts, LeafSolution, LeafSolver
from krr_dask.parts.rounds import Allowance

N_TREES = 4  # More gain less than larger leaves do.
SMALL_LEAF = 256  # rows. Below that, fewer trees are better than smaller leaves.
TIME_SHARE = 0.9  # of what is left, that trees are planned for
LEAVES_A_LANE = 4  # that are solved in one go, so that the lanes end together


class Grown(NamedTuple):
    """The same trees, with the coefficients of a `LeafSolution`."""

    final: LeafForest
    judged: LeafForest
    solved_share: float  # of the leaves. Time ran out for the others, whose coefficients are 0.

    def joined(self, other: Grown) -> Grown:
        return self._replace(
            final=self.final._replace(trees=[*self.final.trees, *other.final.trees]),
            judged=self.judged._replace(trees=[*self.judged.trees, *other.judged.trees]),
        )


def grow_trees(
    solver: LeafSolver, n_leaves: int, seeds: Sequence[int], deadline: float = math.inf
) -> Grown:
    """One for each seed."""
    rows = solver.rows
    bounds = leaf_bounds(len(rows), n_leaves)

    def cut(seed: int) -> tuple[Cuts, list[np.ndarray]]:
        cuts, order = cut_rows(solver.kernel, rows.X, n_leaves, np.random.default_rng(seed))
        return cuts, list(map(np.sort, np.split(order, bounds[1:-1])))

    with blas_threads(1):
        partitions = map_each(cut, seeds, solver.engine.threads)
    all_leaves = [leaf for _, leaves in partitions for leaf in leaves]
    found = solver.solve(all_leaves, deadline)
    solved_share = sum(map(bool, found)) / len(found)
    solutions = [
        solution or LeafSolution.zeros((len(leaf), rows.y.shape[1]))
        for solution, leaf in zip(found, all_leaves, strict=True)
    ]

    final = []
    judged = []
    for number, (cuts, leaves) in enumerate(partitions):
        order = np.concatenate(leaves)
        of_tree = solutions[number * n_leaves : (number + 1) * n_leaves]
        final.append(LeafTree(cuts, order, np.concatenate([each.final for each in of_tree])))
        judged.append(LeafTree(cuts, order, np.concatenate([each.judged for each in of_tree])))
    ridges = (solver.alpha / rows.weights).astype(np.float32)
    return Grown(
        LeafForest(rows.X, ridges, final), LeafForest(rows.X, ridges, judged), solved_share
    )


def plan_trees(costs: LeafCosts, n_rows: int, entries: float, most: int) -> tuple[int, int]:
    """The trees that these entries are best spent on, up to the `most`, and the leaves of each."""
    if costs.largest_leaf(entries / n_rows) >= n_rows:
        return 1, 1
    for n_trees in range(most, 0, -1):
        leaf_rows = costs.largest_leaf(entries / n_rows / n_trees)
        if leaf_rows >= SMALL_LEAF or (leaf_rows and n_trees == 1):
            return n_trees, math.ceil(n_rows / leaf_rows)
    return 0, 0


def grow_forest(
    solver: LeafSolver, costs: LeafCosts, allowance: Allowance, rate: float, seed: int
) -> tuple[Grown | None, float]:
    """The trees, unless the allowance pays for none, and the entries that they took.

    `rate` is in entries a second. Each tree's time corrects it for the next.
    """
    n_rows = len(solver.rows)
    deadline = time.monotonic() + allowance.seconds
    seeds = np.random.SeedSequence(seed).generate_state(N_TREES).tolist()
    grown = None
    unfinished = None  # which is better than no tree
    spent = 0.0
    while seeds:
        began = time.monotonic()
        entries = min(allowance.entries - spent, TIME_SHARE * (deadline - began) * rate)
        n_trees, n_leaves = plan_trees(costs, n_rows, entries, len(seeds))
        if not n_trees:
            break
        if grown and n_leaves > 2 * grown.final.trees[0].cuts.n_leaves:  # it would blur the others
            break

        leaf_rows = math.ceil(n_rows / n_leaves)
        count = 1
        if leaf_rows <= costs.max_factored:
            count = min(n_trees, math.ceil(LEAVES_A_LANE * solver.engine.lanes / n_leaves))
        new = grow_trees(solver, n_leaves, seeds[:count], deadline)
        cost = new.solved_share * count * n_rows * costs.row_entries(leaf_rows)
        spent += cost
        rate = cost / (time.monotonic() - began)
        if new.solved_share < 1:
            if new.solved_share > (unfinished.solved_share if unfinished else 0):
                unfinished = new
            continue
        if n_leaves == 1:  # which is the exact solution
            return new, spent
        grown = grown.joined(new) if grown else new
        seeds = seeds[count:]
    return grown or unfinished, spent
