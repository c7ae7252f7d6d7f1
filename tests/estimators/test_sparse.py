"""Sparse rows give what the same rows give dense, and are never made dense as a whole."""

import pickle
import tracemalloc
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import get_task_stream

import krr_dask
from krr_dask import KRR, KRRCV, ASkotch, Kernel, KRRClassifier, kernel_product
from oracle import INNER_KERNELS, KERNELS, check_model, kernel_matrix, tight

ALL_KERNELS = KERNELS + INNER_KERNELS


def sparse_data(n=400, d=120, per_row=6, seed=0):
    """Popular columns come first. Row 0 is empty, and row 2 repeats row 1."""
    rng = np.random.default_rng(seed)
    rows, columns = np.repeat(np.arange(n), per_row), (d * rng.random(n * per_row) ** 2).astype(int)
    X = sp.csr_array((rng.uniform(-1, 2, n * per_row) * (rows > 0), (rows, columns)), (n, d))
    X = X[np.r_[0, 1, 1, 3:n]]
    return X, np.tanh(X @ np.cos(np.arange(d))) + 0.05 * rng.normal(size=n)


def lazy(X, rows=150):
    return da.from_array(sp.csr_matrix(X), (rows, -1), asarray=False)


@pytest.mark.parametrize("seed", range(42))
def test_any_product_matches_the_dense_one(seed):
    rng = np.random.default_rng(seed)
    kernel, n, d = ALL_KERNELS[seed % 7], rng.choice([4, 90, 4200]), rng.choice([2, 30, 400])
    X, V = sparse_data(n, d, seed=seed)[0], rng.normal(size=(n, rng.integers(1, 4)))
    A, widths = sp.vstack([X[:40], 1.0001 * X[:5]]), rng.uniform(1, 4, d)
    given = [(A, X), (A.toarray(), X), (A, X.toarray())][seed % 3]
    found = kernel_product(*given, V, kernel=kernel, bandwidth=widths)
    expected = kernel_matrix(A.toarray(), X.toarray(), kernel, widths) @ V
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_column_far_from_zero_costs_no_digits(kernel):
    X = sparse_data(100)[0]
    X = sp.hstack([X, 1e7 + np.arange(100.0)[:, None] % 3], "csr")
    found = kernel_product(X, X, np.eye(100), kernel=kernel)
    np.testing.assert_allclose(found, kernel_matrix(X.toarray(), X.toarray(), kernel), atol=1e-8)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("kernel", ALL_KERNELS)
def test_a_fit_is_that_of_the_dense_rows(kernel, standardize):
    (X, y), weights = sparse_data(), np.arange(400) % 3
    options = tight(
        bandwidth="median",
        alpha=30.0 if kernel == "linear" else 1.0,
        standardize=standardize,
        max_passes=300,
    )
    model, twin = (KRR(kernel, **options).fit(own, y, weights) for own in (X, X.toarray()))
    check_model(model, X.toarray(), y, weights)
    assert model.bandwidth_ == pytest.approx(twin.bandwidth_, rel=1e-9)
    np.testing.assert_allclose(model.feature_importances_, twin.feature_importances_, atol=1e-12)
    for own in model, twin:
        np.testing.assert_allclose(own.predict(X), twin.predict(X.toarray()), atol=1e-6)
        slopes = own.predict_gradient(X[3:6])
        np.testing.assert_allclose(slopes, twin.predict_gradient(X[3:6].toarray()), atol=1e-6)


@pytest.mark.parametrize(
    "solver",
    [ASkotch(), ASkotch(100, rank=50), ASkotch(100, sampling="leverage"), ASkotch(100, rank=0)],
    ids=["direct", "nystrom", "leverage", "identity"],
)
def test_every_solver_and_engine_name(solver):
    X, y = sparse_data()
    options = {"solver": solver, "engine": "torch", "tol": 1e-8, "max_passes": 500}
    check_model(KRR("tanimoto", **tight(alpha=5.0) | options).fit(X, y), X.toarray(), y)


def test_a_sum_with_a_full_metric_and_unused_columns():
    (X, y), rng = sparse_data(), np.random.default_rng(0)
    kernel = Kernel("matern52", metric=rng.normal(size=(120, 20)) / 9) + Kernel(
        "laplacian", metric=np.arange(120) % 3 / 5
    )
    model = KRR(kernel, **tight(bandwidth=1.0)).fit(X, y)
    check_model(model, X.toarray(), y)
    twin = KRR(kernel, **tight(bandwidth=1.0)).fit(X.toarray(), y)
    deviations = (own.predict(X[:9], return_std=True)[1] for own in (model, twin))
    np.testing.assert_allclose(*deviations, rtol=1e-4)


