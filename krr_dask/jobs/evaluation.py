"""A model's scores on a dataset or raw tables, in one streamed pass, with what the report plots."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier

from krr_dask.data.survey import Moments
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of
from krr_dask.features.problems import no_valid_rows
from krr_dask.jobs.arrays import in_numbered_batches, targets
from krr_dask.jobs.examples import MAX_ROWS, Examples, Reservoir, read_examples, sample_size
from krr_dask.jobs.intake import Intake, encoded_rows, model_encoding, with_target
from krr_dask.jobs.predicting import eager_predictions, lazy_predictions
from krr_dask.model import scoring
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


class _Scores(NamedTuple):
    """Of all the rows of a stream."""

    rows: int
    metrics: dict[str, float]
    confusion: Confusion | None = None


def score(model: KernelModel, actual: np.ndarray, predicted: np.ndarray) -> float:
    """Of rows in memory: the accuracy of a classifier, or else the RMSE."""
    if is_classifier(model):
        return float(np.mean(actual.ravel() == predicted))
    errors = actual.ravel().astype(np.float64) - predicted.ravel()
    return float(np.sqrt(np.mean(errors**2)))


def class_totals(confusion: Confusion) -> Counter[Any]:
    """The number of rows of each actual class."""
    totals: Counter[Any] = Counter()
    for (actual, _), count in confusion.items():
        totals[actual] += count
    return totals


def _regression_scores(batches: Batches) -> _Scores:
    moments = []
    absolute_error = 0.0
    n_rows = 0
    n_values = 0
    for batch in batches:
        actual, predicted = (values.reshape(len(values), -1) for values in batch)
        columns = scoring.targets_and_errors(actual, predicted, n_rows)
        moments.append(Moments.of(columns, np.ones(len(columns))))
        absolute_error += float(np.abs(actual - predicted).sum())
        n_rows += len(actual)
        n_values += actual.size
    r2, squared_error = scoring.explained(reduce(add, moments))
    return _Scores(n_rows, {"rmse": squared_error**0.5, "mae": absolute_error / n_values, "r2": r2})


def _classification_scores(batches: Batches) -> _Scores:
    confusion: Confusion = Counter()
    n_correct = 0
    n_rows = 0
    for actual, predicted in batches:
        n_correct += int(scoring.matches(actual, predicted, n_rows).sum())
        confusion.update(zip(actual.ravel().tolist(), predicted.tolist(), strict=True))
        n_rows += len(actual)
    return _Scores(n_rows, {"accuracy": n_correct / n_rows}, confusion)


def _stream_scores(model: KernelModel, batches: Batches, total: int | None) -> _Scores:
    def counted() -> Batches:
        with counting_rows("Evaluating", total) as advance:
            for batch in batches:
                yield batch
                advance(len(batch[0]))

    if is_classifier(model):
        return _classification_scores(counted())
    return _regression_scores(counted())


def evaluate_tables(
    model: KernelModel,
    sources: Sequence[str],
    target: str | None,
    intake: Intake,
    max_sample: int = MAX_ROWS,
) -> Evaluation:
    """The scores use every row, and the report's sample up to `max_sample`."""
    encoding = with_target(model_encoding(model, intake), model, target, intake)
    assert encoding.target is not None
    kept = Reservoir(sample_size(model, max_sample))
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

    scores = _stream_scores(model, batches(), None)
    X, actual, predicted = kept.arrays
    return Evaluation(
        rows=scores.rows,
        target=encoding.target.name,
        metrics=scores.metrics,
        confusion=scores.confusion,
        examples=partial(Examples, X, actual),
        predicted=predicted,
        rows_dropped=dropped.total(),
    )


def evaluate(model: KernelModel, dataset: Dataset, max_sample: int = MAX_ROWS) -> Evaluation:
    """The scores use every row, and the report's sample up to `max_sample`."""
    trained_on = model_of(model).features.target or "y"
    if len({trained_on.casefold(), dataset.target_name.casefold()} - {"y"}) > 1:
        raise ValueError(
            f"The model predicts {trained_on!r}, but the dataset holds {dataset.target_name!r}."
        )
    if dataset.classes is not None and not is_classifier(model):
        raise ValueError("The dataset's target holds class labels, but the model is a regressor.")
    actual = targets(dataset)
    predicted = lazy_predictions(model, dataset)
    if actual.size != predicted.size:
        raise ValueError(
            f"The dataset's y has shape {actual.shape}; the model gives {predicted.shape}."
        )
    kept = Reservoir(sample_size(model, max_sample))

    def batches() -> Iterator[Sequence[np.ndarray]]:
        for rows, actual_batch, predicted_batch in in_numbered_batches(actual, predicted):
            kept.add(rows, predicted_batch)
            yield actual_batch, predicted_batch

    scores = _stream_scores(model, batches(), len(actual))
    sampled_rows, sampled_predictions = kept.arrays
    return Evaluation(
        rows=scores.rows,
        target=dataset.target_name,
        metrics=scores.metrics,
        confusion=scores.confusion,
        examples=partial(read_examples, model, dataset, sampled_rows),
        predicted=sampled_predictions,
    )
