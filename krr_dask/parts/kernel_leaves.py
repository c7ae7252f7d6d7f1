"""Leaves with the whole kernel: each is solved exactly, and a few trees of them are averaged."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import local_threads
from krr_dask.engines import Engine, dense_engine, engine_for
from krr_dask.kernels import Kernel
from krr_dask.once import Once
from krr_dask.parts.base import Query
from krr_dask.parts.cells import CellPart
from krr_dask.parts.leaf_forest import LeafForest
from krr_dask.sparse_rows import Rows, is_sparse
from krr_dask.storage.parcels import Arrays


class LeafSizes(NamedTuple):
    """How much work has gone into the leaves. One leaf of all the rows is the exact solution."""

    n_rows: int  # in a leaf, at most
    n_trees: int


@dataclass(frozen=True, eq=False, kw_only=True)
class KernelLeaves(CellPart[LeafForest]):
    """f(x) = the mean over the trees of x's cell of K(x, leaf)·w_leaf, times `factors`."""

    kernel: Kernel  # of the `columns` alone
    columns: np.ndarray | None  # None is all of them
    sizes: LeafSizes
    factors: np.ndarray  # (targets, 3): on the value, and on the two sizes of residuals
    _engine: Once[Engine] = field(default_factory=Once, init=False, repr=False)

    def __str__(self) -> str:
        n_rows, n_trees = self.sizes
        trees = "one tree" if n_trees == 1 else f"{n_trees} trees"
        return f"{trees} of leaves of up to {n_rows:,} rows, each solved with the whole kernel"

    @property
    def query_entries(self) -> int:
        return self.sizes.n_rows * self.sizes.n_trees

    def _open(self, arrays: Arrays) -> LeafForest:
        return LeafForest.from_arrays(arrays)

    def _sums_in(self, cell: LeafForest, A: Rows, query: Query, with_sizes: bool) -> np.ndarray:
        setting = engine_for(query.engine, is_sparse(A)), local_threads()
        engine = self._engine.get(lambda: dense_engine(*setting), setting)
        sums = cell.sums(engine, self.kernel, in_columns(A, self.columns), with_sizes)
        return np.asarray(sums * self.factors[:, : sums.shape[2]])


def in_columns(X: Rows, columns: np.ndarray | None) -> Rows:
    return X if columns is None else X.take(columns, axis=1)
