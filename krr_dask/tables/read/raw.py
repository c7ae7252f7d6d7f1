"""What the readers of all file formats take and hand out."""

from __future__ import annotations

import logging
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from krr_dask.storage import Location

logger = logging.getLogger("krr_dask")


class TextSizes(NamedTuple):
    """How many bytes of a text file are taken at once."""

    head: int = 2**18  # in which the header is sought
    block: int = 2**21
    overrun: int = 2**19  # in which a block's last record must end: four of the longest fields


@dataclass(eq=False)
class InputFile:
    """One input file, as it was when it was listed."""

    location: Location
    size: int | None
    version: str | None
    # Columns that the file itself may lack, such as the keys of its folders.
    constants: dict[str, str | None] = field(default_factory=dict)
    # Those of them that are used only when they are named.
    on_request: set[str] = field(default_factory=set)
    # The rows that its Delta table has deleted.
    deleted: np.ndarray | None = None
    # Known once it has been opened.
    is_workbook: bool = False
    binary_columns: set[str] = field(default_factory=set)
    # A workbook's sheet, what that should hold, and the decimal mark that its numbers are to get.
    sheet: str | None = None
    expected: tuple[str, ...] = ()
    decimal: str | None = None
    sizes: TextSizes = field(default_factory=TextSizes)
    is_quiet: bool = False
    notes: list[str] = field(default_factory=list)
    # What has been noted of any file that was listed with this one.
    subjects: set[Hashable] = field(default_factory=set)

    def __str__(self) -> str:
        return str(self.location)

    def note(self, text: str, subject: Hashable = None) -> None:
        """Tell the user of a choice that was made for them; of a subject, once for all files."""
        note = f"{self}: {text}"
        if not self.is_quiet and (subject or note) not in self.subjects:
            self.subjects.add(subject or note)
            self.notes.append(note)
            logger.warning("%s", note)


class EmptyFile(ValueError):
    """A file has neither a header nor a row."""

    def __init__(self, source: InputFile) -> None:
        super().__init__(f"{source} is empty: it has no header.")


@dataclass
class RawRows:
    """Consecutive rows of one file, with their values as the file holds them."""

    count: int
    # By position in the header. A malformed row is null in every column.
    columns: dict[int, pa.Array]
    # From an index into these rows to the number that a user finds the row by.
    row_number: Callable[[int], int]
    malformed: dict[int, str] = field(default_factory=dict)
    ends_with_totals: bool = False


# Reading is sequential but parsing is not, so a block is parsed only when it is called.
# It is told which columns have a decimal point: those it may give as float64 in place of text.
PendingRows = Callable[[Collection[int]], RawRows]


class TableFile(Protocol):
    """A file of any format, as named columns. A column without a name is ""."""

    names: list[str]
    types: list[pa.DataType]
    # Whether 1.234 may well be a thousand, as in the locales that separate with semicolons.
    may_group_with_points: bool
    # The decimal mark, where the format fixes it.
    decimal: str | None

    def blocks(self, positions: Sequence[int]) -> Iterator[PendingRows]: ...
