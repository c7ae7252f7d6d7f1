"""One file as batches of typed, checked columns."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence

import pyarrow as pa

from krr_dask.data.names import listed, name_key, suggestion, tidy
from krr_dask.features.columns import Column
from krr_dask.features.convert import ParsedBatch, ReadRequest, convert
from krr_dask.features.encoding import Encoding
from krr_dask.features.faults import RawBatch
from krr_dask.features.kinds import kind_of
from krr_dask.features.parse.values import is_array
from krr_dask.features.problems import Remark
from krr_dask.features.reading import Reading
from krr_dask.tables.failures import explaining
from krr_dask.tables.flags import naming_flags, with_flags
from krr_dask.tables.options import ReadOptions, completed
from krr_dask.tables.parallel import map_ahead
from krr_dask.tables.read.conventions import Conventions
from krr_dask.tables.read.files import Sources, list_sources
from krr_dask.tables.read.formats import open_file
from krr_dask.tables.read.raw import EmptyFile, InputFile, PendingRows, TableFile
from krr_dask.tables.totals import without_totals

_KINDS = ("number", "timestamp", "time", "boolean", "text")


class _BlockConverter:
    """Hands one file's blocks to `features`, with its `Habits`. Several threads call it at once."""

    is_batch = False

    def __init__(
        self,
        source: InputFile,
        file: TableFile,
        options: ReadOptions,
        request: ReadRequest,
        positions: Mapping[str, int],
    ) -> None:
        self._source = source
        self._request = request
        self._positions = positions
        self.missing = tuple(options.missing)
        converted = request.converted
        numbers, times = (
            sorted({positions[column.name] for column in converted if column.kind == wanted})
            for wanted in ("number", "timestamp")
        )
        marks = {positions[column.name]: column.decimal for column in converted}
        self._conventions = Conventions(file, options, numbers, times, marks)
        labels = [c.name for c in converted if not kind_of(c).measure_names(c)]
        self._as_written = {positions[name] for name in (*request.verbatim, *labels)}

    def __call__(self, block: PendingRows) -> ParsedBatch:
        with explaining(f"read {self._source}"), naming_flags():
            rows = block(self._conventions.known_points() - self._as_written)
            columns = {name: rows.columns[position] for name, position in self._positions.items()}
            raw = RawBatch(
                rows.count,
                columns,
                str(self._source),
                rows.row_number,
                rows.malformed,
                rows.ends_with_totals,
            )
            return convert(raw, self._request, self)

    def decimal(self, name: str) -> str | None:
        return self._conventions.decimal(self._positions[name])

    def orders(self, name: str) -> set[bool]:
        return self._conventions.orders(self._positions[name])

    def note(self, remark: Remark, subject: Hashable = None) -> None:
        self._source.note(with_flags(*remark), subject)


