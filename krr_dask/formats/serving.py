"""Opening a saved model so that it goes on working when another is saved in its place."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from krr_dask import config
from krr_dask.arrays import Eager
from krr_dask.data.chunks import Piece, Source
from krr_dask.formats import store
from krr_dask.formats.migrations import models
from krr_dask.formats.saved_model import SavedModel
from krr_dask.storage import Location
from krr_dask.storage.groups import Json, home


@dataclass(frozen=True, eq=False)
class MovableChunk(Source):
    """A stored chunk, with a piece for each place that a save may move it to."""

    places: Sequence[Piece]

    def load(self) -> Eager:
        errors = []
        for piece in self.places:
            try:
                return piece.read()
            except ValueError as error:
                errors.append(error)
        raise errors[0]


def _following_saves(root: Location, stamp: Json) -> SavedModel:
    """No chunk is read. Checksums tell the model's own files from those of its successor."""
    folders = [root, root / store.PREVIOUS]
    if stamp.get("arrays_in"):
        folders.insert(0, home(root, stamp))
    first, *later = (store.stored_in(folder, stamp) for folder in folders)
    arrays = {}
    for name, pieces in first.arrays.items():
        places = zip(pieces, *(saved.arrays[name] for saved in later), strict=True)
        arrays[name] = [replace(p[0], source=MovableChunk(p), checksum=None) for p in places]
    parcels = {
        name: replace(parcel, moved=[saved.parcels[name] for saved in later])
        for name, parcel in first.parcels.items()
    }
    return replace(first, arrays=arrays, parcels=parcels)


def _in_memory(saved: SavedModel) -> SavedModel:
    arrays = {
        name: [Piece.holding(name, piece.start, piece.read()) for piece in pieces]
        for name, pieces in saved.arrays.items()
    }
    parcels = {name: parcel.held() for name, parcel in saved.parcels.items()}
    return replace(saved, arrays=arrays, parcels=parcels)


def open_model(root: Location) -> SavedModel:
    """In today's version."""
    return models.upgrade_stored(_as_stored(root))


def _as_stored(root: Location) -> SavedModel:
    """A small model is read whole. A large one reads the store, which keeps it for one save."""
    stamp = store.checked_stamp(root)
    saved = _following_saves(root, stamp)
    if saved.nbytes > config.n_bytes("model-size"):
        return saved
    try:
        return _in_memory(saved)
    except ValueError:
        if store.read_stamp(root) != stamp:  # it was saved over just now
            return _as_stored(root)
        return saved  # its whole parts still serve, and a damaged one is named when it is read
