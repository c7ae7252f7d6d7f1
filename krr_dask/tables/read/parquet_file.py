"""Parquet files."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq

from krr_dask.tables.failures import explaining
from krr_dask.tables.names import tidy
from krr_dask.tables.read.files import InputFile
from krr_dask.tables.read.raw import PendingRows, RawRows
from krr_dask.tables.read.streams import open_seekable

BLOCK_CELLS = 2**19

# What pandas and Dask call an index that has no name.
_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


class ParquetFile:
    """A Parquet file whose schema has been read."""

    may_group_with_points = False

    def __init__(self, source: InputFile) -> None:
        self._source = source
        with self._open() as file:
            schema = file.schema_arrow
        self._stored_names = schema.names
        self.names = ["" if _INDEX.fullmatch(name) else tidy(name) for name in schema.names]
        self.types = [
            kind.value_type if pa.types.is_dictionary(kind) else kind for kind in schema.types
        ]

    @contextmanager
    def _open(self) -> Iterator[pq.ParquetFile]:
        with explaining(f"read {self._source}"), open_seekable(self._source) as stream:
            # Buffered, so that a huge row group is not fetched whole.
            yield pq.ParquetFile(
                stream, buffer_size=2**18, pre_buffer=False, page_checksum_verification=True
            )

    def blocks(self, positions: Sequence[int]) -> Iterator[PendingRows]:
        names = [self._stored_names[position] for position in positions]
        rows = max(1024, BLOCK_CELLS // max(8, len(names)))
        first_row = 1
        with self._open() as file:
            for batch in file.iter_batches(rows, columns=names, use_threads=False):
                yield partial(self._rows, batch, positions, first_row)
                first_row += batch.num_rows

    def _rows(
        self,
        batch: pa.RecordBatch,
        positions: Sequence[int],
        first_row: int,
        _floats: Collection[int],
    ) -> RawRows:
        columns = {
            position: batch[self._stored_names[position]].cast(self.types[position])
            for position in positions
        }
        return RawRows(batch.num_rows, columns, lambda index: first_row + index)
