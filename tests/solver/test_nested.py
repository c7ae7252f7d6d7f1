"""Large blocks that are solved through small parts."""

import logging

import numpy as np
import pytest

from krr_dask import KRR, ASkotch, Kernel
from krr_dask.engines.numba_engine import NumbaEngine
from krr_dask.kernels import PreparedKernel
from krr_dask.shards.capacity import Capacity
from krr_dask.solver.block_steps import BlockSteps
from krr_dask.solver.blocks import Block
from krr_dask.solver.nested import nested_projection
from krr_dask.solver.projection import Nested
from krr_dask.solver.settings import resolve
from krr_dask.solver.system import System
from oracle import check_model, kernel_matrix, make_data, tight
from solver_steps import taking


@pytest.mark.parametrize("seed", range(12))
def test_a_step_gains_most_of_what_the_exact_one_does(seed):
    rng = np.random.default_rng(seed)
    n, d, t = rng.integers(130, 700), rng.integers(1, 20), rng.integers(1, 4)
    X, r = rng.normal(size=(n, d)), rng.normal(size=(n, t))
    root = rng.uniform(0, 1, (n, 1)) if seed % 2 else None
    system = System(PreparedKernel.near(Kernel("matern32", 0.7), X), n, t, (0.1,))
    precision = "float32" if seed % 3 else "float64"
    block = Block(np.arange(n), X, root)
    step = nested_projection(NumbaEngine(1), system, block, 64, 0.1, precision, seed)(r)
    A = kernel_matrix(X, X, "matern32", 0.7) * (1 if root is None else root * root.T)
    A += 0.1 * np.eye(n)
    gain, most = (np.sum(s * (r - A @ s / 2), axis=0) for s in (step, np.linalg.solve(A, r)))
    assert (gain > 0.9 * most).all()


def test_copies_of_one_row_under_a_ridge_below_rounding_get_a_finite_step():
    X, system = np.zeros((300, 2)), System(PreparedKernel.at("rbf", np.zeros(2)), 300, 1, (1e-12,))
    block = Block(np.arange(300), X, None)
    step = nested_projection(NumbaEngine(1), system, block, 64, 1e-12, "float32", 0)(X[:, :1] + 1)
    assert step.sum() == pytest.approx(1, rel=1e-2)


@pytest.mark.parametrize(
    "kernel", ["rbf", Kernel("matern12", 2.0) + Kernel("rbf", [1, 9, 9])], ids=repr
)
def test_a_fit_reaches_the_direct_solution(anywhere, caplog, kernel):
    (X, y), weights = make_data(1200, targets=2), np.arange(1200) % 3
    solver = taking(BlockSteps(400, Nested(part_size=50)))
    with caplog.at_level(logging.INFO, "krr_dask"):
        model = KRR(kernel, **tight(solver=solver)).fit(X, y, weights)
    assert "solved in parts" in caplog.text
    check_model(model, X, y, weights)


def test_they_are_taken_where_factoring_is_dear_and_few_threads_wait():
    def plan_for(n, d=9, threads=2, engine="numba", **options):
        system = System(PreparedKernel.at("rbf", np.zeros(d)), n, 1, (1.0,))
        worker = Capacity("w", "h", "cpu", engine, threads, 10**10, 1e9)
        steps = resolve(ASkotch(**options), system, [worker], 100, None).steps
        blocks = steps if options else steps.otherwise
        return blocks.size, blocks.projection == Nested()

    assert plan_for(60_000) == (5_000, True) and plan_for(10**6) == (8_000, True)
    others = {"d": 784}, {"threads": 32}, {"engine": "torch"}, {"rank": "full"}
    assert not any(plan_for(70_000, **other)[1] for other in others) and not plan_for(5_000)[1]
