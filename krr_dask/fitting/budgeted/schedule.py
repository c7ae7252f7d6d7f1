"""Solving nested random subsets, each as large as the budget then allows."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from krr_dask.cluster.client import current_client
from krr_dask.correction import Correction, NeighbourSolve
from krr_dask.correction.base import HeldOut
from krr_dask.correction.held_out import HeldOutCorrection
from krr_dask.fitting.budgeted.budget import Budget, SolveCost
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.exact.checkpoint import SUBSET, Checkpoint
from krr_dask.fitting.exact.training import Solved, train
from krr_dask.fitting.outcome import Interim, Watcher
from krr_dask.fitting.task import Task
from krr_dask.learning.correction_kernel import TERMS
from krr_dask.model.fitted import FittedModel
from krr_dask.model.kernel_expansion import Expansion, SubsetExpansion
from krr_dask.model.prediction import Query
from krr_dask.rows.alignment import make_chunks
from krr_dask.rows.chunks import Chunk
from krr_dask.rows.sample import Sample, draw
from krr_dask.shards.capacity import free_host_memory
from krr_dask.solver.drift import CHECKED_ROWS
from krr_dask.solver.options import ASkotch
from krr_dask.solver.residual import first_precision
from krr_dask.solver.settings import ONE_BLOCK
from krr_dask.solver.state import Progress

logger = logging.getLogger("krr_dask")

MOST_PASSES = 30  # of one subset
GROWTH, LEAST_GROWTH = 4, 1.15  # from one subset to the next
USEFUL_SHARE = 0.7  # a whole solve that gets this far predicts about as well as the exact one
CORRECTABLE_SHARE = 0.7  # of the largest subset: one of this size with a correction is preferred
LOOSE_TOL, ERROR_SHARE = 1e-2, 0.05  # a subset is solved to this share of its held-out error
SCOUTING_SHARE = 0.05  # the most, of what is left, for a subset that only measures
CLIMBING_SHARE = 0.15  # the same for one that keeps the whole solve within reach
INDEX_SHARE = 0.5  # the same for indexing the rows
OWN_KERNEL_SHARE, OWN_INDEX_SHARE = 0.6, 0.15  # for the correction's kernel, and its index
OVERDRAFT = 1.1  # of what is left, that a solved subset's residuals may still take
HELD_OUT_PER_SECOND, LEAST_HELD_OUT = 40, 200  # rows, for each second of max_time
TIMED_SECONDS = 0.1


@dataclass(frozen=True, eq=False)
class SolvedSubset:
    """A subset's solution, and what it leaves of the held-out targets."""

    rows: Sample
    solved: Solved
    expansion: Expansion  # over these rows alone
    residuals: np.ndarray
    loss: float  # relative to that of the intercept alone


