"""Delta Lake, Iceberg and Hudi tables, whose folders also hold files that no longer count."""

from __future__ import annotations

import json
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import compress
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from krr_dask.extras import require
from krr_dask.storage import Location, retrying
from krr_dask.tables.names import listed
from krr_dask.tables.read.raw import InputFile

# In a path, what shows that the folder before it is such a table.
MARKER = re.compile(r"/(_delta_log/|\.hoodie/|metadata/[^/]*\.metadata\.json)")

_READABLE_FEATURES = {"columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint"}
_READABLE_FEATURES |= {"vacuumProtocolCheck", "typeWidening", "variantType", "variantShredding"}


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
        added = pa.table(table.get_add_actions(flatten=True))
        # A file from before a column was added has no value in it.
        columns = dict.fromkeys(field.name for field in table.schema().fields)
        keys = table.metadata().partition_columns
        deleted = {}
        for batch in table.deletion_vectors() if "deletionVectors" in features else ():
            batch = pa.record_batch(batch)
            for path, kept in zip(batch["filepath"], batch["selection_vector"], strict=True):
                name = unquote(path.as_py()).rpartition("/")[2]
                deleted[name] = np.flatnonzero(~kept.values.to_numpy(zero_copy_only=False))
    stored = {file.location.path.removeprefix(f"{root.path}/"): file for file in files}
    current = []
    # Oldest first, so that an append moves no earlier row.
    added = added.sort_by([("modification_time", "ascending"), ("path", "ascending")])
    values = {key: added[f"partition.{key}"].cast(pa.string()).to_pylist() for key in keys}
    for index, path in enumerate(map(unquote, added["path"].to_pylist())):
        if path in stored:
            constants = columns | {key: values[key][index] for key in keys}
            rows = deleted.get(path.rpartition("/")[2])
            current.append(replace(stored[path], constants=constants, deleted=rows))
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


@contextmanager
def _local_log(root: Location) -> Iterator[str]:
    """A folder with the table's log. With a copy, deltalake needs no credentials of its own."""
    if root.is_local:
        yield root.path
        return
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
