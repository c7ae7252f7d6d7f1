"""Two GPUs, made of stand-ins. Nothing here skips: a missing piece is a failure."""

import atexit
import importlib
import os
import tempfile

import pytest
from distributed import Client

import keops_launcher
from gpus import start_gpus


def pytest_configure():
    folder = tempfile.TemporaryDirectory()
    atexit.register(folder.cleanup)  # after KeOps, which writes there as Python exits
    os.environ.update(
        CUDA_VISIBLE_DEVICES="0,1",
        KEOPS_CACHE_FOLDER=folder.name,
        # dask-cuda's own switches for a machine without the GPUs that it names.
        DASK_CUDA_TEST_DISABLE_DEVICE_SPECIFIC="1",
        DASK_CUDA_TEST_SINGLE_GPU="1",
    )
    keops_launcher.build_driver(folder.name)
    keops_launcher.hurry_keops_compiler(folder.name)
    importlib.import_module("stand_ins")


@pytest.fixture(scope="session")
def two_gpus():
    with start_gpus() as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def client(two_gpus):
    with two_gpus.as_current():
        yield two_gpus


@pytest.fixture(autouse=True)
def unsilenced_log(caplog):
    """A running cluster silences pytest's log handler."""
    caplog.handler.setLevel(0)
