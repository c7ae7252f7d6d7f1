"""The stand-ins themselves. These are the only tests that a real card leaves out."""

import pickle

import numpy as np
import pytest
import torch
import triton
import triton.language as tl

import keops_launcher
from gpus import watching
from krr_dask import kernel_product
from oracle import make_data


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


@triton.jit
def double_the_first(values):
    tl.store(values, 2 * tl.load(values))


def test_triton_launches_on_the_devices_memory_only():
    on_device = torch.ones(3, device="cuda:0")
    double_the_first[(1,)](on_device[1:])
    assert on_device.cpu().tolist() == [1, 2, 1]
    with pytest.raises(ValueError, match="cpu tensor"):
        double_the_first[(1,)](torch.ones(3))


def test_the_products_that_are_counted_for_keops_reach_the_driver():
    X, y = make_data(900)
    before = keops_launcher.launches()
    with watching() as work:
        kernel_product(X[:200], X, y, engine="keops")
        kernel_product(X, X[:200], y[:200], engine="keops")
    assert keops_launcher.launches() - before == work["driver"]
    assert set(work["driver"]) == {"keops GPU_1D", "keops GPU_2D"}
