"""What the stages of a budgeted fit share."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from krr_dask.data.alignment import make_chunks
from krr_dask.data.sample import Sample
from krr_dask.data.slabs import slabs_of
from krr_dask.fitting.budgeted import schedule
from krr_dask.fitting.budgeted.attempt import N_SUMS, Attempt, Attempts
from krr_dask.fitting.budgeted.budget import Budget
from krr_dask.fitting.budgeted.row_order import RowOrder
from krr_dask.fitting.budgeted.scratch import Scratch
from krr_dask.fitting.prepared import PreparedFit
from krr_dask.fitting.thresholds import Thresholds
from krr_dask.fitting.trend.solving import Jobs, jobs_at_hand, n_reads
from krr_dask.kernels.kernel import Kernel, TermSpec, of_terms, terms_of
from krr_dask.losses import SQUARED_ERROR
from krr_dask.model.predicting import predict
from krr_dask.model.submodel import Submodel
from krr_dask.parts.base import Part
from krr_dask.parts.expansion import Expansion
from krr_dask.parts.leaf_solving import LeafCosts
from krr_dask.solver.settings import entry_cost

TASKS_PER_LANE = 4
SENT_BYTES = 2**23  # of rows in one graph; Dask warns of more
FACTOR_SHARE = 0.3  # of a worker's memory, for the leaves that it is solving


def _narrowed(term: TermSpec, columns: np.ndarray) -> TermSpec:
    origin = None if term.origin is None else term.origin[columns]
    return term._replace(scale=term.scale[columns], origin=origin)


@dataclass
class Run:
    """One call's work on an attempt."""

    fit: PreparedFit
    budget: Budget
    attempts: Attempts
    attempt: Attempt

    def __post_init__(self) -> None:
        self.order = RowOrder(self.fit)
        if not self.attempt.cells:
            n_targets = self.fit.problem.system.n_targets
            self.attempt.sums = np.zeros((self.order.n_held_out, n_targets, N_SUMS))
        self.scratch = Scratch(self.attempts.folder_of(self.attempt))
        self._earlier_seconds = self.attempt.progress.seconds

    @property
    def thresholds(self) -> Thresholds:
        return self.fit.controls.thresholds

    @property
    def costs(self) -> schedule.Costs:
        budget = self.budget
        return schedule.Costs(
            seconds=budget.seconds,
            entries=budget.entries,
            rate=budget.rate,
            lanes=budget.lanes,
            n_rows=self.order.n_free,
            read_seconds=self.fit.read_seconds,
            n_features=self.fit.data.chunks[0].X.row_width,
            n_at_hand=self.order.n_at_hand,
            entry_flops=entry_cost(self.fit.problem.system),
            n_landmarks=self.n_landmarks,
            trend_reads=n_reads(self.fit.problem.loss),
        )

    @property
    def alpha(self) -> float:
        """For a row of the mean working weight."""
        return self.fit.problem.alpha / self.order.weight_unit

    @property
    def max_dimensions(self) -> float:
        """A bound on the number of the kernel's directions that alpha leaves free."""
        kernel = self.fit.problem.system.kernel
        diagonal = kernel.total * float(kernel.diagonal_at(self.order.held_out.X).mean())
        return self.order.n_free * diagonal / self.alpha if self.alpha else math.inf

    @property
    def n_landmarks(self) -> int:
        return 0 if self.attempt.coefficients is None else len(self.attempt.coefficients)

    @cached_property
    def landmarks(self) -> Sample:
        """The rows of the trend's coefficients, once it has them."""
        rows_of = self.order.landmarks if self.attempt.has_landmarks else self.order.leading
        return rows_of(self.n_landmarks)

    @property
    def leaf_costs(self) -> LeafCosts:
        room = min(FACTOR_SHARE * worker.budget / worker.threads for worker in self.budget.workers)
        flops = entry_cost(self.fit.problem.system)
        max_factored = schedule.largest_factor(flops, room, self.thresholds.max_factored_leaf)
        needs_newton = self.fit.problem.loss is not SQUARED_ERROR
        max_rows = self.attempt.max_leaf_rows or math.inf
        if (
            needs_newton and self.fit.problem.system.n_targets > 1
        ):  # whose many steps share a factor
            max_rows = min(max_rows, max_factored)
        return LeafCosts(flops, max_factored, max_rows, needs_newton)

    @property
    def leaf_kernel(self) -> tuple[Kernel, np.ndarray | None]:
        """The kernel, of only the columns that it uses, and those, unless they are all."""
        problem = self.fit.problem
        columns = problem.system.kernel.columns
        if len(columns) == problem.system.kernel.n_features:
            return problem.kernel, None
        return of_terms(_narrowed(term, columns) for term in terms_of(problem.kernel)), columns

    def trend_parts(self) -> list[Part]:
        """Their sum is the trend, less the intercept."""
        assert self.attempt.coefficients is not None
        chunks = make_chunks(self.landmarks.X, self.attempt.coefficients)
        expansion = Expansion(self.fit.problem.kernel, chunks)
        return [expansion] if self.attempt.trend is None else [expansion, self.attempt.trend]

    def working_rows(self, rows: Sample) -> Sample:
        """With what the trend leaves of them."""
        return self.order.working.rows(rows, self.fitted(rows))

    def fitted(self, rows: Sample) -> np.ndarray:
        """By the trend."""
        trend = Submodel(self.trend_parts(), self.fit.problem.scaling.intercept)
        step = math.ceil(len(rows) / (1 + rows.X.nbytes // SENT_BYTES))
        runs = [rows.X[first : first + step] for first in range(0, len(rows), step)]
        return np.concatenate([predict(trend, run, self.order.query).mean for run in runs])

    def jobs_of_rows(self, count: int, tasks_a_lane: int = TASKS_PER_LANE) -> tuple[Jobs, bool]:
        """For about so many rows beside the held-out ones, and whether they are all at hand."""
        order = self.order
        if count <= order.n_at_hand and count < order.n_free:
            return jobs_at_hand(order.leading(count), count)
        low = order.first_uniform
        high = low + (1 - low) * count / order.n_free
        n_tasks = tasks_a_lane * self.budget.lanes
        return list(slabs_of(self.fit.data.chunks, low, high, n_tasks)), False

    def save(self) -> None:
        progress = self.attempt.progress
        progress.passes = max(progress.passes, self.budget.entries_spent / self.budget.n_rows**2)
        progress.seconds = self._earlier_seconds + self.fit.controls.elapsed
        self.attempts.write("current", self.attempt)
