"""Saved models: a Zarr group with the arrays X and dual_coef, and all else in its attributes.

A save fills a staging folder and commits by rewriting the root's zarr.json to point there.
It then copies the arrays to the root, where xarray looks, and points back at them.
"""

from __future__ import annotations

import hashlib
import json
import logging
import os
import re
import shutil
import uuid
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from krr_dask.cluster.client import map_tasks
from krr_dask.model.expansion import Expansion
from krr_dask.rows.chunks import Chunk, Piece, Source, overlapping, read_range, to_numpy
from krr_dask.rows.hashing import checksum
from krr_dask.storage import Location, is_transient, retrying

logger = logging.getLogger("krr_dask")

FORMAT_VERSION = 1
ATTRIBUTE = "krr_dask_model"
CHUNK_BYTES = 2**24
COLUMNS = {"X": "feature", "dual_coef": "target"}
STAGING = re.compile(r"staging-[0-9a-f]{32}")
LEFTOVER = re.compile(STAGING.pattern + r"|zarr\.json\.[0-9a-f]+\.partial")


def _open_array(folder: Location, mode: Any = "r") -> Any:
    import zarr

    try:
        return zarr.open_array(folder.zarr_store(read_only=mode == "r"), mode=mode, zarr_format=3)
    except Exception as error:
        if is_transient(error) or isinstance(error, PermissionError):
            raise
        hint = "" if mode == "r" else " Every worker must be able to reach the model's path."
        raise ValueError(f"{folder / 'zarr.json'} is missing or damaged.{hint}") from error


@dataclass(frozen=True, eq=False)
class StoredChunk(Source):
    folder: Location
    index: int
    rows: int  # in a whole chunk

    def load(self) -> np.ndarray:
        array = _open_array(self.folder)
        try:
            return np.asarray(array[self.index * self.rows : (self.index + 1) * self.rows])
        except (ValueError, RuntimeError) as error:
            raise ValueError(self.describe_change("", 0, 0)) from error

    def describe_change(self, name: str, start: int, stop: int) -> str:
        return (
            f"{self.folder}/c/{self.index}/0 is missing or damaged, or the model has been saved "
            "over since it was loaded."
        )


def _write_chunk(folder: Location, task: tuple[int, int, Sequence[Piece]]) -> int:
    start, stop, pieces = task
    values = to_numpy(read_range(pieces, start, stop))

    def attempt() -> None:
        array = _open_array(folder, "r+").with_config({"write_empty_chunks": True})
        array[start:stop] = values

    retrying(attempt)
    return checksum(values, start)


def _sync(folder: Location) -> None:
    """Zarr does not flush, and a commit must not outrun its chunks to the disk."""
    for parent, _, names in os.walk(folder.path) if folder.is_local else ():
        for name in names:
            with open(os.path.join(parent, name), "rb+") as file:
                os.fsync(file.fileno())


