"""From a model's errors on its calibration rows to deviations and intervals for any row."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np

from krr_dask.arrays import AnyArray, Eager, array_module
from krr_dask.correction import LocalFit
from krr_dask.features.link import Link
from krr_dask.model.prediction import Prediction, rowwise
from krr_dask.once import Once
from krr_dask.rows.alignment import concatenated, map_rows
from krr_dask.rows.chunks import Piece, read_all, to_numpy

FIRST_MIX = (0.4, 0.1, 0.2, 0.3)  # of a scale's parts. It stands until the rows say otherwise.
PRIOR_DEVIATION = 2.0  # of each logarithm of the mix
USUAL_SHARE, MOST_USUAL = 0.9, 0.99  # of the calibration rows, and of the kernel's diagonal


class LeftOut(NamedTuple):
    """The calibration rows, each predicted as if the model had not seen it."""

    targets: np.ndarray  # (rows, targets), less the intercept
    errors: np.ndarray  # (rows, targets)
    local: LocalFit
    weights: np.ndarray
    noise: float  # of a new observation of average weight, as a share of the kernel's diagonal


class NewRows(NamedTuple):
    """Rows that were predicted without their groups, or from earlier rows alone."""

    numbers: np.ndarray
    left_out: LeftOut

    def to_array(self) -> np.ndarray:
        targets, errors, (_, variances, sizes), weights, noise = self.left_out
        first = self.numbers, variances, weights, np.full(len(weights), noise)
        return np.column_stack([*first, targets, errors, *sizes.transpose(2, 0, 1)])

    @classmethod
    def from_array(cls, stored: np.ndarray) -> NewRows:
        numbers, variances, weights, noises = stored[:, :4].T
        targets, errors, *sizes = np.hsplit(stored[:, 4:], 4)
        local = LocalFit(targets - errors, variances, np.stack(sizes, axis=2))
        return cls(numbers.astype(int), LeftOut(targets, errors, local, weights, float(noises[0])))


@dataclass(frozen=True, eq=False)
class ScaleRule:
    """The size of errors: the root of a positive mix of the variance and the neighbours' errors."""

    noise: float
    units: np.ndarray  # of each target
    mix: np.ndarray
    usual_sizes: np.ndarray  # (targets, 2): of the neighbours' errors, on average
    usual_variance: float | None  # that few of those rows exceed. With None, no trust is lost.

    def __call__(self, local: LocalFit) -> np.ndarray:
        return np.asarray(np.sqrt(self.parts(local) @ self.mix) * self.units)

    def parts(self, local: LocalFit) -> np.ndarray:
        """(queries, targets, 4). Every part grows with the variance, and so away from the data."""
        latent = local.local_variance[:, None, None]
        trust = self._trust(latent)
        near, usual = (
            (s / self.units[:, None]) ** 2 for s in (local.error_sizes, self.usual_sizes)
        )
        seen = trust * near + (1 - trust) * usual
        own = np.broadcast_to(np.concatenate([latent + self.noise, latent], axis=2), seen.shape)
        return np.concatenate([own, (latent + self.noise) * seen], axis=2)

    def _trust(self, latent: np.ndarray) -> np.ndarray | float:
        """Errors at the data's edge say ever less of a query beyond it, and at last nothing."""
        if (usual := self.usual_variance) is None:
            return 1.0
        fading = ((1 - latent) / (1 - usual)).clip(0, 1)
        return np.asarray(
            fading * np.sqrt((usual + self.noise) / (latent + self.noise)).clip(max=1)
        )

    @classmethod
    def fit(cls, rows: LeftOut, tapers: bool) -> ScaleRule:
        """Minimizes Σ log s + |error|/s: a Laplace likelihood, which outliers can't take over."""
        from scipy.optimize import minimize

        sizes = np.abs(rows.errors)
        units = (sizes / np.sqrt(rows.local.local_variance + rows.noise)[:, None]).mean(axis=0)
        units = np.where(units > 0, units, np.finfo(float).tiny ** 0.5)
        start = np.log(FIRST_MIX)
        variance = min(float(np.quantile(rows.local.local_variance, USUAL_SHARE)), MOST_USUAL)
        rule = cls(
            rows.noise,
            units,
            start,
            rows.local.error_sizes.mean(axis=0),
            variance if tapers else None,
        )
        parts, sizes = rule.parts(rows.local), sizes / units

        def loss(logs: np.ndarray) -> float:
            scales = np.sqrt(parts @ np.exp(logs))
            misfit = (np.log(scales) + sizes / scales).mean(axis=1).sum()
            prior = ((logs - start) ** 2).sum() / (2 * PRIOR_DEVIATION**2)
            return float(misfit + prior) / len(sizes)

        logs = minimize(loss, start, method="L-BFGS-B", bounds=[(-10, 6)] * len(start)).x
        return replace(rule, mix=np.exp(logs))


