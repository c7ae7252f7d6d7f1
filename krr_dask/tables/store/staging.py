"""Replacing a Zarr group so that no reader takes an unfinished one for finished.

The new group is built in a hidden folder inside the old one. Then the old root metadata goes, the
arrays are swapped, and the new root metadata comes last. Without it no Zarr reader opens the
group, and writing it is one atomic step on a disk and on an object store alike.
"""

from __future__ import annotations

import json
import os
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from krr_dask.storage import Location, retrying
from krr_dask.tables.failures import explaining
from krr_dask.tables.names import listed

ROOT = "zarr.json"
# The attribute that marks a group as ours: its kind, format version and members.
STAMP = "krr_dask"

_STAGE = ".krr-dask-stage-"
# Stands in for the stamp while the group has no root metadata.
_SWAP = ".krr-dask-swap"


def is_unfinished(location: Location) -> bool:
    names = location.names()
    return ROOT not in names and any(name.startswith((_STAGE, _SWAP)) for name in names)


def owned_members(location: Location, kind: str) -> list[str]:
    """What an earlier write of this kind left at `location`. An error if it is someone else's."""
    with explaining(f"use {location}"):
        is_file = location.is_file()
        names = [] if is_file else location.names()
        stamp: Any = {}
        with suppress(ValueError, KeyError, TypeError):
            if ROOT in names:
                stamp = json.loads((location / ROOT).read())["attributes"][STAMP]
            elif _SWAP in names:
                stamp = json.loads((location / _SWAP).read())
    if isinstance(stamp, dict) and stamp.get("kind") == kind:
        # Only names that are listed, so that an edited stamp cannot point outside the group.
        return [name for name in names if name in stamp.get("members", ())]
    if is_file or any(not name.startswith((_STAGE, _SWAP + ".")) for name in names):
        raise FileExistsError(
            f"{location} exists and is not a krr-dask {kind}, so it is left alone. "
            "Choose another place, or remove it."
        )
    return []


@contextmanager
def staged_group(location: Location, kind: str, version: int) -> Iterator[Any]:
    """An empty group, which takes the place of `location` if the block ends without an error."""
    import zarr

    owned_members(location, kind)
    stage = location / f"{_STAGE}{uuid.uuid4().hex[:12]}"
    with explaining(f"write {location}"):
        is_new = not location.exists()
        for name in location.names():
            if name.startswith(_STAGE):
                (location / name).remove()
    try:
        with explaining(f"write {location}"):
            (stage / "claim").write(b"")
            store = (stage / "group").zarr_store(read_only=False)
            group = retrying(lambda: zarr.create_group(store, zarr_format=3, overwrite=True))
        yield group
        with explaining(f"write {location}"):
            members = [name for name in (stage / "group").names() if name != ROOT]
            stamp: dict[str, Any] = {"kind": kind, "version": version, "members": members}
            retrying(lambda: group.attrs.update({STAMP: stamp}))
            with warnings.catch_warnings():
                # xarray looks for consolidated metadata, which Zarr 3 calls unofficial.
                warnings.filterwarnings("ignore", "Consolidated metadata")
                retrying(lambda: zarr.consolidate_metadata(store))
            _swap(location, stage, stamp)
    finally:
        with suppress(Exception):
            stage.remove()
            if is_new and location.is_local:
                os.rmdir(location.path)


def _swap(location: Location, stage: Location, stamp: dict[str, Any]) -> None:
    # A later writer clears the stages that it finds, and with them some of our chunks.
    if not (stage / "claim").exists():
        raise ValueError(f"Another process has started to write {location}; this one gives way.")
    old, new = owned_members(location, stamp["kind"]), stamp["members"]
    if foreign := [name for name in location.names() if name in new and name not in old]:
        raise ValueError(f"{location} has {listed(foreign)}, which krr-dask did not write.")
    root = (stage / "group" / ROOT).read()
    (location / _SWAP).write(json.dumps({**stamp, "members": [*old, *new]}).encode())
    (location / ROOT).remove()
    for name in old:
        (location / name).remove()
    for name in new:
        _move(stage / "group" / name, location / name)
    (location / ROOT).write(root)
    (location / _SWAP).remove()


def _move(folder: Location, destination: Location) -> None:
    if folder.is_local:
        os.rename(folder.path, destination.path)
        return
    paths = retrying(lambda: folder.fs.find(folder.path))
    copies = [destination.path + path.removeprefix(folder.path) for path in paths]
    retrying(lambda: folder.fs.copy(paths, copies, on_error="raise"))
