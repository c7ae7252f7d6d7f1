"""From the estimator's parameters and a survey of the data to the linear system."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from krr_dask.cluster.client import map_tasks
from krr_dask.data.chunks import Chunk, Piece, alongside, read_all, to_numpy
from krr_dask.data.sample import MIN_HELD_OUT, Sample, held_out_count
from krr_dask.data.survey import Survey, median_distance
from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.link import Link
from krr_dask.fitting.spec import AUTO, Bandwidth, Spec
from krr_dask.kernels import ALL_SHAPES, LINEAR, TANIMOTO, PreparedKernel
from krr_dask.kernels.kernel import (
    Kernel,
    check_bandwidth,
    digest,
    for_features,
    is_stationary,
    of_terms,
    terms_of,
)
from krr_dask.kernels.prepared import centre_of
from krr_dask.losses import SQUARED_ERROR, Loss
from krr_dask.model.submodel import CalibrationRows, Submodel
from krr_dask.parts.base import Query
from krr_dask.parts.expansion import Expansion
from krr_dask.parts.trend import Trend
from krr_dask.shards.shard import Scaling
from krr_dask.solver.system import System
from krr_dask.uncertainty.calibration import NewRows

AUTO_ALPHA = 1e-6  # for each row
MAX_CALIBRATED = 3_000  # rows
OWN_COPY_BYTES = 2**28
MIN_VARYING = 0.5  # of ‖y‖: if y varies by less, tol applies to twice the varying part


@dataclass(frozen=True, eq=False)
class Problem:
    """A `Spec` made concrete for the data: the system to solve, and the way back to a model."""

    kernel: Kernel  # of the rows as they are
    bandwidth: Bandwidth
    alpha: float
    system: System
    scaling: Scaling
    chunks: list[Chunk]
    calibration_rows: Sample = field(repr=False)  # the leading rows of the random order
    new_rows: NewRows | None = field(default=None, repr=False)  # which calibrate in their place
    mapping: FeatureMap | None = None  # that gave the chunks' rows
    link: Link | None = None  # from the fitted values to the targets
    loss: Loss = SQUARED_ERROR
    fits_intercept: bool = True
    trend: Trend | None = None  # that an exact solution adds to

    @property
    def coefficient_unit(self) -> np.ndarray:
        """The model's coefficients are this times the solver's."""
        return np.asarray(self.scaling.y_unit / self.system.kernel.total)

    def with_alphas(self, alphas: list[float]) -> Problem:
        """Every target once for each alpha, as the columns of one solve."""
        system = self.system
        scaling = self.scaling
        count = len(alphas)
        ridges = tuple(alpha / system.weight_unit for alpha in alphas)
        intercept = np.tile(scaling.intercept, count)
        y_unit = np.tile(scaling.y_unit, count)
        return replace(
            self,
            system=replace(system, n_targets=count * system.n_targets, ridges=ridges),
            scaling=replace(scaling, intercept=intercept, y_unit=y_unit),
        )

    def reweighted(self, weights: np.ndarray) -> Problem:
        """With these in place of the sample weights."""
        largest = float(weights.max())
        unit = largest * self.system.kernel.total
        pairs = zip(
            self.chunks, alongside(self.chunks, "sample_weight", weights[:, None]), strict=True
        )
        return replace(
            self,
            system=replace(self.system, ridges=(self.alpha / unit,), weight_unit=unit),
            scaling=replace(self.scaling, weight_unit=largest),
            chunks=[replace(chunk, weight=piece) for chunk, piece in pairs],
        )

    def with_intercept(self, intercept: np.ndarray) -> Problem:
        new = self.new_rows
        if new is not None:  # whose targets are less the intercept
            targets = new.left_out.targets + self.scaling.intercept - intercept
            new = new._replace(left_out=new.left_out._replace(targets=targets))
        return replace(self, scaling=replace(self.scaling, intercept=intercept), new_rows=new)

    def least_squares(self, y: np.ndarray, weights: np.ndarray) -> Problem:
        """One Newton step's problem, which has no intercept."""
        problem = self.reweighted(weights)
        zeros = np.zeros(y.shape[1])
        scaling = Scaling(zeros, _unit_for(np.abs(y).max(axis=0)), problem.scaling.weight_unit)
        system = replace(problem.system, n_targets=y.shape[1])
        return replace(problem._with_targets(y), system=system, scaling=scaling, trend=None)

    def less_its_trend(self) -> Problem:
        """With the targets that are left for the kernel, under the squared error."""
        if self.trend is None:
            return self
        return self._with_targets(self.targets() - self.trend_values())

    def _with_targets(self, y: np.ndarray) -> Problem:
        pairs = zip(self.chunks, alongside(self.chunks, "y", y), strict=True)
        return replace(self, chunks=[replace(chunk, y=piece) for chunk, piece in pairs])

    def targets(self) -> np.ndarray:
        return to_numpy(read_all([chunk.y for chunk in self.chunks])).astype(np.float64)

    def trend_values(self) -> np.ndarray | float:
        """At all the rows."""
        if self.trend is None:
            return 0.0
        here = self.chunks[0].X.is_held
        job = partial(_values_of, self.trend)
        return np.concatenate(map_tasks(job, [c.X for c in self.chunks], "trend", here=here))

    def trend_at(self, X: np.ndarray) -> np.ndarray | float:
        return 0.0 if self.trend is None else self.trend.at(X, Query("numba"))

    def given_targets(self, y: np.ndarray) -> np.ndarray:
        """Back from those of its chunks."""
        return self.link.quantile(y) if self.link and self.loss is SQUARED_ERROR else y

    def with_expansion(self, expansion: Expansion) -> Submodel:
        """It can't say how sure it is."""
        parts = [expansion] if self.trend is None else [expansion, self.trend]
        return Submodel(parts, self.scaling.intercept, self.mapping, self.link, loss=self.loss)

    def expansion(self, coefficients: np.ndarray) -> Expansion:
        """Over the rows where they are now. The coefficients are in the units of y."""
        return Expansion(self.kernel, _with_coefficients(self.chunks, coefficients))

    def submodel(self, coefficients: np.ndarray) -> Submodel:
        """The one in which all the rows have these coefficients."""
        expansion = Expansion(self.kernel, _with_coefficients(self._lasting_chunks, coefficients))
        return replace(self.with_expansion(expansion), calibration=self.calibration())

    def calibration(self, max_rows: int | None = None) -> CalibrationRows:
        rows = self.calibration_rows[:max_rows]
        new = self.new_rows
        held_out = np.c_[rows.rows, rows.y - self.scaling.intercept][rows.rows.argsort()]
        calibration = CalibrationRows(self.alpha, [Piece.holding("held_out", 0, held_out)])
        if new is None:
            return calibration
        new_rows = [Piece.holding("new_rows", 0, new.to_array())]
        return replace(calibration, new_rows=new_rows, n_independent=new.n_independent)

    @cached_property
    def _lasting_chunks(self) -> list[Chunk]:
        """The caller may change its arrays or close its cluster, so those are copied if small."""
        copies_X = _is_fragile([chunk.X for chunk in self.chunks])
        copies_weights = copies_X or _is_fragile([c.weight for c in self.chunks if c.weight])
        return [
            Chunk(
                _own_copy(chunk.X) if copies_X else chunk.X,
                chunk.y,
                _own_copy(chunk.weight) if copies_weights and chunk.weight else chunk.weight,
            )
            for chunk in self.chunks
        ]


