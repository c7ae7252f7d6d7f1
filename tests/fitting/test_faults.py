"""Workers that die, retire and join in the middle of a fit."""

import gc
import os
import signal
import time

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client

from clusters import at_steps, eventually, shard_counts, start_cluster
from krr_dask import KRR, ASkotch
from krr_dask.shards.group import ShardLost
from oracle import check_model, make_data, tight, to_zarr

X, y = make_data()


@pytest.fixture(scope="module")
def own_client():
    # Or Dask gives up on a worker that is dead again 15 s after an earlier death.
    patient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    with patient, start_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def client(own_client, configure):
    configure(snapshot_interval=0, poll_interval="100ms")
    own_client.cluster.scale(2)
    eventually(lambda: len(own_client.nthreads()) == 2)
    with own_client.as_current():
        yield own_client


def kill(client, count):
    for pid in list(client.run(os.getpid).values())[:count]:
        os.kill(pid, signal.SIGKILL)


@pytest.mark.parametrize(
    ("count", "persisted"),
    [
        pytest.param(1, False, marks=pytest.mark.soak),
        pytest.param(2, False, marks=pytest.mark.soak),
        (1, True),
    ],
)
def test_killed_workers(client, tmp_path, monkeypatch, caplog, count, persisted):
    data = to_zarr(tmp_path, X, y)
    caplog.set_level("WARNING", "krr_dask")
    at_steps(monkeypatch, {40: lambda: kill(client, count)})
    model = KRR(**tight()).fit(*(dask.persist(*data) if persisted else data))
    assert "Continuing from the last snapshot" in caplog.text
    assert all(entry["residual"] < 1e-2 for entry in model.history_ if entry["step"] > 40)
    check_model(model, X, y)


@pytest.mark.parametrize("rank", ["full", pytest.param(40, marks=pytest.mark.soak)])
def test_a_disturbed_fit_retraces_the_undisturbed_one(client, monkeypatch, rank):
    def lose():
        raise ShardLost("it went")

    model = KRR(**tight(solver=ASkotch(100, rank), tol=1e-3, precision="float64"))
    undisturbed = model.fit(X, y).dual_coef_
    taken = at_steps(monkeypatch, {11: lose, 19: lose})
    np.testing.assert_allclose(model.fit(X, y).dual_coef_, undisturbed, rtol=0, atol=1e-9)
    assert len(taken) > 25


@pytest.mark.soak
def test_a_retired_worker_and_one_that_joins(client, monkeypatch, caplog):
    caplog.set_level("WARNING", "krr_dask")

    def retire():
        client.cluster.scale(1)
        eventually(lambda: len(client.cluster.scheduler.running) == 1)

    def join():
        client.cluster.scale(2)
        client.wait_for_workers(2)

    shard_count = at_steps(monkeypatch, {10: retire, 20: join})
    model = KRR(**tight(60, max_passes=300)).fit(da.from_array(X, 100), y)
    assert [shard_count[k] for k in (5, 15, -1)] == [2, 1, 2] and "Continuing" not in caplog.text
    check_model(model, X, y)
    assert shard_counts(client) == [0, 0]


def test_losses_without_progress_end_in_an_error(monkeypatch):
    def lose():
        raise ShardLost("it went")

    monkeypatch.setattr(time, "sleep", lambda seconds: None)  # the pauses between tries
    at_steps(monkeypatch, dict.fromkeys(range(1, 99), lose))
    with pytest.raises(RuntimeError, match="lost 9 times"):
        KRR(**tight()).fit(X, y)


def test_with_no_workers_left_it_waits_then_fails_with_its_work_kept(client, tmp_path, monkeypatch):
    def retire_all():
        client.cluster.scale(0)
        eventually(lambda: not client.cluster.scheduler.running)

    at_steps(monkeypatch, {30: retire_all})
    model = KRR(**tight(checkpoint=tmp_path))
    with dask.config.set({"krr-dask.worker-wait": "1s"}):
        for _ in ("in the solve", "in the survey"):
            with pytest.raises(RuntimeError, match="no workers for 1 s"):
                model.fit(da.from_array(X, 100), y)
    assert list(tmp_path.iterdir())


def test_a_fit_starts_a_worker_from_none_and_outlives_an_idle_timeout(own_client, monkeypatch):
    cluster, scheduler = own_client.cluster, own_client.cluster.scheduler
    gc.collect()  # an array that an earlier test persisted would keep the last worker
    cluster.scale(0)
    eventually(lambda: not cluster.workers)
    adaptive = cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=10)

    def outwait_both():
        scheduler.idle_timeout = 0.1
        time.sleep(1.5)
        scheduler.idle_timeout = None

    shard_count = at_steps(monkeypatch, {5: outwait_both})
    try:
        with own_client.as_current():
            model = KRR(**tight(alpha=5.0, tol=1e-7)).fit(X, y)
        eventually(lambda: not scheduler.workers)
    finally:
        adaptive.stop()
    assert set(shard_count) == {1} and len(shard_count) == model.n_iter_ > 5
    check_model(model, X, y)
