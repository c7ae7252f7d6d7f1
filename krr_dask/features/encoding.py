"""The recipe that turns a table's columns into features and a target."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, repeat
from typing import Any

import numpy as np
import pyarrow as pa

from krr_dask.features.columns import Column
from krr_dask.features.convert import ColumnSource, ParsedBatch, ReadRequest
from krr_dask.features.gaps import with_telling_fill
from krr_dask.features.kinds import KINDS, kind_of
from krr_dask.features.kinds.base import Parsed
from krr_dask.features.placeholders import Bounds
from krr_dask.features.problems import DataError, DataProblem
from krr_dask.features.reading import Reading

ENCODING_VERSION = 5
# One-hot columns make X far larger than the text that it came from.
BATCH_CELLS = 2**20


@dataclass
class EncodedBatch:
    """Consecutive input rows. `valid` and `ids` cover all, and the other arrays the valid ones."""

    X: np.ndarray
    y: np.ndarray | None
    valid: np.ndarray
    ids: dict[str, pa.Array]
    # Invalid rows by reason. Only the sum over all batches is meaningful.
    invalid: Counter[str]
    gaps: dict[str, np.ndarray] = field(default_factory=dict)  # among the valid rows, by column
    weights: np.ndarray | None = None


@dataclass(frozen=True)
class Encoding:
    """Which columns make X and y, and how, with the reading choices made for the training set."""

    features: tuple[Column, ...]
    target: Column | None = None
    reading: Reading = Reading()  # noqa: RUF009 (it is frozen)
    # Whether later values must be of the recorded form, or are read in whatever form they show.
    is_pinned: bool = False
    weight: Column | None = None  # of the rows. It is read only with the target.

    @classmethod
    def of_numbers(cls, names: Iterable[str], bounds: Bounds | None = None) -> Encoding:
        """For a model that was not trained on tables: each feature is the column of its name."""
        pairs = chain(zip(*bounds.to_plain(), strict=True) if bounds else (), repeat(()))
        return cls(tuple(Column(str(name), "number", bounds=next(pairs)) for name in names))

    @cached_property
    def feature_names(self) -> list[str]:
        return [name for column in self.features for name in _names_of(column)]

    @property
    def column_names(self) -> list[str]:
        """The raw columns that the features come from."""
        return [column.name for column in self.features]

    @property
    def classes(self) -> list[bool] | list[str] | None:
        """The labels that y's codes stand for; None if the target is a number."""
        return None if self.target is None else kind_of(self.target).classes(self.target)

    @cached_property
    def spans(self) -> list[slice]:
        """Where each column's features are among all."""
        ends = np.cumsum([len(_names_of(column)) for column in self.features]).tolist()
        return list(map(slice, [0, *ends], ends))

    def owners_among(self, names: Sequence[str]) -> np.ndarray:
        """For each feature, the place of its column among these."""
        place = {name: k for k, name in enumerate(names)}
        widths = [span.stop - span.start for span in self.spans]
        return np.repeat([place[name] for name in self.column_names], widths)

    @property
    def has_codes(self) -> bool:
        return any(column.is_coded for column in self.features)

    @cached_property
    def written_columns(self) -> tuple[Column, ...]:
        """Its `features`, with the very numbers that their gaps get."""
        return tuple(map(with_telling_fill, self.features)) if self.is_pinned else self.features

    def following(self, earlier: Encoding) -> Encoding:
        """So that a warm start finds the earlier rows again."""
        known = {column.name: column for column in earlier.features}
        features = (column.following(known.get(column.name, column)) for column in self.features)
        return replace(self, features=tuple(features))

    def keeping_unseen(self, keep: bool = True) -> Encoding:
        features = (
            replace(
                column,
                keeps_unseen=keep and column.kind == "category",
                refuses_unseen=not keep and column.is_coded,
            )
            for column in self.features
        )
        return replace(self, features=tuple(features))

    def refusing_missing(self) -> Encoding:
        """The same features, but a gap in any column makes its row invalid."""
        features = (replace(column, fill=None) for column in self.features)
        target = self.target and replace(self.target, fill=None)
        return replace(self, features=tuple(features), target=target)

    def with_rules(
        self, keep_missing: bool | None, keep_unseen: bool | None, means: Callable[[], np.ndarray]
    ) -> Encoding:
        """With gaps and unseen levels allowed or refused. None keeps its own rule."""
        encoding = self if keep_unseen is None else self.keeping_unseen(keep_unseen)
        if keep_missing is None:
            return encoding
        return encoding.keeping_missing(means) if keep_missing else encoding.refusing_missing()

    def without_hints(self) -> Encoding:
        """Without what it records only to check later rows, which changes no value."""
        features = (
            replace(c, zoned=None, day_first=None, decimal=None, bounds=()) for c in self.features
        )
        if self.is_pinned:  # a zone may have several names, and the features show its effect
            features = (replace(column, time_zone=None) for column in features)
        target = self.target and replace(self.target, decimal=None, bounds=())
        weight = self.weight and replace(self.weight, decimal=None)
        return replace(
            self, features=tuple(features), target=target, weight=weight, is_pinned=False
        )

    def keeping_missing(self, means: Callable[[], np.ndarray]) -> Encoding:
        """The same features, with gaps allowed. `means` gives each one's training mean."""
        if all(column.fill is not None for column in self.features):
            return self
        values = means().tolist()
        features = (
            replace(column, fill=tuple(values[span][: len(kind_of(column).measure_names(column))]))
            for column, span in zip(self.features, self.spans, strict=True)
        )
        target = self.target and replace(self.target, fill=())
        return replace(self, features=tuple(features), target=target)

    def to_dict(self) -> dict[str, Any]:
        content = {
            "version": ENCODING_VERSION,
            "features": [column.to_dict() for column in self.features],
            "target": self.target.to_dict() if self.target else None,
            "is_pinned": self.is_pinned,
        }
        if reading := self.reading.to_dict():
            content["reading"] = reading
        if self.weight:
            content["weight"] = self.weight.to_dict()
        return content

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> Encoding:
        try:
            if content["version"] > ENCODING_VERSION:
                raise ValueError(
                    f"The stored encoding has version {content['version']}, and this krr-dask "
                    f"reads up to {ENCODING_VERSION}. Upgrade krr-dask."
                )
            target = _stored_column(content["target"]) if content["target"] else None
            reading = Reading.from_dict(content.get("reading", {}))
            features = tuple(map(_stored_column, content["features"]))
            weight = _stored_column(content["weight"]) if "weight" in content else None
            return cls(features, target, reading, content.get("is_pinned", False), weight)
        except (KeyError, TypeError) as error:
            raise ValueError(f"The stored encoding is damaged: {error!r}.") from None

    def request(self, *, with_target: bool = False, strict: bool = True) -> ReadRequest:
        request = ReadRequest(self.features, strict=strict, is_pinned=self.is_pinned)
        if not (with_target and self.target):
            return request
        columns = (*self.features, self.target)
        return replace(request, columns=columns, target=self.target.name, weight=self.weight)

    def encode(
        self,
        sources: Sequence[ColumnSource],
        *,
        with_target: bool = False,
        ids: Sequence[str] = (),
        strict: bool = True,
        exact: Collection[str] = (),
        batch_cells: int = BATCH_CELLS,
    ) -> Iterator[EncodedBatch]:
        """Every row of `sources`, in order, with the columns matched by name.

        An invalid row raises `InvalidRows` if `strict`, and is otherwise marked in `valid`.
        """
        request = self.request(with_target=with_target, strict=strict)
        request = replace(request, verbatim=ids, exact=exact)
        # `convert` checks a header at once, so the last source's fault shows before any long work.
        readers = [source.convert(request) for source in sources]
        for source in sources:
            _refuse_shared_columns(source, [column.name for column in request.converted])
        as_text = {name for name in ids if len({source.type_of(name) for source in sources}) > 1}
        target = self.target if with_target else None
        step = max(1, batch_cells // len(self.feature_names))
        return (
            self._encoded(batch, slice(start, start + step), target, as_text)
            for reader in readers
            for batch in reader
            for start in range(0, len(batch.valid), step)
        )

    def _encoded(
        self, batch: ParsedBatch, rows: slice, target: Column | None, as_text: set[str]
    ) -> EncodedBatch:
        valid = batch.valid[rows]
        keep = slice(None) if valid.all() else valid
        values = {name: column[rows][keep] for name, column in batch.values.items()}
        gaps = {name: column[rows][keep] for name, column in batch.gaps.items()}
        # Filled one feature at a time, which is several times faster in this layout.
        features = np.zeros((len(self.feature_names), int(valid.sum())))
        for column, span in zip(self.written_columns, self.spans, strict=True):
            sides = batch.limits.get(column.name, {})
            limits = {side: found[rows][keep] for side, found in sides.items()}
            parsed = Parsed(values[column.name], gaps.get(column.name), limits)
            kind_of(column).write(column, parsed, features[span])
        y = None
        if target is not None:
            y = values[target.name].astype(np.float64 if self.classes is None else np.int32)
        ids = {
            name: column[rows].cast(pa.string()) if name in as_text else column[rows]
            for name, column in batch.verbatim.items()
        }
        invalid = batch.invalid if rows.start == 0 else Counter()
        weights = None if batch.weights is None else batch.weights[rows][keep]
        return EncodedBatch(features.T, y, valid, ids, invalid, gaps, weights)


def _names_of(column: Column) -> list[str]:
    return kind_of(column).feature_names(column)


def _stored_column(content: Mapping[str, Any]) -> Column:
    if content["kind"] not in KINDS.keys() - {"text"}:
        raise ValueError(f"The stored encoding has an unknown kind, {content['kind']!r}.")
    return Column.from_dict(content)


def _refuse_shared_columns(source: ColumnSource, names: Iterable[str]) -> None:
    """With columns x and X in the encoding, a source that has only x must not supply both."""
    used: dict[str | None, str] = {}
    for name in names:
        if (other := used.setdefault(source.find(name), name)) != name:
            cause = f"{source} has only one column for both {other!r} and {name!r}."
            raise DataError([DataProblem(cause)])
