"""Splitting CSV text into records, so that one stray quote spoils one line and no more."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

# The csv module's own limit on a field.
MAX_QUOTED_CHARS = 131_072

_QUOTED = r'"[^"]*+(?:""[^"]*+)*+"'


class Record(NamedTuple):
    line: int
    end: int
    # None where a quote is never closed.
    fields: list[str] | None

    @property
    def is_blank(self) -> bool:
        # A lone "" is how a table of one column writes a missing value.
        return self.fields is not None and self.fields != [""] and not "".join(self.fields).strip()


class Splitter:
    def __init__(self, delimiter: str) -> None:
        self.delimiter = delimiter
        edge = re.escape(delimiter) + r"\n"
        pad = "" if delimiter == " " else " *+"
        starts_with_quotation = rf'"[^"{edge}]*+"(?!")[^{edge}]*+'
        field = rf'(?>{pad}(?:{_QUOTED}{pad}(?=[{edge}])|{starts_with_quotation}|(?!")[^{edge}]*+))'
        self._record = re.compile(rf"{field}(?:{re.escape(delimiter)}{field})*+\n")
        self._standard = re.compile(rf'[^"]*+(?:(?<![^{edge}]){_QUOTED}(?=[{edge}])[^"]*+)*+')

    def has_standard_quotes(self, text: str) -> bool:
        """Whether every quote is closed and wraps a whole field, so that all parsers agree."""
        return '"' not in text or self._standard.fullmatch(text) is not None

    def records(self, text: str, first_line: int) -> Iterator[Record]:
        """All of `text`, which ends with a line end. Empty lines too."""
        start, line = 0, first_line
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
