"""What is left of a budget, and the workers that spend it."""

import math
from contextlib import closing, suppress
from dataclasses import dataclass

from krr_dask.fitting.controls import Controls
from krr_dask.fitting.problem import Problem
from krr_dask.shards.capacity import Capacity, describe_workers
from krr_dask.shards.group import ShardLost
from krr_dask.shards.opening import open_shards
from krr_dask.solver import fast_costs
from krr_dask.solver.residual import first_precision

MARGIN = 0.02  # of max_time, left for putting the model together


@dataclass
class Budget:
    """Work is paid for in seconds and in kernel entries. Either may be without limit."""

    controls: Controls
    n_rows: int
    workers: list[Capacity]
    entries_spent: float = 0.0
    entries_inherited: float = 0.0  # an earlier fit's work, whose results this one uses

    @classmethod
    def measure(cls, problem: Problem, controls: Controls) -> "Budget":
        system = problem.system
        precision = first_precision(controls.precision, system)
        may_be_fast = fast_costs.suits(system)
        while True:
            with (
                suppress(ShardLost),
                closing(open_shards(system.kernel, controls.engine)) as shards,
            ):
                workers = describe_workers(
                    shards, system.n_rows, system.n_targets, precision, with_cpus=may_be_fast
                )
                return cls(controls, system.n_rows, workers)

    @property
    def rate(self) -> float:
        """Entries of the problem's kernel a second, on all the workers."""
        return sum(worker.rate for worker in self.workers)

    @property
    def lanes(self) -> int:
        return sum(worker.threads for worker in self.workers)

    @property
    def seconds(self) -> float:
        return max(self.controls.time_left - MARGIN * (self.controls.max_time or 0), 0)

    @property
    def entries(self) -> float:
        allowed = self.controls.budget_passes * self.n_rows**2
        return max(allowed - self.entries_spent - self.entries_inherited, 0)

    @property
    def work(self) -> float:
        """The entries that are left, by whichever limit comes first."""
        return min(self.entries, self.seconds * self.rate)

    @property
    def is_timed(self) -> bool:
        """Whether time, rather than passes, is what limits the fit."""
        max_time, max_passes = self.controls.max_time or math.inf, self.controls.budget_passes
        return max_time * self.rate < max_passes * self.n_rows**2
