"""How a fit is to run, and what it may spend."""

import math
import time
from dataclasses import dataclass, field

from krr_dask.cluster.client import local_threads
from krr_dask.engines import Engine, dense_engine
from krr_dask.fitting.thresholds import Thresholds
from krr_dask.solver.options import ASkotch
from krr_dask.storage import Location

MARGIN = 0.02  # of max_time, left for putting the model together


@dataclass(frozen=True)
class Controls:
    """The parameters that steer a solve but don't define its problem, and the call's clock."""

    solver: ASkotch
    tol: float
    max_passes: float
    max_time: float | None = None
    precision: str = "auto"
    engine: str = "auto"
    verbose: bool | int | str = False
    checkpoint: Location | None = None  # the folder
    stops_early: bool = False
    seed: int = 0
    thresholds: Thresholds = field(default_factory=Thresholds)
    started: float = field(default_factory=time.monotonic)

    def dense_engine(self) -> Engine:
        """For the small problems that the driver solves itself."""
        return dense_engine(self.engine, local_threads())

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def time_left(self) -> float:
        return (self.max_time or math.inf) - self.elapsed

    @property
    def spendable(self) -> float:
        """The seconds that work may still take."""
        return max(self.time_left - MARGIN * (self.max_time or 0), 0)
