"""What a fit shows while it runs, and what it ends with."""

from collections.abc import Callable
from typing import NamedTuple

from krr_dask.model.separate import Model
from krr_dask.solver.state import Progress


class Interim(NamedTuple):
    """The model that a fit has reached, after a sweep or a subset."""

    progress: Progress
    model: Model  # it may live on the shards, and then predicts only until the next step
    fetch: Callable[[], Model]  # the same, to keep


Watcher = Callable[[Interim], bool]  # returns True to stop the fit


class Outcome(NamedTuple):
    """Where a fit ended, and why."""

    model: Model
    progress: Progress
    ending: str  # "converged", "stalled", "max_passes", "max_time" or "watcher"
