"""What needs no GPU of the GPU path. tests/cuda runs the rest, on a card or on stand-ins."""

import json
import sys

import numpy as np
import pytest

from krr_dask import KRR, engines, kernel_product, local_cluster
from krr_dask.cli import main
from krr_dask.engines.numba_engine import NumbaEngine
from krr_dask.engines.threads import available_cores
from krr_dask.kernels import SHAPES, PreparedKernel
from oracle import KERNELS, check_model, direct_predict, kernel_matrix, make_data, tight

X, y = make_data(300)
needs_no_gpu = pytest.mark.skipif(engines.sees_gpu(), reason="needs a machine with no GPU")


@pytest.mark.parametrize("allocator", ["torch", "RMM", "RMM, through Python"])
def test_the_tile_halves_when_the_device_runs_out_of_memory(monkeypatch, allocator):
    torch = pytest.importorskip("torch")
    from krr_dask.engines.torch_engine import TorchEngine

    tile, words = TorchEngine._tile, "std::bad_alloc: out_of_memory: Maximum pool size exceeded"
    errors = {"torch": torch.OutOfMemoryError(), "RMM": RuntimeError(words)}
    raised = [errors.get(allocator, MemoryError())]

    def small_device(engine, space, a, x, *rest):
        if len(a) * len(x) > 5000:
            raise raised[-1]
        return tile(engine, space, a, x, *rest)

    monkeypatch.setattr(TorchEngine, "_tile", small_device)
    np.testing.assert_allclose(
        kernel_product(X, X, y, engine="torch"), kernel_matrix(X, X) @ y, atol=1e-11
    )
    raised.append(RuntimeError("an illegal memory access"))
    with pytest.raises(RuntimeError, match="illegal"):
        kernel_product(X, X, y, engine="torch")


@pytest.mark.parametrize("kernel", ["rbf", "matern52"])
def test_only_the_outliers_take_the_slow_path(monkeypatch, kernel):
    pytest.importorskip("torch")
    from krr_dask.engines import torch_engine

    rows, shapes, subtracting = X.copy(), [], torch_engine._subtracting
    rows[[5, 200]] = 1e6 + 0.3 * X[[5, 200]]  # far from the rest, and near each other

    def watched(formula, a, x):
        shapes.append((len(a), len(x)))
        return subtracting(formula, a, x)

    monkeypatch.setattr(torch_engine, "_subtracting", watched)
    product = kernel_product(rows, rows, y, kernel=kernel, engine="torch")
    np.testing.assert_allclose(product, kernel_matrix(rows, rows, kernel) @ y, atol=1e-8)
    assert shapes == [(2, 2)]


