"""Delta Lake, Iceberg and Hudi tables, whose folders also hold files that no longer count."""

from __future__ import annotations

import json
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from krr_dask.data.names import listed
from krr_dask.extras import require
from krr_dask.storage import Location, retrying
from krr_dask.tables.read.raw import InputFile

# In a path, what shows that the folder before it is such a table.
MARKER = re.compile(r"/(_delta_log/|\.hoodie/|metadata/[^/]*\.metadata\.json)")

# deltalake gives no deletion vectors of a table with these, though they concern only its types.
_TYPE_FEATURES = {"typeWidening", "variantShredding"}
_READABLE_FEATURES = {"columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint"}
_READABLE_FEATURES |= {"vacuumProtocolCheck", "variantType", *_TYPE_FEATURES}


def current_files(root: Location, files: list[InputFile], is_whole: bool) -> list[InputFile]:
    """`files`, without those that a table at `root` has removed. A plain folder removes none.

    `is_whole` says that they come from a listing of all of `root`.
    """
    is_inside = [file.location.path.startswith(f"{root.path}/") for file in files]
    if not any(is_inside):
        return files
    if (root / "_delta_log").exists():
        current = _delta_files(root, list(compress(files, is_inside)), is_whole)
        others = [file for file, inside in zip(files, is_inside, strict=True) if not inside]
        first = is_inside.index(True)
        return others[:first] + current + others[first:]
    metadata = root / "metadata"
    is_iceberg = metadata.exists() and any(".metadata.json" in name for name in metadata.names())
    if is_iceberg or (root / ".hoodie").exists():
        raise ValueError(
            f"{root} is {'an Iceberg' if is_iceberg else 'a Hudi'} table, whose folder also holds "
            "rows that were changed or deleted. Export its current rows as Parquet."
        )
    return files


def _delta_files(root: Location, files: list[InputFile], is_whole: bool) -> list[InputFile]:
    deltalake = require("deltalake", "delta")
    with _local_log(root) as folder:
        table = deltalake.DeltaTable(folder)
        features = set(table.protocol().reader_features or ())
        unknown = features - _READABLE_FEATURES
        if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
            unknown.add("columnMapping")
        if unknown:
            raise ValueError(
                f"{root} is a Delta table that uses {listed(sorted(unknown))}, which is not "
                "supported. Export its current rows as Parquet."
            )
        # deltalake's own flattening fails when only some files have deletion vectors.
        added = pa.table(table.get_add_actions(flatten=False)).flatten()
        # A file from before a column was added has no value in it.
        columns = dict.fromkeys(field.name for field in table.schema().fields)
        keys = table.metadata().partition_columns
        deleted = _deleted_rows(root, table) if "deletionVectors" in features else {}
    stored = {file.location.path.removeprefix(f"{root.path}/"): file for file in files}
    current = []
    # Oldest first, so that an append moves no earlier row.
    added = added.sort_by([("modification_time", "ascending"), ("path", "ascending")])
    values = {key: added[f"partition.{key}"].cast(pa.string()).to_pylist() for key in keys}
    for index, path in enumerate(map(unquote, added["path"].to_pylist())):
        if path in stored:
            constants = columns | {key: values[key][index] for key in keys}
            current.append(replace(stored[path], constants=constants, deleted=deleted.get(path)))
        elif is_whole:
            raise ValueError(f"The Delta table {root} lists {path!r}, which is not in its folder.")
    if not current:
        raise ValueError(f"The Delta table {root} has no current rows in the files given.")
    if is_whole:
        return current
    if len(current) < len(files):
        current[0].note(f"files that the Delta table {root} no longer lists are not read.")
    places = {file.location.path: place for place, file in enumerate(files)}
    return sorted(current, key=lambda file: places[file.location.path])


def _deleted_rows(root: Location, table: Any) -> dict[str, np.ndarray]:
    """The numbers of the deleted rows, by their file's path inside the table."""
    features = set(table.protocol().reader_features)
    if not features & _TYPE_FEATURES:
        return _read_deletion_vectors(table)
    # The vectors come from a copy of the log, in which one more commit drops those features.
    others = sorted(features - _TYPE_FEATURES)
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    commit = {"protocol": protocol | {"readerFeatures": others, "writerFeatures": others}}
    with _copied_log(root) as folder:
        Path(folder, "_delta_log", f"{table.version() + 1:020}.json").write_text(json.dumps(commit))
        return _read_deletion_vectors(require("deltalake", "delta").DeltaTable(folder))


def _read_deletion_vectors(table: Any) -> dict[str, np.ndarray]:
    folder = unquote(table.table_uri).rstrip("/") + "/"
    deleted = {}
    for batch in map(pa.record_batch, table.deletion_vectors()):
        for url, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            if not (path := unquote(url)).startswith(folder):
                raise ValueError(f"The Delta table lists {path!r}, which is not in its folder.")
            is_kept = kept.values.to_numpy(zero_copy_only=False)
            deleted[path.removeprefix(folder)] = np.flatnonzero(~is_kept)
    return deleted


def _local_log(root: Location) -> AbstractContextManager[str]:
    """A folder with the table's log. With a copy, deltalake needs no credentials of its own."""
    return nullcontext(root.path) if root.is_local else _copied_log(root)


@contextmanager
def _copied_log(root: Location) -> Iterator[str]:
    pointer = root / "_delta_log/_last_checkpoint"
    first = json.loads(pointer.read())["version"] if pointer.exists() else 0
    with tempfile.TemporaryDirectory() as folder:
        for inner in root.files():
            version = re.match(r"_delta_log/(\d{20})\.", inner)
            is_log = inner.startswith("_delta_log/") and not (version and int(version[1]) < first)
            is_needed = is_log or re.search(r"deletion_vector_[^/]*\.bin$", inner)
            if is_needed and not {"..", ""} & set(inner.split("/")):
                os.makedirs(os.path.dirname(copy := f"{folder}/{inner}"), exist_ok=True)
                retrying(partial(root.fs.get_file, (root / inner).path, copy))
        yield folder
