"""A model in parts, as good as the budget pays for."""

import copy

from krr_dask.cluster.client import looking_busy
from krr_dask.fitting.budgeted.assembling import submodel_of
from krr_dask.fitting.budgeted.attempt import Attempt, Attempts
from krr_dask.fitting.budgeted.blend import Blend
from krr_dask.fitting.budgeted.budget import Budget
from krr_dask.fitting.budgeted.run import Run
from krr_dask.fitting.budgeted.stages import report, run_stages
from krr_dask.fitting.outcome import Outcome, Watcher
from krr_dask.fitting.planning import measure_workers
from krr_dask.fitting.prepared import PreparedFit
from krr_dask.solver.residual import first_precision
from krr_dask.solver.state import Progress


@looking_busy()
def solve_subset(fit: PreparedFit, watcher: Watcher) -> Outcome:
    """With a checkpoint, it goes on with an attempt, and gives no worse a model than an earlier."""
    attempts = Attempts(fit.checkpoint)
    budget = _budget(fit)
    best = attempts.read("best")
    current = attempts.read("current") or _next_attempt(fit, budget, best)
    budget.entries_spent = current.progress.passes * budget.n_rows**2
    run = Run(fit, budget, attempts, current)
    is_stopped = False
    if current.n_slices == 0 or budget.is_timed:  # passes count those before a resume
        is_stopped = run_stages(run, watcher)
    if best is not None:
        earlier = Run(fit, budget, attempts, best)
        if Blend(earlier).loss < Blend(run).loss:
            best.max_time = current.max_time
            best.max_passes = current.max_passes
            best.n_slices += 1
            run = earlier
    outcome = _outcome(run, watcher, is_stopped)
    attempts.keep_only(run.attempt)
    return outcome


def best_so_far(fit: PreparedFit, watcher: Watcher) -> Outcome | None:
    """The checkpoint's finished attempt, if it has one and this budget could have led to it."""
    attempts = Attempts(fit.checkpoint if fit.plan.has_budget else None)
    best = attempts.read("best")
    if best is None:
        return None
    return _outcome(Run(fit, _budget(fit), attempts, best), watcher, is_stopped=False)


def _budget(fit: PreparedFit) -> Budget:
    workers = fit.workers or measure_workers(fit.problem, fit.controls)
    max_passes = fit.plan.own_passes or fit.controls.max_passes
    return Budget(fit.controls, max_passes, fit.plan.n_rows, workers)


def _next_attempt(fit: PreparedFit, budget: Budget, best: Attempt | None) -> Attempt:
    """The best one is taken further, unless the budget has grown enough for a new one."""
    controls = fit.controls
    if best is not None and not best.is_outgrown(controls.max_time, budget.max_passes):
        return copy.deepcopy(best)
    progress = Progress(controls.seed, first_precision(controls.precision, fit.problem.system))
    return Attempt(controls.max_time, budget.max_passes, progress)


def _outcome(run: Run, watcher: Watcher, is_stopped: bool) -> Outcome:
    submodel = submodel_of(run)
    progress = run.attempt.progress
    if is_stopped:
        return Outcome([submodel], progress, "watcher")
    report(run, submodel, watcher)
    return Outcome([submodel], progress, "max_time" if run.budget.is_timed else "max_passes")
