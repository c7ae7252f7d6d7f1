"""What is left of a budget, and the workers that spend it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from krr_dask.fitting.controls import Controls
from krr_dask.shards.capacity import Capacity


@dataclass
class Budget:
    """Work is paid for in seconds and in kernel entries. Either may be without limit."""

    controls: Controls
    max_passes: float
    n_rows: int
    workers: Sequence[Capacity]
    entries_spent: float = 0.0

    @property
    def rate(self) -> float:
        """Entries of the problem's kernel a second, on all the workers."""
        return sum(worker.rate for worker in self.workers)

    @property
    def lanes(self) -> int:
        return sum(worker.threads for worker in self.workers)

    @property
    def seconds(self) -> float:
        return self.controls.spendable

    @property
    def entries(self) -> float:
        allowed = self.max_passes * self.n_rows**2
        return max(allowed - self.entries_spent, 0)

    @property
    def work(self) -> float:
        """The entries that are left, by whichever limit comes first."""
        return min(self.entries, self.seconds * self.rate)

    @property
    def is_timed(self) -> bool:
        """Whether time, rather than passes, is what limits the fit."""
        return (self.controls.max_time or math.inf) * self.rate < self.max_passes * self.n_rows**2
