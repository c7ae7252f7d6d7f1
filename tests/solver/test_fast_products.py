"""Kernels of up to three features: products by expansions, and the solve that uses them."""

import logging

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from krr_dask import KRR, ASkotch, Kernel
from krr_dask.engines.multipole import FastProduct, has_fast_product, levels, product
from krr_dask.kernels import PreparedKernel
from krr_dask.shards.capacity import Capacity
from krr_dask.solver import fast_costs
from krr_dask.solver.fast_steps import FastSteps
from krr_dask.solver.landmarks import LandmarkSteps
from krr_dask.solver.settings import resolve
from krr_dask.solver.system import System
from oracle import check_model, check_residual, kernel_matrix, make_data, sum_matrix
from solver_steps import taking

TWO_SCALES = Kernel("matern32", 2.0) + Kernel("matern12", metric=[[3, 1], [-1, 5]], weight=0.1)
FAST = taking(LandmarkSteps(768, otherwise=FastSteps()))
LAYOUTS = {
    "even": lambda rng, n, d: rng.random((n, d)),
    "clustered": lambda rng, n, d: rng.normal(size=(n, d)) * np.exp(2 * rng.normal(size=(n, 1))),
    "repeated": lambda rng, n, d: rng.integers(12, size=(n, d)) / 12,
    "thin": lambda rng, n, d: rng.random((n, 1)) + 1e-7 * rng.random((n, d)),
    "far out": lambda rng, n, d: np.r_[rng.random((n - 1, d)), np.full((1, d), 1e4)],
}


def resolved(kernel, n_features, **options):
    """The settings for a million rows."""
    system = System(PreparedKernel.at(kernel, np.zeros(n_features)), 10**6, 1, (1.0,))
    worker = Capacity("w", "h", "cpu", "numba", 8, 10**10, 1e10)
    return resolve(ASkotch(**options), system, [worker], 100, None)


def fit(X, y, weights=None, kernel=TWO_SCALES, **parameters):
    parameters = {"alpha": 0.01, "tol": 1e-8, "engine": "numba", "random_state": 0} | parameters
    return KRR(kernel, **{"solver": FAST} | parameters).fit(X, y, weights)


def check_some_rows(model, X, y, weights=1.0):
    """A sample of the residual, for a model whose whole kernel matrix is too large."""
    rows = np.arange(0, len(X), 200)
    fitted = sum_matrix(X[rows], X, model.kernel_) @ model.dual_coef_ + model.intercept_
    weights = np.broadcast_to(weights, len(X))[rows]
    residuals = weights * (y[rows] - fitted) - model.alpha_ * model.dual_coef_[rows]
    assert np.sqrt(np.mean(residuals**2)) < 2 * model.tol * y.std() * weights.max()


@pytest.fixture(scope="module")
def forty_thousand():
    X, y = make_data(40_000, 2)
    return X, y, fit(X, y, solver=None, tol=1e-3, max_time=600)


@pytest.mark.parametrize("seed", range(30))
def test_a_fast_product_is_the_dense_one(seed):
    rng = np.random.default_rng(seed)
    d, layout = 1 + seed % 3, list(LAYOUTS.values())[seed % 5]
    name = rng.choice(["rbf", "matern12", "matern32", "matern52", "laplacian"][: 4 + (d == 1)])
    X, width = layout(rng, 2000, d), 10 ** rng.uniform(-2, 1, d)
    A = X if seed % 2 else layout(rng, 700, d) + rng.uniform(0, 0.5)
    V, error = rng.normal(size=(len(X), 1 + seed % 4)), 10 ** rng.uniform(-10, -6)
    kernel = PreparedKernel.at(Kernel(name, width), np.median(X, axis=0))
    fast = FastProduct(kernel, A, X, error, 2, entry_cost=400)  # few points, and many expansions
    gaps = fast(V) - kernel_matrix(A, X, name, width) @ V
    assert np.sqrt(np.mean(gaps**2)) < 10 * error * len(X) ** 0.5


def test_the_work_grows_as_the_points_do():
    def entries(n):
        X, total = np.random.default_rng(0).random((n, 2)), 0
        cube = product.Cube.around(X)
        points = product.Sorted.of(X, cube)
        shape = PreparedKernel.at("matern12", np.zeros(2)).terms[0].shape
        for part in levels.plan(shape, cube, points, points, 1e-9):
            if isinstance(part, levels.Near):
                counts = np.repeat(np.diff(part.boxes)[:, 0], np.diff(part.firsts))
                total += counts @ np.diff(part.sources)[:, 0]
            else:
                total += (np.diff(part.expansions.bounds)[:, 0] ** 2)[part.pairs[:, 1]].sum() / 16
        return total

    assert entries(80_000) < 25 * entries(5_000)


