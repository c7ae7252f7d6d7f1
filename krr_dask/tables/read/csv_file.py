"""Cutting the rows of a CSV file into columns of text."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from krr_dask.data.names import listed, tidy
from krr_dask.features.reading import Reading
from krr_dask.tables.options import ReadOptions
from krr_dask.tables.read.csv_header import (
    DELIMITERS,
    count_unit_rows,
    find_header,
    find_width,
    has_row_labels,
)
from krr_dask.tables.read.csv_records import Record, with_empty_ends
from krr_dask.tables.read.raw import EmptyFile, InputFile, PendingRows, RawRows
from krr_dask.tables.read.text import Lines, open_lines

_TAIL_BYTES = 2**16
_NUMBERED = re.compile(r"column_\d+")
_TOTAL = re.compile(r"(?i)(grand )?(totals?|totale|totaal|sum|summe|gesamt|gesamtergebnis):?")


class CsvFile:
    """A CSV file whose header and delimiter have been found."""

    decimal: str | None = None

    def __init__(
        self, source: InputFile, options: ReadOptions, expected: Collection[str], carried: Reading
    ) -> None:
        self._source = source
        self._open = partial(open_lines, source, options.text_encoding)
        with self._open() as lines:
            head = lines.take(source.sizes.head).decode()
        # Fixed-width exports pad their text with zeros, but not their header.
        if "\0" in head[:1024].partition("\n")[0]:
            raise ValueError(
                f"{source} is neither CSV text nor a Parquet, Feather or Excel file. If it is text "
                "without a byte-order mark, name its --encoding, such as utf-16-le."
            )
        delimiters = options.delimiter or (carried.delimiter or "") + DELIMITERS
        if (found := find_header(head, delimiters, expected)) is None:
            raise EmptyFile(source)
        self._splitter, header = found
        self._header_fields = header.fields or []
        start = header.end
        if options.no_header and not any(map(_NUMBERED.fullmatch, self._header_fields)):
            self._splitter, width = find_width(head, delimiters)
            self._header_fields = _numbered_columns(source, width, carried)
            start = 0
        self.names = [tidy(name) for name in self._header_fields]
        while not self.names[-1]:
            self.names.pop()
        has_words = any(character.isalpha() for character in "".join(self.names))
        self._header_is_unmistakable = has_words and len(self.names) > 1
        self.may_group_with_points = self._splitter.delimiter == ";"
        sample = list(islice(self._rows(head[start:], 0), 1000))
        if n_units := count_unit_rows([row.fields or [] for row in sample]):
            units = listed(list(filter(None, sample[0].fields or [])), 4)
            source.note(f"the words under its header, such as {units}, are skipped as units.")
            start += sample[n_units - 1].end
            sample = sample[n_units:]
        self._header_end = len(head[:start].encode())
        fields = [row.fields for row in sample if row.fields]
        if self.names[0] and has_row_labels(
            fields, len(self._header_fields), head[start:][:1] == '"'
        ):
            source.note("its header is one field short, so each row's first is taken as its label.")
            self.names.insert(0, "")
        self.types = [pa.string()] * len(self.names)
        self._learn_row_shape(sample)
        is_named = _TOTAL.search(head, start)
        self._early_totals = bool(is_named) and any(_total_in(r) is not None for r in sample[:-1])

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
        size = self._source.sizes.block * min(8, 1 + len(self.names) // 200)
        with self._open() as lines:
            lines.give_back(lines.take(self._source.sizes.head)[self._header_end :])
            while True:
                first_line = lines.next_line
                content = lines.take(size)
                if not content:
                    return
                if self._splitter.has_standard_quotes(content):
                    block = partial(self._parse, content, first_line, positions)
                else:
                    records = self._whole_records(content.decode(), first_line, lines)
                    block = partial(self._parse_records, filter(self._is_row, records), positions)
                if lines.is_finished and self._ends_with_totals(content):
                    block = partial(_with_totals, block)
                yield block

    def _ends_with_totals(self, content: bytes) -> bool:
        """Whether the last row has a word such as Total, which no row near either end has."""
        tail = content[-_TAIL_BYTES:].decode(errors="ignore")
        if self._early_totals or not _TOTAL.search(tail):
            return False
        *earlier, last = [None, *map(_total_in, self._rows(tail, 0))]
        return last is not None and len(earlier) > 2 and last not in earlier

    def _whole_records(self, text: str, first_line: int, lines: Lines) -> list[Record]:
        """The records that start in `text`. The last one may run on into `lines`."""
        longer = text + lines.take(self._source.sizes.overrun).decode()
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
        return not (record.is_blank or is_header or self._is_comment(record.fields or [""]))

    def _is_comment(self, fields: list[str]) -> bool:
        """Only a line that is too short to be a row, since a value may start with #."""
        is_comment = len(fields) < len(self.names) and fields[0].startswith(("# ", "```"))
        if is_comment:
            self._source.note(
                f"its lines that start with {fields[0][:2]!r} are skipped as comments."
            )
        return is_comment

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
        header = [""] * (len(self.names) - len(self._header_fields)) + self._header_fields
        # A line that holds a number is neither blank nor a repeated header.
        if not floats and (
            _some_row(_is_blank(column) for column in columns.values())
            or _some_row(pc.equal(columns[at], header[at]) for at in positions)
        ):
            return None
        return columns

    def _parse_records(
        self, records: Iterable[Record], positions: Sequence[int], _floats: Collection[int]
    ) -> RawRows:
        rows: list[list[str] | None] = []
        lines = []
        malformed = {}
        for index, record in enumerate(
            with_empty_ends(list(records), len(self.names), self._width)
        ):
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


def _numbered_columns(source: InputFile, width: int, carried: Reading) -> list[str]:
    """Names for a file without a header, which may lack the target, and the weight with it."""
    numbers = list(range(1, (carried.n_fields or width) + 1))
    if width == len(numbers) - 1 and carried.target_field:
        numbers.remove(carried.target_field)
        if carried.target_field <= width:
            source.note(
                "it has one field fewer than the training files, so field "
                f"{carried.target_field}, the target, is taken to be absent."
            )
    elif width == len(numbers) - 2 and carried.target_field and carried.weight_field:
        numbers.remove(carried.target_field)
        numbers.remove(carried.weight_field)
        source.note(
            f"it has two fields fewer than the training files, so the target and the weight, "
            f"fields {carried.target_field} and {carried.weight_field}, are taken to be absent."
        )
    elif width != len(numbers):
        raise ValueError(
            f"{source} has {width} fields in a row, and the training files had {len(numbers)}. "
            "Without a header, their columns can't be matched."
        )
    return [f"column_{number}" for number in numbers]


def _total_in(row: Record) -> int | None:
    """The place of a field that says Total."""
    fields = enumerate(row.fields or ())
    return next((at for at, field in fields if _TOTAL.fullmatch(field.strip())), None)


def _with_totals(block: PendingRows, floats: Collection[int]) -> RawRows:
    return replace(block(floats), ends_with_totals=True)


def _is_blank(column: pa.Array) -> pa.Array:
    return pc.or_(pc.equal(column, ""), pc.utf8_is_space(column))


def _some_row(tests: Iterable[pa.Array]) -> bool:
    """Whether a row passes the test of every column. The first one usually settles it."""
    return all(passed.true_count for passed in accumulate(tests, pc.and_))
