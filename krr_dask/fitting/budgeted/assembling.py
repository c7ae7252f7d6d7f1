"""Making a model of a budgeted fit, wherever it stands."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from krr_dask.data.alignment import make_chunks
from krr_dask.data.chunks import Piece
from krr_dask.features.link import Link
from krr_dask.features.schema import Features
from krr_dask.fitting.budgeted.run import Run
from krr_dask.fitting.budgeted.scratch import Scratch
from krr_dask.model.fitted import FittedModel
from krr_dask.parts import NeighbourSolve, SolvedLeaves
from krr_dask.parts.cells import Cells
from krr_dask.parts.expansion import SubsetExpansion

HELD_BYTES = 2**29  # cells of up to this size are read into the model, which then needs no folder


def held_out_losses(run: Run) -> tuple[float, float]:
    """Without the cells, and with them."""
    subsets = run.subsets
    residuals = subsets.residuals(run.subset, subsets.held_out)
    corrected = residuals - run.attempt.sums[:, :, 0]
    return float(subsets.losses(residuals).mean()), float(subsets.losses(corrected).mean())


def _expansion(run: Run) -> SubsetExpansion:
    data, subset = run.task.data, run.subset
    order = subset.rows.rows.argsort()
    rows = subset.rows[order]
    weights = rows.weights if data.chunks[0].weight else None
    chunks = make_chunks(rows.X, subset.coefficients[order], weights)
    numbers = [Piece.holding("subset_rows", 0, rows.rows[:, None].astype(float))]
    return SubsetExpansion(run.task.problem.kernel, chunks, numbers, data.n_rows, data.X.mean)


def _cells(run: Run) -> Cells | None:
    """Unless they make the held-out rows worse."""
    attempt = run.attempt
    if attempt.layout is None or not attempt.cells or not np.argmin(held_out_losses(run)):
        return None
    return Cells(attempt.layout, {number: own.cell for number, own in attempt.cells.items()})


def _owned(run: Run, cells: Cells | None) -> tuple[Cells | None, Scratch | None]:
    """The cells in memory, or in a folder that lasts as long as the scratch that is returned."""
    if cells is None:
        return None, None
    if cells.nbytes <= HELD_BYTES:
        held = {number: parcel.held() for number, parcel in cells.parcels.items()}
        return replace(cells, parcels=held), None
    if run.task.checkpoint is None:
        return cells, run.scratch
    scratch = Scratch(None)  # since the checkpoint may be deleted, or taken further
    return replace(cells, parcels=scratch.take_over(cells.parcels)), scratch


def _link(run: Run, has_cells: bool) -> Link | None:
    """Learning saw only a few rows, whose errors are larger than this model's."""
    if (link := run.task.chosen.link) is None or not link.is_log.any():
        return link
    rows = run.subsets.held_out
    errors = run.subsets.residuals(run.subset, rows) - has_cells * run.attempt.sums[:, :, 0]
    return link.unbiased(rows.y, rows.y - errors, rows.weights)


def model_of(run: Run) -> FittedModel:
    problem, expansion = run.task.problem, _expansion(run)
    cells, scratch = _owned(run, _cells(run))
    calibration = problem.calibration(run.subsets.n_held_out)
    rows, sums = run.subsets.held_out[: calibration.n_rows], run.attempt.sums[: calibration.n_rows]
    fit = np.c_[rows.X, rows.weights, sums.reshape(len(sums), -1) * (cells is not None)]
    correction = SolvedLeaves(
        NeighbourSolve(problem.kernel, problem.alpha, expansion.chunks),
        run.attempt.trend,
        cells,
        [Piece.holding("held_out_fit", 0, fit[rows.rows.argsort()])],
        scratch,
        subset_values=run.subset_values if cells else None,
    )
    features = Features(link=_link(run, cells is not None))
    return FittedModel(expansion, problem.scaling.intercept, correction, calibration, features)
