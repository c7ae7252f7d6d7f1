"""Models in parts: where each stage's work is done, and what it gives against float64."""

import math
from collections import Counter
from contextlib import closing

import cupy
import dask
import dask.array as da
import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from gpus import products, watching
from krr_dask import KRR, Kernel, load
from krr_dask.data.sample import Sample
from krr_dask.estimators.fitted import model_of
from krr_dask.fitting.trend.features import JITTER
from krr_dask.kernels import PreparedKernel
from krr_dask.parts.base import Query
from krr_dask.parts.kernel_leaves import KernelLeaves
from krr_dask.parts.leaf_solving import TOL, LeafSolver
from krr_dask.shards.capacity import describe_workers, free_host_memory
from krr_dask.shards.opening import LocalShards
from krr_dask.solver.settings import ONE_BLOCK
from oracle import nearest_ridge_regression, newton_solve, sum_matrix, to_zarr
from planned import as_if_large, with_own_budget
from slopes import assert_are_slopes
from stored_models import cell_files, parts_of, stored_array, stored_predictions, trees_of

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

KERNEL = 3 * Kernel("matern32", [0.2, 0.2, 2.0])
ALPHA = 0.02
FUSED = {"torch": "torch", "keops": "keops", "triton": "triton", "auto": "triton"}


def waves(n, seed):
    rng = np.random.default_rng(seed)
    rows = rng.uniform(size=(n, 3))
    return rows, np.sin(20 * rows[:, 0]) * np.sin(15 * rows[:, 1]) + rng.normal(0, 0.05, n)


X, y = waves(1200, 0)
queries, truth = waves(40, 1)


@pytest.fixture(params=["in process", "on workers"])
def anywhere(request):
    return request.getfixturevalue("client") if request.param == "on workers" else None


@pytest.fixture(autouse=True)
def tf32_allowed():
    """As many users of torch set it. It keeps only three digits, so we must turn it off."""
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


def in_parts(engine, max_passes=2, **thresholds):
    model = KRR(KERNEL, alpha=ALPHA, max_passes=max_passes, engine=engine, random_state=0)
    return as_if_large(model, max_landmarks=32, **thresholds)


def done_by(work, client):
    """By the workers or, with none, by this process."""
    return sum((work[name] for name in (client.nthreads() if client else ["driver"])), Counter())


def stages_on_the_cpu(work):
    return {name for done in work.values() for name in done if name.endswith(": on the CPU")}


def fitted(model, client, folder, y=y):
    """Gives the work of the fit. On the CPU, the driver solves only the trend's small systems."""
    with watching(client, on_cpu=["driver"]) as work:
        model.fit(*to_zarr(folder / "data", X, y, 300))
    assert stages_on_the_cpu(work) <= {"trend: on the CPU"}
    model.save(folder / "model")
    return done_by(work, client)


def test_the_trend_is_ridge_regression_on_features_from_the_gpu(anywhere, tmp_path):
    model = in_parts("auto", min_corrected_rows=10**6)
    broad = y + np.sin(5 * X[:, 0] * X[:, 1])  # of the waves, so few landmarks would keep nothing
    done = fitted(model, anywhere, tmp_path, broad)
    assert done["trend: torch matrix"]
    folder = tmp_path / "model"
    assert "leaves" not in parts_of(folder)

    held_out = stored_array(folder, "held_out")[:, 0].astype(int)
    rows = np.setdiff1d(np.arange(len(X)), held_out)
    landmarks = X[np.flatnonzero(model.dual_coef_)]
    identity = np.eye(len(landmarks))
    lower = np.linalg.cholesky(sum_matrix(landmarks, landmarks, KERNEL) + 3 * JITTER * identity)

    def features(A):
        return np.linalg.solve(lower, sum_matrix(landmarks, A, KERNEL)).T

    F = features(X[rows])
    targets = broad[rows, None] - broad.mean() - stored_predictions(folder, X[rows], ["trend"])
    of_kernel = stored_predictions(folder, X[rows], ["expansion"])
    _, ridge = nearest_ridge_regression(F, targets, 1.0, of_kernel)
    assert ridge > 0.999 * ALPHA
    slopes = np.linalg.solve(F.T @ F + ridge * identity, F.T @ targets)
    found = stored_predictions(folder, queries, ["expansion"])
    np.testing.assert_allclose(found, features(queries) @ slopes, atol=1e-4)


def check_leaves(model, folder, tolerance, left_out=()):
    """Each one's residual in float64, as a share of what the trend leaves of its rows."""
    parts = parts_of(folder)
    trend = stored_predictions(folder, X, [kind for kind in parts if kind != "leaves"])
    residuals = y[:, None] - model.intercept_ - trend
    (cell,) = cell_files(folder, "leaves-").values()
    for _, leaves in trees_of(cell):
        for rows, coefficients in leaves:
            numbers = cdist(rows, X).argmin(axis=1)
            is_solved = ~np.isin(numbers, left_out)
            assert not coefficients[~is_solved].any()
            rows, coefficients = rows[is_solved], coefficients[is_solved]
            wanted = residuals[numbers[is_solved]] / parts["leaves"]["layout"]["y_unit"]
            system = sum_matrix(rows, rows, KERNEL) + ALPHA * np.eye(len(rows))
            missed = system @ coefficients - wanted
            assert np.linalg.norm(missed) <= tolerance * np.linalg.norm(wanted)


