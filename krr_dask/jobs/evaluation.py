"""A model's scores on a dataset or raw tables, in one streamed pass, with what the report plots."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from sklearn.base import is_classifier

from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of
from krr_dask.features.problems import no_valid_rows
from krr_dask.jobs.arrays import in_numbered_batches, row_weights, targets
from krr_dask.jobs.constant import Constant, training_constant
from krr_dask.jobs.examples import MAX_ROWS, Examples, Reservoir, read_examples, sample_size
from krr_dask.jobs.intake import Intake, encoded_rows, model_encoding, with_target, with_weight
from krr_dask.jobs.predicting import eager_outputs, lazy_outputs
from krr_dask.jobs.scores import ClassScores, NumberScores, new_scores
from krr_dask.progress import counting_rows
from krr_dask.tables import Dataset

logger = logging.getLogger("krr_dask")

Batches = Iterable[Sequence[np.ndarray]]  # actual targets or labels, outputs and weights


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The scores of a model on some rows, and what the report plots."""

    target: str
    weight: str | None  # its column
    scores: NumberScores | ClassScores
    constant: Constant | None
    examples: Callable[[], Examples]  # reads a sample of the rows, which is in random order
    outputs: np.ndarray  # at that sample
    rows_dropped: int = 0

    @property
    def rows(self) -> int:
        return self.scores.n_rows

    @cached_property
    def metrics(self) -> dict[str, float]:
        """A classifier's come with those of the constant."""
        if isinstance(self.scores, ClassScores) and self.constant:
            return self.scores.metrics() | self.scores.baselines(self.constant.outputs)
        return self.scores.metrics()


def _stream_scores(
    model: KernelModel, batches: Batches, total: int | None
) -> NumberScores | ClassScores:
    scores = new_scores(model)
    with counting_rows("Evaluating", total) as advance:
        for actual, outputs, weights in batches:
            scores.add(actual, outputs, weights)
            advance(len(actual))
    if not scores.n_rows:
        raise ValueError("A score needs at least one row whose weight is not zero.")
    if warning := scores.warning():
        logger.warning("%s", warning)
    return scores


def evaluate_tables(
    model: KernelModel,
    sources: Sequence[str],
    target: str | None,
    intake: Intake,
    max_sample: int = MAX_ROWS,
    weight: str | None = None,
) -> Evaluation:
    """The scores use every row, and the report's sample up to `max_sample`.

    `weight` is as for `with_weight`.
    """
    encoding = with_target(model_encoding(model, intake), model, target, intake)
    encoding = with_weight(encoding, weight)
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
                weights = np.ones(len(actual)) if batch.weights is None else batch.weights
                outputs = eager_outputs(model, batch.X)
                kept.add(batch.X, actual, weights, outputs)
                yield actual, outputs, weights
        if is_empty:
            raise no_valid_rows(dropped)

    scores = _stream_scores(model, batches(), None)
    *sample, outputs = kept.arrays
    return Evaluation(
        target=encoding.target.name,
        weight=encoding.weight.name if encoding.weight else None,
        scores=scores,
        constant=training_constant(model, None),
        examples=partial(Examples, *sample),
        outputs=outputs,
        rows_dropped=dropped.total(),
    )


def evaluate(
    model: KernelModel, dataset: Dataset, max_sample: int = MAX_ROWS, train: Dataset | None = None
) -> Evaluation:
    """The scores use every row, and the report's sample up to `max_sample`."""
    _check_target(model, dataset)
    arrays = targets(dataset), lazy_outputs(model, dataset), row_weights(dataset)
    kept = Reservoir(sample_size(model, max_sample))

    def batches() -> Iterator[Sequence[np.ndarray]]:
        for batch in in_numbered_batches(*arrays):
            counts = batch[-1] > 0
            if counts.any():
                rows, actual, outputs, weights = (array[counts] for array in batch)
                kept.add(rows, outputs)
                yield actual, outputs, weights

    scores = _stream_scores(model, batches(), len(dataset.X))
    sampled_rows, sampled_outputs = kept.arrays
    return Evaluation(
        target=dataset.target_name,
        weight=dataset.weight_name,
        scores=scores,
        constant=training_constant(model, train),
        examples=partial(read_examples, model, dataset, sampled_rows),
        outputs=sampled_outputs,
        rows_dropped=len(dataset.X) - scores.n_rows,
    )


def _check_target(model: KernelModel, dataset: Dataset) -> None:
    trained_on = model_of(model).features.target or "y"
    if len({trained_on.casefold(), dataset.target_name.casefold()} - {"y"}) > 1:
        raise ValueError(
            f"The model predicts {trained_on!r}, but the dataset holds {dataset.target_name!r}."
        )
    if dataset.classes is not None and not is_classifier(model):
        raise ValueError("The dataset's target holds class labels, but the model is a regressor.")
    shape = targets(dataset).shape
    n_targets = 1 if is_classifier(model) else model_of(model).n_targets
    if np.prod(shape[1:]) != n_targets:
        given = (shape[0], n_targets) if n_targets > 1 else shape[:1]
        raise ValueError(f"The dataset's y has shape {shape}; the model gives {given}.")
