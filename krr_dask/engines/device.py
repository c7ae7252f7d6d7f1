"""Arrays and dense algebra on one device."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from krr_dask.arrays import Array, Eager
from krr_dask.engines import threads
from krr_dask.kernels import Term
from krr_dask.sparse_rows import SparseRows

T = TypeVar("T")
R = TypeVar("R")


class Device(ABC):
    """All of an engine but its kernel products."""

    name: str
    device = "cpu"
    notice: str | None = None  # why "auto" took this engine in place of a faster one
    xp: Any  # the module of its arrays
    linalg: Any  # offers qr, svd and solve as numpy.linalg does
    stack_entries = 2**19  # of small matrices, to work on at once
    spare_bytes = math.inf  # of the device's memory, that `keep` may still take

    def __init__(self, n_threads: int) -> None:
        self.threads = n_threads
        self._maps: WeakKeyDictionary[Term, list[Array]] = WeakKeyDictionary()

    @abstractmethod
    def cholesky_each(self, stack: Array) -> tuple[Array, np.ndarray]:
        """Each matrix's lower factor, and whether it exists. May overwrite `stack`."""

    @abstractmethod
    def solve_each(self, lower: Array, rows: Array, *, transpose: bool = False) -> Array:
        """L⁻¹v, or L⁻ᵀv, for each factor and each of its `rows` v."""

    def in_use(self) -> AbstractContextManager[None]:
        """Hold this around arithmetic on the engine's arrays. Its own methods do so themselves."""
        return nullcontext()

    def keep(self, rows: Array) -> None:  # noqa: B027
        """This very array will be the A of many products, and will not change."""

    @property
    def lanes(self) -> int:
        """How many jobs `map` runs at a time."""
        return self.threads

    def map(self, job: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """`job` of each item. BLAS must be held to one thread meanwhile."""
        return threads.map_each(job, items, self.lanes)

    def points(self, term: Term, rows: Array) -> Array:
        """`Term.points`, on the device."""
        if isinstance(rows, SparseRows):
            return self.asarray(term.points(rows))
        if term not in self._maps:  # sent to the device once
            parts = term.columns, term.centre, term.scale
            self._maps[term] = [None if part is None else self.asarray(part) for part in parts]
        columns, centre, scale = self._maps[term]
        centred = self.asarray(rows if columns is None else rows[:, columns], "float64") - centre
        return centred @ scale if scale.ndim == 2 else centred * scale

    @abstractmethod
    def asarray(self, values: Array, dtype: str | None = None) -> Array:
        """NumPy, CuPy or device values on the device, copied only if they must be."""

    @abstractmethod
    def to_host(self, values: Array) -> np.ndarray: ...

    def export(self, values: Array) -> Eager:
        """Device values as CuPy on a GPU, and otherwise as NumPy."""
        return self.to_host(values)

    @abstractmethod
    def zeros(self, shape: tuple[int, ...], dtype: str = "float64") -> Array: ...

    @abstractmethod
    def concatenate(self, parts: Sequence[Array]) -> Array: ...

    @abstractmethod
    def cholesky(self, matrix: Array, shift: float) -> Array | None:
        """The lower factor of `matrix` + shift·I, or None if it fails. May overwrite `matrix`."""

    @abstractmethod
    def solve_triangular(self, lower: Array, B: Array, *, transpose: bool = False) -> Array:
        """L⁻¹B, or L⁻ᵀB, in the precision of L. Reads only the lower triangle."""

    def cholesky_solve(self, lower: Array, B: Array) -> Array:
        return self.solve_triangular(lower, self.solve_triangular(lower, B), transpose=True)

    def largest_each(self, matrix: Array, count: int) -> np.ndarray:
        """The columns of each row's `count` largest entries, in descending order, on the host."""
        columns = matrix.argpartition(-count, axis=1)[:, -count:]
        ranking = np.argsort(-np.take_along_axis(matrix, columns, axis=1), axis=1)
        return np.take_along_axis(columns, ranking, axis=1)

    def free_device_memory(self) -> int | None:
        """Bytes free on the device, or None if it shares the host's memory."""
        return None

    def device_id(self) -> str:
        """Tells this device from the host's others, whatever number a process gives it."""
        return self.device

    def submit(self, job: Callable[[], T]) -> Future[T]:
        """Run `job` on one of the engine's threads, beside the products."""
        return threads.pool(self.threads).submit(job)
