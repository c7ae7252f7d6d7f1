"""One call of `fit`, from the moment that its problem is known."""

from dataclasses import dataclass

import numpy as np

from krr_dask.data.survey import Survey
from krr_dask.fitting.budgeted.inheriting import Heritage
from krr_dask.fitting.choosing import Chosen
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.exact.training import train
from krr_dask.fitting.outcome import Outcome, Watcher
from krr_dask.fitting.problem import Problem
from krr_dask.formats.checkpoint import Checkpoint


@dataclass(frozen=True, eq=False)
class Task:
    """A problem, the data that it came from, and how it is to be solved."""

    chosen: Chosen
    given: Survey  # of the rows before any map of their features
    controls: Controls
    seed: int
    checkpoint: Checkpoint | None
    is_budgeted: bool  # whether a subset may take the whole solve's place
    start: np.ndarray | None  # the coefficients of a warm start
    heritage: Heritage | None = None  # of a warm start from a subset of fewer rows

    @property
    def data(self) -> Survey:
        return self.chosen.data

    @property
    def problem(self) -> Problem:
        return self.chosen.problem

    @property
    def read_seconds(self) -> float:
        """What another read of all the rows will take."""
        return 0.0 if self.data.chunks[0].X.is_held else self.data.seconds

    def solve_exactly(self, watcher: Watcher) -> Outcome:
        solved = train(self.problem, self.controls, self.seed, self.checkpoint, watcher, self.start)
        return Outcome(self.problem.model(solved.coefficients), solved.progress, solved.ending)
