"""From a model's errors on its calibration rows to deviations and intervals for any row."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from krr_dask.arrays import AnyArray
from krr_dask.data.alignment import concatenated
from krr_dask.features.link import Link
from krr_dask.model.prediction import Prediction, rowwise, side_by_side
from krr_dask.uncertainty.floors import Floor
from krr_dask.uncertainty.variances import LocalFit

FIRST_MIX = (0.4, 0.1, 0.2, 0.3)  # of a scale's parts. It stands until the rows say otherwise.
PRIOR_DEVIATION = 2.0  # of each logarithm of the mix
USUAL_SHARE = 0.9  # of the calibration rows, whose variance counts as usual
MAX_USUAL = 0.99  # of the kernel's diagonal
AMPLE_SCORES = 150  # independent ones. The quantiles of fewer are blended with a normal curve's.


class LeftOut(NamedTuple):
    """The calibration rows, each predicted as if the model had not seen it."""

    targets: np.ndarray  # (rows, targets), less the intercept
    errors: np.ndarray  # (rows, targets)
    local: LocalFit
    weights: np.ndarray
    noise: float  # of a new observation of average weight, as a share of the kernel's diagonal

    def of_rows(self, places: np.ndarray) -> LeftOut:
        local = LocalFit(*(part[places] for part in self.local))
        return LeftOut(
            self.targets[places], self.errors[places], local, self.weights[places], self.noise
        )


class NewRows(NamedTuple):
    """Rows that were predicted without their groups, or from earlier rows alone."""

    numbers: np.ndarray
    left_out: LeftOut
    n_independent: float | None = None  # the rows that their errors are worth, if they have groups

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
        modelled = np.broadcast_to(
            np.concatenate([latent + self.noise, latent], axis=2), seen.shape
        )
        return np.concatenate([modelled, (latent + self.noise) * seen], axis=2)

    def _trust(self, latent: np.ndarray) -> np.ndarray | float:
        """Errors at the data's edge say ever less of a query beyond it, and at last nothing."""
        if (usual := self.usual_variance) is None:
            return 1.0
        fading = ((1 - latent) / (1 - usual)).clip(0, 1)
        return np.asarray(
            fading * np.sqrt((usual + self.noise) / (latent + self.noise)).clip(max=1)
        )

    @classmethod
    def fit(cls, rows: LeftOut, tapers: bool, n_independent: float) -> ScaleRule:
        """Minimizes Σ log s + |error|/s: a Laplace likelihood, which outliers can't take over."""
        from scipy.optimize import minimize

        sizes = np.abs(rows.errors)
        units = (sizes / np.sqrt(rows.local.local_variance + rows.noise)[:, None]).mean(axis=0)
        units = np.where(units > 0, units, np.finfo(float).tiny ** 0.5)
        start = np.log(FIRST_MIX)
        variance = min(float(np.quantile(rows.local.local_variance, USUAL_SHARE)), MAX_USUAL)
        rule = cls(
            rows.noise,
            units,
            start,
            rows.local.error_sizes.mean(axis=0),
            variance if tapers else None,
        )
        parts = rule.parts(rows.local)
        sizes = sizes / units

        def loss(logs: np.ndarray) -> float:
            scales = np.sqrt(parts @ np.exp(logs))
            misfit = (np.log(scales) + sizes / scales).mean(axis=1).sum()
            prior = ((logs - start) ** 2).sum() / (2 * PRIOR_DEVIATION**2)
            return float(misfit + prior * (len(sizes) / n_independent)) / len(sizes)

        logs = minimize(loss, start, method="L-BFGS-B", bounds=[(-10, 6)] * len(start)).x
        return replace(rule, mix=np.exp(logs))


