"""What the loop knows of a kind of step.

A `Steps` describes one: its settings and its memory. It is plain data, so a plan can be made
from it before any row is read. On loaded shards it starts a `Stepper`, which takes the steps.

| Kind            | A step takes          | It is preconditioned by                    |
| --------------- | --------------------- | ------------------------------------------ |
| `DirectSteps`   | all rows              | their exact factor                         |
| `BlockSteps`    | a block, or a bundle  | a `Projection`: factored, nested, Nyström  |
| `LandmarkSteps` | all rows              | a factor of low rank, if one is found      |
| `FastSteps`     | all rows, in O(n)     | Vecchia's sparse factor                    |
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krr_dask.shards.dealing import Assignment, Needs
from krr_dask.shards.group import ShardGroup
from krr_dask.solver import full_pass
from krr_dask.solver.residual import first_precision
from krr_dask.solver.state import Progress, SweepPlace
from krr_dask.solver.system import System

SPARE_MEMORY_SHARE = 0.5  # for kernel rows or landmarks, so that two fits at once still fit


@dataclass(frozen=True, eq=False)
class SolveContext:
    """The solve that steps are taken in."""

    shards: ShardGroup
    system: System
    progress: Progress
    tol: float


class Stepped(NamedTuple):
    """How things stand after a step."""

    squares: np.ndarray  # ‖r‖², for each target
    following: SweepPlace


class Stepper(ABC):
    """Takes a solve's steps. It prepares them at the first one, which a solve may never need."""

    def __init__(self, context: SolveContext) -> None:
        self.context = context

    @abstractmethod
    def step(self, place: SweepPlace) -> Stepped:
        """Add some d to u, subtract Ad from r, and count the passes that this took."""

    @property
    def next_cost(self) -> float:
        """The passes that the next step will take."""
        return 1.0

    def run_pass(self) -> bool:
        """What `full_pass.run` does, with the products that these steps use."""
        progress = self.context.progress
        return full_pass.run(self.context.shards, self.context.system, progress, progress.precision)

    def forget_residual(self) -> None:  # noqa: B027
        """Something other than a step has changed r."""

    def finish(self) -> None:  # noqa: B027
        """Leave no work running."""


class Steps(ABC):
    """A kind of step, with its settings. `str` of it is for the plan's log."""

    @abstractmethod
    def needs(self, system: System, n_workers: int) -> Needs:
        """The memory on each worker, besides the vectors of the iterate and its acceleration."""

    @abstractmethod
    def start(self, context: SolveContext, place: SweepPlace) -> Stepper: ...

    @property
    def is_direct(self) -> bool:
        """Whether the first step solves the system, up to rounding."""
        return False

    @property
    def has_fast_products(self) -> bool:
        """Those run on the workers' CPUs, whatever their engines."""
        return False

    def precision(self, requested: str, system: System, so_far: str) -> str:
        """Of the products. `so_far` is that of a solve that is being resumed, or else empty."""
        if requested == "auto" and so_far:
            return so_far
        return first_precision(requested, system)

    def cached_rows(self, system: System, part: Assignment) -> int:
        """How many kernel rows this worker should keep."""
        return 0

    def within(self, parts: Sequence[Assignment]) -> Steps:
        """These steps, taking no more than the memory that the workers have to spare."""
        return self


def spare_vectors(part: Assignment, entry_bytes: int) -> int:
    """How many more vectors over its rows a worker can keep."""
    n_rows = max(1, part.stop - part.start)
    return int(SPARE_MEMORY_SHARE * part.spare / (entry_bytes * n_rows))
