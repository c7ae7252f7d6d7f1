"""Clusters that grow, shrink and time out. Their workers are threads, which start at once."""

import argparse
import time
from contextlib import closing

import dask
import dask.array as da
import pytest
from distributed import Client, LocalCluster, secede

from clusters import at_steps, eventually, start_cluster, thread_cluster
from krr_dask import KRR, ASkotch
from krr_dask.cli import connection, main
from krr_dask.cluster import demand
from krr_dask.kernels import PreparedKernel
from krr_dask.shards.opening import open_shards
from oracle import check_model, make_data, tight

X, y = make_data()
EASY = {"alpha": 50.0, "tol": 1e-6}  # a few dozen steps
QUICKLY = {"interval": "50ms", "wait_count": 10}


@pytest.fixture
def empty():
    with thread_cluster(0, threads=2) as cluster:
        yield cluster


@pytest.fixture(autouse=True)
def watchful(configure):
    configure(poll_interval="50ms")


def fit(data=None):
    model = KRR(**tight(**EASY))
    check_model(model.fit(*data or (da.from_array(X, 100), y)), X, y)


def test_a_fit_starts_an_adaptive_cluster_keeps_it_and_lets_it_go(empty, monkeypatch, caplog):
    adaptive = empty.adapt(minimum=0, maximum=4, **QUICKLY)

    def outwait_the_cluster():
        time.sleep(0.7)
        assert empty.scheduler.workers_to_close(target=0) == []

    shard_count = at_steps(monkeypatch, {5: outwait_the_cluster})
    with Client(empty):
        fit()
        eventually(lambda: not empty.scheduler.workers)
    assert set(shard_count) == {1} and "Continuing" not in caplog.text
    assert [entry["status"] for _, entry in adaptive.log][-2:] == ["up", "down"]


def test_a_long_pass_grows_an_adaptive_cluster(empty, monkeypatch):
    # As if a pass took three times Dask's target duration.
    ask_to_share = demand.Demand.ask_to_share
    monkeypatch.setattr(demand.Demand, "ask_to_share", lambda self, _: ask_to_share(self, 15.0))
    # The cluster gets to see each shard's task on a thread, and must not grow for that.
    monkeypatch.setattr("krr_dask.shards.host.secede", lambda: (time.sleep(0.15), secede()))
    empty.adapt(minimum=1, maximum=8, **QUICKLY)
    eventually(lambda: empty.scheduler.running)

    def grown():
        eventually(lambda: len(empty.scheduler.running) == 3)
        time.sleep(max(0.2, 2 * (first_step[0] - began)))  # a fit spaces out its set-ups

    first_step, began = [], time.monotonic()
    shard_count = at_steps(monkeypatch, {1: lambda: first_step.append(time.monotonic()), 2: grown})
    with Client(empty):
        fit((X, y))
        eventually(lambda: len(empty.scheduler.workers) == 1)
    assert (shard_count[0], shard_count[-1], max(shard_count)) == (1, 3, 3)


def test_no_pass_is_long_enough_to_ask_for_more_than_64_workers(empty):
    with Client(empty) as client, closing(demand.Demand(client)) as asking:
        asking.ask_to_share(1e9)
        eventually(lambda: empty.scheduler.tasks)
        assert len(empty.scheduler.tasks) == 64


def test_the_shards_alone_keep_the_scheduler_from_idling(empty):
    empty.scale(2)
    with Client(empty) as client:
        client.wait_for_workers(2)
        with closing(open_shards(PreparedKernel.around("rbf", 1, X[0], X[0], X[0]), "numba")):
            eventually(lambda: all(w.long_running for w in empty.scheduler.workers.values()))
            assert [empty.scheduler.check_idle() for _ in range(3)] == [None] * 3
            assert client.gather(client.map(abs, [-1, -2])) == [1, 2]
        eventually(lambda: empty.scheduler.idle_since)


@pytest.mark.parametrize("how", ["retire_workers", "close_gracefully", "scale"])
def test_a_retirement_costs_no_step(empty, monkeypatch, configure, caplog, how):
    configure(snapshot_interval="1h")
    empty.scale(2)
    with Client(empty) as client:
        client.wait_for_workers(2)
        worker = empty.workers[1]

        def retire():
            if how == "retire_workers":
                client.retire_workers([worker.address])
            elif how == "close_gracefully":
                worker.loop.add_callback(worker.close_gracefully)
            else:
                empty.scale(1)
            eventually(lambda: worker.status.name == "closing")
            time.sleep(0.15)  # as if the step were long

        model, shard_count = KRR(**tight(**EASY)), at_steps(monkeypatch, {10: retire})
        check_model(model.fit(X, y), X, y)
        eventually(lambda: worker.status.name == "closed")
    assert shard_count == [2] * 10 + [1] * (model.n_iter_ - 10)
    assert model.history_[-1]["step"] == len(shard_count) and "Continuing" not in caplog.text


@pytest.mark.soak
def test_a_retiring_worker_does_not_wait_for_ever(empty, monkeypatch, caplog):
    empty.scale(2)

    def retire():
        worker = empty.workers[1]
        empty.scale(1)
        eventually(lambda: worker.status.name == "closed")

    at_steps(monkeypatch, {10: retire})
    with Client(empty) as client, dask.config.set({"krr-dask.retirement-wait": "50ms"}):
        client.wait_for_workers(2)
        fit()
    assert "Continuing from the last snapshot" in caplog.text


