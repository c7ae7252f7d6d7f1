"""Making a model of a budgeted fit, wherever it stands."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from krr_dask import config
from krr_dask.data.alignment import make_chunks
from krr_dask.data.chunks import Piece
from krr_dask.features.link import Link
from krr_dask.fitting.budgeted.run import Run
from krr_dask.fitting.budgeted.scratch import Scratch
from krr_dask.model.submodel import CalibrationRows, Submodel
from krr_dask.parts.cells import Cells
from krr_dask.parts.expansion import SubsetExpansion

# Cells of up to so many times the setting model-size are read into the model, and need no folder.
HELD_MODELS = 2


def held_out_losses(run: Run) -> tuple[float, float]:
    """Without the cells, and with them."""
    subsets = run.subsets
    residuals = subsets.residuals(run.subset, subsets.held_out)
    corrected = residuals - run.attempt.sums[:, :, 0]
    return float(subsets.losses(residuals).mean()), float(subsets.losses(corrected).mean())


def _expansion(run: Run) -> SubsetExpansion:
    data = run.fit.data
    subset = run.subset
    order = subset.rows.rows.argsort()
    rows = subset.rows[order]
    weights = rows.weights if data.chunks[0].weight else None
    chunks = make_chunks(rows.X, subset.coefficients[order], weights)
    numbers = [Piece.holding("subset_rows", 0, rows.rows[:, None].astype(float))]
    return SubsetExpansion(run.fit.problem.kernel, chunks, numbers, data.n_rows, data.X.mean)


def _cells(run: Run) -> Cells | None:
    """Unless they make the held-out rows worse."""
    attempt = run.attempt
    if attempt.layout is None or not attempt.cells:
        return None
    loss_without_cells, loss_with_cells = held_out_losses(run)
    if loss_with_cells >= loss_without_cells:
        return None
    parcels = {number: solved.cell for number, solved in attempt.cells.items()}
    return _owned(run, Cells(attempt.layout, parcels, subset_values=run.subset_values))


def _owned(run: Run, cells: Cells) -> Cells:
    """The cells in memory, or in a folder that lasts as long as they do."""
    if cells.nbytes <= HELD_MODELS * config.n_bytes("model-size"):
        held = {number: parcel.held() for number, parcel in cells.parcels.items()}
        return replace(cells, parcels=held)
    if run.fit.checkpoint is None:
        return replace(cells, scratch=run.scratch)
    scratch = Scratch(None)  # since the checkpoint may be deleted, or taken further
    return replace(cells, parcels=scratch.take_over(cells.parcels), scratch=scratch)


def _link(run: Run, sums: np.ndarray) -> Link | None:
    """Learning saw only a few rows, whose errors are larger than this model's."""
    link = run.fit.problem.link
    if link is None or not link.is_log.any():
        return link
    rows = run.subsets.held_out
    errors = run.subsets.residuals(run.subset, rows) - sums[:, :, 0]
    return link.unbiased(rows.y, rows.y - errors, rows.weights)


def _calibration(run: Run, sums: np.ndarray) -> CalibrationRows:
    calibration = run.fit.problem.calibration(run.subsets.n_held_out)
    count = calibration.held_out[-1].stop
    rows = run.subsets.held_out[:count]
    fit = np.c_[rows.X, rows.weights, sums[:count].reshape(count, -1)][rows.rows.argsort()]
    return replace(calibration, held_out_fit=[Piece.holding("held_out_fit", 0, fit)])


def submodel_of(run: Run) -> Submodel:
    problem = run.fit.problem
    cells = _cells(run)
    sums = np.zeros_like(run.attempt.sums) if cells is None else run.attempt.sums
    parts = [part for part in (_expansion(run), run.attempt.trend, cells) if part is not None]
    link = _link(run, sums)
    calibration = _calibration(run, sums)
    return Submodel(parts, problem.scaling.intercept, problem.mapping, link, calibration)
