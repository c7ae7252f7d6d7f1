"""What can be wrong with a row, and such a fault as a problem to raise."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from krr_dask.data.names import shown
from krr_dask.features.columns import Column
from krr_dask.features.kinds import KINDS, kind_of
from krr_dask.features.parse.values import EITHER_MARK, EITHER_ORDER
from krr_dask.features.problems import DataProblem, Remark, Remedy

MISSING = "missing"
MALFORMED = "malformed row"
TOTALS = "a row of totals"
WEIGHTLESS = "a weight of 0"
NO_WEIGHT = "not a weight of 0 or more"
UNSEEN = KINDS["category"].mismatch
UNSEEN_LIMIT = "a limit, of a kind that the training rows do not have"
DOUBTS = {
    EITHER_MARK: Remark(
        "may have a decimal mark or a thousands separator.", (Remedy.NAME_DECIMAL_MARK,)
    ),
    EITHER_ORDER: Remark(
        "is among dates that do not settle the order of day and month.", (Remedy.NAME_DATE_ORDER,)
    ),
}


@dataclass
class RawBatch:
    """Consecutive rows, with their values as their source holds them."""

    count: int
    columns: Mapping[str, pa.Array]  # a malformed row is null in every one
    source: str
    row_number: Callable[[int], int]  # from an index into these rows to the number that users see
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

    def problem(self) -> DataProblem:
        """Of the first of the rows."""
        index = int(self.found[0])
        source = self.rows.source
        row = self.rows.row_number(index)
        if self.column is None:
            return DataProblem(f"the row is malformed: {self.rows.malformed[index]}.", source, row)
        (value,) = self.texts(1)
        cause = self._cause(self.column, value)
        return DataProblem(cause.text, source, row, self.column.name, value, cause.remedies)

    def _cause(self, column: Column, value: str) -> Remark:
        if doubt := DOUBTS.get(self.reason):
            return Remark(f"{shown(value)} {doubt.text}", doubt.remedies)
        if self.reason == MISSING and value:
            return Remark(f"{shown(value)} is a missing value.")
        if self.reason in (MISSING, NO_WEIGHT) and not value:
            return Remark("the value is missing.")
        mismatch = f"{shown(value)} is {self.reason}."
        if hint := kind_of(column).hint(column, value):
            return Remark(f"{mismatch} {hint.text}", hint.remedies)
        return Remark(mismatch)
