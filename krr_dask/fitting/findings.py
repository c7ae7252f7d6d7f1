"""What a fit can say of its columns and targets."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from krr_dask.fitting.prepared import PreparedFit
from krr_dask.learning.importance import (
    MAX_SHUFFLED_ROWS,
    SOLVED_ROWS,
    SmallModel,
    as_shares,
    kernel_falls,
    shuffling_shares,
)
from krr_dask.model.predicting import predict
from krr_dask.model.submodel import Submodel
from krr_dask.parts.base import Query
from krr_dask.parts.cells import CellPart

SHUFFLING_WORK = 10**9  # kernel entries times their dimensions
MAX_SHUFFLED_ENTRIES = 2**24
UNLIKE_NOISE = 16  # the ratio of two targets' unexplained shares, from which one alpha serves badly


def kernel_shares(fit: PreparedFit, owners: np.ndarray, n_columns: int) -> np.ndarray:
    """How far the kernel falls with each column. `owners` gives each encoded feature's."""
    mapping = fit.problem.mapping
    falls = kernel_falls(fit.problem.kernel, fit.data.drawn.X)
    columns = owners if mapping is None else owners[mapping.sources]
    return as_shares(np.bincount(columns, falls, n_columns))


def importances(
    fit: PreparedFit, submodel: Submodel, owners: np.ndarray, n_columns: int
) -> np.ndarray:
    """The same for the predictions of the whole submodel, if its kernel was learned."""
    guesses = kernel_shares(fit, owners, n_columns)
    if not fit.chosen.has_learned_scales:
        return guesses
    rows = fit.given.drawn
    query = Query(fit.controls.engine, fit.controls.precision, keeps=True)
    spreads = np.abs(rows.y - rows.y.mean(axis=0)).mean(axis=0)
    units = np.where(spreads > 0, spreads, 1)

    # Parts that are too large to read are measured at the rows of one cell. With terms it is a box,
    # which shuffled rows stay in. Without, the trend has the leaves' kernel, and speaks for them.
    large = [part for part in submodel.parts if isinstance(part, CellPart) and part.is_large]
    others = replace(submodel, parts=[part for part in submodel.parts if part not in large])
    in_boxes = [part for part in large if part.layout.terms]
    samples = [rows.X[:MAX_SHUFFLED_ROWS]]
    samples += [_in_one_cell(submodel, part, rows.X, len(samples[0])) for part in in_boxes]

    def in_units(X: np.ndarray) -> np.ndarray:
        anywhere, *in_cells = map(np.ascontiguousarray, np.hsplit(X, len(samples)))
        fitted = predict(others, anywhere, query).mean
        for part, A in zip(in_boxes, in_cells, strict=True):
            fitted += part.at(_mapped(submodel, A), query)
        return np.asarray(submodel.expected_targets(fitted)) / units

    # At least one pass over the solved rows, which is little beside their solve.
    width = max(fit.data.drawn.X.shape[1], rows.X.shape[1])
    affordable = max(
        submodel.expansion.n_solved, SHUFFLING_WORK // (submodel.query_entries * width)
    )
    all_owners = np.tile(owners, len(samples))
    max_rows = min(affordable, MAX_SHUFFLED_ENTRIES // width)
    return shuffling_shares(in_units, np.hstack(samples), all_owners, guesses, max_rows)


def _in_one_cell(submodel: Submodel, part: CellPart[Any], X: np.ndarray, count: int) -> np.ndarray:
    """So many of the rows, or of their repeats."""
    homes = part.layout.homes(_mapped(submodel, X))
    return np.resize(X[homes == homes[0]], (count, X.shape[1]))


def _mapped(submodel: Submodel, X: np.ndarray) -> np.ndarray:
    return X if submodel.mapping is None else submodel.mapping(X)


def left_out_losses(fit: PreparedFit) -> np.ndarray:
    """Each target's, as a share of its variance, in a direct solve on a few rows."""
    problem = fit.problem
    rows = fit.data.drawn[:SOLVED_ROWS]
    centred = replace(rows, y=rows.y - problem.scaling.intercept)
    return SmallModel(
        fit.controls.dense_engine(), problem.kernel, problem.alpha, centred
    ).left_out_losses


def are_unlike(losses: np.ndarray) -> bool:
    """Whether one target is far noisier than another. Constants don't count."""
    losses = losses[losses > 0]
    return bool(len(losses) and losses.max() > UNLIKE_NOISE * losses.min())


def warn_of_unlike_targets(fit: PreparedFit) -> None:
    """Only a kernel that was learned says anything of the targets."""
    if fit.problem.system.n_targets == 1 or not fit.chosen.has_learned_scales:
        return
    losses = left_out_losses(fit)
    if are_unlike(losses):
        losses = np.where(losses > 0, losses, np.nan)
        warnings.warn(
            f"Target {np.nanargmax(losses)} is far noisier than target {np.nanargmin(losses)}, "
            "and all targets share one kernel and alpha. Each would be predicted better by a fit "
            "of its own, as scikit-learn's MultiOutputRegressor makes them.",
            stacklevel=6,
        )
