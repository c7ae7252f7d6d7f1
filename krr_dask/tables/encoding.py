"""The recipe that turns a table's columns into features and a target."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from krr_dask.tables.parse.timestamps import CALENDAR_FEATURES, calendar_features
from krr_dask.tables.table import Batch, Kind, Table

ENCODING_VERSION = 1
# One-hot columns make X far larger than the text that it came from.
BATCH_CELLS = 2**20


@dataclass(frozen=True)
class Column:
    """A raw column in use. Its kind is "number", "boolean", "timestamp" or "category"."""

    name: str
    kind: str
    categories: tuple[str, ...] = ()

    @property
    def feature_names(self) -> list[str]:
        if self.kind == "timestamp":
            return [f"{self.name}.{part}" for part in CALENDAR_FEATURES]
        if self.kind == "category":
            return [f"{self.name}={category}" for category in self.categories]
        return [self.name]

    def to_dict(self) -> dict[str, Any]:
        categories = {"categories": list(self.categories)} if self.kind == "category" else {}
        return {"name": self.name, "kind": self.kind, **categories}

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> Column:
        if content["kind"] not in ("number", "boolean", "timestamp", "category"):
            raise ValueError(f"The stored encoding has an unknown kind, {content['kind']!r}.")
        return cls(content["name"], content["kind"], tuple(content.get("categories", ())))


@dataclass
class EncodedBatch:
    """Consecutive input rows. `X` and `y` hold the valid ones; `valid` and `ids` cover all."""

    X: np.ndarray
    y: np.ndarray | None
    valid: np.ndarray
    ids: dict[str, pa.Array]
    # Invalid rows by reason. Only the sum over all batches is meaningful.
    invalid: Counter[str]


@dataclass(frozen=True)
class Encoding:
    """Which columns make X and y, and how. It holds nothing about any one file's dialect."""

    features: tuple[Column, ...]
    target: Column | None = None

    @classmethod
    def of_numbers(cls, names: Iterable[str]) -> Encoding:
        """For a model that was not trained on tables: each feature is the column of its name."""
        return cls(tuple(Column(str(name), "number") for name in names))

    @cached_property
    def feature_names(self) -> list[str]:
        return [name for column in self.features for name in column.feature_names]

    @property
    def column_names(self) -> list[str]:
        """The raw columns that the features come from."""
        return [column.name for column in self.features]

    @property
    def classes(self) -> list[bool] | list[str] | None:
        """The labels that y's codes stand for; None if the target is a number."""
        if self.target is None or self.target.kind == "number":
            return None
        return [False, True] if self.target.kind == "boolean" else list(self.target.categories)

    def to_dict(self) -> dict[str, Any]:
        return {
            "version": ENCODING_VERSION,
            "features": [column.to_dict() for column in self.features],
            "target": self.target.to_dict() if self.target else None,
        }

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> Encoding:
        try:
            if content["version"] > ENCODING_VERSION:
                raise ValueError(
                    f"The stored encoding has version {content['version']}, and this krr-dask "
                    f"reads up to {ENCODING_VERSION}. Upgrade krr-dask."
                )
            target = Column.from_dict(content["target"]) if content["target"] else None
            return cls(tuple(map(Column.from_dict, content["features"])), target)
        except (KeyError, TypeError) as error:
            raise ValueError(f"The stored encoding is damaged: {error!r}.") from None

    def encode(
        self,
        tables: Sequence[Table],
        *,
        with_target: bool = False,
        ids: Sequence[str] = (),
        strict: bool = True,
    ) -> Iterator[EncodedBatch]:
        """Every row of `tables`, in order, with the columns matched by name.

        A category that the encoding does not have makes its row invalid. An invalid row is a
        `ValueError` if `strict`, and is otherwise marked in `valid`.
        """
        target = self.target if with_target else None
        kinds: dict[str, Kind] = {
            column.name: column.categories if column.kind == "category" else column.kind
            for column in (*self.features, *([target] if target else []))
        }
        # `read` checks a header at once, so the last file's fault shows before any long work.
        readers = [table.read(kinds, strict=strict, verbatim=ids) for table in tables]
        for table in tables:
            _refuse_shared_columns(table, kinds)
        as_text = {name for name in ids if len({table.type_of(name) for table in tables}) > 1}
        return (
            part
            for reader in readers
            for batch in reader
            for part in self._expand(batch, target, as_text)
        )

    def _expand(
        self, batch: Batch, target: Column | None, as_text: set[str]
    ) -> Iterator[EncodedBatch]:
        step = max(1, BATCH_CELLS // len(self.feature_names))
        for start in range(0, len(batch.valid), step):
            rows = slice(start, start + step)
            valid = batch.valid[rows]
            keep = slice(None) if valid.all() else valid
            values = {name: column[rows][keep] for name, column in batch.values.items()}
            y = None
            if target is not None:
                y = values[target.name].astype(np.float64 if target.kind == "number" else np.int32)
            ids = {
                name: column[rows].cast(pa.string()) if name in as_text else column[rows]
                for name, column in batch.verbatim.items()
            }
            invalid = batch.invalid if start == 0 else Counter()
            yield EncodedBatch(self._matrix(values, int(valid.sum())), y, valid, ids, invalid)

    def _matrix(self, values: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        # Filled one feature at a time, which is several times faster in this layout.
        features = np.zeros((len(self.feature_names), count))
        start = 0
        for column in self.features:
            value = values[column.name]
            if column.kind == "category":
                features[start + value, np.arange(count)] = 1
                start += len(column.categories)
                continue
            for feature in calendar_features(value) if column.kind == "timestamp" else [value]:
                features[start] = feature
                start += 1
        return features.T


def _refuse_shared_columns(table: Table, names: Iterable[str]) -> None:
    """With columns x and X in the encoding, a file that has only x must not supply both."""
    used: dict[str | None, str] = {}
    for name in names:
        if (other := used.setdefault(table.find(name), name)) != name:
            raise ValueError(f"{table} has only one column for both {other!r} and {name!r}.")
