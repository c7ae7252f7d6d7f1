"""Telling the scheduler how many workers we could use, so that an adaptive cluster starts them.

Dask sizes a cluster by the tasks that wait for a thread. A fit has no such tasks, so we submit
some that no worker can run: one for each thread that we want. They also keep the scheduler from
taking itself for idle.
"""

from __future__ import annotations

import math
import threading
import time
import uuid
from typing import TYPE_CHECKING

import psutil

if TYPE_CHECKING:
    from distributed import Client, Future

WANTED = "krr-dask-wanted"  # names the tasks, and a resource that no worker has
MAX_WANTED = 64  # workers that a fit asks for to go faster
JOINING_SECONDS = 30.0  # a worker younger than this may have others behind it

_lock = threading.Lock()
_wishes: dict[str, dict[Demand, int]] = {}  # by client
_tasks: dict[str, list[Future[int]]] = {}


class Demand:
    """A standing request for workers. Of one client's requests, the largest counts."""

    def __init__(self, client: Client | None) -> None:
        self._client = client

    def ask(self, n_workers: int) -> None:
        """Want this many workers in all, until the next call."""
        client = self._client
        if client is None:
            return
        with _lock:
            wishes = _wishes.setdefault(client.id, {})
            wishes[self] = n_workers
            if not n_workers:
                del wishes[self]
            if wishes and client.status == "running":
                _submit(client, max(wishes.values()))
            elif not wishes:
                del _wishes[client.id]
                _tasks.pop(client.id, None)

    def ask_to_share(self, seconds: float) -> None:
        """Want enough workers to do in Dask's target duration what takes one `seconds`."""
        if self._client is not None:
            from krr_dask.internals.distributed import target_duration

            self.ask(min(math.ceil(seconds / target_duration(self._client)), MAX_WANTED))

    def close(self) -> None:
        self.ask(0)


def _submit(client: Client, n_workers: int) -> None:
    from krr_dask.internals.distributed import expect_duration, target_duration

    threads = list(client.nthreads().values()) or [1]  # with no workers, a task stands for one
    count = n_workers * sum(threads) // len(threads)
    tasks = _tasks.setdefault(client.id, [])
    del tasks[count:]
    if missing := count - len(tasks):
        # Half a task less in all, so that a brief real task does not round up to another worker.
        expect_duration(client, WANTED, (1 - 0.5 / count) * target_duration(client))
        name = f"{WANTED}-{uuid.uuid4().hex}"
        keys = [(name, index) for index in range(missing)]
        tasks += client.map(int, range(missing), key=keys, resources={WANTED: 1})


def _age() -> float:
    return float(time.time() - psutil.Process().create_time())


def more_may_join(client: Client) -> bool:
    """Whether workers are on their way, or would come if we asked."""
    from krr_dask.internals.distributed import max_workers

    if (most := max_workers(client)) is not None:
        return most > len(client.nthreads())
    ages = client.run(_age, on_error="ignore").values()
    return bool(min(ages, default=0) < JOINING_SECONDS)