def test_dask_arrays_of_sparse_chunks(anywhere, tmp_path):
    X, y = sparse_data()
    tiles = da.from_array(X.toarray(), (150, 50)).map_blocks(sp.coo_array)
    for given in lazy(X), tiles:
        model = KRR("tanimoto", **tight()).fit(given, y, X_val=lazy(X), y_val=y)
        check_model(model, X.toarray(), y)
        found = model.predict(given)
        assert found.chunks == ((150, 150, 100),)
        np.testing.assert_allclose(found.compute(), model.predict(X), atol=1e-12)
    model.save(tmp_path / "model")
    loaded = krr_dask.load(tmp_path / "model")
    np.testing.assert_allclose(loaded.predict(X), model.predict(X), atol=1e-12)
    bounds = loaded.predict_interval(lazy(X[:20])).compute()
    np.testing.assert_allclose(bounds, model.predict_interval(X[:20]), atol=1e-6)


@pytest.mark.parametrize("kernel", ALL_KERNELS)
def test_workers_take_every_kernel_for_what_it_is(kernel, client):
    X, y = sparse_data()
    check_model(KRR(kernel, **tight(alpha=30.0)).fit(X, y), X.toarray(), y)


def test_workers_share_a_large_prediction(client, configure, tmp_path):
    X, y = sparse_data()
    models = [KRR("rbf").fit(own, y) for own in (X, X.toarray())]
    expected = models[0].predict(X)
    configure(model_size=0)  # then a loaded model is not at hand, and workers read it
    for model in models:
        model.save(tmp_path)
        with get_task_stream(client) as stream:
            np.testing.assert_allclose(krr_dask.load(tmp_path).predict(X), expected, atol=1e-6)
        assert any("krr-product" in str(task["key"]) for task in stream.data)


def test_a_dense_model_takes_sparse_rows_a_few_at_a_time(configure):
    X, y = sparse_data()
    model = KRR("rbf").fit(X.toarray(), y)
    expected = model.predict(X.toarray(), return_std=True)
    configure(batch_size=12_000)
    for given in X, lazy(X):
        found = dask.compute(*model.predict(given, return_std=True))
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "form", ["csr_matrix", "csc_array", "coo_matrix", "lil_array", "dok_array"]
)
@pytest.mark.parametrize("dtype", [bool, np.uint8, np.float32])
def test_any_format_and_type(form, dtype):
    X, y = sparse_data(60)
    X = (X.toarray() > 0).astype(dtype)
    check_model(KRR("tanimoto", alpha=0.1).fit(getattr(sp, form)(X), y), X, y)


def test_repeated_and_unsorted_indices_add_up_and_the_callers_matrix_stays_as_it_is():
    X, y = sparse_data(60)
    flipped = X[:, ::-1]
    parts = np.repeat(flipped.data / 2, 2), np.repeat(119 - flipped.indices, 2), 2 * flipped.indptr
    messy = sp.csr_array(tuple(part.copy() for part in parts), X.shape)
    for kernel in "laplacian", "tanimoto":
        model = KRR(kernel, alpha=0.1).fit(messy, y)
        check_model(model, X.toarray(), y)
        np.testing.assert_allclose(model.predict(messy), model.predict(X), atol=1e-12)
    assert (messy.indices == parts[1]).all() and (messy.data == parts[0]).all()


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "infinity")])
def test_a_stored_nan_is_named(value, word):
    X, y = sparse_data()
    model, bad = KRR("rbf").fit(X, y), X.tolil()
    bad[170, 33] = value
    for call in (lambda: KRR("rbf").fit(bad, y)), (lambda: model.predict(lazy(bad)).compute()):
        with pytest.raises(ValueError, match=f"{word} at row 170, column 33"):
            call()


def test_broken_and_mislabelled_input_is_refused():
    X, y = sparse_data()
    broken = X.copy()
    broken.indices[-1] = 120
    with pytest.raises(ValueError, match="X is not a valid sparse matrix"):
        KRR("rbf").fit(broken, y)
    with pytest.raises(TypeError, match="says that they are dense"):
        KRR("rbf").fit(da.from_delayed(dask.delayed(X), X.shape, float), y)
    with pytest.raises(ValueError, match="the limit is 2,097,152"):
        KRR("rbf").fit(sp.csr_array((400, 2**21 + 1)), y)
    with pytest.raises(ValueError, match="expecting 120 features"):
        KRR("rbf").fit(X, y).predict(X[:, :50])


