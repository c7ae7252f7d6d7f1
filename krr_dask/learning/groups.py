"""What a preset must allow for when new rows will come from new groups."""

from __future__ import annotations

import numpy as np

from krr_dask.data.row_split import RowSplit
from krr_dask.learning.presets import Preset, TermStart

TELLING_GROUPS = 30, 300  # from no trust in the left-out errors to all of it


def for_groups(preset: Preset, row_split: RowSplit, values: np.ndarray) -> Preset:
    """`values` has the shape (numeric features, rows). Errors on few groups are soon overfitted."""
    trust = float(np.interp(row_split.n_groups, TELLING_GROUPS, (0, 1)))
    preset = preset._replace(
        left_out_share=preset.left_out_share * trust,
        unwarped=_too_coarse_to_warp(row_split, values),
    )
    return _with_group_term(preset, row_split, values)


MIN_WARPED_VALUES = 1_000  # independent ones, of a feature that follows the groups


def _too_coarse_to_warp(row_split: RowSplit, values: np.ndarray) -> tuple[int, ...]:
    """The features that follow the groups, if those are few.

    A warp has about a bin for each group. It would push together the groups that happen to have
    like targets, and their left-out errors would then say nothing of a new group's.
    """
    needed = min(MIN_WARPED_VALUES, values.shape[1] / 2)
    return tuple(k for k, x in enumerate(values) if row_split.n_independent(x) <= needed)


MARK_SHARE = 0.01  # of a feature's variance, within groups


def _with_group_term(preset: Preset, row_split: RowSplit, values: np.ndarray) -> Preset:
    """A term for each group's own bias, if features such as a site's place mark the groups."""
    groups = row_split.groups
    if groups is None or row_split.n_groups > len(groups) / 2:
        return preset
    counts = np.bincount(groups).clip(1)
    within = np.array([np.var(x - (np.bincount(groups, x) / counts)[groups]) for x in values])
    shares = within / values.var(axis=1).clip(np.finfo(float).tiny)
    marks = np.flatnonzero((shares < MARK_SHARE) & (np.ptp(values, axis=1) > 0))
    if not len(marks):
        return preset
    # In the marks' deviations, it reaches across a group, but not to the next one.
    spacing = row_split.n_groups ** (-1 / len(marks))
    reach = max(5 * shares[marks].max() ** 0.5, spacing / 10)
    term = TermStart("matern32", 0, 1.0, 0.1, sharp=tuple(marks.tolist()), sharpness=1 / reach)
    return preset._replace(group_terms=(term,))
