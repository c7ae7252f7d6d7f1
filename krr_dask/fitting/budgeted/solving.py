"""Choosing, under a budget, between the whole solve and a subset with a correction."""

import copy
import math
from dataclasses import replace

import numpy as np

from krr_dask.cluster.client import current_client, live_workers, looking_busy
from krr_dask.data.survey import Survey
from krr_dask.engines import sees_gpu
from krr_dask.engines.threads import available_cores
from krr_dask.fitting.budgeted.assembling import held_out_losses, model_of
from krr_dask.fitting.budgeted.attempt import Attempt, Attempts
from krr_dask.fitting.budgeted.budget import Budget
from krr_dask.fitting.budgeted.run import Run
from krr_dask.fitting.budgeted.schedule import (
    FIRST_SHARE,
    Costs,
    first_share,
    subset_size,
)
from krr_dask.fitting.budgeted.stages import report, run_stages
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.exact.forecast import WHOLE_PASSES, rough_rate, whole_passes
from krr_dask.fitting.outcome import Outcome, Watcher
from krr_dask.fitting.task import Task
from krr_dask.solver import fast_costs
from krr_dask.solver.residual import first_precision
from krr_dask.solver.settings import has_default_steps, resolve
from krr_dask.solver.state import Progress

AMPLE_PASSES = 30  # a larger max_passes is there only to end a solve that does not converge
MIN_ROWS = 4_096  # fewer are always solved whole
USABLE_RESIDUAL = 0.03  # of a whole solve that was cut short
SURE = 3  # times max_time, that a rough forecast of the whole solve must come to
DEEPENING_SLICES = 3  # calls with one budget that go to the cells, before the whole solve's turn
NEAR_SLICES = 10  # a whole solve that takes no more calls has its turn at once


def with_own_budget(controls: Controls, passes: float | None, n_rows: int) -> Controls:
    """With these passes as its budget, if the user has set none and a subset may be solved."""
    own = replace(controls, own_passes=passes)
    return own if may_bind(own, n_rows) and not may_bind(controls, n_rows) else controls


def may_bind(controls: Controls, n_rows: int) -> bool:
    """Whether the solver is the default one, under a budget that may be too small."""
    is_default = has_default_steps(controls.solver)
    is_limited = controls.max_time is not None or controls.budget_passes < AMPLE_PASSES
    return is_default and is_limited and not controls.stops_early and n_rows > MIN_ROWS


def foreseen_subset(data: Survey, controls: Controls) -> int | None:
    """Roughly its size, if the budget surely can't pay for the whole solve on these workers."""
    if controls.own_passes is not None:
        costs = Costs(math.inf, controls.own_passes * data.n_rows**2, 1.0, 1, data.n_used, 0.0)
        return subset_size(costs, FIRST_SHARE)
    if controls.max_time is None:
        return None
    client = current_client()
    lanes = sum(live_workers(client).values()) if client else available_cores()
    rate = rough_rate(len(data.X.mean), len(data.y.mean), 2, lanes)
    # A GPU's rate is beyond any guess from here.
    has_gpu = controls.engine != "numba" and (
        any(client.run(sees_gpu).values()) if client else sees_gpu()
    )
    seconds, n_features = max(controls.time_left, 0), len(data.X.mean)
    entries = whole_passes(data.n_rows, n_features) * data.n_rows**2
    if has_gpu or entries < SURE * rate * controls.max_time:
        return None
    costs = Costs(seconds, math.inf, rate, lanes, data.n_used, 0.0, n_features)
    return subset_size(costs, first_share(costs))


@looking_busy()
def solve_within_budget(task: Task, watcher: Watcher) -> Outcome:
    """The whole solve if the budget can pay for it, and otherwise the best that it can."""
    # A checkpoint could not bring back an inherited subset, and such a fit is short.
    attempts = Attempts(None if task.heritage else task.checkpoint)
    budget = Budget.measure(task.problem, task.controls)
    current, best = attempts.read("current"), attempts.read("best")

    if _is_whole_solves_turn(task, budget, best):
        outcome = task.solve_exactly(watcher)
        is_cut_short = outcome.ending in ("max_time", "max_passes")
        if task.checkpoint and not is_cut_short:
            task.checkpoint.discard_budgeted()
        if best is None or not is_cut_short or outcome.progress.residual <= USABLE_RESIDUAL:
            return outcome
        return _outcome(Run(task, budget, attempts, best), watcher, is_stopped=False)
    if current is None:
        is_deepened = best is not None and not best.is_outgrown(task.controls)
        current = copy.deepcopy(best) if best and is_deepened else _new_attempt(task)
    budget.entries_spent = current.progress.passes * budget.n_rows**2
    run, is_stopped = Run(task, budget, attempts, current), False
    if current.n_slices == 0 or budget.is_timed:  # passes count those before a resume
        is_stopped = run_stages(run, watcher)
    if best is not None:
        earlier = Run(task, budget, attempts, best)
        if min(held_out_losses(earlier)) < min(held_out_losses(run)):
            best.max_time, best.max_passes = current.max_time, current.max_passes
            best.n_slices, run = best.n_slices + 1, earlier
    outcome = _outcome(run, watcher, is_stopped)
    attempts.keep_only(run.attempt)
    return outcome


def _is_whole_solves_turn(task: Task, budget: Budget, best: Attempt | None) -> bool:
    system, data = task.problem.system, task.data
    held_out = data.drawn[: data.n_held_out]
    if data.n_used <= MIN_ROWS or (held_out.y == task.problem.scaling.intercept).all():
        return True
    controls = task.controls
    if resolve(controls.solver, system, budget.workers, math.inf, None).is_direct:
        return True
    timed = resolve(controls.solver, system, budget.workers, math.inf, budget.seconds)
    passes = fast_costs.solve_passes(system.n_rows, len(system.kernel.columns))
    is_wanted = controls.own_passes is None or fast_costs.is_cheap(system.n_rows, passes)
    if timed.has_fast_products and is_wanted and controls.max_passes >= WHOLE_PASSES:
        return True
    slices = WHOLE_PASSES * system.n_rows**2 / max(budget.work, 1)
    if slices <= 1 or (task.checkpoint is not None and task.checkpoint.has_begun):
        return True
    if best is None or best.is_outgrown(task.controls) or not budget.is_timed:
        return False
    # A job that is rerun in slices of time must advance.
    return slices <= NEAR_SLICES or not best.cells or best.n_slices >= DEEPENING_SLICES


def _new_attempt(task: Task) -> Attempt:
    controls, system = task.controls, task.problem.system
    progress = Progress(task.seed, first_precision(controls.precision, system))
    sums = np.zeros((task.data.n_held_out, system.n_targets, 3))
    return Attempt(controls.max_time, controls.budget_passes, progress, sums)


def _outcome(run: Run, watcher: Watcher, is_stopped: bool) -> Outcome:
    model, progress = model_of(run), run.attempt.progress
    if is_stopped:
        return Outcome(model, progress, "watcher")
    report(run, model, watcher)
    return Outcome(model, progress, "max_time" if run.budget.is_timed else "max_passes")
