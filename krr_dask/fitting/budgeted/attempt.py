"""How far a budgeted fit has come, which a checkpoint keeps after every stage and every cell."""

from __future__ import annotations

import math
import uuid
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from krr_dask.fitting.budgeted.cell_tasks import SolvedCell
from krr_dask.fitting.choosing.choice import WORTHWHILE_GROWTH
from krr_dask.fitting.controls import Controls
from krr_dask.fitting.plan import EarlierWork, Plan
from krr_dask.formats.checkpoint import BUDGETED, Checkpoint
from krr_dask.formats.migrations.checkpoints import upgrade_attempt
from krr_dask.parts.cells import Layout
from krr_dask.parts.kernel_leaves import LeafSizes
from krr_dask.parts.trend import Trend
from krr_dask.solver.state import Progress, Snapshot
from krr_dask.storage import Location
from krr_dask.storage.parcels import Parcel

# Among the sums at a held-out row, each part has its value and two sizes of residuals.
OF_TERMS = slice(0, 3)
OF_LEAVES = slice(3, 6)
N_SUMS = 6
_PLAIN = (
    "max_time",
    "max_passes",
    "name",
    "has_landmarks",
    "has_old_cells",
    "share",
    "leaf_share",
    "max_leaf_rows",
    "n_cell_rows",
    "slowness",
    "n_slices",
)


@dataclass
class Attempt:
    """One model for one budget. Each stage fills some fields, and is skipped if they are full."""

    max_time: float | None
    max_passes: float
    progress: Progress
    # (held-out rows, targets, N_SUMS): of the solved cells. Empty until a `Run` takes it up.
    sums: np.ndarray = field(default_factory=lambda: np.empty(0))
    name: str = field(default_factory=lambda: uuid.uuid4().hex)
    coefficients: np.ndarray | None = None  # of the trend, at the leading rows
    has_landmarks: bool = True  # or else those rows were solved among themselves
    trend: Trend | None = None  # a linear one, beside that
    layout: Layout | None = None
    has_old_cells: bool = False  # of an earlier release, which neither weighed nor counted them
    share: float = 0.0  # of the rows, that go into cells
    leaf_share: float = 0.0  # of the cells' work. The terms get the rest.
    max_leaf_rows: int | None = None  # if larger leaves would gain too little
    leaf_sizes: LeafSizes | None = None  # the largest that any cell has come to
    n_cell_rows: int = 0  # in the solved cells
    slowness: float = 1.0
    parts: dict[int, list[Parcel]] | None = None  # of the cells that are yet to be solved
    cells: dict[int, SolvedCell] = field(default_factory=dict)
    n_slices: int = 0  # calls of `fit` that have finished it, or taken it further

    def is_outgrown(self, max_time: float | None, max_passes: float) -> bool:
        """Whether this budget is so much larger that it is worth starting afresh."""
        before = self.max_time or math.inf
        now = max_time or math.inf
        has_more_time = now >= WORTHWHILE_GROWTH * before and before < math.inf
        return has_more_time or max_passes >= WORTHWHILE_GROWTH * self.max_passes

    @property
    def parcels(self) -> list[Parcel]:
        parts = [part for of_cell in (self.parts or {}).values() for part in of_cell]
        return parts + [parcel for solved in self.cells.values() for parcel in solved if parcel]


