"""The insides of Dask's workers and of its connections. Import it lazily: it loads distributed."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

import dask
from dask.typing import Key
from dask.utils import parse_timedelta
from distributed import Adaptive, Client, Scheduler, SpecCluster, Worker
from distributed.comm import connect
from distributed.core import Status, clean_exception, error_message
from distributed.scheduler import TaskPrefix
from distributed.utils import sync
from distributed.utils_comm import gather_from_workers

__all__ = ["error_message"]

Message = dict[str, Any]


def thread_count(worker: Worker) -> int:
    return int(worker.state.nthreads)


def is_up(worker: Worker) -> bool:
    return worker.status not in (Status.closing, Status.closed, Status.failed)


def memory_limit(address: str) -> int | None:
    """Of the worker at this address, which runs in this process."""
    limits = (w.memory_manager.memory_limit for w in Worker._instances if w.address == address)
    return next(limits, None)


def fetch_from_peers(key: Key) -> dict[Key, object]:
    """On a worker, the key with its value; or nothing, if no worker holds it."""
    worker = next(w for w in Worker._instances if w.status in (Status.running, Status.paused))

    async def fetch() -> dict[Key, object]:
        if key in worker.data:
            return {key: worker.data[key]}
        holders = await worker.scheduler.who_has(keys=[key])
        return dict((await gather_from_workers(holders, worker.rpc))[0])

    return sync(worker.loop, fetch)


def add_handler(
    worker: Worker, name: str, owner: object, handle: Callable[..., Awaitable[Message]]
) -> None:
    if name not in worker.handlers:
        worker.extensions[name], worker.handlers[name] = owner, handle


def event_loop(client: Client) -> asyncio.AbstractEventLoop:
    return client.loop.asyncio_loop  # type: ignore[union-attr]


async def members(client: Client) -> set[str]:
    return set(await client.scheduler.ncores())  # type: ignore[union-attr]


async def staying_workers(client: Client) -> dict[str, int]:
    """The thread count of each worker that is not retiring or closing."""
    workers = (await client.scheduler.identity(n_workers=-1))["workers"]  # type: ignore[union-attr]
    return {a: w["nthreads"] for a, w in workers.items() if w["status"] in ("running", "paused")}


def _adaptive(client: Client) -> Adaptive | None:
    adaptive = getattr(client.cluster, "_adaptive", None)
    return adaptive if isinstance(adaptive, Adaptive) and adaptive.state != "stopped" else None


def target_duration(client: Client) -> float:
    """The seconds in which an adaptive cluster aims to do the work that is waiting."""
    adaptive, default = _adaptive(client), dask.config.get("distributed.adaptive.target-duration")
    return float(parse_timedelta(adaptive.target_duration if adaptive else default))


def most_workers(client: Client) -> float | None:
    """How many workers the cluster has ordered or may order; None if the client can't tell."""
    if adaptive := _adaptive(client):
        return adaptive.maximum
    return len(client.cluster.plan) if isinstance(client.cluster, SpecCluster) else None


def expect_duration(client: Client, prefix: str, seconds: float) -> None:
    """Tell the scheduler how long the tasks of this name take, though none has run."""

    def tell(dask_scheduler: Scheduler) -> None:
        tasks = dask_scheduler.task_prefixes.setdefault(prefix, TaskPrefix(prefix))
        tasks.duration_average = seconds

    with suppress(ValueError):  # the scheduler blocks functions, and keeps its own estimate
        client.run_on_scheduler(tell)


async def is_reachable(client: Client, address: str, seconds: float) -> bool:
    if client.direct_to_workers is False:
        return False
    try:
        (await connect(address, seconds, **client.connection_args)).abort()
    except OSError:
        return False
    return True


async def send(client: Client, address: str, name: str, message: Message, direct: bool) -> Message:
    """Call a worker's handler. Behind a gateway, only the scheduler can reach it."""
    if direct:
        return dict(await getattr(client.rpc(address), name)(**message))
    return dict(await client.scheduler.proxy(msg=message | {"op": name}, worker=address))  # type: ignore[union-attr]


def error_of(message: Message) -> BaseException:
    """The inverse of `error_message`."""
    _, error, traceback = clean_exception(**message)
    assert error is not None
    return error.with_traceback(traceback)
