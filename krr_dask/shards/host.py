"""The worker's side of a remote shard: a message handler, and a lease that frees orphans."""

import asyncio
import pickle
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from distributed import Worker, get_worker, secede

from krr_dask.cluster.machine import Cores, own_cores
from krr_dask.internals import distributed as wire
from krr_dask.shards import relay
from krr_dask.shards.relay import OPERATION, Envelope
from krr_dask.shards.shard import Shard

# A lease is counted in ticks of the event loop, so that a worker's own long pause ends none.
LEASE_TICKS = 30
CLOSING_POLL_SECONDS = 0.02


@dataclass(frozen=True)
class Terms:
    """The seconds for which a worker keeps a shard: with a silent driver, and when retiring."""

    lease: float
    retirement: float


class _Tenant:
    """One fit's shard, and the thread that runs its calls in order."""

    def __init__(self, terms: Terms, links: wire.Links) -> None:
        self.terms = terms
        self.links = links
        self.shard: Shard | None = None
        self.thread = ThreadPoolExecutor(1, "krr-dask-shard")
        self.idle_ticks = 0
        self.closed = threading.Event()

    def open(self, envelope: Envelope) -> None:
        self.shard = Shard(*envelope.first_call()[1:])

    def call(self, envelope: Envelope) -> object:
        function, *arguments = envelope.first_call()
        return function(self.shard, *arguments)

    def close(self) -> None:
        self.closed.set()
        if self.shard is not None:
            self.shard.close()
        self.shard = None


def _reply(action: Callable[[Envelope], object], envelope: Envelope) -> wire.Message:
    try:
        return {"value": pickle.dumps(action(envelope), pickle.HIGHEST_PROTOCOL)}
    except Exception as error:
        return {"raised": wire.dump_error(error)}


class ShardHost:
    """The shards that one worker holds, by fit."""

    def __init__(self, worker: Worker) -> None:
        self.worker = worker
        self.tenants: dict[str, _Tenant] = {}
        self._leases: set[asyncio.Task[None]] = set()

    async def handle(
        self, fit: str, action: str, orders: Sequence[relay.Order], parts: Mapping[int, bytes]
    ) -> wire.Message:
        envelope = Envelope(fit, action, orders, parts)
        if action == "open" and not wire.is_leaving(self.worker):
            self._admit(fit, pickle.loads(parts[orders[0][1][0]]))
        replies = await self._answer(envelope)
        for reply in replies:
            if "value" in reply:
                reply["value"] = wire.unbuffered(reply["value"])
        return {"replies": replies}

    def _admit(self, fit: str, terms: Terms) -> None:
        self.tenants[fit] = _Tenant(terms, wire.Links(self.worker))
        lease = asyncio.create_task(self._expire(fit))
        self._leases.add(lease)
        lease.add_done_callback(self._leases.discard)

    async def _answer(self, envelope: Envelope) -> list[wire.Message]:
        lost = [{"lost": f"{envelope.address} has dropped its shard"}]
        tenant = self.tenants.get(envelope.fit)
        if tenant is None:
            return lost
        tenant.idle_ticks = 0
        if envelope.action == "close":
            await self._evict(envelope.fit)
        if envelope.action in ("renew", "close"):
            return [{"leaving": wire.is_leaving(self.worker)}]
        # The others' calls go first, because a KeOps product stalls the event loop.
        posted = await relay.post(tenant.links, envelope, start=1)
        if envelope.fit not in self.tenants:
            return lost
        work = tenant.thread.submit(_reply, getattr(tenant, envelope.action), envelope)
        reply, others = await asyncio.gather(
            asyncio.wrap_future(work), relay.collect(tenant.links, posted)
        )
        if wire.is_leaving(self.worker):
            reply["leaving"] = True
        # A call that fails because its worker is shutting down is a lost shard, not an error.
        if envelope.fit not in self.tenants or reply.keys() >= {"leaving", "raised"}:
            return lost
        return [reply, *others]

    async def _expire(self, fit: str) -> None:
        while (tenant := self.tenants.get(fit)) is not None:
            tenant.idle_ticks += 1
            if tenant.idle_ticks > LEASE_TICKS or not wire.is_up(self.worker):
                return await self._evict(fit)
            await asyncio.sleep(tenant.terms.lease / LEASE_TICKS)

    async def _evict(self, fit: str) -> None:
        tenant = self.tenants.pop(fit)
        tenant.links.close()
        if tenant.shard is not None:
            tenant.shard.cancelled = True
        closing = tenant.thread.submit(tenant.close)
        tenant.thread.shutdown(wait=False)
        await asyncio.wrap_future(closing)

    async def close(self) -> None:
        """Dask calls this as the worker closes. Give each driver time to fetch its progress."""
        began = time.monotonic()
        while self.tenants:
            fit = min(self.tenants, key=lambda fit: self.tenants[fit].terms.retirement)
            if time.monotonic() - began >= self.tenants[fit].terms.retirement:
                await self._evict(fit)
            await asyncio.sleep(CLOSING_POLL_SECONDS)


def install(dask_worker: Worker) -> Cores:
    host = ShardHost(dask_worker)
    wire.add_handler(dask_worker, OPERATION, host, host.handle)
    return own_cores()


def hold(fit: str) -> None:
    """A task that lasts as long as the fit's shard here, and takes none of the worker's slots.

    It tells the scheduler that the cluster is not idle, and that this worker can't be spared.
    """
    host = wire.handler_owner(get_worker(), OPERATION)
    if isinstance(host, ShardHost) and (tenant := host.tenants.get(fit)):
        secede()
        tenant.closed.wait()
