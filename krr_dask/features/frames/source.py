"""Arrow columns in memory, as a source of rows for the encoder."""

from __future__ import annotations

import logging
import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.features.convert import Batch, Request, convert
from krr_dask.features.faults import RawBatch
from krr_dask.features.missing import MISSING_WORDS
from krr_dask.features.parse.numbers import decimal_votes
from krr_dask.features.parse.timestamps import WrittenTimes
from krr_dask.features.reading import Reading
from krr_dask.features.refusal import numbered

logger = logging.getLogger("krr_dask")

BATCH_ROWS = 2**18
TELLING_VALUES = 2**14  # of a column, in which its decimal mark and its order of dates are sought


def without_flags(text: str) -> str:
    """Without the sentences that advise a command's flags."""
    return " ".join(s for s in re.split(r"(?<=\.) (?=[A-Z-])", text) if not re.search(r"--\w", s))


def refuse(problems: Mapping[str, str], advice: str) -> None:
    if problems:
        raise ValueError(" ".join([*numbered(list(problems.values())), advice]))


class FrameSource:
    """Its rows are numbered from `start`. What it notes goes to the log at `level`.

    `problems` gains a sentence for each column that holds a value of the wrong kind.
    """

    is_batch = True

    def __init__(
        self,
        columns: Mapping[str, pa.Array],
        name: str,
        start: int = 0,
        level: int = logging.INFO,
        reading: Reading | None = None,
    ) -> None:
        self._reading = reading or Reading()
        self.missing = MISSING_WORDS if self._reading.missing is None else self._reading.missing
        self.categorical = {k for k, v in columns.items() if pa.types.is_dictionary(v.type)}
        self.columns = {
            key: values.dictionary_decode() if key in self.categorical else values
            for key, values in columns.items()
        }
        self.n_rows = len(next(iter(columns.values()), ()))
        self.problems: dict[str, str] = {}
        self._name, self._start, self._level, self._noted = name, start, level, set[Hashable]()

    def __str__(self) -> str:
        return self._name

    def find(self, *names: str) -> str | None:
        return next((name for name in names if name in self.columns), None)

    def type_of(self, name: str) -> pa.DataType:
        return self.columns[name].type

    def _first_texts(self, name: str) -> pa.Array:
        return pc.unique(self.columns[name].cast(pa.string()).drop_null())[:TELLING_VALUES]

    def decimal(self, name: str) -> str | None:
        votes = decimal_votes(self._first_texts(name))
        return None if votes["."] == votes[","] else max(votes, key=votes.__getitem__)

    def orders(self, name: str) -> set[bool]:
        if self._reading.day_first is not None:
            return {self._reading.day_first}
        return WrittenTimes(self._first_texts(name)).orders_shown()

    def day_first(self, name: str) -> bool | None:
        return next(iter(orders)) if len(orders := self.orders(name)) == 1 else None

    def note(self, text: str, subject: Hashable = None) -> None:
        if (subject or text) not in self._noted and (told := without_flags(text)):
            self._noted.add(subject or text)
            logger.log(self._level, "%s: %s", self, told)

    def convert(self, request: Request) -> Iterator[Batch]:
        for first in range(0, self.n_rows, BATCH_ROWS):
            rows = slice(first, first + BATCH_ROWS)
            names = [*request.verbatim, *(column.name for column in request.columns)]
            columns = {name: self.columns[name][rows] for name in names}

            def place(index: int, first: int = first) -> str:
                return f"{self}, row {self._start + first + index}"

            raw = RawBatch(min(BATCH_ROWS, self.n_rows - first), columns, place)
            batch = convert(raw, replace(request, audit=True), self)
            for fault in batch.faults:
                assert fault.column is not None
                self.problems.setdefault(fault.column.name, without_flags(fault.describe()))
            if not self.problems:
                yield batch
