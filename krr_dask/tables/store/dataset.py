"""Opening a dataset as lazy arrays that never pass off a lost chunk as data."""

from __future__ import annotations

import hashlib
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import xxhash

from krr_dask.features.encoding import Encoding
from krr_dask.formats.migrations import encodings
from krr_dask.formats.migrations.datasets import own_arrays
from krr_dask.storage import Location, StorageOptions, Url
from krr_dask.storage.groups import GroupKind, Json, check_version, home, is_unfinished
from krr_dask.storage.zarr_internals import MissingChunkError, forget_attributes, open_group
from krr_dask.tables.failures import explaining

if TYPE_CHECKING:
    import dask.array as da
    import zarr

KIND = GroupKind("dataset")
FORMAT_VERSION = 2
WEIGHTS = "sample_weight"


@dataclass(frozen=True, eq=False)
class Dataset:
    """A stored training or test set.

    Attributes
    ----------
    X
        (rows, features), chunked by rows only.
    y
        (rows,) or (rows, targets), in the same row chunks. None if a plain group has none.
    feature_names
        None if a plain group has none.
    target_name
        The column that y came from.
    classes
        If y holds indices of class labels, the labels.
    encoding
        How X was made from raw tables, if it was made by `ingest`.
    fingerprint
        A digest of the values, names and encoding. None for a plain group.
    provenance
        What the writer recorded about where the rows came from.
    weights
        (rows,), in the same row chunks. None if all rows count alike.
    """

    X: da.Array
    y: da.Array | None
    feature_names: list[str] | None
    target_name: str = "y"
    classes: list[Any] | None = None
    encoding: Encoding | None = None
    fingerprint: str | None = None
    provenance: Mapping[str, Any] = field(default_factory=dict)
    weights: da.Array | None = None

    @property
    def weight_name(self) -> str | None:
        """The column that the weights came from."""
        if self.weights is None:
            return None
        return self.encoding.weight.name if self.encoding and self.encoding.weight else WEIGHTS

    @property
    def arrays(self) -> list[da.Array]:
        """X, y and the weights, as far as it has them."""
        return [array for array in (self.X, self.y, self.weights) if array is not None]


def chunk_digest(values: np.ndarray) -> str:
    little_endian = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    return xxhash.xxh3_64_hexdigest(little_endian.data)


def open_dataset(
    store: Url, storage_options: StorageOptions = None, *, allow_missing_chunks: bool = False
) -> Dataset:
    """Open what `ingest` or `write_dataset` wrote, or any Zarr group with arrays X and y.

    Computing a chunk that is missing, damaged, or replaced since this call raises `OSError`.

    Parameters
    ----------
    store
        A path or URL.
    storage_options
        For fsspec.
    allow_missing_chunks
        For a plain group only: read a chunk that is not stored as the fill value. By default Zarr
        does not store a chunk that holds nothing else.
    """
    location = Location(store, storage_options)
    group = _open_group(location, strict=not allow_missing_chunks)
    with explaining(f"open {location}"):
        if KIND.attribute in group.attrs:
            return _own_dataset(group, location)
        return _plain_dataset(group, location)


def _open_group(location: Location, strict: bool) -> zarr.Group:
    import zarr

    with explaining(f"open {location}"):
        if location.is_file():
            raise ValueError(f"{location} is a file, not a dataset. `krr-dask ingest` makes one.")
        try:
            return open_group(location, strict=strict)
        except (FileNotFoundError, zarr.errors.ContainsArrayError):
            if is_unfinished(location):
                raise ValueError(
                    f"{location} is unfinished: its writer is still running or was stopped. "
                    "Wait for it, or run it again."
                ) from None
            if location.exists():
                raise ValueError(f"{location} is not a Zarr group with arrays X and y.") from None
    raise FileNotFoundError(f"There is no dataset at {location}.")