class Table:
    """A file whose header has been read. It prints as its path, without credentials."""

    def __init__(
        self,
        source: InputFile,
        options: ReadOptions,
        expected: Collection[str],
        carried: Reading | None = None,
    ) -> None:
        carried = carried or Reading()
        self.source = source
        self.options = completed(options, carried)
        self._file = open_file(source, self.options, expected, carried)
        # One for all columns, since each search parses the file's first block.
        self._conventions = Conventions(self._file, self.options, range(len(self._file.names)), [])
        self._positions = defaultdict(list)
        for position, name in enumerate(self._file.names):
            if name:
                self._positions[name_key(name)].append(position)

    def __repr__(self) -> str:
        return str(self.source)

    @property
    def columns(self) -> list[str]:
        """The columns that have a name."""
        return [name for name in self._file.names if name and name not in self.source.on_request]

    @property
    def notes(self) -> list[str]:
        """The guesses made so far in reading this file. They are logged as warnings too."""
        return self.source.notes

    @property
    def missing(self) -> Sequence[str]:
        return self.options.missing

    def note(self, remark: Remark, subject: Hashable = None) -> None:
        self.source.note(with_flags(*remark), subject)

    def find(self, *names: str) -> str | None:
        """This file's spelling of the first of `names` that it has."""
        present = (name for name in names if name_key(name) in self._positions)
        return next((self._file.names[self._position(name)] for name in present), None)

    def type_of(self, name: str) -> pa.DataType:
        """The column's Arrow type in the file. It is an error if there is no such column."""
        return self._file.types[self._position(name)]

    def require(self, names: Iterable[str]) -> None:
        """Refuse the file if it lacks any of these columns, and name all that it lacks."""
        absent = [name for name in dict.fromkeys(names) if name_key(name) not in self._positions]
        if not absent:
            return
        hints = "".join(suggestion(name, self.columns) for name in absent[:3])
        message = f"{self} has no column {listed(absent)}.{hints}"
        message += f" Its columns are {listed(self.columns)}."
        if any(name.lstrip("-")[:1].isdigit() for name in self.columns):
            message += " If it has no header line, add --no-header."
        raise ValueError(message)

    def day_first(self, name: str) -> bool | None:
        """The order of day and month that this column's dates prove, unless it was given."""
        if self.options.day_first is not None:
            return None
        position = self._position(name)
        orders = Conventions(self._file, self.options, [], [position]).orders(position)
        return next(iter(orders)) if len(orders) == 1 else None

    def decimal(self, name: str) -> str | None:
        """The decimal mark that was given, or that the file's numbers show for this column."""
        return self._conventions.decimal(self._position(name))

    def read(
        self,
        kinds: Mapping[str, str | tuple[str, ...]],
        *,
        strict: bool = True,
        verbatim: Sequence[str] = (),
    ) -> Iterator[ParsedBatch]:
        """Every row, in order and in bounded memory.

        Parameters
        ----------
        kinds : mapping
            By column: "number", "timestamp", "time", "boolean", "text" or a tuple of categories.
        strict : bool
            Whether an invalid row is a `ValueError` that names it, or only marked.
        verbatim : sequence of str
            Columns to hand out unconverted and unchecked.
        """
        for kind in kinds.values():
            if isinstance(kind, str) and kind not in _KINDS:
                raise ValueError(f"{kind!r} is not one of {listed(_KINDS)}.")
        columns = [
            Column(name, kind) if isinstance(kind, str) else Column(name, "category", kind)
            for name, kind in kinds.items()
        ]
        return self.convert(ReadRequest(columns, strict=strict, verbatim=verbatim))

    def convert(self, request: ReadRequest) -> Iterator[ParsedBatch]:
        """Like `read`, with all that an encoding can say of a column."""
        names = [column.name for column in request.converted]
        names += request.verbatim
        if not names:
            raise ValueError(f"No column of {self} was asked for.")
        self.require(names)
        for column in request.converted:
            stored = self.type_of(column.name)
            if pa.types.is_nested(stored) and not (column.kind == "array" and is_array(stored)):
                raise ValueError(
                    f"{self}, column {column.name!r}: {stored} is not one value per row."
                )
        positions = {name: self._position(name) for name in names}
        converter = _BlockConverter(self.source, self._file, self.options, request, positions)
        batches = map_ahead(converter, self._file.blocks(sorted(set(positions.values()))))
        filled = (batch for batch in batches if len(batch.valid))
        numbers = [column.name for column in request.columns if column.kind == "number"]
        # Only rows with targets are learned from or scored.
        if request.target is None or request.audit or not numbers:
            return filled
        return without_totals(filled, numbers, self.source.note)

    def _position(self, name: str) -> int:
        self.require([name])
        similar = self._positions[name_key(name)]
        matches = [at for at in similar if self._file.names[at] == tidy(name)] or similar
        if len(matches) > 1:
            raise ValueError(f"{self} has {len(matches)} columns named {name!r}. Rename one.")
        return matches[0]


def open_files(
    files: Sequence[InputFile],
    options: ReadOptions,
    expected: Collection[str],
    carried: Reading | None = None,
) -> list[Table]:
    """A table for each file that is not empty. Spark and Dask write empty parts."""
    tables: list[Table] = []
    for file in files:
        try:
            known = [*expected, *(tables[0].columns if tables and expected else ())]
            tables.append(Table(file, options, known, carried))
        except EmptyFile:
            if not tables and file is files[-1]:
                raise
            file.note("it is empty, and was skipped.")
    return tables


def open_like(encoding: Encoding, files: Sequence[InputFile], options: ReadOptions) -> list[Table]:
    """The files as tables, read as the training set was unless `options` say otherwise."""
    expected = [column.name for column in encoding.request(with_target=True).converted]
    return open_files(files, options, expected, encoding.reading)


def open_tables(
    sources: Sources, options: ReadOptions | None = None, *, expected: Collection[str] = ()
) -> list[Table]:
    """Read the header of every file that the paths, folders, globs or URLs stand for.

    `expected` holds names that a header may have. They tell it from a title above it.
    """
    options = options or ReadOptions()
    return open_files(list_sources(sources, options.storage_options), options, expected)
