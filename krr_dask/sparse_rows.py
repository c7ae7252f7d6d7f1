"""Sparse rows that can be cut, picked and joined as the rows of an array can."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike
from scipy.sparse import csr_array

Rows: TypeAlias = Any  # a NumPy array, or `SparseRows`


@dataclass(frozen=True, eq=False)
class SparseRows:
    """Each row's columns ascend, without repeats. Nothing ever writes to the matrix.

    SciPy's own matrices have no length, and NumPy would wrap one as an object without a word.
    """

    csr: csr_array
    ndim = 2

    @classmethod
    def of(cls, values: Any) -> SparseRows:
        """From any sparse or dense matrix, which is left as it is. Repeated entries add up."""
        if isinstance(values, SparseRows):
            return values
        given = csr_array(
            values.to_scipy_sparse() if hasattr(values, "to_scipy_sparse") else values
        )
        # Built afresh, since a matrix that was edited may still believe itself sorted.
        csr = csr_array((given.data, given.indices, given.indptr), shape=given.shape)
        csr.check_format(full_check=True)
        if not csr.has_canonical_format:
            csr = csr.copy()
            csr.sum_duplicates()
        return cls(csr)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> SparseRows:
        parts = arrays["data"], arrays["indices"], arrays["indptr"]
        return cls.of(csr_array(parts, shape=tuple(arrays["shape"])))

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Under the names that `scipy.sparse.save_npz` gives them."""
        parts = {name: getattr(self.csr, name) for name in ("data", "indices", "indptr")}
        return parts | {"shape": np.array(self.shape), "format": np.array(b"csr")}

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def shape(self) -> tuple[int, int]:
        return self.csr.shape  # type: ignore[no-any-return]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.csr.dtype  # type: ignore[no-any-return]

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self.csr.data, self.csr.indices, self.csr.indptr))

    @property
    def owners(self) -> np.ndarray:
        """The row of each stored value."""
        return np.repeat(np.arange(len(self)), np.diff(self.csr.indptr))

    def __getitem__(self, rows: slice | np.ndarray) -> SparseRows:
        if not (isinstance(rows, slice) and rows.step in (None, 1)):
            return SparseRows(self.csr[rows])
        # SciPy would look at every column of the run, twice.
        start, stop, _ = rows.indices(len(self))
        starts = self.csr.indptr[start : max(start, stop) + 1]
        stored = slice(starts[0], starts[-1])
        parts = self.csr.data[stored], self.csr.indices[stored], starts - starts[0]
        return SparseRows(csr_array(parts, shape=(len(starts) - 1, self.shape[1])))

    def take(self, columns: np.ndarray, axis: int) -> SparseRows:
        """These ascending columns."""
        assert axis == 1
        return SparseRows(self.csr[:, columns])

    def _holding(self, values: np.ndarray) -> SparseRows:
        return SparseRows(csr_array((values, self.csr.indices, self.csr.indptr), shape=self.shape))

    def scaled(self, factors: np.ndarray) -> SparseRows:
        """With each column times its factor."""
        return self._holding(self.csr.data * factors.take(self.csr.indices))

    def astype(self, dtype: DTypeLike, copy: bool = False) -> SparseRows:
        return self._holding(self.csr.data.astype(dtype, copy=copy))

    def copy(self) -> SparseRows:
        return SparseRows(self.csr.copy())

    def _extreme(self, pick: np.ufunc, worst: float, axis: int) -> np.ndarray:
        assert axis == 0
        has_zero = np.bincount(self.csr.indices, minlength=self.shape[1]) < len(self)
        found = np.where(has_zero, 0, worst)
        pick.at(found, self.csr.indices, self.csr.data.astype(np.float64))
        return found

    def min(self, axis: int) -> np.ndarray:
        return self._extreme(np.minimum, math.inf, axis)

    def max(self, axis: int) -> np.ndarray:
        return self._extreme(np.maximum, -math.inf, axis)

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("This needs dense rows, and X is sparse. Pass X.toarray().")

    def __array_function__(
        self, function: Callable[..., Any], _: object, given: Sequence[Any], options: object
    ) -> SparseRows:
        """`numpy.concatenate` joins them."""
        if function is not np.concatenate or options:
            self.__array__()
        parts = [p.csr if isinstance(p, SparseRows) else csr_array(p) for p in given[0]]
        return SparseRows(scipy.sparse.vstack(parts, format="csr"))


def is_sparse(values: Any) -> bool:
    """Whether it is any sparse matrix, or a Dask array that says that its chunks are."""
    block = getattr(values, "_meta", values) if hasattr(values, "numblocks") else values
    kinds = isinstance(block, SparseRows), scipy.sparse.issparse(block)
    return any(kinds) or hasattr(type(block), "to_scipy_sparse")


def dense(rows: Rows) -> np.ndarray:
    return rows.csr.toarray() if isinstance(rows, SparseRows) else rows  # type: ignore[no-any-return]


def row_width(rows: Rows) -> int:
    """The numbers that a row takes in memory, on average."""
    if isinstance(rows, SparseRows):
        return 1 + math.ceil(2 * rows.csr.nnz / max(len(rows), 1))
    return int(rows.shape[1])


def to_named_arrays(name: str, rows: Rows) -> dict[str, np.ndarray]:
    """Dense rows under the name, or the arrays of sparse ones under names that begin with it."""
    if isinstance(rows, SparseRows):
        return {f"{name}.{part}": values for part, values in rows.to_arrays().items()}
    return {name: rows}


def from_named_arrays(name: str, arrays: Mapping[str, np.ndarray]) -> Rows:
    if name in arrays:
        return arrays[name]
    parts = "data", "indices", "indptr", "shape"
    return SparseRows.from_arrays({part: arrays[f"{name}.{part}"] for part in parts})
