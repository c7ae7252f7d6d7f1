"""One worker's rows of X and y, resident within a budget and streamed beyond it."""

from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np

from krr_dask.data.chunks import Chunk, Piece, read_ahead, read_range
from krr_dask.engines import Array, make_engine
from krr_dask.engines.threads import blas_threads
from krr_dask.kernels import PreparedKernel
from krr_dask.sparse_rows import SparseRows

T = TypeVar("T")
SLAB_ENTRIES_PER_ROW = 16  # beyond it, a slab has fewer rows than the engine's


@dataclass(frozen=True, eq=False)
class Scaling:
    """Maps y and the sample weights to numbers near 1, whatever their units."""

    intercept: np.ndarray
    y_unit: np.ndarray
    weight_unit: float


class ShardState:
    """What the solver keeps on a shard: one object of each class, found by that class."""

    def __init__(self) -> None:
        self._held: dict[type, object] = {}

    def put(self, value: T) -> T:
        self._held[type(value)] = value
        return value

    def __getitem__(self, kind: type[T]) -> T:
        return cast(T, self._held[kind])

    def get(self, kind: type[T]) -> T | None:
        return cast(T | None, self._held.get(kind))

    def pop(self, kind: type[T]) -> T:
        return cast(T, self._held.pop(kind))


@dataclass
class _RowSegment:
    """A run of a shard's rows: in memory as `rows`, or else read from `pieces` at each use."""

    start: int
    stop: int
    pieces: list[Piece]
    rows: Array | None = None
    slabs: list[Array] | None = None  # of `rows`, cut once so that an engine knows them again


class Shard:
    """Rows `start` to `stop` of the problem, on one device.

    With sample weights s, `root_weight` is √s and `y` is already multiplied by it.
    """

    def __init__(self, kernel: PreparedKernel, engine: str, n_threads: int) -> None:
        self.kernel = kernel
        term = kernel.costliest
        self.engine = make_engine(engine, term.shape, term.n_dimensions, n_threads)
        self.wants_gpu = engine != "numba"
        self.start = self.stop = 0
        self.y: Array = None
        self.root_weight: Array = None
        self.state = ShardState()
        self.cancelled = False
        self._segments: list[_RowSegment] = []
        self._exit = ExitStack()
        self._exit.enter_context(blas_threads(1))
        self._exit.enter_context(self.engine.in_use())

    def __len__(self) -> int:
        return self.stop - self.start

    def allocate(self, start: int, stop: int, n_targets: int, weighted: bool, spare: int) -> None:
        """`spare` is the part of the memory budget that the fit does not need."""
        self.start, self.stop = start, stop
        self.engine.spare_bytes = spare
        self.y = self.engine.zeros((len(self), n_targets))
        self.root_weight = self.engine.zeros((len(self), 1)) if weighted else None

    def add(self, chunks: Sequence[Chunk], scaling: Scaling, resident: bool) -> None:
        """Take on our rows of the next run of chunks."""
        start = max(self.start, chunks[0].X.start)
        stop = min(self.stop, chunks[-1].X.stop)
        span = slice(start - self.start, stop - self.start)
        device = self.engine.asarray
        y = device(read_range([chunk.y for chunk in chunks], start, stop), "float64")
        if y.shape[1] < self.y.shape[1]:  # the targets repeat, once for each ridge
            y = y[:, device(np.arange(self.y.shape[1]) % y.shape[1])]
        self.y[span] = (y - device(scaling.intercept)) / device(scaling.y_unit)
        if weights := [chunk.weight for chunk in chunks if chunk.weight]:
            weight = device(read_range(weights, start, stop), "float64")
            self.root_weight[span] = (weight / scaling.weight_unit) ** 0.5
            self.y[span] *= self.root_weight[span]
        segment = _RowSegment(start, stop, [chunk.X for chunk in chunks])
        if resident:
            segment = self._joined(_RowSegment(start, stop, [], self._rows_of(segment)))
        self._segments.append(segment)

    def _joined(self, segment: _RowSegment) -> _RowSegment:
        """On a GPU, take in the segment before, up to a slab: each product has a cost to start."""
        last = self._segments[-1] if self._segments and self.engine.device != "cpu" else None
        if last is None or last.rows is None or segment.stop - last.start > self.slab_rows:
            return segment
        rows = self.engine.concatenate([self._segments.pop().rows, segment.rows])
        return _RowSegment(last.start, segment.stop, [], rows)

    def _rows_of(self, segment: _RowSegment) -> Array:
        if segment.rows is not None:
            return segment.rows
        rows = read_range(segment.pieces, segment.start, segment.stop)
        # A view would keep another shard's part of the chunk alive.
        whole = (segment.pieces[0].start, segment.pieces[-1].stop) == (segment.start, segment.stop)
        is_compact = whole and (isinstance(rows, SparseRows) or rows.flags.c_contiguous)
        return self.engine.asarray(rows if is_compact else rows.copy())

    def _slabs_of(self, segment: _RowSegment) -> list[Array]:
        if segment.slabs is not None:
            return segment.slabs
        rows = self._rows_of(segment)
        slabs = [rows[i : i + self.slab_rows] for i in range(0, len(rows), self.slab_rows)]
        if segment.rows is not None:
            segment.slabs = slabs
            for slab in slabs:
                self.engine.keep(slab)
        return slabs

    @property
    def is_resident(self) -> bool:
        return all(segment.rows is not None for segment in self._segments)

    @property
    def slab_rows(self) -> int:
        width = max(self.kernel.row_width, self.y.shape[1], SLAB_ENTRIES_PER_ROW)
        return max(1024, self.engine.slab_rows * SLAB_ENTRIES_PER_ROW // width)

    def spans(self) -> list[slice]:
        """Slabs of local rows, for work on the vectors alone."""
        return [slice(i, i + self.slab_rows) for i in range(0, len(self), self.slab_rows)]

    def scan(self, needed: np.ndarray | None = None) -> Iterator[tuple[slice, Array]]:
        """Yield X in slabs, with their local rows. `needed`, if given, names the rows of use."""
        segments = self._segments
        if needed is not None:
            rows = needed + self.start
            segments = [s for s in segments if np.diff(rows.searchsorted([s.start, s.stop]))[0]]
        read = map if self.is_resident else read_ahead
        for segment, slabs in zip(segments, read(self._slabs_of, segments), strict=True):
            first = segment.start - self.start
            for slab in slabs:
                if self.cancelled:
                    raise CancelledError
                yield slice(first, first + len(slab)), slab
                first += len(slab)

    def weigh(self, values: Array, rows: Array | slice) -> Array:
        """Multiply `values` by √s at the given local rows."""
        return values if self.root_weight is None else values * self.root_weight[rows]

    def close(self) -> None:
        self.cancelled = True
        self.state = ShardState()
        self._segments.clear()
        self.y = self.root_weight = None
        self._exit.close()
