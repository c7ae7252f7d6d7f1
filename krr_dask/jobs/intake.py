"""Raw tables as rows for a model: read and encoded as its training tables were."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from sklearn.base import is_classifier

from krr_dask.data.names import name_key
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of
from krr_dask.features.columns import Column
from krr_dask.features.encoding import EncodedBatch, Encoding
from krr_dask.storage import Location, StorageOptions
from krr_dask.tables import Dataset, ReadOptions, open_dataset
from krr_dask.tables.dropped import check_limit, judge_dropped
from krr_dask.tables.read.files import is_web, list_sources
from krr_dask.tables.refusal import listing_problems
from krr_dask.tables.table import Table, open_like


@dataclass(frozen=True, kw_only=True)
class Intake:
    """How to read raw tables for a model, beyond what the model carries."""

    options: ReadOptions = field(default_factory=ReadOptions)
    # The columns in order, for a model that has no names.
    features: Sequence[str] | None = None
    # None leaves each to the model's own rule.
    keep_missing: bool | None = None
    keep_unseen: bool | None = None
    skip_invalid: bool = False
    max_dropped: float | None = None


def as_dataset(inputs: Sequence[str], options: StorageOptions) -> Dataset | None:
    """The dataset that `inputs` name; None if they name tables."""
    if len(inputs) > 1 or is_web(inputs[0]):
        return None
    place = Location(inputs[0], options)
    names = [] if place.is_file() else place.names()
    is_store = {"zarr.json", ".zgroup"} & {*names} or place.path.endswith(".zarr")
    return open_dataset(inputs[0], options) if is_store else None


def model_encoding(model: KernelModel, intake: Intake) -> Encoding:
    fitted = model_of(model)
    names = fitted.features.names
    if names is None and intake.features is None:
        raise ValueError(
            "The model has no feature names: list its columns, in order, with --features."
        )
    if names is not None and intake.features is not None:
        raise ValueError("The model knows its columns, so --features can't be used.")
    encoding = fitted.features.encoding
    if encoding is None:
        encoding = Encoding.of_numbers(names or intake.features or (), fitted.features.bounds)
    return encoding.with_rules(intake.keep_missing, intake.keep_unseen, fitted.feature_means)


def with_target(
    encoding: Encoding, model: KernelModel, name: str | None, intake: Intake
) -> Encoding:
    """The encoding with a target. `name` is its column, if that is new or has another name."""
    if encoding.target is not None:
        return replace(encoding, target=replace(encoding.target, name=name or encoding.target.name))
    name = name or model_of(model).features.target
    if not name:
        raise ValueError("The model does not know its target's column. Name it with --target.")
    target = Column(name, "number", fill=None if intake.keep_missing is False else ())
    labels = np.asarray(getattr(model, "classes_", ())).tolist() if is_classifier(model) else []
    if labels and isinstance(labels[0], bool):
        target = replace(target, kind="boolean")
    elif labels and isinstance(labels[0], str):
        target = replace(target, kind="category", categories=tuple(labels))
    return replace(encoding, target=target)


def with_weight(encoding: Encoding, name: str | None) -> Encoding:
    """`name` is the weight's column. None keeps the model's own, and "" means to use none."""
    if name is None:
        return encoding
    if not name:
        return replace(encoding, weight=None)
    if encoding.target and name_key(name) == name_key(encoding.target.name):
        raise ValueError(f"The target {encoding.target.name!r} cannot also be the weight.")
    return replace(encoding, weight=replace(encoding.weight or Column(name, "number"), name=name))


def encoded_rows(
    encoding: Encoding,
    sources: Sequence[str],
    intake: Intake,
    *,
    ids: Sequence[str] = (),
    is_scored: bool = False,
) -> Iterator[EncodedBatch]:
    """Every row in order. Those that are scored have their targets and weights."""
    check_limit(intake.max_dropped)
    strict = not intake.skip_invalid and intake.max_dropped is None
    files = list_sources(sources, intake.options.storage_options)
    tables = open_like(encoding, files, intake.options)
    if is_scored and encoding.weight:
        _require_weights(tables, encoding.weight.name)
    request = encoding.request(with_target=is_scored, strict=strict)
    kept = 0
    invalid: Counter[str] = Counter()
    with listing_problems(tables, request, "--drop-invalid" if is_scored else "--keep-invalid"):
        for batch in encoding.encode(tables, with_target=is_scored, ids=ids, strict=strict):
            kept += len(batch.X)
            invalid += batch.invalid
            yield batch
    # A row without a prediction shows in the output, and spoils no other row's.
    has_limit = is_scored or intake.max_dropped is not None
    judge_dropped(kept, invalid, intake.max_dropped if has_limit else 1.0)


def _require_weights(tables: Sequence[Table], name: str) -> None:
    for table in tables:
        try:
            table.require([name])
        except ValueError as error:
            advice = "Name the weight's column with --weight, or do without with --no-weight."
            raise ValueError(f"{error} {advice}") from None
