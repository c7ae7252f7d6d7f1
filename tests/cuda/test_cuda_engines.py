"""The engines on the stand-in GPU, in this process."""

import pickle
from functools import cache

import numpy as np
import pytest
import torch
from distributed import Client

import device_tensors
from clusters import thread_cluster
from gpus import products_on
from krr_dask import KRR, engines, kernel_product
from krr_dask.cli import main
from krr_dask.engines import device_memory, keops_engine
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


def test_the_stand_in_is_strict():
    on_device, on_host = torch.ones(3, device="cuda:0"), torch.ones(3)
    assert (on_device[1:] * 2).device == torch.device("cuda:0")
    assert on_device.cpu().device == on_host.device != on_device.device
    for leave in (np.asarray, pickle.dumps):
        with pytest.raises(TypeError, match="cuda:0"):
            leave(on_device)
    for mix in (on_host.add, lambda t: t * np.ones(3), lambda t: torch.cat([t, on_host])):
        with pytest.raises((RuntimeError, TypeError)):
            mix(on_device)


def test_work_on_the_cpu_or_by_the_other_engine_is_noticed():
    for expected, used in ("torch", "numba"), ("keops", "torch"), ("torch", "keops"):
        with pytest.raises(AssertionError), products_on(expected):
            kernel_product(X, X, y, engine=used)


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("engine", ["torch", "keops"])
def test_products_in_both_of_keops_schemes(engine, kernel, dtype):
    many, V = make_data(900)
    many = many.astype(dtype)
    flat = check_product(many[:200], many, V, kernel, engine)
    tall = check_product(many, many[:200], V[:200], kernel, engine)
    if engine == "keops":
        assert (flat["1D"], flat["2D"], tall["1D"], tall["2D"]) == (0, 1, 1, 0)


def test_keops_takes_many_targets_and_columns_in_pieces(monkeypatch):
    monkeypatch.setattr(keops_engine, "PARTIAL_SUMS", 1)
    many, V = make_data(1000, targets=70)
    work = check_product(X[:5], many, V, "rbf", "keops")
    assert work["2D"] == 3 * 6  # groups of 24 targets, and runs of 192 columns


@pytest.mark.parametrize("kernel", ["laplacian", "matern12"])
@pytest.mark.parametrize("d", [keops_engine.MOST_2D_DIMENSIONS, 150])
def test_keops_with_many_features(kernel, d):
    wide, V = make_data(800, d)
    check_product(wide[:20], wide, V, kernel, "auto", bandwidth=d)


@pytest.mark.parametrize(
    ("kernel", "d", "expected"),
    [("rbf", 9, "keops"), ("rbf", 784, "torch"), ("matern12", 784, "keops")],
)
def test_auto_picks_by_kernel_and_dimension(kernel, d, expected):
    engine = engines.make_engine("auto", SHAPES[kernel], d, 1)
    assert (engine.name, engine.device) == (expected, "cuda:0")


@pytest.fixture
def untried(monkeypatch):
    """As in a process that has yet to try its GPU."""
    for name in ("_launch_once", "_keops_trouble"):
        monkeypatch.setattr(engines, name, cache(getattr(engines, name).__wrapped__))


@pytest.fixture
def no_compiler(untried, monkeypatch):
    def fails_to_compile(*_):
        raise OSError("no g++")

    monkeypatch.setattr(keops_engine, "reduction", fails_to_compile)


def fit_with_one_warning():
    with (
        pytest.warns(RuntimeWarning, match="Using torch on the GPU.*no g") as warned,
        products_on("torch"),
    ):
        check_model(KRR(precision="float64").fit(X, y), X, y)
    assert len([each for each in warned if "Using torch" in str(each.message)]) == 1


def test_auto_falls_back_to_torch_with_one_warning(no_compiler):
    fit_with_one_warning()


def test_workers_that_fall_back_to_torch_give_one_warning(no_compiler):
    with pytest.warns(RuntimeWarning):  # as the workers' own logs would show it
        engines._keops_trouble()
    with thread_cluster(2) as cluster, Client(cluster):
        fit_with_one_warning()


def test_a_card_that_torch_has_no_code_for(untried, monkeypatch, capsys):
    monkeypatch.setattr(device_tensors.card, "is_supported", False)
    with pytest.warns(RuntimeWarning, match="will use its CPU: .*no kernel image"):
        check_model(KRR().fit(X, y), X, y)
    assert main(["doctor"]) == 1
    assert "no kernel image" in capsys.readouterr().out
    device_tensors.card.is_supported = True
    assert engines.gpu_trouble() is None


def test_trying_the_gpu_does_not_keep_torch_from_joining_a_pool(untried, monkeypatch):
    seen, before = [], device_tensors.operations.total()
    monkeypatch.setattr(
        device_memory, "join_pool", lambda: seen.append(device_tensors.operations.total())
    )
    assert engines.gpu_trouble() is None
    assert seen == [before] and device_tensors.operations.total() > before
