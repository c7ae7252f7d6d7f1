"""A column that counts rows must clearly help, for later rows lie ever farther along it."""

from __future__ import annotations

import numpy as np

from krr_dask.learning.blocks import Stack
from krr_dask.learning.contest import Rival

CHECKED_ROWS = 4096
MAX_COUNTERS = 2
STANDARD_ERRORS = 3


def without_row_numbers(rival: Rival, values: np.ndarray, stacks: list[Stack]) -> Rival:
    """Unless they help on these stacks. `values` has a row for each of its numeric features."""
    rows = np.concatenate([stack.predicted_rows for stack in stacks])
    _, firsts = np.unique(rows, return_index=True)  # blocks overlap, and each row counts once
    for feature in _counters(values[:, :CHECKED_ROWS]):
        parameters = rival.candidate.parameters
        log_scales = parameters.values["scales"].copy()
        log_scales[:, feature] = -np.inf
        candidate = rival.candidate.fork(parameters.with_values(scales=log_scales))
        without = rival._replace(candidate=candidate)
        gains = (without.row_losses(stacks) - rival.row_losses(stacks))[firsts]
        if gains.mean() <= STANDARD_ERRORS * gains.std() / len(gains) ** 0.5:
            rival = without
    return rival


def _counters(values: np.ndarray) -> list[int]:
    """The first few features of whole numbers that never repeat, if there are other features."""
    n_features, n_rows = values.shape
    whole = np.flatnonzero((np.rint(values) == values).all(axis=1)).tolist()
    counters = [k for k in whole if len(np.unique(values[k])) == n_rows]
    return counters[: min(MAX_COUNTERS, n_features - 1)]
