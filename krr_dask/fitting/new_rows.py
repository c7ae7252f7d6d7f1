"""The errors that a kernel makes on new groups or on later rows, to calibrate uncertainty with."""

import logging
import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from krr_dask.data.chunks import Piece
from krr_dask.data.row_split import Fold, RowSplit
from krr_dask.data.sample import Sample
from krr_dask.data.survey import Survey, survey
from krr_dask.fitting.choosing.choose import Chosen, choose
from krr_dask.fitting.choosing.loss_trial import LossTrial, fold_of
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.plan import Plan
from krr_dask.fitting.problem import MAX_CALIBRATED, Problem
from krr_dask.fitting.spec import Spec
from krr_dask.fitting.trend.steps import steps_of
from krr_dask.fitting.warm_start import WarmStart
from krr_dask.learning.bins import TREND_OVERHANG
from krr_dask.losses import SQUARED_ERROR
from krr_dask.parts.base import Query
from krr_dask.parts.neighbours.correction import NeighbourCorrection
from krr_dask.parts.neighbours.lookup import NEIGHBOURS
from krr_dask.uncertainty.calibration import LeftOut, NewRows
from krr_dask.uncertainty.variances import LocalFit, NeighbourVariances

logger = logging.getLogger("krr_dask")

FOLDS = 12
AMPLE_TARGETS = 1_000  # independent ones. A kernel's few dozen parameters can't overfit so many.
RELEARNED_FOLDS = 3
ENOUGH_GROUPS = 100  # to calibrate on, after which no more of those folds are learned
GROUP_NOISE = 2.0  # times the mean variance at a left-out group
FOLD_TIME_SHARE = 0.25  # of what is left of max_time, as the max_time of one fold


def _as_the_map_would_see(chosen: Chosen, fold: Fold) -> np.ndarray:
    """The asked rows. A learned map is level soon after the last day that it has seen."""
    X = fold.asked.X.copy()
    mapping = chosen.problem.mapping
    if mapping is None:
        return X
    for k, warp in enumerate(mapping.warps or ()):
        if warp.measure in mapping.variables.trends:
            known = fold.known.X[:, k]
            X[:, k] = X[:, k].clip(max=known.max() + TREND_OVERHANG * np.ptp(known))
    return X


def _centred_rows(chosen: Chosen) -> Sample:
    drawn = chosen.data.drawn
    return replace(drawn, y=drawn.y - chosen.problem.scaling.intercept)


def _solver_on(known: Sample, problem: Problem) -> NeighbourCorrection:
    """It predicts a row from its nearest known ones, which takes no whole solve."""
    unsolved = replace(known, y=0 * known.y).as_chunk(is_weighted=True)
    residuals = [Piece.holding("residual", 0, known.y - problem.trend_at(known.X))]
    return NeighbourCorrection(problem.kernel, problem.alpha, [unsolved], NEIGHBOURS, residuals)


def _n_independent(row_split: RowSplit, targets: np.ndarray) -> float:
    return min(row_split.n_independent(column) for column in targets.T)


def _with_its_own_kernel(chosen: Chosen, folds: Sequence[Fold], engine: str) -> NewRows:
    fits = []
    for fold in folds:
        variances = NeighbourVariances(_solver_on(fold.known, chosen.problem))
        X = _as_the_map_would_see(chosen, fold)
        local = variances.local_fit(X, engine)
        fits.append(local._replace(correction=local.correction + chosen.problem.trend_at(X)))
    asked = Sample.join([fold.asked for fold in folds])
    local = LocalFit.join(fits)
    errors = asked.y - local.correction
    noise = variances.noise(asked.weights)
    return NewRows(asked.rows, LeftOut(asked.y, errors, local, asked.weights, noise))


def _relearned(
    known: Sample, row_split: RowSplit, spec: Spec, controls: Controls, plan: Plan
) -> Chosen:
    """What is chosen from these rows alone."""
    data = survey([known.as_chunk(is_weighted=True)], len(known))
    split = replace(row_split.of(known), rows=np.arange(len(known)))
    if split.n_groups > 1:
        data = replace(data, row_split=split.of(data.drawn))
    controls = replace(controls, checkpoint=None, verbose=False)
    if controls.max_time is not None:
        seconds = max(FOLD_TIME_SHARE * controls.time_left, 1e-3)
        controls = replace(controls, max_time=seconds, started=time.monotonic())
    return choose(data, replace(spec, may_choose_loss=False), controls, plan, WarmStart())


