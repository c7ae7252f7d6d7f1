"""What is left of a budget, and what a solve of a given size would take of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from krr_dask.correction.index import INDEX_SECONDS
from krr_dask.fitting.controls import Controls

MARGIN = 0.03  # of max_time, left for what follows the last product
SLACK = 1.2  # on the time of work that can't be cut short
# A solve's time grows more slowly than its entries while its steps are small.
LEAST_GROWTH = 1.5


class SolveCost(NamedTuple):
    """What the last iterative solve took. The passes start as a guess."""

    rows: int = 2048
    passes: float = 6.0
    seconds: float = 0.0  # 0 until one has been timed


@dataclass
class Budget:
    """Prices work as a share of the time or of the passes that are left, whichever is larger."""

    controls: Controls
    n_rows: int
    rate: float  # kernel entries a second, on all the workers
    read_seconds: float
    entries: float = 0.0  # spent
    last: SolveCost = field(default_factory=SolveCost)

    @property
    def seconds_left(self) -> float:
        return self.controls.time_left - MARGIN * (self.controls.max_time or 0)

    @property
    def entries_left(self) -> float:
        return self.controls.max_passes * self.n_rows**2 - self.entries

    @property
    def is_timed(self) -> bool:
        """Whether time, rather than passes, is what limits the fit."""
        controls = self.controls
        return (controls.max_time or math.inf) * self.rate < controls.max_passes * self.n_rows**2

    def _share(self, entries: float, seconds: float) -> float:
        return max(entries / max(self.entries_left, 1e-9), seconds / max(self.seconds_left, 1e-9))

    def solve(self, size: float, longer: float = 1.0) -> float:
        """`longer` is how many times the last solve's passes this one needs."""
        rows, passes, seconds = self.last
        entries = passes * size**2
        seconds = max(entries / self.rate, seconds * (size / rows) ** LEAST_GROWTH)
        return longer * self._share(entries, seconds)

    def residual_seconds(self, size: float) -> float:
        return SLACK * (self.n_rows * size / self.rate + self.read_seconds)

    def residual(self, size: float) -> float:
        """Of a subset, on all the rows."""
        return self._share(self.n_rows * size, self.residual_seconds(size))

    def neighbours(self, n_terms: int) -> float:
        """Indexing the rows reads them, and so does fetching those that are found."""
        return self._share(0, 2 * self.read_seconds + INDEX_SECONDS * n_terms * self.n_rows)

    def largest(self, price: Callable[[float], float]) -> int:
        """The largest size whose price is at most all that is left."""
        low, high = 0.0, float(self.n_rows)
        while high - low > 1:
            middle = (low + high) / 2
            low, high = (middle, high) if price(middle) <= 1 else (low, middle)
        return math.floor(low)
