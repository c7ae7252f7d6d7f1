"""One CSV or Parquet file as batches of typed, checked columns."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pandas import Categorical

from krr_dask.tables.failures import explaining
from krr_dask.tables.names import listed, name_key, shown, suggestion, tidy
from krr_dask.tables.options import MISSING_WORDS, ReadOptions
from krr_dask.tables.parallel import map_ahead
from krr_dask.tables.parse.conventions import Conventions
from krr_dask.tables.parse.values import Ambiguous, to_booleans, to_labels, to_numbers, to_times
from krr_dask.tables.read.csv_file import CsvFile
from krr_dask.tables.read.files import InputFile, Sources, list_sources
from krr_dask.tables.read.parquet_file import ParquetFile
from krr_dask.tables.read.raw import PendingRows, RawRows, TableFile
from krr_dask.tables.read.streams import open_content

# "number", "timestamp", "boolean", "text", or the categories that are allowed.
Kind = str | tuple[str, ...]

_FAULTS: dict[Kind, str] = {
    "number": "not a number",
    "timestamp": "not a timestamp",
    "boolean": "not true or false",
}
DROP_HINT = "--drop-invalid skips such rows."
_MISSING = "missing"
_MALFORMED = "malformed row"
UNSEEN = "an unseen category"


class UnseenCategory(ValueError):
    """A row holds a category that is not among those allowed."""


@dataclass
class Batch:
    """Consecutive rows of a table. `valid` marks those with a proper value in every column.

    `values` holds float64 for numbers and booleans, datetime64[us] for timestamps, a `Categorical`
    for text, and indices for a tuple of categories. `verbatim` holds what the file does.
    `invalid` counts the other rows by the first thing wrong with each.
    """

    values: dict[str, np.ndarray | Categorical]
    valid: np.ndarray
    invalid: Counter[str]
    verbatim: dict[str, pa.Array]


class Table:
    """A file whose header has been read. It prints as its path, without credentials."""

    def __init__(self, source: InputFile, options: ReadOptions, expected: Collection[str]) -> None:
        self._source, self._options = source, options
        with explaining(f"read {source}"), open_content(source) as stream:
            is_parquet = stream.read(5) == b"PAR1\x15"
        is_parquet |= str(source).lower().endswith(".parquet")
        self._file: TableFile = (
            ParquetFile(source) if is_parquet else CsvFile(source, options, expected)
        )
        self._positions = defaultdict(list)
        for position, name in enumerate(self._file.names):
            if name:
                self._positions[name_key(name)].append(position)

    def __repr__(self) -> str:
        return str(self._source)

    @property
    def columns(self) -> list[str]:
        """The columns that have a name."""
        return [name for name in self._file.names if name]

    @property
    def notes(self) -> list[str]:
        """The guesses made so far in reading this file. They are logged as warnings too."""
        return self._source.notes

    def find(self, *names: str) -> str | None:
        """This file's spelling of the first of `names` that it has."""
        present = (name for name in names if name_key(name) in self._positions)
        return next((self._file.names[self._position(name)] for name in present), None)

    def type_of(self, name: str) -> pa.DataType:
        """The column's Arrow type in the file. It is an error if there is no such column."""
        return self._file.types[self._position(name)]

    def read(
        self, kinds: Mapping[str, Kind], *, strict: bool = True, verbatim: Sequence[str] = ()
    ) -> Iterator[Batch]:
        """Every row, in order and in bounded memory.

        Parameters
        ----------
        kinds : mapping
            By column: "number", "timestamp", "boolean", "text" or a tuple of categories.
        strict : bool
            Whether an invalid row is a `ValueError` that names it, or only marked.
        verbatim : sequence of str
            Columns to hand out unconverted and unchecked.
        """
        positions = {name: self._position(name) for name in (*kinds, *verbatim)}
        if not positions:
            raise ValueError(f"No column of {self} was asked for.")
        for name, kind in kinds.items():
            if isinstance(kind, str) and kind not in (*_FAULTS, "text"):
                raise ValueError(f"{kind!r} is not one of {listed([*_FAULTS, 'text'])}.")
            if pa.types.is_nested(stored := self.type_of(name)):
                raise ValueError(f"{self}, column {name!r}: {stored} is not one value per row.")
        numbers, times = (
            sorted({positions[name] for name in kinds if kinds[name] == wanted})
            for wanted in ("number", "timestamp")
        )
        conventions = Conventions(self._file, self._options, numbers, times)
        as_written = {positions[name] for name in verbatim}

        def convert(block: PendingRows) -> Batch:
            with explaining(f"read {self}"):
                rows = block(conventions.known_points() - as_written)
                batch = self._convert(rows, kinds, positions, conventions, strict)
            batch.verbatim = {name: rows.columns[positions[name]] for name in verbatim}
            return batch

        batches = map_ahead(convert, self._file.blocks(sorted(set(positions.values()))))
        return (batch for batch in batches if len(batch.valid))

    def _position(self, name: str) -> int:
        similar = self._positions.get(name_key(name), [])
        matches = [at for at in similar if self._file.names[at] == tidy(name)] or similar
        if len(matches) > 1:
            raise ValueError(f"{self} has {len(matches)} columns named {name!r}. Rename one.")
        if not matches:
            raise ValueError(
                f"{self} has no column {name!r}.{suggestion(name, self.columns)} "
                f"Its columns are {listed(self.columns)}."
            )
        return matches[0]

    def _convert(
        self,
        rows: RawRows,
        kinds: Mapping[str, Kind],
        positions: Mapping[str, int],
        conventions: Conventions,
        strict: bool,
    ) -> Batch:
        batch = Batch({}, np.ones(rows.count, bool), Counter(), {})
        faults: list[tuple[str, str, np.ndarray]] = []
        for name, kind in kinds.items():
            column = rows.columns[positions[name]]
            try:
                batch.values[name], good = self._values(column, kind, positions[name], conventions)
            except Ambiguous as doubt:
                raise ValueError(
                    f"{self}, row {rows.row_number(doubt.index)}, column {name!r}: "
                    f"{shown(column[doubt.index])} {doubt.remedy}"
                ) from None
            if not good.all():
                bad = np.flatnonzero(~good)
                missing = self._is_missing(column.take(bad))
                faults.append((name, _MISSING, bad[missing]))
                faults.append((name, _FAULTS.get(kind, UNSEEN), bad[~missing]))
        firsts: list[tuple[int, str, str]] = []
        if rows.malformed:
            batch.valid[list(rows.malformed)] = False
            batch.invalid[_MALFORMED] = len(rows.malformed)
            firsts.append((min(rows.malformed), "", _MALFORMED))
        # Last, because a category is often unseen only for being in a row with another fault.
        for name, fault, found in sorted(faults, key=lambda fault: fault[1] == UNSEEN):
            if len(new := found[batch.valid[found]]):
                batch.valid[new] = False
                batch.invalid[f"{name}: {fault}"] = len(new)
                firsts.append((int(new[0]), name, fault))
        if strict and firsts:
            index, name, fault = min(firsts)
            if fault == _MALFORMED:
                cause = f": the row is malformed: {rows.malformed[index]}."
            else:
                value = rows.columns[positions[name]][index]
                cause = f", column {name!r}: {_describe(value, kinds[name], fault)}"
            raise (UnseenCategory if fault == UNSEEN else ValueError)(
                f"{self}, row {rows.row_number(index)}{cause} {DROP_HINT}"
            )
        return batch

    def _values(
        self, column: pa.Array, kind: Kind, position: int, conventions: Conventions
    ) -> tuple[np.ndarray | Categorical, np.ndarray]:
        """The converted column, and which of its values are good."""
        if kind in _FAULTS:
            if kind == "number":
                values = to_numbers(column, partial(conventions.decimal, position))
            elif kind == "timestamp":
                values = to_times(column, partial(conventions.day_first, position))
            else:
                values = to_booleans(column)
            good = np.isfinite(values)
            # The usual words never convert, but one such as -999 does.
            if tuple(self._options.missing) != MISSING_WORDS:
                good &= ~self._is_missing(column)
            return values, good
        indices, labels = to_labels(column, self._options.missing)
        categories = sorted(set(filter(None, labels))) if kind == "text" else kind
        code_of: dict[str | None, int] = {label: code for code, label in enumerate(categories)}
        codes = np.array([code_of.get(label, -1) for label in labels], np.int32)[indices]
        if kind == "text":
            return Categorical.from_codes(codes, categories), codes >= 0
        return codes, codes >= 0

    def _is_missing(self, column: pa.Array) -> np.ndarray:
        text = pc.utf8_trim_whitespace(column.cast(pa.string())).fill_null("")
        words = pa.array(["", *self._options.missing])
        # So that -999 also stands for -999.0.
        whole = pc.replace_substring_regex(text, r"(\d)[.,]0+$", r"\1")
        return pc.or_(pc.is_in(text, words), pc.is_in(whole, words)).to_numpy(zero_copy_only=False)


def _describe(value: pa.Scalar, kind: Kind, fault: str) -> str:
    if not value.is_valid or not str(value).strip():
        return "the value is missing."
    hint = ""
    if fault == _MISSING:
        fault = "a missing value"
        hint = "" if kind in _FAULTS else " If it is a category, leave it out of --missing."
    elif isinstance(kind, tuple):
        hint = f" The encoding has {listed(kind, 6)}."
    elif kind == "number":
        hint = " See --decimal for the decimal mark, and --categorical for a column of codes."
    return f"{shown(value)} is {fault}.{hint}"


def open_tables(
    sources: Sources, options: ReadOptions | None = None, *, expected: Collection[str] = ()
) -> list[Table]:
    """Read the header of every file that the paths, folders, globs or URLs stand for.

    `expected` holds names that a header may have. They tell it from a title above it.
    """
    options = options or ReadOptions()
    files = list_sources(sources, options.storage_options)
    return [Table(file, options, expected) for file in files]
