"""The parameters that define a model, before any row is read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krr_dask.data.row_split import RowSplit
from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.variables import Variables
from krr_dask.kernels.kernel import Kernel, check_bandwidth, for_features
from krr_dask.losses import LOSSES, SQUARED_ERROR, Loss

Bandwidth = float | np.ndarray  # one, or one for each feature
# Where a kernel comes from. The last two are also the names that a user gives.
GIVEN = "given"
SEARCHED = "searched"
LEARNED = "learned"
AUTO = "auto"
RBF = "rbf"


def resolve_kernel(kernel: str | Kernel, has_bandwidth: bool) -> str | Kernel:
    """The default kernel learns its own scales. With a bandwidth, it is the RBF kernel."""
    if kernel == AUTO and has_bandwidth:
        return RBF
    return kernel


class SearchGrids(NamedTuple):
    """The grids to tune over, or None for our own, and the share of rows that judges them."""

    bandwidths: list[float] | None
    alphas: list[float] | None
    held_out_share: float = 0.2


@dataclass(frozen=True, eq=False)
class Spec:
    """The parameters that define a model, as the user gave them, with the kernel resolved."""

    kernel: str | Kernel
    bandwidth: Bandwidth | str
    alpha: float | str
    standardize: bool
    fit_intercept: bool
    search: SearchGrids | None = None
    loss: str = AUTO
    may_choose_loss: bool = True  # not for one target of several, nor for some of the rows
    has_classes: bool = False
    variables: Variables | None = None  # for "auto", unless X holds only measures
    mapping: FeatureMap | None = None  # for another kernel, if X holds the codes of categories
    row_split_of: Callable[[np.ndarray], RowSplit | None] | None = (
        None  # the rows with these numbers
    )

    def __post_init__(self) -> None:
        if self.is_learned and (self.search or not isinstance(self.bandwidth, str)):
            what = "needs no search: use KRR, without tune" if self.search else "takes no bandwidth"
            raise ValueError(f"kernel={self.kernel!r} learns its own scales, so it {what}.")
        if self.given_loss in (None, SQUARED_ERROR):
            return
        if self.search:
            raise ValueError(f"Tuning is for the squared error, and not for loss={self.loss!r}.")
        if self.alpha == 0:
            raise ValueError(f"loss={self.loss!r} needs an alpha above 0, to keep its fit finite.")

    @property
    def given_loss(self) -> Loss | None:
        """None if held-out rows are to choose it."""
        if self.loss != AUTO:
            return LOSSES[self.loss]
        return None if self.may_have_trend and self.may_choose_loss else SQUARED_ERROR

    @property
    def may_have_trend(self) -> bool:
        """Under an exact solution. Only a fit that is free to choose its model may."""
        return self.kernel == AUTO and self.alpha == AUTO and self.fit_intercept

    @property
    def is_learned(self) -> bool:
        return self.kernel in (AUTO, LEARNED)

    @property
    def source(self) -> str:
        if self.is_learned:
            return str(self.kernel)
        return GIVEN if self.search is None else SEARCHED

    def check(self, n_features: int) -> None:
        if not isinstance(self.bandwidth, str):
            check_bandwidth(self.bandwidth, n_features)
        if isinstance(self.kernel, Kernel):
            for_features(self.kernel, n_features)
