"""A file's decimal mark and order of day and month, from the values that allow one reading."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping, Sequence

import pyarrow as pa

from krr_dask.features.parse.numbers import decimal_votes, marks_in
from krr_dask.features.parse.timestamps import WrittenTimes
from krr_dask.features.parse.values import is_text
from krr_dask.tables.options import ReadOptions
from krr_dask.tables.read.raw import TableFile


class Conventions:
    """How one file writes numbers and dates, sought on first use. None where it does not tell."""

    def __init__(
        self,
        file: TableFile,
        options: ReadOptions,
        numbers: Sequence[int],
        times: Sequence[int],
        trained_marks: Mapping[int, str | None] | None = None,
    ) -> None:
        self._file = file
        self._options = options
        self._trained_marks = trained_marks or {}
        self._numbers = [position for position in numbers if is_text(file.types[position])]
        self._times = [position for position in times if is_text(file.types[position])]
        self._marks: dict[int, str | None] | None = None
        self._orders: dict[int, set[bool]] = {}
        self._given_mark = file.decimal or options.decimal
        self._lock = threading.Lock()

    def decimal(self, position: int) -> str | None:
        if self._given_mark is not None:
            return self._given_mark
        with self._lock:
            if self._marks is None:
                self._marks = self._find_marks()
            return self._marks.get(position)

    def known_points(self) -> set[int]:
        """The columns found so far to have a decimal point. It starts no search."""
        if self._given_mark == ".":
            return set(self._numbers)
        return {position for position, mark in (self._marks or {}).items() if mark == "."}

    def orders(self, position: int) -> set[bool]:
        """The values of `day_first` that were given, or else that some date proves."""
        if self._options.day_first is not None:
            return {self._options.day_first}
        with self._lock:
            if position not in self._orders:
                others = [at for at in self._times if at != position]
                self._orders[position] = self._find_orders([position]) or self._find_orders(others)
            return self._orders[position]

    def _scan(self, positions: Sequence[int]) -> Iterator[dict[int, pa.Array]]:
        for block in self._file.blocks(positions) if positions else ():
            yield {key: column.cast(pa.string()) for key, column in block(()).columns.items()}

    def _find_marks(self) -> dict[int, str | None]:
        for columns in self._scan(self._numbers):
            shown = {}
            for position, text in columns.items():
                votes = decimal_votes(text)
                if votes["."] != votes[","]:
                    shown[position] = max(votes, key=votes.__getitem__)
            if shown:
                return {at: shown.get(at) or self._mark_of_peers(at, shown) for at in columns}
            seen = set().union(*map(marks_in, columns.values()))
            if seen == {"."} and not self._file.may_group_with_points:
                return dict.fromkeys(columns, ".")
        return {}

    def _mark_of_peers(self, position: int, shown: Mapping[int, str]) -> str | None:
        """The mark on which the columns agree that had this one's mark in training."""
        trained = self._trained_marks.get(position)
        marks = {
            mark for at, mark in shown.items() if trained in (None, self._trained_marks.get(at))
        }
        return marks.pop() if len(marks) == 1 else None

    def _find_orders(self, positions: Sequence[int]) -> set[bool]:
        for columns in self._scan(positions):
            shown = [WrittenTimes(text).orders_shown() for text in columns.values()]
            if any(shown):
                return set().union(*shown)
        return set()
