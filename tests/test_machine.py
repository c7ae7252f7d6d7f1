"""The cores and the memory that workers may use, under containers and batch jobs."""

import pytest

from krr_dask.cluster import machine
from krr_dask.cluster.machine import Cores, share_cores
from krr_dask.shards.capacity import Capacity, share_memory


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
def test_the_limit_of_a_parent_cgroup_counts(tmp_path, monkeypatch, membership, job, limit, stat):
    (tmp_path / job / "step").mkdir(parents=True)
    files = {"own": membership, f"{job}/{limit}": "1000", f"{job}/memory.stat": stat}
    for name, text in (files | {f"{job}/step/{limit}": "max"}).items():
        (tmp_path / name.lstrip("/")).write_text(text + "\n")
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    assert machine.free_memory() == (600, str(tmp_path / job))


def test_workers_under_one_limit_share_it():
    workers = [
        Capacity("w", "a", "cpu", "numba", 1, 900, 1.0, None, group, own)
        for group, own in [("job 1", 800), ("job 1", 100), ("job 1", None), ("job 2", 800)]
    ]
    assert [worker.budget for worker in share_memory(workers)] == [300, 100, 300, 800]
