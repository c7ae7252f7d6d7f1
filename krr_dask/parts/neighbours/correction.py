"""A part that solves, for each query, a small problem on the query's nearest rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from krr_dask.arrays import Eager
from krr_dask.cluster.client import local_threads
from krr_dask.data.chunks import Chunk, Piece, to_numpy
from krr_dask.engines import Engine, dense_engine, engine_for
from krr_dask.kernels.kernel import Kernel
from krr_dask.once import Once
from krr_dask.parts.base import Part, Query
from krr_dask.parts.neighbours.index import Neighbours
from krr_dask.parts.neighbours.local_solve import LocalSolver
from krr_dask.parts.neighbours.lookup import IndexSizes, Lookup
from krr_dask.sparse_rows import Rows, row_width

LOOKED_UP_ENTRIES = 2**26  # of neighbours' rows at once


@dataclass(frozen=True, eq=False)
class NeighbourCorrection(Part):
    """c(x) = K_xN (K_NN + alpha/weights)⁻¹ r_N, with N the nearest rows and r their residuals.

    With no neighbours it is 0, and serves only to find the rows that a variance comes from.
    """

    kernel: Kernel
    alpha: float
    chunks: Sequence[Chunk]  # the rows, with the model's coefficients
    n_neighbours: int = 0
    residuals: Sequence[Piece] = ()
    is_shallow: bool = False  # as in `Lookup`
    index_sizes: IndexSizes = field(default_factory=IndexSizes)
    _lookup: Once[Lookup] = field(default_factory=Once, init=False, repr=False)
    _engine: Once[Engine] = field(default_factory=Once, init=False, repr=False)

    @property
    def is_zero(self) -> bool:
        return not self.n_neighbours

    @property
    def n_targets(self) -> int:
        return self.chunks[0].y.width

    @property
    def lookup(self) -> Lookup:
        """Its values are the coefficients and then, if there are any, the residuals."""
        return self._lookup.get(self._new_lookup)

    def _new_lookup(self) -> Lookup:
        X = [chunk.X for chunk in self.chunks]
        values: list[Sequence[Piece]] = [[chunk.y for chunk in self.chunks]]
        if self.residuals:
            values.append(self.residuals)
        weights = [chunk.weight for chunk in self.chunks if chunk.weight]
        return Lookup(self.kernel, X, values, weights, self.is_shallow, self.index_sizes)

    def solver(self, engine_name: str) -> LocalSolver:
        setting = engine_for(engine_name, self.chunks[0].X.is_sparse), local_threads()
        engine = self._engine.get(lambda: dense_engine(*setting), setting)
        return LocalSolver(engine, self.lookup.kernel, self.alpha, self.lookup.heaviest)

    def at(self, A: Eager, query: Query) -> np.ndarray:
        if self.is_zero:
            return np.zeros((len(A), self.n_targets))
        solver = self.solver(query.engine)
        return np.concatenate([solver.predict(*run) for run in self._with_neighbours(to_numpy(A))])

    def gradient(self, A: Rows, query: Query) -> np.ndarray:
        """With each query's neighbours held fixed."""
        if self.is_zero:
            return np.zeros((*A.shape, self.n_targets))
        solver = self.solver(query.engine)
        return np.concatenate([solver.gradient(*run) for run in self._with_neighbours(A)])

    def _with_neighbours(self, A: Rows) -> Iterator[tuple[Rows, Neighbours]]:
        """Runs of the queries. Their neighbours' values are the residuals."""
        for run in self.runs(A, self.n_neighbours):
            near = self.lookup.find(A[run], self.n_neighbours)
            yield A[run], near.with_values(near.table.y[:, self.n_targets :])

    def runs(self, A: np.ndarray, n_neighbours: int) -> Iterator[slice]:
        """Of queries whose neighbours fit in memory together."""
        entries_a_neighbour = row_width(A) + 2 * self.n_targets + 2
        step = max(64, LOOKED_UP_ENTRIES // (n_neighbours * entries_a_neighbour))
        return (slice(first, first + step) for first in range(0, len(A), step))