class SubsetSchedule:
    """Solves ever larger subsets. Each is a leading part of one random order of the rows."""

    def __init__(self, task: Task, budget: Budget, watcher: Watcher) -> None:
        self.problem, self.data, self.seed = problem, data, seed = (
            task.problem,
            task.data,
            task.seed,
        )
        self.checkpoint, self.controls = task.checkpoint, task.controls
        self.budget, self.watcher = budget, watcher
        self.progress, self.is_stopped = Progress(seed, self.precision), False
        for size in self.stored_sizes():  # refuses those of another fit, which pruning would delete
            self._checkpoint_of(size).read_header()
        self.n_held = data.n_held_out
        units = task.chosen.units
        self.units = units if problem.alpha and units and len(units.columns) else None
        affordable = HELD_OUT_PER_SECOND * (self.controls.max_time or math.inf)
        held = data.drawn[: int(min(self.n_held, max(LEAST_HELD_OUT, affordable)))]
        self.held_out = HeldOut(held, held.y - problem.scaling.intercept)
        self.drawn, self.subsets = data.drawn, list[SolvedSubset]()
        row_bytes = 8 * (data.drawn.X.shape[1] + data.drawn.y.shape[1] + 2)
        self.most = min(data.n_used - self.n_held, free_host_memory() // (8 * row_bytes))

    @cached_property
    def fitter(self) -> HeldOutCorrection | None:
        """Of a correction with the problem's own kernel, if the budget can pay for one."""
        problem, engine = self.problem, self.controls.dense_engine()
        if self.budget.neighbours(len(problem.system.kernel.terms)) > INDEX_SHARE:
            return None
        return HeldOutCorrection(
            engine, problem.chunks, self.held_out, problem.kernel, problem.alpha
        )

    @property
    def neighbours_win(self) -> bool:
        """Whether the correction alone predicts better than any subset so far."""
        best = min((subset.loss for subset in self.subsets), default=math.inf)
        return bool(self.fitter and self.fitter.loss_alone(self.problem.scaling.intercept) < best)

    @property
    def base(self) -> SolvedSubset | None:
        """The best subset whose residuals on all rows can still be paid for."""
        paid = [each for each in self.subsets if self.budget.residual(len(each.rows)) <= OVERDRAFT]
        return min(paid, key=lambda subset: subset.loss) if paid and self.fitter else None

    def stored_sizes(self) -> list[int]:
        names = self.checkpoint.folder.names() if self.checkpoint else []
        return sorted(int(match[1]) for match in map(SUBSET.fullmatch, names) if match)

    def _checkpoint_of(self, size: int) -> Checkpoint:
        assert self.checkpoint is not None
        return Checkpoint(self.checkpoint.folder / f"subset-{size}", self.checkpoint.identity)

    def leaving_room(self, size: int, n_rows: int) -> Controls:
        """For a solve of `n_rows`, after which the residual of `size` rows is to be computed."""
        budget, controls = self.budget, self.controls
        seconds = budget.seconds_left - (budget.residual_seconds(size) if size else 0)
        passes = (budget.entries_left - budget.n_rows * size) / n_rows**2
        passes -= 2 * CHECKED_ROWS / n_rows  # for the last check
        deadline = controls.max_time and controls.elapsed + seconds
        return replace(controls, max_time=deadline and max(deadline, 1e-9), max_passes=passes)

    def solve(self, size: int, reserved: int, *, is_kept: bool = True) -> None:
        if self.n_held + size > len(self.drawn):
            ahead = min(self.n_held + 2 * size, self.n_held + self.most)
            self.drawn = draw(self.problem.chunks, ahead, self.data.n_used)
        rows, whole = self.drawn[self.n_held : self.n_held + size], self.problem
        chunks = make_chunks(rows.X, rows.y, rows.weights if whole.chunks[0].weight else None)
        problem = replace(whole, chunks=chunks, system=replace(whole.system, n_rows=len(rows)))
        loose = (
            min(LOOSE_TOL, ERROR_SHARE * self.subsets[-1].loss ** 0.5)
            if self.subsets
            else LOOSE_TOL
        )
        controls = self.leaving_room(reserved, len(rows))
        controls = replace(
            controls,
            solver=ASkotch(rank="full"),
            tol=max(controls.tol, loose),
            max_passes=min(controls.max_passes, MOST_PASSES),
        )
        own = self._checkpoint_of(size) if self.checkpoint and is_kept else None
        began, is_fresh = time.monotonic(), size not in self.stored_sizes()
        solved = train(problem, controls, self.seed, own)
        self._note_cost(len(rows), solved.progress, time.monotonic() - began, is_fresh)
        expansion = problem.expansion(solved.coefficients)
        residuals = self.held_out.targets - expansion.at(self.held_out.rows.X, self.query)
        if current_client() is None and len(rows) >= ONE_BLOCK:
            self._time_products(expansion)
        subset = SolvedSubset(rows, solved, expansion, residuals, self.held_out.loss(residuals))
        self.subsets.append(subset)
        logger.info("%s rows leave %.3g of the held-out variance.", f"{size:,}", subset.loss)
        self._report(subset)

    @property
    def query(self) -> Query:
        return Query(self.controls.engine, self.precision)

    @property
    def precision(self) -> str:
        return first_precision(self.controls.precision, self.problem.system)

    def _time_products(self, expansion: Expansion) -> None:
        """On real rows, which can be slower than the made-up ones that the rate came from."""
        A = self.drawn.X[: int(TIMED_SECONDS * self.budget.rate / expansion.n_rows) + 256]
        began = time.monotonic()
        expansion.at(A, self.query)
        self.budget.rate = len(A) * expansion.n_rows / (time.monotonic() - began)

    def _note_cost(self, size: int, progress: Progress, seconds: float, is_fresh: bool) -> None:
        budget, entries = self.budget, progress.passes * size**2
        budget.entries += entries
        if is_fresh:
            budget.rate = max(budget.rate, entries / seconds)
        if progress.steps > 3:  # a direct solve says nothing of an iterative one
            budget.last = SolveCost(size, progress.passes, seconds * is_fresh)

    @property
    def whole_is_affordable(self) -> bool:
        size = self.budget.last.rows
        reached = next((s.solved.progress.residual for s in self.subsets if len(s.rows) == size), 1)
        digits = math.log(max(self.controls.tol, 1e-12)) / math.log(
            np.clip(reached, 1e-12, LOOSE_TOL)
        )
        return USEFUL_SHARE * self.budget.solve(self.data.n_rows, max(digits, 0.5)) <= 1

    def _largest_base(self, solving: Callable[[float], float]) -> int:
        """The largest subset that leaves enough for its residual, and for learning on that."""
        budget = self.budget
        learns = self.units and budget.neighbours(TERMS) <= OWN_INDEX_SHARE
        share = 1 - OWN_KERNEL_SHARE if learns and self.neighbours_win else 1
        return min(budget.largest(lambda m: (solving(m) + budget.residual(m)) / share), self.most)

    def fill_in(self) -> None:
        """If the subsets outgrew what a residual may cost, solve the largest that it allows."""
        if self.neighbours_win and not self.is_stopped:
            size = self._largest_base(self.budget.solve)
            if LEAST_GROWTH * self._base_size < size < max(len(s.rows) for s in self.subsets):
                self.solve(size, size, is_kept=False)

    def next_size(self) -> tuple[int, int]:
        """The next subset, and the one whose residual must stay affordable; 0 if none must."""
        budget, size = self.budget, max((len(subset.rows) for subset in self.subsets), default=0)

        def solving(rows: float) -> float:
            is_drawn = self.n_held + rows <= len(self.drawn)
            return budget.solve(rows) + (0 if is_drawn else budget.residual(0))

        free = min(budget.largest(solving), self.most)
        if not size and budget.residual(ONE_BLOCK) < SCOUTING_SHARE:
            return min(ONE_BLOCK, free), 0
        # While the whole solve may yet prove affordable, neighbours can wait.
        if budget.solve(GROWTH * size) + budget.residual(GROWTH * size) < CLIMBING_SHARE and size:
            return min(GROWTH * size, self.most), 0
        goal, tied = free, 0
        if self.fitter:
            tied = self._largest_base(solving)
        if tied and (self.neighbours_win or tied > CORRECTABLE_SHARE * free):
            goal = tied
            if tied < LEAST_GROWTH * size:  # see, at small cost, whether a larger subset would win
                goal = min(budget.largest(lambda m: solving(m) / SCOUTING_SHARE), self.most)
                return min(goal, GROWTH * size), self._base_size
        if goal > 2 * GROWTH * size:
            goal = min(goal, max(GROWTH * size, ONE_BLOCK))
        return goal, goal if goal <= tied else 0

    def run(self) -> bool:
        """Returns whether to go on to the whole solve."""
        stored = self.stored_sizes()
        for size in stored[-2:]:
            self.solve(size, self._base_size)
        while not self.is_stopped:
            if self.budget.last.seconds and self.whole_is_affordable:
                return True
            size, reserved = self.next_size()
            if self.subsets:
                largest, ending = len(self.subsets[-1].rows), self.subsets[-1].solved.ending
                is_stuck = size < LEAST_GROWTH * largest
                # A job that is rerun in slices of time must advance, if only by part of a subset.
                if is_stuck and largest in stored and ending != "max_time" and self.budget.is_timed:
                    size, reserved = 2 * largest, self._base_size
                    if size > self.most:
                        return True
                elif is_stuck or ending == "max_time":
                    return self.whole_is_affordable
            if size > self.data.n_rows / 2 and self.whole_is_affordable:
                return True
            try:
                self.solve(max(size, min(16, self.most)), reserved)
            except MemoryError:
                if not self.subsets:
                    raise
                break
            self.prune(keep=2)
        return False

    @property
    def _base_size(self) -> int:
        return len(self.base.rows) if self.base else 0

    def prune(self, keep: int) -> None:
        for size in self.stored_sizes()[: -keep or None]:
            self._checkpoint_of(size).folder.remove()

    def _report(self, subset: SolvedSubset) -> None:
        """Add to the history, with the whole problem's residual as the held-out rows show it."""
        progress, own, size = self.progress, subset.solved.progress, len(subset.rows)
        share, outside = size / self.data.n_used, self.held_out.losses(subset.residuals).max()
        progress.steps += own.steps
        progress.passes += own.passes * (size / self.data.n_rows) ** 2
        progress.seconds = self.controls.elapsed
        progress.residual = math.sqrt((1 - share) * outside + share * own.residual**2)
        progress.history.append(progress.entry() | {"rows": size})
        live = FittedModel(subset.expansion, self.problem.scaling.intercept)
        fetch = cache(lambda: self.model(subset))
        self.is_stopped |= self.watcher(Interim(progress, live, fetch))

    def chunks_of(self, subset: SolvedSubset) -> list[Chunk]:
        """All the rows, with coefficients of 0 outside the subset."""
        coefficients = np.zeros((self.data.n_rows, self.problem.system.n_targets))
        coefficients[subset.rows.rows] = subset.solved.coefficients
        return self.problem.model_chunks(coefficients)

    def model(
        self,
        subset: SolvedSubset,
        chunks: list[Chunk] | None = None,
        correction: Correction | None = None,
    ) -> FittedModel:
        problem, order = self.problem, subset.rows.rows.argsort()
        chunks = chunks or self.chunks_of(subset)
        expansion = SubsetExpansion(problem.kernel, chunks, len(subset.rows))
        expansion.hold(subset.rows.X[order], subset.solved.coefficients[order])
        correction = correction or NeighbourSolve(problem.kernel, problem.alpha, chunks)
        calibration = problem.calibration(self.n_held)
        return FittedModel(expansion, problem.scaling.intercept, correction, calibration)
