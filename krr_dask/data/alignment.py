"""Arrays as aligned, non-empty row chunks."""

import itertools
import uuid
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from krr_dask import config
from krr_dask.arrays import AnyArray, Eager, array_module
from krr_dask.cluster.client import compute
from krr_dask.data.chunks import Chunk, Held, Piece, Source, real_dtype
from krr_dask.data.inputs import is_dask
from krr_dask.data.sources import chunk_sources
from krr_dask.sparse_rows import is_sparse, row_width

T = TypeVar("T")
GUESSED_SPARSE_WIDTH = 512  # until a lazy chunk has been read


def _row_counts(X: AnyArray, y: AnyArray) -> tuple[int, ...]:
    if is_dask(X):
        return tuple(X.chunks[0])
    row_bytes = int(
        max(real_dtype(X.dtype).itemsize * row_width(X), 8 * np.prod(y.shape[1:], dtype=int))
    )
    step = max(1, config.n_bytes("chunk-size") // row_bytes)
    return tuple(min(step, len(X) - start) for start in range(0, len(X), step))


def with_row_counts(array: AnyArray, counts: tuple[int, ...]) -> AnyArray:
    """A Dask array with these row chunks and whole rows."""
    wanted = (counts, *((size,) for size in array.shape[1:]))
    # Plain tasks, because a worker must be able to make any one chunk on its own.
    return array if array.chunks == wanted else array.rechunk(wanted, method="tasks")


def map_aligned(function: Callable[..., T], arrays: Sequence[AnyArray], name: str) -> list[T]:
    """`function(first row, *blocks)` over the arrays' common row chunks. None stays None."""
    lazy = [array for array in arrays if is_dask(array)]
    if not lazy:
        return [function(0, *arrays)]
    import dask

    counts = lazy[0].chunks[0]
    spans = list(itertools.pairwise(itertools.accumulate(counts, initial=0)))

    def blocks(array: AnyArray) -> AnyArray:
        if is_dask(array):
            return with_row_counts(array, counts).to_delayed().ravel()
        return [None if array is None else array[start:stop] for start, stop in spans]

    tasks = [
        dask.delayed(function)(start, *row, dask_key_name=f"krr-{name}-{uuid.uuid4().hex}")
        for (start, _), *row in zip(spans, *map(blocks, arrays), strict=True)
    ]
    return list(compute(dask.delayed(list)(tasks)))


def _pieces(
    array: AnyArray, name: str, counts: tuple[int, ...], columns: Sequence[str] | None = None
) -> list[Piece]:
    spans = list(itertools.pairwise(itertools.accumulate(counts, initial=0)))
    width = int(np.prod(array.shape[1:]))
    dtype = real_dtype(array.dtype)
    sources: Sequence[Source]
    if is_dask(array):
        sources = chunk_sources(with_row_counts(array, counts))
    else:
        sources = [Held(array[start:stop]) for start, stop in spans]
    guess = min(width, GUESSED_SPARSE_WIDTH) if is_sparse(array) else None
    pieces = (
        Piece(name, start, stop, width, dtype, source, None, columns, guess)
        for (start, stop), source in zip(spans, sources, strict=True)
        if stop > start
    )
    return [piece.measured(piece.source.load()) if piece.is_held else piece for piece in pieces]


def row_pieces(X: AnyArray, name: str) -> list[Piece]:
    """The chunks of features that have no targets."""
    return _pieces(X, name, _row_counts(X, np.empty(0)))


def make_chunks(
    X: AnyArray,
    y: AnyArray,
    weights: AnyArray = None,
    columns: Sequence[str] | None = None,
    y_name: str = "y",
) -> list[Chunk]:
    counts = _row_counts(X, y)
    arrays = [_pieces(X, "X", counts, columns), _pieces(y, y_name, counts)]
    if weights is not None:
        arrays.append(_pieces(weights, "sample_weight", counts))
    return [Chunk(*pieces) for pieces in zip(*arrays, strict=True)]


def concatenated(arrays: Sequence[AnyArray], axis: int) -> AnyArray:
    """Along an axis other than the rows', which is then in one chunk if they are lazy."""
    if not any(map(is_dask, arrays)):
        return np.concatenate(arrays, axis)
    from dask.array.core import concatenate

    return concatenate(arrays, axis).rechunk({axis: -1}, method="tasks")


def map_rows(function: Callable[[Eager], Eager], array: AnyArray, meta: np.ndarray) -> AnyArray:
    """Apply a function of rows, lazily if the array is lazy. `meta` is its result for no rows."""
    if not is_dask(array):
        return function(array)
    from dask.array.blockwise import blockwise

    array = with_row_counts(array, array.chunks[0])
    extra = {"k": meta.shape[1]} if meta.ndim == 2 else {}
    keeps_device = array.ndim == 2 and meta.dtype.kind in "biuf"
    return blockwise(
        function,
        "ik"[: meta.ndim],
        array,
        "ij"[: array.ndim],
        new_axes=extra,
        concatenate=True,
        token="krr-rows",
        meta=array_module(array._meta).asarray(meta) if keeps_device else meta,
    )
