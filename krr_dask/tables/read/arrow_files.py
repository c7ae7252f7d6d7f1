"""Parquet and Feather files, whose columns have types."""

from __future__ import annotations

import re
from collections.abc import Collection, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from krr_dask.data.names import tidy
from krr_dask.tables.failures import explaining
from krr_dask.tables.parallel import one_ahead
from krr_dask.tables.read import binary
from krr_dask.tables.read.raw import InputFile, PendingRows, RawRows
from krr_dask.tables.read.streams import open_seekable

BLOCK_CELLS = 2**19
# Few, since a binary value may be a whole picture.
_SAMPLED_BINARY_ROWS = 64

# What pandas and Dask call an index that has no name.
_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


def _plain_type(kind: pa.DataType) -> pa.DataType:
    """That of its values. Polars writes text as views, from which Arrow can't pick rows."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if kind == pa.uuid():
        return pa.string()
    if binary.is_binary(kind):
        return pa.binary()
    return pa.large_string() if kind == pa.string_view() else kind


def _decoded(column: pa.Array, kind: pa.DataType) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        return _decoded(column.dictionary, kind).take(column.indices)
    if binary.is_binary(column.type):
        column = binary.as_text(column)
    return column.cast(kind)


class _ArrowFile:
    """A file that gives Arrow record batches."""

    may_group_with_points = False
    decimal: str | None = None

    def __init__(self, source: InputFile) -> None:
        self._source = source
        schema = self._schema()
        self._stored_names = schema.names
        self.names = ["" if _INDEX.fullmatch(name) else tidy(name) for name in schema.names]
        self.types = list(map(_plain_type, schema.types))
        source.binary_columns = self._find_binary_columns()

    def _find_binary_columns(self) -> set[str]:
        """Older writers store text as binary too, so the first values decide."""
        columns = zip(self._stored_names, self.types, strict=True)
        if not (names := [name for name, kind in columns if kind == pa.binary()]):
            return set()
        with closing(self._batches(names, _SAMPLED_BINARY_ROWS)) as batches:
            if (first := next(batches, None)) is None:
                return set()
        return {tidy(name) for name in names if not binary.is_utf8(first[name])}

    def _schema(self) -> pa.Schema:
        raise NotImplementedError

    def _batches(self, names: list[str], rows: int) -> Generator[pa.RecordBatch, None, None]:
        raise NotImplementedError

    def blocks(self, positions: Sequence[int]) -> Iterator[PendingRows]:
        names = [self._stored_names[position] for position in positions]
        start = 0
        for batch in one_ahead(self._batches(names, max(1024, BLOCK_CELLS // max(8, len(names))))):
            yield partial(self._rows, batch, positions, start)
            start += batch.num_rows

    def _rows(
        self, batch: pa.RecordBatch, positions: Sequence[int], start: int, _floats: Collection[int]
    ) -> RawRows:
        numbers: Sequence[int] = range(start + 1, start + 1 + batch.num_rows)
        if self._source.deleted is not None:
            kept = ~np.isin(np.arange(start, start + batch.num_rows), self._source.deleted)
            batch = batch.filter(kept)
            numbers = (start + 1 + np.flatnonzero(kept)).tolist()
        columns = {
            position: _decoded(batch[self._stored_names[position]], self.types[position])
            for position in positions
        }
        return RawRows(batch.num_rows, columns, numbers.__getitem__)


class ParquetFile(_ArrowFile):
    """A Parquet file whose schema has been read."""

    @contextmanager
    def _open(self) -> Iterator[pq.ParquetFile]:
        with explaining(f"read {self._source}"), open_seekable(self._source) as stream:
            # Buffered, so that a huge row group is not fetched whole.
            yield pq.ParquetFile(
                stream,
                buffer_size=2**18,
                pre_buffer=False,
                page_checksum_verification=True,
                # Spark's 9999-12-31 overflows the default of nanoseconds.
                coerce_int96_timestamp_unit="us",
            )

    def _schema(self) -> pa.Schema:
        with self._open() as file:
            return file.schema_arrow

    def _batches(self, names: list[str], rows: int) -> Generator[pa.RecordBatch, None, None]:
        with self._open() as file:
            yield from file.iter_batches(rows, columns=names, use_threads=False)


class FeatherFile(_ArrowFile):
    """An Arrow IPC file or stream whose schema has been read."""

    MARKS = (b"ARROW1\0\0", b"\xff\xff\xff\xff")

    @contextmanager
    def _open(self) -> Iterator[tuple[pa.Schema, Iterator[pa.RecordBatch]]]:
        with explaining(f"read {self._source}"), open_seekable(self._source) as stream:
            is_stream = stream.read(4) == self.MARKS[1]
            stream.seek(0)
            if is_stream:
                reader = pa.ipc.open_stream(stream)
                yield reader.schema, iter(reader)
            else:
                reader = pa.ipc.open_file(stream)
                yield reader.schema, map(reader.get_batch, range(reader.num_record_batches))

    def _schema(self) -> pa.Schema:
        with self._open() as (schema, _):
            return schema

    def _batches(self, names: list[str], rows: int) -> Generator[pa.RecordBatch, None, None]:
        with self._open() as (_, batches):
            for batch in batches:
                for start in range(0, batch.num_rows, rows):
                    yield batch.select(names).slice(start, rows)
