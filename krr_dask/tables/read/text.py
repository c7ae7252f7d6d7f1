"""The text of a CSV file, whatever its encoding and line ends, in whole lines."""

from __future__ import annotations

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader

import numpy as np
import webencodings

from krr_dask.tables.failures import explaining
from krr_dask.tables.read.raw import InputFile
from krr_dask.tables.read.streams import open_content

MAX_LINE_BYTES = 2**24


class Lines:
    """Hands out whole lines as UTF-8, each ending in a line feed, and counts them."""

    def __init__(self, source: InputFile, stream: BufferedReader, encoding: str | None) -> None:
        codec = codecs.lookup(encoding or "utf-8")
        # A byte-order mark overrules the codec.
        self._decoder = webencodings.IncrementalDecoder(
            webencodings.Encoding(codec.name, codec), errors="strict"
        )
        self._source = source
        self._stream = stream
        self._held = b""
        self._after_return = self._ended = False
        self._lines_read = 0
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
        self._held = content[end:]
        content = content[:end]
        # DOS programs end a file with Ctrl-Z.
        if self._ended and (last_line := self._held.removesuffix(b"\x1a")):
            content += last_line + b"\n"
            self._held = b""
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
        try:
            text = self._decoder.decode(content, self._ended)
        except UnicodeDecodeError as error:
            raise ValueError(
                f"{self._source}, line {self._lines_read + line_of(error)}: the text is not "
                f"{self._decoder.encoding.name}. If it is a text file, name its code page with "
                "--encoding, such as cp1252 (Western Europe), cp1250 (Central Europe) or cp1251."
            ) from None
        # A code page reads nearly any bytes, so a model's would turn a UTF-8 file into nonsense.
        name = self._decoder.encoding and self._decoder.encoding.name
        if name and not name.startswith("utf") and _is_utf8_beyond_ascii(content):
            raise ValueError(
                f"{self._source} holds UTF-8, but was to be read as {name}. Pass --encoding utf-8."
            )
        content = text.encode()
        if self._after_return:
            content = content.removeprefix(b"\n")
        self._after_return = content.endswith(b"\r")
        if b"\r" in content:
            content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        self._lines_read += _count_lines(content)
        return content


def line_of(error: UnicodeDecodeError) -> int:
    """The line of the first bad byte, from 1, in the bytes that were being decoded."""
    return len(error.object[: error.start + 1].splitlines())


def _is_utf8_beyond_ascii(content: bytes) -> bool:
    try:
        return not codecs.getincrementaldecoder("utf-8")().decode(content).isascii()
    except UnicodeDecodeError:
        return False


def _count_lines(content: bytes) -> int:
    # Several times faster than bytes.count, and it lets other threads run.
    return int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")))


@contextmanager
def open_lines(source: InputFile, encoding: str | None) -> Iterator[Lines]:
    with explaining(f"read {source}"), open_content(source) as stream:
        yield Lines(source, stream, encoding)
