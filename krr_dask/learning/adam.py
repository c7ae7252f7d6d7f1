"""The optimizer. It knows nothing of kernels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

# Far shorter memories than the usual 0.9 and 0.999, since a phase has only some dozens of steps.
MEAN_MEMORY, MEAN_UPTAKE = 0.8, 0.2
SQUARE_MEMORY, SQUARE_UPTAKE = 0.97, 0.03


class _Moments(NamedTuple):
    """Running averages of one parameter's slopes and of their squares."""

    steps: int = 0
    mean: np.ndarray | float = 0.0
    square: np.ndarray | float = 0.0


class Adam:
    """Kingma and Ba's Adam, over named arrays. A name may first appear at any step."""

    def __init__(self, moments: Mapping[str, _Moments] | None = None) -> None:
        self._moments = dict(moments or {})

    def copy(self) -> Adam:
        return Adam(self._moments)

    def direction(self, name: str, slope: np.ndarray) -> np.ndarray:
        """Take in a slope, and return the uphill direction. Its entries are about 1 in size."""
        steps, mean, square = self._moments.get(name, _Moments())
        steps += 1
        mean = MEAN_MEMORY * mean + MEAN_UPTAKE * slope
        square = SQUARE_MEMORY * square + SQUARE_UPTAKE * slope**2
        self._moments[name] = _Moments(steps, mean, square)
        size = np.sqrt(square / (1 - SQUARE_MEMORY**steps)) + 1e-30
        return np.asarray(mean / (1 - MEAN_MEMORY**steps) / size)
