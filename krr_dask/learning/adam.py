"""The optimizer. It knows nothing of kernels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

# Far shorter memories than the usual 0.9 and 0.999, since there are so few steps.
MEAN_MEMORY = 0.8
MEAN_UPTAKE = 0.2
SQUARE_MEMORY = 0.97
SQUARE_UPTAKE = 0.03


class _Moments(NamedTuple):
    """Running averages of one parameter's gradients and of their squares."""

    steps: int = 0
    mean: np.ndarray | float = 0.0
    square: np.ndarray | float = 0.0


class Adam:
    """Kingma and Ba's Adam, over named arrays. A name may first appear at any step."""

    def __init__(self, moments: Mapping[str, _Moments] | None = None) -> None:
        self._moments = dict(moments or {})

    def copy(self) -> Adam:
        return Adam(self._moments)

    def direction(self, name: str, gradient: np.ndarray) -> np.ndarray:
        """Take in a gradient, and return the uphill direction, with entries of about 1."""
        steps, mean, square = self._moments.get(name, _Moments())
        steps += 1
        mean = MEAN_MEMORY * mean + MEAN_UPTAKE * gradient
        square = SQUARE_MEMORY * square + SQUARE_UPTAKE * gradient**2
        self._moments[name] = _Moments(steps, mean, square)
        size = np.sqrt(square / (1 - SQUARE_MEMORY**steps)) + 1e-30
        return np.asarray(mean / (1 - MEAN_MEMORY**steps) / size)
