"""Choosing, under a budget, between the whole solve and subsets with a last step."""

import math
from contextlib import closing, suppress
from dataclasses import replace

from krr_dask.cluster.client import off_task_slot
from krr_dask.fitting.budget import Budget
from krr_dask.fitting.checkpoint import GENERATION, Checkpoint
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.finishing import finish
from krr_dask.fitting.ladder import Ladder
from krr_dask.fitting.problem import Problem
from krr_dask.fitting.training import Outcome, Watcher, train
from krr_dask.learning.units import Units
from krr_dask.rows.survey import Survey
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
    return is_default and is_limited and n_rows > LEAST_ROWS


def _measure(problem: Problem, controls: Controls) -> tuple[float, bool]:
    """The entries a second of all the workers, and whether one block would solve the problem."""
    system = problem.system
    while True:
        with (
            suppress(ShardLost),
            off_task_slot(),
            closing(open_shards(system.space, controls.engine)) as shards,
        ):
            precision = first_precision(controls.precision, system)
            workers = describe_workers(shards, system.n_rows, system.n_targets, precision)
            settings = resolve(controls.solver, system, workers, math.inf, None)
            return sum(worker.rate for worker in workers), settings.is_direct


def train_within_budget(
    problem: Problem,
    data: Survey,
    controls: Controls,
    seed: int,
    checkpoint: Checkpoint | None,
    watcher: Watcher,
    units: Units | None,
) -> Outcome:
    """The whole solve if the budget can pay for it, and otherwise the best that it can."""
    rate, is_direct = _measure(problem, controls)
    read_seconds = 0.0 if problem.chunks[0].X.is_held else data.seconds
    budget = Budget(controls, data.n_rows, rate, read_seconds)
    ladder = Ladder(problem, data, budget, seed, checkpoint, watcher, units)
    has_begun = bool(checkpoint and any(map(GENERATION.fullmatch, checkpoint.folder.names())))
    is_ample = budget.solve(data.n_rows, AMPLE_PASSES / budget.last[1]) <= 1
    is_plain = is_direct or is_ample or data.n_used <= LEAST_ROWS or not ladder.targets.any()
    if has_begun and not is_plain:
        for size in ladder.stored_sizes()[-1:]:
            ladder.solve(size, 0)
    if not (is_plain or has_begun or ladder.climb()):
        ladder.fill_in()
        return finish(ladder)
    # A whole solve that may not get far leaves time to fall back on the last subset.
    if ladder.stages and not ladder.whole_is_affordable and ladder.base:
        limit = ladder.leaving_room(len(ladder.base.rows), data.n_rows).max_time
        controls = replace(controls, max_time=limit)
    outcome = train(problem, controls, seed, checkpoint, watcher)
    is_cut_short = outcome.ending in ("max_time", "max_passes")
    if not is_cut_short:
        ladder.prune(keep=0)
    elif ladder.stages and outcome.progress.residual > USABLE_RESIDUAL and ladder.base:
        return finish(ladder)
    return outcome
