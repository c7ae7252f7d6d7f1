"""Trees, their solved leaves, and the search for terms, against float64."""

import math
import time
from itertools import pairwise

import numpy as np
import pytest
from distributed import Reschedule

from krr_dask.engines import dense_engine
from krr_dask.kernels import SHAPES
from krr_dask.learning.correction_terms import without_idle_columns
from krr_dask.learning.screening import screen, to_bins
from krr_dask.learning.term_search import Search, find_terms
from krr_dask.parts.backfit import Backfit
from krr_dask.parts.cells import cut_into_cells
from krr_dask.parts.rounds import MAX_TREES, Allowance, Rounds, solve_cell
from krr_dask.parts.trees import LeafTerm, grow
from oracle import kernel_matrix

rng = np.random.default_rng(0)
X = rng.uniform(-1, 1, (700, 5)).astype("float32")
Y = rng.normal(size=(2, 700)).astype("float32")
WEIGHTS = rng.uniform(0.2, 3, 700).astype("float32")
COLUMNS, SCALES = np.array([0, 2, 3, 4]), np.array([3.0, 1.0, 0.5, 2.0])
AWKWARD = {
    "spread": X,
    "on a grid": np.round(2 * X),
    "all alike": np.ones_like(X),
    "mostly alike": X * (np.arange(700) % 50 == 0)[:, None],
    "a rounding apart": 1 + np.finfo("float32").eps * (X > 0),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("seed", range(3))
def test_a_tree_has_each_row_once_and_leads_it_to_a_leaf_with_its_like(name, seed):
    rows = AWKWARD[name].astype("float32")
    tree, order, bounds = grow(LeafTerm("rbf", COLUMNS, SCALES, 1).points(rows), 40, seed)
    assert sorted(order) == list(range(700)) and np.diff(bounds).min() > 0
    assert np.diff(bounds).max() <= 40
    if name in ("spread", "all alike"):
        for row, leaf in zip(rows, tree.leaves_of(rows), strict=True):
            assert (rows[order[bounds[leaf] : bounds[leaf + 1]]] == row).all(axis=1).any()


@pytest.mark.parametrize("engine_name", ["numba", "torch"])
@pytest.mark.parametrize("shape", SHAPES)
def test_each_leaf_is_the_direct_solve(shape, engine_name):
    pytest.importorskip(engine_name)
    term = LeafTerm(shape, COLUMNS, SCALES, 0.1)
    _, order, bounds = partition = grow(term.points(X), 90, 0)
    state = Backfit(X, Y, WEIGHTS, tolerance=1e-4)
    update = state.solve(dense_engine(engine_name, 2), 0, term, partition)
    for start, stop in pairwise(bounds):
        rows = order[start:stop]
        K = kernel_matrix(*[X[rows][:, COLUMNS] * SCALES] * 2, shape)
        w = np.linalg.solve(K + np.diag(0.1 / WEIGHTS[rows]), Y[:, rows].T)
        np.testing.assert_allclose(
            update.tree.coefficients[:, start:stop].T, w, atol=2e-3 * abs(w).max()
        )
        np.testing.assert_allclose(update.fitted[:, rows].T, K @ w, atol=5e-3)


def test_with_one_leaf_backfitting_nears_the_direct_solve_of_the_sum():
    rows, queries = X[:90], X[90:150]
    y = (np.sin(3 * rows[:, 0]) + np.cos(4 * rows[:, 1]))[None]
    terms = [LeafTerm("matern32", np.array([k]), np.array([2.0]), 0.5) for k in range(2)]
    rounds = Rounds(terms, Allowance(math.inf, math.inf), 0, 1.0)
    cell, _ = solve_cell(dense_engine("numba", 1), Backfit(rows, y, None), rounds)

    def K(A):
        return sum(kernel_matrix(A[:, [k]], rows[:, [k]], "matern32", 0.5) for k in range(2))

    right = K(queries) @ np.linalg.solve(K(rows) + 0.5 * np.eye(90), y[0])
    np.testing.assert_allclose(
        cell.sums(queries, False, 1)[:, 0, 0], right, atol=0.02 * abs(right).max()
    )


def test_cells_share_the_rows_evenly_and_cut_where_the_terms_are_sharp():
    terms = [LeafTerm("matern12", np.array([0, 3]), np.array([0.1, 30.0]), 1)]
    tree = cut_into_cells(X, terms, 5)
    assert set(tree.nodes[1:, 0]) == {3}
    assert np.ptp(np.bincount(tree.leaves_of(X), minlength=5)) <= 3
    assert len(cut_into_cells(np.ones_like(X), terms, 5).cuts) == 1


@pytest.mark.parametrize("columns", [(4,), (2, 7), (1, 5, 8)])
def test_screening_finds_an_effect_that_no_fewer_features_show(columns):
    rng = np.random.default_rng(1)
    rows = rng.uniform(-1, 1, (30_000, 12)).astype("float32")
    effect = np.sin(12 * np.pi // len(columns) ** 1.5 * rows[:, columns]).prod(axis=1)
    residuals = (effect + rng.normal(0, 0.5, len(rows))).astype("float32")
    assert screen(to_bins(rows), residuals[None], 2000, rng)[0].columns == columns


def test_screening_finds_a_pair_among_more_features_than_it_can_pair():
    rng = np.random.default_rng(1)
    rows = rng.normal(size=(20_000, 300)).astype("float32")
    residuals = np.sin(2 * rows[:, 70] * rows[:, 211]) + rng.normal(0, 0.3, len(rows))
    assert screen(to_bins(rows), residuals[None].astype("float32"), 400, rng)[0].columns == (
        70,
        211,
    )


def test_screening_finds_nothing_in_noise():
    rng = np.random.default_rng(1)
    rows = rng.normal(size=(20_000, 6)).astype("float32")
    groups = screen(to_bins(rows), rng.normal(size=(1, 20_000)).astype("float32"), 2000, rng)
    assert max((group.gain for group in groups), default=0) < 1e-3


@pytest.mark.parametrize("size", [1, 31, 32, 33, 350, 700])
@pytest.mark.parametrize("ridge", [1e-3, 1.0])
def test_an_iterated_leaf_is_as_near_the_direct_solve_as_its_tolerance_says(size, ridge):
    term, weights = LeafTerm("matern12", COLUMNS, SCALES, ridge), WEIGHTS[:size].clip(max=1)
    weights[1::7] = 1e-20
    _, order, _ = partition = grow(term.points(X[:size]), size, 0)
    state = Backfit(X[:size], Y[:, :size], weights)
    update = state.solve(dense_engine("numba", 1), 0, term, partition)
    K = kernel_matrix(*[X[order][:, COLUMNS] * SCALES] * 2, "matern12")
    y, is_weighty = Y[:, order].T, weights[order] > 1e-10
    right = K @ np.linalg.solve(K + np.diag(ridge / weights[order].astype(float)), y)
    found = K @ update.tree.coefficients.T
    np.testing.assert_allclose(update.fitted[:, order].T[is_weighty], found[is_weighty], atol=5e-3)
    allowed = 2 * Backfit.tolerance * np.linalg.norm((y - right)[is_weighty]) + 1e-3 * size**0.5
    assert np.linalg.norm((found - right)[is_weighty]) <= allowed


def test_time_to_spare_replaces_trees_and_a_continued_cell_is_no_larger():
    y = (np.sin(3 * X[:, 0]) + np.cos(4 * X[:, 1]))[None]
    terms = [LeafTerm("matern32", np.array([k]), np.array([2.0]), 0.5) for k in range(2)]
    engine, state, cell = dense_engine("numba", 1), Backfit(X, y, None), None
    for _ in range(2):
        rounds = Rounds(terms, Allowance(3600, 80 * len(X) ** 2), 0, 1.0)
        cell, entries = solve_cell(engine, state, rounds, cell)
        assert entries > 75 * len(X) ** 2
        assert sum(len(forest.shares) for _, forest in cell.forests) == MAX_TREES
        assert np.std(cell.sums(X, False, 1)[:, 0, 0] - y[0]) < 0.02


def test_cuts_are_shared_among_terms_with_no_column_in_common():
    terms = [LeafTerm("matern12", np.array([k]), np.array([300.0]), 1) for k in (0, 3)]
    assert set(cut_into_cells(X, terms, 16).nodes[1:, 0]) == {0, 3}


def test_a_sharp_column_does_not_make_a_terms_broad_ones_idle():
    term = LeafTerm("matern12", np.arange(4), np.array([80.0, 0.5, 0.1, 0.001]), 1)
    assert without_idle_columns(term).columns.tolist() == [0, 1, 2]


def test_the_search_finds_each_sharp_effect_once_and_in_its_shape():
    rng = np.random.default_rng(2)
    rows = rng.uniform(-1.7, 1.7, (20_000, 6)).astype("float32")
    y = np.sin(9 * rows[:, 0]) * np.sin(8 * rows[:, 1]) + np.sin(7 * rows[:, 4] * rows[:, 5])
    y = (y + rng.normal(0, 0.05, len(y))).astype("float32")[None]
    pool = {"X": rows, "ranking": np.arange(6)}
    found = find_terms(pool, y, [], Search("numba", 2, math.inf, 0))
    sharpest = [sorted(term.columns[term.metric.argsort()[-2:]]) for term in found.terms]
    assert sorted(sharpest[:2]) == [[0, 1], [4, 5]] and found.loss_share < 0.1
    assert {term.shape for term in found.terms[:2]} == {"matern32"}
    assert len(found.terms) <= 4 and found.gains[2:].max(initial=0) < 0.1 * found.gains[1]


def test_the_search_finds_no_term_in_residuals_of_zero(anywhere):
    pool, residuals = {"X": X, "ranking": np.arange(5)}, np.zeros((1, len(X)), "float32")
    first = [LeafTerm("matern12", COLUMNS, SCALES, 1.0)]
    assert find_terms(pool, residuals, first, Search("numba", 2, math.inf, 0)).terms == []


def test_a_cell_that_nobody_waits_for_frees_its_worker(client, tmp_path):
    rounds = Rounds([LeafTerm("matern12", COLUMNS, SCALES, 1.0)], Allowance(90, math.inf), 0, 1.0)
    state, here = Backfit(X, Y, None), {"workers": [min(client.nthreads())], "pure": False}

    def solve():
        (tmp_path / "begun").touch()
        try:
            solve_cell(dense_engine("numba", 1), state, rounds)
        except Reschedule:
            (tmp_path / "dropped").touch()
            raise

    def wait_for(name):
        deadline = time.monotonic() + 80
        while not (tmp_path / name).exists():
            assert time.monotonic() < deadline
            time.sleep(0.05)

    future = client.submit(solve, **here)
    wait_for("begun")
    future.cancel()
    wait_for("dropped")
    assert client.submit(abs, -1, **here).result() == 1


def test_a_cell_takes_more_rounds_than_a_float_has_powers_of_four():
    rows = X[:40]
    y = np.sin(3 * rows[:, 0])[None]
    terms = [LeafTerm("matern32", np.array([0]), np.array([2.0]), 0.01)]
    rounds = Rounds(terms, Allowance(3600, 600 * len(rows) ** 2), 0, 1.0)
    cell, entries = solve_cell(dense_engine("numba", 1), Backfit(rows, y, None), rounds)
    assert entries > 590 * len(rows) ** 2
    assert np.std(cell.sums(rows, False, 1)[:, 0, 0] - y[0]) < 0.02
