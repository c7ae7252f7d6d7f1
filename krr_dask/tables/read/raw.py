"""What the readers of all file formats hand out."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import pyarrow as pa


@dataclass
class RawRows:
    """Consecutive rows of one file, with their values as the file holds them."""

    count: int
    # By position in the header. A malformed row is null in every column.
    columns: dict[int, pa.Array]
    # From an index into these rows to the number that a user finds the row by.
    row_number: Callable[[int], int]
    malformed: dict[int, str] = field(default_factory=dict)


# Reading is sequential but parsing is not, so a block is parsed only when it is called.
# It is told which columns have a decimal point: those it may give as float64 in place of text.
PendingRows = Callable[[Collection[int]], RawRows]


class TableFile(Protocol):
    """A file of any format, as named columns. A column without a name is ""."""

    names: list[str]
    types: list[pa.DataType]
    # Whether 1.234 may well be a thousand, as in the locales that separate with semicolons.
    may_group_with_points: bool

    def blocks(self, positions: Sequence[int]) -> Iterator[PendingRows]: ...
