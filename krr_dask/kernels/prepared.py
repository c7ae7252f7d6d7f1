"""A kernel as the engines take it: placed around the rows that it will meet."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from krr_dask.kernels.kernel import Kernel, TermSpec, for_features, terms_of
from krr_dask.kernels.shapes import SHAPES, Shape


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
    def of(cls, term: TermSpec, total: float, centre: np.ndarray, reach: np.ndarray) -> Term:
        shape, scale = SHAPES[term.name], term.scale
        used = np.flatnonzero(term.rates) if term.rates.any() else np.zeros(1, int)
        scale = shape.rate * scale[used]
        if scale.ndim == 2:
            scale = np.ascontiguousarray(scale[:, scale.any(axis=0)] if scale.any() else scale)
        extent = reach[used] * np.abs(scale) if scale.ndim == 1 else reach[used] @ np.abs(scale)
        columns = None if len(used) == len(centre) else used
        return cls(shape, term.weight / total, columns, centre[used], scale, extent)

    @classmethod
    def identity(cls, shape: Shape, n_dimensions: int) -> Term:
        """For rows that are points already."""
        zeros = np.zeros(n_dimensions)
        return cls(shape, 1.0, None, zeros, zeros + 1, zeros + np.inf)

    @property
    def n_dimensions(self) -> int:
        return int(self.scale.shape[-1])

    def points(self, rows: np.ndarray) -> np.ndarray:
        centred = (rows if self.columns is None else rows.take(self.columns, 1)) - self.centre
        return np.asarray(centred @ self.scale if self.scale.ndim == 2 else centred * self.scale)


@dataclass(frozen=True, eq=False)
class PreparedKernel:
    """The terms of a kernel, divided by `total` so that their sum is 1 on the diagonal."""

    terms: tuple[Term, ...]
    total: float
    centre: np.ndarray
    lengths: np.ndarray  # for each feature, a distance over which the kernel changes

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
        total = sum(term.weight * SHAPES[term.name].diagonal for term in specs)
        reach = np.maximum(high - centre, centre - low)
        rates = np.max([term.rates for term in specs], axis=0)
        terms = tuple(Term.of(term, total, centre, reach) for term in specs)
        return cls(terms, total, centre, 1 / np.where(rates > 0, rates, 1))

    @classmethod
    def at(cls, kernel: Kernel | str, centre: np.ndarray) -> PreparedKernel:
        """For work that never relies on the rows' extent."""
        return cls.around(kernel, 1.0, centre, centre, centre)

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
        return max(float(term.extent.max()) for term in self.terms)

    @property
    def costliest(self) -> Term:
        """The term that the choice of an engine goes by."""
        return max(self.terms, key=lambda term: (term.shape.norm == 1, term.n_dimensions))
