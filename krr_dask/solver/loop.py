"""The main loop: the paper's Algorithm 1, with the residual carried along."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import cached_property

import numpy as np

from krr_dask.shards.group import ShardGroup
from krr_dask.solver import drift, iterate, landmarks, sampling, subspace, transfer
from krr_dask.solver.lookahead import Lookahead
from krr_dask.solver.settings import Settings, System
from krr_dask.solver.state import START, Memory, Place, Progress, Snapshot

logger = logging.getLogger("krr_dask")

TOLERABLE_DRIFT = 0.4  # of tol: less is absorbed by solving a little further
# How far the true residual must fall between two refinements:
FLOAT32_GAIN = 0.01  # for float32 to be worth keeping
STALL_GAIN = 0.5  # for the solve to go on at all
FLOAT32_EXTENT = 1e4  # bandwidths from the centre, beyond which float32 blurs neighbours


def first_precision(requested: str, system: System, is_direct: bool = False) -> str:
    if requested != "auto":
        return requested
    too_fine = system.ridge < system.noise("float32") or system.space.extent.max() > FLOAT32_EXTENT
    return "float64" if is_direct or too_fine else "float32"


class Solve:
    """A solve on loaded shards. Call `start`, then `step` and `refine` until it ends."""

    def __init__(
        self,
        shards: ShardGroup,
        system: System,
        settings: Settings,
        progress: Progress,
        tol: float,
        precision: str,
    ) -> None:
        self.shards, self.system, self.settings, self.progress = shards, system, settings, progress
        self.tol, self._may_promote = tol, precision == "auto"
        if precision != "auto" or not progress.precision:
            progress.precision = first_precision(precision, system, settings.is_direct)
        self.converged = self.stalled = self.has_stepped = False
        y_squares = np.sum(shards.everywhere(iterate.begin, system, settings), axis=0)
        self._y_norm = np.where(y_squares > 0, np.sqrt(y_squares), 1.0)
        self._drift = np.zeros(system.n_targets)
        self._note(y_squares)
        self._is_checked = True
        self._r_B: np.ndarray | None = None
        self._place = START
        self._memory: Memory | None = None  # the last one fetched, while it is still current

    def start(self, snapshot: Snapshot | None) -> None:
        shards, progress = self.shards, self.progress
        if snapshot is not None:
            transfer.upload(shards, "w" if snapshot.r is None else "u", snapshot.u)
            if snapshot.r is None:
                drift.recompute(shards, self.system, progress, progress.precision, lambda: False)
            else:
                transfer.upload(shards, "r", snapshot.r)
            self._note(np.sum(shards.everywhere(iterate.residual_squares), axis=0))
            self._is_checked, self._place = False, snapshot.place
        self._last_exact = max(1.0, progress.residual)  # what the next refinement is judged by
        self._recall(snapshot.memory if snapshot else None)
        if (self._carried <= self.tol).all():
            self.check()

    def _recall(self, memory: Memory | None) -> None:
        """Start the acceleration: from `memory` if that is of its kind, and otherwise afresh."""
        shards, settings = self.shards, self.settings
        vectors = memory.vectors if memory and memory.acceleration == settings.acceleration else []
        if settings.acceleration == "subspace":
            vectors = vectors[-2 * settings.history :]
            if vectors:
                shards.everywhere(subspace.allocate, len(vectors) // 2)
            else:
                shards.everywhere(subspace.open_sweep)
        for index, vector in enumerate(vectors):
            transfer.upload(shards, index, vector)

    @cached_property
    def _blocks(self) -> Lookahead:
        shards, settings, progress = self.shards, self.settings, self.progress
        draws = sampling.draws(shards, self.system, settings, progress, self._place)
        return Lookahead(shards, settings, draws, progress.precision)

    @cached_property
    def _landmarks(self) -> landmarks.Landmarks | None:
        found = landmarks.find(self.shards, self.system, self.settings.max_landmarks, self.progress)
        if found:
            logger.info("With %d landmarks, each step takes all rows.", len(found.core))
        return found

    @property
    def next_cost(self) -> float:
        """The passes that the next step will take."""
        if self._landmarks:
            return 1.0
        return len(self._blocks.ready[0].job.block) / self.system.n_rows

    def step(self) -> bool:
        """Project on one block, or on all rows. Returns whether that ended a sweep."""
        if self._landmarks:
            self._note(self._landmarks.step(self.progress))
            self._place = Place(self._place.sweep + 1)
        else:
            self._project_on_block()
        self.progress.steps += 1
        self.has_stepped, self._is_checked = True, False
        ends_sweep = self._place.step == 0
        if ends_sweep and self.settings.acceleration == "subspace" and not self._at_goal():
            self._note(subspace.accelerate(self.shards))
            self._r_B = self._memory = None
        if ends_sweep or self._at_goal():
            self.check()
        return ends_sweep

    def _project_on_block(self) -> None:
        shards, blocks, progress = self.shards, self._blocks, self.progress
        current = blocks.pop()
        block = current.job.block
        if self._r_B is None:
            self._r_B = np.concatenate(shards.everywhere(iterate.block_residual, block.rows))
        d = shards.on(current.owner, iterate.project, current.job.number, self._r_B)

        jobs, draws = blocks.deal(progress.precision), blocks.wanted()
        step = iterate.Step(block, d, progress.precision, blocks.ready[0].job.block.rows, draws)
        plain = (iterate.take_step, step, None)
        replies = shards.run(
            {i: (*plain[:2], jobs[i]) if i in jobs else plain for i in range(len(shards))}
        )
        blocks.receive(draws, [reply.drawn for reply in replies])
        blocks.backlogs = [reply.backlog for reply in replies]
        self._r_B = np.concatenate([reply.next_residual for reply in replies])
        self._note(np.sum([reply.squares for reply in replies], axis=0))
        progress.passes += len(block) / self.system.n_rows
        self._place = current.following

    def _note(self, squares: np.ndarray) -> None:
        self._carried = np.sqrt(squares) / self._y_norm
        if not np.isfinite(self._carried).all():
            raise FloatingPointError(
                "The solve diverged. Raise alpha, or leave mu, nu and damping at their defaults."
            )
        self.progress.residual = float(np.hypot(self._carried, self._drift).max())

    def _at_goal(self) -> bool:
        """Whether a check could now find convergence, or the need to refine."""
        absorbed = self._drift <= TOLERABLE_DRIFT * self.tol
        goal = np.where(absorbed, self.tol - 2 * self._drift, 2 * self._drift)
        # A little below, so that noise in the estimate does not bring a check every step.
        return bool((self._carried <= 0.97 * goal).all())

    def check(self) -> None:
        """Measure the drift, so that `progress.residual` and `converged` can be trusted."""
        if not self._is_checked:
            gap = drift.estimate(self.shards, self.system, self.progress, self._place)
            self._drift = gap / self._y_norm
            self.progress.residual = float(np.hypot(self._carried, self._drift).max())
            self._is_checked = True
        self.converged = bool((self._carried + 2 * self._drift <= self.tol).all())

    @property
    def needs_refinement(self) -> bool:
        matters = self._drift > np.maximum(TOLERABLE_DRIFT * self.tol, self._carried / 2)
        return self._is_checked and bool(matters.any())

    def refine(self, stop: Callable[[], bool]) -> None:
        """Recompute the residual in float64, and judge whether this precision still gains."""
        progress = self.progress
        squares = drift.recompute(self.shards, self.system, progress, "float64", stop)
        if squares is None:
            return
        self._drift, self._r_B, self._memory = np.zeros_like(self._drift), None, None
        self._note(squares)
        self.check()
        gain, self._last_exact = progress.residual / self._last_exact, progress.residual
        if self.converged:
            return
        if self._may_promote and progress.precision == "float32" and gain > FLOAT32_GAIN:
            logger.info(
                "float32 has stalled at residual %.1e; moving to float64.", progress.residual
            )
            progress.precision = "float64"
        else:
            self.stalled = gain > STALL_GAIN

    def snapshot(self, room: float) -> Snapshot:
        """It has the acceleration's memory too, if that takes no more than `room` bytes."""
        u, r = self._download("u"), self._download("r")
        kind = self.settings.acceleration
        memory = self._memory
        if kind and memory is None:
            count = self.shards.on(0, iterate.memory_size)
            if count * u.nbytes <= room:
                memory = Memory(kind, [self._download(index) for index in range(count)])
        if kind == "subspace":  # displacements change once a sweep, and momentum at every step
            self._memory = memory
        return Snapshot(u, r, self._place, memory)

    def coefficients(self) -> np.ndarray:
        return self._download("w")

    def _download(self, name: transfer.Name) -> np.ndarray:
        return transfer.download(self.shards, name, self.system.n_targets)
