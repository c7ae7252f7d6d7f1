"""Learning the features and their kernel: rivals are trained side by side, and the best goes on."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from krr_dask.engines import Engine
from krr_dask.engines.threads import blas_threads
from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.level_points import LevelPoints
from krr_dask.features.link import Link
from krr_dask.features.variables import Variables
from krr_dask.kernels.kernel import Kernel
from krr_dask.learning.mapped.bins import Bins
from krr_dask.learning.mapped.blocks import Block, draw_blocks
from krr_dask.learning.mapped.candidate import MapCandidate
from krr_dask.learning.mapped.export import export, with_even_warps
from krr_dask.learning.mapped.parameters import MapParameters
from krr_dask.learning.mapped.plan import MapPlan
from krr_dask.learning.mapped.rows import Rows
from krr_dask.learning.mapped.targets import Goal, Target, evened, targets_to_try
from krr_dask.learning.selection import Effort, least_ridge
from krr_dask.progress import counting_stages
from krr_dask.rows.copies import LEAST_DISTINCT
from krr_dask.rows.hashing import row_hashes
from krr_dask.rows.sample import Sample
from krr_dask.rows.survey import Survey

logger = logging.getLogger("krr_dask")

REDRAW = 6  # steps after which neighbours are found again in the new metric
JUDGING_BLOCKS = 16
SHAPE_END = 0.5  # of the steps, when the first term's shape is settled
SMOOTH_NOISE = 0.02  # of the variance. Under more noise, no smoother shape could show.
WARP_GAIN = 0.9  # of the loss. A warp's kinks harm a smooth function more than a block can show.
AMPLE_EVIDENCE = 300  # rows. A rare class that is worth fewer shows little more than a slope.
UNLEARNED_ALPHA = 0.1


class LearnedMap(NamedTuple):
    """The kernel's weights sum to about 1."""

    mapping: FeatureMap
    kernel: Kernel
    alpha: float
    link: Link | None
    error: float = 1.0  # of left-out rows, relative to the best-predicted target's deviation
    is_hurried: bool = False


class _Rival(NamedTuple):
    """A candidate, and the form of the targets that it is trained on."""

    candidate: MapCandidate
    target: Target

    @classmethod
    def starting_at(cls, first: MapParameters, plan: MapPlan, rows: Rows, target: Target) -> _Rival:
        own = rows._replace(y=target.y), target.new_loss()
        return cls(
            MapCandidate(plan, *own, first, first, target.evidence, target.tie_chance), target
        )

    def in_shape(self, name: str, learns_warps: bool) -> _Rival:
        candidate = replace(self.candidate.in_shape(name), learns_warps=learns_warps)
        return self._replace(candidate=candidate)


@dataclass
class _Training:
    """The steps, which rivals take together on the same blocks."""

    plan: MapPlan
    engine: Engine
    rng: np.random.Generator
    seconds: float
    advance: Callable[[int], object]
    started: float = field(default_factory=time.monotonic)
    step: int = 0
    is_hurried: bool = False

    def blocks(self, rival: _Rival, count: int) -> list[Block]:
        pool, parameters = rival.candidate.pool, rival.candidate.parameters
        count = count if len(pool.y) > self.plan.block_size else 1
        return draw_blocks(pool, parameters, self.plan, count, self.rng)

    def train(self, rivals: Sequence[_Rival], until: float) -> None:
        plan, blocks = self.plan, list[Block]()
        while self.step < until * plan.steps:
            if not blocks:
                blocks = self.blocks(rivals[0], REDRAW * plan.blocks_a_step)
            taken, blocks = blocks[: plan.blocks_a_step], blocks[plan.blocks_a_step :]
            for rival in rivals:
                rival.candidate.step(self.engine, taken, self.step / plan.steps)
            # In whole steps, so that a limit which does not bind changes nothing.
            due = math.floor((time.monotonic() - self.started) / self.seconds * plan.steps)
            self.is_hurried |= due > self.step + 1
            self.advance(min(max(1, due - self.step), plan.steps - self.step))
            self.step = max(self.step + 1, due)

    def left_out(self, rival: _Rival, blocks: Sequence[Block]) -> tuple[np.ndarray, np.ndarray]:
        """The rows that the blocks predict, and the errors there."""
        rows = np.concatenate([block.rows[: block.n_near] for block in blocks])
        return rows, rival.candidate.left_out_errors(self.engine, blocks)

    def losses(self, rivals: Sequence[_Rival]) -> list[float]:
        blocks = self.blocks(rivals[0], JUDGING_BLOCKS)
        return [rival.target.loss(*self.left_out(rival, blocks)) for rival in rivals]

    def best(self, rivals: Sequence[_Rival], until: float) -> _Rival:
        self.train(rivals, until)
        return rivals[0] if len(rivals) == 1 else rivals[int(np.argmin(self.losses(rivals)))]

    def run(self, rivals: Sequence[_Rival]) -> _Rival:
        rough = self.best(rivals, self.plan.opening_share)
        if rough.candidate.parameters.noise >= SMOOTH_NOISE:
            return self.best([rough], 1.0)
        smooth, straight = (rough.in_shape(self.plan.smooth_shape, w) for w in (True, False))
        self.train([rough, smooth, straight], SHAPE_END)
        warped = self.best([rough, smooth], SHAPE_END)
        for until in (SHAPE_END, 1.0):  # warps may only settle as the steps shrink
            self.train([warped, straight], until)
            with_warps, without = self.losses([warped, straight])
            if with_warps < WARP_GAIN * without:
                return self.best([warped], 1.0)
        return straight


