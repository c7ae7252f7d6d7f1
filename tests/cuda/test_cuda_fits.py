"""Whole fits and predictions on the real LocalCUDACluster, against float64."""

import json
import re
from concurrent.futures import ThreadPoolExecutor

import cupy
import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import torch
from dask.utils import parse_bytes
from dask_cuda import LocalCUDACluster

from gpus import products_on, start_gpus, watching
from krr_dask import KRR, ASkotch, KRRClassifier, load
from krr_dask.cli import main
from krr_dask.solver.acceleration import Nesterov
from krr_dask.solver.block_steps import BlockSteps
from krr_dask.solver.nystrom import Nystrom
from oracle import (
    check_model,
    check_residual,
    direct_predict,
    make_data,
    model_matrix,
    tight,
    to_zarr,
)
from solver_steps import taking
from which_gpu import HAS_CARD

X, y = make_data(400)
queries = make_data(60, seed=1)[0]
ATOL = 1e-5  # a GPU predicts in float32 if that errs by less than this share of the largest value


@pytest.fixture(params=["torch", "keops", "triton"])
def engine(request):
    return request.param


def quick(engine, **parameters):
    return tight(100, **{"engine": engine, "alpha": 1.0, "tol": 1e-8} | parameters)


def predict_on_workers(client, engine, model, rows):
    with products_on(engine, client, who=any):
        return model.predict(da.from_array(rows, (20, -1))).compute()


def test_each_worker_has_a_gpu_of_its_own_and_auto_takes_triton(client, capsys):
    assert type(client.cluster) is LocalCUDACluster
    with products_on("triton", client):
        assert main(["doctor", "--json", "--scheduler", client.scheduler.address]) == 0
    workers = json.loads(capsys.readouterr().out)["workers"]
    assert len(workers) == torch.cuda.device_count()
    free = client.run(lambda: torch.cuda.mem_get_info(0)[0])
    drift = 0.2 if HAS_CARD else 0.001  # other tests use a card meanwhile
    for name, worker in workers.items():
        assert (worker["status"], worker["engine"], worker["device"]) == ("ok", "triton", "cuda:0")
        assert parse_bytes(worker["memory_budget"]) == pytest.approx(0.7 * free[name], rel=drift)


def test_a_cluster_with_a_card_that_torch_has_no_code_for_is_refused():
    with pytest.raises(RuntimeError, match=r"GPU can't be used: .*no kernel image.*cuda=False"):
        start_gpus(also_import=["old_card"]).close()


def test_a_weighted_fit_from_zarr_is_saved_and_predicts(client, engine, tmp_path):
    weights = np.arange(len(X)) % 3
    with products_on(engine, client):
        model = KRR(**quick(engine)).fit(*to_zarr(tmp_path, X, y), weights)
    with products_on(engine):
        check_model(model, X, y, weights, ATOL)
    model.save(tmp_path / "model")
    found = predict_on_workers(client, engine, load(tmp_path / "model"), queries)
    np.testing.assert_allclose(found, direct_predict(model, X, y, queries, weights), atol=ATOL)


@pytest.mark.parametrize(
    "options",
    [
        {"rank": 0},
        {"rank": 30},
        {"sampling": "leverage"},
        {"sampling": "uniform", "acceleration": "nesterov"},
    ],
    ids=str,
)
def test_solver_options(options):
    parameters = quick("torch", solver=ASkotch(100, **options), alpha=5.0, max_passes=400)
    with products_on("torch"):
        check_model(KRR(**parameters).fit(X, y), X, y, atol=ATOL)


def test_blocks_too_large_to_hold():
    steps_per_pass = len(X) / 200
    momentum = Nesterov(mu=1 / steps_per_pass, nu=steps_per_pass)
    solver = taking(BlockSteps(200, Nystrom(30, max_held=10), "uniform"), momentum)
    with products_on("keops"):
        model = KRR(**quick("keops", solver=solver, alpha=5.0)).fit(X, y)
        check_model(model, X, y, atol=ATOL)


