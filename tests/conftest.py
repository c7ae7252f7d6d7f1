import importlib.util
import os
import sys

import dask
import pytest
from distributed import Client
from distributed.utils import get_mp_context

import oracle
from clusters import start_cluster
from commands import krr  # noqa: F401


def pytest_addoption(parser):
    parser.addoption(
        "--engine",
        default="auto",
        choices=["auto", "torch", "keops"],
        help="run the many-block fits on this engine; keops also adds all its slow compilations",
    )


def pytest_configure(config):
    oracle.ENGINE = config.getoption("engine")
    # Test processes share few cores, so nothing that they start may spin or poll while idle.
    quiet = {
        "OMP_WAIT_POLICY": "PASSIVE",
        "OPENBLAS_THREAD_TIMEOUT": "4",
        "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
        "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "500ms",
        "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
        "DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL": "1s",
    }
    os.environ.update(quiet | os.environ)
    if sys.platform == "linux":
        # The fork server ignores this process's sys.path.
        os.environ["PYTHONPATH"] = os.pathsep.join(map(str, config.getini("pythonpath")))
        dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
        get_mp_context().set_forkserver_preload(["preloaded"])


@pytest.fixture(scope="session")
def two_workers():
    threads = 1 if oracle.ENGINE == "auto" else 2
    with start_cluster(2, threads) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def client(two_workers):
    """Two worker processes, as the current client."""
    with two_workers.as_current():
        yield two_workers


@pytest.fixture(params=["in process", "cluster"])
def anywhere(request):
    return request.getfixturevalue("client") if request.param == "cluster" else None


@pytest.fixture(params=["numba", "torch", "keops"])
def engine(request):
    needed = {"numba": "numba", "torch": "torch", "keops": "pykeops"}[request.param]
    if importlib.util.find_spec(needed) is None:
        pytest.skip(f"{needed} is not installed")
    return request.param


@pytest.fixture(scope="session")
def flights():
    from krr_dask.datasets import load_flights

    return load_flights()
