"""The workers' two jobs: taking rows' residuals to their cells, and solving a cell."""

from __future__ import annotations

import time
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import local_threads
from krr_dask.data.hashing import row_uniforms
from krr_dask.data.sample import Sample
from krr_dask.data.slabs import Slab
from krr_dask.engines import dense_engine
from krr_dask.fitting.working import Working
from krr_dask.kernels import Kernel
from krr_dask.losses import SQUARED_ERROR, Loss
from krr_dask.parts.backfit import Backfit, relative_weights
from krr_dask.parts.base import Part, Query
from krr_dask.parts.cell import Cell
from krr_dask.parts.cells import Layout, grouped
from krr_dask.parts.evaluator import product_engine
from krr_dask.parts.kernel_leaves import LeafSizes, in_columns
from krr_dask.parts.leaf_growing import grow_forest
from krr_dask.parts.leaf_solving import LeafCosts, LeafLoss, LeafSolver
from krr_dask.parts.rounds import Allowance, Rounds, solve_cell
from krr_dask.parts.trees import LeafTerm, grow
from krr_dask.sparse_rows import Rows, from_named_arrays, to_named_arrays
from krr_dask.storage import Location
from krr_dask.storage.parcels import Arrays, Parcel

PACKING_SHARE = 0.04  # of a cell's time, left for packing and writing it
RUN_ROWS = 64
# "residuals", any "weights", a standardized "X" for the terms, and "features" for the leaves.
# Leaves that take Newton steps also have each row's own weight, targets and trend in "newton".
RoutedRows = dict[str, Rows]


def _put(arrays: Arrays, folder: Location | None, kind: str) -> Parcel:
    """Under a name of its own, so that a task which runs twice spoils nothing."""
    return Parcel.put(arrays, folder, f"{kind}-{uuid.uuid4().hex}.npz")


def _stored(parcel: Parcel, folder: Location | None, kind: str) -> Parcel:
    return _put(parcel.open(), folder, kind)


def _joined(parts: Sequence[RoutedRows]) -> RoutedRows:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _as_arrays(rows: RoutedRows, places: np.ndarray) -> Arrays:
    arrays: dict[str, np.ndarray] = {}
    for name, values in rows.items():
        arrays |= to_named_arrays(name, values[places])
    return arrays


def _opened(part: Parcel) -> RoutedRows:
    arrays = part.open()
    names = dict.fromkeys(name.partition(".")[0] for name in arrays)
    return {name: from_named_arrays(name, arrays) for name in names}


class Routed(NamedTuple):
    """What became of some slabs."""

    parts: dict[int, Parcel]  # by cell
    n_rows: int

    def stored_in(self, folder: Location | None) -> Routed:
        parts = {cell: _stored(part, folder, "part") for cell, part in self.parts.items()}
        return self._replace(parts=parts)


@dataclass(frozen=True)
class Router:
    """Gives each cell its part of some slabs: the rows, and what the trend leaves of them."""

    layout: Layout
    highs: np.ndarray  # for each cell, the largest of the `row_uniforms` that it has room for
    trend: Sequence[Part]
    working: Working
    has_weights: bool
    query: Query
    folder: Location | None
    has_leaves: bool
    leaf_columns: np.ndarray | None  # as in `KernelLeaves`

    def __call__(self, slabs: Sequence[Slab | Sample]) -> Routed | None:
        """None on a host without the folder, since no other could read what it wrote there."""
        if self.folder is not None and self.folder.is_local and not self.folder.exists():
            return None
        routed = _joined([self._route(s.read() if isinstance(s, Slab) else s) for s in slabs])
        homes = routed.pop("homes")
        parts = {
            cell: _put(_as_arrays(routed, places), self.folder, "part")
            for cell, places in grouped(homes)
        }
        return Routed(parts, len(homes))

    def _route(self, rows: Sample) -> RoutedRows:
        homes = self.layout.homes(rows.X)
        has_room = row_uniforms(rows.rows, seed=0) <= self.highs[homes]
        if not has_room.all():
            rows = rows[np.flatnonzero(has_room)]
            homes = homes[has_room]
        fitted = np.zeros(rows.y.shape) + self.working.intercept
        if len(rows):
            fitted += sum(part.at(rows.X, self.query) for part in self.trend)
        working = self.working.rows(rows, fitted)
        routed = {"homes": homes, "residuals": working.y.astype(np.float32)}
        needs_newton = self.working.loss is not SQUARED_ERROR
        if needs_newton and self.has_leaves:
            weights = rows.weights / self.working.weight_unit
            routed["newton"] = LeafLoss.pack(weights, rows.y, fitted)
        if self.layout.terms:
            routed["X"] = self.layout.standardizer(rows.X)
        if self.has_leaves:
            routed["features"] = in_columns(rows.X, self.leaf_columns)
        if self.has_weights or needs_newton:
            routed["weights"] = relative_weights(working.weights)
        return routed


class SolvedCell(NamedTuple):
    """What has been solved of a cell."""

    terms: Parcel | None = None
    state: Parcel | None = None  # where the terms' backfitting stands, if it may be continued
    leaves: Parcel | None = None

    def held(self) -> SolvedCell:
        return SolvedCell(*(parcel and parcel.held() for parcel in self))

    def stored_in(self, folder: Location | None) -> SolvedCell:
        pairs = zip(self, ("cell", "state", "leaves"), strict=True)
        return SolvedCell(*(parcel and _stored(parcel, folder, kind) for parcel, kind in pairs))