def _predicted_targets(chosen: Chosen, X: np.ndarray, engine: str) -> np.ndarray:
    features = X if chosen.problem.mapping is None else chosen.problem.mapping(X)
    centred = _solver_on(_centred_rows(chosen), chosen.problem).at(features, Query(engine))
    fitted = centred + chosen.problem.trend_at(features) + chosen.problem.scaling.intercept
    return fitted if chosen.problem.link is None else chosen.problem.link.quantile(fitted)


def _with_relearned_kernels(
    new: NewRows, chosen: Chosen, data: Survey, spec: Spec, controls: Controls, plan: Plan
) -> NewRows:
    """With the errors of kernels that were learned without each row's group.

    A kernel that was learned from a few groups has fitted their chance differences, so it predicts
    any one of them from the others far better than it will a new one.
    """
    assert data.row_split is not None
    numbers = []
    predictions = []
    n_groups = 0.0
    for known, asked in data.row_split.folds(data.drawn, RELEARNED_FOLDS, MAX_CALIBRATED):
        logger.info("Learning again without some groups, to calibrate on those.")
        relearned = _relearned(known, data.row_split, spec, controls, plan)
        predictions.append(_predicted_targets(relearned, asked.X, controls.engine))
        numbers.append(asked.rows)
        n_groups += data.row_split.of(asked).n_groups
        if n_groups >= ENOUGH_GROUPS:
            break
    if not numbers:
        return new
    _, ours, theirs = np.intersect1d(new.numbers, np.concatenate(numbers), return_indices=True)
    predicted = np.concatenate(predictions)[theirs]
    if chosen.problem.link is not None:
        predicted = chosen.problem.link.fitted(predicted)
    rows = new.left_out.of_rows(ours)
    errors = rows.targets + chosen.problem.scaling.intercept - predicted
    # Its variances are too sure near a known group, where a new one still has effects of its own.
    noise = rows.noise + GROUP_NOISE * float(rows.local.local_variance.mean())
    return NewRows(new.numbers[ours], rows._replace(errors=errors, noise=noise))


def _from_a_trial(chosen: Chosen, controls: Controls) -> NewRows | None:
    """Intervals under a log link need only the rows' predictions."""
    problem = chosen.problem
    if (fold := fold_of(chosen.data)) is None or not fold.known.y.any():
        return None
    fold = fold._replace(asked=replace(fold.asked, X=_as_the_map_would_see(chosen, fold)))
    trial = LossTrial.of(fold, problem.kernel, None, controls.dense_engine(), controls.seed)
    asked = trial.asked
    offsets = trial.constant(problem.loss, trial.known.y, problem.fits_intercept)
    steps = steps_of(trial.known.X, problem.mapping, 1)
    if steps is not None and chosen.learned is not None and chosen.learned.has_trend:
        offsets = trial.with_trend(offsets, steps, asked.y)
    fitted = trial.fitted(offsets, problem.alpha) - problem.scaling.intercept
    targets = asked.y - problem.scaling.intercept
    local = LocalFit(fitted, np.zeros(len(asked)), np.zeros((len(asked), 1, 2)))
    return NewRows(asked.rows, LeftOut(targets, targets - fitted, local, asked.weights, 1.0))


def errors_at_new_rows(
    chosen: Chosen, data: Survey, spec: Spec, controls: Controls, plan: Plan
) -> NewRows | None:
    """`data` is what the kernel was chosen from."""
    if (row_split := data.row_split) is None:
        return None
    if chosen.problem.loss is not SQUARED_ERROR:
        return _from_a_trial(chosen, controls) if chosen.problem.loss.has_log_link else None
    if not (folds := row_split.folds(_centred_rows(chosen), FOLDS, MAX_CALIBRATED)):
        return None
    new = _with_its_own_kernel(chosen, folds, controls.engine)
    if row_split.groups is None:
        return new
    has_few = _n_independent(row_split.of(data.drawn), data.drawn.y) < AMPLE_TARGETS
    if chosen.has_learned_scales and has_few:
        new = _with_relearned_kernels(new, chosen, data, spec, controls, plan)
    errors = new.left_out.errors
    n_independent = _n_independent(row_split.of_rows(new.numbers), errors)
    if not spec.has_classes:  # as in Student's t: a few groups show their size only roughly
        errors = errors * math.sqrt(1 + 2 / (row_split.n_groups - 1))
    return NewRows(new.numbers, new.left_out._replace(errors=errors), n_independent)
