"""Running a solve to its end, within its budget, while workers come and go."""

import logging
import signal
import time
from contextlib import closing
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from krr_dask.arrays import Eager
from krr_dask.cluster.client import current_client, off_task_slot
from krr_dask.cluster.demand import Demand
from krr_dask.data.chunks import to_numpy
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.exact.deployment import plan_deployment
from krr_dask.fitting.exact.forecast import announce_solve
from krr_dask.fitting.exact.progress_bar import ProgressBar
from krr_dask.fitting.exact.signals import HeldSignals
from krr_dask.fitting.exact.snapshots import Snapshotter
from krr_dask.fitting.outcome import Interim, Watcher
from krr_dask.fitting.problem import Problem
from krr_dask.formats.checkpoint import Checkpoint
from krr_dask.parts.base import Query
from krr_dask.parts.expansion import Expansion
from krr_dask.shards.capacity import move_to_cpu
from krr_dask.shards.dealing import load, pass_seconds, wait_for_room
from krr_dask.shards.group import ShardGroup, ShardLost
from krr_dask.shards.opening import open_shards
from krr_dask.solver import drift, kernel_cache
from krr_dask.solver.loop import Solve
from krr_dask.solver.state import Progress, Snapshot

logger = logging.getLogger("krr_dask")

MAX_FRUITLESS_LOSSES = 8  # in a row, with no snapshot between them
REPORT_SECONDS = 30.0  # within a long sweep


class Solved(NamedTuple):
    """Where a solve ended, and why, as in `Outcome`."""

    coefficients: np.ndarray
    progress: Progress
    ending: str
    residuals: np.ndarray | None = None  # in the solver's units, if they were asked for


@dataclass(frozen=True, eq=False)
class _OnShards(Expansion):
    """The expansion that a solve has reached, as its shards hold it. Only queries travel."""

    can_travel = False

    shards: ShardGroup
    y_unit: np.ndarray

    def at(self, A: Eager, query: Query) -> Eager:
        return self.y_unit * self.shards.total(drift.row_products, A)


def train(
    problem: Problem,
    controls: Controls,
    checkpoint: Checkpoint | None = None,
    watcher: Watcher = lambda _: False,
    warm: np.ndarray | None = None,
    survives_interrupt: bool = False,
    wants_residuals: bool = False,
) -> Solved:
    """Solve the problem. Every change of workers restarts from the last snapshot."""
    start = None if warm is None else Snapshot(warm / problem.coefficient_unit, None)
    snapshotter = Snapshotter(controls, checkpoint, controls.seed, start)
    try:
        return _solve(problem, controls, snapshotter, watcher, survives_interrupt, wants_residuals)
    except KeyboardInterrupt:
        if not (survives_interrupt and snapshotter.kept_progress.steps):
            raise
        return _from_the_snapshot(problem, controls, snapshotter)


def _from_the_snapshot(problem: Problem, controls: Controls, snapshotter: Snapshotter) -> Solved:
    """It needs no worker. Jupyter's interrupt also ends those that the notebook has started."""
    assert snapshotter.snapshot is not None
    coefficients = snapshotter.snapshot.u * problem.coefficient_unit
    for chunk in problem.chunks:
        if chunk.weight is not None:
            weights = to_numpy(chunk.weight.read()).reshape(-1, 1)
            rows = slice(chunk.X.start, chunk.X.stop)
            coefficients[rows] *= np.sqrt(weights / problem.scaling.weight_unit, dtype=float)
    progress = snapshotter.kept_progress
    progress.seconds = snapshotter.earlier_seconds + controls.elapsed
    earlier = [entry for entry in progress.history if entry["step"] < progress.steps]
    progress.history = [*earlier, progress.entry()]
    return Solved(coefficients, progress, "interrupted")


def _solve(
    problem: Problem,
    controls: Controls,
    snapshotter: Snapshotter,
    watcher: Watcher,
    survives_interrupt: bool,
    wants_residuals: bool,
) -> Solved:
    has_run = False
    bar = ProgressBar(controls.verbose, controls.tol, controls.max_passes, controls.max_time)
    with closing(bar), off_task_slot(), closing(Demand(current_client())) as demand:
        while True:
            try:
                with closing(open_shards(problem.system.kernel, controls.engine)) as shards:
                    began = controls.elapsed
                    if solve := _set_up(shards, problem, controls, snapshotter, demand, has_run):
                        has_run = True
                        reporter = _Reporter(solve, problem, controls, snapshotter, watcher, bar)
                        if ending := _supervise(reporter, began, survives_interrupt):
                            coefficients = reporter.coefficients()
                            residuals = solve.download("r") if wants_residuals else None
                            solve.finish()  # an interrupt skips this, and so is never kept waiting
                            return Solved(coefficients, snapshotter.progress, ending, residuals)
            except ShardLost as error:
                _count_loss(snapshotter, error)


def _count_loss(snapshotter: Snapshotter, error: ShardLost) -> None:
    snapshotter.losses += 1
    if snapshotter.losses > MAX_FRUITLESS_LOSSES:
        raise RuntimeError(
            f"Workers were lost {snapshotter.losses} times with no progress between; last, "
            f"{error}. Their logs should say why. If it is memory, lower the Dask "
            "setting krr-dask.memory-budget."
        ) from error
    # As text, or a kept log record would keep the traceback, and with it the user's persisted data.
    logger.warning("Continuing from the last snapshot, because %s.", str(error))
    time.sleep(0.1 * snapshotter.losses)  # for the scheduler to notice too


