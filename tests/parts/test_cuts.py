"""Random trees across a kernel's directions."""

import numpy as np
import pytest
from scipy import sparse

from krr_dask import Kernel
from krr_dask.kernels import PreparedKernel
from krr_dask.parts.cuts import MAX_COLUMNS, cut_rows, leaf_bounds
from krr_dask.sparse_rows import SparseRows
from stored_models import leaf_across


def cut(X, n_leaves, seed=0, kernel=None):
    prepared = PreparedKernel.near(kernel or Kernel("rbf"), X).for_rows_like(X)
    return cut_rows(prepared, X, n_leaves, np.random.default_rng(seed))


def leaves_by_order(order, n_leaves):
    leaves = np.empty(len(order), int)
    leaves[order] = np.repeat(np.arange(n_leaves), np.diff(leaf_bounds(len(order), n_leaves)))
    return leaves


ROWS = {
    "one column": lambda rng, n: rng.normal(size=(n, 1)),
    "float32": lambda rng, n: rng.normal(size=(n, 5)).astype("float32"),
    "far from zero": lambda rng, n: 1e9 + rng.normal(size=(n, 3)),
    "wide": lambda rng, n: rng.normal(size=(n, MAX_COLUMNS + 40)),
    "sparse": lambda rng, n: SparseRows.of(sparse.random(n, 60, 0.4, random_state=rng)),
}


@pytest.mark.parametrize("name", ROWS)
@pytest.mark.parametrize("seed", range(4))
def test_leaves_are_of_equal_size_and_a_row_is_routed_to_its_own(name, seed):
    rng = np.random.default_rng(seed)
    n_rows = int(rng.integers(20, 400))
    n_leaves = [1, n_rows, *rng.integers(2, 20, size=2)][seed]
    X = ROWS[name](rng, n_rows)
    cuts, order = cut(X, n_leaves, seed)
    assert sorted(order) == list(range(n_rows))
    leaves = cuts.leaves_of(X)
    np.testing.assert_array_equal(leaves, leaves_by_order(order, n_leaves))
    assert np.ptp(np.bincount(leaves, minlength=n_leaves)) <= 1


@pytest.mark.parametrize("name", ROWS)
def test_a_querys_leaf_does_not_depend_on_the_other_queries(name):
    rng = np.random.default_rng(0)
    cuts, _ = cut(ROWS[name](rng, 300), 13)
    A = ROWS[name](rng, 40)
    together = cuts.leaves_of(A).tolist()
    assert together == [cuts.leaves_of(A[k : k + 1])[0] for k in range(40)]
    dense = A.csr.toarray() if name == "sparse" else A
    assert together == [leaf_across(x, cuts._asdict()) for x in dense]


def test_equal_rows_still_fill_leaves_of_equal_size():
    X = np.r_[np.full((190, 3), 0.5), np.random.default_rng(0).uniform(size=(10, 3))]
    for rows in (X, X[:190]):
        cuts, order = cut(rows, 7)
        assert sorted(order) == list(range(len(rows)))
        assert np.isfinite(cuts.directions).all() and np.isfinite(cuts.levels).all()
        assert len(set(cuts.leaves_of(rows[:190]))) == 1


@pytest.mark.parametrize("metric", [[5, 0.01, 0], [[3, 0], [0, 0.01], [0, 0]]], ids=str)
def test_cuts_go_across_what_the_kernel_minds(metric):
    X = np.random.default_rng(0).uniform(size=(800, 3))
    _, order = cut(X, 8, kernel=Kernel("matern32", metric=metric))
    spreads = np.ptp(X[order].reshape(8, 100, 3), axis=1)
    assert spreads[:, 0].max() < 0.2 and spreads[:, 1:].min() > 0.8


def test_each_seed_gives_its_own_tree():
    X = np.random.default_rng(0).normal(size=(400, 4))
    first, again, other = (cut(X, 8, seed)[0].leaves_of(X) for seed in (1, 1, 2))
    assert (first == again).all() and (first == other).mean() < 0.5
