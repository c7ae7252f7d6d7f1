"""A shape between two boxes as Σ Mᵢⱼ·Tᵢ(a)·Tⱼ(x), with products T of Chebyshev polynomials."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from krr_dask.kernels import Shape

MAX_ORDER = {1: 24, 2: 20, 3: 14}  # polynomials along an axis, by the dimensions
PROBES = np.array([-1, 0.2, 1])  # along each axis of the other box


@cache
def _nodes(order: int) -> tuple[np.ndarray, np.ndarray]:
    """In (−1, 1), with the matrix that takes values there to coefficients."""
    angles = np.pi * (np.arange(order) + 0.5) / order
    transform = np.cos(np.arange(order)[:, None] * angles) * 2 / order
    transform[0] /= 2
    return np.cos(angles), transform


def _values(shape: Shape, squares: np.ndarray) -> np.ndarray:
    c1, c2 = shape.polynomial
    u = np.minimum(squares ** (shape.power / 2), 300)
    return np.asarray((1 + u * (c1 + c2 * u)) * np.exp(-u))


def _coefficients(values: np.ndarray, axes: range) -> np.ndarray:
    for axis in axes:
        values = np.moveaxis(
            np.tensordot(_nodes(values.shape[axis])[1], values, (1, axis)), 0, axis
        )
    return values


class Separation(NamedTuple):
    """Two boxes of one width. The second lies `offset` widths farther along each axis."""

    shape: Shape
    width: float
    offset: np.ndarray

    def _between(self, first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> np.ndarray:
        """The shape between two grids, with an axis for each axis of each."""
        d = len(first)
        grids = np.meshgrid(*first, *second, indexing="ij", sparse=True)
        gaps = (self.offset[k] + (grids[d + k] - grids[k]) / 2 for k in range(d))
        return _values(self.shape, np.asarray(sum((self.width * gap) ** 2 for gap in gaps)))

    def degrees(self, error: float) -> np.ndarray | None:
        """(T, dimensions): those that matter, if few enough do. Far apart, none does."""
        d = len(self.offset)
        gaps = self.width * (self.offset - 1).clip(0)
        if _values(self.shape, gaps @ gaps) <= error:
            return np.empty((0, d), int)
        if not gaps.any() and self.width > MAX_ORDER[d] / 2:  # the nodes would miss the peak
            return None
        values = self._between([_nodes(MAX_ORDER[d])[0]] * d, [PROBES] * d)
        sizes = np.abs(_coefficients(values, range(d))).max(axis=tuple(range(d, 2 * d)))
        degrees = np.argwhere(sizes > error)
        return degrees if degrees.max(initial=0) < MAX_ORDER[d] - 2 else None

    def matrix(self, degrees: np.ndarray) -> np.ndarray:
        """M, for the T of these degrees."""
        orders = degrees.max(axis=0) + 1
        nodes = [_nodes(order)[0] for order in orders]
        M = _coefficients(self._between(nodes, nodes), range(2 * len(orders)))
        kept = np.ravel_multi_index(tuple(degrees.T), orders)
        return np.asarray(M.reshape(orders.prod(), -1)[np.ix_(kept, kept)])
