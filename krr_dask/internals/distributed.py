"""The insides of Dask's workers and of its connections. Import it lazily: it loads distributed."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

import dask
from dask.typing import Key
from dask.utils import parse_timedelta
from distributed import Adaptive, Client, Scheduler, SpecCluster, Worker
from distributed.comm import Comm, connect, get_address_host
from distributed.core import Status, clean_exception, error_message
from distributed.protocol import pickle, to_serialize
from distributed.scheduler import TaskPrefix
from distributed.utils import sync
from distributed.utils_comm import gather_from_workers
from tornado.iostream import IOStream

__all__ = ["Comm", "get_address_host"]

Message = dict[str, Any]
INLINE_BYTES = 2**16  # a frame of its own costs more than copying this much


def is_task_cancelled(worker: Worker) -> bool:
    """Whether the scheduler has let go of the task on this thread, which Dask can't stop."""
    return worker.state.tasks[worker.get_current_task()].state == "cancelled"


def thread_count(worker: Worker) -> int:
    return int(worker.state.nthreads)


def is_up(worker: Worker) -> bool:
    return worker.status not in (Status.closed, Status.failed)


def is_leaving(worker: Worker) -> bool:
    return worker.status not in (Status.running, Status.paused)


def memory_limit(address: str) -> int | None:
    """Of the worker at this address, which runs in this process."""
    limits = (w.memory_manager.memory_limit for w in Worker._instances if w.address == address)
    return next(limits, None)


def fetch_from_peers(key: Key) -> dict[Key, object]:
    """On a worker, the key with its value; or nothing, if no worker holds it."""
    worker = next(w for w in Worker._instances if w.status != Status.init and is_up(w))

    async def fetch() -> dict[Key, object]:
        if key in worker.data:
            return {key: worker.data[key]}
        holders = await worker.scheduler.who_has(keys=[key])
        return dict((await gather_from_workers(holders, worker.rpc))[0])

    return sync(worker.loop, fetch)


def add_handler(
    worker: Worker, name: str, owner: object, handle: Callable[..., Awaitable[Message]]
) -> None:
    """A closing worker goes on answering until `owner.close()`, if there is one, has returned."""
    if name not in worker.handlers:
        worker.extensions[name] = owner
        worker.handlers[name] = handle


def handler_owner(worker: Worker, name: str) -> object:
    return worker.extensions.get(name)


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
    adaptive = _adaptive(client)
    default = dask.config.get("distributed.adaptive.target-duration")
    return float(parse_timedelta(adaptive.target_duration if adaptive else default))


def max_workers(client: Client) -> float | None:
    """How many workers the cluster has ordered or may order; None if the client can't tell."""
    if adaptive := _adaptive(client):
        return adaptive.maximum
    return len(client.cluster.plan) if isinstance(client.cluster, SpecCluster) else None


def expect_duration(client: Client, prefix: str, seconds: float) -> None:
    """Tell the scheduler how long the tasks of this name take, whatever it has seen."""

    def tell(dask_scheduler: Scheduler) -> None:
        tasks = dask_scheduler.task_prefixes.setdefault(prefix, TaskPrefix(prefix))
        tasks.duration_average = seconds
        tasks.max_exec_time = -1

    with suppress(ValueError):  # the scheduler blocks functions, and keeps its own estimate
        client.run_on_scheduler(tell)


def unbuffered(data: bytes | memoryview) -> object:
    """What to put in a message so that large `data` is sent from where it is, with no copy."""
    return to_serialize(memoryview(data)) if len(data) > INLINE_BYTES else bytes(data)


class Links:
    """Connections of our own to workers.

    Dask's pool costs more for each message, and is cut off from a worker as it retires.
    """

    def __init__(self, node: Client | Worker) -> None:
        self._options = node.connection_args
        self._idle: dict[str, list[Comm]] = defaultdict(list)
        self._open: set[Comm] = set()

    async def _take(self, address: str, seconds: float | None = None) -> Comm:
        if idle := self._idle[address]:
            return idle.pop()
        comm: Comm = await connect(address, seconds, **self._options)
        comm.allow_offload = False  # or each message is measured first
        self._open.add(comm)
        return comm

    async def reaches(self, address: str, seconds: float) -> bool:
        try:
            self._idle[address].append(await self._take(address, seconds))
        except OSError:
            return False
        return True

    async def post(self, address: str, name: str, message: Message) -> Comm:
        """Call a worker's handler. Returns when the message has left this process."""
        comm = await self._take(address)
        await comm.write(message | {"op": name}, on_error="raise")
        stream = getattr(comm, "stream", None)
        if isinstance(stream, IOStream) and stream.writing():
            await stream.write(b"")
        return comm

    async def reply(self, address: str, comm: Comm) -> Message:
        """The answer to `post`."""
        try:
            reply: Message = await comm.read()
        except BaseException:
            self._open.discard(comm)
            comm.abort()
            raise
        self._idle[address].append(comm)
        if reply.get("status") == "uncaught-error":
            raise RuntimeError(f"{address} could not handle a call: {reply['exception_text']}")
        return reply

    def close(self) -> None:
        self._idle.clear()
        while self._open:
            self._open.pop().abort()


async def through_scheduler(client: Client, address: str, name: str, message: Message) -> Message:
    """Call a worker's handler from behind a gateway, where only the scheduler can reach it."""
    return dict(await client.scheduler.proxy(msg=message | {"op": name}, worker=address))  # type: ignore[union-attr]


def dump_error(error: BaseException) -> bytes:
    """The error with its traceback; or, if it can't be pickled, its text."""
    message: Any = error_message(error)
    traceback = message["traceback"]  # None if it is too long
    return pickle.dumps((message["exception"].data, traceback and traceback.data))


def load_error(data: bytes) -> BaseException:
    _, error, traceback = clean_exception(*pickle.loads(data))
    assert error is not None
    return error.with_traceback(traceback)
