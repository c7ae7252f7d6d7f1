"""What a report may call levels and classes. One that few rows have may be a person's."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of
from krr_dask.features.columns import Column
from krr_dask.features.decoding import readings
from krr_dask.features.level_values import is_digest
from krr_dask.features.levels import MIN_NAMED_ROWS
from krr_dask.jobs.evaluation import Confusion
from krr_dask.jobs.examples import Examples
from krr_dask.model.separate import parts_of
from krr_dask.rows.labels import best_class

UNNAMED = "(unnamed)"


def _may_be_named(label: object, n_rows: float) -> bool:
    """An email address is one person's, however many rows have it."""
    return n_rows >= MIN_NAMED_ROWS and "@" not in str(label) and not is_digest(str(label))


def _level_counts(
    model: KernelModel, column: Column, span: slice, samples: Sequence[Examples]
) -> np.ndarray:
    """At least so many rows have each level. The samples may overlap, so they don't add up."""
    fitted, n_labels = model_of(model), len(column.categories)
    counts = np.zeros(n_labels)
    if fitted.features.means is not None and not column.is_coded:
        counts = np.rint(fitted.n_rows * np.array(fitted.features.means[span][:n_labels]))
    for sample in samples:
        codes = readings(column, sample.X[:, span]).values
        counts = np.maximum(counts, np.bincount(codes[codes >= 0], minlength=n_labels)[:n_labels])
    return counts


def _class_counts(model: KernelModel, train: Examples | None, confusion: Confusion) -> Counter[Any]:
    evaluated: Counter[Any] = Counter()
    for (actual, _), count in confusion.items():
        evaluated[actual] += count
    if train is not None:
        return evaluated | Counter(train.y.ravel().tolist())
    parts = parts_of(model_of(model))
    if len(parts) > 1 or parts[0].calibration is None:
        return evaluated
    _, targets = parts[0].calibration.read()
    return evaluated | Counter(best_class(model.classes_, targets + model.intercept_).tolist())


@dataclass(frozen=True)
class Names:
    """Every level, class and feature in a report gets its name from here."""

    levels: dict[str, list[str]]  # of each column of categories, by code
    hidden_features: dict[str, str]
    hidden_classes: dict[Any, str]

    @classmethod
    def of(
        cls, model: KernelModel, train: Examples | None, test: Examples, confusion: Confusion | None
    ) -> Names:
        names = cls({}, {}, {})
        if (encoding := model_of(model).features.encoding) is not None:
            features = encoding.feature_names
            samples = [test] if train is None else [train, test]
            for column, span in zip(encoding.features, encoding.spans, strict=True):
                if column.kind == "category":
                    counts = _level_counts(model, column, span, samples)
                    names._add_levels(column, counts, features[span])
        if confusion is not None:
            names._add_classes(model.classes_.tolist(), _class_counts(model, train, confusion))
        return names

    def _add_levels(self, column: Column, counts: np.ndarray, features: Sequence[str]) -> None:
        self.levels[column.name] = list(column.categories)
        for code, label in enumerate(column.categories):
            if _may_be_named(label, counts[code]):
                continue
            self.levels[column.name][code] = UNNAMED
            if not column.is_coded:
                self.hidden_features[features[code]] = f"{column.name}={UNNAMED}"

    def _add_classes(self, known: list[Any], counts: Counter[Any]) -> None:
        for number, label in enumerate(dict.fromkeys([*known, *counts]), 1):
            if not _may_be_named(label, counts[label]):
                self.hidden_classes[label] = f"(class {number})"

    def of_feature(self, name: str) -> str:
        return self.hidden_features.get(name, name)

    def of_class(self, label: Any) -> str:
        return self.hidden_classes.get(label, str(label))
