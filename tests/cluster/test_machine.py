"""The cores and the memory that workers may use, under containers and batch jobs."""

import dask.array as da
import pytest
from distributed import Client

from clusters import start_cluster
from krr_dask import KRR
from krr_dask.cluster import machine
from krr_dask.cluster.client import local_threads, map_tasks, one_on_each_worker
from krr_dask.cluster.machine import Cores, share_cores
from krr_dask.engines.threads import available_cores
from krr_dask.shards.capacity import Capacity, share_memory
from oracle import make_data


def pinned(first, count, usable=None):
    return Cores(frozenset(range(first, first + count)), usable or count)


@pytest.mark.parametrize(
    ("hosts", "threads", "cores", "expected"),
    [
        ("abbcc", [8, 8, 8, 2, 2], [pinned(0, 8)] * 5, [8, 4, 4, 2, 2]),
        ("aaaa", [8] * 4, [pinned(8 * k, 8) for k in range(4)], [8] * 4),
        ("aaaa", [8] * 4, [pinned(8 * (k // 2), 8) for k in range(4)], [4] * 4),
        ("aa", [8, 8], [pinned(0, 64, usable=4)] * 2, [2, 2]),
    ],
    ids=["shared hosts", "own cores", "two to a socket", "a quota"],
)
def test_workers_use_their_threads_without_oversubscribing_cores(hosts, threads, cores, expected):
    assert share_cores(hosts, threads, cores) == expected


@pytest.mark.parametrize(
    ("hosts", "threads", "cores", "expected"),
    [
        ("abb", [1] * 3, [pinned(0, 16)] * 3, [16, 8, 8]),
        ("aaa", [1] * 3, [pinned(0, 32, 64), pinned(0, 32, 64), pinned(32, 32, 64)], [16, 16, 32]),
        ("aa", [1, 1], [pinned(0, 32, usable=8), pinned(32, 32, usable=8)], [4, 4]),
        ("ab", [4, 64], [pinned(0, 32, 64)] * 2, [4, 32]),
        ("aaa", [1] * 3, [pinned(0, 2)] * 3, [1] * 3),
    ],
    ids=["shared hosts", "pinned to sockets", "a quota", "threads were chosen", "few cores"],
)
def test_a_gpu_worker_gets_its_share_of_the_cores(hosts, threads, cores, expected):
    assert share_cores(hosts, threads, [own._replace(has_gpu=True) for own in cores]) == expected


@pytest.mark.skipif(available_cores() < 2, reason="needs a core to spare")
def test_a_gpu_worker_with_one_thread_uses_the_hosts_cores_until_it_must_share_them(caplog):
    def meet(number):
        """Returns only if another item runs at the same time."""
        import builtins
        import threading

        vars(builtins).setdefault("meeting", threading.Barrier(2, timeout=60)).wait()
        return number, local_threads()

    def threads_of_a_cell():
        cells = one_on_each_worker(lambda _: local_threads(), lambda *_: None, 2, "test")
        return {threads for _, threads in cells}

    cores, gpu = available_cores(), {"CUDA_VISIBLE_DEVICES": "0"}
    with start_cluster(1, env=gpu) as cluster, Client(cluster) as client:
        assert map_tasks(meet, range(2), "test", here=False) == [(0, cores), (1, cores)]
        with caplog.at_level("INFO", "krr_dask"):
            KRR("rbf", engine="numba").fit(*make_data(50))
        assert f"{cores} threads" in caplog.text
        cluster.scale(2)
        client.wait_for_workers(2)
        assert threads_of_a_cell() == {cores // 2}


def test_a_gpu_worker_that_only_predicts_gets_its_cores_too():
    X, y = make_data(50)
    model = KRR("rbf", engine="numba").fit(X, y)
    with start_cluster(1, env={"CUDA_VISIBLE_DEVICES": "0"}) as cluster, Client(cluster) as client:
        model.predict(da.from_array(X)).compute()
        assert client.submit(local_threads).result() == available_cores()


def test_a_cpu_worker_keeps_the_threads_that_it_was_given():
    with start_cluster(1, env={"CUDA_VISIBLE_DEVICES": ""}) as cluster, Client(cluster):
        assert map_tasks(lambda _: local_threads(), range(2), "test", here=False) == [1, 1]


@pytest.mark.parametrize(
    ("membership", "job", "limit", "stat"),
    [
        ("0::/slurm/job/step/task", "slurm/job", "memory.max", "anon 300\nfile 500\nshmem 100"),
        ("0::/slurm/job/step", "slurm/job", "memory.high", "anon 400"),
        ("0::/elsewhere", "", "memory.max", "anon 400"),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job/step",
            "memory/slurm/job",
            "memory.limit_in_bytes",
            "rss 1\ntotal_rss 400\ntotal_cache 500",
        ),
    ],
)
def test_the_limit_of_a_parent_cgroup_counts(tmp_path, membership, job, limit, stat):
    (tmp_path / job / "step").mkdir(parents=True)
    files = {"own": membership, f"{job}/{limit}": "1000", f"{job}/memory.stat": stat}
    for name, text in (files | {f"{job}/step/{limit}": "max"}).items():
        (tmp_path / name.lstrip("/")).write_text(text + "\n")
    assert machine.free_memory(tmp_path / "own", tmp_path) == (600, str(tmp_path / job))


def test_workers_under_one_limit_share_it():
    workers = [
        Capacity("w", "a", "cpu", "numba", 1, 900, 1.0, None, group, own)
        for group, own in [("job 1", 800), ("job 1", 100), ("job 1", None), ("job 2", 800)]
    ]
    assert [worker.budget for worker in share_memory(workers)] == [300, 100, 300, 800]