def _times(factors: np.ndarray, scale: Eager) -> Eager:
    return scale * array_module(scale).asarray(factors)


class ErrorModel(NamedTuple):
    """The rule for the scale of errors, and the calibration rows' errors in that scale, sorted."""

    rule: ScaleRule
    scores: np.ndarray  # (calibration rows, targets)
    link: Link | None = None

    @classmethod
    def fit(cls, rows: LeftOut, link: Link | None, tapers: bool) -> ErrorModel:
        rule = ScaleRule.fit(rows, tapers)
        return cls(rule, np.sort(rows.errors / rule(rows.local), axis=0), link)

    @property
    def most_coverage(self) -> float:
        return (len(self.scores) - 1) / (len(self.scores) + 1)

    def quantiles(self, coverage: float) -> np.ndarray:
        """The conformal quantiles of the scores, with shape (2, targets)."""
        count = len(self.scores)
        beyond = math.floor((count + 1) * (1 - coverage) / 2 + 1e-9)
        if beyond < 1:
            raise ValueError(
                f"coverage={coverage:g} is too high for the {count:,} rows that this model "
                "calibrates on. The most that they allow is "
                f"{math.floor(1e4 * (count - 1) / (count + 1)) / 1e4}."
            )
        return self.scores[[beyond - 1, count - beyond]]

    def deviation(self, prediction: Prediction) -> AnyArray:
        """Of a new observation, with shape (rows, targets)."""
        fitted = self._scaled(prediction, np.sqrt((self.scores**2).mean(axis=0)))
        if self.link is None:
            return fitted
        return rowwise(self.link.deviation, fitted.shape[1], prediction.mean, fitted)

    def bounds(self, prediction: Prediction, coverage: float) -> AnyArray:
        """The lower and then the upper, with shape (rows, 2, targets)."""
        ends = [prediction.mean + self._scaled(prediction, q) for q in self.quantiles(coverage)]
        if self.link is not None:
            ends = [rowwise(self.link.quantile, end.shape[1], end) for end in ends]
        return concatenated([end[:, None] for end in ends], axis=1)

    def _scaled(self, prediction: Prediction, factors: np.ndarray) -> AnyArray:
        return map_rows(partial(_times, factors), prediction.scale, np.empty((0, len(factors))))


def check_coverage(coverage: object) -> float:
    if not (isinstance(coverage, Real) and 0 < float(coverage) < 1):
        raise ValueError(f"coverage must lie between 0 and 1, such as 0.9; got {coverage!r}.")
    return float(coverage)


@dataclass(frozen=True, eq=False)
class Calibration:
    """The training rows that uncertainty is calibrated on, and what has been made of them.

    A fit only names the rows. `model.uncertainty` does the rest when it is first asked.
    """

    pieces: Sequence[Piece]  # for each row, in order: its number, then its centred targets
    # With groups or a time, the fit has predicted rows as if they were new, and those calibrate.
    new_rows: Sequence[Piece] = ()
    left_out: Once[LeftOut] = field(default_factory=Once, init=False, repr=False)
    error_model: Once[ErrorModel] = field(default_factory=Once, init=False, repr=False)
    class_slopes: Once[np.ndarray] = field(default_factory=Once, init=False, repr=False)

    @classmethod
    def of(cls, rows: np.ndarray, targets: np.ndarray, new: NewRows | None = None) -> Calibration:
        new_rows = [Piece.holding("new_rows", 0, new.to_array())] if new else []
        return cls([Piece.holding("held_out", 0, np.c_[rows, targets][rows.argsort()])], new_rows)

    @property
    def n_rows(self) -> int:
        return (self.new_rows or self.pieces)[-1].stop

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows' numbers, and their targets less the intercept."""
        stored = to_numpy(read_all(self.pieces))
        return stored[:, 0].astype(int), stored[:, 1:]
