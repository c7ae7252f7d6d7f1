"""Steps on one block at a time: find d ≈ A_BB⁻¹ r_B, add it to u_B, and subtract A_:B d from r.

Blocks don't depend on the iterate, so they are drawn and factored ahead of their steps.
"""

import heapq
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from krr_dask.shards.dealing import Assignment, Needs
from krr_dask.shards.group import Results
from krr_dask.shards.shard import Shard
from krr_dask.solver import block_work, sampling
from krr_dask.solver.block_work import BlockUpdate, Notice, Preparation, Reply
from krr_dask.solver.blocks import Block
from krr_dask.solver.bundles import Bundle, Drawn, bundled, join_drawn
from krr_dask.solver.projection import Factored, Projection
from krr_dask.solver.sampling import Draw
from krr_dask.solver.state import SweepPlace
from krr_dask.solver.steps import SolveContext, Stepped, Stepper, Steps, spare_vectors
from krr_dask.solver.system import System

SAMPLER_BYTES = {"uniform": 0, "leverage": 24, "local": 24}  # for each row: its tickets or leaves
MIN_CACHED_SHARE = 0.1  # of the kernel's rows


def blocks_held(lead: int, n_workers: int) -> int:
    """The most projections that a worker holds at once."""
    return lead // n_workers + 2


def block_bytes(system: System, size: int, projection: Projection, n_held: int) -> int:
    """Of the projections that a worker holds, their rows, and the rows of two more blocks."""
    row_entries = (n_held + 2) * size * system.kernel.row_width
    return 8 * (projection.entries(system, size, n_held) + row_entries)


@dataclass(frozen=True)
class BlockSteps(Steps):
    """ASkotch's own steps."""

    size: int
    projection: Projection = field(default_factory=Factored)
    sampling: str = "local"
    adapts: bool = False  # to the kernel; blocks of a given size stay as they are drawn
    lead: int = 1  # steps by which factorizations run ahead
    bundle: int = 1  # blocks in a step
    reuses_rows: bool = False  # the budget allows several passes over costly kernel rows

    def __str__(self) -> str:
        blocks = f"blocks of {self.size:,} rows, {self.projection}, {self.sampling} sampling"
        return f"bundles of {self.bundle} {blocks}" if self.bundle > 1 else blocks

    def needs(self, system: System, n_workers: int) -> Needs:
        n_held = blocks_held(self.lead, n_workers) * self.bundle
        blocks = block_bytes(system, self.size, self.projection, n_held)
        return Needs(SAMPLER_BYTES[self.sampling], blocks)

    def cached_rows(self, system: System, part: Assignment) -> int:
        if not self.reuses_rows or part.worker.engine != "numba":
            return 0
        n_rows = min(spare_vectors(part, entry_bytes=4), system.n_rows)
        return n_rows if n_rows >= MIN_CACHED_SHARE * system.n_rows else 0

    def start(self, context: SolveContext, place: SweepPlace) -> Stepper:
        return _BlockStepper(context, self, place)


class _BlockStepper(Stepper):
    """Takes the blocks that a `Lookahead` has ready."""

    def __init__(self, context: SolveContext, steps: BlockSteps, first: SweepPlace) -> None:
        super().__init__(context)
        self._steps = steps
        self._first = first
        self._r_B: np.ndarray | None = None  # the next block's residual, if a reply brought it

    @cached_property
    def _blocks(self) -> "Lookahead":
        steps = self._steps
        wanted = sampling.Sampling(steps.sampling, steps.size, steps.adapts)
        return Lookahead(self.context, steps, sampling.draws(self.context, wanted, self._first))

    def step(self, place: SweepPlace) -> Stepped:
        shards, blocks = self.context.shards, self._blocks
        current = blocks.pop()
        block = current.block
        if self._r_B is None:
            self._r_B = np.concatenate(shards.everywhere(block_work.block_residual, block.rows))
        solving = shards.begin({current.owner: (block_work.project, current.number, self._r_B)})
        blocks.announce(block)
        (d,) = solving()
        replies = blocks.send_step(block, d)
        self._r_B = np.concatenate([reply.next_residual for reply in replies])
        self.context.progress.passes += len(block) / self.context.system.n_rows
        return Stepped(np.sum([reply.squares for reply in replies], axis=0), current.following)

    @property
    def next_cost(self) -> float:
        return len(self._blocks.ready[0].block) / self.context.system.n_rows

    def forget_residual(self) -> None:
        self._r_B = None

    def finish(self) -> None:
        self.context.shards.everywhere(block_work.end_preparations)


