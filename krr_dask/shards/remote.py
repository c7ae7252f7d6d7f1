"""Shards on Dask workers.

Calls go to a handler on each worker, over Dask's own protocol. Tasks would cost the scheduler
milliseconds each and wait for ever on a dead worker; actors share one thread between fits and
keep a worker from retiring.
"""

import asyncio
import concurrent.futures
import pickle
import time
import uuid
import weakref
from collections.abc import Coroutine, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from distributed import Client, Future

from krr_dask import config
from krr_dask.cluster.client import live_workers
from krr_dask.cluster.machine import Cores, share_cores
from krr_dask.internals import distributed as wire
from krr_dask.kernels import PreparedKernel
from krr_dask.shards import host, relay
from krr_dask.shards.group import Call, Results, ShardGroup, ShardLost
from krr_dask.shards.relay import OPERATION, Envelope

T = TypeVar("T")
HOLD = "krr-dask-shard"  # names the tasks that stand for shards
RENEWALS = 10  # in the time of a lease
CONNECT_SECONDS = 5.0
ANSWER_SECONDS = 10.0  # for a message that needs no work

# Clients that could reach no worker. Finding that out takes `CONNECT_SECONDS`.
_behind_gateway: weakref.WeakSet[Client] = weakref.WeakSet()


class RemoteShards(ShardGroup):
    """One shard on each of a client's workers."""

    can_be_lost = True

    def __init__(self, client: Client, kernel: PreparedKernel, engine: str) -> None:
        self._client = client
        self._fit = uuid.uuid4().hex
        self._poll_seconds = config.seconds("poll-interval")
        self._terms = host.Terms(config.seconds("shard-lease"), config.seconds("retirement-wait"))
        if self._terms.lease <= 0:
            raise ValueError("The Dask setting krr-dask.shard-lease must be above zero.")
        threads = live_workers(client)
        self.names = sorted(threads)
        self._links = wire.Links(client)
        self._is_direct = False
        self._is_connected = False
        self._gone: set[str] = set()
        self._has_newcomers = self._has_leavers = False
        self._holds: list[Future[None]] = []
        self._renewed = time.monotonic()
        self._watcher = self._start(self._watch())
        try:
            cores = self._wait(self._start(self._connect()))
            hosts = [wire.get_address_host(name) for name in self.names]
            counts = share_cores(hosts, [threads[name] for name in self.names], cores)
            calls = [(self._terms, kernel, engine, count) for count in counts]
            self._exchange("open", dict(zip(self.names, calls, strict=True)))()
            # Until they leave their threads, holds would look like work that needs more workers.
            wire.expect_duration(client, HOLD, 0.0)
            self._holds = [self._hold(name) for name in self.names]
        except BaseException:
            self.close()
            raise

    def _hold(self, name: str) -> Future[None]:
        key = f"{HOLD}-{uuid.uuid4().hex}"
        return self._client.submit(host.hold, self._fit, key=key, workers=[name], priority=10)

    def _start(self, work: Coroutine[None, None, T]) -> concurrent.futures.Future[T]:
        return asyncio.run_coroutine_threadsafe(work, wire.event_loop(self._client))

    def _wait(self, future: concurrent.futures.Future[T]) -> T:
        """Its result, unless a worker or the scheduler goes first."""
        try:
            while not concurrent.futures.wait([future], self._poll_seconds / 2).done:
                if self._client.status != "running":
                    raise RuntimeError("The Dask client has closed, or has lost its scheduler.")
                if self._gone:
                    raise ShardLost(f"{min(self._gone.copy())} has left the cluster")
            return future.result()
        finally:
            future.cancel()

    async def _watch(self) -> None:
        """Track the cluster's members, and keep the shards' leases alive."""
        renewals: dict[str, asyncio.Task[None]] = {}
        interval = self._terms.lease / RENEWALS
        ours = set(self.names)
        members = ours
        while self._client.status == "running":
            await asyncio.sleep(min(self._poll_seconds, interval))
            with suppress(OSError):
                members = await wire.members(self._client)
                newcomers = members - ours
                if newcomers:  # but they may be retiring already
                    newcomers = (await wire.staying_workers(self._client)).keys() - ours
                self._has_newcomers = bool(newcomers)
            if is_due := time.monotonic() - self._renewed >= interval:
                self._renewed = time.monotonic()
            for name in ours if is_due else ours - members:
                if name not in renewals or renewals[name].done():
                    renewals[name] = asyncio.create_task(self._renew(name, name in members))

    async def _renew(self, name: str, is_member: bool) -> None:
        # The scheduler forgets a retiring worker at once, but that one still answers.
        answered = self._is_connected and await self._notify(name, "renew")
        if not is_member and answered:
            self._has_leavers = True
        elif not is_member:
            self._gone.add(name)

    async def _connect(self) -> list[Cores]:
        client = self._client
        cores = await client.run(host.install, workers=self.names, on_error="return")
        for name, result in cores.items():
            if isinstance(result, OSError):
                raise ShardLost(f"{name} does not answer") from result
            if isinstance(result, BaseException):
                raise RuntimeError(f"The worker {name} can't run krr-dask: {result}") from result
        if client.direct_to_workers is not False and client not in _behind_gateway:
            tries = (self._links.reaches(name, CONNECT_SECONDS) for name in self.names)
            reached = await asyncio.gather(*tries)
            self._is_direct = all(reached)
            if not any(reached):
                _behind_gateway.add(client)
        self._is_connected = True
        return [cores[name] for name in self.names]

    async def _send(self, envelope: Envelope) -> list[wire.Message]:
        if self._is_direct:
            replies = await relay.collect(self._links, await relay.post(self._links, envelope))
        else:
            route = self._client, envelope.address, OPERATION
            try:
                replies = (await wire.through_scheduler(*route, envelope.message()))["replies"]
            except OSError as error:
                raise ShardLost(f"the connection to {envelope.address} broke") from error
        for reply in replies:
            if "lost" in reply:
                raise ShardLost(reply["lost"])
            self._has_leavers |= reply.get("leaving", False)
        return replies

    async def _notify(self, name: str, action: str) -> bool:
        """Whether the worker answered, and still had its shard."""
        try:
            envelope = Envelope.pack(self._fit, action, {name: ()})
            await asyncio.wait_for(self._send(envelope), ANSWER_SECONDS)
        except (ShardLost, TimeoutError):
            return False
        return True

    def _exchange(self, action: str, calls: Mapping[str, Call]) -> Results:
        if not calls:
            return list
        if len(calls) == len(self.names):  # a call renews a lease too
            self._renewed = time.monotonic()
        future = self._start(self._send(Envelope.pack(self._fit, action, calls)))

        def results() -> list[Any]:
            replies = self._wait(future)
            for reply in replies:
                if "raised" in reply:
                    raise wire.load_error(reply["raised"])
            return [pickle.loads(reply["value"]) for reply in replies]

        return results

    def begin(self, calls: Mapping[int, Call]) -> Results:
        return self._exchange("call", {self.names[index]: call for index, call in calls.items()})

    def has_newcomers(self) -> bool:
        return self._has_newcomers

    def has_leavers(self) -> bool:
        return self._has_leavers

    def close(self) -> None:
        async def close_all() -> None:
            names = self.names if self._is_connected else []
            closing = {name: asyncio.create_task(self._notify(name, "close")) for name in names}
            while waiting := [t for n, t in closing.items() if not (t.done() or n in self._gone)]:
                await asyncio.wait(waiting, timeout=self._poll_seconds / 2)

        try:
            if self._client.status == "running":
                # A shard that we can't reach frees itself when its lease runs out.
                concurrent.futures.wait([self._start(close_all())], ANSWER_SECONDS)
        finally:
            self._holds.clear()
            with suppress(RuntimeError):  # the client's loop has stopped
                self._watcher.cancel()
                wire.event_loop(self._client).call_soon_threadsafe(self._links.close)