def _stage(
    staging: Location, expansion: Expansion, features: Sequence[str] | None
) -> dict[str, Any]:
    """Write the arrays, and return their part of the description."""
    import zarr

    n = expansion.n_rows
    arrays = {"X": [c.X for c in expansion.chunks], "dual_coef": [c.y for c in expansion.chunks]}
    widest = max(pieces[0].width for pieces in arrays.values())
    rows = min(n, max(1, CHUNK_BYTES // (8 * widest)))
    group = retrying(lambda: zarr.open_group(staging.zarr_store(read_only=False), mode="a"))
    described = {}
    for name, pieces in arrays.items():
        width, dtype = pieces[0].width, pieces[0].dtype
        create = partial(
            group.create_array,
            name,
            shape=(n, width),
            chunks=(rows, width),
            dtype=dtype,
            compressors=None,
            dimension_names=("sample", COLUMNS[name]),
            attributes={"feature_names": list(features)} if features and name == "X" else {},
            overwrite=True,
        )
        retrying(create)
        spans = [(start, min(start + rows, n)) for start in range(0, n, rows)]
        tasks = [(*span, overlapping(pieces, *span)) for span in spans]
        write = partial(_write_chunk, staging / name)
        sums = map_tasks(write, tasks, "save", here=pieces[0].is_held)
        described[name] = {
            "width": width,
            "dtype": dtype.name,
            "checksums": [f"{s:x}" for s in sums],
        }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        retrying(lambda: zarr.consolidate_metadata(group.store))
    _sync(staging)
    return {"n_rows": n, "chunk_rows": rows, "arrays": described}


def _digest(description: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()


def _read_root(root: Location) -> dict[str, Any]:
    path = root / "zarr.json"
    try:
        attributes = json.loads(path.read())["attributes"]
    except (FileNotFoundError, NotADirectoryError):
        raise FileNotFoundError(f"There is no saved model at {root}: {path} is missing.") from None
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged, or is not a krr-dask model's.") from None
    if ATTRIBUTE not in attributes:
        raise ValueError(f"{root} is a Zarr store, but not a krr-dask model.")
    header: dict[str, Any] = attributes[ATTRIBUTE]
    if header["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"The model at {root} has format version {header['format_version']}, and this "
            f"krr-dask reads up to {FORMAT_VERSION}. Upgrade krr-dask."
        )
    return header


def fingerprint(root: Location) -> str:
    """A digest of the saved model's description, which includes its chunks' checksums."""
    return str(_read_root(root)["sha256"])


def check_writable(root: Location) -> str:
    """Refuse a path that holds anything but a model. Returns the folder its arrays are in."""
    if not root.is_file() and all(map(LEFTOVER.fullmatch, root.names())):
        return ""
    try:
        return str(_read_root(root)["arrays_in"])
    except (FileNotFoundError, ValueError) as error:
        raise FileExistsError(
            f"Refusing to save over {root}, which is not a model. {error}"
        ) from None


def _copy(source: Location, target: Location) -> None:
    target.remove()
    if not source.is_local:
        for path in retrying(lambda: source.fs.find(source.path)):
            retrying(partial(source.fs.cp_file, path, target.path + path[len(source.path) :]))
        return
    try:
        shutil.copytree(source.path, target.path, copy_function=os.link)
    except OSError:  # no hard links on this file system
        target.remove()
        shutil.copytree(source.path, target.path)
        _sync(target)


def save(
    root: Location, expansion: Expansion, estimator: dict[str, Any], features: Sequence[str] | None
) -> None:
    live = check_writable(root)
    for name in root.names():
        if LEFTOVER.fullmatch(name) and name != live:
            (root / name).remove()
    name = f"staging-{uuid.uuid4().hex}"
    staging = root / name
    try:
        description = _stage(staging, expansion, features)
        description |= {"kernel": expansion.kernel, "widths": expansion.widths.tolist()}
        description["estimator"] = estimator
        metadata = json.loads((staging / "zarr.json").read())
    except BaseException:
        with suppress(Exception):
            staging.remove()
        raise

    def point_to(folder: str) -> None:
        header = {"format_version": FORMAT_VERSION, "arrays_in": folder}
        header |= {"sha256": _digest(description), "model": description}
        content = json.dumps({**metadata, "attributes": {ATTRIBUTE: header}}, indent=1)
        (root / "zarr.json").write(content.encode())

    point_to(name)
    try:
        for array in COLUMNS:
            _copy(staging / array, root / array)
        point_to("")
        for folder in filter(None, (name, live)):
            (root / folder).remove()
    except OSError as error:
        logger.warning("The model at %s loads, but xarray can't open it yet: %s", root, error)


def load(root: Location) -> tuple[Expansion, dict[str, Any]]:
    """The expansion, of which no chunk is read yet, and the estimator's description."""
    header = _read_root(root)
    model, inside = header.get("model", {}), header.get("arrays_in")
    if header.get("sha256") != _digest(model) or not (
        inside == "" or STAGING.fullmatch(str(inside))
    ):
        raise ValueError(f"{root / 'zarr.json'} is damaged: its checksum does not match.")
    home, n, rows = (root / str(inside) if inside else root), model["n_rows"], model["chunk_rows"]

    def pieces(name: str) -> list[Piece]:
        array, folder = model["arrays"][name], home / name
        retrying(lambda: _open_array(folder))
        shape = array["width"], np.dtype(array["dtype"])
        return [
            Piece(
                name,
                i * rows,
                min(n, (i + 1) * rows),
                *shape,
                StoredChunk(folder, i, rows),
                int(s, 16),
            )
            for i, s in enumerate(array["checksums"])
        ]

    chunks = list(map(Chunk, pieces("X"), pieces("dual_coef")))
    return Expansion(model["kernel"], np.array(model["widths"]), chunks), model["estimator"]
