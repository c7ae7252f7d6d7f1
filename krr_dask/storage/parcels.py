"""Named arrays that tasks hand on: in memory, or as a file that any worker can read."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import IO

import numpy as np
import xxhash

from krr_dask.storage.location import Location

Arrays = Mapping[str, np.ndarray]
_UNREADABLE = (
    FileNotFoundError,
    ValueError,
    EOFError,
    KeyError,
    zipfile.BadZipFile,
    NotImplementedError,
)


class MissingParcel(ValueError):
    """A parcel's file is gone or damaged, or lies in a folder that this host does not have."""


def write_archive(file: IO[bytes], arrays: Arrays) -> None:
    """As `numpy.savez` would, without seeking."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, values, allow_pickle=False)


def _digest(arrays: Arrays) -> str:
    digest = xxhash.xxh3_64()
    for name in sorted(arrays):
        digest.update(np.ascontiguousarray(arrays[name]).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


@dataclass(frozen=True, eq=False)
class Parcel:
    """The arrays themselves or, for a stored one, their file."""

    content: Arrays | Location
    nbytes: int
    digest: str
    moved: Sequence[Parcel] = ()  # where else to look, once its file has been replaced

    @classmethod
    def put(cls, arrays: Arrays, folder: Location | None, name: str) -> Parcel:
        """In a file of this name, or in memory if there is no folder."""
        nbytes = sum(values.nbytes for values in arrays.values())
        digest = _digest(arrays)
        if folder is None:
            return cls(dict(arrays), nbytes, digest)
        (folder / name).write(lambda file: write_archive(file, arrays))
        return cls(folder / name, nbytes, digest)

    @property
    def is_held(self) -> bool:
        return not isinstance(self.content, Location)

    def open(self) -> Arrays:
        for parcel in (self, *self.moved):
            if (arrays := parcel._read()) is not None:
                return arrays
        raise MissingParcel(f"{self.content} is missing or damaged, or has been written over.")

    def _read(self) -> Arrays | None:
        if not isinstance(self.content, Location):
            return self.content
        try:
            with np.load(io.BytesIO(self.content.read())) as archive:
                arrays = dict(archive)
        except _UNREADABLE:
            return None
        return arrays if _digest(arrays) == self.digest else None

    def copied_to(self, folder: Location, name: str) -> Parcel:
        if not (isinstance(self.content, Location) and self.content.is_local and folder.is_local):
            return Parcel.put(self.open(), folder, name)
        self.content.copy_to(folder / name)  # which a hard link does at no cost
        return Parcel(folder / name, self.nbytes, self.digest)

    def held(self) -> Parcel:
        return Parcel(self.open(), self.nbytes, self.digest)

    def discard(self) -> None:
        if isinstance(self.content, Location):
            self.content.remove_file()

    def to_plain(self) -> dict[str, object]:
        return {"nbytes": self.nbytes, "digest": self.digest}
