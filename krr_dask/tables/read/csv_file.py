"""CSV files: finding the header, and cutting the rows into columns of text."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial
from itertools import accumulate, islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from krr_dask.tables.names import name_key, tidy
from krr_dask.tables.options import ReadOptions
from krr_dask.tables.read.csv_records import MAX_QUOTED_CHARS, Record, Splitter
from krr_dask.tables.read.files import InputFile
from krr_dask.tables.read.raw import PendingRows, RawRows
from krr_dask.tables.read.text import Lines, open_lines

DELIMITERS = ",;\t|"
MAX_TITLE_LINES = 100
HEAD_BYTES = 2**18
BLOCK_BYTES = 2**21


class CsvFile:
    """A CSV file whose header and delimiter have been found."""

    def __init__(self, source: InputFile, options: ReadOptions, expected: Collection[str]) -> None:
        self._source, self._encoding = source, options.text_encoding
        with open_lines(source, self._encoding) as lines:
            head = lines.take(HEAD_BYTES).decode()
        if "\0" in head[:1024]:
            raise ValueError(f"{source} is neither CSV text nor a Parquet file.")
        found = _find_header(head, options.delimiter or DELIMITERS, expected)
        if found is None:
            raise ValueError(f"{source} is empty: it has no header.")
        self._splitter, header = found
        self._header_end = len(head[: header.end].encode())
        self._header_fields = header.fields or []
        self.names = [tidy(name) for name in self._header_fields]
        while not self.names[-1]:
            self.names.pop()
        has_words = any(character.isalpha() for character in "".join(self.names))
        self._header_is_unmistakable = has_words and len(self.names) > 1
        self.types = [pa.string()] * len(self.names)
        self.may_group_with_points = self._splitter.delimiter == ";"
        self._learn_row_shape(islice(self._rows(head[header.end :], 0), 1000))

    def _learn_row_shape(self, sample: Iterable[Record]) -> None:
        named = len(self.names)
        rows = [row.fields for row in sample if row.fields and len(row.fields) >= named]
        widths = Counter(len(row) for row in rows if not "".join(row[named:]).strip())
        self._width = max(widths, key=lambda width: (widths[width], -width), default=named)
        self._last_may_be_empty = any(
            not row[named - 1].strip() for row in rows if len(row) == self._width
        )

    def blocks(self, positions: Sequence[int]) -> Iterator[PendingRows]:
        # Each column of a block has a fixed cost, which a wide table spreads over more text.
        size = BLOCK_BYTES * min(8, 1 + len(self.names) // 200)
        with open_lines(self._source, self._encoding) as lines:
            lines.give_back(lines.take(HEAD_BYTES)[self._header_end :])
            while True:
                first_line = lines.next_line
                content = lines.take(size)
                if not content:
                    return
                if self._splitter.has_standard_quotes(content):
                    yield partial(self._parse, content, first_line, positions)
                else:
                    records = self._whole_records(content.decode(), first_line, lines)
                    yield partial(self._parse_records, filter(self._is_row, records), positions)

    def _whole_records(self, text: str, first_line: int, lines: Lines) -> list[Record]:
        """The records that start in `text`. The last one may run on into `lines`."""
        longer = text + lines.take(4 * MAX_QUOTED_CHARS).decode()
        records = []
        for record in self._splitter.records(longer, first_line):
            records.append(record)
            if record.end >= len(text):
                break
        lines.give_back(longer[records[-1].end :].encode())
        return records

    def _is_row(self, record: Record) -> bool:
        # Files joined end to end repeat their header.
        is_header = self._header_is_unmistakable and record.fields == self._header_fields
        return not record.is_blank and not is_header

    def _rows(self, text: str, first_line: int) -> Iterator[Record]:
        return filter(self._is_row, self._splitter.records(text, first_line))

    def _parse(
        self, content: bytes, first_line: int, positions: Sequence[int], floats: Collection[int]
    ) -> RawRows:
        # Under a header such as "2023", a number does not prove that its line is a row.
        floats = {at for at in floats if any(map(str.isalpha, self.names[at]))}
        columns = self._parse_regular(content, positions, floats)
        if columns is None and floats:
            columns = self._parse_regular(content, positions, ())
        if columns is None:
            return self._parse_records(self._rows(content.decode(), first_line), positions, ())

        def row_number(index: int) -> int:
            return next(islice(self._rows(content.decode(), first_line), index, None)).line

        return RawRows(len(columns[positions[0]]), columns, row_number)

    def _parse_regular(
        self, content: bytes, positions: Sequence[int], floats: Collection[int]
    ) -> dict[int, pa.Array] | None:
        """The fast way, for a block in which every line is a row of the usual shape."""
        surplus = range(len(self.names), self._width)
        types = {
            str(at): pa.float64() if at in floats else pa.string() for at in (*positions, *surplus)
        }
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(content),
                pyarrow.csv.ReadOptions(
                    column_names=[str(position) for position in range(self._width)],
                    # As one piece, Arrow cannot cut it at a line end inside quotes.
                    block_size=len(content) + 1,
                    use_threads=False,
                ),
                pyarrow.csv.ParseOptions(delimiter=self._splitter.delimiter),
                pyarrow.csv.ConvertOptions(
                    include_columns=list(types),
                    column_types=types,
                    null_values=[],
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows == 0 or table.column(0).num_chunks > 1:
            return None
        if any(pc.any(pc.not_equal(table[str(position)], "")).as_py() for position in surplus):
            return None
        columns = {position: table[str(position)].chunk(0) for position in positions}
        # A line that holds a number is neither blank nor a repeated header.
        if not floats and (
            _some_row(_is_blank(column) for column in columns.values())
            or _some_row(pc.equal(columns[at], self._header_fields[at]) for at in positions)
        ):
            return None
        return columns

    def _parse_records(
        self, records: Iterable[Record], positions: Sequence[int], _floats: Collection[int]
    ) -> RawRows:
        rows: list[list[str] | None] = []
        lines, malformed = [], {}
        for index, record in enumerate(records):
            if fault := self._fault(record.fields):
                malformed[index] = fault
            rows.append(None if fault else record.fields)
            lines.append(record.line)
        columns = {
            position: pa.array([row[position] if row else None for row in rows], pa.string())
            for position in positions
        }
        return RawRows(len(rows), columns, lines.__getitem__, malformed)

    def _fault(self, fields: list[str] | None) -> str | None:
        if fields is None:
            return "a quote is not closed"
        named = len(self.names)
        if len(fields) < named:
            return f"it ends before column {self.names[len(fields)]!r}"
        # An odd number of trailing separators is harmless only if it can't hide a shifted field.
        may_be_shifted = len(fields) != self._width and (
            self._last_may_be_empty or not fields[named - 1].strip()
        )
        if "".join(fields[named:]).strip():
            last = self.names[-1]
            return f"it has {len(fields)} fields and goes on after the last column {last!r}"
        if may_be_shifted:
            return f"it has {len(fields)} fields where most rows have {self._width}"
        return None


def _is_blank(column: pa.Array) -> pa.Array:
    return pc.or_(pc.equal(column, ""), pc.utf8_is_space(column))


def _some_row(tests: Iterable[pa.Array]) -> bool:
    """Whether a row passes the test of every column. The first one usually settles it."""
    return all(passed.true_count for passed in accumulate(tests, pc.and_))


def _find_header(
    head: str, delimiters: str, expected: Collection[str]
) -> tuple[Splitter, Record] | None:
    """The first line with the most expected names, and among those the widest."""
    keys = set(map(name_key, expected))
    best, best_score = None, (0, 0)
    for splitter in map(Splitter, delimiters):
        for record in islice(splitter.records(head, 1), MAX_TITLE_LINES + 1):
            names = list(map(name_key, record.fields or []))
            width = max((place for place, name in enumerate(names, 1) if name), default=0)
            matches = len(keys.intersection(filter(None, names)))
            words = sum(any(map(str.isalpha, name)) for name in names)
            score = (matches, width if matches else words + bool(width))
            if matches == len(keys) > 2:
                return splitter, record
            if score > best_score:
                best, best_score = (splitter, record), score
    return best
