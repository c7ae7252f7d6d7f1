"""Saved models: a Zarr group with the arrays X and dual_coef, and all else in its stamp."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from krr_dask import config
from krr_dask.cluster.client import map_tasks
from krr_dask.data.chunks import Piece, Source, overlapping, read_range, to_numpy
from krr_dask.data.hashing import checksum
from krr_dask.formats.migrations.models import IMPLIED_STAMP
from krr_dask.formats.saved_model import FORMAT_VERSION, SavedModel
from krr_dask.sparse_rows import SparseRows, row_width
from krr_dask.storage import Location
from krr_dask.storage.groups import (
    ROOT,
    Draft,
    GroupKind,
    Json,
    check_replaceable,
    check_version,
    home,
)
from krr_dask.storage.parcels import Parcel
from krr_dask.storage.zarr_internals import open_array

KIND = GroupKind("model", "krr_dask_model", implied=IMPLIED_STAMP)
CELLS = "cells"
PREVIOUS = ".krr-dask-previous"  # the arrays of a larger one that was last saved over
DIMENSIONS = {
    "X": ("sample", "feature"),
    "dual_coef": ("sample", "target"),
    "sample_weight": ("sample", "weight"),
    "subset_rows": ("sample", "row_number"),
    "held_out_X": ("held_out_sample", "feature"),
    "held_out_fit": ("held_out_sample", "weight_and_fit"),
    "held_out": ("held_out_sample", "row_and_targets"),
}


@dataclass(frozen=True, eq=False)
class StoredChunk(Source):
    """One chunk of an array of a saved model."""

    folder: Location
    index: int
    rows: int  # in a whole chunk

    def load(self) -> np.ndarray:
        array = open_array(self.folder)
        start = self.index * self.rows
        try:
            return np.asarray(array[start : start + self.rows])
        except (ValueError, RuntimeError) as error:
            raise ValueError(self.describe_change("", 0, 0)) from error

    def describe_change(self, name: str, start: int, stop: int) -> str:
        return (
            f"{self.folder}/c/{self.index}/0 is missing or damaged, or the model has been saved "
            "over more than once since it was loaded."
        )


@dataclass(frozen=True, eq=False)
class StoredSparseChunk(Source):
    """One of sparse rows."""

    parcel: Parcel

    def load(self) -> SparseRows:
        return SparseRows.from_arrays(self.parcel.open())


def _write_sparse_chunk(folder: Location, task: tuple[int, int, Sequence[Piece]]) -> Json:
    start, stop, pieces = task
    rows = read_range(pieces, start, stop)
    parcel = Parcel.put(rows.to_arrays(), folder, f"{start}.npz")
    return {"parcel": parcel.to_plain(), "row_width": row_width(rows)}


def _write_chunk(folder: Location, task: tuple[int, int, Sequence[Piece]]) -> int:
    start, stop, pieces = task
    values = to_numpy(read_range(pieces, start, stop))
    open_array(folder, "r+").with_config({"write_empty_chunks": True})[start:stop] = values
    return checksum(values, start)


def _write_array(
    draft: Draft, name: str, pieces: Sequence[Piece], rows: int, attributes: Json
) -> Json:
    """Write an array in chunks of `rows`, and return its entry in the description."""
    n = pieces[-1].stop
    width = pieces[0].width
    dtype = pieces[0].dtype
    spans = [(start, min(start + rows, n)) for start in range(0, n, rows)]
    tasks = [(*span, overlapping(pieces, *span)) for span in spans]
    entry = {"n_rows": n, "width": width, "dtype": dtype.name}
    folder = draft.folder / name
    if pieces[0].is_sparse:  # files in an empty group, which other Zarr readers pass over
        draft.group.create_group(name)
        write = partial(_write_sparse_chunk, folder)
        return entry | {"sparse_chunks": map_tasks(write, tasks, "save", here=pieces[0].is_held)}
    draft.group.create_array(
        name,
        shape=(n, width),
        chunks=(min(rows, n), width),
        dtype=dtype,
        compressors=None,
        dimension_names=DIMENSIONS.get(name, (f"{name}_row", f"{name}_column")),
        attributes=attributes,
    )
    sums = map_tasks(partial(_write_chunk, folder), tasks, "save", here=pieces[0].is_held)
    return entry | {"checksums": [f"{s:x}" for s in sums]}


def _write_parcel(folder: Location, named: tuple[str, Parcel]) -> Json:
    name, parcel = named
    return Parcel.put(parcel.open(), folder, f"{name}.npz").to_plain()


def _write_parcels(draft: Draft, parcels: Mapping[str, Parcel]) -> Json:
    """As files in an empty Zarr group, so that other readers pass them over."""
    draft.group.create_group(CELLS)
    write = partial(_write_parcel, draft.folder / CELLS)
    is_held = next(iter(parcels.values())).is_held
    entries = map_tasks(write, list(parcels.items()), "save", here=is_held)
    return dict(zip(parcels, entries, strict=True))


def _digest(description: Json) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()


def read_stamp(root: Location) -> Json:
    path = root / ROOT
    try:
        attributes = json.loads(path.read())["attributes"]
    except (FileNotFoundError, NotADirectoryError):
        raise FileNotFoundError(f"There is no saved model at {root}: {path} is missing.") from None
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged, or is not a krr-dask model's.") from None
    if KIND.attribute not in attributes:
        raise ValueError(f"{root} is a Zarr store, but not a krr-dask model.")
    stamp: Json = attributes[KIND.attribute]
    version = stamp.get("format_version", 0)
    check_version(f"The model at {root} has format version", version, FORMAT_VERSION)
    return stamp


def fingerprint(root: Location) -> str:
    """A digest of the saved model's description, which includes its chunks' checksums."""
    return str(read_stamp(root)["sha256"])


def check_writable(root: Location) -> None:
    """Refuse a path that holds anything but a model that this release can read."""
    try:
        if "sha256" in check_replaceable(root, KIND):
            read_stamp(root)
    except (FileExistsError, ValueError) as error:
        raise FileExistsError(f"Refusing to save over what is not a model. {error}") from None


def set_aside(root: Location) -> None:
    """Before a large model is replaced, keep its files for the processes that have loaded it."""
    (root / PREVIOUS).remove()
    try:
        stamp = checked_stamp(root)
    except (FileNotFoundError, ValueError):
        return  # no process can have loaded it
    folder = home(root, stamp)
    saved = stored_in(folder, stamp)
    if saved.nbytes > config.n_bytes("model-size"):
        for name in (*saved.arrays, CELLS):
            (folder / name).copy_to(root / PREVIOUS / name)


def save(
    root: Location, saved: SavedModel, estimator: Json, features: Sequence[str] | None
) -> None:
    check_writable(root)
    attributes = {"X": {"feature_names": list(features)}} if features else {}
    n_rows = max(pieces[-1].stop for pieces in saved.arrays.values())
    widest = max(piece.row_width for pieces in saved.arrays.values() for piece in pieces)
    rows = min(n_rows, max(1, config.n_bytes("batch-size") // (8 * widest)))
    with Draft(root, KIND) as draft:
        arrays = {
            name: _write_array(draft, name, pieces, rows, attributes.get(name, {}))
            for name, pieces in saved.arrays.items()
        }
        model = {"n_rows": n_rows, "chunk_rows": rows, "arrays": arrays}
        if saved.parcels:
            model["cells"] = _write_parcels(draft, saved.parcels)
        model |= {**saved.description, "estimator": estimator}
        stamp = {"format_version": saved.format_version, "sha256": _digest(model), "model": model}
        set_aside(root)
        draft.commit(stamp)


def _read_array(folder: Location, model: Json, name: str) -> list[Piece]:
    """The chunks of an array in the description, of which none is read yet."""
    array = model["arrays"][name]
    rows = model["chunk_rows"]
    n = array.get("n_rows", model["n_rows"])
    form = (array["width"], np.dtype(array["dtype"]))
    spans = [(start, min(start + rows, n)) for start in range(0, n, rows)]
    if "sparse_chunks" in array:
        pieces = []
        for span, entry in zip(spans, array["sparse_chunks"], strict=True):
            source = StoredSparseChunk(Parcel(folder / f"{name}/{span[0]}.npz", **entry["parcel"]))
            pieces.append(Piece(name, *span, *form, source, sparse_width=entry["row_width"]))
        return pieces
    return [
        Piece(name, *spans[i], *form, StoredChunk(folder / name, i, rows), int(s, 16))
        for i, s in enumerate(array["checksums"])
    ]


def checked_stamp(root: Location) -> Json:
    stamp = read_stamp(root)
    if stamp.get("sha256") != _digest(stamp.get("model", {})):
        raise ValueError(f"{root / ROOT} is damaged: its checksum does not match.")
    return stamp


def stored_in(folder: Location, stamp: Json) -> SavedModel:
    """The model with this stamp, whose arrays are in `folder`. Nothing is read yet."""
    model = stamp["model"]
    arrays = {name: _read_array(folder, model, name) for name in model["arrays"]}
    parcels = {
        name: Parcel(folder / f"{CELLS}/{name}.npz", **entry)
        for name, entry in model.get("cells", {}).items()
    }
    return SavedModel(model, arrays, parcels, stamp["format_version"])