class TestAFitTooLargeForTheWorkersThatHaveJoined:
    X, y = make_data(targets=200)

    @pytest.fixture(autouse=True)
    def one_worker(self, empty):
        empty.scale(1)
        eventually(lambda: empty.scheduler.running)

    def fit(self, budget="4MB"):
        solver = ASkotch(150, "full", acceleration=None)
        with dask.config.set({"krr-dask.memory-budget": budget}):
            model = KRR(**tight(solver=solver, alpha=300.0, tol=1e-7)).fit(self.X, self.y)
        check_model(model, self.X, self.y)

    def test_asks_an_adaptive_cluster_for_more(self, empty, caplog):
        empty.adapt(minimum=1, maximum=8, **QUICKLY)
        with Client(empty):
            with pytest.raises(MemoryError):  # no number of workers would do
                self.fit("100kB")
            assert "Waiting" not in caplog.text
            self.fit()
        assert "Waiting for more workers" in caplog.text

    def test_when_the_rest_cannot_hold_the_fit_it_waits_for_the_lost_worker(
        self, empty, monkeypatch, caplog
    ):
        def lose_one():
            worker = empty.workers[1]
            empty.scale(1)
            eventually(lambda: worker.status.name == "closed")

        hasty = {"krr-dask.retirement-wait": 0, "distributed.comm.timeouts.connect": "1s"}
        with dask.config.set(hasty), Client(empty) as client:
            empty.scale(2)
            client.wait_for_workers(2)
            monkeypatch.setattr(demand.Demand, "ask", lambda _, n: n == 2 and empty.scale(2))
            shard_count = at_steps(monkeypatch, {5: lose_one})
            self.fit()
        assert "Waiting for more workers" in caplog.text and set(shard_count) == {2}

    def test_large_data_is_refused_unread_only_if_no_more_can_come(self, empty, configure):
        def read(block):
            raise EOFError("X was read")

        rows = da.zeros((2**21, 65), chunks=(2**15, 65))  # over a gigabyte
        data = rows.map_blocks(read, meta=rows._meta), rows[:, 0]
        model = KRR(**tight(solver=ASkotch(150, "full", acceleration=None)))
        configure(memory_budget="100MB")
        with Client(empty):
            with pytest.raises(MemoryError, match="Add workers"):
                model.fit(*data)
            empty.adapt(minimum=1, maximum=8, **QUICKLY)
            with pytest.raises(EOFError, match="X was read"):
                model.fit(*data)

    def test_waits_while_workers_are_new(self, empty, monkeypatch):
        monkeypatch.setattr(demand, "_age", lambda: 0.0)
        monkeypatch.setattr(demand.Demand, "ask", lambda _, n: n == 2 and empty.scale(2))
        with Client(empty.scheduler_address):
            self.fit()

    @pytest.mark.parametrize("knows_the_cluster", [True, False])
    def test_is_refused_if_no_more_can_come(self, empty, monkeypatch, caplog, knows_the_cluster):
        monkeypatch.setattr(demand, "_age", lambda: 0.0 if knows_the_cluster else 3600.0)
        address = empty if knows_the_cluster else empty.scheduler_address
        with Client(address), pytest.raises(MemoryError, match="Add workers"):
            self.fit()
        assert "Waiting" not in caplog.text


def test_a_job_waits_for_its_workers_and_keeps_them(empty):
    empty.adapt(minimum=0, maximum=8, **QUICKLY)
    with connection.connect(empty.scheduler_address, min_workers=3) as client:
        assert len(client.nthreads()) == 3
        eventually(lambda: empty.scheduler.adaptive_target() == 3)
    eventually(lambda: not empty.scheduler.workers)


def test_a_cluster_that_is_slow_to_close_fails_no_finished_command(monkeypatch):
    def close_too_slowly(cluster, *_):
        cluster.close()
        raise TimeoutError

    options = {"n_workers": 1, "processes": False, "protocol": "tcp", "silence_logs": False}
    monkeypatch.setattr(connection, "local_cluster", lambda *_, **__: start_cluster(**options))
    monkeypatch.setattr(LocalCluster, "__exit__", close_too_slowly)
    assert main(["doctor", "--workers", "1"]) == 0


def test_waiting_for_workers_has_an_end(empty, capsys):
    empty.scale(1)
    eventually(lambda: empty.scheduler.running)
    with dask.config.set({"krr-dask.worker-wait": "0.1s"}):
        assert main(["doctor", "--scheduler", empty.scheduler_address, "--min-workers", "2"]) == 1
    assert "fewer than 2 workers for 0.1 s" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--min-workers 2", "needs a cluster"),
        ("--min-workers 0 --workers 1", "at least 1"),
        ("--min-workers 3 --workers 2", "starts only 2"),
    ],
)
def test_a_wait_that_could_never_end_is_refused(flags, complaint, capsys):
    assert main(["doctor", *flags.split()]) == 1
    assert complaint in capsys.readouterr().err


def test_flags_override_a_jobs_cluster(monkeypatch):
    parser, job = argparse.ArgumentParser(), {"scheduler": "there", "min_workers": 8}
    connection.add_arguments(parser)
    monkeypatch.setattr(connection, "connect", dict)
    asked = [
        connection.connect_as_asked(parser.parse_args(flags.split()), job)
        for flags in ("", "--min-workers 2", "--workers 1")
    ]
    assert asked == [
        job,
        job | {"min_workers": 2},
        {"scheduler": None, "workers": 1, "cuda": False},
    ]
