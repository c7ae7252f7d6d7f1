"""How a fit is to run, and what it may spend."""

import math
import time
from dataclasses import dataclass, field

from krr_dask.cluster.client import local_threads
from krr_dask.engines import Engine, dense_engine
from krr_dask.solver.options import ASkotch
from krr_dask.storage import Location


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
    own_passes: float | None = None  # a budget that the fit has set itself, where the user set none
    started: float = field(default_factory=time.monotonic)

    def dense_engine(self) -> Engine:
        """For the small problems that the driver solves itself."""
        return dense_engine(self.engine, local_threads())

    @property
    def budget_passes(self) -> float:
        """What a subset and its correction may spend."""
        return self.own_passes or self.max_passes

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def time_left(self) -> float:
        return (self.max_time or math.inf) - self.elapsed
