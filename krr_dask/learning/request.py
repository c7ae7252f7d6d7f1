"""What the learner is asked for, and what it answers."""

from __future__ import annotations

import math
from typing import NamedTuple

from krr_dask.engines import Engine
from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.link import Link
from krr_dask.kernels import Kernel
from krr_dask.losses import SQUARED_ERROR, Loss


class Request(NamedTuple):
    """What a kernel is learned for."""

    preset: str  # "auto" or "learned"
    has_classes: bool
    fit_intercept: bool
    alpha: float | None  # None if it is to be learned too
    loss: Loss = SQUARED_ERROR  # Classes are learned for the log loss in any case.
    needs_even_warps: bool = False  # for terms of a few columns, which are to be added
    needs_fast_products: bool = False  # for all the rows to be solved in time
    may_try_plain: bool = True  # whether the budget leaves room for a wide table's plain kernels


class Effort(NamedTuple):
    """What learning runs on, and what it may spend."""

    engine: Engine  # for the plain kernels. A step of training is too small for a GPU.
    seed: int
    seconds: float = math.inf
    verbose: bool | int | str = False


class Learned(NamedTuple):
    """A kernel whose weights sum to about 1, and what else was learned with it."""

    kernel: Kernel  # of the mapped rows, or with no `mapping` of the rows as they are
    alpha: float
    mapping: FeatureMap | None = None
    link: Link | None = None
    error: float = 1.0  # of left-out rows, over the best-predicted target's deviation
    timed_out: bool = False
