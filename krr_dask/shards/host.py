"""The worker's side of a remote shard: a message handler, and a lease that frees orphans."""

import asyncio
import pickle
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from distributed import Worker

from krr_dask.internals.distributed import Message, add_handler, error_message, is_up
from krr_dask.shards.shard import Shard

OPERATION = "krr_dask_shard"
# Counted in ticks of the event loop, so that a worker's own long pause ends no lease.
LEASE_TICKS, TICK_SECONDS = 30, 1.0


class _Tenant:
    """One fit's shard, and the thread that runs its calls in order."""

    def __init__(self) -> None:
        self.shard: Shard | None = None
        self.thread = ThreadPoolExecutor(1, "krr-dask-shard")
        self.idle_ticks = 0

    def open(self, payload: bytes) -> bytes:
        self.shard = Shard(*pickle.loads(payload))
        return pickle.dumps(None)

    def call(self, payload: bytes) -> bytes:
        function, *arguments = pickle.loads(payload)
        return pickle.dumps(function(self.shard, *arguments), pickle.HIGHEST_PROTOCOL)

    def close(self) -> None:
        if self.shard is not None:
            self.shard.close()
        self.shard = None


def _reply(action: Callable[[bytes], bytes], payload: bytes) -> Message:
    try:
        return {"value": action(payload)}
    except Exception as error:
        return {"raised": error_message(error)}


class ShardHost:
    """The shards that one worker holds, by fit."""

    def __init__(self, worker: Worker) -> None:
        self.worker = worker
        self.tenants: dict[str, _Tenant] = {}
        self._leases: set[asyncio.Task[None]] = set()

    async def handle(self, fit: str, action: str, payload: bytes = b"") -> Message:
        if action == "open":
            self.tenants[fit] = _Tenant()
            lease = asyncio.create_task(self._expire(fit))
            self._leases.add(lease)
            lease.add_done_callback(self._leases.discard)
        tenant = self.tenants.get(fit)
        if tenant is None:
            return {"lost": True}
        tenant.idle_ticks = 0
        if action == "renew":
            return {}
        if action == "close":
            await self._evict(fit)
            return {}
        work = tenant.thread.submit(_reply, getattr(tenant, action), payload)
        reply = await asyncio.wrap_future(work)
        # A call that fails because its worker is shutting down is a lost shard, not an error.
        return reply if fit in self.tenants and is_up(self.worker) else {"lost": True}

    async def _expire(self, fit: str) -> None:
        while (tenant := self.tenants.get(fit)) is not None:
            tenant.idle_ticks += 1
            if tenant.idle_ticks > LEASE_TICKS or not is_up(self.worker):
                return await self._evict(fit)
            await asyncio.sleep(TICK_SECONDS)

    async def _evict(self, fit: str) -> None:
        tenant = self.tenants.pop(fit)
        if tenant.shard is not None:
            tenant.shard.cancelled = True
        closing = tenant.thread.submit(tenant.close)
        tenant.thread.shutdown(wait=False)
        await asyncio.wrap_future(closing)


def install(dask_worker: Worker) -> None:
    host = ShardHost(dask_worker)
    add_handler(dask_worker, OPERATION, host, host.handle)