class ErrorModel(NamedTuple):
    """The rule for the scale of errors, and the calibration rows' errors in that scale, sorted."""

    rule: ScaleRule
    scores: np.ndarray  # (calibration rows, targets)
    link: Link | None = None
    n_independent: float | None = None  # the rows that those are worth, if they come in groups
    floor: Floor | None = None  # with None, the link alone brings the bounds back

    @classmethod
    def fit(
        cls, rows: LeftOut, link: Link | None, tapers: bool, n_independent: float | None = None
    ) -> ErrorModel:
        rule = ScaleRule.fit(rows, tapers, n_independent or len(rows.errors))
        return cls(rule, np.sort(rows.errors / rule(rows.local), axis=0), link, n_independent)

    @property
    def max_coverage(self) -> float:
        return max_coverage(len(self.scores))

    def quantiles(self, coverage: float) -> np.ndarray:
        """The conformal quantiles of the scores, with shape (2, targets)."""
        count = len(self.scores)
        beyond = n_beyond(count, coverage)
        observed = self.scores[[beyond - 1, count - beyond]]
        if self.n_independent is None:
            return observed
        # The tails of a few groups are mostly chance, and their mean square is far steadier.
        normal = normal_quantile(coverage) * np.array([[-1], [1]]) * self._score_deviation
        share = min(self.n_independent / AMPLE_SCORES, 1)
        return np.asarray(share * observed + (1 - share) * normal)

    def deviation(self, prediction: Prediction) -> AnyArray:
        """Of a new observation, with shape (rows, targets)."""
        return rowwise(self._deviation, self.scores.shape[1], *prediction.parts().values())

    def bounds(self, prediction: Prediction, coverage: float) -> AnyArray:
        """The lower and then the upper, with shape (rows, 2, targets)."""
        count = self.scores.shape[1]
        ends = rowwise(partial(self._bounds, coverage), 2 * count, *prediction.parts().values())
        return concatenated([ends[:, None, :count], ends[:, None, count:]], axis=1)

    @property
    def _score_deviation(self) -> np.ndarray:
        return np.asarray(np.sqrt((self.scores**2).mean(axis=0)))

    def _deviation(
        self, mean: np.ndarray, scale: np.ndarray, blind: np.ndarray | float = 0.0
    ) -> np.ndarray:
        fitted = np.asarray(np.hypot(self._score_deviation * scale, blind))
        return fitted if self.link is None else self.link.deviation(mean, fitted)

    def _bounds(
        self, coverage: float, mean: np.ndarray, scale: np.ndarray, blind: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """The lower ones of all the targets, and beside them the upper."""
        low, high = self.quantiles(coverage)
        centre = mean + scale * (low + high) / 2
        half_width = np.hypot(scale * (high - low) / 2, normal_quantile(coverage) * blind)
        if self.floor is not None:
            return np.hstack(self.floor.bounds(centre, half_width))
        ends = [centre - half_width, centre + half_width]
        return np.hstack(ends if self.link is None else [self.link.quantile(end) for end in ends])


class TargetErrors(NamedTuple):
    """An `ErrorModel` for each submodel, which together answer for all the targets."""

    models: Sequence[ErrorModel]

    @property
    def max_coverage(self) -> float:
        return min(model.max_coverage for model in self.models)

    def quantiles(self, coverage: float) -> np.ndarray:
        return np.hstack([model.quantiles(coverage) for model in self.models])

    def deviation(self, prediction: Prediction) -> AnyArray:
        return side_by_side([model.deviation(share) for model, share in self._shares(prediction)])

    def bounds(self, prediction: Prediction, coverage: float) -> AnyArray:
        pairs = self._shares(prediction)
        return side_by_side([model.bounds(share, coverage) for model, share in pairs])

    def _shares(self, prediction: Prediction) -> Iterator[tuple[ErrorModel, Prediction]]:
        """Each model, with the prediction of its targets."""
        first = 0
        for model in self.models:
            targets = slice(first, first + model.scores.shape[1])
            yield model, Prediction(*(array[:, targets] for array in prediction.parts().values()))
            first = targets.stop


def max_coverage(count: int) -> float:
    return (count - 1) / (count + 1)


def n_beyond(count: int, coverage: float) -> int:
    """Of so many calibration rows, those that lie on or beyond each conformal bound."""
    beyond = math.floor((count + 1) * (1 - coverage) / 2 + 1e-9)
    if beyond < 1:
        raise ValueError(
            f"coverage={coverage:g} is too high for the {count:,} rows that this model calibrates "
            f"on. The most that they allow is {math.floor(1e4 * max_coverage(count)) / 1e4}."
        )
    return beyond


def normal_quantile(coverage: float) -> float:
    return NormalDist().inv_cdf((1 + coverage) / 2)


def check_coverage(coverage: object) -> float:
    if not (isinstance(coverage, Real) and 0 < float(coverage) < 1):
        raise ValueError(f"coverage must lie between 0 and 1, such as 0.9; got {coverage!r}.")
    return float(coverage)
