"""What a fit can say of its columns and targets."""

import warnings
from dataclasses import replace

import numpy as np

from krr_dask.fitting.task import Task
from krr_dask.learning.importance import (
    SOLVED_ROWS,
    SmallModel,
    as_shares,
    kernel_falls,
    shuffling_shares,
)
from krr_dask.model.fitted import FittedModel
from krr_dask.model.predicting import predict
from krr_dask.model.prediction import Query

SHUFFLING_WORK = 10**9  # kernel entries times their dimensions
MAX_SHUFFLED_ENTRIES = 2**24
UNLIKE_NOISE = 16  # the ratio of two targets' unexplained shares, from which one alpha serves badly


def small_model(task: Task) -> SmallModel | None:
    """Only of a kernel that was learned. Another says nothing of the targets."""
    if task.chosen.units is None:
        return None
    problem, rows = task.problem, task.data.drawn[:SOLVED_ROWS]
    rows = replace(rows, y=rows.y - problem.scaling.intercept)
    return SmallModel(task.controls.dense_engine(), problem.kernel, problem.alpha, rows)


def kernel_shares(task: Task, owners: np.ndarray, count: int) -> np.ndarray:
    """How far the kernel falls with each of `count` columns. `owners` gives each feature's."""
    mapping, falls = task.chosen.mapping, kernel_falls(task.problem.kernel, task.data.drawn.X)
    columns = owners if mapping is None else owners[mapping.sources]
    return as_shares(np.bincount(columns, falls, count))


def importances(task: Task, model: FittedModel, owners: np.ndarray, count: int) -> np.ndarray:
    """The same for the predictions of the task's whole model, if its kernel was learned."""
    guesses = kernel_shares(task, owners, count)
    if task.chosen.units is None:
        return guesses
    rows, query = task.given.drawn, Query(task.controls.engine, task.controls.precision)
    spreads = np.abs(rows.y - rows.y.mean(axis=0)).mean(axis=0)
    units = np.where(spreads > 0, spreads, 1)

    def in_units(X: np.ndarray) -> np.ndarray:
        return np.asarray(model.expected_targets(predict(model, X, query))) / units

    # At least one pass over the solved rows, which is little beside their solve.
    n_solved = model.expansion.n_solved
    width = max(task.data.drawn.X.shape[1], rows.X.shape[1])
    affordable = max(n_solved, SHUFFLING_WORK // (n_solved * width))
    return shuffling_shares(
        in_units, rows.X, owners, guesses, min(affordable, MAX_SHUFFLED_ENTRIES // width)
    )


def is_unlike(model: SmallModel) -> bool:
    """Whether one target is far noisier than another. Constants don't count."""
    losses = model.left_out_losses[model.left_out_losses > 0]
    return bool(len(losses) and losses.max() > UNLIKE_NOISE * losses.min())


def warn_of_unlike_targets(model: SmallModel) -> None:
    if is_unlike(model):
        losses = np.where(model.left_out_losses > 0, model.left_out_losses, np.nan)
        warnings.warn(
            f"Target {np.nanargmax(losses)} is far noisier than target {np.nanargmin(losses)}, "
            "and all targets share one kernel and alpha. Each would be predicted better by a fit "
            "of its own, as scikit-learn's MultiOutputRegressor makes them.",
            stacklevel=6,
        )
