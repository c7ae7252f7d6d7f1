"""A kernel expansion Σⱼ k(·, xⱼ) vⱼ over row chunks: what a fitted model is."""

from __future__ import annotations

import itertools
import threading
import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from krr_dask.arrays import Array, Eager
from krr_dask.cluster.client import local_threads
from krr_dask.engines import Engine, dense_engine, make_engine
from krr_dask.kernels import Kernel, Space
from krr_dask.rows.chunks import Chunk, Piece, batches, read_ahead, read_all, runs, to_numpy
from krr_dask.rows.hashing import array_module

T = TypeVar("T")
Part = tuple[Eager, Array, Array]  # rows to take a centre from, then rows and their coefficients
FLOAT32_EXTENT = 100.0  # bandwidths from the centre, beyond which float32 costs accuracy
KEPT_BYTES = 2**28  # a model of up to this size stays in memory after its first prediction
DEVICE_SHARE = 0.25  # of a GPU's free memory, that a model may take to stay there
DEVICE_RUN_BYTES = 2**28  # of rows in one product there
FLOAT32_ERROR = 1e-5  # of the largest prediction, up to which "auto" takes float32 on a GPU
TRIED_ROWS = 256
FEW_QUERIES = 12  # up to here, packing the rows again would cost more than the kernel


@dataclass(frozen=True, eq=False)
class Origin:
    """What a fit knew beyond its coefficients, for the last step and for uncertainty."""

    alpha: float
    held_out: Sequence[Piece]  # the rows to calibrate on: each one's number, then its centred y
    n_solved: int | None = None  # if only a subset has coefficients
    n_neighbours: int = 0  # of the last step
    residuals: Sequence[Piece] = ()  # of all the rows, if there is a last step
    step_kernel: Kernel | None = None  # the last step's own, with the same alpha


