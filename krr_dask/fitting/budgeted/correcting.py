"""From solved subsets to a budgeted model, with the correction that predicts best."""

import logging
from dataclasses import replace

import numpy as np

from krr_dask.correction.base import CorrectionFitter, Residuals
from krr_dask.correction.held_out import HeldOutCorrection
from krr_dask.fitting.budgeted.residuals import relative_norm, residuals_of
from krr_dask.fitting.budgeted.schedule import SolvedSubset, SubsetSchedule
from krr_dask.fitting.outcome import Interim, Outcome
from krr_dask.learning.correction_kernel import TERMS, ResidualPool, learn_correction_kernel
from krr_dask.learning.selection import Effort
from krr_dask.rows.sample import draw

logger = logging.getLogger("krr_dask")

POOL_ROWS, POOL_ENTRIES = 2**21, 2**25  # that the correction's kernel is learned on
ENTRIES_FOR_ROW = 2**20  # of a product, that take about as long as learning from one row
LEAST_TIME = 1.5  # times what reading and validating take, or nothing is learned
LEAST_POOL = 1.2  # times the solved rows, or too few others are left to learn from


def _fitter_with_own_kernel(
    schedule: SubsetSchedule, base: SolvedSubset, residuals: np.ndarray, entries_left: float
) -> CorrectionFitter | None:
    """Its kernel is learned with what is left of the budget. None if that is too little."""
    problem, data, budget = schedule.problem, schedule.data, schedule.budget
    if not (schedule.units and schedule.fitter) or schedule.is_stopped:
        return None
    validating = schedule.fitter.seconds * TERMS / len(problem.system.kernel.terms)
    size = min(data.n_used, POOL_ROWS, POOL_ENTRIES // data.drawn.X.shape[1])
    solved = data.n_held_out + len(base.rows)
    has_time = budget.seconds_left >= LEAST_TIME * (validating + budget.read_seconds)
    if not has_time or size < LEAST_POOL * solved:
        return None
    rows = draw(problem.chunks, size, data.n_used)
    # The pool should have as large a share of solved rows as the data has.
    first = data.n_held_out if size == data.n_used else solved
    order = first + np.random.default_rng(schedule.seed).permutation(len(rows) - first)
    rows = replace(rows[order], y=residuals[rows.rows[order]])
    pool = ResidualPool(rows, order >= solved, min(len(rows), entries_left / ENTRIES_FOR_ROW))
    engine, kernel, alpha = schedule.controls.dense_engine(), problem.kernel, problem.alpha
    effort = Effort(engine, schedule.seed, budget.seconds_left - validating)
    own = learn_correction_kernel(kernel, alpha, schedule.units, pool, effort)
    return HeldOutCorrection(engine, problem.chunks, schedule.held_out, kernel, alpha, own)


def best_model(schedule: SubsetSchedule) -> Outcome:
    """The best subset alone, or one with a correction, as the held-out rows judge."""
    problem, data, base = schedule.problem, schedule.data, schedule.base
    best = min(schedule.subsets, key=lambda subset: subset.loss)
    progress = replace(schedule.progress, history=list(schedule.progress.history))
    progress.residual = progress.history[schedule.subsets.index(best)]["residual"]
    model = None
    if base and schedule.fitter and (base is best or schedule.neighbours_win):
        values = residuals_of(problem, base.expansion, schedule.query)
        ridges = problem.alpha * base.solved.coefficients / base.rows.weights[:, None]
        values[base.rows.rows] -= ridges
        progress.passes += len(base.rows) / data.n_rows
        entries_left = schedule.budget.entries_left - len(base.rows) * data.n_rows
        fitters = [schedule.fitter, _fitter_with_own_kernel(schedule, base, values, entries_left)]
        chunks = schedule.chunks_of(base)
        residuals = Residuals(chunks, values, base.residuals)
        fits = [fitter.fit(residuals, best.loss) for fitter in filter(None, fitters)]
        if any(fits):
            correction, loss = min(filter(None, fits), key=lambda fit: fit[1])
            best, model = base, schedule.model(base, chunks, correction)
            logger.info("With a correction, %.3g of it is left.", loss)
        if best is base:
            progress.residual = relative_norm(values, problem, data)
    model = model or schedule.model(best)
    progress.seconds = schedule.controls.elapsed
    entry = progress.entry() | {"rows": len(best.rows)}
    if best is schedule.subsets[-1] and not model.is_corrected:
        progress.history[-1] = progress.history[-1] | entry
    else:  # another model than the last subset, so it has an entry and a score of its own
        progress.history.append(entry)
        schedule.watcher(Interim(progress, model, lambda: model))
    ending = "max_time" if schedule.budget.is_timed else "max_passes"
    return Outcome(model, progress, "watcher" if schedule.is_stopped else ending)
