"""Arrow columns in memory, as a source of rows for the encoder."""

from __future__ import annotations

import logging
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from krr_dask.features.convert import ParsedBatch, ReadRequest, convert
from krr_dask.features.faults import RawBatch
from krr_dask.features.missing import MISSING_WORDS
from krr_dask.features.parse.numbers import decimal_votes
from krr_dask.features.parse.timestamps import WrittenTimes
from krr_dask.features.problems import DataError, DataProblem, Remark, Remedy, numbered
from krr_dask.features.reading import Reading

logger = logging.getLogger("krr_dask")

BATCH_ROWS = 2**18
TELLING_VALUES = 2**14  # of a column, in which its decimal mark and its order of dates are sought
ADVICE = {
    Remedy.NAME_DATE_ORDER: "Convert the column to dates first, in the order that is meant.",
    Remedy.NAME_DECIMAL_MARK: "Convert the column to numbers first.",
}


def _worded(problem: DataProblem) -> str:
    advice = (ADVICE[remedy] for remedy in problem.remedies if remedy in ADVICE)
    return " ".join([str(problem), *advice])


def refuse(problems: Iterable[DataProblem], advice: str) -> None:
    """If there are any, in the words of a Python call."""
    if problems := list(problems):
        raise DataError(problems, f"{numbered(list(map(_worded, problems)))} {advice}")


class FrameSource:
    """Its rows are numbered from `start`. What it notes goes to the log at `level`.

    `problems` gains one for each column that holds a value of the wrong kind.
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
        self.problems: dict[str, DataProblem] = {}
        self._name = name
        self._start = start
        self._level = level
        self._noted: set[Hashable] = set()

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

    def note(self, remark: Remark, subject: Hashable = None) -> None:
        if (subject := subject or remark.text) not in self._noted:
            self._noted.add(subject)
            logger.log(self._level, "%s: %s", self, remark.text)

    def convert(self, request: ReadRequest) -> Iterator[ParsedBatch]:
        names = [*request.verbatim, *(column.name for column in request.columns)]
        for start in range(0, self.n_rows, BATCH_ROWS):
            stop = min(start + BATCH_ROWS, self.n_rows)
            columns = {name: self.columns[name][start:stop] for name in names}
            numbers = range(self._start + start, self._start + stop)
            raw = RawBatch(stop - start, columns, self._name, numbers.__getitem__)
            batch = convert(raw, replace(request, audit=True), self)
            for fault in batch.faults:
                assert fault.column is not None
                self.problems.setdefault(fault.column.name, fault.problem())
            if not self.problems:
                yield batch
