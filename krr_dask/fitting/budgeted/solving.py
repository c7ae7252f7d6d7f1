"""Choosing, under a budget, between the whole solve and subsets with a correction."""

import math
from contextlib import closing, suppress
from dataclasses import replace

from krr_dask.cluster.client import looking_busy, off_task_slot
from krr_dask.fitting.budgeted.budget import Budget
from krr_dask.fitting.budgeted.correcting import best_model
from krr_dask.fitting.budgeted.schedule import SubsetSchedule
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.exact.checkpoint import GENERATION
from krr_dask.fitting.outcome import Outcome, Watcher
from krr_dask.fitting.problem import Problem
from krr_dask.fitting.task import Task
from krr_dask.shards.capacity import describe_workers
from krr_dask.shards.group import ShardLost
from krr_dask.shards.opening import open_shards
from krr_dask.solver.residual import first_precision
from krr_dask.solver.settings import resolve

AMPLE_PASSES = 30  # with these, the whole solve starts at once
LEAST_ROWS = 4_096  # fewer are always solved whole
USABLE_RESIDUAL = 0.03  # of a whole solve that was cut short


def may_bind(controls: Controls, n_rows: int) -> bool:
    """Whether the solver is the default one, under a budget that may be too small."""
    solver = controls.solver
    is_default = {solver.block_size, solver.rank, solver.sampling, solver.acceleration} == {"auto"}
    is_limited = controls.max_time is not None or controls.max_passes < AMPLE_PASSES
    return is_default and is_limited and not controls.stops_early and n_rows > LEAST_ROWS


def _measure(problem: Problem, controls: Controls) -> tuple[float, bool]:
    """The entries a second of all the workers, and whether one block would solve the problem."""
    system = problem.system
    while True:
        with (
            suppress(ShardLost),
            off_task_slot(),
            closing(open_shards(system.kernel, controls.engine)) as shards,
        ):
            precision = first_precision(controls.precision, system)
            workers = describe_workers(shards, system.n_rows, system.n_targets, precision)
            settings = resolve(controls.solver, system, workers, math.inf, None)
            return sum(worker.rate for worker in workers), settings.is_direct


@looking_busy()
def solve_within_budget(task: Task, watcher: Watcher) -> Outcome:
    """The whole solve if the budget can pay for it, and otherwise the best that it can."""
    problem, data, checkpoint = task.problem, task.data, task.checkpoint
    rate, is_direct = _measure(problem, task.controls)
    read_seconds = 0.0 if problem.chunks[0].X.is_held else data.seconds
    budget = Budget(task.controls, data.n_rows, rate, read_seconds)
    schedule = SubsetSchedule(task, budget, watcher)
    has_begun = bool(checkpoint and any(map(GENERATION.fullmatch, checkpoint.folder.names())))
    is_ample = budget.solve(data.n_rows, AMPLE_PASSES / budget.last.passes) <= 1
    is_trivial = data.n_used <= LEAST_ROWS or not schedule.held_out.targets.any()
    is_plain = is_direct or is_ample or is_trivial
    if has_begun and not is_plain:
        for size in schedule.stored_sizes()[-1:]:
            schedule.solve(size, 0)
    if not (is_plain or has_begun or schedule.run()):
        schedule.fill_in()
        return best_model(schedule)
    # A whole solve that may not get far leaves time to fall back on the last subset.
    if schedule.subsets and not schedule.whole_is_affordable and schedule.base:
        limit = schedule.leaving_room(len(schedule.base.rows), data.n_rows).max_time
        task = replace(task, controls=replace(task.controls, max_time=limit))
    outcome = task.solve_exactly(watcher)
    if outcome.ending not in ("max_time", "max_passes"):
        schedule.prune(keep=0)
    elif schedule.subsets and outcome.progress.residual > USABLE_RESIDUAL and schedule.base:
        return best_model(schedule)
    return outcome
