"""Blocks don't depend on the iterate, so they are drawn and factored ahead of their steps."""

import heapq
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from krr_dask.shards.group import Results, ShardGroup
from krr_dask.shards.shard import Shard
from krr_dask.solver import iterate
from krr_dask.solver.blocks import Block
from krr_dask.solver.bundles import Bundle, Drawn, bundled, join_drawn
from krr_dask.solver.sampling import Draw
from krr_dask.solver.settings import Settings, blocks_held
from krr_dask.solver.state import Place


@dataclass(frozen=True, eq=False)
class Ready:
    """A block whose projection is being prepared on the shard `owner`."""

    job: iterate.Job
    owner: int
    following: Place


def _is_resident(shard: Shard) -> bool:
    return shard.is_resident


class Lookahead:
    """Deals factorizations in rounds of as many as there are shards, to those least behind."""

    def __init__(
        self, shards: ShardGroup, settings: Settings, sampler: Iterator[Draw], precision: str
    ) -> None:
        self._shards, self._settings = shards, settings
        self._sampler = bundled(sampler, settings.bundle)
        self._drawn: deque[tuple[Drawn, Draw]] = deque()
        self._unsent: list[deque[iterate.Job]] = [deque() for _ in range(len(shards))]
        self._dealt = 0
        self._round = 1 if settings.is_direct else len(shards)
        self.ready: deque[Ready] = deque()
        self.backlogs = [0] * len(shards)
        # A streamed shard draws in the scan of its step, since another scan would read it again.
        self._announces = settings.bundle > 1 and all(shards.everywhere(_is_resident))
        self._announced: Results = list
        rounds = 0 if settings.is_direct else settings.lead // self._round + 1
        draws = [next(self._sampler) for _ in range((rounds + 1) * self._round)]
        self.receive(draws, shards.everywhere(iterate.draw, draws))
        while jobs := self.deal(precision):
            shards.run({owner: (iterate.prepare, job) for owner, job in jobs.items()})
        self._upcoming = [next(self._sampler)] if self._announces else []

    def announce(self, block: Block) -> None:
        """Send a large step's rows, and draw a later one's, while the owner solves for it."""
        if self._announces:
            call = iterate.announce, self._notice(block), self._upcoming
            self._announced = self._shards.begin(dict.fromkeys(range(len(self._shards)), call))

    def _notice(self, block: Block) -> iterate.Notice:
        return iterate.Notice(block, self.ready[0].job.block.rows)

    def pop(self) -> Ready:
        # A direct solve keeps its one factor, and refines with it.
        return self.ready[0] if self._settings.is_direct else self.ready.popleft()

    def deal(self, precision: str) -> dict[int, iterate.Job]:
        """The jobs to send now, by shard. A shard's others wait, to keep each message small."""
        if len(self.ready) <= self._settings.lead and len(self._drawn) >= self._round:
            self._assign_round(precision)
        return {owner: jobs.popleft() for owner, jobs in enumerate(self._unsent) if jobs}

    def _assign_round(self, precision: str) -> None:
        held = Counter(ready.owner for ready in self.ready)
        most = blocks_held(self._settings.lead, len(self._shards))
        queue = [(backlog, backlog, owner) for owner, backlog in enumerate(self.backlogs)]
        heapq.heapify(queue)
        for _ in range(self._round):
            load, backlog, owner = heapq.heappop(queue)
            while held[owner] >= most:
                load, backlog, owner = heapq.heappop(queue)
            heapq.heappush(queue, (load + 1, backlog, owner))
            held[owner] += 1
            (block, members), draw = self._drawn.popleft()
            job = iterate.Job(self._dealt, block, precision, draw.seed, members)
            self._unsent[owner].append(job)
            self.ready.append(Ready(job, owner, draw.following))
            self._dealt += 1

    def send_step(self, block: Block, d: np.ndarray, precision: str) -> list[iterate.Reply]:
        """Have every shard take the step. The same message deals and draws later blocks."""
        jobs, shards = self.deal(precision), self._shards

        def begin(step: iterate.Step) -> Results:
            return shards.begin(
                {i: (iterate.take_step, step, jobs.get(i)) for i in range(len(shards))}
            )

        if self._announces:
            parts = self._announced()
            stepping = begin(iterate.Step(d, precision, None, []))
            self.beside_product(parts)
            replies = stepping()
        else:
            draws = [] if self._settings.is_direct else [next(self._sampler)]
            replies = begin(iterate.Step(d, precision, self._notice(block), draws))()
            self.receive(draws, [reply.drawn for reply in replies])
        self.backlogs = [reply.backlog for reply in replies]
        return replies

    def beside_product(self, parts: Sequence[Sequence[Drawn]]) -> None:
        """The driver's own work for later steps, while the shards are busy with this one."""
        self.receive(self._upcoming, parts)
        self._upcoming = [next(self._sampler)]

    def receive(self, bundles: Sequence[Bundle], parts: Sequence[Sequence[Drawn]]) -> None:
        for k, bundle in enumerate(bundles):
            self._drawn.append((join_drawn([own[k] for own in parts]), bundle[-1]))
