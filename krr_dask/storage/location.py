"""A path or URL. Every request is retried, and a file is replaced in one step."""

from __future__ import annotations

import copy
import errno
import os
import re
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import IO, Any, TypeVar

from krr_dask.extras import require

T = TypeVar("T")
Url = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None

PARTIAL = r"\.[0-9a-f]+\.partial"  # how the name of a file ends until it is whole
_EXTRAS = {"s3": ("s3fs", "s3"), "gs": ("gcsfs", "gcs"), "gcs": ("gcsfs", "gcs")}
_KEPT = (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError)
_OBJECT_STORES = ("s3://", "s3a://", "gs://", "gcs://", "az://", "abfs://", "abfss://")
RETRY_PAUSES = (0.2, 1.0, 3.0, 8.0)
_TRANSIENT_ERRNOS = {errno.EIO, errno.EBUSY, errno.EAGAIN, errno.ESTALE}
_GAVE_UP = "krr-dask tried again several times, and the error did not pass."


def redact(text: str | os.PathLike[str]) -> str:
    """Remove the user, password and query string from every URL in `text`."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", os.fspath(text))
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*", r"\1", text)


def is_transient(error: BaseException) -> bool:
    if isinstance(error, OSError) and error.errno in _TRANSIENT_ERRNOS:
        return True
    # botocore and aiohttp share no base class with the built-in network errors.
    return any(re.search("Connection|Timeout", kind.__name__) for kind in type(error).__mro__)


def retrying(action: Callable[[], T]) -> T:
    """Run `action`, trying again a bounded number of times after a transient store error."""
    pauses = iter(RETRY_PAUSES)
    while True:
        try:
            return action()
        except Exception as error:
            # The note keeps nested calls from multiplying their attempts.
            if not is_transient(error) or _GAVE_UP in getattr(error, "__notes__", ()):
                raise
            if (pause := next(pauses, None)) is None:
                error.add_note(_GAVE_UP)
                raise
        time.sleep(pause)


class Location:
    """A file or folder on any fsspec file system. It prints without credentials."""

    def __init__(self, url: Url, storage_options: StorageOptions = None) -> None:
        import fsspec

        if not (url := os.fspath(url)):
            raise ValueError("The path or URL is empty.")
        protocol = url.partition("://")[0] if "://" in url else "file"
        if protocol in _EXTRAS:
            require(*_EXTRAS[protocol])
        self.is_local = protocol in ("file", "local")
        # Cached listings would hide what other processes write.
        options = {} if self.is_local else {"use_listings_cache": False, **(storage_options or {})}
        self.fs, path = fsspec.core.url_to_fs(url, **options)
        self.path: str = path.rstrip("/") or "/"
        # Absolute, because workers have their own working directory.
        self._url = self.path if self.is_local else url.rstrip("/")

    def __repr__(self) -> str:
        return redact(self._url)

    def __truediv__(self, name: str) -> Location:
        child = copy.copy(self)
        child.path, child._url = (f"{p}/{name}".rstrip("/") for p in (self.path, self._url))
        return child

    def request(self, action: Callable[[], T]) -> T:
        """Retry `action`. What still fails is an `OSError` that names this place, and no secret."""
        try:
            return retrying(action)
        except (ImportError, MemoryError):
            raise
        except Exception as error:
            if self.is_local or str(error).startswith(f"{self}"):
                raise
            kind = next((k for k in _KEPT if isinstance(error, k)), OSError)
            # Not chained: the original may quote a signed URL.
            raise kind(f"{self}: {type(error).__name__}: {redact(str(error))}") from None

    def exists(self) -> bool:
        return bool(self.request(lambda: self.fs.exists(self.path)))

    def is_file(self) -> bool:
        return bool(self.request(lambda: self.fs.isfile(self.path)))

    def names(self) -> list[str]:
        """The entries of this folder; none if it does not exist."""
        try:
            paths = self.request(lambda: self.fs.ls(self.path, detail=False))
        except FileNotFoundError:
            return []
        entries = (path.rstrip("/") for path in paths)
        return sorted(path.rpartition("/")[2] for path in entries if path != self.path)

    def files(self) -> list[str]:
        """The relative path of every file below this folder. For a file, it is ""."""
        paths = self.request(lambda: self.fs.find(self.path))
        return [path.removeprefix(self.path).lstrip("/") for path in paths]

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        return bytes(self.request(lambda: self.fs.cat_file(self.path, start=start, end=stop)))

    def write(self, content: bytes | Callable[[IO[bytes]], object]) -> None:
        """Replace this file with `content`, or with what that function writes."""

        def attempt() -> None:
            with self.writing() as file:
                content(file) if callable(content) else file.write(content)

        self.request(attempt)

    @contextmanager
    def writing(self) -> Iterator[IO[bytes]]:
        """A binary file that takes this one's place, whole, if the block ends without an error."""
        unfinished = f"{self.path}.{uuid.uuid4().hex[:8]}.partial"
        if not self.is_local:
            # A stream can't be sent again, but a file can.
            with tempfile.NamedTemporaryFile(prefix="krr-dask-") as spool:
                yield spool.file
                spool.flush()
                target = self.path if self._url.startswith(_OBJECT_STORES) else unfinished
                self.request(lambda: self.fs.put_file(spool.name, target))
            if target != self.path:
                self.request(lambda: self.fs.mv(target, self.path))
            return
        os.makedirs(os.path.dirname(self.path), exist_ok=True)
        try:
            with open(unfinished, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(unfinished, self.path)
        finally:
            with suppress(FileNotFoundError):
                os.remove(unfinished)

    def copy_to(self, target: Location) -> None:
        """Copy this folder's files to another on the same file system."""
        self._for_each_file(lambda name: (self / name)._copy_file(target / name))

    def _copy_file(self, target: Location) -> None:
        if not self.is_local:
            return self.fs.cp_file(self.path, target.path)
        os.makedirs(os.path.dirname(target.path), exist_ok=True)
        try:
            os.link(self.path, target.path)
        except OSError:  # no hard links on this file system
            target.write(self.read())

    def remove(self) -> None:
        """Delete this file or folder, if it exists."""
        with suppress(FileNotFoundError):
            if self.is_local:
                return self.request(lambda: self.fs.rm(self.path, recursive=True))
            # File by file, because `rm` would read a name such as "run[1]" as a pattern.
            self._for_each_file(lambda name: self.fs.rm_file((self / name).path))

    def _for_each_file(self, request: Callable[[str], None]) -> None:
        with ThreadPoolExecutor(1 if self.is_local else 16) as pool:
            list(pool.map(lambda name: self.request(lambda: request(name)), self.files()))
