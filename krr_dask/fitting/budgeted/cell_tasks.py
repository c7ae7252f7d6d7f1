"""The workers' two jobs: taking rows' residuals to their cells, and solving a cell."""

from __future__ import annotations

import time
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import local_threads
from krr_dask.data.hashing import row_hashes, row_uniforms
from krr_dask.data.sample import Sample
from krr_dask.engines import dense_engine
from krr_dask.fitting.budgeted.slabs import Slab
from krr_dask.parts.backfit import Backfit, relative_weights
from krr_dask.parts.base import Query
from krr_dask.parts.cell import Cell
from krr_dask.parts.cells import Layout, grouped
from krr_dask.parts.expansion import Expansion
from krr_dask.parts.rounds import Allowance, Rounds, solve_cell
from krr_dask.parts.trees import grow
from krr_dask.parts.trend import Trend
from krr_dask.storage import Location
from krr_dask.storage.parcels import Arrays, Parcel

PACKING_SHARE = 0.04  # of a cell's time, left for packing and writing it
RUN_ROWS = 64


def _put(arrays: Arrays, folder: Location | None, kind: str) -> Parcel:
    """Under a name of its own, so that a task which runs twice spoils nothing."""
    return Parcel.put(arrays, folder, f"{kind}-{uuid.uuid4().hex}.npz")


def _stored(parcel: Parcel, folder: Location | None, kind: str) -> Parcel:
    return _put(parcel.open(), folder, kind)


def _joined(parts: Sequence[Arrays]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class Routed(NamedTuple):
    """What became of some slabs."""

    parts: dict[int, Parcel]  # by cell
    n_computed: int  # rows, at which the subset's value was not known
    kept: Arrays  # the subset's values, if they are to be kept

    def stored_in(self, folder: Location | None) -> Routed:
        parts = {cell: _stored(part, folder, "part") for cell, part in self.parts.items()}
        return self._replace(parts=parts)


@dataclass(frozen=True)
class Router:
    """Gives each cell its part of some slabs: standardized rows, and what the subset leaves."""

    layout: Layout
    highs: np.ndarray  # for each cell, the largest of the `row_uniforms` that it has room for
    subset: Expansion
    intercept: np.ndarray
    trend: Trend | None
    weight_unit: float | None  # None if the rows have no weights
    query: Query
    folder: Location | None
    # The subset's `values` at rows with these ascending `hashes`. If given, the rest are returned.
    known: Arrays | None

    def __call__(self, slabs: Sequence[Slab | Sample]) -> Routed | None:
        """None on a host without the folder, since no other could read what it wrote there."""
        if self.folder is not None and self.folder.is_local and not self.folder.exists():
            return None
        routed = _joined([self._route(s.read() if isinstance(s, Slab) else s) for s in slabs])
        homes = routed.pop("homes")
        is_new = routed.pop("is_new")
        kept = {name: routed.pop(name) for name in self.known or ()}
        parts = {
            cell: _put({name: values[rows] for name, values in routed.items()}, self.folder, "part")
            for cell, rows in grouped(homes)
        }
        return Routed(parts, int(is_new.sum()), kept)

    def _subset_at(self, X: np.ndarray) -> dict[str, np.ndarray]:
        values = np.zeros((len(X), len(self.intercept)))
        is_new = np.ones(len(X), bool)
        found = {}
        if self.known is not None:
            found["hashes"] = hashes = row_hashes(X) if len(X) else np.empty(0, np.uint64)
            if len(known := self.known["hashes"]):
                at = known.searchsorted(hashes).clip(max=len(known) - 1)
                values[:] = self.known["values"][at]
                is_new = known[at] != hashes
        if is_new.any():
            values[is_new] = self.subset.at(X if is_new.all() else X[is_new], self.query)
        return found | {"values": values, "is_new": is_new}

    def _route(self, rows: Sample) -> Arrays:
        X = self.layout.standardizer(rows.X)
        homes = self.layout.tree.leaves_of(X)
        if not (has_room := row_uniforms(rows.rows, seed=0) <= self.highs[homes]).all():
            rows = rows[has_room]
            X = X[has_room]
            homes = homes[has_room]
        found = self._subset_at(rows.X)
        residuals = rows.y - self.intercept - found["values"]
        if len(rows) and self.trend is not None:
            residuals -= self.trend(rows.X)
        if self.known is None:
            del found["values"]
        routed = found | {
            "X": X,
            "homes": homes,
            "residuals": (residuals / self.layout.y_unit).astype(np.float32),
        }
        if self.weight_unit is not None:
            routed["weights"] = relative_weights(rows.weights, self.weight_unit)
        return routed


class SolvedCell(NamedTuple):
    """A cell, and where its backfitting stands, if it may be continued."""

    cell: Parcel
    state: Parcel | None

    def held(self) -> SolvedCell:
        return SolvedCell(self.cell.held(), self.state and self.state.held())

    def stored_in(self, folder: Location | None) -> SolvedCell:
        cell = _stored(self.cell, folder, "cell")
        return SolvedCell(cell, self.state and _stored(self.state, folder, "state"))


class CellJob(NamedTuple):
    """One cell to solve from its parts, or to take further."""

    parts: Sequence[Parcel]
    earlier: SolvedCell | None
    held_out: np.ndarray  # the standardized held-out rows that fall in it
    rounds: Rounds

    def held(self) -> CellJob:
        """With its files read, for a worker that does not have them."""
        parts = [part.held() for part in self.parts]
        return self._replace(parts=parts, earlier=self.earlier and self.earlier.held())


class CellResult(NamedTuple):
    """A solved cell, if the allowance paid for a tree, and its sums at the held-out rows."""

    solved: SolvedCell | None
    sums: np.ndarray | None
    entries: float


def _open(job: CellJob) -> tuple[Backfit, Cell | None]:
    if job.earlier is None or job.earlier.state is None:
        rows = _joined([part.open() for part in job.parts])
        # With nearby rows side by side in memory, trees grow up to three times as fast.
        order = grow(job.rounds.terms[0].points(rows["X"]), RUN_ROWS, seed=0).order
        rows = {name: values.take(order, axis=0) for name, values in rows.items()}
        return Backfit(rows["X"], rows["residuals"].T.copy(), rows.get("weights")), None
    cell = Cell.from_arrays(job.rounds.terms, job.earlier.cell.open())
    state = job.earlier.state.open()
    fitted = {int(name): values for name, values in state.items() if name.isdecimal()}
    return Backfit(cell.X, state["residuals"], state.get("weights"), fitted), cell


def solve_job(
    engine_name: str, folder: Location | None, keeps_state: bool, job: CellJob
) -> CellResult:
    began = time.monotonic()
    engine = dense_engine(engine_name, local_threads())
    state, earlier = _open(job)
    seconds, entries = job.rounds.allowance
    seconds = (1 - PACKING_SHARE) * seconds - (time.monotonic() - began)
    cell, entries = solve_cell(
        engine, state, job.rounds._replace(allowance=Allowance(seconds, entries)), earlier
    )
    if not entries or not cell.forests:
        return CellResult(None, None, entries)
    kept = None
    if keeps_state:
        arrays = {"residuals": state.residuals} | {
            str(c): values for c, values in state.fitted.items()
        }
        kept = _put(
            arrays | ({} if state.weights is None else {"weights": state.weights}), folder, "state"
        )
    del state
    sums = cell.sums(job.held_out, True, engine.threads)
    return CellResult(SolvedCell(_put(cell.to_arrays(), folder, "cell"), kept), sums, entries)
