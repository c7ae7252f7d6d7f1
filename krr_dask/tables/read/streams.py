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
from functools import lru_cache, partial
from typing import IO, Any

import pyarrow as pa

from krr_dask.storage import retrying
from krr_dask.storage.errors import naming_full_disk
from krr_dask.tables.read import workbook
from krr_dask.tables.read.files import is_web
from krr_dask.tables.read.raw import InputFile


def _open_zstd(stream: IO[bytes]) -> IO[bytes]:
    return io.BufferedReader(_Raw(pa.CompressedInputStream(stream, "zstd"), seekable=False))


_DECOMPRESSORS: dict[bytes, Callable] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\x28\xb5\x2f\xfd": _open_zstd,
    b"\xfd7zXZ": lzma.open,
}
_FETCH_BYTES = 4 * 2**20
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


class _Raw(io.RawIOBase):
    """An fsspec or Arrow file as a standard raw stream, which retries a read where it can seek."""

    def __init__(self, file: IO[bytes], *, seekable: bool) -> None:
        self._file = file
        self._seekable = seekable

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
    fs = source.location.fs
    path = source.location.path
    if source.location.is_local:
        with open(path, "rb") as local:
            yield local
        return
    with retrying(lambda: fs.open(path, "rb", block_size=_FETCH_BYTES if seekable else 0)) as file:
        yield io.BufferedReader(_Raw(file, seekable=seekable), 2**16)


@contextmanager
def open_seekable(source: InputFile) -> Iterator[IO[bytes]]:
    """For Parquet, Feather and ZIP, whose index is at the end."""
    with _fetch(source, seekable=True) as file:
        if not is_web(source) or _serves_ranges(file):
            yield file
            return
    with _fetch(source, seekable=False) as download, tempfile.TemporaryFile() as copy:
        with naming_full_disk(tempfile.gettempdir()):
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
            source.is_workbook = bool({"[Content_Types].xml", "mimetype"} & {*archive.namelist()})
            if not source.is_workbook:
                stream = stack.enter_context(archive.open(_only_member(archive, source)))
        source.is_workbook |= start.startswith(_OLD_EXCEL)
        if source.is_workbook:
            stream = io.BufferedReader(io.BytesIO(_sheet(source)))
        for magic, decompress in _DECOMPRESSORS.items():
            if start.startswith(magic):
                stream = stack.enter_context(decompress(stream))
        yield stream


@lru_cache(maxsize=1)
def _sheet(source: InputFile) -> bytes:
    """Cached, because a file is opened several times."""
    with open_seekable(source) as stream:
        return workbook.as_csv(source, stream)


def _only_member(archive: zipfile.ZipFile, source: InputFile) -> str:
    names = [
        name
        for name in archive.namelist()
        if not name.endswith("/") and not name.startswith("__MACOSX/")
    ]
    if len(names) != 1:
        raise ValueError(f"{source} is an archive of {len(names)} files, not of one. Unpack it.")
    return names[0]
