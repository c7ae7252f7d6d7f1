"""A model in parts, as good as the budget pays for."""

import copy

from krr_dask.cluster.client import looking_busy
from krr_dask.fitting.budgeted.assembling import submodel_of
from krr_dask.fitting.budgeted.attempt import Attempt, Attempts
from krr_dask.fitting.budgeted.blend import Blend
from krr_dask.fitting.budgeted.budget import Budget
from krr_dask.fitting.budgeted.history import record_stages
from krr_dask.fitting.budgeted.run import Run
from krr_dask.fitting.budgeted.stages import report, run_stages
from krr_dask.fitting.outcome import Outcome, Watcher
from krr_dask.fitting.planning import measure_workers
from krr_dask.fitting.prepared import PreparedFit
from krr_dask.solver.residual import first_precision
from krr_dask.solver.state import Progress


@looking_busy()
def solve_in_parts(fit: PreparedFit, watcher: Watcher, survives_interrupt: bool) -> Outcome:
    """With a checkpoint, it goes on with an attempt, and gives no worse a model than an earlier."""
    attempts = Attempts(fit.checkpoint)
    budget = _budget(fit)
    best = attempts.read("best")
    current = attempts.read("current") or _next_attempt(fit, budget, best)
    budget.entries_spent = current.progress.passes * budget.n_rows**2
    run = Run(fit, budget, attempts, current)
    try:
        return _finish(run, best, watcher)
    except KeyboardInterrupt:
        begun = [each for each in (current, best) if each and each.coefficients is not None]
        if not (survives_interrupt and begun):
            raise
        # The interrupt may have come between two changes to the attempt, so nothing is written.
        run.attempts = Attempts(None)
        runs = [run if each is current else Run(fit, budget, run.attempts, each) for each in begun]
        run = min(runs, key=lambda run: Blend(run).loss)
        record_stages(run)
        return Outcome([submodel_of(run)], run.attempt.progress, "interrupted")


def _finish(run: Run, best: Attempt | None, watcher: Watcher) -> Outcome:
    current = run.attempt
    is_stopped = False
    if current.n_slices == 0 or run.budget.is_timed:  # passes count those before a resume
        is_stopped = run_stages(run, watcher)
    if best is not None:
        earlier = Run(run.fit, run.budget, run.attempts, best)
        if Blend(earlier).loss < Blend(run).loss:
            best.max_time = current.max_time
            best.max_passes = current.max_passes
            best.n_slices += 1
            run = earlier
    submodel = submodel_of(run)
    if not is_stopped:
        report(run, submodel, watcher)
    run.attempts.keep_only(run.attempt)
    return Outcome([submodel], run.attempt.progress, "watcher" if is_stopped else _ending(run))


def best_so_far(fit: PreparedFit, watcher: Watcher, ending: str) -> Outcome | None:
    """The checkpoint's finished attempt, if it has one and this budget could have led to it."""
    attempts = Attempts(fit.checkpoint if fit.plan.has_budget else None)
    best = attempts.read("best")
    if best is None:
        return None
    run = Run(fit, _budget(fit), attempts, best)
    submodel = submodel_of(run)
    report(run, submodel, watcher)
    return Outcome([submodel], best.progress, ending)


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


def _ending(run: Run) -> str:
    """Of a fit that has run all its stages."""
    if run.fit.plan.own_passes is not None:
        return "converged"
    return "max_time" if run.budget.is_timed else "max_passes"
