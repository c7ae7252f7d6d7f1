"""From paths, folders, globs and URLs to an ordered list of files."""

from __future__ import annotations

import hashlib
import json
import os
import re
import uuid
from collections.abc import Iterable, Sequence
from contextlib import nullcontext, suppress
from typing import Any
from urllib.parse import unquote

from krr_dask.data.names import listed
from krr_dask.storage import Location, StorageOptions, Url, redact, retrying
from krr_dask.tables.failures import explaining
from krr_dask.tables.read import lakes
from krr_dask.tables.read.raw import InputFile

Sources = Url | Iterable[Url]

_TABLE_NAME = re.compile(
    r"(?i)\.(csv|tsv|txt|parquet|parq|pq|feather|arrow|jsonl|ndjson)(\.(gz|bz2|xz|zip|zst))?$"
)
_WORKBOOK_NAME = re.compile(r"(?i)\.(xlsx|xlsm|xls|ods)$")
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "Last-Modified", "created")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def is_web(url: object) -> bool:
    return str(url).startswith(("http://", "https://"))


def list_sources(sources: Sources, storage_options: StorageOptions = None) -> list[InputFile]:
    """The files in the order given; those of a folder or glob by name, part 2 before part 10."""
    urls = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    if not urls:
        raise ValueError("No input files were given.")
    listing = _Listing(storage_options)
    files = []
    for url in urls:
        with explaining(f"list {redact(url)}"):
            found = listing.expand(os.fspath(url))
        if not found:
            raise FileNotFoundError(f"{redact(url)}: no such file, or no table in it.")
        files += found
    seen = set()
    for file in files:
        identity = (str(file), file.location.path)
        if identity in seen:
            raise ValueError(f"{file} is given twice, so its rows would count twice.")
        seen.add(identity)
    files = listing.current(files)
    for file in files:
        file.subjects = files[0].subjects
    # A folder above the source is a column in its own right only if it tells the files apart.
    for key in {key for file in files for key in file.on_request}:
        if len({file.constants.get(key) for file in files}) > 1:
            for file in files:
                file.on_request.discard(key)
    return files


def fingerprint_of(files: Sequence[InputFile]) -> str:
    states = []
    for file in files:
        # A file that tells neither its age nor its version must count as changed.
        state: list[object] = [str(file), file.size, file.version or uuid.uuid4().hex]
        if set(file.constants) - file.on_request:
            state += [file.constants, None if file.deleted is None else len(file.deleted)]
        states.append(state)
    return hashlib.sha256(json.dumps(states).encode()).hexdigest()


def source_fingerprint(sources: Sources, storage_options: StorageOptions = None) -> str:
    """A digest of the files' names, sizes and times or ETags. It reads no rows."""
    return fingerprint_of(list_sources(sources, storage_options))


class _Listing:
    """Lists files, and remembers the folders that may be Delta, Iceberg or Hudi tables."""

    def __init__(self, options: StorageOptions) -> None:
        self._options = options
        # By its URL, each such folder and whether all of it was listed.
        self._roots: dict[str, tuple[Location, bool]] = {}

    def expand(self, url: str) -> list[InputFile]:
        # Storage options are for object stores, and must not be sent to a web server.
        location = Location(url, None if is_web(url) else self._options)
        fs = location.fs
        root = location.path
        if is_web(url):
            return [_source(location, retrying(lambda: fs.info(root)), None)]
        if location.is_file():
            self._look_above(location, root.rpartition("/")[0])
            return [_source(location, retrying(lambda: fs.info(root)), root)]
        if location.exists():
            return self._folder(location, root)
        if not re.search(r"[*?\[]", root):
            return []
        fixed_part = location.above_pattern().path
        matches = location.glob(lambda folder: not _is_hidden(f"{folder[len(fixed_part) :]}/"))
        self._look_above(location, fixed_part)
        files = []
        for path in sorted(matches, key=_natural_order):
            is_folder = matches[path]["type"] == "directory"
            inner = path.removeprefix(fixed_part)
            if _is_hidden(f"{inner}/" if is_folder else inner):
                continue
            match = location.at(path)
            if not is_folder:
                self._look_above(match, path.rpartition("/")[0])
                files.append(_source(match, matches[path], fixed_part))
            elif "**" not in root:
                files += self._folder(match, fixed_part)
        return files

    def current(self, files: list[InputFile]) -> list[InputFile]:
        if not any(re.search(r"\.(parquet|parq|pq)$", file.location.path) for file in files):
            return files
        for url, (root, is_whole) in self._roots.items():
            # Who may read only the files must not be stopped by the folders above them.
            tolerating = nullcontext() if is_whole else suppress(PermissionError)
            with explaining(f"read {url}"), tolerating:
                files = lakes.current_files(root, files, is_whole)
        return files

    def _look_above(self, location: Location, folder: str) -> None:
        root = re.sub(r"(/[^/=]+=[^/]*)+$", "", folder)
        # Iceberg keeps its files in data/, beside metadata/.
        for above in map(location.at, filter(None, {root, root.removesuffix("/data")})):
            self._roots.setdefault(str(above), (above, False))

    def _folder(self, folder: Location, base: str) -> list[InputFile]:
        def is_wanted(path: str) -> bool:
            inner = f"{path.removeprefix(folder.path)}/"
            return not _is_hidden(inner) or bool(lakes.MARKER.search(inner))

        entries = folder.find(is_wanted)
        self._look_above(folder, folder.path)
        paths = []
        for path in sorted(entries, key=_natural_order):
            if marker := lakes.MARKER.search(path, len(folder.path)):
                root = folder.at(path[: marker.start()])
                self._roots[str(root)] = root, True
            if not _is_hidden(path.removeprefix(folder.path)) and not path.endswith("/"):
                paths.append(path)
        # Beside other tables, a workbook is more often a copy or a description of them.
        name = _TABLE_NAME if any(map(_TABLE_NAME.search, paths)) else _WORKBOOK_NAME
        files = [
            _source(folder.at(path), entries[path], base) for path in filter(name.search, paths)
        ]
        others = [
            path[len(folder.path) :].lstrip("/")
            for path in paths
            if not name.search(path) and "deletion_vector_" not in path
        ]
        if files and others:
            files[0].note(f"other files in {folder} were not read: {listed(others, 5)}.")
        return files


def _source(location: Location, info: dict[str, Any], base: str | None) -> InputFile:
    """`base` is the part of the path that the user gave. A web address has none."""
    if location.is_local:
        # A listing describes a link, not the file behind it.
        status = os.stat(location.path)
        file = InputFile(location, status.st_size, str(status.st_mtime_ns))
    else:
        version = next((str(info[key]) for key in _VERSION_KEYS if info.get(key)), None)
        file = InputFile(location, info.get("size"), version)
    if base is not None:
        file.constants = _folder_keys(location.path)
        file.on_request = set(file.constants) - set(_folder_keys(location.path[len(base) :]))
    return file


def _folder_keys(path: str) -> dict[str, str | None]:
    pairs = (folder.partition("=") for folder in path.split("/")[:-1])
    return {
        unquote(key): None if value == _NO_VALUE else unquote(value)
        for key, sign, value in pairs
        if key and sign
    }


def _is_hidden(inner_path: str) -> bool:
    """Such as Spark's _SUCCESS and .part-0.crc, and Excel's ~$lock; but not _month=1/."""
    return bool(re.search(r"(^|/)(\.|~\$|lost\+found/|_(?![^/]*=[^/]*/))", inner_path))


def _natural_order(path: str) -> list[str | int]:
    parts = re.split(r"([0-9]+)", path)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]
