"""Choosing a file's reader by its first bytes, whatever its name says."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import pyarrow as pa

from krr_dask.data.names import name_key, tidy
from krr_dask.features.reading import Reading
from krr_dask.tables.failures import explaining
from krr_dask.tables.options import ReadOptions
from krr_dask.tables.read.arrow_files import FeatherFile, ParquetFile
from krr_dask.tables.read.csv_file import CsvFile
from krr_dask.tables.read.json_lines import JsonLinesFile, starts_like_json
from krr_dask.tables.read.raw import EmptyFile, InputFile, PendingRows, RawRows, TableFile
from krr_dask.tables.read.streams import open_content


def open_file(
    source: InputFile, options: ReadOptions, expected: Collection[str], carried: Reading
) -> TableFile:
    source.sheet = options.sheet
    source.expected = tuple(expected)
    source.decimal = options.decimal
    with explaining(f"read {source}"), open_content(source) as stream:
        start = stream.read(64)
    file: TableFile
    if not start:
        raise EmptyFile(source)
    if start.startswith(b"PAR1\x15") or str(source).lower().endswith(".parquet"):
        file = ParquetFile(source)
    elif start.startswith(FeatherFile.MARKS):
        file = FeatherFile(source)
    elif source.is_workbook:
        file = CsvFile(source, replace(options, delimiter=","), expected, carried)
    elif starts_like_json(start):
        file = JsonLinesFile(source, options)
    else:
        file = CsvFile(source, options, expected, carried)
    stored = set(map(name_key, file.names))
    added = {k: value for k, value in source.constants.items() if name_key(k) not in stored}
    source.on_request &= set(added)
    return _WithConstants(file, added) if added else file


class _WithConstants:
    """A file with further columns that hold one value each, such as those of its folders."""

    def __init__(self, file: TableFile, constants: Mapping[str, str | None]) -> None:
        self._file = file
        self._values = dict(enumerate(constants.values(), len(file.names)))
        self.names = [*file.names, *map(tidy, constants)]
        self.types = [*file.types, *[pa.string()] * len(constants)]
        self.may_group_with_points = file.may_group_with_points
        self.decimal = file.decimal

    def blocks(self, positions: Sequence[int]) -> Iterator[PendingRows]:
        # Some column must be read, to count the rows.
        stored = [position for position in positions if position not in self._values] or [0]
        return (partial(self._rows, block, positions) for block in self._file.blocks(stored))

    def _rows(
        self, block: PendingRows, positions: Sequence[int], floats: Collection[int]
    ) -> RawRows:
        rows = block([position for position in floats if position not in self._values])
        columns = {
            position: pa.repeat(pa.scalar(self._values[position], pa.string()), rows.count)
            if position in self._values
            else rows.columns[position]
            for position in positions
        }
        return replace(rows, columns=columns)