@dataclass(frozen=True, eq=False)
class Ready:
    """A block whose projection is being prepared, under this number, on the shard `owner`."""

    block: Block
    number: int
    owner: int
    following: SweepPlace


def _is_resident(shard: Shard) -> bool:
    return shard.is_resident


class Lookahead:
    """Deals factorizations in rounds of as many as there are shards, to those least behind."""

    def __init__(self, context: SolveContext, steps: BlockSteps, draws: Iterator[Draw]) -> None:
        shards = self._shards = context.shards
        self._progress = context.progress
        self._steps = steps
        self._bundles = bundled(draws, steps.bundle)
        self._drawn: deque[tuple[Drawn, Draw]] = deque()
        self._unsent: list[deque[Preparation]] = [deque() for _ in range(len(shards))]
        self._n_dealt = 0
        self.ready: deque[Ready] = deque()
        self.backlogs = [0] * len(shards)
        # A streamed shard draws in the scan of its step, since another scan would read it again.
        self._announces = steps.bundle > 1 and all(shards.everywhere(_is_resident))
        self._announced: Results = list
        n_rounds = steps.lead // len(shards) + 2
        bundles = [next(self._bundles) for _ in range(n_rounds * len(shards))]
        self._receive(bundles, shards.everywhere(block_work.draw, bundles))
        while orders := self._deal():
            shards.run({owner: (block_work.prepare, order) for owner, order in orders.items()})
        self._upcoming = [next(self._bundles)] if self._announces else []

    def pop(self) -> Ready:
        return self.ready.popleft()

    def announce(self, block: Block) -> None:
        """Send a large step's rows, and draw a later one's, while the owner solves for it."""
        if self._announces:
            call = block_work.announce, self._notice(block), self._upcoming
            self._announced = self._shards.begin(dict.fromkeys(range(len(self._shards)), call))

    def send_step(self, block: Block, d: np.ndarray) -> list[Reply]:
        """Have every shard take the step. The same message deals and draws later blocks."""
        orders = self._deal()
        precision = self._progress.precision

        def begin(update: BlockUpdate) -> Results:
            indices = range(len(self._shards))
            calls = {i: (block_work.take_step, update, orders.get(i)) for i in indices}
            return self._shards.begin(calls)

        if self._announces:
            drawn = self._announced()
            stepping = begin(BlockUpdate(d, precision, None))
            self.beside_product(drawn)
            replies = stepping()
        else:
            bundles = [next(self._bundles)]
            replies = begin(BlockUpdate(d, precision, self._notice(block), bundles))()
            self._receive(bundles, [reply.drawn for reply in replies])
        self.backlogs = [reply.backlog for reply in replies]
        return replies

    def beside_product(self, drawn: Sequence[Sequence[Drawn]]) -> None:
        """The driver's own work for later steps, while the shards are busy with this one."""
        self._receive(self._upcoming, drawn)
        self._upcoming = [next(self._bundles)]

    def _notice(self, block: Block) -> Notice:
        return Notice(block, self.ready[0].block.rows)

    def _receive(self, bundles: Sequence[Bundle], drawn: Sequence[Sequence[Drawn]]) -> None:
        """`drawn` has, from each shard, its rows of each bundle."""
        for k, bundle in enumerate(bundles):
            self._drawn.append((join_drawn([of_shard[k] for of_shard in drawn]), bundle[-1]))

    def _deal(self) -> dict[int, Preparation]:
        """The orders to send now, by shard. A shard's others wait, to keep each message small."""
        if len(self.ready) <= self._steps.lead and len(self._drawn) >= len(self._shards):
            self._deal_round()
        return {owner: orders.popleft() for owner, orders in enumerate(self._unsent) if orders}

    def _deal_round(self) -> None:
        held = Counter(ready.owner for ready in self.ready)
        max_held = blocks_held(self._steps.lead, len(self._shards))
        queue = [(backlog, backlog, owner) for owner, backlog in enumerate(self.backlogs)]
        heapq.heapify(queue)
        for _ in range(len(self._shards)):
            load, backlog, owner = heapq.heappop(queue)
            while held[owner] >= max_held:
                load, backlog, owner = heapq.heappop(queue)
            heapq.heappush(queue, (load + 1, backlog, owner))
            held[owner] += 1
            self._deal_next_to(owner)

    def _deal_next_to(self, owner: int) -> None:
        drawn, draw = self._drawn.popleft()
        number = self._n_dealt
        self._unsent[owner].append(
            Preparation(number, drawn, self._steps.projection, self._progress.precision, draw.seed)
        )
        self.ready.append(Ready(drawn.block, number, owner, draw.following))
        self._n_dealt += 1