class Attempts:
    """A checkpoint's "current" attempt and its "best" finished one. With none, nothing is kept."""

    def __init__(self, checkpoint: Checkpoint | None) -> None:
        self._checkpoint = checkpoint
        self._records: dict[str, Checkpoint] = {}
        if checkpoint is not None:
            self._root = checkpoint.folder / BUDGETED

    def _record(self, role: str) -> Checkpoint:
        """Its folder is made only when it is wanted."""
        assert self._checkpoint is not None
        if role not in self._records:
            self._records[role] = Checkpoint(self._root / role, self._checkpoint.identity)
        return self._records[role]

    def folder_of(self, attempt: Attempt) -> Location | None:
        return self._root / attempt.name if self._checkpoint else None

    def write(self, role: str, attempt: Attempt) -> None:
        """Cells that exist only in memory or in a temporary folder are left out."""
        if self._checkpoint is None:
            return
        folder = self._root / attempt.name

        def plain(parcel: Parcel | None) -> dict[str, object] | None:
            return parcel.to_plain() | {"name": _file_name(parcel)} if parcel else None

        fields = {name: getattr(attempt, name) for name in _PLAIN}
        fields["leaf_sizes"] = attempt.leaf_sizes
        fields |= {"trend": attempt.trend and attempt.trend.to_plain()}
        fields |= {
            "layout": attempt.layout and attempt.layout.to_plain(),
            "parts": None,
            "cells": {},
        }
        if all(_lies_in(folder, parcel) for parcel in attempt.parcels):
            parts = attempt.parts
            fields["parts"] = parts and {
                k: list(map(plain, of_cell)) for k, of_cell in parts.items()
            }
            fields["cells"] = {k: list(map(plain, solved)) for k, solved in attempt.cells.items()}
        coefficients = np.empty(0) if attempt.coefficients is None else attempt.coefficients
        self._record(role).write(
            Snapshot(coefficients, attempt.sums), attempt.progress, attempt=fields
        )

    def read(self, role: str) -> Attempt | None:
        if self._checkpoint is None or role not in self._root.names():
            return None
        if (found := self._record(role).read()) is None:
            return None
        header, (coefficients, sums) = found
        stored, sums = upgrade_attempt(header, sums)
        folder = self._root / header["attempt"]["name"]

        def parcel(entry: Any) -> Any:
            return entry and Parcel(folder / entry["name"], entry["nbytes"], entry["digest"])

        attempt = Attempt(
            progress=Progress(**header["progress"]), sums=sums, **{k: stored[k] for k in _PLAIN}
        )
        attempt.coefficients = coefficients if coefficients.size else None
        attempt.leaf_sizes = stored["leaf_sizes"] and LeafSizes(*stored["leaf_sizes"])
        attempt.trend = stored["trend"] and Trend.from_plain(stored["trend"])
        attempt.layout = stored["layout"] and Layout.from_plain(stored["layout"])
        if stored["parts"] is not None:
            attempt.parts = {
                int(k): list(map(parcel, of_cell)) for k, of_cell in stored["parts"].items()
            }
        attempt.cells = {
            int(k): SolvedCell(*map(parcel, of_cell)) for k, of_cell in stored["cells"].items()
        }
        return attempt

    def keep_only(self, best: Attempt) -> None:
        """Record it as the best, and remove every file that it does not need."""
        if self._checkpoint is None:
            return
        self.write("best", best)
        for name in set(self._root.names()) - {"best", best.name}:
            (self._root / name).remove()
        needed = {_file_name(parcel) for parcel in best.parcels if not parcel.is_held}
        for name in set((folder := self._root / best.name).names()) - needed:
            (folder / name).remove()


def earlier_work(
    checkpoint: Checkpoint | None, controls: Controls, plan: Plan, *, has_warm_solution: bool
) -> EarlierWork:
    has_whole_solve = has_warm_solution or (checkpoint is not None and checkpoint.has_begun)
    best = Attempts(checkpoint).read("best") if plan.has_budget else None
    if best is None or best.is_outgrown(controls.max_time, plan.own_passes or controls.max_passes):
        return EarlierWork(has_whole_solve)
    return EarlierWork(
        has_whole_solve, max(best.n_slices, 1), any(cell.state for cell in best.cells.values())
    )


def _file_name(parcel: Parcel) -> str:
    assert isinstance(parcel.content, Location)
    return parcel.content.name


def _lies_in(folder: Location, parcel: Parcel) -> bool:
    file = parcel.content
    return isinstance(file, Location) and file.path.startswith(f"{folder.path}/")
