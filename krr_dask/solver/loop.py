"""The main loop: the paper's Algorithm 1, with the residual carried along."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from krr_dask.shards.group import ShardGroup, ShardLost
from krr_dask.solver import drift, full_pass, iterate, landmarks, sampling, subspace, transfer
from krr_dask.solver.few_dimensions import FastPasses, SparseSteps
from krr_dask.solver.lookahead import Lookahead
from krr_dask.solver.residual import Residual, first_precision
from krr_dask.solver.settings import Settings
from krr_dask.solver.state import START, Memory, Place, Progress, Snapshot
from krr_dask.solver.system import System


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
        self.shards, self.system, self.settings, self.progress = shards, system, settings, progress
        precision, self._tol = "float64" if settings.has_fast_products else precision, tol
        if precision != "auto" or not progress.precision:
            progress.precision = first_precision(precision, system, settings.is_direct)
        self._r_B: np.ndarray | None = None  # the next block's residual, if a reply brought it
        self._memory: Memory | None = None  # the last one fetched, while it is still current
        self._place: Place = snapshot.place if snapshot else START
        y_squares = shards.total(iterate.begin, system, settings)
        self.residual = Residual(y_squares, tol, progress, precision)
        if snapshot is not None:
            transfer.upload(shards, "w" if snapshot.r is None else "u", snapshot.u)
            if snapshot.r is None:
                drift.recompute(shards, self._run_pass)
            else:
                transfer.upload(shards, "r", snapshot.r)
            self.residual.carry(shards.total(iterate.residual_squares))
            self.residual.last_exact = max(1.0, progress.residual)
        transfer.recall(shards, settings, snapshot.memory if snapshot else None)
        if (self.residual.carried <= tol).all():
            self.check()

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
        """Project on one block, or on all rows. Returns whether that ended a sweep."""
        if self._whole_steps:
            self._whole_steps.begin_step()
            self._run_pass()
            self.residual.carry(self.shards.total(full_pass.end_step))
            self._place = Place(self._place.sweep + 1)
        else:
            self._project_on_block()
        self.progress.steps += 1
        ends_sweep = self._place.step == 0
        if self.settings.acceleration == "subspace":
            self._use_subspace(ends_sweep)
        if ends_sweep or self.residual.at_goal:
            self.check()
        return ends_sweep

    def _use_subspace(self, ends_sweep: bool) -> None:
        residual, squares = self.residual, None
        if residual.is_near_goal:
            squares = subspace.finish(self.shards, residual.goal_squares)
        if squares is None and ends_sweep and not residual.at_goal:
            squares = subspace.accelerate(self.shards)
        if squares is not None:
            residual.carry(squares)
            self._r_B = self._memory = None

    def _project_on_block(self) -> None:
        """Take a block B, find d ≈ A_BB⁻¹ r_B, add it to u_B, and subtract A_:B d from r."""
        shards, blocks, progress = self.shards, self._blocks, self.progress
        current = blocks.pop()
        block = current.job.block
        if self._r_B is None:
            self._r_B = np.concatenate(shards.everywhere(iterate.block_residual, block.rows))
        solving = shards.begin({current.owner: (iterate.project, current.job.number, self._r_B)})
        blocks.announce(block)
        replies = blocks.send_step(block, solving()[0], progress.precision)
        self._r_B = np.concatenate([reply.next_residual for reply in replies])
        self.residual.carry(np.sum([reply.squares for reply in replies], axis=0))
        progress.passes += len(block) / self.system.n_rows
        self._place = current.following

    def check(self) -> None:
        """Measure the drift, so that the residual can be trusted."""
        if not self.residual.is_checked:
            gap = drift.estimate(self.shards, self.system, self.progress, self._place)
            self.residual.check(gap)

    def _refine(self, stop: Callable[[], bool]) -> None:
        run_pass = partial(full_pass.run, self.shards, self.system, self.progress, "float64", stop)
        if (squares := drift.recompute(self.shards, run_pass)) is None:
            return
        self._r_B = self._memory = None
        before = self.progress.precision
        self.residual.refine(squares)
        if self.progress.precision != before:  # the remembered images have float32's errors
            self.shards.everywhere(iterate.forget)
            transfer.recall(self.shards, self.settings, None)

    @cached_property
    def _blocks(self) -> Lookahead:
        shards, settings, progress = self.shards, self.settings, self.progress
        sweep_settings = sampling.SweepSettings(
            settings.sampling, settings.block_size, settings.adapts_blocks
        )
        draws = sampling.draws(shards, self.system, sweep_settings, progress, self._place)
        return Lookahead(shards, settings, draws, progress.precision)

    @cached_property
    def _fast_passes(self) -> FastPasses | None:
        problem = self.shards, self.system, self.progress
        return FastPasses(*problem, self._tol) if self.settings.has_fast_products else None

    def _run_pass(self) -> bool:
        if self._fast_passes:
            return self._fast_passes()
        return full_pass.run(self.shards, self.system, self.progress, self.progress.precision)

    @cached_property
    def _whole_steps(self) -> landmarks.Landmarks | SparseSteps | None:
        """If each step is to take all the rows."""
        shards, system, progress = self.shards, self.system, self.progress
        found = landmarks.find(shards, system, self.settings.max_landmarks, progress)
        if found is None and self._fast_passes:
            return SparseSteps.prepare(shards, system, progress.seed)
        return found

    @property
    def next_cost(self) -> float:
        """The passes that the next step will take."""
        if self._whole_steps:
            return 1.0
        return len(self._blocks.ready[0].job.block) / self.system.n_rows

    def finish(self) -> None:
        """Leave no work running. It would take cores, and swallow warnings while it compiles."""
        with suppress(ShardLost):
            self.shards.everywhere(iterate.end_projections)

    def snapshot(self, room: float) -> Snapshot:
        """It has the acceleration's memory too, if that takes no more than `room` bytes."""
        u, r = self.download("u"), self.download("r")
        kind, memory = self.settings.acceleration, self._memory
        if kind and memory is None:
            count = self.shards.on(0, iterate.memory_size)
            if count * u.nbytes <= room:
                memory = Memory(kind, [self.download(index) for index in range(count)])
        if kind == "subspace":  # displacements change once a sweep, and momentum at every step
            self._memory = memory
        return Snapshot(u, r, self._place, memory)

    def download(self, name: transfer.Name) -> np.ndarray:
        return transfer.download(self.shards, name, self.system.n_targets)
