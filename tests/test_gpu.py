"""The GPU path: on fake CUDA tensors here, and end to end where there is a device."""

import json
from contextlib import ExitStack, closing
from functools import cache

import dask.array as da
import numpy as np
import pytest
from distributed import Client

from clusters import thread_cluster
from krr_dask import KRR, ASkotch, KRRClassifier, engines, kernel_product, load, local_cluster
from krr_dask.cli import main
from krr_dask.engines.numba_engine import NumbaEngine
from krr_dask.kernels import KERNELS as FORMULAS
from krr_dask.kernels import Space
from krr_dask.learning.objective import Neighbourhood, gradient
from krr_dask.model.local import solve_near
from krr_dask.rows.alignment import make_chunks
from krr_dask.rows.sample import Sample
from krr_dask.shards.shard import Scaling, Shard
from krr_dask.solver import iterate, subspace
from krr_dask.solver.blocks import Block
from krr_dask.solver.projection import projection
from krr_dask.solver.settings import Settings
from krr_dask.solver.system import System
from oracle import KERNELS, check_model, direct_predict, kernel_matrix, make_data, tight

X, y = make_data(300)
needs_gpu = pytest.mark.skipif(not engines.sees_gpu(), reason="no GPU")
needs_no_gpu = pytest.mark.skipif(engines.sees_gpu(), reason="needs a machine with no GPU")


@pytest.fixture
def fake_cuda():
    """The torch engine on `cuda`, with tensors that have a device and a shape but no values."""
    torch = pytest.importorskip("torch")
    from torch._subclasses.fake_tensor import FakeTensorMode

    from krr_dask.engines.torch_engine import TorchEngine

    class Engine(TorchEngine):
        def free_device_memory(self):
            return 2**21

        def to_host(self, values):
            assert values.device.type == "cuda"
            return np.ones(values.shape)

    class Indexing(torch.overrides.TorchFunctionMode):
        """A CPU build can't run Python's `[]` on cuda, so check its devices and shapes here."""

        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function.__name__ not in ("__getitem__", "__setitem__"):
                return function(*args, **kwargs or {})
            tensor, index, *value = args
            index = index if isinstance(index, tuple) else (index,)
            assert all(t.device == tensor.device for t in (*index, *value) if torch.is_tensor(t))
            assert not any(isinstance(each, np.ndarray) for each in (*index, *value))
            index = tuple(np.zeros(i.shape, int) if torch.is_tensor(i) else i for i in index)
            part = np.empty(tensor.shape)[index]
            for each in value:
                np.broadcast_to(np.empty(getattr(each, "shape", ())), part.shape)
            return None if value else tensor.new_empty(part.shape)

    with FakeTensorMode(allow_non_fake_inputs=True), Indexing():
        with pytest.raises(RuntimeError, match="device"):  # the mode does catch a mismatch
            torch.ones(2, device="cuda:0") + torch.ones(2)
        yield Engine(1, "cuda:0")


def space_of(kernel):
    return Space.around(kernel, 1.0, X.mean(0), X.min(0), X.max(0))


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_products_stay_on_the_device(fake_cuda, kernel, precision):
    rows, V = fake_cuda.asarray(X), fake_cuda.asarray(X[:, :2])
    product = fake_cuda.product(space_of(kernel), rows, rows, V, precision)
    assert (product.device.type, product.shape) == ("cuda", (300, 2))


@pytest.mark.parametrize(("rank", "held"), [(None, 300), (0, 300), (20, 300), (20, 10)])
def test_block_solves_stay_on_the_device(fake_cuda, rank, held, monkeypatch):
    monkeypatch.setattr("krr_dask.solver.projection.MAX_HELD_BLOCK", held)
    settings = Settings(100, rank, "uniform", None, "damped", "gaussian", 0, 0, 1, 1, False)
    block = Block(np.arange(100), X[:100], np.ones((100, 1)))
    solve = projection(
        fake_cuda, System(space_of("rbf"), 300, 2, (0.1,)), settings, block, "float32", 0
    )
    step = solve(fake_cuda.asarray(X[:100, :2]))
    assert (step.device.type, step.shape) == ("cuda", (100, 2))


