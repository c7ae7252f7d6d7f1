"""A model's scores on a dataset, in one streamed pass, with what the report plots."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from krr_dask.estimators.base import KernelModel
from krr_dask.jobs.arrays import in_batches, targets
from krr_dask.jobs.predicting import lazy_predictions
from krr_dask.model import scoring
from krr_dask.progress import row_bar
from krr_dask.rows.hashing import row_uniforms
from krr_dask.rows.survey import Moments
from krr_dask.tables import Dataset

PLOTTED_VALUES = 20_000
Batches = Iterable[tuple[int, np.ndarray, np.ndarray]]  # first row, actual, predicted


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The scores of a model on some rows, and what the report plots."""

    rows: int
    target: str
    metrics: dict[str, float]
    sample: np.ndarray | None = None  # of a regression: rows of (actual, predicted)
    confusion: Counter[tuple[Any, Any]] | None = None  # of a classification, by the same pairs


def _regression(batches: Batches, size: int) -> tuple[dict[str, float], np.ndarray]:
    parts, absolute, samples = [], 0.0, []
    for start, actual, predicted in batches:
        actual, predicted = (values.reshape(len(values), -1) for values in (actual, predicted))
        columns = scoring.targets_and_errors(actual, predicted, start)
        parts.append(Moments.of(columns, np.ones(len(columns))))
        absolute += float(np.abs(actual - predicted).sum())
        kept = row_uniforms(start + np.arange(len(actual)), seed=1) < PLOTTED_VALUES / size
        samples.append(np.c_[actual[kept].ravel(), predicted[kept].ravel()])
    r2, squared_error = scoring.explained(reduce(add, parts))
    return {"rmse": squared_error**0.5, "mae": absolute / size, "r2": r2}, np.concatenate(samples)


def evaluate(model: KernelModel, dataset: Dataset) -> Evaluation:
    trained_on = model._annotations.get("target", "y")
    if len({trained_on.casefold(), dataset.target_name.casefold()} - {"y"}) > 1:
        raise ValueError(
            f"The model predicts {trained_on!r}, but the dataset holds {dataset.target_name!r}."
        )
    if dataset.classes is not None and not is_classifier(model):
        raise ValueError("The dataset's target holds class labels, but the model is a regressor.")
    actual, predicted = targets(dataset), lazy_predictions(model, dataset)
    n = len(actual)
    if actual.size != predicted.size:
        raise ValueError(
            f"The dataset's y has shape {actual.shape}; the model gives {predicted.shape}."
        )

    def batches() -> Batches:
        start = 0
        with row_bar("Evaluating", n) as bar:
            for values, truth in in_batches(predicted, actual):
                yield start, truth, values
                start += len(truth)
                bar.update(len(truth))

    if not is_classifier(model):
        return Evaluation(n, dataset.target_name, *_regression(batches(), actual.size))
    confusion: Counter[tuple[Any, Any]] = Counter()
    correct = 0
    for start, truth, values in batches():
        correct += int(scoring.matches(truth, values, start).sum())
        confusion.update(zip(truth.ravel().tolist(), values.tolist(), strict=True))
    return Evaluation(n, dataset.target_name, {"accuracy": correct / n}, confusion=confusion)
