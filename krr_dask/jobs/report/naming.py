"""What a report may call levels and classes. One that few rows have may be a person's."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from krr_dask.data.labels import best_class
from krr_dask.estimators.base import KernelModel
from krr_dask.estimators.fitted import model_of
from krr_dask.features.columns import Column
from krr_dask.features.decoding import readings
from krr_dask.features.level_values import is_digest
from krr_dask.features.levels import MIN_NAMED_ROWS
from krr_dask.jobs.examples import Examples
from krr_dask.jobs.model_access import kept_targets

UNNAMED = "(unnamed)"


def _may_be_named(label: object, n_rows: float) -> bool:
    """An email address is one person's, however many rows have it."""
    return n_rows >= MIN_NAMED_ROWS and "@" not in str(label) and not is_digest(str(label))


def _level_names(
    model: KernelModel, column: Column, span: slice, samples: Sequence[Examples]
) -> list[str]:
    """The samples may overlap, so their counts don't add up."""
    fitted = model_of(model)
    n_labels = len(column.categories)
    counts = np.zeros(n_labels)
    if fitted.features.means is not None and not column.is_coded:
        counts = np.rint(fitted.n_rows * np.array(fitted.features.means[span][:n_labels]))
    for sample in samples:
        codes = readings(column, sample.X[:, span]).values
        counts = np.maximum(counts, np.bincount(codes[codes >= 0], minlength=n_labels)[:n_labels])
    pairs = zip(column.categories, counts, strict=True)
    return [label if _may_be_named(label, count) else UNNAMED for label, count in pairs]


def _class_counts(
    model: KernelModel, train: Examples | None, evaluated: Counter[Any]
) -> Counter[Any]:
    if train is not None:
        return evaluated | Counter(train.y.ravel().tolist())
    scores = kept_targets(model)
    if scores is None:
        return evaluated
    return evaluated | Counter(best_class(model.classes_, scores).tolist())


def _hidden_classes(
    model: KernelModel, train: Examples | None, evaluated: Counter[Any]
) -> dict[Any, str]:
    counts = _class_counts(model, train, evaluated)
    labels = dict.fromkeys([*model.classes_.tolist(), *counts])
    return {
        label: f"(class {number})"
        for number, label in enumerate(labels, 1)
        if not _may_be_named(label, counts[label])
    }


@dataclass(frozen=True)
class ShownNames:
    """Every level, class and feature in a report gets its name from here."""

    levels: dict[str, list[str]]  # of each column of categories, by code
    hidden_features: dict[str, str]
    hidden_classes: dict[Any, str]

    @classmethod
    def of(
        cls,
        model: KernelModel,
        train: Examples | None,
        test: Examples,
        class_rows: Counter[Any] | None,
    ) -> ShownNames:
        """`class_rows` counts a classifier's evaluated rows."""
        levels: dict[str, list[str]] = {}
        hidden_features: dict[str, str] = {}
        if (encoding := model_of(model).features.encoding) is not None:
            features = encoding.feature_names
            samples = [test] if train is None else [train, test]
            for column, span in zip(encoding.features, encoding.spans, strict=True):
                if column.kind != "category":
                    continue
                levels[column.name] = _level_names(model, column, span, samples)
                if not column.is_coded:
                    pairs = zip(features[span], levels[column.name], strict=False)
                    hidden = [feature for feature, name in pairs if name == UNNAMED]
                    hidden_features |= dict.fromkeys(hidden, f"{column.name}={UNNAMED}")
        hidden_classes = {} if class_rows is None else _hidden_classes(model, train, class_rows)
        return cls(levels, hidden_features, hidden_classes)

    def of_feature(self, name: str) -> str:
        return self.hidden_features.get(name, name)

    def of_class(self, label: Any) -> str:
        return self.hidden_classes.get(label, str(label))
