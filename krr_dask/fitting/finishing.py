"""From solved subsets to a budgeted model: its residual, and the last step that predicts best."""

import logging
import math
from dataclasses import replace

import numpy as np

from krr_dask.fitting import last_step
from krr_dask.fitting.ladder import Ladder, Stage
from krr_dask.fitting.problem import Problem
from krr_dask.fitting.training import Outcome
from krr_dask.kernels import Kernel
from krr_dask.learning import detail
from krr_dask.rows.chunks import to_numpy
from krr_dask.rows.sample import draw
from krr_dask.rows.survey import Survey

logger = logging.getLogger("krr_dask")

POOL_ROWS, POOL_ENTRIES = 2**21, 2**25  # that the last step's kernel is learned on
ENTRIES_FOR_ROW = 2**20  # of a product, that take about as long as learning from one row


def _residuals(ladder: Ladder, base: Stage) -> np.ndarray:
    problem, rows = ladder.problem, base.rows
    found = last_step.misses(problem, base.expansion, ladder.controls.engine, ladder.precision)
    found[rows.rows] -= problem.alpha * base.outcome.coefficients / rows.weights[:, None]
    ladder.progress.passes += len(rows) / ladder.data.n_rows
    ladder.budget.entries += len(rows) * ladder.data.n_rows
    return found


def _own_kernel(ladder: Ladder, base: Stage, residuals: np.ndarray) -> Kernel | None:
    """For the last step, learned with what is left of the budget. None if that is too little."""
    problem, data, budget = ladder.problem, ladder.data, ladder.budget
    if not (ladder.units and ladder.rehearsal) or ladder.is_stopped:
        return None
    judging = ladder.rehearsal.seconds * detail.TERMS / len(problem.system.space.terms)
    size = min(data.n_used, POOL_ROWS, POOL_ENTRIES // data.drawn.X.shape[1])
    solved = data.n_held_out + len(base.rows)
    if budget.seconds_left < 1.5 * (judging + budget.read_seconds) or size < 1.2 * solved:
        return None
    rows = draw(problem.chunks, size, data.n_used)
    # The pool should have as large a share of solved rows as the data has.
    first = data.n_held_out if size == data.n_used else solved
    order = first + np.random.default_rng(ladder.seed).permutation(len(rows) - first)
    pool = replace(rows[order], y=residuals[rows.rows[order]])
    limits = budget.seconds_left - judging, min(len(pool), budget.entries_left / ENTRIES_FOR_ROW)
    known = problem.kernel, problem.alpha, ladder.units
    engine = ladder.controls.dense_engine()
    return detail.learn_detail(engine, *known, pool, order >= solved, ladder.seed, *limits)


def _relative_norm(residuals: np.ndarray, problem: Problem, data: Survey) -> float:
    squares = np.zeros(residuals.shape[1])
    for chunk in problem.chunks:
        part = residuals[chunk.X.start : chunk.X.stop] / problem.scaling.y_unit
        weights = to_numpy(chunk.weight.read()) if chunk.weight else 1.0
        squares += (weights * part**2).sum(axis=0)
    mean_square = data.y.variance + (data.y.mean - problem.scaling.intercept) ** 2
    whole = data.y.weight * mean_square / problem.scaling.y_unit**2
    return float(np.sqrt(squares / np.where(whole > 0, whole, np.inf)).max())


def finish(ladder: Ladder) -> Outcome:
    """The best subset alone, or one with a last step, as the held-out rows judge."""
    problem, progress, base = ladder.problem, ladder.progress, ladder.base
    stage = min(ladder.stages, key=lambda stage: stage.loss)
    progress.residual = progress.history[ladder.stages.index(stage)]["residual"]
    subset = ladder.subset(stage)
    if base and ladder.rehearsal and (base is stage or ladder.neighbours_win):
        residuals, best = _residuals(ladder, base), math.inf
        rehearsals: dict[Kernel | None, last_step.Rehearsal] = {None: ladder.rehearsal}
        if kernel := _own_kernel(ladder, base, residuals):
            engine = ladder.controls.dense_engine()
            rehearsals[kernel] = last_step.Rehearsal(engine, problem, ladder.held, kernel)
        alone = {0: stage.loss}
        for own, rehearsal in rehearsals.items():
            steps = rehearsal.steps(residuals)
            losses = {count: ladder.loss(base.misses - step) for count, step in steps.items()}
            count = last_step.fewest_neighbours(alone | losses)
            if count and losses[count] < best:
                best, stage = losses[count], base
                subset = ladder.subset(base)._replace(
                    n_neighbours=count, residuals=residuals, step_kernel=own
                )
                logger.info("With %d neighbours, %.3g of it is left.", count, best)
        if stage is base:
            progress.residual = _relative_norm(residuals, problem, ladder.data)
    progress.seconds = ladder.controls.elapsed
    coefficients, entry = ladder.spread(stage), progress.entry() | {"rows": len(stage.rows)}
    if stage is ladder.stages[-1] and not subset.n_neighbours:
        progress.history[-1].update(entry)
    else:  # another model than the last subset, so it has an entry and a score of its own
        progress.history.append(entry)
        ladder.watcher(progress, lambda: coefficients, subset)
    ending = "max_time" if ladder.budget.is_timed else "max_passes"
    return Outcome(coefficients, progress, "watcher" if ladder.is_stopped else ending, subset)