@pytest.mark.parametrize("acceleration", ["nesterov", "subspace"])
def test_a_shards_step_stays_on_the_device(fake_cuda, acceleration):
    system = System(space_of("rbf"), 300, 1, (0.1,))
    settings = Settings(
        100, None, "uniform", acceleration, "damped", "gaussian", 0.1, 3, 2, 1, False
    )
    block = Block(np.arange(100), X[:100], np.ones((100, 1)))
    with closing(Shard(system.space, "torch", 1)) as shard:
        shard.engine = fake_cuda
        shard.allocate(0, 300, 1, weighted=True)
        shard.add(make_chunks(X, y, y * y), Scaling(np.zeros(1), np.ones(1), 1.0), resident=True)
        iterate.begin(shard, system, settings)
        subspace.open_sweep(shard)
        step = iterate.Step(block, np.ones((100, 1)), "float32", block.rows, [])
        bundle = np.arange(100, dtype=np.uint32) % 3 + 1  # two blocks, which overlap
        iterate.take_step(shard, step, iterate.Job(0, block, "float32", 0, bundle))
        assert iterate.project(shard, 0, step.d).shape == (100, 1)
        subspace._close_sweep(shard)
        subspace._move(shard, np.ones((1, 1)))
        assert shard.state[iterate.Iterate].r.device.type == "cuda"


def test_the_last_step_and_the_variance_stay_on_the_device(fake_cuda):
    table, near = Sample(np.arange(300), X, y[:, None], np.ones(300)), np.arange(80).reshape(5, 16)
    (found,) = solve_near(fake_cuda, space_of("rbf"), 0.1, X[:5], near, table, lambda f: f, 3)
    assert (found.lower.device.type, found.lower.shape) == ("cuda", (5, 17, 17))
    assert found.steps().shape == (5, 4) and found.variances.shape == (5,)


@pytest.mark.parametrize(
    ("objective", "n_near"), [("likelihood", 20), ("leave-one-out", 20), ("leave-one-out", 1)]
)
def test_learning_stays_on_the_device(fake_cuda, objective, n_near):
    block = Neighbourhood(Sample(np.arange(30), X[:30], y[:30, None], np.ones(30)), n_near)
    terms = ("matern32", "matern12"), [np.eye(3), np.ones(3)], np.ones(2)
    found = gradient(fake_cuda, objective, *terms, 0.1, block)
    assert [slope.shape for slope in found.metrics] == [(3, 3), (3,)]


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
    torch = pytest.importorskip("torch")
    rows, shapes, cdist = X.copy(), [], torch.cdist
    rows[[5, 200]] = 1e6 + 0.3 * X[[5, 200]]  # far from the rest, and near each other
    monkeypatch.setattr(
        torch, "cdist", lambda a, x, *rest: shapes.append((len(a), len(x))) or cdist(a, x, *rest)
    )
    product = kernel_product(rows, rows, y, kernel=kernel, engine="torch")
    np.testing.assert_allclose(product, kernel_matrix(rows, rows, kernel) @ y, atol=1e-8)
    assert shapes == [(2, 2)]


@pytest.mark.parametrize(("n_targets", "widths"), [(1, {1}), (32, {32}), (70, {24})])
def test_keops_gets_shapes_that_suit_a_gpu(monkeypatch, n_targets, widths):
    torch = pytest.importorskip("torch")
    from krr_dask.engines import keops_engine

    calls, scheme_for = [], keops_engine.scheme_for

    def dense(kernel, a, x, V, precision, scheme):
        calls.append((scheme, len(x), V.shape[1]))
        assert V.is_contiguous()
        return lambda: (-(torch.cdist(a, x) ** 2)).exp() @ V

    monkeypatch.setattr(keops_engine, "_pykeops", lambda: None)
    monkeypatch.setattr(keops_engine, "reduction", dense)
    monkeypatch.setattr(keops_engine, "scheme_for", lambda _, *shape: scheme_for("cuda", *shape))
    monkeypatch.setattr(keops_engine, "PARTIAL_SUMS", 1)
    many, V = make_data(1000, targets=n_targets)
    for A, rows, scheme, most in ((X[:5], many, "GPU_2D", 192), (many, X, "GPU_1D", 300)):
        product = kernel_product(A, rows, V[: len(rows)], engine="keops")
        np.testing.assert_allclose(product, kernel_matrix(A, rows) @ V[: len(rows)], atol=1e-10)
        schemes, columns, given = zip(*calls, strict=True)
        assert (set(schemes), max(columns), set(given)) == ({scheme}, most, widths)
        calls.clear()


