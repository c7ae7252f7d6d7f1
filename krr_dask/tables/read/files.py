"""From paths, folders, globs and URLs to an ordered list of files."""

from __future__ import annotations

import hashlib
import json
import logging
import os
import re
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from krr_dask.storage import Location, StorageOptions, Url, redact, retrying
from krr_dask.tables.failures import explaining
from krr_dask.tables.names import listed

Sources = Url | Iterable[Url]

_TABLE_NAME = re.compile(r"\.(csv|tsv|txt|parquet|parq|pq)(\.(gz|bz2|xz|zip))?$", re.IGNORECASE)
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "Last-Modified", "created")

logger = logging.getLogger("krr_dask")


@dataclass
class InputFile:
    """One input file, as it was when it was listed."""

    location: Location
    size: int | None
    version: str | None
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return str(self.location)

    def note(self, text: str) -> None:
        """Tell the user, once, of a choice that was made for them."""
        note = f"{self}: {text}"
        if note not in self.notes:
            self.notes.append(note)
            logger.warning("%s", note)


def is_web(url: object) -> bool:
    return str(url).startswith(("http://", "https://"))


def list_sources(sources: Sources, storage_options: StorageOptions = None) -> list[InputFile]:
    """The files in the order given; those of a folder or glob by name, part 2 before part 10."""
    urls = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    if not urls:
        raise ValueError("No input files were given.")
    files = []
    for url in urls:
        with explaining(f"list {redact(url)}"):
            found = _expand(os.fspath(url), storage_options)
        if not found:
            raise FileNotFoundError(
                f"{redact(url)}: no such file, or no CSV or Parquet file in it."
            )
        files += found
    seen = set()
    for file in files:
        identity = (str(file), file.location.path)
        if identity in seen:
            raise ValueError(f"{file} is given twice, so its rows would count twice.")
        seen.add(identity)
    return files


def fingerprint_of(files: Sequence[InputFile]) -> str:
    # A file that tells neither its age nor its version must count as changed.
    states = [(str(file), file.size, file.version or uuid.uuid4().hex) for file in files]
    return hashlib.sha256(json.dumps(states).encode()).hexdigest()


def source_fingerprint(sources: Sources, storage_options: StorageOptions = None) -> str:
    """A digest of the files' names, sizes and times or ETags. It reads no content."""
    return fingerprint_of(list_sources(sources, storage_options))


def _expand(url: str, options: StorageOptions) -> list[InputFile]:
    # Storage options are for object stores, and must not be sent to a web server.
    location = Location(url, None if is_web(url) else options)
    fs, root = location.fs, location.path
    if is_web(url) or location.is_file():
        return [_source(location, retrying(lambda: fs.info(root)))]
    if location.exists():
        return _folder(location, options)
    if not re.search(r"[*?\[]", root):
        return []
    matches = retrying(lambda: fs.glob(root, detail=True))
    fixed_part = re.split(r"[*?\[]", root)[0].rpartition("/")[0]
    files = []
    for path in sorted(matches, key=_natural_order):
        if _is_hidden(path.removeprefix(fixed_part)):
            continue
        match = Location(fs.unstrip_protocol(path), options)
        if matches[path]["type"] != "directory":
            files.append(_source(match, matches[path]))
        elif "**" not in root:
            files += _folder(match, options)
    return files


def _folder(folder: Location, options: StorageOptions) -> list[InputFile]:
    entries = retrying(lambda: folder.fs.find(folder.path, detail=True))
    files, others = [], []
    for path in sorted(entries, key=_natural_order):
        inner = path.removeprefix(folder.path)
        if _is_hidden(inner) or path.endswith("/"):
            continue
        if _TABLE_NAME.search(path):
            location = Location(folder.fs.unstrip_protocol(path), options)
            files.append(_source(location, entries[path]))
        else:
            others.append(inner.lstrip("/"))
    if files and others:
        files[0].note(f"other files in {folder} were not read: {listed(others, 5)}.")
    if files and re.search("=.*/", files[0].location.path.removeprefix(folder.path)):
        files[0].note("folder names of the form key=value are not read as columns.")
    return files


def _source(location: Location, info: dict[str, Any]) -> InputFile:
    if location.is_local:
        # A listing describes a link, not the file behind it.
        status = os.stat(location.path)
        return InputFile(location, status.st_size, str(status.st_mtime_ns))
    version = next((str(info[key]) for key in _VERSION_KEYS if info.get(key)), None)
    return InputFile(location, info.get("size"), version)


def _is_hidden(inner_path: str) -> bool:
    """Such as _SUCCESS and .part-0.crc, which Spark leaves beside its tables."""
    return any(part.startswith((".", "_")) for part in inner_path.split("/"))


def _natural_order(path: str) -> list[str | int]:
    parts = re.split(r"([0-9]+)", path)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]
