"""The first stages of a budgeted fit: a linear trend, and a subset for the broad shape."""

from __future__ import annotations

import logging
import math
import re

import numpy as np

from krr_dask.data.sample import Sample
from krr_dask.fitting.budgeted import schedule
from krr_dask.fitting.budgeted.inheriting import InheritedSubset
from krr_dask.fitting.budgeted.run import Run
from krr_dask.fitting.budgeted.subset import PILOT_ROWS, Subset
from krr_dask.fitting.choosing.carrying import are_worse
from krr_dask.solver.state import Progress
from krr_dask.storage import Location

logger = logging.getLogger("krr_dask")

MIN_PILOT = 8
SUBSET = re.compile(r"subset-(\d+)")


def _largest_begun(folder: Location | None) -> int:
    """The size of the largest subset that has a checkpoint there, or 0."""
    matches = map(SUBSET.fullmatch, folder.names() if folder else ())
    return max((int(match[1]) for match in matches if match), default=0)


def choose_trend(run: Run) -> None:
    """Solve a small subset with a trend and without one, and keep the better."""
    subsets = run.subsets
    size = min(PILOT_ROWS, max(run.affordable_size(schedule.FIRST_SHARE) // 3, MIN_PILOT))
    trend = subsets.fit_trend()
    without, with_trend = (
        subsets.loss(subsets.shrunk(subsets.solve_here(size, each))) for each in (None, trend)
    )
    run.attempt.pilot = size, without
    if with_trend < (1 - run.thresholds.trend_gain) * without:
        run.attempt.trend = trend
        run.attempt.pilot = size, with_trend
    run.save()


def inherit(run: Run, inherited: InheritedSubset) -> None:
    """Go on as if this call had solved that subset and, if they still suit, found its terms."""
    attempt = run.attempt
    attempt.trend = inherited.trend
    solved = Progress(run.fit.controls.seed, residual=0.0)
    _take(run, Subset(inherited.rows, inherited.coefficients, inherited.trend, solved))
    # The work that is saved would otherwise go into larger leaves than a fresh fit has.
    run.budget.entries_inherited = inherited.n_earlier * len(inherited.rows)
    if _misses_new_rows(run, inherited.n_earlier):
        logger.info("The subset does worse on the new rows, so the terms are searched for again.")
    else:
        attempt.layout = inherited.layout
        attempt.share = 1.0


def _misses_new_rows(run: Run, n_earlier: int) -> bool:
    """Whether the subset leaves more of the new rows than of the old ones, beyond chance.

    It has seen no new day or level, so the correction must find all of their effects. Terms that
    were trained on little more than noise have large ridges, and would shrink those away.
    """
    subsets = run.subsets
    drawn = run.fit.data.drawn
    new_rows = drawn[np.flatnonzero(drawn.rows >= n_earlier)[: subsets.n_held_out]]
    old_rows = subsets.held_out[np.flatnonzero(subsets.held_out.rows < n_earlier)]
    if not (len(new_rows) and len(old_rows)):
        return False

    def squared_errors(rows: Sample) -> np.ndarray:
        errors = subsets.residuals(run.subset, rows) / subsets.units.y_unit
        return np.asarray((errors**2).mean(axis=1) * rows.weights / rows.weights.mean())

    return are_worse(squared_errors(new_rows), squared_errors(old_rows))


def solve_first_subset(run: Run) -> None:
    assert run.attempt.pilot is not None
    size = run.affordable_size(share := schedule.first_share(run.costs))
    _take(run, _solve(run, size, run.attempt.pilot[1], share + schedule.FIRST_SHARE))


def grow_subset(run: Run, corrected_share: float) -> bool:
    """Take a larger subset if that should gain more than a correction, which leaves this share."""
    if run.attempt.pilot is None:
        return False  # an inherited subset stays, since its values at the earlier rows are known
    size = run.affordable_size(schedule.GROWN_SHARE)
    loss = run.subsets.loss(run.subset)
    losses = dict([run.attempt.pilot, (len(run.subset.rows), loss)])
    if not schedule.should_grow(losses, size, corrected_share):
        return False
    larger = _solve(run, size, loss, schedule.GROWN_SHARE)
    if is_better := run.subsets.loss(larger) < loss:
        _take(run, larger)
    return is_better


def _solve(run: Run, size: int, loss: float, share: float) -> Subset:
    attempt = run.attempt
    solved = 0 if attempt.coefficients is None else len(attempt.coefficients)
    # A solve that a kill cut short goes on, though this budget would give another size.
    if (begun := _largest_begun(run.attempts.folder_of(attempt))) > solved:
        size = begun
    checkpoint = None
    if size > PILOT_ROWS or size == begun:
        checkpoint = run.attempts.subset_checkpoint(attempt, size)
    return run.subsets.shrunk(run.subsets.solve(size, attempt.trend, loss, share, checkpoint))


def _take(run: Run, subset: Subset) -> None:
    """Make it the attempt's, with the whole problem's residual as the held-out rows show it."""
    subsets = run.subsets
    progress = run.attempt.progress
    size = len(subset.rows)
    outside = subsets.losses(subsets.residuals(subset, subsets.held_out))
    share = size / run.fit.data.n_used
    progress.residual = math.sqrt((1 - share) * outside.max() + share * subset.progress.residual**2)
    progress.steps += subset.progress.steps
    run.attempt.coefficients = subset.coefficients
    logger.info("%s rows leave %.3g of the held-out variance.", f"{size:,}", outside.mean())