def _distinct(rows: Sample) -> Sample:
    hashes = row_hashes(rows.X) + 3 * row_hashes(rows.y)
    return rows[np.unique(hashes, return_index=True)[1]]


def learn_map(
    data: Survey, variables: Variables, goal: Goal, alpha: float | None, effort: Effort
) -> LearnedMap:
    """From the survey's rows but the held-out ones. `alpha` gives the ridge, unless it is None."""
    distinct, pool = _distinct(data.drawn), data.drawn[data.n_held_out :]
    plan = MapPlan.for_rows(len(pool), subset_size=goal.subset_size, has_classes=goal.has_classes)
    is_learnable = len(distinct) >= LEAST_DISTINCT and np.ptp(pool.y, axis=0).any()
    bins = Bins.of(variables.measures((data.drawn if is_learnable else distinct).X), plan)
    if not (bins.measures or variables.categories):
        bins, is_learnable = Bins.constant(), False
    pool, unit = pool if is_learnable else distinct, float(pool.weights.mean())
    pool, spread = evened(pool) if goal.has_classes else (pool, 1.0)
    rows = Rows.of(variables, bins, pool.X, pool.y, pool.weights / pool.weights.mean())
    levels = [LevelPoints(category.n_levels) for category in variables.categories]
    targets = targets_to_try(pool, data.y, goal)
    if is_learnable:
        trust = max(targets[0].evidence, 1) / min(len(pool), AMPLE_EVIDENCE)
        plan = plan.nearly_linear(min(trust, 1))
    first = MapParameters.first(plan, bins.widths, levels, least_ridge(data, unit))
    first = first if alpha is None else first.with_ridge(alpha / unit / spread)
    if not is_learnable:
        mapping, kernel = export(variables, bins, first, rows, prunes=False)
        return LearnedMap(
            mapping, kernel, UNLEARNED_ALPHA if alpha is None else alpha, targets[0].link
        )

    rivals = [_Rival.starting_at(first, plan, rows, target) for target in targets]
    with (
        counting_stages("Learning the features", plan.steps, effort.verbose) as advance,
        blas_threads(1),
    ):
        rng = np.random.default_rng(effort.seed)
        training = _Training(plan, effort.engine, rng, effort.seconds, advance)
        winner = training.run(rivals)
        left_out = training.left_out(winner, training.blocks(winner, JUDGING_BLOCKS))
    link = winner.target.link and winner.target.unbiased_link(*left_out)
    error = float(np.sqrt(np.mean(left_out[1] ** 2, axis=0)).min())
    best = winner.candidate.parameters
    if alpha is None:
        alpha = best.noise / float(best.amplitudes.sum()) * unit * spread
    mapping, kernel = export(variables, bins, best, rows, prunes=True)
    if goal.subset_size is not None:
        mapping, kernel = with_even_warps(mapping, kernel, bins)
    logger.info("Learned %r, with alpha %.3g.", kernel, alpha)
    return LearnedMap(mapping, kernel, alpha, link, error, training.is_hurried)