@pytest.mark.parametrize("engine", ["auto", "torch", "keops"])
def test_factored_leaves_and_their_predictions(anywhere, engine, tmp_path):
    model = in_parts(engine)
    done = fitted(model, anywhere, tmp_path)
    assert done["leaf solves: torch matrix"] and done["leaf solves: cholesky"]
    assert products(done, FUSED[engine], "leaf sums")  # at the held-out rows
    check_leaves(model, tmp_path / "model", 2e-3)

    with watching(anywhere) as work:
        found = load(tmp_path / "model").predict(da.from_array(queries, (20, -1))).compute()
    assert products(done_by(work, anywhere), FUSED[engine], "leaf sums")
    right = model.intercept_ + stored_predictions(tmp_path / "model", queries)[:, 0]
    np.testing.assert_allclose(found, right, atol=1e-4)
    assert np.std(found - truth) < 0.15


def test_leaves_that_are_left_to_the_solver(anywhere, tmp_path):
    model = in_parts("torch", max_passes=3, max_factored_leaf=40)
    done = fitted(model, anywhere, tmp_path)
    assert model_of(model).submodels[0].part(KernelLeaves).sizes.n_rows > 40
    assert products(done, "torch", "askotch")
    held_out = stored_array(tmp_path / "model", "held_out")[:, 0]
    check_leaves(model, tmp_path / "model", TOL, left_out=held_out)


@pytest.mark.parametrize("engine", ["auto", "torch", "keops"])
def test_a_leaf_of_many_blocks_is_solved_by_askotch(anywhere, engine):
    rows, targets = waves(ONE_BLOCK + 100, 0)
    leaf = Sample(np.arange(len(rows)), rows, targets[:, None], np.ones(len(rows)))
    solver = LeafSolver(engine, KERNEL, 1.0, leaf, max_factored=100, memory=2**24)
    with watching(anywhere) as work:
        if anywhere:
            (found,) = anywhere.submit(solver.solve, [leaf.rows], math.inf, pure=False).result()
        else:
            (found,) = solver.solve([leaf.rows], math.inf)
    assert products(done_by(work, anywhere), FUSED[engine], "askotch") > 2
    system = sum_matrix(rows, rows, KERNEL) + np.eye(len(rows))
    assert np.linalg.norm(system @ found.final - leaf.y) <= TOL * np.linalg.norm(leaf.y)


def test_only_the_nearest_rows_of_a_leaf_come_back_to_the_host():
    leaves = model_of(in_parts("numba", max_passes=10).fit(X, y)).submodels[0].part(KernelLeaves)
    with watching() as work:
        found = leaves.with_sizes_at(queries, Query("auto"))
    entries = len(queries) * leaves.sizes.n_rows
    assert 0 < work["driver"]["leaf sums: numbers to the host"] < entries / 4
    np.testing.assert_allclose(found, leaves.with_sizes_at(queries, Query("numba")), atol=1e-7)


def test_cupy_chunks_give_cupy_predictions_intervals_and_gradients(client):
    def on_device(values):
        return da.from_array(values, (300, -1)[: values.ndim]).map_blocks(cupy.asarray)

    model = in_parts("torch").fit(on_device(X), on_device(y))
    calls = model.predict, model.predict_interval, model.predict_gradient
    found = [call(on_device(queries)).compute() for call in calls]
    assert all(isinstance(each, cupy.ndarray) for each in found)
    model.set_params(engine="numba")
    for each, call in zip(found, calls, strict=True):
        np.testing.assert_allclose(each.get(), call(queries), atol=1e-3)


def test_the_gradient_of_leaves():
    model = in_parts("numba").fit(X, y)
    with watching() as work:
        found = model.set_params(engine="auto").predict_gradient(queries[:5])
    assert products(work["driver"], "triton")
    predict = model.set_params(engine="numba").predict
    assert_are_slopes(found, predict, queries[:5], 1e-5, 0.01, min_share=0.9)


def test_auto_solves_its_terms_on_the_gpus(client):
    rng = np.random.default_rng(0)
    rows = rng.uniform(size=(2200, 5))
    targets = np.sin(25 * rows).sum(axis=1) + rng.normal(0, 0.05, len(rows))
    model = KRR(engine="torch", random_state=0)
    with_own_budget(model, 5_000, max_landmarks=16, gpu_cores=1)
    with watching(client, on_cpu=["driver"]) as work:
        model.fit(rows[200:], targets[200:])
    assert done_by(work, client)["term solves: cholesky"]
    assert model.score(rows[:200], targets[:200]) > 0.9


def test_what_stays_on_the_host_is_not_sized_by_the_gpu_s_memory():
    with (
        dask.config.set({"krr-dask.memory-budget": "1000 TB"}),
        closing(LocalShards(PreparedKernel.near(KERNEL, X), "torch", 1)) as shards,
    ):
        (worker,) = describe_workers(shards, 256, 1, "float32")
    assert worker.device == "cuda:0"
    assert 0 < worker.host_room < 2 * free_host_memory() < worker.budget


@pytest.mark.parametrize("max_passes", [100, 2], ids=["whole", "in parts"])
def test_newton_steps_share_factors_on_the_gpu(max_passes):
    counts = np.random.default_rng(2).poisson(np.exp(1 + y[:600]))[:, None]
    model = KRR(KERNEL, alpha=1.0, loss="poisson", max_passes=max_passes, tol=1e-6, random_state=0)
    if max_passes < 100:
        as_if_large(model, max_landmarks=8)
    with watching(None, on_cpu=["driver"]) as work:
        model.fit(X[:600], counts)
    assert work["driver"]["cholesky" if model.plan_.is_whole else "leaf solves: cholesky"]
    w, b = newton_solve(sum_matrix(X[:600], X[:600], KERNEL), counts, "poisson", 1.0)
    right = sum_matrix(queries, X[:600], KERNEL) @ w + b
    missed = np.std(np.log(model.predict(queries)) - right) / np.std(right)
    assert missed < (1e-4 if model.plan_.is_whole else 0.6)