def _set_up(
    shards: ShardGroup,
    problem: Problem,
    controls: Controls,
    snapshotter: Snapshotter,
    demand: Demand,
    has_run: bool,
) -> Solve | None:
    """A solve at the last snapshot; or None, if it had to wait for more workers."""
    try:
        plan = plan_deployment(
            shards, problem.system, problem.chunks, controls, snapshotter.earlier_seconds
        )
    except MemoryError as error:
        wait_for_room(shards, error, demand, has_run)
        return None
    logger.info("%s", plan)
    if not has_run:
        announce_solve(problem.system.n_rows, plan.pass_seconds, controls)
    demand.ask_to_share(plan.pass_share * pass_seconds(plan.parts))
    if plan.settings.has_fast_products:
        shards.everywhere(move_to_cpu)
    load(shards, plan.parts, problem.scaling)
    shards.run({i: (kernel_cache.install, n) for i, n in enumerate(plan.cached_rows) if n})
    accuracy = controls.tol, controls.precision
    return Solve(
        shards, problem.system, plan.settings, snapshotter.progress, *accuracy, snapshotter.snapshot
    )


@dataclass
class _Reporter:
    """Keeps a solve's history, and tells the watcher and the progress bar."""

    solve: Solve
    problem: Problem
    controls: Controls
    snapshotter: Snapshotter
    watcher: Watcher
    bar: ProgressBar

    def __post_init__(self) -> None:
        self._due = self.controls.elapsed + REPORT_SECONDS

    def coefficients(self) -> np.ndarray:
        coefficients = self.solve.download("w")
        coefficients *= self.problem.coefficient_unit
        return coefficients

    def update(self, is_due: bool) -> bool:
        """Returns whether the watcher asks to stop."""
        is_stopped = (is_due or self.controls.elapsed > self._due) and self._report()
        self.bar.update(self.solve.progress, self.controls.elapsed)
        return is_stopped

    def _report(self) -> bool:
        self.solve.check()
        progress = self.solve.progress
        now = self.controls.elapsed
        progress.seconds = self.snapshotter.earlier_seconds + now
        self._due = now + max(REPORT_SECONDS, now / 10)
        entry = progress.entry()
        if progress.history and progress.history[-1]["step"] == progress.steps:
            progress.history[-1].update(entry)
            return False
        progress.history.append(entry)
        logger.debug("%.3g passes: residual %.2e", progress.passes, progress.residual)
        return self.watcher(self._interim())

    def _interim(self) -> Interim:
        problem = self.problem
        system = self.problem.system
        unfetched = problem.expansion(np.broadcast_to(np.nan, (system.n_rows, system.n_targets)))
        live = _OnShards(
            problem.kernel, unfetched.chunks, self.solve.shards, problem.scaling.y_unit
        )
        submodel = problem.with_expansion(live)
        fetch = cache(lambda: [problem.submodel(self.coefficients())])
        return Interim(self.solve.progress, [submodel], fetch)


def _held_signals(snapshotter: Snapshotter, survives_interrupt: bool) -> HeldSignals:
    """Only between two steps can a snapshot be taken, to write or to keep as the model."""
    if snapshotter.checkpoint is not None:
        return HeldSignals([signal.SIGINT, signal.SIGTERM])
    return HeldSignals([signal.SIGINT] if survives_interrupt else [])


def _supervise(reporter: _Reporter, began: float, survives_interrupt: bool) -> str | None:
    """Why the solve ended; or None, if it is to go on with other workers."""
    solve = reporter.solve
    controls = reporter.controls
    snapshotter = reporter.snapshotter
    progress = solve.progress
    residual = solve.residual
    first_step = steps = progress.steps
    now = controls.elapsed
    reshard_due = now + 2 * (now - began)

    def may_refine() -> bool:
        return progress.passes + 1 <= controls.max_passes

    def ending(is_stopped: bool, step_seconds: float) -> str | None:
        if residual.converged or residual.stalled or is_stopped:
            return "stalled" if residual.stalled else "watcher"
        # Every call takes a step, so that a job whose set-up eats its time still advances.
        # Later ones are taken only if they will end in time.
        if progress.steps > first_step and controls.time_left <= step_seconds:
            return "max_time"
        if progress.steps and progress.passes + solve.next_cost > controls.max_passes:
            return "max_passes"
        return None

    snapshotter.begin()
    with _held_signals(snapshotter, survives_interrupt) as signals:
        try:
            for ends_sweep in solve.run(
                may_refine, lambda: bool(signals.received) or controls.time_left <= 0
            ):
                is_stopped = reporter.update(ends_sweep)
                step_seconds = controls.elapsed - now if progress.steps > steps else 0.0
                if progress.steps > first_step:
                    will_refine = residual.needs_refinement and may_refine()
                    snapshotter.keep_if_due(
                        solve, step_seconds, 1 / solve.next_cost if will_refine else 1
                    )
                if reason := ending(is_stopped, step_seconds):
                    break
                if signals.received:
                    snapshotter.keep(solve, durably=True)
                    signals.deliver()
                    raise InterruptedError("A signal stopped the fit. Run it again to resume.")
                is_losing = solve.shards.has_leavers()
                if is_losing or (solve.shards.has_newcomers() and controls.elapsed > reshard_due):
                    snapshotter.keep(solve, durably=is_losing)
                    return None
                now = controls.elapsed
                steps = progress.steps
            reporter.update(is_due=True)
            if snapshotter.checkpoint is not None or signals.received:
                snapshotter.keep(solve, durably=True)
        except ShardLost:
            snapshotter.write()
            raise
    return "converged" if residual.converged else reason
