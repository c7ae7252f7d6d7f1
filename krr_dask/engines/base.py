"""What every engine offers: kernel products and dense algebra on one device."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from krr_dask.arrays import Array
from krr_dask.engines.device import Device
from krr_dask.engines.inner_products import InnerProducts
from krr_dask.engines.way import Way
from krr_dask.kernels import PreparedKernel, Shape, Term

FARTHEST = 1e12  # bandwidths
CPU_SLAB_ROWS = 2**18
GPU_SLAB_ROWS = 2**22


def diagonals(stack: Array) -> Array:
    """A view of each matrix's diagonal, to write to. The stack must be contiguous."""
    return stack.reshape(len(stack), -1)[:, :: stack.shape[1] + 1]


class Engine(Device, Way):
    """Kernel products and dense algebra on one device."""

    @property
    def slab_rows(self) -> int:
        """Rows to handle at once. This bounds the temporaries, and the wait after a Ctrl-C."""
        return CPU_SLAB_ROWS if self.device == "cpu" else GPU_SLAB_ROWS

    def product(
        self, kernel: PreparedKernel, A: Array, X: Array, V: Array, precision: str
    ) -> Array:
        """K(A, X) @ V in float64, from entries of the given precision. V is (len(X), t)."""
        first, *others = (
            self.way_for(term, X).term_product(term, A, X, V, precision) for term in kernel.terms
        )
        for other in others:
            first += other
        return first

    def matrix(
        self, kernel: PreparedKernel, A: Array, X: Array, precision: str, is_upper: bool = False
    ) -> Array:
        """K(A, X), as a new array of the given precision.

        If it `is_upper`, it is only to be factored, and may hold anything below its diagonal.
        """
        total = None
        for term in kernel.terms:
            total = self.way_for(term, X).term_matrix(term, A, X, precision, total, is_upper)
        return total

    def way_for(self, term: Term, rows: Array) -> Way:
        """What computes this term on such rows. An engine's own code is for stationary ones."""
        return self if term.shape.is_stationary else InnerProducts(self)

    def matrices(self, kernel: PreparedKernel, rows: Array, precision: str) -> Array:
        """K(group, group), only to be factored, for `rows` of shape (groups, size, features)."""
        count, size, _ = rows.shape
        total = None
        for term in kernel.terms:
            points = self.points(term, rows.reshape(count * size, -1)).reshape(count, size, -1)
            if not term.shape.is_stationary:
                part = InnerProducts(self).between(term, points, points, precision)
                total = part if total is None else total + part
                continue
            # Close rows then lose no digits, and a far one's square stays within float32.
            near_zero = (points - points[:, :1]).clip(-FARTHEST, FARTHEST)
            total = self.term_matrices(term.shape, near_zero, precision, term.weight, total, True)
        return total

    @abstractmethod
    def term_matrices(
        self,
        shape: Shape,
        points: Array,
        precision: str,
        weight: float = 1.0,
        total: Array | None = None,
        is_upper: bool = False,
    ) -> Array:
        """One term's part of `matrices`, added to `total` in place if that is given."""

    def prepared(
        self, kernel: PreparedKernel, X: np.ndarray, V: np.ndarray
    ) -> Callable[[Array], Array]:
        """A → K(A, X) @ V in float64, for a few rows at a time, with X made ready once."""
        rows, weights = self.asarray(X), self.asarray(V)
        return lambda A: self.product(kernel, A, rows, weights, "float64")
