"""The main loop: the paper's Algorithm 1, with the residual carried along."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from krr_dask.shards.dealing import Assignment, Needs
from krr_dask.shards.group import ShardGroup, ShardLost
from krr_dask.solver import drift, full_pass, iterate, transfer
from krr_dask.solver.acceleration import Acceleration, Subspace
from krr_dask.solver.residual import Residual
from krr_dask.solver.state import START, Memory, Progress, Snapshot
from krr_dask.solver.steps import SolveContext, Steps
from krr_dask.solver.system import System

N_VECTORS = 4  # y, u, r and a fresh r for refinement


@dataclass(frozen=True)
class Settings:
    """What the loop repeats: a kind of step, and its acceleration."""

    steps: Steps
    acceleration: Acceleration = field(default_factory=Subspace)

    def __str__(self) -> str:
        return f"{self.steps}, {self.acceleration.name} acceleration"

    @property
    def is_direct(self) -> bool:
        return self.steps.is_direct

    @property
    def has_fast_products(self) -> bool:
        return self.steps.has_fast_products

    def needs(self, system: System, n_workers: int) -> Needs:
        of_steps = self.steps.needs(system, n_workers)
        n_vectors = N_VECTORS + self.acceleration.n_vectors
        per_row = 8 * (system.n_targets * n_vectors + 1)  # and a weight
        return Needs(per_row + of_steps.per_row, of_steps.blocks)

    def cached_rows(self, system: System, part: Assignment) -> int:
        """How many kernel rows this worker should keep."""
        return self.steps.cached_rows(system, part)

    def within(self, parts: Sequence[Assignment]) -> Settings:
        """With steps that take no more than the memory that the workers have to spare."""
        return replace(self, steps=self.steps.within(parts))


class Solve:
    """Solves Au = y on loaded shards, from zero or from a snapshot. Iterate over `run`."""

    def __init__(
        self,
        shards: ShardGroup,
        system: System,
        settings: Settings,
        progress: Progress,
        tol: float,
        precision: str,
        snapshot: Snapshot | None,
    ) -> None:
        self.shards = shards
        self.system = system
        self.settings = settings
        self.progress = progress
        progress.precision = settings.steps.precision(precision, system, progress.precision)
        self._place = snapshot.place if snapshot else START
        self._memory: Memory | None = None  # the last one fetched, while it is still current
        self._stepper = settings.steps.start(
            SolveContext(shards, system, progress, tol), self._place
        )
        self.residual = Residual(shards.total(iterate.begin, system), tol, progress, precision)
        if snapshot is not None:
            self._restore(snapshot)
        settings.acceleration.start(shards, snapshot.memory if snapshot else None)
        if (self.residual.carried <= tol).all():
            self.check()

    def _restore(self, snapshot: Snapshot) -> None:
        shards = self.shards
        if snapshot.r is None:  # a warm start, from a model's coefficients
            transfer.upload(shards, "w", snapshot.u)
            drift.recompute(shards, self._stepper.run_pass)
        else:
            transfer.upload(shards, "u", snapshot.u)
            transfer.upload(shards, "r", snapshot.r)
        self.residual.carry(shards.total(iterate.residual_squares))
        self.residual.last_exact = max(1.0, self.progress.residual)

    def run(self, may_refine: Callable[[], bool], stop: Callable[[], bool]) -> Iterator[bool]:
        """Before each step, and after the last, yield whether a sweep has just ended."""
        yield False
        while not (self.residual.converged or self.residual.stalled):
            if self.residual.needs_refinement and may_refine():
                self._refine(stop)
                yield False
            else:
                yield self.step()

    def step(self) -> bool:
        """Take one step, and accelerate. Returns whether that ended a sweep."""
        stepped = self._stepper.step(self._place)
        self.residual.carry(stepped.squares)
        self._place = stepped.following
        self.progress.steps += 1
        ends_sweep = self._place.step == 0
        squares = self.settings.acceleration.after_step(self.shards, self.residual, ends_sweep)
        if squares is not None:
            self.residual.carry(squares)
            self._forget_residual()
        if ends_sweep or self.residual.at_goal:
            self.check()
        return ends_sweep

    def check(self) -> None:
        """Measure the drift, so that the residual can be trusted."""
        if not self.residual.is_checked:
            gap = drift.estimate(self.shards, self.system, self.progress, self._place)
            self.residual.check(gap)

    def _refine(self, stop: Callable[[], bool]) -> None:
        """Replace the carried residual by the true one, unless `stop` cuts that short."""
        shards, progress = self.shards, self.progress
        run_pass = partial(full_pass.run, shards, self.system, progress, "float64", stop)
        squares = drift.recompute(shards, run_pass)
        if squares is None:
            return
        precision_before = progress.precision
        self.residual.refine(squares)
        self._forget_residual()
        if progress.precision != precision_before:  # the remembered images have float32's errors
            self.settings.acceleration.start(shards, None)

    def _forget_residual(self) -> None:
        self._stepper.forget_residual()
        self._memory = None

    @property
    def next_cost(self) -> float:
        """The passes that the next step will take."""
        return self._stepper.next_cost

    def finish(self) -> None:
        """Leave no work running. It would take cores, and swallow warnings while it compiles."""
        with suppress(ShardLost):
            self._stepper.finish()

    def snapshot(self, room: float) -> Snapshot:
        """It has the acceleration's memory too, if that takes no more than `room` bytes."""
        acceleration = self.settings.acceleration
        memory = self._memory or acceleration.download(self.shards, self.system, room)
        if not acceleration.changes_at_every_step:
            self._memory = memory
        return Snapshot(self.download("u"), self.download("r"), self._place, memory)

    def download(self, name: transfer.Name) -> np.ndarray:
        return transfer.download(self.shards, name, self.system.n_targets)
