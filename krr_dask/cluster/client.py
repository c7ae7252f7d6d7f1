"""The current Dask client and worker, and plain tasks that never wait for ever."""

from __future__ import annotations

import math
import sys
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from threading import Thread, current_thread
from typing import TYPE_CHECKING, Any, TypeVar

from krr_dask import config
from krr_dask.arrays import Lazy
from krr_dask.cluster.demand import Demand
from krr_dask.cluster.gpu_threads import grant_threads, worker_threads
from krr_dask.engines.threads import available_cores, in_pool, map_each, pool_size

if TYPE_CHECKING:
    from distributed import Client, Future, Worker

T = TypeVar("T")
R = TypeVar("R")
TASKS_PER_WORKER = 16


def task_worker() -> Worker | None:
    """The worker whose task is running on this thread, or None."""
    if "distributed" not in sys.modules:
        return None
    from distributed import get_worker

    try:
        return get_worker()
    except ValueError:
        return None


def current_client() -> Client | None:
    """The client of this program or task, or None. Never pays for importing `distributed`."""
    if "distributed" not in sys.modules:
        return None
    from distributed import get_client

    try:
        client = get_client()
    except ValueError:
        return None
    if client.asynchronous:
        raise RuntimeError("krr-dask needs a synchronous Client; this one is asynchronous.")
    return client


_seceded: set[Thread] = set()


@contextmanager
def off_task_slot() -> Iterator[None]:
    """Inside a task, give its slot back while we wait for other tasks."""
    if task_worker() is None:
        yield
        return
    from distributed import worker_client

    if current_thread() in _seceded:
        yield
        return
    _seceded.add(current_thread())
    try:
        with worker_client():
            yield
    finally:
        _seceded.discard(current_thread())


def local_threads() -> int:
    """The threads that a product on this thread may use."""
    if in_pool():
        return pool_size()
    if (worker := task_worker()) is None:
        return available_cores()
    return worker_threads(worker)


def end_if_cancelled() -> None:
    """For a long task to call. One whose driver has died would hold up the next driver's."""
    if (worker := task_worker()) is not None:
        from distributed import Reschedule

        from krr_dask.internals.distributed import is_task_cancelled

        if is_task_cancelled(worker):
            raise Reschedule  # which is no error, even if the task is wanted again by now


def live_workers(client: Client, at_least: int = 1) -> dict[str, int]:
    """The address and thread count of each worker. Asks for those missing, and waits for them."""
    from krr_dask.internals.distributed import staying_workers

    patience = config.seconds("worker-wait")
    deadline = time.monotonic() + patience
    with closing(Demand(client)) as demand:
        while True:
            if client.status != "running":
                raise RuntimeError("The Dask client has closed, or has lost its scheduler.")
            workers: dict[str, int] = client.sync(staying_workers, client)
            if len(workers) >= at_least:
                return workers
            if time.monotonic() > deadline:
                had = f"fewer than {at_least}" if workers else "no"
                raise RuntimeError(
                    f"The cluster has had {had} workers for {patience:g} s. Start some, or wait "
                    "longer with the Dask setting krr-dask.worker-wait."
                )
            demand.ask(at_least)
            time.sleep(config.seconds("poll-interval") / 5)


@contextmanager
def keeping_workers(client: Client, count: int) -> Iterator[None]:
    """Wait for `count` workers, and keep an adaptive cluster from shrinking below that."""
    with closing(Demand(client)) as demand:
        demand.ask(count)
        live_workers(client, count)
        demand.ask(count)  # now that we know how many threads a worker has
        yield


@contextmanager
def looking_busy() -> Iterator[None]:
    """Keep the cluster, if there is one, from looking idle while the driver works alone."""
    with off_task_slot(), closing(Demand(current_client())) as demand:
        demand.ask(1)
        yield


def wait_for(client: Client, futures: Sequence[Future[T]]) -> None:
    """Wait until all have finished. Raise the first error, or when no worker is left."""
    from distributed import wait

    pending = list(futures)
    while pending:
        try:
            wait(pending, timeout=config.seconds("poll-interval"))
        except TimeoutError:
            live_workers(client)
        for future in pending:
            if future.status in ("error", "cancelled"):
                future.result()
        pending = [future for future in pending if future.status != "finished"]


def gather(client: Client, futures: Sequence[Future[T]]) -> list[T]:
    """The futures' results, under the rules of `wait_for`. The futures are then spent."""
    try:
        wait_for(client, futures)
        return list(client.gather(list(futures)))
    except BaseException:
        if client.status == "running":
            client.cancel(list(futures))
        raise
    finally:
        # Left to the garbage collector, their results would keep an adaptive cluster's last worker.
        for future in futures:
            future.release()


def compute(collection: Lazy) -> Any:
    """A Dask collection's value, under the rules of `wait_for`."""
    with off_task_slot():
        client = current_client()
        if client is None:
            return collection.compute()
        return gather(client, [client.compute(collection)])[0]


def one_on_each_worker(
    job: Callable[[T], R], item_of: Callable[[int, int], T], count: int, name: str
) -> Iterator[tuple[int, R]]:
    """`job` of `count` items, as each finishes, for jobs that take all of a worker's threads.

    `item_of(number, n_workers)` is asked just before the item is sent. With no client, the jobs run
    here in turn.
    """
    if (client := current_client()) is None:
        yield from ((number, job(item_of(number, 1))) for number in range(count))
        return
    from distributed import wait

    waiting = deque(range(count))
    running: dict[Future[R], tuple[int, str]] = {}  # each one's number and worker
    try:
        while waiting or running:
            workers = live_workers(client)
            grant_threads(client, workers)
            idle = sorted(workers.keys() - {address for _, address in running.values()})
            for address in idle[: min(len(waiting), max(0, len(workers) - len(running)))]:
                number = waiting.popleft()
                work = partial(job, item_of(number, len(workers)))
                key = f"krr-{name}-{uuid.uuid4().hex}"
                future = client.submit(work, key=key, workers=[address], allow_other_workers=True)
                running[future] = number, address
            with suppress(TimeoutError):
                wait(list(running), config.seconds("poll-interval"), "FIRST_COMPLETED")
            for future in [future for future in running if future.done()]:
                yield running.pop(future)[0], gather(client, [future])[0]
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


def _map(job: Callable[[T], R], items: Sequence[T], side_by_side: bool) -> list[R]:
    if side_by_side:
        return map_each(job, items, local_threads())
    return [job(item) for item in items]


def map_tasks(job: Callable[[T], R], items: Sequence[T], name: str, *, here: bool) -> list[R]:
    """`job` of each item: as tasks if there is a client and not `here`, else on threads."""
    client = None if here else current_client()
    if client is None:
        return map_each(job, items, available_cores())
    with off_task_slot():
        workers = live_workers(client)
        threads = grant_threads(client, workers)
        # A worker that runs fewer tasks at once than it has threads must fill them from one task.
        lanes = max(1, *(threads[address] // slots for address, slots in workers.items()))
        n_each = math.ceil(len(items) / len(workers))
        size = min(n_each, lanes * math.ceil(n_each / (lanes * TASKS_PER_WORKER)))
        tasks = [
            partial(_map, job, items[i : i + size], lanes > 1) for i in range(0, len(items), size)
        ]
        futures = [client.submit(task, key=f"krr-{name}-{uuid.uuid4().hex}") for task in tasks]
        return [result for group in gather(client, futures) for result in group]