class LeafJob(NamedTuple):
    """How a cell's leaves of the whole kernel are to be solved."""

    kernel: Kernel
    alpha: float  # for a row of the mean weight
    share: float  # of the cell's allowance
    costs: LeafCosts
    rate: float  # of one worker, in entries a second
    memory: int
    held_out: Sample  # the held-out rows that fall in the cell, in the units of its own
    held_out_newton: np.ndarray  # what routed rows have under that name
    takes_held_out: bool  # into the leaves, once they have judged them
    loss: Loss
    y_unit: np.ndarray


class CellJob(NamedTuple):
    """One cell to solve from its parts, or to take further."""

    parts: Sequence[Parcel]
    earlier: SolvedCell | None
    held_out: np.ndarray | None  # the standardized held-out rows that fall in it, if it has terms
    rounds: Rounds
    leaves: LeafJob | None

    def held(self) -> CellJob:
        """With its files read, for a worker that does not have them."""
        parts = [part.held() for part in self.parts]
        return self._replace(parts=parts, earlier=self.earlier and self.earlier.held())


class CellResult(NamedTuple):
    """What a job has come to. The sums are at the cell's held-out rows, of what is new."""

    solved: SolvedCell | None = None  # None if the allowance paid for nothing new
    entries: float = 0.0
    n_new_rows: int = 0
    term_sums: np.ndarray | None = None
    leaf_sums: np.ndarray | None = None
    leaf_sizes: LeafSizes | None = None


def solve_job(
    engine_name: str, folder: Location | None, keeps_state: bool, job: CellJob
) -> CellResult:
    """The leaves come first, and the terms take what is left of the allowance."""
    seconds, entries = job.rounds.allowance
    deadline = time.monotonic() + (1 - PACKING_SHARE) * seconds
    rows = _joined(list(map(_opened, job.parts))) if job.parts else {}
    result = CellResult(n_new_rows=len(rows.get("residuals", ())))

    if rows and job.leaves is not None:
        share = job.leaves.share
        allowance = Allowance(share * (deadline - time.monotonic()), share * entries)
        solver = _leaf_solver(engine_name, rows, job.leaves)
        result = _with_leaves(result, solver, job.leaves, allowance, job.rounds.seed, folder)
        del solver

    solved = result.solved or job.earlier or SolvedCell()
    if job.held_out is None or not (rows or solved.state):
        return result
    engine = dense_engine(engine_name, local_threads())
    state, earlier = _backfit_of(rows, job.rounds.terms, solved)
    del rows
    allowance = Allowance(deadline - time.monotonic(), entries - result.entries)
    cell, spent = solve_cell(engine, state, job.rounds._replace(allowance=allowance), earlier)
    result = result._replace(entries=result.entries + spent)
    if not (spent and cell.forests):
        return result
    kept = _put(_arrays_of(state), folder, "state") if keeps_state else None
    del state
    return result._replace(
        solved=solved._replace(terms=_put(cell.to_arrays(), folder, "cell"), state=kept),
        term_sums=cell.sums(job.held_out, True, engine.threads),
    )


def _leaf_solver(engine_name: str, rows: RoutedRows, job: LeafJob) -> LeafSolver:
    """It takes the features out of the `rows`."""
    X = rows.pop("features")
    weights = rows["weights"] if "weights" in rows else np.ones(len(X), np.float32)
    routed = Sample(np.arange(len(X)), X, rows["residuals"], weights)
    held_out = job.held_out if job.takes_held_out else job.held_out[:0]
    own_loss = None
    if "newton" in rows:
        packed = np.r_[rows.pop("newton"), job.held_out_newton[: len(held_out)]]
        own_loss = LeafLoss.of(job.loss, packed, job.y_unit)
    return LeafSolver(
        engine_name,
        job.kernel,
        job.alpha,
        Sample.join([routed, held_out]),
        job.costs.max_factored,
        job.memory,
        n_held_out=len(held_out),
        loss=own_loss,
    )


def _with_leaves(
    result: CellResult,
    solver: LeafSolver,
    job: LeafJob,
    allowance: Allowance,
    seed: int,
    folder: Location | None,
) -> CellResult:
    grown, spent = grow_forest(solver, job.costs, allowance, job.rate, seed)
    if grown is None:
        return result
    forest = grown.final
    engine = product_engine(solver.engine_name, job.kernel, forest.X.shape[1])
    return result._replace(
        solved=SolvedCell(leaves=_put(forest.to_arrays(), folder, "leaves")),
        entries=spent,
        n_new_rows=int(forest.trees[0].coefficients.any(axis=1).sum()),
        leaf_sums=grown.judged.sums(engine, job.kernel, job.held_out.X, with_sizes=True),
        leaf_sizes=LeafSizes(max(tree.leaf_rows for tree in forest.trees), len(forest.trees)),
    )


def _backfit_of(
    rows: Arrays, terms: Sequence[LeafTerm], solved: SolvedCell
) -> tuple[Backfit, Cell | None]:
    if solved.terms is None or solved.state is None:
        # With nearby rows side by side in memory, trees grow up to three times as fast.
        order = grow(terms[0].points(rows["X"]), RUN_ROWS, seed=0).order
        rows = {name: values.take(order, axis=0) for name, values in rows.items()}
        return Backfit(rows["X"], rows["residuals"].T.copy(), rows.get("weights")), None
    cell = Cell.from_arrays(terms, solved.terms.open())
    state = solved.state.open()
    fitted = {int(name): values for name, values in state.items() if name.isdecimal()}
    return Backfit(cell.X, state["residuals"], state.get("weights"), fitted), cell


def _arrays_of(state: Backfit) -> Arrays:
    arrays = {"residuals": state.residuals} | {str(c): v for c, v in state.fitted.items()}
    return arrays if state.weights is None else arrays | {"weights": state.weights}
