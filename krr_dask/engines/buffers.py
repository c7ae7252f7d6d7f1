"""Host memory for the CPU engine."""

import math
import weakref
from collections import deque

import numpy as np

RECYCLED_BYTES = range(2**20, 2**29)
HEADROOM = 1.25  # blocks vary in size, and pages that are never touched cost nothing


def aligned(shape: tuple[int, ...], dtype: str) -> np.ndarray:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


class Recycler:
    """Makes each large array in the memory of the last one that was dropped.

    Dask has its workers return freed memory to the system at once. Getting it back, page by
    page, takes twice as long as computing a block's kernel.
    """

    def __init__(self) -> None:
        self._spare: deque[np.ndarray] = deque(maxlen=1)

    def empty(self, shape: tuple[int, ...], dtype: str) -> np.ndarray:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size not in RECYCLED_BYTES:
            return np.empty(shape, dtype)
        try:
            raw = self._spare.pop()
        except IndexError:
            raw = None
        if raw is None or not size <= len(raw) <= 2 * size:
            raw = np.empty(int(HEADROOM * size), np.uint8)
        # Through a memoryview, so that every later view keeps `flat` alive, and not just `raw`.
        flat = np.frombuffer(raw.data[:size], dtype)
        weakref.finalize(flat, self._spare.append, raw)
        return flat.reshape(shape)
