"""A kernel as the engines take it: placed around the rows that it will meet."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from krr_dask.kernels.kernel import Kernel, TermSpec, for_features, terms_of
from krr_dask.kernels.shapes import ALL_SHAPES, LINEAR, TANIMOTO, Shape
from krr_dask.sparse_rows import Rows, SparseRows, dense, row_width

SPARSE_SAMPLE = 256


def centre_of(sample: Rows) -> np.ndarray:
    """A median, which no outlier drags away from the other rows. Sparse rows lie around 0."""
    if isinstance(sample, SparseRows):
        return np.zeros(sample.shape[1])
    return np.asarray(np.median(sample.astype(np.float64), axis=0))


@dataclass(frozen=True, eq=False)
class Term:
    """A shape, with the map of rows to points under which u = ‖difference‖^power.

    The map takes the `columns`, subtracts `centre`, and multiplies by `scale`: a number for each
    column, or a matrix. Rows keep their raw values everywhere, and engines map them in float64
    as they read. `extent` bounds each coordinate of a point, and with it the cost of rounding.
    """

    shape: Shape
    weight: float
    columns: np.ndarray | None  # None is all of them
    centre: np.ndarray
    scale: np.ndarray
    extent: np.ndarray

    @classmethod
    def of(cls, term: TermSpec, centre: np.ndarray, low: np.ndarray, high: np.ndarray) -> Term:
        shape = ALL_SHAPES[term.name]
        if not shape.is_stationary:
            centre = np.zeros(len(centre)) if term.origin is None else term.origin
        used = np.flatnonzero(term.rates) if term.rates.any() else np.zeros(1, int)
        scale = shape.rate * term.scale[used]
        reach = np.maximum(high - centre, centre - low)
        if scale.ndim == 2:
            scale = np.ascontiguousarray(scale[:, scale.any(axis=0)] if scale.any() else scale)
        extent = reach[used] * np.abs(scale) if scale.ndim == 1 else reach[used] @ np.abs(scale)
        columns = None if len(used) == len(centre) else used
        return cls(shape, term.weight, columns, centre[used], scale, extent)

    @classmethod
    def identity(cls, shape: Shape, n_dimensions: int) -> Term:
        """For rows that are points already."""
        zeros = np.zeros(n_dimensions)
        return cls(shape, 1.0, None, zeros, zeros + 1, zeros + np.inf)

    @property
    def n_dimensions(self) -> int:
        return int(self.scale.shape[-1])

    @property
    def diagonal(self) -> float:
        """The shape's k(x, x), or for a linear one a bound on it."""
        if self.shape is not LINEAR:
            return self.shape.diagonal
        with np.errstate(over="ignore"):
            bound = float(self.extent @ self.extent)
        return bound if 0 < bound < np.inf else 1.0

    def points(self, rows: Rows) -> np.ndarray:
        used = rows if self.columns is None else rows.take(self.columns, 1)
        if isinstance(used, SparseRows) and self.scale.ndim == 2:
            return np.asarray(used.csr @ self.scale - self.centre @ self.scale)
        centred = dense(used) - self.centre
        return np.asarray(centred @ self.scale if self.scale.ndim == 2 else centred * self.scale)

    def sparse_points(self, rows: SparseRows) -> csr_array:
        """For a diagonal metric: the points, but for the centre, which would make them dense."""
        return (rows if self.columns is None else rows.take(self.columns, 1)).scaled(self.scale).csr

    def products_with_centre(self, points: csr_array) -> np.ndarray:
        """Two of these, added to the product of two `sparse_points`, give that of the `points`."""
        centre = self.centre * self.scale
        return np.asarray(centre @ centre / 2 - points @ centre)

    def diagonal_at(self, rows: Rows) -> np.ndarray:
        """Its k(x, x), weight and all."""
        if self.shape is not LINEAR:
            return np.full(len(rows), self.weight * self.shape.diagonal)
        if not (isinstance(rows, SparseRows) and self.scale.ndim == 1):
            return np.asarray(self.weight * (self.points(rows) ** 2).sum(axis=1))
        points = self.sparse_points(rows)
        squares = points.power(2).sum(axis=1) + 2 * self.products_with_centre(points)
        return np.asarray(self.weight * squares.clip(0))


