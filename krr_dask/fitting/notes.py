"""Keeping what a search or learning chose, so that a resumed fit solves the same problem."""

from collections.abc import Callable
from typing import Any

import numpy as np

from krr_dask.fitting.checkpoint import Checkpoint
from krr_dask.solver.state import Progress, Snapshot
from krr_dask.storage import Location

Notes = dict[str, Any]  # JSON values


def chosen_once(folder: Location | None, identity: Notes, choose: Callable[[], Notes]) -> Notes:
    """The checkpoint's notes; or else new ones, which are written before any solve begins."""
    if folder is None:
        return choose()
    notes: Notes | None = Checkpoint(folder, identity).read_notes()
    if not (notes := notes or Checkpoint(folder / "chosen", identity).read_notes()):
        notes, nothing = choose(), np.empty((0, 0))
        Checkpoint(folder / "chosen", identity, notes).write(
            Snapshot(nothing, nothing), Progress(0)
        )
    return notes
