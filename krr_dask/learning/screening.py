"""Finding groups of one to three features on which a residual depends, from binned means.

A sharp effect of two features shows in neither alone, and no gradient leads to it.
"""

from __future__ import annotations

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

# For one, two and three features: how many bins each has, at every resolution that is tried.
RESOLUTIONS = {1: (16, 256), 2: (8, 32, 128), 3: (8, 32)}
CLIP = 3.0  # deviations of the residual, so that a few wild rows decide nothing
SIGNIFICANCE = 4.0  # deviations of a gain by chance, that are taken off it
EXTENDED_PAIRS = 3  # the best pairs, which are tried with every third feature
NONE = -1


class FeatureGroup(NamedTuple):
    """Features, the bins at which their means explain most, and that share of the variance."""

    columns: tuple[int, ...]
    n_bins: int
    gain: float


def to_bins(X: np.ndarray) -> np.ndarray:
    """Each value's place among 256 equal steps of its column, with shape (features, rows)."""
    low, high = np.quantile(X[:4096], [0.005, 0.995], axis=0).astype(np.float32)
    steps = np.where(high > low, (high - low) / 256, 1).astype(np.float32)
    return np.ascontiguousarray(((X - low) / steps).clip(0, 255).astype(np.uint8).T)


def _best_of(
    bins: np.ndarray, residuals: np.ndarray, groups: list[tuple[int, ...]]
) -> list[FeatureGroup]:
    """Each of the groups, which have one size, at its best resolution."""
    from krr_dask.engines import tree_loops

    if not groups:
        return []
    size = len(groups[0])
    padded = np.array([(*group, NONE, NONE)[:3] for group in groups])
    gains = np.empty((len(RESOLUTIONS[size]), len(groups)))
    for own, n_bins in zip(gains, RESOLUTIONS[size], strict=True):
        scratch, shift = np.empty((n_bins**size, 3), np.float32), 9 - n_bins.bit_length()
        tree_loops.binned_gains(bins, padded, shift, residuals, scratch, own)
        own -= SIGNIFICANCE * np.sqrt(2 * min(n_bins**size, len(residuals)))
    best = zip(groups, gains.argmax(axis=0), gains.max(axis=0) / len(residuals), strict=True)
    return [FeatureGroup(group, RESOLUTIONS[size][at], float(gain)) for group, at, gain in best]


def _standardized(values: np.ndarray) -> np.ndarray:
    return np.asarray((values - values.mean()) / (values.std() or 1))


def _leading(d: int, size: int, most: int) -> int:
    """How many of d features can be tried in all their groups of `size`, in `most` groups."""
    count = min(size, d)
    while count < d and math.comb(count + 1, size) <= most:
        count += 1
    return count


def screen(
    bins: np.ndarray, residuals: np.ndarray, most: int, rng: np.random.Generator
) -> list[FeatureGroup]:
    """The groups that explain some of the residuals, best first. About `most` are tried.

    `residuals` is (targets, rows). Several targets are screened through a random mix of them.
    """
    mixed = rng.choice([-1, 1], len(residuals)).astype(np.float32) @ residuals
    mixed, d = _standardized(mixed.clip(-CLIP * mixed.std(), CLIP * mixed.std())), len(bins)
    singles = _best_of(bins, mixed, [(k,) for k in range(d)])
    # Those that matter alone come first, or that change the residuals' size, as a joint effect
    # does. The others take turns, from one call to the next.
    sizes = _best_of(bins, _standardized(np.abs(mixed)), [(k,) for k in range(d)])
    gains = np.array([[group.gain for group in own] for own in (singles, sizes)]).clip(0).sum(0)
    ranks = np.lexsort((rng.random(d), -gains)).tolist()
    pairs = _best_of(bins, mixed, list(combinations(sorted(ranks[: _leading(d, 2, most // 2)]), 2)))
    triples: set[tuple[int, ...]] = set(combinations(sorted(ranks[: _leading(d, 3, most // 4)]), 3))
    for pair in sorted(pairs, key=lambda pair: -pair.gain)[:EXTENDED_PAIRS]:
        thirds = [k for k in ranks[: most // (4 * EXTENDED_PAIRS)] if k not in pair.columns]
        triples |= {tuple(sorted((*pair.columns, k))) for k in thirds}
    found = [*singles, *pairs, *_best_of(bins, mixed, sorted(triples))]
    return sorted((group for group in found if group.gain > 0), key=lambda group: -group.gain)
