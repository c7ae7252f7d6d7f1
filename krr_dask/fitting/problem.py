"""From the estimator's parameters and a survey of the data to the linear system."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from krr_dask.kernels import KERNELS, Space
from krr_dask.kernels.kernel import Kernel, check_bandwidth, digest, for_features
from krr_dask.model.expansion import Expansion, Origin
from krr_dask.rows.chunks import Chunk, Piece, read_all, to_numpy
from krr_dask.rows.sample import LEAST_HELD_OUT, held_out_count
from krr_dask.rows.sources import OnCluster
from krr_dask.rows.survey import Survey, median_distance
from krr_dask.shards.shard import Scaling
from krr_dask.solver.system import System

Bandwidth = float | np.ndarray  # one, or one for each feature
LEARNED = "learned"
AUTO_ALPHA = 1e-6  # for each row
LEAST_CALIBRATED, MOST_CALIBRATED = 50, 3_000  # rows
OWN_COPY_BYTES = 2**28
LEAST_VARYING = 0.5  # of ‖y‖: if y varies by less, tol applies to twice the varying part


class Search(NamedTuple):
    """The grids to tune over, or None for our own, and the share of rows that judges them."""

    bandwidths: list[float] | None
    alphas: list[float] | None
    held_out_share: float = 0.2


class Subset(NamedTuple):
    """The rows that a budget paid for, and the last step that brings in the others."""

    X: np.ndarray
    coefficients: np.ndarray
    n_held_out: int  # leading rows of the sample that are not among them
    n_neighbours: int = 0
    residuals: np.ndarray | None = None  # of all the rows
    step_kernel: Kernel | None = None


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

    def _alongside(self, name: str, values: np.ndarray) -> list[Piece]:
        return [Piece.holding(name, c.X.start, values[c.X.start : c.X.stop]) for c in self.chunks]

    def expansion(self, coefficients: np.ndarray) -> Expansion:
        """With these coefficients, which are in the units of y."""
        pairs = zip(self.chunks, self._alongside("dual_coef", coefficients), strict=True)
        chunks = [Chunk(replace(c.X, columns=None), piece, c.weight) for c, piece in pairs]
        return Expansion(self.kernel, chunks)

    def model(
        self,
        coefficients: np.ndarray,
        held_out: np.ndarray,
        subset: Subset | None = None,
        *,
        final: bool = False,
    ) -> Expansion:
        """The expansion, with all that it needs to take the last step and to calibrate."""
        if subset is not None:
            held_out = held_out[: subset.n_held_out]
        origin = Origin(
            self.alpha, [Piece.holding("held_out", 0, held_out[held_out[:, 0].argsort()])]
        )
        if subset is not None:
            origin = replace(
                origin,
                n_solved=len(subset.X),
                n_neighbours=subset.n_neighbours,
                step_kernel=subset.step_kernel,
            )
            if subset.residuals is not None:
                origin = replace(origin, residuals=self._alongside("residual", subset.residuals))
        model = replace(self.expansion(coefficients), origin=origin)
        # The caller may change its arrays or close its cluster, and neither is a store.
        if final and _is_fragile([chunk.X for chunk in self.chunks]):
            model = model.with_own_rows()
        elif final and _is_fragile([chunk.weight for chunk in self.chunks if chunk.weight]):
            weights = to_numpy(read_all([c.weight for c in self.chunks if c.weight])).copy()
            pairs = zip(model.chunks, self._alongside("sample_weight", weights), strict=True)
            model = replace(model, chunks=[replace(c, weight=piece) for c, piece in pairs])
        if subset is not None:
            model.keep("rows", lambda: (subset.X, subset.coefficients))
        return model


def _is_fragile(pieces: list[Piece]) -> bool:
    """Whether these should be copied into a model, and are few enough."""
    is_borrowed = bool(pieces) and (pieces[0].is_held or isinstance(pieces[0].source, OnCluster))
    return is_borrowed and sum(piece.nbytes for piece in pieces) <= OWN_COPY_BYTES


def calibration_rows(data: Survey, problem: Problem, *, is_learned: bool) -> np.ndarray:
    """The leading rows of the sample: each one's number, then its centred targets.

    A learned kernel has seen all but the held-out rows, so those serve, unless they are too few.
    """
    count = data.n_held_out
    if not is_learned or count < LEAST_CALIBRATED:
        count = max(held_out_count(data.n_rows), LEAST_HELD_OUT)
    rows = data.drawn[: min(count, MOST_CALIBRATED)]
    return np.c_[rows.rows, rows.y - problem.scaling.intercept]


def resolving_tol(tol: float, data: Survey, spec: Spec) -> float:
    """`tol`, lowered if ‖y‖ is mostly an offset, which would hide how y varies."""
    if spec.fit_intercept:
        return tol
    deviation = np.sqrt(data.y.variance)
    varies = deviation > 4 * np.finfo(float).eps * np.abs(data.y.mean)
    shares = deviation[varies] / np.hypot(deviation, data.y.mean)[varies]
    return tol * float(shares.min(initial=LEAST_VARYING)) / LEAST_VARYING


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
