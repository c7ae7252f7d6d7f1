"""The interface of every way to choose a kernel, and the plainest way."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from krr_dask.cluster.client import looking_busy
from krr_dask.data.survey import Survey
from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.link import Link
from krr_dask.fitting.choosing.choice import Choice, Notes, choose_once
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.problem import Problem, build_problem
from krr_dask.fitting.spec import Spec
from krr_dask.kernels import Kernel
from krr_dask.learning.units import Units


class Occasion(NamedTuple):
    """The fit that a kernel is chosen for."""

    controls: Controls
    seed: int
    earlier: Choice | None = None  # of a warm start
    subset_size: int | None = None  # roughly, if the time will surely pay for no whole solve
    split_tag: str = ""  # of the groups and times that judge the candidates
    n_earlier: int = 0  # the rows of a warm start, if there are now more

    def choose_once(self, choose: Callable[[], tuple[Notes, bool]], identity: Notes) -> Choice:
        max_time, folder = self.controls.max_time, self.controls.checkpoint
        with looking_busy():
            return choose_once(choose, identity, self.split_tag, max_time, folder, self.earlier)


class Chosen(NamedTuple):
    """The problem to solve, and what else came of choosing it."""

    problem: Problem
    data: Survey  # of the rows that the kernel applies to
    choice: Choice | None = None  # for a later fit to take over
    trials: Notes | None = None  # of a search
    units: Units | None = None  # if it was learned, a correction may learn a kernel in them too
    guide: Kernel | None = None  # for that search to start from, in place of the kernel
    mapping: FeatureMap | None = None  # that gave those rows
    link: Link | None = None  # the same for their targets
    tol: float = math.inf  # a residual that is worth reaching, even if the user asks for less


@dataclass(frozen=True)
class KernelChooser(ABC):
    """Makes a problem of the user's parameters and a survey of the data."""

    learns: ClassVar[bool] = True  # from the targets, so that copies and wild ones would mislead it

    spec: Spec

    @property
    def stand_in(self) -> str | Kernel:
        """A kernel that takes about as much memory to solve, for a check before any read."""
        return self.spec.kernel

    def needs_pool(self, controls: Controls) -> bool:
        """Whether the survey should draw a large sample."""
        return False

    def own_passes(self, n_rows: int, n_features: int) -> float | None:
        """The budget that it sets itself, if the user sets none."""
        return None

    @abstractmethod
    def choose(self, data: Survey, occasion: Occasion) -> Chosen: ...


class FixedKernel(KernelChooser):
    """The kernel as it is given."""

    learns = False

    def choose(self, data: Survey, occasion: Occasion) -> Chosen:
        return Chosen(build_problem(data, self.spec), data)
