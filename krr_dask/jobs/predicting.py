"""A model's predictions for a dataset or for raw tables, in input order."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import dask.array as da
import numpy as np

from krr_dask.estimators.base import KernelModel
from krr_dask.jobs.arrays import in_batches, named, targets
from krr_dask.tables import Dataset, ReadOptions, open_tables
from krr_dask.tables.encoding import Encoding
from krr_dask.tables.store.predictions import PredictionBatch
from krr_dask.tables.table import DROP_HINT


def lazy_predictions(model: KernelModel, dataset: Dataset) -> da.Array:
    try:
        predicted = model.predict(named(dataset.X, dataset.feature_names))
    except ValueError as error:
        if dataset.encoding is None:
            raise
        raise ValueError(f"{error} Ingest the tables with --like the training dataset.") from None
    return predicted if dataset.feature_names is None else predicted.data


def from_dataset(
    model: KernelModel, dataset: Dataset, ids: Sequence[str]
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
    for predicted, *values in in_batches(lazy_predictions(model, dataset), *copied):
        yield PredictionBatch(predicted, ids=dict(zip(ids, values, strict=True)))


def _encoding(model: KernelModel, features: Sequence[str] | None) -> Encoding:
    names = getattr(model, "feature_names_in_", None)
    if (names is None) == (features is None):
        raise ValueError(
            "The model has no feature names: list its columns, in order, with --features."
            if names is None
            else "The model knows its columns, so --features can't be used."
        )
    if stored := model._annotations.get("encoding"):
        return Encoding.from_dict(stored)
    return Encoding.of_numbers(features or () if names is None else names)


def from_tables(
    model: KernelModel,
    sources: Sequence[str],
    options: ReadOptions,
    ids: Sequence[str],
    features: Sequence[str] | None,
    keep_invalid: bool,
) -> Iterator[PredictionBatch]:
    encoding = _encoding(model, features)
    tables = open_tables(sources, options, expected=encoding.column_names)
    try:
        for batch in encoding.encode(tables, ids=ids, strict=not keep_invalid):
            predicted = model.predict(named(batch.X, None if features else encoding.feature_names))
            yield PredictionBatch(np.asarray(predicted), batch.valid, batch.ids)
    except ValueError as error:
        if DROP_HINT not in str(error):
            raise
        hint = "--keep-invalid gives such rows an empty prediction."
        raise ValueError(str(error).replace(DROP_HINT, hint)) from None
