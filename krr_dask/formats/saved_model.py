"""A model as JSON values and named arrays, which is what stores and pickles both keep."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np

from krr_dask.arrays import Eager
from krr_dask.data.chunks import Piece, to_numpy
from krr_dask.sparse_rows import SparseRows
from krr_dask.storage.groups import Json, check_version
from krr_dask.storage.parcels import Parcel

FORMAT_VERSION = 7
Arrays = Mapping[str, Sequence[Piece]]


@dataclass(frozen=True, eq=False)
class SavedModel:
    """Of any version. `migrations.models` brings it to today's, and `saved_parts` reads that."""

    description: Json
    arrays: Arrays
    parcels: Mapping[str, Parcel] = field(default_factory=dict)
    format_version: int = FORMAT_VERSION

    @property
    def nbytes(self) -> int:
        pieces = [piece for pieces in self.arrays.values() for piece in pieces]
        return sum(piece.nbytes for piece in pieces) + sum(p.nbytes for p in self.parcels.values())

    def to_builtin(self) -> dict[str, Any]:
        """For a pickle, which then names none of our classes and needs no store or cluster."""
        return {
            "format_version": self.format_version,
            "model": self.description,
            "arrays": {
                name: [_to_builtin(piece.read()) for piece in pieces]
                for name, pieces in self.arrays.items()
            },
            "parcels": {name: dict(parcel.open()) for name, parcel in self.parcels.items()},
        }

    @classmethod
    def from_builtin(cls, content: Mapping[str, Any]) -> SavedModel:
        version = content["format_version"]
        check_version("This pickled model has format version", version, FORMAT_VERSION)
        arrays = {name: _from_builtin(name, runs) for name, runs in content["arrays"].items()}
        parcels = {
            name: Parcel.put(members, None, name) for name, members in content["parcels"].items()
        }
        return cls(content["model"], arrays, parcels, version)


def _to_builtin(values: Eager) -> np.ndarray | dict[str, np.ndarray]:
    if isinstance(values, SparseRows):
        return values.to_arrays()
    return np.ascontiguousarray(to_numpy(values))


def _from_builtin(name: str, stored: Sequence[Any]) -> list[Piece]:
    runs = [SparseRows.from_arrays(run) if isinstance(run, dict) else run for run in stored]
    starts = accumulate(map(len, runs), initial=0)
    return [Piece.holding(name, start, run) for start, run in zip(starts, runs, strict=False)]
