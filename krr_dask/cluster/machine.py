"""The memory and the cores that a process may use, when a container or a batch job limits them."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from krr_dask.engines import sees_gpu
from krr_dask.engines.threads import available_cores

MEMBERSHIP = Path("/proc/self/cgroup")
CGROUPS = Path("/sys/fs/cgroup")
LIMITS = "memory.max", "memory.high", "memory.limit_in_bytes"
# What counts against a limit and can't be reclaimed, in versions 2 and 1 of cgroups.
USED = "anon", "shmem", "total_rss", "total_shmem"


def _memory_groups(membership: Path, cgroups: Path) -> Iterator[Path]:
    """Our control groups and all their parents. SLURM sets a job's limit on a parent."""
    lines = ["0::/", "0:memory:/"]  # a container may see its own group as the root
    with suppress(OSError):
        lines += membership.read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers or "memory" in controllers.split(","):
            path = Path(group.lstrip("/"))
            yield from (cgroups / controllers / each for each in (path, *path.parents))


def _used(group: Path) -> int:
    try:
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
    except OSError:
        return int(psutil.Process().memory_info().rss)
    names = USED[:2] if "anon" in counts else USED[2:]
    return sum(int(counts.get(name, 0)) for name in names)


class FreeMemory(NamedTuple):
    """The bytes that this process could still take, and the control group that says so, if any."""

    n_bytes: int
    group: str


def free_memory(membership: Path = MEMBERSHIP, cgroups: Path = CGROUPS) -> FreeMemory:
    rooms = [FreeMemory(int(psutil.virtual_memory().available), "")]
    for group in set(_memory_groups(membership, cgroups)):
        for name in LIMITS:
            with suppress(OSError, ValueError):  # no such file, or "max"
                limit = int((group / name).read_text())
                rooms.append(FreeMemory(max(0, limit - _used(group)), str(group)))
    return min(rooms)


class Cores(NamedTuple):
    """The cores that a process may run on, and how many its quota lets it keep busy."""

    numbers: frozenset[int]
    quota: int
    has_gpu: bool = False

    @property
    def usable(self) -> int:
        return min(self.quota, len(self.numbers))

    def competes_with(self, other: "Cores") -> bool:
        """On one host. A container's quota is spent by all its processes, wherever they run."""
        return self.quota < len(self.numbers) or bool(self.numbers & other.numbers)


def own_cores() -> Cores:
    """As they are now: dask-cuda pins a worker to the cores near its GPU after it has started."""
    has_affinity = hasattr(os, "sched_getaffinity")
    numbers = os.sched_getaffinity(0) if has_affinity else range(os.cpu_count() or 1)
    return Cores(frozenset(numbers), available_cores(), sees_gpu())


def _wanted_threads(dask_threads: int, cores: Cores) -> int:
    if not cores.has_gpu:
        return dask_threads
    if dask_threads == 1:  # dask-cuda's way to keep tasks off each other's card, not off the cores
        return cores.usable
    return min(dask_threads, cores.usable)


def share_cores(hosts: Sequence[str], threads: Sequence[int], cores: Sequence[Cores]) -> list[int]:
    """Each worker's thread count, cut where several would oversubscribe the same cores."""
    workers = list(zip(hosts, map(_wanted_threads, threads, cores), cores, strict=True))

    def share(host: str, wanted: int, ours: Cores) -> int:
        rivals = [n for h, n, theirs in workers if h == host and ours.competes_with(theirs)]
        if len(rivals) == 1:
            return wanted
        return max(1, min(wanted, wanted * ours.usable // sum(rivals)))

    return [share(*worker) for worker in workers]
