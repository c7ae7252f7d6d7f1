"""The units in which a kernel is learned, whatever those of the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from krr_dask.data.sample import Sample
from krr_dask.data.survey import Survey
from krr_dask.features.standardizer import Standardizer
from krr_dask.kernels import SHAPES
from krr_dask.kernels.kernel import Kernel, TermSpec, of_terms, terms_of
from krr_dask.learning.parameters import Parameters

QUANTILE_ROWS = 4096
TAIL = 0.05  # of a column's values at each end, which don't count towards its width
NEGLIGIBLE = 1e-3  # of the noise: features that together explain less are left out


def _widths(X: np.ndarray, data: Survey) -> np.ndarray:
    """A deviation that no outlier inflates. A column of two values keeps them 1 apart."""
    low, high = data.X.low, data.X.high
    trimmed = X.clip(*np.quantile(X, [TAIL, 1 - TAIL], axis=0))
    widths = np.where(np.ptp(trimmed, axis=0) > 0, trimmed.std(axis=0), 0)
    # Scaled to variance 1, a rare category or a rarely lit pixel would lie far from everything.
    is_mostly_one_value = (np.median(X, axis=0) == X).mean(axis=0) > 0.5
    unusual = np.nanmedian(np.abs(_differences(X)), axis=0)
    widths = np.where(is_mostly_one_value, np.maximum(widths, unusual), widths)
    return np.asarray(np.where(widths > 0, widths, high - low))


def _differences(X: np.ndarray) -> np.ndarray:
    """From each column's median, with NaN for none; or 0 throughout, if there is no other."""
    gaps = X - np.quantile(X, 0.5, axis=0, method="lower")
    return np.where((gaps == 0) & gaps.any(axis=0), np.nan, gaps)


def _without_idle_features(term: TermSpec, variances: np.ndarray, noise: float) -> TermSpec:
    distances = term.rates * np.sqrt(2 * variances)
    # How far the kernel falls at most, between two random rows.
    falls = distances if SHAPES[term.name].has_cusp else 1.5 * distances**2
    effects, scale = term.weight * falls, term.scale.copy()
    weakest = effects.argsort()[:-1]
    scale[weakest[effects[weakest].cumsum() < NEGLIGIBLE * noise]] = 0
    return term._replace(scale=scale)


@dataclass(frozen=True, eq=False)
class Units:
    """Maps the varying columns, the targets and the weights to numbers near 1."""

    n_features: int
    columns: np.ndarray
    centre: np.ndarray
    widths: np.ndarray
    intercept: np.ndarray
    y_unit: np.ndarray
    weight_unit: float

    @classmethod
    def of(cls, data: Survey, fit_intercept: bool) -> Units:
        X = data.drawn.X[:QUANTILE_ROWS].astype(np.float64)
        centre, widths = np.median(X, axis=0), _widths(X, data)
        columns = np.flatnonzero(widths > 16 * np.finfo(float).eps * np.abs(centre))
        intercept = data.y.mean * fit_intercept
        largest = np.maximum(data.y.high - intercept, intercept - data.y.low)
        largest = np.where(largest > 0, largest, 1)
        weights = data.drawn.weights
        squares = np.average(((data.drawn.y - intercept) / largest) ** 2, 0, weights)
        y_unit = largest * np.where(squares > 0, np.sqrt(squares), 1)
        place = centre[columns], widths[columns]
        return cls(len(centre), columns, *place, intercept, y_unit, float(weights.mean()))

    def narrowed(self, columns: np.ndarray) -> Units:
        """To those of its columns that are among these."""
        kept = np.isin(self.columns, columns)
        return replace(self, **{k: getattr(self, k)[kept] for k in ("columns", "centre", "widths")})

    @property
    def features(self) -> Standardizer:
        return Standardizer(self.columns, self.centre, self.widths)

    def apply(self, sample: Sample) -> Sample:
        y = (sample.y - self.intercept) / self.y_unit
        return Sample(sample.rows, self.features(sample.X), y, sample.weights / self.weight_unit)

    def kernel(self, terms: Sequence[TermSpec]) -> Kernel:
        """The kernel of raw rows that has these terms in our units."""

        def raw(metric: np.ndarray) -> np.ndarray:
            whole = np.zeros((self.n_features, *metric.shape[1:]))
            whole[self.columns] = (metric.T / self.widths).T
            return whole

        return of_terms(term._replace(scale=raw(term.scale)) for term in terms)

    def learned_kernel(self, parameters: Parameters, pool: Sample, factor: float) -> Kernel:
        """`factor` times their kernel, for raw rows, without features that are idle in `pool`."""
        variances, terms = pool.X.var(axis=0, dtype=np.float64), []
        for term in terms_of(parameters.kernel):
            term = _without_idle_features(term, variances, parameters.noise)
            terms.append(term._replace(weight=float(factor * term.weight)))
        return self.kernel(terms)
