"""Making a model of a budgeted fit, wherever it stands."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np

from krr_dask import config
from krr_dask.data.alignment import make_chunks
from krr_dask.data.chunks import Piece
from krr_dask.features.link import Link
from krr_dask.fitting.budgeted.blend import Blend
from krr_dask.fitting.budgeted.run import Run
from krr_dask.fitting.budgeted.scratch import Scratch
from krr_dask.model.submodel import CalibrationRows, Submodel
from krr_dask.parts.base import Part
from krr_dask.parts.cells import Cells
from krr_dask.parts.expansion import SubsetExpansion
from krr_dask.parts.kernel_leaves import KernelLeaves

P = TypeVar("P", Cells, KernelLeaves)

# Cells of up to so many times the setting model-size are read into the model, and need no folder.
HELD_MODELS = 2


def submodel_of(run: Run) -> Submodel:
    problem = run.fit.problem
    blend = Blend(run)
    parts = [_expansion(run), *run.trend_parts()[1:], *_cell_parts(run, blend)]
    link = _link(run, blend)
    calibration = _calibration(run, blend.sums)
    return Submodel(
        parts, problem.scaling.intercept, problem.mapping, link, calibration, problem.loss
    )


def _expansion(run: Run) -> SubsetExpansion:
    data = run.fit.data
    assert run.attempt.coefficients is not None
    landmarks = run.landmarks
    order = landmarks.rows.argsort()
    rows = landmarks[order]
    weights = rows.weights if data.chunks[0].weight else None
    chunks = make_chunks(rows.X, run.attempt.coefficients[order], weights)
    numbers = [Piece.holding("subset_rows", 0, rows.rows[:, None].astype(float))]
    return SubsetExpansion(run.fit.problem.kernel, chunks, numbers, data.n_rows, data.X.mean)


def _cell_parts(run: Run, blend: Blend) -> list[Part]:
    """Those from which the held-out rows gain."""
    layout = run.attempt.layout
    solved = run.attempt.cells.items()
    sizes = run.attempt.leaf_sizes
    n_rows = run.attempt.n_cell_rows
    parts: list[Part] = []
    if layout is not None and sizes is not None and blend.leaf_share:
        kernel, columns = run.leaf_kernel
        parcels = {number: cell.leaves for number, cell in solved if cell.leaves}
        factors = blend.leaf_factors
        leaves = KernelLeaves(
            layout, parcels, n_rows, kernel=kernel, columns=columns, sizes=sizes, factors=factors
        )
        parts.append(_owned(run, leaves))
    if layout is not None and blend.term_share:
        parcels = {number: cell.terms for number, cell in solved if cell.terms}
        scaled = layout._replace(y_unit=blend.term_share * layout.y_unit)
        parts.append(_owned(run, Cells(scaled, parcels, n_rows)))
    return parts


def _owned(run: Run, part: P) -> P:
    """With its cells in memory, or in a folder that lasts as long as it does."""
    if part.nbytes <= HELD_MODELS * config.n_bytes("model-size"):
        held = {number: parcel.held() for number, parcel in part.parcels.items()}
        return replace(part, parcels=held)
    if run.fit.checkpoint is None:
        return replace(part, scratch=run.scratch)
    scratch = Scratch(None)  # since the checkpoint may be deleted, or taken further
    return replace(part, parcels=scratch.take_over(part.parcels), scratch=scratch)


def _link(run: Run, blend: Blend) -> Link | None:
    """Learning saw only a few rows, whose errors are larger than this model's."""
    link = run.fit.problem.link
    if link is None or not (link.is_log.any() and run.fit.problem.fits_intercept):
        return link
    rows = run.order.held_out
    y = run.fit.problem.given_targets(rows.y)
    return link.adding_up(run.fit.given.y.mean, y, blend.of_trend + blend.values, rows.weights)


def _calibration(run: Run, sums: np.ndarray) -> CalibrationRows:
    calibration = run.fit.problem.calibration(run.order.n_held_out)
    count = calibration.held_out[-1].stop
    places = run.order.held_out.rows[:count].argsort()
    rows = run.order.held_out[places]
    fit = np.c_[rows.weights, sums[places].reshape(count, -1)]
    return replace(
        calibration,
        held_out_X=[Piece.holding("held_out_X", 0, rows.X)],
        held_out_fit=[Piece.holding("held_out_fit", 0, fit)],
        has_landmarks=run.attempt.has_landmarks,
    )
