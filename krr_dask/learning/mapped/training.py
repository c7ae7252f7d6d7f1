"""Learning the features and their kernel: the forms that are tried, and what comes of them."""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np

from krr_dask.data.copies import MIN_DISTINCT
from krr_dask.data.hashing import row_hashes
from krr_dask.data.sample import Sample
from krr_dask.data.survey import Survey
from krr_dask.engines.multipole import MAX_DIMENSIONS
from krr_dask.engines.threads import blas_threads
from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.level_points import LevelPoints
from krr_dask.features.link import Link
from krr_dask.features.variables import Variables
from krr_dask.kernels.kernel import Kernel
from krr_dask.learning.bins import Bins
from krr_dask.learning.mapped.candidate import MapCandidate
from krr_dask.learning.mapped.contest import Contest, Rival
from krr_dask.learning.mapped.export import export, with_even_warps
from krr_dask.learning.mapped.parameters import MapParameters
from krr_dask.learning.mapped.plan import MapPlan
from krr_dask.learning.mapped.rows import Rows
from krr_dask.learning.mapped.targets import Goal, evened, targets_to_try
from krr_dask.learning.neighbourhoods import SplitBlocks
from krr_dask.learning.selection import Effort, least_ridge
from krr_dask.progress import counting_stages

logger = logging.getLogger("krr_dask")

AMPLE_EVIDENCE = 300  # rows. A rare class that is worth fewer shows little more than a slope.
UNLEARNED_ALPHA = 0.1
MAX_ACROSS = 1_000  # points. No field's term starts sharper than for so many.


class LearnedMap(NamedTuple):
    """The kernel's weights sum to about 1."""

    mapping: FeatureMap
    kernel: Kernel
    alpha: float
    link: Link | None
    error: float = 1.0  # of left-out rows, relative to the best-predicted target's deviation
    timed_out: bool = False


def _distinct(rows: Sample) -> Sample:
    hashes = row_hashes(rows.X) + 3 * row_hashes(rows.y)
    return rows[np.unique(hashes, return_index=True)[1]]


def _forms(
    plan: MapPlan, bins: Bins, variables: Variables, measures: np.ndarray, goal: Goal
) -> list[tuple[MapPlan, Bins]]:
    """A table's terms. If the rows may lie like the points of a map, a field's come first."""
    groups = [list(own) for own in variables.coordinates]
    is_plain = set(bins.measures) <= set(range(len(variables.numbers))) and not variables.categories
    if is_plain and not groups and 1 < len(bins.measures) <= MAX_DIMENSIONS:
        groups = [[k] for k in bins.measures]
    straight = bins.straightened(measures, groups)
    if not (straight.straight or goal.needs_fast_products):
        return [(plan, bins)]
    coordinates = straight.straight or tuple(range(len(bins.measures)))
    n_points = len(np.unique(row_hashes(measures[[bins.measures[k] for k in coordinates]].T)))
    n_dimensions = 2 if variables.places else len(coordinates)
    field = plan.for_field(coordinates, min(n_points ** (1 / n_dimensions), MAX_ACROSS))
    if variables.places:
        field = field._replace(places=tuple(tuple(bins.numbers_of(own)) for own in groups))
    return [(field, straight), (field if goal.needs_fast_products else plan, bins)]


def learn_map(
    data: Survey, variables: Variables, goal: Goal, alpha: float | None, effort: Effort
) -> LearnedMap:
    """From the survey's rows but the held-out ones. `alpha` gives the ridge, unless it is None."""
    distinct, pool = _distinct(data.drawn), data.drawn[data.n_held_out :]
    plan = MapPlan.for_rows(len(pool), subset_size=goal.subset_size, has_classes=goal.has_classes)
    is_learnable = len(distinct) >= MIN_DISTINCT and np.ptp(pool.y, axis=0).any()
    measures = variables.measures((data.drawn if is_learnable else distinct).X)
    bins = Bins.of(measures, plan)
    if not (bins.measures or variables.categories):
        bins, is_learnable = Bins.constant(), False
    pool, unit = pool if is_learnable else distinct, float(pool.weights.mean())
    pool, spread = evened(pool) if goal.has_classes else (pool, 1.0)
    levels = [LevelPoints(category.n_levels) for category in variables.categories]
    targets = targets_to_try(pool, data.y, goal)

    def rivals_of(plan: MapPlan, bins: Bins) -> list[Rival]:
        if is_learnable:
            trust = max(targets[0].evidence, 1) / min(len(pool), AMPLE_EVIDENCE)
            plan = plan.nearly_linear(min(trust, 1))
        rows = Rows.of(variables, bins, pool.X, pool.y, pool.weights / pool.weights.mean())
        first = MapParameters.first(plan, bins.widths, levels, least_ridge(data, unit))
        first = first if alpha is None else first.with_ridge(alpha / unit / spread)
        return [Rival(MapCandidate.starting_at(first, plan, rows, t), bins, t) for t in targets]

    if not is_learnable:
        own = rivals_of(plan, bins)[0].candidate
        mapping, kernel = export(variables, bins, own.parameters, own.pool, prunes=False)
        return LearnedMap(
            mapping, kernel, UNLEARNED_ALPHA if alpha is None else alpha, targets[0].link
        )

    marks: tuple[tuple[int, ...], float] = (), 1.0
    if split_blocks := SplitBlocks(data.row_split.of(pool)) if data.row_split else None:
        varying = measures[bins.measures, data.n_held_out :].T
        marks = split_blocks.group_marks(varying)
        plan = plan._replace(
            left_out_share=plan.left_out_share * split_blocks.trust,
            unwarped=split_blocks.too_coarse_to_warp(varying),
        )
    forms = [
        rivals_of(own.with_group_term(*marks), own_bins)
        for own, own_bins in _forms(plan, bins, variables, measures, goal)
    ]
    with (
        counting_stages("Learning the features", plan.steps, effort.verbose) as advance,
        blas_threads(1),
    ):
        rng = np.random.default_rng(effort.seed)
        contest = Contest(plan, split_blocks, effort.engine, rng, effort.seconds, advance)
        winner = contest.run(forms)
        left_out = contest.dense_errors(winner)
    link = winner.target.link and winner.target.unbiased_link(*left_out)
    error = float(np.sqrt(np.mean(left_out[1] ** 2, axis=0)).min())
    best = winner.candidate.parameters
    if alpha is None:
        alpha = best.noise / float(best.amplitudes.sum()) * unit * spread
    mapping, kernel = export(variables, winner.bins, best, winner.candidate.pool, prunes=True)
    if goal.subset_size is not None:
        mapping, kernel = with_even_warps(mapping, kernel, bins)
    logger.info("Learned %r, with alpha %.3g.", kernel, alpha)
    return LearnedMap(mapping, kernel, alpha, link, error, contest.timed_out)
