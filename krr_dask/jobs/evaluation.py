"""A model's scores on a dataset or raw tables, in one streamed pass, with what the report plots."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from krr_dask.data.survey import Moments
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of
from krr_dask.features.dropped import no_valid_rows
from krr_dask.jobs.arrays import in_batches, targets
from krr_dask.jobs.examples import Examples, Reservoir, most_rows, read_examples
from krr_dask.jobs.intake import Intake, encoded_rows, model_encoding, with_target
from krr_dask.jobs.model_access import scoring
from krr_dask.jobs.predicting import eager_predictions, lazy_predictions
from krr_dask.progress import counting_rows
from krr_dask.tables import Dataset

Batches = Iterable[Sequence[np.ndarray]]  # actual and predicted
Confusion = Counter[tuple[Any, Any]]  # by the same pairs


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The scores of a model on some rows, and what the report plots."""

    rows: int
    target: str
    metrics: dict[str, float]
    confusion: Confusion | None  # of a classification
    examples: Callable[[], Examples]  # reads a sample of the rows, which is in random order
    predicted: np.ndarray  # at that sample
    rows_dropped: int = 0


def _regression(batches: Batches) -> tuple[int, dict[str, float], None]:
    parts, absolute, n, size = [], 0.0, 0, 0
    for batch in batches:
        actual, predicted = (values.reshape(len(values), -1) for values in batch)
        columns = scoring.targets_and_errors(actual, predicted, n)
        parts.append(Moments.of(columns, np.ones(len(columns))))
        absolute += float(np.abs(actual - predicted).sum())
        n, size = n + len(actual), size + actual.size
    r2, squared_error = scoring.explained(reduce(add, parts))
    return n, {"rmse": squared_error**0.5, "mae": absolute / size, "r2": r2}, None


def _classification(batches: Batches) -> tuple[int, dict[str, float], Confusion]:
    confusion: Confusion = Counter()
    correct = n = 0
    for actual, predicted in batches:
        correct += int(scoring.matches(actual, predicted, n).sum())
        confusion.update(zip(actual.ravel().tolist(), predicted.tolist(), strict=True))
        n += len(actual)
    return n, {"accuracy": correct / n}, confusion


def _score(
    model: KernelModel, batches: Batches, total: int | None
) -> tuple[int, dict[str, float], Confusion | None]:
    def counted() -> Batches:
        with counting_rows("Evaluating", total) as advance:
            for batch in batches:
                yield batch
                advance(len(batch[0]))

    return _classification(counted()) if is_classifier(model) else _regression(counted())


def evaluate_tables(
    model: KernelModel, sources: Sequence[str], target: str | None, intake: Intake
) -> Evaluation:
    encoding = with_target(model_encoding(model, intake), model, target, intake)
    assert encoding.target is not None
    kept = Reservoir(most_rows(model))
    dropped: Counter[str] = Counter()

    def batches() -> Iterator[Sequence[np.ndarray]]:
        is_empty = True
        for batch in encoded_rows(encoding, sources, intake, is_scored=True):
            dropped.update(batch.invalid)
            if batch.y is not None and len(batch.y):
                is_empty = False
                actual = np.take(encoding.classes, batch.y) if encoding.classes else batch.y
                predicted = eager_predictions(model, batch.X)
                kept.add(batch.X, actual, predicted)
                yield actual, predicted
        if is_empty:
            raise no_valid_rows(dropped)

    rows, metrics, confusion = _score(model, batches(), None)
    X, actual, predicted = kept.arrays
    name, examples = encoding.target.name, partial(Examples, X, actual)
    return Evaluation(rows, name, metrics, confusion, examples, predicted, dropped.total())


def evaluate(model: KernelModel, dataset: Dataset) -> Evaluation:
    trained_on = model_of(model).features.target or "y"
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
    kept = Reservoir(most_rows(model))

    def batches() -> Iterator[Sequence[np.ndarray]]:
        start = 0
        for batch in in_batches(actual, predicted):
            kept.add(start + np.arange(len(batch[0])), batch[1])
            start += len(batch[0])
            yield batch

    rows, metrics, confusion = _score(model, batches(), len(actual))
    examples = partial(read_examples, model, dataset, kept.arrays[0])
    return Evaluation(rows, dataset.target_name, metrics, confusion, examples, kept.arrays[1])