def _own_dataset(group: zarr.Group, location: Location) -> Dataset:
    attributes: Json = dict(group.attrs)
    stamp = attributes[KIND.attribute]
    if stamp["kind"] != KIND.name:
        raise ValueError(f"{location} is a krr-dask {stamp['kind']}, not a dataset.")
    check_version(f"{location} has dataset format", stamp["version"], FORMAT_VERSION)
    token = hashlib.sha256(f"{location}{attributes['fingerprint']}".encode()).hexdigest()[:32]
    arrays = dict(open_group(home(location, stamp)).arrays())

    def lazy(name: str) -> da.Array:
        array = arrays[name]
        sums = cast(list[str], array.attrs["checksums"])
        rows = array.chunks[0]
        # The list would otherwise travel to a worker with every chunk's task.
        forget_attributes(array)
        read = partial(_read_checked, array, location)
        return _lazy(array, rows, f"{name}-{token}", lambda i, part: partial(read, part, sums[i]))

    names = np.asarray(arrays["feature"][:]).tolist()
    if not any(names):
        raise ValueError(f"{location} is damaged: its feature names are missing.")
    encoding = attributes["encoding"]
    # While it replaces another dataset, that one's arrays are still listed too.
    has_weights = WEIGHTS in own_arrays(stamp) and WEIGHTS in arrays
    return Dataset(
        lazy("X"),
        lazy("y"),
        names,
        attributes["target_name"],
        attributes["classes"],
        Encoding.from_dict(encodings.upgrade(encoding)) if encoding else None,
        attributes["fingerprint"],
        attributes["provenance"],
        lazy(WEIGHTS) if has_weights else None,
    )


def _plain_dataset(group: zarr.Group, location: Location) -> Dataset:
    import zarr

    X, y, feature = (group.get(name) for name in ("X", "y", "feature"))
    if not isinstance(X, zarr.Array) or X.ndim != 2 or 0 in X.shape:
        raise ValueError(f"{location} has no array X of shape (rows, features).")
    if isinstance(y, zarr.Group) or (y is not None and (y.ndim > 2 or y.shape[:1] != X.shape[:1])):
        raise ValueError(f"{location}: y must be an array with the {X.shape[0]} rows of X.")
    # Several stored chunks to a task where they are small.
    rows = X.chunks[0] * max(1, 2**20 // (X.chunks[0] * X.shape[1]))

    def lazy(array: zarr.Array) -> da.Array:
        fill = array.attrs.get("_FillValue")
        if {"scale_factor", "add_offset"} & set(array.attrs) or isinstance(fill, int):
            raise ValueError(
                f"{location}: {array.basename} is packed (scale_factor, add_offset or _FillValue). "
                "Decode it with xarray, and store the plain values."
            )
        name = f"{array.basename}-{uuid.uuid4().hex}"
        return _lazy(array, rows, name, lambda _, part: partial(_read, array, location, part))

    names = None
    if isinstance(feature, zarr.Array) and feature.shape == X.shape[1:]:
        names = [str(name) for name in np.asarray(feature[:])]
    return Dataset(lazy(X), None if y is None else lazy(y), names)


def _lazy(
    array: zarr.Array,
    rows: int,
    name: str,
    reader: Callable[[int, slice], Callable[[], np.ndarray]],
) -> da.Array:
    from dask.array.core import Array

    total, *rest = array.shape
    parts = [slice(start, min(start + rows, total)) for start in range(0, total, rows)]
    graph = {(name, i, *[0] * len(rest)): (reader(i, part),) for i, part in enumerate(parts)}
    chunks = (tuple(part.stop - part.start for part in parts), *((size,) for size in rest))
    return Array(graph, name, chunks, meta=np.empty((0,) * array.ndim, array.dtype))


def _describe(array: zarr.Array, location: Location, rows: slice) -> str:
    return f"rows {rows.start} to {rows.stop - 1} of {array.basename} in {location}"


def _read(array: zarr.Array, location: Location, rows: slice) -> np.ndarray:
    try:
        with explaining(f"read {_describe(array, location, rows)}"):
            return np.asarray(array[rows])
    except MissingChunkError as key:
        raise OSError(
            f"The chunk {key} in {location} is missing. If it only held the fill value "
            f"{array.fill_value}, write the array with write_empty_chunks=True, "
            "or open it with allow_missing_chunks=True."
        ) from None
    except ValueError as error:
        raise OSError(f"The {_describe(array, location, rows)} are damaged: {error}") from None


def _read_checked(array: zarr.Array, location: Location, rows: slice, expected: str) -> np.ndarray:
    values = _read(array, location, rows)
    if chunk_digest(values) != expected:
        raise OSError(
            f"The {_describe(array, location, rows)} are missing or damaged, or the dataset was "
            "replaced after it was opened."
        )
    return values
