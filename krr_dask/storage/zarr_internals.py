"""Opening Zarr nodes at a `Location`, and all else that leans on Zarr's insides."""

from __future__ import annotations

import asyncio
from functools import cache
from typing import TYPE_CHECKING, Any, Literal

from fsspec.asyn import AsyncFileSystem

from krr_dask.storage.location import Location

if TYPE_CHECKING:
    import zarr

_METADATA = ("zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata")


class _Requests(AsyncFileSystem):
    """Hands Zarr's requests to `Location`, so that they are retried and writes are flushed."""

    cachable = False

    def __init__(self, root: Location, strict: bool) -> None:
        super().__init__(asynchronous=True)
        self.root = root
        self.strict = strict

    async def _cat_file(self, path: str, start: int | None = None, end: int | None = None) -> bytes:
        try:
            return await asyncio.to_thread((self.root / path).read, start, end)
        except FileNotFoundError:
            if self.strict and not path.endswith(_METADATA):
                raise MissingChunkError(path) from None
            raise

    async def _pipe_file(self, path: str, value: bytes) -> None:
        await asyncio.to_thread((self.root / path).write, value)

    async def _exists(self, path: str) -> bool:
        return await asyncio.to_thread((self.root / path).is_file)


class MissingChunkError(OSError):
    """A chunk is not stored, which Zarr would have read as the fill value."""


@cache
def _store_class() -> type[zarr.storage.FsspecStore]:
    import zarr

    class Store(zarr.storage.FsspecStore):
        """Zarr's own copies each chunk before it writes it."""

        async def set(self, key: str, value: Any, byte_range: object = None) -> None:
            if self.read_only:
                raise ValueError(f"{key} can't be written: its store was opened for reading.")
            await self.fs._pipe_file(key, value.as_buffer_like())

        def __reduce__(self) -> tuple[Any, ...]:
            return _store, (self.fs.root, self.read_only, self.fs.strict)

    return Store


def _store(folder: Location, read_only: bool, strict: bool) -> zarr.storage.FsspecStore:
    return _store_class()(_Requests(folder, strict), read_only=read_only, path="")


def open_group(folder: Location, mode: Literal["r", "a"] = "r", strict: bool = False) -> zarr.Group:
    """If `strict`, reading a chunk that is not stored raises `MissingChunkError`."""
    import zarr

    store = _store(folder, mode == "r", strict)
    return zarr.open_group(store, mode=mode, zarr_format=None if mode == "r" else 3)


def open_array(folder: Location, mode: Literal["r", "r+"] = "r") -> zarr.Array:
    import zarr

    store = _store(folder, mode == "r", False)
    try:
        return zarr.open_array(store, mode=mode, zarr_format=3)
    except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
        hint = "" if mode == "r" else " Every worker must be able to reach this path."
        raise ValueError(f"{folder / 'zarr.json'} is missing or damaged.{hint}") from error


def with_length(array: zarr.Array, rows: int) -> zarr.Array:
    """Unlike `resize`, this visits no chunk. The next change of attributes stores the length."""
    metadata = array.metadata.update_shape((rows, *array.shape[1:]))
    return type(array)(type(array.async_array)(metadata, array.store_path))


def forget_attributes(array: zarr.Array) -> None:
    array.metadata.attributes.clear()
