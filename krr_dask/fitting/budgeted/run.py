"""What the stages of a budgeted fit share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from krr_dask.fitting.budgeted import schedule
from krr_dask.fitting.budgeted.attempt import Attempt, Attempts
from krr_dask.fitting.budgeted.budget import Budget
from krr_dask.fitting.budgeted.scratch import Scratch
from krr_dask.fitting.budgeted.subset import Subset, Subsets
from krr_dask.fitting.prepared import PreparedFit
from krr_dask.fitting.thresholds import Thresholds
from krr_dask.shards.capacity import free_host_memory
from krr_dask.storage.parcels import Parcel

SUBSET_MEMORY_SHARE = 1 / 8  # of what the driver has free


@dataclass
class Run:
    """One call's work on an attempt."""

    fit: PreparedFit
    budget: Budget
    attempts: Attempts
    attempt: Attempt

    def __post_init__(self) -> None:
        self.subsets = Subsets(self.fit, self.budget)
        if not self.attempt.cells:
            shape = self.subsets.n_held_out, self.fit.problem.system.n_targets, 3
            self.attempt.sums = np.zeros(shape)
        self.scratch = Scratch(self.attempts.folder_of(self.attempt))
        self.subset_values: Parcel | None = None  # once this call has computed them
        self._earlier_seconds = self.attempt.progress.seconds

    @property
    def thresholds(self) -> Thresholds:
        return self.fit.controls.thresholds

    @property
    def costs(self) -> schedule.Costs:
        budget = self.budget
        subsets = self.subsets
        left = budget.seconds, budget.entries, budget.rate, budget.lanes
        rows = subsets.n_free, self.fit.read_seconds, len(self.fit.data.X.mean), subsets.n_at_hand
        return schedule.Costs(*left, *rows)

    @property
    def subset(self) -> Subset:
        attempt = self.attempt
        assert attempt.coefficients is not None
        inherited = self.fit.inherited
        rows = inherited.rows if inherited else self.subsets.leading(len(attempt.coefficients))
        return Subset(rows, attempt.coefficients, attempt.trend, attempt.progress)

    def affordable_size(self, share: float) -> int:
        """Of a subset, with this share of what is left."""
        row_bytes = 8 * (self.fit.data.drawn.X.shape[1] + self.fit.problem.system.n_targets + 2)
        by_memory = int(SUBSET_MEMORY_SHARE * free_host_memory() / row_bytes)
        return min(schedule.subset_size(self.costs, share), by_memory)

    def save(self) -> None:
        progress = self.attempt.progress
        progress.passes = max(progress.passes, self.budget.entries_spent / self.budget.n_rows**2)
        progress.seconds = self._earlier_seconds + self.fit.controls.elapsed
        self.attempts.write("current", self.attempt)
