"""The text of a CSV file, whatever its encoding and line ends, in whole lines."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from krr_dask.tables.failures import explaining
from krr_dask.tables.sources import Source
from krr_dask.tables.streams import open_content

MAX_LINE_CHARS = 2**24

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# "surrogateescape" decodes each byte that it cannot read to one of these.
_UNDECODED = re.compile("[\udc80-\udcff]+")
# Western words have an accent here and there. Longer runs are another script.
_MAX_ACCENTS_IN_A_ROW = 3


class Lines:
    """Hands out text that ends at a line end, and counts the lines."""

    def __init__(self, source: Source, stream: Any, encoding: str | None) -> None:
        marked = _marked_encoding(stream.peek(256)[:256])
        self._may_guess = marked is None and encoding is None
        self._encoding = marked or encoding or "utf-8"
        self._text = io.TextIOWrapper(stream, self._encoding, errors="surrogateescape")
        self._source = source
        self._given_back = ""
        self.next_line = 1

    def take(self, chars: int) -> str:
        """About `chars` characters, with "\\n" after every line; nothing at the end."""
        text = self._given_back + self._text.read(chars)
        self._given_back = ""
        if text and not text.endswith("\n"):
            rest = self._text.readline(MAX_LINE_CHARS)
            if len(rest) == MAX_LINE_CHARS:
                raise ValueError(
                    f"{self._where(text, len(text))}: the line is longer than the limit of "
                    f"{MAX_LINE_CHARS:,} characters."
                )
            # DOS programs end a file with Ctrl-Z.
            text = (text + rest).removesuffix("\n").removesuffix("\x1a") + "\n"
        if not text.isascii():
            text = _UNDECODED.sub(self._as_western, text)
        self.next_line += text.count("\n")
        return text

    def give_back(self, text: str) -> None:
        """Have the next `take` start with `text`, the unused end of the last one."""
        self._given_back = text
        self.next_line -= text.count("\n")

    def _where(self, text: str, position: int) -> str:
        line = self.next_line + text.count("\n", 0, position)
        return f"{self._source}, row {line}"

    def _as_western(self, run: re.Match[str]) -> str:
        content = run.group().encode("ascii", "surrogateescape")
        western = content.decode("cp1252", "replace")
        if self._may_guess and len(western) <= _MAX_ACCENTS_IN_A_ROW and "\ufffd" not in western:
            self._source.note("not UTF-8, so read as Windows-1252. --encoding names another.")
            return western
        raise ValueError(
            f"{self._where(run.string, run.start())}: the bytes {content[:8].hex(' ')} are not "
            f"{self._encoding} text. Name the file's code page with --encoding, such as cp1251."
        )


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) == 0:
        return "utf-16-le" if odd else "utf-16-be"
    return None


@contextmanager
def open_lines(source: Source, encoding: str | None) -> Iterator[Lines]:
    with explaining(f"read {source}"), open_content(source) as stream:
        yield Lines(source, stream, encoding)
