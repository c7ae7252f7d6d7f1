"""Checkpoints of version 1, whose budgeted fits solved a subset, as today's."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np

from krr_dask.formats.checkpoint import BUDGETED, Checkpoint
from krr_dask.solver.state import Progress, Snapshot
from krr_dask.storage.groups import Json

SUBSET = re.compile(r"subset-(\d+)")


def upgrade_attempt(header: Json, sums: np.ndarray) -> tuple[Json, np.ndarray]:
    """A budgeted fit's record in this header, and its sums. Its subset stands for the trend."""
    attempt: Json = header["attempt"]
    if header["format_version"] > 1:
        return attempt, sums
    cells = {number: [*parcels, None] for number, parcels in attempt["cells"].items()}
    of_leaves = np.zeros_like(sums)
    changed = {"cells": cells, "has_old_cells": attempt["layout"] is not None}
    return attempt | _WITHOUT_LEAVES | changed, np.concatenate([sums, of_leaves], axis=-1)


def _subsets(checkpoint: Checkpoint) -> list[Checkpoint]:
    """7235d80 kept their solves at the top. The largest comes last."""
    matches = filter(None, map(SUBSET.fullmatch, checkpoint.folder.names()))
    names = [match[0] for match in sorted(matches, key=lambda match: int(match[1]))]
    return [Checkpoint(checkpoint.folder / name, checkpoint.identity) for name in names]


def check(checkpoint: Checkpoint) -> None:
    """Refuse another fit's, before anything is written."""
    for subset in _subsets(checkpoint):
        subset.read_header()


def upgrade(checkpoint: Checkpoint, as_coefficients: Callable[[np.ndarray], np.ndarray]) -> None:
    """Make the largest subset the trend of a budgeted fit that is under way.

    `as_coefficients` takes the solver's iterate at the leading rows. The old folders go last, so a
    kill at any point loses nothing.
    """
    subsets = _subsets(checkpoint)
    found = subsets[-1].read() if subsets else None
    budgeted = checkpoint.folder / BUDGETED
    if found is not None and not {"best", "current"} & set(budgeted.names()):
        header, (u, *_) = found
        if header.get("notes") in (None, checkpoint.notes):  # or else it was for another kernel
            progress = Progress(header["progress"]["seed"], header["progress"]["precision"])
            current = Checkpoint(budgeted / "current", checkpoint.identity)
            current.write(Snapshot(as_coefficients(u), np.empty(0)), progress, attempt=_ATTEMPT)
    for subset in subsets:
        subset.folder.remove()


_WITHOUT_LEAVES: Json = {
    "has_landmarks": False,
    "leaf_share": 0.0,
    "max_leaf_rows": None,
    "leaf_sizes": None,
    "n_cell_rows": 0,
}
_ATTEMPT: Json = _WITHOUT_LEAVES | {
    "name": "earlier-release",
    "max_time": None,
    "max_passes": 0.0,  # so that any budget outgrows it
    "trend": None,
    "layout": None,
    "has_old_cells": False,
    "share": 0.0,
    "slowness": 1.0,
    "parts": None,
    "cells": {},
    "n_slices": 0,
}