def test_bundles_of_blocks(client):
    single = KRR(**quick("keops")).fit(X, y)
    solver = taking(BlockSteps(quick("keops")["solver"].block_size, bundle=3))
    with products_on("keops", client):
        bundled = KRR(**quick("keops", solver=solver)).fit(X, y)
    assert bundled.n_iter_ < single.n_iter_
    check_model(bundled, X, y, atol=ATOL)


def test_streamed_rows(client, engine, tmp_path, caplog):
    wide, targets = make_data(2400, 300)
    model = KRR(**quick(engine, bandwidth=8.0, alpha=5.0, tol=1e-3))
    with (
        # With so small a batch, it reads a chunk at a time.
        dask.config.set({"krr-dask.memory-budget": "3.3MB", "krr-dask.batch-size": 1}),
        caplog.at_level("INFO", "krr_dask"),
        products_on(engine, client),
    ):
        model.fit(*to_zarr(tmp_path, wide, targets))
    streamed = re.findall(rf"([\d,]+) streamed.*{engine} on cuda:0", caplog.text)
    assert len(streamed) == len(client.nthreads())
    assert set(streamed) != {"0"}  # shares go by measured speed
    assert model.converged_
    check_residual(model, wide, targets)
    expected = model_matrix(model, wide)(wide[:60], wide) @ model.dual_coef_ + model.intercept_
    found = predict_on_workers(client, engine, model, wide[:60])
    np.testing.assert_allclose(found, expected, atol=ATOL)


def test_a_learned_kernel(client, engine):
    with products_on(engine, client):
        model = KRR("learned", engine=engine, solver=ASkotch(200), tol=1e-8, random_state=0)
        model.fit(X, y)
    check_model(model, X, y, atol=ATOL)
    assert np.std(model.predict(X) - y) < 0.12  # the noise is 0.1


def test_auto_learns_on_the_cpu_and_solves_on_the_gpus(client, tmp_path):
    def fit(engine):
        model = KRR("auto", engine=engine, solver=ASkotch(200), tol=1e-8, random_state=0)
        return model.fit(*to_zarr(tmp_path / engine, X, y))

    with products_on("triton", client, on_cpu=["driver"]):
        model = fit("auto")
    found = predict_on_workers(client, "triton", model, queries)
    on_cpu = fit("numba")
    np.testing.assert_allclose(found, on_cpu.predict(queries), atol=1e-3)
    intervals = model.predict_interval(queries)
    np.testing.assert_allclose(intervals, on_cpu.predict_interval(queries), atol=1e-3)
    assert np.std(model.predict(X) - y) < 0.12  # the noise is 0.1


def waves(n, seed):
    rng = np.random.default_rng(seed)
    rows = rng.uniform(size=(n, 3))
    return rows, np.sin(20 * rows[:, 0]) * np.sin(15 * rows[:, 1]) + rng.normal(0, 0.05, n)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_learned_kernel_under_a_budget_of_time(client):
    (rows, targets), (A, truth) = waves(5000, 0), waves(100, 1)
    with products_on("triton", client, who=any, on_cpu=["driver"]):  # which factors the landmarks
        model = KRR("learned", max_time=15, random_state=0).fit(rows, targets)
        found = model.predict(A)
    assert np.std(found - truth) < np.std(truth) / 2


def test_deviations_and_intervals(client, engine):
    def fit(engine):
        return KRR(**quick(engine, kernel="matern32", alpha=0.3)).fit(X, y)

    with products_on(engine, client):
        model = fit(engine)
    with watching(client) as work:
        mean, deviation = model.predict(queries, return_std=True)
        intervals = model.predict_interval(da.from_array(queries, (20, -1))).compute()
    assert work["driver"]["cholesky"]
    assert any(work[name]["cholesky"] for name in client.nthreads())
    np.testing.assert_allclose(mean, direct_predict(model, X, y, queries), atol=ATOL)
    on_cpu = fit("numba")
    np.testing.assert_allclose(deviation, on_cpu.predict(queries, return_std=True)[1], rtol=1e-3)
    np.testing.assert_allclose(intervals, on_cpu.predict_interval(queries), atol=1e-3)


