"""From trained parameters to an ordinary kernel, and the map of the features that it applies to."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from krr_dask.engines.pair_loops import HORIZON
from krr_dask.features.feature_map import FeatureMap, Warp
from krr_dask.features.level_points import LevelPoints
from krr_dask.features.standardizer import Standardizer
from krr_dask.features.variables import Variables
from krr_dask.kernels.kernel import Kernel, TermSpec, of_terms, terms_of
from krr_dask.learning.bins import Bins, NoBins
from krr_dask.learning.parameters import Parameters
from krr_dask.learning.pool import Pool

WARP_SUFFIXES = ("", ".rough")
WEAK_TERM = 3e-3  # of the noise. A weaker one is left out, since each costs time in every product.
IDLE = 2e-3  # of the noise: variables that together explain less in a term are left out of it


def export(
    variables: Variables, bins: Bins | NoBins, parameters: Parameters, pool: Pool
) -> tuple[FeatureMap | None, Kernel]:
    """Straight warps need no map. The kernel's weights sum to about 1."""
    if isinstance(bins, NoBins):
        n_columns = len(variables.names)
        return None, _kernel(
            parameters, lambda c: _plain_metric(parameters, c, bins.standardizer, n_columns)
        )
    mapping = _feature_map(variables, bins, parameters, pool)
    return mapping, _kernel(parameters, lambda c: _mapped_metric(parameters, c, mapping))


def without_idle_variables(parameters: Parameters, pool: Pool) -> Parameters:
    """With scales of 0 for the variables that a term has next to no use for in the pool."""
    log_scales = parameters.values["scales"].copy()
    for c, term in enumerate(parameters.terms):
        warped = pool.numbers.warped(parameters.widths[term.warp])
        # The pool is in random order, so these are the gaps between random rows.
        of_numbers = np.abs(warped - np.roll(warped, 1, axis=1))
        of_categories = pool.codes != np.roll(pool.codes, 1, axis=1)
        distances = np.vstack([of_numbers, of_categories]) * _all_scales(parameters, c)[:, None]
        effects = parameters.amplitudes[c] * parameters.shape(c).fall(distances).mean(axis=1)
        weakest = effects.argsort()[:-1]
        log_scales[c, weakest[effects[weakest].cumsum() < IDLE * parameters.noise]] = -np.inf
    return parameters.with_values(scales=log_scales)


def with_even_warps(mapping: FeatureMap, kernel: Kernel, bins: Bins) -> tuple[FeatureMap, Kernel]:
    """With one more feature for each numeric one, which the kernel does not use.

    Terms of a few columns work on those, being too sharp for warps that a few rows have shaped.
    """
    learned = mapping.warps or []
    even = _warps(mapping.variables, bins, bins.even_warps(), ".even")
    places = [len(learned)] * len(even)
    terms = (term._replace(scale=np.insert(term.scale, places, 0, 0)) for term in terms_of(kernel))
    return FeatureMap(mapping.variables, learned + even), of_terms(terms)


def _kernel(parameters: Parameters, metric_of: Callable[[int], np.ndarray]) -> Kernel:
    amplitudes = parameters.amplitudes
    min_amplitude = min(WEAK_TERM * parameters.noise, amplitudes.max())
    return of_terms(
        TermSpec(term.shape, float(amplitudes[c] / amplitudes.sum()), metric_of(c))
        for c, term in enumerate(parameters.terms)
        if amplitudes[c] >= min_amplitude
    )


def _all_scales(parameters: Parameters, c: int) -> np.ndarray:
    """Term c's, with zeros for the variables that it does not have."""
    of_numbers, of_categories = parameters.scales(c)
    d = parameters.n_numeric
    scales = np.zeros(d + len(parameters.usual_gaps))
    scales[: len(of_numbers)] = of_numbers
    scales[d : d + len(of_categories)] = of_categories
    return scales


def _mixed(rates: np.ndarray, mixing: np.ndarray | None, features: np.ndarray) -> np.ndarray:
    """diag(rates)·(I + mixing), with the mixing among these features, or else the diagonal."""
    if mixing is None or not (mixing.any() and rates.any()):
        return rates
    metric = np.diag(rates)
    metric[np.ix_(features, features)] += rates[features, None] * mixing
    return metric[:, metric.any(axis=0)]


def _plain_metric(
    parameters: Parameters, c: int, standardizer: Standardizer, n_columns: int
) -> np.ndarray:
    rates = np.zeros(n_columns)
    rates[standardizer.columns] = _all_scales(parameters, c) / standardizer.widths
    return _mixed(rates, parameters.mixing(c), standardizer.columns)


def _mapped_metric(parameters: Parameters, c: int, mapping: FeatureMap) -> np.ndarray:
    d = parameters.n_numeric
    term = parameters.terms[c]
    scales = _all_scales(parameters, c)
    warped_features = term.warp * d + np.arange(d)
    rates = np.zeros(len(mapping.sources))
    rates[warped_features] = scales[:d]
    for k, span in enumerate(mapping.category_spans):
        points = LevelPoints(mapping.variables.categories[k].n_levels)
        rates[span] = scales[d + k] * points.rates(parameters.shape(c).norm)
        if k == term.within:
            rates[span][points.digits] = HORIZON
    return _mixed(rates, parameters.mixing(c), warped_features)


def _warps(
    variables: Variables, bins: Bins, all_heights: Iterable[np.ndarray], suffix: str
) -> list[Warp]:
    warps = []
    for k, (feature, heights) in enumerate(zip(bins.features, all_heights, strict=True)):
        knots, heights = bins.warp(k, heights, is_trend=feature in variables.trends)
        warps.append(Warp(variables.names[feature] + suffix, feature, knots, heights))
    return warps


def _feature_map(
    variables: Variables, bins: Bins, parameters: Parameters, pool: Pool
) -> FeatureMap:
    """Its warped features have the mean 0."""
    warps = []
    for suffix, widths in zip(WARP_SUFFIXES, parameters.widths, strict=False):
        ends = widths.cumsum(axis=1)
        means = pool.numbers.warped(widths).mean(axis=1)
        heights = [
            np.r_[0, ends[k, : len(knots) - 1]] - means[k] for k, knots in enumerate(bins.knots)
        ]
        warps += _warps(variables, bins, heights, suffix)
    return FeatureMap(variables, warps)
