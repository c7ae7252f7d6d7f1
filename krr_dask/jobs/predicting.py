"""From a model and a dataset or raw tables to a file of predictions, in input order."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import dask.array as da
import numpy as np
from dask.array.core import stack

from krr_dask.arrays import UserArray
from krr_dask.data.containers import is_data_array, named
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of
from krr_dask.estimators.queries import as_query
from krr_dask.features.encoding import Encoding
from krr_dask.features.profile import DriftWatch
from krr_dask.internals.dask import as_graph_array
from krr_dask.jobs import model_access
from krr_dask.jobs.arrays import check_same_codes, in_batches, targets
from krr_dask.jobs.intake import Intake, as_dataset, encoded_rows, model_encoding
from krr_dask.jobs.model_access import Prediction
from krr_dask.jobs.uncertainty import Uncertainty
from krr_dask.progress import counting_rows
from krr_dask.storage import Location
from krr_dask.tables import Dataset
from krr_dask.tables.store.predictions import PredictionBatch, write_predictions

logger = logging.getLogger("krr_dask")

T = TypeVar("T")
SHOWN_DRIFTS = 8


def predict_to_file(
    model: KernelModel,
    inputs: Sequence[str],
    output: str,
    ids: Sequence[str],
    intake: Intake,
    wanted: Uncertainty,
    origin: Mapping[str, object],
) -> dict[str, Any]:
    """What both `krr-dask predict` and a job's predict stage do. Returns their result."""
    storage, ids = intake.options.storage_options, list(dict.fromkeys(ids))
    dataset, predicted = as_dataset(inputs, storage), 0
    watch = _drift_watch(model)
    if dataset is None:
        batches = _from_tables(model, inputs, ids, intake, wanted, watch)
    else:
        batches = _from_dataset(model, dataset, ids, wanted, watch)

    def counted() -> Iterator[PredictionBatch]:
        nonlocal predicted
        with counting_rows("Predicting") as advance:
            for batch in batches:
                predicted += len(batch.predictions)
                advance(len(batch.predictions))
                yield batch

    rows = write_predictions(output, counted(), storage, origin=origin)
    place, warnings = str(Location(output, storage)), watch.warnings() if watch else []
    for text in warnings[:SHOWN_DRIFTS]:
        logger.warning("%s", text)
    if len(warnings) > SHOWN_DRIFTS:
        logger.warning("So have %d more columns.", len(warnings) - SHOWN_DRIFTS)
    result = {"output": place, "rows": rows, "rows_without_prediction": rows - predicted}
    return result | ({"drift": found} if watch and (found := watch.summary()) else {})


def origin_of(model: Location, version: int | None = None) -> dict[str, object]:
    """What a prediction file records of a saved model. `version` is its number in a job."""
    return {"model": str(model), "sha256": model_access.fingerprint(model), "version": version}


def _drift_watch(model: KernelModel) -> DriftWatch | None:
    """A model of an earlier release, or of unnamed columns, has no profile."""
    features = model_of(model).features
    if features.profile is None:
        return None
    return DriftWatch(
        features.encoding or Encoding.of_numbers(features.names or ()), features.profile
    )


def _at_dataset(model: KernelModel, predict: Callable[[UserArray], T], dataset: Dataset) -> T:
    check_same_codes(model_of(model).features.encoding, dataset)
    try:
        return predict(named(dataset.X, dataset.feature_names))
    except ValueError as error:
        if dataset.encoding is None:
            raise
        raise ValueError(f"{error} Ingest the tables with --like the training dataset.") from None


def lazy_predictions(model: KernelModel, dataset: Dataset) -> da.Array:
    predicted = _at_dataset(model, model.predict, dataset)
    return as_graph_array(predicted.data if is_data_array(predicted) else predicted)


def eager_predictions(model: KernelModel, X: np.ndarray) -> np.ndarray:
    """X is from the model's own encoding, so its columns are in the model's order."""
    return np.asarray(model.predict(named(X, model_of(model).features.names)))


def _from_dataset(
    model: KernelModel,
    dataset: Dataset,
    ids: Sequence[str],
    wanted: Uncertainty,
    watch: DriftWatch | None,
) -> Iterator[PredictionBatch]:
    """A dataset's ids can be its features or its target."""
    columns = {
        name: dataset.X[:, k] for k, name in enumerate(dataset.feature_names or ()) if name in ids
    }
    if dataset.target_name in ids and dataset.y is not None and dataset.y.ndim == 1:
        columns[dataset.target_name] = targets(dataset)
    if missing := [name for name in ids if name not in columns]:
        raise ValueError(f"The dataset has no column {missing[0]!r}. Predict from the raw tables.")
    copied = [columns[name] for name in ids]
    wanted.prepare(model)
    lazy = _at_dataset(model, partial(wanted.evaluate, model), dataset)
    # As one array, or Dask would compute a batch once for its mean and again for its scale.
    parts = lazy.parts()
    joined = stack([as_graph_array(part) for part in parts.values()])
    for found, *values in in_batches(joined.transpose(1, 0, 2), *copied):
        computed = dict(zip(parts, found.transpose(1, 0, 2), strict=True))
        batch = wanted.batch(model, Prediction(**computed))
        yield replace(batch, ids=dict(zip(ids, values, strict=True)))
    if watch and dataset.feature_names:
        for (X,) in in_batches(dataset.X):
            watch.add(as_query(model, named(X, dataset.feature_names)), {})


def _from_tables(
    model: KernelModel,
    sources: Sequence[str],
    ids: Sequence[str],
    intake: Intake,
    wanted: Uncertainty,
    watch: DriftWatch | None,
) -> Iterator[PredictionBatch]:
    encoding, names = model_encoding(model, intake), model_of(model).features.names
    wanted.prepare(model)
    for batch in encoded_rows(encoding, sources, intake, ids=ids):
        found = wanted.evaluate(model, named(batch.X, names))
        if watch:
            watch.add(batch.X, batch.gaps)
        yield replace(wanted.batch(model, found), valid=batch.valid, ids=batch.ids)
