"""Row chunks that any process can read again, and that notice when their data has changed."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike

from krr_dask import config
from krr_dask.arrays import AnyArray, Eager, array_module
from krr_dask.data.hashing import checksum
from krr_dask.sparse_rows import SparseRows, is_sparse, row_width
from krr_dask.storage import retrying

T = TypeVar("T")
R = TypeVar("R")


def real_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    """float32 if it holds every value of `dtype` exactly, else float64."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def in_native_order(values: AnyArray) -> AnyArray:
    """With this machine's byte order, which pandas and Arrow need. FITS files have the other."""
    if not isinstance(values.dtype, np.dtype) or values.dtype.isnative:
        return values
    return values.astype(values.dtype.newbyteorder("="))


def as_sparse_rows(values: Eager, name: str) -> SparseRows:
    try:
        rows = SparseRows.of(values)
    except ValueError as error:
        raise ValueError(f"{name} is not a valid sparse matrix: {error}.") from None
    return rows.astype(real_dtype(rows.dtype))


def as_rows(values: Eager, name: str) -> Eager:
    """A block of numbers as a 2-D float array, on the device where it is."""
    if is_sparse(values):
        return as_sparse_rows(values, name)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    try:
        values = array_module(values).asarray(values)
        values = values.astype(real_dtype(values.dtype), copy=False)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must hold only numbers: {error}") from None
    return values[:, None] if values.ndim == 1 else values


def check_finite(
    values: Eager, name: str, start: int, columns: Sequence[str] | None = None
) -> None:
    xp = array_module(values)
    stored = values.csr.data if isinstance(values, SparseRows) else values
    finite = xp.isfinite(stored)
    if not finite.all():
        place = int(xp.argmin(finite.ravel()))
        row, column = divmod(place, values.shape[1])
        if isinstance(values, SparseRows):
            row, column = values.owners[place], values.csr.indices[place]
        what = "NaN" if xp.isnan(stored.ravel()[place]) else "infinity"
        label = "" if columns is None else f" ({columns[column]!r})"
        raise ValueError(
            f"Input {name} contains {what} at row {start + row}, column {column}{label}."
        )


def undeclared_sparse(name: str) -> TypeError:
    return TypeError(
        f"The chunks of {name} are sparse, but its Dask array says that they are dense. Make it "
        "with meta=scipy.sparse.csr_matrix((0, 0))."
    )


class Source:
    """Where the values of a piece come from."""

    @property
    def is_borrowed(self) -> bool:
        """Whether the caller may change them, or close the cluster that holds them."""
        return False

    def load(self) -> Eager:
        raise NotImplementedError

    def describe_change(self, name: str, start: int, stop: int) -> str:
        return (
            f"Rows {start} to {stop - 1} of {name} have changed since they were first read. "
            "A fit, and a model until it is saved, reads its training rows from where they "
            "came: restore them, or fit again."
        )


@dataclass(frozen=True, eq=False)
class Held(Source):
    """Values in memory, which travel with the piece."""

    values: Eager
    is_borrowed = True

    def load(self) -> Eager:
        return self.values


@dataclass(frozen=True, eq=False)
class Piece:
    """Rows `start` to `stop` of the array called `name`."""

    name: str
    start: int
    stop: int
    width: int
    dtype: np.dtype[Any]
    source: Source
    checksum: int | None = None
    columns: Sequence[str] | None = None
    sparse_width: int | None = None  # of sparse rows: their `row_width`, or a guess at it

    @classmethod
    def holding(cls, name: str, start: int, values: Eager) -> Piece:
        form = values.shape[1], real_dtype(values.dtype)
        return cls(name, start, start + len(values), *form, Held(values)).measured(values)

    def measured(self, values: Eager) -> Piece:
        """With the size that its values turn out to have."""
        return replace(self, sparse_width=row_width(values) if is_sparse(values) else None)

    @property
    def is_sparse(self) -> bool:
        return self.sparse_width is not None

    @property
    def row_width(self) -> int:
        """The numbers that a row takes in memory."""
        return self.sparse_width or self.width

    @property
    def nbytes(self) -> int:
        return (self.stop - self.start) * self.row_width * self.dtype.itemsize

    @property
    def is_held(self) -> bool:
        return isinstance(self.source, Held)

    def read(self) -> Eager:
        """The values: finite, and the same as when the checksum was taken."""
        values = retrying(self.source.load)
        if is_sparse(values) and not self.is_sparse:
            raise undeclared_sparse(self.name)
        values = (as_sparse_rows if self.is_sparse else as_rows)(values, self.name)
        shape = (self.stop - self.start, self.width)
        if self.checksum is not None:
            if values.shape != shape or checksum(values, self.start) != self.checksum:
                raise ValueError(self.source.describe_change(self.name, self.start, self.stop))
            return values
        if values.shape != shape:
            raise ValueError(
                f"The chunk of {self.name} at row {self.start} has shape {values.shape}, "
                f"but its array declares {shape}."
            )
        check_finite(values, self.name, self.start, self.columns)
        return values


@dataclass(frozen=True, eq=False)
class Chunk:
    """The same rows of X, of y and of the sample weights. A model keeps its coefficients in y."""

    X: Piece
    y: Piece
    weight: Piece | None = None


def alongside(chunks: Iterable[Chunk], name: str, values: np.ndarray) -> list[Piece]:
    """`values`, which has a row for each of the chunks' rows, cut as they are."""
    return [Piece.holding(name, c.X.start, values[c.X.start : c.X.stop]) for c in chunks]


def overlapping(pieces: Iterable[Piece], start: int, stop: int) -> list[Piece]:
    return [piece for piece in pieces if piece.start < stop and piece.stop > start]


def read_range(pieces: Sequence[Piece], start: int, stop: int) -> Eager:
    """Rows `start` to `stop` of adjacent pieces, as one array."""
    parts = [piece.read()[max(start - piece.start, 0) : stop - piece.start] for piece in pieces]
    return parts[0] if len(parts) == 1 else array_module(parts[0]).concatenate(parts)


def read_all(pieces: Sequence[Piece]) -> Eager:
    return read_range(pieces, pieces[0].start, pieces[-1].stop)


def to_numpy(values: Eager) -> np.ndarray:
    """On the host. Sparse rows stay sparse."""
    if isinstance(values, SparseRows):
        return cast(np.ndarray, values)
    return np.asarray(values if array_module(values) is np else values.get())


def runs(items: Iterable[T], size: Callable[[T], int], limit: int) -> list[list[T]]:
    """Group neighbours while their sizes add up to at most `limit`."""
    groups: list[list[T]] = []
    total = 0
    for item in items:
        if not groups or total + size(item) > limit:
            groups.append([])
            total = 0
        groups[-1].append(item)
        total += size(item)
    return groups


def batches(chunks: Iterable[Chunk]) -> list[list[Chunk]]:
    return runs(chunks, lambda chunk: chunk.X.nbytes, config.n_bytes("batch-size"))


def read_ahead(read: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Yield `read(item)` in order, reading each while the caller works on the one before."""
    if len(items) <= 1:
        yield from map(read, items)
        return
    with ThreadPoolExecutor(1, "krr-dask-reader") as reader:
        pending = reader.submit(read, items[0])
        for item in items[1:]:
            value = pending.result()
            pending = reader.submit(read, item)
            yield value
        yield pending.result()
