"""The machine's cards, or else two stand-ins. Nothing here skips: a missing piece is a failure."""

import pytest
from distributed import Client

import which_gpu
from gpus import start_gpus

collect_ignore = ["test_stand_ins.py"] if which_gpu.HAS_CARD else []


def pytest_configure():
    which_gpu.set_up()


@pytest.fixture(scope="session")
def gpu_workers():
    with start_gpus() as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def client(gpu_workers):
    with gpu_workers.as_current():
        yield gpu_workers


@pytest.fixture(autouse=True)
def unsilenced_log(caplog):
    """A running cluster silences pytest's log handler."""
    caplog.handler.setLevel(0)
