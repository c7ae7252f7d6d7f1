"""The bytes of a source file: fetched with retries, and decompressed."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO, Any

from krr_dask.storage import retrying
from krr_dask.tables.read.files import InputFile, is_web

_DECOMPRESSORS: dict[bytes, Callable] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_FETCH_BYTES = 4 * 2**20


class _Remote(io.RawIOBase):
    """An fsspec file as a standard raw stream, which retries a read where it can seek."""

    def __init__(self, file: IO[bytes], *, seekable: bool) -> None:
        self._file, self._seekable = file, seekable

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._seekable

    def seek(self, offset: int, whence: int = 0) -> int:
        return int(self._file.seek(offset, whence))

    def tell(self) -> int:
        return int(self._file.tell())

    def readinto(self, buffer: Any) -> int:
        read = partial(self._file.read, len(buffer))
        # A failed read leaves the position where it was.
        content = retrying(read) if self._seekable else read()
        buffer[: len(content)] = content
        return len(content)


@contextmanager
def _fetch(source: InputFile, *, seekable: bool) -> Iterator[io.BufferedReader]:
    fs, path = source.location.fs, source.location.path
    if source.location.is_local:
        with open(path, "rb") as local:
            yield local
        return
    with retrying(lambda: fs.open(path, "rb", block_size=_FETCH_BYTES if seekable else 0)) as file:
        yield io.BufferedReader(_Remote(file, seekable=seekable), 2**16)


@contextmanager
def open_seekable(source: InputFile) -> Iterator[IO[bytes]]:
    """For Parquet and ZIP, whose index is at the end."""
    with _fetch(source, seekable=True) as file:
        if not is_web(source) or _serves_ranges(file):
            yield file
            return
    with _fetch(source, seekable=False) as download, tempfile.TemporaryFile() as copy:
        shutil.copyfileobj(download, copy)
        copy.seek(0)
        yield copy


def _serves_ranges(file: IO[bytes]) -> bool:
    try:
        file.seek(-1, io.SEEK_END)
        file.read(1)
        file.seek(0)
    except ValueError:
        return False
    return True


@contextmanager
def open_content(source: InputFile) -> Iterator[io.BufferedReader]:
    """A stream with `peek`. The first bytes tell the compression, whatever the name says."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(_fetch(source, seekable=not is_web(source)))
        start = stream.peek(8)
        if start.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(stack.enter_context(open_seekable(source)))
            stream = stack.enter_context(archive.open(_only_member(archive, source)))
        for magic, decompress in _DECOMPRESSORS.items():
            if start.startswith(magic):
                stream = stack.enter_context(decompress(stream))
        yield stream


def _only_member(archive: zipfile.ZipFile, source: InputFile) -> str:
    names = [
        name
        for name in archive.namelist()
        if not name.endswith("/") and not name.startswith("__MACOSX/")
    ]
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise ValueError(f"{source} is a workbook. Save the sheet as CSV.")
    if len(names) != 1:
        raise ValueError(f"{source} is an archive of {len(names)} files, not of one. Unpack it.")
    return names[0]