@dataclass(frozen=True, eq=False)
class PreparedKernel:
    """The terms of a kernel, divided by `total` so that their sum is 1 on the diagonal.

    With a linear term, it is at most 1.
    """

    terms: tuple[Term, ...]
    total: float
    centre: np.ndarray
    lengths: np.ndarray  # for each feature, a distance over which the kernel changes
    sparse_sample: SparseRows | None = None  # if the rows are sparse: a few, to judge costs by

    @classmethod
    def around(
        cls,
        kernel: Kernel | str,
        widths: float | np.ndarray,
        centre: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
    ) -> PreparedKernel:
        """The kernel of x / widths, for rows between `low` and `high`."""
        specs = [t for t in terms_of(for_features(kernel, len(centre), widths)) if t.weight]
        rates = np.max([term.rates for term in specs], axis=0)
        unscaled = [Term.of(term, centre, low, high) for term in specs]
        total = sum(term.weight * term.diagonal for term in unscaled)
        terms = tuple(replace(term, weight=term.weight / total) for term in unscaled)
        return cls(terms, total, centre, 1 / np.where(rates > 0, rates, 1))

    @classmethod
    def at(cls, kernel: Kernel | str, centre: np.ndarray) -> PreparedKernel:
        """For work that never relies on the rows' extent."""
        return cls.around(kernel, 1.0, centre, centre, centre)

    @classmethod
    def near(cls, kernel: Kernel | str, sample: Rows) -> PreparedKernel:
        """For rows like these."""
        return cls.around(kernel, 1.0, centre_of(sample), sample.min(0), sample.max(0))

    def for_rows_like(self, sample: Rows) -> PreparedKernel:
        is_sparse = isinstance(sample, SparseRows)
        return replace(self, sparse_sample=sample[:SPARSE_SAMPLE] if is_sparse else None)

    def diagonal_at(self, rows: Rows) -> np.ndarray:
        return np.asarray(sum(term.diagonal_at(rows) for term in self.terms))

    @property
    def is_stationary(self) -> bool:
        return all(term.shape.is_stationary for term in self.terms)

    @property
    def row_width(self) -> int:
        """The numbers that a row takes in memory."""
        return self.n_features if self.sparse_sample is None else row_width(self.sparse_sample)

    @property
    def no_rows(self) -> Rows:
        sample = self.sparse_sample
        return np.empty((0, self.n_features)) if sample is None else sample[:0]

    @property
    def n_features(self) -> int:
        return len(self.centre)

    @property
    def columns(self) -> np.ndarray:
        """The features that any term uses."""
        every = np.arange(self.n_features)
        return np.unique(np.hstack([every if t.columns is None else t.columns for t in self.terms]))

    def narrowed(self) -> PreparedKernel:
        """For rows that have only those features."""
        used = self.columns
        terms = tuple(
            term if term.columns is None else replace(term, columns=used.searchsorted(term.columns))
            for term in self.terms
        )
        return PreparedKernel(terms, self.total, self.centre[used], self.lengths[used])

    @property
    def extent(self) -> float:
        """Tanimoto's ratio of squares is in danger from tiny coordinates too."""
        extents = []
        for term in self.terms:
            largest = float(term.extent.max())
            extents.append(largest)
            if term.shape is TANIMOTO and largest:
                extents.append(1 / largest)
        return max(extents)

    @property
    def costliest(self) -> Term:
        """The term that the choice of an engine goes by."""
        return max(self.terms, key=lambda term: (term.shape.norm == 1, term.n_dimensions))
