"""Replacing a Zarr group, so that a kill at any moment leaves the old one or the new one.

A store can replace one file in one step, but not a folder. So the new group is drafted in a folder
inside the old one, and committed by replacing the root's zarr.json with one that points there.
Its arrays are then copied to the root, where other readers look, and the pointer is cleared.
"""

from __future__ import annotations

import json
import logging
import os
import re
import uuid
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from krr_dask.storage.location import PARTIAL, Location
from krr_dask.storage.zarr_internals import open_group

logger = logging.getLogger("krr_dask")
Json = dict[str, Any]

ROOT = "zarr.json"
DRAFT = re.compile(r"staging-[0-9a-f]{32}")
_LEFTOVER = re.compile(rf"{DRAFT.pattern}|zarr\.json{PARTIAL}")
_CLAIM = ".claim"


@dataclass(frozen=True)
class GroupKind:
    """A sort of group. Its stamp is the attribute that says what it is and where its arrays are."""

    name: str
    attribute: str = "krr_dask"
    implied: Json = field(default_factory=dict)  # the values of the keys that a stamp may lack
    has_reader: bool = True  # of ours, which follows the pointer


def check_version(what: str, found: int, known: int) -> None:
    if found > known:
        raise ValueError(
            f"{what} {found}, and this krr-dask reads up to {known}. Upgrade krr-dask."
        )


def home(root: Location, stamp: Json) -> Location:
    """The folder that the arrays are in."""
    folder = stamp.get("arrays_in", "")
    if folder != "" and not DRAFT.fullmatch(str(folder)):
        raise ValueError(f"{root / ROOT} is damaged: it points to {folder!r}.")
    return root / folder


def is_unfinished(root: Location) -> bool:
    names = root.names()
    return ROOT not in names and any(map(_LEFTOVER.fullmatch, names))


def check_replaceable(root: Location, kind: GroupKind) -> Json:
    """Refuse a path that holds anything but this kind. Returns its stamp, which may be empty."""
    is_file = root.is_file()
    names = [] if is_file else root.names()
    if ROOT in names:
        with suppress(ValueError, KeyError, TypeError):
            found = json.loads((root / ROOT).read())
            stamp = kind.implied | found["attributes"][kind.attribute]
            if stamp["kind"] == kind.name:
                # Only names that are listed, so that an edited stamp cannot point outside.
                return stamp | {"members": [name for name in names if name in stamp["members"]]}
    if is_file or not all(map(_LEFTOVER.fullmatch, names)):
        raise FileExistsError(
            f"{root} exists and is not a krr-dask {kind.name}, so it is left alone. "
            "Choose another place, or remove it."
        )
    return {"members": []}


class Draft:
    """An empty `group` in `folder`, which takes the place of `root` when it is committed."""

    def __init__(self, root: Location, kind: GroupKind) -> None:
        self.root = root
        self.kind = kind
        self._name = f"staging-{uuid.uuid4().hex}"
        self.folder = root / self._name
        self._is_new = not root.exists()
        self._may_be_live = False

    def __enter__(self) -> Draft:
        live = check_replaceable(self.root, self.kind).get("arrays_in")
        for name in filter(_LEFTOVER.fullmatch, self.root.names()):
            if DRAFT.fullmatch(name):
                (self.root / name / _CLAIM).remove_file()  # first, so that its writer gives way
                live = check_replaceable(self.root, self.kind).get("arrays_in")
            if name != live:
                (self.root / name).remove()
        (self.folder / _CLAIM).write(b"")
        self.group = open_group(self.folder, "a")
        return self

    def __exit__(self, *_: object) -> None:
        if not self._may_be_live:
            with suppress(Exception):
                self.folder.remove()
                if self._is_new and self.root.is_local:
                    os.rmdir(self.root.path)

    def commit(self, stamp: Json) -> None:
        root, kind = self.root, self.kind
        old = check_replaceable(root, kind)
        new = [name for name in self.folder.names() if name not in (ROOT, _CLAIM)]
        in_the_way = sorted({*root.names()} & {*new} - {*old["members"]})
        if foreign := [name for name in in_the_way if (root / name).files()]:
            raise ValueError(f"{root} has {', '.join(foreign)}, which krr-dask did not write.")

        def write_root(at: Location, arrays_in: str, members: list[str], shown: Json) -> None:
            ours = {**stamp, "kind": kind.name, "members": members, "arrays_in": arrays_in}
            metadata: Json = {"zarr_format": 3, "node_type": "group"}
            metadata["attributes"] = {**self.group.attrs, kind.attribute: ours}
            inline = {"kind": "inline", "must_understand": False, "metadata": shown}
            (at / ROOT).write(json.dumps(metadata | {"consolidated_metadata": inline}).encode())

        arrays = {name: json.loads((self.folder / name / ROOT).read()) for name in new}
        write_root(self.folder, "", new, arrays)
        if not (self.folder / _CLAIM).exists():
            raise ValueError(f"Another process has started to write {root}; this one gives way.")
        members = sorted({*old["members"], *new})
        self._may_be_live = True  # even after an error, since only the reply may have been lost
        # Other readers are shown no arrays for now, rather than a mix of old and new chunks.
        write_root(root, self._name, members, {})
        try:
            for name in members:
                (root / name).remove()
                (self.folder / name).copy_to(root / name)
            write_root(root, "", new, arrays)
            for name in {*root.names()} & {self._name, old.get("arrays_in")}:
                (root / name).remove()
        except OSError as error:
            if not kind.has_reader:
                raise
            logger.warning("%s is saved, but xarray may not open it yet: %s", root, error)
