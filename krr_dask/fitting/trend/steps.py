"""Step functions of each column. A step is a ramp between two knots, so their sum has no jump."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from krr_dask.features.feature_map import FeatureMap
from krr_dask.features.level_points import LevelPoints
from krr_dask.features.standardizer import Standardizer
from krr_dask.parts.trend import Trend
from krr_dask.sparse_rows import Rows, is_sparse

MAX_COLUMNS = 2_048
ALL_STEPS = 400  # about, that the columns share
MIN_STEPS = 4  # of a column. With room for fewer, it gets only its slope.
MAX_STEPS = 24
TAILS = 0.01, 0.99  # which get knots too
SAMPLE_ENTRIES = 2**21
ROUNDING = 1e-6  # of a value's size. Knots that lie closer are one.


class Steps(NamedTuple):
    """Each column has a slope over its whole range, and then its steps."""

    level: Trend  # with no slopes yet
    groups: np.ndarray  # for each feature. A slope is a group, and so are a column's steps.
    is_step: np.ndarray  # for each group


def step_columns(mapping: FeatureMap | None, width: int) -> np.ndarray:
    """Of the kernel's features, one for each measure, and the corners of each category."""
    if mapping is None:
        return np.arange(width)
    last = {measure: k for k, measure in enumerate(mapping.feature_measures.tolist())}
    columns = sorted(last.values())
    for category, span in zip(mapping.variables.categories, mapping.category_spans, strict=True):
        columns += range(span.start, span.start + LevelPoints(category.n_levels).n_corners)
    return np.array(columns, int)


def _distinct(ascending: np.ndarray) -> np.ndarray:
    is_new = np.diff(ascending) > ROUNDING * np.abs(ascending[1:])
    return np.asarray(ascending[np.r_[True, is_new]])


def _knots(ordered: np.ndarray, count: int) -> np.ndarray:
    """At quantiles of the rows, and of the distinct values, where a few are most of the rows."""
    values = _distinct(ordered)
    if len(values) <= count + 1:
        return values
    of_rows = np.quantile(ordered, np.r_[np.linspace(0, 1, count - 1), TAILS], method="nearest")
    n_spare = count + 1 - len(np.unique(of_rows))
    of_values = np.quantile(values, np.linspace(0, 1, n_spare + 2), method="nearest")
    return _distinct(np.sort(np.r_[of_rows, of_values]))


def steps_of(
    X: Rows, mapping: FeatureMap | None, n_targets: int, n_affordable: int = ALL_STEPS
) -> Steps | None:
    """For rows like these, which are in random order. Sparse or very wide ones get none."""
    columns = step_columns(mapping, X.shape[1])
    if is_sparse(X) or not 0 < len(columns) <= MAX_COLUMNS:
        return None
    ordered = np.sort(X[: SAMPLE_ENTRIES // len(columns), columns].T.astype(np.float64), axis=1)
    n_values = np.array([len(_distinct(values)) for values in ordered])
    n_sharing = max(int(np.sum(n_values > 2)), 1)
    count = min(min(n_affordable, ALL_STEPS) // n_sharing, MAX_STEPS)

    ramps = []  # each has its column, its centre, its width, its two ends and its group
    is_step: list[bool] = []
    for column, values, n_distinct in zip(columns, ordered, n_values, strict=True):
        if n_distinct == 1:
            continue
        spread = values.clip(*np.quantile(values, TAILS)).std() or np.ptp(values)
        width = np.ptp(values) if n_distinct == 2 else spread
        ramps.append((column, values.mean(), width, values[0], values[-1], len(is_step)))
        is_step.append(False)
        if n_distinct > 2 and count >= MIN_STEPS:
            knots = _knots(values, count)
            for low, high in pairwise(knots):
                # So a ridge makes the effect a random walk, of one size for any number of steps.
                width = (high - low) * (len(knots) - 1) ** 0.5
                ramps.append(
                    (column, values.clip(low, high).mean(), width, low, high, len(is_step))
                )
            is_step.append(True)
    if not ramps:
        return None
    places, centres, widths, lows, highs, groups = map(np.array, zip(*ramps, strict=True))
    zeros = np.zeros((len(ramps) + 1, n_targets))
    ends = (lows - centres) / widths, (highs - centres) / widths
    level = Trend(Standardizer(places, centres, widths), zeros[:-1], zeros[-1], *ends)
    return Steps(level, groups, np.array(is_step))
