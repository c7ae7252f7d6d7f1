"""Leaves with the whole kernel, against a direct solve of each, and what a budget buys of them."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from krr_dask import Kernel
from krr_dask.data.sample import Sample
from krr_dask.parts import leaf_growing, leaf_solving
from krr_dask.parts.leaf_forest import LeafForest
from krr_dask.parts.leaf_growing import N_TREES, grow_forest, grow_trees, plan_trees
from krr_dask.parts.leaf_solving import TOL, LeafCosts, LeafSolver
from krr_dask.parts.rounds import Allowance
from krr_dask.solver.settings import ONE_BLOCK
from oracle import make_data, sum_matrix

KERNEL = 3 * Kernel("matern32", [1.0, 2.0, 1.5]) + 0.5 * Kernel("rbf", [4.0, 4.0, 4.0])
COSTS = LeafCosts(entry_flops=50, max_factored=4096)
QUERIES = make_data(40, seed=1)[0]


def rows(n, is_weighted=True):
    X, y = make_data(n, targets=2)
    weights = np.random.default_rng(0).uniform(0.2, 3, n) if is_weighted else np.ones(n)
    return Sample(np.arange(n), X, y.astype("float32"), weights.astype("float32"))


def solver_of(sample, alpha=0.05, max_factored=4096):
    return LeafSolver("numba", KERNEL, alpha, sample, max_factored, memory=2**28)


def system(leaf, alpha):
    return sum_matrix(leaf.X, leaf.X, KERNEL) + np.diag(alpha / leaf.weights.astype(float))


def direct(leaf, alpha=0.05):
    return np.linalg.solve(system(leaf, alpha), leaf.y)


def grown(solver, row_entries):
    allowance = Allowance(math.inf, row_entries * len(solver.rows))
    trees, spent = grow_forest(solver, COSTS, allowance, rate=1e9, seed=0)
    return trees and trees.final, spent


def values(solver, forest, A):
    return forest.sums(solver.engine, KERNEL, A, with_sizes=False)[:, :, 0]


@pytest.mark.parametrize("alpha", [1e-7, 1e-4, 0.05, 100])
def test_a_factored_leaf_is_the_direct_solve_of_its_rows(alpha):
    sample = rows(500)
    leaves = [np.arange(0, 500, 2), np.arange(1, 200, 2), np.array([499])]
    for numbers, (found, _) in zip(
        leaves, solver_of(sample, alpha).solve(leaves, math.inf), strict=True
    ):
        K = sum_matrix(QUERIES, sample.X[numbers], KERNEL)
        np.testing.assert_allclose(K @ found, K @ direct(sample[numbers], alpha), atol=2e-3)


def test_held_out_rows_judge_a_leaf_without_them_and_are_then_part_of_it():
    sample = rows(300)
    (solution,) = replace(solver_of(sample), n_held_out=40).solve([sample.rows], math.inf)
    K = sum_matrix(QUERIES, sample.X, KERNEL)
    np.testing.assert_allclose(K @ solution.final, K @ direct(sample), atol=2e-3)
    np.testing.assert_allclose(K @ solution.judged, K[:, :260] @ direct(sample[:260]), atol=2e-3)


@pytest.mark.parametrize("n_rows", [300, ONE_BLOCK + 200])
@pytest.mark.parametrize("is_weighted", [True, False])
@pytest.mark.soak_if(lambda n_rows, is_weighted: n_rows > ONE_BLOCK and not is_weighted)
def test_a_leaf_that_is_too_large_to_factor_is_solved_to_its_tolerance(n_rows, is_weighted):
    sample = rows(n_rows, is_weighted)
    ((found, _),) = solver_of(sample, 0.5, max_factored=100).solve([sample.rows], math.inf)
    root = np.sqrt(sample.weights)[:, None]
    residuals = root * (sample.y - system(sample, 0.5) @ found)
    assert (
        np.linalg.norm(residuals, axis=0) <= TOL * np.linalg.norm(root * sample.y, axis=0)
    ).all()


@pytest.mark.parametrize("max_factored", [10, 4096])
@pytest.mark.parametrize("alpha", [1e-9, 0.05])
def test_a_leaf_of_one_repeated_point_gives_its_mean(alpha, max_factored):
    given = rows(300)
    sample = Sample(given.rows, np.full((300, 3), 0.7), given.y + 1, given.weights)
    ((found, _),) = solver_of(sample, alpha, max_factored).solve([sample.rows], math.inf)
    value = sum_matrix(sample.X[:1], sample.X, KERNEL)[0] @ found
    np.testing.assert_allclose(value, np.average(sample.y, 0, sample.weights), atol=0.01)


def test_a_leaf_whose_time_has_run_out_adds_nothing():
    trees = grow_trees(solver_of(rows(50)), n_leaves=2, seeds=[0], deadline=-math.inf)
    (tree,) = trees.final.trees
    assert tree.coefficients.shape == (50, 2) and not tree.coefficients.any()
    assert trees.solved_share == 0


def test_a_device_that_is_far_slower_than_was_thought_still_gets_whole_trees(monkeypatch):
    now = [0.0]
    real = LeafSolver._factored

    def slowly(solver, leaf, n_free):
        now[0] += len(leaf) * COSTS.row_entries(len(leaf)) / 1e5
        return real(solver, leaf, n_free)

    for module in (leaf_growing, leaf_solving):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(LeafSolver, "_factored", slowly)
    trees, _ = grow_forest(solver_of(rows(6000)), COSTS, Allowance(100, math.inf), 1e6, seed=0)
    assert trees.solved_share == 1 and now[0] <= 100
    assert all(tree.coefficients.all() for tree in trees.final.trees)


def test_one_leaf_of_all_the_rows_is_the_exact_solve():
    solver = solver_of(sample := rows(400))
    forest, _ = grown(solver, row_entries=1e6)
    assert [tree.cuts.n_leaves for tree in forest.trees] == [1]
    right = sum_matrix(QUERIES, sample.X, KERNEL) @ direct(sample)
    np.testing.assert_allclose(values(solver, forest, QUERIES), right, atol=2e-3)


def test_a_forest_is_the_mean_of_its_leaves_direct_solves_whatever_the_other_queries():
    solver = solver_of(sample := rows(1500))
    forest, _ = grown(solver, N_TREES * COSTS.row_entries(320))
    assert len(forest.trees) > 1
    right = np.zeros((len(QUERIES), 2))
    for tree in forest.trees:
        homes = tree.cuts.leaves_of(sample.X)
        for leaf, places in tree.cuts.groups(QUERIES):
            own = sample[homes == leaf]
            right[places] += sum_matrix(QUERIES[places], own.X, KERNEL) @ direct(own)
    found = values(solver, forest, QUERIES)
    np.testing.assert_allclose(found, right / len(forest.trees), atol=2e-3)

    again = LeafForest.from_arrays(forest.to_arrays())
    alone = [values(solver, again, query[None])[0] for query in QUERIES[:8]]
    np.testing.assert_allclose(alone, found[:8], atol=1e-10)
    with_strays = values(solver, again, np.r_[QUERIES, [[1e7, -1e7, 0], [3e30, 0, 0]]])
    np.testing.assert_allclose(with_strays, np.r_[found, np.zeros((2, 2))], atol=1e-10)


def test_more_entries_buy_leaves_that_are_nearer_the_exact_solve():
    solver = solver_of(sample := rows(1500))
    exact = sum_matrix(QUERIES, sample.X, KERNEL) @ direct(sample)
    distances = []
    for row_entries in (500, 5_000, 50_000):
        forest, spent = grown(solver, row_entries)
        assert 0 < spent <= row_entries * 1500
        distances.append(np.std(values(solver, forest, QUERIES) - exact))
    assert distances == sorted(distances, reverse=True) and distances[-1] < 1e-3


def test_with_too_few_entries_for_any_leaf_there_is_no_tree():
    forest, spent = grown(solver_of(rows(200)), row_entries=1)
    assert forest is None and spent == 0


def random_costs(rng):
    return LeafCosts(10 ** rng.uniform(0.5, 3), 2 ** int(rng.integers(8, 14)))


@pytest.mark.parametrize("seed", range(10))
def test_the_largest_leaf_is_paid_for_and_grows_with_the_entries(seed):
    costs = random_costs(np.random.default_rng(seed))
    budgets = np.geomspace(1, 1e8, 60)
    sizes = [costs.largest_leaf(entries) for entries in budgets]
    assert sizes == sorted(sizes) and sizes[0] == 0 and sizes[-1] > costs.max_factored
    assert all(costs.row_entries(n) <= most for n, most in zip(sizes, budgets, strict=True) if n)
    assert 900 < costs._replace(max_rows=1000).largest_leaf(1e8) <= 1000


@pytest.mark.parametrize("seed", range(20))
def test_the_planned_trees_keep_to_their_entries_and_end_at_one_leaf(seed):
    rng = np.random.default_rng(seed)
    costs, n_rows = random_costs(rng), int(10 ** rng.uniform(1, 6))
    works = []
    for entries in n_rows * np.geomspace(10, 1e8, 40):
        n_trees, n_leaves = plan_trees(costs, n_rows, entries, N_TREES)
        assert 0 <= n_trees <= N_TREES and n_leaves <= n_rows
        if n_trees:
            leaf_rows = math.ceil(n_rows / n_leaves)
            assert n_trees * n_rows * costs.row_entries(leaf_rows) <= entries
        works.append(n_trees)
    assert works[0] == 0 and (n_trees, n_leaves) == (1, 1)
