"""Supervising a solve: its budgets, snapshots and checkpoints, and workers that come and go."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from krr_dask import config
from krr_dask.cluster.client import POLL_SECONDS, off_task_slot
from krr_dask.fitting.checkpoint import Checkpoint
from krr_dask.fitting.plan import Controls, make_plan
from krr_dask.fitting.problem import Problem
from krr_dask.fitting.progress_bar import ProgressBar
from krr_dask.fitting.signals import HeldSignals
from krr_dask.shards.capacity import free_host_memory
from krr_dask.shards.dealing import load
from krr_dask.shards.group import ShardGroup, ShardLost, open_shards
from krr_dask.solver import kernel_cache
from krr_dask.solver.loop import Solve
from krr_dask.solver.state import Progress, Snapshot

logger = logging.getLogger("krr_dask")

MAX_FRUITLESS_LOSSES = 8  # in a row, with no snapshot between them
SNAPSHOT_SECONDS = 1.0
SNAPSHOT_SHARE = 0.01  # of the time
MEMORY_SHARE = 0.1  # of what the driver has free, for the acceleration's vectors in a snapshot
REPORT_SECONDS = 30.0  # within a long sweep
STEP_MARGIN = 2.0  # how much slower than the slowest of late the next step may be
FORGETTING = 0.75  # at each checkpoint, so that one stall does not hurry all the later ones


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
        self.snapshot: Snapshot | None = None
        self._losses, self._has_run = 0, False
        self._room = MEMORY_SHARE * free_host_memory()
        self._slowest_step = 0.0  # of late
        self._interval = config.seconds("checkpoint-interval")
        self._snapshot_due = self._checkpoint_due = self._report_due = self._reshard_due = 0.0

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.controls.started

    def run(self, seed: int, warm: np.ndarray | None) -> Outcome:
        self.progress = Progress(seed)
        if self.checkpoint is not None and (resumed := self.checkpoint.resume()):
            self.snapshot, self.progress = resumed
            logger.info("Resuming from %s at step %d.", self.checkpoint.folder, self.progress.steps)
            del resumed
        elif warm is not None:
            self.snapshot = Snapshot(warm / self.problem.scaling.y_unit, None)
        self._earlier_seconds = self.progress.seconds
        controls = self.controls
        self._bar = ProgressBar(
            controls.verbose, controls.tol, controls.max_passes, controls.max_time
        )
        with closing(self._bar), off_task_slot():
            while True:
                try:
                    with closing(open_shards(self.problem.system.space, controls.engine)) as shards:
                        if outcome := self._run_on(shards):
                            return outcome
                except ShardLost as error:
                    self._count_loss(error)

    def _count_loss(self, error: ShardLost) -> None:
        self._losses += 1
        if self._losses > MAX_FRUITLESS_LOSSES:
            raise RuntimeError(
                f"Workers were lost {self._losses} times with no progress between; last, "
                f"{error}. Their logs should say why. If it is memory, lower the Dask "
                "setting krr-dask.memory-budget."
            ) from error
        logger.warning("Continuing from the last snapshot, because %s.", error)
        time.sleep(0.1 * self._losses)  # for the scheduler to notice too

    def _set_up(self, shards: ShardGroup) -> Solve | None:
        """A solve at the last snapshot; or None, if it had to wait for more workers."""
        problem, controls, system = self.problem, self.controls, self.problem.system
        try:
            plan = make_plan(shards, system, problem.chunks, controls, self._earlier_seconds)
        except MemoryError as error:
            if not self._has_run:
                raise
            logger.warning("Waiting for more workers. %s", error)
            deadline = time.monotonic() + config.seconds("worker-wait")
            while not shards.has_newcomers():
                if time.monotonic() > deadline:
                    raise
                time.sleep(POLL_SECONDS)
            return None
        logger.info("%s", plan)
        self._has_run = True
        load(shards, plan.parts, problem.scaling)
        shards.run({i: (kernel_cache.install, n) for i, n in enumerate(plan.cached_rows) if n})
        solve = Solve(
            shards, system, plan.settings, self.progress, controls.tol, controls.precision
        )
        solve.start(self.snapshot)
        return solve

    def _run_on(self, shards: ShardGroup) -> Outcome | None:
        """The outcome; or None, to be run again on more workers."""
        began = self.elapsed
        if (solve := self._set_up(shards)) is None:
            return None
        now = self.elapsed
        self._snapshot_due, self._report_due = now + SNAPSHOT_SECONDS, now + REPORT_SECONDS
        self._checkpoint_due = self._checkpoint_due or now + self._interval
        self._reshard_due = now + 2 * (now - began)
        with HeldSignals(enabled=self.checkpoint is not None) as signals:
            try:
                return self._iterate(solve, signals)
            except ShardLost:
                self._write_checkpoint()
                raise

    def _iterate(self, solve: Solve, signals: HeldSignals) -> Outcome | None:
        is_stopped = False
        while not (ending := self._ending(solve, is_stopped)):
            if signals.received:
                self._keep(solve, durably=True)
                signals.deliver()
                raise InterruptedError("A signal stopped the fit. Run it again to resume.")
            if solve.shards.has_newcomers() and self.elapsed > self._reshard_due:
                self._keep(solve, durably=False)
                return None
            if self._will_refine(solve):
                solve.refine(lambda: bool(signals.received) or self._is_out_of_time())
            else:
                is_stopped = self._step(solve)
            self._bar.update(self.progress, self.elapsed)
            if self._is_checkpoint_due(solve):
                self._keep(solve, durably=True)
            elif solve.shards.can_be_lost and self.elapsed >= self._snapshot_due:
                self._keep(solve, durably=False)
        self._report(solve)
        self._bar.update(self.progress, self.elapsed)
        if self.checkpoint is not None:
            self._keep(solve, durably=True)
        ending = "converged" if solve.converged else ending
        return Outcome(self._coefficients(solve), self.progress, ending)

    def _will_refine(self, solve: Solve) -> bool:
        return solve.needs_refinement and self.progress.passes + 1 <= self.controls.max_passes

    def _step(self, solve: Solve) -> bool:
        """Returns whether the watcher asks to stop."""
        began = self.elapsed
        is_stopped = (solve.step() or self.elapsed > self._report_due) and self._report(solve)
        self._slowest_step = max(self._slowest_step, self.elapsed - began)
        return is_stopped

    def _is_checkpoint_due(self, solve: Solve) -> bool:
        """Whether what comes next may outlast the interval, which bounds the work a kill loses."""
        if self.checkpoint is None:
            return False
        steps = 1 / solve.next_cost if self._will_refine(solve) else 1
        return self.elapsed + STEP_MARGIN * steps * self._slowest_step >= self._checkpoint_due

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
        self.snapshot, self._losses = solve.snapshot(self._room), 0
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
        self._slowest_step *= FORGETTING
