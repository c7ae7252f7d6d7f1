"""What each worker can do: its device, its memory budget and its measured speed."""

from __future__ import annotations

import socket
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import psutil

from krr_dask import config
from krr_dask.cluster.machine import free_memory
from krr_dask.engines import dense_engine, gpu_trouble
from krr_dask.kernels import PreparedKernel
from krr_dask.shards.group import ShardGroup
from krr_dask.shards.shard import Shard
from krr_dask.sparse_rows import Rows

# Dask pauses a worker at 80% of its limit. The rest is for reading and for temporaries.
HOST_SHARE = 0.6
DEVICE_SHARE = 0.7
PROBE_SECONDS = 0.02
GPU_PROBE_SECONDS = 0.05


@dataclass(frozen=True)
class Capacity:
    """What one worker, or this process, can give to a fit."""

    name: str
    host: str
    device: str
    engine: str
    threads: int
    budget: int  # bytes
    rate: float  # kernel entries a second
    gpu_trouble: str | None = None
    shared_memory: str | None = None  # names the memory, if other workers may count it too
    worker_limit: int | None = None  # what Dask's limit on the worker leaves
    notice: str | None = None  # the engine's
    cpu: Capacity | None = None  # with Numba in place of another engine, if that was measured
    host_budget: int | None = None  # bytes of the host's memory, where `budget` is a GPU's

    @property
    def host_room(self) -> int:
        """Bytes for what stays on the host while the worker computes."""
        return self.budget if self.host_budget is None else min(self.budget, self.host_budget)

    @property
    def on_cpu(self) -> Capacity:
        return self.cpu or self


def free_host_memory() -> int:
    """Bytes that this process could still take, within the limits of its container or job."""
    return free_memory().n_bytes


class _Budget(NamedTuple):
    """What we may use of a memory that other workers may count too."""

    n_bytes: int
    shared_memory: str
    worker_limit: int | None
    on_host: int | None = None  # if the memory is a GPU's


def _budget(shard: Shard, name: str, is_remote: bool) -> _Budget:
    host = socket.gethostname()
    engine = shard.engine
    free = free_memory()
    on_host = int(HOST_SHARE * free.n_bytes)
    limit = _worker_limit(name) if is_remote else None
    if (on_device := engine.free_device_memory()) is None:
        return _Budget(on_host, f"{host} {free.group}", limit)
    on_host = on_host if limit is None else min(on_host, limit)
    return _Budget(int(DEVICE_SHARE * on_device), f"{host} {engine.device_id()}", None, on_host)


def _worker_limit(address: str) -> int | None:
    from krr_dask.internals.distributed import memory_limit

    if not (limit := memory_limit(address)):
        return None
    return int(max(0, HOST_SHARE * limit - psutil.Process().memory_info().rss))


def _made_up_rows(kernel: PreparedKernel) -> Rows:
    points = np.random.default_rng(0).normal(size=(256, kernel.n_features))
    return kernel.centre + points * kernel.lengths / np.sqrt(kernel.n_features)


def _measure_rate(shard: Shard, n_rows: int, n_targets: int, precision: str) -> float:
    """Time a product on made-up rows, growing it until the clock can be trusted."""
    engine, kernel = shard.engine, shard.kernel
    points = _made_up_rows(kernel) if kernel.sparse_sample is None else kernel.sparse_sample
    block = engine.asarray(points)
    V = engine.zeros((len(points), n_targets)) + 1
    max_rows = min(n_rows, 2**23 // max(kernel.row_width, n_targets))
    if engine.device == "cpu":
        enough = PROBE_SECONDS
        widest = 0
    else:  # it needs a far larger product to outlast the cost of starting it
        enough = GPU_PROBE_SECONDS
        widest = min(n_rows, 2**16)

    def seconds() -> float:
        start = time.perf_counter()
        engine.to_host(engine.product(kernel, rows, block, V, precision)[:1])
        return time.perf_counter() - start

    rows = block
    seconds()  # compiles
    while True:
        is_largest = len(rows) >= max_rows and len(block) >= widest
        if (elapsed := seconds()) >= enough or is_largest:
            elapsed = min(elapsed, seconds())  # a new shape may have compiled too
        if elapsed >= enough or is_largest:
            return len(rows) * len(block) / elapsed
        if len(rows) < max_rows:
            rows = engine.concatenate([rows] * 2)
        else:
            block, V = (engine.concatenate([each] * 2) for each in (block, V))


def _describe(
    shard: Shard, name: str, is_remote: bool, n_rows: int, n_targets: int, precision: str
) -> Capacity:
    engine = shard.engine
    rate = _measure_rate(shard, n_rows, n_targets, precision)
    budget = _budget(shard, name, is_remote)
    trouble = gpu_trouble() if engine.device == "cpu" and shard.wants_gpu else None
    return Capacity(
        name=name,
        host=socket.gethostname(),
        device=engine.device,
        engine=engine.name,
        threads=engine.threads,
        budget=budget.n_bytes,
        rate=rate,
        gpu_trouble=trouble,
        shared_memory=budget.shared_memory,
        worker_limit=budget.worker_limit,
        notice=engine.notice,
        host_budget=budget.on_host,
    )


def _describe_cpu(shard: Shard, *job: Any) -> Capacity:
    with closing(Shard(shard.kernel, "numba", shard.engine.threads)) as on_cpu:
        return _describe(on_cpu, *job)


def move_to_cpu(shard: Shard) -> None:
    """Make a shard that has no rows yet the one that `Capacity.on_cpu` describes."""
    shard.engine = dense_engine("numba", shard.engine.threads)


def _warn_once(workers: list[Capacity], is_remote: bool) -> None:
    """Once for each thing that is wrong, however many workers have it."""
    names = defaultdict(list)
    for worker in workers:
        if worker.gpu_trouble:
            advice = "Pass engine='numba' to choose the CPU and silence this."
            text = f" sees a GPU but will use its CPU: {worker.gpu_trouble} {advice}"
            names[text].append(worker.name)
        elif worker.notice and is_remote:  # in this process, the engine has warned
            names[f": {worker.notice}"].append(worker.name)
    for text, (first, *others) in names.items():
        alike = f", like {len(others)} more," if others else ""
        warnings.warn(first + alike + text, RuntimeWarning, stacklevel=3)


def describe_workers(
    shards: ShardGroup, n_rows: int, n_targets: int, precision: str, *, with_cpus: bool = False
) -> list[Capacity]:
    """Ask every worker, and warn of any that sees a GPU and will not use it."""
    job = (shards.can_be_lost, n_rows, n_targets, precision)

    def ask(describe: Callable[..., Capacity]) -> list[Capacity]:
        workers = shards.run({i: (describe, name, *job) for i, name in enumerate(shards.names)})
        if (budget := config.memory_budget()) is not None:
            return [replace(worker, budget=budget) for worker in workers]
        return share_memory(workers)

    workers = ask(_describe)
    _warn_once(workers, shards.can_be_lost)
    if not with_cpus or all(worker.engine == "numba" for worker in workers):
        return workers
    cpus = ask(_describe_cpu)
    return [replace(worker, cpu=cpu) for worker, cpu in zip(workers, cpus, strict=True)]


def share_memory(workers: list[Capacity]) -> list[Capacity]:
    """Divide each memory among the workers that counted it, within their own limits."""
    sharing = Counter(worker.shared_memory for worker in workers)
    shares = [w.budget // sharing[w.shared_memory] for w in workers]
    return [
        replace(w, budget=share if w.worker_limit is None else min(share, w.worker_limit))
        for w, share in zip(workers, shares, strict=True)
    ]
