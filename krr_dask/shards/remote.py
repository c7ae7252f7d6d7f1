"""Shards on Dask workers.

Calls go straight to a handler on each worker, over Dask's own connections. Tasks would cost
the scheduler milliseconds each and wait for ever on a dead worker; actors share one thread
between fits and keep a worker from retiring.
"""

import asyncio
import concurrent.futures
import pickle
import time
import uuid
from collections import Counter
from collections.abc import Coroutine, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from distributed import Client, Worker
from distributed.comm import get_address_host

from krr_dask.cluster.client import POLL_SECONDS, live_workers
from krr_dask.engines.threads import available_cores
from krr_dask.internals import distributed as wire
from krr_dask.kernels import Space
from krr_dask.shards import host
from krr_dask.shards.group import Call, ShardGroup, ShardLost

T = TypeVar("T")
RENEW_SECONDS = 3.0
CONNECT_SECONDS = 5.0
CLOSE_SECONDS = 10.0


def _install(dask_worker: Worker) -> int:
    host.install(dask_worker)
    return available_cores()


def _share_cores(threads: dict[str, int], cores: dict[str, int]) -> dict[str, int]:
    """Each worker's own thread count, cut where several would oversubscribe their host."""
    hosts = {address: get_address_host(address) for address in threads}
    neighbours = Counter(hosts.values())
    wanted: Counter[str] = Counter()
    for address, count in threads.items():
        wanted[hosts[address]] += count
    return {
        address: count
        if neighbours[hosts[address]] == 1
        else max(1, min(count, count * cores[address] // wanted[hosts[address]]))
        for address, count in threads.items()
    }


class RemoteShards(ShardGroup):
    """One shard on each of a client's workers."""

    can_be_lost = True

    def __init__(self, client: Client, space: Space, engine: str) -> None:
        self._client, self._fit = client, uuid.uuid4().hex
        threads = live_workers(client)
        self.names = sorted(threads)
        self._present = set(self.names)
        self._direct: dict[str, bool] = {}
        self._watcher = self._start(self._watch())
        try:
            cores = self._wait(self._connect())
            threads = _share_cores(threads, cores)
            payloads = {name: pickle.dumps((space, engine, threads[name])) for name in self.names}
            self._exchange("open", payloads)
        except BaseException:
            self.close()
            raise

    def _start(self, work: Coroutine[None, None, T]) -> concurrent.futures.Future[T]:
        return asyncio.run_coroutine_threadsafe(work, wire.event_loop(self._client))

    def _wait(self, work: Coroutine[None, None, T]) -> T:
        """The result of `work`, unless a worker or the scheduler goes first."""
        future = self._start(work)
        try:
            while not concurrent.futures.wait([future], POLL_SECONDS / 2).done:
                if self._client.status != "running":
                    raise RuntimeError("The Dask client has closed, or has lost its scheduler.")
                if gone := set(self.names) - self._present:
                    raise ShardLost(f"{min(gone)} has left the cluster")
            return future.result()
        finally:
            future.cancel()

    async def _watch(self) -> None:
        """Track the cluster's members, and keep the shards' leases alive."""
        renewals: dict[str, asyncio.Task[None]] = {}
        renewed = time.monotonic()
        while self._client.status == "running":
            await asyncio.sleep(POLL_SECONDS)
            with suppress(OSError):
                self._present = await wire.members(self._client)
            if time.monotonic() - renewed > RENEW_SECONDS:
                renewed = time.monotonic()
                for name in self._direct:
                    if name not in renewals or renewals[name].done():
                        renewals[name] = asyncio.create_task(self._notify(name, "renew"))

    async def _connect(self) -> dict[str, int]:
        cores = await self._client.run(_install, workers=self.names, on_error="return")
        for name, result in cores.items():
            if isinstance(result, OSError):
                raise ShardLost(f"{name} does not answer") from result
            if isinstance(result, BaseException):
                raise RuntimeError(f"The worker {name} can't run krr-dask: {result}") from result
        tries = (wire.is_reachable(self._client, name, CONNECT_SECONDS) for name in self.names)
        reachable = await asyncio.gather(*tries)
        self._direct = dict(zip(self.names, reachable, strict=True))
        return dict(cores)

    async def _send(self, name: str, action: str, payload: bytes = b"") -> wire.Message:
        message = {"fit": self._fit, "action": action, "payload": payload}
        try:
            reply = await wire.send(self._client, name, host.OPERATION, message, self._direct[name])
        except OSError as error:
            raise ShardLost(f"the connection to {name} broke") from error
        if reply.get("lost"):
            raise ShardLost(f"{name} has dropped its shard")
        return reply

    async def _notify(self, name: str, action: str) -> None:
        with suppress(ShardLost, TimeoutError):
            await asyncio.wait_for(self._send(name, action), CLOSE_SECONDS)

    def _exchange(self, action: str, payloads: Mapping[str, bytes]) -> list[Any]:
        async def send_all() -> list[wire.Message]:
            sends = [asyncio.create_task(self._send(n, action, p)) for n, p in payloads.items()]
            try:
                return await asyncio.gather(*sends)
            finally:
                for send in sends:
                    send.cancel()

        replies = self._wait(send_all())
        for reply in replies:
            if "raised" in reply:
                raise wire.error_of(reply["raised"])
        return [pickle.loads(reply["value"]) for reply in replies]

    def run(self, calls: Mapping[int, Call]) -> list[Any]:
        pickled = {id(call): call for call in calls.values()}  # a shared call is pickled once
        payloads = {
            key: pickle.dumps(call, pickle.HIGHEST_PROTOCOL) for key, call in pickled.items()
        }
        return self._exchange("call", {self.names[i]: payloads[id(c)] for i, c in calls.items()})

    def has_newcomers(self) -> bool:
        return not self._present <= set(self.names)

    def close(self) -> None:
        async def close_all() -> None:
            closing = {n: asyncio.create_task(self._notify(n, "close")) for n in self._direct}
            while waiting := [t for n, t in closing.items() if n in self._present and not t.done()]:
                await asyncio.wait(waiting, timeout=POLL_SECONDS / 2)

        try:
            if self._client.status == "running":
                # A shard that we can't reach frees itself when its lease runs out.
                concurrent.futures.wait([self._start(close_all())], CLOSE_SECONDS)
        finally:
            with suppress(RuntimeError):  # the client's loop has stopped
                self._watcher.cancel()
