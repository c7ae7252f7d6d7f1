"""A way to compute one term of a kernel."""

from abc import ABC, abstractmethod

from krr_dask.arrays import Array
from krr_dask.kernels import Term


class Way(ABC):
    """An engine's own code, or other code on its device, for some kind of term or of rows."""

    @abstractmethod
    def term_product(self, term: Term, A: Array, X: Array, V: Array, precision: str) -> Array:
        """One term's part of `Engine.product`, its weight included."""

    @abstractmethod
    def term_matrix(
        self,
        term: Term,
        A: Array,
        X: Array,
        precision: str,
        total: Array | None = None,
        is_upper: bool = False,
    ) -> Array:
        """One term's part of `Engine.matrix`, added to `total` in place if that is given."""


def slices(length: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, length, step)]
