"""Paths and URLs: opening, retrying and printing them without their credentials."""

from __future__ import annotations

import errno
import os
import re
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import IO, Any, TypeVar

from krr_dask.extras import require

T = TypeVar("T")
Url = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None

RETRY_PAUSES = (0.2, 1.0, 3.0, 8.0)
_EXTRAS = {"s3": ("s3fs", "s3"), "gs": ("gcsfs", "gcs"), "gcs": ("gcsfs", "gcs")}
_TRANSIENT_ERRNOS = {errno.EIO, errno.EBUSY, errno.EAGAIN, errno.ESTALE}


def redact(text: Url) -> str:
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
    for pause in RETRY_PAUSES:
        try:
            return action()
        except Exception as error:
            if not is_transient(error):
                raise
        time.sleep(pause)
    return action()


class Location:
    """A file or folder on any fsspec file system. It prints without credentials."""

    def __init__(self, url: Url, storage_options: StorageOptions = None) -> None:
        import fsspec

        url = os.fspath(url)
        if not url:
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
        self._options = None if self.is_local else options

    def __repr__(self) -> str:
        return redact(self._url)

    def __truediv__(self, name: str) -> Location:
        return Location(f"{self._url}/{name}", self._options)

    def exists(self) -> bool:
        return bool(retrying(lambda: self.fs.exists(self.path)))

    def is_file(self) -> bool:
        return bool(retrying(lambda: self.fs.isfile(self.path)))

    def names(self) -> list[str]:
        """The entries of this folder; none if it does not exist."""
        try:
            paths = retrying(lambda: self.fs.ls(self.path, detail=False))
        except FileNotFoundError:
            return []
        entries = (path.rstrip("/") for path in paths)
        return sorted(path.rpartition("/")[2] for path in entries if path != self.path)

    def read(self) -> bytes:
        return bytes(retrying(lambda: self.fs.cat_file(self.path)))

    def write(self, content: bytes) -> None:
        """Create or replace this file atomically."""

        def attempt() -> None:
            with self.writing() as file:
                file.write(content)

        retrying(attempt)

    @contextmanager
    def writing(self) -> Iterator[IO[bytes]]:
        """A binary file that appears, whole, only if the block ends without an error."""
        if not self.is_local:
            upload = self.fs.open(self.path, "wb", autocommit=False)
            try:
                with upload:
                    yield upload
                upload.commit()
            except BaseException:
                with suppress(Exception):
                    upload.discard()
                raise
            return
        os.makedirs(os.path.dirname(self.path), exist_ok=True)
        unfinished = f"{self.path}.{uuid.uuid4().hex[:8]}.partial"
        try:
            with open(unfinished, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(unfinished, self.path)
        finally:
            with suppress(FileNotFoundError):
                os.remove(unfinished)

    def remove(self) -> None:
        """Delete this file or folder, if it exists."""
        with suppress(FileNotFoundError):
            if self.is_local:
                return self.fs.rm(self.path, recursive=True)
            # File by file, because `rm` would read a name such as "run[1]" as a pattern.
            for path in retrying(lambda: self.fs.find(self.path)):
                retrying(partial(self.fs.rm_file, path))

    def zarr_store(self, *, read_only: bool) -> Any:
        from zarr.storage import FsspecStore, LocalStore

        if self.is_local:
            return LocalStore(self.path, read_only=read_only)
        return FsspecStore.from_url(self._url, self._options, read_only=read_only)