def _values_of(trend: Trend, X: Piece) -> np.ndarray:
    return trend.at(X.read(), Query("numba"))


def _with_coefficients(chunks: list[Chunk], coefficients: np.ndarray) -> list[Chunk]:
    pairs = zip(chunks, alongside(chunks, "dual_coef", coefficients), strict=True)
    return [Chunk(replace(chunk.X, columns=None), piece, chunk.weight) for chunk, piece in pairs]


def _is_fragile(pieces: list[Piece]) -> bool:
    is_borrowed = bool(pieces) and pieces[0].source.is_borrowed
    return is_borrowed and sum(piece.nbytes for piece in pieces) <= OWN_COPY_BYTES


def _own_copy(piece: Piece) -> Piece:
    return Piece.holding(piece.name, piece.start, to_numpy(piece.read()).copy())


def resolving_tol(tol: float, data: Survey, spec: Spec) -> float:
    """`tol`, lowered if ‖y‖ is mostly an offset, which would hide how y varies."""
    if spec.fit_intercept:
        return tol
    deviation = np.sqrt(data.y.variance)
    varies = deviation > 4 * np.finfo(float).eps * np.abs(data.y.mean)
    shares = deviation[varies] / np.hypot(deviation, data.y.mean)[varies]
    return tol * float(shares.min(initial=MIN_VARYING)) / MIN_VARYING


