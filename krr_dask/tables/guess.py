"""Trying the encoding of a table's first rows on all of them, which saves a pass if it holds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from krr_dask.features.columns import Column
from krr_dask.features.encoding import EncodedBatch, Encoding
from krr_dask.features.faults import MISSING, UNSEEN, UNSEEN_LIMIT
from krr_dask.features.placeholders import PlaceholderTally


class WrongGuess(Exception):
    """A later row needs a feature, or has a placeholder, that the first rows do not show."""


class Guess:
    """An encoding from first rows that have no gaps. It takes the others' means as they pass."""

    def __init__(self, encoding: Encoding) -> None:
        self._encoding = encoding
        self._fills_gaps = all(column.fill is not None for column in encoding.features)
        self._sums = np.zeros(len(encoding.feature_names))
        self._rows = 0
        columns = encoding.request(with_target=True).columns
        self._numbers = {c.name: PlaceholderTally() for c in columns if c.kind == "number"}
        self._places = {
            column.name: span.start
            for column, span in zip(encoding.features, encoding.spans, strict=True)
        }

    @property
    def on_trial(self) -> Encoding:
        """A gap or a new level would need a feature, so each makes its row invalid."""
        strict = self._encoding.refusing_missing().keeping_unseen(False)
        return replace(strict, target=self._encoding.target)

    def check(self, batch: EncodedBatch) -> None:
        """Raise `WrongGuess` if the batch has a row that a survey would have read otherwise."""
        if any(map(self._is_for_lack_of_a_feature, batch.invalid)):
            raise WrongGuess
        for name, numbers in self._numbers.items():
            is_target = name not in self._places
            numbers.add(np.asarray(batch.y) if is_target else batch.X[:, self._places[name]])
            if numbers.placeholders():
                raise WrongGuess
        self._sums += batch.X.sum(axis=0)
        self._rows += len(batch.X)

    def _is_for_lack_of_a_feature(self, reason: str) -> bool:
        name, _, fault = reason.rpartition(": ")
        if fault == MISSING:
            return self._fills_gaps and name in self._encoding.column_names
        return fault in (UNSEEN, UNSEEN_LIMIT)

    def _bounded(self, column: Column) -> Column:
        return column.bounded_by(self._numbers.get(column.name))

    def completed(self) -> Encoding:
        """With the bounds of the rows so far, and their means as its fill values."""
        features = tuple(map(self._bounded, self._encoding.features))
        target = self._encoding.target and self._bounded(self._encoding.target)
        encoding = replace(self._encoding, features=features, target=target)
        if not (self._fills_gaps and self._rows):
            return encoding
        return encoding.refusing_missing().keeping_missing(lambda: self._sums / self._rows)
