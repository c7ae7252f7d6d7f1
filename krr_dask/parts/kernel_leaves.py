"""Leaves with the whole kernel: each is solved exactly, and a few trees of them are averaged."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from krr_dask.cluster.client import local_threads
from krr_dask.engines import Engine, engine_for
from krr_dask.engines.gradients import gradient
from krr_dask.engines.threads import blas_threads
from krr_dask.kernels import Kernel
from krr_dask.once import Once
from krr_dask.parts.base import Query
from krr_dask.parts.cells import CellPart
from krr_dask.parts.evaluator import TRIED_ROWS, product_engine, tried_precision
from krr_dask.parts.leaf_forest import LeafForest, Visit
from krr_dask.sparse_rows import Rows, dense, is_sparse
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
    _precision: Once[str] = field(default_factory=Once, init=False, repr=False)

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
        engine = self._engine_for(cell, query)
        precision = query.precision
        if precision == "auto":
            precision = self._precision.get(lambda: self._enough_precision(cell, engine), engine)
        sums = cell.sums(engine, self.kernel, in_columns(A, self.columns), with_sizes, precision)
        return np.asarray(sums * self.factors[:, : sums.shape[2]])

    def _gradient_in(self, cell: LeafForest, A: Rows, query: Query) -> np.ndarray:
        engine = self._engine_for(cell, query)
        queries = in_columns(A, self.columns)
        kernel = cell.prepared(self.kernel, queries)

        def in_leaf(visit: Visit) -> np.ndarray:
            w = visit.coefficients.astype(np.float64)
            return gradient(engine, kernel, dense(queries[visit.places]), cell.X[visit.numbers], w)

        by_column = np.zeros((*queries.shape, len(self.factors)))
        with blas_threads(1):
            for tree in cell.trees:
                visits = list(tree.visits(queries))
                for visit, found in zip(visits, engine.map(in_leaf, visits), strict=True):
                    by_column[visit.places] += found
        by_column *= kernel.total / len(cell.trees) * self.factors[:, 0]
        if self.columns is None:
            return by_column
        by_feature = np.zeros((*A.shape, len(self.factors)))
        by_feature[:, self.columns] = by_column
        return by_feature

    def _engine_for(self, cell: LeafForest, query: Query) -> Engine:
        name = engine_for(query.engine, is_sparse(cell.X))
        make = partial(product_engine, name, self.kernel, cell.X.shape[1])
        return self._engine.get(make, variant=(name, local_threads()))

    def _enough_precision(self, cell: LeafForest, engine: Engine) -> str:
        """For "auto": on a GPU, by a trial on some of a cell's rows."""
        if engine.device == "cpu":
            return "float64"
        rows = cell.X[:: len(cell.X) // TRIED_ROWS + 1]
        return tried_precision(lambda p: cell.sums(engine, self.kernel, rows, False, p)[:, :, 0])


def in_columns(X: Rows, columns: np.ndarray | None) -> Rows:
    return X if columns is None else X.take(columns, axis=1)
