"""The kernels that are functions of the rows' products: Tanimoto and linear."""

import json
import pickle

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import krr_dask
from krr_dask import KRR, KRRCV, ASkotch, Kernel, kernel_product
from oracle import INNER_KERNELS, check_model, kernel_matrix, tight


def counts(n=500, d=40, seed=0):
    """The first two rows are empty."""
    rng = np.random.default_rng(seed)
    X = rng.poisson(0.3, (n, d)).astype(float)
    X[:2] = 0
    return X, np.tanh(X @ np.sin(np.arange(d)) / 2) + 0.1 * rng.normal(size=n)


def test_tanimoto_of_bits_is_the_shared_ones_over_all_that_are_set():
    X = np.array([[1, 1, 0, 0], [1, 0, 1, 1], [0, 0, 0, 0]])
    expected = [[1, 1 / 4, 0], [1 / 4, 1, 0], [0, 0, 1]]
    np.testing.assert_allclose(kernel_product(X, X, np.eye(3), kernel="tanimoto"), expected)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("kernel", INNER_KERNELS)
@pytest.mark.soak_if(lambda engine: engine == "keops")
def test_every_engine_matches_the_dense_product(engine, kernel, dtype):
    rng = np.random.default_rng(0)
    X, V, widths = (
        rng.normal(1, 1, (1700, 5)).astype(dtype),
        rng.normal(size=(1700, 2)),
        np.arange(1.0, 6),
    )
    found = kernel_product(X[:900], X, V, kernel=kernel, bandwidth=widths, engine=engine)
    expected = kernel_matrix(X[:900], X, kernel, widths) @ V
    np.testing.assert_allclose(found, expected, atol=1e-4 if dtype == "float32" else 1e-10)


@pytest.mark.parametrize("size", [1e-25, 1e25])
def test_tanimoto_is_the_same_in_any_unit(size):
    X, y = counts(200)
    scaled = (size * X).astype("float32")
    model = KRR("tanimoto", alpha=0.1, solver=ASkotch(50), tol=1e-8).fit(scaled, y)
    check_model(model, scaled, y)


SOLVERS = {
    "direct": ASkotch(),
    "local": ASkotch(125),
    "nystrom": ASkotch(125, rank=60),
    "leverage": ASkotch(125, sampling="leverage"),
    "plain": ASkotch(125, sampling="uniform", acceleration=None),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kernel", INNER_KERNELS)
def test_every_solver_reaches_the_direct_solution(engine, kernel, solver):
    if engine != "numba" and solver in ("direct", "plain"):
        pytest.skip("they use nothing of the engine that the others leave out")
    (X, y), weights = counts(), 1 + np.arange(500) % 3
    options = {"solver": SOLVERS[solver], "engine": engine, "tol": 1e-8, "max_passes": 500}
    model = KRR(kernel, **tight(alpha=2.0 if kernel == "tanimoto" else 300.0) | options)
    check_model(model.fit(X, y, weights), X, y, weights)


@pytest.mark.parametrize("engine", ["numba", "torch"])
def test_they_are_terms_of_a_sum(engine, anywhere):
    pytest.importorskip(engine)
    X, y = counts(d=8)
    metric = np.random.default_rng(1).normal(size=(8, 3))
    kernel = Kernel("tanimoto") + 0.2 * Kernel("linear", metric=metric) + Kernel("matern32", 3.0)
    model = KRR(kernel, **tight(bandwidth=1.0, engine=engine)).fit(X, y)
    check_model(model, X, y)
    assert np.isfinite(model.predict(X[:5], return_std=True)[1]).all()


@pytest.mark.parametrize("n", [300, 5000])
def test_the_default_linear_model_is_ridge_regression_on_standardized_columns(n):
    X, y = counts(n)
    X += 100 * np.arange(40)
    model = KRR("linear", alpha=3.0, tol=1e-9).fit(X, y)
    ridge = make_pipeline(StandardScaler(), Ridge(3.0)).fit(X, y)
    np.testing.assert_allclose(model.predict(X[:50] + 1), ridge.predict(X[:50] + 1), atol=1e-6)
    same = kernel_product(X[:50], X, model.dual_coef_, kernel=model.kernel_) + model.intercept_
    np.testing.assert_allclose(same, model.predict(X[:50]), atol=1e-9)


@pytest.mark.parametrize("kernel", INNER_KERNELS)
def test_a_model_is_saved_in_a_format_that_old_releases_refuse(kernel, tmp_path):
    X, y = counts(100)
    model = KRR(kernel).fit(X, y)
    model.save(tmp_path / "model")
    attributes = json.loads((tmp_path / "model" / "zarr.json").read_text())["attributes"]
    assert attributes["krr_dask_model"]["format_version"] >= 5
    for again in krr_dask.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert again.kernel_ == model.kernel_
        np.testing.assert_allclose(again.predict(X), model.predict(X), atol=1e-12)


@pytest.mark.parametrize("kernel", INNER_KERNELS)
def test_gradients_match_finite_differences(kernel):
    X, y = counts(300, 6)
    model, A = KRR(kernel, alpha=0.1).fit(X, np.c_[y, y**2]), X[5:9] + 0.3
    steps = [(model.predict(A + h) - model.predict(A - h)) / 2e-5 for h in 1e-5 * np.eye(6)]
    np.testing.assert_allclose(model.predict_gradient(A), np.stack(steps, axis=1), atol=1e-6)
    assert np.isfinite(model.predict_gradient(X[:1])).all()


@pytest.mark.parametrize("kernel", INNER_KERNELS)
def test_intervals_hold(kernel):
    X, y = counts(3000)
    X *= 1e3
    model = KRR(kernel, alpha=0.1, standardize=False).fit(X[:800], y[:800])
    low, high = model.predict_interval(X[800:]).T
    assert 0.86 < np.mean((low <= y[800:]) & (y[800:] <= high)) < 0.94


def test_a_search_tries_only_alphas():
    model = KRRCV("tanimoto").fit(*counts())
    assert set(model.cv_results_["param_bandwidth"]) == {1.0}
    assert len(set(model.cv_results_["param_alpha"])) > 3


def test_a_budget_gives_a_model_in_parts():
    X, y = counts(4200)
    with pytest.warns(Warning, match="max_passes"):
        model = KRR("tanimoto", alpha=0.1, max_passes=3.5, tol=1e-9).fit(X, y)
    assert not model.plan_.is_whole and model.score(X, y) > 0.8


def test_learning_takes_tanimoto_for_counts_that_follow_it():
    rng = np.random.default_rng(0)
    X = rng.poisson(rng.choice([0.1, 0.4, 1.5], (500, 1)), (500, 70)).astype(float)
    sizes = rng.choice([1, 3, 9], (500, 1))  # which no distance can tell from the likeness
    X = sizes * (X + 2 * rng.poisson(0.3, (8, 70))[np.arange(500) % 8])
    y = np.linalg.cholesky(kernel_matrix(X, X, "tanimoto")) @ rng.normal(size=500)
    assert KRR("learned", random_state=0).fit(X, y).kernel_.name == "tanimoto"
