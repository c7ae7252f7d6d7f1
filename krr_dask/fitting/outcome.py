"""What a fit shows while it runs, and what it ends with."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from krr_dask.model.submodel import Submodel
from krr_dask.solver.state import Progress


class Interim(NamedTuple):
    """The model that a fit has reached, after a sweep or a stage."""

    progress: Progress
    submodels: Sequence[Submodel]  # they may live on the shards, and predict only until a step
    fetch: Callable[[], Sequence[Submodel]]  # the same, to keep


Watcher = Callable[[Interim], bool]  # returns True to stop the fit


class Outcome(NamedTuple):
    """Where a fit ended, and why."""

    submodels: Sequence[Submodel]
    progress: Progress
    # "converged", "stalled", "max_passes", "max_time", "watcher" or "interrupted". A fit in parts
    # has converged when it has run all its stages on a budget of its own.
    ending: str