def test_a_classifier(client, engine):
    labels = np.digitize(y, [-0.4, 0.4])
    with products_on(engine, client):
        model = KRRClassifier(**quick(engine)).fit(X, labels)
    with products_on(engine):
        scores, probabilities = model.decision_function(queries), model.predict_proba(queries)
    expected = direct_predict(model, X, 2.0 * np.eye(3)[labels] - 1, queries)
    np.testing.assert_allclose(scores, expected, atol=ATOL)
    found = predict_on_workers(client, engine, model, queries)
    np.testing.assert_array_equal(found, expected.argmax(axis=1))
    on_cpu = KRRClassifier(**quick("numba")).fit(X, labels)
    np.testing.assert_allclose(probabilities, on_cpu.predict_proba(queries), atol=1e-3)


def backwards(values):
    """The same values in CuPy, with a negative stride on every axis."""
    return cupy.asarray(np.flip(values).copy())[(slice(None, None, -1),) * values.ndim]


def test_cupy_arrays_with_negative_strides(engine):
    with products_on(engine):
        model = KRR(**quick(engine)).fit(backwards(X), backwards(y))
        found = model.predict(backwards(queries))
        deviation = model.predict(backwards(queries), return_std=True)[1]
    np.testing.assert_allclose(found, direct_predict(model, X, y, queries), atol=ATOL)
    np.testing.assert_allclose(deviation, model.predict(queries, return_std=True)[1])


def test_cupy_chunks_with_negative_strides(client, engine):
    def lazy(values):
        meta = cupy.asarray(values[:0])
        return da.from_array(values, (100, -1)[: values.ndim]).map_blocks(backwards, meta=meta)

    with products_on(engine, client):
        model = KRR(**quick(engine)).fit(lazy(X), lazy(y))
    with products_on(engine, client, who=any):
        found = model.predict(lazy(queries)).compute()
    np.testing.assert_allclose(found.get(), direct_predict(model, X, y, queries), atol=ATOL)


@pytest.mark.parametrize("engine", ["auto", "torch", "keops", "triton"])
@pytest.mark.parametrize("solver", [ASkotch(100), ASkotch(100, 50)], ids=["exact", "nystrom"])
def test_cupy_chunks_give_cupy_predictions(client, engine, solver, tmp_path, caplog):
    features, targets = (da.from_array(a, 100).map_blocks(cupy.asarray) for a in (X, y))
    with caplog.at_level("INFO", "krr_dask"):
        model = KRR(**tight(solver=solver, alpha=1.0, engine=engine)).fit(features, targets)
    assert "on cuda:0" in caplog.text
    predicted = model.predict(features).compute()
    assert isinstance(predicted, cupy.ndarray)
    np.testing.assert_allclose(predicted.get(), direct_predict(model, X, y, X), atol=ATOL)
    model.save(tmp_path / "model")
    check_model(load(tmp_path / "model"), X, y, atol=ATOL)
    assert KRRClassifier("rbf").fit(features, targets > 0).score(features, targets > 0) > 0.8


def test_threads_share_the_launcher():
    model = KRR(**quick("keops")).fit(X, y)
    with products_on("keops"), ThreadPoolExecutor(4) as threads:
        found = np.concatenate(list(threads.map(model.predict, np.split(X, 40))))
    np.testing.assert_allclose(found, direct_predict(model, X, y, X), atol=ATOL)


@pytest.mark.parametrize("kernel", ["tanimoto", "linear"])
def test_products_of_rows_dense_and_sparse(kernel, client):
    model = KRR(kernel, **quick("keops") | {"alpha": 30.0})
    check_model(model.fit(X, y), X, y, atol=ATOL)
    assert np.isfinite(model.predict(X[:3], return_std=True)[1]).all()
    check_model(model.fit(scipy.sparse.csr_array(X), y), X, y, atol=ATOL)
