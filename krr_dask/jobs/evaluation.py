"""A model's scores on a dataset or raw tables, in one streamed pass, with what the report plots."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from krr_dask.estimators.base import KernelModel
from krr_dask.jobs.arrays import in_batches, targets
from krr_dask.jobs.intake import Intake, encoded_rows, model_encoding, with_target
from krr_dask.jobs.predicting import eager_predictions, lazy_predictions
from krr_dask.model import scoring
from krr_dask.progress import counting_rows
from krr_dask.rows.hashing import row_uniforms
from krr_dask.rows.survey import Moments
from krr_dask.tables import Dataset
from krr_dask.tables.dropped import no_valid_rows

PLOTTED_VALUES = 20_000
Batches = Iterable[Sequence[np.ndarray]]  # actual and predicted


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The scores of a model on some rows, and what the report plots."""

    rows: int
    target: str
    metrics: dict[str, float]
    sample: np.ndarray | None = None  # of a regression: rows of (actual, predicted)
    confusion: Counter[tuple[Any, Any]] | None = None  # of a classification, by the same pairs
    rows_dropped: int = 0


def _regression(batches: Batches, target: str) -> Evaluation:
    parts, absolute, n, size = [], 0.0, 0, 0
    sample = np.empty((0, 3))
    for batch in batches:
        actual, predicted = (values.reshape(len(values), -1) for values in batch)
        columns = scoring.targets_and_errors(actual, predicted, n)
        parts.append(Moments.of(columns, np.ones(len(columns))))
        absolute += float(np.abs(actual - predicted).sum())
        draws = np.repeat(row_uniforms(n + np.arange(len(actual)), seed=1), actual.shape[1])
        n, size = n + len(actual), size + actual.size
        sample = np.r_[sample, np.c_[actual.ravel(), predicted.ravel(), draws]]
        sample = sample[sample[:, 2] < PLOTTED_VALUES / size]
    r2, squared_error = scoring.explained(reduce(add, parts))
    metrics = {"rmse": squared_error**0.5, "mae": absolute / size, "r2": r2}
    return Evaluation(n, target, metrics, sample[:, :2])


def _classification(batches: Batches, target: str) -> Evaluation:
    confusion: Counter[tuple[Any, Any]] = Counter()
    correct = n = 0
    for actual, predicted in batches:
        correct += int(scoring.matches(actual, predicted, n).sum())
        confusion.update(zip(actual.ravel().tolist(), predicted.tolist(), strict=True))
        n += len(actual)
    return Evaluation(n, target, {"accuracy": correct / n}, confusion=confusion)


def _score(model: KernelModel, batches: Batches, target: str, total: int | None) -> Evaluation:
    def counted() -> Batches:
        with counting_rows("Evaluating", total) as advance:
            for batch in batches:
                yield batch
                advance(len(batch[0]))

    return (_classification if is_classifier(model) else _regression)(counted(), target)


def evaluate_tables(
    model: KernelModel, sources: Sequence[str], target: str | None, intake: Intake
) -> Evaluation:
    encoding = with_target(model_encoding(model, intake), model, target, intake)
    assert encoding.target is not None
    dropped: Counter[str] = Counter()

    def batches() -> Iterator[Sequence[np.ndarray]]:
        is_empty = True
        for batch in encoded_rows(encoding, sources, intake, is_scored=True):
            dropped.update(batch.invalid)
            if batch.y is not None and len(batch.y):
                is_empty = False
                actual = np.take(encoding.classes, batch.y) if encoding.classes else batch.y
                yield actual, eager_predictions(model, batch.X)
        if is_empty:
            raise no_valid_rows(dropped)

    evaluation = _score(model, batches(), encoding.target.name, None)
    return replace(evaluation, rows_dropped=dropped.total())


def evaluate(model: KernelModel, dataset: Dataset) -> Evaluation:
    trained_on = model._annotations.get("target", "y")
    if len({trained_on.casefold(), dataset.target_name.casefold()} - {"y"}) > 1:
        raise ValueError(
            f"The model predicts {trained_on!r}, but the dataset holds {dataset.target_name!r}."
        )
    if dataset.classes is not None and not is_classifier(model):
        raise ValueError("The dataset's target holds class labels, but the model is a regressor.")
    actual, predicted = targets(dataset), lazy_predictions(model, dataset)
    if actual.size != predicted.size:
        raise ValueError(
            f"The dataset's y has shape {actual.shape}; the model gives {predicted.shape}."
        )
    return _score(model, in_batches(actual, predicted), dataset.target_name, len(actual))
