"""From a model and a dataset or raw tables to a file of predictions, in input order."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import dask.array as da
import numpy as np
from dask.array.core import stack
from sklearn.base import is_classifier

from krr_dask.arrays import UserArray
from krr_dask.data.alignment import map_rows
from krr_dask.data.containers import is_data_array, named
from krr_dask.data.labels import best_class
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import error_model_of, model_of, prediction_at
from krr_dask.estimators.queries import as_query
from krr_dask.features.encoding import Encoding
from krr_dask.features.profile import DriftWatch
from krr_dask.formats import store
from krr_dask.internals.dask import as_graph_array
from krr_dask.jobs.arrays import check_same_codes, in_batches, targets
from krr_dask.jobs.intake import Intake, as_dataset, encoded_rows, model_encoding
from krr_dask.jobs.model_access import class_probabilities, has_probabilities
from krr_dask.model.prediction import Prediction
from krr_dask.progress import counting_rows
from krr_dask.storage import Location
from krr_dask.tables import Dataset
from krr_dask.tables.store.predictions import PredictionBatch, write_predictions
from krr_dask.uncertainty.calibration import check_coverage

logger = logging.getLogger("krr_dask")

T = TypeVar("T")
SHOWN_DRIFTS = 8


@dataclass(frozen=True)
class Uncertainty:
    """What is to be written beside the predictions. `interval` is a coverage."""

    std: bool = False
    interval: float | None = None
    proba: bool = False

    def __post_init__(self) -> None:
        if self.interval is not None:
            check_coverage(self.interval)

    @property
    def needs_scales(self) -> bool:
        return self.std or self.interval is not None

    def check(self, model: KernelModel) -> None:
        """Refuse what this kind of model can't give. It need not be fitted."""
        if is_classifier(model) and self.needs_scales:
            name = "std" if self.std else "interval"
            raise ValueError(f"{name} needs a regressor. For this classifier, ask for proba.")
        if self.proba and not is_classifier(model):
            raise ValueError(
                "proba needs a classifier. For this regressor, ask for std or interval."
            )

    def prepare(self, model: KernelModel) -> None:
        """Calibrate, so that what the model's rows don't allow fails before any row is read."""
        nothing = np.empty((0, model_of(model).n_targets))
        self.batch(model, Prediction(nothing, nothing))

    def evaluate(self, model: KernelModel, X: UserArray) -> Prediction:
        """The costly part, which is lazy if X is. `batch` makes the output from it."""
        return prediction_at(model, X, with_scale=self.needs_scales, with_gaps=self.proba)

    def batch(self, model: KernelModel, prediction: Prediction) -> PredictionBatch:
        if is_classifier(model):
            batch = PredictionBatch(best_class(model.classes_, prediction.mean))
            if self.proba:
                found = class_probabilities(model, prediction)
                batch.probabilities = dict(zip(map(str, model.classes_), found.T, strict=True))
            return batch
        columns = {}
        if self.std:
            columns["std"] = error_model_of(model).deviation(prediction)
        if self.interval is not None:
            ends = error_model_of(model).bounds(prediction, self.interval)
            columns |= {"lower": ends[:, 0], "upper": ends[:, 1]}
        expected = model_of(model).expected_targets(prediction)
        if np.ndim(model.intercept_) == 0:  # it was fitted on a flat y
            expected = expected[:, 0]
            columns = {name: values[:, 0] for name, values in columns.items()}
        return PredictionBatch(expected, spreads=columns)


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
    storage = intake.options.storage_options
    ids = list(dict.fromkeys(ids))
    dataset = as_dataset(inputs, storage)
    watch = _drift_watch(model)
    if dataset is None:
        batches = _from_tables(model, inputs, ids, intake, wanted, watch)
    else:
        batches = _from_dataset(model, dataset, ids, wanted, watch)

    n_predicted = 0

    def counted() -> Iterator[PredictionBatch]:
        nonlocal n_predicted
        with counting_rows("Predicting") as advance:
            for batch in batches:
                n_predicted += len(batch.predictions)
                advance(len(batch.predictions))
                yield batch

    rows = write_predictions(output, counted(), storage, origin=origin)
    result: dict[str, Any] = {
        "output": str(Location(output, storage)),
        "rows": rows,
        "rows_without_prediction": rows - n_predicted,
    }
    if watch:
        _warn_of_drift(watch.warnings())
        if drift := watch.summary():
            result["drift"] = drift
    return result


def _warn_of_drift(warnings: Sequence[str]) -> None:
    for text in warnings[:SHOWN_DRIFTS]:
        logger.warning("%s", text)
    if len(warnings) > SHOWN_DRIFTS:
        logger.warning("So have %d more columns.", len(warnings) - SHOWN_DRIFTS)


def origin_of(model: Location, version: int | None = None) -> dict[str, object]:
    """What a prediction file records of a saved model. `version` is its number in a job."""
    return {"model": str(model), "sha256": store.fingerprint(model), "version": version}


def _drift_watch(model: KernelModel) -> DriftWatch | None:
    """None for a model that keeps no profile of its columns."""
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


def _scored_method(model: KernelModel) -> Callable[[UserArray], UserArray]:
    method: Callable[[UserArray], UserArray]
    method = model.predict_proba if has_probabilities(model) else model.predict
    return method


def _as_outputs(classes: np.ndarray | None, values: np.ndarray) -> np.ndarray:
    if values.ndim == 2:
        return values.astype(np.float64)
    if classes is None:
        return values[:, None].astype(np.float64)
    return np.where(values[:, None] == classes, 1.0, 0.0)  # it has labels, but no probabilities


def lazy_outputs(model: KernelModel, dataset: Dataset) -> da.Array:
    """What is scored, with a column for each target or class: predictions, or probabilities."""
    found = _at_dataset(model, _scored_method(model), dataset)
    values = as_graph_array(found.data if is_data_array(found) else found)
    classes = getattr(model, "classes_", None)
    width = model_of(model).n_targets if classes is None else len(classes)
    return map_rows(partial(_as_outputs, classes), values, np.empty((0, width)))


def eager_outputs(model: KernelModel, X: np.ndarray) -> np.ndarray:
    """The same. X is from the model's own encoding, so its columns are in the model's order."""
    found = _scored_method(model)(named(X, model_of(model).features.names))
    return _as_outputs(getattr(model, "classes_", None), np.asarray(found))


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
    encoding = model_encoding(model, intake)
    names = model_of(model).features.names
    wanted.prepare(model)
    for batch in encoded_rows(encoding, sources, intake, ids=ids):
        found = wanted.evaluate(model, named(batch.X, names))
        if watch:
            watch.add(batch.X, batch.gaps)
        yield replace(wanted.batch(model, found), valid=batch.valid, ids=batch.ids)
