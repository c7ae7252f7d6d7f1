"""When to take a snapshot of a solve, and when to write one as a checkpoint."""

import copy
import logging
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait

from krr_dask import config
from krr_dask.fitting.controls import Controls
from krr_dask.formats.checkpoint import Checkpoint
from krr_dask.shards.capacity import free_host_memory
from krr_dask.solver.loop import Solve
from krr_dask.solver.state import Progress, Snapshot

logger = logging.getLogger("krr_dask")

SNAPSHOT_SHARE = 0.01  # of the time
CHECKPOINT_SHARE = 0.04  # of the time, at most, for the snapshots that checkpoints are made of
MEMORY_SHARE = 0.1  # of what the driver has free, for the acceleration's vectors in a snapshot
STEP_MARGIN = 2.0  # how much slower than the slowest of late the next step may be
FORGETTING = 0.75  # at each checkpoint, so that one stall does not hurry all the later ones


def _write_beside(checkpoint: Checkpoint, snapshot: Snapshot, progress: Progress) -> Future[float]:
    """Start a write on a thread of its own. The result is the seconds that it took."""

    def write() -> float:
        began = time.monotonic()
        try:
            checkpoint.write(snapshot, progress)
        except Exception as error:
            logger.warning("A checkpoint could not be written: %s", str(error))
            raise
        return time.monotonic() - began

    thread = ThreadPoolExecutor(1, "krr-dask-checkpoint")
    future = thread.submit(write)
    thread.shutdown(wait=False)
    return future


class Snapshotter:
    """Holds the progress and the last snapshot, from which any set of shards can go on.

    While the solve runs, checkpoints are written beside it, one at a time. With an interval of
    zero, every step waits for its own. A snapshot-interval of zero asks for snapshots whatever
    share of the time they take.
    """

    def __init__(
        self, controls: Controls, checkpoint: Checkpoint | None, seed: int, start: Snapshot | None
    ) -> None:
        self._controls = controls
        self.checkpoint = checkpoint
        self.snapshot = start
        self.progress = Progress(seed)
        if checkpoint is not None and (resumed := checkpoint.resume()):
            self.snapshot, self.progress = resumed
            logger.info("Resuming from %s at step %d.", checkpoint.folder, self.progress.steps)
        self.kept_progress = copy.copy(self.progress)  # as it stood at the snapshot
        self.earlier_seconds = self.progress.seconds
        self.losses = 0  # of workers, since the last snapshot
        self._room = MEMORY_SHARE * free_host_memory()
        self._interval = config.seconds("checkpoint-interval")
        self._snapshot_interval = config.seconds("snapshot-interval")
        self._snapshot_due = self._checkpoint_due = self._affordable = 0.0
        self._slowest_step = 0.0
        self._writing: Future[float] | None = None
        self._write_seconds = 0.0  # of the last write beside the solve
        self._snapshot_seconds = (0.0, 0.0)  # of the last two

    def begin(self) -> None:
        now = self._controls.elapsed
        self._snapshot_due = now + self._snapshot_interval
        self._checkpoint_due = self._checkpoint_due or now + self._interval

    def keep_if_due(self, solve: Solve, step_seconds: float, coming_steps: float) -> None:
        """Write if the coming work may outlast the interval, which bounds what a kill loses."""
        now = self._controls.elapsed
        self._slowest_step = max(self._slowest_step, step_seconds)
        if self._writing is not None and self._writing.done():
            if self._writing.exception() is None:
                self._write_seconds = self._writing.result()
                self._writing = None
            else:  # Once more, and waited for: if that fails too, its error ends the fit.
                self.keep(solve, durably=True)
                return
        coming = STEP_MARGIN * coming_steps * self._slowest_step + self._write_seconds
        is_due = now + coming >= self._checkpoint_due and now >= self._affordable
        if self.checkpoint is not None and not self._interval:
            self.keep(solve, durably=True)
        elif self.checkpoint is not None and is_due and self._writing is None:
            self.keep(solve, durably=False)
            assert self.snapshot is not None
            self._writing = _write_beside(self.checkpoint, self.snapshot, self._note_checkpoint())
        elif solve.shards.can_be_lost and now >= self._snapshot_due:
            self.keep(solve, durably=False)

    def keep(self, solve: Solve, *, durably: bool) -> None:
        began = self._controls.elapsed
        self.snapshot = solve.snapshot(self._room)
        self.kept_progress = copy.copy(self.progress)
        self.losses = 0
        now = self._controls.elapsed
        self._snapshot_due = now + max(
            self._snapshot_interval, self._pause(now - began, SNAPSHOT_SHARE)
        )
        self._snapshot_seconds = self._snapshot_seconds[1], now - began
        if durably:
            self.write()

    def _pause(self, snapshot_seconds: float, share: float) -> float:
        """The seconds after a snapshot that keep it within this share of the time."""
        return snapshot_seconds / share if self._snapshot_interval else 0.0

    def write(self) -> None:
        """Write the last snapshot, if there is one and a place for it, and wait for the store."""
        if self.checkpoint is None or self.snapshot is None or self.snapshot.r is None:
            return
        if self._writing is not None:
            wait([self._writing])
            self._writing = None
        self.checkpoint.write(self.snapshot, self._note_checkpoint())

    def _note_checkpoint(self) -> Progress:
        """Begin the next interval. Returns a copy of the progress, which the solve won't change."""
        now = self._controls.elapsed
        self.progress.seconds = self.earlier_seconds + now
        self._checkpoint_due = now + self._interval
        # The quicker of two, so that one stall does not put the next checkpoint off.
        self._affordable = now + self._pause(min(self._snapshot_seconds), CHECKPOINT_SHARE)
        self._slowest_step *= FORGETTING
        return copy.deepcopy(self.progress)
