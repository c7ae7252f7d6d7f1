"""From the estimator's parameters and a survey of the data to the linear system."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from krr_dask.kernels import KERNELS, Space
from krr_dask.kernels.kernel import Kernel, check_bandwidth, digest, for_features
from krr_dask.model.expansion import Expansion
from krr_dask.rows.chunks import Chunk, Piece
from krr_dask.rows.sources import OnCluster
from krr_dask.rows.survey import Survey, median_distance
from krr_dask.shards.shard import Scaling
from krr_dask.solver.system import System

Bandwidth = float | np.ndarray  # one, or one for each feature
LEARNED = "learned"
AUTO_ALPHA = 1e-6  # for each row
OWN_COPY_BYTES = 2**28


class Search(NamedTuple):
    """The grids to tune over, or None for our own, and the share of rows that judges them."""

    bandwidths: list[float] | None
    alphas: list[float] | None
    held_out_share: float = 0.2


@dataclass(frozen=True, eq=False)
class Spec:
    """The parameters that define a model, as the user gave them."""

    kernel: str | Kernel
    bandwidth: Bandwidth | str
    alpha: float | str
    standardize: bool
    fit_intercept: bool
    search: Search | None = None

    def __post_init__(self) -> None:
        if self.kernel == LEARNED and (self.search or not isinstance(self.bandwidth, str)):
            what = "needs no search: use KRR, without tune" if self.search else "takes no bandwidth"
            raise ValueError(f"kernel='learned' learns its own scales, so it {what}.")

    def check(self, n_features: int) -> None:
        if not isinstance(self.bandwidth, str):
            check_bandwidth(self.bandwidth, n_features)
        if isinstance(self.kernel, Kernel):
            for_features(self.kernel, n_features)


@dataclass(frozen=True, eq=False)
class Problem:
    """A `Spec` made concrete for the data: the system to solve, and the way back to a model."""

    kernel: Kernel  # of the rows as they are
    bandwidth: Bandwidth
    alpha: float
    system: System
    scaling: Scaling
    chunks: list[Chunk]
    identity: dict[str, Any]  # what a checkpoint must match
    notes: dict[str, Any] | None = None  # what chose the parameters, for the checkpoint to keep

    @property
    def coefficient_unit(self) -> np.ndarray:
        """The model's coefficients are this times the solver's."""
        return np.asarray(self.scaling.y_unit / self.system.space.total)

    def with_alphas(self, alphas: list[float]) -> Problem:
        """Every target once for each alpha, as the columns of one solve."""
        system, scaling, count = self.system, self.scaling, len(alphas)
        ridges = tuple(alpha / system.weight_unit for alpha in alphas)
        intercept, y_unit = np.tile(scaling.intercept, count), np.tile(scaling.y_unit, count)
        return replace(
            self,
            system=replace(system, n_targets=count * system.n_targets, ridges=ridges),
            scaling=replace(scaling, intercept=intercept, y_unit=y_unit),
        )

    def expansion(self, coefficients: np.ndarray, *, final: bool = False) -> Expansion:
        """The model with these coefficients, which are in the units of y."""
        chunks = [
            Chunk(X, Piece.holding("dual_coef", X.start, coefficients[X.start : X.stop]))
            for X in (replace(chunk.X, columns=None) for chunk in self.chunks)
        ]
        expansion = Expansion(self.kernel, chunks)
        # The caller may change its array or close its cluster, and neither is a store.
        is_fragile = chunks[0].X.is_held or isinstance(chunks[0].X.source, OnCluster)
        if final and is_fragile and sum(chunk.X.nbytes for chunk in chunks) <= OWN_COPY_BYTES:
            return expansion.with_own_rows()
        return expansion


def median_bandwidth(data: Survey, spec: Spec) -> float:
    if isinstance(spec.kernel, Kernel):  # it brings its own scale
        return 1.0
    spread, norm = data.X.spread if spec.standardize else 1.0, KERNELS[spec.kernel].norm
    points = (data.sample - data.sample[0]) / spread
    # If the sample is one row over and over, any other rows lie within the data's range.
    diameter = float(np.linalg.norm((data.X.high - data.X.low) / spread, norm))
    return median_distance(points, norm) or diameter / 2 or 1.0


def pose(data: Survey, spec: Spec) -> Problem:
    kernel, bandwidth, alpha = spec.kernel, spec.bandwidth, spec.alpha
    n_features, n_targets = len(data.X.mean), len(data.y.mean)
    is_median, is_auto = isinstance(bandwidth, str), isinstance(alpha, str)
    sigma = check_bandwidth(median_bandwidth(data, spec) if is_median else bandwidth, n_features)
    is_named = isinstance(kernel, str)
    widths = sigma * (data.X.spread if spec.standardize and is_named else 1.0)
    ridge = AUTO_ALPHA * data.X.weight if is_auto else float(alpha)
    intercept = data.y.mean if spec.fit_intercept else np.zeros(n_targets)
    largest = np.maximum(data.y.high - intercept, intercept - data.y.low)
    scaling = Scaling(intercept, np.ldexp(1.0, np.frexp(largest)[1] - 1), data.largest_weight)
    space = Space.around(kernel, widths, np.median(data.sample, axis=0), data.X.low, data.X.high)
    weight_unit = data.largest_weight * space.total
    system = System(space, data.n_rows, n_targets, (ridge / weight_unit,), weight_unit)
    parameters = {
        "kernel": kernel if isinstance(kernel, str) else digest(kernel),
        "bandwidth": bandwidth if is_median else np.asarray(sigma).tolist(),
        "alpha": alpha if is_auto else ridge,
        "standardize": bool(spec.standardize),
        "fit_intercept": bool(spec.fit_intercept),
    }
    identity = {"data": data.fingerprints, "parameters": parameters}
    fitted = for_features(kernel, n_features, widths)
    return Problem(fitted, sigma, ridge, system, scaling, data.chunks, identity)