def test_only_few_dimensions_without_kinks_have_one():
    def has_one(name, d):
        return has_fast_product(PreparedKernel.at(name, np.zeros(d)))

    assert has_one("rbf", 3) and has_one("laplacian", 1)
    assert not has_one("rbf", 4) and not has_one("laplacian", 2)


@pytest.mark.parametrize(
    ("kernel", "d"), [(TWO_SCALES, 2), ("matern12", 1), ("matern52", 3), ("rbf", 2)]
)
def test_the_solve_is_the_direct_one(caplog, kernel, d):
    X, y = make_data(2500, d, targets=2)
    X[:300] = X[300]
    weights = np.random.default_rng(0).integers(0, 4, len(X))
    with caplog.at_level(logging.INFO, "krr_dask"):
        model = fit(X, y, weights, kernel)
    assert "fast products" in caplog.text and model.n_iter_ < 30
    check_model(model, X, y, weights, atol=1e-5)


def test_features_that_the_kernel_ignores_do_not_count():
    X, y = make_data(1500, 6)
    metrics = [0, 1, 0, 0, 2, 0], [0, 0, 0, 0, 4, 1]
    kernel = sum(Kernel("matern32", metric=rates) for rates in metrics)
    assert resolved(kernel, 6).has_fast_products
    check_model(fit(X, y, kernel=kernel), X, y, atol=1e-5)


def test_workers_share_the_work_and_take_the_same_steps(request):
    X, y = make_data(2500, 2)
    alone = fit(X, y)
    request.getfixturevalue("client")
    shared = fit(X, y)
    assert abs(shared.n_iter_ - alone.n_iter_) <= 1 < alone.n_iter_ < 30
    check_model(shared, X, y, atol=1e-5)


def test_a_solve_that_was_cut_short_goes_on(tmp_path):
    X, y = make_data(2500, 2)
    whole = fit(X, y)
    with pytest.warns(ConvergenceWarning):
        first = fit(X, y, max_passes=4, checkpoint=tmp_path)
    check_residual(first, X, y)
    assert fit(X, y, checkpoint=tmp_path).n_iter_ == whole.n_iter_
    first.set_params(checkpoint=None, warm_start=True, max_passes=100).fit(X, y)
    assert first.n_iter_ <= whole.n_iter_
    check_model(first, X, y, atol=1e-5)


def test_the_residual_stays_true_when_the_products_are_too_rough():
    rough = taking(LandmarkSteps(768, otherwise=FastSteps(error_share=1e9, max_error=1e-6)))
    X, y = make_data(2500, 2)
    model = fit(X, y, solver=rough, alpha=0.1)
    assert model.converged_
    check_residual(model, X, y)


def test_a_solver_with_settings_of_its_own_keeps_its_blocks():
    assert resolved(TWO_SCALES, 2).steps == FAST.settings.steps
    assert "blocks of 200 rows" in str(resolved(TWO_SCALES, 2, block_size=200))


def test_many_predictions_are_the_dense_ones(forty_thousand, monkeypatch):
    X, _, model = forty_thousand
    A = np.r_[3 * make_data(30_000, 2, seed=1)[0], [[1e200, 0.0]]]
    monkeypatch.delattr("krr_dask.engines.numba_engine.NumbaEngine.term_product")
    expected = np.r_[sum_matrix(A[:-1:150], X, model.kernel_) @ model.dual_coef_, 0]
    found = model.predict(A)[::150] - model.intercept_
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


def test_forty_thousand_points_are_solved_whole_within_a_budget(forty_thousand):
    X, y, model = forty_thousand
    assert model.plan_.is_whole and model.n_iter_ < 40
    check_some_rows(model, X, y)


def test_another_engine_takes_the_same_fast_steps(anywhere, caplog):
    pytest.importorskip("torch")
    X, y = make_data(fast_costs.MIN_ROWS, 1)
    weights = np.arange(len(X)) % 3
    with caplog.at_level(logging.INFO, "krr_dask"):
        model = fit(X, y, weights, "matern12", solver=None, engine="torch", tol=1e-6)
    assert "fast products" in caplog.text and "numba on cpu" in caplog.text
    assert model.n_iter_ < 30
    check_some_rows(model, X, y, weights)


@pytest.mark.parametrize(
    ("host_memory", "max_time", "is_fast"),
    [(10**10, None, True), (10**10, 600, True), (10**10, 10, False), (10**8, None, False)],
    ids=["no limit", "ample time", "time only for the card", "memory only on the card"],
)
def test_a_gpus_host_must_pay_for_fast_products(host_memory, max_time, is_fast):
    host = Capacity("w", "h", "cpu", "numba", 8, host_memory, 1e10)
    card = Capacity("w", "h", "cuda:0", "keops", 8, 5 * 10**10, 1e12, cpu=host)
    system = System(PreparedKernel.at("matern32", np.zeros(2)), 10**6, 1, (1.0,))
    assert resolve(ASkotch(), system, [card], 100, max_time).has_fast_products == is_fast
