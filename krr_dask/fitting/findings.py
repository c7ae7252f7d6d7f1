"""What a fit can say of its columns and targets, as soon as its kernel is chosen."""

import warnings
from dataclasses import replace

import numpy as np

from krr_dask.fitting.task import Task
from krr_dask.learning.importance import (
    SHUFFLED_ROWS,
    SOLVED_ROWS,
    SmallModel,
    as_shares,
    kernel_falls,
    shuffling_shares,
)

UNLIKE_NOISE = 16  # the ratio of two targets' unexplained shares, from which one alpha serves badly


def small_model(task: Task) -> SmallModel | None:
    """Only of a kernel that was learned. Another says nothing of the targets."""
    if task.chosen.units is None:
        return None
    problem, rows = task.problem, task.data.drawn[:SOLVED_ROWS]
    rows = replace(rows, y=rows.y - problem.scaling.intercept)
    return SmallModel(task.controls.dense_engine(), problem.kernel, problem.alpha, rows)


def importances(task: Task, model: SmallModel | None, owners: np.ndarray, count: int) -> np.ndarray:
    """Of `count` columns, as shares. `owners` gives the column of each encoded feature."""
    mapping, falls = task.chosen.mapping, kernel_falls(task.problem.kernel, task.data.drawn.X)
    shares = as_shares(
        np.bincount(owners if mapping is None else owners[mapping.sources], falls, count)
    )
    if model is None:
        return shares
    X = task.given.drawn.X[: SOLVED_ROWS + SHUFFLED_ROWS]
    predict = model if mapping is None else lambda rows: model(mapping(rows))
    return shuffling_shares(predict, X, owners, shares, model.most_shuffles)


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
