"""From learned parameters to a map of the features, and an ordinary kernel of what it gives."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from krr_dask.engines.pair_loops import HORIZON
from krr_dask.features.feature_map import FeatureMap, Warp
from krr_dask.features.level_points import LevelPoints
from krr_dask.features.variables import Variables
from krr_dask.kernels.kernel import Kernel, TermSpec, of_terms, terms_of
from krr_dask.learning.bins import Bins
from krr_dask.learning.mapped.parameters import MapParameters
from krr_dask.learning.mapped.rows import Rows

WARP_SUFFIXES = ("", ".rough")
WEAK_TERM = 3e-3  # of the noise. Each term costs time in every product.
IDLE = 2e-3  # of the noise: variables that together explain less in a term are left out of it


def _warps(
    variables: Variables, bins: Bins, heights: Iterable[np.ndarray], suffix: str
) -> list[Warp]:
    return [
        Warp(variables.names[m] + suffix, m, *bins.warp(k, own, m in variables.trends))
        for k, (m, own) in enumerate(zip(bins.measures, heights, strict=True))
    ]


def _feature_map(
    variables: Variables, bins: Bins, parameters: MapParameters, pool: Rows
) -> FeatureMap:
    """Its warped features have the mean 0."""
    warps = []
    for suffix, widths in zip(WARP_SUFFIXES, parameters.widths, strict=False):
        starts, means = widths.cumsum(axis=1), pool.places.warped(widths).mean(axis=1)
        heights = (
            np.r_[0, starts[k, : len(own) - 1]] - means[k] for k, own in enumerate(bins.knots)
        )
        warps += _warps(variables, bins, heights, suffix)
    return FeatureMap(variables, warps)


def with_even_warps(mapping: FeatureMap, kernel: Kernel, bins: Bins) -> tuple[FeatureMap, Kernel]:
    """With one more feature for each measure, which the kernel does not use.

    A correction works on those. Its terms are too sharp for warps that a few rows have shaped.
    """
    learned = mapping.warps or []
    even = _warps(mapping.variables, bins, bins.even_warps(), ".even")
    places = [len(learned)] * len(even)
    terms = (term._replace(scale=np.insert(term.scale, places, 0, 0)) for term in terms_of(kernel))
    return FeatureMap(mapping.variables, learned + even), of_terms(terms)


def _scales_in_use(parameters: MapParameters, c: int, pool: Rows | None) -> np.ndarray:
    """Term c's scales, with zeros for the variables that it has next to no use for."""
    (of_measures, of_categories), d = parameters.scales(c), parameters.n_measures
    scales = np.zeros(d + len(parameters.usual_gaps))
    scales[: len(of_measures)], scales[d : d + len(of_categories)] = of_measures, of_categories
    if pool is None:
        return scales
    warped = pool.places.warped(parameters.widths[parameters.terms[c].warp])
    gaps = np.r_[np.abs(warped - np.roll(warped, 1, 1)), pool.codes != np.roll(pool.codes, 1, 1)]
    effects = parameters.amplitudes[c] * parameters.shape(c).fall(gaps * scales[:, None]).mean(1)
    weakest = effects.argsort()[:-1]
    scales[weakest[effects[weakest].cumsum() < IDLE * parameters.noise]] = 0
    return scales


def _metric(
    parameters: MapParameters, c: int, pool: Rows | None, mapping: FeatureMap
) -> np.ndarray:
    d, term, scales = (
        parameters.n_measures,
        parameters.terms[c],
        _scales_in_use(parameters, c, pool),
    )
    rates, own = np.zeros(len(mapping.sources)), term.warp * d + np.arange(d)
    rates[own] = scales[:d]
    for k, span in enumerate(mapping.category_spans):
        points = LevelPoints(mapping.variables.categories[k].n_levels)
        rates[span] = scales[d + k] * points.rates(parameters.shape(c).norm)
        if k == term.within:
            rates[span][points.digits] = HORIZON
    if (mixing := parameters.mixing(c)) is None:
        return rates
    metric = np.diag(rates)
    metric[np.ix_(own, own)] += scales[:d, None] * mixing
    return metric[:, metric.any(axis=0)]


def export(
    variables: Variables, bins: Bins, parameters: MapParameters, pool: Rows, *, prunes: bool
) -> tuple[FeatureMap, Kernel]:
    """The weights sum to about 1. It `prunes` what has next to no effect in the pool."""
    mapping, amplitudes = _feature_map(variables, bins, parameters, pool), parameters.amplitudes
    total, judged = amplitudes.sum(), pool if prunes else None
    least = min(WEAK_TERM * parameters.noise, amplitudes.max())
    return mapping, of_terms(
        TermSpec(term.shape, float(amplitudes[c] / total), _metric(parameters, c, judged, mapping))
        for c, term in enumerate(parameters.terms)
        if amplitudes[c] >= least
    )
