"""The gradient of a sum of exp(−distance), which no product with another shape gives."""

import numpy as np

from krr_dask.engines.compiling import compiled
from krr_dask.engines.multipole.loops import HORIZON, decay

TILE = 256  # sources that stay in cache while the queries pass


@compiled
def add_gradients(
    queries: np.ndarray,
    tiles: np.ndarray,
    V: np.ndarray,
    is_l1: bool,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[query, axis, target] += ∂/∂axis of Σ exp(−distance)·V. A source adds nothing at its kink.

    `tiles` is (tiles, axes, TILE), and V is (tiles, targets, TILE).
    """
    K, pulls = scratch[0], scratch[1]
    for tile in range(len(tiles)):
        for i in range(len(queries)):
            for j in range(TILE):
                K[j] = 0
            for k in range(queries.shape[1]):
                own, others = queries[i, k], tiles[tile, k]
                if is_l1:
                    for j in range(TILE):
                        K[j] += abs(others[j] - own)
                else:
                    for j in range(TILE):
                        K[j] += (others[j] - own) * (others[j] - own)
            if is_l1:
                for j in range(TILE):
                    K[j] = decay(min(K[j], HORIZON))
            else:
                for j in range(TILE):
                    u = np.sqrt(K[j])
                    K[j] = decay(min(u, HORIZON)) / max(u, 1e-100)
            for t in range(V.shape[1]):
                weights = V[tile, t]
                for j in range(TILE):
                    pulls[j] = K[j] * weights[j]
                for k in range(queries.shape[1]):
                    own, others, total = queries[i, k], tiles[tile, k], 0.0
                    if is_l1:
                        for j in range(TILE):
                            pull = pulls[j] if others[j] > own else 0.0
                            total += pull - (pulls[j] if others[j] < own else 0.0)
                    else:
                        for j in range(TILE):
                            total += pulls[j] * (others[j] - own)
                    out[i, k, t] += total
