"""A random tree whose leaves are equal-sized groups of neighbouring rows."""

from dataclasses import dataclass

import numpy as np

from krr_dask.engines import Array, Engine

TIE_BREAK = 1e-9  # above rounding and below any distance that matters, relative to the spread


@dataclass(frozen=True, eq=False)
class RandomTree:
    """Node k < n_leaves is leaf k, and its own child. The last node is the root."""

    n_leaves: int
    depth: int
    directions: np.ndarray
    cuts: np.ndarray
    children: np.ndarray
    jitter: float

    def route(self, engine: Engine, points: Array, uniforms: np.ndarray) -> np.ndarray:
        """The leaf of each point. Its random number decides where it lies among its equals."""
        directions, cuts, children = map(
            engine.asarray, (self.directions, self.cuts, self.children)
        )
        offsets = engine.asarray(self.jitter * uniforms)
        node = engine.asarray(np.full(len(points), len(self.cuts) - 1))
        ones = engine.asarray(np.ones(self.directions.shape[1]))
        for _ in range(self.depth):
            position = (points * directions[node]) @ ones + offsets
            side = (position > cuts[node]) * 1  # 0 below the cut, and 1 above it
            node = children[node, side]
        return engine.to_host(node)


def grow(
    points: np.ndarray, uniforms: np.ndarray, n_leaves: int, rng: np.random.Generator
) -> RandomTree:
    """Cut a sample along random directions, each sharpened by one power step."""
    n_nodes = 2 * n_leaves - 1
    directions = np.zeros((n_nodes, points.shape[1]))
    cuts = np.zeros(n_nodes)
    children = np.repeat(np.arange(n_nodes)[:, None], 2, axis=1)
    jitter = TIE_BREAK * (1 + float(np.median(np.abs(points))))
    leaves = iter(range(n_leaves))
    branches = iter(range(n_leaves, n_nodes))

    def split(points: np.ndarray, offsets: np.ndarray, count: int) -> int:
        if count == 1:
            return next(leaves)
        centred = points - points.mean(axis=0)
        direction = (centred @ rng.standard_normal(points.shape[1])) @ centred
        direction /= np.linalg.norm(direction) or 1
        position = points @ direction + offsets
        middle = len(points) * (count // 2) // count
        order = position.argpartition([middle - 1, middle])
        low, high = order[:middle], order[middle:]
        below = split(points[low], offsets[low], count // 2)
        above = split(points[high], offsets[high], count - count // 2)
        node = next(branches)
        directions[node] = direction
        children[node] = below, above
        cuts[node] = position[order[middle - 1 : middle + 1]].mean()
        return node

    split(points, jitter * uniforms, n_leaves)
    return RandomTree(n_leaves, (n_leaves - 1).bit_length(), directions, cuts, children, jitter)
