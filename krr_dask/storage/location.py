"""A path or URL. Every request is retried, and a file is replaced in one step."""

from __future__ import annotations

import copy
import os
import re
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import IO, Any
from weakref import WeakKeyDictionary

from krr_dask.extras import require
from krr_dask.storage.errors import T, explained, is_denied, naming_full_disk, redact, retrying

Url = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None
Entries = dict[str, dict[str, Any]]  # what a listing says, by path

PARTIAL = r"\.[0-9a-f]+\.partial"  # how the name of a file ends until it is whole
_EXTRAS = {"s3": ("s3fs", "s3"), "gs": ("gcsfs", "gcs"), "gcs": ("gcsfs", "gcs")}
_AZURE = ("az://", "abfs://", "abfss://")
_EXTRAS |= dict.fromkeys(("az", "abfs", "abfss"), ("adlfs", "azure"))
# Their `put_file` replaces a key in one step. Their open files may not: adlfs ignores `autocommit`.
_OBJECT_STORES = ("s3://", "s3a://", "gs://", "gcs://", *_AZURE)
_THREADS = 16  # for the files of a remote folder
_found_buckets: WeakKeyDictionary[object, set[str]] = WeakKeyDictionary()  # by file system


class Location:
    """A file or folder on any fsspec file system. It prints without credentials."""

    def __init__(self, url: Url, storage_options: StorageOptions = None) -> None:
        import fsspec

        url = os.fspath(url)
        if not url:
            raise ValueError("The path or URL is empty.")
        protocol = url.partition("://")[0] if "://" in url else "file"
        # Another package may have registered itself for the protocol.
        if protocol in _EXTRAS and protocol not in fsspec.registry:
            require(*_EXTRAS[protocol])
        self.is_local = protocol in ("file", "local")
        # Cached listings would hide what other processes write.
        options = {} if self.is_local else {"use_listings_cache": False, **(storage_options or {})}
        self.fs, path = fsspec.core.url_to_fs(url, **options)
        self.path: str = path.rstrip("/") or "/"
        # Absolute, because workers have their own working directory.
        self._url = self.path if self.is_local else url.rstrip("/")

    def __repr__(self) -> str:
        if self.is_local:
            return self._url
        return redact(self._url.partition("?")[0])

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    def __truediv__(self, name: str) -> Location:
        child = copy.copy(self)
        child.path = f"{self.path}/{name}".rstrip("/")
        child._url = f"{self._url}/{name}".rstrip("/")
        return child

    def at(self, path: str) -> Location:
        """Another path on this file system. A new URL would lose the host or account in ours."""
        other = copy.copy(self)
        other.path = path.rstrip("/") or self.fs.root_marker
        other._url = other.path if self.is_local else self.fs.unstrip_protocol(other.path)
        return other

    def request(self, action: Callable[[], T]) -> T:
        """Retry `action`. What still fails is an `OSError` that names this place, and no secret."""
        try:
            return retrying(action)
        except (ImportError, MemoryError):
            raise
        except Exception as error:
            if self.is_local or str(error).startswith(f"{self}: "):  # it names the place already
                raise
            # Not chained: the original may quote a signed URL.
            failure = explained(error, f"{self}")
        if isinstance(failure, FileNotFoundError) and self._url.startswith(_OBJECT_STORES):
            self._check_bucket()
        raise failure

    def _check_bucket(self) -> None:
        """The file systems report a missing bucket as they do a missing file."""
        bucket = self.path.partition("/")[0]
        found = _found_buckets.setdefault(self.fs, set())

        def ask() -> None:
            try:
                self.fs.info(bucket)
            except FileNotFoundError:  # which a file system may say of an empty one
                self.fs.ls(bucket)

        try:
            if bucket not in found:
                retrying(ask)
        except Exception as error:
            # Credentials may be good for a folder, and not for its bucket.
            if not (is_denied(error) or is_denied(error.__context__)):
                if isinstance(error, FileNotFoundError):
                    raise OSError(f"{self}: the bucket {bucket} does not exist.") from None
                raise explained(error, f"{self}") from None
        found.add(bucket)

    def _type(self) -> str | None:
        """Asked of `info`, because `exists` and `isfile` may answer False to any error."""
        try:
            return str(self.request(lambda: self.fs.info(self.path))["type"])
        except (FileNotFoundError, NotADirectoryError):
            return None
        except PermissionError:  # which S3 may say of any absent key; a listing tells them apart
            return "directory" if self.names() else None

    def exists(self) -> bool:
        return self._type() is not None

    def is_file(self) -> bool:
        return self._type() == "file"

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
        return [path.removeprefix(self.path).lstrip("/") for path in sorted(self.find())]

    def find(self, is_wanted: Callable[[str], bool] = lambda _: True) -> Entries:
        """The files below this folder. Those in a folder that is not wanted may be left out."""
        # adlfs's `find` passes over a file if its first request fails.
        if self._url.startswith(_AZURE) and self.is_file():
            return {self.path: {}}
        if self._url.startswith(_OBJECT_STORES):
            return dict(self.request(lambda: self.fs.find(self.path, detail=True)))
        return {path: info for path, info in self._walk(is_wanted) if info["type"] != "directory"}

    def glob(self, is_wanted: Callable[[str], bool]) -> Entries:
        """The files and folders that this path matches as a pattern, as `find` gives them."""
        from fsspec.utils import glob_translate

        if self._url.startswith(_OBJECT_STORES):
            return dict(self.request(lambda: self.fs.glob(self.path, detail=True)))
        parts = self.path.split("/")
        pattern = re.compile(glob_translate(self.path))

        def may_hold_a_match(folder: str) -> bool:
            start = parts[: folder.count("/") + 1]
            is_like = len(start) < len(parts) and re.match(glob_translate("/".join(start)), folder)
            return bool("**" in start or is_like) and is_wanted(folder)

        entries = self.above_pattern()._walk(may_hold_a_match)
        return {path: info for path, info in entries if pattern.match(path)}

    def above_pattern(self) -> Location:
        """The last folder of this path before its first wildcard."""
        return self.at(re.split(r"[*?\[]", self.path)[0].rpartition("/")[0])

    def _walk(self, enters: Callable[[str], bool]) -> Iterator[tuple[str, dict[str, Any]]]:
        """fsspec's own skips, without a word, a folder that it fails to list."""
        with suppress(FileNotFoundError, NotADirectoryError):
            for info in self.request(lambda: self.fs.ls(self.path, detail=True)):
                path = info["name"].rstrip("/")
                yield path, info
                if info["type"] == "directory" and path != self.path and enters(path):
                    yield from self.at(path)._walk(enters)

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        """Past any cache layer, which would go on giving a file that has since been replaced."""
        from fsspec.implementations.cached import CachingFileSystem

        fs = self.fs.fs if isinstance(self.fs, CachingFileSystem) else self.fs
        return bytes(self.request(lambda: fs.cat_file(self.path, start=start, end=stop)))

    def write(self, content: bytes | Callable[[IO[bytes]], object]) -> None:
        """Replace this file with `content`, or with what that function writes."""

        def attempt() -> None:
            with self.writing() as file:
                if callable(content):
                    content(file)
                else:
                    file.write(content)

        self.request(attempt)

    @contextmanager
    def writing(self) -> Iterator[IO[bytes]]:
        """A binary file that takes this one's place, whole, if the block ends without an error."""
        if not self.is_local:
            # A stream can't be sent again, but a file can. Windows reads it only once it is closed.
            with tempfile.TemporaryDirectory(prefix="krr-dask-") as folder:
                spool = os.path.join(folder, "upload")
                with naming_full_disk(spool), open(spool, "wb") as file:
                    yield file
                self._upload(spool)
            return
        unfinished = self._unfinished_path()
        self._make_parent()
        try:
            with naming_full_disk(self.path), open(unfinished, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(unfinished, self.path)
        finally:
            with suppress(FileNotFoundError):
                os.remove(unfinished)

    def _upload(self, local_path: str) -> None:
        if self._url.startswith(_OBJECT_STORES):
            return self.request(lambda: self.fs.put_file(local_path, self.path))
        unfinished = self._unfinished_path()
        self._make_parent()
        self.request(lambda: self.fs.put_file(local_path, unfinished))
        self.request(lambda: self.fs.mv(unfinished, self.path))

    def _unfinished_path(self) -> str:
        return f"{self.path}.{uuid.uuid4().hex[:8]}.partial"

    def _make_parent(self) -> None:
        # An object store needs none, and might make a bucket of a mistyped name.
        if not self._innermost_url.startswith(_OBJECT_STORES):
            self.request(lambda: self.fs.makedirs(self.path.rpartition("/")[0], exist_ok=True))

    @property
    def _innermost_url(self) -> str:
        """Without the layers of a URL such as simplecache::s3://bucket."""
        return self._url.rpartition("::")[2]

    def copy_to(self, target: Location) -> None:
        """Copy this folder's files to another on the same file system."""
        self._for_each_file(lambda name: (self / name)._copy_file(target / name))

    def _copy_file(self, target: Location) -> None:
        # adlfs only starts a copy, which fails if the source is deleted before it ends.
        if self._innermost_url.startswith(_AZURE):
            return target.write(self.read())
        target._make_parent()
        if not self.is_local:
            return self.request(lambda: self.fs.cp_file(self.path, target.path))
        try:
            os.link(self.path, target.path)
        except OSError:  # no hard links on this file system
            target.write(self.read())

    def remove(self) -> None:
        """Delete this file or folder, if it exists."""
        if not self.is_local:
            # File by file, because `rm` would read a name such as "run[1]" as a pattern.
            self._for_each_file(lambda name: (self / name).remove_file())
            return self._remove_empty_folders()
        with suppress(FileNotFoundError):
            self.request(lambda: self.fs.rm(self.path, recursive=True))

    def _remove_empty_folders(self) -> None:
        """Real folders, such as SFTP's and those of Azure's Data Lake, outlast their files."""
        is_azure = self._innermost_url.startswith(_AZURE)
        if self._innermost_url.startswith(_OBJECT_STORES) and not is_azure:
            return
        # adlfs's `rmdir` is for containers. It deletes a folder as it does a file.
        remove = self.fs.rm_file if is_azure else self.fs.rmdir
        inner = [path for path, info in self._walk(lambda _: True) if info["type"] == "directory"]
        for folder in sorted({self.path, *inner}, reverse=True):
            with suppress(OSError):  # it is gone, or another process has written to it
                self.request(partial(remove, folder))

    def remove_file(self) -> None:
        """Delete this file, if it exists, with one request."""
        with suppress(FileNotFoundError):
            self.request(lambda: self.fs.rm_file(self.path))

    def _for_each_file(self, action: Callable[[str], None]) -> None:
        with ThreadPoolExecutor(1 if self.is_local else _THREADS) as pool:
            list(pool.map(action, self.files()))
