"""A kernel expansion f(x) = Σⱼ k(x, xⱼ)·wⱼ over row chunks."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from krr_dask import config
from krr_dask.arrays import Eager, array_module
from krr_dask.cluster.client import local_threads
from krr_dask.data.chunks import Chunk, Piece, batches, read_ahead, read_all, to_numpy
from krr_dask.engines import engine_for
from krr_dask.kernels import Kernel
from krr_dask.once import Once
from krr_dask.parts.base import Part, Query
from krr_dask.parts.evaluator import Evaluator, ExpansionRows
from krr_dask.sparse_rows import Rows, dense

LOCAL_ENTRIES = 10**9  # a smaller product is not worth a cluster's round trip


@dataclass(frozen=True, eq=False)
class Expansion(Part):
    """A kernel, with the rows and coefficients that it is summed over."""

    can_travel: ClassVar[bool] = True  # to a worker, as part of a task

    kernel: Kernel  # with a row of each metric for every feature
    chunks: Sequence[Chunk]  # the rows xⱼ, with the coefficients wⱼ as their y
    derived: Once[Any] = field(default_factory=Once, init=False, repr=False)  # by other modules
    _coefficients: Once[np.ndarray] = field(default_factory=Once, init=False, repr=False)
    _in_memory: Once[ExpansionRows] = field(default_factory=Once, init=False, repr=False)
    _evaluator: Once[Evaluator] = field(default_factory=Once, init=False, repr=False)

    @property
    def n_rows(self) -> int:
        """Of the whole data."""
        return self.chunks[-1].X.stop - self.chunks[0].X.start

    @property
    def n_solved(self) -> int:
        """The rows that have coefficients."""
        return self.chunks[-1].X.stop - self.chunks[0].X.start

    @property
    def query_entries(self) -> int:
        return self.n_solved

    @property
    def n_targets(self) -> int:
        return self.chunks[0].y.width

    @property
    def is_sparse(self) -> bool:
        return self.chunks[0].X.is_sparse

    @property
    def nbytes(self) -> int:
        return sum(chunk.X.nbytes + chunk.y.nbytes for chunk in self.chunks)

    @property
    def fits_in_memory(self) -> bool:
        return self.nbytes <= config.n_bytes("model-size")

    def coefficients(self) -> np.ndarray:
        """w, with shape (rows, targets)."""
        return self._coefficients.get(lambda: to_numpy(read_all([c.y for c in self.chunks])))

    def rows(self) -> Iterator[np.ndarray]:
        """In runs. Those of a model that stays in memory are not read again."""
        if self.fits_in_memory:
            return iter([self._in_memory.get(self._read_whole).X])
        return (to_numpy(run.X) for run in self._stream())

    def feature_means(self) -> np.ndarray:
        sums = (X.sum(axis=0, dtype=np.float64) for X in self.rows())
        return np.asarray(sum(sums)) / self.n_rows

    def at(self, A: Eager, query: Query) -> Eager:
        """f at the rows A, in this process, with shape (rows, targets). CuPy gives CuPy."""
        evaluator = self._evaluator_for(A, query)
        is_auto = query.precision == "auto"
        precision = "float64" if is_auto else query.precision
        if query.keeps and (uploaded := evaluator.uploaded(self._stream, self.nbytes)):
            precision = evaluator.enough_precision(uploaded) if is_auto else precision
            total = evaluator.total(uploaded, A, precision)
        elif query.keeps and self.fits_in_memory:
            total = evaluator.total_in_memory(self._in_memory.get(self._read_whole), A, precision)
        else:
            total = evaluator.total(self._stream(), A, precision)
        engine = evaluator.engine
        xp = array_module(A)
        return engine.to_host(total) if xp is np else xp.asarray(engine.export(total))

    def gradient(self, A: Rows, query: Query) -> np.ndarray:
        return self._evaluator_for(A, query).gradient(self._stream(), dense(A))

    def is_worth_sharing(self, n_queries: int, query: Query) -> bool:
        """Whether workers would evaluate it sooner than this process."""
        is_at_hand = self.chunks[0].X.is_held or (query.keeps and self.fits_in_memory)
        return not is_at_hand or n_queries * self.n_solved > LOCAL_ENTRIES

    def shares(self, count: int) -> list[Expansion]:
        bounds = np.linspace(0, len(self.chunks), min(count, len(self.chunks)) + 1).astype(int)
        return [Expansion(self.kernel, self.chunks[a:b]) for a, b in itertools.pairwise(bounds)]

    def _evaluator_for(self, A: Eager, query: Query) -> Evaluator:
        return self._evaluator.get(
            lambda: Evaluator(self.kernel, A.shape[1], engine_for(query.engine, self.is_sparse)),
            variant=(query.engine, local_threads()),
        )

    def _read(self, chunks: list[Chunk]) -> ExpansionRows:
        return ExpansionRows.of(read_all([c.X for c in chunks]), read_all([c.y for c in chunks]))

    def _stream(self) -> Iterator[ExpansionRows]:
        return read_ahead(self._read, batches(self.chunks))

    def _read_whole(self) -> ExpansionRows:
        parts = [(to_numpy(X), to_numpy(coefficients)) for X, coefficients, _ in self._stream()]
        if len(parts) == 1:
            return ExpansionRows.of(*parts[0])
        return ExpansionRows.of(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class SubsetExpansion(Expansion):
    """One over a few of the rows, such as landmarks. Its chunks hold those, in ascending order."""

    numbers: Sequence[Piece]  # of those rows, in the whole data
    n_training_rows: int
    means: np.ndarray  # of the features, in the whole data

    def __str__(self) -> str:
        return f"a trend, from the kernel at {self.n_solved:,} rows"

    @property
    def n_rows(self) -> int:
        return self.n_training_rows

    def feature_means(self) -> np.ndarray:
        return self.means

    def coefficients(self) -> np.ndarray:
        coefficients = np.zeros((self.n_rows, self.n_targets))
        coefficients[read_all(self.numbers)[:, 0].astype(int)] = super().coefficients()
        return coefficients
