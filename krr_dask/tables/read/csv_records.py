"""Splitting CSV text into records, so that one stray quote spoils one line and no more."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

# Columns that are empty in this share of the rows are expected to be empty in others.
MIN_EMPTY_SHARE = 0.05

_QUOTED = r'"[^"]*+(?:""[^"]*+)*+"'


class Record(NamedTuple):
    """One row of CSV text. It has no fields where a quote is never closed."""

    line: int
    end: int
    fields: list[str] | None

    @property
    def is_blank(self) -> bool:
        # A lone "" is how a table of one column writes a missing value.
        return self.fields is not None and self.fields != [""] and not "".join(self.fields).strip()


def with_empty_ends(records: list[Record], n_columns: int, width: int) -> list[Record]:
    """With `width` fields in the rows whose writer left off their last, empty ones, as Excel does.

    A row may also be short for having lost a field, which shifts the others. So it is filled up
    only if others are short too, and the columns that it lacks are often empty.
    """
    rows = [record.fields for record in records if record.fields]
    # One field alone is a note, not a row.
    short_lengths = [len(row) for row in rows if 1 < len(row) < n_columns]
    if len(short_lengths) < 2:
        return records
    ends = np.array(list(map(_filled_length, rows)))
    min_rows = max(2, MIN_EMPTY_SHARE * len(rows))
    usual = {length for length in set(short_lengths) if np.sum(ends <= length) >= min_rows}

    def filled_up(record: Record) -> Record:
        if record.fields is None or len(record.fields) not in usual:
            return record
        return record._replace(fields=record.fields + [""] * (width - len(record.fields)))

    return list(map(filled_up, records))


def _filled_length(fields: list[str]) -> int:
    length = len(fields)
    while length and not fields[length - 1].strip():
        length -= 1
    return length


class Splitter:
    """Cuts text into records at one delimiter."""

    def __init__(self, delimiter: str) -> None:
        self.delimiter = delimiter
        edge = re.escape(delimiter) + r"\n"
        pad = "" if delimiter == " " else " *+"
        starts_with_quotation = rf'"[^"{edge}]*+"(?!")[^{edge}]*+'
        field = rf'(?>{pad}(?:{_QUOTED}{pad}(?=[{edge}])|{starts_with_quotation}|(?!")[^{edge}]*+))'
        self._record = re.compile(rf"{field}(?:{re.escape(delimiter)}{field})*+\n")

    def has_standard_quotes(self, content: bytes) -> bool:
        """Whether every quote is closed and wraps a whole field, so that all parsers agree."""
        if b'"' not in content:
            return True
        codes = np.frombuffer(content, np.uint8)
        quotes = np.flatnonzero(codes == ord('"'))
        if len(quotes) % 2:
            return False
        # Before the first byte, index -1 finds the final line end, which serves as well.
        outside = codes[np.concatenate([quotes[0::2] - 1, quotes[1::2] + 1])]
        return not outside.tobytes().translate(None, f'{self.delimiter}\n"'.encode())

    def records(self, text: str, first_line: int) -> Iterator[Record]:
        """All of `text`, which ends with a line end. Empty lines too."""
        start = 0
        line = first_line
        while start < len(text):
            end = text.index("\n", start) + 1
            content = text[start : end - 1]
            fields: list[str] | None = None
            if '"' not in content:
                fields = content.split(self.delimiter) if content else []
            elif match := self._record.match(text, start):
                end = match.end()
                fields = self._unquoted(match.group())
            yield Record(line, end, fields)
            line += text.count("\n", start, end)
            start = end

    def _unquoted(self, record: str) -> list[str] | None:
        skip = self.delimiter != " "
        try:
            return next(csv.reader([record], delimiter=self.delimiter, skipinitialspace=skip))
        except csv.Error:
            return None
