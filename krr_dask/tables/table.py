"""One file as batches of typed, checked columns."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import pyarrow as pa

from krr_dask.tables.columns import Column
from krr_dask.tables.convert import Batch, Converter, Request
from krr_dask.tables.names import listed, name_key, suggestion, tidy
from krr_dask.tables.options import Reading, ReadOptions
from krr_dask.tables.parallel import map_ahead
from krr_dask.tables.parse.conventions import Conventions
from krr_dask.tables.read.files import Sources, list_sources
from krr_dask.tables.read.formats import open_file
from krr_dask.tables.read.raw import EmptyFile, InputFile

_KINDS = ("number", "timestamp", "time", "boolean", "text")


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
        self.source, self.options = source, carried.completing(options)
        self._file = open_file(source, self.options, expected, carried)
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
        is_data = any(name.lstrip("-")[:1].isdigit() for name in self.columns)
        raise ValueError(
            f"{self} has no column {listed(absent)}.{hints} Its columns are {listed(self.columns)}."
            + " If it has no header line, add --no-header." * is_data
        )

    def day_first(self, name: str) -> bool | None:
        """The order of day and month that this column's dates prove, if they do."""
        position = self._position(name)
        orders = Conventions(self._file, self.options, [], [position]).orders(position)
        return next(iter(orders)) if len(orders) == 1 else None

    def read(
        self,
        kinds: Mapping[str, str | tuple[str, ...]],
        *,
        strict: bool = True,
        verbatim: Sequence[str] = (),
    ) -> Iterator[Batch]:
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
        return self.convert(Request(columns, strict=strict, verbatim=verbatim))

    def convert(self, request: Request) -> Iterator[Batch]:
        """Like `read`, with all that an encoding can say of a column."""
        names = [column.name for column in (*request.columns, *request.extras)]
        names += request.verbatim
        if not names:
            raise ValueError(f"No column of {self} was asked for.")
        self.require(names)
        for column in request.columns:
            if pa.types.is_nested(stored := self.type_of(column.name)):
                raise ValueError(
                    f"{self}, column {column.name!r}: {stored} is not one value per row."
                )
        positions = {name: self._position(name) for name in names}
        converter = Converter(self.source, self._file, self.options, request, positions)
        batches = map_ahead(converter, self._file.blocks(sorted(set(positions.values()))))
        return (batch for batch in batches if len(batch.valid))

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


def open_tables(
    sources: Sources, options: ReadOptions | None = None, *, expected: Collection[str] = ()
) -> list[Table]:
    """Read the header of every file that the paths, folders, globs or URLs stand for.

    `expected` holds names that a header may have. They tell it from a title above it.
    """
    options = options or ReadOptions()
    return open_files(list_sources(sources, options.storage_options), options, expected)