@pytest.fixture
def pretend_gpu(monkeypatch):
    """The engines believe in a GPU, whose device is the CPU."""
    pytest.importorskip("torch")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,0")
    for module in ("engines", "shards.capacity"):
        monkeypatch.setattr(f"krr_dask.{module}.gpu_trouble", lambda: None)
    monkeypatch.setattr(engines, "_keops_trouble", cache(engines._keops_trouble.__wrapped__))


@pytest.mark.parametrize(
    ("kernel", "d", "expected"),
    [("rbf", 9, "keops"), ("rbf", 784, "torch"), ("laplacian", 784, "keops")],
)
def test_auto_on_a_gpu_picks_by_kernel_and_dimension(pretend_gpu, monkeypatch, kernel, d, expected):
    monkeypatch.setattr(engines, "_keops_trouble", lambda: None)
    for name, kind in (("torch", "TorchEngine"), ("keops", "KeOpsEngine")):
        target = f"krr_dask.engines.{name}_engine.{kind}.__init__"
        monkeypatch.setattr(target, lambda self, _, device: setattr(self, "device", device))
    engine = engines.make_engine("auto", FORMULAS[kernel], d, 1)
    assert (engine.name, engine.device) == (expected, "cuda:0")


@pytest.mark.parametrize("n_workers", [0, 2])
def test_auto_falls_back_to_torch_with_one_warning(pretend_gpu, monkeypatch, n_workers):
    def fails_to_compile(*_):
        raise OSError("no g++")

    monkeypatch.setattr(engines, "DEVICE", "cpu")
    monkeypatch.setattr("krr_dask.engines.keops_engine._pykeops", lambda: None)
    monkeypatch.setattr("krr_dask.engines.keops_engine.reduction", fails_to_compile)
    with ExitStack() as stack:
        if n_workers:
            stack.enter_context(Client(stack.enter_context(thread_cluster(n_workers))))
            with pytest.warns(RuntimeWarning):  # as the workers' own logs would show it
                engines._keops_trouble()
        with pytest.warns(RuntimeWarning, match="Using torch on the GPU.*no g") as warned:
            check_model(KRR(engine="auto").fit(X, y), X, y)
    assert len([each for each in warned if "Using torch" in str(each.message)]) == 1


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
        check_model(KRR().fit(X, y), X, y)
    with pytest.raises(RuntimeError, match="GPU can't be used"):
        local_cluster()
    assert main(["doctor"]) == 1 and "status: torch" in capsys.readouterr().out


@needs_no_gpu
def test_asking_for_cuda_where_there_is_none(capsys):
    assert main(["doctor", "--cuda"]) == 1
    assert "shows no NVIDIA GPU" in capsys.readouterr().err


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(__import__("sys").modules, "torch", None)
    with pytest.raises(ImportError, match=r"pip install 'krr-dask\[torch\]'"):
        KRR(engine="torch").fit(X, y)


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


@pytest.fixture(scope="module")
def cuda_client():
    with local_cluster(cuda=True) as cluster, Client(cluster) as client:
        yield client


@needs_gpu
@pytest.mark.gpu
@pytest.mark.parametrize("engine_name", ["auto", "torch", "keops"])
@pytest.mark.parametrize("solver", [ASkotch(100), ASkotch(100, 50)], ids=["exact", "nystrom"])
def test_cupy_chunks_on_dask_cuda(cuda_client, engine_name, solver, tmp_path, caplog):
    import cupy

    features, targets = (da.from_array(a, 100).map_blocks(cupy.asarray) for a in (X, y))
    with caplog.at_level("INFO", "krr_dask"):
        model = KRR(**tight(solver=solver, alpha=1.0, engine=engine_name)).fit(features, targets)
    assert "on cuda:0" in caplog.text
    predicted = model.predict(features).compute()
    assert isinstance(predicted, cupy.ndarray)
    np.testing.assert_allclose(predicted.get(), direct_predict(model, X, y, X), atol=1e-6)
    model.save(tmp_path / "model")
    check_model(load(tmp_path / "model"), X, y)
    assert KRRClassifier().fit(features, targets > 0).score(features, targets > 0) > 0.8
