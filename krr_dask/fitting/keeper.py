"""When to take a snapshot of a solve, and when to write one as a checkpoint."""

import logging

from krr_dask import config
from krr_dask.fitting.checkpoint import Checkpoint
from krr_dask.fitting.controls import Controls
from krr_dask.shards.capacity import free_host_memory
from krr_dask.solver.loop import Solve
from krr_dask.solver.state import Progress, Snapshot

logger = logging.getLogger("krr_dask")

SNAPSHOT_SECONDS = 1.0
SNAPSHOT_SHARE = 0.01  # of the time
MEMORY_SHARE = 0.1  # of what the driver has free, for the acceleration's vectors in a snapshot
STEP_MARGIN = 2.0  # how much slower than the slowest of late the next step may be
FORGETTING = 0.75  # at each checkpoint, so that one stall does not hurry all the later ones


class Keeper:
    """Holds the progress and the last snapshot, from which any set of shards can go on."""

    def __init__(
        self, controls: Controls, checkpoint: Checkpoint | None, seed: int, start: Snapshot | None
    ) -> None:
        self._controls, self.checkpoint = controls, checkpoint
        self.snapshot, self.progress = start, Progress(seed)
        if checkpoint is not None and (resumed := checkpoint.resume()):
            self.snapshot, self.progress = resumed
            logger.info("Resuming from %s at step %d.", checkpoint.folder, self.progress.steps)
        self.earlier_seconds = self.progress.seconds
        self.losses = 0  # of workers, since the last snapshot
        self._room = MEMORY_SHARE * free_host_memory()
        self._interval = config.seconds("checkpoint-interval")
        self._snapshot_due = self._checkpoint_due = self._slowest_step = 0.0

    def begin(self) -> None:
        now = self._controls.elapsed
        self._snapshot_due = now + SNAPSHOT_SECONDS
        self._checkpoint_due = self._checkpoint_due or now + self._interval

    def keep_if_due(self, solve: Solve, step_seconds: float, coming_steps: float) -> None:
        """Write if the coming work may outlast the interval, which bounds what a kill loses."""
        now, self._slowest_step = self._controls.elapsed, max(self._slowest_step, step_seconds)
        coming = STEP_MARGIN * coming_steps * self._slowest_step
        if self.checkpoint is not None and now + coming >= self._checkpoint_due:
            self.keep(solve, durably=True)
        elif solve.shards.can_be_lost and now >= self._snapshot_due:
            self.keep(solve, durably=False)

    def keep(self, solve: Solve, *, durably: bool) -> None:
        began = self._controls.elapsed
        self.snapshot, self.losses = solve.snapshot(self._room), 0
        now = self._controls.elapsed
        self._snapshot_due = now + max(SNAPSHOT_SECONDS, (now - began) / SNAPSHOT_SHARE)
        if durably:
            self.write()

    def write(self) -> None:
        """Write the last snapshot, if there is one and a place for it."""
        if self.checkpoint is None or self.snapshot is None or self.snapshot.r is None:
            return
        self.progress.seconds = self.earlier_seconds + self._controls.elapsed
        self.checkpoint.write(self.snapshot, self.progress)
        self._checkpoint_due = self._controls.elapsed + self._interval
        self._slowest_step *= FORGETTING
