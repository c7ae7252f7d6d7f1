"""Carrying what was learned over to a table that has grown, unless its new rows object."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from krr_dask.data.sample import Sample
from krr_dask.data.survey import Survey
from krr_dask.engines import Engine
from krr_dask.features.feature_map import FeatureMap, Warp
from krr_dask.features.level_points import LevelPoints
from krr_dask.features.variables import STRAYS, Variables
from krr_dask.fitting.choosing.learned_kernel import LearnedKernel
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.spec import Spec
from krr_dask.fitting.targets import why_unsuited
from krr_dask.fitting.warm_start import WarmStart
from krr_dask.kernels.kernel import terms_of
from krr_dask.learning.bins import TREND_OVERHANG
from krr_dask.learning.importance import SOLVED_ROWS, SmallModel

logger = logging.getLogger("krr_dask")

MAX_GROWTH = 1.5  # times the rows that it was learned on. More support a finer kernel.
MIN_JUDGES = 30  # new rows
MAX_LOSS = 1.25  # times the old rows' error, beyond chance
STANDARD_ERRORS = 2
FALSE_ALARMS = 1e-3  # the share of tables that are learned again, though their new rows are alike


def _essence(variables: Variables) -> list[object]:
    """All that two must share for one kernel to serve both."""
    count = len(variables.numbers) + len(variables.dates)
    levels = [
        (c.name, c.start, c.is_coded, LevelPoints(c.n_levels).width) for c in variables.categories
    ]
    places = [list(place.features) for place in variables.places]
    return [variables.names[:count], variables.numbers, variables.dates, levels, places]


def _reaching(warp: Warp, first: float, last: float, max_rise: float) -> Warp:
    """It goes on at its mean slope, so that values out to these can be told apart."""
    knots = warp.knots
    heights = warp.heights
    slope = np.ptp(heights) / (np.ptp(knots) or 1)
    if first < knots[0]:
        fall = min(slope * (knots[0] - first), max_rise)
        knots = np.r_[first, knots]
        heights = np.r_[heights[0] - fall, heights]
    if last > knots[-1]:
        rise = min(slope * (last - knots[-1]), max_rise)
        knots = np.r_[knots, last]
        heights = np.r_[heights, heights[-1] + rise]
    return warp._replace(knots=knots, heights=heights)


def _extended(
    mapping: FeatureMap, variables: Variables, rows: Sample, n_earlier: int
) -> FeatureMap:
    """To the new rows' levels, days and numbers. The old rows' features stay as they were."""
    extended = replace(mapping.variables, categories=variables.categories)
    if mapping.warps is None:
        return FeatureMap(extended)
    measures = extended.measures(rows.X)
    warps = []
    for warp in mapping.warps:
        values = measures[warp.measure]
        if warp.measure in extended.trends:
            last = np.quantile(values, 1 - STRAYS) + TREND_OVERHANG * np.ptp(warp.knots)
            warps.append(_reaching(warp, np.inf, last, np.inf))
        else:
            new = values[rows.rows >= n_earlier]
            ends = new.min(initial=np.inf), new.max(initial=-np.inf)
            # A stray value may lie anywhere, and gets no more room than all the others.
            warps.append(_reaching(warp, *ends, np.ptp(warp.heights)))
    return FeatureMap(extended, warps)


def _opens_new_ground(variables: Variables, rows: Sample, n_earlier: int) -> bool:
    """Whether more new rows lie beyond the old ones' range of a number than chance puts there.

    Nothing was learned of how the target goes on there. Dates are expected to move on.
    """
    is_new = rows.rows >= n_earlier
    if is_new.all() or not is_new.any():
        return False
    features = [*variables.numbers, *(k for place in variables.places for k in place.features)]
    old = rows.X[~is_new][:, features]
    new = rows.X[is_new][:, features]
    counts = np.r_[(new < old.min(axis=0)).sum(axis=0), (new > old.max(axis=0)).sum(axis=0)]
    # In random order, the k outermost rows are all new with at most this chance.
    chances = is_new.mean() ** counts
    return bool((chances * len(counts) < FALSE_ALARMS).any())


def are_worse(new: np.ndarray, old: np.ndarray) -> bool:
    """Whether the new rows' errors are clearly larger than the old rows', beyond chance."""
    chance = STANDARD_ERRORS * np.sqrt(old.var() / len(old) + new.var() / len(new))
    return bool(new.mean() > MAX_LOSS * old.mean() + chance)


def _still_suits(learned: LearnedKernel, data: Survey, n_earlier: int, engine: Engine) -> bool:
    """Whether it predicts left-out new rows from each other about as well as it does old ones."""
    is_new = data.drawn.rows >= n_earlier
    count = min(SOLVED_ROWS, int(is_new.sum()), int((~is_new).sum()))
    if count < MIN_JUDGES:
        return True

    def errors(places: np.ndarray) -> np.ndarray:
        rows = data.drawn[np.flatnonzero(places)[:count]]
        X = rows.X if learned.mapping is None else learned.mapping(rows.X)
        y = rows.y if learned.target_link is None else learned.target_link.fitted(rows.y)
        centred = Sample(rows.rows, X, y - y.mean(axis=0), rows.weights)
        alpha = learned.alpha / learned.loss.usual_information(data.y.mean)
        model = SmallModel(engine, learned.kernel, alpha, centred)
        return np.abs(model.left_out_errors).mean(axis=1)

    return not are_worse(errors(is_new), errors(~is_new))


def _for_these_columns(
    learned: LearnedKernel, data: Survey, variables: Variables | None, n_earlier: int
) -> LearnedKernel | None:
    """With its map extended to the new rows. None if it was learned for other columns."""
    if learned.link and (learned.link.is_floored & (data.y.low < 0)).any():
        return None
    if why_unsuited(learned.loss, data):
        return None
    if learned.mapping is None and variables is None:
        scales = [term.scale for term in terms_of(learned.kernel)]
        return None if any(s.ndim and len(s) != len(data.X.mean) for s in scales) else learned
    if learned.mapping is None or variables is None:
        return None
    if _essence(learned.mapping.variables) != _essence(variables):
        return None
    if _opens_new_ground(variables, data.drawn, n_earlier):
        logger.info("New rows lie beyond the old ones' range, so the kernel is learned again.")
        return None
    return learned._replace(mapping=_extended(learned.mapping, variables, data.drawn, n_earlier))


def carried(
    data: Survey, spec: Spec, controls: Controls, warm: WarmStart, variables: Variables | None
) -> LearnedKernel | None:
    """The earlier fit's kernel for these rows, or None to learn again. "auto" gives `variables`."""
    n_earlier = warm.n_fewer_rows
    choice = warm.choice
    if not (n_earlier and choice and "kernel" in choice.notes and choice.stands(controls.max_time)):
        return None
    earlier = LearnedKernel.from_notes(choice.notes)
    if spec.alpha not in ("auto", earlier.alpha) or spec.given_loss not in (None, earlier.loss):
        return None
    learned = _for_these_columns(earlier, data, variables, n_earlier)
    if learned is None:
        return None
    n_learned = learned.n_rows or n_earlier
    has_outgrown = data.n_rows > MAX_GROWTH * n_learned
    if has_outgrown or not _still_suits(learned, data, n_earlier, controls.dense_engine()):
        logger.info(
            "The rows have grown or changed too much for the kernel, so it is learned again."
        )
        return None
    logger.info("Keeping the kernel that was learned on %s rows.", f"{n_learned:,}")
    return learned._replace(n_rows=n_learned)
