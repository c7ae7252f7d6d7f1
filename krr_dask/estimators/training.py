"""Supervising a solve: its budgets, snapshots and checkpoints, and workers that come and go."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from krr_dask import config
from krr_dask.cluster import plan
from krr_dask.cluster.client import off_task_slot
from krr_dask.cluster.shards import ShardLost, Shards, open_shards
from krr_dask.cluster.workers import describe_workers, free_host_memory
from krr_dask.data.checkpoint import Checkpoint
from krr_dask.estimators.problem import Problem
from krr_dask.estimators.progress_bar import ProgressBar
from krr_dask.estimators.signals import HeldSignals
from krr_dask.solver import kernel_cache
from krr_dask.solver.loop import Solve, first_precision
from krr_dask.solver.options import ASkotch
from krr_dask.solver.settings import resolve
from krr_dask.solver.state import Progress, Snapshot

logger = logging.getLogger("krr_dask")

MAX_FRUITLESS_LOSSES = 8  # in a row, with no snapshot between them
SNAPSHOT_SECONDS = 1.0
SNAPSHOT_SHARE = 0.01  # of the time
REPORT_SECONDS = 30.0  # within a long sweep


@dataclass(frozen=True)
class Controls:
    solver: ASkotch
    tol: float
    max_passes: float
    max_time: float | None
    precision: str
    engine: str
    verbose: bool | int | str
    started: float  # on the monotonic clock


@dataclass(frozen=True, eq=False)
class Outcome:
    coefficients: np.ndarray
    progress: Progress
    ending: str  # "converged", "stalled", "max_passes", "max_time" or "watcher"


# Gets the progress, and a function that fetches the coefficients. Returns True to stop.
Watcher = Callable[[Progress, Callable[[], np.ndarray]], bool]


class Training:
    """Runs a problem to its end. Every change of workers restarts from the last snapshot."""

    def __init__(
        self, problem: Problem, controls: Controls, checkpoint: Checkpoint | None, watcher: Watcher
    ) -> None:
        self.problem, self.controls = problem, controls
        self.checkpoint, self.watcher = checkpoint, watcher
        self.signals = HeldSignals(enabled=checkpoint is not None)
        self.snapshot: Snapshot | None = None
        self._losses = 0
        self._interval = config.seconds("checkpoint-interval")
        self._snapshot_due = self._checkpoint_due = self._report_due = self._reshard_due = 0.0

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.controls.started

    def run(self, seed: int, warm: np.ndarray | None) -> Outcome:
        self.progress = Progress(seed)
        if self.checkpoint is not None and (resumed := self.checkpoint.resume()):
            self.snapshot, self.progress = resumed
            self.progress.refined_residual = 1.0
            logger.info("Resuming from %s at step %d.", self.checkpoint.folder, self.progress.steps)
            del resumed
        elif warm is not None:
            self.snapshot = Snapshot(warm / self.problem.scaling.y_unit, None)
        self._earlier_seconds = self.progress.seconds
        controls = self.controls
        self._bar = ProgressBar(
            controls.verbose, controls.tol, controls.max_passes, controls.max_time
        )
        with closing(self._bar), off_task_slot(), self.signals:
            outcome = self._run_through_losses()
        if outcome is None:
            raise InterruptedError("A signal stopped the fit. Run it again to resume.")
        return outcome

    def _run_through_losses(self) -> Outcome | None:
        space, engine = self.problem.system.space, self.controls.engine
        while not self.signals.received:
            try:
                with closing(open_shards(space, engine)) as shards:
                    if outcome := self._run_on(shards):
                        return outcome
            except ShardLost as error:
                self._write_checkpoint()
                self._losses += 1
                if self._losses > MAX_FRUITLESS_LOSSES:
                    raise RuntimeError(
                        f"Workers were lost {self._losses} times with no progress between; last, "
                        f"{error}. Their logs should say why. If it is memory, lower the Dask "
                        "setting krr-dask.memory-budget."
                    ) from error
                logger.warning("Continuing from the last snapshot, because %s.", error)
                time.sleep(0.1 * self._losses)  # for the scheduler to notice too
        return None

    def _set_up(self, shards: Shards) -> Solve:
        problem, controls, system = self.problem, self.controls, self.problem.system
        self._check_driver_memory(shards)
        precision = self.progress.precision or first_precision(controls.precision, system)
        workers = describe_workers(shards, system.n_rows, system.n_targets, precision)
        # A job that is rerun in time slices is judged by all of them.
        seconds = controls.max_time and controls.max_time + self._earlier_seconds
        settings = resolve(controls.solver, system, workers, controls.max_passes, seconds)
        needs = settings.needs(system, len(workers))
        parts = plan.make_plan(workers, problem.chunks, needs, shards.can_be_lost)
        pass_seconds = system.n_rows**2 / sum(worker.rate for worker in workers)
        logger.info(
            "Plan for %s rows: %s; about %s of kernel products a pass.%s",
            f"{system.n_rows:,}",
            settings,
            f"{pass_seconds:.2g} s" if pass_seconds < 60 else timedelta(seconds=int(pass_seconds)),
            "".join(f"\n  {part}" for part in parts),
        )
        plan.load(shards, parts, problem.scaling)
        cached = {i: settings.cached_rows(system, part) for i, part in enumerate(parts)}
        if installs := {i: (kernel_cache.install, rows) for i, rows in cached.items() if rows}:
            logger.info("Spare memory keeps up to %s kernel rows.", f"{max(cached.values()):,}")
            shards.run(installs)
        return Solve(shards, system, settings, self.progress, controls.tol, controls.precision)

    def _check_driver_memory(self, shards: Shards) -> None:
        # The coefficients and, if snapshots are kept, the last one beside the next.
        vectors = 4 if shards.can_be_lost or self.checkpoint else 1
        need = 8 * vectors * self.problem.system.n_rows * self.problem.system.n_targets
        if self.snapshot is None and need > (free := free_host_memory()):
            raise MemoryError(
                f"The driver needs {plan.size(need)} for the coefficients and their snapshots, "
                f"and has {plan.size(free)} free. Use a larger one, or fit fewer targets at once."
            )

    def _run_on(self, shards: Shards) -> Outcome | None:
        """The outcome; or None, with a fresh snapshot, on a signal or when workers have joined."""
        began = self.elapsed
        solve = self._set_up(shards)
        solve.start(self.snapshot)
        now = self.elapsed
        self._snapshot_due, self._report_due = now + SNAPSHOT_SECONDS, now + REPORT_SECONDS
        self._checkpoint_due = self._checkpoint_due or now + self._interval
        self._reshard_due = now + 2 * (now - began)
        is_stopped = False
        while not (ending := self._ending(solve, is_stopped)):
            if self.signals.received or (
                shards.has_newcomers() and self.elapsed > self._reshard_due
            ):
                self._keep(solve, durably=bool(self.signals.received))
                return None
            if solve.needs_refinement and self.progress.passes + 1 <= self.controls.max_passes:
                solve.refine(lambda: bool(self.signals.received) or self._is_out_of_time())
            elif solve.step() or self.elapsed > self._report_due:
                is_stopped = self._report(solve)
            self._bar.update(self.progress, self.elapsed)
            if self.checkpoint is not None and self.elapsed >= self._checkpoint_due:
                self._keep(solve, durably=True)
            elif shards.can_be_lost and self.elapsed >= self._snapshot_due:
                self._keep(solve, durably=False)
        self._report(solve)
        self._bar.update(self.progress, self.elapsed)
        if self.checkpoint is not None:
            self._keep(solve, durably=True)
        ending = "converged" if solve.converged else ending
        return Outcome(self._coefficients(solve), self.progress, ending)

    def _is_out_of_time(self) -> bool:
        return self.elapsed >= (self.controls.max_time or math.inf)

    def _ending(self, solve: Solve, is_stopped: bool) -> str | None:
        if solve.converged or solve.stalled:
            return "converged" if solve.converged else "stalled"
        if is_stopped:
            return "watcher"
        # Every call takes a step, so that a job whose set-up eats its time still advances.
        if solve.has_stepped and self._is_out_of_time():
            return "max_time"
        if (
            self.progress.steps
            and self.progress.passes + solve.next_cost > self.controls.max_passes
        ):
            return "max_passes"
        return None

    def _coefficients(self, solve: Solve) -> np.ndarray:
        coefficients = solve.coefficients()
        coefficients *= self.problem.scaling.y_unit
        return coefficients

    def _report(self, solve: Solve) -> bool:
        """Add to the history, and tell the watcher. Returns whether it asks to stop."""
        solve.check()
        progress, history = self.progress, self.progress.history
        progress.seconds = self._earlier_seconds + self.elapsed
        self._report_due = self.elapsed + max(REPORT_SECONDS, self.elapsed / 10)
        entry = {
            "step": progress.steps,
            "passes": progress.passes,
            "seconds": progress.seconds,
            "residual": progress.residual,
            "precision": progress.precision,
        }
        if history and history[-1]["step"] == progress.steps:
            history[-1].update(entry)
            return False
        history.append(entry)
        logger.debug("%.3g passes: residual %.2e", progress.passes, progress.residual)
        return self.watcher(progress, lambda: self._coefficients(solve))

    def _keep(self, solve: Solve, *, durably: bool) -> None:
        began = self.elapsed
        self.snapshot, self._losses = solve.snapshot(), 0
        cost = self.elapsed - began
        self._snapshot_due = self.elapsed + max(SNAPSHOT_SECONDS, cost / SNAPSHOT_SHARE)
        if durably:
            self._write_checkpoint()

    def _write_checkpoint(self) -> None:
        snapshot, progress = self.snapshot, self.progress
        if self.checkpoint is None or snapshot is None or snapshot.r is None:
            return
        progress.seconds = self._earlier_seconds + self.elapsed
        self.checkpoint.write(snapshot, progress)
        self._checkpoint_due = self.elapsed + self._interval
