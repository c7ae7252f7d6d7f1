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
    n_rows = len(residuals)
    resolutions = RESOLUTIONS[size]
    padded = np.array([(*group, NONE, NONE)[:3] for group in groups])
    gains = np.empty((len(resolutions), len(groups)))
    for row, n_bins in enumerate(resolutions):
        scratch = np.empty((n_bins**size, 3), np.float32)
        shift = 9 - n_bins.bit_length()  # from 256 bins to so many
        tree_loops.binned_gains(bins, padded, shift, residuals, scratch, gains[row])
        gains[row] -= SIGNIFICANCE * np.sqrt(2 * min(n_bins**size, n_rows))
    best = zip(groups, gains.argmax(axis=0), gains.max(axis=0) / n_rows, strict=True)
    return [FeatureGroup(group, resolutions[row], float(gain)) for group, row, gain in best]


def _standardized(values: np.ndarray) -> np.ndarray:
    return np.asarray((values - values.mean()) / (values.std() or 1))


def _leading_groups(ranking: list[int], size: int, max_groups: int) -> list[tuple[int, ...]]:
    """All the groups of `size` among as many of the leading features as `max_groups` allows."""
    count = min(size, len(ranking))
    while count < len(ranking) and math.comb(count + 1, size) <= max_groups:
        count += 1
    return list(combinations(sorted(ranking[:count]), size))


def screen(
    bins: np.ndarray, residuals: np.ndarray, max_groups: int, rng: np.random.Generator
) -> list[FeatureGroup]:
    """The groups that explain some of the residuals, best first. About `max_groups` are tried.

    `residuals` is (targets, rows). Several targets are screened through a random mix of them.
    """
    mixed = rng.choice([-1, 1], len(residuals)).astype(np.float32) @ residuals
    mixed = _standardized(mixed.clip(-CLIP * mixed.std(), CLIP * mixed.std()))
    alone: list[tuple[int, ...]] = [(k,) for k in range(len(bins))]
    singles = _best_of(bins, mixed, alone)
    # Those that matter alone come first, or that change the residuals' size, as a joint effect
    # does. The others take turns, from one call to the next.
    of_sizes = _best_of(bins, _standardized(np.abs(mixed)), alone)
    gains = np.array(
        [max(a.gain, 0) + max(b.gain, 0) for a, b in zip(singles, of_sizes, strict=True)]
    )
    ranking = np.lexsort((rng.random(len(bins)), -gains)).tolist()

    pairs = _best_of(bins, mixed, _leading_groups(ranking, 2, max_groups // 2))
    triples = set(_leading_groups(ranking, 3, max_groups // 4))
    thirds = ranking[: max_groups // (4 * EXTENDED_PAIRS)]
    for pair in sorted(pairs, key=lambda pair: -pair.gain)[:EXTENDED_PAIRS]:
        triples |= {tuple(sorted((*pair.columns, k))) for k in thirds if k not in pair.columns}
    found = [*singles, *pairs, *_best_of(bins, mixed, sorted(triples))]
    return sorted((group for group in found if group.gain > 0), key=lambda group: -group.gain)