def median_bandwidth(data: Survey, spec: Spec) -> float:
    # A `Kernel` brings its own scale, and products of rows need none.
    if isinstance(spec.kernel, Kernel) or not is_stationary(spec.kernel):
        return 1.0
    scale = data.X.scale if spec.standardize else 1.0
    norm = ALL_SHAPES[spec.kernel].norm
    # If the sample is one row over and over, any other rows lie within the data's range.
    diameter = float(np.linalg.norm((data.X.high - data.X.low) / scale, norm))
    return median_distance(data.sample, norm, scale) or diameter / 2 or 1.0


def _fitted_kernel(data: Survey, spec: Spec, sigma: Bandwidth) -> Kernel:
    """Of the rows as they are. "tanimoto" is for counts and bits, and never standardizes."""
    kernel = spec.kernel
    n_features = len(data.X.mean)
    if isinstance(kernel, Kernel) or not spec.standardize or ALL_SHAPES[kernel] is TANIMOTO:
        return for_features(kernel, n_features, sigma)
    (term,) = terms_of(for_features(kernel, n_features, sigma * data.X.scale))
    return of_terms([term._replace(origin=data.X.mean if ALL_SHAPES[kernel] is LINEAR else None)])


def identity_of(data: Survey, spec: Spec) -> dict[str, Any]:
    """What a checkpoint must match, whatever is then learned or searched for."""
    bandwidth = spec.bandwidth
    if not isinstance(bandwidth, str):
        bandwidth = np.asarray(check_bandwidth(bandwidth, len(data.X.mean))).tolist()
    parameters = {
        "kernel": spec.kernel if isinstance(spec.kernel, str) else digest(spec.kernel),
        "bandwidth": bandwidth,
        "alpha": spec.alpha if isinstance(spec.alpha, str) else float(spec.alpha),
        "standardize": spec.is_learned or bool(spec.standardize),
        "fit_intercept": bool(spec.fit_intercept),
    }
    if spec.given_loss is not replace(spec, loss=AUTO).given_loss:
        parameters["loss"] = spec.loss
    if spec.search is not None:
        parameters["bandwidth"] = {"tuned over": spec.search.bandwidths or "auto"}
        parameters["alpha"] = {"tuned over": spec.search.alphas or "auto"}
    return {"data": data.fingerprints, "parameters": parameters}


def _unit_for(largest: np.ndarray) -> np.ndarray:
    """A power of two, which rounds nothing."""
    return np.asarray(np.ldexp(1.0, np.frexp(largest)[1] - 1))


def _scaling(data: Survey, spec: Spec, loss: Loss) -> Scaling:
    intercept = (
        loss.best_constant(data.y.mean) if spec.fit_intercept else np.zeros(len(data.y.mean))
    )
    largest = np.maximum(data.y.high - intercept, intercept - data.y.low)
    return Scaling(intercept, _unit_for(largest), data.largest_weight)


def _system(data: Survey, kernel: Kernel, alpha: float) -> System:
    sample = data.sample
    prepared = PreparedKernel.around(kernel, 1.0, centre_of(sample), data.X.low, data.X.high)
    prepared = prepared.for_rows_like(sample)
    weight_unit = data.largest_weight * prepared.total
    return System(prepared, data.n_rows, len(data.y.mean), (alpha / weight_unit,), weight_unit)


def build_problem(data: Survey, spec: Spec) -> Problem:
    given = median_bandwidth(data, spec) if isinstance(spec.bandwidth, str) else spec.bandwidth
    bandwidth = check_bandwidth(given, len(data.X.mean))
    kernel = _fitted_kernel(data, spec, bandwidth)
    alpha = AUTO_ALPHA * data.X.weight if isinstance(spec.alpha, str) else float(spec.alpha)
    n_calibrated = min(max(held_out_count(data.n_rows), MIN_HELD_OUT), MAX_CALIBRATED)
    loss = spec.given_loss or SQUARED_ERROR
    return Problem(
        kernel=kernel,
        bandwidth=bandwidth,
        alpha=alpha,
        system=_system(data, kernel, alpha),
        scaling=_scaling(data, spec, loss),
        chunks=data.chunks,
        calibration_rows=data.drawn[:n_calibrated],
        link=Link.logarithmic() if loss.has_log_link else None,
        loss=loss,
        fits_intercept=spec.fit_intercept,
    )
