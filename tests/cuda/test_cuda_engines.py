"""The engines on the GPU, in this process."""

import sys
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from distributed import Client

from clusters import thread_cluster
from device_operations import AfterEachOperation, find_no_kernel_image
from gpus import products_on
from krr_dask import KRR, engines, kernel_product
from krr_dask.cli import main
from krr_dask.data.inputs import as_features
from krr_dask.engines import device_memory, keops_engine
from krr_dask.engines.fused.launching import RowGroup
from krr_dask.kernels import SHAPES
from oracle import KERNELS, check_model, kernel_matrix, make_data

X, y = make_data(300)
TOLERANCE = {"float32": 5e-6, "float64": 1e-13}


def check_product(A, rows, V, kernel, engine, bandwidth=1.5):
    with products_on(engine) as work:
        found = kernel_product(A, rows, V, kernel=kernel, bandwidth=bandwidth, engine=engine)
    K = kernel_matrix(A, rows, kernel, bandwidth)
    assert (np.abs(found - K @ V) <= TOLERANCE[rows.dtype.name] * (K + 1e-3) @ np.abs(V)).all()
    return work["driver"]


@pytest.mark.parametrize(
    ("expected", "used"),
    [
        ("torch", "numba"),
        ("keops", "torch"),
        ("torch", "keops"),
        ("triton", "keops"),
        ("keops", "triton"),
    ],
)
def test_work_on_the_cpu_or_by_another_engine_is_noticed(expected, used):
    rows = X.astype("float32")
    with pytest.raises(AssertionError), products_on(expected):
        kernel_product(rows, rows, y, engine=used)


def test_torch_tensors_on_the_gpu_are_taken_as_features():
    np.testing.assert_array_equal(as_features(torch.tensor(X, device="cuda:0").requires_grad_()), X)
    halves = torch.tensor([[0.5, -3.0]], dtype=torch.bfloat16, device="cuda:0")
    assert as_features(halves).tolist() == [[0.5, -3.0]]


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("engine", ["torch", "keops", "triton"])
def test_flat_and_tall_products(engine, kernel, dtype):
    many, V = make_data(900)
    many = many.astype(dtype)
    flat = check_product(many[:200], many, V, kernel, engine)
    tall = check_product(many, many[:200], V[:200], kernel, engine)
    if engine == "keops":
        assert flat == {"keops GPU_2D": 1}
        assert tall == {"keops GPU_1D": 1}


def test_keops_takes_many_targets_and_columns_in_pieces():
    many, V = make_data(350_000, targets=70)
    work = check_product(X[:5], many, V, "rbf", "keops")
    assert work["keops GPU_2D"] == 3 * 2  # groups of 24 targets, and runs of 349,440 columns


@pytest.mark.parametrize("kernel", ["laplacian", "matern12"])
@pytest.mark.parametrize("d", [keops_engine.MAX_2D_DIMENSIONS, 150])
def test_keops_with_many_features(kernel, d):
    wide, V = make_data(800, d)
    check_product(wide[:20], wide, V, kernel, "keops", bandwidth=d)


@pytest.mark.parametrize(("kernel", "d"), [("rbf", 9), ("rbf", 784), ("matern12", 3)])
def test_auto_takes_triton(kernel, d):
    engine = engines.make_engine("auto", SHAPES[kernel], d, 1)
    assert (engine.name, engine.device, engine.notice) == ("triton", "cuda:0", None)


@pytest.fixture
def untried(monkeypatch):
    """As in a process that has yet to try its GPU."""
    for name in ("_launch_once", "_keops_trouble", "_triton_trouble", "_warn_once"):
        monkeypatch.setattr(engines, name, cache(getattr(engines, name).__wrapped__))


@pytest.fixture
def no_triton(untried, monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)


@pytest.fixture
def too_old_for_triton(untried, monkeypatch):
    card = SimpleNamespace(name="Tesla V100", major=7, minor=0, uuid="GPU-0")
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: card)


@pytest.fixture
def wrong_triton(untried, monkeypatch):
    product = RowGroup.product
    monkeypatch.setattr(RowGroup, "product", lambda *arguments: 1.001 * product(*arguments))


@pytest.fixture
def no_compiler(no_triton, monkeypatch):
    def fails_to_compile(*_):
        raise OSError("no g++")

    monkeypatch.setattr(keops_engine, "reduction", fails_to_compile)


@pytest.mark.parametrize(
    ("kernel", "d", "expected"),
    [("rbf", 9, "keops"), ("rbf", 784, "torch"), ("matern12", 784, "keops")],
)
def test_without_triton_auto_picks_by_kernel_and_dimension(no_triton, kernel, d, expected):
    with pytest.warns(RuntimeWarning, match="because Triton"):
        engine = engines.make_engine("auto", SHAPES[kernel], d, 1)
    assert (engine.name, engine.device) == (expected, "cuda:0")


def fit_with_one_warning(engine, cause):
    with (
        pytest.warns(RuntimeWarning, match=f"(?i)Using {engine} on the GPU.*{cause}") as warned,
        products_on(engine),
    ):
        check_model(KRR("rbf", precision="float64").fit(X, y), X, y)
    assert len([each for each in warned if "on the GPU" in str(each.message)]) == 1


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("no_triton", "install"),
        ("too_old_for_triton", "V100 is too old"),
        ("wrong_triton", "product .* is off by 1.0e-03"),
    ],
)
def test_where_triton_fails_auto_takes_keops_and_its_name_is_refused(request, fault, cause):
    request.getfixturevalue(fault)
    fit_with_one_warning("keops", cause)
    with pytest.raises((ImportError, RuntimeError), match=cause):
        KRR("rbf", engine="triton").fit(X, y)


def test_auto_falls_back_to_torch_with_one_warning(no_compiler):
    fit_with_one_warning("torch", "no g")


def test_workers_that_fall_back_to_torch_give_one_warning(no_compiler):
    with pytest.warns(RuntimeWarning):  # as the workers' own logs would show it
        engines.make_engine("auto", SHAPES["rbf"], X.shape[1], 1)
    with thread_cluster(2) as cluster, Client(cluster):
        fit_with_one_warning("torch", "no g")


def test_a_card_that_torch_has_no_code_for(untried, capsys):
    with AfterEachOperation(find_no_kernel_image):
        with pytest.warns(RuntimeWarning, match="will use its CPU: .*no kernel image"):
            check_model(KRR("rbf").fit(X, y), X, y)
        assert main(["doctor"]) == 1
    assert "no kernel image" in capsys.readouterr().out
    assert engines.gpu_trouble() is None


def test_trying_the_gpu_does_not_keep_torch_from_joining_a_pool(untried, monkeypatch):
    seen = []
    monkeypatch.setattr(device_memory, "join_pool", lambda: seen.append("joined"))
    with AfterEachOperation(lambda: seen.append("used")):
        assert engines.gpu_trouble() is None
    assert seen[0] == "joined"
    assert set(seen[1:]) == {"used"}
