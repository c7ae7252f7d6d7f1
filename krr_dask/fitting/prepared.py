"""One kernel's fit, from the moment that its problem and its plan are known."""

from collections.abc import Sequence
from dataclasses import dataclass

from krr_dask.data.survey import Survey
from krr_dask.fitting.choosing.choose import Chosen
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.plan import Plan
from krr_dask.fitting.problem import Problem
from krr_dask.fitting.warm_start import WarmStart
from krr_dask.formats.checkpoint import Checkpoint
from krr_dask.shards.capacity import Capacity


@dataclass(frozen=True, eq=False)
class PreparedFit:
    """A problem, the data that it came from, and how it is to be solved."""

    plan: Plan
    controls: Controls
    given: Survey  # of the rows before any map of their features
    chosen: Chosen
    checkpoint: Checkpoint | None
    workers: Sequence[Capacity]  # measured only if the plan may be in parts
    warm: WarmStart

    @property
    def data(self) -> Survey:
        return self.chosen.data

    @property
    def problem(self) -> Problem:
        return self.chosen.problem

    @property
    def read_seconds(self) -> float:
        """What another read of all the rows will take, without their map."""
        return 0.0 if self.data.chunks[0].X.is_held else self.given.seconds
