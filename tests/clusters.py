"""Real worker processes on 127.0.0.1, and ways to watch and disturb a fit on them."""

import logging
import time
from contextlib import contextmanager

import dask
import pytest
from distributed import LocalCluster

every_step = {"krr-dask.checkpoint-interval": 0}
QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "10s",
    "distributed.admin.tick.interval": "10s",
    "distributed.admin.system-monitor.interval": "10s",
}


def start_cluster(n_workers, threads=1, **options):
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=threads,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        **{"silence_logs": logging.CRITICAL} | options,
    )


@contextmanager
def thread_cluster(n_workers, threads=1):
    """Workers that talk over TCP but live in this process, so that they start at once."""
    # Silencing these would silence pytest's record of our own warnings too.
    options = {"processes": False, "protocol": "tcp", "silence_logs": False}
    options["memory_limit"] = None  # each would count all that earlier tests left in this process
    with dask.config.set(QUIET), start_cluster(n_workers, threads, **options) as cluster:
        yield cluster


def shard_counts(client):
    def count(dask_worker):
        host = dask_worker.extensions.get("krr_dask_shard")
        return 0 if host is None else len(host.tenants)

    return list(client.run(count).values())


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)


def at_steps(monkeypatch, actions):
    """Run actions[k]() once, before the k-th step that any fit takes."""
    from krr_dask.solver.loop import Solve

    original, taken = Solve.step, []

    def step(solve):
        taken.append(len(solve.shards))
        actions.pop(len(taken), lambda: None)()
        return original(solve)

    monkeypatch.setattr(Solve, "step", step)
    return taken


def crash(model, X, y, step):
    """Leaves the model's checkpoint from just before this step."""
    with dask.config.set(every_step), pytest.MonkeyPatch.context() as patch:
        at_steps(patch, {step: lambda: 1 / 0})
        with pytest.raises(ZeroDivisionError):
            model.fit(X, y)
