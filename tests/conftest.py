import importlib.util
import inspect
import os
import sys
from contextlib import ExitStack

import dask
import pytest
from distributed import Client
from distributed.utils import get_mp_context

import oracle
from clusters import start_cluster
from commands import krr  # noqa: F401
from krr_dask.engines import sees_gpu


def pytest_addoption(parser):
    parser.addoption(
        "--engine",
        default="auto",
        choices=["auto", "torch", "keops"],
        help="run the many-block fits on this engine; keops also adds all its slow compilations",
    )


def pytest_configure(config):
    oracle.ENGINE = config.getoption("engine")
    config.addinivalue_line("markers", "newest: a soak test that `make newest` runs too")
    config.addinivalue_line(
        "markers", "soak_if(function): a soak test, for the parameters of which this is true"
    )
    for category in ("DeprecationWarning", "PendingDeprecationWarning", "FutureWarning"):
        config.addinivalue_line("filterwarnings", f"error::{category}:krr_dask")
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
    if not sees_gpu():
        os.environ.setdefault("TRITON_INTERPRET", "1")
    if sys.platform == "linux":
        # The fork server ignores this process's sys.path.
        paths = [*config.getini("pythonpath"), os.environ.get("PYTHONPATH")]
        os.environ["PYTHONPATH"] = os.pathsep.join(str(path) for path in paths if path)
        dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
        get_mp_context().set_forkserver_preload(["preloaded"])


def pytest_ignore_collect(collection_path, config):
    """`-m gpu` imports only the modules with that mark. A GPU host lacks what others import."""
    if config.getoption("markexpr") != "gpu" or collection_path.suffix != ".py":
        return None
    return None if "mark.gpu" in collection_path.read_text() else True


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for mark in item.iter_markers("soak_if"):
            (is_slow,) = mark.args
            names = inspect.signature(is_slow).parameters
            if is_slow(**{name: item.callspec.params[name] for name in names}):
                item.add_marker(pytest.mark.soak)


@pytest.fixture(autouse=True)
def as_in_a_new_process(caplog, monkeypatch):
    """A running cluster silences pytest's log handler, and a notebook test imports ipykernel."""
    caplog.handler.setLevel(0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)


@pytest.fixture
def configure():
    """Sets Dask settings of krr-dask, such as `batch_size=1`, until the test ends."""
    with ExitStack() as stack:

        def configure(**values):
            named = {f"krr-dask.{name.replace('_', '-')}": v for name, v in values.items()}
            stack.enter_context(dask.config.set(named))

        yield configure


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
