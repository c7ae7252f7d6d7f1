"""Hashes of rows and of row numbers. Neither depends on how the rows are chunked."""

from collections.abc import Iterator

import numpy as np

from krr_dask.arrays import Eager, array_module
from krr_dask.sparse_rows import SparseRows

SLAB_ENTRIES = 2**15  # on a CPU, so that the temporaries stay in cache
DEVICE_SLAB_ENTRIES = 2**23


def _mix(bits: Eager) -> Eager:
    """The SplitMix64 finalizer."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def _spread(numbers: Eager) -> Eager:
    return (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)


def row_uniforms(rows: np.ndarray, seed: int) -> np.ndarray:
    """A number in [0, 1) for each row number, the same on every worker."""
    return (_mix(_spread(rows) + np.uint64(seed)) >> np.uint64(11)) * 2.0**-53


def _bits(values: Eager) -> Eager:
    bits = values.astype(np.float64).view(np.uint64)
    bits ^= bits >> np.uint64(32)
    return bits


def _slab_hashes(values: Eager) -> Iterator[tuple[int, Eager]]:
    """For each slab of rows, its first one's place and a hash of each. Zeros add nothing."""
    xp = array_module(values)
    keys = _mix(_spread(xp.arange(values.shape[1]))) | np.uint64(1)
    if isinstance(values, SparseRows):
        csr = values.csr
        sums = np.zeros(values.csr.nnz + 1, np.uint64)
        # Adding 0 drops the sign of a stored zero.
        np.cumsum(_bits(csr.data + 0.0) * keys[csr.indices], out=sums[1:])
        yield 0, np.diff(sums[csr.indptr])
        return
    entries = SLAB_ENTRIES if xp is np else DEVICE_SLAB_ENTRIES
    step = max(1, entries // values.shape[1])
    for first in range(0, len(values), step):
        yield first, xp.einsum("ij,j->i", _bits(values[first : first + step]), keys)


def row_hashes(values: np.ndarray) -> np.ndarray:
    """Equal for equal rows, wherever they stand."""
    return _mix(np.concatenate([sums for _, sums in _slab_hashes(values)]))  # type: ignore[no-any-return]


def weighted_row_hashes(values: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """As `row_hashes`, but a column is known by its key, and not by its place."""
    return _mix(np.einsum("ij,j->i", _bits(values), keys | np.uint64(1)))  # type: ignore[no-any-return]


def checksum(values: Eager, start: int) -> int:
    """A hash of rows numbered from `start`. Those of adjacent pieces add up, modulo 2⁶⁴.

    Saved models and checkpoints store it, so it can never change.
    """
    xp = array_module(values)
    total = 0
    for first, sums in _slab_hashes(values):
        total += int(_mix(sums + _spread(xp.arange(len(sums)) + (start + first))).sum())
    return total % 2**64
