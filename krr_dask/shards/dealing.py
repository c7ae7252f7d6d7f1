"""Which worker gets which rows, and which of them stay in its memory."""

import itertools
import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from krr_dask import config
from krr_dask.cluster.client import current_client
from krr_dask.cluster.demand import Demand, more_may_join
from krr_dask.data.chunks import Chunk, batches
from krr_dask.shards.capacity import Capacity
from krr_dask.shards.group import ShardGroup, TooFewWorkers
from krr_dask.shards.shard import Scaling, Shard

logger = logging.getLogger("krr_dask")

SAME_SPEED = 1.25  # closer rates than this are noise, and get equal shares
READ_BUFFERS = 3  # a streaming shard holds one batch, reads the next and decodes it


@dataclass(frozen=True)
class Needs:
    """The solver's memory on each worker, in bytes."""

    per_row: int
    blocks: int


@dataclass(frozen=True)
class Assignment:
    """The rows that are dealt to one worker, and the memory that they take there."""

    worker: Capacity
    start: int
    stop: int
    batches: list[list[Chunk]]
    n_resident: int  # the first so many batches stay in memory
    memory: int

    @property
    def spare(self) -> int:
        return self.worker.budget - self.memory if self.n_resident == len(self.batches) else 0

    def __str__(self) -> str:
        worker = self.worker
        streamed = self.batches[self.n_resident :]
        first_streamed = max(self.start, streamed[0][0].X.start) if streamed else self.stop
        kept = first_streamed - self.start
        return (
            f"{worker.name}: {self.stop - self.start:,} rows, {kept:,} resident and "
            f"{self.stop - self.start - kept:,} streamed, in {format_bytes(self.memory)} of "
            f"{format_bytes(worker.budget)}; {worker.engine} on {worker.device}, "
            f"{worker.threads} threads"
        )


def format_bytes(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.2f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.3g} MB"


def speeds(workers: Sequence[Capacity]) -> np.ndarray:
    """Relative speeds. Like workers get the same figure, so that fits are reproducible."""
    kinds = [(w.host, w.device, w.engine, w.threads) for w in workers]
    rates = np.array([w.rate for w in workers])
    for cpu_kind in {kind for kind, w in zip(kinds, workers, strict=True) if w.device == "cpu"}:
        alike = np.array([kind == cpu_kind for kind in kinds])
        rates[alike] = np.median(rates[alike])
    return rates if rates.max() > SAME_SPEED * rates.min() else np.ones(len(rates))


def _assign(
    worker: Capacity, start: int, stop: int, chunks: Sequence[Chunk], needs: Needs, is_remote: bool
) -> Assignment:
    runs = batches(c for c in chunks if max(c.X.start, start) < min(c.X.stop, stop))
    piece = chunks[0].X
    sizes = [
        sum((min(stop, c.X.stop) - max(start, c.X.start)) * c.X.row_width for c in run)
        * piece.dtype.itemsize
        for run in runs
    ]
    if piece.is_held and not is_remote and worker.device == "cpu":
        sizes = [0] * len(runs)  # the caller's own array, in place
    memory = (stop - start) * needs.per_row + needs.blocks
    must_keep = piece.is_held and worker.device == "cpu"  # there is no store to stream from
    if must_keep or memory + sum(sizes) <= worker.budget:
        return Assignment(worker, start, stop, runs, len(runs), memory + sum(sizes))
    memory += READ_BUFFERS * max((sum(c.X.nbytes for c in run) for run in runs), default=0)
    totals = list(itertools.accumulate(sizes, initial=memory))
    n_resident = sum(total <= worker.budget for total in totals[1:])
    return Assignment(worker, start, stop, runs, n_resident, totals[n_resident])


def _more_may_join() -> bool:
    client = current_client()
    return client is not None and more_may_join(client)


def assign_rows(
    workers: Sequence[Capacity], chunks: Sequence[Chunk], needs: Needs, is_remote: bool
) -> list[Assignment]:
    """Deal adjacent rows in proportion to speed or, if that does not fit, to memory."""
    n_rows = chunks[-1].X.stop
    rooms = np.array([max(worker.budget - needs.blocks, 1) for worker in workers])
    for shares in (speeds(workers), rooms):
        bounds = np.rint(n_rows * np.cumsum([0, *shares]) / shares.sum()).astype(int).tolist()
        plan = [
            _assign(worker, start, stop, chunks, needs, is_remote)
            for worker, start, stop in zip(workers, bounds, bounds[1:], strict=False)
        ]
        worst = max(plan, key=lambda part: part.memory - part.worker.budget)
        if worst.memory <= worst.worker.budget:
            return plan
    vectors = (worst.stop - worst.start) * needs.per_row
    least = _assign(worst.worker, 0, 1, chunks, needs, is_remote).memory  # with any number of them
    is_curable = is_remote and least <= worst.worker.budget and _more_may_join()
    raise (TooFewWorkers if is_curable else MemoryError)(
        f"This fit needs {format_bytes(worst.memory)} on {worst.worker.name}, whose budget is "
        f"{format_bytes(worst.worker.budget)}: {format_bytes(vectors)} for the solver's vectors, "
        f"{format_bytes(needs.blocks)} for its blocks and "
        f"{format_bytes(worst.memory - vectors - needs.blocks)} for rows of X. Add workers or "
        "memory, lower block_size or rank, fit fewer targets at once, "
        "or read X from a Zarr store in smaller chunks."
    )


def wait_for_room(shards: ShardGroup, error: MemoryError, demand: Demand, has_run: bool) -> None:
    """Return when the plan is worth making again, or raise `error` if it won't be.

    A fit that has run has lost workers, and those may come back unannounced.
    """
    if not (has_run or isinstance(error, TooFewWorkers)):
        raise error
    logger.warning("Waiting for more workers. %s", str(error))
    demand.ask(2 * len(shards))
    deadline = time.monotonic() + config.seconds("worker-wait")
    while not (shards.has_newcomers() or shards.has_leavers()):
        if not (has_run or _more_may_join()):
            return  # the next plan has all the workers that there will be
        if time.monotonic() > deadline:
            raise MemoryError(*error.args) from None
        time.sleep(config.seconds("poll-interval"))


def pass_seconds(plan: Sequence[Assignment]) -> float:
    """How long a pass would take one worker of the mean speed."""
    return plan[-1].stop ** 2 * len(plan) / sum(part.worker.rate for part in plan)


def load(shards: ShardGroup, plan: Sequence[Assignment], scaling: Scaling) -> None:
    """Have every shard read its rows, a batch to a message."""
    shards.spans = [(part.start, part.stop) for part in plan]
    weighted = any(part.batches and part.batches[0][0].weight for part in plan)
    n_targets = len(scaling.intercept)
    shards.run(
        {
            i: (Shard.allocate, part.start, part.stop, n_targets, weighted, part.spare)
            for i, part in enumerate(plan)
        }
    )
    for k in range(max(len(part.batches) for part in plan)):
        shards.run(
            {
                i: (Shard.add, part.batches[k], scaling, k < part.n_resident)
                for i, part in enumerate(plan)
                if k < len(part.batches)
            }
        )