def test_a_matrix_without_any_entry_gives_the_mean():
    y = np.arange(30.0)
    for kernel in "rbf", "tanimoto", "linear", "auto":
        found = KRR(kernel).fit(sp.csr_array((30, 50)), y).predict(sp.csr_array((2, 50)))
        np.testing.assert_allclose(found, y.mean(), atol=1e-6)


def test_nothing_is_dense_in_memory_or_on_disk(tmp_path):
    X, y = sparse_data(2500, 60_000, 10)  # 1.2 GB, if it were dense
    KRR("rbf", solver=ASkotch(50), tol=0.5).fit(X[:100], y[:100])  # compiles
    tracemalloc.start()
    model = KRR("rbf", alpha=0.1, standardize=False, solver=ASkotch(800)).fit(X, y)
    model.save(tmp_path / "model")
    stored = pickle.dumps(model)
    found = [own.predict(X) for own in (krr_dask.load(tmp_path / "model"), pickle.loads(stored))]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.converged_ and peak < 1.5e8
    assert len(stored) + sum(p.stat().st_size for p in tmp_path.rglob("*")) < 1.5e7
    np.testing.assert_allclose(found, [model.predict(X)] * 2, atol=1e-12)
    (chunk,) = tmp_path.rglob("X/*.npz")
    assert (sp.load_npz(chunk) != X).nnz == 0
    chunk.write_bytes(chunk.read_bytes()[:-9])
    with pytest.raises(ValueError, match="missing or damaged"):
        krr_dask.load(tmp_path / "model").predict(X[:1])


@pytest.mark.soak
@pytest.mark.parametrize("kernel", ["rbf", "tanimoto", "linear"])
def test_five_thousand_rows_of_a_hundred_thousand_columns(kernel):
    X, y = sparse_data(5200, 100_000, 50)
    products = (X @ X[:5000].T).toarray()
    squares = X.multiply(X).sum(axis=1)
    distances = squares[:, None] + squares[:5000] - 2 * products
    union = distances + products
    K = {
        "rbf": np.exp(-distances / 50),
        "tanimoto": np.divide(products, union, out=np.ones(union.shape), where=union > 0),
        "linear": products,
    }[kernel]
    w = np.linalg.solve(K[:5000] + 0.1 * np.eye(5000), y[:5000])
    options = {"standardize": False, "fit_intercept": False, "tol": 1e-9}
    model = KRR(kernel, 5.0 if kernel == "rbf" else 1.0, 0.1, **options).fit(X[:5000], y[:5000])
    np.testing.assert_allclose(model.dual_coef_, w, atol=1e-6)
    np.testing.assert_allclose(model.predict(X[5000:]), K[5000:] @ w, atol=1e-6)


def test_a_checkpoint_of_dense_rows_resumes_with_the_same_rows_sparse(tmp_path):
    X, y = sparse_data()
    model = KRR("tanimoto", **tight(checkpoint=tmp_path, max_passes=2))
    with pytest.warns(Warning, match="max_passes"):
        first = model.fit(X.toarray(), y).history_[0]
    check_model(model.set_params(max_passes=100).fit(X, y), X.toarray(), y)
    assert model.history_[0] == first


@pytest.mark.parametrize("kernel", ["auto", "learned"])
def test_a_kernel_is_chosen_for_sparse_rows(kernel):
    X, y = sparse_data(900)
    y = X @ np.cos(np.arange(120))
    model = KRR(kernel).fit(
        X[:600], y[:600], groups=np.arange(600) % 9 if kernel == "auto" else None
    )
    assert model.score(X[600:], y[600:]) > 0.98
    assert model.features_.transform(X) is X
    assert np.isfinite(model.predict_interval(X[600:610])).all()


def test_searches_and_classes():
    X, y = sparse_data(900)
    assert KRRCV("rbf", standardize=False).fit(X[:700], y[:700]).score(X[700:], y[700:]) > 0.7
    model = KRRClassifier("tanimoto", alpha=0.3).fit(X[:700], y[:700] > 0)
    assert model.score(X[700:], y[700:] > 0) > 0.8
    np.testing.assert_allclose(model.predict_proba(X[700:]).sum(axis=1), 1)


def test_a_stored_sparse_model_of_format_5_opens():
    X, y = sparse_data(30, 40)
    model = krr_dask.load(Path(__file__).parents[1] / "fixtures" / "model-v5-sparse")
    assert (model.kernel, model.alpha_) == ("linear", 2.0)
    check_model(model, X.toarray(), y)
