"""Rivals are trained side by side, and the best goes on."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from krr_dask.engines import Engine
from krr_dask.learning.bins import Bins
from krr_dask.learning.mapped.blocks import draw_blocks
from krr_dask.learning.mapped.candidate import MapCandidate
from krr_dask.learning.mapped.plan import MapPlan
from krr_dask.learning.mapped.targets import Target
from krr_dask.learning.neighbourhoods import Neighbourhood, SplitBlocks, loss_at_all_levels

REDRAW = 6  # steps after which neighbours are found again in the new metric
JUDGING_BLOCKS = 16
FORM_END = 0.45  # of the steps, when a table's terms or a field's are settled on
SHAPE_END, SHAPE_SPAN = 0.5, 0.2  # the same for the first term's shape, and the least it takes
SMOOTH_NOISE = 0.02  # of the variance. Under more noise, no smoother shape could show.
WARP_GAIN = 0.9  # of the loss. A warp's kinks harm a smooth function more than a block can show.
TABLE_GAIN = 0.97  # of the loss. A field's terms give the smoother map, so they win a tie.
WIDTH_ROWS = 4  # whose left-out error one bin's widths can take away by fitting it


class Rival(NamedTuple):
    """A candidate, with the bins and the form of the targets that it is trained on."""

    candidate: MapCandidate
    bins: Bins
    target: Target

    def in_shape(self, name: str, learns_warps: bool) -> Rival:
        candidate = replace(self.candidate.in_shape(name), learns_warps=learns_warps)
        return self._replace(candidate=candidate)


@dataclass
class Contest:
    """The steps, which rivals of one plan take on the same blocks."""

    plan: MapPlan
    split_blocks: SplitBlocks | None
    engine: Engine
    rng: np.random.Generator
    seconds: float
    advance: Callable[[int], object]
    started: float = field(default_factory=time.monotonic)
    step: int = 0
    timed_out: bool = False

    def blocks(self, rival: Rival, count: int) -> list[Neighbourhood]:
        own = rival.candidate
        count = count if len(own.pool.y) > own.plan.block_size else 1
        return draw_blocks(own.pool, own.parameters, own.plan, count, self.rng, self.split_blocks)

    def train(self, rivals: Sequence[Rival], until: float) -> None:
        plan, waiting = self.plan, dict[MapPlan, list[Neighbourhood]]()
        while self.step < until * plan.steps:
            for rival in rivals:
                if not waiting.get(own := rival.candidate.plan):
                    waiting[own] = self.blocks(rival, REDRAW * plan.blocks_a_step)
                taken = waiting[own][: plan.blocks_a_step]
                rival.candidate.step(self.engine, taken, self.step / plan.steps)
            waiting = {own: blocks[plan.blocks_a_step :] for own, blocks in waiting.items()}
            # In whole steps, so that a limit which does not bind changes nothing.
            due = math.floor((time.monotonic() - self.started) / self.seconds * plan.steps)
            self.timed_out |= due > self.step + 1
            self.advance(min(max(1, due - self.step), plan.steps - self.step))
            self.step = max(self.step + 1, due)

    def left_out(
        self, rival: Rival, blocks: Sequence[Neighbourhood]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows that the blocks predict, and the errors there."""
        rows = np.concatenate([block.rows[: block.n_near] for block in blocks])
        return rows, rival.candidate.left_out_errors(self.engine, blocks)

    def dense_errors(self, rival: Rival) -> tuple[np.ndarray, np.ndarray]:
        """The same, at the data's own density."""
        plan = rival.candidate.plan._replace(coordinates=())
        dense = rival._replace(candidate=replace(rival.candidate, plan=plan))
        return self.left_out(rival, self.blocks(dense, JUDGING_BLOCKS))

    def losses(self, rivals: Sequence[Rival]) -> list[float]:
        """On blocks of the first rival's."""
        is_field = rivals[0].candidate.plan.is_field
        blocks = self.blocks(rivals[0], JUDGING_BLOCKS * (3 if is_field else 1))
        levels = {block.level: [b for b in blocks if b.level == block.level] for block in blocks}
        return [
            loss_at_all_levels(
                {k: rival.target.loss(*self.left_out(rival, own)) for k, own in levels.items()}
            )
            for rival in rivals
        ]

    def best(self, rivals: Sequence[Rival], until: float) -> Rival:
        self.train(rivals, until)
        return rivals[0] if len(rivals) == 1 else rivals[int(np.argmin(self.losses(rivals)))]

    def best_form(self, forms: Sequence[Sequence[Rival]]) -> Rival:
        """Each form has a rival for each target. If there are two, the first is a field."""
        self.train([rival for rivals in forms for rival in rivals], self.plan.opening_share)
        leaders = [self.best(rivals, self.plan.opening_share) for rivals in forms]
        if len(leaders) == 1:
            return leaders[0]
        self.train(leaders, FORM_END)
        of_field, of_other = self.losses(leaders)
        return leaders[of_other < self._needed_gain(*leaders) * of_field]

    def _needed_gain(self, field: Rival, other: Rival) -> float:
        """Warps gain by chance too: on a few groups, and on a plain map of a few rows."""
        chance = self.split_blocks.row_split.n_groups**-0.5 if self.split_blocks else 0.0
        n_widths = np.count_nonzero(other.bins.widths) * field.bins.are_straight
        return (TABLE_GAIN - chance) * math.exp(
            -WIDTH_ROWS * n_widths / len(field.candidate.pool.y)
        )

    def run(self, forms: Sequence[Sequence[Rival]]) -> Rival:
        rough = self.best_form(forms)
        if rough.candidate.parameters.noise >= SMOOTH_NOISE:
            return self.best([rough], 1.0)
        shape_end = SHAPE_END if len(forms) == 1 else FORM_END + SHAPE_SPAN
        smooth, straight = (rough.in_shape(self.plan.smooth_shape, w) for w in (True, False))
        if rough.bins.are_straight:
            return self.best([self.best([rough, smooth], shape_end)], 1.0)
        self.train([rough, smooth, straight], shape_end)
        warped = self.best([rough, smooth], shape_end)
        for until in (shape_end, 1.0):  # warps may only settle as the steps shrink
            self.train([warped, straight], until)
            with_warps, without = self.losses([warped, straight])
            if with_warps < WARP_GAIN * without:
                return self.best([warped], 1.0)
        return straight
