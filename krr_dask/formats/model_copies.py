"""Checking a saved model, and copying it file by file, so that it keeps its fingerprint."""

from __future__ import annotations

import json
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from krr_dask.cluster.client import map_tasks
from krr_dask.data.chunks import Piece
from krr_dask.formats import store
from krr_dask.formats.migrations.models import FORMER_ARRAYS
from krr_dask.storage import Location
from krr_dask.storage.groups import ROOT, Draft, home
from krr_dask.storage.parcels import Parcel

# What a missing or damaged model raises. A store that fails raises another OSError.
DAMAGE = (FileNotFoundError, ValueError)


def _check(part: Piece | Parcel) -> None:
    part.read() if isinstance(part, Piece) else part.open()


def checked_fingerprint(root: Location) -> str:
    """The model's fingerprint, once every chunk has matched its checksum."""
    stamp = store.checked_stamp(root)
    saved = store.stored_in(home(root, stamp), stamp)
    pieces = [piece for pieces in saved.arrays.values() for piece in pieces]
    parts: list[Piece | Parcel] = [*pieces, *saved.parcels.values()]
    map_tasks(_check, parts, "check", here=False)
    return store.fingerprint(root)


def damage(root: Location, fingerprint: str) -> str | None:
    """Why `root` does not hold the whole model with this fingerprint, if it does not."""
    try:
        is_same = checked_fingerprint(root) == fingerprint
    except DAMAGE as error:
        return str(error)
    return None if is_same else f"{root} has been saved over."


def _has_lost_its_root(root: Location) -> bool:
    """Whether a model's arrays are here, without a readable zarr.json above them."""
    with suppress(*DAMAGE, NotADirectoryError):
        json.loads((root / ROOT).read())
        return False
    return all((root / name / ROOT).is_file() for name in ("X", "dual_coef"))


def check_writable(root: Location) -> None:
    """Refuse a path that holds anything but a model, whole or damaged."""
    if not _has_lost_its_root(root):
        store.check_writable(root)


def make_writable(root: Location) -> None:
    """Give a model that has lost its zarr.json one that lets it be replaced, but not loaded."""
    if _has_lost_its_root(root):
        stamp = {
            "kind": store.KIND.name,
            "members": [*store.DIMENSIONS, *FORMER_ARRAYS, store.CELLS],
        }
        (root / ROOT).write(json.dumps({"attributes": {store.KIND.attribute: stamp}}).encode())


def _copy_file(source: Location, target: Location, name: str) -> None:
    # Not a hard link, which would share any damage with its original.
    (target / name).write((source / name).read())


def copy_model(
    source: Location, target: Location, before_commit: Callable[[], object] = lambda: None
) -> None:
    """Replace `target` in one step. `before_commit` is called when all is ready for that step."""
    stamp = store.read_stamp(source)
    folder = home(source, stamp)
    members = [*stamp["model"]["arrays"], store.CELLS]
    files = [f"{name}/{file}" for name in members for file in (folder / name).files()]
    make_writable(target)
    store.check_writable(target)
    with Draft(target, store.KIND) as draft:
        map_tasks(partial(_copy_file, folder, draft.folder), files, "copy", here=False)
        store.set_aside(target)
        before_commit()
        draft.commit(stamp)