@dataclass(frozen=True, eq=False)
class Expansion:
    """A kernel, with the rows and coefficients that it is summed over."""

    kernel: Kernel  # with a row of each metric for every feature
    chunks: Sequence[Chunk]  # the rows xⱼ, with the coefficients vⱼ as their y
    origin: Origin | None = None  # None for a bare product, or a model of release 0.1.0
    _kept: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "widths" in state:  # as release 0.1.0 pickled it
            state |= {"kernel": Kernel(state["kernel"], state.pop("widths")), "_kept": {}}
        vars(self).update(state)

    def keep(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` derives from the model, made once in this process."""
        with self._kept.setdefault(("lock", key), threading.Lock()):
            if key not in self._kept:
                self._kept[key] = make()
        value: T = self._kept[key]
        return value

    def __dask_tokenize__(self) -> str:
        """Dask frames hash the graphs that they take in, and would hash all that is kept here."""
        return self.keep("token", lambda: uuid.uuid4().hex)

    @property
    def n_rows(self) -> int:
        return self.chunks[-1].X.stop - self.chunks[0].X.start

    @property
    def n_targets(self) -> int:
        return self.chunks[0].y.width

    @property
    def nbytes(self) -> int:
        return sum(chunk.X.nbytes + chunk.y.nbytes for chunk in self.chunks)

    @property
    def is_sparse(self) -> bool:
        return self.origin is not None and self.origin.n_solved is not None

    def coefficients(self) -> np.ndarray:
        return to_numpy(read_all([chunk.y for chunk in self.chunks]))

    def with_own_rows(self) -> Expansion:
        """A copy that holds its values, and so needs no store, cluster or credentials."""

        def own(piece: Piece) -> Piece:
            if piece.is_held and piece.checksum is None:
                return piece
            return Piece.holding(
                piece.name, piece.start, np.array(to_numpy(piece.read()), order="C")
            )

        chunks = [Chunk(own(c.X), own(c.y), c.weight and own(c.weight)) for c in self.chunks]
        if (origin := self.origin) is not None:
            held_out, residuals = (list(map(own, p)) for p in (origin.held_out, origin.residuals))
            origin = replace(origin, held_out=held_out, residuals=residuals)
        return Expansion(self.kernel, chunks, origin)

    def _read(self) -> Iterator[tuple[Eager, Eager]]:
        """The rows and their coefficients, a batch at a time."""

        def read(batch: list[Chunk]) -> tuple[Eager, Eager]:
            X, V = read_all([c.X for c in batch]), read_all([c.y for c in batch])
            return (X[V.any(axis=1)], V[V.any(axis=1)]) if self.is_sparse else (X, V)

        return read_ahead(read, batches(self.chunks))

    def _in_memory(self) -> tuple[np.ndarray, np.ndarray]:
        X, V = ([to_numpy(part) for part in parts] for parts in zip(*self._read(), strict=True))
        return (X[0], V[0]) if len(X) == 1 else (np.concatenate(X), np.concatenate(V))

    def _space(self, X: Eager, A: Eager) -> Space:
        # A median, because one far outlier would drag a mean away from every other row.
        centre = np.median(to_numpy(X[:: len(X) // 64 + 1]).astype(np.float64), axis=0)
        return Space.around(self.kernel, 1.0, centre, to_numpy(A.min(0)), to_numpy(A.max(0)))

    def _engine(self, name: str) -> Engine:
        origin = np.zeros(self.chunks[0].X.width)
        term = Space.around(self.kernel, 1.0, origin, origin, origin).costliest
        return make_engine(name, term.formula, term.n_dimensions, local_threads())

    def dense(self, engine_name: str) -> Engine:
        """The engine for the small problems on a query's neighbours."""
        threads = local_threads()
        return self.keep(
            ("dense", engine_name, threads), lambda: dense_engine(engine_name, threads)
        )

    def _upload(self, engine: Engine) -> list[Part]:
        """Long runs of the rows and coefficients on a GPU, each with a sample of its rows."""
        free, parts = engine.free_device_memory(), []
        if free is None or self.nbytes > DEVICE_SHARE * free:
            return []
        for X, V in (part for part in self._read() if len(part[0])):
            parts.append((X[:: len(X) // 64 + 1].copy(), engine.asarray(X), engine.asarray(V)))
        joined = []
        while parts:  # a run at a time, so that only one is ever held twice
            count = len(runs(parts, lambda part: part[1].nbytes, DEVICE_RUN_BYTES)[0])
            samples, rows, weights = zip(*parts[:count], strict=True)
            del parts[:count]
            sample = np.concatenate([to_numpy(each) for each in samples])
            joined.append((sample, engine.concatenate(rows), engine.concatenate(weights)))
        return joined

    def _sum(self, engine: Engine, parts: Iterable[Part], A: Eager, precision: str) -> Array:
        queries, total = engine.asarray(A), engine.zeros((len(A), self.n_targets))
        for sample, X, V in (part for part in parts if len(part[1])):
            space = self._space(sample, A)
            enough = precision if space.extent <= FLOAT32_EXTENT else "float64"
            product = engine.product(space, queries, engine.asarray(X), engine.asarray(V), enough)
            total += space.total * product
        return total

    def _enough_precision(self, engine: Engine, parts: list[Part]) -> str:
        """Most GPUs are 32 or 64 times slower in float64, so try float32 on some training rows."""
        rows = np.concatenate([sample for sample, _, _ in parts])
        rows = rows[:: len(rows) // TRIED_ROWS + 1]
        single, double = (
            engine.to_host(self._sum(engine, parts, rows, each)) for each in ("float32", "float64")
        )
        is_close = np.abs(single - double).max(0) <= FLOAT32_ERROR * np.abs(double).max(0)
        return "float32" if is_close.all() else "float64"

    def at(self, A: Eager, engine_name: str, precision: str, *, keeps: bool = False) -> Eager:
        """The expansion at the rows A, here; CuPy gives CuPy.

        It streams the chunks, unless it `keeps` them for later calls. The precision "auto" is
        float64, except for a model that is kept on a GPU and loses nothing in float32.
        """
        xp = array_module(A)
        if not len(A):
            return xp.zeros((0, self.n_targets))
        engine = self.keep((engine_name, local_threads()), lambda: self._engine(engine_name))
        uploaded = keeps and self.keep(("uploaded", engine_name), lambda: self._upload(engine))
        if precision == "auto" and uploaded:
            precision = self.keep("precision", lambda: self._enough_precision(engine, uploaded))
        precision = "float64" if precision == "auto" else precision
        if uploaded:
            total = self._sum(engine, uploaded, A, precision)
        elif not (keeps and (self.is_sparse or self.nbytes <= KEPT_BYTES)):
            total = self._sum(engine, ((X, X, V) for X, V in self._read()), A, precision)
        elif len((rows := self.keep("rows", self._in_memory))[0]) and len(A) <= FEW_QUERIES:
            space = self.keep("space", lambda: self._space(rows[0], rows[0]))
            ready = self.keep(("ready", engine_name), lambda: engine.prepared(space, *rows))
            total = space.total * ready(engine.asarray(A))
        else:
            total = self._sum(engine, [(rows[0], *rows)], A, precision)
        return engine.to_host(total) if xp is np else xp.asarray(engine.export(total))

    def split(self, count: int) -> list[Expansion]:
        """Bare expansions that sum to this one."""
        bounds = np.linspace(0, len(self.chunks), min(count, len(self.chunks)) + 1).astype(int)
        return [Expansion(self.kernel, self.chunks[a:b]) for a, b in itertools.pairwise(bounds)]
