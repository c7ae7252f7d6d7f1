"""What can be wrong with a row, and how one such fault is told."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from krr_dask.data.names import shown
from krr_dask.features.columns import Column
from krr_dask.features.kinds import KINDS, kind_of
from krr_dask.features.parse.values import EITHER_MARK, EITHER_ORDER

MISSING = "missing"
MALFORMED = "malformed row"
TOTALS = "a row of totals"
UNSEEN = KINDS["category"].mismatch
UNSEEN_LIMIT = "a limit, of a kind that the training rows do not have"
DOUBTS = {
    EITHER_MARK: "may have a decimal mark or a thousands separator. "
    "Name the decimal mark with --decimal . or --decimal ,",
    EITHER_ORDER: "is in a file whose dates do not settle the order of day and month. "
    "Say which with --day-first or --month-first.",
}


class InvalidRow(ValueError):
    """A table has a fault that a flag may settle."""


class UnseenCategory(InvalidRow):
    """A row holds a category, or a kind of limit, that is not among those allowed."""


@dataclass
class RawBatch:
    """Consecutive rows, with their values as their source holds them."""

    count: int
    columns: Mapping[str, pa.Array]  # a malformed row is null in every one
    place: Callable[[int], str]  # from an index into these rows to words that a user finds it by
    malformed: Mapping[int, str] = field(default_factory=dict)
    ends_with_totals: bool = False


@dataclass
class Fault:
    """The rows of one batch that have the same thing wrong, in one column or as a whole."""

    rows: RawBatch
    column: Column | None
    reason: str
    found: np.ndarray
    values: pa.Array | None = None
    # Such a row is left out without an error.
    is_excused: bool = False

    @property
    def label(self) -> str:
        return f"{self.column.name}: {self.reason}" if self.column else self.reason

    @property
    def hides_others(self) -> bool:
        """Whether it does not matter what else is wrong with these rows."""
        return self.is_excused or self.column is None

    def within(self, found: np.ndarray) -> Fault:
        return replace(self, found=found)

    def texts(self, limit: int) -> list[str]:
        """The first different values."""
        if self.values is None:
            return []
        texts = self.values.take(self.found).cast(pa.string()).fill_null("").unique()[:limit]
        return [text.strip() for text in texts.to_pylist()]

    def describe(self) -> str:
        """The first of the rows: where it is, and what is wrong."""
        index = int(self.found[0])
        place = self.rows.place(index)
        if self.column is None:
            return f"{place}: the row is malformed: {self.rows.malformed[index]}."
        return f"{place}, column {self.column.name!r}: {self._cause(self.column)}"

    def _cause(self, column: Column) -> str:
        (text,) = self.texts(1)
        if self.reason in DOUBTS:
            return f"{shown(text)} {DOUBTS[self.reason]}"
        if self.reason == MISSING:
            return f"{shown(text)} is a missing value." if text else "the value is missing."
        hint = kind_of(column).hint(column, text)
        return f"{shown(text)} is {self.reason}. {hint}".strip()