@pytest.mark.parametrize("kernel", KERNELS)
def test_small_matrices_keep_close_points_apart_in_little_memory(kernel):
    torch = pytest.importorskip("torch")
    rng, names, sizes = np.random.default_rng(0), set(), set()
    clusters = 100 * rng.choice([-1, 1], (3, 50, 1))
    points = (clusters + 0.01 * rng.normal(size=(3, 50, 40))).astype("float32")

    class Watching(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            names.add(function.__name__)
            sizes.add(result.numel() if torch.is_tensor(result) else 0)
            return result

    engine, formula = engines.dense_engine("torch", 1), SHAPES[kernel]
    with Watching():
        found = engine.term_matrices(formula, engine.asarray(points), "float32")
    expected = [kernel_matrix(group, group, kernel, formula.rate) for group in points]
    np.testing.assert_allclose(engine.to_host(found), expected, rtol=0, atol=1e-6)
    assert "cdist" not in names and max(sizes) == found.numel()


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_wide_block_takes_no_pass_over_its_tile_for_each_feature(kernel, monkeypatch):
    torch = pytest.importorskip("torch")
    rng = np.random.default_rng(0)
    rows = 100 * rng.choice([-1, 1], (40, 1)) + rng.normal(size=(40, 784)) / 28
    engine, prepared = engines.dense_engine("torch", 1), PreparedKernel.near(kernel, rows)
    monkeypatch.delattr(torch, "sub")
    found = engine.matrix(prepared, engine.asarray(rows), engine.asarray(rows), "float64")
    np.testing.assert_allclose(engine.to_host(found), kernel_matrix(rows, rows, kernel), atol=1e-11)


@pytest.mark.parametrize("kernel", ["rbf", "matern52"])
def test_torch_keeps_float32s_digits_some_bandwidths_from_the_centre(kernel):
    pytest.importorskip("torch")
    rows = (X + 20 * (np.arange(len(X)) % 3 == 0)[:, None]).astype("float32")
    K = kernel_matrix(rows, rows, kernel)
    found = kernel_product(rows, rows, y, kernel=kernel, engine="torch")
    assert (np.abs(found - K @ y) <= 5e-6 * (K + 1e-3) @ np.abs(y)).all()


@pytest.mark.parametrize("is_set_by_backend", [False, True])
def test_torchs_settings_are_ours_only_while_we_compute(is_set_by_backend, monkeypatch):
    torch = pytest.importorskip("torch")
    from krr_dask.engines import torch_settings
    from krr_dask.engines.torch_engine import TorchEngine

    def settings():
        return torch.get_num_threads(), torch.backends.cuda.matmul.fp32_precision

    def watched(*arguments):
        seen.add(settings())
        return tile(*arguments)

    seen, tile, n_cores = set(), TorchEngine._tile, available_cores()
    monkeypatch.setattr(TorchEngine, "_tile", watched)
    threads, precision = torch.get_num_threads(), torch_settings._Precision.read()
    torch.set_num_threads(n_cores + 1)
    if is_set_by_backend:
        torch.backends.cuda.matmul.fp32_precision = "tf32"
    else:
        torch.set_float32_matmul_precision("high")
    try:
        KRR(**tight(100, engine="torch", alpha=1.0, tol=1e-3)).fit(X, y).predict(X)
        assert settings() == (n_cores + 1, "tf32")
    finally:
        torch.set_num_threads(threads)
        precision.restore()
    assert seen == {(n_cores, "ieee")}


def test_a_large_keops_product_goes_in_launches_that_let_go_of_the_gil_soon():
    pytest.importorskip("pykeops")
    from krr_dask.engines.keops_engine import launch_shape

    for precision, slowest_rate in ("float32", 1e12), ("float64", 1e11):  # operations a second
        for n_rows, d, scheme in (10**7, 9, "GPU_1D"), (10**4, 9, "GPU_2D"), (10**6, 784, "GPU_1D"):
            rows, columns = launch_shape(n_rows, d, 1, precision, scheme)
            assert 0.01 < rows * columns * (2 * d + 20) / slowest_rate < 1


@needs_no_gpu
def test_triton_without_a_gpu_says_so_once_and_uses_the_cpu(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setitem(sys.modules, "triton", None)
    engines._warn_once.cache_clear()
    with pytest.warns(RuntimeWarning, match="engine='triton' needs a GPU") as warned:
        check_model(KRR("rbf", engine="triton").fit(X, y), X, y)
    assert len(warned) == 1


def test_torch_takes_a_reversed_axis_of_length_one():
    pytest.importorskip("torch")
    model = KRR("rbf", engine="torch", precision="float64").fit(X, y)
    np.testing.assert_allclose(model.predict(X[:1][::-1]), direct_predict(model, X, y, X[:1]))


@pytest.mark.parametrize(
    ("method", "status"),
    [("term_product", "the product is wrong"), ("solve_triangular", "the block solve is wrong")],
)
def test_doctor_finds_a_wrong_answer(monkeypatch, capsys, method, status):
    right = getattr(NumbaEngine, method)
    monkeypatch.setattr(NumbaEngine, method, lambda *a, **k: right(*a, **k) * 1.001)
    assert main(["doctor", "--engine", "numba"]) == 1
    assert f"status: {status}" in capsys.readouterr().out


@needs_no_gpu
def test_a_gpu_that_cannot_be_used_is_never_passed_over_in_silence(monkeypatch, capsys):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    with pytest.warns(RuntimeWarning, match="sees a GPU but will use its CPU: .*torch"):
        check_model(KRR("rbf").fit(X, y), X, y)
    with pytest.raises(RuntimeError, match="GPU can't be used"):
        local_cluster()
    assert main(["doctor"]) == 1 and "status: torch" in capsys.readouterr().out


@needs_no_gpu
def test_asking_for_cuda_where_there_is_none(capsys):
    assert main(["doctor", "--cuda"]) == 1
    assert "shows no NVIDIA GPU" in capsys.readouterr().err


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ImportError, match=r"pip install '\.\[torch\]'"):
        KRR("rbf", engine="torch").fit(X, y)


def test_doctor_reports_each_worker(two_workers, capsys):
    assert main(["doctor", "--json", "--scheduler", two_workers.scheduler.address]) == 0
    workers = json.loads(capsys.readouterr().out)["workers"]
    assert set(workers) == set(two_workers.nthreads())
    for worker in workers.values():
        assert (
            worker["status"] == "ok"
            and worker["threads"] == 1
            and 0 < worker["product_error"] < 1e-5
        )
