"""Getting calls to many workers: the driver writes to one, which passes the rest down a tree.

Sending a block to each of 64 GPUs in turn would take the driver longer than their products take.
Down a tree, nobody sends more than 8 copies.
"""

from __future__ import annotations

import asyncio
import pickle
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from krr_dask.internals.distributed import Comm, Links, Message, unbuffered
from krr_dask.shards.group import Call

OPERATION = "krr_dask_shard"
FEW = 4  # workers that are quicker to write to than to reach through each other

Order = tuple[str, Sequence[int]]  # a worker's address, and which parts make up its call


@dataclass(frozen=True)
class Envelope:
    """Calls for some workers. A value that several calls share is pickled and sent once."""

    fit: str
    action: str
    orders: Sequence[Order]
    parts: Mapping[int, bytes | memoryview]

    @classmethod
    def pack(cls, fit: str, action: str, calls: Mapping[str, Call]) -> Envelope:
        values = {id(value): value for call in calls.values() for value in call}
        number = {key: index for index, key in enumerate(values)}
        orders = [(name, [number[id(value)] for value in call]) for name, call in calls.items()]
        parts = (pickle.dumps(value, pickle.HIGHEST_PROTOCOL) for value in values.values())
        return cls(fit, action, orders, dict(enumerate(parts)))

    @property
    def address(self) -> str:
        """Where it goes first."""
        return self.orders[0][0]

    def first_call(self) -> Call:
        return tuple(pickle.loads(self.parts[index]) for index in self.orders[0][1])

    def message(self) -> Message:
        used = {index for _, indices in self.orders for index in indices}
        parts = {index: unbuffered(self.parts[index]) for index in used}
        return {"fit": self.fit, "action": self.action, "orders": self.orders, "parts": parts}

    def branches(self, start: int = 0) -> Iterator[Envelope]:
        """The orders from `start` on, as envelopes: half of them, half of the rest, and so on.

        The driver, which starts at 0, sends many orders at once. Its link may be the slowest.
        """
        if start == 0 and len(self.orders) > FEW:
            yield self
            return
        while left := len(self.orders) - start:
            stop = start + (left // 2 if left > FEW else 1)
            yield Envelope(self.fit, self.action, self.orders[start:stop], self.parts)
            start = stop


Posted = list[tuple[Envelope, Comm | None]]


async def post(links: Links, envelope: Envelope, start: int = 0) -> Posted:
    """Send the orders from `start` on, the longest branch first."""
    posted: Posted = []
    for branch in envelope.branches(start):
        try:
            posted.append((branch, await links.post(branch.address, OPERATION, branch.message())))
        except OSError:
            return [(branch, None), *posted]
    return posted


async def _replies(links: Links, branch: Envelope, comm: Comm | None) -> list[Message]:
    if comm is not None:
        with suppress(OSError):
            return list((await links.reply(branch.address, comm))["replies"])
    raise ConnectionError(f"the connection to {branch.address} broke")


async def collect(links: Links, posted: Posted) -> list[Message]:
    """The replies, in the order of the calls. If a worker is lost, just one that says so.

    All are read at once: Dask has the system reset a connection whose data waits unread for 30 s.
    """
    reading = [asyncio.ensure_future(_replies(links, *each)) for each in posted]
    try:
        return [reply for replies in await asyncio.gather(*reading) for reply in replies]
    except ConnectionError as error:
        return [{"lost": str(error)}]
    finally:
        for each in reading:
            each.cancel()
