"""The text of a CSV file, whatever its encoding and line ends, in whole lines."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BufferedReader

import numpy as np

from krr_dask.tables.failures import explaining
from krr_dask.tables.read.raw import InputFile
from krr_dask.tables.read.streams import open_content

MAX_LINE_BYTES = 2**24

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# "surrogateescape" decodes each byte that it cannot read to one of these.
UNDECODED = re.compile("[\udc80-\udcff]+")
# Western words have an accent here and there. Longer runs are another script.
_MAX_ACCENTS_IN_A_ROW = 3


class Lines:
    """Hands out whole lines as UTF-8, each ending in a line feed, and counts them."""

    def __init__(
        self, source: InputFile, stream: BufferedReader, encoding: str | None, usual: str | None
    ) -> None:
        marked = _marked_encoding(stream.peek(256)[:256])
        self._may_guess = marked is None and encoding is None
        self._usual = usual if self._may_guess else None
        self._encoding = codecs.lookup(marked or encoding or "utf-8").name
        self._decoder = codecs.getincrementaldecoder(self._encoding)("surrogateescape")
        self._source, self._stream = source, stream
        self._held = b""
        self._after_return = self._ended = False
        self.next_line = 1

    def take(self, size: int) -> bytes:
        """About `size` bytes; nothing at the end of the file."""
        content = self._held + self._read(size)
        while not (end := content.rfind(b"\n") + 1) and not self._ended:
            if len(content) > MAX_LINE_BYTES:
                raise ValueError(
                    f"{self._source}, row {self.next_line}: the line is longer than the limit "
                    f"of {MAX_LINE_BYTES // 2**20} MiB."
                )
            content += self._read(size)
        content, self._held = content[:end], content[end:]
        # DOS programs end a file with Ctrl-Z.
        if self._ended and (last_line := self._held.removesuffix(b"\x1a")):
            content, self._held = content + last_line + b"\n", b""
        if not content.isascii():
            content = self._as_utf8(content)
        self.next_line += _count_lines(content)
        return content

    @property
    def is_finished(self) -> bool:
        return self._ended and not self._held

    def give_back(self, content: bytes) -> None:
        """Have the next `take` start with `content`, the unused end of the last one."""
        self._held = content + self._held
        self.next_line -= _count_lines(content)

    def _read(self, size: int) -> bytes:
        content: bytes = b"" if self._ended else self._stream.read(size)
        self._ended = len(content) < size
        if self._encoding != "utf-8":
            # Whatever could not be decoded stays invalid, for `_as_utf8` to find.
            content = self._decoder.decode(content, self._ended).encode(errors="surrogatepass")
        if self._after_return:
            content = content.removeprefix(b"\n")
        self._after_return = content.endswith(b"\r")
        if b"\r" in content:
            content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        return content

    def _as_utf8(self, content: bytes) -> bytes:
        try:
            content.decode()
        except UnicodeDecodeError:
            if self._usual and not self._usual.lower().startswith("utf"):
                content = b"\n".join(map(self._as_usual, content.split(b"\n")))
            text = content.decode(errors="surrogateescape")
            return UNDECODED.sub(self._as_western, text).encode()
        return content

    def _as_usual(self, line: bytes) -> bytes:
        """A line that is not UTF-8 is in the training set's code page."""
        for encoding in ("utf-8", self._usual or "utf-8"):
            with suppress(UnicodeDecodeError):
                return line.decode(encoding).encode()
        return line

    def _as_western(self, run: re.Match[str]) -> str:
        if self._may_guess:
            with suppress(ValueError):
                western = as_western(run)
                self._source.note("not UTF-8, so read as Windows-1252. --encoding names another.")
                return western
        line = self.next_line + run.string.count("\n", 0, run.start())
        raise ValueError(
            f"{self._source}, row {line}: the text is not {self._encoding}. "
            "Name the file's code page with --encoding, such as cp1251 or shift_jis."
        )


def as_western(run: re.Match[str]) -> str:
    """A run of `UNDECODED` as Windows-1252. It is a `ValueError` if it can hardly be that."""
    if len(run.group()) > _MAX_ACCENTS_IN_A_ROW:
        raise ValueError("This is another script.")
    return run.group().encode(errors="surrogateescape").decode("cp1252")


def _count_lines(content: bytes) -> int:
    # Several times faster than bytes.count, and it lets other threads run.
    return int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")))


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
def open_lines(
    source: InputFile, encoding: str | None, usual: str | None = None
) -> Iterator[Lines]:
    with explaining(f"read {source}"), open_content(source) as stream:
        yield Lines(source, stream, encoding, usual)
